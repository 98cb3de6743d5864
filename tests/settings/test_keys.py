"""What is promised of seeds holds for every kind of key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax import cli
from esjax.arrays.random_words import own_key
from tests.systems import assert_same, poisson

ENV = poisson([0.5], 3.0, 4, 6)
KINDS = "rbg", "unsafe_rbg"


def idle(env, state, key):
    return jnp.zeros(1, int)


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_depends_on_its_own_key_alone(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 40)

    @jax.jit
    @jax.vmap
    def harvests(key):
        return ENV.step(ENV.reset(key), jnp.zeros(1, int), key)[1].harvested

    np.testing.assert_array_equal(harvests(keys[::-1]), harvests(keys)[::-1])
    assert len(np.unique(harvests(keys))) > 3


@pytest.mark.filterwarnings("ignore::esjax.ConvergenceWarning")
def test_an_environment_meets_the_same_arrivals_in_any_batch():
    key = jax.random.key(3, impl="rbg")
    run = esjax.record(ENV, idle, key, steps=400)
    batch = esjax.evaluate(ENV, idle, key, num_envs=5, steps=400, warmup=0)
    assert batch.arrived[0] == pytest.approx(run.info.arrived.mean())
    assert len(np.unique(batch.arrived)) > 1


def test_a_learner_starts_alike_in_any_batch():
    keys = jax.random.split(jax.random.key(0, impl="unsafe_rbg"), 3)
    start = jax.jit(jax.vmap(lambda key: esjax.QLearning().init(ENV, key).stream))
    assert_same(start(keys[::-1]), jax.tree.map(lambda x: x[::-1], start(keys)))


def test_the_default_kind_keeps_its_draws():
    for key in (jax.random.key(7), jax.random.PRNGKey(7)):
        np.testing.assert_array_equal(jax.random.key_data(own_key(key)), [0, 7])


def test_the_command_gives_the_same_results_under_another_default_kind(tmp_path):
    (tmp_path / "s.toml").write_text("""
        policy = [{ kind = "greedy" }]
        run = { seeds = 2, eval_steps = 2000 }
        [system]
        data_buffer = 4
        energy_buffer = 6
        data = { kind = "poisson", mean = 0.5 }
        energy = { kind = "poisson", mean = 3 }
    """)
    results = []
    for kind in ("threefry2x32", "rbg"):
        with jax.default_prng_impl(kind):
            assert cli.main(["run", f"{tmp_path}/s.toml", "--out", f"{tmp_path}/{kind}"]) == 0
        results.append((tmp_path / kind / "results.csv").read_text())
    assert results[0] == results[1]
