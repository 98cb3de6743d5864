"""A user's own policy, wherever a built-in one goes."""

import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import esjax
from tests.systems import KEY, assert_same, poisson

ENV = poisson([0.6, 0.4], 4, 5, 8)
SHORT = {"num_envs": 4, "steps": 2000}


def above(level, env, state, key):
    return 2 * (state.queues > level)


@pytest.mark.parametrize("levels", [(0.0, 3.0), (0, 3)])
def test_a_stack_of_partials_is_a_batch_and_not_a_level_for_each_node(levels):
    policies = [Partial(above, level) for level in levels]
    both = esjax.stack(policies)
    alone = np.stack([esjax.evaluate(ENV, x, KEY, **SHORT).cost for x in policies])
    assert_same(esjax.evaluate(ENV, both, KEY, **SHORT).cost, alone)
    assert_same(jax.vmap(lambda x: esjax.evaluate(ENV, x, KEY, **SHORT).cost)(both), alone)
    assert both[1].args[0] == 3


def test_a_list_makes_a_built_in_rule_a_batch():
    rules = esjax.MaxWeight(battery_weight=[0, 2, 5])
    stacked = esjax.stack([esjax.MaxWeight(battery_weight=x) for x in (0, 2, 5)])
    assert rules.batch_shape == (3,)
    assert_same(rules, stacked)
