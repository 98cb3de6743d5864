import threading

import jax

import esjax
from tests.systems import poisson


def test_a_study_compiles_ahead_and_nothing_twice():
    def listen(event, seconds, fun_name=""):
        if event.endswith("backend_compile_duration") and fun_name == "jit(_measure_more)":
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
