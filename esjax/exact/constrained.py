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
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # its parts load when first used

from esjax.arrays import checks
from esjax.exact import factored_mdp
from esjax.exact.factored_mdp import Factor, Layout
from esjax.exact.policy_evaluation import PolicyChain
from esjax.exact.solution import ConstrainedSolution, Solution
from esjax.exact.value_iteration import NEGLIGIBLE
from esjax.model.environment import Env
from esjax.policies.table import RandomizedTablePolicy, TablePolicy

_MOST_CUTS = 50
_EVALUATION = 1e-8  # the relative tolerance of the evaluation of a policy
_MARGIN = 2e-7  # the mixture aims this share below the limit, since its chance is a float32
_NUDGES = 1e-2, 1e-3, 1e-4, 1e-5  # relative changes of the multiplier; see `_MultiplierSearch.run`

# (factors, absolute tolerance or None for the usual one, values to start from) -> their optimum
Minimizer = Callable[[list[Factor], float | None, np.ndarray | None], Solution]


class Limit(NamedTuple):
    """The most that a long-run average may be."""

    name: str  # "max_loss" or "max_energy"
    value: float

    @classmethod
    def of(cls, max_loss: Any = None, max_energy: Any = None) -> "Limit | None":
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

    def factors(self, env: Env) -> list[Factor]:
        """The factors of `env`, with the limited quantity in place of the cost."""
        is_loss, outcomes = self.name == "max_loss", factored_mdp.all_outcomes(env)
        weights = {"backlog_weight": 0, "drop_weight": is_loss, "energy_weight": not is_loss}
        env = dataclasses.replace(env, **{name: jnp.float32(x) for name, x in weights.items()})
        arrivals = sum(law.shares() @ law.expect(law.amounts.sum(1)) for law in outcomes[1:])
        arrivals -= len(env.age_nodes)  # which are given as queues with one arrival in each slot
        unit = arrivals if is_loss and arrivals > 1e-12 else 1.0
        return [x._replace(cost=x.cost / unit) for x in factored_mdp.all_factors(env, outcomes)]


class _EvaluatedPolicy(NamedTuple):
    """A policy, with upper bounds on its average cost C and on its limited quantity D (`level`)."""

    policy: TablePolicy
    cost: float
    level: float


def solve(
    env: Env, limit: Limit, minimize: Minimizer, width: Callable[[float], float]
) -> ConstrainedSolution:
    """The constrained optimum, with bounds that are about `width(lower bound)` apart."""
    return _MultiplierSearch(env, limit, minimize, width).run()


class _MultiplierSearch:
    """The search for the multiplier. `over` breaks the limit, and `under` meets it."""

    over: _EvaluatedPolicy
    under: _EvaluatedPolicy

    def __init__(
        self, env: Env, limit: Limit, minimize: Minimizer, width: Callable[[float], float]
    ) -> None:
        self.env, self.limit, self.minimize, self.width = env, limit, minimize, width
        self.costs, self.levels = factored_mdp.all_factors(env), limit.factors(env)
        self.allowed = limit.value + NEGLIGIBLE
        self.relaxed = minimize(self.costs, None, None)  # the solve that gave the best lower bound
        self.lower, self.multiplier, self.sweeps = self.relaxed.lower, 0.0, self.relaxed.sweeps

    def run(self) -> ConstrainedSolution:
        self.over = self.evaluate(self.relaxed.policy)
        if self.over.level <= self.allowed:
            return ConstrainedSolution.of(self.relaxed, 0.0, self.over.level)
        self.under = self.least_level()
        for _ in range(_MOST_CUTS):
            over, under = self.over, self.under
            crossing = max((under.cost - over.cost) / (over.level - under.level), 0.0)
            if self.cut(crossing) >= over.cost + crossing * over.level - self.width(self.lower) / 4:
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
        return best.cost - self.lower <= self.width(self.lower) / 2 + slack + margin

    def evaluate(self, policy: TablePolicy, with_cost: bool = True) -> _EvaluatedPolicy:
        chain, unit = PolicyChain(self.env, policy, Layout.of(self.env), self.costs), 1e-10
        level = chain.average_cost(self.levels, _EVALUATION, unit)[1]
        unit *= float(self.env.cost_unit)
        cost = chain.average_cost(self.costs, _EVALUATION, unit)[1] if with_cost else math.nan
        return _EvaluatedPolicy(policy, cost, max(level, 0.0))

    def least_level(self) -> _EvaluatedPolicy:
        """A policy that meets the limit, found by minimising the limited quantity alone."""
        name, value = self.limit
        # A rough solve is enough, unless the limit is close to the least possible or below it.
        for rtol in (1e-2, _EVALUATION):
            found = self.minimize(self.levels, max(rtol * value, NEGLIGIBLE / 2), None)
            self.sweeps += found.sweeps
            if (least := self.evaluate(found.policy)).level <= self.allowed:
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
        pairs = zip(self.costs, self.levels)
        factors = [x._replace(cost=x.cost + multiplier * y.cost) for x, y in pairs]
        found = self.minimize(factors, self.width(self.lower) / 4, self.relaxed.values)
        self.sweeps += found.sweeps
        if (lower := found.lower - multiplier * self.limit.value) > self.lower:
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
            # The simulator's uniform draws are multiples of 2^-24.
            if (chance := round(chance * 2**24) / 2**24) not in levels:
                levels[chance] = self.evaluate(mixed(chance=jnp.float32(chance)), False).level
            return levels[chance] - goal

        scipy.optimize.brentq(excess, 0.0, 1.0, xtol=2.0**-24)
        chance = max(x for x, level in levels.items() if level <= self.limit.value)
        return self.evaluate(mixed(chance=jnp.float32(chance))) if chance else under
