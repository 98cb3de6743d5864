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
from esjax.arrays.indexing import lookup, places
from esjax.interface.gauge import Sums
from esjax.interface.simulator import AnyState, Simulator, Transition
from esjax.policies.base import Policy
from esjax.simulate.groups import RunGroups
from esjax.simulate.rollout import RolloutState, accumulate, start
from esjax.simulate.schedule import BLOCK, LEFT_OUT, PARTS, Outset, Schedule, resumed

# The gauge's two stocks at the end of a period, and their extremes at the ends of its blocks.
_STOCKS = "stock_0", "stock_1", "most_0", "most_1", "least_0", "least_1"


class KahanSum(NamedTuple):
    """A float32 sum that keeps its digits, where a plain one would stop growing in a long run."""

    total: Array
    lost: Array  # to the rounding of the total, so far

    def add(self, term: Array) -> "KahanSum":
        """The sum with one more term."""
        term += self.lost
        total = self.total + term
        # Once the total is infinite, the correction would be NaN.
        return KahanSum(total, jnp.where(jnp.isfinite(total), term - (total - self.total), 0))


@kernels.kernel
def mean_cost(
    env: Simulator, policy: Policy, key: Array, warmup: int | Array, counted: int | Array
) -> Array:
    """The mean cost of one new run, in the `counted` slots that follow a warm-up."""

    def add(cost: KahanSum, slot: Transition, t: Array) -> KahanSum:
        return cost.add(jnp.where(t >= warmup, env.slot_cost(slot.info), 0))

    run, zero = start(env, policy, key), KahanSum(jnp.float32(0), jnp.float32(0))
    _, cost = accumulate(env, policy, run, warmup + counted, add, zero)
    return cost.total / counted


def score(runs: RunGroups, schedule: Schedule) -> tuple[Any, Sums]:
    """Simulates the runs, and gives the metrics of each and what it did in each period.

    The latter has the gauge's `pooled_names` and `_STOCKS`: (*batch, runs, periods) each.
    """
    advance = functools.partial(_measure_more, runs, schedule)
    period_and_block, tally_shapes = (np.int32(0),) * 2, _tally_shapes.eval_shape(runs)
    metrics, sums, stocks = runs.in_stretches(advance, period_and_block, tally_shapes, BLOCK)
    columns = (runs.env.gauge.pooled_names, sums), (_STOCKS, stocks)
    return metrics, {x: table[..., i] for names, table in columns for i, x in enumerate(names)}


class _RunSoFar(NamedTuple):
    """A run part of the way through its schedule, and its *tally* of sums up to there."""

    run: RolloutState  # with any key of the policy's carry as words, so that NumPy can hold it
    counted: KahanSum  # the gauge's sums over the counted slots, packed in one array
    sums: KahanSum  # (periods, pooled names)
    stocks: Array  # (periods, `_STOCKS`) float32


# The period and the block within it, which the runs of a group share, and each run's tally.
_Progress = tuple[tuple[Array, Array], _RunSoFar]
_Carry = tuple[Array, Array, _RunSoFar, Array]  # those, and the blocks that a call may still make


@jax.jit  # so that it is traced once for each shape
def _tally_shapes(runs: RunGroups) -> _RunSoFar:
    """A tally of the right shapes, whose values mean nothing."""
    member, periods = runs.member(0), LEFT_OUT + PARTS
    run = devices.keys_as_words(start(member.env, member.policy, member.key))
    counted = jnp.float32(ravel_pytree(member.env.gauge.zeros())[0])
    sums = jnp.zeros((periods, len(member.env.gauge.pooled_names)), jnp.float32)
    stocks = jnp.zeros((periods, len(_STOCKS)), jnp.float32)
    return _RunSoFar(run, KahanSum(counted, counted), KahanSum(sums, sums), stocks)


@functools.partial(jax.jit, donate_argnames="progress")
def _measure_more(
    runs: RunGroups, schedule: Schedule, progress: _Progress, limit: Array
) -> tuple[_Progress, tuple[Any, Array, Array], Array]:
    """Runs up to `limit` more blocks. It also gives the scores, and whether they are final."""

    def one_group(
        member: RunGroups, first: Array, now: _Progress, repeats: Array, *shared: Any
    ) -> tuple[_Progress, Any, Array]:
        """Advances the group whose runs are numbered from `first`, with its member's `repeats`."""
        plan, limit = shared
        plan = plan._replace(repeats=jnp.where(first < plan.runs, repeats, 0))
        limit = jnp.where(first < member.num_envs, limit, 0)  # a spare group has nothing to do
        # The loop counts whole units, so the gradient in the weights comes from the metrics alone.
        fixed, (place, tallies) = lax.stop_gradient((member, now))
        one_run = functools.partial(_advance, fixed, plan, limit, place)
        advance = jax.vmap(one_run, out_axes=(None, 0))  # the runs go in step, so share one place
        place, tallies = advance(first + places(member.width), tallies)
        metrics = jax.vmap(_metrics, (None, 0))(member, tallies.counted)
        period, _ = place
        is_over = (period == LEFT_OUT + PARTS * plan.passes) | (limit == 0)
        return (place, tallies), metrics, is_over

    progress, metrics, is_over = runs.map(one_group, progress, schedule.repeats, schedule, limit)
    _, tallies = progress
    return progress, (metrics, tallies.sums.total, tallies.stocks), is_over


@kernels.kernel
def _advance(
    member: RunGroups,
    schedule: Schedule,
    limit: Array,
    place: tuple[Array, Array],
    number: Array,
    tally: _RunSoFar,
) -> _Progress:
    """Takes the run with this number through `limit` more blocks, or to its schedule's end."""
    env, gauge, end = member.env, member.env.gauge, LEFT_OUT + PARTS * schedule.passes
    whole_blocks = schedule.blocks + schedule.repeats * schedule.stretched
    prelude_slots = schedule.repeats * schedule.stretched[0] * BLOCK
    first = member.first(number, early=prelude_slots)

    def add_terms(totals: Sums, slot: Transition, t: Array) -> Sums:
        return jax.tree.map(lax.add, totals, gauge.terms(slot))

    def is_unfinished(carry: _Carry) -> Array:
        period, _, _, blocks_left = carry
        return (period < end) & (blocks_left > 0)

    def one_block(carry: _Carry) -> _Carry:
        period, block, tally, blocks_left = carry
        in_pass = lax.rem(period - LEFT_OUT, np.int32(PARTS))  # the counted periods may repeat
        row = jnp.where(period < LEFT_OUT, period, LEFT_OUT + in_pass)
        is_last = block == lookup(whole_blocks, row)  # after the whole blocks comes the rest
        slots = jnp.where(is_last, lookup(schedule.rest, row), schedule.block_slots)
        outset = jnp.where(block == 0, lookup(schedule.outsets, row), Outset.LAST.value)

        run = resumed(env, outset, first, tally.run)
        run, totals = accumulate(env, member.policy, run, slots, add_terms, gauge.zeros())
        totals = jax.tree.map(jnp.float32, totals)

        # The block's totals go into the counted sums, and into this period's row of each table.
        counted = tally.counted.add(jnp.where(period >= LEFT_OUT, ravel_pytree(totals)[0], 0))
        pooled, tables = gauge.pooled(totals), (tally.sums, tally.stocks)
        sums, stocks = jax.tree.map(lambda table: lookup(table, row), tables)
        sums = sums.add(jnp.stack([pooled[name] for name in gauge.pooled_names]))
        stocks = _stocks(env, run.state, stocks, block)
        tables = jax.tree.map(lambda table, x: table.at[row].set(x), tables, (sums, stocks))
        period, block = period + jnp.int32(is_last), jnp.where(is_last, 0, block + 1)
        return period, block, _RunSoFar(run, counted, *tables), blocks_left - 1

    tally = tally._replace(run=devices.words_as_keys(tally.run, first))
    period, block, tally, _ = lax.while_loop(is_unfinished, one_block, (*place, tally, limit))
    return (period, block), devices.keys_as_words(tally)


def _stocks(env: Simulator, state: AnyState, before: Array, block: Array) -> Array:
    """A period's row of `_STOCKS`, once the block with this number has ended in `state`."""
    levels = jnp.float32(env.gauge.levels(state))
    _, most, least = before.reshape(3, 2)  # each is a pair, with an entry for each stock
    most = jnp.where(block == 0, levels, jnp.maximum(most, levels))
    least = jnp.where(block == 0, levels, jnp.minimum(least, levels))
    return jnp.concatenate([jnp.float32(env.gauge.stored(state)), most, least])


@kernels.kernel
def _metrics(member: RunGroups, counted: KahanSum) -> Any:
    """The metrics of one run, from its packed sums."""
    _, unpack = ravel_pytree(jax.tree.map(jnp.float32, member.env.gauge.zeros()))
    return member.metrics(unpack(counted.total + counted.lost))
