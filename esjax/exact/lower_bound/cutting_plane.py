"""Maximises the Lagrangian dual function over one price for each context of the harvest.

This is Kelley's cutting-plane method with a box-shaped trust region (the boxstep method). The dual
function is concave:

    L(p) = sum over nodes of min over policies of (cost + p . energy) - max over policies of revenue

Each policy of a node, and each charge that the battery may leave, gives a linear upper bound (a
cut) on its own term. The master problem is a linear program that maximises L under the cuts so far,
within a box around the best prices. The best responses to its solution give the next cuts.

Under a cap of m senders, a turn to send has a price in each context too, and L loses m times its
mean. Arrays of prices have the shape (resources, contexts), with energy first.

Any prices give a valid bound, so the search may use estimates. Only the last evaluation is
rigorous.
"""

import collections
from collections.abc import Mapping

import numpy as np
import scipy  # its parts load when first used

from esjax.exact.lower_bound.battery_revenue import BatteryRevenue
from esjax.exact.lower_bound.node_mdp import NodeMDP, PricedNode, all_nodes
from esjax.model.environment import Env

_ROUNDS = 60
# The search stops when the master problem predicts a smaller relative gain than this.
_TOLERANCE = 2e-3
_FEWEST_NODES, _FEWEST_OPTIONS = 4, 64
# Limits on `_work`: for the nodes that take part in the search, for any one node, and for all.
_SEARCH_WORK, _NODE_WORK, _ALL_WORK = 1.5e5, 1e6, 2e7


def context_price_bound(
    env: Env, battery: BatteryRevenue, unit: float, constant_prices: np.ndarray
) -> tuple[float, np.ndarray]:
    """A lower bound on the cost, and each resource's mean price behind it.

    The bound is 0 if there is only one price to find, or if the work is too much.

    Args:
      env: the system.
      battery: the battery's subproblem.
      unit: the unit in which the bound and the prices are measured.
      constant_prices: the best constant price of each resource alone, where the search starts.
    """
    contexts, turns = len(battery.shares), env.max_senders or 0
    if contexts * len(constant_prices) == 1 or not battery.mean:
        return 0.0, constant_prices
    most_options = max(int(_SEARCH_WORK) // (contexts * (env.data_buffer + 1)), _FEWEST_OPTIONS)
    nodes = collections.Counter(all_nodes(env, unit, most_options))
    work = [_work(node, battery) for node in nodes]
    if max(work) > _NODE_WORK or sum(work) > _ALL_WORK:
        return 0.0, constant_prices
    copies_of = {PricedNode(x, battery.matrix, battery.shares): float(nodes[x]) for x in nodes}
    own_costs = np.zeros((len(constant_prices), 1))  # what a unit of each resource costs unpriced
    own_costs[0] = float(env.energy_weight) / unit
    # Each constant price is the best if the other is 0, so together they start at half.
    start = np.tile(constant_prices[:, None] / max(np.count_nonzero(constant_prices), 1), contexts)
    # A typical price: that at which a slot's supply costs one unit for each node.
    scale = np.array([env.num_nodes / battery.mean])
    if turns:
        scale = np.maximum(constant_prices, [scale.item(), env.num_nodes / turns])
    sample_size = max(int(_SEARCH_WORK / np.mean(work)), _FEWEST_NODES)
    sample = _sample(copies_of, sample_size, start + own_costs)
    prices = _search(sample, battery, turns, own_costs, start, scale[:, None])
    costs = (copies * node.cost_bound(prices + own_costs) for node, copies in copies_of.items())
    revenue = battery.upper_bound(prices[0]) + turns * float((prices[1:] @ battery.shares).sum())
    return sum(costs) - revenue, prices @ battery.shares


def _work(node: NodeMDP, battery: BatteryRevenue) -> float:
    """An estimate of the time of one sweep of a `PricedNode`, in sparse matrix entries.

    An entry of a dense product is cheaper than that, and the constant is the overhead of the calls.
    """
    states, moves = len(node.possible), np.count_nonzero(battery.matrix)
    _, arrivals = node.factors
    per_context = node.sending.nnz + states * len(arrivals.matrix) / 16
    return float(len(battery.shares) * per_context + states * moves / 4 + 1e4)


def _sample(
    copies_of: Mapping[PricedNode, float], count: int, prices: np.ndarray
) -> Mapping[PricedNode, float]:
    """Picks `count` nodes to stand for all, from a mapping of each node to its number of copies.

    The nodes are ranked by their demand for energy at these prices, and cut into `count` runs. The
    middle one of each run gets as many copies as match the demand of the whole run.
    """
    if len(copies_of) <= count:
        return copies_of
    # Resource 0 is energy. The 1e-9 keeps the division below defined for a node that spends none.
    demand = {node: node.best_response(prices).spent[0].sum() + 1e-9 for node in copies_of}
    ranked, sample = sorted(copies_of, key=demand.__getitem__), {}
    for ranks in np.array_split(np.arange(len(ranked)), count):
        run = [ranked[rank] for rank in ranks]
        middle = run[len(run) // 2]
        sample[middle] = sum(copies_of[x] * demand[x] for x in run) / demand[middle]
    return sample


class _MasterProblem:
    """The linear program. Its variables are the prices, each context's revenue, each node's cost.

    The prices are flat, and each is in units of its resource's `scale`.
    """

    def __init__(
        self, copies: list[float], battery: BatteryRevenue, turns: int, scale: np.ndarray
    ) -> None:
        self._battery, self._contexts = battery, len(battery.shares)
        self._scale = scale.repeat(self._contexts)
        # The turns are paid for directly, and the energy through the battery's revenue.
        gains = np.outer([0, -turns] if turns else [0], battery.shares).ravel()
        self._objective = np.concatenate([self._scale * gains, -battery.shares, copies])
        self._cuts: list[tuple[np.ndarray, np.ndarray, float]] = []  # columns, entries, limit
        self._battery_cuts: set[tuple[int, float]] = set()  # the (context, left) of each so far
        for context in range(self._contexts):
            # Three first cuts for each context keep its revenue bounded from the start.
            for left in np.quantile(battery.breakpoints(context), [0, 0.5, 1], method="nearest"):
                self.add_battery_cut(context, left)

    def add_node_cut(self, node: int, cost: float, spent: np.ndarray) -> None:
        """Adds the constraint: the node's cost <= `cost + spent . prices`."""
        self._add(-spent.ravel(), variable=self._contexts + node, factor=1.0, limit=cost)

    def add_battery_cut(self, context: int, left: float) -> None:
        """Adds the constraint: the context's revenue >= the revenue from leaving `left`."""
        if (context, left) not in self._battery_cuts:
            self._battery_cuts.add((context, left))
            # Unscaled, the rows of a large battery would be ill-conditioned.
            row_scale = 1 + left * self._scale[0] / 1e3
            self._add(self._battery.sales(context, left) / row_scale, context, -1 / row_scale, 0.0)

    def _add(self, slopes: np.ndarray, variable: int, factor: float, limit: float) -> None:
        """Adds `slopes . prices + factor * x <= limit`, where x is a variable after the prices."""
        used = np.flatnonzero(slopes)
        columns = np.append(used, len(self._scale) + variable)
        self._cuts.append((columns, np.append(self._scale[used] * slopes[used], factor), limit))

    def maximize(self, low: np.ndarray, high: np.ndarray) -> tuple[float, np.ndarray] | None:
        """The maximum under the cuts for prices in [low, high], and its prices; None on failure."""
        no_bounds = [(None, None)] * (len(self._objective) - low.size)
        bounds = [*zip(low.ravel() / self._scale, high.ravel() / self._scale), *no_bounds]
        columns, entries, limits = zip(*self._cuts)
        row_starts = np.cumsum([0, *map(len, columns)])
        rows = scipy.sparse.csr_array((np.hstack(entries), np.hstack(columns), row_starts))
        result = scipy.optimize.linprog(-self._objective, rows, limits, bounds=bounds)
        if not result.success:
            return None
        return -result.fun, (self._scale * result.x[: low.size].clip(0)).reshape(low.shape)


def _search(
    copies_of: Mapping[PricedNode, float],
    battery: BatteryRevenue,
    turns: int,
    own_costs: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """The best prices found, starting from `centre`.

    `copies_of` counts the copies of each node. `turns` is the cap on senders or 0, and `scale` a
    typical price of each resource. The nodes pay `own_costs` on top of the prices.
    """
    master = _MasterProblem(list(copies_of.values()), battery, turns, scale)

    def value(prices: np.ndarray) -> float:
        """An estimate of the dual function. The best responses behind it become new cuts."""
        total = -turns * float((prices[1:] @ battery.shares).sum())
        for context, share in enumerate(battery.shares):
            left = battery.best_left(context, prices[0])
            master.add_battery_cut(context, left)
            total -= share * battery.sales(context, left) @ prices[0]
        for index, (node, copies) in enumerate(copies_of.items()):
            response = node.best_response(prices + own_costs)
            payment = response.spent.ravel() @ prices.ravel()
            master.add_node_cut(index, response.cost - payment, response.spent)
            total += copies * response.cost
        return total

    best, radius = value(centre), 0.5
    for _ in range(_ROUNDS):
        # The box is relative to each price, with a floor so that a price of 0 can move.
        half_width = radius * (centre + 0.3 * np.maximum(centre.mean(1, keepdims=True), scale))
        maximum = master.maximize(np.maximum(centre - half_width, 0), centre + half_width)
        if maximum is None or maximum[0] - best <= 1e-9:  # it failed, or the cuts promise no gain
            break
        model_value, prices = maximum
        predicted_gain, gain = model_value - best, value(prices) - best
        if gain > 0:
            best, centre = best + gain, prices
        # The box grows while the cuts predict the gain well, and shrinks after a step with no gain.
        if gain > predicted_gain / 2:
            radius = min(2 * radius, 1.0)
        elif predicted_gain <= _TOLERANCE * abs(best):
            break
        elif gain <= 0:
            radius *= 0.6
    return centre
