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
        above, total = self._above(per_node)
        # The factor keeps float error from passing over a delay that has exactly p% at or below it.
        is_short_of = above > total * ((100 - p) / 100 * (1 + 2**-20))
        delays = (jnp if isinstance(above, Array) else np).asarray(DELAYS, np.float32)
        return delays[is_short_of.sum(-1)] * (total[..., 0] > 0).astype(np.float32)

    def tail(self, *, per_node: bool = False) -> Any:
        """For each of `delays`, the share of the packets whose delay was longer."""
        above, total = self._above(per_node)
        return above / total.clip(min=1)

    def _above(self, per_node: bool) -> tuple[Any, Any]:
        """The packets in later bins than each, and the packets in all: (..., bins) and (..., 1)."""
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
    rising = np.unique(checks.reals("percentiles", checks.as_typed(value), high=100, above=True))
    if len(rising) > _MOST_PERCENTILES:
        raise checks.refuse("percentiles", f"at most {_MOST_PERCENTILES} numbers", value)
    return tuple(int(p) if p == int(p) else p for p in rising.tolist())


class Waiting(NamedTuple):
    """The packets in a queue, in *bunches* that arrived in one slot. Empty ones come first."""

    sizes: Array  # (bunches,) int32
    arrivals: Array  # (bunches,) int32: the slot, counted from the start of the coming block


def delay_histogram(runs: RunGroups, schedule: Schedule) -> DelayHistogram:
    """Makes the runs of a measurement's schedule once more, and counts their delays."""
    env, prelude, (begin, end) = runs.env, schedule.repeats, schedule.counted_slots()
    slots = end + (2**30 if is_traced(prelude) else int(prelude.max()) * BLOCK)
    # No more bunches can wait than a queue holds packets, or than the run has slots, which a traced
    # prelude leaves unbounded. A power of two keeps recompiling rare.
    largest_queue = int(env.link.buffers[~env.is_age].max(initial=1))
    bunches = min(largest_queue, 1 << slots.bit_length())
    size = runs.width * _work_bytes(env, bunches) + runs.groups * env.num_nodes * DELAYS.nbytes
    check_fits("percentiles", "counting the delays", size, "use fewer environments at a time")
    in_blocks = np.array([divmod(slot, BLOCK) for slot in (begin, end)], np.int32)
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
        """Whether each slot of this block is at or after that slot of that block."""
        return (block > first_block) | ((block == first_block) & (places(BLOCK) >= first_slot))

    def one_block(block: Array, carry: tuple[RolloutState, Waiting, Array]) -> Any:
        runs, waiting, counts = carry
        outset = jnp.where(block == -prelude, Outset.FIRST.value, Outset.LAST.value)
        outset = jnp.where(block == 0, Outset.OWN_WORDS.value, outset)
        runs, (admitted, sent, is_scored) = jax.vmap(simulate, (None, 0, 0))(outset, first, runs)
        has_started, has_ended = (is_from(block, *place) for place in span)
        is_real = numbers < member.num_envs  # the other runs are padding
        is_counted = is_scored & is_real[:, None] & (has_started & ~has_ended)[None]

        def one_queue(queue: tuple[Waiting, Array, Array]) -> tuple[Waiting, Array]:
            waiting, delays, sizes = jax.vmap(_merge)(*queue, is_counted)
            bins = jnp.zeros(len(DELAYS), jnp.float32)
            return waiting, bins.at[_bin(delays)].add(jnp.float32(sizes))

        by_queue = waiting, admitted.transpose(2, 0, 1), sent.transpose(2, 0, 1)
        waiting, new_counts = lax.map(one_queue, by_queue)
        return runs, waiting, counts.at[queues].add(new_counts)

    first = jax.vmap(kernels.kernel(member.first), (0, None))(numbers, prelude * BLOCK)
    # The packets of a given first state count as having arrived in the slot before it.
    sizes = jnp.pad(first.state.queues.T[queues, :, None], [(0, 0), (0, 0), (bunches - 1, 0)])
    carry = first, Waiting(sizes, jnp.full_like(sizes, -1)), counts
    blocks, rest = span[1]
    _, _, counts = lax.fori_loop(-prelude, blocks + jnp.int32(rest > 0), one_block, carry)
    return counts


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
    bunch_ends, slot_ends = lax.cumsum(sizes), lax.cumsum(sent)

    # A segment ends with the last packet of a bunch that leaves in this block, or else with the
    # last that a slot sends. The candidates are listed so: one for each bunch, then for each slot.
    slot_of_bunch = jnp.searchsorted(slot_ends, bunch_ends)
    bunch_of_slot = jnp.searchsorted(bunch_ends, slot_ends)
    is_segment = jnp.append(slot_of_bunch < BLOCK, slot_ends < bunch_ends[bunch_of_slot])
    bunch = jnp.append(places(len(sizes)), bunch_of_slot)
    slot = jnp.append(jnp.minimum(slot_of_bunch, BLOCK - 1), places(BLOCK))
    begins = jnp.maximum((bunch_ends - sizes)[bunch], (slot_ends - sent)[slot])
    ends = jnp.append(bunch_ends, slot_ends)
    packets = jnp.where(is_segment & is_counted[slot], ends - begins, 0)

    # The bunches that still have packets move to the end of the list, and the others drop out.
    remaining, room = jnp.clip(bunch_ends - slot_ends[-1], 0, sizes), len(waiting.sizes)
    rank_from_end = lax.cumsum(jnp.int32(remaining > 0), reverse=True)
    targets = jnp.where(remaining > 0, room - rank_from_end, room)
    rows = remaining, jnp.maximum(arrivals - BLOCK, -(2**_LONGEST_BITS))
    after = Waiting(*(jnp.zeros(room, jnp.int32).at[targets].set(x, mode="drop") for x in rows))
    return after, slot - arrivals[bunch], packets


def _bin(delays: Array) -> Array:
    """`searchsorted(DELAYS, delays)`, but read off each delay's leading bits, which is faster."""
    from_0 = jnp.clip(delays - 1, 0, 2**_LONGEST_BITS - 1)
    octave = jnp.maximum(31 - lax.clz(from_0), _EXACT_BITS)
    # The leading 1 and the next 7 bits give 2^7 plus the bin in the octave, hence the "- 1".
    coarse = ((octave - _EXACT_BITS - 1) << _OCTAVE_BITS) + (from_0 >> (octave - _OCTAVE_BITS))
    return jnp.where(from_0 < 2**_EXACT_BITS, from_0, 2**_EXACT_BITS + coarse)
