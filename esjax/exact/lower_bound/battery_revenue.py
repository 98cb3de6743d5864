"""The battery's subproblem in the Lagrangian relaxation: the most that it can earn by selling.

Energy has a price for each context h of the harvest, so a slot earns price(h) * (charge - left),
where `left` is the charge after sending. Credit each slot's charge to the slot before, and it earns

    E[price(h') * clip(keep * left + harvest - idle, 0, capacity)] - price(h) * left,

where `keep` is 1 - leakage. This no longer depends on the charge, so the best `left` in each
context bounds the revenue of every policy. The expression is linear between whole numbers, which
makes it exact for a leak that is rounded at random.
"""

import numpy as np

from esjax.exact.contexts import context_matrix
from esjax.model.arrivals.process import Outcomes
from esjax.model.environment import Env

_MOST_STAGES = 12  # the most stages into which `split_by_duration` splits a context
_MOST_CONTEXTS, _MOST_OUTCOMES = 72, 200_000  # the most that the split harvest may have
_SPELLS = 3  # the last stage is reached after about this many mean sojourn times


class BatteryRevenue:
    """The revenue of a battery under a given harvest. No array here grows with the capacity.

    Attributes:
      matrix: the transition matrix of the harvest's contexts.
      shares: the stationary distribution of the contexts.
      mean: an upper bound on the mean energy spent in a slot, met by always emptying the battery.
    """

    def __init__(self, env: Env, law: Outcomes) -> None:
        self.matrix, self.shares = context_matrix(law), law.shares()
        self._capacity = float(env.energy_buffer)
        # The simulator computes the leak in float32, so it may lose slightly less than this.
        self._keep = 1 - float(env.battery.leakage) * (1 - 2.0**-22)
        # Idling is rounded at random, so each harvest gives two outcomes of the net gain.
        idle, chance_of_more = divmod(float(env.battery.idle_energy), 1)
        net = np.concatenate([law.amounts[:, 0] - idle - extra for extra in (0, 1)])
        chances = np.outer([1 - chance_of_more, chance_of_more], law.probability).ravel()
        context, next_context = np.tile(law.context, 2), np.tile(law.next_context, 2)
        order = np.lexsort((net, context))
        order = order[chances[order] > 0]
        ends = np.searchsorted(context[order], np.arange(1, law.num_contexts))
        # For each context: the net gains in rising order, their chances, and the next contexts.
        self._laws = [(net[x], chances[x], next_context[x]) for x in np.split(order, ends)]
        stored_by_context = np.bincount(context, chances * np.clip(net, 0, self._capacity))
        self.mean = float(self.shares @ stored_by_context) * (1 + 1e-8)

    def upper_bound(self, prices: np.ndarray) -> float:
        """An upper bound on the mean revenue per slot of any policy, at these prices."""
        sales = [self.sales(h, self.best_left(h, prices)) @ prices for h in range(len(prices))]
        rounding = (1e-8 * self.mean + 1e-13 * self._capacity) * prices.max()
        return float(self.shares @ sales + rounding)

    def sales(self, context: int, left: float) -> np.ndarray:
        """What a slot in `context` earns by leaving `left`, as a coefficient for each price."""
        net, chances, next_context = self._laws[context]
        charges = np.clip(self._keep * left + net, 0, self._capacity)
        units = np.bincount(next_context, chances * charges, len(self.shares))
        units[context] -= left
        return units

    def breakpoints(self, context: int) -> np.ndarray:
        """The values of `left` at which the piecewise linear revenue can have its maximum.

        They are 0, the capacity, and each value at which some harvest exactly fills the battery.
        """
        net, _, _ = self._laws[context]
        filling_lefts = (self._capacity - net) / self._keep
        return np.union1d([0, self._capacity], np.clip(filling_lefts, 0, self._capacity))

    def best_left(self, context: int, prices: np.ndarray) -> float:
        """The charge to leave in this context that maximises the revenue."""
        net, chances, next_context = self._laws[context]
        weights, left = chances * prices[next_context], self.breakpoints(context)
        # The sums of the weights, and of their products with `net`, from each outcome on.
        mass, moment = (np.append(np.cumsum(x[::-1])[::-1], 0) for x in (weights, weights * net))

        def positive_part(shift: np.ndarray) -> np.ndarray:
            """E[price * max(shift + net, 0)], for each shift."""
            first = np.searchsorted(net, -shift)
            return shift * mass[first] + moment[first]

        after_leak = self._keep * left
        # clip(x, 0, capacity) is max(x, 0) - max(x - capacity, 0).
        credit = positive_part(after_leak) - positive_part(after_leak - self._capacity)
        return float(left[np.argmax(credit - prices[context] * left)])


def split_by_duration(law: Outcomes) -> Outcomes:
    """The same harvest, with each persistent context split into stages by how long it has lasted.

    More contexts mean more prices, and so a tighter bound. With one price for a night of random
    length, the relaxation would let short nights lend their charge to long ones. The stage advances
    at random, so that a few stages can span a long sojourn.
    """
    most = min(_MOST_STAGES, _MOST_CONTEXTS // law.num_contexts, _MOST_OUTCOMES // len(law.context))
    stays = law.context == law.next_context
    leave_chance = law.expect(~stays)  # by context, as are the next two
    stages = np.where((leave_chance > 0) & (law.expect(stays) > 0), max(most, 1), 1)
    first = np.cumsum(stages) - stages  # the new number of its stage 0
    parts = []
    for stage in range(stages.max()):
        # A sojourn lasts 1 / leave_chance, and the stages together span `_SPELLS` of those.
        advancing = np.where(stage + 1 < stages, np.minimum(leave_chance * stages / _SPELLS, 1), 0)
        advance = np.where(stays, advancing[law.context], 0)  # its chance, for each outcome
        # Each outcome splits in two: the stage holds or advances. A new context starts at stage 0.
        for step, chance in ((0, 1 - advance), (1, advance)):
            target = first[law.next_context] + np.where(stays, stage + step, 0)
            fields = first[law.context] + stage, target, law.amounts, law.probability * chance
            exists = (stage < stages[law.context]) & (chance > 0)
            parts.append([field[exists] for field in fields])
    return Outcomes(int(stages.sum()), *map(np.concatenate, zip(*parts)))
