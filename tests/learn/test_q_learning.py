import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import esjax
from esjax.arrays import devices
from esjax.arrays.random_words import Stream
from esjax.learn.q_learning.loops import Rule
from tests.systems import KEY, assert_same, markov, poisson, reference_rows


def learn(env, learner, updates=20):
    def run(env, learner):
        start = learner.init(env, KEY)
        return jax.lax.scan(lambda state, _: learner.update(env, state), start, length=updates)[0]

    return jax.device_get(jax.jit(run)(env, learner))


@jax.jit
def policy_of(env, learner, state):
    return learner.policy(env, state)


def test_the_bonus_worked_out_on_paper():
    q, tries = jnp.array([1.0, 2.0, 0.0, jnp.inf]), jnp.array([4, 1, 0, 0])
    rule = Rule(0.0, 2.0, None, 0.0, ucb=True, by_reference=False)
    scores = jax.jit(rule.ucb_scores)(q, tries, 5)
    np.testing.assert_allclose(scores, [1 - 1.268636, 2 - 2 * 1.268636, -np.inf, np.inf], 1e-5)


@pytest.mark.parametrize(
    ("exploration", "offset"), [("epsilon_greedy", "average"), ("ucb", "reference")]
)
def test_the_learner_matches_a_textbook_loop(exploration, offset):
    env = esjax.make_env(
        data=esjax.Constant(1), energy=esjax.Constant(2), data_buffer=3, energy_buffer=4
    )
    learner = esjax.QLearning(exploration, "paper", offset=offset, offset_step=0.01, epsilon=0.3)
    stream = jax.jit(learner.init)(env, KEY).stream
    words = np.asarray(jax.lax.scan(lambda x, _: Stream.next(x), stream, length=1000)[1]) >> 8
    q, tries, average, reference, state = (
        np.zeros((4, 5, 5)),
        np.zeros((4, 5, 5)),
        0,
        (0, 0),
        (0, 0),
    )
    for coin, pick in words[:, :2] / 2**24:
        queue, energy = state
        row, counts = q[state][: energy + 1], tries[state][: energy + 1]
        if exploration == "ucb":
            bonus = np.sqrt(np.log(max(counts.sum(), 1)) / np.maximum(counts, 1))
            action = np.argmin(np.where(counts == 0, -np.inf, row - bonus))
        else:
            action = int(pick * (energy + 1)) if coin < 0.3 else row.argmin()
        cost = max(queue - (action >= 2), 0)
        after = min(cost + 1, 3), min(energy - action + 2, 4)
        level = average if offset == "average" else q[reference][: reference[1] + 1].min()
        error = cost + q[after][: after[1] + 1].min() - level - row[action]
        average += 0.01 * error * (action == row.argmin())
        visits = tries[reference].sum()
        row[action] += 0.1 * error
        counts[action] += 1
        reference, state = state if counts.sum() // 2 > visits else reference, after
    tables = learn(env, learner, updates=1).tables
    np.testing.assert_array_equal(tables.tries.reshape(4, 5, 5), tries)
    np.testing.assert_allclose(np.nan_to_num(tables.q, posinf=0).reshape(4, 5, 5), q, atol=1e-4)


def test_one_level_in_each_partition_is_the_plain_learner():
    env = poisson(data_buffer=3, energy_buffer=5)
    plain = esjax.QLearning(preset="paper")
    fine = esjax.AggregatedQLearning(preset="paper", data_partitions=4, energy_partitions=range(6))
    first, second = learn(env, plain), learn(env, fine)
    assert_same(first.tables, second.tables)
    assert_same(policy_of(env, plain, first).actions, policy_of(env, fine, second).partitions)


def test_combining_one_node_is_the_plain_learner():
    env = poisson([1.0], 3, 3, 5)
    plain, combined = esjax.QLearning(preset="paper"), esjax.CombinedQLearning(preset="paper")
    first, second = learn(env, plain), learn(env, combined)
    assert_same(first.tables, second.tables)


def test_defaults_come_within_three_percent_of_the_optimum():
    rows = list(reference_rows())[2:6]
    envs = esjax.stack([env for env, _ in rows])
    result = esjax.train(envs, esjax.QLearning(), KEY, steps=2e7, num_seeds=2, curve_points=0)
    for number, (env, row) in enumerate(rows):
        costs = [esjax.exact_cost(env, policy, rtol=1e-4) for policy in result.policy[number]]
        assert np.mean(costs) < 1.03 * row["optimal"]


def test_the_default_budget_follows_the_table():
    # Each unit sends a bit, so a size of n - 1 makes n * n states and n actions.
    def budget(learner, size):
        return learner.steps_for(poisson([0.5], 1, size, size, conversion=esjax.Linear(1)))

    assert budget(esjax.QLearning(), 3) == 10**7
    assert budget(esjax.QLearning(), 49) == 300 * 50**3
    assert budget(esjax.QLearning(), 200) == 10**9
    assert budget(esjax.AggregatedQLearning(), 200) == 10**7


def test_a_seed_does_not_depend_on_the_batch_the_stretches_or_the_strategy(monkeypatch):
    env, options = poisson(data_buffer=4), {"steps": 30_000, "curve_points": 0}
    batch = esjax.train(env, esjax.QLearning(epsilon=[0.9, 0.3]), KEY, num_seeds=4, **options)
    assert batch.policy.batch_shape == (2, 4)
    with pytest.raises(IndexError):
        batch.policy[0, 4]
    assert batch.history.cost[0].mean() > batch.history.cost[1].mean()
    monkeypatch.setattr(devices, "_STRETCH_SECONDS", 0)
    with devices.force_vectorized(True):
        alone = esjax.train(env, esjax.QLearning(), KEY, num_seeds=2, **options)
    assert_same(jax.tree.map(lambda x: np.asarray(x)[1, :2], batch.state), alone.state, 1e-4)
    assert not np.array_equal(*alone.state.tables.tries)


@pytest.mark.parametrize("offset", ["average", "reference"])
def test_vmap_over_updates_gives_each_seed_its_own_result(offset):
    env, learner = poisson(data_buffer=4), esjax.QLearning(offset=offset)

    def run(key):
        return learner.update(env, learner.update(env, learner.init(env, key))[0])

    keys = jax.random.split(KEY, (2, 3))
    together = jax.jit(jax.vmap(jax.vmap(run)))(keys)
    assert_same(jax.tree.map(lambda x: np.asarray(x)[1, 2], together), jax.jit(run)(keys[1, 2]))


def test_a_sweep_of_rates_and_settings_compiles_once():
    update = jax.jit(chex.assert_max_traces(lambda env, rule, state: rule.update(env, state), n=1))
    state, costs = jax.jit(esjax.QLearning().init)(poisson(), KEY), []
    for mean in (0.5, 3.0):
        costs.append(update(poisson([mean, 1]), esjax.QLearning(epsilon=mean / 4), state)[1].cost)
    assert costs[0] < costs[1]


def test_a_schedule_is_given_the_slots_seen():
    env, stop = poisson(data_buffer=4), optax.piecewise_constant_schedule(0.5, {2500: 0.0})
    frozen = learn(env, esjax.QLearning(step_size=stop), updates=9)
    assert_same(frozen.tables.q, learn(env, esjax.QLearning(step_size=0.5), updates=3).tables.q)


def test_the_table_sees_the_arrival_memory_only_if_asked():
    env, learner = markov(), esjax.QLearning()
    learners = learner, dataclasses.replace(learner, memory=False)
    policies = (policy_of(env, x, learn(env, x, 5000)) for x in learners)
    seeing, blind = (esjax.exact_cost(env, policy) for policy in policies)
    assert seeing < 1.03 * esjax.solve(env).cost
    assert seeing < blind
