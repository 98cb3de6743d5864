import jax
import jax.numpy as jnp
import pytest

import esjax
from tests.systems import KEY, poisson


def system(mean=0.5, **options):
    return poisson([mean], 3.0, 4, 6, **options)


def step(env):
    return env.step(env.reset(KEY), jnp.zeros(1, int), KEY)[1].cost


def score(env, policy):
    return esjax.evaluate(env, policy, KEY, num_envs=1, steps=500).cost.mean()


def learn(learner):
    env = system()
    return learner.update(env, learner.init(env, KEY))[1].cost


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("Poisson", lambda x: step(system(x))),
        ("leakage", lambda x: step(system(leakage=x))),
        ("probabilities", lambda x: step(system(channel=esjax.Channel(success=x)))),
        ("policy", lambda x: score(system(), esjax.MaxWeight(battery_weight=x))),
        ("update", lambda x: learn(esjax.QLearning(epsilon=x))),
    ],
)
def test_a_missing_gradient_is_explained_in_one_line(name, function):
    for form in (function, jax.jit(function)):
        with pytest.raises(esjax.InputError, match=f"^{name}: has no gradient, since ") as caught:
            jax.eval_shape(jax.grad(form), 0.5)
        assert "\n" not in str(caught.value)


def test_the_zero_gradient_of_a_users_policy_is_a_warning():
    def rule(gain, env, state, key):
        return (gain * state.queues).astype(int)

    with pytest.warns(UserWarning, match="policy: has no gradient"):
        jax.eval_shape(jax.grad(lambda x: score(system(), jax.tree_util.Partial(rule, x))), 0.5)


@pytest.mark.parametrize("nodes", [1, 9])
def test_a_cost_weight_has_its_gradient(nodes):
    def cost_at(weight):
        return score(poisson([0.5] * nodes, 3.0, 4, 6, backlog_weight=weight), esjax.Greedy())

    cost, slope = jax.jit(jax.value_and_grad(cost_at))(2.0)
    assert cost > 0
    assert slope == pytest.approx(cost / 2)
