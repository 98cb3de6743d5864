"""What is timed. Each case runs in a process of its own: `python cases.py NAME` prints JSON."""

import functools
import itertools
import json
import os
import resource
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import plain
from jax import Array, lax

import esjax
from esjax.exact import problem
from esjax.exact.sweeps import Sweep
from esjax.learn.training import Plan, Trainer
from esjax.model.actions import splits
from esjax.policies.policy import System
from esjax.policies.table import TablePolicy

Timing = dict[str, Any]
CASES: dict[str, Callable[[], Iterator[Timing]]] = {}

REPEATS = 5
ENVS, SEEDS, Q_STEPS = 4096, 16, 500_000
Q_LEARNERS = {
    "epsilon, pruned": {},
    "epsilon, all": {"pruned": False},
    "UCB, pruned": {"exploration": "ucb"},
    "UCB, all": {"exploration": "ucb", "pruned": False},
}


def case(function: Callable[[], Iterator[Timing]]) -> Callable[[], Iterator[Timing]]:
    CASES[function.__name__] = function
    return function


def key() -> Array:
    return jax.random.key(0)


def system(data: Any = (1.5, 1.0), energy: float = 13, size: int = 14, battery: int = 0) -> Any:
    laws = {"data": [esjax.Poisson(mean) for mean in data], "energy": esjax.Poisson(energy)}
    return esjax.make_env(**laws, data_buffer=size, energy_buffer=battery or size)


def four_nodes() -> esjax.Env:
    return system([2.0, 1.0, 1.0, 1.0], 25, 30)


def timed(
    name: str, work: float, run: Callable[[], Any], cost: Any = float, **options: Any
) -> Timing:
    """Times `run`. What its first call takes beyond the median is counted as compiling."""
    seconds = []
    for _ in range(1 + options.get("repeats", REPEATS)):
        began = time.perf_counter()
        result = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - began)
    first, later = seconds[0], seconds[1:] or seconds
    return {
        "name": name,
        "work": work,
        "seconds": later,
        "compile": max(first - float(np.median(later)), 0),
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
        "cost": cost and cost(result),
    }


def evaluation(env: esjax.Env, policy: Any, envs: int, steps: int) -> Callable[[], Array]:
    return lambda: esjax.evaluate(
        env, policy, key(), num_envs=envs, steps=steps, warmup=0
    ).cost.mean()


def training(env: esjax.Env, learner: Any, steps: int, seeds: int) -> Callable[[], Any]:
    return lambda: esjax.train(env, learner, key(), steps=steps, num_seeds=seeds, curve_points=0)


def table_cost(actions: Any) -> float:
    """The mean exact cost of the first few of these tables."""
    env = system()
    tables = np.asarray(actions)[:6].reshape(-1, 1, 15, 15, 15, 2)
    return np.mean(
        [esjax.exact_cost(env, TablePolicy(System.of(env), x), rtol=1e-3) for x in tables]
    )


@case
def rollouts() -> Iterator[Timing]:
    policy = esjax.solve(system()).policy
    yield timed("rollouts", ENVS * 10_000, evaluation(system(), policy, ENVS, 10_000))
    yield timed("10x steps", ENVS * 100_000, evaluation(system(), policy, ENVS, 100_000), repeats=1)
    yield timed(
        "10x environments",
        ENVS * 100_000,
        evaluation(system(), policy, 10 * ENVS, 10_000),
        repeats=1,
    )
    envs = esjax.stack([system([mean, 1.0]) for mean in np.linspace(0, 3, 13)])
    before = esjax.simulate.evaluation.score._cache_size()
    sweep = timed("13 rates", 13 * ENVS * 1000, evaluation(envs, policy, ENVS, 1000), repeats=1)
    yield sweep | {"compilations": esjax.simulate.evaluation.score._cache_size() - before}


@case
def nodes() -> Iterator[Timing]:
    for count, policy in itertools.product((16, 160), (esjax.Greedy(), esjax.MaxWeight())):
        run = evaluation(system([1.0] * count, 3.0 * count, 30, 6 * count), policy, 256, 500)
        yield timed(f"{type(policy).__name__}, {count} nodes", 128_000, run, repeats=2)


def scan_of(reset: Any, step: Any, steps: int) -> Callable[[], Array]:
    """A user's own loop: a scan over a vmapped step, with a fresh key for each."""

    @jax.jit
    def run(key: Array) -> Array:
        def body(states: Any, key: Array) -> tuple[Any, Array]:
            states, costs = jax.vmap(step)(states, jax.random.split(key, ENVS))
            return states, costs.mean()

        states = jax.vmap(reset)(jax.random.split(key, ENVS))
        return lax.scan(body, states, jax.random.split(key, steps))[1].mean()

    return lambda: run(key())


@case
def own_scan() -> Iterator[Timing]:
    env = system()
    table = esjax.solve(env).policy.actions[0]

    def step(state: esjax.State, key: Array) -> tuple[esjax.State, Array]:
        state, info = env.step(state, table[state.queues[0], state.queues[1], state.energy], key)
        return state, info.cost

    yield timed("env.step", ENVS * 1000, scan_of(env.reset, step, 1000))


@case
def cartpole() -> Iterator[Timing]:
    import gymnax

    task, params = gymnax.make("CartPole-v1")

    def step(state: Any, key: Array) -> tuple[Any, Array]:
        _, state, reward, *_ = task.step(key, state, (state.theta > 0).astype(jnp.int32), params)
        return state, reward

    run = scan_of(lambda key: task.reset(key, params)[1], step, 500)
    yield timed("CartPole", ENVS * 500, run, cost=None)


@case
def plain_rollouts() -> Iterator[Timing]:
    table = jnp.int32(esjax.solve(system()).policy.actions[0])
    run = jax.jit(functools.partial(plain.rollouts, table, envs=ENVS, steps=300))
    yield timed("plain JAX", ENVS * 300, lambda: run(key()), repeats=3)


@case
def q_learning() -> Iterator[Timing]:
    for name, options in Q_LEARNERS.items():
        run = training(system(), esjax.QLearning(**options), Q_STEPS, SEEDS)
        yield timed(name, SEEDS * Q_STEPS, run, lambda x: table_cost(x.policy.actions), repeats=3)


@case
def cross_entropy() -> Iterator[Timing]:
    for name, size, repeats in (("generation", 1000, REPEATS), ("10x population", 10_000, 2)):
        learner, first = esjax.CrossEntropy(population=size), np.zeros(1, np.int32)
        trainer = Trainer(four_nodes(), learner, key(), first, first, Plan(1, ()))
        run = functools.partial(trainer.run, trainer.start(), lambda snapshot: None)
        yield timed(name, size * 500, run, lambda x: float(x.history.cost[0, 0]), repeats=repeats)


@case
def numba() -> Iterator[Timing]:
    import compiled

    env, two = system(), compiled.system([1.5, 1.0, 13.0], 14, 14)
    table = np.array(esjax.solve(env).policy.actions[0])
    limits = np.array([0, 6, 11, 16, 21, 26])
    weights = np.random.default_rng(0).normal(0, 10, (1000, 10, 6)) * (limits > 0)
    four = (
        compiled.system([2.0, 1.0, 1.0, 1.0, 25.0], 30, 30),
        limits,
        splits(limits, 4, 26),
        weights,
    )

    def learner(name: str, textbook: bool, pruned: bool = True, exploration: str = "") -> Timing:
        listed, default = esjax.action_set(env, pruned=pruned), esjax.QLearning()
        actions, least = np.int64(listed.actions), np.int64(listed.least_queues)
        seeds = SEEDS if pruned else 4  # the rate is what counts, and these are slow
        numbers = (0.1, 1.0, 0.0) if textbook else (default.epsilon, default.beta, default.decay)
        arguments = two, actions, least, seeds, Q_STEPS, textbook, exploration == "ucb"
        return timed(
            name,
            seeds * Q_STEPS,
            lambda: compiled.q_learning(*arguments, *map(float, numbers)),
            lambda best: table_cost(np.where(best[..., None] < 0, -1, actions[best])),
            repeats=3,
        )

    for cores, label in ((1, "one core"), (None, "all cores")):
        compiled.threads(cores)
        run = functools.partial(compiled.rollouts, two, table, ENVS, 5000)
        yield timed(f"rollouts, {label}", ENVS * 5000, run, lambda out: out[:, 0].mean())
        yield learner(f"textbook, {label}", textbook=True, pruned=False)
        for name, options in Q_LEARNERS.items():
            yield learner(f"{name}, {label}", textbook=False, **options)
        run = functools.partial(compiled.generation, *four, 100, 400)
        yield timed(f"generation, {label}", 500_000, run, np.mean)


@case
def small_solve() -> Iterator[Timing]:
    yield timed("solve", 1, lambda: esjax.solve(system()).cost, repeats=0)


@case
def mdpax() -> Iterator[Timing]:
    yield timed("mdpax", 1, plain.mdpax_cost, repeats=0)


@case
def large_solve() -> Iterator[Timing]:
    solution = timed("large solve", 1, lambda: esjax.solve(four_nodes()), lambda x: x, repeats=0)
    best = solution["cost"]
    yield solution | {"cost": best.cost, "bounds": [best.lower, best.upper], "sweeps": best.sweeps}


@case
def large_sweep() -> Iterator[Timing]:
    env = four_nodes()
    layout = problem.Layout.of(env)
    values = np.float32(sum(np.indices((31,) * 5, sparse=True)[:4])) ** 2 - np.float32(range(31))
    sweep = Sweep(env.link, layout, problem.sources(env, problem.all_outcomes(env)))
    flat, spare = jnp.asarray(layout.from_table(values)), [None]

    def ours() -> Array:
        spare[0] = sweep(flat, spare[0])
        return spare[0]

    def mean(residual: Array) -> float:
        return np.asarray(residual).mean(dtype=np.float64)

    yield timed("sweep", 1, ours, mean)
    run = functools.partial(plain.sweep, jnp.asarray(values), plain.kernels([2, 1, 1, 1, 25], 30))
    yield timed("plain sweep", 1, run, mean, repeats=3)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", os.cpu_count() or 1)
    print(json.dumps(list(CASES[sys.argv[1]]())))
