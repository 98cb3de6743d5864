"""Totals from the first state, under a discount or up to a horizon, as means over episodes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import kernels
from esjax.arrays import checks, random_words
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator, Transition
from esjax.policies.base import Policy
from esjax.simulate.averages import metrics_of
from esjax.simulate.groups import RunGroups
from esjax.simulate.rollout import accumulate, start
from esjax.simulate.wide_sum import WideSum

# The share of a discounted total's weight that an episode may leave out: to score, and to learn.
SCORING_TAIL, LEARNING_TAIL = 1e-6, 0.01

_Sums = dict[str, WideSum]


def check_objective(env: Simulator, objective: Objective, **unsuited: object) -> None:
    """Refuses a total on a split trace, or with settings that are for the long run alone."""
    if objective.is_mean:
        return
    name = "horizon" if objective.discount is None else "discount"
    if env.has_scoring_mask:
        raise checks.InputError(
            f"{name}: counts from the first slot, so cannot score a split trace"
        )
    for setting, value in unsuited.items():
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
        run = start(env, policy, random_words.fold_in(key, number))
        slots = objective.slots(LEARNING_TAIL)
        return total + accumulate(env, policy, run, slots, add, jnp.float32(0))[1]

    return lax.fori_loop(jnp.int32(0), jnp.int32(episodes), episode, jnp.float32(0)) / episodes


def measure_totals(
    env: Simulator, policy: Policy, key: Array, objective: Objective, steps: int, **more: Any
) -> Any:
    """The metrics of runs that each make as many episodes as it takes to fill `steps` slots.

    The objective is a total, and every other metric is a mean per slot under the same weights.
    `more` goes to `RunGroups.of`.
    """
    runs, slots = RunGroups.of(env, policy, key, **more), objective.slots(SCORING_TAIL)
    count = np.int32(min(-(-steps // slots), 2**31 - 1))
    shapes = jax.eval_shape(lambda: jax.tree.map(jnp.float32, env.gauge.zeros(every=True)))
    sums = runs.zeros({name: WideSum(x, x) for name, x in shapes.items()})
    more_episodes = functools.partial(_more_episodes, objective, runs, count)
    return runs.in_stretches(more_episodes, (sums, np.int32(0)), slots)


@functools.partial(jax.jit, static_argnums=0)
def _more_episodes(
    objective: Objective, runs: RunGroups, count: Array, progress: tuple[_Sums, Array], limit: Array
) -> tuple[tuple[_Sums, Array], Any, Array]:
    """Runs up to `limit` more episodes. It also gives the metrics, and whether they are final."""

    @kernels.kernel
    def episodes(
        member: RunGroups, number: Array, sums: _Sums, bounds: tuple[Array, Array]
    ) -> _Sums:
        env, policy, key = member.env, member.policy, random_words.fold_in(member.key, number)

        def add(sums: _Sums, slot: Transition, t: Array) -> _Sums:
            weight, terms = _weight(objective, t), env.gauge.terms(slot, every=True)
            return {name: sums[name].add(weight * jnp.float32(x)) for name, x in terms.items()}

        def episode(index: Array, sums: _Sums) -> _Sums:
            run = start(env, policy, random_words.fold_in(key, index))
            run = run if member.start is None else run._replace(state=member.start)
            return accumulate(env, policy, run, objective.slots(SCORING_TAIL), add, sums)[1]

        return lax.fori_loop(*bounds, episode, sums)

    def metrics(member: RunGroups, sums: _Sums) -> Any:
        totals = {name: x.value() for name, x in sums.items()}
        return metrics_of(member, totals, objective.weight)

    def more(
        member: RunGroups, first: Array, sums: _Sums, _: None, bounds: Any
    ) -> tuple[_Sums, Any]:
        fixed = lax.stop_gradient(member)
        sums = jax.vmap(episodes, (None, 0, 0, None))(fixed, first + member.lanes, sums, bounds)
        return sums, jax.vmap(kernels.kernel(metrics), (None, 0))(member, sums)

    sums, done = progress
    stop = done + jnp.minimum(count - done, limit)
    sums, found = runs.map(more, sums, None, (done, stop))
    return (sums, stop), runs.by_run(found), stop == count
