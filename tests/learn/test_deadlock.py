"""No learner at its defaults returns a policy that stops sending for ever."""

import jax
import jax.numpy as jnp
import pytest

import esjax
from tests.systems import KEY, poisson

BURSTS = esjax.make_env(
    data=[esjax.Poisson(0.8), esjax.Bernoulli(0.2, 3)],
    energy=esjax.Poisson(2.1),
    data_buffer=6,
    energy_buffer=10,
    drop_weight=3,
    conversion=esjax.Log(base=2),
)
# A bit takes two units, and at most one arrives in a slot. Greedy spends each at once.
TRICKLE = esjax.make_env(
    data=[esjax.Poisson(0.3), esjax.Poisson(0.02)],
    energy=esjax.Bernoulli(0.9),
    data_buffer=6,
    energy_buffer=10,
    drop_weight=3,
)


@pytest.mark.parametrize(("env", "seeds"), [(BURSTS, 99), (TRICKLE, 12)], ids=["bursts", "trickle"])
def test_every_seed_of_q_learning_has_a_sound_exact_cost(env, seeds):
    learner, key = esjax.QLearning(), jax.random.key(1)
    result = esjax.train(env, learner, key, steps=200_000, num_seeds=seeds, curve_points=0)
    # Never sending costs 16.2 and 13.0.
    assert max(esjax.exact_cost(env, policy, rtol=1e-2) for policy in result.policy) < 2


@pytest.mark.parametrize(
    "make", [esjax.QLearning, esjax.CombinedQLearning, esjax.AggregatedQLearning]
)
def test_a_table_that_has_only_ever_idled_still_sends_when_all_is_full(make):
    env = poisson(data_buffer=[6, 3], energy_buffer=10)

    @jax.jit
    def spent(learner):
        full = env.reset(KEY)._replace(queues=jnp.array([6, 3]), energy=jnp.int32(10))
        state = learner.init(env, KEY)
        tries = state.tables.tries.at[:, 0].set(10**6)
        state = state._replace(tables=state.tables._replace(tries=tries))
        return jnp.max(learner.policy(env, state)(env, full, KEY))

    assert spent(make()) >= 2
    assert spent(make(preset="paper")) < 2
