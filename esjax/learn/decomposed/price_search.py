"""A learner for any number of nodes, by Lagrangian decomposition of a weakly coupled MDP.

A price on energy separates the system into one small MDP for each node (`node_values`). In each
slot, the policy then solves the knapsack problem

    min over feasible splits a of  sum over nodes i of W_i(backlog_i(a_i); price) + cost(sum of a),

where W_i is node i's post-decision value. A constant price is right only for an endless battery. So
an evolution strategy searches for how the price and the cost should follow the charge, the queues
and the harvest, by simulating candidates on a replay buffer.
"""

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
from esjax.learn.decomposed.replay_buffer import FEWEST_SLOTS, HarvestSummary, ReplayBuffer
from esjax.learn.learner import Capabilities, Learner, Online, next_keys, raw_key
from esjax.model.environment import Env, State, Transition
from esjax.policies import priced
from esjax.policies.base import SystemSizes
from esjax.policies.priced import PricedPolicy, Tariff
from esjax.simulate.observers import PerSlot
from esjax.simulate.rollout import BatchAxes, RolloutState, rollout

# The first mean and standard deviations of the search, in the coordinates of `parameterization`.
_START = Tariff(-2.3, 0.0, -0.3, -0.5, 0.0, 0.0)
_SPREAD = Tariff(0.8, 0.6, 0.4, 0.5, 0.7, 0.7)
_BY_CONTEXT = 0.5  # the share of that spread for the weights of the harvest's other features
_RESHAPING = 0.2  # the learning rate of the covariance
_SETTLING = 20  # after this many updates, the mean's steps shrink like 1 / updates
_RULES = np.asarray([0, 0.3, 1, 2, 3, 5, 10], np.float32)  # MaxWeight's battery weights
_NODE_SLOTS = 96_000  # the default horizon is this over the number of nodes,
_HORIZONS = 2000, 24_000  # within this range


class DecomposedState(NamedTuple):
    """The data that has been seen, the node values, and the state of the search."""

    runner: RolloutState
    replay_buffer: ReplayBuffer
    counts: NodeCounts
    nodes: NodeValues
    harvest: HarvestSummary
    mean: Array  # (features, 6) the weight of each feature of the harvest in each coordinate
    spread: Array  # see `EvolutionStrategy`
    excess: Array  # (rules,) a running mean of each MaxWeight's cost less that of the search's mean
    updates: Array
    key: Array


@registry.builtin("decomposed")
class Decomposed(Learner):
    """Solves each node's MDP at a price on energy, and learns that price. It scales linearly.

    An update acts for `block` slots, and counts each node's arrivals and channel. Whenever the data
    has doubled, it solves each node's estimated MDP on a grid of prices. It then takes a step of
    the search for how the price should follow the charge, the queues and the harvest's context.
    MaxWeight is simulated beside the candidates, and is used if it does better. The learner is told
    the conversion g and the battery's losses.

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
            block=checks.count("block", self.block, high=FEWEST_SLOTS),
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
        (run_key, key), harvest = jax.random.split(key), HarvestSummary.blank(env)
        shares = np.asarray([1, _BY_CONTEXT, _BY_CONTEXT], np.float32)[: harvest.features.shape[1]]
        return DecomposedState(
            runner=RolloutState.start(env, 0, run_key),
            replay_buffer=ReplayBuffer.empty(env),
            counts=NodeCounts.zeros(env),
            nodes=NodeValues.zeros(env),
            harvest=harvest,
            mean=jnp.pad(np.asarray([_START], np.float32), [(0, len(shares) - 1), (0, 0)]),
            spread=jnp.diag(np.outer(shares, np.asarray(_SPREAD, np.float32)).ravel()),
            excess=jnp.full(len(_RULES), -1e-30, jnp.float32),  # so MaxWeight acts at first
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
        own = _candidate((env, state.harvest), jnp.append(state.mean, rule))
        return dataclasses.replace(own, **_common(state))

    def _act(self, env: Env, state: DecomposedState) -> tuple[DecomposedState, Array]:
        """Runs `block` real slots, and adds them to the counts and the replay buffer."""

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
            replay_buffer=state.replay_buffer.add(amounts, seen[:-1]),
            counts=state.counts.add(env, seen[:, :-1], channels, queues, info),
            updates=state.updates + 1,
        )
        return state, info.cost.mean()

    def _spans(self, env: Env) -> tuple[int, int]:
        """The warm-up of a replay, and the slots that count."""
        if self.horizon is not None:
            return self.horizon // 8, self.horizon
        horizon = int(np.clip(_NODE_SLOTS / env.num_nodes, *_HORIZONS))
        if env.trace_length:  # whole passes, so that every season has its weight
            horizon = max(round(horizon / env.trace_length), 1) * env.trace_length
        return max(horizon // 8, env.trace_length // 3), horizon

    def _search(self, env: Env, state: DecomposedState) -> DecomposedState:
        """One step of the evolution strategy. Its mean and each MaxWeight are simulated too."""
        key, (sample_key, run_key, start_key) = next_keys(state.key, 3)
        spans, harvest = self._spans(env), state.harvest
        charge = (priced.MIDDLE * harvest.capacity).astype(jnp.int32)
        replayed = dataclasses.replace(
            env.with_processes(
                state.replay_buffer.replay(env, sum(spans), 16 * harvest.span, start_key)
            ),
            channels=state.counts.channels(env),
            battery=dataclasses.replace(env.battery, initial_energy=charge),
        )
        strategy = evolution.EvolutionStrategy(state.mean.ravel(), state.spread)
        pairs = -(-self.population // 2)
        half = jax.random.normal(sample_key, (pairs, state.mean.size), jnp.float32)
        noise = jnp.concatenate([half, -half])[: self.population]
        tried = strategy.ask(jnp.pad(noise, [(0, 1 + len(_RULES)), (0, 0)]))
        rules = np.concatenate([np.full(self.population + 1, -1, np.float32), _RULES])
        candidates, shared = jnp.column_stack([tried, rules]), (replayed, harvest)
        costs = evolution.costs(
            replayed, _candidate, shared, candidates, run_key, *spans, _common(state)
        )
        sampled, (own,), others = jnp.split(costs, [self.population, self.population + 1])
        updates = state.updates.astype(jnp.float32)
        step = jnp.minimum(_SETTLING / updates, 1)
        mean, spread = strategy.tell(noise, sampled, _RESHAPING, step)
        return state._replace(
            mean=mean.reshape(state.mean.shape),
            spread=spread,
            excess=state.excess + jnp.minimum(6 / updates, 1) * (others - own - state.excess),
            key=key,
        )


def _plan(env: Env, state: DecomposedState) -> DecomposedState:
    """Solves the nodes' MDPs again. The first time, it also moves the search to their scale."""
    scale = jnp.log(node_values.price_scales(env, state.counts).mean())
    return state._replace(
        nodes=node_values.solve(env, state.counts, state.nodes),
        harvest=HarvestSummary.of(env, state.replay_buffer.harvest(env)),
        mean=state.mean.at[0, 0].add(jnp.where(state.updates == 1, scale, 0)),
    )


def _common(state: DecomposedState) -> dict[str, Any]:
    """The fields that all candidates share."""
    return {
        "values": state.nodes.values,
        "success": state.counts.success,
        "grid": state.nodes.grid,
        "capacity": state.harvest.capacity,
    }


def _candidate(shared: tuple[Env, HarvestSummary], numbers: Array) -> PricedPolicy:
    """The policy of a row of `mean.ravel()` and a `max_weight`, with the `_common` fields None."""
    (env, harvest), weights = shared, numbers[:-1].reshape(1, -1, len(_START))
    raw = Tariff(*jnp.sum(harvest.features[..., None] * weights, 1).T)
    raw = raw._replace(
        level_slope=jnp.minimum(raw.level_slope, 5), steepness=jnp.minimum(raw.steepness, 10)
    )
    tariff = parameterization.tariff(raw, harvest.capacity, jnp, sum(env.data_buffers))
    later: Any = None
    arrays = later, later, later, jnp.stack(tariff, 1), later, numbers[-1]
    return PricedPolicy(SystemSizes.of(env), *arrays, priced.mode_counts(env))
