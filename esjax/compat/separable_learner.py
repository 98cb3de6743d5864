"""The first release's `decomposed`, kept only to finish runs in result folders of format 1."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import checks
from esjax.arrays.devices import precise
from esjax.arrays.pytree import static
from esjax.compat.separable_policy import SeparablePolicy
from esjax.exact import factored_mdp
from esjax.learn import evolution
from esjax.learn.learner import Learner, Online, next_keys, raw_key
from esjax.model.arrivals.replay import Replay
from esjax.model.environment import Env
from esjax.policies.base import SystemSizes
from esjax.simulate.observers import PerSlot
from esjax.simulate.rollout import RolloutState, rollout

_RECORD = 2**15  # the latest slots, which are replayed to try candidates
_PRICES = np.geomspace(1e-4, 10, 16).astype(np.float32)  # as shares of `_price_scale`
_SWEEPS = 200  # for each node and price in an update, from the values of the last
_ELITE_FRACTION = 0.2
# The logarithms of: the nodes' price over the scale; the battery's price over the nodes';
# the congestion over the bits that a unit buys; the decay.
_MEAN = np.array([-3.0, -0.5, -3.0, 0.0], np.float32)
_VARIANCE = np.array([2.0, 1.0, 2.0, 1.0], np.float32)
_VARIANCE_FLOOR = 0.03


class SeparableState(NamedTuple):
    """The replay buffer (`record`), the nodes' values, and the state of the search."""

    runner: RolloutState
    record: Array  # (_RECORD, nodes + 1) the arrivals at each node, then the harvest
    counts: Array  # (nodes, data_buffer + 1) how often each amount arrived
    values: Array  # (prices, nodes, data_buffer + 1) of each queue, at each price
    backlog_values: Array  # the same, just after sending
    mean: Array  # (4,)
    variance: Array  # (4,)
    updates: Array
    key: Array


class Separable(Learner):
    """`Decomposed` on equal nodes, with no context and a search over four numbers."""

    default_steps: ClassVar[int] = 100_000

    block: int = static(default=2500)
    population: int = static(default=32)
    horizon: int = static(default=4000)

    def __post_init__(self) -> None:
        self._set(
            block=checks.count("block", self.block, high=_RECORD),
            population=checks.count("population", self.population, low=2, high=1e4),
            horizon=checks.count("horizon", self.horizon, high=1e9),
        )

    @property
    def slots_per_update(self) -> int:
        return self.block

    def init(self, env: Env, key: Array) -> SeparableState:
        run_key, key = jax.random.split(key)
        nodes, queues = env.num_nodes, env.data_buffer + 1
        values = jnp.zeros((len(_PRICES), nodes, queues), jnp.float32)
        return SeparableState(
            runner=RolloutState.start(env, 0, run_key),
            record=jnp.zeros((_RECORD, nodes + 1), jnp.float32),
            counts=jnp.zeros((nodes, queues), jnp.float32),
            values=values,
            # Until there is a plan, a bit is worth sending at any price.
            backlog_values=values + jnp.arange(queues, dtype=jnp.float32) ** 2 * _bit_cost(env),
            mean=jnp.asarray(_MEAN),
            variance=jnp.asarray(_VARIANCE),
            updates=jnp.int32(0),
            key=raw_key(key),
        )

    def update(self, env: Env, state: SeparableState) -> tuple[SeparableState, Online]:
        state, cost = self._act(env, state)
        values, backlog_values = _solve_nodes(env, state.counts, state.values)
        state = state._replace(values=values, backlog_values=backlog_values)
        return self._search(env, state), Online(cost)

    def policy(self, env: Env, state: SeparableState) -> SeparablePolicy:
        return _policy((env, state.backlog_values), state.mean)

    def _act(self, env: Env, state: SeparableState) -> tuple[SeparableState, Array]:
        policy, observer = self.policy(env, state), PerSlot(lambda _, x: x.info)
        runner, info = rollout(env, policy, state.runner, self.block, observer)
        seen = jnp.column_stack([info.arrived, info.harvested])
        record = jnp.concatenate([state.record[self.block :], seen.astype(jnp.float32)])
        cells = np.arange(env.num_nodes), jnp.minimum(seen[:, :-1], env.data_buffer)
        counts = state.counts + jnp.zeros_like(state.counts).at[cells].add(1)
        state = state._replace(runner=runner, record=record, counts=counts)
        return state._replace(updates=state.updates + 1), info.cost.mean()

    def _search(self, env: Env, state: SeparableState) -> SeparableState:
        key, (sample_key, run_key, start_key) = next_keys(state.key, 3)
        length = jnp.minimum(jnp.minimum(state.updates, _RECORD) * self.block, _RECORD)
        # The replay starts at the oldest slot, and one shift keeps data and harvest together.
        shift = jax.random.randint(start_key, (), 0, length, jnp.int32)
        record = state.record[_RECORD - length + (jnp.arange(_RECORD) + shift) % length]
        parts = record[:, :-1], record[:, -1:]
        replayed = env.with_processes(_FromStart(part, length) for part in parts)

        noise = jax.random.normal(sample_key, (self.population, len(_MEAN)), jnp.float32)
        candidates = state.mean + jnp.sqrt(state.variance) * noise
        shared = replayed, state.backlog_values
        spans = self.horizon // 8, self.horizon
        costs = evolution.costs(replayed, _policy, shared, candidates, run_key, *spans)
        weights = evolution.elite_weights(costs, jnp.float32(_ELITE_FRACTION))
        step = jnp.clip(8 / state.updates.astype(jnp.float32), 0.05, 0.6)
        mean, variance = evolution.refit(
            state.mean, state.variance, candidates, weights, step, _VARIANCE_FLOOR
        )
        return state._replace(mean=mean, variance=variance, key=key)


class _FromStart(Replay):
    def init(self, key: Array) -> Array:
        return jnp.int32(0)


def _bit_cost(env: Env) -> Array:
    """The most that one more bit in a queue can cost, to within its time there."""
    return env.backlog_weight * env.data_buffer + env.drop_weight + 1e-6


def _best_yield(env: Env) -> float:
    """The most bits that a unit of energy buys."""
    return max(float(env.link.best_yields.max()), 1e-6)


def _price_scale(env: Env) -> Array:
    return _bit_cost(env) * _best_yield(env)


def _policy(shared: tuple[Env, Array], numbers: Array) -> SeparablePolicy:
    env, grid = shared
    logs = np.log(_PRICES)
    numbers = jnp.clip(numbers, -12, 6)
    log_price = jnp.clip(numbers[0], logs[0], logs[-1])
    nearness = jnp.maximum(1 - jnp.abs(logs - log_price) / (logs[1] - logs[0]), 0)
    return SeparablePolicy(
        SystemSizes.of(env),
        values=jnp.sum(nearness[:, None, None] * grid, 0),
        price=_price_scale(env) * jnp.exp(log_price + numbers[1]),
        congestion=_best_yield(env) * jnp.exp(numbers[2]),
        decay=jnp.exp(numbers[3]),
    )


def _solve_nodes(env: Env, counts: Array, values: Array) -> tuple[Array, Array]:
    """More value iteration for each node at each price: the values before and after sending."""
    queues = np.arange(env.data_buffer + 1)
    prices = (env.energy_weight + _price_scale(env) * _PRICES)[:, None, None]
    levels = np.float32(env.link.levels.T)
    whole, part = np.divmod(np.float32(env.link.level_bits.T), 1)

    def solve(counts: Array, values: Array) -> Any:
        law = (counts / counts.sum())[None, None]
        mean = jnp.sum(law[0] * queues.astype(np.float32), 1)
        source = factored_mdp.queue_factor(law, mean, env.backlog_weight, env.drop_weight, jnp)

        def after_sending(values: Array) -> Array:
            means = jnp.matmul(values, source.matrix.T, **precise()) + source.cost
            return means - means[:, :1]

        def sweep(_: Array, values: Array) -> Array:
            means = after_sending(values)
            low, high = (means[:, np.maximum(queues - whole.astype(int) - x, 0)] for x in (0, 1))
            least = (low + part * (high - low) + prices * levels).min(1)
            return values + 0.9 * (least - values)

        values = lax.fori_loop(0, _SWEEPS, sweep, values)
        return values, after_sending(values)

    return jax.vmap(solve, (0, 1), 1)(counts, values)
