import json

import numpy as np
import pytest

import esjax
from esjax.scenario import schema
from tests.systems import KEY, SAMPLES, assert_mean, assert_same, markov, poisson

# Written by the release that brought format 1. Never rewrite them.
STORED = SAMPLES / "policies_1"
COSTS_2 = SAMPLES / "policies_2" / "costs.json"  # as the release that brought format 2 scored them
ENV = poisson([1, 1], 4, 3, 4)


@pytest.mark.parametrize(
    ("kind", "actions"), json.loads((STORED / "actions.json").read_text()).items()
)
def test_stored_policies_open_act_and_save_again(kind, actions, tmp_path):
    policy = esjax.load_policy(STORED / f"{kind}.npz", ENV)
    state = ENV.reset(KEY)._replace(queues=np.array([3, 0], np.int32), energy=np.int32(4))
    assert policy(ENV, state, KEY).tolist() in actions
    esjax.save_policy(policy, tmp_path / "again.npz")
    assert_same(esjax.load_policy(tmp_path / "again.npz"), policy)


def test_a_stored_policy_over_amounts_acts_as_it_did(tmp_path):
    # Written by the release that brought format 2. Never rewrite it.
    policy = esjax.load_policy(SAMPLES / "policies_2" / "amounts.npz", markov())
    assert_mean(esjax.evaluate(markov(), policy, KEY).cost, 2.4859)
    esjax.save_policy(policy, tmp_path / "again.npz")
    assert_same(esjax.load_policy(tmp_path / "again.npz"), policy)


@pytest.mark.parametrize(("name", "cost"), json.loads(COSTS_2.read_text()).items())
def test_a_stored_policy_of_each_class_costs_what_it_did(name, cost, tmp_path):
    source = schema.read(SAMPLES / "folder_2" / "scenario.toml")
    env = schema.check(source, SAMPLES / "folder_2").jobs[0].system.scoring
    policy = esjax.load_policy(COSTS_2.with_name(f"{name}.npz"), env)
    found = esjax.evaluate(env, policy, KEY, num_envs=8, steps=2000).cost.mean(-1)
    np.testing.assert_allclose(found, cost, 0.01)
    esjax.save_policy(policy, tmp_path / "again.npz")
    assert_same(esjax.load_policy(tmp_path / "again.npz"), policy)


def test_a_policy_for_another_system_is_refused_by_name():
    with pytest.raises(
        esjax.InputError, match="data_buffer = 3, and this one has data_buffer = 14"
    ):
        esjax.load_policy(STORED / "table.npz", poisson())
    with pytest.raises(esjax.InputError, match="nodes = 2"):
        esjax.evaluate(poisson([1], 4, 3, 4), esjax.load_policy(STORED / "table.npz"), KEY)


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", format=3)
    with pytest.raises(esjax.InputError, match="policy format 3.*upgrade"):
        esjax.load_policy(tmp_path / "new.npz")


@pytest.mark.parametrize("kept", [0, 10, 500])
def test_a_damaged_file_is_refused(kept, tmp_path):
    (tmp_path / "cut.npz").write_bytes((STORED / "table.npz").read_bytes()[:kept])
    with pytest.raises(esjax.InputError, match="damaged"):
        esjax.load_policy(tmp_path / "cut.npz")
