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
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # its parts load when first used

from esjax.arrays import checks
from esjax.exact import factored_mdp
from esjax.exact.env_mdp import EnvMdp
from esjax.exact.mdp import Checkpoint, Report, StoppingRule, minimize
from esjax.exact.solution import ConstrainedSolution, Solution
from esjax.exact.value_iteration import NEGLIGIBLE, AnyArray
from esjax.interface.objective import Objective
from esjax.model.environment import Env
from esjax.policies.table import RandomizedTablePolicy, TablePolicy

_MOST_CUTS = 50
_EVALUATION = 1e-8  # the relative tolerance of the evaluation of a policy
_MARGIN = 2e-7  # the mixture aims this share below the limit, since its chance is a float32
_NUDGES = 1e-2, 1e-3, 1e-4, 1e-5  # relative changes of the multiplier; see `_MultiplierSearch.run`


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
        """The system that costs `own` times as much, plus `multiplier` times the quantity."""
        names = "backlog_weight", "drop_weight", "energy_weight"
        weights: dict[str, Any] = {x: own * np.array(getattr(env, x), float) for x in names}
        if self.name == "max_energy":
            weights["energy_weight"] += multiplier
        else:
            data = factored_mdp.all_outcomes(env)[1:]
            # An age node is given as a queue with one arrival in each slot.
            arrivals = sum(law.shares() @ law.means() for law in data) - len(env.age_nodes)
            weights["drop_weight"] += multiplier / (arrivals if arrivals > 1e-12 else 1.0)
        return EnvMdp(dataclasses.replace(env, **weights), Objective())


class _EvaluatedPolicy(NamedTuple):
    """A policy, with upper bounds on its average cost C and on its limited quantity D (`level`)."""

    policy: TablePolicy
    cost: float
    level: float


def solve(
    env: Env, limit: Limit, rule: StoppingRule, start: Checkpoint, report: Report
) -> ConstrainedSolution:
    """The constrained optimum. It reports the bounds of each of its solves, and no checkpoints."""
    return _MultiplierSearch(env, limit, rule, start, report).run()


class _MultiplierSearch:
    """The search for the multiplier. `over` breaks the limit, and `under` meets it."""

    over: _EvaluatedPolicy
    under: _EvaluatedPolicy

    def __init__(
        self, env: Env, limit: Limit, rule: StoppingRule, start: Checkpoint, report: Report
    ) -> None:
        self.env, self.limit, self.rule, self.report = env, limit, rule, report
        self.costs, self.levels = limit.priced(env, 1.0, 0.0), limit.priced(env, 0.0, 1.0)
        self.allowed, self.dtype, self.sweeps = limit.value + NEGLIGIBLE, start.values.dtype, 0
        # The solve that gave the best lower bound, and its multiplier.
        self.relaxed, self.multiplier = self.minimize(self.costs, rule, start.values), 0.0
        self.lower = self.relaxed.lower

    def minimize(self, mdp: EnvMdp, rule: StoppingRule, values: AnyArray) -> Solution:
        def report(_: int, lower: float, upper: float, __: Checkpoint | None) -> None:
            self.report(self.sweeps, lower, upper, None)
            self.sweeps += 1

        return minimize(mdp, rule, Checkpoint(values.astype(self.dtype), 0), report)

    def run(self) -> ConstrainedSolution:
        self.over = self.evaluate(self.relaxed.policy)
        if self.over.level <= self.allowed:
            return ConstrainedSolution.of(self.relaxed, 0.0, self.over.level)
        self.under = self.least_level()
        for _ in range(_MOST_CUTS):
            over, under = self.over, self.under
            crossing = max((under.cost - over.cost) / (over.level - under.level), 0.0)
            height = over.cost + crossing * over.level
            if self.cut(crossing) >= height - self.rule.width(self.lower) / 4:
                break
        # The two policies may still be poor in states that only their mixture visits. Those that
        # are optimal just to either side of the peak are nearly optimal at it in every state.
        best = self.mixture()
        for nudge in _NUDGES:
            if not self.is_closed(best):
                self.cut(crossing * (1 - nudge))
                self.cut(crossing * (1 + nudge))
                best = min(best, self.mixture(), key=lambda point: point.cost)
        # The relaxed solve's own width covers what rounding can do to either bound.
        upper = max(best.cost, self.lower) + self.relaxed.upper - self.relaxed.cost
        converged = self.relaxed.converged and self.is_closed(best)
        bounds = (self.lower + upper) / 2, self.lower, upper
        solution = Solution(*bounds, best.policy, self.relaxed.values, converged, self.sweeps)
        return ConstrainedSolution.of(solution, self.multiplier, best.level)

    def is_closed(self, best: _EvaluatedPolicy) -> bool:
        """Whether this policy costs no more than the lower bound, within the tolerance."""
        slack = self.relaxed.upper - self.relaxed.lower
        margin = 2 * _MARGIN * self.limit.value * self.multiplier
        return best.cost - self.lower <= self.rule.width(self.lower) / 2 + slack + margin

    def evaluate(self, policy: TablePolicy) -> _EvaluatedPolicy:
        return _EvaluatedPolicy(policy, _mean(self.costs, policy), _mean(self.levels, policy))

    def least_level(self) -> _EvaluatedPolicy:
        """A policy that meets the limit, found by minimising the limited quantity alone."""
        name, value = self.limit
        # A rough solve is enough, unless the limit is close to the least possible or below it.
        for rtol in (1e-2, _EVALUATION):
            rule = self.rule._replace(rtol=0.0, atol=max(rtol * value, NEGLIGIBLE / 2))
            found = self.minimize(self.levels, rule, np.zeros(self.levels.size))
            least = self.evaluate(found.policy)
            if least.level <= self.allowed:
                return least
        step = 10.0 ** (math.floor(math.log10(least.level)) - 4)
        shown = f"{math.ceil(least.level / step - 1e-4) * step:.5g}"  # rounded up, so it can be met
        if not found.converged and found.lower <= value:
            raise checks.InputError(
                f"{name}: no policy that meets {value:g} was found in {found.sweeps} sweeps; the "
                f"least possible is between {found.lower:.5g} and {shown}, so raise max_sweeps"
            )
        raise checks.InputError(f"{name}: no policy meets {value:g}; the least possible is {shown}")

    def cut(self, multiplier: float) -> float:
        """Solves the Lagrangian at a multiplier, and returns an upper bound on its optimal value.

        The policy that it finds replaces `under` or `over`, and the lower bound may rise.
        """
        mdp = self.limit.priced(self.env, 1.0, multiplier)
        rule = self.rule._replace(rtol=0.0, atol=self.rule.width(self.lower) / 4)
        values = mdp.from_table(self.relaxed.values)
        found = self.minimize(mdp, rule, values - values.max() / 2)
        lower = found.lower - multiplier * self.limit.value
        if lower > self.lower:
            self.relaxed, self.lower, self.multiplier = found, lower, multiplier
        point = self.evaluate(found.policy)
        if point.level <= self.allowed:
            self.under = point
        else:
            self.over = point
        return found.upper

    def mixture(self) -> _EvaluatedPolicy:
        """The policy that follows `over` as often as the limit allows, and otherwise `under`."""
        goal, under, over = self.limit.value * (1 - _MARGIN), self.under, self.over
        if under.level >= goal or under.cost <= over.cost:
            return under
        mixed = functools.partial(
            RandomizedTablePolicy,
            under.policy.system,
            under.policy.actions,
            complete=True,
            alternative=over.policy.actions,
        )
        levels = {0.0: under.level, 1.0: over.level}

        def excess(chance: float) -> float:
            chance = round(chance * 2**24) / 2**24  # as the simulator's uniform draws are
            if chance not in levels:
                levels[chance] = _mean(self.levels, mixed(chance=jnp.float32(chance)))
            return levels[chance] - goal

        scipy.optimize.brentq(excess, 0.0, 1.0, xtol=2.0**-24)
        chance = max(x for x, level in levels.items() if level <= self.limit.value)
        return self.evaluate(mixed(chance=jnp.float32(chance))) if chance else under


def _mean(mdp: EnvMdp, policy: TablePolicy) -> float:
    """An upper bound on the policy's long-run cost."""
    chain, cost = mdp.chain(policy)
    return max(chain.mean(cost, _EVALUATION, 1e-10 * mdp.unit)[1], 0.0)
