"""What `solve` returns."""

from typing import Any, NamedTuple, Self

import numpy as np

from esjax.arrays.pytree import short_repr


class Solution(NamedTuple):
    """What `solve` found. The optimum and the cost of `policy` both lie in [lower, upper].

    Attributes:
      cost: the least long-run cost per slot, or the least total under a discount or a horizon,
        within the tolerance. For a model with a reward it is the greatest reward. If the solve did
        not converge, it is what `policy` achieves.
      lower: a certified lower bound.
      upper: a certified upper bound.
      policy: the optimal table. Its `actions` have the axes of `values`, and one more for the node.
        For a model they are (states, k), and under a horizon (slots, states, k).
      values: the relative values, with the axes (context, queue 1, ..., queue n, battery), and 0
        for the empty system. The first axis has length 1 if there is no context. They leave out the
        present slot's cost of an age, which no action can change. A model's have an axis for each
        part. Under a discount or a horizon they are the totals from each state.
      converged: whether the bounds met the tolerance.
      sweeps: how many sweeps of value iteration it took.
    """

    cost: float
    lower: float
    upper: float
    policy: Any
    values: np.ndarray
    converged: bool
    sweeps: int

    def __repr__(self) -> str:
        return short_repr(self, ("cost", "lower", "upper", "converged", "sweeps"))


class ConstrainedSolution(Solution):
    """A `Solution` under a limit. Its costs hold no multiplier's term, though its `values` do.

    Its `policy` is a table, or a coin that picks one of two tables in each slot. Either can be
    saved, exported to C and given to `exact_cost`.

    Attributes:
      multiplier: the Lagrange multiplier, which is the rate at which the optimum falls as the limit
        is raised. It is 0 if the limit does not bind. For `max_loss`, it is the extra `drop_weight`
        that would do the same, times the data that arrives in a slot.
      achieved: the policy's own loss or energy, which is at most the limit.
    """

    multiplier: float = 0.0
    achieved: float = 0.0

    @classmethod
    def of(cls, solution: Solution, multiplier: float, achieved: float) -> Self:
        """The same seven fields, with these two attributes beside them."""
        extended = cls(*solution)
        extended.multiplier, extended.achieved = multiplier, achieved
        return extended

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, multiplier={self.multiplier}, achieved={self.achieved})"
