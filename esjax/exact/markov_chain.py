"""The long-run mean of a cost along a Markov chain, with bounds that always hold.

A run ends up in one of the chain's *closed classes*: sets of states that it never leaves, and of
which it visits every one. Each class has a mean of its own, and the mean from the start weights
those by the chances of ending there. States are flat indices, and sets of them are masks.

Everything is first tried by iteration, which needs no transition matrix. Where that is slow and the
states are few, they are eliminated one by one as Grassmann, Taksar and Heyman do. That never
subtracts, so it is accurate however slowly the chain mixes.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import scipy  # its parts load when first used

from esjax.exact import bellman
from esjax.exact.value_iteration import AnyArray, Tolerance, iterate

REMEDY = "use esjax.evaluate"  # for a policy whose chain cannot be had
_PATIENCE = 300  # sweeps, after which the closed classes are taken one at a time
_MOST_SWEEPS = 50_000
_MOST_WORK = 4e9  # sweeps times entries of `moves`, which sets a chain's limit on sweeps
_FEW, _FEW_IF_QUICK = 5000, 2000  # the most states that are eliminated

Bounds = tuple[float, float]


class Chance(Protocol):
    """The second half of a step, which leads from a post-decision state to the next state."""

    def expect(self, values: np.ndarray) -> np.ndarray:
        """For each post-decision state, the mean of `values` at the next state."""

    def spread(self, after: np.ndarray) -> np.ndarray:
        """The states that can follow this mask of post-decision states."""


class Kronecker:
    """The `Chance` of independent chains: an array of states has an axis for each one's matrix."""

    def __init__(self, matrices: Sequence[AnyArray]) -> None:
        self._matrices = [bellman.compact(matrix) for matrix in matrices]

    def expect(self, values: np.ndarray) -> np.ndarray:
        for matrix in reversed(self._matrices):
            values = bellman.expect_factor(values, matrix, np)
        return values

    def spread(self, after: np.ndarray) -> np.ndarray:
        for matrix in reversed(self._matrices):
            after = bellman.expect_factor(after.astype(float), matrix.T, np) > 0
        return after


class MarkovChain:
    """A chain in each step of which a policy makes a move, and then chance acts.

    Attributes:
      moves: the sparse chances to go from each state to each post-decision state.
      chance: what leads from there to the next state.
      start: the first state.
    """

    def __init__(
        self, moves: "scipy.sparse.csr_array", chance: Chance, start: int, quick: bool = False
    ) -> None:
        """A `quick` chain gives up within seconds, with wider bounds."""
        self.moves, self.chance, self.start, self.size = moves, chance, start, moves.shape[0]
        self._most_sweeps = int(np.clip(_MOST_WORK // moves.nnz, 1000, _MOST_SWEEPS))
        self._most_eliminated = _FEW
        if quick:
            self._most_sweeps //= 10
            self._most_eliminated = min(_FEW_IF_QUICK, self._most_sweeps)

    @classmethod
    def of_factors(cls, matrices: Sequence[np.ndarray]) -> "MarkovChain":
        """Independent chains with these transition matrices, from the first state of each."""
        stay = scipy.sparse.eye_array(math.prod(map(len, matrices)), format="csr")
        return cls(stay, Kronecker(matrices), 0)

    def expect(self, values: np.ndarray) -> np.ndarray:
        """For each state, the mean of `values` at the next state."""
        return self.moves @ self.chance.expect(values.astype(np.float64, copy=False))

    def _successors(self, states: np.ndarray) -> np.ndarray:
        return self.chance.spread(self.moves.T @ states > 0)

    def _predecessors(self, states: np.ndarray) -> np.ndarray:
        return self.expect(states) > 0

    @functools.cached_property
    def reached(self) -> np.ndarray:
        """The states that a run can visit."""
        return explore(self.start, self.size, self._successors)

    @functools.cached_property
    def closed_classes(self) -> list[np.ndarray]:
        """The closed classes in which a run can end up."""
        # A random pick halves a long line of transient states, where the first would peel off one.
        classes, unassigned, rng = [], self.reached, np.random.default_rng(0)
        while unassigned.any():
            candidates = unassigned
            # A state is in a closed class if all that can follow it can also lead back to it.
            while candidates.any():
                state = int(rng.choice(np.flatnonzero(candidates)))
                descendants = explore(state, self.size, self._successors)
                ancestors = explore(state, self.size, self._predecessors)
                candidates = descendants & ~ancestors
            classes.append(descendants)
            unassigned = unassigned & ~ancestors  # no other closed class can lead here
        return classes

    @property
    def recurrent(self) -> np.ndarray:
        """The states of all closed classes."""
        return functools.reduce(np.logical_or, self.closed_classes)

    def mean(self, cost: np.ndarray, tolerance: Tolerance) -> Bounds:
        """Bounds on the long-run mean of a cost from the start, as close as time allows."""
        bounds = self._iterated(cost, self.reached, 1.0, tolerance, _PATIENCE)
        if tolerance.is_met(*bounds):
            return bounds
        if len(self.closed_classes) == 1:
            return self._class_mean(cost, self.recurrent, tolerance)
        # Means of both signs may cancel, so that a share of each would be too large an error.
        rtol = 0.0 if cost.min() < 0 < cost.max() else tolerance.rtol
        half = Tolerance(rtol / 2, tolerance.atol / 2)
        lows, highs = np.transpose([self._class_mean(cost, x, half) for x in self.closed_classes])
        # Weight each class by the chance of ending there. `at_the_end` takes no negative values,
        # so the least mean is taken off first. Its case 0 is the lows, and case 1 the highs.
        floor = lows.min()
        least, most = self.at_the_end(np.array([lows, highs]) - floor, rtol / 8)
        low, high = floor + least[0, self.start], floor + most[1, self.start]
        return float(low), float(min(high, highs.max()))

    def discounted_total(self, cost: np.ndarray, discount: float, tolerance: Tolerance) -> Bounds:
        """Bounds on the discounted total of a cost from the start, as close as time allows."""
        return self._iterated(cost, self.reached, discount, tolerance, self._most_sweeps)

    def at_the_end(self, values: np.ndarray, rtol: float) -> tuple[np.ndarray, np.ndarray]:
        """Bounds, for each state, on the mean value of the closed class in which it ends up.

        `values` is (cases, closed classes) and never negative. Each bound is (cases, states).
        """
        class_value = values @ np.array(self.closed_classes)
        # A transient state's value is a total reward, which is paid once, on entering a class.
        entry_rewards = [self.expect(case) for case in class_value]
        low, high = self.total(self.reached & ~self.recurrent, entry_rewards, rtol)
        return class_value + low, class_value + high

    def total(
        self, inside: np.ndarray, rewards: Sequence[np.ndarray], rtol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the expected sum of each reward until a run leaves `inside`: (rewards, states).

        The rewards must not be negative, and every run must leave in the end.
        """
        terms = np.array(rewards) * inside  # the mean reward of a later step, from each state
        sums, chance_inside = np.zeros_like(terms), inside.astype(float)  # at that same step
        for _ in range(self._sweeps_for(inside)):
            sums += terms
            terms = np.array([self.expect(term) for term in terms]) * inside
            chance_inside = self.expect(chance_inside) * inside
            if chance_inside.max() <= rtol:
                break
        if chance_inside.max() > rtol and inside.sum() <= self._most_eliminated:
            exact = self._eliminated_total(inside, self._matrix(inside), rewards)
            if np.isfinite(exact).all():
                return exact, exact
        if chance_inside.max() >= 1:
            return sums, np.where(inside, np.inf, sums)
        # The greatest total G is at most max(sums) + max(chance_inside) * G, which bounds G. A run
        # that is still inside has at most G yet to come.
        return sums, sums + chance_inside * sums.max(1, keepdims=True) / (1 - chance_inside.max())

    def _sweeps_for(self, states: np.ndarray) -> int:
        """How long to iterate: among few states, about as long as it takes to eliminate them."""
        count = int(states.sum())
        if count > self._most_eliminated:
            return self._most_sweeps
        # Elimination takes a sweep for each column of its matrix, and then cubic work.
        cubic_work_in_sweeps = count**3 // (3000 * self.size)
        return min(count + cubic_work_in_sweeps, self._most_sweeps)

    def _iterated(
        self, cost: np.ndarray, states: np.ndarray, discount: float, goal: Tolerance, sweeps: int
    ) -> Bounds:
        """Bounds from value iteration on states that no run leaves, for at most so many sweeps.

        They bound the long-run mean of the cost if `discount` is 1, and else its total.
        """

        def residual(values: np.ndarray, _: object) -> np.ndarray:
            return cost + discount * self.expect(values) - values

        low, high = -math.inf, math.inf
        for step in itertools.islice(iterate(residual, np.zeros(self.size), states), sweeps + 1):
            lower, upper = step.bounds(self.start, discount)
            low, high = max(low, lower), min(high, upper)
            if goal.is_met(low, high):
                break
        return low, high

    def _class_mean(self, cost: np.ndarray, states: np.ndarray, tolerance: Tolerance) -> Bounds:
        """Bounds on the long-run mean of a cost within one closed class."""
        bounds = self._iterated(cost, states, 1.0, tolerance, self._sweeps_for(states))
        if tolerance.is_met(*bounds) or states.sum() > self._most_eliminated:
            return bounds
        # The mean is the cost of a round trip from any state, over its length. A state that is
        # seldom visited could make both overflow, so the trip starts from a busy one.
        matrix, visits = self._matrix(states), np.ones(states.sum())
        for _ in range(50):  # a few lazy steps of the chain show roughly where its time is spent
            visits += visits @ matrix
        home = np.flatnonzero(states)[visits.argmax()]
        others = states & (np.arange(self.size) != home)
        among_others = matrix[np.ix_(others[states], others[states])]
        costs, lengths = self._eliminated_total(others, among_others, [cost, np.ones(self.size)])
        if not np.isfinite([costs, lengths]).all():
            return bounds
        mean = (cost[home] + self.expect(costs)[home]) / (1 + self.expect(lengths)[home])
        return float(mean), float(mean)

    def _matrix(self, states: np.ndarray) -> np.ndarray:
        """The dense matrix of the chances to go from one of these states to another."""
        every = np.arange(self.size)
        return np.column_stack([self.expect(every == end)[states] for end in every[states]])

    def _eliminated_total(
        self, inside: np.ndarray, matrix: np.ndarray, rewards: Sequence[np.ndarray]
    ) -> np.ndarray:
        """The expected sum of each reward until a run leaves `inside`, as (rewards, states).

        `matrix` holds the chances to move within `inside`. The sums are 0 outside it, and are not
        finite if leaving is too rare for a float.
        """
        chance_to_leave = self.expect(~inside)  # all states outside count as a single place
        last_columns = np.array([chance_to_leave, *rewards])[:, inside].T
        with np.errstate(all="ignore"):
            eliminated = _eliminate(np.hstack([matrix, last_columns]), len(rewards))
        sums = np.zeros((len(rewards), self.size))
        sums[:, inside] = eliminated[:, 1:].T  # column 0 is the chance ever to leave, which is 1
        return sums


def explore(first: int, size: int, neighbours: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A mask of the states that a breadth-first search finds. `neighbours` maps masks to masks."""
    is_visited = frontier = np.arange(size) == first
    while frontier.any():
        frontier = neighbours(frontier) & ~is_visited
        is_visited = is_visited | frontier
    return is_visited


def _eliminate(rows: np.ndarray, num_rewards: int) -> np.ndarray:
    """For each of some states, where a run from it leaves them, and what it has earned by then.

    Each state has a row: its chances to go to each of those states, then to each place outside, and
    last its rewards. The result has only the columns after those of the states themselves.
    """
    if len(rows) == 1:
        # The chance of leaving is summed, where 1 minus that of staying would lose its digits.
        return rows[:, 1:] / rows[0, 1:-num_rewards].sum()
    half, rest = len(rows) // 2, len(rows) - len(rows) // 2
    # The first half is eliminated, which redirects the second half's moves into it.
    first = _eliminate(rows[:half], num_rewards)
    second = _eliminate(rows[half:, half:] + rows[half:, :half] @ first, num_rewards)
    # A run from the first half either leaves directly, or goes on as one from the second does.
    return np.vstack([first[:, rest:] + first[:, :rest] @ second, second])
