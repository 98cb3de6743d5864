"""A carry whose types change in its first slots acts as it does in a plain Python loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from tests.systems import KEY, poisson

ENV = poisson([0.6, 0.4], 4, 5, 8)


def delayed_mean(carry, queues):
    """A fraction reaches one more leaf in each slot."""
    return (0.5 * carry[0] + queues / 16, *carry[:-1]), carry[-1] > 0.05


def swapped(carry, queues):
    return (carry[1], carry[0]), carry[0] > 0.25


def delayed_flag(carry, queues):
    return (queues > 0, carry[0]), ~carry[1] != 0


def last_queues(carry, queues):
    return (queues, carry[1] + carry[0]), carry[1] % 1 > 0


@pytest.mark.parametrize(
    ("start", "rule"),
    [
        ((0, 0), delayed_mean),
        ((False,) * 5, delayed_mean),
        ((np.zeros(2, np.int32),) * 3, delayed_mean),
        ((0, 0.5), swapped),
        ((0, 0), delayed_flag),
        ((0.5, 0), last_queues),
    ],
)
def test_it_matches_a_python_loop(start, rule):
    def step(carry, env, state, last_info, key):
        carry, sends = rule(carry, state.queues)
        return carry, 2 * sends * (state.queues > 0)

    run = esjax.record(ENV, esjax.Recurrent(lambda env, key: start, step), KEY, steps=60)
    carry, actions = jax.tree.map(jnp.asarray, start), []
    for queues in run.state.queues:
        carry, sends = rule(carry, queues)
        actions.append(2 * sends * (queues > 0))
    assert np.any(actions)
    np.testing.assert_array_equal(run.action, actions)


@pytest.mark.parametrize(
    ("start", "change", "cause"),
    [
        (np.zeros(2), lambda x: jnp.append(x, 0), r"makes \(2,\) into \(3,\)"),
        (np.zeros(2), jnp.sum, r"makes \(2,\) into \(\)"),
        (0, lambda x: x[None], "in every slot"),
        ((0, 0), list, "a carry like init's"),
    ],
)
def test_a_carry_that_no_loop_can_hold_is_refused(start, change, cause):
    policy = esjax.Recurrent(lambda *_: start, lambda x, *_: (change(x), jnp.zeros(2, int)))
    with pytest.raises(esjax.InputError, match=cause):
        esjax.record(ENV, policy, KEY, steps=2)
