import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.learn.decomposed.node_values import surplus
from experiments.senders import systems
from tests.systems import KEY

# A queue and an age that compete for one turn and for the energy.
ENV = esjax.make_env(
    data=[esjax.Poisson(0.5), esjax.Age(2, saturates=True)],
    energy=esjax.Poisson(1.6),
    data_buffer=[4, 8],
    energy_buffer=5,
    conversion=esjax.Log(base=2),
    backlog_weight=[1, 0.5],
    drop_weight=5,
    max_senders=1,
)


def gap(env, learner, steps=None):
    """The share by which the median seed's policy is above the optimum, on the same arrivals."""
    seeds = 5 if learner.capabilities.is_one_loop else 1  # as lanes, five take as long as one
    steps = steps or learner.default_steps
    policy = esjax.train(env, learner, KEY, steps=steps, num_seeds=seeds, curve_points=0).policy
    found, best = (
        esjax.evaluate(env, x, KEY, num_envs=32) for x in (policy, esjax.solve(env).policy)
    )
    assert not found.infeasible.any()
    return np.median(found.cost.mean(-1)) / best.cost.mean() - 1


@pytest.mark.parametrize("senders", [1, 4])
def test_the_surplus_is_a_mean_over_the_rival_price(senders):
    gains = np.array([0, 0.5, 1.5, 2, 3.5, 9])
    rivals = 2 * (1 + np.linspace(-1, 1, 20_001) / senders**0.5)
    expected = np.maximum(gains[:, None] - rivals, 0).mean(1)
    np.testing.assert_allclose(surplus(gains, jnp.float32(2), senders), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("learner", "steps", "most"),
    [
        (esjax.Decomposed(horizon=3000), 20_000, 0.04),
        (esjax.ModelBased(), 5000, 0.02),
        pytest.param(esjax.QLearning(), 2_000_000, 0.05, marks=pytest.mark.slow),
        pytest.param(esjax.ActorCritic(), 500_000, 0.1, marks=pytest.mark.slow),
        pytest.param(esjax.AggregatedQLearning(), 2_000_000, 0.3, marks=pytest.mark.slow),
        # It sees only the sum of an age and a queue, so it cannot tell which node needs the turn.
        pytest.param(esjax.CombinedQLearning(), 1_000_000, 1.0, marks=pytest.mark.slow),
        pytest.param(esjax.ThresholdTuning(), 2_000_000, 0.3, marks=pytest.mark.slow),
    ],
)
def test_learners_keep_the_cap_and_near_the_optimum(learner, steps, most):
    assert gap(ENV, learner, steps) < most


@pytest.mark.slow
@pytest.mark.parametrize("name", ["senders", "age_and_queues"])
@pytest.mark.parametrize(
    ("learner", "most"), [(esjax.Decomposed(), 0.03), (esjax.CrossEntropy(), 0.1)]
)
def test_defaults_near_the_optimum(name, learner, most):
    assert gap(getattr(systems, name)(), learner) < most
