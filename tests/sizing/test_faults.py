"""Stations whose default designs once passed in the report and failed in a simulation in joules."""

import functools
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import esjax
from esjax import cli
from tests.systems import ROOT

pytest.importorskip("pvlib")
from tests.sizing import joules
from tests.sizing.joules import CAMERA, RIVER

TRACES = ROOT.parent / "shared" / "traces"
OCTOBER = 273 * 24
needs_de_bilt = pytest.mark.skipif(not TRACES.is_dir(), reason="KNMI's data is absent")
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


def scenario(name, **size):
    source = tomllib.loads((Path(__file__).parent / "faults" / f"{name}.toml").read_text())
    if (energy := source["system"]["energy"])["file"].startswith("de_bilt"):
        energy["file"] = str(TRACES / energy["file"])
    return source | {"size": source["size"] | size}


@functools.cache
def sized(name, **size):
    return esjax.size(scenario(name, **size), progress=False)


@functools.cache
def de_bilt():
    return joules.knmi(TRACES / "knmi_de_bilt_2011_2020.zip")


def simulated(found, station, light, **options):
    """The first year after 1 October at 30% charge, and the third."""
    harvest = joules.harvest(station, np.roll(light, -OCTOBER), found.design["panel_watts"])
    header, battery = found.files["policy.h"], found.design["battery_joules"]
    log = joules.simulate(station, header, np.tile(harvest, 3), battery, **options)
    return log.during(0, len(harvest)), log.during(-len(harvest))


def assert_confirmed(found, station, light):
    assert found.passed
    assert max(log.worst_ratio(station) for log in simulated(found, station, light)) <= 1


def longest(found, label):
    """The hours in a line of the report's longest spells, on the weather as recorded."""
    line = next(x for x in str(found).splitlines() if x.startswith(label) and "%" not in x)
    number, unit = line.removeprefix(label).split()[:2]
    return float(number) / (60 if unit == "min" else 1)


@pytest.mark.slow
def test_a_coarse_unit_hides_no_outage():
    assert_confirmed(sized("coarse_unit"), CAMERA, joules.sand_point())
    # With no darker winter the battery does run flat, and idling takes 0.13 of this unit in a slot.
    source = scenario("coarse_unit", darker_winter=0, outage="0.5 %", loss=["5 %", "1 %", "5 %"])
    source["system"]["energy_unit"] = "6 J"
    found = esjax.size(source, progress=False)
    _, log = simulated(found, CAMERA, joules.sand_point(), runs=128)
    reported = found.verdicts.set_index("target").value
    assert reported["outage"] > 0.2
    assert 100 * log.flat.mean() == pytest.approx(reported["outage"], rel=0.2)
    assert 100 * log.losses[2] == pytest.approx(reported["photo's loss"], rel=0.1)
    assert log.longest_outage.max() == pytest.approx(longest(found, "outage"), rel=0.3)
    assert log.longest_wait[:, 2].max() == pytest.approx(longest(found, "wait of photo"), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["coarse_unit", pytest.param("one_year", marks=needs_de_bilt)])
def test_half_the_unit_gives_the_same_batteries(name):
    found, source = sized(name), scenario(name)
    unit = tomllib.loads(found.files["design.toml"].read_text())["system"]["energy_unit"]
    source["system"]["energy_unit"] = f"{unit} / 2"
    halved = esjax.size(source, progress=False)
    batteries = (x.frontier.filter(like="battery_joules").to_numpy() for x in (halved, found))
    np.testing.assert_allclose(*batteries, rtol=0.03)


@pytest.mark.slow
@needs_de_bilt
def test_a_flat_device_has_a_target_and_senses_nothing():
    found, light = sized("flat_device"), joules.de_bilt(de_bilt().loc["2019"])
    assert found.verdicts.set_index("target").limit["outage"] == 0.1
    assert_confirmed(found, RIVER, light)


@needs_de_bilt
def test_a_winter_that_was_filled_in_is_refused():
    with pytest.raises(esjax.InputError, match="88 days from 15 November 2018 to 10 February 2019"):
        sized("dead_winter")


def test_a_design_that_fails_its_first_winter_is_not_offered(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(tomli_w.dumps(scenario("first_winter")))
    assert cli.main(["size", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")]) == 1
    said = capsys.readouterr().out
    assert all(x in said for x in ("1 October at 30% charge", "photo's loss is"))
    assert "Flash" not in said
    assert not list(tmp_path.glob("out/policy.*"))


@pytest.mark.slow
def test_that_design_is_found_only_by_opting_out_and_a_run_then_shows_its_first_winter():
    found = sized("first_winter", darker_winter=0, installed=False)
    first, steady = simulated(found, CAMERA, joules.sand_point())
    assert steady.worst_ratio(CAMERA) <= 1 < first.worst_ratio(CAMERA)
    design = tomllib.loads(found.files["design.toml"].read_text())
    design["targets"]["installed"] = "October"
    design["run"] |= {"seeds": 1, "eval_envs": 1}
    results = esjax.run(design, progress=False)
    assert not results.passed
    losses = results.verdicts.value[results.verdicts.target.str.endswith("loss")]
    worst = 100 * np.maximum(first.losses, steady.losses)
    np.testing.assert_allclose(losses, worst, rtol=0.15, atol=0.05)


@pytest.mark.slow
def test_a_cell_does_not_charge_in_frost():
    found = sized("frost")
    assert "does not charge below 0 degC" in str(found)
    assert 'min_temperature = "0 degC"' in found.files["design.toml"].read_text()
    assert_confirmed(found, CAMERA, joules.sand_point())


@pytest.mark.slow
@needs_de_bilt
def test_the_design_from_one_year_holds_in_the_others():
    found, hours = sized("one_year"), de_bilt()
    assert "50% less light from 15 December" in str(found)
    harvest = joules.harvest(RIVER, joules.de_bilt(hours), 0.03)
    log = joules.simulate(RIVER, found.files["policy.h"], harvest, found.design["battery_joules"])
    edges = 2 * np.searchsorted(hours.index.year, range(2011, 2022))
    ratios = [log.during(*edges[year : year + 2]).worst_ratio(RIVER) for year in range(10)]
    assert sum(x <= 1 for x in ratios) >= 9


@pytest.mark.slow
@needs_de_bilt
def test_the_bound_and_the_savings_are_not_rounded_to_parts():
    found, free = sized("parts"), sized("one_year").design
    assert_confirmed(found, RIVER, joules.de_bilt(de_bilt().loc["2019"]))
    assert found.design["battery_joules"] == pytest.approx(40.95)
    for kind in ("needed", "send_at_once", "balance"):
        column = f"{kind}_battery_joules"
        assert found.design[column] == pytest.approx(free[column], rel=0.03)
    assert free["balance_battery_joules"] < free["battery_joules"] < 40
    level, flood, gnss = tomllib.loads(found.files["design.toml"].read_text())["policy"][0][
        "floors"
    ]
    assert flood <= level <= gnss


@pytest.mark.slow
def test_a_priced_policy_bears_a_clock_that_is_an_hour_off_at_any_unit():
    """This is the tutorial's station, where pricing energy saves a fifth of the battery."""
    page = (ROOT / "docs/tutorials/weather_to_firmware.md").read_text()
    source = tomllib.loads(page.split("```toml")[1].split("```")[0])
    source["system"]["energy"]["file"] = "pvlib:723170TYA.CSV"
    source["size"] |= {"panel": "5 mW", "darker_winter": 0, "margins": {}}
    found = esjax.size(source, progress=False)
    assert found.design["policy"] == "priced"
    assert found.design["battery_joules"] <= 0.9 * found.design["reserve_battery_joules"]
    numbers = [48, 6], [False, True], [0.1, 0.4], [8, 8], 2e-5, 0.03, [0.02, 0.001], [np.inf] * 2
    station, light = joules.Station(3600, *numbers), joules.greensboro() * 0.8 / 0.75
    for clock in (-1, 0, 1):
        logs = simulated(found, station, light, clock=clock, runs=64)
        assert max(log.worst_ratio(station) for log in logs) <= 1.1  # fresh arrivals, and no margin
    source["system"]["energy_unit"] = "0.5 mJ"
    halved = esjax.size(source, progress=False).design["battery_joules"]
    assert halved == pytest.approx(found.design["battery_joules"], rel=0.03)
