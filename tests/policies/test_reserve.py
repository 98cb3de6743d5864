"""`Reserve`, against a plain loop, and its scenario kind, file and C."""

import math

import jax
import numpy as np
import pytest

import esjax
from esjax.firmware import trial
from esjax.scenario import schema
from tests.systems import KEY, assert_same, poisson, uneven


def by_hand(queues, charge, floors, order):
    """With g = floor(ln(1 + x)), 2, 7 and 20 units send 1, 2 and 3 bits. The battery holds 30."""
    action = [0] * len(queues)
    for node in order:
        floor = math.ceil(round(floors[node] * 30, 9))
        action[node] = max(
            x for x in (0, 2, 7, 20)[: queues[node] + 1] if not x or charge - x >= floor
        )
        charge -= action[node]
    return action


@pytest.mark.parametrize("nodes", [3, 10])
def test_it_acts_as_a_plain_loop_does(nodes):
    rng, env = np.random.default_rng(0), poisson([1] * nodes, 9, 5, 30)
    floors, order = [0.1, 0, 0.5, *rng.random(nodes - 3)], rng.permutation(nodes).tolist()
    queues, charges = rng.integers(6, size=(300, nodes)), rng.integers(31, size=300)

    def act(queues, charge):
        state = env.reset(KEY)._replace(queues=queues, energy=charge)
        return esjax.Reserve(floors, order)(env, state, KEY)

    expected = [by_hand(*state, floors, order) for state in zip(queues, charges)]
    assert jax.jit(jax.vmap(act))(queues, charges).tolist() == expected


@pytest.mark.skipif(not trial.compiler(), reason="there is no C compiler")
@pytest.mark.parametrize("env", [uneven(), poisson(rounding="stochastic")])
def test_its_c_takes_the_same_actions(env):
    flags = ["-Wall", "-Wextra", "-Werror"]
    policy = esjax.Reserve([0.3, 0.1], [1, 0])
    found = trial.trial(policy, env, runs=16, warmup=0, steps=250, flags=flags)
    assert (found.cost, found.infeasible) == (found.python_cost, 0)


def test_its_scenario_kind_and_its_file(tmp_path):
    law = {"kind": "poisson", "mean": 1}
    system = {"data": [law] * 2, "energy": law, "data_buffer": 3, "energy_buffer": 9}
    table = {"kind": "reserve", "floors": [0.5, 0], "order": [1, 0]}
    (job,) = schema.check({"system": system, "policy": table}, tmp_path).jobs
    esjax.save_policy(job.method, tmp_path / "policy.npz")
    assert_same(esjax.load_policy(tmp_path / "policy.npz"), esjax.Reserve([0.5, 0], [1, 0]))
    for name, value in (("floors", [0, 0, 0]), ("floors", 1.5), ("order", [1, 1]), ("order", [0])):
        with pytest.raises(esjax.InputError, match=f"^policy.0.{name}: "):
            schema.check({"system": system, "policy": table | {name: value}}, tmp_path)
