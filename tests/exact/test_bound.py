import pytest

import esjax
from tests.systems import markov, poisson, reference_rows


def test_the_bound_is_below_each_reference_optimum_and_close_to_it():
    for env, row in reference_rows():
        assert 0.8 * row["optimal"] < esjax.lower_bound(env, group_size=0) <= row["optimal"] + 1e-6


def test_it_holds_for_markov_arrivals():
    env = markov(drop_weight=1.0)
    assert (
        0 < esjax.lower_bound(env, group_size=0) < esjax.lower_bound(env) < esjax.solve(env).lower
    )


def test_larger_groups_tighten_it_up_to_the_optimum():
    env = poisson([1.5, 1, 1], 10, 6, 12)
    price, pairs, whole = (esjax.lower_bound(env, group_size=size) for size in (0, 2, 3))
    assert 0 < price <= pairs <= whole + 1e-4
    assert whole == pytest.approx(esjax.solve(env).cost, rel=1e-3)
    assert whole <= esjax.solve(env).upper


def test_sixty_four_nodes_worked_out_on_paper():
    # Energy clears half of the buffers of 1; the other half each hold a bit.
    env = esjax.make_env(
        data=[esjax.Constant(1)] * 64,
        energy=esjax.Constant(32),
        data_buffer=1,
        energy_buffer=64,
        conversion=esjax.Linear(),
    )
    assert 31.9 < esjax.lower_bound(env) <= 32
