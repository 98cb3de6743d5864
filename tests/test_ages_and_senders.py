"""Age nodes and the cap on senders, in the metrics, the rules, the action sets and the C."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.arrays import selection
from esjax.firmware import trial
from esjax.model import actions, budget
from esjax.policies import aggregation, amounts, network, table
from esjax.policies.base import SystemSizes
from esjax.scenario import schema
from tests.systems import KEY, assert_mean, poisson

FADING = esjax.Channel([2, 0.5, 0], [1, 0.6, 1], probabilities=[0.5, 0.4, 0.1])


def ages(energies, harvest=9.0, **options):
    settings = {"energy": esjax.Constant(harvest), "data_buffer": 60, "energy_buffer": 9} | options
    return esjax.make_env(data=[esjax.Age(x) for x in energies], **settings)


def mixed(copies=1, **options):
    return esjax.make_env(
        data=[esjax.Poisson(0.5), esjax.Age(2), esjax.Poisson(0.3)] * copies,
        energy=esjax.Poisson(3.0 * copies),
        data_buffer=[5, 8, 4] * copies,
        energy_buffer=8 * copies,
        conversion=esjax.Log(base=2),
        backlog_weight=[1, 0.37, 2.9] * copies,
        drop_weight=3,
        channel=[None, FADING, esjax.Channel(success=0.8)] * copies,
        **options,
    )


def acting(policy, env, count=300):
    """Random states, and the policy's action in each."""
    rng = np.random.default_rng(0)
    queues = rng.integers(env.link.buffers + 1, size=(count, env.num_nodes))
    charges = rng.integers(env.energy_buffer + 1, size=count)

    memory = jax.tree.map(
        lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(env.reset, KEY).memory
    )

    def act(queues, charge, key):
        return policy(env, esjax.State(queues, charge, memory), key)

    found = jax.jit(jax.vmap(act))(
        queues, charges, rng.integers(2**32, size=(count, 2), dtype="u4")
    )
    return queues, charges, np.asarray(found)


@pytest.mark.parametrize(("length", "count"), [(5, 2), (11, 3), (70, 40)])
def test_selection_agrees_with_a_stable_sort(length, count):
    rng = np.random.default_rng(0)
    scores = np.float32(rng.choice([-np.inf, -7.5, -1, 0.25, 3, 3.5, 1e9], (50, length)))
    sizes, limits = rng.integers(4, size=(50, length)), rng.integers(2 * length, size=50)
    order = np.argsort(-scores, kind="stable")
    ranks = np.argsort(order)
    found = jax.jit(jax.vmap(lambda row: selection.top(row, count)))(scores)
    np.testing.assert_array_equal(found, ranks < count)
    ends = np.take_along_axis(np.take_along_axis(sizes, order, 1).cumsum(1), ranks, 1)
    found = jax.jit(jax.vmap(selection.top_within))(scores, sizes, limits)
    np.testing.assert_array_equal(found, ends <= limits[:, None])


@pytest.mark.parametrize(("nodes", "policy"), [(3, esjax.MaxWeight()), (10, esjax.Whittle())])
def test_equal_nodes_that_share_one_sender_have_the_round_robin_age(nodes, policy):
    env = ages([1] * nodes, channel=esjax.Channel(success=0.7), max_senders=1)
    metrics = esjax.evaluate(env, policy, KEY, num_envs=64, steps=3000)
    assert_mean(metrics.age, (nodes + 1) / (2 * 0.7))
    assert_mean(metrics.nodes.age[:, -1], (nodes + 1) / (2 * 0.7))
    assert_mean(metrics.peak_age, nodes / 0.7)
    np.testing.assert_allclose(metrics.cost, nodes * metrics.age, 1e-5)


def test_the_metrics_of_a_mixed_system_are_those_of_its_trajectory():
    env = mixed(max_senders=1)
    state, _, info = jax.device_get(esjax.record(env, esjax.Greedy(), KEY, steps=1500))
    metrics = esjax.evaluate(env, esjax.Greedy(), KEY, num_envs=1, steps=1400, warmup=100)
    held, info = state.queues[100:], jax.tree.map(lambda x: x[100:], info)
    age, updated, queues = held[:, 1], info.sent[:, 1] > 0, held[:, ::2]
    expected = {
        "cost": info.cost.mean(),
        "age": age.mean(),
        "peak_age": age[updated].mean(),
        "updates": updated.mean(),
        "age_capped": np.mean(age == 8),
        "queue": queues.sum(1).mean(),
        "sent": info.sent[:, ::2].sum(1).mean(),
        "delay": queues.sum() / (info.arrived - info.dropped)[:, ::2].sum(),
        "loss": info.dropped[:, ::2].sum() / info.arrived[:, ::2].sum(),
    }
    assert all(expected.values())
    assert {x: float(getattr(metrics, x)[0]) for x in expected} == pytest.approx(expected, 1e-5)
    np.testing.assert_allclose(metrics.nodes.age[0], [0, age.mean(), 0], 1e-5)
    assert metrics.nodes.delay[0, 1] == metrics.nodes.loss[0, 1] == 0


@pytest.mark.parametrize(("weight", "success", "price"), [(1, 1, 7), (2, 0.6, 31), (0.5, 0.2, 9)])
def test_whittle_sends_from_the_age_that_is_best_at_the_price_of_an_attempt(weight, success, price):
    def cost(threshold):
        lasting = (1 - success) ** np.maximum(np.arange(1, 500) - threshold, 0)
        slots = np.arange(1, 500)
        return np.average(weight * slots + price * (slots >= threshold), weights=lasting)

    link = esjax.Channel(success=success)
    env = ages([2], backlog_weight=weight, energy_weight=price / 2, channel=link)
    held, charges, found = acting(esjax.Whittle(), env, 1000)
    best = min(range(1, 60), key=cost)
    np.testing.assert_array_equal(found[:, 0], 2 * ((held[:, 0] >= best) & (charges >= 2)))


@pytest.mark.parametrize(("nodes", "senders"), [(4, 2), (12, 3), (12, None)])
def test_whittle_serves_by_index_while_turns_and_energy_last(nodes, senders):
    rng = np.random.default_rng(1)
    needs, weights, chances = rng.integers(1, 5, nodes), *rng.uniform(0.3, 1, (2, nodes))
    links = [esjax.Channel(success=p) for p in chances]
    env = ages(needs, backlog_weight=weights, channel=links, max_senders=senders)
    for held, charge, action in zip(*acting(esjax.Whittle(), env)):
        indices, expected = weights * chances * held * (held + 2 / chances - 1), [0] * nodes
        for node in np.argsort(-indices)[:senders]:
            if not held[node] or sum(expected) + needs[node] > charge:
                break
            expected[node] = needs[node]
        assert action.tolist() == expected


@pytest.mark.parametrize(
    ("nodes", "senders", "shortfall"), [(4, 2, 0), (10, 1, 0.02), (10, 3, 0.03)]
)
def test_max_weight_under_a_cap_against_brute_force(nodes, senders, shortfall):
    env = poisson([1] * nodes, 5, 6, 16, conversion=esjax.Log(base=2), max_senders=senders)
    listed = np.asarray(esjax.action_set(env).actions)
    queues, charges, found = acting(esjax.MaxWeight(), env)

    def gain(queues, action):
        return (queues * np.minimum(queues, np.floor(np.log2(1 + action)))).sum(-1)

    best = [gain(row, listed[listed.sum(1) <= x]).max() for row, x in zip(queues, charges)]
    assert np.all((found.sum(1) <= charges) & (np.count_nonzero(found, 1) <= senders))
    assert gain(queues, found).sum() >= (1 - shortfall) * sum(best)


@pytest.mark.parametrize("senders", [1, 2, 3, None])
def test_the_action_set_is_every_split_with_few_enough_senders(senders):
    env = poisson([1] * 3, 5, 6, 5, peak_energy=[2, 5, 3], max_senders=senders)
    every = itertools.product(range(3), range(6), range(4))
    expected = [x for x in every if sum(x) <= 5 and np.count_nonzero(x) <= (senders or 3)]
    assert sorted(map(tuple, esjax.action_set(env, pruned=False).actions.tolist())) == expected
    assert budget.count_splits(actions.energy_menus(env, False), 5, senders) == len(expected)


def searched(env):
    modes = amounts.all_mode_counts(env)
    weights = 2 * jax.random.normal(KEY, (amounts.num_weights(env.num_nodes, modes),))
    return amounts.AmountPolicy(SystemSizes.of(env), weights, modes)


def aggregated(env):
    """Partitions that name more senders than there are turns, and some states left to greedy."""
    named = np.random.default_rng(0).integers(2, size=(1, 2, 2, 2, 3, 3)) * np.array(
        [[0], [0], [1]]
    )
    named[0, 0, 1] = -1
    limits = np.array([0, 2, 6], np.int32)
    arrays = map(jnp.asarray, ([0, 2], limits, named))
    return aggregation.AggregatedPolicy(
        SystemSizes.of(env), *arrays, aggregation.most_spare(limits, env)
    )


def softmax(env):
    weights = jax.random.normal(KEY, (aggregation.num_weights(env.num_nodes, 3),))
    return aggregation.BoltzmannPolicy(SystemSizes.of(env), weights, jnp.zeros(4), (0, 1, 4))


def neural(env):
    layers = network.Network.init(KEY, env, 4, env.link.levels.shape[1])
    return network.NetworkPolicy(SystemSizes.of(env), layers)


def combined(env):
    shape = table.combined_shape(SystemSizes.of(env))
    return table.CombinedPolicy(SystemSizes.of(env), jnp.indices(shape)[-1])


@pytest.mark.parametrize("make", [softmax, neural, combined, lambda _: esjax.Greedy("requirement")])
def test_a_policy_uses_its_turns_and_no_more(make):
    env = mixed(max_senders=2)
    _, charges, found = acting(make(env), env)
    assert np.count_nonzero(found, 1).max() == 2
    assert np.all(found.sum(1) <= charges)


@pytest.mark.skipif(not trial.compiler(), reason="there is no C compiler")
@pytest.mark.parametrize(
    ("env", "make"),
    [
        (mixed(max_senders=2), lambda _: esjax.Greedy()),
        (mixed(max_senders=2), lambda _: esjax.MaxWeight(battery_weight=1)),
        (mixed(3, max_senders=4), lambda _: esjax.MaxWeight(battery_weight=1)),
        (mixed(max_senders=1), lambda _: esjax.Reserve([0, 0.2, 0], [2, 1, 0])),
        (mixed(max_senders=2), searched),
        (mixed(max_senders=1), aggregated),
        (
            ages(
                [1, 3, 2],
                2.2,
                backlog_weight=[1, 2.3, 0.7],
                energy_weight=1.1,
                channel=FADING,
                max_senders=2,
            ),
            lambda _: esjax.Whittle(),
        ),
    ],
)
def test_python_and_its_c_keep_the_cap_and_cost_the_same(env, make):
    flags = ["-pedantic", "-Wall", "-Wextra", "-Werror", "-fsanitize=undefined,address"]
    policy = make(env)
    found = trial.trial(policy, env, runs=128, warmup=50, steps=250, flags=flags)
    assert found.infeasible == 0
    assert found.cost == pytest.approx(found.python_cost, rel=0.01)
    assert np.count_nonzero(acting(policy, env)[2], 1).max() == env.max_senders


@pytest.mark.parametrize(
    ("field", "attempt"),
    [
        ("max_senders", lambda: poisson(max_senders=0)),
        ("max_senders", lambda: poisson(max_senders=1.5)),
        ("energy", lambda: esjax.Age(0)),
        ("energy", lambda: ages([1], energy=esjax.Age())),
        ("laws", lambda: esjax.MarkovModulated([[1.0]], [esjax.Age()])),
        ("policy", lambda: esjax.evaluate(mixed(), esjax.Whittle(), KEY)),
    ],
)
def test_bad_input_is_refused_in_one_line(field, attempt):
    with pytest.raises(esjax.InputError, match=f"^{field}: .*$"):
        attempt()


def test_a_scenario_with_quantities_and_packets_and_the_file_of_whittle(tmp_path):
    system = {
        "slot": "1 min",
        "data": [{"kind": "poisson", "mean": 0.1}, {"kind": "age", "energy": "45 mJ"}],
        "conversion": {"kind": "packets", "energy": "10 mJ", "most": 1},
        "energy": {"kind": "poisson", "mean": "0.5 mW"},
        "data_buffer": 9,
        "energy_buffer": "1 J",
        "max_senders": 1,
    }
    (job,) = schema.check({"system": system, "policy": {"kind": "greedy"}}, tmp_path).jobs
    env = job.system.scoring
    assert esjax.action_set(env).actions.tolist() == [[0, 0], [2, 0], [0, 9]]  # in units of 5 mJ

    del system["conversion"], system["data"][0]
    (job,) = schema.check({"system": system, "policy": {"kind": "whittle"}}, tmp_path).jobs
    assert job.system.scoring.energy_buffer == 22
    esjax.save_policy(job.method, tmp_path / "policy.npz")
    assert isinstance(esjax.load_policy(tmp_path / "policy.npz"), esjax.Whittle)
