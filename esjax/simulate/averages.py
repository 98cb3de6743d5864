"""Long-run averages: all the metrics of the runs of a schedule, or only the cost of one run."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from esjax import kernels
from esjax.arrays import devices
from esjax.arrays.indexing import lookup
from esjax.arrays.programs import precompile
from esjax.interface.gauge import Sums
from esjax.interface.simulator import AnyState, Simulator, Transition
from esjax.policies.base import BuiltinPolicy, LearnedPolicy, Policy
from esjax.policies.padded import PaddedPolicy
from esjax.simulate.groups import RunGroups
from esjax.simulate.rollout import RolloutState, accumulate, start
from esjax.simulate.schedule import BLOCK, LEFT_OUT, PARTS, Outset, Schedule
from esjax.simulate.starts import is_in_range, resumed
from esjax.simulate.wide_sum import WideSum

# The gauge's two stocks at the end of a period, and their extremes at the ends of its blocks.
_STOCKS = "stock_0", "stock_1", "most_0", "most_1", "least_0", "least_1"

Periods = tuple[Array, Array]  # the sums and the stocks: (..., runs, periods, columns) each


def period_sums(env: Simulator, periods: Periods) -> Sums:
    """Names the columns: the gauge's `pooled_names` and `_STOCKS`, (..., runs, periods) each."""
    tables = zip((env.gauge.pooled_names, _STOCKS), periods)
    return {name: table[..., i] for names, table in tables for i, name in enumerate(names)}


def score(runs: RunGroups, schedule: Schedule) -> tuple[Any, Periods]:
    """Simulates the runs, and gives the metrics of each and what it did in each period."""
    return runs.in_stretches(
        lambda progress, limit: _measure_more(runs, schedule, progress, limit), _blank(runs), BLOCK
    )


def compile_score(runs: RunGroups, schedule: Schedule) -> None:
    """Compiles `score`. Shapes may stand for the arrays of the runs."""
    precompile(_measure_more, runs, schedule, _blank(runs), np.int32(1))


class _RunSoFar(NamedTuple):
    """A run part of the way through its schedule."""

    run: RolloutState
    counted: WideSum  # the gauge's sums over the counted slots, packed in one array
    sums: WideSum  # (periods, pooled names)
    stocks: Array  # (periods, `_STOCKS`) float32


# The period, and the block within it. The runs of a group go in step, and so share these.
_Place = tuple[Any, Any]
_Progress = tuple[_Place, _RunSoFar]


def _blank(runs: RunGroups) -> _Progress:
    """Runs that have not begun. Those are all zeros, so that no program is needed to make them."""
    zero = np.zeros(runs.groups, np.int32)
    return (zero, zero), runs.zeros(_tally_shapes.eval_shape(runs))


@jax.jit  # so that it is traced once for each shape
def _tally_shapes(runs: RunGroups) -> _RunSoFar:
    member, periods = runs.member(0), LEFT_OUT + PARTS
    run = devices.keys_as_words(start(member.env, member.policy, member.key))
    packed = jnp.hstack(jax.tree.leaves(_no_sums(member.env, run.state)))
    sums = np.zeros((periods, len(member.env.gauge.pooled_names)), np.float32)
    stocks = jnp.zeros((periods, len(_STOCKS)), jnp.float32)
    return _RunSoFar(run, WideSum.zeros_like(packed), WideSum.zeros_like(sums), stocks)


def _no_sums(env: Simulator, state: AnyState) -> Sums:
    return env.gauge.complete(env.gauge.zeros(), state, state, jnp.int32(0))


@functools.partial(jax.jit, donate_argnames="progress")
def _measure_more(
    runs: RunGroups, schedule: Schedule, progress: _Progress, limit: Array
) -> tuple[_Progress, tuple[Any, Periods], Array]:
    """Runs up to `limit` more blocks. It also gives the scores, and whether they are final."""

    def more(member: RunGroups, first: Array, now: _Progress, repeats: Array, *shared: Any) -> Any:
        schedule, limit = shared[0]._replace(repeats=repeats), shared[1]
        # The loop counts whole units, so the gradient in the weights comes from the metrics alone.
        fixed, now = lax.stop_gradient((member, now))
        advance = functools.partial(_advance, fixed, schedule, limit, first)
        now, is_over = jax.vmap(advance, (0, (None, 0)), ((None, 0), None))(member.lanes, now)
        return now, jax.vmap(_metrics, (None, 0))(member, now[1]), is_over

    progress, metrics, is_over = runs.map(more, progress, schedule.repeats, schedule, limit)
    return progress, runs.by_run((metrics, (progress[1].sums.high, progress[1].stocks))), is_over


@kernels.kernel
def _advance(
    member: RunGroups,
    schedule: Schedule,
    limit: Array,
    number: Array,
    lane: Any,
    progress: _Progress,
) -> tuple[_Progress, Array]:
    """Takes a run through `limit` more blocks, and says if that has ended its schedule.

    The run has this `lane` in a group whose first run has this `number`.
    """
    env, gauge, end = member.env, member.env.gauge, LEFT_OUT + PARTS * schedule.passes
    first = member.first(number + lane, schedule.prelude * BLOCK)
    lengths = (
        schedule.blocks
        + jnp.where(number < schedule.runs, schedule.repeats, 0) * schedule.stretched
    )

    def add_terms(totals: Sums, slot: Transition, t: Array) -> Sums:
        return {name: totals[name] + term for name, term in gauge.terms(slot).items()}

    def one_block(carry: tuple[_Place, _RunSoFar, Array]) -> tuple[_Place, _RunSoFar, Array]:
        (period, block), tally, limit = carry
        in_pass = lax.rem(period - LEFT_OUT, np.int32(PARTS))  # the counted periods may repeat
        row = jnp.where(period < LEFT_OUT, period, LEFT_OUT + in_pass)
        blocks, rest, outset = (lookup(x, row) for x in (lengths, schedule.rest, schedule.outsets))
        outset = jnp.where(block == 0, outset, Outset.LAST.value)
        slots = jnp.where(block < blocks, schedule.block_slots, rest)

        before = resumed(env, outset, first, tally.run)
        run, totals = accumulate(env, member.policy, before, slots, add_terms, gauge.zeros())
        totals = gauge.complete(totals, before.state, run.state, slots)

        packed = jnp.hstack(jax.tree.leaves(totals))
        counted = tally.counted.add(jnp.where(period >= LEFT_OUT, packed, 0))
        pooled = gauge.pooled(jax.tree.map(jnp.float32, totals))
        sums = tally.sums.add_to_row(row, jnp.stack([pooled[x] for x in gauge.pooled_names]))
        stocks = tally.stocks.at[row].set(_stocks(env, run.state, lookup(tally.stocks, row), block))
        place = period + jnp.int32(block == blocks), jnp.where(block == blocks, 0, block + 1)
        return place, _RunSoFar(run, counted, sums, stocks), limit - 1

    place, tally = progress
    tally = tally._replace(run=jax.tree.map(_with_keys, tally.run, first))
    place, tally, _ = lax.while_loop(
        lambda carry: (carry[0][0] < end) & (carry[2] > 0), one_block, (place, tally, limit)
    )
    return (place, devices.keys_as_words(tally)), place[0] == end


def _with_keys(words: Array, like: Array) -> Array:
    """Undoes `keys_as_words`, for a policy whose carry holds a key."""
    if not devices.is_key(like):
        return words
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(like))


def _stocks(env: Simulator, state: AnyState, before: Array, block: Array) -> Array:
    """A period's row of `_STOCKS`, after one more block."""
    levels = jnp.float32(env.gauge.levels(state))
    most = jnp.where(block == 0, levels, jnp.maximum(before[2:4], levels))
    least = jnp.where(block == 0, levels, jnp.minimum(before[4:], levels))
    return jnp.concatenate([jnp.float32(env.gauge.stored(state)), most, least])


@kernels.kernel
def _metrics(member: RunGroups, tally: _RunSoFar) -> Any:
    _, unpack = ravel_pytree(jax.tree.map(jnp.float32, _no_sums(member.env, tally.run.state)))
    return metrics_of(member, unpack(tally.counted.value()))


def metrics_of(member: RunGroups, sums: Sums, weight: float = 1) -> Any:
    """The metrics that these completed sums give, with the objective's multiplied by `weight`.

    The objective is NaN if a traced start, or a rule's traced number, was out of range.
    """
    factor, policy = jnp.float32(weight), member.policy
    if member.start is not None:
        factor = jnp.where(is_in_range(member.env, member.start), factor, jnp.nan)
    if isinstance(policy, BuiltinPolicy) and not isinstance(policy, LearnedPolicy | PaddedPolicy):
        for number in jax.tree.leaves(policy):
            factor = jnp.where(jnp.isnan(number).any(), jnp.nan, factor)
    return member.env.gauge.summarize(sums, factor)


@kernels.kernel
def mean_cost(
    env: Simulator, policy: Policy, key: Array, warmup: int | Array, counted: int | Array
) -> Array:
    """The mean cost of one new run, in the `counted` slots that follow a warm-up."""

    def add(summary: tuple[Array, Array], slot: Transition, t: Array) -> tuple[Array, Array]:
        """Kahan's summation, since a plain float32 sum stops growing in a long run."""
        total, lost = summary
        term = jnp.where(t >= warmup, env.slot_cost(slot.info), 0) + lost
        return total + term, term - (total + term - total)

    run, zeros = start(env, policy, key), (jnp.float32(0), jnp.float32(0))
    return accumulate(env, policy, run, warmup + counted, add, zeros)[1][0] / counted
