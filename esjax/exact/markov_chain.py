"""The long-run mean of a cost along a Markov chain, with bounds that always hold.

A run ends up in one of the chain's closed classes, and each class has a mean of its own. The mean
from the start weights those by the chances of ending there.

Everything is first tried by iteration, which needs no transition matrix. Where that is slow and the
states are few, they are eliminated one by one as Grassmann, Taksar and Heyman do. That never
subtracts, so it is accurate however slowly the chain mixes.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy  # its parts load when first used

from esjax.exact import bellman
from esjax.exact.value_iteration import iterate

REMEDY = "use esjax.evaluate"  # for a policy whose chain cannot be had
_PATIENCE = 300  # sweeps, after which the closed classes are taken one at a time
_MOST_SWEEPS = 50_000
_FEW, _FEW_IF_QUICK = 5000, 2000  # the most states that are eliminated


class Moves(NamedTuple):
    """The first half of a step: it takes `state[k]` to `after[k]` with `probability[k]`."""

    state: np.ndarray
    after: np.ndarray
    probability: np.ndarray


class Chance(Protocol):
    """The second half of a step, which leads from a post-decision state to one of `size` states."""

    size: int

    def expect(self, values: np.ndarray) -> np.ndarray:
        """For each post-decision state, the mean of `values` at the next state."""

    def spread(self, after: np.ndarray) -> np.ndarray:
        """The states that can follow this mask of post-decision states."""

    def between(self, after: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The dense matrix of the chances to go from these post-decision states to these states."""


class Kronecker:
    """The `Chance` of independent factors: an array of states has an axis for each matrix."""

    def __init__(self, matrices: Sequence[np.ndarray]) -> None:
        self._matrices, self._shape = matrices, [len(matrix) for matrix in matrices]
        self._compact = [bellman.compact(matrix) for matrix in matrices]
        self._edges = [(matrix.T > 0).astype(np.float32) for matrix in self._compact]
        self.size = math.prod(self._shape)

    def expect(self, values: np.ndarray) -> np.ndarray:
        for matrix in reversed(self._compact):
            values = bellman.expect_factor(values, matrix, np)
        return values

    def spread(self, after: np.ndarray) -> np.ndarray:
        for matrix, size in zip(self._edges, self._shape):
            after = (matrix @ after.reshape(size, -1)).T > 0
        return after.ravel()

    def between(self, after: np.ndarray, ends: np.ndarray) -> np.ndarray:
        rows, columns = np.unravel_index(after, self._shape), np.unravel_index(ends, self._shape)
        blocks = (x[np.ix_(row, column)] for x, row, column in zip(self._matrices, rows, columns))
        return functools.reduce(np.multiply, blocks)


class MarkovChain:
    """In a step, a move is made, and then the chance acts.

    States are flat indices, and sets of them are masks. A `quick` chain gives up within seconds,
    with wider bounds.
    """

    def __init__(self, moves: Moves, chance: Chance, start: int, quick: bool = False) -> None:
        self.state, self.after, self.probability = moves
        self.chance, self.start, self.size = chance, start, chance.size
        self._few = _FEW_IF_QUICK if quick else _FEW
        affordable = int(np.clip(4e9 // len(self.state), 1000, _MOST_SWEEPS))
        self._most_sweeps = affordable // 10 if quick else affordable

    @classmethod
    def of_factors(cls, matrices: Sequence[np.ndarray]) -> "MarkovChain":
        """Independent chains side by side, from the first state of each."""
        chance = Kronecker(matrices)
        every = np.arange(chance.size)
        return cls(Moves(every, every, np.ones(chance.size)), chance, 0)

    def expect_move(self, values: np.ndarray) -> np.ndarray:
        """For each state, the mean of `values` after the first half of a step."""
        return np.bincount(self.state, values[self.after] * self.probability, self.size)

    def expect(self, values: np.ndarray) -> np.ndarray:
        """For each state, the mean of `values` at the next state."""
        return self.expect_move(self.chance.expect(values.astype(np.float64, copy=False)))

    def following(self, start: int) -> np.ndarray:
        """This state, and those that can come after it."""
        seen = new = np.arange(self.size) == start
        while new.any():
            after = np.bincount(self.after[new[self.state]], minlength=self.size) > 0
            new = self.chance.spread(after) & ~seen
            seen = seen | new
        return seen

    def leading_to(self, target: int) -> np.ndarray:
        """This state, and those that can come before it."""
        seen = new = np.arange(self.size) == target
        while new.any():
            new = (self.expect(new) > 0) & ~seen
            seen = seen | new
        return seen

    @functools.cached_property
    def reached(self) -> np.ndarray:
        """The states that a run can visit."""
        return self.following(self.start)

    @functools.cached_property
    def closed_classes(self) -> list[np.ndarray]:
        """The sets of states in which a run can end up, and then visits every state for ever."""
        # A random pick halves a long line of transient states, where the first would peel off one.
        classes, left, rng = [], self.reached, np.random.default_rng(0)
        while left.any():
            candidates = left
            while candidates.any():
                state = int(rng.choice(np.flatnonzero(candidates)))
                ahead, behind = self.following(state), self.leading_to(state)
                candidates = ahead & ~behind
            classes.append(ahead)
            left = left & ~behind
        return classes

    @property
    def recurrent(self) -> np.ndarray:
        """The states of all closed classes."""
        return functools.reduce(np.logical_or, self.closed_classes)

    def mean(self, cost: np.ndarray, rtol: float, atol: float) -> tuple[float, float]:
        """Bounds on the long-run mean of a cost from the start, as close as time allows."""
        low, high = self._iterated(cost, self.reached, 1.0, rtol, atol, _PATIENCE)
        if high - low <= max(rtol * abs(low), atol):
            return low, high
        if len(self.closed_classes) == 1:
            return self._class_mean(cost, self.recurrent, rtol, atol)
        if cost.min() < 0 < cost.max():  # the classes' means may cancel, so a share is too much
            rtol = 0.0
        means = [self._class_mean(cost, x, rtol / 2, atol / 2) for x in self.closed_classes]
        lows, highs = np.transpose(means)
        floor = lows.min()
        least, most = self.at_the_end([lows - floor, highs - floor], rtol / 8)
        low, high = floor + least[0, self.start], floor + most[1, self.start]
        return float(low), float(min(high, highs.max()))

    def discounted_total(
        self, cost: np.ndarray, discount: float, rtol: float, atol: float
    ) -> tuple[float, float]:
        """Bounds on the discounted total of a cost from the start, as close as time allows."""
        return self._iterated(cost, self.reached, discount, rtol, atol, self._most_sweeps)

    def at_the_end(self, values: Sequence[np.ndarray], rtol: float) -> list[np.ndarray]:
        """Bounds, for each state, on the mean value of the closed class in which it ends up.

        A row of `values` has a number, at least 0, for each class, and gives a row of each bound.
        """
        known = np.array(values) @ np.array(self.closed_classes)
        on_entering = [self.expect(row) for row in known]
        bounds = self.total(self.reached & ~self.recurrent, on_entering, rtol)
        return [known + bound for bound in bounds]

    def total(
        self, inside: np.ndarray, rewards: Sequence[np.ndarray], rtol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the sum of each reward until a run leaves `inside`: (rewards, states).

        The rewards must not be negative, and every run must leave in the end.
        """
        terms = np.array(rewards) * inside
        sums, staying = np.zeros_like(terms), inside * 1.0
        for _ in range(self._sweeps_for(inside)):
            sums += terms
            terms = np.array([self.expect(term) for term in terms]) * inside
            staying = self.expect(staying) * inside
            if staying.max() <= rtol:
                break
        if staying.max() > rtol and inside.sum() <= self._few:
            exact = self._eliminated_total(inside, rewards)
            if np.isfinite(exact).all():
                return exact, exact
        if staying.max() >= 1:
            return sums, np.where(inside, np.inf, sums)
        # A run that is still inside has at most the greatest of all sums yet to come.
        return sums, sums + staying * sums.max(1, keepdims=True) / (1 - staying.max())

    def _sweeps_for(self, states: np.ndarray) -> int:
        """How long to iterate: among few states, about as long as it takes to eliminate them."""
        count = int(states.sum())
        if count > self._few:
            return self._most_sweeps
        return min(count**3 // (3000 * self.size), self._most_sweeps)

    def _iterated(
        self,
        cost: np.ndarray,
        closed: np.ndarray,
        discount: float,
        rtol: float,
        atol: float,
        sweeps: int,
    ) -> tuple[float, float]:
        """The best `Iterate.bounds` of at most so many sweeps over a closed set of states."""

        def residual(values: np.ndarray, _: object) -> np.ndarray:
            return cost + discount * self.expect(values) - values

        low, high = -math.inf, math.inf
        for now in itertools.islice(iterate(residual, np.zeros(self.size), closed), sweeps + 1):
            lower, upper = now.bounds(self.start, discount)
            low, high = max(low, lower), min(high, upper)
            if high - low <= max(rtol * abs(low), atol):
                break
        return low, high

    def _class_mean(
        self, cost: np.ndarray, states: np.ndarray, rtol: float, atol: float
    ) -> tuple[float, float]:
        """Bounds on the mean within one closed class."""
        low, high = self._iterated(cost, states, 1.0, rtol, atol, self._sweeps_for(states))
        if high - low <= max(rtol * abs(low), atol) or states.sum() > self._few:
            return low, high
        # The mean is the cost of a round trip from any state, over its length. A state that is
        # seldom visited could make both overflow.
        matrix, visits = self._matrix(states), np.ones(states.sum())
        for _ in range(50):
            visits += visits @ matrix
        home, away = np.flatnonzero(states)[visits.argmax()], states.copy()
        away[home] = False
        sums = self._eliminated_total(away, [cost, np.ones(self.size)])
        if not np.isfinite(sums).all():
            return low, high
        spent, slots = cost[home] + self.expect(sums[0])[home], 1 + self.expect(sums[1])[home]
        return float(spent / slots), float(spent / slots)

    def _eliminated_total(self, inside: np.ndarray, rewards: Sequence[np.ndarray]) -> np.ndarray:
        """The sums that `total` bounds. They are not finite if leaving is too rare for a float."""
        columns = np.array([self.expect(~inside), *rewards])[:, inside].T
        sums = np.zeros((len(rewards), self.size))
        with np.errstate(all="ignore"):
            exits = _eliminate(np.hstack([self._matrix(inside), columns]), len(rewards))
        sums[:, inside] = exits[:, 1:].T
        return sums

    def _matrix(self, states: np.ndarray) -> np.ndarray:
        """The dense matrix of the chances to go from one of these states to another."""
        kept = states[self.state]
        middles, which = np.unique(self.after[kept], return_inverse=True)
        rows = np.cumsum(states)[self.state[kept]] - 1
        moves = scipy.sparse.csc_array((self.probability[kept], (rows, which)))
        ends, dense = np.flatnonzero(states), np.zeros((states.sum(),) * 2)
        for first in range(0, len(middles), 1024):
            piece = slice(first, first + 1024)
            dense += moves[:, piece] @ self.chance.between(middles[piece], ends)
        return dense


def _eliminate(rows: np.ndarray, rewards: int) -> np.ndarray:
    """Where a run leaves some states, and what it has earned by then.

    Each state has a row: its chances to go to each of those states, then to each place outside, and
    last its rewards. The result has only the columns after those of the states themselves.
    """
    if len(rows) == 1:
        return rows[:, 1:] / rows[0, 1:-rewards].sum()
    half, rest = len(rows) // 2, len(rows) - len(rows) // 2
    # The first half is eliminated, which redirects the second half's moves into it.
    first = _eliminate(rows[:half], rewards)
    second = _eliminate(rows[half:, half:] + rows[half:, :half] @ first, rewards)
    return np.vstack([first[:, rest:] + first[:, :rest] @ second, second])
