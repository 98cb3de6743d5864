import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import esjax
from esjax.exact import env_mdp, optimum
from esjax.policies.base import SystemSizes
from esjax.policies.table import CombinedPolicy, TablePolicy
from tests import reference
from tests.systems import KEY, assert_mean, built, markov, poisson, reference_rows, scenario_system


def test_every_reference_cost_is_matched():
    for env, row in reference_rows():
        best = esjax.solve(env)
        assert best.lower - 1e-6 <= row["optimal"] <= best.upper + 1e-6
        assert best.cost == pytest.approx(row["optimal"], rel=1e-5, abs=1e-5)
        for split in ("queue", "requirement"):
            if expected := row.get(f"greedy_{split}"):
                cost = esjax.exact_cost(env, esjax.Greedy(split))
                assert cost == pytest.approx(expected, rel=1e-5, abs=1e-5)


laws = st.lists(st.integers(1, 9), min_size=2, max_size=4).map(lambda x: np.divide(x, sum(x)))


def check_against_linear_program(nodes, battery):
    env, expected = built(nodes, battery), reference.optimum(nodes, battery)
    best = esjax.solve(env)
    assert best.converged
    assert best.lower - 1e-6 <= expected <= best.upper + 1e-6
    assert esjax.exact_cost(env, best.policy) == pytest.approx(expected, rel=1e-5, abs=1e-5)
    assert esjax.lower_bound(env, group_size=1) <= expected + 1e-6


def equal_nodes(data, harvest, gains, buffer, weights):
    bits = np.cumsum([0, *gains])
    nodes = [reference.Node(law, buffer, lambda x: bits[int(x)], *weights[::2]) for law in data]
    return nodes, reference.Battery(harvest, len(gains), weights[1])


@settings(max_examples=25)
@given(
    data=st.lists(laws, min_size=1, max_size=2),
    harvest=laws,
    gains=st.lists(st.integers(0, 2), min_size=1, max_size=4),
    buffer=st.integers(1, 3),
    weights=st.tuples(*[st.sampled_from([0.0, 0.25, 1.0, 3.0])] * 3),
)
def test_random_systems_match_a_linear_program(data, harvest, gains, buffer, weights):
    check_against_linear_program(*equal_nodes(data, harvest, gains, buffer, weights))


@settings(max_examples=6)
@given(
    st.lists(laws, min_size=2, max_size=2),
    laws,
    st.lists(st.sampled_from([0.25, 0.75]), min_size=3, max_size=3),
)
def test_stochastic_rounding_matches_a_linear_program(data, harvest, gains):
    check_against_linear_program(*equal_nodes(data, harvest, gains, 2, (1.0, 0.25, 1.0)))


def random_system(seed, lossy):
    """Nodes that differ in everything. Those in `lossy` lose packets."""
    rng = np.random.default_rng(seed)

    def law(size):
        return rng.dirichlet(np.full(size, 3.0))

    def node(loses):
        states, slope = rng.integers(1, 3), rng.choice([0.5, 1.0, 1.5])
        return reference.Node(
            law(rng.integers(2, 4)),
            int(rng.integers(1, 6 - len(lossy))),
            lambda x: slope * x // 1,
            *rng.choice([0.25, 1.0, 3.0], 2),
            [None, 1, 2, 3][rng.integers(4)],
            tuple(rng.choice([2.0, 1.0, 0.5], states, replace=False)),
            tuple(rng.choice([0.25, 0.5, 0.75], states) if loses else np.ones(states)),
            tuple(tuple(law(states)) for _ in range(states)),
        )

    losses = [rng.choice(x) for x in ([0, 0.25], [0, 0.125, 0.5], [0, 0.25, 1.5])]
    return list(map(node, lossy)), reference.Battery(law(6), int(rng.integers(3, 5)), *losses)


@pytest.mark.parametrize(
    ("seed", "lossy"),
    [*((seed, [0, 0]) for seed in range(12)), (12, [1, 1]), (13, [0, 1]), (14, [1, 0, 1])],
)
def test_unequal_nodes_links_and_batteries_match_a_linear_program(seed, lossy):
    check_against_linear_program(*random_system(seed, lossy))


@pytest.mark.parametrize("name", ["unequal", "fading", "lossy", "leaky"])
def test_brute_force_optima_are_matched_and_simulated(name):
    env, expected = scenario_system(name)
    best = esjax.solve(env)
    assert best.cost == pytest.approx(expected, rel=1e-5)
    assert_mean(esjax.evaluate(env, best.policy, KEY, num_envs=96).cost, expected)


def best_throughput(unit, harvest, battery, **options):
    """Of one node whose queue is always full, at the rate log2(1 + unit * x) / 2."""
    env = esjax.make_env(
        data=esjax.Constant(4),
        energy=harvest,
        data_buffer=4,
        energy_buffer=battery,
        conversion=esjax.Log(0.5, 2, unit),
        rounding="stochastic",
        **options,
    )
    return 4 - esjax.solve(env, rtol=1e-5).cost


@pytest.mark.parametrize(
    ("chance", "battery", "expected"),
    [(0.1, 10, 0.346643), (0.5, 10, 1.015725), (0.1, 100, 1.242507)],
)
def test_a_battery_that_refills_at_random_sends_what_shaviv_and_ozgur_say(
    chance, battery, expected
):
    found = best_throughput(battery / 200, esjax.Bernoulli(chance, 200), 200)
    assert expected * (1 - 5e-4) < found < expected + 1e-5


def test_a_large_battery_approaches_water_filling():
    gains, chances = np.array([0.1, 0.8, 4.0]), [0.3, 0.4, 0.3]
    limit = reference.water_filling(gains, chances, 1.0)
    options = {"channel": esjax.Channel(gains, probabilities=chances), "peak_energy": 16}
    found = [best_throughput(0.2, esjax.Constant(5), size, **options) for size in (10, 100)]
    assert found[0] < 0.97 * limit
    assert 0.997 * limit < found[1] < limit


def test_simulation_gives_the_exact_costs():
    env = markov(energy_weight=0.1, drop_weight=1.0, rounding="stochastic")
    best, rng = esjax.solve(env), np.random.default_rng(0)
    assert_mean(esjax.evaluate(env, best.policy, KEY).cost, best.cost)
    patchy = np.where(rng.random((5, 5, 9, 1)) < 0.5, -1, rng.integers(5, size=(1, 5, 5, 9, 2)))
    totals = np.minimum(rng.integers(-1, 9, size=(1, 9, 9)), np.arange(9))
    for policy in (
        TablePolicy(SystemSizes.of(env), patchy),
        CombinedPolicy(SystemSizes.of(env), totals),
    ):
        assert_mean(esjax.evaluate(env, policy, KEY).cost, esjax.exact_cost(env, policy))


def test_values_are_monotone_as_proposition_1_says():
    values = esjax.solve(poisson()).values[0]
    assert values[0, 0, 0] == 0
    assert min(np.diff(values, axis=0).min(), np.diff(values, axis=1).min()) > 0
    assert np.diff(values, axis=2).max() < 1e-4


@pytest.mark.parametrize("x64", [False, True])
def test_the_path_for_large_systems_agrees_and_leaves_x64_alone(monkeypatch, x64):
    env = markov(conversion=esjax.Log(2), rounding="ceil", energy_weight=0.2)
    expected = esjax.solve(env)
    monkeypatch.setattr(env_mdp, "NUMPY_STATES", 0)
    monkeypatch.setattr(optimum, "_LARGE", 0)
    with jax.enable_x64(x64):
        found = esjax.solve(env, rtol=1e-7, atol=0)
        assert jax.config.jax_enable_x64 == x64
    assert found.converged
    assert expected.lower <= found.cost <= expected.upper
    assert esjax.exact_cost(env, found.policy) == pytest.approx(found.cost, rel=1e-5)


def test_that_path_takes_a_discount_and_a_horizon(monkeypatch):
    env = markov(conversion=esjax.Log(2), rounding="ceil", energy_weight=0.2)
    objectives = {"discount": 0.9}, {"horizon": 7}
    expected = [esjax.solve(env, **objective).cost for objective in objectives]
    monkeypatch.setattr(env_mdp, "NUMPY_STATES", 0)
    monkeypatch.setattr(optimum, "_LARGE", 0)
    found = [esjax.solve(env, rtol=1e-7, **objective).cost for objective in objectives]
    assert found == pytest.approx(expected, rel=2e-6)


def constant(data, energy, **options):
    sizes = {"data_buffer": 4, "energy_buffer": 2} | options
    return esjax.make_env(data=data, energy=energy, conversion=esjax.Linear(), **sizes)


CYCLE = esjax.MarkovModulated(np.roll(np.eye(3), 1, 1), [esjax.Constant(x) for x in (3, 0, 0)])
SLOW = esjax.MarkovModulated([[0.9999, 1e-4], [1e-4, 0.9999]], [esjax.Constant(x) for x in (0, 2)])


@pytest.mark.parametrize(
    ("env", "cost"),
    [
        (constant(CYCLE, esjax.Constant(1), energy_buffer=1), 1.0),  # backlogs of 2, 1 and 0
        (constant(esjax.Constant(1), esjax.Constant(1)), 0.0),  # any longer queue would stay so
        (constant(esjax.Poisson(0), esjax.Poisson(0)), 0.0),
        (constant([esjax.Poisson(0), esjax.Poisson(1)], esjax.Poisson(0)), 4.0),
        (poisson([0.1, 0.1], 0), 28.0),  # both queues fill, and most states cannot be reached
        (constant(esjax.Poisson(500), esjax.Constant(1), data_buffer=1, drop_weight=1), 499.0),
        (constant(SLOW, esjax.Constant(1), energy_buffer=1), 1.4997),
    ],
)
def test_periodic_slow_and_edge_systems(env, cost):
    best = esjax.solve(env)
    assert best.converged
    assert best.cost == pytest.approx(cost, abs=6e-4)
    assert esjax.exact_cost(env, best.policy) == pytest.approx(cost, abs=6e-4)


def test_an_unfinished_solve_gives_its_policys_cost_and_its_bounds_hold():
    rough = esjax.solve(poisson(), max_sweeps=7)
    assert not rough.converged
    assert rough.lower < esjax.solve(poisson()).cost <= rough.cost < rough.upper
    assert_mean(esjax.evaluate(poisson(), rough.policy, KEY).cost, rough.cost)


def test_a_slow_harvest_chain_converges_between_its_two_regimes():
    laws = [esjax.Poisson(13), esjax.Poisson(2)]
    seasons = esjax.MarkovModulated([[0.9999, 1e-4], [1e-4, 0.9999]], laws)
    sizes = {"data": [esjax.Poisson(1)] * 2, "data_buffer": 14, "energy_buffer": 14}
    best = esjax.solve(esjax.make_env(energy=seasons, **sizes), max_sweeps=10_000)
    apart = [esjax.solve(esjax.make_env(energy=law, **sizes)).cost for law in laws]
    assert best.converged
    assert best.cost == pytest.approx(np.mean(apart), rel=0.005)


@pytest.mark.slow
def test_bounds_that_rounding_blurs_do_not_count_as_converged():
    sizes = {"data_buffer": 10, "energy_buffer": 14}
    env = esjax.make_env(data=esjax.Constant(2), energy=esjax.Poisson(13), **sizes)
    best = esjax.solve(env)
    assert not best.converged
    assert best.lower < 8 < best.upper  # a drought adds to the queue for good
    assert best.cost == pytest.approx(8)


def test_a_warm_start_saves_sweeps():
    start = esjax.solve(poisson([1.49, 1]))
    assert esjax.solve(poisson(), start=start).sweeps < esjax.solve(poisson()).sweeps


def test_a_system_too_large_is_refused_with_its_memory():
    with pytest.raises(esjax.InputError, match=r"would need .* GB .*lower_bound"):
        esjax.solve(poisson([1] * 64))


def test_the_default_tolerance_does_not_depend_on_the_unit_of_cost(monkeypatch):
    def system(weight):
        return poisson([1, 1], 5.5, 10, 30, backlog_weight=0, drop_weight=weight)

    truth = esjax.solve(system(1), rtol=1e-7, atol=0).cost
    assert esjax.solve(system(1e-6)).cost == pytest.approx(1e-6 * truth, rel=1e-4, abs=0)
    greedy = [esjax.exact_cost(system(weight), esjax.Greedy()) / weight for weight in (1, 1e-9)]
    assert greedy[1] == pytest.approx(greedy[0], rel=1e-5)
    monkeypatch.setattr("esjax.exact.optimum._LARGE", 100)
    large = esjax.solve(system(0.1))
    assert large.converged
    assert large.cost == pytest.approx(0.1 * truth, rel=1e-3)
