"""Training many seeds at once."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from esjax.arrays import checks, devices, placement
from esjax.arrays.memory import check_fits
from esjax.arrays.programs import compiler_thread, shapes_of
from esjax.arrays.stacking import common_batch
from esjax.arrays.user_code import recompile_if_changed
from esjax.learn.learner import Learner, users_code
from esjax.learn.trainer import Trainer, TrainingPlan, TrainingState, padding, state_bytes
from esjax.model.environment import Env, check_env
from esjax.policies.base import Policy
from esjax.progress import Progress, in_notebook


class Curve(NamedTuple):
    """The cost of the policy as it was learned, with exploration off and on fresh randomness.

    Attributes:
      steps: (points,), the slots that one seed had seen.
      cost: (*batch, seeds, points), the cost per slot.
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
    history: Any
    state: Any
    steps: Any

    def __repr__(self) -> str:
        name, shape = type(self.policy).__name__, self.curve.cost.shape[:-1]
        final = (
            f", final cost {self.curve.cost[..., -1].mean():.4g}" if self.curve.cost.size else ""
        )
        return f"Result({name} of shape {shape}, {np.max(self.steps)} steps{final})"


def train(
    env: Env,
    learner: Learner,
    key: Array,
    *,
    steps: int | None = None,
    num_seeds: int = 1,
    curve_points: int = 10,
    progress: Callable[[int], None] | None = None,
) -> Result:
    """Trains a learner on several seeds, spread over all devices.

    Seed i depends on `key` and i alone: not on `num_seeds`, the batch or the devices.

    Args:
      env: an environment, or a stack of them.
      learner: a learner, or a batch of them. Batch axes of both line up from the left.
      key: a JAX random key.
      steps: the slots that each seed sees. Each learner has a default.
      num_seeds: how many independent runs to make of each.
      curve_points: at most how many times to score the policy on the way.
      progress: called every few seconds with the slots that one seed has seen. By default, a
        notebook shows a progress bar.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> learner, key = esjax.QLearning(), jax.random.key(0)
      >>> result = esjax.train(env, learner, key, steps=200_000, num_seeds=2, curve_points=0)
      >>> esjax.exact_cost(env, result.policy[0]) < esjax.exact_cost(env, esjax.Greedy())
      True
    """
    check_env(env)
    checks.random_key(key)
    if not isinstance(learner, Learner):
        raise checks.refuse("learner", "a learner, such as esjax.QLearning()", learner)
    for name, value in (("env", env), ("learner", learner), ("key", key)):
        checks.untraced(name, value)
    plan = TrainingPlan.of(learner, steps, curve_points)
    num_seeds = checks.count("num_seeds", num_seeds, high=1e6)
    batch = common_batch(env=env.batch_shape, learner=learner.batch_shape)
    runs = math.prod(batch) * num_seeds
    with placement.for_lanes(runs * learner.capabilities.parallel_envs, type(learner).__name__):
        size, remedy = 3 * runs * state_bytes(env, learner), "train fewer at a time"
        check_fits("num_seeds", f"the states of {runs} runs", size, remedy, sharded=True)
        env, learner, key = placement.movable((env, learner, key))
        return _train(env, learner, key, plan, (*batch, num_seeds), progress)


def _train(
    env: Env,
    learner: Learner,
    key: Array,
    plan: TrainingPlan,
    shape: tuple[int, ...],
    progress: Any,
) -> Result:
    runs, (*batch, num_seeds) = math.prod(shape), shape
    numbers = np.arange(runs + padding(learner, runs), dtype=np.int32).clip(max=runs - 1)
    trainer = Trainer(env, learner, key, numbers // num_seeds, numbers % num_seeds, plan)

    def report(now: TrainingState) -> None:
        bar.advance(now.done.sum() / trainer.updates.sum(), "training")
        if progress:
            progress(int(min(now.done * trainer.sizes)))

    shown = progress is None and in_notebook()
    code = users_code(learner)
    with Progress(shown) as bar, recompile_if_changed(code), compiler_thread() as compile_ahead:
        start = trainer.start()
        if plan.points and code is None:  # a user's code need not be safe in a second thread
            compile_ahead(functools.partial(trainer.compile_curve, shapes_of(start.state)))
        end = trainer.run(start, report)
        policy = trainer.policy(end)
    costs = np.array([[x[at] for at in marks] for x, marks in zip(end.costs, trainer.marks)], "f4")
    policy, costs, history, state = jax.tree.map(
        lambda leaf: leaf.reshape(*batch, num_seeds, *leaf.shape[1:]),
        devices.first_rows((policy, costs, trainer.history(end), end.state), runs),
    )
    slots = np.column_stack([trainer.marks, trainer.updates]) * trainer.sizes[:, None]
    slots = slots[:runs:num_seeds].reshape(*batch, -1) if trainer.mixed else slots[0]
    curve = Curve(slots[..., :-1], costs, np.array(trainer.seconds[:-1]))
    return Result(
        policy, curve, history, state, slots[..., -1] if trainer.mixed else int(slots[-1])
    )
