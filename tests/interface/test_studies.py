"""`compare`, scenarios and the adapters on a user's model, and under each objective."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from tests.interface.examples import Radio
from tests.interface.test_learning import Saver
from tests.interface.test_simulating import BONUS, Coin, spend

KEY = jax.random.key(0)
QUICK = {"seeds": 2, "eval_steps": 3000, "eval_envs": 4, "progress": False}


def hasty(model, state, key):
    return jnp.minimum(state["charge"], 1)[None]


def test_a_rule_that_loses_half_of_the_reward_has_a_gap_of_half(tmp_path):
    methods = {"best": "optimal", "hasty": hasty, "q": esjax.QLearning()}
    options = QUICK | {"steps": 50_000, "curve_points": 2, "out": tmp_path}
    results = esjax.compare(Saver(), methods, **options)
    summary = results.summary.set_index("policy")
    np.testing.assert_allclose(summary.reward, [2, 1, 2], rtol=1e-5)
    np.testing.assert_allclose(summary.exact_cost, [2, 1, 2], rtol=1e-4)
    np.testing.assert_allclose(summary.gap_percent, [0, 50, 0], atol=1e-3)
    assert "cost" not in summary
    assert "reward" in results.to_latex()
    assert results.plot_cost().axes[0].get_xlabel() == "reward per slot"
    assert results.plot_learning().axes[0].get_ylabel() == "reward per slot"
    assert results.difference("best", "hasty").difference[0] == pytest.approx(1)
    saved = esjax.load_results(tmp_path).policy("q", seed=1)
    assert esjax.exact_cost(Saver(), saved) == pytest.approx(2)


def test_a_folder_is_resumed_until_the_models_code_changes(tmp_path):
    def study():
        return esjax.compare(Coin(1.0), {"spend": spend}, out=tmp_path, **QUICK)

    assert study().nodes.slots.tolist() == [-3, 2]
    written = {x: x.stat().st_mtime_ns for x in tmp_path.glob("records/*")}
    assert study().summary.reward[0] == 1
    assert written == {x: x.stat().st_mtime_ns for x in tmp_path.glob("records/*")}
    BONUS[0] = 2.0
    try:
        with pytest.raises(esjax.InputError, match="another scenario's results"):
            study()
    finally:
        BONUS[0] = 1.0


def test_a_scenario_sweeps_a_registered_model_under_a_horizon():
    esjax.register("coin")(Coin)
    scenario = {
        "system": {"kind": "coin"},
        "sweep": {"chance": [0.5, 1]},
        "run": {"horizon": 5, "seeds": 2, "eval_steps": 20_000},
        "policy": [{"kind": "optimal"}, {"kind": "post_decision", "steps": 2000}],
    }
    results = esjax.run(scenario, progress=False)
    np.testing.assert_allclose(results.summary.exact_cost, 4 * results.summary.chance, rtol=1e-5)
    np.testing.assert_allclose(results.summary.reward, 4 * results.summary.chance, rtol=0.01)
    assert "total from the first state, with a horizon of 5" in str(results)


def test_an_environment_is_compared_under_a_discount():
    laws = {"data": [esjax.Constant(1)], "energy": esjax.Constant(2)}
    env = esjax.make_env(**laws, data_buffer=3, energy_buffer=2)
    methods = {"best": "optimal", "idle": lambda env, state, key: 0 * state.queues}
    summary = esjax.compare(env, methods, discount=0.5, **QUICK).summary
    np.testing.assert_allclose(summary.cost, [0, 0.5 + 0.5 + 3 * 0.25], atol=1e-4)


class Leaky(Radio):
    def act(self, state, action):
        return state | {"charge": state["charge"] - action[0] - 1}, {"cost": state["queue"]}


@pytest.mark.parametrize(
    ("system", "more", "message"),
    [
        ({"kind": "radoi"}, {}, "system.kind.*esjax.register"),
        ({"kind": "throughput", "unit": "x"}, {}, "system.unit: must be one number"),
        ({"kind": "throughput"}, {"sweep": {"unti": [1]}}, "did you mean 'unit'"),
        ({"kind": "throughput"}, {"policy": [{"kind": "greedy"}]}, "Greedy rests on.*Throughput"),
        ({"kind": "throughput"}, {"run": {"percentiles": [90]}}, "run.percentiles"),
        ({"kind": "throughput"}, {"run": {"discount": 1}}, "run.discount"),
        ({"kind": "leaky"}, {}, "charge"),
    ],
)
def test_mistakes_are_named_before_any_run(system, more, message):
    esjax.register("leaky")(Leaky)
    with pytest.raises(esjax.InputError, match=message):
        esjax.run({"system": system, "policy": [{"kind": "baseline"}]} | more, progress=False)


def allowed(queue, charge):
    return [amount <= charge and amount <= 2 * queue for amount in range(3)]


def test_gymnasium_steps_a_model_under_its_masks():
    gymnasium = pytest.importorskip("gymnasium")
    import esjax.adapters.gymnasium  # noqa: F401

    env = gymnasium.make("esjax/EnergySharing-v0", env=Radio())
    seen, info = env.reset(seed=0)
    for _ in range(100):
        queue, charge = np.rint(seen * [5, 7])
        assert info["action_mask"].tolist() == allowed(queue, charge)
        seen, reward, _, _, info = env.step(env.action_space.sample(info["action_mask"]))
        assert (reward, info["infeasible"]) == (-queue, 0)


def test_gymnax_gives_a_models_reward_and_an_agent_becomes_a_policy():
    pytest.importorskip("gymnax")
    from esjax.adapters.gymnax import EnergySharing

    env, rewards = EnergySharing(Saver()), []
    seen, state = env.reset(KEY)
    for _ in range(4):
        action, _ = env.sample_action(None, jnp.array([1.0, 0.0, 2.0]), seen)
        seen, state, reward, *_ = env.step(KEY, state, action)
        rewards.append(float(reward))
    assert rewards == [0, 0, 0, 6]
    policy = env.as_policy(lambda seen, mask, key: 2 * mask[2])
    assert esjax.exact_cost(Saver(), policy) == pytest.approx(2)
