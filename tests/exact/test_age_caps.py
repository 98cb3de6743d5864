"""An optimum must not rest on the cap of an age."""

import re

import pytest

import esjax
from esjax.exact import age_caps
from esjax.interface.objective import Objective
from tests import reference
from tests.systems import assert_same

FADING = esjax.Channel([1, 0.5], [0.9, 0.5], probabilities=[0.5, 0.5])


def two_ages(cap, saturates=False, prices=(1, 6), **options):
    nodes = [esjax.Age(price, saturates) for price in prices]
    settings = {"energy": esjax.Bernoulli(0.5), "energy_buffer": 8} | options
    return esjax.make_env(data=nodes, data_buffer=cap, **settings)


def one_age(cap, **options):
    settings = {"energy": esjax.Constant(1), "energy_buffer": 1} | options
    return esjax.make_env(data=esjax.Age(), data_buffer=cap, **settings)


def named_cap(env, **limit):
    with pytest.raises(esjax.InputError, match="^data_buffer: .*saturates") as refusal:
        esjax.solve(env, **limit)
    return int(re.search(r"a cap of (\d+) on the ages will do", str(refusal.value))[1])


def test_giving_a_node_up_is_refused_and_the_named_cap_gives_the_true_optimum():
    assert esjax.solve(two_ages(named_cap(two_ages(10)))).cost == pytest.approx(13.2973, rel=1e-3)


def test_a_tail_that_the_cap_cuts_is_refused_though_no_node_is_given_up():
    lossy = {"channel": esjax.Channel(success=0.2)}
    cap = named_cap(one_age(15, **lossy))
    assert esjax.solve(one_age(cap, **lossy)).cost == pytest.approx(1 / 0.2, rel=1e-3)


def test_the_excess_is_what_the_cap_cuts_off_a_geometric_age(monkeypatch):
    env = one_age(15, channel=esjax.Channel(success=0.2), backlog_weight=3)
    monkeypatch.setattr(age_caps, "TOLERANCE", 1e-9)
    best = esjax.solve(env, rtol=0.5)
    assert 1 <= age_caps._excess(env, Objective(), best)[0] / (3 * 0.8**15 / 0.2) < 1.06


def test_a_limit_cannot_be_met_by_way_of_the_cap():
    # An update every 20 slots gives a mean age of 10.5.
    cap = named_cap(one_age(12), max_energy=0.05)
    assert esjax.solve(one_age(cap), max_energy=0.05).cost == pytest.approx(10.5, rel=1e-4)


def test_a_cost_that_saturates_is_solved_as_it_is():
    nodes = [reference.AgeNode(price, 6) for price in (1, 3)]
    expected = reference.optimum(nodes, reference.Battery([0.5, 0.5], 3))
    env = two_ages(6, saturates=True, prices=(1, 3), energy_buffer=3)
    assert esjax.solve(env).cost == pytest.approx(expected, rel=1e-5)


def test_an_age_that_costs_nothing_or_only_touches_its_cap_is_accepted():
    env = two_ages(2, prices=(2, 1), energy=esjax.Constant(1), backlog_weight=[1, 0])
    assert esjax.solve(env).cost == pytest.approx(1.5, rel=1e-5)


def test_no_cap_is_named_for_a_node_that_can_never_be_paid_for():
    with pytest.raises(esjax.InputError, match="node 1.*no cap will do"):
        esjax.solve(two_ages(10, prices=(1, 9)))


def test_a_raised_cap_gives_the_system_that_make_env_builds():
    raised = age_caps._with_caps(two_ages([4, 12], channel=FADING), [0, 1], 9)
    assert_same(raised, two_ages([9, 12], channel=FADING))


def test_a_scenario_is_refused_until_it_says_that_the_cost_saturates(tmp_path):
    nodes = [{"kind": "age", "energy": price} for price in (1, 6)]
    system = {"data": nodes, "energy": {"kind": "bernoulli", "probability": 0.5}}
    scenario = {
        "system": system | {"data_buffer": 10, "energy_buffer": 8},
        "policy": [{"kind": "optimal"}],
        "run": {"seeds": 2, "eval_steps": 1000},
    }
    with pytest.raises(esjax.InputError, match="data_buffer: .* will do"):
        esjax.run(scenario, out=tmp_path / "a")
    for node in nodes:
        node["saturates"] = True
    found = esjax.run(scenario, out=tmp_path / "b").summary.optimum_lower[0]
    assert found == pytest.approx(esjax.solve(two_ages(10, saturates=True)).cost, rel=1e-5)
