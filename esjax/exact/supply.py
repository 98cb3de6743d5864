"""The most that a battery can earn if energy sells at a price for each context of the harvest.

A slot's sales are price(h) * (charge - left). Credit each charge to the slot before, and they are

    E[price(h') * clip(keep * left + harvest - idle, 0, capacity)] - price(h) * left,

which no longer depends on the charge. So the best `left` in each context bounds every policy. The
expression is linear between whole numbers, which makes it exact for a leak rounded at random.
"""

import numpy as np

from esjax.exact.nodes import moves
from esjax.model.environment import Env


class Supply:
    """The harvest and the battery. No array here grows with the capacity.

    Attributes:
      harvest: the law of the harvest.
      moves: the transition matrix of its contexts.
      shares: the long-run share of each context.
      mean: the most that can be spent in the mean slot, which takes keeping nothing.
    """

    def __init__(self, env: Env) -> None:
        (self.harvest,) = (law,) = env.processes[-1].outcomes()
        self.moves, self.shares = moves(law), law.shares()
        self._capacity = float(env.energy_buffer)
        # A slot works out its leak in float32, so it may lose a little less.
        self._keep = 1 - float(env.battery.leakage) * (1 - 2.0**-22)
        idle, more = divmod(float(env.battery.idle_energy), 1)
        net = np.concatenate([law.amounts[:, 0] - idle - extra for extra in (0, 1)])
        chances = np.outer([1 - more, more], law.probability).ravel()
        context, after = np.tile(law.context, 2), np.tile(law.next_context, 2)
        order = np.lexsort((net, context))
        order = order[chances[order] > 0]
        ends = np.searchsorted(context[order], np.arange(1, law.num_contexts))
        self._laws = [(net[x], chances[x], after[x]) for x in np.split(order, ends)]
        kept = np.bincount(context, chances * np.clip(net, 0, self._capacity))
        self.mean = float(self.shares @ kept)

    def earnings(self, prices: np.ndarray) -> float:
        """A number that the mean sales of no policy are above."""
        if np.ptp(prices) == 0:
            return float(prices[0]) * self.mean * (1 + 1e-8)
        sales = [self.sales(h, self.best_left(h, prices)) @ prices for h in range(len(prices))]
        rounding = (1e-8 * self.mean + 1e-13 * self._capacity) * prices.max()
        return float(self.shares @ sales + rounding)

    def sales(self, context: int, left: float) -> np.ndarray:
        """The units sold at each price, for a slot in this context that leaves this much."""
        net, chances, after = self._laws[context]
        charges = np.clip(self._keep * left + net, 0, self._capacity)
        units = np.bincount(after, chances * charges, len(self.shares))
        units[context] -= left
        return units

    def corners(self, context: int) -> np.ndarray:
        """The amounts left at which sales can peak: the two ends, and where a harvest just fits."""
        fits = (self._capacity - self._laws[context][0]) / self._keep
        return np.union1d([0, self._capacity], np.clip(fits, 0, self._capacity))

    def best_left(self, context: int, prices: np.ndarray) -> float:
        """The amount to leave in this context that earns most."""
        net, chances, after = self._laws[context]
        worth, left = chances * prices[after], self.corners(context)
        mass, moment = (np.append(np.cumsum(x[::-1])[::-1], 0) for x in (worth, worth * net))

        def positive_part(shift: np.ndarray) -> np.ndarray:
            first = np.searchsorted(net, -shift)
            return shift * mass[first] + moment[first]

        kept = self._keep * left
        credit = positive_part(kept) - positive_part(kept - self._capacity)
        return float(left[np.argmax(credit - prices[context] * left)])
