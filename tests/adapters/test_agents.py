"""What agents need of the adapters: action spaces, feasible draws, scoring, seeds and pictures."""

import copy
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from tests.systems import KEY, assert_law, poisson, uneven

gymnax = pytest.importorskip("gymnax")
gymnasium = pytest.importorskip("gymnasium")

from esjax.adapters.gymnasium import EnergySharingEnv, EnergySharingVectorEnv  # noqa: E402
from esjax.adapters.gymnax import EnergySharing  # noqa: E402


def random_run(task, steps):
    def step(carry, key):
        seen, state = carry
        logits = jnp.zeros(task.action_mask(state).shape)
        action, mask = task.sample_action(key, logits, seen)
        seen, following, *_, info = task.step(jax.random.fold_in(key, 1), state, action)
        return (seen, following), (state, mask, task.action_mask(state), info)

    return jax.lax.scan(step, task.reset(KEY), jax.random.split(KEY, steps))[1]


def test_a_deep_copy_with_the_legacy_step_gives_five_values():
    task, params = copy.deepcopy(gymnax.make("esjax/Paper4a-v0", legacy_step=True, max_steps=2))
    _, state = task.reset(KEY, params)
    for last in (False, True):
        _, state, reward, done, info = task.step(KEY, state, 0, params)
        assert (done, info["truncated"], reward) == (last, last, -info["cost"])
    assert state.time == 0


def test_every_task_is_registered_with_both_libraries():
    ids = {f"esjax/{name}" for name in esjax.tasks.names()}
    assert ids <= set(gymnax.registered_envs) & set(gymnasium.registry)
    task, _ = gymnax.make("esjax/Crowd16-v0")
    assert task.action_space().nvec.tolist() == [5] * 16
    assert gymnasium.make("esjax/Crowd16-v0").action_space.nvec.tolist() == [5] * 16
    assert gymnasium.make_vec("esjax/Bursts-v0", 3).observation_space.shape == (3, 5)


def test_the_multi_discrete_space_holds_whole_levels():
    space = EnergySharing(poisson(), actions="multi_discrete").action_space()
    drawn = jax.vmap(space.sample)(jax.random.split(KEY, 2000))
    assert_law(drawn, dict.fromkeys(itertools.product(range(3), repeat=2), 1 / 9))
    found = [bool(space.contains(x)) for x in ([0, 2], [0, 3], [-1, 0], [0.5, 0], [0])]
    assert found == [True, False, False, False, False]
    converted = gymnax.environments.spaces.gymnax_space_to_gym_space(space)
    assert space.contains(converted.sample())


def test_nodes_draw_in_turn_from_what_is_left():
    task = EnergySharing(poisson([1, 1], 13, 14, 14), actions="multi_discrete")
    seen, logits = np.float32([5, 5, 8]) / 14, np.log([[1, 1, 2], [1, 3, 4]])
    draw = jax.vmap(lambda key: task.sample_action(key, logits, seen)[0])
    # The levels cost 0, 2 and 7 of the 8 units. After 2, 7 is too dear; after 7, so is 2.
    law = {(0, 0): 1 / 32, (0, 1): 3 / 32, (0, 2): 4 / 32, (1, 0): 1 / 16, (1, 1): 3 / 16}
    assert_law(draw(jax.random.split(KEY, 20_000)), law | {(2, 0): 1 / 2})
    action, mask = task.sample_action(None, logits, seen)
    assert (action.tolist(), mask.sum(1).tolist()) == ([2, 0], [3, 1])
    with pytest.raises(esjax.InputError, match="^logits: must be of shape"):
        task.sample_action(KEY, logits[None], seen)


@pytest.mark.parametrize(
    ("name", "actions"),
    [
        ("Fading-v0", "joint"),
        ("Fading-v0", "per_node"),
        ("Senders-v0", "joint"),
        ("Ages-v0", "multi_discrete"),
    ],
)
def test_drawn_actions_are_never_cut_down(name, actions):
    task = EnergySharing(esjax.tasks.make(name), actions=actions)
    _, drawn_under, alone, info = random_run(task, 400)
    assert info["feasible"].all()
    assert info["used"].any(0).all()
    # The observation holds all that a mask depends on, and only later nodes have less choice.
    first = np.s_[:] if actions == "joint" else np.s_[:, 0]
    np.testing.assert_array_equal(drawn_under[first], alone[first])
    assert (drawn_under <= alone).all()


def test_the_optimal_policy_as_an_agent_has_the_optimal_cost():
    env = esjax.tasks.make("Paper4a-v0")
    best, splits = esjax.solve(env).policy, esjax.action_set(env).actions
    numbers = jnp.argmax((best.actions[0, ..., None, :] == splits).all(-1), -1)

    def agent(table, seen, mask, key):
        return table[tuple(jnp.rint(seen * 14).astype(int))]

    for task in (EnergySharing(env), EnergySharingEnv(env)):
        policy = task.as_policy(jax.tree_util.Partial(agent, numbers))
        assert [x.shape for x in jax.tree.leaves(policy)] == [numbers.shape]
    ours, theirs = (esjax.record(env, x, KEY, steps=300).action for x in (policy, best))
    np.testing.assert_array_equal(ours, theirs)
    with pytest.raises(esjax.InputError, match="other actions"):
        esjax.evaluate(uneven(), policy, KEY)
    with pytest.raises(esjax.InputError, match="^action: must be one number"):
        esjax.evaluate(env, task.as_policy(lambda *_: jnp.zeros(2, int)), KEY)


def test_a_list_of_seeds_runs_as_in_gymnasiums_own_vector_environment():
    env = poisson()
    ours = EnergySharingVectorEnv(env, 3, max_steps=4)
    theirs = gymnasium.vector.SyncVectorEnv([lambda: EnergySharingEnv(env, max_steps=4)] * 3)
    for seed in ([7, 0, 7], [None, 5, None]):
        runs = []
        for task in (ours, theirs):
            task.reset(seed=seed)
            runs.append(np.stack([task.step(np.ones(3, int))[0] for _ in range(12)], 1))
        np.testing.assert_array_equal(*runs)
        assert (runs[0][0] == runs[0][2]).all()
        assert (runs[0][0] != runs[0][1]).any()
    with pytest.raises(esjax.InputError, match="^seed: must be one number, or a list of 3"):
        ours.reset(seed=[1, 2])


def test_the_picture_shows_the_run():
    pytest.importorskip("matplotlib")
    run = esjax.record(poisson(), esjax.Greedy(), KEY, steps=300)
    shown = [[x.get_data().values for x in axes.patches] for axes in esjax.plot_run(run).axes]
    series = run.state.queues.T, [run.state.energy], [run.info.harvested], run.info.used.T
    for found, expected in zip(shown, series, strict=True):
        np.testing.assert_array_equal(found, expected)


def test_both_adapters_render():
    pytest.importorskip("matplotlib")
    task = gymnasium.make("esjax/Crowd16-v0", render_mode="rgb_array")
    task.reset(seed=0)
    first = task.render()
    task.step(task.action_space.sample())
    assert (first.dtype, first.shape) == (np.uint8, (600, 800, 3))
    assert (task.render() != first).any()
    task = EnergySharing(esjax.tasks.make("Fading-v0"))
    states, *_, info = random_run(task, 400)
    assert len(task.render(states, None, info)[1]) == 4
    assert len(task.render(task.reset(KEY)[1], None)[1]) == 2


def test_gymnax_sweeps_a_stack_as_its_parameters():
    envs = [poisson(channel=esjax.Channel.rayleigh(2, 0.02, gain)) for gain in (0.5, 2.0)]
    stack = esjax.stack(envs)

    def spend_most(task, env):
        params = task.default_params.replace(env=env)

        def step(state, key):
            mask = task.action_mask(state, params)
            _, state, reward, *_ = task.step(
                key, state, (mask * np.arange(len(mask))).argmax(), params
            )
            return state, reward

        return jax.lax.scan(step, task.reset(KEY, params)[1], jax.random.split(KEY, 50))[1]

    task = EnergySharing(stack)
    together = jax.vmap(lambda env: spend_most(task, env))(stack)
    np.testing.assert_array_equal(together[1], spend_most(EnergySharing(envs[1]), envs[1]))
