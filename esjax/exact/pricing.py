"""The search for a price of energy in each context of the harvest.

The bound is concave in the prices. Each policy of a node, and each amount that the battery may
leave, gives a plane above it. A linear program finds the highest point under the planes so far,
within a box around the best prices, and the answers to that point give the next planes.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy  # its parts load when first used

from esjax.exact.iteration import slack
from esjax.exact.nodes import Node
from esjax.exact.supply import Supply

_MOST_CONTEXTS = 300
_ROUNDS = 60
_SEARCH_WORK = 1e9  # multiplications, for the nodes that answer in one round
_MOST_WORK = 1e11  # and for all nodes to answer once
_FORGETTING = 1e-8  # a discount this slight keeps every policy's equations regular
_TOLERANCE = 1e-4


class Plan(NamedTuple):
    """The long-run means of one policy of a node."""

    cost: float  # of backlog and drops
    spent: np.ndarray  # (contexts,) the energy that it buys in each, per slot of all


class Buyer:
    """A node that sees the harvest's context, and pays that context's price.

    A day is a slow cycle, on which value iteration crawls, so this is policy iteration.
    """

    def __init__(self, node: Node, moves: np.ndarray) -> None:
        self.node, self.moves = node, moves
        self.values = np.zeros((node.size, len(moves)))

    def answer(self, prices: np.ndarray) -> Plan:
        """Improves the policy for these prices, and evaluates it."""
        node, sparse, count = self.node, scipy.sparse, len(self.moves)
        for _ in range(10):  # sweeps cost little beside the equations, and spare some of them
            least = self._offers(prices).min(0)
            self.values = least - least[0, 0]
        offers = self._offers(prices)
        choice = offers.argmin(0).T * node.size + np.arange(node.size)  # (contexts, states)
        sending = node.sending[choice.ravel()]
        blocks = np.repeat(np.arange(choice.size) // node.size * node.size, np.diff(sending.indptr))
        sending = sparse.csr_array(
            (sending.data, sending.indices + blocks, sending.indptr), (choice.size,) * 2
        )
        own = sparse.kron(node.fading, sparse.csr_array(node.arrivals), "csr")
        chain = sending @ sparse.kron((1 - _FORGETTING) * self.moves, own, "csr")
        # The matrix is diagonally dominant, and the order of the contexts keeps a day banded.
        factors = sparse.linalg.splu((sparse.eye_array(choice.size) - chain).T, "NATURAL", 0.0)
        visits = factors.solve(np.eye(1, choice.size)[0])
        visits /= visits.sum()
        residual = (offers.min(0) - self.values).T.ravel()
        self.values += factors.solve(residual - visits @ residual, "T").reshape(count, -1).T
        spent = (visits.reshape(count, -1) * node.energy.ravel()[choice]).sum(1)
        return Plan(float(visits @ (sending @ np.tile(node.cost, count))), spent)

    def least_cost(self, prices: np.ndarray) -> float:
        """A number that the node's cost at these prices is not below."""
        states, best = self._possible(), -math.inf
        for _ in range(12):
            plan = self.answer(prices)
            low = float((self._offers(prices).min(0) - self.values)[states].min())
            best = max(best, low - slack(self.values, low, 3, states))
            if low >= (1 - _TOLERANCE / 10) * (plan.cost + plan.spent @ prices):
                break
        return best

    def _offers(self, prices: np.ndarray) -> np.ndarray:
        return self.node.offers(self.node.expect(self.values @ self.moves.T), prices)

    def _possible(self) -> np.ndarray:
        """The states that can occur. Clocks that start together, for one, stay in step."""
        node, seen, count = self.node, np.zeros(self.values.shape, bool), 0
        seen[0, 0] = True
        own = scipy.sparse.kron(node.fading, scipy.sparse.csr_array(node.arrivals), "csr")
        while count < (count := seen.sum()):
            sent = node.sending.T @ np.tile(seen, (len(node.energy), 1))
            seen |= own.T @ sent @ self.moves > 0
        return seen


def by_context(
    nodes: Mapping[Node, int], supply: Supply, energy_weight: float, price: float
) -> tuple[float, np.ndarray] | None:
    """A bound and its prices, or None if the harvest has one context or the work is too much.

    Args:
      nodes: each distinct node, and how many there are of it.
      supply: the harvest and the battery.
      energy_weight: what a node pays for energy besides its price.
      price: the best single price, from which the search starts.
    """
    if not 1 < len(supply.shares) <= _MOST_CONTEXTS:
        return None
    blocks = _block_products(supply.moves)
    work = [blocks * node.size**3 + 100 * node.energy.size * len(supply.shares) for node in nodes]
    if sum(work) > _MOST_WORK or max(work) > _MOST_WORK / 20:
        return None
    buyers = {Buyer(node, supply.moves): float(copies) for node, copies in nodes.items()}
    sample = _sample(buyers, max(int(_SEARCH_WORK / np.mean(work)), 4), price + energy_weight)
    prices = _search(sample, supply, energy_weight, price)
    costs = (copies * buyer.least_cost(prices + energy_weight) for buyer, copies in buyers.items())
    return sum(costs) - supply.earnings(prices), prices


def _block_products(moves: np.ndarray) -> int:
    """How many products of blocks it takes to factor a matrix with blocks in this pattern."""
    filled, count = (moves > 0) | np.eye(len(moves), dtype=bool), 0
    while filled.size:
        update = np.outer(filled[:, 0], filled[0])
        filled, count = (filled | update)[1:, 1:], count + int(update.sum())
    return count


def _sample(buyers: Mapping[Buyer, float], count: int, price: float) -> Mapping[Buyer, float]:
    """So many buyers, weighted to stand for all. Any prices give a bound, so this risks little."""
    if len(buyers) <= count:
        return buyers
    demand = {}
    for buyer in buyers:
        alone = Buyer(buyer.node, np.ones((1, 1)))
        alone.least_cost(np.array([price]))
        demand[buyer] = alone.answer(np.array([price])).spent[0] + 1e-9
    ranked, sample = sorted(buyers, key=demand.__getitem__), {}
    for ranks in np.array_split(np.arange(len(ranked)), count):
        alike = [ranked[rank] for rank in ranks]
        middle = alike[len(alike) // 2]
        sample[middle] = sum(buyers[x] * demand[x] for x in alike) / demand[middle]
    return sample


class _Planes:
    """The model of the bound. Its variables: prices, each buyer's cost, each context's sales."""

    def __init__(self, weights: np.ndarray, supply: Supply) -> None:
        self.supply, self.contexts = supply, len(supply.shares)
        self.objective = np.concatenate([np.zeros(self.contexts), weights, -supply.shares])
        self.rows: list[np.ndarray] = []
        self.limits: list[float] = []
        self._lefts: set[tuple[int, float]] = set()
        for context in range(self.contexts):
            for left in np.quantile(supply.corners(context), [0, 0.5, 1], method="nearest"):
                self.add_left(context, left)

    def add_plan(self, buyer: int, cost: float, spent: np.ndarray) -> None:
        """The buyer pays no more than it would by this plan."""
        self._add(-spent, self.contexts + buyer, 1.0, cost)

    def add_left(self, context: int, left: float) -> None:
        """The battery earns no less in this context than it would by leaving this much."""
        if (context, left) not in self._lefts:
            self._lefts.add((context, left))
            scale = 1 + left / 1e3  # or a large battery's rows would swamp the others
            self._add(self.supply.sales(context, left) / scale, context - self.contexts, -1 / scale)

    def highest(self, low: np.ndarray, high: np.ndarray) -> tuple[float, np.ndarray] | None:
        """The model's greatest value between these prices, and where it is."""
        bounds = [*zip(low, high), *[(None, None)] * (len(self.objective) - self.contexts)]
        found = scipy.optimize.linprog(
            -self.objective, np.array(self.rows), self.limits, bounds=bounds
        )
        return (-found.fun, found.x[: self.contexts].clip(0)) if found.success else None

    def _add(self, slopes: np.ndarray, variable: int, factor: float, limit: float = 0.0) -> None:
        row = np.pad(slopes, (0, len(self.objective) - self.contexts))
        row[variable] = factor
        self.rows.append(row)
        self.limits.append(limit)


def _search(
    buyers: Mapping[Buyer, float], supply: Supply, energy_weight: float, price: float
) -> np.ndarray:
    """The best prices found, starting from a single one."""
    planes = _Planes(np.array(list(buyers.values())), supply)

    def value(prices: np.ndarray) -> float:
        total = -supply.earnings(prices)
        for context in range(len(prices)):
            planes.add_left(context, supply.best_left(context, prices))
        for index, (buyer, copies) in enumerate(buyers.items()):
            for _ in range(_STEPS):
                plan = buyer.answer(prices + energy_weight)
            cost = plan.cost + energy_weight * plan.spent.sum()
            planes.add_plan(index, cost, plan.spent)
            total += copies * (cost + plan.spent @ prices)
        return total

    centre = np.full(len(supply.shares), price)
    for buyer in buyers:
        buyer.least_cost(centre + energy_weight)
    best, radius = value(centre), 0.5
    for _ in range(_ROUNDS):
        reach = radius * (centre + max(centre.mean(), 0.01) * _MIX)
        found = planes.highest(np.maximum(centre - reach, 0), centre + reach)
        if found is None or found[0] - best <= _TOLERANCE * abs(best) * min(radius, 1) + 1e-9:
            break
        hoped, prices = found
        gain = value(prices) - best
        if _DEBUG: print(_, round(best,4), round(hoped,4), round(best+gain,4), round(radius,3))
        radius *= 2 if gain > (hoped - best) / 2 else 1 if gain > 0 else 0.7
        if gain > 0:
            best, centre = best + gain, prices
    return centre
_STEPS=1;_MIX=0.3;_DEBUG=False
