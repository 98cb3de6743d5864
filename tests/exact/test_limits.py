import dataclasses
import pickle
import re

import numpy as np
import pytest

import esjax
from tests import reference
from tests.exact.test_optimum import random_system
from tests.systems import KEY, assert_mean, assert_same, built, markov, poisson


def limited():
    """A system whose optima were found by a linear program over occupation measures."""
    return poisson([1, 0.6], 2.0, 5, 9, backlog_weight=[1, 3], conversion=esjax.Log(base=2))


@pytest.mark.parametrize(
    ("limit", "expected"), [(0.5, 1.50389), (0.06, 1.51598), (0.05, 1.55217), (0.04, 1.64325)]
)
def test_known_optima_under_a_limit_on_loss(limit, expected):
    best = esjax.solve(limited(), max_loss=limit)
    assert best.converged
    assert best.cost == pytest.approx(expected, rel=1e-5)
    assert best.lower <= esjax.exact_cost(limited(), best.policy) <= best.upper
    assert best.achieved <= limit
    assert (best.multiplier > 0) == (best.achieved > 0.999 * limit) == (limit < 0.5)


@pytest.mark.parametrize(
    ("env", "name", "limit"), [(limited(), "loss", 0.04), (markov(), "energy", 1)]
)
def test_the_simulated_policy_has_the_cost_and_meets_the_limit(env, name, limit):
    best = esjax.solve(env, **{f"max_{name}": limit})
    found = esjax.evaluate(env, best.policy, KEY, num_envs=96)
    assert_mean(found.cost, best.cost)
    assert_mean(found.loss if name == "loss" else found.energy_used, limit)


@pytest.mark.parametrize("seed", range(6))
def test_random_systems_match_a_linear_program(seed):
    nodes, battery = random_system(seed, [0, 0])
    nodes = [x._replace(drop_weight=0.0) for x in nodes]
    env = built(nodes, battery)
    for name, slack in (("max_loss", 1.0), ("max_energy", 100.0)):
        free = esjax.solve(env, **{name: slack}).achieved
        for limit in (0.98 * free, 0.6 * free):
            if (expected := reference.optimum(nodes, battery, **{name: limit})) is None:
                with pytest.raises(esjax.InputError, match=f"^{name}: no policy meets"):
                    esjax.solve(env, **{name: limit})
                continue
            best = esjax.solve(env, **{name: limit})
            assert best.converged
            assert best.cost == pytest.approx(expected, rel=2e-5, abs=1e-6)
            assert best.achieved <= limit + 1e-9


def test_the_multiplier_is_the_slope_of_the_optimum():
    below, at, above = (esjax.solve(limited(), max_energy=x) for x in (0.45, 0.5, 0.55))
    assert (below.cost - at.cost) / 0.05 >= at.multiplier * 0.999
    assert (at.cost - above.cost) / 0.05 <= at.multiplier * 1.001
    assert pickle.loads(pickle.dumps(at)).multiplier == at.multiplier


def test_a_limit_that_cannot_be_met_gives_one_that_can():
    with pytest.raises(esjax.InputError, match="^max_loss: no policy meets 0.01;") as error:
        esjax.solve(limited(), max_loss=0.01)
    least = float(re.search(r"least possible is (\S+)$", str(error.value))[1])
    drops = poisson(
        [1, 0.6], 2.0, 5, 9, backlog_weight=0, drop_weight=1, conversion=esjax.Log(base=2)
    )
    assert least == pytest.approx(esjax.solve(drops).cost / 1.6, rel=1e-4)
    assert esjax.solve(limited(), max_loss=least).achieved <= least


def test_with_no_energy_the_queues_stay_full():
    assert esjax.solve(limited(), max_energy=0).cost == pytest.approx(5 + 3 * 5, rel=1e-5)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"max_loss": 5}, "max_loss: must be a number at least 0 and at most 1"),
        ({"max_energy": [1, 2]}, "max_energy: must be a number"),
        ({"max_loss": 0.1, "max_energy": 1}, "max_energy: cannot be given with max_loss"),
    ],
)
def test_bad_limits_are_refused(limits, message):
    with pytest.raises(esjax.InputError, match=message):
        esjax.solve(limited(), **limits)


def test_a_randomized_policy_is_saved_and_checked(tmp_path):
    policy, path = esjax.solve(limited(), max_loss=0.05).policy, tmp_path / "policy.npz"
    assert 0 < policy.chance < 1
    esjax.save_policy(policy, path)
    assert_same(esjax.load_policy(path, limited()), policy)
    for name, value in (("chance", np.float32(2)), ("alternative", policy.actions * 0 - 1)):
        esjax.save_policy(dataclasses.replace(policy, **{name: value}), path)
        with pytest.raises(esjax.InputError, match=f"was edited: {name}"):
            esjax.load_policy(path)


def test_bounds_hold_where_no_stationary_policy_is_optimal():
    # Half of the time the queue should be empty, and half of the time full and given up.
    sizes = {"energy": esjax.Constant(2), "data_buffer": 2, "energy_buffer": 2}
    env = esjax.make_env(data=esjax.Constant(1), conversion=lambda x: x, **sizes)
    best = esjax.solve(env, max_energy=0.5)
    assert not best.converged
    assert best.lower == pytest.approx(1, rel=1e-5)
    assert best.cost == pytest.approx(esjax.exact_cost(env, best.policy), rel=1e-5)
    assert best.cost <= best.upper
    assert best.achieved <= 0.5


def test_limits_in_a_scenario(tmp_path):
    system = {
        "data": [{"kind": "poisson", "mean": mean} for mean in (1, 0.6)],
        "energy": {"kind": "poisson", "mean": 2.0},
        "conversion": {"kind": "log", "base": 2},
    }
    system |= {"data_buffer": 5, "energy_buffer": 9, "backlog_weight": [1, 3]}
    policies = [{"kind": "optimal", "name": "limited", "max_loss": 0.04}, {"kind": "optimal"}]
    scenario = {"system": system, "policy": policies, "run": {"seeds": 2, "eval_steps": 20_000}}
    held, free = esjax.run(scenario, out=tmp_path / "a").summary.to_dict("records")
    assert held["optimum_lower"] == pytest.approx(1.64325, rel=1e-5)
    assert free["optimum_lower"] == pytest.approx(1.50389, rel=1e-5)
    assert held["multiplier"] == pytest.approx(esjax.solve(limited(), max_loss=0.04).multiplier)
    assert held["gap_percent"] == pytest.approx(100 * (1.64325 / 1.50389 - 1), abs=1)
    assert held["loss"] == pytest.approx(0.04, abs=0.002)
    assert esjax.load_policy(tmp_path / "a" / "policies" / "limited.npz").chance > 0
    policies[0]["max_loss"] = 0.01
    with pytest.raises(esjax.InputError, match="policy.0.max_loss: no policy meets 0.01"):
        esjax.run(scenario, out=tmp_path / "b")
