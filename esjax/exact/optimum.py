"""The optimal policy and its average cost, which solve the Bellman equation g + V = T V.

`sweeps` applies the operator T, and `value_iteration` iterates it. This module chooses the
precision, decides when to stop, and turns the last values into bounds and a policy.
"""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from esjax.arrays import checks, memory, placement
from esjax.arrays.checks import ConvergenceWarning
from esjax.arrays.memory import check_fits
from esjax.exact import constrained, factored_mdp, policy_evaluation
from esjax.exact.constrained import Limit
from esjax.exact.factored_mdp import Factor, Layout
from esjax.exact.options import option_tables
from esjax.exact.policy_evaluation import PolicyChain
from esjax.exact.solution import Solution
from esjax.exact.sweeps import NUMPY_STATES, Sweep
from esjax.exact.value_iteration import NEGLIGIBLE, iterate, rounding_error, span
from esjax.model.actions import count_splits
from esjax.model.environment import Env
from esjax.policies.base import SystemSizes
from esjax.policies.table import TablePolicy
from esjax.progress import Progress, in_notebook

# Above this many states, most sweeps are in float32 and the default `rtol` is looser.
_LARGE = 2_000_000
_MOST_PAIRS = 1e10  # the most states times joint actions of the stochastic nodes, in one sweep
_REMEDY = "use esjax.lower_bound for the cost and the decomposed learner for a policy"


class SolverCheckpoint(NamedTuple):
    """The state of a solve, from which it continues exactly as it would have without a break."""

    values: Any
    sweeps: Any


Report = Callable[[int, float, float, SolverCheckpoint | None], Any]


class StoppingRule(NamedTuple):
    """When value iteration stops, and under what limit. `solve` explains the fields."""

    rtol: float
    atol: float
    max_sweeps: int
    limit: Limit | None = None

    @classmethod
    def of(cls, env: Env, rtol: Any, atol: Any, max_sweeps: Any, *limits: Any) -> "StoppingRule":
        """The given settings, with defaults to suit the number of states and the unit of cost."""
        layout, floor = Layout.of(env), NEGLIGIBLE * float(env.cost_unit)
        if limit := Limit.of(*limits):
            factored_mdp.checked_layout(
                env, _state_bytes(env) + 2 * policy_evaluation.STATE_BYTES, _REMEDY
            )
        usual = 1e-3 if layout.size > _LARGE else 1e-5 if limit else 1e-6
        affordable = int(np.clip(2e9 // layout.size, 2000, 100_000))
        return cls(
            checks.reals("rtol", usual if rtol is None else rtol, ndim=0),
            checks.reals("atol", floor if atol is None else atol, ndim=0),
            checks.count("max_sweeps", affordable if max_sweeps is None else max_sweeps),
            limit,
        )

    def width(self, lower: float) -> float:
        """How far apart the bounds may be at convergence, given the lower one."""
        return max(self.atol, self.rtol * lower)


def solve(
    env: Env,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_sweeps: int | None = None,
    start: Solution | None = None,
    progress: Callable[[int, float, float], None] | None = None,
    max_loss: float | None = None,
    max_energy: float | None = None,
) -> Solution:
    """The least long-run cost from the start, by relative value iteration.

    Args:
      env: a single environment.
      rtol: stop once `upper - lower` is at most this share of the cost, or at most `atol`.
      atol: `rtol` defaults to 1e-6, and above two million states to 1e-3. `atol` defaults to 1e-9
        of the least cost weight, which matters only where the optimum is next to 0.
      max_sweeps: give up after this many, with a `ConvergenceWarning` and the bounds so far.
      start: the solution of a similar system of the same sizes, to start from its values.
      progress: called after each sweep with its number and the current bounds.
      max_loss: the greatest share of all data that may be dropped.
      max_energy: the most energy that may be spent in a slot, on average. With either limit, the
        result is the least cost under it, `rtol` defaults to 1e-5, and the policy may choose at
        random between two tables. The result also has `multiplier`, the rate at which the cost
        falls as the limit is raised, and `achieved`, the policy's own loss or energy. If no policy
        meets the limit, the error gives the least that is possible.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> best = esjax.solve(env)
      >>> round(best.cost, 2), best.converged
      (0.75, True)
      >>> frugal = esjax.solve(env, max_energy=1.5)
      >>> round(frugal.cost, 2), round(frugal.achieved, 4)
      (2.41, 1.5)
    """
    layout = check(env)
    target = StoppingRule.of(env, rtol, atol, max_sweeps, max_loss, max_energy)
    if start is not None:
        if not isinstance(start, Solution):
            raise checks.refuse("start", "a result of esjax.solve", start)
        start.policy.check(env)
    resume = first_snapshot(layout, None if start is None else start.values)

    def report(sweep: int, lower: float, upper: float, _: Any) -> None:
        bar.advance(0, f"solving, sweep {sweep}, cost in [{max(lower, 0):.4g}, {upper:.4g}]")
        if progress:
            progress(sweep, lower, upper)

    with Progress(progress is None and in_notebook()) as bar:
        return solve_from(env, target, resume, report)


def check(env: Env) -> Layout:
    """The layout of `env`, or an `InputError` if the system is too large to solve."""
    with _placed(env):
        layout = factored_mdp.checked_layout(env, _state_bytes(env), _REMEDY)
    tuples = math.prod(map(len, env.link.menus))
    what = f"its {checks.magnitude(tuples)} combinations of amounts"
    check_fits("system", what, 16 * tuples * env.num_nodes, _REMEDY)
    if tables := [table for table in option_tables(env) if table.is_stochastic]:
        least = (table.energy.min(1) for table in tables)
        menus = [x[x <= env.energy_buffer] for x in least]
        actions = count_splits(menus, env.energy_buffer, env.max_senders)
        cause = "rounding: stochastic rounding" if env.link.is_random else "channel: packet loss"
        if actions * layout.size > _MOST_PAIRS:
            raise checks.InputError(
                f"{cause} makes each sweep try {checks.magnitude(actions)} actions in each "
                f"state; {_REMEDY}"
            )
    return layout


def _placed(env: Env) -> Any:
    """A context that moves a solve to the host if it does not fit the accelerator."""
    factored_mdp.check_markov(env)
    is_large = _state_bytes(env) * Layout.of(env).size > memory.limit()
    return placement.on_host_if(is_large, "the solve does not fit the accelerator's memory")


def _state_bytes(env: Env) -> int:
    """The memory for each state. A cap keeps a minimum for each number of turns that are left."""
    return 96 + 16 * (env.max_senders or 0)


def first_snapshot(layout: Layout, values: np.ndarray | None) -> SolverCheckpoint:
    """The checkpoint at which a solve begins: zeros, or the `values` of a similar solution."""
    dtype = np.float32 if layout.size > _LARGE else np.float64
    if values is None or values.size != layout.size:
        return SolverCheckpoint(np.zeros(layout.size, dtype), 0)
    flat = layout.from_table(values).astype(dtype)
    flat -= flat.max() / 2  # centred values lose less to rounding
    return SolverCheckpoint(flat, 0)


def solve_from(
    env: Env, target: StoppingRule, snapshot: SolverCheckpoint, report: Report
) -> Solution:
    """Runs `solve` from a checkpoint.

    After each sweep it calls `report(sweeps, lower, upper, checkpoint)`. The checkpoint is None
    except every few sweeps, and must be copied to be kept, since later sweeps overwrite its array.
    A solve under a limit is a series of solves. It reports the bounds of each, and no checkpoints.
    """
    counter, layout = itertools.count(), Layout.of(env)

    def report_bounds(sweeps: int, lower: float, upper: float, checkpoint: Any) -> None:
        report(next(counter), lower, upper, None)

    def minimize(factors: list[Factor], atol: float | None, values: Any) -> Solution:
        if atol is None:
            return _minimize(env, factors, target, snapshot, report_bounds)
        rule = StoppingRule(0.0, atol, target.max_sweeps)
        return _minimize(env, factors, rule, first_snapshot(layout, values), report_bounds)

    with _placed(env):
        if target.limit is None:
            solution = _minimize(env, factored_mdp.all_factors(env), target, snapshot, report)
        else:
            solution = constrained.solve(env, target.limit, minimize, target.width)
    if not solution.converged:
        causes = "if a queue can never shrink and only rare events make it grow"
        if target.limit is not None:
            causes += ", or if the limit is best met by giving a queue up for long spells"
        warnings.warn(
            f"solve did not converge in {solution.sweeps} sweeps; the optimum is in "
            f"[{solution.lower:.6g}, {solution.upper:.6g}]. Raise max_sweeps, or loosen rtol. More "
            "sweeps will not help if it stopped short of max_sweeps, where rounding blurs a slow "
            f"chain, or {causes}.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return solution


def _minimize(
    env: Env, factors: list[Factor], target: StoppingRule, start: SolverCheckpoint, report: Report
) -> Solution:
    """Runs relative value iteration on the unconstrained MDP that has these factors."""
    layout, outcomes = Layout.of(env), factored_mdp.all_outcomes(env)
    sweep = Sweep(env, layout, factors)
    states = factored_mdp.possible_states(layout, outcomes, int(env.battery.initial_energy))
    values, sweeps = start.values, int(start.sweeps)

    def reachable_upper_bound(values: Any, lower: float) -> float:
        """The upper bound over the states that the current policy reaches, or inf if too loose.

        The MDP can be multichain: with constant arrivals, a queue that is once long may stay so, at
        an average cost of its own. The bound over all states would then never close.
        """
        residual, actions = sweep.greedy(values)
        chain = PolicyChain(env, _table_policy(env, actions), layout, factors)
        upper = span(residual, chain.reached())[1]
        return upper if upper - lower <= target.width(lower) else math.inf

    upper = math.inf
    with jax.enable_x64(True):
        for dtype in (np.float32, np.float64)[int(values.dtype == np.float64) :]:
            values = jnp.array(values, dtype) if sweep.on_device else values
            noise, next_check = 0.0, 64
            for current in iterate(sweep, values, states, sweeps):
                values, low, high, first, last = current
                report(sweeps, low, high, SolverCheckpoint(values, sweeps) if first else None)
                sweeps += 1
                if first and dtype is np.float32:
                    # Below this span, a float32 residual is only rounding error.
                    noise = 2.0**-20 * max(map(abs, span(values)))
                # The factor 0.9 leaves room for the rounding error that is added below.
                if high - low <= max(0.9 * target.width(low), noise) or sweeps >= target.max_sweeps:
                    break
                if last and sweeps > next_check and layout.size <= NUMPY_STATES:
                    next_check *= 4
                    if (upper := reachable_upper_bound(values, low)) < math.inf:
                        break
        residual, actions = sweep.greedy(values)
        lower, highest = span(residual, states)
        del residual
        upper = min(upper, highest)
        margin = rounding_error(values, upper, len(factors), states)
        values = layout.to_table(np.asarray(values))

    # Rounding error widens the bounds. It is large only for a chain that mixes very slowly.
    imprecise = margin > max(target.width(lower), 1e-4 * max(lower, float(env.cost_unit)))
    converged = upper - lower <= target.width(lower) and not imprecise
    lower, upper = max(lower - margin, 0.0), upper + margin
    policy, values = _table_policy(env, actions), values - values.flat[0]
    return Solution((lower + upper) / 2, lower, upper, policy, values, converged, sweeps)


def _table_policy(env: Env, actions: np.ndarray) -> TablePolicy:
    return TablePolicy(SystemSizes.of(env, memory=True), jnp.asarray(actions), complete=True)
