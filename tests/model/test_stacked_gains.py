"""A stack of environments that differ in their gains behaves as its members do alone."""

import jax
import numpy as np
import pytest

import esjax
from tests.systems import KEY, poisson


def faded(gain, nodes=2):
    channels = [esjax.Channel.rayleigh(2, 0.02, gain), None, esjax.Channel(gains=gain)] * nodes
    return poisson([0.5] * nodes, 2.0 * nodes, 4, 4 * nodes, channel=channels[:nodes])


ENVS = [faded(gain) for gain in (0.5, 2.0, 0.5, 6.0)]
STACK = esjax.stack(ENVS)


def cost(env, policy):
    return np.asarray(esjax.evaluate(env, policy, KEY, num_envs=8, steps=2000).cost)


def test_a_rule_meets_the_same_slots_in_one_program(compiled):
    together = cost(STACK, esjax.MaxWeight())
    assert sum("measure" in name for name in compiled) == 1
    for member in (1, 2):
        np.testing.assert_array_equal(together[member], cost(ENVS[member], esjax.MaxWeight()))
    assert together[3].mean() < together[1].mean() < together[0].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "nodes"), [(esjax.Greedy(), 10), (esjax.MaxWeight(), 10), (esjax.Reserve(), 3)]
)
def test_every_rule_costs_the_same_at_any_size(rule, nodes):
    envs = [faded(gain, nodes) for gain in (0.5, 2.0, 6.0)]
    np.testing.assert_allclose(cost(esjax.stack(envs), rule), [cost(x, rule) for x in envs], 1e-6)


def test_each_member_has_its_own_allowed_actions():
    state = ENVS[0].reset(KEY)._replace(queues=np.array([4, 4]), energy=np.array(8))
    state = state._replace(memory=(*state.memory[:-1], np.array([1, 0])))

    def allowed(splits):
        return np.asarray(splits.actions)[jax.jit(type(splits).mask)(splits, state)].tolist()

    nested = esjax.stack([STACK, esjax.stack([faded(3.0)] * 4)])
    listed = jax.device_get(jax.jit(jax.vmap(jax.vmap(esjax.action_set)))(nested))
    for index, env in (((0, 0), ENVS[0]), ((0, 3), ENVS[3]), ((1, 2), faded(3.0))):
        own, alone = jax.tree.map(lambda x, i=index: x[i], listed), esjax.action_set(env)
        assert allowed(own) == allowed(alone)


def test_an_exact_method_takes_a_member_only_with_its_own_gains():
    assert esjax.solve(STACK[1]).cost == esjax.solve(ENVS[1]).cost
    with pytest.raises(esjax.InputError, match="pick it as stack"):
        esjax.solve(jax.tree.map(lambda x: x[1], STACK))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "steps"),
    [
        (esjax.QLearning(), 3e6),
        (esjax.ModelBased(), 1e4),
        (esjax.Decomposed(), 3e4),
        (esjax.CrossEntropy(), 1e7),
        (esjax.ActorCritic(), 1e6),
    ],
)
def test_a_learner_nears_each_members_own_optimum(learner, steps):
    policies = esjax.train(STACK, learner, KEY, steps=steps, curve_points=0).policy
    found = esjax.evaluate(STACK, policies, KEY, num_envs=32).cost.mean((1, 2))
    best = [esjax.solve(env).cost for env in ENVS]
    np.testing.assert_allclose(found, best, rtol=0.1)
