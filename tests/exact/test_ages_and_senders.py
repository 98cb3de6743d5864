import dataclasses

import numpy as np
import pytest
from scipy import special

import esjax
from esjax.exact import env_mdp
from esjax.policies.base import SystemSizes
from esjax.policies.table import CombinedPolicy
from experiments.senders import systems
from tests import reference
from tests.exact.test_optimum import check_against_linear_program, random_system
from tests.systems import KEY, assert_mean, built


def ample(nodes, cap, **options):
    """Age nodes that never lack energy."""
    sizes = {"energy": esjax.Constant(8), "data_buffer": cap, "energy_buffer": 8}
    return esjax.make_env(data=[esjax.Age()] * nodes, **{"max_senders": 1} | sizes | options)


@pytest.mark.parametrize(
    ("name", "expected", "uncapped"),
    [
        ("ages", 14.20729, 13.07684),
        ("senders", 1.39648, 0.27493),
        ("age_and_queues", 1.66529, 0.9389),
    ],
)
def test_brute_force_optima_are_matched_and_simulated(name, expected, uncapped):
    env = getattr(systems, name)()
    best = esjax.solve(env)
    assert best.cost == pytest.approx(expected, abs=1e-5)
    assert esjax.solve(dataclasses.replace(env, max_senders=None)).cost == pytest.approx(
        uncapped, abs=1e-5
    )
    found = esjax.evaluate(env, best.policy, KEY, num_envs=32, steps=5000)
    assert_mean(found.cost, expected)
    assert not found.infeasible.any()
    assert uncapped < esjax.lower_bound(env) < expected


def capped_system(seed, lossy, turns):
    """`random_system` with a cap on senders, in which about half of the nodes are ages."""
    (nodes, battery), rng = random_system(seed, lossy), np.random.default_rng(seed)
    for i in np.flatnonzero(rng.random(len(nodes)) < 0.5):
        nodes[i] = reference.AgeNode(
            rng.choice([1, 1.5]), 3, nodes[i].backlog_weight, *nodes[i][-4:]
        )
    steady = {"gains": (1.0,), "transition": ((1.0,),)}  # keeps the linear program small
    nodes[1:] = [x._replace(success=x.success[:1], **steady) for x in nodes[1:]]
    return nodes, battery._replace(max_senders=turns)


@pytest.mark.parametrize(
    ("seed", "lossy", "turns"),
    [
        *((seed, [0, 0, 0], 1 + seed % 2) for seed in range(6)),
        (6, [0, 0], None),
        (7, [1, 1], 1),
        (8, [0, 1, 0], 1),
        (9, [1, 0, 1], 2),
    ],
)
def test_random_systems_match_a_linear_program(seed, lossy, turns):
    check_against_linear_program(*capped_system(seed, lossy, turns))


@pytest.mark.parametrize("seed", range(4))
def test_limits_on_such_systems_match_a_linear_program(seed):
    nodes, battery = capped_system(seed, [0, 0, 0], 1)
    nodes = [x._replace(drop_weight=0.0) if x.bits else x for x in nodes]
    env = built(nodes, battery)
    for name, slack, share in (("max_loss", 1.0, 0.995), ("max_energy", 100.0, 0.6)):
        limit = {name: share * esjax.solve(env, **{name: slack}).achieved}
        if (expected := reference.optimum(nodes, battery, **limit)) is None:
            with pytest.raises(esjax.InputError, match="no policy meets"):
                esjax.solve(env, **limit)
        else:
            assert esjax.solve(env, **limit).cost == pytest.approx(expected, rel=2e-5)


def test_a_limit_on_energy_mixes_two_periods():
    # Updates every 3 or 4 slots, at a rate of 0.3: two thirds of the gaps are of 3 slots.
    best = esjax.solve(ample(1, 12), max_energy=0.3)
    assert best.converged
    assert best.cost == pytest.approx(0.3 * (2 / 3 * 6 + 1 / 3 * 10), rel=1e-5)
    assert best.multiplier == pytest.approx(6, rel=1e-4)


def test_the_sweep_on_a_device_keeps_the_cap(monkeypatch):
    env = dataclasses.replace(systems.senders(), channels=None, max_senders=2)
    on_host = esjax.solve(env)
    monkeypatch.setattr(env_mdp, "NUMPY_STATES", 0)
    on_device = esjax.solve(env)
    assert on_device.cost == pytest.approx(on_host.cost, rel=1e-6)
    assert esjax.exact_cost(env, on_device.policy) == pytest.approx(on_host.cost, rel=1e-6)
    assert np.count_nonzero(on_device.policy.actions, -1).max() == 2


def one_age(rate, battery, cap):
    harvest = esjax.Bernoulli(rate)
    return esjax.make_env(data=esjax.Age(), energy=harvest, data_buffer=cap, energy_buffer=battery)


def test_one_age_node_on_a_harvest_has_the_known_optima():
    found = [esjax.solve(one_age(0.1, battery, 200)).cost for battery in (1, 2, 3, 4)]
    np.testing.assert_allclose(found, [9.2130, 7.4901, 6.7812, 6.4024], atol=1e-4)


@pytest.mark.slow
def test_a_slow_harvest_tends_to_the_limit_in_continuous_time():
    # The error is linear in the rate, so two rates extrapolate to 0.
    coarse, fine = (r * esjax.solve(one_age(r, 1, round(14 / r))).cost for r in (0.05, 0.025))
    assert 2 * fine - coarse == pytest.approx(2 * special.lambertw(2**-0.5).real, abs=5e-4)


@pytest.mark.parametrize(("nodes", "success", "cap"), [(2, 0.8, 16), (3, 1.0, 5)])
def test_equal_age_nodes_take_turns(nodes, success, cap):
    env = ample(nodes, cap, channel=esjax.Channel(success=success))
    assert esjax.solve(env).cost / nodes == pytest.approx((nodes + 1) / (2 * success), rel=1e-5)


@pytest.mark.parametrize("weight", [1, 2.5, 7, 20])
def test_whittle_is_optimal_for_two_nodes(weight):
    env = ample(2, 12, backlog_weight=[1, weight])
    assert esjax.exact_cost(env, esjax.Whittle()) == pytest.approx(esjax.solve(env).cost, rel=1e-5)


@pytest.mark.parametrize(
    "scarce", [{"max_senders": 4}, {"max_senders": 6, "energy": esjax.Constant(4)}]
)
def test_the_bound_is_tight_for_a_round_robin(scarce):
    # Four of forty nodes are served in each slot, so each age runs from 1 to 10.
    assert 0.999 * 40 * 5.5 < esjax.lower_bound(ample(40, 30, **scarce)) <= 40 * 5.5


def test_exact_costs_under_a_cap_match_simulation():
    env = systems.age_and_queues()
    totals = np.broadcast_to(np.arange(15, dtype=np.int8) // 2, (1, 31, 15))
    too_many = esjax.solve(dataclasses.replace(env, max_senders=None)).policy
    for policy in (esjax.Greedy(), CombinedPolicy(SystemSizes.of(env), totals), too_many):
        found = esjax.evaluate(env, policy, KEY, num_envs=32, steps=5000).cost
        assert_mean(found, esjax.exact_cost(env, policy))
