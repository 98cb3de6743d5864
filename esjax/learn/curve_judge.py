"""Scores the points of `train`'s learning curve, on the systems that are trained on."""

import math
import threading

import jax
import numpy as np
from jax import Array

from esjax import kernels
from esjax.arrays import devices, random_words
from esjax.learn.learner import Tree
from esjax.learn.trainer import Trainer
from esjax.policies.base import Policy
from esjax.simulate.episodes import measure_totals
from esjax.simulate.evaluation import compile_measure, measure

_ENVS = 32
# The slots of each run for a point of a curve, and the relative standard error above which it is
# measured again on ten times as many.
_ON_THE_WAY, _AT_THE_END = (2500, 0.05), (50_000, 0.01)


class CurveJudge:
    """A `judge` for `Trainer.run`, which calls it once at each mark."""

    def __init__(self, trainer: Trainer) -> None:
        env, learner, key, members, seeds = trainer.runs
        if shape := env.batch_shape:  # each run gets its own system
            places = members // math.prod(learner.batch_shape[len(shape) :])
            env = jax.tree.map(lambda x: x[np.unravel_index(places, shape)], devices.to_host(env))
        self.envs, self.keys = env, devices.to_host(_keys(key, seeds))
        self.trainer, self.objective = trainer, trainer.plan.objective
        self.marks_left = trainer.marks.shape[1]
        self.compiling = threading.Lock()  # a score waits for it, so as not to do the work twice

    def compile(self, state: Tree) -> None:
        """Compiles the policies of a state of these shapes, and their scoring."""
        with self.compiling:
            policies, runs = self.trainer.compile_policy(state), self.keys.shape[:1]
            if self.objective.is_mean:
                compile_measure(self.envs, policies, self.keys, num_envs=_ENVS, key_shape=runs)

    def __call__(self, policies: Policy) -> np.ndarray:
        self.marks_left -= 1
        steps, error = _ON_THE_WAY if self.marks_left else _AT_THE_END
        with self.compiling:
            short = self._costs(policies, steps)
        is_noisy = short.std(1) > error * abs(short.mean(1)) * math.sqrt(_ENVS)
        long = self._costs(policies, 10 * steps) if is_noisy.any() else short
        return np.where(is_noisy, long.mean(1), short.mean(1))

    def _costs(self, policies: Policy, steps: int) -> np.ndarray:
        """(runs, environments), in the sign of the system's objective."""
        given, runs = (self.envs, policies, self.keys), self.keys.shape[:1]
        if self.objective.is_mean:
            trace = self.envs.trace_length
            metrics = measure(*given, None, steps, trace, num_envs=_ENVS, key_shape=runs).metrics
        else:
            metrics = measure_totals(*given, self.objective, steps, num_envs=_ENVS, key_shape=runs)
        return devices.to_host(getattr(metrics, self.envs.objective))


@jax.jit
def _keys(key: Array, seeds: Array) -> Array:
    """A key for each seed, apart from the one that it trains under."""
    derive = kernels.kernel(lambda seed: random_words.fold_in(random_words.fold_in(key, seed), 1))
    return jax.vmap(derive)(seeds)
