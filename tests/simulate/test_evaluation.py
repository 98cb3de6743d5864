import functools
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.arrays import devices
from esjax.simulate.averages import KahanSum
from tests.systems import KEY, assert_mean, assert_same, markov, poisson, reference_rows


@pytest.mark.parametrize("split", ["queue", "requirement"])
def test_greedy_matches_the_reference_costs(split):
    for env, row in reference_rows():
        if f"greedy_{split}" in row:
            metrics = esjax.evaluate(env, esjax.Greedy(split), KEY)
            assert_mean(metrics.cost, row[f"greedy_{split}"])


def test_metrics_are_the_means_of_the_trajectory_and_lemma_1_holds():
    env = markov(energy_weight=0.5, drop_weight=[3.0, 1.0], leakage=0.1, idle_energy=0.4)
    metrics = esjax.evaluate(env, esjax.Greedy(), KEY, num_envs=1, steps=5000, warmup=1100)
    metrics = jax.tree.map(lambda x: np.asarray(x)[0], metrics)
    run = esjax.record(env, esjax.Greedy(), KEY, steps=6100)
    state, _, info = jax.tree.map(lambda x: np.asarray(x, float)[1100:], run)
    queue, admitted = state.queues.mean(0), (info.arrived - info.dropped).mean(0)
    expected = {
        "cost": info.cost.mean(),
        "normalized_cost": info.cost.mean() / 4,
        "queue": queue.sum(),
        "delay": queue.sum() / admitted.sum(),
        "sent": info.sent.mean(0).sum(),
        "dropped": info.dropped.mean(0).sum(),
        "energy_used": info.used.mean(0).sum(),
        "spilled": info.spilled.mean(),
        "outage": info.outage.mean(),
        "wasted": info.wasted.mean(),
        "loss": info.dropped.sum() / info.arrived.sum(),
    }
    assert all(expected.values())
    assert {name: float(getattr(metrics, name)) for name in expected} == pytest.approx(
        expected, 1e-5
    )
    np.testing.assert_allclose(metrics.nodes.delay, queue / admitted, 1e-5)
    np.testing.assert_allclose(metrics.nodes.loss, info.dropped.sum(0) / info.arrived.sum(0), 1e-5)
    np.testing.assert_allclose(queue, (state.queues - info.sent).mean(0) + admitted, atol=1e-3)


def test_policies_and_batches_see_the_same_arrivals():
    def idle(env, state, key):
        return jnp.zeros(2, int)

    envs = [poisson([mean, 1.0]) for mean in (0.5, 1.5)]
    greedy = esjax.evaluate(envs[1], esjax.Greedy(), KEY, steps=300)
    batch = esjax.evaluate(esjax.stack(envs), idle, KEY, num_envs=5, steps=300)
    assert batch.cost.tolist() == [[28.0] * 5] * 2
    assert_same(batch.nodes.arrived[1], greedy.nodes.arrived[:5])


def test_the_accelerator_strategy_gives_the_same_metrics():
    expected = esjax.evaluate(poisson(), esjax.Greedy(), KEY, steps=300)
    with devices.force_vectorized(True):
        assert_same(esjax.evaluate(poisson(), esjax.Greedy(), KEY, steps=300), expected, 1e-6)


def test_a_users_jit_may_close_over_every_argument():
    run = functools.partial(esjax.evaluate, poisson(), esjax.Greedy(), KEY, steps=300)
    assert_same(jax.jit(run)(), run(), 1e-6)


def test_a_rules_traced_number_out_of_range_gives_no_cost():
    def cost(weight):
        rule = esjax.MaxWeight(battery_weight=weight)
        return esjax.evaluate(poisson(), rule, KEY, num_envs=1, steps=9, warmup=0).cost[0]

    assert np.isnan(jax.jit(jax.vmap(cost))(jnp.array([1.0, -1.0]))).tolist() == [False, True]


def test_a_sum_keeps_its_digits_far_past_32_bits():
    term, zero = jnp.float32(2**24 - 1), KahanSum(jnp.float32(0), jnp.float32(0))
    total, lost = jax.lax.fori_loop(0, 1_000_000, lambda _, sums: sums.add(term), zero)
    assert int(total) + int(lost) == pytest.approx(1_000_000 * (2**24 - 1), rel=1e-7)


def test_the_largest_battery_loses_no_unit():
    def system(leakage, idle):
        return esjax.make_env(
            data=esjax.Constant(1),
            energy=esjax.Constant(10**6),
            data_buffer=1,
            energy_buffer=2**30,
            peak_energy=2,
            initial_energy=2**30,
            leakage=leakage,
            idle_energy=idle,
        )

    envs = esjax.stack([system(0, 0), system(1, 0), system(0, 10**6 + 2**15 - 2)])
    with pytest.warns(esjax.ConvergenceWarning):
        found = esjax.evaluate(envs, esjax.Greedy(), KEY, num_envs=1, steps=2**16, warmup=0)
    spent, harvested = 2 * (2**16 - 1), 10**6 * 2**16  # nothing waits in the first slot
    assert found.spilled[0, 0] == pytest.approx((harvested - spent) / 2**16, rel=2e-7)
    assert found.wasted[1, 0] == pytest.approx(
        (2**30 + harvested - 10**6 - spent) / 2**16, rel=2e-7
    )
    assert found.outage[:, 0].tolist() == [0, 0, 0.5]  # the last runs down by 2^15 in each slot


def test_a_mean_far_above_the_buffer_is_counted_over_a_long_run():
    env = esjax.make_env(
        data=esjax.Constant(1e6), energy=esjax.Poisson(0), data_buffer=1, energy_buffer=1
    )
    metrics = esjax.evaluate(env, esjax.Greedy(), KEY, num_envs=1, steps=1.8e7)
    assert metrics.cost.tolist() == [1.0]  # a float32 sum would stall at 2^24
    assert metrics.dropped[0] == pytest.approx(1e6, rel=1e-6)


def test_callable_objects_and_pytrees_are_policies(compiled):
    def give(units, env, state, key):
        return units * (state.queues > 0)

    class Giver:
        units = 0

        def __call__(self, *arguments):
            return give(self.units, *arguments)

    def most_used(policy):
        return esjax.record(poisson(), policy, KEY, steps=50).info.used.max()

    giver = Giver()
    assert most_used(giver) == 0
    giver.units = 2
    assert most_used(giver) == 2
    compiled.clear()
    assert [most_used(jax.tree_util.Partial(give, np.int32(x))) for x in (1, 3)] == [1, 3]
    assert compiled.count("jit(_record)") == 1


class Network:
    __slots__ = ("units",)

    def __init__(self):
        self.units = jnp.int32(0)


def send(network, env, state, key):
    return network.units * (state.queues > 0)


@pytest.mark.parametrize(
    ("wrap", "runs"),  # the two trace to one program, which they would share at one size
    [(lambda x: functools.partial(send, x), 2), (lambda x: lambda *rest: send(x, *rest), 3)],
    ids=["partial", "closure"],
)
def test_a_policy_is_scored_as_it_is_now_and_compiled_only_when_it_changes(wrap, runs, compiled):
    network = Network()
    policy = wrap(network)

    def used():
        return esjax.evaluate(poisson(), policy, KEY, num_envs=runs, steps=50).energy_used.mean()

    assert used() == 0
    network.units = jnp.int32(2)
    assert used() > 2
    assert used() > 2
    assert compiled.count("jit(_measure_more)") == 2


def test_a_policy_that_reads_a_global_follows_it():
    scope = {"units": np.array([0, 0])}
    policy = eval("lambda env, state, key: units * (state.queues > 0)", scope)
    assert esjax.record(poisson(), policy, KEY, steps=50).info.used.max() == 0
    scope["units"][0] = 2
    assert esjax.record(poisson(), policy, KEY, steps=50).info.used.max() == 2


def test_a_policy_follows_a_class_and_a_module_of_the_users():
    settings = types.ModuleType("settings")

    class Rule:
        def act(self, env, state, key):
            return self.units * settings.factor * (state.queues > 0)

    policy, used = functools.partial(Rule.act, Rule()), []
    for Rule.units, settings.factor in ((1, 1), (2, 1), (2, 2)):
        used.append(esjax.record(poisson(), policy, KEY, steps=50).info.used.max())
    assert used == [1, 2, 4]


def test_a_drift_is_told_and_a_settled_run_is_not():
    slow = poisson([1.02], 1, 200, 4, conversion=esjax.Linear())
    with pytest.warns(esjax.ConvergenceWarning, match="raise warmup"):
        esjax.evaluate(slow, esjax.Greedy(), KEY, steps=300, warmup=0)
    rare = poisson([1, 1], 13, 11, 14, backlog_weight=0, drop_weight=1)
    with warnings.catch_warnings(action="error"):
        esjax.evaluate(slow, esjax.Greedy(), KEY, warmup=50_000)
        for seed in range(20):
            esjax.evaluate(
                poisson(), esjax.Greedy(), jax.random.PRNGKey(seed), num_envs=1, steps=999
            )
            esjax.evaluate(rare, esjax.Greedy(), jax.random.PRNGKey(seed), steps=1000)


@pytest.mark.filterwarnings("error")
def test_a_strict_cycle_is_no_drift():
    laws = [esjax.Constant(4 * (hour < 12)) for hour in range(24)]
    day = esjax.MarkovModulated(np.roll(np.eye(24), 1, 1), laws)
    env = esjax.make_env(data=esjax.Poisson(1), energy=day, data_buffer=5, energy_buffer=10)
    found = esjax.evaluate(env, esjax.Greedy(), KEY, steps=1000).cost.mean()
    assert found == pytest.approx(esjax.exact_cost(env, esjax.Greedy()), rel=0.02)


def test_an_ellipsis_spans_only_the_batch_of_a_policy():
    best = esjax.solve(poisson()).policy
    grid = esjax.stack(esjax.stack([best] * 3) for _ in range(2))
    np.testing.assert_array_equal(grid[..., 1].actions, [best.actions] * 2)


def test_a_carry_may_hold_a_key_across_stretches(monkeypatch):
    def step(own, env, state, last_info, key):
        own, coin = jax.random.split(own)
        return own, 2 * jax.random.bernoulli(coin, 0.7, (2,)) * (state.queues > 0)

    def cost():
        policy = esjax.Recurrent(lambda env, key: key, step)
        return esjax.evaluate(poisson(), policy, KEY, num_envs=2, steps=3000).cost

    whole = cost()
    monkeypatch.setattr("esjax.simulate.groups._FIRST_STRETCH", 0)
    monkeypatch.setattr("esjax.arrays.devices._STRETCH_SECONDS", 0)
    assert_same(cost(), whole)
