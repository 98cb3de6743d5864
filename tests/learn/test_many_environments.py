"""Q-learning with `num_envs`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.arrays import devices
from esjax.learn.q_learning import loops
from tests.systems import KEY, assert_same, markov, poisson, reference_rows


def trained(env, learner, steps, seeds=1):
    return esjax.train(env, learner, KEY, steps=steps, num_seeds=seeds, curve_points=0)


@pytest.mark.parametrize("states", [2, 200])  # refreshed whole, and row by row
def test_a_round_worked_out_on_paper(states):
    q, least = np.zeros(2 * states, np.float32), np.zeros(states, np.float32)
    tries = np.zeros(len(q), np.int32)
    q[1], tries[3] = 9, 2**30
    tables = loops.ManyEnvTables(q, tries, least, least.astype(int), np.float32(1), np.int32(0))
    # Entry 0 is met 100 times, which at 0.1 each would overshoot tenfold. Entry 3 is met twice.
    costs = np.float32([10.0, 16.0] * 50 + [-3.0, -5.0])
    samples = loops.Samples(np.int32([0] * 100 + [3, 3]), costs, np.ones(102, np.int32))

    @jax.jit
    def learn(tables, samples):
        steps = loops.step_sizes(jnp.float32(0.1), jnp.float32(0))
        rule = loops.Rule(0.0, 0.0, steps, 0.0, ucb=False, by_reference=False)
        return loops.learn_round(rule, tables, samples)

    after = jax.device_get(learn(tables, samples))
    np.testing.assert_allclose(after.q[:4], [13 - 1, 9, 0, 0.2 * (-4 - 1)], 1e-5)
    np.testing.assert_allclose(after.least[:2], [9, -1], 1e-5)
    assert after.choice[:2].tolist() == [1, 1]
    assert after.tries[0] == 100


@pytest.mark.slow
def test_every_seed_is_within_three_percent():
    rows = list(reference_rows())[2:6]
    result = trained(esjax.stack([env for env, _ in rows]), esjax.QLearning(num_envs=4096), 2e7, 2)
    assert 2e7 <= result.steps < 2.03e7
    for policies, (env, row) in zip(result.policy, rows):
        assert max(esjax.exact_cost(env, x, rtol=1e-3) for x in policies) < 1.03 * row["optimal"]


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (esjax.QLearning, {"exploration": "ucb", "offset": "reference"}),
        (esjax.CombinedQLearning, {"exploration": "ucb", "memory": True}),
        (esjax.AggregatedQLearning, {"partitions": 3}),
    ],
)
@pytest.mark.slow
def test_each_learner_does_as_well_as_with_one_environment(make, options):
    env = markov(drop_weight=1.0)
    policies = (trained(env, make(num_envs=n, **options), 5e6).policy for n in (1, 100))
    one, many = (esjax.evaluate(env, x, KEY, steps=2000).cost.mean() for x in policies)
    assert many < 1.03 * one


def test_a_state_that_was_barely_seen_is_left_to_greedy():
    result = trained(poisson(), esjax.QLearning(num_envs=256), 100_000)
    visits = np.asarray(result.state.tables.tries).reshape(15**3, -1).sum(1)
    known = np.asarray(result.policy.actions).reshape(15**3, 2)[:, 0] >= 0
    assert ((visits > 0) & (visits < 10)).any()
    _, _, charge = np.indices((15, 15, 15)).reshape(3, -1)
    can_send = (charge >= 2) & (np.arange(15**3) >= 15)  # otherwise the table idles
    assert not known[(visits < 10) & can_send].any()
    assert known[visits > 100].all()


@jax.jit
def actions_after_idling(env, tries):
    learner = esjax.QLearning(num_envs=256)
    state = learner.init(env, KEY)
    idled = state.tables.tries.reshape(15**3, -1).at[:, 0].set(tries).ravel()
    return learner.policy(env, state._replace(tables=state.tables._replace(tries=idled))).actions


@pytest.mark.parametrize(("tries", "idles"), [(999, False), (1000, True)])
def test_idling_on_a_full_battery_needs_the_most_tries(tries, idles):
    actions = np.asarray(actions_after_idling(poisson(), tries))
    actions = actions[0, 1:-1, 1:-1]  # no queue is empty or full
    assert (actions[:, :, :-1] == 0).all()
    assert (actions[:, :, -1] == (0 if idles else -1)).all()


def test_both_kinds_of_hardware_learn_the_same():
    env, learner = poisson(data_buffer=4), esjax.QLearning(num_envs=2048)
    expected = trained(env, learner, 1).state
    with devices.force_vectorized(True):
        found = jax.tree.map(lambda x: np.asarray(x)[:1], trained(env, learner, 1, seeds=2).state)
    assert_same(found.stream, expected.stream)
    assert_same(found.tables.average, expected.tables.average, 0.02)
