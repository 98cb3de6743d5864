"""One value for all nodes, and the list of its copies, describe the same system."""

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

import esjax
from tests.systems import KEY, assert_same, poisson

FADING = esjax.Channel([1.5, 0.5], [1, 0.7], [[0.8, 0.2], [0.3, 0.7]])
ONE_VALUE = {
    "data_buffer": 4,
    "conversion": esjax.Log(base=2),
    "backlog_weight": 0.3,
    "drop_weight": 10.1,
    "peak_energy": 5,
    "channel": FADING,
}
LEARNERS = {
    "q_learning": (esjax.QLearning(), 5000),
    "combined": (esjax.CombinedQLearning(), 5000),
    "aggregated": (esjax.AggregatedQLearning(partitions=2), 5000),
    "threshold_tuning": (esjax.ThresholdTuning(partitions=2, trial_steps=2000), 40_000),
    "cross_entropy": (esjax.CrossEntropy(population=16), 16_000),
    "decomposed": (esjax.Decomposed(horizon=500), 2500),
    "model_based": (esjax.ModelBased(), 500),
    "actor_critic": (esjax.ActorCritic(), 2000),
}


def pair(listed, **values):
    """A system with one value for each argument, and the same with lists for those named."""
    copies = {name: [values[name]] * 2 for name in listed}
    return (poisson([0.9, 0.5], 3, energy_buffer=6, **x) for x in (values, values | copies))


def test_greedy_on_unequal_buffers():
    one, copies = pair(["backlog_weight"], data_buffer=[8, 2], backlog_weight=1.0, drop_weight=10)
    assert esjax.exact_cost(one, esjax.Greedy()) == esjax.exact_cost(copies, esjax.Greedy())


@hypothesis.settings(max_examples=4)
@hypothesis.given(
    listed=st.sets(st.sampled_from(list(ONE_VALUE)), min_size=3),
    buffers=st.sampled_from([[5, 2], 4]),
    weights=st.tuples(st.floats(0.1, 9), st.floats(1, 20)),
)
def test_the_rules_and_the_exact_methods_agree(listed, buffers, weights):
    values = ONE_VALUE | dict(zip(("backlog_weight", "drop_weight"), weights), data_buffer=buffers)
    envs = list(pair(listed - ({"data_buffer"} if buffers != 4 else set()), **values))
    for policy in (esjax.Greedy(), esjax.MaxWeight(battery_weight=1), esjax.MeanHarvest(2.5)):
        assert_same(*(esjax.record(env, policy, KEY, steps=200) for env in envs), 1e-6)
    assert np.ptp([esjax.solve(env).cost for env in envs]) == 0
    assert np.ptp([esjax.lower_bound(env, group_size=0) for env in envs]) == 0
    assert np.ptp([esjax.exact_cost(env, esjax.Greedy("requirement")) for env in envs]) == 0


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "q_learning")) for x in LEARNERS]
)
def test_the_learners_agree(name):
    learner, steps = LEARNERS[name]
    values = ONE_VALUE | {"data_buffer": [5, 2]}
    envs = pair(set(values) - {"data_buffer"}, **values)
    trained = (esjax.train(env, learner, KEY, steps=steps, curve_points=0) for env in envs)
    assert_same(*(result.policy for result in trained), 1e-3)
