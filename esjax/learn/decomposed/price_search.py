"""A learner for any number of nodes: a plan for each node, and a price on energy."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import registry
from esjax.arrays import checks
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import static
from esjax.learn import evolution
from esjax.learn.decomposed import node_values, parameterization
from esjax.learn.decomposed.node_values import NodeCounts, NodeValues
from esjax.learn.decomposed.replay_buffer import SHORTEST, Outlook, ReplayBuffer
from esjax.learn.learner import Capabilities, Learner, Online, next_keys, raw_key
from esjax.model.environment import Env, State, Transition
from esjax.policies import priced
from esjax.policies.base import SystemSizes
from esjax.policies.priced import PricedPolicy, Tariff
from esjax.simulate.observers import PerSlot
from esjax.simulate.rollout import BatchAxes, RolloutState, rollout

# Where the search starts, and how widely. `_tariffs` says what the numbers mean.
_START = Tariff(-2.3, 0.0, -0.3, -0.5, 0.0, 0.0)
_SPREAD = Tariff(0.8, 0.6, 0.4, 0.5, 0.7, 0.7)
_BY_CONTEXT = 0.5  # of that spread, for the weights of the harvest's features
_RESHAPING = 0.2
_SETTLING = 20  # updates, after which steps shrink
_RULES = np.asarray([0, 0.3, 1, 2, 3, 5, 10], np.float32)  # MaxWeight's battery weights
_NODE_SLOTS, _HORIZONS = 96_000, (2000, 24_000)


class DecomposedState(NamedTuple):
    """What has been seen, and what has been worked out from it."""

    runner: RolloutState
    record: ReplayBuffer
    counts: NodeCounts
    plans: NodeValues
    outlook: Outlook
    mean: Array  # (features, 6) of the search
    spread: Array  # (features * 6, features * 6) a root of its covariance
    excess: Array  # (rules,) how much more than the mean each MaxWeight has cost of late
    updates: Array
    key: Array


@registry.builtin("decomposed")
class Decomposed(Learner):
    """NodeValues for each node alone, against a price on energy. Its cost is linear in the nodes.

    An update acts for `block` slots, and counts each node's arrivals and channel. It solves each
    node's own problem on a grid of prices. It then goes on with a search for how the price
    should follow the charge, the queues and the harvest's context, by replaying what it has seen.
    MaxWeight is replayed too, and taken if it does better. It knows g and the battery's losses.

    Attributes:
      block: the real slots in an update.
      population: the candidates in a step.
      horizon: the replayed slots for each of them. By default they are fewer with more nodes, and
        cover the whole of a trace.
    """

    default_steps: ClassVar[int] = 100_000

    block: int = static(default=2500)
    population: int = static(default=24)
    horizon: int | None = static(default=None)

    def __post_init__(self) -> None:
        self._set(
            block=checks.count("block", self.block, high=SHORTEST),
            population=checks.count("population", self.population, low=2, high=1e4),
        )
        if self.horizon is not None:
            self._set(horizon=checks.count("horizon", self.horizon, high=1e9))

    @property
    def slots_per_update(self) -> int:
        return self.block

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(work_bytes=node_values.work_bytes)

    def check(self, env: Env) -> None:
        size = node_values.work_bytes(env)
        check_fits("kind", "the nodes' matrices", size, "use coarser units of data")

    def init(self, env: Env, key: Array) -> DecomposedState:
        self.check(env)
        (run_key, key), outlook = jax.random.split(key), Outlook.blank(env)
        shares = np.asarray([1, _BY_CONTEXT, _BY_CONTEXT], np.float32)[: outlook.features.shape[1]]
        return DecomposedState(
            runner=RolloutState.start(env, 0, run_key),
            record=ReplayBuffer.empty(env),
            counts=NodeCounts.zeros(env),
            plans=NodeValues.zeros(env),
            outlook=outlook,
            mean=jnp.zeros((len(shares), len(_START)), jnp.float32)
            .at[0]
            .set(np.asarray(_START, np.float32)),
            spread=jnp.diag(np.outer(shares, np.asarray(_SPREAD, np.float32)).ravel()),
            excess=jnp.full(len(_RULES), -1e-30, jnp.float32),  # until there is a plan
            updates=jnp.int32(0),
            key=raw_key(key),
        )

    def update(self, env: Env, state: DecomposedState) -> tuple[DecomposedState, Online]:
        state, cost = self._act(env, state)
        has_doubled = state.updates & (state.updates - 1) == 0
        state = lax.cond(has_doubled, _plan, lambda _, state: state, env, state)
        # Where a step of the search is cheap, an update takes several.
        steps = np.clip(min(12 // env.num_nodes, 72_000 // self._spans(env)[1]), 1, 3)
        return lax.fori_loop(0, int(steps), lambda _, s: self._search(env, s), state), Online(cost)

    def policy(self, env: Env, state: DecomposedState) -> PricedPolicy:
        rule = jnp.where(state.excess.min() < 0, jnp.asarray(_RULES)[state.excess.argmin()], -1)
        own = _candidate((env, state.outlook), jnp.append(state.mean, rule))
        return dataclasses.replace(own, **_common(state))

    def _act(self, env: Env, state: DecomposedState) -> tuple[DecomposedState, Array]:
        def modes(env: Env, now: State) -> tuple[Array, Array]:
            own = jnp.append(priced.node_modes(env, now), priced.harvest_context(env, now))
            return own, env.channel(now)

        def output(env: Env, slot: Transition) -> Any:
            unused: Any = {"feasible": None, "outage": None}
            return modes(env, slot.state), slot.state.queues, slot.info._replace(**unused)

        # As a batch of one, the run gets the fused loop, which is several times faster.
        runs, policy = jax.tree.map(lambda x: x[..., None], state.runner), self.policy(env, state)
        results = rollout(env, policy, runs, self.block, PerSlot(output), BatchAxes())
        runner, (before, queues, info) = jax.tree.map(lambda x: x[..., 0], results)
        seen, channels = (jnp.vstack(pair) for pair in zip(before, modes(env, runner.state)))
        amounts = jnp.column_stack([info.arrived, info.harvested])
        state = state._replace(
            runner=runner,
            record=state.record.add(amounts, seen[:-1]),
            counts=state.counts.add(env, seen[:, :-1], channels, queues, info),
            updates=state.updates + 1,
        )
        return state, info.cost.mean()

    def _spans(self, env: Env) -> tuple[int, int]:
        """The slots of a replay that are left out, and those that count."""
        if self.horizon is not None:
            return self.horizon // 8, self.horizon
        horizon = int(np.clip(_NODE_SLOTS / env.num_nodes, *_HORIZONS))
        if env.trace_length:  # whole passes, so that every season has its weight
            horizon = max(round(horizon / env.trace_length), 1) * env.trace_length
        return max(horizon // 8, env.trace_length // 3), horizon

    def _search(self, env: Env, state: DecomposedState) -> DecomposedState:
        key, (sample_key, run_key, start_key) = next_keys(state.key, 3)
        spans, outlook = self._spans(env), state.outlook
        charge = (priced.MIDDLE * outlook.capacity).astype(jnp.int32)
        replayed = dataclasses.replace(
            env.with_processes(state.record.replay(env, sum(spans), 16 * outlook.span, start_key)),
            channels=state.counts.channels(env),
            battery=dataclasses.replace(env.battery, initial_energy=charge),
        )
        strategy = evolution.EvolutionStrategy(state.mean.ravel(), state.spread)
        half = jax.random.normal(
            sample_key, (-(-self.population // 2), state.mean.size), np.float32
        )
        noise = jnp.concatenate([half, -half])[: self.population]
        tried = strategy.ask(jnp.pad(noise, [(0, 1 + len(_RULES)), (0, 0)]))
        rules = np.concatenate([np.full(self.population + 1, -1, np.float32), _RULES])
        candidates, shared = jnp.column_stack([tried, rules]), (replayed, outlook)
        costs = evolution.costs(
            replayed, _candidate, shared, candidates, run_key, *spans, _common(state)
        )
        sampled, (own,), others = jnp.split(costs, [self.population, self.population + 1])
        updates = state.updates.astype(jnp.float32)
        mean, spread = strategy.tell(
            noise, sampled, _RESHAPING, jnp.minimum(_SETTLING / updates, 1)
        )
        return state._replace(
            mean=mean.reshape(state.mean.shape),
            spread=spread,
            excess=state.excess + jnp.minimum(6 / updates, 1) * (others - own - state.excess),
            key=key,
        )


def _plan(env: Env, state: DecomposedState) -> DecomposedState:
    first = jnp.where(
        state.updates == 1, jnp.log(node_values.price_scales(env, state.counts).mean()), 0
    )
    return state._replace(
        plans=node_values.solve(env, state.counts, state.plans),
        outlook=Outlook.of(env, state.record.harvest(env)),
        mean=state.mean.at[0, 0].add(first),
    )


def _common(state: DecomposedState) -> dict[str, Any]:
    """The fields that all candidates share."""
    return {
        "values": state.plans.values,
        "success": state.counts.success,
        "grid": state.plans.grid,
        "capacity": state.outlook.capacity,
    }


def _candidate(shared: tuple[Env, Outlook], numbers: Array) -> PricedPolicy:
    """A policy but for `_common`, from the weights of each feature and then its `max_weight`."""
    (env, outlook), weights = shared, numbers[:-1].reshape(1, -1, len(_START))
    raw = Tariff(*jnp.sum(outlook.features[..., None] * weights, 1).T)
    raw = raw._replace(
        level_slope=jnp.minimum(raw.level_slope, 5), steepness=jnp.minimum(raw.steepness, 10)
    )
    tariff = parameterization.tariff(raw, outlook.capacity, jnp, sum(env.data_buffers))
    later: Any = None
    arrays = later, later, later, jnp.stack(tariff, 1), later, numbers[-1]
    return PricedPolicy(SystemSizes.of(env), *arrays, priced.mode_counts(env))
