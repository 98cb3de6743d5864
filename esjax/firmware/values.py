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
_PACKED_BITS, _PLAIN_BITS = 27, 30


class Packed(NamedTuple):
    """The values, as the C reads them."""

    codes: np.ndarray  # (backlogs of all distinct blocks, knots) uint16 if packed, or uint32
    starts: np.ndarray  # (nodes,) in the first axis
    knots: list[int]  # the prices that are kept
    unit: float


def pack(blocks: list[np.ndarray], slight: np.ndarray, room: int) -> Packed:
    """The most accurate form that fits in `room` bytes, or else the smallest within tolerance."""
    for tolerance in _TOLERANCES:
        shared, owners = _share(blocks, slight, tolerance)
        for knots in (list(range(len(slight))), _thin(shared, slight, tolerance)):
            packed = _encode([x[..., knots] for x in shared], slight[knots], owners, knots)
            if packed.codes.nbytes <= room:
                return packed
    return packed


def _errors(block: np.ndarray, other: np.ndarray, slight: np.ndarray) -> np.ndarray:
    """The error of each marginal value, if `other` stands in for a block."""
    bits = np.diff(block, axis=1)
    return np.abs(np.diff(other, axis=1) - bits) / np.maximum(np.abs(bits), slight)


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
    owners: list[int] = []
    for block in blocks:
        errors = [_error(block, x, slight) if x.shape == block.shape else np.inf for x in means]
        owner = int(np.argmin([*errors, tolerance]))
        if owner == len(means):
            means.append(block)
        owners.append(owner)
        means[owner] = means[owner] + (block - means[owner]) / owners.count(owner)
    return means, owners


def _thin(blocks: list[np.ndarray], slight: np.ndarray, tolerance: float) -> list[int]:
    """The indices of the prices to keep, such that linear interpolation recovers the others."""

    def is_straight(low: int, high: int) -> bool:
        span, parts = slice(low, high + 1), np.linspace(0, 1, high - low + 1)
        lines = (x[..., [low]] + parts * (x[..., [high]] - x[..., [low]]) for x in blocks)
        return all(
            _error(x[..., span], y, slight[span]) <= tolerance for x, y in zip(blocks, lines)
        )

    knots = [0]
    for price in range(2, len(slight)):
        if not is_straight(knots[-1], price):
            knots.append(price - 1)
    return [*knots, len(slight) - 1]


def _encode(
    blocks: list[np.ndarray], slight: np.ndarray, owners: list[int], knots: list[int]
) -> Packed:
    """Encodes as 16-bit floats (4 bits of exponent) if accurate enough, and otherwise as uint32."""
    values = np.concatenate([x.reshape(-1, len(knots)) for x in blocks])
    ends = np.cumsum([0, *(x.size // len(knots) for x in blocks)])
    unit = unit_for(values * (1 + 2**-12), _PACKED_BITS)
    shifts = np.maximum(np.frexp(values / unit)[1] - 13, 0)
    digits = np.rint(values / unit / 2.0**shifts)
    decoded = np.split(digits * 2.0**shifts * unit, ends[1:-1])
    errors = (_errors(x, y.reshape(x.shape), slight).max() for x, y in zip(blocks, decoded))
    if all(error <= _PACKING for error in errors):
        return Packed((digits + 4096 * shifts).astype(np.uint16), ends[owners], knots, unit)
    unit = unit_for(values, _PLAIN_BITS)
    return Packed(np.rint(values / unit).astype(np.uint32), ends[owners], knots, unit)
