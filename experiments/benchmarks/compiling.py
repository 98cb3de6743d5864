"""Compiles every built-in policy over a seeded grid of systems and batch sizes.

It fails if one needs more than 2 GB or a minute. Each system has a process of its own, with a cap.
"""

import argparse
import contextlib
import multiprocessing
import resource
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import esjax

MOST_BYTES, MOST_SECONDS = 2e9, 60
CONVERSIONS = [
    (esjax.Log(), "floor"),
    (esjax.Log(3, 2, 0.25), "floor"),
    (esjax.Log(2), "ceil"),
    (esjax.SqrtLog(3, 2), "nearest"),
    (esjax.Linear(), "floor"),
    (esjax.Log(), "stochastic"),
]
LEARNERS = [
    esjax.QLearning(),
    esjax.CombinedQLearning(),
    esjax.AggregatedQLearning(partitions=3),
    esjax.CrossEntropy(),
    esjax.CrossEntropy(preset="paper"),
    esjax.ActorCritic(),
    esjax.Decomposed(),
]


def policies(env: esjax.Env) -> Iterator[Any]:
    yield from (esjax.Greedy(), esjax.Greedy("requirement"), esjax.MaxWeight())
    yield esjax.MeanHarvest.of(env)
    for learner in LEARNERS:
        with contextlib.suppress(esjax.InputError):  # a table that would be too large
            if (shapes := jax.eval_shape(learner.init, env, jax.random.key(0))) and (
                sum(x.size for x in jax.tree.leaves(shapes)) < 3e7
            ):
                yield jax.jit(learner.policy)(env, jax.jit(learner.init)(env, jax.random.key(0)))


def worst(seed: int) -> tuple[float, float]:
    """The most seconds and bytes that any policy takes on one system."""
    resource.setrlimit(resource.RLIMIT_DATA, (int(3 * MOST_BYTES),) * 2)
    rng = np.random.default_rng(seed)
    nodes = int(rng.choice([1, 2, 2, 3, 4, 6, 8, 9, 16, 64]))
    conversion, rounding = CONVERSIONS[seed % len(CONVERSIONS)]
    battery, envs = (
        int(rng.choice([12, 30, 100, 400])),
        int(rng.choice([1, 8, 16, 32, 32, 64, 256])),
    )
    env = esjax.make_env(
        data=[esjax.Poisson(1.0)] * nodes,
        energy=esjax.Poisson(battery / 3),
        data_buffer=int(rng.choice([6, 12, 30])),
        energy_buffer=battery,
        conversion=conversion,
        rounding=rounding,
    )
    times = []
    for policy in policies(env):
        began = time.perf_counter()
        jax.jit(lambda *given: esjax.evaluate(*given, num_envs=envs)).lower(
            env, policy, jax.random.key(0)
        ).compile()
        times.append((time.perf_counter() - began, type(policy).__name__))
    size, (seconds, name) = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024, max(times)
    print(
        f"{nodes} nodes, battery {battery}, {env.link.levels.shape[1]} amounts, "
        f"{envs} environments: {size / 1e9:.1f} GB for all {len(times)};",
        f"{seconds:.0f} s for {name}",
        flush=True,
    )
    return seconds, size


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=12)
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        seconds, size = np.max(list(pool.map(worst, range(parser.parse_args().systems))), 0)
    print(f"At most {seconds:.0f} s and {size / 1e9:.1f} GB")
    sys.exit(bool(seconds > MOST_SECONDS or size > MOST_BYTES))
