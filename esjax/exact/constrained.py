"""The optimum under a limit on loss or energy: a constrained MDP, solved through its Lagrangian.

Write C for a policy's average cost and D for the limited quantity. By duality,

    min of C subject to D <= limit  =  max over m >= 0 of (min over policies of C + m D) - m limit.

The inner minimum is an ordinary solve, and gives a lower bound for any multiplier m. The outer
function is concave and piecewise linear, so a cutting-plane search finds its peak: it keeps one
policy on each side of the limit, and next tries the m at which their lines C + m D cross. At the
peak both are optimal for the Lagrangian, and so is a randomised policy that picks one of them in
each slot. Its probability is set so that D meets the limit, and its cost is the upper bound.

That mixture is optimal if the two policies keep visiting common states. If they do not, as when one
keeps a queue empty and the other keeps it full, the optimum shares time between them in ever longer
spells, and no stationary policy attains it. The bounds then stay apart, and both still hold.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy  # its parts load when first used

from esjax.arrays import checks
from esjax.exact.env_mdp import EnvMdp
from esjax.exact.mdp import Checkpoint, Report, Solution, minimize
from esjax.exact.value_iteration import NEGLIGIBLE, AnyArray, Tolerance
from esjax.interface.objective import Objective
from esjax.model.environment import Env
from esjax.policies.base import Policy
from esjax.policies.table import RandomizedTablePolicy, TablePolicy

_MOST_CUTS = 50
_EVALUATION = 1e-8  # the relative tolerance of the evaluation of a policy
_MARGIN = 2e-7  # the mixture aims this share below the limit, since its chance is a float32
_NUDGES = 1e-2, 1e-3, 1e-4, 1e-5  # relative changes of the multiplier; see `MultiplierSearch.run`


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


class Limit(NamedTuple):
    """The most that a long-run average may be."""

    name: str  # "max_loss" or "max_energy"
    value: float

    @classmethod
    def of(cls, max_loss: float | None, max_energy: float | None) -> "Limit | None":
        """The limit that these arguments of `solve` give, if any."""
        if max_loss is not None and max_energy is not None:
            raise checks.InputError(
                "max_energy: cannot be given with max_loss; price one of the two, with "
                "energy_weight or drop_weight"
            )
        if max_loss is not None:
            return cls("max_loss", float(checks.reals("max_loss", max_loss, high=1.0, ndim=0)))
        if max_energy is not None:
            return cls("max_energy", float(checks.reals("max_energy", max_energy, ndim=0)))
        return None

    def priced(self, env: Env, own: float, multiplier: float) -> EnvMdp:
        """The MDP whose cost is `own` times that of `env`, plus `multiplier` times the quantity."""
        names = "backlog_weight", "drop_weight", "energy_weight"
        weights: dict[str, Any] = {x: own * np.array(getattr(env, x), float) for x in names}
        if self.name == "max_energy":
            weights["energy_weight"] += multiplier
        else:
            # The loss is the drops over the arrivals. An age node's one arrival a slot is no data.
            data_rate = sum(process.mean() for process in env.data) - len(env.age_nodes)
            weights["drop_weight"] += multiplier / (data_rate if data_rate > 1e-12 else 1.0)
        return EnvMdp(dataclasses.replace(env, **weights), Objective())


class _EvaluatedPolicy(NamedTuple):
    """A policy, with upper bounds on its average cost C and on its limited quantity D (`level`)."""

    policy: TablePolicy
    cost: float
    level: float


class MultiplierSearch:
    """The search for the multiplier. It reports the bounds of each solve, and no checkpoints."""

    over: _EvaluatedPolicy  # the latest policy that breaks the limit
    under: _EvaluatedPolicy  # the latest that meets it
    relaxed: Solution  # the solve of the Lagrangian that gave the best lower bound so far
    lower: float  # that bound

    def __init__(
        self, env: Env, limit: Limit, tolerance: Tolerance, max_sweeps: int, report: Report
    ) -> None:
        self.env, self.limit, self.report = env, limit, report
        self.tolerance, self.max_sweeps = tolerance, max_sweeps
        self.cost_mdp = limit.priced(env, own=1.0, multiplier=0.0)
        self.level_mdp = limit.priced(env, own=0.0, multiplier=1.0)
        self.most_level, self.multiplier, self.sweeps = limit.value + NEGLIGIBLE, 0.0, 0

    def run(self, values: AnyArray) -> ConstrainedSolution:
        """The constrained optimum. The first solve starts from these values."""
        self.dtype = values.dtype
        self.relaxed = self._solve(self.cost_mdp, self.tolerance, values)
        self.lower, self.over = self.relaxed.lower, self._evaluate(self.relaxed.policy)
        if self.over.level <= self.most_level:
            return ConstrainedSolution.of(self.relaxed, 0.0, self.over.level)
        self.under = self._least_level()
        for _ in range(_MOST_CUTS):
            over, under = self.over, self.under
            crossing = max((under.cost - over.cost) / (over.level - under.level), 0.0)
            height_at_crossing = over.cost + crossing * over.level
            # This is the peak if no policy gets below the two lines where they cross.
            if self._cut(crossing) >= height_at_crossing - self.tolerance.width(self.lower) / 4:
                break
        # The two policies may still be poor in states that only their mixture visits. Those that
        # are optimal just to either side of the peak are nearly optimal at it in every state.
        best = self._mixture()
        for nudge in _NUDGES:
            if not self._is_optimal(best):
                self._cut(crossing * (1 - nudge))
                self._cut(crossing * (1 + nudge))
                best = min(best, self._mixture(), key=lambda candidate: candidate.cost)
        # The relaxed solve's own width covers what rounding can do to either bound.
        lower = self.lower
        upper = max(best.cost, lower) + self.relaxed.upper - self.relaxed.cost
        converged = self.relaxed.converged and self._is_optimal(best)
        cost, values = (lower + upper) / 2, self.relaxed.values
        solution = Solution(cost, lower, upper, best.policy, values, converged, self.sweeps)
        return ConstrainedSolution.of(solution, self.multiplier, best.level)

    def _solve(self, mdp: EnvMdp, tolerance: Tolerance, values: AnyArray) -> Solution:
        """An ordinary solve, whose sweeps are numbered on from those of the last."""

        def report(_: int, lower: float, upper: float, __: Checkpoint | None) -> None:
            self.report(self.sweeps, lower, upper, None)
            self.sweeps += 1

        start = Checkpoint(values.astype(self.dtype), 0)
        return minimize(mdp, tolerance, self.max_sweeps, start, report)

    def _is_optimal(self, candidate: _EvaluatedPolicy) -> bool:
        """Whether this policy costs no more than the lower bound, within the tolerance."""
        slack = self.relaxed.upper - self.relaxed.lower
        # A mixture aims `_MARGIN` below the limit, which costs it the multiplier times as much.
        margin = 2 * _MARGIN * self.limit.value * self.multiplier
        return candidate.cost - self.lower <= self.tolerance.width(self.lower) / 2 + slack + margin

    def _evaluate(self, policy: Policy) -> _EvaluatedPolicy:
        assert isinstance(policy, TablePolicy)
        return _EvaluatedPolicy(policy, _mean(self.cost_mdp, policy), _mean(self.level_mdp, policy))

    def _least_level(self) -> _EvaluatedPolicy:
        """A policy that meets the limit, found by minimising the limited quantity alone."""
        name, value = self.limit
        # A rough solve is enough, unless the limit is close to the least possible or below it.
        for share in (1e-2, _EVALUATION):
            tolerance = Tolerance(0.0, max(share * value, NEGLIGIBLE / 2))
            solved = self._solve(self.level_mdp, tolerance, np.zeros(self.level_mdp.size))
            least = self._evaluate(solved.policy)
            if least.level <= self.most_level:
                return least
        step = 10.0 ** (math.floor(math.log10(least.level)) - 4)  # of the fifth significant digit
        shown = f"{math.ceil(least.level / step - 1e-4) * step:.5g}"  # rounded up, so it can be met
        if not solved.converged and solved.lower <= value:
            raise checks.InputError(
                f"{name}: no policy that meets {value:g} was found in {solved.sweeps} sweeps; the "
                f"least possible is between {solved.lower:.5g} and {shown}, so raise max_sweeps"
            )
        raise checks.InputError(f"{name}: no policy meets {value:g}; the least possible is {shown}")

    def _cut(self, multiplier: float) -> float:
        """Solves the Lagrangian at a multiplier, and returns an upper bound on its optimal value.

        The policy that it finds replaces `under` or `over`, and the lower bound may rise.
        """
        mdp = self.limit.priced(self.env, 1.0, multiplier)
        tolerance = Tolerance(0.0, self.tolerance.width(self.lower) / 4)
        values = mdp.from_table(self.relaxed.values)  # a warm start, centred against rounding
        solution = self._solve(mdp, tolerance, values - values.max() / 2)
        lower = solution.lower - multiplier * self.limit.value
        if lower > self.lower:
            self.relaxed, self.lower, self.multiplier = solution, lower, multiplier
        candidate = self._evaluate(solution.policy)
        if candidate.level <= self.most_level:
            self.under = candidate
        else:
            self.over = candidate
        return solution.upper

    def _mixture(self) -> _EvaluatedPolicy:
        """The policy that follows `over` as often as the limit allows, and otherwise `under`."""
        goal, under, over = self.limit.value * (1 - _MARGIN), self.under, self.over
        if under.level >= goal or under.cost <= over.cost:
            return under
        levels = {0.0: under.level, 1.0: over.level}  # by the chance of following `over`

        def mixed(chance: float) -> RandomizedTablePolicy:
            table = under.policy
            coin = {"alternative": over.policy.actions, "chance": jnp.float32(chance)}
            return RandomizedTablePolicy(table.system, table.actions, complete=True, **coin)

        def excess(chance: float) -> float:
            chance = round(chance * 2**24) / 2**24  # as the simulator's uniform draws are
            if chance not in levels:
                levels[chance] = _mean(self.level_mdp, mixed(chance))
            return levels[chance] - goal

        # The search is run only to fill `levels`, since its root may be just over the limit.
        scipy.optimize.brentq(excess, 0.0, 1.0, xtol=2.0**-24)
        chance = max(x for x, level in levels.items() if level <= self.limit.value)
        return self._evaluate(mixed(chance)) if chance else under


def _mean(mdp: EnvMdp, policy: TablePolicy) -> float:
    """An upper bound on the policy's long-run cost."""
    chain, cost = mdp.chain(policy)
    return max(chain.mean(cost, Tolerance(_EVALUATION, 1e-10 * mdp.unit))[1], 0.0)
