import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from tests.systems import KEY, poisson


@pytest.mark.parametrize("rounding", ["floor", "nearest", "ceil", "stochastic"])
@pytest.mark.parametrize(
    ("conversion", "energy"),
    [
        (esjax.Log(base=2), 7),
        (esjax.Log(base=10, gain=111), 9),
        (esjax.Linear(0.1), 30),
        (esjax.Linear(np.float32(0.1)), 30),
        (esjax.SqrtLog(3, base=2), 7),
        (esjax.Tabulated([0, 1, 3]), 5),
        (lambda x: jnp.log2(1 + x), 7),
        (lambda x: math.log(1 + x) / math.log(2), 7),
    ],
)
def test_float_error_does_not_move_a_whole_number(conversion, energy, rounding):
    env = poisson(energy_buffer=30, conversion=conversion, rounding=rounding)
    assert env.link.mean_bits[0, energy] == 3


def test_need_uses_the_unrounded_conversion_and_does_not_overflow():
    link = poisson(data_buffer=1000, energy_buffer=30).link
    assert link.need[0, :6].tolist() == [0, 2, 7, 20, 30, 30]
    assert link.log_need[0, 1000] == pytest.approx(1000)


def test_a_conversion_may_be_undefined_past_the_battery():
    link = poisson(conversion=lambda x: math.sqrt(x * (100 - x)) / 4).link
    assert link.need[0, :7].tolist() == [0, 1, 1, 2, 3, 5, 7]


def test_action_sets():
    env = poisson()
    full, pruned = esjax.action_set(env, pruned=False), esjax.action_set(env)
    assert len(full) == len(np.unique(full.actions, axis=0)) == 120
    assert set(map(tuple, pruned.actions.tolist())) == set(itertools.product([0, 2, 7], repeat=2))
    state = env.reset(KEY)._replace(queues=jnp.array([1, 5]), energy=jnp.int32(8))
    assert full.mask(state).sum() == 45
    allowed = pruned.actions[pruned.mask(state)].tolist()
    assert sorted(allowed) == [[0, 0], [0, 2], [0, 7], [2, 0], [2, 2]]
