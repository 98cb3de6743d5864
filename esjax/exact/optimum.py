"""The optimum of a system: the settings of a solve, what it refuses, and the search it needs."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from esjax.arrays import checks, memory, placement
from esjax.exact import age_caps, factored_mdp, policy_evaluation
from esjax.exact.constrained import ConstrainedSolution, Limit, MultiplierSearch
from esjax.exact.derived.mdp import check_size
from esjax.exact.env_mdp import random_nodes
from esjax.exact.mdp import Checkpoint, Report, Solution, minimize
from esjax.exact.value_iteration import NEGLIGIBLE, Tolerance
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator, check_simulator
from esjax.model.budget import count_splits
from esjax.model.environment import Env
from esjax.progress import Progress, in_notebook

# Above this many states, the default `rtol` is looser, and an `Env`'s sweeps are mostly in float32.
_LARGE = 2_000_000
_MOST_PAIRS = 1e10  # the most states times joint actions of the stochastic nodes, in one sweep
_MOST_BACKUPS = 2 * 10**9  # states times sweeps, from which the default `max_sweeps` follows
_REMEDY = "use esjax.lower_bound for the cost and the decomposed learner for a policy"


def solve(
    env: Simulator,
    *,
    discount: float | None = None,
    horizon: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_sweeps: int | None = None,
    start: Solution | None = None,
    progress: Callable[[int, float, float], None] | None = None,
    max_loss: float | None = None,
    max_energy: float | None = None,
) -> Solution:
    """The least cost from the start, or a model's greatest reward, by relative value iteration.

    If modes can last for ever, it is the mean over the ways in which they can settle. An optimum
    that gains more than 0.1% by the cap on an age is refused, and the error names a cap that will
    do, unless the node has `saturates=True`. A model first gets the checks of `check_model`.

    Args:
      env: a single environment or model.
      discount: the objective is then the total, with slot t weighted by `discount ** t`. With
        neither this nor a horizon, it is the long-run mean of a slot.
      horizon: the objective is then the total of so many slots, and the policy depends on the slot.
      rtol: stop once `upper - lower` is at most this share of the cost, or at most `atol`.
      atol: `rtol` defaults to 1e-6, and above two million states to 1e-3. `atol` defaults to 1e-9
        of the least cost weight, which matters only where the optimum is next to 0.
      max_sweeps: give up after this many. The result then has `converged` false, the bounds so
        far, and the cost of the policy so far.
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
      >>> round(esjax.solve(env, horizon=1).cost, 6)  # the queues start empty
      0.0
    """
    check_simulator(env)
    if isinstance(env, Env):  # a model is checked as it is written out
        check(env)
    objective = Objective.of(discount, horizon)
    solver = Solver.of(env, objective, rtol, atol, max_sweeps, max_loss, max_energy)
    if start is not None:
        if not isinstance(start, Solution):
            raise checks.refuse("start", "a result of esjax.solve", start)
        start.policy.check(env)

    def report(sweep: int, lower: float, upper: float, _: Checkpoint | None) -> None:
        bar.advance(0, f"solving, sweep {sweep}, in [{lower:.4g}, {upper:.4g}]")
        if progress:
            progress(sweep, lower, upper)

    with Progress(progress is None and in_notebook()) as bar:
        solution = solver.solve(env, report, None if start is None else start.values)
    return solution if solution.converged else _at_its_policys_cost(env, solution, solver)


class Solver(NamedTuple):
    """The checked settings of `solve`. An `atol` of None follows the system's unit of cost."""

    objective: Objective
    limit: Limit | None
    rtol: float
    atol: float | None
    max_sweeps: int

    @classmethod
    def of(
        cls,
        system: Simulator,
        objective: Objective,
        rtol: float | None = None,
        atol: float | None = None,
        max_sweeps: int | None = None,
        max_loss: float | None = None,
        max_energy: float | None = None,
    ) -> "Solver":
        """The given settings, with defaults to suit the number of states."""
        limit, states = Limit.of(max_loss, max_energy), system.num_states
        if limit and not (isinstance(system, Env) and objective.is_mean):
            raise checks.InputError(
                f"{limit.name}: limits a long-run mean in a system from esjax.make_env; with a "
                "discount, a horizon or another model, add a price for it to the cost"
            )
        if isinstance(system, Env) and (limit or age_caps.truncated_nodes(system)):
            # A limit, or the check of the caps on ages, also needs memory to evaluate policies.
            state_bytes = _state_bytes(system) + 2 * policy_evaluation.STATE_BYTES
            with _placed(system):
                factored_mdp.check_size(system, state_bytes, _REMEDY)
        if rtol is None and states > _LARGE:
            rtol = 1e-3
        elif rtol is None:
            rtol = 1e-5 if limit else 1e-6
        if max_sweeps is None:
            max_sweeps = min(max(_MOST_BACKUPS // states, 2000), 100_000)
        rtol = checks.reals("rtol", rtol, ndim=0)
        atol = None if atol is None else checks.reals("atol", atol, ndim=0)
        return cls(objective, limit, rtol, atol, checks.count("max_sweeps", max_sweeps))

    def solve(
        self, system: Simulator, report: Report, start: Checkpoint | np.ndarray | None = None
    ) -> Solution:
        """Finds the optimum from a checkpoint, from a similar solution's `values`, or afresh.

        There are no checkpoints under a limit or a horizon. If the bounds stay apart, only they and
        the policy mean anything, and not the result's `cost`.
        """

        def report_reward(sweep: int, lower: float, upper: float, saved: Checkpoint | None) -> None:
            report(sweep, -upper, -lower, saved)

        def solve_roughly(recapped: Env) -> Solution:
            check(recapped)
            rough = Solver.of(recapped, self.objective, rtol=age_caps.TOLERANCE / 10)
            rough = rough._replace(limit=self.limit)
            return rough._least_cost(recapped, report=lambda *_: None, start=None)

        if system.objective == "reward":
            solution = self._least_cost(system, report_reward, start)
            reward = 0.0 - solution.cost  # a bare minus would turn a cost of 0 into -0.0
            lower, upper = -solution.upper, -solution.lower
            return solution._replace(cost=reward, lower=lower, upper=upper, values=-solution.values)
        solution = self._least_cost(system, report, start)
        if isinstance(system, Env):
            age_caps.check(system, self.objective, solution, self.rtol, solve_roughly)
        return solution

    def _least_cost(
        self, system: Simulator, report: Report, start: Checkpoint | np.ndarray | None
    ) -> Solution:
        """The optimum as a cost, with no check of the caps on ages. `start` is as in `solve`."""
        with _placed(system):
            mdp = policy_evaluation.mdp_of(system, self.objective)
            atol = NEGLIGIBLE * mdp.unit if self.atol is None else self.atol
            tolerance = Tolerance(self.rtol, atol)
            if not isinstance(start, Checkpoint):  # make one, from zeros or from a similar solution
                is_large = isinstance(system, Env) and mdp.size > _LARGE
                values = np.zeros(mdp.size, np.float32 if is_large else np.float64)
                if start is not None and start.size == mdp.size:
                    values[:] = mdp.from_table(start)
                    # Centred values lose less to rounding, and the sign turns rewards into costs.
                    values = system.sign * (values - values.max() / 2)
                start = Checkpoint(values, 0)
            if self.limit and isinstance(system, Env):
                search = MultiplierSearch(system, self.limit, tolerance, self.max_sweeps, report)
                return search.run(start.values)
            return minimize(mdp, tolerance, self.max_sweeps, start, report)


def _at_its_policys_cost(system: Simulator, solution: Solution, solver: Solver) -> Solution:
    """A solution whose bounds stayed apart, with what its policy costs in place of their middle."""
    rtol = max(solver.rtol, NEGLIGIBLE)
    try:
        low, high, is_close = policy_evaluation.bounds_on_cost(
            system, solution.policy, rtol, solver.objective
        )
    except checks.InputError:  # the policy's chain does not fit in memory
        low, high, is_close = 0.0, math.inf, False
    if not is_close and high - low > (solver.atol or 0):
        raise checks.InputError(
            f"max_sweeps: after {solution.sweeps} sweeps the optimum is in [{solution.lower:.6g}, "
            f"{solution.upper:.6g}], and the policy's chain is too large or too slow to find its "
            "cost; raise max_sweeps, or loosen rtol"
        )
    cost = (low + high) / 2
    lower, upper = min(solution.lower, cost), max(solution.upper, cost)
    revised = solution._replace(cost=cost, lower=lower, upper=upper)
    if isinstance(solution, ConstrainedSolution):
        return ConstrainedSolution.of(revised, solution.multiplier, solution.achieved)
    return revised


def check(env: Simulator) -> None:
    """Refuses, at once, a system that is too large to solve."""
    check_simulator(env)
    if not isinstance(env, Env):
        check_size(env.finite())
        return
    factored_mdp.check_markov(env)
    with _placed(env):
        factored_mdp.check_size(env, _state_bytes(env), _REMEDY)
    menus = env.link.menus  # the amounts of energy that each node may spend
    combinations = math.prod(map(len, menus))
    what = f"its {checks.magnitude(combinations)} combinations of amounts"
    table_bytes = 16 * combinations * env.num_nodes  # a policy is decoded through a table of them
    memory.check_fits("system", what, table_bytes, _REMEDY)
    # A sweep takes most nodes one at a time, but tries every joint action of the random ones.
    random_menus = [menus[node] for node in random_nodes(env)]
    actions = count_splits(random_menus, env.energy_buffer, env.max_senders)
    if actions * env.num_states > _MOST_PAIRS:
        cause = "rounding: stochastic rounding" if env.link.is_random else "channel: packet loss"
        raise checks.InputError(
            f"{cause} makes each sweep try {checks.magnitude(actions)} actions in each state; "
            f"{_REMEDY}"
        )


def _placed(system: Simulator) -> contextlib.AbstractContextManager[None]:
    """A context that moves a solve to the host if it does not fit the accelerator."""
    is_large = isinstance(system, Env) and _state_bytes(system) * system.num_states > memory.limit()
    return placement.on_host_if(is_large, "the solve does not fit the accelerator's memory")


def _state_bytes(env: Env) -> int:
    """The bytes for each state. A sweep keeps arrays for each turn and for each random node."""
    return 96 + 16 * (env.max_senders or 0) + 40 * len(random_nodes(env))
