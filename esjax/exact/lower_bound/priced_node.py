"""A node that sees the harvest's context, and pays that context's price for its energy.

A day is a slow cycle, on which value iteration would crawl. But no policy changes the share of a
context, so the least residual in each, weighted by those shares, already bounds the cost. Sweeps
then need only outlast the node's own memory.
"""

import math
from typing import NamedTuple

import numpy as np

from esjax.exact.lower_bound.battery_revenue import Supply
from esjax.exact.node_mdp import Node
from esjax.exact.value_iteration import slack

_DAMPING = 0.9  # so that a node with a cycle of its own settles
_STRIDE = 12  # sweeps between tests for convergence
_ROUGH_STRIDES, _ROUGH = 20, 1e-2  # for an estimate: the most strides, and the change in the last
_FINE_STRIDES, _FINE = 100, 1e-4  # for a bound: the most strides, and its relative width


class NodeResponse(NamedTuple):
    """The long-run means of a node's policy at some prices."""

    cost: float  # payments included
    spent: np.ndarray  # (contexts,) the energy that it buys in each, per slot of all


class Buyer:
    """Its arrays are (node's states, harvest's contexts). Each call starts from the last."""

    def __init__(self, node: Node, supply: Supply) -> None:
        self.node, self._shares = node, supply.shares
        self._moves, self._back, self._sent = supply.moves, supply.moves.T, node.sending.T
        self._possible = self._reach()
        self._values = np.zeros(self._possible.shape)
        self._visits = self._possible * self._shares / np.maximum(self._possible.sum(0), 1)

    def answer(self, prices: np.ndarray) -> NodeResponse:
        """An estimate of the best plan at these prices."""
        energy = self.node.energy[..., None]
        paid = energy * prices
        for _ in range(_ROUGH_STRIDES):
            before = self._values
            offers = self._improve(paid)
            if (self._visits * np.abs(self._values - before)).sum() < _ROUGH:
                break
        chosen = offers.argmin(0) == np.arange(len(offers))[:, None, None]
        for _ in range(_ROUGH_STRIDES):
            before = self._visits
            for _ in range(_STRIDE):
                sent = self._sent @ (chosen * self._visits).reshape(-1, len(prices))
                after = (self._back @ self.node.spread(sent).T).T
                self._visits = self._visits + _DAMPING * (after - self._visits)
            if np.abs(self._visits - before).sum() < _ROUGH:
                break
        cost = (self._visits * (offers.min(0) - self._values)).sum()
        return NodeResponse(float(cost), (chosen * self._visits * energy).sum((0, 1)))

    def least_cost(self, prices: np.ndarray) -> float:
        """A number that the node's cost at these prices is not below."""
        paid, best, met = self.node.energy[..., None] * prices, -math.inf, self._shares > 0
        shares, states = self._shares[met], self._possible[:, met]
        for _ in range(_FINE_STRIDES):
            offers = self._improve(paid)
            residual = (offers.min(0) - self._values)[:, met]
            low = float(shares @ residual.min(0, where=states, initial=np.inf))
            high = float(shares @ residual.max(0, where=states, initial=-np.inf))
            best = max(best, low - slack(self._values, low, 3, self._possible))
            if high - low <= _FINE * max(low, 0.1):
                break
        return best

    def _improve(self, paid: np.ndarray) -> np.ndarray:
        """Makes a stride of sweeps, and returns the worth of each offer after it."""
        for _ in range(_STRIDE):
            self._values = self._values + _DAMPING * (self._offers(paid).min(0) - self._values)
        # A constant for each context changes no choice and no bound.
        self._values -= self._values[self._possible.argmax(0), np.arange(len(self._shares))]
        return self._offers(paid)

    def _offers(self, paid: np.ndarray) -> np.ndarray:
        return self.node.offers((self._moves @ self._values.T).T, paid)

    def _reach(self) -> np.ndarray:
        """The states that can occur. Clocks that start together, for one, stay in step."""
        own = self.node.moves
        seen, count = np.zeros((len(own), len(self._shares)), bool), 0
        seen[0, 0] = True
        while count < (count := seen.sum()):
            seen |= own.T @ (self._back @ seen.T).T > 0
        return np.repeat(seen, self.node.size // len(own), 0) & self.node.possible[:, None]
