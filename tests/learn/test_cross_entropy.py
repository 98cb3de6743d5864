import jax
import jax.numpy as jnp
import numpy as np

import esjax
from esjax.arrays import devices
from esjax.learn import population
from tests.systems import KEY, assert_same, poisson

TINY = poisson([0.6], 1.5, 3, 3)


def test_update_worked_out_on_paper():
    candidates = jnp.array([[1.0, 0.0], [9.0, 9.0], [3.0, 0.0], [7.0, 7.0], [5.0, 5.0]])
    weights = population.elite_weights(jnp.array([1.0, 5.0, 2.0, 4.0, 3.0]), jnp.float32(0.4))
    assert weights.tolist() == [0.5, 0, 0.5, 0, 0]
    old = jnp.array([0.0, 4.0]), jnp.array([3.0, 1.0])
    assert_same(population.refit(*old, candidates, weights, 1.0, 0.0), [np.r_[2, 0], np.r_[1, 0]])
    assert_same(
        population.refit(*old, candidates, weights, 0.5, 0.75), [np.r_[1, 2], np.r_[2, 0.75]]
    )


def test_it_finds_the_best_policy_of_a_tiny_system_however_it_is_batched():
    learner = esjax.CrossEntropy(population=300, horizon=500, partitions=4, tolerance=[1e-4, 1e3])
    result = esjax.train(TINY, learner, KEY, steps=40 * learner.slots_per_update, curve_points=0)
    policies = esjax.stack([result.policy[0, 0]])
    cost, best = (
        esjax.evaluate(TINY, x, KEY).cost.mean() for x in (policies, esjax.solve(TINY).policy)
    )
    assert cost < 1.02 * best
    history = jax.tree.map(lambda x: x[:, 0], result.history)
    assert history.cost[0, -1] < history.cost[0, 0]
    assert history.stopped[1].tolist() == [False] + [True] * 39

    # Above, the population was sharded. Here the seeds are, side by side on each device.
    with devices.force_vectorized(True):
        other = esjax.train(TINY, learner, KEY, steps=1, num_seeds=3, curve_points=0)
    assert_same(other.state.mean[1, 0], result.state.mean[1, 0], 1e-5)


def test_users_features_and_the_plain_update():
    def wasted(env, state, units):
        return jnp.stack([jnp.abs(units - 2 * (state.queues > 0)).sum()]).astype(float)

    learner = esjax.CrossEntropy(population=30, partitions=4, features=wasted, preset="paper")
    result = esjax.train(TINY, learner, KEY, steps=60_000, curve_points=0)
    assert result.policy.weights.shape == (1, 1)
    assert result.policy.weights[0, 0] < -1
    assert result.history.variance[0, -1] < 100
