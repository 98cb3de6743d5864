"""Totals from the first state, under a discount or up to a horizon, as means over episodes."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import kernels
from esjax.arrays import checks
from esjax.arrays.indexing import places
from esjax.arrays.random_words import fold_in
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator, Transition
from esjax.policies.base import Policy
from esjax.simulate.averages import KahanSum
from esjax.simulate.groups import RunGroups
from esjax.simulate.rollout import accumulate, start

# The share of a discounted total's weight that an episode may leave out: to score, and to learn.
SCORING_TAIL, LEARNING_TAIL = 1e-6, 0.01

_Sums = dict[str, KahanSum]
_Progress = tuple[Array, _Sums]  # the episodes that each group has made, and each run's sums


def check_objective(env: Simulator, objective: Objective, **long_run_settings: object) -> None:
    """Refuses a total on a split trace, or with settings that are for the long run alone."""
    if objective.is_mean:
        return
    name = "horizon" if objective.discount is None else "discount"
    if env.has_scoring_mask:
        raise checks.InputError(
            f"{name}: counts from the first slot, so cannot score a split trace"
        )
    for setting, value in long_run_settings.items():
        if value not in (None, ()):
            raise checks.InputError(
                f"{setting}: is for long-run means, and a {name} counts from the first slot; "
                "leave one out"
            )


def _weight(objective: Objective, t: Array) -> Array:
    """What slot t counts for. A running product would lose the digits of a discount near 1."""
    if objective.discount is None:
        return jnp.float32(1)
    return jnp.exp(np.float32(np.log(objective.discount)) * t.astype(jnp.float32))


@kernels.kernel
def total_cost(
    env: Simulator, policy: Policy, key: Array, objective: Objective, episodes: int
) -> Array:
    """The mean total cost of some new episodes, for a search."""

    def add(total: Array, slot: Transition, t: Array) -> Array:
        return total + _weight(objective, t) * env.slot_cost(slot.info)

    def episode(number: Array, total: Array) -> Array:
        run = start(env, policy, fold_in(key, number))
        slots = objective.slots(LEARNING_TAIL)
        _, cost = accumulate(env, policy, run, slots, add, jnp.float32(0))
        return total + cost

    return lax.fori_loop(jnp.int32(0), jnp.int32(episodes), episode, jnp.float32(0)) / episodes


def measure_totals(runs: RunGroups, objective: Objective, steps: int) -> Any:
    """The metrics of runs that each make as many episodes as it takes to fill `steps` slots.

    The cost or the reward is an episode's mean total. Every other metric is a mean per slot, in
    which slot t has the weight discount^t.
    """
    episode_slots = objective.slots(SCORING_TAIL)
    episodes = np.int32(min(math.ceil(steps / episode_slots), np.iinfo(np.int32).max))
    # `in_stretches` takes only the shapes of the progress, and starts it at zero. That is a count
    # of finished episodes for each group, and a float32 sum of each of the gauge's terms per run.
    term_shapes = jax.eval_shape(lambda: jax.tree.map(jnp.float32, runs.env.gauge.zeros()))
    sum_shapes = {name: KahanSum(total=x, lost=x) for name, x in term_shapes.items()}
    advance = functools.partial(_more_episodes, objective, runs, episodes)
    return runs.in_stretches(advance, shared=np.int32(0), own=sum_shapes, slots=episode_slots)


@functools.partial(jax.jit, static_argnums=0)
def _more_episodes(
    objective: Objective, runs: RunGroups, episodes: Array, progress: _Progress, limit: Array
) -> tuple[_Progress, Any, Array]:
    """Runs up to `limit` more episodes. It also gives the metrics, and whether they are final."""

    @kernels.kernel
    def one_run(member: RunGroups, span: Array, number: Array, sums: _Sums) -> _Sums:
        """Adds the episodes from `span[0]` up to `span[1]` to the sums of run `number`."""
        env, policy, key = member.env, member.policy, fold_in(member.key, number)

        def add(sums: _Sums, slot: Transition, t: Array) -> _Sums:
            weight, terms = _weight(objective, t), env.gauge.terms(slot)
            return {name: sums[name].add(weight * jnp.float32(x)) for name, x in terms.items()}

        def episode(index: Array, sums: _Sums) -> _Sums:
            run = start(env, policy, fold_in(key, index))
            run = run if member.start is None else run._replace(state=member.start)
            return accumulate(env, policy, run, objective.slots(SCORING_TAIL), add, sums)[1]

        return lax.fori_loop(span[0], span[1], episode, sums)

    @kernels.kernel
    def metrics(member: RunGroups, sums: _Sums) -> Any:
        totals = {name: x.total + x.lost for name, x in sums.items()}
        return member.metrics(totals, objective.weight)  # the weight turns a mean into a total

    def one_group(member: RunGroups, first: Array, sums: _Sums, _: None, span: Array) -> Any:
        advance = functools.partial(one_run, lax.stop_gradient(member), span)
        sums = jax.vmap(advance)(first + places(member.width), sums)
        return sums, jax.vmap(metrics, (None, 0))(member, sums)

    begin, sums = progress
    end = begin + jnp.minimum(episodes - begin, limit)
    span = jnp.stack([begin[0], end[0]])  # all groups have made equally many episodes
    sums, run_metrics = runs.map(one_group, sums, None, span)
    return (end, sums), run_metrics, end == episodes
