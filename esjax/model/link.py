"""The rate-energy curves of the links, tabulated for each node and each state of its channel.

A *level* is an amount of energy that sends more bits than any smaller amount. Only levels are worth
spending, since more stored energy never hurts.
"""

import copy
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks, random_words
from esjax.arrays.indexing import read_row
from esjax.arrays.memory import check_fits
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.conversion import Conversion, Faded

ROUNDINGS: dict[str, Any] = {
    "floor": np.floor,
    "nearest": lambda bits: np.floor(bits + 0.5),
    "ceil": np.ceil,
    "stochastic": lambda bits: bits,
}


class LinkSpec(NamedTuple):
    """The arguments of `make_env` that determine one node's curves."""

    conversion: Conversion
    gains: tuple[float, ...]
    buffer: int
    peak: int


class BitCurve(NamedTuple):
    """The rate-energy curve of one node in one state of its channel."""

    mean_bits: np.ndarray  # (amounts,) the mean of G(T), capped at the size of the data buffer
    log_need: np.ndarray  # (buffer + 1,) the logarithm of ceil(g^-1(q)), with the unrounded g
    need: np.ndarray  # (buffer + 1,) ceil(g^-1(q)), capped at the last amount

    @classmethod
    def of(cls, spec: LinkSpec, gain: float, rounding: str, battery: int) -> "BitCurve":
        """Tabulates the curve. With a peak or a gain, it ends where more energy sends no more."""
        g = spec.conversion if gain == 1 else Faded(spec.conversion, gain)
        bits = g.guarded(np.arange(spec.peak + 1))
        rises = bits.ndim == 1 and np.all(np.isfinite(bits) & (bits >= np.maximum.accumulate(bits)))
        if not rises or bits[0] != 0:
            wanted = "finite and non-decreasing, with g(0) = 0"
            raise checks.refuse("conversion", wanted, bits.round(4).tolist())
        bits = np.minimum(ROUNDINGS[rounding](bits), spec.buffer)
        log_need = np.minimum(g.log_need(np.arange(1.0, spec.buffer + 1)), 1e30)
        log_need = np.concatenate([[-np.inf], log_need])
        if spec.peak < battery or gain != 1:
            bits = bits[: np.argmax(bits) + 1].copy()
        with np.errstate(divide="ignore"):
            within = np.minimum(log_need, np.log(len(bits) - 1))
        log_need = log_need if len(bits) > battery else within
        return cls(bits, log_need, np.rint(np.exp(within)).astype(np.int32))

    @property
    def levels(self) -> np.ndarray:
        """The amounts of energy that buy more than any smaller amount, 0 included."""
        return np.flatnonzero(np.diff(self.mean_bits, prepend=-1) > 0).astype(np.int32)

    @property
    def is_random(self) -> bool:
        """Whether any amount of energy is rounded at random."""
        return bool(np.any(self.mean_bits % 1))


class Link:
    """The `BitCurve`s of all nodes. It is compared by value, so equal links share compiled code.

    Equal nodes share their curves. A node's curve index is `first[node]` plus the state of its
    channel. Each table has a row for each curve, padded with the row's last entry.

    Environments whose curves differ are stacked on one *joined* link, in which each node has the
    curves of every member in turn. `Env.first_curves` says where an environment's own begin.

    Attributes:
      curves: the distinct curves.
      members: the links that were joined, or () for that of a single system.
      nodes: 0, 1, ...
      first: (nodes,) the curve of each node in state 0.
      states: (nodes,) how many states each node's channel has.
      buffers: (nodes,) the most that each queue holds.
      peaks: (nodes,) the most that each node may spend in a slot.
      menus: for each node, the amounts that are a level in any of its states.
      mean_bits: (curves, amounts of energy), as in `BitCurve`; so are `need` and `log_need`.
      levels: (curves, most levels).
      level_bits: (curves, most levels) the mean bits that each level buys.
      least_queues: (curves, most levels) the shortest queue on which a level wastes nothing. For
        padding, it is longer than any queue.
      has_peak: whether any node may not spend a full battery.
      most_spent: the most energy that all nodes can use in one slot, capped at the battery's size.
      is_random: whether any amount of energy is rounded at random.
    """

    def __init__(self, specs: Sequence[LinkSpec], rounding: str, battery: int) -> None:
        distinct = {(id(x.conversion), *x[1:]): x for x in specs}
        size = 48 * sum(len(x.gains) for x in distinct.values()) * max(x.peak for x in specs)
        check_fits("peak_energy", "the tables of what energy buys", size, "give a lower one")
        made = {
            key: [BitCurve.of(spec, gain, rounding, battery) for gain in spec.gains]
            for key, spec in distinct.items()
        }
        self.members: tuple[Link, ...] = ()
        self.nodes = np.arange(len(specs), dtype=np.int32)
        self.states = np.array([len(x.gains) for x in specs], np.int32)
        self.buffers = np.array([x.buffer for x in specs], np.int32)
        self.peaks = np.array([x.peak for x in specs], np.int32)
        self._tabulate([made[id(x.conversion), *x[1:]] for x in specs], battery)

    @classmethod
    def joined(cls, members: Sequence["Link"], battery: int) -> "Link":
        """The link that serves all of these, which must have equal `sizes`."""
        link = copy.copy(members[0])
        link.members = tuple(members)
        nodes = range(len(link.nodes))
        by_node = [[c for x in members for c in x.curves[x.curves_of(i)]] for i in nodes]
        link._tabulate(by_node, battery)
        return link

    def _tabulate(self, by_node: Sequence[list[BitCurve]], battery: int) -> None:
        """Builds the tables and other attributes that are derived from each node's curves."""
        self.curves: list[BitCurve] = []
        firsts: dict[int, int] = {}
        by_value: dict[bytes, int] = {}
        for key, own in {id(own): own for own in by_node}.items():
            firsts[key] = by_value.setdefault(_digest(*own), len(self.curves))
            self.curves += own * (firsts[key] == len(self.curves))
        self.first = np.array([firsts[id(own)] for own in by_node], np.int32)
        self.mean_bits, self.log_need, self.need = map(_filled, zip(*self.curves))
        levels = [curve.levels for curve in self.curves]
        self.levels = _filled(levels)
        self.level_bits = np.take_along_axis(self.mean_bits, self.levels, 1)
        self.least_queues = np.zeros_like(self.levels)
        self.least_queues[:, 1:] = np.where(
            np.diff(self.levels) > 0, self.level_bits[:, :-1] // 1 + 1, MAX_UNITS + 1
        )
        spans = [(first, first + len(own)) for first, own in zip(self.first.tolist(), by_node)]
        menus = {span: np.unique(np.concatenate(levels[slice(*span)])) for span in set(spans)}
        self.menus = [menus[span] for span in spans]
        reach = (max(len(x.mean_bits) - 1 for x in self.curves[slice(*span)]) for span in spans)
        self.most_spent = max(min(battery, sum(reach)), 1)
        self.has_peak = bool(self.peaks.min() < battery)
        self.is_random = any(curve.is_random for curve in self.curves)
        self._identity = _digest(*self.curves, (self.first, self.states, self.peaks))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Link) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"Link(levels={np.array2string(self.levels, threshold=12)})"

    @property
    def sizes(self) -> tuple[tuple[int, ...], ...]:
        """The channel states, buffers and peaks, in which links must agree to be joined."""
        return tuple(tuple(x.tolist()) for x in (self.states, self.buffers, self.peaks))

    def curves_of(self, node: int) -> slice:
        """The indices of a node's curves: for each member, one for each state of its channel."""
        count = self.states[node] * max(len(self.members), 1)
        return slice(self.first[node], self.first[node] + count)

    def highest_level(self, thresholds: np.ndarray, most: int) -> np.ndarray:
        """A table by curve and by n <= `most`: the highest level whose threshold is at most n."""
        places = (np.searchsorted(row, np.arange(most + 1), "right") - 1 for row in thresholds)
        return np.stack([row[place] for row, place in zip(self.levels, places)])

    @property
    def best_yields(self) -> np.ndarray:
        """By curve, the most bits that any level sends for each unit of its energy."""
        return (self.level_bits / np.maximum(self.levels, 1)).max(1)

    @property
    def emptying(self) -> np.ndarray:
        """By curve and queue, the first level that empties the queue, or else the last level."""
        return self.highest_level(self.least_queues, self.buffers.max())

    def read(self, table: np.ndarray, node: Any, curve: Any, index: Array) -> Array:
        """`table[curve, index]`. Where the node is known, only its rows are compiled in."""
        if isinstance(node, np.integer):
            table, curve = table[self.curves_of(int(node))], curve - self.first[node]
        return read_row(table, curve, index)

    def bits(self, node: Any, curve: Any, energy: Array, word: Array) -> Array:
        """G(energy). Only a stochastic rounding looks at the random word."""
        whole, part = np.divmod(self.mean_bits, 1)
        if whole.shape[1] <= self.peaks.max():
            energy = jnp.minimum(energy, whole.shape[1] - 1)
        bits = self.read(whole.astype(np.int32), node, curve, energy)
        if self.is_random:
            more = random_words.uniform(word) < self.read(
                part.astype(np.float32), node, curve, energy
            )
            bits += more.astype(jnp.int32)
        return bits


def _filled(rows: Sequence[np.ndarray]) -> np.ndarray:
    width = max(map(len, rows))
    return np.stack([np.pad(row, (0, width - len(row)), "edge") for row in rows])


def _digest(*groups: Sequence[np.ndarray]) -> bytes:
    digest = hashlib.sha256()
    for array in (array for group in groups for array in group):
        digest.update(len(array).to_bytes(8) + array.tobytes())
    return digest.digest()
