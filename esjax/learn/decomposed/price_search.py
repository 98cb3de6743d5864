"""A learner for any number of nodes, by Lagrangian decomposition of a weakly coupled MDP.

A price on energy separates the system into one small MDP for each node (`node_values`). In each
slot, the policy then solves the knapsack problem

    min over feasible splits a of  sum over nodes i of W_i(backlog_i(a_i); price) + cost(sum of a),

where W_i is node i's post-decision value. A constant price is right only for an endless battery. So
an evolution strategy searches for how the price and the cost should follow the charge, the queues
and the harvest, by simulating candidates on a replay buffer. Under a cap on senders it searches
for the price of a turn to send as well.

A *point* of the search is a flattened `DecomposedState.mean`. In each context of the harvest it
gives six unconstrained *coordinates*, which `tariff_at` turns into the policy's `Tariff`. A *rule*
is MaxWeight with one of several battery weights, which the learner falls back on if it is cheaper.
"""

import dataclasses
import math
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax import kernels, registry
from esjax.arrays import checks, devices, random_words
from esjax.arrays.indexing import places
from esjax.arrays.memory import check_fits
from esjax.exact import factored_mdp
from esjax.interface.simulator import Transition
from esjax.learn import ages, evolution
from esjax.learn.decomposed import node_values
from esjax.learn.decomposed.node_values import TURN_PRICES, TURN_STEP, NodeCounts, NodeValues
from esjax.learn.decomposed.replay_buffer import FEWEST_SLOTS, HarvestSummary, ReplayBuffer
from esjax.learn.learner import Capabilities, Learner, Online, Tree, next_keys, raw_key, setting
from esjax.model.arrivals.replay import Replay
from esjax.model.environment import Env, State, check_env
from esjax.policies import priced
from esjax.policies.base import SystemSizes
from esjax.policies.priced import PricedPolicy, Tariff
from esjax.simulate.averages import mean_cost
from esjax.simulate.rollout import RolloutState, rollout, run_bytes

# The first mean and standard deviations of the search, as coordinates.
_START = Tariff(-2.3, 0.0, -0.3, -0.5, 0.0, 0.0)
_SPREAD = Tariff(0.8, 0.6, 0.4, 0.5, 0.7, 0.7)
_TURN_SPREAD = 0.8  # for the logarithm of the price of a turn
_BY_CONTEXT = 0.5  # the weights of the harvest's non-constant features get this share of `_SPREAD`
_COVARIANCE_RATE = 0.2  # its learning rate
_SETTLING = 20  # after this many updates, the mean's steps shrink like 1 / updates
_RULE_WEIGHTS = np.asarray([0, 0.3, 1, 2, 3, 5, 10], np.float32)  # MaxWeight's battery weights
# The logarithms of the prices of a turn at which the nodes are solved, less that of the search.
_TURN_GRID = TURN_STEP * (np.arange(TURN_PRICES, dtype=np.float32) - TURN_PRICES // 2)
_UNBROKEN_FILLS = 16  # an unbroken stretch of a replay could fill the battery so many times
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

    block: int = setting(2500, checks.count, high=FEWEST_SLOTS)
    population: int = setting(24, checks.count, low=2, high=1e4)
    horizon: int | None = setting(None, checks.count, high=1e9)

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
        shape = harvest.features.shape[1], len(_START) + 1  # the last column is a turn's price
        mean, spread = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
        mean[0, :-1], spread[0] = _START, (*_SPREAD, _TURN_SPREAD)
        spread[1:, :-1] = _BY_CONTEXT * np.array(_SPREAD)
        if env.max_senders is None:  # a turn then has no price
            mean, spread = mean[:, :-1], spread[:, :-1]
        return DecomposedState(
            runner=RolloutState.start(env, 0, run_key),
            replay_buffer=ReplayBuffer.empty(env),
            counts=NodeCounts.zeros(env),
            nodes=NodeValues.zeros(env, jnp.asarray(_TURN_GRID) if env.max_senders else None),
            harvest=harvest,
            mean=jnp.asarray(mean),
            spread=jnp.diag(spread.ravel()),
            excess=jnp.full(len(_RULE_WEIGHTS), -1e-30, jnp.float32),  # so MaxWeight acts at first
            updates=jnp.int32(0),
            key=raw_key(key),
        )

    def update(self, env: Env, state: DecomposedState) -> tuple[DecomposedState, Online]:
        """Acts, solves the nodes again if the data has doubled, and improves the prices."""
        state, cost = self._act(env, state)
        has_doubled = lax.population_count(state.updates) == 1  # a power of two
        state = lax.cond(has_doubled, _plan, lambda _, state: state, env, state)
        # The search takes several steps where they are cheap: with few nodes and short replays.
        _, horizon = self._spans(env)
        steps = int(np.clip(min(12 // env.num_nodes, 72_000 // horizon), 1, 3))
        return lax.fori_loop(0, steps, lambda _, s: self._search(env, s), state), Online(cost)

    def policy(self, env: Env, state: DecomposedState) -> PricedPolicy:
        best_rule = jnp.asarray(_RULE_WEIGHTS)[state.excess.argmin()]
        rule = jnp.where(state.excess.min() < 0, best_rule, _NO_RULE)  # if it beats the prices
        policy = _policy_at(env, state, state.mean.ravel(), rule)
        return policy.alone() if isinstance(policy, _SharedTablesPolicy) else policy

    def _act(self, env: Env, state: DecomposedState) -> tuple[DecomposedState, Array]:
        """Runs `block` real slots, and adds them to the counts and the replay buffer."""

        def modes_and_channels(now: State) -> tuple[Array, Array]:
            """The modes of the nodes and then of the harvest, and the states of the channels."""
            modes = jnp.append(priced.node_modes(env, now), priced.harvest_context(env, now))
            return modes, env.channel(now)

        def record(_: Env, slot: Transition) -> Tree:
            unused: Tree = {"feasible": None, "outage": None}
            return modes_and_channels(slot.state), slot.state.queues, slot.info._replace(**unused)

        policy = self.policy(env, state)
        runner, (in_block, queues, info) = rollout(env, policy, state.runner, self.block, record)
        # To count transitions, modes and channels need one more row, for the slot after the block.
        after_block = modes_and_channels(runner.state)
        modes, channels = (jnp.vstack(pair) for pair in zip(in_block, after_block))
        block_modes, node_modes = modes[:-1], modes[:, : env.num_nodes]
        # An age node is counted as a queue that gains one bit a slot, and that an update empties.
        info = ages.as_queues(env, queues, info)
        amounts = jnp.column_stack([info.arrived, info.harvested])
        state = state._replace(
            runner=runner,
            replay_buffer=state.replay_buffer.add(amounts, block_modes),
            counts=state.counts.add(env, node_modes, channels, queues, info),
            updates=state.updates + 1,
        )
        return state, info.cost.mean()

    def _spans(self, env: Env) -> tuple[int, int]:
        """The slots of a replay's warm-up, and those after it, whose cost counts."""
        if self.horizon is not None:
            return self.horizon // 8, self.horizon
        horizon = int(np.clip(_NODE_SLOTS / env.num_nodes, *_HORIZONS))
        if env.trace_length:  # whole passes, so that every season has its weight
            horizon = max(round(horizon / env.trace_length), 1) * env.trace_length
        return max(horizon // 8, env.trace_length // 3), horizon

    def _search(self, env: Env, state: DecomposedState) -> DecomposedState:
        """One step of the evolution strategy. Its mean and each MaxWeight are simulated too."""
        key, (sample_key, run_key, start_key) = next_keys(state.key, 3)
        spans, unbroken = self._spans(env), _UNBROKEN_FILLS * state.harvest.span
        # The system as it has been seen: replayed arrivals, and estimated channels.
        arrivals = state.replay_buffer.replay(env, sum(spans), unbroken, start_key)
        charge = (priced.MIDDLE * state.harvest.capacity).astype(jnp.int32)
        replayed = dataclasses.replace(
            env.with_processes(arrivals),
            channels=state.counts.channels(env),
            battery=dataclasses.replace(env.battery, initial_energy=charge),
        )
        strategy = evolution.EvolutionStrategy(state.mean.ravel(), state.spread)
        pairs = math.ceil(self.population / 2)  # of opposite draws, whose noise partly cancels
        half = random_words.normal(random_words.draw(sample_key, (pairs, state.mean.size)))
        noise = jnp.concatenate([half, -half])[: self.population]
        points = jnp.vstack([strategy.ask(noise), strategy.mean])
        point_costs, rule_costs = _costs(replayed, state, points, run_key, spans)

        updates = state.updates.astype(jnp.float32)
        step = jnp.minimum(_SETTLING / updates, 1)
        mean, spread = strategy.tell(noise, point_costs[:-1], _COVARIANCE_RATE, step)
        new_excess = rule_costs - point_costs[-1]  # the last point is the search's mean
        # The step of 6 / updates weights this running mean towards the latest updates.
        excess = state.excess + jnp.minimum(6 / updates, 1) * (new_excess - state.excess)
        mean = mean.reshape(state.mean.shape)
        return state._replace(mean=mean, spread=spread, excess=excess, key=key)


def _plan(env: Env, state: DecomposedState) -> DecomposedState:
    """Solves the nodes' MDPs again. The first time, it also moves the search to their scale."""
    harvest = state.replay_buffer.harvest(env)
    mean, nodes, is_first = state.mean, state.nodes, state.updates == 1
    log_scale, log_turn_price = _first_prices(env, state.counts, harvest)
    mean = mean.at[0, 0].add(jnp.where(is_first, log_scale, 0))  # the constant in `level`
    if nodes.turn_grid is not None:
        # The grid is centred again on the search's price of a turn, `mean[0, -1]`. That is clipped
        # first, since beyond the grid no candidate differs from another, and it may have strayed.
        clipped = jnp.clip(mean[0, -1], nodes.turn_grid[0], nodes.turn_grid[-1])
        centre = jnp.where(is_first, log_turn_price, clipped)
        mean, nodes = mean.at[0, -1].set(centre), nodes._replace(turn_grid=centre + _TURN_GRID)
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
    scales = node_values.price_scales(env, counts)
    backlog_weights = factored_mdp.node_weights(env, jnp)[0]
    if env.is_age.any():
        # A menu has 0, and then the least energy that sends.
        round_energy = sum(int(menu[1]) for menu in env.link.menus if len(menu) > 1)
        is_filled = places(harvest.trace_length) < harvest.length
        round_slots = round_energy / jnp.maximum(harvest.amounts[:, 0].mean(where=is_filled), 1e-9)
        # An age's scale goes as w cap^2, and this share makes it w h^2 / 2. That is the price
        # itself, so the offset `_START.level`, to which the result is added, is cancelled.
        share = jnp.clip((1 + round_slots) / np.float32(env.link.buffers), 0, 1) ** 2 / 2
        scales *= jnp.where(env.is_age, share * math.exp(-_START.level), 1)
    between_turns = env.num_nodes / (env.max_senders or 1)
    # This is w, with a floor that keeps its logarithm finite.
    growth = jnp.mean(backlog_weights * node_values.arrival_rates(counts)) + 1e-2 * env.cost_unit
    return jnp.log(scales.mean()), jnp.log(growth * between_turns**2 / 2)


def _costs(
    env: Env, state: DecomposedState, points: Array, key: Array, spans: tuple[int, int]
) -> list[Array]:
    """The mean costs of the policies at these points, and of each MaxWeight, on one run.

    All are simulated in one batch, since a priced policy can act as MaxWeight, whatever its point.
    """

    def cost(candidate: tuple[Array, Array], shared: tuple[Env, DecomposedState, Array]) -> Array:
        (point, rule), (env, state, key) = candidate, shared
        return mean_cost(env, _policy_at(env, state, point, rule), key, *spans)

    # The batch is the points, with no rule, and then the rules, which repeat the last point.
    all_points = jnp.pad(points, [(0, len(_RULE_WEIGHTS)), (0, 0)], "edge")
    rules = jnp.pad(_RULE_WEIGHTS, (len(points), 0), constant_values=_NO_RULE)
    size = run_bytes(env, jax.eval_shape(_policy_at, env, state, points[0], rules[0]))
    shared = env, state, key
    costs = devices.batch_map(kernels.kernel(cost), (all_points, rules), shared, item_bytes=size)
    return jnp.split(costs, [len(points)])


def tariff_at(coordinates: Tariff, capacity: ArrayLike, xp: ModuleType, buffers: int = 0) -> Tariff:
    """The tariff that any real coordinates stand for. `xp` is NumPy or `jax.numpy`.

    Those of `level_slope` and `steepness` are logarithms, so that the price always falls as the
    battery fills, and the cost of energy is convex. Dividing by the `capacity` and by `buffers`,
    the sum of the data buffers, makes the same coordinates suit a battery of any size.
    """
    return coordinates._replace(
        level_slope=-xp.exp(coordinates.level_slope),
        owing=coordinates.owing / (capacity + buffers),
        steepness=xp.exp(coordinates.steepness) / capacity,
    )


def _policy_at(env: Env, state: DecomposedState, point: Array, rule: Array) -> PricedPolicy:
    """The policy at a point of the search, or MaxWeight with the battery weight `rule`."""
    harvest, nodes = state.harvest, state.nodes
    weights = point.reshape(state.mean.shape)
    # In each context, a raw coordinate is the weighted sum of that context's features.
    raw = Tariff(*jnp.sum(harvest.features[..., None] * weights[None, :, : len(_START)], 1).T)
    slope, steepness = jnp.minimum(raw.level_slope, 5), jnp.minimum(raw.steepness, 10)
    raw = raw._replace(level_slope=slope, steepness=steepness)  # capped, as they are exponents
    fields: dict[str, Any] = {
        "system": SystemSizes.of(env),
        "success": state.counts.success,
        "grid": nodes.grid,
        "tariffs": jnp.stack(tariff_at(raw, harvest.capacity, jnp, sum(env.data_buffers)), 1),
        "capacity": harvest.capacity,
        "max_weight": rule,
        "modes": priced.mode_counts(env),
    }
    if nodes.turn_grid is None:
        return PricedPolicy(values=nodes.values, **fields)
    tables = jnp.stack(jnp.split(nodes.values, TURN_PRICES, -1))
    log_turn_price = weights[0, -1]
    nearest = jnp.round((log_turn_price - nodes.turn_grid[0]) / TURN_STEP).clip(0, TURN_PRICES - 1)
    return _SharedTablesPolicy(values=tables, table=nearest.astype(jnp.int32), **fields)


class _SharedTablesPolicy(PricedPolicy):
    """A priced policy whose `values` have a table for each price of a turn, of which it reads one.

    The candidates of a search can then share one array. With a copy each, they run 40 times slower.
    """

    table: Array = dataclasses.field(kw_only=True)  # () int32

    def alone(self) -> PricedPolicy:
        """The same policy, with only its own table."""
        fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(PricedPolicy)}
        fields["values"] = self.values[self.table]
        return PricedPolicy(**fields)

    def _row(self, node: Array) -> Array:
        """Where a node's values are, once the axes of the tables and nodes are merged."""
        return self.table * self.system.nodes + node
