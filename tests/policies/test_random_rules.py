import itertools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import esjax
from esjax.policies import aggregation, amounts
from esjax.policies.aggregation import BoltzmannPolicy
from esjax.policies.base import SystemSizes
from tests import reference
from tests.systems import KEY, ROOT, assert_law, poisson


def draws(function, words):
    bits = np.random.default_rng(0).integers(2**32, size=(40_000, words), dtype=np.uint32)
    return np.asarray(jax.jit(jax.vmap(function))(bits))


def at(queues, energy):
    """A state of a system whose arrivals have no memory."""
    return esjax.State(jnp.array(queues), jnp.int32(energy), ())


def actions(env, policy, queues, energy):
    return draws(lambda words: policy.act(env, at(queues, energy), words), policy.num_words(env))


def action(env, policy, queues, energy):
    return jax.jit(lambda *state: policy(env, at(*state), KEY))(queues, energy).tolist()


@pytest.mark.parametrize(
    ("split", "queues", "energy", "units", "weights"),
    [
        ("queue", [1, 2], 14, 9, [1, 2]),
        ("queue", [3, 0, 1, 2, 4], 5, 5, [3, 0, 1, 2, 4]),
        ("queue", [1, 0, 2] * 3, 3, 3, [1, 0, 2] * 3),
        ("queue", [0, 0], 9, 0, [0, 0]),
        ("requirement", [1, 2, 3], 6, 6, [2, 7, 20]),
        ("requirement", [100, 99], 8, 8, [np.e, 1]),
    ],
)
def test_greedy_splits_multinomially(split, queues, energy, units, weights):
    env = poisson([1] * len(queues), data_buffer=100)
    law = reference.capped_split(units, weights, [units] * len(queues))
    assert_law(actions(env, esjax.Greedy(split), queues, energy), law)


def test_a_large_battery_is_split_by_the_binomial_law():
    env = poisson(data_buffer=900, energy_buffer=1000, conversion=esjax.Linear())
    found = actions(env, esjax.Greedy(), [900, 300], 900)[:, 0]
    assert_law(found, dict(enumerate(stats.binom(900, 0.75).pmf(range(901)))))


@pytest.mark.parametrize(
    ("queues", "named", "energy"),
    [([5, 1, 0, 2], [0, 1, 0, 0], 10), ([1, 1], [0, 1], 10), ([2, 0, 1] * 3, [0] * 8 + [2], 10)],
)
def test_aggregate_actions_are_spent_by_the_stated_law(queues, named, energy):
    env, limits = poisson([1] * len(queues), energy_buffer=10), aggregation.lower_limits("", 3, 10)
    assert limits.tolist() == [0, 4, 8]
    lows, highs = limits[named], np.array([3, 7, 10])[named]
    state, spare = at(queues, energy), aggregation.most_spare(limits, env)
    found = draws(lambda w: aggregation.spend(limits, jnp.array(named), env, state, w), spare)
    assert_law(found - lows, reference.capped_split(energy - lows.sum(), queues, highs - lows))


@pytest.mark.parametrize("nodes", [3, 9])
def test_boltzmann_draws_by_its_documented_scores(nodes):
    env, rng = poisson([1] * nodes, data_buffer=8, energy_buffer=3), np.random.default_rng(0)
    weights = rng.normal(size=aggregation.num_weights(nodes, 4)).astype(np.float32)
    queues = rng.integers(9, size=nodes)
    rows = np.pad(weights.reshape(-1, 3), [(0, 0), (1, 0)])
    x, battery = special.expit(4 * queues / 8 - 2), special.expit(4 * 2 / 3 - 2)
    others = (x.sum() - x) / (nodes - 1)
    terms = (
        rows[:nodes] + rows[nodes:-2] * x[:, None] + rows[-2] * battery + np.outer(others, rows[-1])
    )
    options = [a for a in itertools.product(range(3), repeat=nodes) if sum(a) <= 2]
    law = special.softmax([terms[range(nodes), a].sum() for a in options])
    policy = BoltzmannPolicy(SystemSizes.of(env), jnp.asarray(weights), jnp.zeros(4), (0, 1, 2, 3))
    assert_law(actions(env, policy, queues, 2), dict(zip(options, law)))


@pytest.mark.parametrize("rows", [4, 9])
def test_partial_sums_give_the_law_of_listing_even_when_the_favourites_do_not_fit(rows):
    costs, scores = (0, 2, 5), np.random.default_rng(0).normal(size=(rows, 3)).astype(np.float32)
    scores += 200 * np.float32(costs)
    options = [a for a in itertools.product(range(3), repeat=rows) if np.take(costs, a).sum() <= 4]
    law = special.softmax([scores[range(rows), a].sum(dtype=float) for a in options])
    found = draws(
        lambda w: aggregation.draw_within(lambda x: x, (scores,), costs, jnp.int32(4), w), rows
    )
    assert_law(found, dict(zip(options, law)))


def test_amounts_are_drawn_by_the_scores_of_their_purchases():
    env = poisson([1, 1], energy_buffer=30)
    # With the base weights taken away and a constant of 0.5, purchases of 2, 5 and 13 units score
    # 0.5 * sqrt(units / 2). Node 1 has one bit, and nothing to buy it with once node 0 takes 20.
    shared = -amounts._BASE + 0.5 * (np.arange(10) == 0)
    policy = amounts.AmountPolicy(SystemSizes.of(env), jnp.pad(shared, (0, 20)), (1, 1, 1))
    first = special.softmax(np.cumsum(0.5 * np.sqrt([0, 1, 2.5, 6.5])))
    buys = special.expit(0.5)
    law = {(x, y): p * (buys if y else 1 - buys) for x, p in zip((0, 2, 7), first) for y in (0, 2)}
    assert_law(actions(env, policy, [5, 1], 21), law | {(20, 0): first[3]})


@pytest.mark.parametrize(
    "env",
    [
        poisson([1] * 20, 40, 9, 60),
        poisson([2, 1], 3, 5, 30, rounding="stochastic"),
        poisson([3, 1], 9, 40, 50, conversion=esjax.Linear(0.4)),
        poisson([1, 1], 1, 3, 1),
    ],
)
def test_amounts_are_feasible_and_waste_nothing_whatever_the_weights(env):
    modes = amounts.all_mode_counts(env)
    size = amounts.num_weights(env.num_nodes, modes)
    weights = 30 * np.random.default_rng(0).standard_normal(size, np.float32)
    policy = amounts.AmountPolicy(SystemSizes.of(env), weights, modes)
    run = jax.device_get(esjax.record(env, policy, KEY, steps=500))
    assert run.info.feasible.all()
    assert np.isin(run.action, env.link.levels).all()
    assert np.all((run.action == 0) | (env.link.mean_bits[0][run.action - 1] < run.state.queues))


def test_boltzmann_takes_a_users_features():
    env = poisson([1], energy_buffer=3)
    policy = BoltzmannPolicy(
        SystemSizes.of(env),
        jnp.array([0.5]),
        jnp.zeros(4),
        (0, 1, 2, 3),
        lambda _, s, a: s.queues * a,
    )
    assert_law(actions(env, policy, [2], 2), dict(enumerate(special.softmax([0, 1, 2]))))


def test_max_weight_is_the_best_split_by_brute_force():
    env, rng = poisson([1] * 3, energy_buffer=30), np.random.default_rng(0)
    queues, energies = rng.integers(6, size=(200, 3)), rng.integers(31, size=200)
    found = jax.jit(jax.vmap(lambda q, e: esjax.MaxWeight()(env, at(q, e), KEY)))(queues, energies)
    options = np.array(list(itertools.product([0, 2, 7, 20], repeat=3)))
    for queue, energy, action in zip(queues, energies, np.asarray(found)):
        listed = np.vstack([action, options[options.sum(1) <= energy]])
        gains = np.minimum(np.floor(np.log1p(listed)), queue) @ queue
        assert gains[0] == gains[1:].max()
        assert action.sum() == listed[1:][gains[1:] == gains[0]].sum(1).min()


@pytest.mark.slow
def test_a_written_out_knapsack_compiles_in_little_memory():
    code = """
import resource, jax, esjax
from tests.systems import scenario_system
resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9,) * 2)
env, key, learner = scenario_system("shannon")[0], jax.random.key(0), esjax.Decomposed()
esjax.evaluate(env, learner.policy(env, learner.init(env, key)), key, num_envs=32, steps=10)
"""
    variables = os.environ | {"XLA_FLAGS": ""}  # as a user compiles
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT, env=variables, timeout=300)


def test_what_is_left_at_the_margin_is_spent():
    env = poisson(data_buffer=30, energy_buffer=30, conversion=esjax.Linear())
    assert action(env, esjax.MaxWeight(), [20, 15], 30) == [20, 10]


def test_many_nodes_are_served_by_marginal_gain():
    env, queues = poisson([1] * 10, energy=9.0, energy_buffer=40), [9, 1, 0, 2, 2, 0, 0, 3, 0, 0]
    # Gains for each unit: 4.5, then 1.8 for node 0's second bit, 1.5, 1, 1, and only then 0.69.
    assert action(env, esjax.MaxWeight(), queues, 13) == [7, 0, 0, 2, 2, 0, 0, 2, 0, 0]
    assert action(env, esjax.MeanHarvest.of(env), queues, 40) == [7, 0, 0, 0, 0, 0, 0, 2, 0, 0]
