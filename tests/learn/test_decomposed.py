import dataclasses

import numpy as np
import pytest

import esjax
from esjax.firmware import trial
from tests.systems import KEY, poisson, scenario_system, uneven


def trained(env, steps=40_000, **options):
    learner = esjax.Decomposed(**options)
    return esjax.train(env, learner, KEY, steps=steps, curve_points=0).policy[0]


def cost(env, policy, **options):
    options = {"num_envs": 32, "steps": 10_000, "warmup": 2000} | options
    return np.asarray(esjax.evaluate(env, policy, KEY, **options).cost).mean(-1)


def assert_exports(policy, env, steps=3000):
    if not trial.compiler():
        pytest.skip("there is no C compiler")
    flags = ["-Wall", "-Werror", "-fsanitize=undefined,address", "-fno-sanitize-recover=all"]
    found = trial.trial(policy, env, runs=32, warmup=0, steps=steps, flags=flags)
    assert found.infeasible == 0
    assert found.cost == pytest.approx(found.python_cost, rel=0.01)


def test_it_saves_for_the_night(tmp_path):
    env, _ = scenario_system("day_night")
    esjax.save_policy(trained(env, horizon=8000), tmp_path / "policy.npz")
    policy = esjax.load_policy(tmp_path / "policy.npz", env)
    assert cost(env, policy) < 1.03 * cost(env, esjax.solve(env).policy)
    assert_exports(policy, env)


@pytest.mark.slow
def test_it_learns_unequal_nodes_and_channels_without_reading_their_chances():
    env = uneven()
    hidden = dataclasses.replace(env.channels, success=np.nan * env.channels.success)
    policy = trained(dataclasses.replace(env, channels=hidden), horizon=8000)
    assert cost(env, policy) < 1.03 * cost(env, esjax.solve(env).policy)
    assert_exports(policy, env)


@pytest.mark.slow
def test_it_saves_for_the_dark_season():
    slots = np.arange(8 * 200)
    sun = np.maximum(np.sin(slots * np.pi / 4), 0) * (10 + 8 * np.cos(slots * np.pi / 800))
    env = esjax.make_env(
        data=[esjax.Poisson(0.6)] * 2,
        energy=esjax.Trace(sun, period=8),
        data_buffer=8,
        energy_buffer=600,
        peak_energy=20,
        drop_weight=10,
    )
    rules = esjax.stack([esjax.MaxWeight(battery_weight=x) for x in (0, 0.3, 1, 2, 3, 5, 10)])
    spans = {"steps": 6400, "warmup": 6400}
    assert cost(env, trained(env, horizon=4800), **spans) < 0.7 * cost(env, rules, **spans).min()


@pytest.mark.slow
def test_it_beats_max_weight_on_a_crowd():
    env = poisson(np.linspace(0.4, 1.9, 40), 135, 12, 260, peak_energy=20)
    spans = {"num_envs": 8, "steps": 2000}
    ours = cost(env, trained(env, 15_000, horizon=500), **spans)
    assert ours < 0.8 * cost(env, esjax.MaxWeight(battery_weight=3), **spans)
