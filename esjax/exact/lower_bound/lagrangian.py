"""A lower bound on the cost of any policy, by Lagrangian relaxation, for a system of any size.

The system is a weakly coupled MDP: its nodes interact only through the battery. Relax that
constraint with a dual variable, which is a price at which the nodes buy energy from the battery.
The payments cancel, so by weak duality, for any prices,

    optimum >= sum over subproblems of (least cost with payments) - the battery's greatest revenue.

A cap of m senders is relaxed in the same way: a turn to send has a price, and m times that price is
taken off again.

A subproblem is one node with no battery (`node_mdp`) or, where that is small enough to solve, a few
nodes with the whole battery to themselves (`_Group`). This module searches for one price for
all slots, and `cutting_plane` for one price for each context of the harvest. The best bound wins.
"""

import collections
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy  # its parts load when first used

from esjax.arrays import checks
from esjax.exact import bellman, factored_mdp
from esjax.exact.contexts import closed_states
from esjax.exact.env_mdp import NUMPY_STATES, random_nodes
from esjax.exact.host_sweep import minimize_splits, senders_of
from esjax.exact.lower_bound.battery_revenue import BatteryRevenue, split_by_duration
from esjax.exact.lower_bound.cutting_plane import context_price_bound
from esjax.exact.lower_bound.node_mdp import NodeMDP, PricedNode, all_nodes
from esjax.exact.value_iteration import iterate, rounding_error
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.process import Outcomes
from esjax.model.environment import Env

_GROUPED_NODES = 8  # groups are solved only in systems of at most this many nodes
# For a group: the most entries of its matrices, and pairs of a state and a random joint option.
_MATRIX_ENTRIES, _MOST_PAIRS = 1e6, 2e6
_MOST_CONTEXTS = 1000  # of an autoregressive harvest; with more, only its mean is used
_SWEEPS = 400  # for one subproblem at one price; stopping early only loosens the bound


def lower_bound(env: Env, *, group_size: int = 2) -> float:
    """A lower bound on the long-run cost of every policy, by Lagrangian relaxation.

    Args:
      env: a single environment.
      group_size: with at most 8 nodes, up to this many are also solved together against the real
        battery, which is tighter and slower. 0 uses prices alone.
    """
    factored_mdp.check_markov(env)
    group_size = checks.count("group_size", group_size, low=0, high=1024)
    # With weights that add up to 1, the same prices and tolerances suit any system.
    weights = factored_mdp.node_weights(env).clip(0)  # an age node's drop weight is negative
    unit = float(weights.sum(0).mean() + float(env.energy_weight)) or 1.0
    env = env.with_processes(
        x.trimmed() if isinstance(x, AutoregressiveProcess) else x for x in env.processes
    )
    nodes, process = all_nodes(env, unit), env.harvest
    # One price serves all slots here, so each node sees a harvest with a single context.
    single_nodes = [
        _Subproblem(PricedNode(node, harvest=np.ones((1, 1)), shares=np.ones(1)), copies)
        for node, copies in collections.Counter(nodes).items()
    ]
    if isinstance(process, AutoregressiveProcess) and process.num_contexts > _MOST_CONTEXTS:
        battery, mean_energy = None, process.mean_bound()
    else:
        (harvest,) = process.outcomes()
        battery = BatteryRevenue(env, split_by_duration(harvest))
        mean_energy = battery.mean
    # What a slot offers of each resource, and what a unit of each costs before any price.
    supply = np.array([mean_energy, env.max_senders] if env.max_senders else [mean_energy], float)
    unit_rays = np.eye(len(supply))
    own_costs = unit_rays[0] * float(env.energy_weight) / unit

    # The first prices are the best for each resource, while the other one is free.
    best_alone = [_best_along(axis, single_nodes, supply, own_costs) for axis in unit_rays]
    bounds, prices = [bound for bound, _ in best_alone], [price for _, price in best_alone]
    if battery is not None:
        bound, joint_prices = context_price_bound(env, battery, unit, np.array(prices))
        bounds.append(bound)
        if groups := _groups(env, nodes, harvest, group_size):
            both_priced = len(joint_prices) > 1 and joint_prices.all()
            rays = [*unit_rays, joint_prices] if both_priced else unit_rays
            bounds += [_best_along(ray, groups, supply, own_costs)[0] for ray in rays]
    return unit * float(max(*bounds, 0.0))


class _Group:
    """A few nodes that pay for what they use, and have the battery to themselves.

    Spending by the other nodes can only lower the charge, so the group can do here all that it can
    do in the real system, and its optimal cost is a lower bound. Unlike single nodes, it feels the
    battery's limits and the cap on senders, which makes the bound tighter.

    Its states are the harvest's context, the battery's headroom (empty space), and each node's own.
    """

    def __init__(self, env: Env, harvest: Outcomes, nodes: Sequence[NodeMDP]) -> None:
        battery_shape = harvest.num_contexts, env.energy_buffer + 1
        self._shape = (*battery_shape, *(len(node.possible) for node in nodes))
        self._charging = bellman.compact(factored_mdp.battery_factor_of(env, harvest).matrix)
        self._factors = [factor for node in nodes for factor in node.factors]
        self._headroom = np.tile(np.arange(battery_shape[1]), battery_shape[0])
        self._senders = senders_of(env, [x.index for x in nodes], [len(x.contexts) for x in nodes])
        self._turns = env.max_senders or len(nodes)
        headrooms = closed_states(battery_shape, harvest, int(env.battery.initial_energy))[:, ::-1]
        masks = (node.possible for node in nodes)
        self.possible = functools.reduce(np.logical_and.outer, masks, headrooms)

    @staticmethod
    def is_small(env: Env, nodes: Sequence[NodeMDP]) -> bool:
        """Whether these nodes can be solved together, at many prices, in seconds."""
        battery_states = env.harvest.num_contexts * (env.energy_buffer + 1)
        states = battery_states * math.prod(len(node.possible) for node in nodes)
        # The battery's matrix is built from a harvest that runs `idle_energy` past the capacity.
        entries = battery_states * (battery_states + float(env.battery.idle_energy))
        entries += sum(arrivals.matrix.size for _, arrivals in (node.factors for node in nodes))
        # In each state, a sweep tries every joint option of the nodes whose sending is random.
        random_menus = [env.link.menus[x.index] for x in nodes if x.index in random_nodes(env)]
        pairs = states * math.prod(map(len, random_menus))
        return states <= NUMPY_STATES and entries <= _MATRIX_ENTRIES and pairs <= _MOST_PAIRS

    def residual(self, prices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`T values - values`, at these prices of energy and, if there is a second, of a turn."""
        battery = bellman.Factor(self._charging, cost=prices[0] * self._headroom)
        after = bellman.post_decision_values(values, [battery, *self._factors], np)
        start = bellman.Minimum(after.reshape(self._shape))
        least = minimize_splits(start, self._senders, self._turns, turn_price=prices[1:].sum())
        return bellman.residual(least.values.ravel(), values, battery)


class _Subproblem:
    """So many copies of an MDP. Each solve starts value iteration from the values of the last."""

    def __init__(self, mdp: PricedNode | _Group, copies: int) -> None:
        self.mdp, self.copies = mdp, copies
        self.values = np.zeros(mdp.possible.size)
        self.states = None if mdp.possible.all() else mdp.possible.ravel()

    def cost_bound(self, prices: np.ndarray) -> float:
        """A lower bound on the total optimal cost of the copies, at a price for each resource."""
        best = -math.inf
        iterates = iterate(lambda x, _: self.mdp.residual(prices, x), self.values, self.states)
        for step in itertools.islice(iterates, _SWEEPS):
            if step.low > best:
                best, self.values = step.low, np.asarray(step.values)
            if step.high - step.low <= 1e-5 * max(step.low, 0.1):
                break
        most_laws = _GROUPED_NODES + 1  # one for each node, and the harvest's
        margin = rounding_error(self.values, best, most_laws, self.states)
        return self.copies * (best - margin)


def _groups(env: Env, nodes: list[NodeMDP], harvest: Outcomes, most: int) -> list[_Subproblem]:
    """Subproblems for the largest solvable groups of up to `most` neighbouring nodes."""
    if len(nodes) > _GROUPED_NODES:
        return []
    if any(max(process.blocks) > 1 for process in env.processes):
        most = min(most, 1)  # a group assumes that its nodes' arrivals are independent
    for size in range(min(most, len(nodes)), 0, -1):
        starts = range(0, len(nodes), size)
        groups = collections.Counter(tuple(nodes[start : start + size]) for start in starts)
        if all(_Group.is_small(env, group) for group in groups):
            return [_Subproblem(_Group(env, harvest, x), copies) for x, copies in groups.items()]
    return []


def _best_along(
    ray: np.ndarray, parts: Sequence[_Subproblem], supply: np.ndarray, own_costs: np.ndarray
) -> tuple[float, float]:
    """Maximises the dual function, which is concave, over the prices `t * ray`: the bound, and t.

    `supply` is the mean of each resource that a slot offers. The nodes pay `own_costs`, which holds
    the energy's weight, on top of the prices.
    """

    @functools.cache
    def bound(t: float) -> float:
        return sum(part.cost_bound(own_costs + t * ray) for part in parts) - t * float(ray @ supply)

    # First bracket the maximum. With a fine unit of energy, it may lie at a very small price.
    middle = next((t for t in (1e-3, 1e-5, 1e-7) if bound(t) > bound(0.0)), 0.0)
    low, high = 0.0, 4 * middle
    while bound(high) > bound(middle) and high < 1e12:
        low, middle, high = middle, high, 4 * high
    result = scipy.optimize.minimize_scalar(
        lambda t: -bound(t), bounds=(low, high), options={"xatol": 1e-3 * middle}
    )
    best = max(middle, float(result.x), key=bound)
    return bound(best), best
