import jax
import numpy as np
import pytest

import esjax
from tests.systems import KEY, markov, poisson

ID = "esjax.adapters.gymnasium:esjax/EnergySharing-v0"


def length(task, action):
    task.reset(seed=0)
    return next(slot for slot in range(1, 4000) if np.all(task.step(action)[3]))


@pytest.mark.parametrize("mode", [None, "sync", "vector_entry_point"])
def test_the_id_runs_to_the_limit_that_it_is_given(mode):
    gymnasium = pytest.importorskip("gymnasium")
    if mode is None:
        assert length(gymnasium.make(ID), 0) == 1000
        assert length(gymnasium.make(ID, max_episode_steps=3000), 0) == 3000
    else:
        assert length(gymnasium.make_vec(ID, 1, mode, max_episode_steps=3000), [0]) == 3000


def test_the_id_takes_a_system():
    gymnasium = pytest.importorskip("gymnasium")
    options = {"env": poisson([1.0] * 3), "actions": "per_node"}
    assert gymnasium.make(ID, **options).action_space.shape == (3,)
    for mode in ("sync", "vector_entry_point"):
        assert gymnasium.make_vec(ID, 2, mode, **options).action_space.shape == (2, 3)


@pytest.mark.parametrize(
    "env",
    [
        markov(channel=[None, esjax.Channel(gains=[1.5, 0.25], probabilities=[0.5, 0.5])]),
        esjax.make_env(
            data=esjax.Poisson(1.0),
            energy=esjax.Trace(np.arange(9.0)),
            data_buffer=3,
            energy_buffer=5,
        ),
    ],
)
def test_gymnax_states_lie_in_the_state_space(env):
    pytest.importorskip("gymnax")
    from esjax.adapters.gymnax import EnergySharing

    task = EnergySharing(env, max_steps=50)
    space = task.state_space(task.default_params)

    def step(state, key):
        state = task.step(key, state, 0)[1]
        overfull = state.replace(system=state.system._replace(energy=env.energy_buffer + 1))
        return state, (space.contains(state), space.contains(overfull))

    def run():
        return jax.lax.scan(step, task.reset(KEY)[1], jax.random.split(KEY, 120))[1]

    inside, outside = jax.jit(run)()
    assert inside.all()
    assert not outside.any()
    drawn, state = jax.eval_shape(space.sample, KEY), jax.eval_shape(env.reset, KEY)
    assert [x.shape for x in drawn["system"]["memory"]] == [x.shape for x in state.memory]
