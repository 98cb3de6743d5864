"""A learner for any number of nodes, by Lagrangian decomposition of a weakly coupled MDP.

A price on energy separates the system into one small MDP for each node (`node_values`). In each
slot, the policy then solves the knapsack problem

    min over feasible splits a of  sum over nodes i of W_i(backlog_i(a_i); price) + cost(sum of a),

where W_i is node i's post-decision value. A constant price is right only for an endless battery. So
an evolution strategy searches for how the price and the cost should follow the charge, the queues
and the harvest, by simulating candidates on a replay buffer. Under a cap on senders it searches
for the price of a turn as well (`turn_price`).
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import registry
from esjax.arrays import checks
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import static
from esjax.arrays.rows import places
from esjax.exact import factored_mdp
from esjax.learn import ages, evolution
from esjax.learn.decomposed import node_values, parameterization, turn_price
from esjax.learn.decomposed.node_values import NodeCounts, NodeValues
from esjax.learn.decomposed.replay_buffer import FEWEST_SLOTS, HarvestSummary, ReplayBuffer
from esjax.learn.learner import Capabilities, Learner, Online, next_keys, raw_key
from esjax.model.arrivals.replay import Replay
from esjax.model.environment import Env, State, Transition
from esjax.policies import priced
from esjax.policies.base import SystemSizes
from esjax.policies.priced import PricedPolicy, Tariff
from esjax.simulate.observers import PerSlot
from esjax.simulate.rollout import BatchAxes, RolloutState, rollout

# The first mean and standard deviations of the search, in the coordinates of `parameterization`.
_START = Tariff(-2.3, 0.0, -0.3, -0.5, 0.0, 0.0)
_SPREAD = Tariff(0.8, 0.6, 0.4, 0.5, 0.7, 0.7)
_TURN_SPREAD = 0.8  # for the logarithm of the price of a turn
_BY_CONTEXT = 0.5  # the weights of the harvest's non-constant features get this share of `_SPREAD`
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
    # (features, 6) the weight of each feature of the harvest in each coordinate. Under a cap, a
    # seventh column has the logarithm of the price of a turn in its first row.
    mean: Array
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
        spread, turns = np.outer(shares, np.asarray(_SPREAD, np.float32)), None
        if env.max_senders:
            spread = np.column_stack(
                [spread, _TURN_SPREAD * np.eye(len(shares), 1, dtype=np.float32)]
            )
            turns = turn_price.grid(jnp.float32(0))
        return DecomposedState(
            runner=RolloutState.start(env, 0, run_key),
            replay_buffer=ReplayBuffer.empty(env),
            counts=NodeCounts.zeros(env),
            nodes=NodeValues.zeros(env, turns),
            harvest=harvest,
            mean=jnp.zeros_like(spread).at[0, : len(_START)].set(np.asarray(_START, np.float32)),
            spread=jnp.diag(spread.ravel()),
            excess=jnp.full(len(_RULES), -1e-30, jnp.float32),  # so MaxWeight acts at first
            updates=jnp.int32(0),
            key=raw_key(key),
        )

    def update(self, env: Env, state: DecomposedState) -> tuple[DecomposedState, Online]:
        state, cost = self._act(env, state)
        has_doubled = state.updates & (state.updates - 1) == 0
        state = lax.cond(has_doubled, _plan, lambda _, state: state, env, state)
        steps = self._search_steps(env)
        return lax.fori_loop(0, steps, lambda _, s: self._search(env, s), state), Online(cost)

    def policy(self, env: Env, state: DecomposedState) -> PricedPolicy:
        rule = jnp.where(state.excess.min() < 0, jnp.asarray(_RULES)[state.excess.argmin()], -1)
        fields = _common(state)
        if (turns := state.nodes.turn_grid) is not None:
            fields["values"] = fields["values"][turn_price.nearest(turns, state.mean[0, -1])]
        own = _candidate((env, state.harvest, None), jnp.append(state.mean, rule))
        return dataclasses.replace(own, **fields)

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
        info = ages.as_queues(env, queues, info)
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

    def _search_steps(self, env: Env) -> int:
        """The steps of the search in one update: several, where a step is cheap."""
        return int(np.clip(min(12 // env.num_nodes, 72_000 // self._spans(env)[1]), 1, 3))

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
        candidates, shared = (
            jnp.column_stack([tried, rules]),
            (replayed, harvest, state.nodes.turn_grid),
        )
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
    harvest = state.replay_buffer.harvest(env)
    first = _first_prices(env, state.counts, harvest)[: 1 + bool(env.max_senders)]
    mean, nodes = state.mean, state.nodes
    for column, log_price in zip((0, -1), first):
        mean = mean.at[0, column].add(jnp.where(state.updates == 1, log_price, 0))
    if nodes.turn_grid is not None:
        # Beyond the grid no candidate differs from another, so the search may have strayed.
        within = jnp.clip(mean[0, -1], nodes.turn_grid[0], nodes.turn_grid[-1])
        mean = mean.at[0, -1].set(jnp.where(state.updates == 1, mean[0, -1], within))
        nodes = nodes._replace(turn_grid=turn_price.grid(mean[0, -1]))
    return state._replace(
        nodes=node_values.solve(env, state.counts, nodes),
        harvest=HarvestSummary.of(env, harvest),
        mean=mean,
    )


def _first_prices(env: Env, counts: NodeCounts, harvest: Replay) -> tuple[Array, Array]:
    """Guesses at the logarithms of the scale of the price of energy, and of the price of a turn.

    A node that is served every h slots, and whose cost grows by w in each, would pay w h^2 / 2 for
    a service. So h is taken to be the length of a round of all nodes, as turns or energy allow it.
    """
    scales, weights = node_values.price_scales(env, counts), factored_mdp.node_weights(env, jnp)[0]
    if env.is_age.any():
        energy = sum(menu[min(1, len(menu) - 1)] for menu in env.link.menus)
        seen = places(harvest.trace_length) < harvest.length
        slots = energy / jnp.maximum(harvest.amounts[:, 0].mean(where=seen), 1e-9)
        share = jnp.clip((1 + slots) / np.float32(env.link.buffers), 0, 1) ** 2 / 2
        scales *= jnp.where(env.is_age, share * math.exp(-_START.level), 1)
    slots = env.num_nodes / (env.max_senders or 1)
    growth = jnp.mean(weights * node_values.arrival_rates(counts)) + 1e-2 * env.cost_unit
    return jnp.log(scales.mean()), jnp.log(growth * slots**2 / 2)


def _common(state: DecomposedState) -> dict[str, Any]:
    """The fields of `PricedPolicy` that all candidates share."""
    nodes = state.nodes
    return {
        "values": nodes.values if nodes.turn_grid is None else turn_price.tables(nodes.values),
        "success": state.counts.success,
        "grid": nodes.grid,
        "capacity": state.harvest.capacity,
    }


def _candidate(shared: tuple[Env, HarvestSummary, Any], numbers: Array) -> PricedPolicy:
    """The policy of one candidate, with None for the fields that `_common` supplies.

    `numbers` is a point of the search, flattened, followed by the policy's `max_weight`.
    """
    env, harvest, turn_grid = shared
    weights = numbers[:-1].reshape(1, harvest.features.shape[1], -1)
    raw = Tariff(*jnp.sum(harvest.features[..., None] * weights[..., : len(_START)], 1).T)
    raw = raw._replace(
        level_slope=jnp.minimum(raw.level_slope, 5), steepness=jnp.minimum(raw.steepness, 10)
    )
    tariff = parameterization.tariff(raw, harvest.capacity, jnp, sum(env.data_buffers))
    later: Any = None
    arrays = later, later, later, jnp.stack(tariff, 1), later, numbers[-1]
    fields = SystemSizes.of(env), *arrays, priced.mode_counts(env)
    if turn_grid is None:
        return PricedPolicy(*fields)
    return turn_price.Candidate(*fields, table=turn_price.nearest(turn_grid, weights[0, 0, -1]))
