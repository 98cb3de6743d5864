"""What the exact methods need of a system, and the search for its least cost under any objective.

`env_mdp` gives the paper's system this form, and `derived.mdp` any model. Everything here is a
cost, so a model's reward appears with its sign turned.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from esjax.arrays.memory import check_fits
from esjax.exact.markov_chain import MarkovChain
from esjax.exact.solution import Solution
from esjax.exact.value_iteration import AnyArray, Iterate, iterate, span
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator
from esjax.policies.base import Policy
from esjax.policies.table import ModelTable, TablePolicy, TimedTable

Table = ModelTable | TablePolicy
_FIRST_CHECK = 100  # sweeps, after which `Mdp.mean_bounds` is tried now and then


class Mdp(abc.ABC):
    """A system under one objective. Arrays over its states are flat.

    Attributes:
      size: the number of states.
      start: the first state.
      unit: the objective's value if every slot has the least cost that is not 0.
      floor: a number that the objective is never below.
      is_small: whether a policy's chain is cheap enough to look at during a solve.
    """

    system: Simulator
    objective: Objective
    size: int
    start: int
    unit: float
    floor = -math.inf
    is_small = True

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
    def mean_bounds(
        self, residual: AnyArray, policy: Table, sweeps: int, width: float
    ) -> tuple[float, float]:
        """Bounds on the least long-run mean from the start, from what `greedy` gave.

        They can close, to about `width`, even if that mean differs from state to state.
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
        """A copy of some values in this type, where `residual` wants them."""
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


class StoppingRule(NamedTuple):
    """When value iteration stops. `esjax.solve` explains the fields."""

    rtol: float
    atol: float
    max_sweeps: int

    def width(self, lower: float) -> float:
        """How far apart the bounds may be at convergence, given the lower one."""
        return max(self.atol, self.rtol * abs(lower))


def minimize(mdp: Mdp, rule: StoppingRule, start: Checkpoint, report: Report) -> Solution:
    """The least cost. If the bounds stay apart, the result's `cost` is only their middle."""
    with jax.enable_x64(True):
        if mdp.objective.horizon:
            found, margin = _backward_induction(mdp, mdp.objective.horizon, report)
        else:
            if start.values.dtype == np.float32:
                start = _iterate(mdp, rule, start, np.float32, report)
            start = _iterate(mdp, rule, start, np.float64, report)
            found, margin = _conclude(mdp, rule, *start)
    width = rule.width(found.lower)
    # The margin for rounding is large only for a chain that mixes very slowly.
    is_precise = margin <= max(width, 1e-4 * max(abs(found.lower), mdp.unit))
    converged = bool(found.upper - found.lower <= width and is_precise)
    lower, upper = max(found.lower - margin, mdp.floor), found.upper + margin
    return found._replace(cost=(lower + upper) / 2, lower=lower, upper=upper, converged=converged)


def _iterate(
    mdp: Mdp, rule: StoppingRule, start: Checkpoint, dtype: type, report: Report
) -> Checkpoint:
    """Sweeps until the rule says to stop, or this type of float can do no better."""
    sweeps, next_check = int(start.sweeps), _FIRST_CHECK
    for now in iterate(mdp.residual, mdp.placed(start.values, dtype), mdp.states, sweeps):
        lower, upper = now.bounds(mdp.start, mdp.objective.factor)
        report(sweeps, lower, upper, Checkpoint(now.values, sweeps) if now.first else None)
        sweeps += 1
        if now.first:
            noise = 8 * np.finfo(dtype).eps * max(map(abs, span(now.values)))
        if now.last and sweeps > next_check and mdp.is_small and mdp.objective.is_mean:
            next_check *= 2
            lower, upper = mdp.mean_bounds(*mdp.greedy(now.values), sweeps, rule.width(lower))
        # The factor 0.9 leaves room for the margin that `minimize` adds.
        is_close = upper - lower <= 0.9 * rule.width(lower)
        if is_close or now.high - now.low <= noise or sweeps >= rule.max_sweeps:
            break
    return Checkpoint(now.values, sweeps)


def _conclude(
    mdp: Mdp, rule: StoppingRule, values: AnyArray, sweeps: int
) -> tuple[Solution, float]:
    """The bounds and the policy that these values give, and the bounds' margin for rounding."""
    objective, (residual, policy) = mdp.objective, mdp.greedy(values)
    last = Iterate(values, *span(residual, mdp.states), first=False, last=False)
    lower, upper = last.bounds(mdp.start, objective.factor)
    if objective.is_mean and upper - lower > rule.width(lower):
        lower, upper = mdp.mean_bounds(residual, policy, sweeps, rule.width(lower))
    del residual
    margin = objective.weight * mdp.rounding_error(values, upper / objective.weight)
    table, cost = mdp.to_table(np.asarray(values)), (lower + upper) / 2
    offset = table.flat[0] if objective.is_mean else float(values[mdp.start]) - cost
    return Solution(cost, lower, upper, policy, table - offset, False, sweeps), margin


def _backward_induction(mdp: Mdp, slots: int, report: Report) -> tuple[Solution, float]:
    """The least total of so many slots, and its margin for rounding."""
    values, margin = mdp.placed(mdp.final_values(), np.float64), 0.0
    tables: list[np.ndarray] = []
    for done in range(slots):
        residual, policy = mdp.greedy(values)
        if not tables:
            what, size = f"a table for each of {slots} slots", 3 * slots * policy.actions.nbytes
            check_fits("horizon", what, size, "use a shorter one, or a discount")
        tables.append(np.asarray(policy.actions))
        margin = mdp.objective.factor * margin + mdp.rounding_error(values, 0.0)
        values = values + residual
        total = float(values[mdp.start])
        report(done, total, total, None)
    timed, totals = TimedTable.of(mdp.system, np.stack(tables[::-1])), np.asarray(values)
    found = Solution(total, total, total, timed, mdp.to_table(totals), False, slots)
    return found, margin + mdp.rounding_error(values, total)
