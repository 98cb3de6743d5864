"""Lossy compression of a priced policy's value tables, so that they fit in flash memory.

A node's *block* of values is (rows, backlogs, prices). Decisions depend on the marginal value of
each bit, so errors are measured on the differences between neighbouring backlogs. They are
relative, except where the marginal value is below `slight`, which has an entry for each price.
"""

from typing import NamedTuple

import numpy as np

from esjax.firmware.source import unit_for

_TOLERANCES = (0.0, 0.005, 0.01, 0.02, 0.03, 0.05, 0.08)  # root mean squares of relative errors
_PACKING = 0.03  # the largest relative error of a marginal value in the 16-bit format
_PACKED_BITS, _PLAIN_BITS = 27, 30  # the length of the largest value, in each format's unit
_MANTISSA_BITS = 12  # of the 16-bit format, below an implicit leading 1


class Packed(NamedTuple):
    """The values, as the C reads them."""

    codes: np.ndarray  # (backlogs of all distinct blocks, knots) uint16 if packed, or uint32
    starts: np.ndarray  # (nodes,) in the first axis
    knots: list[int]  # the prices that are kept
    unit: float


def pack(blocks: list[np.ndarray], slight: np.ndarray, room: int) -> Packed:
    """The most accurate form that fits in `room` bytes, or else the smallest within tolerance."""
    for tolerance in _TOLERANCES:
        means, clusters = _share(blocks, slight, tolerance)
        all_prices = list(range(len(slight)))
        for knots in (all_prices, _thin(means, slight, tolerance)):
            packed = _encode([x[..., knots] for x in means], slight[knots], clusters, knots)
            if packed.codes.nbytes <= room:
                return packed
    return packed


def _errors(block: np.ndarray, other: np.ndarray, slight: np.ndarray) -> np.ndarray:
    """The error of each marginal value, if `other` stands in for a block."""
    marginals = np.diff(block, axis=1)
    return np.abs(np.diff(other, axis=1) - marginals) / np.maximum(np.abs(marginals), slight)


def _error(block: np.ndarray, other: np.ndarray, slight: np.ndarray) -> float:
    """The root mean square of `_errors`, at the price where it is greatest."""
    return float(np.sqrt(np.mean(_errors(block, other, slight) ** 2, (0, 1)).max()))


def _share(
    blocks: list[np.ndarray], slight: np.ndarray, tolerance: float
) -> tuple[list[np.ndarray], list[int]]:
    """Clusters similar blocks, and returns each cluster's mean and each node's cluster.

    Equal nodes have learned from different samples, so their blocks are close but not equal.
    """
    means: list[np.ndarray] = []
    clusters: list[int] = []
    for block in blocks:
        errors = [_error(block, x, slight) if x.shape == block.shape else np.inf for x in means]
        cluster = int(np.argmin([*errors, tolerance]))  # a new one if none is within tolerance
        if cluster == len(means):
            means.append(block)
        clusters.append(cluster)
        means[cluster] = means[cluster] + (block - means[cluster]) / clusters.count(cluster)
    return means, clusters


def _thin(blocks: list[np.ndarray], slight: np.ndarray, tolerance: float) -> list[int]:
    """The indices of the prices to keep, such that linear interpolation recovers the others."""

    def is_straight(low: int, high: int) -> bool:
        span, fractions = slice(low, high + 1), np.linspace(0, 1, high - low + 1)
        lines = (x[..., [low]] + fractions * (x[..., [high]] - x[..., [low]]) for x in blocks)
        return all(
            _error(x[..., span], y, slight[span]) <= tolerance for x, y in zip(blocks, lines)
        )

    knots = [0]
    for price in range(2, len(slight)):  # each segment grows until a line no longer fits it
        if not is_straight(knots[-1], price):
            knots.append(price - 1)
    return [*knots, len(slight) - 1]


def _encode(
    blocks: list[np.ndarray], slight: np.ndarray, clusters: list[int], knots: list[int]
) -> Packed:
    """The blocks as 16-bit floats if those are accurate enough, and otherwise as uint32.

    Node i reads the block `clusters[i]`. A float stands for `significand << shift` units.
    """
    values = np.concatenate([x.reshape(-1, len(knots)) for x in blocks])
    bounds = np.cumsum([0, *(x.size // len(knots) for x in blocks)])  # of the blocks in `values`
    # The margin keeps the largest value from being rounded up past the largest code.
    unit = unit_for(values * (1 + 2**-_MANTISSA_BITS), _PACKED_BITS)
    _, bit_lengths = np.frexp(values / unit)
    shifts = np.maximum(bit_lengths - (_MANTISSA_BITS + 1), 0)
    significands = np.rint(values / unit / 2.0**shifts)
    decoded = np.split(significands * 2.0**shifts * unit, bounds[1:-1])
    errors = (_errors(x, y.reshape(x.shape), slight).max() for x, y in zip(blocks, decoded))
    if all(error <= _PACKING for error in errors):
        # The leading 1 adds to the 4 bits of exponent, which so hold shift + 1, or 0 without it.
        codes = significands + 2**_MANTISSA_BITS * shifts
        return Packed(codes.astype(np.uint16), bounds[clusters], knots, unit)
    unit = unit_for(values, _PLAIN_BITS)
    return Packed(np.rint(values / unit).astype(np.uint32), bounds[clusters], knots, unit)
