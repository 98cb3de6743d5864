"""The rate-energy curves of the links, tabulated for each node and each state of its channel.

A *level* is an amount of energy that sends more bits than any smaller amount. Only levels are worth
spending, since more stored energy never hurts.
"""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks, random_words
from esjax.arrays.indexing import lookup
from esjax.arrays.memory import check_fits
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.conversion import Conversion, Faded

ROUNDINGS: dict[str, Any] = {
    "floor": np.floor,
    "nearest": lambda bits: np.floor(bits + 0.5),
    "ceil": np.ceil,
    "stochastic": lambda bits: bits,
}
_ENTRY_BYTES = 48  # about what the tables take for one curve and one amount of energy


class LinkSpec(NamedTuple):
    """The arguments of `make_env` that determine one node's curves."""

    conversion: Conversion
    gains: tuple[float, ...]
    buffer: int
    peak: int

    def in_packets(self, rounding: str) -> bool:
        """Whether the node pays a price for whole packets, as the paper's smooth g does not.

        That is so if g has a flat stretch, or if it is a line on which one unit sends nothing.
        """
        at_half, at_one, at_two = self.conversion.guarded(np.array([0.5, 1, 2]))
        starts_flat, starts_straight = at_half == 0, at_two >= 2 * at_one
        if starts_flat or (starts_straight and ROUNDINGS[rounding](at_one) == 0):
            return True
        # A function of the user's is slow to call, so only its start is searched.
        start = self.conversion.guarded(np.arange(min(self.peak, 64) + 1))
        return bool(np.any(start[1:] == start[:-1]))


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
        is_finite_row = bits.ndim == 1 and np.all(np.isfinite(bits))
        if not is_finite_row or np.any(bits < np.maximum.accumulate(bits)) or bits[0] != 0:
            wanted = "finite and non-decreasing, with g(0) = 0"
            raise checks.refuse("conversion", wanted, bits.round(4).tolist())
        bits = np.minimum(ROUNDINGS[rounding](bits), spec.buffer)
        log_need = np.minimum(g.log_need(np.arange(1.0, spec.buffer + 1)), 1e30)
        log_need = np.concatenate([[-np.inf], log_need])
        if spec.peak < battery or gain != 1:
            bits = bits[: np.argmax(bits) + 1].copy()  # up to where it first reaches its maximum
        with np.errstate(divide="ignore"):
            log_capped = np.minimum(log_need, np.log(len(bits) - 1))
        # Only a curve that reaches the whole battery keeps the needs that lie beyond its end.
        log_need = log_need if len(bits) > battery else log_capped
        return cls(bits, log_need, np.rint(np.exp(log_capped)).astype(np.int32))

    @property
    def levels(self) -> np.ndarray:
        """The amounts of energy that buy more than any smaller amount, 0 included."""
        return np.flatnonzero(np.diff(self.mean_bits, prepend=-1) > 0).astype(np.int32)


class Link:
    """The `BitCurve`s of all nodes. It is compared by value, so equal links share compiled code.

    Equal nodes share their curves. A node's curve index is `first[node]` plus the state of its
    channel. Each table has a row for each curve, padded with the row's last entry.

    Environments whose curves or batteries differ are stacked on one *joined* link, in which each
    node has the curves of every member in turn. `Env.first_curves` says where an environment's own
    begin. The battery and the peaks of a joined link are the largest of its members'.

    Attributes:
      curves: the distinct curves.
      members: the links that were joined, or () for that of a single system.
      battery: the size of the battery, up to which the curves run.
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
      in_packets: whether any node is an age node or sends whole packets. A joined link leaves that
        to its members.
      has_peak: whether any node may not spend a full battery.
      most_spent: the most energy that all nodes can use in one slot, capped at the battery's size.
      is_random: whether any amount of energy is rounded at random.
    """

    def __init__(
        self,
        by_node: Sequence[list[BitCurve]],
        peaks: np.ndarray,
        battery: int,
        in_packets: bool,
        members: tuple["Link", ...] = (),
    ) -> None:
        self.peaks, self.battery, self.in_packets = peaks, battery, in_packets
        self.members = members
        self.nodes = np.arange(len(by_node), dtype=np.int32)
        num_members = max(len(members), 1)
        self.states = np.array([len(curves) // num_members for curves in by_node], np.int32)
        self.buffers = np.array([len(curves[0].need) - 1 for curves in by_node], np.int32)
        self.curves, self.first = _without_repeats(by_node)
        self.mean_bits, self.log_need, self.need = map(_padded, zip(*self.curves))
        self.levels = _padded([curve.levels for curve in self.curves])
        self.level_bits = np.take_along_axis(self.mean_bits, self.levels, 1)
        # A level is worth its energy only on a queue that the level before cannot empty.
        is_level, bits_before = np.diff(self.levels) > 0, self.level_bits[:, :-1] // 1
        least_queues = np.where(is_level, bits_before + 1, MAX_UNITS + 1)
        self.least_queues = np.pad(least_queues, [(0, 0), (1, 0)]).astype(np.int32)  # 0 for level 0
        # Equal nodes have the same `first`, and share their menu, which can be long.
        one_of_each = {first: node for node, first in enumerate(self.first.tolist())}
        menus = {x: np.unique(self.levels[self.curves_of(node)]) for x, node in one_of_each.items()}
        self.menus = [menus[first] for first in self.first.tolist()]
        reach = sum(max(len(curve.mean_bits) - 1 for curve in curves) for curves in by_node)
        self.most_spent = max(min(battery, reach), 1)
        self.has_peak = bool(peaks.min() < battery)
        self.is_random = bool(np.any(self.mean_bits % 1))
        self._identity = _digest(*self.curves, (self.first, self.states, peaks))

    @classmethod
    def of(cls, specs: Sequence[LinkSpec], rounding: str, battery: int) -> "Link":
        """The link of one system, whose nodes have these specs."""
        distinct = dict.fromkeys(specs)
        size = _ENTRY_BYTES * sum(len(x.gains) for x in distinct) * max(x.peak for x in specs)
        check_fits("peak_energy", "the tables of what energy buys", size, "give a lower one")
        rows = {x: [BitCurve.of(x, gain, rounding, battery) for gain in x.gains] for x in distinct}
        peaks = np.array([x.peak for x in specs], np.int32)
        in_packets = any(x.in_packets(rounding) for x in distinct)
        return cls([rows[x] for x in specs], peaks, battery, in_packets)

    @classmethod
    def joined(cls, members: Sequence["Link"]) -> "Link":
        """The link that serves all of these, for which `can_join` holds."""
        largest = max(members, key=lambda x: x.battery)
        by_node = [
            [curve for link in members for curve in link.curves[link.curves_of(node)]]
            for node in largest.nodes
        ]
        return cls(by_node, largest.peaks, largest.battery, largest.in_packets, tuple(members))

    @staticmethod
    def can_join(members: Sequence["Link"]) -> bool:
        """Whether the links have equal `sizes`, but for peaks that a smaller battery cuts off."""
        if len({link.sizes[:2] for link in members}) > 1:  # the channel states and the buffers
            return False
        highest = np.max([link.peaks for link in members], 0)
        return all(np.array_equal(x.peaks, highest.clip(max=x.battery)) for x in members)

    def is_cut_from(self, larger: "Link") -> bool:
        """Whether each amount of energy buys on the larger link what it does on this one."""

        def bits(link: Link, node: np.integer) -> np.ndarray:
            amounts = np.arange(self.peaks[node] + 1)
            return link.mean_bits[link.curves_of(node)].take(amounts, 1, mode="clip")

        agree = (np.array_equal(bits(self, node), bits(larger, node)) for node in self.nodes)
        return self.can_join([self, larger]) and all(agree)

    def with_age_caps(self, caps: dict[int, int], battery: int) -> "Link":
        """The same link with higher caps, by age node. An update then sends up to the new cap."""
        by_node = [self.curves[self.curves_of(node)] for node in self.nodes]
        for node, cap in caps.items():
            padding = 0, cap - self.buffers[node]  # the added ages need what the old cap did
            by_node[node] = [
                BitCurve(np.sign(bits) * cap, *(np.pad(x, padding, "edge") for x in needs))
                for bits, *needs in by_node[node]
            ]
        return Link(by_node, self.peaks, battery, self.in_packets)

    def __eq__(self, other: object) -> bool:
        names = "_identity", "battery", "in_packets", "members"
        return isinstance(other, Link) and all(vars(self)[x] == vars(other)[x] for x in names)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"Link(levels={np.array2string(self.levels, threshold=12)})"

    @property
    def packet_members(self) -> list[bool]:
        """`in_packets` for each member, or for the link itself if it has none."""
        return [link.in_packets for link in self.members or [self]]

    @property
    def sizes(self) -> tuple[tuple[int, ...], ...]:
        """The channel states, the buffers and the peaks."""
        return tuple(tuple(x.tolist()) for x in (self.states, self.buffers, self.peaks))

    def curves_of(self, node: int | np.integer) -> slice:
        """The indices of a node's curves: for each member, one for each state of its channel."""
        count = self.states[node] * max(len(self.members), 1)
        return slice(self.first[node], self.first[node] + count)

    def highest_level(self, thresholds: np.ndarray, most: int) -> np.ndarray:
        """For each curve and each n <= `most`, the highest level whose threshold is at most n.

        `thresholds` has the shape of `levels`, and rises along each row.
        """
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

    def bits(self, curves: Any, energy: Array, words: Array) -> Array:
        """G(energy) at each node, given its curve's index. Only random rounding uses `words`."""
        whole, fraction = np.divmod(self.mean_bits, 1)
        bits = lookup(whole.astype(np.int32), curves, energy)
        if not self.is_random:
            return bits
        chance_up = lookup(fraction.astype(np.float32), curves, energy)
        return bits + (random_words.uniform(words) < chance_up).astype(jnp.int32)


def _without_repeats(by_node: Sequence[list[BitCurve]]) -> tuple[list[BitCurve], np.ndarray]:
    """The curves of each distinct node in turn, and where each node's begin among them."""
    # Equal nodes usually share one list, which then needs only one digest.
    lists = {id(node_curves): node_curves for node_curves in by_node}
    digest_of_list = {key: _digest(*node_curves) for key, node_curves in lists.items()}
    digests = [digest_of_list[id(node_curves)] for node_curves in by_node]
    curves: list[BitCurve] = []
    firsts: dict[bytes, int] = {}
    for digest, node_curves in zip(digests, by_node):
        if digest not in firsts:
            firsts[digest] = len(curves)
            curves += node_curves
    return curves, np.array([firsts[digest] for digest in digests], np.int32)


def _padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """The rows as one table, in which each is padded with its last entry."""
    width = max(map(len, rows))
    return np.stack([np.pad(row, (0, width - len(row)), "edge") for row in rows])


def _digest(*groups: Sequence[np.ndarray]) -> bytes:
    """A hash of the lengths and the contents of some groups of arrays."""
    parts = (len(array).to_bytes(8) + array.tobytes() for group in groups for array in group)
    return hashlib.sha256(b"".join(parts)).digest()
