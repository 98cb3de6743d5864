"""A node's subproblem when the price of energy depends on the harvest's context, which it sees.

A day is a slow cycle, on which the usual bounds of value iteration would close very slowly. But no
policy changes the stationary share of a context h, so for any values V,

    optimal cost >= sum over h of share(h) * min over s of (T V - V)(s, h).

The sweeps then need only outlast the mixing time of the node itself.
"""

import math
from typing import NamedTuple

import numpy as np

from esjax.exact.factored_mdp import reachable
from esjax.exact.lower_bound.battery_revenue import BatteryRevenue
from esjax.exact.node_mdp import NodeMDP
from esjax.exact.value_iteration import DAMPING, rounding_error

_SWEEPS = 12  # in a round; convergence is tested after each round
# For an estimate: the most rounds, and the change at which they stop.
_ROUGH_ROUNDS, _ROUGH = 20, 1e-2
# For a bound: the most rounds, and the relative gap at which they stop.
_FINE_ROUNDS, _FINE = 100, 1e-4


class NodeResponse(NamedTuple):
    """The long-run averages of a node's best response to some prices."""

    cost: float  # per slot, with its payments for energy
    # (resources, contexts) the mean use of each resource in each context, times its share.
    spent: np.ndarray


class PricedNode:
    """A `NodeMDP` joined with the harvest's context, in arrays of (node states, harvest contexts).

    Each call starts from the values and the occupation measure that the last call left. Prices have
    the shape (resources, harvest contexts); see `NodeMDP.payments`.
    """

    def __init__(self, node: NodeMDP, battery: BatteryRevenue) -> None:
        self.node, self._shares, self._harvest = node, battery.shares, battery.matrix
        self._harvest_back, self._sent = battery.matrix.T, node.sending.T
        contexts = reachable([node.fading, node.contexts, battery.matrix.toarray()])
        queues = len(node.arrivals) // len(node.contexts)
        self._possible = contexts.repeat(queues, 1).reshape(node.size, -1) & node.possible[:, None]
        self._values = np.zeros(self._possible.shape)
        self._occupancy = self._possible * self._shares / np.maximum(self._possible.sum(0), 1)

    def best_response(self, prices: np.ndarray) -> NodeResponse:
        """Estimates the optimal policy at these prices, and then its stationary distribution."""
        paid, usage = self.node.payments(prices), self.node.usage[: len(prices), ..., None]
        for _ in range(_ROUGH_ROUNDS):
            before = self._values
            q = self._iterate(paid)
            if (self._occupancy * np.abs(self._values - before)).sum() < _ROUGH:
                break
        # (options, states, contexts) whether each option is the best.
        chosen = q.argmin(0) == np.arange(len(q))[:, None, None]
        for _ in range(_ROUGH_ROUNDS):
            before = self._occupancy
            for _ in range(_SWEEPS):
                sent = self._sent @ (chosen * self._occupancy).reshape(-1, len(self._shares))
                after = (self._harvest_back @ self.node.propagate(sent).T).T
                self._occupancy = self._occupancy + DAMPING * (after - self._occupancy)
            if np.abs(self._occupancy - before).sum() < _ROUGH:
                break
        cost = (self._occupancy * (q.min(0) - self._values)).sum()
        spent = [(chosen * self._occupancy * taken).sum((0, 1)) for taken in usage]
        return NodeResponse(float(cost), np.stack(spent))

    def cost_bound(self, prices: np.ndarray) -> float:
        """A rigorous lower bound on the node's optimal cost at these prices."""
        paid, best, met = self.node.payments(prices), -math.inf, self._shares > 0
        shares, states = self._shares[met], self._possible[:, met]
        for _ in range(_FINE_ROUNDS):
            q = self._iterate(paid)
            residual = (q.min(0) - self._values)[:, met]
            low = float(shares @ residual.min(0, where=states, initial=np.inf))
            high = float(shares @ residual.max(0, where=states, initial=-np.inf))
            best = max(best, low - rounding_error(self._values, low, 3, self._possible))
            if high - low <= _FINE * max(low, 0.1):
                break
        return best

    def _iterate(self, paid: np.ndarray) -> np.ndarray:
        """Runs a round of value iteration, and returns the action values after it."""
        for _ in range(_SWEEPS):
            self._values = self._values + DAMPING * (self._q(paid).min(0) - self._values)
        # Subtracting a constant for each context changes neither the policy nor the bound.
        self._values -= self._values[self._possible.argmax(0), np.arange(len(self._shares))]
        return self._q(paid)

    def _q(self, paid: np.ndarray) -> np.ndarray:
        return self.node.action_values((self._harvest @ self._values.T).T, paid)
