"""What is timed. `timing.measure` starts `python cases.py NAME` for each case.

Cases that also run on the last release use public names only.
"""

import dataclasses
import functools
import itertools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import plain
from jax import Array, lax
from timing import Job, serve

import esjax

CASES: dict[str, Callable[[], Iterator[Job]]] = {}

ENVS, SEEDS, Q_STEPS, LONG_STEPS = 4096, 16, 500_000, 2**21
Q_LEARNERS = {
    "epsilon, pruned": {},
    "epsilon, all": {"pruned": False},
    "UCB, pruned": {"exploration": "ucb"},
    "UCB, all": {"exploration": "ucb", "pruned": False},
}


def near_capacity(nodes: int, **options: Any) -> esjax.Env:
    """The system of a crowd task, on any number of nodes."""
    means = np.linspace(0.4, 1.9, nodes)
    least = np.interp(means, [0, 1, 2], [0, 2, 7]).sum()
    laws = {"data": [esjax.Poisson(x) for x in means], "energy": esjax.Poisson(1.05 * least)}
    return esjax.make_env(**laws, data_buffer=30, energy_buffer=int(2 * least), **options)


def case(function: Callable[[], Iterator[Job]]) -> Callable[[], Iterator[Job]]:
    CASES[function.__name__] = function
    return function


def key() -> Array:
    return jax.random.key(0)


def system(
    data: Any = (1.5, 1.0), energy: float = 13, size: int = 14, battery: int = 0, **options: Any
) -> Any:
    laws = {"data": [esjax.Poisson(mean) for mean in data], "energy": esjax.Poisson(energy)}
    return esjax.make_env(**laws, data_buffer=size, energy_buffer=battery or size, **options)


def four_nodes(**options: Any) -> esjax.Env:
    return system([2.0, 1.0, 1.0, 1.0], 25, 30, **options)


def evaluation(env: esjax.Env, policy: Any, envs: int, steps: int) -> Callable[[], Array]:
    return lambda: esjax.evaluate(env, policy, key(), num_envs=envs, steps=steps, warmup=0).cost


def training(env: esjax.Env, learner: Any, steps: int, seeds: int) -> Callable[[], Any]:
    return lambda: esjax.train(env, learner, key(), steps=steps, num_seeds=seeds, curve_points=0)


def mean_cost(costs: Any) -> dict[str, float]:
    """The mean of independent costs, and its standard error."""
    costs = np.ravel(costs).astype(float)
    return {"cost": costs.mean(), "error": costs.std(ddof=1) / len(costs) ** 0.5}


def first_generation(result: Any) -> dict[str, float]:
    return mean_cost(result.history.cost[:, 0])


def table_cost(actions: Any) -> dict[str, float]:
    """The mean cost of these tables."""
    actions = jnp.reshape(actions, (-1, 1, 15, 15, 15, 2))
    policies = dataclasses.replace(esjax.solve(system()).policy, actions=actions, complete=False)
    return mean_cost(esjax.evaluate(system(), policies, key(), num_envs=64).cost.mean(1))


@case
def rollouts() -> Iterator[Job]:
    policy = esjax.solve(system()).policy
    for name, envs, steps in (
        ("rollouts", ENVS, 10_000),
        ("10x steps", ENVS, 100_000),
        ("10x environments", 10 * ENVS, 10_000),
    ):
        yield Job(name, envs * steps, evaluation(system(), policy, envs, steps), mean_cost)
    rates = esjax.stack([system([mean, 1.0]) for mean in np.linspace(0, 3, 13)])
    run, events = evaluation(rates, policy, ENVS, 1000), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, fun_name="": events.append((event.split("/")[-1], fun_name))
    )
    compiled = "backend_compile_duration", "jit(_measure_more)"
    yield Job("13 rates", 1, run, lambda _: {"compilations": events.count(compiled)}, True)


@case
def nodes() -> Iterator[Job]:
    for count, policy in itertools.product((16, 160), (esjax.Greedy(), esjax.MaxWeight())):
        run = evaluation(system([1.0] * count, 3.0 * count, 30, 6 * count), policy, 256, 500)
        yield Job(f"{type(policy).__name__}, {count} nodes", 128_000, run, mean_cost)


@case
def crowd() -> Iterator[Job]:
    """64 unequal nodes under `decomposed` with its defaults."""
    env, results = near_capacity(64), []

    def train() -> Any:
        results.append(training(env, esjax.Decomposed(), 100_000, 2)())
        return results[0].policy

    yield Job("training on 64 nodes", 1, train, lambda _: {}, cold=True)
    run = evaluation(env, results[0].policy[0], 64, 2500)
    yield Job("decomposed, 64 nodes", 160_000, run, mean_cost)


@case
def channels() -> Iterator[Job]:
    """The same systems, with and without fading and packet loss at every node."""
    fading = esjax.Channel.rayleigh(4, doppler=0.02, success=0.9)
    for label, channel in (("channels", fading), ("no channels", None)):
        two, four = system(channel=channel), four_nodes(channel=channel)
        for name, env, policy in (
            ("a table", two, esjax.solve(two, rtol=1e-3).policy),
            ("Greedy", four, esjax.Greedy()),
            ("MaxWeight", four, esjax.MaxWeight()),
        ):
            run = evaluation(env, policy, ENVS, 1000)
            yield Job(f"{name}, {label}", ENVS * 1000, run, mean_cost)


@case
def own_scan() -> Iterator[Job]:
    """A user's own loop: a scan over a vmapped step, with a fresh key for each."""
    env = system()
    table = esjax.solve(env).policy.actions[0]

    def step(state: esjax.State, key: Array) -> tuple[esjax.State, Array]:
        state, info = env.step(state, table[state.queues[0], state.queues[1], state.energy], key)
        return state, info.cost

    @jax.jit
    def run(key: Array) -> Array:
        def body(states: Any, key: Array) -> tuple[Any, Array]:
            states, costs = jax.vmap(step)(states, jax.random.split(key, ENVS))
            return states, costs.mean()

        states = jax.vmap(env.reset)(jax.random.split(key, ENVS))
        return lax.scan(body, states, jax.random.split(key, 1000))[1].mean()

    yield Job("env.step", ENVS * 1000, lambda: run(key()))


@case
def own_loop() -> Iterator[Job]:
    """A user's loop for one environment under `vmap`, on one device, beside `evaluate` there."""
    env, steps = system(), 2000
    policy = esjax.solve(env).policy
    table = policy.actions[0]

    def with_keys(scan: Any, key: Array) -> Array:
        def slot(carry: Any, _: None) -> tuple[Any, None]:
            state, key, total = carry
            key, step_key = jax.random.split(key)
            state, info = env.step(state, table[*state.queues, state.energy], step_key)
            return (state, key, total + info.cost), None

        return scan(slot, (env.reset(key), key, 0.0), length=steps)[0][2] / steps

    def with_stream(key: Array) -> Array:
        def slot(carry: Any, _: None) -> tuple[Any, None]:
            state, stream, total = carry
            stream, words = stream.next()
            state, info = env.advance(state, table[*state.queues, state.energy], words)
            return (state, stream, total + info.cost), None

        first = env.reset(key), esjax.Stream.seed(key, env.num_words), 0.0
        return esjax.scan(slot, first, length=steps)[0][2] / steps

    def evaluate() -> Array:
        with jax.default_device(jax.devices()[0]):
            return evaluation(env, policy, ENVS, steps)()

    keys = jax.random.split(key(), ENVS)
    for name, run in (
        ("own loop, keys", functools.partial(with_keys, esjax.scan)),
        ("own loop, keys, lax.scan", functools.partial(with_keys, lax.scan)),
        ("own loop, stream", with_stream),
    ):
        yield Job(name, ENVS * steps, functools.partial(jax.jit(jax.vmap(run)), keys), mean_cost)
    yield Job("own loop, stream, evaluate", ENVS * steps, evaluate, mean_cost)


def network(weights: Array, env: esjax.Env, state: esjax.State, key: Array) -> Array:
    """A small network that two nodes share. It scores the amounts that send 0, 1 and 2 bits."""
    own = state.queues / 5
    inputs = jnp.stack([own, own[::-1], jnp.full(2, state.energy / 10), jnp.ones(2)], 1)
    scores = jnp.tanh(inputs @ weights[:16].reshape(4, 4)) @ weights[16:].reshape(4, 3)
    is_useful = jnp.arange(3) <= state.queues[:, None]
    return jnp.array([0, 2, 7])[jnp.where(is_useful, scores, -jnp.inf).argmax(1)]


def thresholds(levels: Array, env: esjax.Env, state: esjax.State, key: Array) -> Array:
    return 2 * (state.queues > levels[0]) + 5 * (state.queues > levels[1])


@case
def own_search() -> Iterator[Job]:
    """Cross-entropy over a user's function, the search included.

    It has one device, since release 0.3.0 fails with two.
    """
    jax.config.update("jax_default_device", jax.devices()[0])
    for name, env, policy, size, generations in (
        ("a network, 2 nodes", system(), network, 28, 20),
        ("a rule, 16 nodes", near_capacity(16), thresholds, 2, 20),
        ("a rule, 64 nodes", near_capacity(64), thresholds, 2, 8),
    ):
        learner = esjax.CrossEntropy(1024, policy=policy, size=size, horizon=400, tolerance=0)
        steps = generations * 1024 * 500
        run = training(env, learner, steps, 2)
        yield Job(f"cross-entropy, {name}", 2 * steps, run, first_generation)


@case
def q_learning() -> Iterator[Job]:
    for name, options in Q_LEARNERS.items():
        run = training(system(), esjax.QLearning(**options), Q_STEPS, SEEDS)
        yield Job(name, SEEDS * Q_STEPS, run, lambda x: table_cost(x.policy.actions))


@case
def many_environments() -> Iterator[Job]:
    run = training(system(), esjax.QLearning(num_envs=4096), LONG_STEPS, SEEDS)
    yield Job("4096 environments", SEEDS * LONG_STEPS, run, lambda x: table_cost(x.policy.actions))


@case
def own_batch() -> Iterator[Job]:
    """A user's own batch of seeds, with tables too large to copy in each update."""
    env, learner = system(size=40), esjax.QLearning()

    def learn(state: Any) -> Any:
        return lax.scan(lambda state, _: learner.update(env, state), state, length=500)[0]

    states = jax.vmap(learner.init, (None, 0))(env, jax.random.split(key(), 8))
    for name, batched in (
        ("vmap", jax.vmap(learn)),
        ("lax.map", functools.partial(lax.map, learn)),
    ):
        run = functools.partial(jax.jit(batched), states)
        yield Job(name, 8 * 500_000, run, lambda x: mean_cost(x.tables.average))


@case
def cross_entropy() -> Iterator[Job]:
    for name, options in (("default", {"horizon": 400}), ("paper", {"preset": "paper"})):
        run = training(four_nodes(), esjax.CrossEntropy(**options), 2_000_000, 6)
        yield Job(f"cross-entropy, {name}", 12_000_000, run, first_generation)


@case
def numba() -> Iterator[Job]:
    import compiled

    from esjax.model.budget import splits

    env, two = system(), compiled.system([1.5, 1.0, 13.0], 14, 14)
    table = np.array(esjax.solve(env).policy.actions[0])
    limits = np.array([0, 6, 11, 16, 21, 26])
    weights = np.random.default_rng(0).normal(0, 10, (1000, 10, 6)) * (limits > 0)
    four = (
        compiled.system([2.0, 1.0, 1.0, 1.0, 25.0], 30, 30),
        limits,
        splits([limits] * 4, 26),
        weights,
    )

    def learner(name: str, steps: int, pruned: bool = True, exploration: str = "") -> Job:
        listed, default = esjax.action_set(env, pruned=pruned), esjax.QLearning()
        actions, least = np.int64(listed.actions), np.int64(listed.least_queues)
        numbers = map(float, (default.epsilon, default.beta, default.decay))
        arguments = two, actions, least, SEEDS, steps, exploration == "ucb", *numbers
        return Job(
            f"{name}, Numba",
            SEEDS * steps,
            lambda: compiled.q_learning(*arguments),
            lambda best: table_cost(np.where(best[..., None] < 0, -1, actions[best])),
        )

    rollouts = functools.partial(compiled.rollouts, two, table, ENVS, 10_000)
    yield Job("rollouts, Numba", ENVS * 10_000, lambda: rollouts()[:, 0], mean_cost)
    yield from (learner(name, Q_STEPS, **options) for name, options in Q_LEARNERS.items())
    yield learner("4096 environments", LONG_STEPS)
    generation = functools.partial(compiled.generation, *four, 100, 400)
    yield Job("cross-entropy, paper, Numba", 500_000, generation, mean_cost)


@case
def first_calls() -> Iterator[Job]:
    """The wait for a first result on three fading nodes, with budgets that take little time."""
    channel = esjax.Channel.rayleigh(3, doppler=0.02, success=0.9)
    env = system([0.6, 0.4, 0.3], 5, 6, 12, channel=channel)

    def first(learner: Any, steps: int) -> Callable[[], Any]:
        return lambda: esjax.train(env, learner, key(), steps=steps)

    for name, run in (
        ("`evaluate`", lambda: esjax.evaluate(env, esjax.MaxWeight(), key())),
        ("Q-learning", first(esjax.QLearning(), 100_000)),
        ("cross-entropy", first(esjax.CrossEntropy(horizon=400), 1_000_000)),
        ("`decomposed`", first(esjax.Decomposed(), 5000)),
    ):
        yield Job(f"first call, {name}", 1, run, lambda _: {}, cold=True)


@case
def small_solve() -> Iterator[Job]:
    yield Job("solve", 1, lambda: esjax.solve(system()).cost, cold=True)


@case
def mdpax() -> Iterator[Job]:
    yield Job("mdpax", 1, plain.mdpax_cost, cold=True)


@case
def large_solve() -> Iterator[Job]:
    def facts(best: esjax.Solution) -> dict[str, Any]:
        return {"bounds": [best.lower, best.upper], "sweeps": best.sweeps}

    yield Job("large solve", 1, lambda: esjax.solve(four_nodes()), facts, cold=True)


@case
def large_sweep() -> Iterator[Job]:
    from esjax.exact import factored_mdp
    from esjax.exact.device_sweep import DeviceSweep

    env = four_nodes()
    layout = factored_mdp.Layout.of(env)
    values = np.float32(sum(np.indices((31,) * 5, sparse=True)[:4])) ** 2 - np.float32(range(31))
    factors = factored_mdp.all_factors(env, factored_mdp.all_outcomes(env))
    sweep = DeviceSweep(env, layout, factors)
    flat, spare = jnp.asarray(layout.from_table(values)), [None]

    def ours() -> Array:
        spare[0] = sweep(flat, spare[0], track=False).values
        return spare[0]

    def mean(residual: Array) -> dict[str, float]:
        return {"cost": np.asarray(residual).mean(dtype=np.float64)}

    yield Job("sweep", 1, ours, mean)
    run = functools.partial(plain.sweep, jnp.asarray(values), plain.kernels([2, 1, 1, 1, 25], 30))
    yield Job("plain sweep", 1, run, mean)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", os.cpu_count() or 1)
    warnings.simplefilter("ignore", esjax.ConvergenceWarning)  # timed runs have no warm-up
    serve(CASES[sys.argv[1]]())
