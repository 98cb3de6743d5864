"""The way round jaxlib 0.11.1's copies. `make colab` runs these on that version."""

import time

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

import esjax
from esjax.arrays import table_writes
from tests.systems import KEY, poisson


@pytest.mark.parametrize("length", [5, 150])
def test_a_scan_in_pieces_gives_the_same_outputs(length, monkeypatch):
    monkeypatch.setattr(table_writes, "_FAULTY", True)
    last, counts = table_writes.long_scan(lambda x, step, _: (x + step, x), 0, 1, length)
    assert last == length
    np.testing.assert_array_equal(counts, np.arange(length))


def test_a_program_with_a_scatter_still_compiles(monkeypatch):
    monkeypatch.setattr(table_writes, "_FAULTY", True)
    count = table_writes.WritingProgram(lambda places: jnp.zeros(3).at[places].add(1))
    assert count(np.array([2, 0, 2]), writes=True).tolist() == [1, 0, 2]


def seconds(work):
    jax.block_until_ready(work())
    began = time.process_time()
    jax.block_until_ready(work())
    return time.process_time() - began


@pytest.mark.skipif(jaxlib.__version__ != "0.11.1", reason="only that version copies")
class TestSpeed:
    """Each bound is several times the time taken, and a small part of the time with copies."""

    @pytest.mark.parametrize("num_envs", [1, 4096])
    def test_training(self, num_envs):
        env, learner = poisson(), esjax.QLearning(num_envs=num_envs)
        assert seconds(lambda: esjax.train(env, learner, KEY, steps=2**20, curve_points=0)) < 1.5

    def test_a_users_own_program(self):
        env, learner = poisson(data_buffer=30), esjax.QLearning()
        state, update = learner.init(env, KEY), jax.jit(learner.update)
        assert seconds(lambda: update(env, state)) < 0.04

    def test_recording(self):
        env, policy = poisson([1.0], 3.0, 4, 6), esjax.Greedy()
        assert seconds(lambda: esjax.record(env, policy, KEY, steps=50_000)) < 2
