"""`train`: many seeds of a learner at once, and their learning curves."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from esjax import kernels
from esjax.arrays import checks, devices, memory, placement, random_words
from esjax.arrays.identity import joined, running
from esjax.arrays.stacking import common_batch
from esjax.interface.faults import check_cheaply
from esjax.interface.model import Model
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator, check_simulator
from esjax.interface.tables import identify_system
from esjax.learn.learner import Learner, Tree
from esjax.learn.trainer import Trainer, TrainingPlan, TrainingState, padding, state_bytes
from esjax.learn.user_code import identify_learner
from esjax.policies.base import Policy
from esjax.progress import Progress, in_notebook
from esjax.simulate.episodes import check_objective, measure_totals
from esjax.simulate.groups import RunGroups
from esjax.simulate.settling import measure

_ENVS = 32  # simulated runs behind each point of a curve
# The slots of each of those, and the relative standard error above which the point is measured
# again on ten times as many.
_ON_THE_WAY, _AT_THE_END = (2500, 0.05), (50_000, 0.01)


class Curve(NamedTuple):
    """The cost of the policy as it was learned, with exploration off and on fresh randomness.

    Attributes:
      steps: (points,), the slots that one seed had seen.
      cost: (*batch, seeds, points), the long-run cost per slot, measured as `evaluate` does: on 32
        runs of 2500 slots, and of 50,000 at the end, or ten times as many if those are noisy. It
        is NaN where `evaluate` would refuse. It is the reward of a model that has one, and the
        total under a discount or a horizon.
      seconds: (points,), the time spent training the whole batch, without compiling and scoring.
    """

    steps: np.ndarray
    cost: np.ndarray
    seconds: np.ndarray


class Result(NamedTuple):
    """What `train` gives. The arrays of `policy`, `history` and `state` start (*batch, seeds).

    Attributes:
      policy: the learned policies, as a batch that can be indexed.
      curve: the learning `Curve`.
      history: the diagnostics of each update, or of 1000 evenly spread ones.
      state: the learners' final states.
      steps: the slots that one seed saw: those asked for, rounded up to whole updates. If updates
        differ in size within the batch, this and the curve's `steps` start with the batch's axes.
    """

    policy: Policy
    curve: Curve
    history: Tree
    state: Tree
    steps: int | np.ndarray

    def __repr__(self) -> str:
        name, shape = type(self.policy).__name__, self.curve.cost.shape[:-1]
        text = f"{name} of shape {shape}, {np.max(self.steps)} steps"
        if self.curve.cost.size:
            text += f", final cost {self.curve.cost[..., -1].mean():.4g}"
        return f"Result({text})"


def train(
    env: Simulator,
    learner: Learner,
    key: Array,
    *,
    steps: int | None = None,
    num_seeds: int = 1,
    curve_points: int = 10,
    progress: Callable[[int], None] | None = None,
    discount: float | None = None,
    horizon: int | None = None,
) -> Result:
    """Trains a learner on several seeds, spread over all devices.

    Seed i depends on `key` and i alone: not on `num_seeds`, the batch or the devices.

    Args:
      env: an environment or a `Model`, or a stack of them.
      learner: a learner, or a batch of them. Batch axes of both line up from the left.
      key: a JAX random key.
      steps: the slots that each seed sees. Each learner has a default, which may follow the system.
      num_seeds: how many independent runs to make of each.
      curve_points: at most how many times to score the policy on the way.
      progress: called every few seconds with the slots that one seed has seen. By default, a
        notebook shows a progress bar.
      discount: with this or a `horizon`, it learns and scores the total from the first state, as in
        `solve`.
      horizon: the slots that the total covers.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> learner, key = esjax.QLearning(), jax.random.key(0)
      >>> result = esjax.train(env, learner, key, steps=200_000, num_seeds=2, curve_points=0)
      >>> esjax.exact_cost(env, result.policy[0]) < esjax.exact_cost(env, esjax.Greedy())
      True
    """
    check_simulator(env)
    checks.random_key(key)
    if not isinstance(learner, Learner):
        raise checks.refuse("learner", "a learner, such as esjax.QLearning()", learner)
    for name, value in (("env", env), ("learner", learner), ("key", key)):
        checks.untraced(name, value)
    objective = Objective.of(discount, horizon)
    check_objective(env, objective)
    if isinstance(env, Model):
        check_cheaply(env)
    learner = learner.with_objective(objective)
    plan = TrainingPlan.of(learner, steps, curve_points, objective, env)
    learner = learner.fitted(env, plan.steps)
    num_seeds = checks.count("num_seeds", num_seeds, high=1e6)
    batch = common_batch(env=env.batch_shape, learner=learner.batch_shape)
    runs = math.prod(batch) * num_seeds
    place = placement.for_lanes(runs * learner.capabilities.parallel_envs, type(learner).__name__)
    with place, running(joined(identify_learner(learner, env), identify_system(env))):
        size = 3 * runs * state_bytes(env, learner)  # with room for two working copies
        remedy = "train fewer at a time"
        memory.check_fits("num_seeds", f"the states of {runs} runs", size, remedy, sharded=True)
        # The runs that are added to fill the devices repeat the last one.
        run_numbers = np.arange(runs + padding(learner, runs), dtype=np.int32).clip(max=runs - 1)
        members, seeds = np.divmod(run_numbers, num_seeds)
        env, learner, key = placement.movable((env, learner, key))
        trainer = Trainer(env, learner, key, members, seeds, plan)
        judge = _CurveJudge(trainer) if plan.points else None

        def report(now: TrainingState) -> None:
            bar.advance(now.done.sum() / trainer.updates.sum(), "training")
            if progress:  # it is told the slots of the run that has seen the fewest
                progress(int(min(now.done * trainer.sizes)))

        with Progress(progress is None and in_notebook()) as bar:
            end = trainer.run(trainer.start(), report, judge)
        return _result(trainer, end, batch, num_seeds)


def _result(trainer: Trainer, end: TrainingState, batch: tuple[int, ...], seeds: int) -> Result:
    """Turns the trainer's flat and padded list of runs into arrays that start (*batch, seeds)."""
    runs = math.prod(batch) * seeds
    costs = [[by_mark[mark] for mark in marks] for by_mark, marks in zip(end.costs, trainer.marks)]
    flat = trainer.policy(end), np.array(costs, np.float32), trainer.history(end), end.state
    policy, cost, history, state = jax.tree.map(
        lambda leaf: leaf.reshape(*batch, seeds, *leaf.shape[1:]), devices.first_rows(flat, runs)
    )
    # The trainer counts in updates, of `sizes` slots each, and the result in slots.
    marks, steps = trainer.marks * trainer.sizes[:, None], trainer.updates * trainer.sizes
    if trainer.is_mixed:  # each member of the batch has its own, which its seeds share
        marks, steps = (x[:runs:seeds].reshape(*batch, *x.shape[1:]) for x in (marks, steps))
    else:
        marks, steps = marks[0], int(steps[0])
    seconds = np.array(trainer.seconds[:-1])  # the last is for the end of training, not a mark
    return Result(policy, Curve(marks, cost, seconds), history, state, steps)


class _CurveJudge:
    """Scores the policy of each run, on its own system, at each point of the learning curve."""

    def __init__(self, trainer: Trainer) -> None:
        env, learner, key, members, seeds = trainer.runs
        if env.batch_shape:  # make a flat stack, with the system of each run
            # The learner's further axes vary fastest, so dividing by their size leaves the system.
            systems = members // math.prod(learner.batch_shape[len(env.batch_shape) :])
            index = np.unravel_index(systems, env.batch_shape)
            env = jax.tree.map(lambda x: x[index], devices.to_host(env))
        self.envs, self.keys = env, devices.to_host(_scoring_keys(key, seeds))
        self.objective, self.points_left = trainer.plan.objective, trainer.marks.shape[1]

    def __call__(self, policies: Policy) -> np.ndarray:
        """The cost of each run's policy at the next point. A noisy one is measured for longer."""
        self.points_left -= 1
        steps, most_error = _ON_THE_WAY if self.points_left else _AT_THE_END
        costs = self._costs(policies, steps)
        is_noisy = costs.std(1) / math.sqrt(_ENVS) > most_error * abs(costs.mean(1))
        longer_costs = self._costs(policies, 10 * steps) if is_noisy.any() else costs
        return np.where(is_noisy, longer_costs.mean(1), costs.mean(1))

    def _costs(self, policies: Policy, steps: int) -> np.ndarray:
        """The simulated costs, or the rewards of a model that has them: (runs, `_ENVS`)."""
        runs = RunGroups.of(self.envs, policies, self.keys, _ENVS, self.keys.shape[:1])
        if self.objective.is_mean:
            metrics = measure(runs, warmup=None, steps=steps, trace=self.envs.trace_length).metrics
        else:
            metrics = measure_totals(runs, self.objective, steps)
        return getattr(metrics, self.envs.objective)


@jax.jit
def _scoring_keys(key: Array, seeds: Array) -> Array:
    """A key for each seed, independent of its key for training, which folds in 0 and not 1."""
    derive = kernels.kernel(lambda seed: random_words.fold_in(random_words.fold_in(key, seed), 1))
    return jax.vmap(derive)(seeds)
