"""The distribution of the packets' delays, first in first out, in memory of a fixed size.

Number a queue's packets in their order of arrival. With A and S the cumulative counts of packets
admitted and sent, packet x has

    delay(x) = min{t : S(t) >= x} - min{t : A(t) >= x}.

That is constant between the steps of A and S, so the work depends on the number of slots and not
on the number of packets. The two curves are merged one block of slots at a time.
"""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import checks
from esjax.model.environment import Env, Transition
from esjax.policies.base import Policy
from esjax.simulate.metrics import Metrics
from esjax.simulate.observers import PerSlot
from esjax.simulate.rollout import BatchAxes, RolloutState, rollout, start
from esjax.simulate.schedule import BLOCK

_EXACT_BITS = 11  # each delay up to 2^11 has a bin of its own
_OCTAVE_BITS = 7  # beyond that, each doubling has 2^7 bins, so a bin is under 0.8% wide
_LONGEST_BITS = 30  # a longer delay counts as 2^30
_MOST_PERCENTILES = 20

_OCTAVES = 2 ** np.arange(_EXACT_BITS, _LONGEST_BITS)[:, None]
# The longest delay in each bin of the histogram.
DELAYS = np.append(
    1 + np.arange(2**_EXACT_BITS),
    _OCTAVES + (_OCTAVES >> _OCTAVE_BITS) * (1 + np.arange(2**_OCTAVE_BITS)),
).astype(np.int32)


class DelayHistogram(NamedTuple):
    """The delays of the packets that were sent in the counted slots of all runs, pooled.

    Attributes:
      counts: (..., nodes, bins) float32, the packets in each bin of `delays`.
    """

    counts: Any

    @property
    def delays(self) -> np.ndarray:
        """The delay of each bin: 1, 2, ..., 2048, and then rounded up by less than 0.8%."""
        return DELAYS

    def percentile(self, p: float, *, per_node: bool = False) -> Any:
        """The least delay that at least p% of the packets do not exceed, or 0 if none was sent."""
        above, whole = self._above(per_node)
        # The factor keeps float error from passing over a delay that has exactly p% at or below it.
        is_short_of = above > whole * ((100 - p) / 100 * (1 + 2**-20))
        delays = (jnp if isinstance(above, Array) else np).asarray(DELAYS, np.float32)
        return delays[is_short_of.sum(-1)] * (whole[..., 0] > 0).astype(np.float32)

    def tail(self, *, per_node: bool = False) -> Any:
        """For each of `delays`, the share of the packets whose delay was longer."""
        above, whole = self._above(per_node)
        return above / whole.clip(min=1)

    def _above(self, per_node: bool) -> tuple[Any, Any]:
        counts = self.counts if per_node else self.counts.sum(-2)
        at_least = counts[..., ::-1].cumsum(-1)[..., ::-1]
        # Shifted, since subtracting a large count would round away the few packets beyond it.
        xp = jnp if isinstance(counts, Array) else np
        return xp.concatenate([at_least[..., 1:], 0 * counts[..., :1]], -1), at_least[..., :1]


_namedtuple: Any = collections.namedtuple  # type checkers cannot follow computed field names
_FIELDS = *Metrics._fields, "delay_percentiles", "node_delay_percentiles", "delay_histogram"


class MetricsWithDelays(_namedtuple("MetricsWithDelays", _FIELDS)):  # type: ignore[misc]
    """The fields of `Metrics`, and the percentiles of the delay over the packets of all runs.

    Attributes:
      delay_percentiles: for each percentile that was asked for, an array of the batch's shape.
      node_delay_percentiles: the same for each node: (*batch, nodes).
      delay_histogram: the `DelayHistogram` that they come from.
    """

    __slots__ = ()


def check_percentiles(value: Any) -> tuple[float, ...]:
    """Checks for one percentile or a list of them, and returns them rising, without repeats."""
    if value is None or (isinstance(value, list | tuple) and not value):
        return ()
    checks.untraced("percentiles", value)
    found = np.unique(checks.reals("percentiles", checks.as_typed(value), high=100, above=True))
    if len(found) > _MOST_PERCENTILES:
        raise checks.refuse("percentiles", f"at most {_MOST_PERCENTILES} numbers", value)
    return tuple(int(p) if p == int(p) else p for p in found.tolist())


class Span(NamedTuple):
    """The counted slots of a run. Each end is (whole blocks, further slots), to fit in int32."""

    first: Any
    end: Any

    def covers(self, block: Array) -> Array:
        """Whether each slot of a block is counted."""
        slots = jnp.arange(BLOCK, dtype=jnp.int32)
        started, ended = ((block > x[0]) | ((block == x[0]) & (slots >= x[1])) for x in self)
        return started & ~ended


class Waiting(NamedTuple):
    """The packets in a queue, in groups that arrived in one slot. Empty groups come first."""

    sizes: Array  # (groups,) int32
    arrivals: Array  # (groups,) int32: the slot, counted from the start of the coming block


def group_count(env: Env, slots: int) -> int:
    """The most groups that can wait in a queue, in a run of this length."""
    longest = env.link.buffers[~env.is_age].max(initial=1)
    return min(int(longest), 1 << slots.bit_length())  # a power of two keeps recompiling rare


def work_bytes(env: Env, groups: int) -> int:
    """About how much memory `count_delays` takes for each run."""
    return env.num_nodes * (24 * BLOCK + 16 * groups) + 96 * (2 * BLOCK + groups)


def count_delays(
    env: Env, policy: Policy, keys: Array, is_real: Array, span: Span, groups: int
) -> Array:
    """Simulates a run for each key, and counts the delays where `is_real`: (nodes, bins)."""

    def flows(env: Env, slot: Transition) -> tuple[Array, Array, Array]:
        return (
            slot.info.arrived - slot.info.dropped,
            slot.info.sent,
            jnp.int32(env.is_scored(slot.state)),
        )

    def block(number: Array, carry: tuple[RolloutState, Waiting, Array]) -> Any:
        runs, waiting, counts = carry
        runs, (admitted, sent, is_scored) = rollout(
            env, policy, runs, BLOCK, PerSlot(flows), BatchAxes()
        )
        weights = (is_scored > 0).T & is_real[:, None] & span.covers(number)[None]

        def node(own: tuple[Waiting, Array, Array]) -> tuple[Waiting, Array]:
            waiting, delays, sizes = jax.vmap(_merge)(*own, weights)
            return waiting, jnp.zeros(len(DELAYS), jnp.float32).at[_bin(delays)].add(
                jnp.float32(sizes)
            )

        waiting, more = lax.map(
            node, (waiting, *(x.transpose(1, 2, 0)[queues] for x in (admitted, sent)))
        )
        return runs, waiting, counts.at[queues].add(more)

    env, queues = lax.stop_gradient(env), np.flatnonzero(~env.is_age).astype(np.int32)
    counts = jnp.zeros((env.num_nodes, len(DELAYS)), jnp.float32)
    if not len(queues):
        return counts
    runs, policy = start(env, policy, keys), policy.prepared()
    empty = jnp.zeros((len(queues), len(keys), groups), jnp.int32)
    blocks = span.end[0] + jnp.int32(span.end[1] > 0)
    return lax.fori_loop(jnp.int32(0), blocks, block, (runs, Waiting(empty, empty), counts))[2]


def _merge(
    waiting: Waiting, admitted: Array, sent: Array, is_counted: Array
) -> tuple[Waiting, Array, Array]:
    """Takes one queue through a block of slots.

    Returns:
      What then waits; and the delay and the size of each segment, a segment being the packets that
      arrived in one slot and left in one counted slot.
    """
    groups = len(waiting.sizes)
    arrivals = jnp.append(waiting.arrivals, jnp.arange(BLOCK, dtype=jnp.int32))
    joined, left = (
        jnp.pad(x, (1, 0)).cumsum(dtype=jnp.int32)
        for x in (jnp.append(waiting.sizes, admitted), sent)
    )

    # A segment ends with the last packet of a group, or else with the last that a slot sends.
    group_ends = jnp.arange(len(arrivals), dtype=jnp.int32), jnp.searchsorted(left[1:], joined[1:])
    slot_ends = jnp.searchsorted(joined[1:], left[1:]), jnp.arange(BLOCK, dtype=jnp.int32)
    is_segment = jnp.append(group_ends[1] < BLOCK, left[1:] < joined[1:][slot_ends[0]])
    group, slot = map(jnp.append, group_ends, slot_ends)
    slot = jnp.minimum(slot, BLOCK - 1)
    sizes = jnp.append(joined[1:], left[1:]) - jnp.maximum(joined[group], left[slot])
    sizes = jnp.where(is_segment & is_counted[slot], sizes, 0)

    remaining = jnp.diff(jnp.maximum(joined - left[-1], 0))
    places = groups - lax.cumsum(jnp.int32(remaining > 0), reverse=True)
    places = jnp.where(remaining > 0, places, groups)
    rows = remaining, jnp.maximum(arrivals - BLOCK, -(2**_LONGEST_BITS))
    after = Waiting(*(jnp.zeros(groups, jnp.int32).at[places].set(x, mode="drop") for x in rows))
    return after, slot - arrivals[group], sizes


def _bin(delays: Array) -> Array:
    """The index of the first of `DELAYS` that is at least each delay."""
    below = jnp.clip(delays - 1, 0, 2**_LONGEST_BITS - 1)
    octave = jnp.maximum(31 - lax.clz(below), _EXACT_BITS)
    coarse = ((octave - _EXACT_BITS - 1) << _OCTAVE_BITS) + (below >> (octave - _OCTAVE_BITS))
    return jnp.where(below < 2**_EXACT_BITS, below, 2**_EXACT_BITS + coarse)
