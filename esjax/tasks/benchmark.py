"""The tasks, their reference costs, and the protocol that scores a policy on them."""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from esjax.arrays import checks
from esjax.exact.optimum import solve
from esjax.exact.policy_evaluation import cost_bounds
from esjax.interface.simulator import AnySystem, Simulator
from esjax.policies.base import Policy, PolicyFunction
from esjax.policies.user import as_policy
from esjax.runs.report.statistics import interval
from esjax.scenario import catalog, kinds, schema
from esjax.scenario.trace_files import TraceFiles
from esjax.simulate.evaluation import evaluate

# The protocol. Scores are comparable only as long as these stay as they are.
_SEED = 2718
_RUNS = 64
_STEPS = 20_000
_SMALL = 100_000  # with up to this many states, exact methods take seconds
_RTOL = 1e-5  # the relative tolerance of an exact cost


class Reference(NamedTuple):
    """What is known of a task's optimum, the least long-run cost per slot or the greatest reward.

    Attributes:
      lower: a certified lower bound.
      upper: a certified upper bound if the task is solved, and otherwise the best cost known.
      solved: whether the bounds are those of `esjax.solve`.
      purpose: what the task tests.
    """

    lower: float
    upper: float
    solved: bool
    purpose: str

    @property
    def cost(self) -> float:
        """What gaps are measured from: the optimum if the task is solved, and otherwise `lower`."""
        return (self.lower + self.upper) / 2 if self.solved else self.lower


class Score(NamedTuple):
    """How far a policy is from a task's optimum.

    Attributes:
      gap: `cost / reference.cost - 1`, so 0.05 is 5% above the optimum. On an unsolved task it is
        measured from the lower bound, and so overstates the true gap. For a reward, it is the
        share that is lost.
      interval: a 95% confidence interval of the true gap. It covers the simulation's noise, the
        seeds of a batch, and the distance between the reference's bounds.
      cost: the long-run cost per slot, or the reward; for a batch, the mean.
      ci95: half the width of a 95% confidence interval of that cost.
      exact: whether the costs were computed and not simulated.
      costs: the cost of each policy of a batch, or of the only one.
    """

    gap: float
    interval: tuple[float, float]
    cost: float
    ci95: float
    exact: bool
    costs: tuple[float, ...]

    @classmethod
    def of(cls, name: str, costs: list[float], ci95: float, exact: bool) -> "Score":
        """The score of these costs against the task's reference."""
        optimum, cost = reference(name), float(np.mean(costs))
        low, high = (cost - ci95) / optimum.upper - 1, (cost + ci95) / optimum.lower - 1
        sign = catalog.entry("name", name).sign
        ends = (low, high) if sign > 0 else (-high, -low)
        return cls(sign * (cost / optimum.cost - 1), ends, cost, ci95, exact, tuple(costs))


def names() -> list[str]:
    """The names of all tasks."""
    return list(catalog.CATALOG)


def make(name: str) -> AnySystem:
    """The environment of a task, or its `Model`.

    Example:
      >>> esjax.tasks.make("Bursts-v0").data_buffers
      (15, 15)
    """
    entry = catalog.entry("name", name)
    if entry.is_model:
        return kinds.model_of(entry.system)
    return schema.build_system(entry.system, TraceFiles(Path()))[0].scoring


def reference(name: str) -> Reference:
    """The bounds on a task's optimum."""
    entry = catalog.entry("name", name)
    return Reference(entry.lower, entry.upper, entry.best_method is None, entry.purpose)


def score(name: str, policy: Policy | PolicyFunction) -> Score:
    """A policy's gap to the optimum of a task, under a fixed protocol.

    On a small task, of up to 100,000 states, the cost is exact if `esjax.exact_cost` finds it
    quickly. Otherwise it is the mean of `esjax.evaluate` with 64 runs of 20,000 slots, under a
    fixed key. On a small task the optimal policy meets the same arrivals and serves as a control
    variate, which removes most of the noise from the score of a good policy.

    Args:
      name: one of `names()`.
      policy: anything that `esjax.evaluate` takes. A batch stands for the seeds of one method.
        An agent that returns action numbers must first go through its adapter's `as_policy`.

    Example:
      >>> found = esjax.tasks.score("Paper4a-v0", esjax.Greedy())
      >>> round(found.gap, 2), found.exact
      (2.85, True)
    """
    env = make(name)
    policy = as_policy(policy, env)
    checks.untraced("policy", policy)
    if len(policy.batch_shape) > 1:
        raise checks.InputError(
            f"policy: is a batch of shape {policy.batch_shape}; give one axis, that of the seeds"
        )
    is_small = env.num_states <= _SMALL
    if is_small and (costs := _exact_costs(env, policy)):
        return Score.of(name, costs, _half_width(costs) + _RTOL * max(costs), exact=True)
    run_costs = _simulated_costs(env, policy) - (_noise_of_the_optimum(name) if is_small else 0)
    # Seeds share their arrivals, so the two sources of error are independent, and add in squares.
    ci95 = math.hypot(_half_width(run_costs.mean(1).tolist()), interval(run_costs.mean(0))[1])
    return Score.of(name, run_costs.mean(1).tolist(), ci95, exact=False)


def _exact_costs(env: Simulator, policy: Policy) -> list[float] | None:
    """The exact cost of each policy of a batch, or None unless all can be found in seconds."""
    each = [policy[i] for i in np.ndindex(policy.batch_shape)] if policy.batch_shape else [policy]
    costs = []
    for member in each:
        try:
            low, high = cost_bounds(env, member, _RTOL, quick=True)
        except checks.InputError:  # it is random or has memory, or its chain is too large
            return None
        if high - low > _RTOL * low:
            return None
        costs.append((low + high) / 2)
    return costs


def _simulated_costs(env: Simulator, policy: Policy) -> np.ndarray:
    """The cost of each run of the protocol: (policies, runs)."""
    key = jax.random.key(_SEED, impl="threefry2x32")
    metrics = evaluate(env, policy, key, num_envs=_RUNS, steps=_STEPS)
    return np.array(getattr(metrics, env.objective), np.float64).reshape(-1, _RUNS)


@functools.cache
def _noise_of_the_optimum(name: str) -> np.ndarray:
    """By how much the optimal policy's cost in each run exceeds its true cost: (1, runs)."""
    env = make(name)
    return _simulated_costs(env, solve(env, rtol=_RTOL).policy) - reference(name).cost


def _half_width(costs: list[float]) -> float:
    """Half the width of the 95% interval of these seeds' mean, or 0 for a single seed."""
    return interval(costs)[1] if len(costs) > 1 else 0.0
