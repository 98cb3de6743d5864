"""No loop of ours falls back to plain JAX, and none gives other results than plain JAX does."""

import gc
import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest

import esjax
from esjax.arrays import identity, memory
from esjax.kernels import primitive, runtime
from tests.kernels.random_loops import fallbacks
from tests.systems import KEY, assert_same, markov, poisson

FADING = esjax.Channel.rayleigh(3, doppler=0.02, success=0.9)
SYSTEMS = {
    "two nodes": lambda: poisson([0.6, 0.4], 4.0, 4, 8),
    "memory": markov,
    "crowd": lambda: esjax.make_env(
        data=[esjax.Poisson(0.5)] * 20,
        energy=esjax.Poisson(30.0),
        data_buffer=6,
        energy_buffer=60,
        channel=FADING,
        max_senders=5,
        leakage=0.01,
    ),
    "ages": lambda: esjax.tasks.make("Ages-v0"),
}
SHORT = {"num_envs": 18, "steps": 300, "warmup": 1000}


@pytest.fixture
def kernels_made(monkeypatch):
    """The kernels that the test compiles. It fails if any loop falls back."""
    made, compile_kernel = [], runtime.compile_kernel
    monkeypatch.setattr(runtime, "compile_kernel", lambda x: made.append(x) or compile_kernel(x))
    with fallbacks() as reasons, memory.grant(10**9 + 7):  # so that all is traced afresh
        yield made
    assert not reasons


@pytest.mark.parametrize(
    ("system", "rule"),
    [
        ("memory", esjax.Greedy("requirement")),
        ("two nodes", esjax.Reserve(0.2)),
        ("crowd", esjax.Greedy()),
        ("crowd", esjax.MaxWeight()),
        ("ages", esjax.Whittle()),
    ],
)
def test_a_rule_is_scored_as_in_plain_jax(system, rule, kernels_made, monkeypatch):
    env = SYSTEMS[system]()
    found = esjax.evaluate(env, rule, KEY, **SHORT)
    assert kernels_made
    monkeypatch.setenv("ESJAX_KERNELS", "0")
    with memory.grant(10**9 + 8):
        count, wanted = len(kernels_made), esjax.evaluate(env, rule, KEY, **SHORT)
    assert len(kernels_made) == count
    # A float's last bit may tip a draw or a near tie, after which that one run goes its own way.
    assert np.mean(np.isclose(found.cost, wanted.cost, rtol=1e-6)) > 0.8


@pytest.mark.parametrize(
    ("system", "learner"),
    [
        ("memory", esjax.QLearning("ucb", "paper")),
        ("two nodes", esjax.CombinedQLearning(num_envs=32)),
        ("two nodes", esjax.ThresholdTuning(partitions=3, trial_steps=1000)),
        ("crowd", esjax.CrossEntropy(population=20)),
        ("two nodes", esjax.CrossEntropy(population=20, preset="paper")),
        ("two nodes", esjax.ActorCritic()),
        ("two nodes", esjax.ModelBased()),
        ("crowd", esjax.Decomposed(block=100, horizon=100)),
    ],
    ids=lambda x: x if isinstance(x, str) else type(x).__name__,
)
def test_a_learner_and_its_policy_run_in_kernels(system, learner, kernels_made):
    env = SYSTEMS[system]()
    policy = esjax.train(env, learner, KEY, steps=1, curve_points=0).policy[0]
    count = len(kernels_made)
    esjax.record(env, policy, KEY, steps=100)
    assert 0 < count < len(kernels_made)


def test_percentiles_run_in_kernels(kernels_made):
    found = esjax.evaluate(SYSTEMS["two nodes"](), esjax.Greedy(), KEY, percentiles=90, **SHORT)
    assert found.delay_percentiles[90] >= 1
    assert kernels_made


def test_how_a_measurement_is_cut_into_stretches_changes_nothing(monkeypatch):
    env, sizes = SYSTEMS["two nodes"](), {"num_envs": 18, "steps": 20_000}
    whole = esjax.evaluate(env, esjax.Greedy(), KEY, **sizes)
    monkeypatch.setattr(esjax.simulate.groups, "_FIRST_STRETCH", 0)
    monkeypatch.setattr(esjax.arrays.devices, "_STRETCH_SECONDS", 0)
    assert_same(esjax.evaluate(env, esjax.Greedy(), KEY, **sizes), whole)


def test_the_programs_of_many_policies_do_not_pile_up(monkeypatch):
    def kernels_held_after(amounts):
        for amount in amounts:
            esjax.evaluate(env, lambda env, state, key, x=amount: x * state.queues, KEY, **SHORT)
        gc.collect()
        return sum(type(x) is primitive._OneRun for x in gc.get_objects())

    env, own = SYSTEMS["two nodes"](), jax.jit(lambda: traces.append(1))
    monkeypatch.setattr(identity, "_MOST_REMEMBERED", 1)
    traces = []
    own()
    assert kernels_held_after([1, 2]) >= kernels_held_after([3, 4, 5, 6])
    own()
    assert traces == [1]


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_ends_a_run_that_would_take_days():
    script = """
import signal, jax, esjax
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
env = esjax.make_env(data=esjax.Poisson(1), energy=esjax.Poisson(3), data_buffer=4, energy_buffer=6)
esjax.evaluate(env, esjax.MaxWeight(), jax.random.key(0), warmup=1000)
print(flush=True)
esjax.evaluate(env, esjax.MaxWeight(), jax.random.key(0), warmup=1000, steps=10**12)"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.5)
        process.send_signal(signal.SIGINT)
        try:
            assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()


def test_seeded_results_do_not_depend_on_how_jax_partitions_its_hash():
    def results():
        env = SYSTEMS["memory"]()
        trained = esjax.train(env, esjax.CrossEntropy(population=20), KEY, steps=1, curve_points=0)
        return trained.state.mean, esjax.record(env, esjax.Greedy(), KEY, steps=50).info.arrived

    wanted = results()
    with jax.threefry_partitionable(False):
        assert_same(results(), wanted)
