"""A lower bound on the cost of any policy, for systems too large to solve.

Let the nodes buy their energy from the battery, and they no longer interact. The payments cancel,
so for any prices,

    optimum >= sum over parts of (the part's least cost) - the most that the battery can earn.

A part is one node with no battery or, where that is small enough to solve, a few nodes with the
whole battery to themselves. This module tries one price for all slots, and `pricing` one for each
context of the harvest.
"""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from esjax.arrays import checks
from esjax.exact import factored_mdp
from esjax.exact.lower_bound.battery_revenue import Supply, aged
from esjax.exact.lower_bound.cutting_plane import bound_by_context
from esjax.exact.lower_bound.node_group import Group
from esjax.exact.node_mdp import Node, all_nodes
from esjax.exact.value_iteration import iterate, slack
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.process import Outcomes
from esjax.model.environment import Env

_GROUPED_NODES = 8  # the most for which groups are solved
_MOST_CONTEXTS = 1000  # of an autoregressive harvest; with more, only its mean is used
_SWEEPS = 400  # for one part at one price; stopping early only loosens the bound


def lower_bound(env: Env, *, group_size: int = 2) -> float:
    """A number that the long-run cost of no policy is below.

    Args:
      env: a single environment.
      group_size: with at most 8 nodes, up to this many are also solved together against the real
        battery, which is tighter and slower. 0 uses prices alone.
    """
    factored_mdp.check_markov(env)
    group_size = checks.count("group_size", group_size, low=0, high=1024)
    # With weights that add up to 1, the same prices and tolerances suit any system.
    unit = float(factored_mdp.node_weights(env).sum(0).mean() + float(env.energy_weight)) or 1.0
    weight = float(env.energy_weight) / unit
    env = dataclasses.replace(env, processes=tuple(x.trimmed() for x in env.processes))
    nodes, source = all_nodes(env, unit), env.processes[-1]
    distinct = collections.Counter(nodes).items()
    parts = [_Part(functools.partial(_alone, node), node.possible, n) for node, n in distinct]
    if isinstance(source, AutoregressiveProcess) and source.num_contexts > _MOST_CONTEXTS:
        return unit * max(_best_price(parts, source.mean_bound(), weight)[0], 0.0)

    (harvest,) = source.outcomes()
    supply = Supply(env, aged(harvest))
    bound, price = _best_price(parts, supply.mean, weight)
    groups = _groups(env, nodes, harvest, group_size)
    if groups:
        parts = [_Part(group.residual, group.possible, n) for group, n in groups.items()]
        bound = max(bound, _best_price(parts, supply.mean, weight)[0])
    return unit * max(bound, bound_by_context(env, supply, unit, price), 0.0)


class _Part:
    """A lower bound on the least cost of equal parts, at any price. Each starts from the last."""

    def __init__(
        self, residual: Callable[[float, np.ndarray], np.ndarray], possible: np.ndarray, copies: int
    ) -> None:
        self.residual, self.copies = residual, copies
        self.values, self.states = np.zeros(len(possible)), None if possible.all() else possible

    def __call__(self, price: float) -> float:
        best = -math.inf
        iterates = iterate(lambda x, _: self.residual(price, x), self.values, self.states)
        for values, low, high, *_ in itertools.islice(iterates, _SWEEPS):
            if low > best:
                best, self.values = low, values
            if high - low <= 1e-5 * max(low, 0.1):
                break
        return self.copies * (best - slack(self.values, best, _GROUPED_NODES + 1, self.states))


def _alone(node: Node, price: float, values: np.ndarray) -> np.ndarray:
    """The residual of a node with no battery."""
    return node.offers(values, price * node.energy).min(0) - values


def _groups(env: Env, nodes: Sequence[Node], harvest: Outcomes, most: int) -> dict[Group, int]:
    """The largest groups of neighbours that can be solved, and how many there are of each."""
    if len(nodes) > _GROUPED_NODES:
        return {}
    if any(max(process.blocks) > 1 for process in env.processes):
        most = min(most, 1)  # a group takes its nodes' arrivals to be independent
    for size in range(min(most, len(nodes)), 0, -1):
        starts = range(0, len(nodes), size)
        groups = collections.Counter(tuple(nodes[start : start + size]) for start in starts)
        if all(Group.is_small(env, group) for group in groups):
            return {Group(env, harvest, group): copies for group, copies in groups.items()}
    return {}


def _best_price(parts: Sequence[_Part], budget: float, weight: float) -> tuple[float, float]:
    """The highest bound, and the price that gives it on top of the energy's weight.

    The bound is concave in the price, so a golden-section search finds it.
    """

    @functools.cache
    def bound(price: float) -> float:
        return sum(part(weight + price) for part in parts) - price * budget

    # The finer the unit of energy, the lower its price.
    middle = next((x for x in (1e-3, 1e-5, 1e-7) if bound(x) > bound(0.0)), 0.0)
    before, after = 0.0, 4 * middle
    while bound(after) > bound(middle) and after < 1e12:
        before, middle, after = middle, after, 4 * after
    for _ in range(16):
        wide, narrow = (after, before) if after - middle > middle - before else (before, after)
        probe = middle + 0.382 * (wide - middle)
        ends = (middle, wide) if bound(probe) > bound(middle) else (narrow, probe)
        middle = max(middle, probe, key=bound)
        before, after = sorted(ends)
    return bound(middle), middle
