"""A user's learner, written with public names or with those that the first release showed."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax import cli, registry
from esjax.learn.learner import Learner, Online, next_keys, raw_key
from esjax.runs.store import Store
from tests.systems import KEY, poisson


class Walk(esjax.Learner):
    stride: float = 1.0
    size: int = dataclasses.field(default=2, metadata={"static": True})

    default_steps = 10
    slots_per_update = 1

    def __post_init__(self):
        self.check_numbers(stride=9)

    def init(self, env, key):
        return key, jnp.zeros(self.size)

    def update(self, env, state):
        key, draw = jax.random.split(state[0])
        place = state[1] + self.stride * jax.random.uniform(draw, (self.size,))
        return (key, place), {"first": place[0]}

    def policy(self, env, state):
        return esjax.MeanHarvest(state[1][0])


class Released(Learner):
    stride: float = 1.0

    slots_per_update = 1

    def __post_init__(self):
        self.check_numbers(stride=9)

    def init(self, env, key):
        return raw_key(key)

    def update(self, env, state):
        key, (draw,) = next_keys(state, 1)
        return key, Online(self.stride * jax.random.uniform(draw))

    def policy(self, env, state):
        return esjax.Greedy()


def test_a_learner_with_no_default_steps_is_asked_for_them():
    with pytest.raises(esjax.InputError, match="^steps: is missing, and Released has no"):
        esjax.train(poisson([0.5], 2, 4, 4), Released(), KEY)
    with pytest.raises(esjax.InputError, match="^methods.mine.steps: is missing"):
        esjax.tasks.scoreboard({"mine": Released()})


@pytest.mark.parametrize("kind", [Walk, Released])
def test_it_trains_as_a_batch_under_other_settings(kind):
    key = jax.random.key(0, impl="rbg")
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = esjax.train(poisson(), kind([1, 2]), key, steps=4, num_seeds=2, curve_points=0)
    (seen,) = jax.tree.leaves(result.history)
    np.testing.assert_allclose(seen[1], 2 * seen[0])
    assert np.all(seen[:, 0] != seen[:, 1])
    with pytest.raises(esjax.InputError, match=r"^stride: "):
        kind(10)


def test_a_state_with_a_key_resumes_from_a_checkpoint(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(registry.KINDS, "walk", registry.Kind("walk", Walk, is_builtin=False))
    (tmp_path / "s.toml").write_text("""
        policy = [{ kind = "walk" }]
        run = { seeds = 1, eval_steps = 2000, curve_points = 0, checkpoint_seconds = 0 }
        [system]
        data_buffer = 4
        energy_buffer = 6
        data = { kind = "poisson", mean = 0.5 }
        energy = { kind = "poisson", mean = 3 }
    """)
    command, save = (
        ["run", f"{tmp_path}/s.toml", "--out", f"{tmp_path}/out"],
        Store.save_checkpoint,
    )

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Store, "save_checkpoint", save_and_stop)
        assert cli.main(command) == 130
    assert cli.main(command) == 0
    assert "continuing training from a checkpoint" in capsys.readouterr().err
    (file,) = tmp_path.glob("out/policies/*.npz")
    whole = esjax.train(poisson(), Walk(), jax.random.split(KEY)[0], curve_points=0)
    assert esjax.load_policy(file).budget == whole.policy[0].budget
