"""A lower bound on the cost of any policy, by Lagrangian relaxation, for a system of any size.

The system is a weakly coupled MDP: its nodes interact only through the battery. Relax that
constraint with a dual variable, which is a price at which the nodes buy energy from the battery.
The payments cancel, so by weak duality, for any prices,

    optimum >= sum over subproblems of (least cost with payments) - the battery's greatest revenue.

A cap of m senders is relaxed in the same way: a turn to send has a price, and m times that price is
taken off again.

A subproblem is one node with no battery (`node_mdp`) or, where that is small enough to solve, a few
nodes with the whole battery to themselves (`node_group`). This module searches for one price for
all slots, and `cutting_plane` for one price for each context of the harvest. The best bound wins.
"""

import collections
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from esjax.arrays import checks
from esjax.exact import factored_mdp
from esjax.exact.lower_bound.battery_revenue import BatteryRevenue, split_by_duration
from esjax.exact.lower_bound.cutting_plane import context_price_bound
from esjax.exact.lower_bound.node_group import NodeGroup
from esjax.exact.node_mdp import NodeMDP, all_nodes
from esjax.exact.value_iteration import iterate, rounding_error
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.process import Outcomes
from esjax.model.environment import Env

_GROUPED_NODES = 8  # groups are solved only in systems of at most this many nodes
_MOST_CONTEXTS = 1000  # of an autoregressive harvest; with more, only its mean is used
_GOLDEN = 0.382  # 2 minus the golden ratio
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
    weights = factored_mdp.node_weights(env).clip(0)
    unit = float(weights.sum(0).mean() + float(env.energy_weight)) or 1.0
    env = env.with_processes(
        x.trimmed() if isinstance(x, AutoregressiveProcess) else x for x in env.processes
    )
    nodes, process = all_nodes(env, unit), env.harvest
    parts = [_Subproblem(node, copies) for node, copies in collections.Counter(nodes).items()]
    if isinstance(process, AutoregressiveProcess) and process.num_contexts > _MOST_CONTEXTS:
        battery, energy = None, process.mean_bound()
    else:
        (harvest,) = process.outcomes()
        battery = BatteryRevenue(env, split_by_duration(harvest))
        energy = battery.mean
    supply = np.array([energy, env.max_senders] if env.max_senders else [energy], float)
    axes = np.eye(len(supply))
    search = functools.partial(_best_along, supply, axes[0] * float(env.energy_weight) / unit)

    # The first prices are the best for each resource, while the other one is free.
    alone = [search(parts, axis) for axis in axes]
    bounds, prices = [bound for bound, _ in alone], [price for _, price in alone]
    if battery is not None:
        bound, joint = context_price_bound(env, battery, unit, np.array(prices))
        bounds.append(bound)
        if groups := _groups(env, nodes, harvest, group_size):
            rays = [*axes, joint] if len(joint) > 1 and joint.all() else axes
            bounds += [search(groups, ray)[0] for ray in rays]
    return unit * max(*bounds, 0.0)


class _Subproblem:
    """Called with prices, it bounds from below the total optimal cost of `copies` equal MDPs.

    Each call starts value iteration from the values of the last.
    """

    def __init__(self, mdp: NodeMDP | NodeGroup, copies: int) -> None:
        self.residual, self.copies = mdp.residual, copies
        self.values = np.zeros(len(mdp.possible))
        self.states = None if mdp.possible.all() else mdp.possible

    def __call__(self, prices: np.ndarray) -> float:
        best = -math.inf
        iterates = iterate(lambda x, _: self.residual(prices, x), self.values, self.states)
        for now in itertools.islice(iterates, _SWEEPS):
            if now.low > best:
                best, self.values = now.low, np.asarray(now.values)
            if now.high - now.low <= 1e-5 * max(now.low, 0.1):
                break
        margin = rounding_error(self.values, best, _GROUPED_NODES + 1, self.states)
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
        if all(NodeGroup.is_small(env, group) for group in groups):
            return [_Subproblem(NodeGroup(env, harvest, x), copies) for x, copies in groups.items()]
    return []


def _best_along(
    supply: np.ndarray, own_costs: np.ndarray, parts: Sequence[_Subproblem], ray: np.ndarray
) -> tuple[float, float]:
    """Maximises the dual function over the prices `t * ray`: returns the bound, and that t.

    `supply` is the mean of each resource that a slot offers. The nodes pay `own_costs`, which holds
    the energy's weight, on top of the prices. The dual function is concave, so a golden-section
    search finds its maximum.
    """

    @functools.cache
    def bound(t: float) -> float:
        return sum(part(own_costs + t * ray) for part in parts) - t * float(ray @ supply)

    # First bracket the maximum. With a fine unit of energy, it may lie at a very small price.
    middle = next((x for x in (1e-3, 1e-5, 1e-7) if bound(x) > bound(0.0)), 0.0)
    before, after = 0.0, 4 * middle
    while bound(after) > bound(middle) and after < 1e12:
        before, middle, after = middle, after, 4 * after
    for _ in range(16):
        farther = after if after - middle > middle - before else before
        left, right = sorted([middle, middle + _GOLDEN * (farther - middle)])
        if bound(right) > bound(left):
            before, middle = left, right
        else:
            middle, after = left, right
    return bound(middle), middle
