"""What `solve` returns."""

from typing import NamedTuple, Self

import numpy as np

from esjax.arrays.pytree import short_repr
from esjax.policies.table import TablePolicy


class Solution(NamedTuple):
    """What `solve` found. The optimum and the cost of `policy` both lie in [lower, upper]."""

    cost: float  # the middle of the bounds
    lower: float
    upper: float
    policy: TablePolicy
    # (contexts, queue 1, ..., queue n, battery); 0 for the empty system. The present slot's cost of
    # an age, which no action can change, is not in them.
    values: np.ndarray
    converged: bool
    sweeps: int

    def __repr__(self) -> str:
        return short_repr(self, ("cost", "lower", "upper", "converged", "sweeps"))


class ConstrainedSolution(Solution):
    """A `Solution` under a limit. Its costs hold no multiplier's term, though its `values` do.

    Attributes:
      multiplier: the Lagrange multiplier, which is the rate at which the optimum falls as the limit
        is raised. It is 0 if the limit does not bind.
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
