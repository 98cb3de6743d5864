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
        action = task.action_space.sample(mask)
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


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
@pytest.mark.parametrize("actions", ["joint", "multi_discrete", "per_node"])
def test_a_vector_of_actions_is_sampled_under_every_form_of_its_masks(mode, actions):
    gymnasium = pytest.importorskip("gymnasium")
    name = "esjax.adapters.gymnasium:esjax/EnergySharing-v0"
    task = gymnasium.make_vec(name, 3, mode, actions=actions, max_episode_steps=8)
    _, infos = task.reset(seed=0)
    task.action_space.seed(0)
    largest = 0
    for _ in range(20):
        masks = infos["action_mask"]
        flat = np.stack(task.call("action_masks")) if mode == "sync" else task.action_masks()
        np.testing.assert_array_equal(flat, masks.reshape(3, -1) == 1, strict=True)
        nested = tuple(masks) if actions == "joint" else tuple(map(tuple, masks))
        draws = [task.action_space.sample(x) for x in (masks, flat, nested)]
        draws.append(task.action_space.sample(probability=masks / masks.sum(-1, keepdims=True)))
        draws.append(np.stack([task.single_action_space.sample(x) for x in flat]))
        assert all(np.take_along_axis(masks, x[..., None], -1).all() for x in draws)
        largest = max(largest, np.max(draws))
        *_, infos = task.step(draws[0])
    assert largest > 0
    with pytest.raises(ValueError, match="mask: must be of shape"):
        task.action_space.sample(masks[0])


def test_a_lone_node_takes_a_squeezed_level():
    pytest.importorskip("gymnax")
    from esjax.adapters.gymnax import EnergySharing

    task = EnergySharing(poisson([1.0]), actions="per_node")
    _, state = task.reset(KEY)
    state = state.replace(system=state.system._replace(queues=np.int32([3]), energy=np.int32(9)))
    assert task.step(KEY, state, 1.5)[-1]["sent"].tolist() == [1]


def test_a_crowd_has_a_box_for_the_libraries_of_the_legacy_step():
    gymnax = pytest.importorskip("gymnax")
    import esjax.adapters.gymnax

    crowd = next(x for x in esjax.tasks.names() if esjax.tasks.make(x).num_nodes > 4)
    task, _ = gymnax.make(f"esjax/{crowd}", legacy_step=True)
    assert isinstance(task.action_space(), gymnax.environments.spaces.Box)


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
