"""Q-learning and cross-entropy on any model and under any objective, against the exact optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from tests.interface.examples import Radio, unchanged_code  # noqa: F401

pytestmark = pytest.mark.usefixtures("unchanged_code")
KEY = jax.random.key(0)


class Saver(esjax.Model):
    """A unit is stored in each slot. Spending 1 earns 1, and spending 3 at once earns 6."""

    def sizes(self):
        return {"charge": 4}

    def actions(self):
        return [[0], [1], [3]]

    def allowed(self, state, action):
        return action[0] <= state["charge"]

    def act(self, state, action):
        charge = jnp.minimum(state["charge"] - action[0] + 1, 3)
        return {"charge": charge}, {"reward": jnp.where(action[0] == 3, 6, action[0])}


# Saving is best in the long run. Spending at once is best under a steep discount, and in 6 slots
# it is best to save once and then spend.
OPTIMA = [({}, 2), ({"discount": 0.2}, 0.2 / 0.8), ({"horizon": 6}, 8)]
LEARNERS = {
    "one": (esjax.QLearning(), 50_000),
    "many": (esjax.QLearning(num_envs=16), 200_000),
    "search": (esjax.CrossEntropy(200, horizon=60, warmup=12), 150_000),
}


@pytest.mark.parametrize(("objective", "best"), OPTIMA)
@pytest.mark.parametrize("name", LEARNERS)
def test_each_learner_follows_the_objective(name, objective, best):
    learner, steps = LEARNERS[name]
    if name == "search" and "horizon" in objective:
        best = 6  # its policy does not see the slot, so it cannot spend what is left at the end
    options = {"steps": steps, "num_seeds": 2, "curve_points": int(name == "one")} | objective
    result = esjax.train(Saver(), learner, KEY, **options)
    for policy in result.policy:
        assert esjax.exact_cost(Saver(), policy, **objective) == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(result.curve.cost, best, rtol=1e-3)


@pytest.mark.parametrize("objective", [{"discount": 0.5}, {"horizon": 4}])
def test_q_learning_follows_the_objective_on_an_environment(objective):
    laws = {"data": [esjax.Poisson(1.0)], "energy": esjax.Poisson(2.0)}
    env = esjax.make_env(**laws, data_buffer=4, energy_buffer=8, energy_weight=1.2)
    best, patient = esjax.solve(env, **objective).cost, esjax.solve(env).policy
    learned = esjax.train(env, esjax.QLearning(), KEY, steps=1e6, curve_points=0, **objective)
    found = esjax.exact_cost(env, learned.policy[0], **objective)
    assert found < 1.002 * best < 0.99 * esjax.exact_cost(env, patient, **objective)


def test_a_stack_of_models_is_searched_with_a_users_policy():
    def rule(vector, model, state, key):
        wanted = jnp.where(state["queue"] > vector[0], 2, 1) * (state["queue"] > vector[1])
        return jnp.minimum(wanted, state["charge"])[None]

    models = esjax.stack([Radio(0.1), Radio(0.2)])
    search = esjax.CrossEntropy(100, horizon=2000, policy=rule, size=2, initial_std=3.0)
    result = esjax.train(models, search, KEY, steps=2e6, curve_points=0)
    for k in range(2):
        family = (jax.tree_util.Partial(rule, np.array([x + 0.5, 0.5])) for x in range(4))
        best = min(esjax.exact_cost(models[k], policy) for policy in family)
        assert esjax.exact_cost(models[k], result.policy[k, 0]) < 1.03 * best


@pytest.mark.parametrize(
    "learner",
    [
        esjax.Decomposed(),
        esjax.ModelBased(),
        esjax.ActorCritic(),
        esjax.CombinedQLearning(),
        esjax.AggregatedQLearning(),
        esjax.ThresholdTuning(),
    ],
)
def test_the_papers_learners_refuse_a_model_and_a_horizon_by_name(learner):
    with pytest.raises(esjax.InputError, match=f"{type(learner).__name__} rests on.*Radio"):
        esjax.train(Radio(), learner, KEY)
    with pytest.raises(esjax.InputError, match=f"horizon: .*{type(learner).__name__}"):
        esjax.train(esjax.tasks.make("Paper4a-v0"), learner, KEY, horizon=5)
