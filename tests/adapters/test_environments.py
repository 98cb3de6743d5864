import jax
import numpy as np
import pytest

from tests.systems import KEY, markov, poisson

FORMS = [(markov(), "joint"), (poisson([1] * 64, 150, 10, 300), "per_node")]


@pytest.mark.parametrize(("env", "actions"), FORMS)
def test_gymnasium_passes_its_own_checker(env, actions):
    checker = pytest.importorskip("gymnasium.utils.env_checker")
    from esjax.adapters.gymnasium import EnergySharingEnv

    task = EnergySharingEnv(env, actions=actions, max_steps=30)
    checker.check_env(task, skip_render_check=True)
    observation, info = task.reset(seed=0)
    for slot in range(1, 31):
        mask = info["action_mask"]
        np.testing.assert_array_equal(task.action_masks(), mask.ravel())
        queued = observation[: env.num_nodes].sum() * env.data_buffer
        action = task.action_space.sample(mask if actions == "joint" else tuple(mask))
        observation, reward, terminated, truncated, info = task.step(action)
        assert (terminated, truncated) == (False, slot == 30)
        assert reward == pytest.approx(info["sent"].sum() - queued, abs=1e-3)
        assert info["feasible"] or actions == "per_node"


@pytest.mark.parametrize(("env", "actions"), FORMS)
def test_the_vector_environment_resets_on_the_next_step(env, actions):
    vector = pytest.importorskip("gymnasium.wrappers.vector")
    from esjax.adapters.gymnasium import EnergySharingVectorEnv

    task = vector.RecordEpisodeStatistics(
        EnergySharingVectorEnv(env, 5, actions=actions, max_steps=3)
    )
    task.reset(seed=0)
    steps = [task.step(task.action_space.sample()) for _ in range(4)]
    assert all(observation in task.observation_space for observation, *_ in steps)
    assert [step[3].tolist() for step in steps] == [[x] * 5 for x in (False, False, True, False)]
    np.testing.assert_allclose(steps[2][4]["episode"]["r"], sum(step[1] for step in steps[:3]))
    assert len(np.unique(steps[2][0], axis=0)) > 1
    assert not steps[3][0].any()


def test_gymnasium_makes_both_from_a_spec():
    gymnasium = pytest.importorskip("gymnasium")
    name = "esjax.adapters.gymnasium:EnergySharing"
    spec = gymnasium.envs.registration.EnvSpec(
        "Sharing-v0",
        f"{name}Env",
        vector_entry_point=f"{name}VectorEnv",
        max_episode_steps=1,
        kwargs={"env": markov()},
    )
    single, many = gymnasium.make(spec, render_mode=None), gymnasium.make_vec(spec, 2)
    for task, action in ((single, 0), (many, [0, 0])):
        task.reset(seed=0)
        assert np.all(task.step(action)[3])


def test_gymnax_refuses_a_system_with_other_actions():
    pytest.importorskip("gymnax")
    from esjax.adapters.gymnax import EnergySharing

    task = EnergySharing(poisson())
    with pytest.raises(ValueError, match="other actions"):
        task.reset(KEY, task.default_params.replace(env=poisson([1, 1], 13, 14, 30)))


@pytest.mark.parametrize(("env", "actions"), FORMS)
def test_gymnax_truncates_and_never_terminates(env, actions):
    pytest.importorskip("gymnax")
    from esjax.adapters.gymnax import EnergySharing

    task = EnergySharing(env, actions=actions)
    assert task.default_params.max_steps_in_episode == 1000
    params = task.default_params.replace(max_steps_in_episode=20)

    def step(state, key):
        observation, state, *rest = task.step(
            key, state, task.action_space(params).sample(key), params
        )
        return state, (observation, task.action_mask(state, params), *rest)

    def run(key):
        return jax.lax.scan(step, task.reset(key, params)[1], jax.random.split(key, 45))[1]

    observation, mask, reward, terminated, truncated, info = jax.vmap(run)(jax.random.split(KEY, 3))
    assert task.observation_space(params).contains(observation)
    assert observation.shape[2:] == task.observation_space(params).shape
    assert not terminated.any()
    assert np.flatnonzero(truncated[0]).tolist() == [19, 39]
    assert not observation[:, 19].any()
    np.testing.assert_array_equal(mask, info["action_mask"])
    np.testing.assert_array_equal(reward, -info["cost"])
