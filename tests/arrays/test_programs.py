import threading

import jax
import jax.numpy as jnp
import numpy as np

import esjax
from esjax.arrays import devices, loops
from esjax.policies.base import SystemSizes
from esjax.policies.table import TablePolicy
from tests.systems import KEY, poisson


def test_a_study_compiles_ahead_and_nothing_twice():
    def listen(event, seconds, fun_name=""):
        if event.endswith("backend_compile_duration") and fun_name == "jit(score)":
            threads.append(threading.current_thread())

    threads, env = [], poisson([0.5], 3.0, 3, 5)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        methods = {"q": esjax.QLearning(), "greedy": esjax.Greedy()}
        esjax.compare(env, methods, seeds=3, steps=2000, eval_steps=100, eval_envs=7, warmup=10)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(threads) == len(methods)
    assert set(threads) != {threading.main_thread()}


def test_an_accelerators_loop_stops_growing():
    def equations(length):
        def body(total, x):
            for _ in range(50):
                total = jnp.sin(total) + x
            return total, None

        with devices.force_vectorized(True):
            program = jax.jit(lambda xs: loops.scan(body, jnp.float32(0), xs)[0])
            return program.lower(jnp.ones(length)).as_text().count("\n")

    assert equations(256) < 1.5 * equations(64)


def test_a_packed_table_acts_as_the_table():
    env = poisson([0.5] * 3, 3.0, 2, 6)
    entries = np.random.default_rng(0).integers(0, 8, (1, 3, 3, 3, 7, 3))
    entries[0, 0, 0, 0, :2] = [[-1] * 3, [100, 0, 7]]
    table, states = TablePolicy(SystemSizes.of(env), np.int8(entries)), np.indices((3, 3, 3, 7))

    def used(policy, digits):
        state = env.reset(KEY)._replace(queues=digits[:3], energy=digits[3])
        info = env.step(state, policy(env, state, KEY), KEY)[1]
        return jnp.append(info.used, info.feasible)

    every = jax.jit(jax.vmap(used, (None, 1)))
    assert table.prepared().actions.size == 189
    np.testing.assert_array_equal(
        *(every(x, states.reshape(4, -1)) for x in (table, table.prepared()))
    )
