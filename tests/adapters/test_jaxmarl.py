"""The JaxMARL adapter, under that library's wrappers. `make libraries` installs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from tests.systems import KEY, markov, poisson, uneven

baselines = pytest.importorskip("jaxmarl.wrappers.baselines")

from esjax.adapters.jaxmarl import EnergySharingMARL  # noqa: E402


def highest(observations, available, key):
    return {a: jnp.max(jnp.arange(len(mask)) * mask) for a, mask in available.items()}


@pytest.mark.parametrize("env", [markov(), uneven(), poisson([0.1 * i for i in range(12)], 20)])
def test_an_episode_under_the_log_wrapper(env):
    team = EnergySharingMARL(env, max_steps=30)
    task = baselines.LogWrapper(team)

    def step(state, key):
        actions = highest(None, task.get_avail_actions(state.env_state), key)
        seen, following, *rest = task.step(key, state, actions)
        return following, (state.env_state, seen, *rest)

    run = jax.lax.scan(step, task.reset(KEY)[1], jax.random.split(KEY, 40))[1]
    states, seen, rewards, dones, info = run
    assert np.flatnonzero(dones["__all__"]).tolist() == [29]
    assert {x.shape for x in info.values()} == {(40, env.num_nodes)}
    returned = info["returned_episode_returns"][29]
    np.testing.assert_allclose(returned, -info["cost"][:30].sum(0), rtol=1e-5)
    for node, agent in enumerate(task.agents):
        assert task.observation_space(agent).contains(seen[agent])
        assert seen[agent].shape[1:] == task.observation_space(agent).shape
        own = seen[agent][:-1, 0] * env.data_buffers[node]
        np.testing.assert_allclose(own, states.system.queues[1:, node], rtol=1e-6)
        np.testing.assert_array_equal(rewards[agent], -info["cost"][:, 0])
    # An action that reached the wrong node would spend on an empty queue.
    assert info["used"].any()
    assert not info["used"][states.system.queues == 0].any()
    assert len(team.render(states, info).axes) >= 4


@pytest.mark.parametrize("wrap", [lambda team: team, baselines.LogWrapper], ids=["bare", "logged"])
def test_the_rollout_manager_counts_the_reward_once_and_knows_the_available_actions(wrap):
    team = EnergySharingMARL(esjax.tasks.make("Fading-v0"))
    task = baselines.CTRolloutManager(wrap(team), 5)
    _, state = task.batch_reset(KEY)
    for key in jax.random.split(KEY, 10):
        actions = {agent: task.batch_sample(key, agent) for agent in task.agents}
        seen, state, rewards, _, info = task.batch_step(key, state, actions)
        np.testing.assert_array_equal(rewards["__all__"], -info["cost"][:, 0])
        inner = getattr(state, "env_state", state)
        available = jax.vmap(team.get_avail_actions)(inner)
        for given in state, inner:
            jax.tree.map(np.testing.assert_array_equal, task.get_valid_actions(given), available)
    assert info["cost"].any()
    assert seen["agent_1"].shape == (5, 3 + 2)  # the queue, the charge, the channel, and an id


def test_a_team_is_scored_as_the_rule_that_it_follows():
    env = poisson([0.1 * i for i in range(12)], 100, 3, 400)  # the battery never binds for long

    def rule(env, state, key):
        levels = jnp.array([0, 2, 7, 20])
        return jnp.minimum(levels[state.queues], levels[(levels <= state.energy).sum() - 1])

    team = EnergySharingMARL(env).as_policy(highest)
    ours, theirs = (esjax.record(env, x, KEY, steps=50).action for x in (team, rule))
    np.testing.assert_array_equal(ours, theirs)
