import tracemalloc

import numpy as np
import pytest

import esjax
from esjax.exact.lower_bound import cutting_plane
from tests.systems import markov, poisson, reference_rows, scenario_system


def day(*laws):
    """A clock with these laws in turn."""
    return esjax.MarkovModulated(np.roll(np.eye(len(laws)), 1, 1), laws)


def beacons(nodes, energy, energy_buffer, **options):
    """Each node gets a bit in every slot, which costs 1 unless a unit of energy sends it."""
    return esjax.make_env(
        data=[esjax.Constant(1)] * nodes,
        energy=energy,
        data_buffer=1,
        energy_buffer=energy_buffer,
        conversion=esjax.Linear(),
        **options,
    )


def solar(copies):
    """So many times two nodes, a harvest and a battery. Each day is bright or dull."""
    sun = np.maximum(np.sin(np.arange(12) * np.pi / 6), 0)
    moves = np.kron(np.roll(np.eye(12), 1, 1), np.eye(2))
    moves[-2:, :2] = [[0.7, 0.3], [0.3, 0.7]]
    laws = [esjax.Poisson(copies * mean + 0.01) for mean in np.outer(sun, [14, 7]).ravel()]
    return esjax.make_env(
        data=[esjax.Poisson(0.8), esjax.Poisson(0.5)] * copies,
        energy_buffer=8 * copies,
        data_buffer=6,
        conversion=esjax.Log(base=2),
        energy=esjax.MarkovModulated(moves, laws),
    )


def test_the_bound_is_below_each_reference_optimum_and_close_to_it():
    for env, row in reference_rows():
        assert 0.8 * row["optimal"] < esjax.lower_bound(env, group_size=0) <= row["optimal"] + 1e-6


def test_it_holds_for_markov_arrivals():
    env = markov(drop_weight=1.0)
    assert (
        0 < esjax.lower_bound(env, group_size=0) <= esjax.lower_bound(env) < esjax.solve(env).lower
    )


def test_larger_groups_tighten_it_up_to_the_optimum():
    env = poisson([1.5, 1, 1], 10, 6, 12)
    price, pairs, whole = (esjax.lower_bound(env, group_size=size) for size in (0, 2, 3))
    assert 0 < price <= pairs <= whole + 1e-4
    assert whole == pytest.approx(esjax.solve(env).cost, rel=1e-3)
    assert whole <= esjax.solve(env).upper


def test_sixty_four_nodes_worked_out_on_paper():
    # Energy clears half of the buffers of 1; the other half each hold a bit.
    assert 31.9 < esjax.lower_bound(beacons(64, esjax.Constant(32), 64)) <= 32


@pytest.mark.parametrize(
    ("battery", "options", "unsent"),
    [
        (1000, {}, 0),
        (40, {}, 24),  # the full battery sends 40 of the 64 bits that wait for the next sun
        (40, {"leakage": 0.5}, 36),  # 16 are sent, and of the other 24 half are left
    ],
)
def test_a_night_worked_out_on_paper(battery, options, unsent):
    # Four sunny slots each fill the battery. The last of them and three dark ones share a charge.
    harvest = day(*[esjax.Constant(100)] * 4, *[esjax.Constant(0)] * 3)
    bound = esjax.lower_bound(beacons(16, harvest, battery, **options))
    assert 0.99 * unsent / 7 <= bound <= unsent / 7


def test_idling_through_that_night():
    # Two draws of 2 raise the 24 to 28. The bound charges a draw in proportion to what is left.
    harvest = day(*[esjax.Constant(100)] * 4, *[esjax.Constant(0)] * 3)
    assert 25 / 7 < esjax.lower_bound(beacons(16, harvest, 40, idle_energy=2)) <= 28 / 7


@pytest.mark.parametrize(
    ("name", "share"),
    [("unequal", 0.1), ("fading", 0.35), ("lossy", 0.5), ("leaky", 0.8), ("stochastic", 0.5)],
)
def test_each_part_of_the_model_against_its_known_optimum(name, share):
    env, optimum = scenario_system(name)
    price, singles, whole = (esjax.lower_bound(env, group_size=size) for size in (0, 1, 2))
    assert share * optimum < price <= singles < whole <= optimum + 1e-6
    assert whole == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_it_holds_with_everything_at_once(seed):
    random = np.random.default_rng(seed)

    def chain(size):
        return 0.7 * np.eye(size) + 0.3 * random.dirichlet(np.ones(size), size)

    sun = [esjax.Poisson(mean) for mean in (6.0, 0.1, 1.0)]
    env = esjax.make_env(
        data=[
            esjax.MarkovModulated(chain(2), [esjax.Poisson(0.2), esjax.Poisson(1.2)]),
            esjax.Poisson(0.5),
        ],
        energy=day(*sun) if seed % 2 else esjax.MarkovModulated(chain(3), sun),
        data_buffer=[3, 2],
        energy_buffer=6,
        conversion=[esjax.Log(base=2), esjax.Log(scale=1.5)],
        rounding="stochastic" if seed % 3 else "floor",
        backlog_weight=random.uniform(0.2, 3, 2).tolist(),
        drop_weight=random.uniform(0, 8, 2).tolist(),
        energy_weight=random.uniform(0, 0.3),
        peak_energy=[3, 4],
        channel=[None, esjax.Channel([1.5, 0.4], random.uniform(0.5, 1, 2), chain(2))],
        leakage=random.uniform(0, 0.2),
        idle_energy=random.uniform(0, 1.2),
        initial_energy=seed,
    )
    best = esjax.solve(env)
    assert 0.2 * best.cost < esjax.lower_bound(env, group_size=0) <= best.upper
    assert 0.999 * best.cost < esjax.lower_bound(env) <= best.upper


def test_nights_of_random_length():
    # The mean harvest could send every bit at once, so one price for all slots gives 0.
    env, optimum = scenario_system("day_night")
    assert 0.65 * optimum < esjax.lower_bound(env, group_size=0) < optimum


def test_sixteen_solar_nodes():
    # Eight pairs could each take an eighth of the harvest and the battery, and do no worse.
    pair = esjax.solve(solar(1))
    assert 0.5 * pair.cost < esjax.lower_bound(solar(1), group_size=0) < pair.lower
    assert 0.5 * pair.cost < esjax.lower_bound(solar(8)) / 8 < pair.lower


def test_a_few_unequal_nodes_can_steer_the_prices_for_all(monkeypatch):
    env = esjax.make_env(
        data=[esjax.Poisson(mean) for mean in np.linspace(0.3, 1.0, 12)],
        energy=day(*[esjax.Poisson(60.0)] * 4, *[esjax.Constant(0)] * 4),
        data_buffer=5,
        energy_buffer=40,
    )
    by_all = esjax.lower_bound(env)
    monkeypatch.setattr(cutting_plane, "_SEARCH_WORK", 1)
    assert esjax.lower_bound(env) == pytest.approx(by_all, rel=0.02)
    monkeypatch.setattr(cutting_plane, "_ALL_WORK", 1)
    assert 0 < esjax.lower_bound(env) < 0.7 * by_all


def test_a_clock_in_the_data_stays_in_step_with_the_sun():
    # Bits come only when the battery is flat. Half a day later, they would all leave at once.
    env = esjax.make_env(
        data=[day(*map(esjax.Constant, (0, 1, 0, 0)))] * 9,
        energy=day(*map(esjax.Constant, (9, 0, 0, 0))),
        data_buffer=1,
        energy_buffer=9,
        conversion=esjax.Linear(),
        leakage=1.0,
    )
    assert 0.99 * 27 / 4 < esjax.lower_bound(env) <= 27 / 4


def test_nothing_grows_with_the_battery():
    # The battery carries the sun through the night, so 4 of the 6 bits leave in the mean slot.
    env = beacons(6, day(esjax.Constant(8), esjax.Constant(0)), 2**30, peak_energy=2)
    esjax.lower_bound(env)  # imports
    tracemalloc.start()
    bound, (_, peak) = esjax.lower_bound(env), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 1.999 < bound <= 2
    assert peak < 1e6


def test_very_many_amounts_of_energy_are_merged_hopefully():
    # A bit takes 10,000 units, and a part of that sends it with that chance.
    env = esjax.make_env(
        data=[esjax.Constant(1)],
        energy=esjax.Constant(4000),
        data_buffer=1,
        energy_buffer=10_000,
        conversion=esjax.Linear(1e-4),
        rounding="stochastic",
    )
    assert 0.59 < esjax.lower_bound(env) <= 0.6


def test_what_it_cannot_take_is_refused_with_a_remedy(monkeypatch):
    with pytest.raises(esjax.InputError, match="fit_markov"):
        esjax.lower_bound(beacons(2, esjax.Trace([1.0, 0.0]), 4))
    env = poisson(data_buffer=5000)
    monkeypatch.setenv("ESJAX_MEMORY_GB", "0.1")
    with pytest.raises(esjax.InputError, match=r"data_buffer: .*esjax\.evaluate"):
        esjax.lower_bound(env)


@pytest.mark.parametrize(
    ("matrix", "noise", "battery"), [(0.5, 1, 30_000), (0.5, 1, 2**30), (0.9, 500, 30_000)]
)
def test_an_autoregressive_harvest_on_a_large_battery(matrix, noise, battery):
    def system(battery):
        harvest = esjax.Autoregressive(matrix, esjax.Poisson(noise))
        data = [esjax.Poisson(0.6)] * 2
        return esjax.make_env(data=data, energy=harvest, data_buffer=6, energy_buffer=battery)

    # A smaller battery can only cost more, and in overload it costs little more.
    ceiling = esjax.solve(system(30), rtol=1e-3).upper
    assert 0.7 * ceiling * (noise == 1) <= esjax.lower_bound(system(battery)) < ceiling
