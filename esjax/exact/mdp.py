"""What the exact methods need of a system, and the search for its least cost under any objective.

`env_mdp` gives the paper's system this form, and `derived.mdp` any model. Everything here is a
cost, so a model's reward appears with its sign turned. For any values V, T V is their Bellman
backup, and the *residual* T V - V bounds the optimum; see `value_iteration`.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import short_repr
from esjax.exact.markov_chain import Bounds, MarkovChain
from esjax.exact.value_iteration import AnyArray, Iterate, Tolerance, iterate, span
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator
from esjax.policies.base import Policy
from esjax.policies.table import ModelTable, TablePolicy, TimedTable

Table = ModelTable | TablePolicy
_FIRST_CHECK = 100  # sweeps, after which `Mdp.mean_bounds` is tried now and then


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
    policy: Table | TimedTable
    values: np.ndarray
    converged: bool
    sweeps: int

    def __repr__(self) -> str:
        return short_repr(self, ("cost", "lower", "upper", "converged", "sweeps"))


class Mdp(abc.ABC):
    """A system under one objective. Arrays over its states are flat."""

    system: Simulator
    objective: Objective
    size: int  # the number of states
    start: int  # the first state
    unit: float  # the objective's value if every slot has the least cost that is not 0
    floor = -math.inf  # a number that the objective is never below
    is_small = True  # whether a policy's chain is cheap enough to look at during a solve

    @property
    @abc.abstractmethod
    def states(self) -> np.ndarray | None:
        """A mask of states that holds the first and that no policy leaves, or None for all."""

    @abc.abstractmethod
    def residual(self, values: AnyArray, spare: AnyArray | None = None) -> AnyArray:
        """`T values - values`, under the objective's discount. It may overwrite `spare`."""

    @abc.abstractmethod
    def greedy(self, values: AnyArray) -> tuple[AnyArray, Table]:
        """The residual, and the policy that attains it."""

    @abc.abstractmethod
    def chain(self, policy: Policy, quick: bool = False) -> tuple[MarkovChain, np.ndarray]:
        """The Markov chain of a policy, and the mean cost of a slot from each state."""

    @abc.abstractmethod
    def mean_bounds(self, residual: AnyArray, policy: Table, sweeps: int, width: float) -> Bounds:
        """Bounds on the least long-run mean from the start, from what `greedy` gave.

        They can close, to about `width`, even if that mean differs from state to state. They take
        more pains after more `sweeps`.
        """

    @abc.abstractmethod
    def rounding_error(self, values: AnyArray, cost: float) -> float:
        """How far rounding can have moved the residual of these values, which is about `cost`."""

    @abc.abstractmethod
    def to_table(self, values: np.ndarray) -> np.ndarray:
        """A flat array, given the axes of `Solution.values`."""

    def from_table(self, table: np.ndarray) -> np.ndarray:
        """The inverse of `to_table`."""
        return table.ravel()

    def placed(self, values: AnyArray, dtype: type) -> AnyArray:
        """A copy of some values in this type, on the host or the device as `residual` wants."""
        return np.array(values, dtype)

    def final_values(self) -> np.ndarray:
        """The values at a horizon."""
        return np.zeros(self.size)

    def chains(self, policy: Policy) -> Callable[[int], tuple[MarkovChain, np.ndarray]]:
        """`chain` as a function of the slot, for a policy that may depend on that."""
        if isinstance(policy, TimedTable):
            return lambda slot: self.chain(policy.in_slot(self.system, slot))
        stationary = self.chain(policy)
        return lambda slot: stationary


class Checkpoint(NamedTuple):
    """The state of a solve, from which it continues exactly as it would have without a break."""

    values: AnyArray  # flat; if they are float32, so are all sweeps but the last few
    sweeps: int


# Is told each sweep's number and bounds. The checkpoint is None except every few sweeps, and must
# be copied to be kept, since later sweeps overwrite its array.
Report = Callable[[int, float, float, Checkpoint | None], object]


def minimize(
    mdp: Mdp, tolerance: Tolerance, max_sweeps: int, start: Checkpoint, report: Report
) -> Solution:
    """The least cost. If the bounds stay apart, the result's `cost` is only their middle."""
    with jax.enable_x64(True):
        if mdp.objective.horizon:
            return _backward_induction(mdp, mdp.objective.horizon, tolerance, report)
        if start.values.dtype == np.float32:  # float32 goes as far as it can, and float64 finishes
            start = _iterate(mdp, tolerance, max_sweeps, start, np.float32, report)
        end = _iterate(mdp, tolerance, max_sweeps, start, np.float64, report)
        return _conclude(mdp, tolerance, end)


def _iterate(
    mdp: Mdp, tolerance: Tolerance, max_sweeps: int, start: Checkpoint, dtype: type, report: Report
) -> Checkpoint:
    """Sweeps until the bounds meet, the sweeps run out, or this type of float can do no better.

    The sweeps come in windows, with an extrapolation between. A solve starts or resumes at the
    start of a window, and its residual is smoothest at the end of one.
    """
    sweeps, next_check = int(start.sweeps), _FIRST_CHECK
    for step in iterate(mdp.residual, mdp.placed(start.values, dtype), mdp.states, sweeps):
        lower, upper = step.bounds(mdp.start, mdp.objective.factor)
        checkpoint = Checkpoint(step.values, sweeps) if step.starts_window else None
        report(sweeps, lower, upper, checkpoint)
        sweeps += 1
        if step.starts_window:
            rounding_noise = 8 * np.finfo(dtype).eps * max(map(abs, span(step.values)))
        # The span may never close if states differ in their mean cost, so the dearer bounds that
        # allow for that are tried at doubling intervals.
        if step.ends_window and sweeps > next_check and mdp.is_small and mdp.objective.is_mean:
            next_check *= 2
            lower, upper = mdp.mean_bounds(*mdp.greedy(step.values), sweeps, tolerance.width(lower))
        # The factor 0.9 leaves room for the margin that is added for rounding.
        is_close = upper - lower <= 0.9 * tolerance.width(lower)
        if is_close or step.high - step.low <= rounding_noise or sweeps >= max_sweeps:
            break
    return Checkpoint(step.values, sweeps)


def _conclude(mdp: Mdp, tolerance: Tolerance, end: Checkpoint) -> Solution:
    """The policy and the bounds that the last values of an iteration give."""
    objective, (values, sweeps) = mdp.objective, end
    residual, policy = mdp.greedy(values)
    lower, upper = Iterate(values, *span(residual, mdp.states)).bounds(mdp.start, objective.factor)
    if objective.is_mean and not tolerance.is_met(lower, upper):
        lower, upper = mdp.mean_bounds(residual, policy, sweeps, tolerance.width(lower))
    del residual  # frees its memory for the copies below
    # The error is that of one slot, and `weight` is the sum of all slots' weights.
    margin = objective.weight * mdp.rounding_error(values, upper / objective.weight)
    # The values are known up to a constant. It makes them 0 for the empty system under a mean, and
    # the cost at the start under a discount.
    table, cost = mdp.to_table(np.asarray(values)), (lower + upper) / 2
    offset = table.flat[0] if objective.is_mean else float(values[mdp.start]) - cost
    solution = Solution(cost, lower, upper, policy, table - offset, converged=False, sweeps=sweeps)
    return _certified(mdp, tolerance, solution, margin)


def _backward_induction(mdp: Mdp, slots: int, tolerance: Tolerance, report: Report) -> Solution:
    """The least total of so many slots, worked out from the last slot to the first."""
    values, margin = mdp.placed(mdp.final_values(), np.float64), 0.0
    tables: list[np.ndarray] = []
    for slots_done in range(slots):
        residual, policy = mdp.greedy(values)
        if not tables:
            what = f"a table for each of {slots} slots"
            size = 3 * slots * policy.actions.nbytes  # the list, its stack, and the policy's copy
            check_fits("horizon", what, size, "use a shorter one, or a discount")
        tables.append(np.asarray(policy.actions))
        margin = mdp.objective.factor * margin + mdp.rounding_error(values, 0.0)
        values = values + residual
        total = float(values[mdp.start])
        report(slots_done, total, total, None)
    timed = TimedTable.of(mdp.system, np.stack(tables[::-1]))
    table = mdp.to_table(np.asarray(values))
    solution = Solution(total, total, total, timed, table, converged=False, sweeps=slots)
    return _certified(mdp, tolerance, solution, margin + mdp.rounding_error(values, total))


def _certified(mdp: Mdp, tolerance: Tolerance, draft: Solution, margin: float) -> Solution:
    """The solution with its bounds widened by a margin for rounding, and `converged` decided."""
    # The margin is large only for a chain that mixes very slowly.
    is_precise = margin <= max(tolerance.width(draft.lower), 1e-4 * max(abs(draft.lower), mdp.unit))
    converged = bool(tolerance.is_met(draft.lower, draft.upper) and is_precise)
    lower, upper = max(draft.lower - margin, mdp.floor), draft.upper + margin
    return draft._replace(cost=(lower + upper) / 2, lower=lower, upper=upper, converged=converged)
