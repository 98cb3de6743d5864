"""The search for a price of energy in each context of the harvest.

The bound is concave in the prices. Each policy of a node, and each amount that the battery may
leave, gives a plane above it. A linear program finds the highest point under the planes so far,
within a box around the best prices, and the answers to that point give the next planes.

Any prices give a bound, so the search may cut corners: only the last evaluation is certified.
"""

import collections
from collections.abc import Mapping

import numpy as np
import scipy  # its parts load when first used

from esjax.exact.lower_bound.battery_revenue import Supply
from esjax.exact.lower_bound.priced_node import Buyer
from esjax.exact.node_mdp import Node, all_nodes
from esjax.model.environment import Env

_ROUNDS = 60
_TOLERANCE = 2e-3
_FEWEST_BUYERS, _FEWEST_OFFERS = 4, 64
# Entries that one sweep touches: for the nodes that steer the search, for one node, and for all.
_SEARCH_WORK, _NODE_WORK, _ALL_WORK = 1.5e5, 1e6, 2e7


def bound_by_context(env: Env, supply: Supply, unit: float, price: float) -> float:
    """A bound on the cost. It is 0 if the harvest has one context, or the work is too much.

    Args:
      env: the system.
      supply: its harvest and battery.
      unit: of the cost and the price.
      price: the best single price, from which the search starts.
    """
    contexts, weight = len(supply.shares), float(env.energy_weight) / unit
    if contexts == 1 or not supply.mean:
        return 0.0
    offers = max(int(_SEARCH_WORK) // (contexts * (env.data_buffer + 1)), _FEWEST_OFFERS)
    nodes = collections.Counter(all_nodes(env, unit, offers))
    work = [_work(node, supply) for node in nodes]
    if max(work) > _NODE_WORK or sum(work) > _ALL_WORK:
        return 0.0
    buyers = {Buyer(node, supply): float(copies) for node, copies in nodes.items()}
    count, start = max(int(_SEARCH_WORK / np.mean(work)), _FEWEST_BUYERS), np.full(contexts, price)
    sample = _sample(buyers, count, start + weight)
    prices = _search(sample, supply, weight, start, env.num_nodes / supply.mean)
    costs = (copies * buyer.least_cost(prices + weight) for buyer, copies in buyers.items())
    return sum(costs) - supply.earnings(prices)


def _work(node: Node, supply: Supply) -> float:
    """The entries of one sweep. Those of a dense product count less, and calls count as well."""
    each = node.sending.nnz + node.size * len(node.arrivals) / 16
    return float(len(supply.shares) * each + node.size * supply.moves.nnz / 4 + 1e4)


def _sample(buyers: Mapping[Buyer, float], count: int, prices: np.ndarray) -> Mapping[Buyer, float]:
    """So many buyers, from the lightest to the hungriest, weighted to stand for all."""
    if len(buyers) <= count:
        return buyers
    demand = {buyer: buyer.answer(prices).spent.sum() + 1e-9 for buyer in buyers}
    ranked, sample = sorted(buyers, key=demand.__getitem__), {}
    for ranks in np.array_split(np.arange(len(ranked)), count):
        alike = [ranked[rank] for rank in ranks]
        middle = alike[len(alike) // 2]
        sample[middle] = sum(buyers[x] * demand[x] for x in alike) / demand[middle]
    return sample


class _Planes:
    """The model of the bound. Its variables: prices, each context's sales, each buyer's cost."""

    def __init__(self, weights: list[float], supply: Supply, scale: float) -> None:
        self._supply, self._contexts, self._scale = supply, len(supply.shares), scale
        self._objective = np.concatenate([np.zeros(self._contexts), -supply.shares, weights])
        self._columns: list[np.ndarray] = []
        self._entries: list[np.ndarray] = []
        self._limits: list[float] = []
        self._lefts: set[tuple[int, float]] = set()
        for context in range(self._contexts):
            for left in np.quantile(supply.corners(context), [0, 0.5, 1], method="nearest"):
                self.add_left(context, left)

    def add_plan(self, buyer: int, cost: float, spent: np.ndarray) -> None:
        """The buyer pays no more than this cost, and the price of what this plan spends."""
        self._add(-spent, 2 * self._contexts + buyer, 1.0, cost)

    def add_left(self, context: int, left: float) -> None:
        """The battery earns no less in this context than it would by leaving this much."""
        if (context, left) not in self._lefts:
            self._lefts.add((context, left))
            size = 1 + left * self._scale / 1e3  # or a large battery's rows would swamp the others
            self._add(self._supply.sales(context, left) / size, self._contexts + context, -1 / size)

    def highest(self, low: np.ndarray, high: np.ndarray) -> tuple[float, np.ndarray] | None:
        """The model's greatest value between these prices, and where it is."""
        free = [(None, None)] * (len(self._objective) - self._contexts)
        bounds = [*zip(low / self._scale, high / self._scale), *free]
        ends = np.cumsum([0, *map(len, self._columns)])
        rows = scipy.sparse.csr_array(
            (np.concatenate(self._entries), np.concatenate(self._columns), ends)
        )
        found = scipy.optimize.linprog(-self._objective, rows, self._limits, bounds=bounds)
        if not found.success:
            return None
        return -found.fun, self._scale * found.x[: self._contexts].clip(0)

    def _add(self, slopes: np.ndarray, variable: int, factor: float, limit: float = 0.0) -> None:
        (used,) = np.nonzero(slopes)
        self._columns.append(np.append(used, variable))
        self._entries.append(np.append(self._scale * slopes[used], factor))
        self._limits.append(limit)


def _search(
    buyers: Mapping[Buyer, float], supply: Supply, weight: float, centre: np.ndarray, scale: float
) -> np.ndarray:
    """The best prices found from this centre. `scale` is a typical one, and `weight` is on top."""
    planes = _Planes(list(buyers.values()), supply, scale)

    def value(prices: np.ndarray) -> float:
        total = 0.0
        for context, share in enumerate(supply.shares):
            left = supply.best_left(context, prices)
            planes.add_left(context, left)
            total -= share * supply.sales(context, left) @ prices
        for index, (buyer, copies) in enumerate(buyers.items()):
            plan = buyer.answer(prices + weight)
            planes.add_plan(index, plan.cost - plan.spent @ prices, plan.spent)
            total += copies * plan.cost
        return total

    best, radius = value(centre), 0.5
    for _ in range(_ROUNDS):
        reach = radius * (centre + 0.3 * max(centre.mean(), scale))
        found = planes.highest(np.maximum(centre - reach, 0), centre + reach)
        if found is None or (hope := found[0] - best) <= 1e-9:
            break
        gain = value(found[1]) - best
        if gain > 0:
            best, centre = best + gain, found[1]
        if gain > hope / 2:
            radius = min(2 * radius, 1.0)
        elif hope <= _TOLERANCE * abs(best):
            break
        elif gain <= 0:
            radius *= 0.6
    return centre
