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
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import registry
from esjax.arrays import checks, random_words
from esjax.arrays.indexing import places
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import static
from esjax.exact import factored_mdp
from esjax.interface.simulator import Transition
from esjax.learn import ages, evolution
from esjax.learn.decomposed import node_values, parameterization, turn_price
from esjax.learn.decomposed.node_values import NodeCounts, NodeValues
from esjax.learn.decomposed.replay_buffer import FEWEST_SLOTS, HarvestSummary, ReplayBuffer
from esjax.learn.learner import Capabilities, Learner, Online, Tree, next_keys, raw_key
from esjax.model.arrivals.replay import Replay
from esjax.model.environment import Env, State, check_env
from esjax.policies import priced
from esjax.policies.base import SystemSizes
from esjax.policies.priced import PricedPolicy, Tariff
from esjax.simulate.averages import mean_cost
from esjax.simulate.rollout import RolloutState, rollout, run_bytes

# The first mean and standard deviations of the search, in the coordinates of `parameterization`.
_START = Tariff(-2.3, 0.0, -0.3, -0.5, 0.0, 0.0)
_SPREAD = Tariff(0.8, 0.6, 0.4, 0.5, 0.7, 0.7)
_TURN_SPREAD = 0.8  # for the logarithm of the price of a turn
_BY_CONTEXT = 0.5  # the weights of the harvest's non-constant features get this share of `_SPREAD`
_RESHAPING = 0.2  # the learning rate of the covariance
_SETTLING = 20  # after this many updates, the mean's steps shrink like 1 / updates
_RULES = np.asarray([0, 0.3, 1, 2, 3, 5, 10], np.float32)  # MaxWeight's battery weights
_NO_RULE = -1  # the `max_weight` of a policy that acts on its prices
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


class _Choice(NamedTuple):
    """A policy to try, or some in rows."""

    point: Array  # of the search: a flattened `DecomposedState.mean`
    max_weight: Array  # as in `PricedPolicy`

    @classmethod
    def of_prices(cls, points: Array) -> "_Choice":
        """The policies that act on the prices at these points."""
        return cls(points, jnp.full(len(points), _NO_RULE, jnp.float32))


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
        check_env(env, self)
        size = node_values.work_bytes(env)
        check_fits("kind", "the nodes' matrices", size, "use coarser units of data")

    def init(self, env: Env, key: Array) -> DecomposedState:
        self.check(env)
        (run_key, key), harvest = random_words.split(key), HarvestSummary.blank(env)
        spread = np.zeros((harvest.features.shape[1], len(_SPREAD) + bool(env.max_senders)), "f4")
        spread[0, : len(_SPREAD)] = _SPREAD
        spread[1:, : len(_SPREAD)] = _BY_CONTEXT * np.array(_SPREAD)
        spread[0, len(_SPREAD) :] = _TURN_SPREAD
        turns = turn_price.grid(jnp.float32(0)) if env.max_senders else None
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
        has_doubled = lax.population_count(state.updates) == 1  # a power of two
        state = lax.cond(has_doubled, _plan, lambda _, state: state, env, state)
        steps = self._search_steps(env)
        return lax.fori_loop(0, steps, lambda _, s: self._search(env, s), state), Online(cost)

    def policy(self, env: Env, state: DecomposedState) -> PricedPolicy:
        best_rule = jnp.asarray(_RULES)[state.excess.argmin()]
        rule = jnp.where(state.excess.min() < 0, best_rule, _NO_RULE)
        policy = _candidate(env, state, _Choice(state.mean.ravel(), rule))
        return policy.alone() if isinstance(policy, turn_price.Candidate) else policy

    def _act(self, env: Env, state: DecomposedState) -> tuple[DecomposedState, Array]:
        """Runs `block` real slots, and adds them to the counts and the replay buffer."""

        def modes(env: Env, now: State) -> tuple[Array, Array]:
            """The modes of the nodes and then of the harvest, and the states of the channels."""
            own = jnp.append(priced.node_modes(env, now), priced.harvest_context(env, now))
            return own, env.channel(now)

        def output(env: Env, slot: Transition) -> Tree:
            unused: Any = {"feasible": None, "outage": None}
            return modes(env, slot.state), slot.state.queues, slot.info._replace(**unused)

        runner, (before, queues, info) = rollout(
            env, self.policy(env, state), state.runner, self.block, output
        )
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
        pairs = -(-self.population // 2)  # of opposite draws, whose noise partly cancels
        half = random_words.normal(random_words.draw(sample_key, (pairs, state.mean.size)))
        noise = jnp.concatenate([half, -half])[: self.population]
        groups = (
            _Choice.of_prices(strategy.ask(noise)),
            _Choice.of_prices(strategy.mean[None]),
            _Choice(jnp.tile(strategy.mean, (len(_RULES), 1)), jnp.asarray(_RULES)),
        )
        sampled, at_mean, of_rules = _costs(replayed, state, groups, run_key, spans)
        updates = state.updates.astype(jnp.float32)
        step = jnp.minimum(_SETTLING / updates, 1)
        mean, spread = strategy.tell(noise, sampled, _RESHAPING, step)
        return state._replace(
            mean=mean.reshape(state.mean.shape),
            spread=spread,
            excess=state.excess + jnp.minimum(6 / updates, 1) * (of_rules - at_mean - state.excess),
            key=key,
        )


def _plan(env: Env, state: DecomposedState) -> DecomposedState:
    """Solves the nodes' MDPs again. The first time, it also moves the search to their scale."""
    harvest = state.replay_buffer.harvest(env)
    mean, nodes, is_first = state.mean, state.nodes, state.updates == 1
    of_energy, of_a_turn = _first_prices(env, state.counts, harvest)
    mean = mean.at[0, 0].add(jnp.where(is_first, of_energy, 0))
    if nodes.turn_grid is not None:
        # Beyond the grid no candidate differs from another, so the search may have strayed.
        within = jnp.clip(mean[0, -1], nodes.turn_grid[0], nodes.turn_grid[-1])
        centre = jnp.where(is_first, of_a_turn, within)
        mean, nodes = mean.at[0, -1].set(centre), nodes._replace(turn_grid=turn_price.grid(centre))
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


def _costs(
    env: Env, state: DecomposedState, groups: Sequence[_Choice], key: Array, spans: tuple[int, int]
) -> list[Array]:
    """The mean costs of each group's policies, all on one run of arrivals."""

    def cost(choice: _Choice, shared: tuple[Env, DecomposedState, Array]) -> Array:
        env, state, key = shared
        return mean_cost(env, _candidate(env, state, choice), key, *spans)

    choices = _Choice(*map(jnp.concatenate, zip(*groups)))
    policy = jax.eval_shape(_candidate, env, state, _Choice(*(x[0] for x in choices)))
    costs = evolution.each(cost, choices, (env, state, key), run_bytes(env, policy), False)
    return jnp.split(costs, np.cumsum([len(x.point) for x in groups[:-1]]))


def _candidate(env: Env, state: DecomposedState, choice: _Choice) -> PricedPolicy:
    """The policy that a choice stands for."""
    harvest, nodes = state.harvest, state.nodes
    weights = choice.point.reshape(1, harvest.features.shape[1], -1)
    raw = Tariff(*jnp.sum(harvest.features[..., None] * weights[..., : len(_START)], 1).T)
    raw = raw._replace(
        level_slope=jnp.minimum(raw.level_slope, 5), steepness=jnp.minimum(raw.steepness, 10)
    )
    tariff = parameterization.tariff(raw, harvest.capacity, jnp, sum(env.data_buffers))
    fields: dict[str, Any] = {
        "system": SystemSizes.of(env),
        "success": state.counts.success,
        "grid": nodes.grid,
        "tariffs": jnp.stack(tariff, 1),
        "capacity": harvest.capacity,
        "max_weight": choice.max_weight,
        "modes": priced.mode_counts(env),
    }
    if nodes.turn_grid is None:
        return PricedPolicy(values=nodes.values, **fields)
    table = turn_price.nearest(nodes.turn_grid, weights[0, 0, -1])
    return turn_price.Candidate(values=turn_price.tables(nodes.values), table=table, **fields)
