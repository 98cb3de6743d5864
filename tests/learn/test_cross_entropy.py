import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.arrays import devices
from esjax.learn.cross_entropy.search import SearchState
from esjax.policies.aggregation import BoltzmannPolicy
from experiments.learners import slow
from tests.systems import KEY, assert_same, poisson, scenario_system

STICKY = [[0.998, 0.002], [0.002, 0.998]]
TINY = poisson([0.6], 1.5, 3, 3)


@pytest.mark.parametrize(
    ("smoothing", "floor", "mean", "variance"),
    [(0.0, 0.0, [2, 0], [1, 0]), (0.5, 0.75, [1, 2], [2, 0.75])],
)
def test_update_worked_out_on_paper(smoothing, floor, mean, variance):
    learner = esjax.CrossEntropy(5, elite_fraction=0.4, smoothing=smoothing, variance_floor=floor)
    old = SearchState(np.float32([0, 4]), np.float32([3, 1]), None, None)
    candidates = np.float32([[1, 0], [9, 9], [3, 0], [7, 7], [5, 5]])
    new = jax.jit(type(learner)._refit)(learner, old, (candidates, np.float32([1, 5, 2, 4, 3]), 5))
    assert (new.mean.tolist(), new.variance.tolist(), new.last.elite_cost) == (mean, variance, 1.5)


def test_it_finds_the_best_policy_of_a_tiny_system_however_it_is_batched():
    # Without a floor the variance is gone while the policy still draws at random, 1 to 3% above.
    learner = esjax.CrossEntropy(300, 500, partitions=4, variance_floor=25, tolerance=[1e-4, 1e3])
    result = esjax.train(TINY, learner, KEY, steps=40 * learner.slots_per_update, curve_points=0)
    policies = esjax.stack([result.policy[0, 0]])
    cost, best = (
        esjax.evaluate(TINY, x, KEY).cost.mean() for x in (policies, esjax.solve(TINY).policy)
    )
    assert cost < 1.01 * best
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


def trained(env, learner, steps, **options):
    return esjax.train(env, learner, KEY, steps=steps, **{"curve_points": 0} | options)


@pytest.mark.parametrize("name", ["day_night", "bursts", "stochastic"])
@pytest.mark.slow
def test_the_default_is_within_ten_percent(name):
    env, optimum = scenario_system(name)
    policy = trained(env, esjax.CrossEntropy(), 3e7).policy
    assert esjax.evaluate(env, policy, KEY).cost.mean() < 1.1 * optimum


@pytest.mark.slow
def test_the_default_is_within_five_percent_on_figure_7a():
    env = poisson([2, 1, 1, 1], 25, 30, 30)
    policy = trained(env, esjax.CrossEntropy(), None).policy
    assert esjax.evaluate(env, policy, KEY).cost.mean() < 1.05 * 1.7044


@pytest.mark.parametrize("name", ["large battery", "long nights"])
@pytest.mark.slow
def test_the_default_is_within_ten_percent_on_a_slow_system(name):
    env, optimum = slow.NAMED[name](), {"large battery": 0.0851, "long nights": 4.059}[name]
    policy = trained(env, esjax.CrossEntropy(), None).policy
    metrics = esjax.evaluate(env, policy, KEY, num_envs=64, steps=200_000, warmup=20_000)
    assert metrics.cost.mean() < 1.1 * optimum


@pytest.mark.parametrize(
    ("system", "slots"),
    [
        (TINY, 500),
        (poisson([0.6], 2, 3, 400), 64_000),
        (poisson([0.6], 2, 100, 3), 8000),
        (poisson([0.6], 2, 3, 3, channel=esjax.Channel([2, 1], 1, STICKY)), 16_000),
        (esjax.models.Throughput(), 500),
    ],
    ids=["fast", "battery", "queue", "modes", "model"],
)
def test_runs_are_as_long_as_the_system_needs_and_the_default_has_100_generations(system, slots):
    learner = esjax.CrossEntropy()
    fitted = learner.fitted(system, learner.steps_for(system))
    assert fitted.capabilities.episode_slots == slots
    assert learner.steps_for(system) / fitted.slots_per_update == pytest.approx(100, rel=0.03)


def test_a_fit_keeps_what_was_given_and_leaves_a_small_budget_its_generations():
    env = poisson([0.6], 2, 3, 400)
    for learner in (esjax.CrossEntropy(horizon=400), esjax.CrossEntropy(preset="paper")):
        assert learner.fitted(env, 10**9).slots_per_update == 1000 * 500
    assert esjax.CrossEntropy(300).fitted(env, 10**9).slots_per_update == 300 * 64_000
    assert 32 <= 10**7 / esjax.CrossEntropy().fitted(env, 10**7).slots_per_update < 40


def test_each_system_of_a_stack_gets_the_runs_that_it_would_get_alone():
    envs, learner = [poisson([0.6], x, 3, 12) for x in (1.5, 0.4)], esjax.CrossEntropy(16)
    together = trained(esjax.stack(envs), learner, 10**6 + 24_000)
    alone = trained(envs[1], learner, 10**6 + 24_000)
    assert alone.history.cost.shape == (1, 32)
    assert together.history.cost.shape == (2, 1, 128)
    assert_same(together.state.mean[1], alone.state.mean, 1e-4)


def test_a_batch_of_populations_is_each_one_alone():
    learners = [esjax.CrossEntropy(population=size, horizon=100) for size in (70, 200)]
    batch = trained(TINY, esjax.stack(learners), 100_000, num_seeds=2, curve_points=2)
    assert batch.steps.tolist() == batch.curve.steps[:, -1].tolist() == [112_000, 120_000]
    alone = trained(TINY, learners[1], 100_000, num_seeds=2)
    assert_same(batch.state.mean[1], alone.state.mean, 1e-4)
    assert_same(batch.history.cost[1, :, [0, 4, 7]].T, alone.history.cost, 1e-5)
    listed = esjax.CrossEntropy(population=[70, 200], horizon=100)
    assert_same(listed, esjax.stack(learners))


def test_one_population_is_a_plain_number_even_in_a_batch_or_under_jit():
    assert esjax.CrossEntropy(70, elite_fraction=[0.1, 0.2]).population == 70
    cooled = jax.jit(lambda x: dataclasses.replace(x, smoothing=x.smoothing / x.population))
    assert cooled(esjax.CrossEntropy(population=30)).smoothing == pytest.approx(0.01)


def two_if_above(vector, env, state, key):
    return 2 * (state.queues > vector[0]) * (state.energy >= 2)


def test_it_searches_a_users_own_policy(tmp_path):
    learner = esjax.CrossEntropy(policy=two_if_above, size=1, population=64)
    result = trained(TINY, dataclasses.replace(learner, initial_std=3.0), 200_000, num_seeds=2)
    assert np.all((result.policy.weights >= 0) & (result.policy.weights < 1))
    assert esjax.evaluate(TINY, result.policy[1], KEY).cost.shape == (256,)
    with pytest.raises(esjax.InputError, match="Python function"):
        esjax.save_policy(result.policy, tmp_path / "own.npz")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": two_if_above}, "size: is missing"),
        ({"size": 3}, "size: .* give policy too"),
        ({"policy": "mine", "size": 3}, "policy: must be a function"),
        ({"policy": two_if_above, "size": 1, "partitions": 3}, "partitions: is not for"),
        ({"policy": lambda vector, *_: vector, "size": 1}, "policy.action: must be whole units"),
        ({"population": [64, 1.5]}, "population: must be a whole number"),
    ],
)
def test_bad_settings_are_refused_before_any_work(options, message):
    with pytest.raises(esjax.InputError, match=message):
        esjax.CrossEntropy(**options).check(TINY)


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"partitions": 3}, {"adapt_basis": True}])
def test_the_papers_settings_keep_aggregate_actions(options):
    learner = esjax.CrossEntropy(**options)
    assert isinstance(learner.policy(TINY, learner.init(TINY, KEY)), BoltzmannPolicy)
    assert learner.variance_floor == 0
