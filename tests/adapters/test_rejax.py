"""Rejax trains on a task through its public interface. `make libraries` installs it."""

import jax
import pytest

rejax = pytest.importorskip("rejax")

TASK = "Paper4a-v0"
SETTINGS = {
    "PPO": {"total_timesteps": 200_000, "normalize_rewards": True, "num_epochs": 4},
    "DQN": {"total_timesteps": 40_000, "num_envs": 8, "batch_size": 64, "target_update_freq": 400},
}


@pytest.mark.parametrize("name", SETTINGS)
def test_it_learns_to_beat_greedy(name):
    import gymnax

    import esjax.adapters.gymnax

    task, params = gymnax.make(f"esjax/{TASK}", legacy_step=True)
    common = {
        "gamma": 0.9,
        "learning_rate": 2e-3,
        "eval_freq": 40_000,
        "skip_initial_evaluation": True,
    }
    algorithm = getattr(rejax, name).create(env=task, env_params=params, **common, **SETTINGS[name])
    state, (lengths, _) = jax.jit(algorithm.train)(jax.random.PRNGKey(0))
    assert (lengths == 1000).all()
    act = algorithm.make_act(state)
    found = esjax.tasks.score(TASK, task.as_policy(lambda seen, mask, key: act(seen, key)))
    print(f"{name}: {found.gap:.1%} above the optimum")
    assert found.cost < 0.5 * esjax.tasks.score(TASK, esjax.Greedy()).cost


@pytest.mark.parametrize("name", ["PPO", "SAC", "TD3"])
def test_the_recipe_runs_on_a_crowd(name):
    import gymnax

    import esjax.adapters.gymnax

    crowd = next(x for x in esjax.tasks.names() if esjax.tasks.make(x).num_nodes > 4)
    task, params = gymnax.make(f"esjax/{crowd}", legacy_step=True)
    short = {"total_timesteps": 2048, "eval_freq": 2048, "num_envs": 16}
    algorithm = getattr(rejax, name).create(env=task, env_params=params, **short)
    algorithm = algorithm.replace(eval_callback=lambda *_: ())
    act = algorithm.make_act(jax.jit(algorithm.train)(key := jax.random.PRNGKey(0))[0])
    assert task.action_space().contains(act(task.reset(key)[0], key))
    policy = task.as_policy(lambda seen, mask, key: act(seen, key))
    # However little it has learned, it cannot beat the bound on the optimum.
    found = esjax.evaluate(params.env, policy, key, num_envs=2, steps=200, warmup=200)
    assert found.cost.mean() > esjax.tasks.reference(crowd).cost
