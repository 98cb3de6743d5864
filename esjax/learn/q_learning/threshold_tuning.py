"""State aggregation whose partition limits are tuned by a (1+1) evolution strategy.

Each trial mutates the best limits so far, learns a Q-table on them, and replaces the best policy if
the new one costs less on a fixed set of test runs.
"""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import registry
from esjax.arrays import checks, random_words
from esjax.arrays.pytree import static
from esjax.interface.objective import Objective
from esjax.interface.simulator import AnySystem
from esjax.learn.learner import Capabilities, Learner, next_keys, raw_key
from esjax.learn.q_learning.learners import AggregatedQLearning
from esjax.learn.q_learning.update_rule import QState
from esjax.learn.q_learning.views import AggregatedView
from esjax.model.environment import Env
from esjax.policies import aggregation
from esjax.policies.aggregation import AggregatedPolicy
from esjax.simulate.averages import mean_cost

_TEST_ENVS, _TEST_WARMUP, _TEST_STEPS = 16, 250, 1000
_MOST_TUPLES = 1_000_000


class Trial(NamedTuple):
    """The diagnostics of one update."""

    cost: Array  # of the limits that it tried
    best_cost: Array


class TuningState(NamedTuple):
    """The best policy so far, which holds its limits."""

    policy: AggregatedPolicy
    cost: Array
    key: Array
    test_key: Array  # the same for every trial, so that they are compared on the same arrivals


@registry.builtin("threshold_tuning")
class ThresholdTuning(AggregatedQLearning):
    """Aggregated Q-learning inside a random search over the limits of the partitions.

    An update moves some limits of the best policy, learns a new table, tests it with exploration
    off, and keeps it if it is cheaper. The first update tries the limits as given. The table keeps
    their size: if lower limits allow more actions than that, the dearest are left out.

    It takes the settings of `AggregatedQLearning`, and the one below.

    Attributes:
      trial_steps: the slots from which each table is learned.
    """

    default_steps: ClassVar[int] = 20_000_000

    trial_steps: int = static(default=180_000)

    def __post_init__(self) -> None:
        super().__post_init__()
        steps = checks.count("trial_steps", self.trial_steps, low=1000, high=1e9)
        block = self._loop.slots
        self._set(trial_steps=max(block, steps - steps % block))

    @property
    def slots_per_update(self) -> int:
        return self.trial_steps + _TEST_ENVS * (_TEST_WARMUP + _TEST_STEPS)

    @property
    def capabilities(self) -> Capabilities:
        return super().capabilities._replace(is_one_loop=False)  # a trial's tests are a batch

    def steps_for(self, env: AnySystem) -> int:
        return self.default_steps  # a larger table needs longer trials, not more of them

    def with_objective(self, objective: Objective) -> Learner:
        return Learner.with_objective(self, objective)  # its trials are judged by their mean cost

    def check(self, env: AnySystem) -> None:
        super().check(env)
        if len(self.limits(env)[1]) ** env.num_nodes > _MOST_TUPLES:
            raise checks.InputError(
                f"partitions: tuning ranks every tuple of energy partitions, up to "
                f"{_MOST_TUPLES:,}; use fewer"
            )

    def init(self, env: AnySystem, key: Array) -> TuningState:
        self.check(env)
        view = self._view(env, *map(jnp.asarray, self.limits(env)))
        unvisited = view.policy(jnp.full(view.num_states, -1, jnp.int32))
        keys = random_words.split(key)
        return TuningState(unvisited, jnp.float32(jnp.inf), *map(raw_key, keys))

    def update(self, env: AnySystem, state: TuningState) -> tuple[TuningState, Trial]:
        self._refuse_gradient(env)
        key, (data_key, energy_key, learn_key) = next_keys(state.key, 3)
        best, is_first = state.policy, jnp.isinf(state.cost)
        data = _mutated(data_key, best.data_limits, env.data_buffer)
        energy = _mutated(energy_key, best.energy_limits, env.energy_buffer)
        data = jnp.where(is_first, best.data_limits, data)
        view = self._view(env, data, jnp.where(is_first, best.energy_limits, energy))

        def learn(_: Array, learning: QState) -> QState:
            return self._loop.update(env, view, self.rule(learning), learning)[0]

        blocks = self.trial_steps // self._loop.slots
        learned = lax.fori_loop(0, blocks, learn, self._loop.init(env, view, learn_key))
        policy = self._greedy_policy(env, view, learned)
        _, keys = next_keys(state.test_key, _TEST_ENVS)
        test = functools.partial(mean_cost, env, policy, warmup=_TEST_WARMUP, counted=_TEST_STEPS)
        cost = jax.vmap(test)(keys).mean()
        policy, least = jax.tree.map(
            lambda new, old: jnp.where(cost < state.cost, new, old),
            (policy, cost),
            (best, state.cost),
        )
        return TuningState(policy, least, key, state.test_key), Trial(cost, least)

    def policy(self, env: AnySystem, state: TuningState) -> AggregatedPolicy:
        return state.policy

    def _view(self, env: Env, data: Array, energy: Array) -> AggregatedView:
        """The view with these traced limits, and the cheapest actions that fit in the table."""
        given = self.view(env)
        tuples = np.indices((len(energy),) * env.num_nodes, np.int32).reshape(env.num_nodes, -1).T
        tuples = tuples[np.count_nonzero(tuples, 1) <= (env.max_senders or env.num_nodes)]
        cheapest = jnp.argsort(energy[tuples].sum(1), stable=True)[: given.num_actions]
        spare = aggregation.most_spare(np.zeros(1, int), env)  # enough for any limits
        return AggregatedView.of(given.system, data, energy, jnp.asarray(tuples)[cheapest], spare)


def _mutated(key: Array, limits: Array, buffer: int) -> Array:
    """Scales a few of the limits at random, or now and then all alike, and keeps them in order."""
    count = len(limits)
    picks, sizes, joins, roundings = random_words.draw(key, (4, count))
    picked, alike = random_words.uniform(picks) < 1 / count, random_words.uniform(joins[0]) < 0.2
    logs = 0.4 * random_words.normal(sizes)
    logs = jnp.where(picked, logs, 0) + jnp.where(alike, logs[0], 0)
    scaled = jnp.float32(limits) * jnp.exp(logs)
    moved = scaled + random_words.uniform(roundings) * 0.999
    # Limits rise strictly if their excess over their rank never falls.
    rank = jnp.arange(count, dtype=jnp.int32)
    gaps = jnp.clip(jnp.sort(moved.astype(jnp.int32)) - rank, 0, buffer + 1 - count)
    return lax.cummax(gaps) + rank
