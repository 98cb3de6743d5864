import json

import jax
import numpy as np
import pytest

import esjax
from esjax import cli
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
    assert jax.jit(policy)(ENV, state, KEY).tolist() in actions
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
    np.savez(tmp_path / "new.npz", format=4)
    with pytest.raises(esjax.InputError, match="policy format 4.*upgrade"):
        esjax.load_policy(tmp_path / "new.npz")


@pytest.mark.parametrize("kept", [0, 10, 500])
def test_a_damaged_file_is_refused(kept, tmp_path):
    (tmp_path / "cut.npz").write_bytes((STORED / "table.npz").read_bytes()[:kept])
    with pytest.raises(esjax.InputError, match="damaged"):
        esjax.load_policy(tmp_path / "cut.npz")


def edits(stored):
    """The contents of a policy file, with one thing changed at a time."""
    header = json.loads(str(stored["header"]))
    for version in (np.inf, np.nan, "x", [1, 2]):
        yield stored | {"format": version}
    for name in set(stored) - {"format", "header"}:
        array = stored[name]
        shapes = array[..., None], np.ravel(array)[1:], np.zeros((0, *array.shape), array.dtype)
        for other in (*shapes, array.astype(str), array.astype(complex), array > 0):
            yield stored | {name: other}
    for name, value in header["settings"].items():
        wrong = ["x", -1, 1e300, {"a": 1}, [[1]], [-1]]
        if name == "system":
            wrong += [[*value[:i], x, *value[i + 1 :]] for i in range(5) for x in (0, -2, 1e12)]
        for other in wrong:
            settings = header["settings"] | {name: other}
            yield stored | {"header": json.dumps(header | {"settings": settings})}
    for kind in ("q_learning", "optimal", ["table"]):
        yield stored | {"header": json.dumps(header | {"kind": kind})}


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("policies_*/*.npz")), ids=lambda x: x.stem)
def test_an_edited_file_is_refused_in_one_line_that_names_it(path, tmp_path):
    with np.load(path) as stored:
        contents = dict(stored)
    for edited in edits(contents):
        np.savez(tmp_path / "edited.npz", **edited)
        try:
            policy = esjax.load_policy(tmp_path / "edited.npz")
        except esjax.InputError as error:
            assert str(error).startswith(f"{tmp_path}/edited.npz: ")  # noqa: PT017
        else:  # a rule whose one number became a list is a sound batch
            assert isinstance(policy, esjax.MaxWeight | esjax.MeanHarvest), edited
            assert policy.batch_shape == (1,)


def test_exporting_a_file_with_an_infinite_format(capsys):
    assert cli.main(["export", str(SAMPLES / "faults" / "format_inf.npz"), "--c"]) == 2
    assert "format_inf.npz: is damaged" in capsys.readouterr().err
