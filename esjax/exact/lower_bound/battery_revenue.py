"""The most that a battery can earn if energy sells at a price for each context of the harvest.

A slot's sales are price(h) * (charge - left). Credit each charge to the slot before, and they are

    E[price(h') * clip(keep * left + harvest - idle, 0, capacity)] - price(h) * left,

which no longer depends on the charge. So the best `left` in each context bounds every policy. The
expression is linear between whole numbers, which makes it exact for a leak rounded at random.
"""

import numpy as np
import scipy  # its parts load when first used

from esjax.exact.node_mdp import moves
from esjax.model.arrivals.process import Outcomes
from esjax.model.environment import Env

_AGES = 12  # the most into which a context is cut
_AGED_CONTEXTS, _AGED_OUTCOMES = 72, 200_000  # the most that there may be after that
_SPELLS = 3  # the last age is reached after about so many mean spells


class Supply:
    """The harvest and the battery. No array here grows with the capacity.

    Attributes:
      moves: the sparse transition matrix of the harvest's contexts.
      shares: the long-run share of each context.
      mean: the most that can be spent in the mean slot, which takes keeping nothing.
    """

    def __init__(self, env: Env, law: Outcomes) -> None:
        self.moves, self.shares = scipy.sparse.csr_array(moves(law)), law.shares()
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
        self.mean = float(self.shares @ kept) * (1 + 1e-8)

    def earnings(self, prices: np.ndarray) -> float:
        """A number that the mean sales of no policy are above."""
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
            """E[price * max(shift + net, 0)], for each shift."""
            first = np.searchsorted(net, -shift)
            return shift * mass[first] + moment[first]

        kept = self._keep * left
        credit = positive_part(kept) - positive_part(kept - self._capacity)
        return float(left[np.argmax(credit - prices[context] * left)])


def aged(law: Outcomes) -> Outcomes:
    """The same harvest, with each context that lingers cut up by how long it has lasted.

    With one price for a night of random length, the short nights would lend their charge to the
    long ones. An age goes up at random, so that a few of them can span a long spell.
    """
    most = min(_AGES, _AGED_CONTEXTS // law.num_contexts, _AGED_OUTCOMES // len(law.context))
    stays = law.context == law.next_context
    leaving = law.expect(~stays)
    counts = np.where((leaving > 0) & (law.expect(stays) > 0), max(most, 1), 1)
    first, parts = np.cumsum(counts) - counts, []
    for age in range(counts.max()):
        ageing = np.minimum(leaving * counts / _SPELLS, 1) * (age + 1 < counts)
        older = ageing[law.context] * stays
        for step, chance in enumerate((1 - older, older)):
            after = first[law.next_context] + stays * (age + step)
            fields = first[law.context] + age, after, law.amounts, law.probability * chance
            parts.append([x[(age < counts[law.context]) & (chance > 0)] for x in fields])
    return Outcomes(int(counts.sum()), *map(np.concatenate, zip(*parts)))
