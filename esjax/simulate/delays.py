"""The distribution of the packets' delays, first in first out, in memory of a fixed size.

Number a queue's packets in their order of arrival. With A and S the cumulative counts of packets
admitted and sent, packet x has

    delay(x) = min{t : S(t) >= x} - min{t : A(t) >= x}.

That is constant between the steps of A and S, so the work depends on the number of slots and not
on the number of packets. The two curves are merged one block of slots at a time.
"""

import collections
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import kernels
from esjax.arrays import checks, devices
from esjax.arrays.indexing import places
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import is_traced
from esjax.interface.simulator import Transition
from esjax.model.environment import Env
from esjax.model.gauge import Metrics
from esjax.simulate.groups import RunGroups
from esjax.simulate.rollout import RolloutState, rollout
from esjax.simulate.schedule import BLOCK, Outset, Schedule, resumed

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


def check_percentiles(value: Any, env: object = None) -> tuple[float, ...]:
    """Checks for one percentile or a list of them, and returns them rising, without repeats."""
    if value is None or (isinstance(value, list | tuple) and not value):
        return ()
    if not isinstance(env, Env | None):
        raise checks.InputError(
            f"percentiles: are of the delays in esjax.make_env's queues, which the model "
            f"{type(env).__name__} does not have"
        )
    checks.untraced("percentiles", value)
    found = np.unique(checks.reals("percentiles", checks.as_typed(value), high=100, above=True))
    if len(found) > _MOST_PERCENTILES:
        raise checks.refuse("percentiles", f"at most {_MOST_PERCENTILES} numbers", value)
    return tuple(int(p) if p == int(p) else p for p in found.tolist())


class Waiting(NamedTuple):
    """The packets in a queue, in *bunches* that arrived in one slot. Empty ones come first."""

    sizes: Array  # (bunches,) int32
    arrivals: Array  # (bunches,) int32: the slot, counted from the start of the coming block


def delay_histogram(runs: RunGroups, schedule: Schedule) -> DelayHistogram:
    """Makes the runs of a measurement's schedule once more, and counts their delays."""
    env, prelude, span = runs.env, schedule.repeats, schedule.counted_slots()
    slots = span[1] + (2**30 if is_traced(prelude) else int(prelude.max()) * BLOCK)
    # The most bunches that can wait in a queue. A power of two keeps recompiling rare.
    bunches = min(int(env.link.buffers[~env.is_age].max(initial=1)), 1 << slots.bit_length())
    size = runs.width * _work_bytes(env, bunches) + runs.groups * env.num_nodes * DELAYS.nbytes
    check_fits("percentiles", "counting the delays", size, "use fewer environments at a time")
    in_blocks = np.array([divmod(slot, BLOCK) for slot in span], np.int32)
    counts = _count_delays(bunches, runs, prelude, in_blocks)
    return DelayHistogram(counts if is_traced(counts) else devices.to_host(counts))


def _work_bytes(env: Env, bunches: int) -> int:
    """About how much memory `_count_in_step` takes for each run."""
    return env.num_nodes * (24 * BLOCK + 16 * bunches) + 96 * (2 * BLOCK + bunches)


@functools.partial(jax.jit, static_argnums=0)
def _count_delays(bunches: int, runs: RunGroups, prelude: Array, span: Array) -> Array:
    """The histogram of each member of the batch: (*batch, nodes, bins)."""
    count, size = functools.partial(_count_in_step, bunches), _work_bytes(runs.env, bunches)
    counts = lax.stop_gradient(runs).map(count, None, prelude, span, extra_bytes=size)
    return counts.reshape(*runs.batch, runs.per_member, *counts.shape[1:]).sum(-3)


def _count_in_step(
    bunches: int, member: RunGroups, number: Array, _: None, prelude: Array, span: Array
) -> Array:
    """Simulates a group of runs from this number on, and counts their delays: (nodes, bins).

    The blocks of the prelude have negative numbers. `span` has the block and the slot in it at
    which counting starts, and those at which it ends.
    """
    env, numbers = member.env, number + places(member.width)
    queues = np.flatnonzero(~env.is_age).astype(np.int32)
    counts = jnp.zeros((env.num_nodes, len(DELAYS)), jnp.float32)
    if not len(queues):
        return counts

    def flows(env: Env, slot: Transition) -> tuple[Array, Array, Array]:
        admitted = slot.info.arrived - slot.info.dropped
        return admitted[queues], slot.info.sent[queues], jnp.bool_(env.is_scored(slot.state))

    @kernels.kernel
    def simulate(outset: Array, first: RolloutState, run: RolloutState) -> tuple[RolloutState, Any]:
        return rollout(env, member.policy, resumed(env, outset, first, run), BLOCK, flows)

    def is_from(block: Array, first_block: Array, first_slot: Array) -> Array:
        return (block > first_block) | ((block == first_block) & (places(BLOCK) >= first_slot))

    def one_block(block: Array, carry: tuple[RolloutState, Waiting, Array]) -> Any:
        runs, waiting, counts = carry
        outset = jnp.where(block == -prelude, Outset.FIRST.value, Outset.LAST.value)
        outset = jnp.where(block == 0, Outset.OWN_WORDS.value, outset)
        runs, (admitted, sent, is_scored) = jax.vmap(simulate, (None, 0, 0))(outset, first, runs)
        started, ended = (is_from(block, *place) for place in span)
        is_counted = is_scored & (numbers < member.num_envs)[:, None] & (started & ~ended)[None]

        def one_queue(own: tuple[Waiting, Array, Array]) -> tuple[Waiting, Array]:
            waiting, delays, sizes = jax.vmap(_merge)(*own, is_counted)
            bins = jnp.zeros(len(DELAYS), jnp.float32)
            return waiting, bins.at[_bin(delays)].add(jnp.float32(sizes))

        by_queue = waiting, admitted.transpose(2, 0, 1), sent.transpose(2, 0, 1)
        waiting, more = lax.map(one_queue, by_queue)
        return runs, waiting, counts.at[queues].add(more)

    first = jax.vmap(kernels.kernel(member.first), (0, None))(numbers, prelude * BLOCK)
    # The packets of a given first state count as having arrived in the slot before it.
    sizes = jnp.pad(first.state.queues.T[queues, :, None], [(0, 0), (0, 0), (bunches - 1, 0)])
    carry = first, Waiting(sizes, jnp.full_like(sizes, -1)), counts
    blocks, rest = span[1]
    return lax.fori_loop(-prelude, blocks + jnp.int32(rest > 0), one_block, carry)[2]


@kernels.kernel
def _merge(
    waiting: Waiting, admitted: Array, sent: Array, is_counted: Array
) -> tuple[Waiting, Array, Array]:
    """Takes one queue through a block of slots, for each of which the arrays have an entry.

    Returns:
      What then waits; and the delay and the size of each *segment*, which is the packets that
      arrived in one slot and left in one counted slot.
    """
    arrivals = jnp.append(waiting.arrivals, places(BLOCK))
    sizes = jnp.append(waiting.sizes, admitted)
    # The number of the last packet of each bunch, and of the last that each slot sends.
    joined, left = lax.cumsum(sizes), lax.cumsum(sent)

    # A segment ends with the last packet of a bunch, or else with the last that a slot sends.
    slot_of_bunch, bunch_of_slot = jnp.searchsorted(left, joined), jnp.searchsorted(joined, left)
    is_segment = jnp.append(slot_of_bunch < BLOCK, left < joined[bunch_of_slot])
    bunch = jnp.append(places(len(sizes)), bunch_of_slot)
    slot = jnp.append(jnp.minimum(slot_of_bunch, BLOCK - 1), places(BLOCK))
    before = jnp.maximum((joined - sizes)[bunch], (left - sent)[slot])
    packets = jnp.where(is_segment & is_counted[slot], jnp.append(joined, left) - before, 0)

    # The bunches that still have packets move to the end of the list, and the others drop out.
    remaining, room = jnp.clip(joined - left[-1], 0, sizes), len(waiting.sizes)
    behind = lax.cumsum(jnp.int32(remaining > 0), reverse=True)
    to = jnp.where(remaining > 0, room - behind, room)
    rows = remaining, jnp.maximum(arrivals - BLOCK, -(2**_LONGEST_BITS))
    after = Waiting(*(jnp.zeros(room, jnp.int32).at[to].set(x, mode="drop") for x in rows))
    return after, slot - arrivals[bunch], packets


def _bin(delays: Array) -> Array:
    """`searchsorted(DELAYS, delays)`, but read off each delay's leading bits, which is faster."""
    below = jnp.clip(delays - 1, 0, 2**_LONGEST_BITS - 1)
    octave = jnp.maximum(31 - lax.clz(below), _EXACT_BITS)
    coarse = ((octave - _EXACT_BITS - 1) << _OCTAVE_BITS) + (below >> (octave - _OCTAVE_BITS))
    return jnp.where(below < 2**_EXACT_BITS, below, 2**_EXACT_BITS + coarse)
