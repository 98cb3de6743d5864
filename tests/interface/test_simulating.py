"""`evaluate` and `record` on a user's model, against a chain that is worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from tests.interface.examples import Radio

KEY = jax.random.key(0)
BONUS = [1.0]


class Coin(esjax.Model):
    """A charge of 0 or 1, which spending turns into a reward, and which comes back by chance."""

    chance: float = 0.25

    def sizes(self):
        return {"charge": 2}

    def actions(self):
        return [[0], [1]]

    def allowed(self, state, action):
        return action[0] <= state["charge"]

    def act(self, state, action):
        info = {"reward": BONUS[0] * action[0], "slots": jnp.array([-3, 2]) * action[0]}
        return {"charge": state["charge"] - action[0]}, info

    def events(self):
        def charge(state, action, k):
            return {"charge": jnp.maximum(state["charge"], k)}, {}

        return [esjax.Event([1 - self.chance, self.chance], charge)]


def spend(model, state, key):
    return state["charge"][None]


def agrees(samples, expected):
    samples = np.asarray(samples, float)
    return abs(samples.mean() - expected) <= 5 * samples.std() / len(samples) ** 0.5 + 1e-6


def test_a_stack_has_its_own_metrics_and_other_numbers_compile_nothing(compiled):
    found = esjax.evaluate(esjax.stack([Coin(0.25), Coin(0.5)]), spend, KEY, num_envs=32)
    assert set(found) == {"reward", "slots", "infeasible"}
    assert agrees(found.reward[0], 0.25)
    assert agrees(found.reward[1], 0.5)
    np.testing.assert_allclose(found["slots"][..., 0], -3 * np.asarray(found.reward), rtol=1e-5)
    compiled.clear()
    found = esjax.evaluate(esjax.stack([Coin(0.1), Coin(0.9)]), spend, KEY, num_envs=32)
    assert not compiled
    assert agrees(found.reward[1], 0.9)


@pytest.mark.parametrize(
    ("objective", "total"),
    [({"discount": 0.9}, 0.25 * 9), ({"horizon": 5}, 1), ({"discount": 0.5, "horizon": 3}, 3 / 16)],
)
def test_totals_count_from_the_first_state(objective, total):
    assert agrees(esjax.evaluate(Coin(), spend, KEY, num_envs=64, **objective).reward, total)


def test_an_environment_has_totals_too():
    laws = {"data": [esjax.Constant(1)], "energy": esjax.Constant(0)}
    env = esjax.make_env(**laws, data_buffer=3, energy_buffer=2)
    found = esjax.evaluate(env, esjax.Greedy(), KEY, num_envs=2, discount=0.5, horizon=5)
    total = np.dot([0, 1, 2, 3, 3], 0.5 ** np.arange(5))
    np.testing.assert_allclose([found.cost, found.nodes.cost[:, 0]], total, rtol=1e-6)
    np.testing.assert_allclose(found.arrived, 1, rtol=1e-6)


def test_a_changed_helper_is_seen_and_a_recurrent_policy_gets_the_last_info():
    def rest_after_reward(carry, model, state, last, key):
        return carry, jnp.where(last["reward"] > 0, 0, state["charge"])[None]

    policy = esjax.Recurrent(lambda model, key: 0, rest_after_reward)
    assert esjax.record(Coin(1.0), policy, KEY, steps=4).info["reward"].tolist() == [0, 1, 0, 1]
    BONUS[0] = 2.0
    try:
        assert esjax.record(Coin(1.0), policy, KEY, steps=4).info["reward"].tolist() == [0, 2, 0, 2]
    finally:
        BONUS[0] = 1.0


class Tank(esjax.Model):
    """It fills by one unit a slot, and costs 1 until it is full."""

    def sizes(self):
        return {"level": 3001}

    def actions(self):
        return [[0]]

    def act(self, state, action):
        level = state["level"]
        return {"level": jnp.minimum(level + 1, 3000)}, {"cost": 0.1 + (level < 3000)}


def test_the_warm_up_grows_until_a_slow_model_has_settled():
    found = esjax.evaluate(Tank(), lambda *_: jnp.zeros(1, int), KEY, num_envs=2, steps=10**6)
    np.testing.assert_allclose(found.cost, 0.1, rtol=2e-5)


def test_what_rests_on_the_papers_model_refuses_another_by_name():
    for policy in (esjax.Greedy(), esjax.MaxWeight(), esjax.Whittle()):
        with pytest.raises(esjax.InputError, match=f"{type(policy).__name__} rests on.*Radio"):
            esjax.evaluate(Radio(), policy, KEY)
    with pytest.raises(esjax.InputError, match="percentiles.*Coin"):
        esjax.evaluate(Coin(), spend, KEY, percentiles=90)
    with pytest.raises(esjax.InputError, match="warmup: is for long-run means"):
        esjax.evaluate(Coin(), spend, KEY, warmup=0, horizon=5)
