"""Environments that differ in the battery stack, and each member behaves as it does alone."""

import pickle

import jax
import numpy as np
import pytest

import esjax
from esjax.model.environment import alike
from tests.systems import KEY, assert_same, poisson

SIZES = 3, 20, 8
ENVS = [poisson([0.6, 0.4], 3.0, 4, size) for size in SIZES]
STACK = esjax.stack(ENVS)
FADING = esjax.Channel([2, 0.4], [1, 0.6], [[0.9, 0.1], [0.2, 0.8]])


def metrics(env, policy):
    return jax.device_get(esjax.evaluate(env, policy, KEY, num_envs=4, steps=500))


def assert_as_alone(envs, policy, own_policies=None, places=(0, -1)):
    together = metrics(esjax.stack(envs), policy)
    for place in places:
        alone = metrics(envs[place], own_policies[place] if own_policies else policy)
        assert_same(jax.tree.map(lambda x, at=place: x[at], together), alone, 1e-6)


def half_full(env, state, key):
    return 2 * (state.queues > 0) * (2 * state.energy >= env.energy_buffer)


def test_a_stack_is_one_program_and_a_users_policy_sees_its_own_battery(compiled):
    assert STACK.energy_buffer.tolist() == list(SIZES)
    metrics(STACK, half_full)
    assert sum("measure" in name for name in compiled) == 1
    assert_as_alone(ENVS, half_full)


@pytest.mark.parametrize(
    ("rule", "nodes", "options"),
    [
        (esjax.Greedy("requirement"), 2, {"peak_energy": [5, None], "leakage": 0.05}),
        (esjax.Greedy(), 9, {}),
        (esjax.Reserve(0.3), 2, {"channel": FADING}),
        # The smallest is solved exactly, and the others by marginal gain.
        (esjax.MaxWeight(battery_weight=4), 4, {"channel": FADING, "rounding": "stochastic"}),
    ],
    ids=["greedy", "crowd", "reserve", "max_weight"],
)
def test_a_rule_meets_the_same_slots_as_alone(rule, nodes, options):
    envs = [poisson([0.5] * nodes, 1.5 * nodes, 4, size, **options) for size in SIZES]
    assert_as_alone(envs, rule)


def test_tables_are_padded_and_come_back_at_their_own_size():
    best = [esjax.solve(env).policy for env in ENVS]
    tables = esjax.stack(best)
    assert_as_alone(ENVS, tables, best, places=[0])
    for place, table in enumerate(best):
        assert_same(tables[place], table)
    with pytest.raises(esjax.InputError, match=r"made for energy_buffer = \[8, 20, 3\]"):
        metrics(STACK, esjax.stack(best[::-1]))
    with pytest.raises(esjax.InputError, match="TablePolicy is built for one size"):
        metrics(STACK, best[1])


def test_cross_entropy_learns_for_each_what_it_would_alone():
    def policies(env):
        learner = esjax.CrossEntropy(population=20, horizon=100, warmup=50)
        return esjax.train(env, learner, KEY, steps=9000, curve_points=0).policy

    assert_same(policies(STACK)[2, 0], policies(ENVS[2])[0], 1e-5)


@pytest.mark.parametrize(
    "learner",
    [esjax.QLearning(), esjax.ThresholdTuning(), esjax.ModelBased(), esjax.PostDecisionLearning()],
    ids=lambda x: type(x).__name__,
)
def test_a_learner_that_is_built_for_one_size_says_so(learner):
    with pytest.raises(esjax.InputError, match="batteries differ"):
        esjax.train(STACK, learner, KEY)


def test_a_member_is_its_own_environment_again():
    nested = esjax.stack([STACK, esjax.stack([poisson([0.6, 0.4], 3.0, 4, 30)] * 3)])
    assert nested.energy_buffer.tolist() == [list(SIZES), [30] * 3]
    assert_same(nested[0, 2], ENVS[2])
    assert nested[0, 2].energy_buffer == 8


def test_peaks_must_agree_as_far_as_each_battery_reaches():
    envs = [poisson(energy_buffer=x, peak_energy=y) for x, y in ((9, 5), (12, 5), (12, 6), (4, 6))]
    with pytest.raises(esjax.InputError, match="cannot vary"):
        esjax.stack(envs)
    assert [len(x.members) for x in alike(envs)] == [3, 3, 1, 3]
    assert np.shape(esjax.stack(envs[2:]).energy_buffer) == (2,)


def test_a_study_joins_no_systems_whose_curves_differ():
    envs = [poisson(energy_buffer=x, conversion=esjax.Log(y)) for x in (9, 12) for y in (1, 2)]
    sizes = [[x.link.battery for x in env.members] for env in alike(envs)]
    assert sizes == [[12, 9]] * 4
    assert len({env.link for env in alike(envs)}) == 2


def test_an_environment_keeps_its_arguments_but_does_not_pickle_them():
    env = poisson(conversion=lambda x: x / 2)
    assert_same(esjax.make_env(**env.arguments), env)
    assert_same(pickle.loads(pickle.dumps(env)), env)
