"""`esjax size`, on sixty made-up days with a dark spell."""

import csv
import json
import re
import shutil

import numpy as np
import pytest
import tomli_w

import esjax
from esjax import cli
from esjax.firmware import trial
from esjax.judging import verdicts
from esjax.scenario import schema
from esjax.sizing import specification, workflow
from tests.systems import SAMPLES, assert_same

pandas = pytest.importorskip("pandas")

HOURS = np.arange(24 * 60)
CLOUDS = np.random.default_rng(0).uniform(0.5, 1, 60) * np.where(
    abs(np.arange(60) - 40) < 5, 0.2, 1
)
SUN = np.round(800 * np.maximum(-np.cos(HOURS * np.pi / 12), 0) * np.repeat(CLOUDS, 24))
SYSTEM = {
    "slot": "1 hour",
    "data_buffer": 4,
    "data": [{"kind": "constant", "mean": "3 / hour"}] * 2,
    "conversion": {"kind": "packets", "energy": "100 mJ"},
    "energy": {"kind": "trace", "file": "sun.csv", "efficiency": 0.8},
    "energy_unit": "10 mJ",
}
SIZE = {
    "panel": ["1 mW", "3 mW"],
    "panels": 4,
    "battery": ["1 J", "2000 mAh * 3.7 V"],
    "loss": "1 %",
    "incomplete_weather": True,
    "darker_winter": 0,
    "installed": False,
}
IDLING = {
    "data_buffer": 6,
    "data": [{"kind": "poisson", "mean": "2 / hour"}, {"kind": "poisson", "mean": "6 / day"}],
    "conversion": [{"kind": "packets", "energy": x} for x in ("100 mJ", "400 mJ")],
    "idle_energy": "0.005 mW",
    "leakage": "5 % / month",
}


def write(folder, system=None, start="2024-01-01", sun=SUN, celsius=None, **size):
    """Writes a scenario and its weather. None leaves a key of [size] out, and NaN an hour."""
    folder.mkdir(exist_ok=True)
    columns = {"GHI (W/m2)": sun} | ({} if celsius is None else {"temp_air (degC)": celsius})
    times = pandas.date_range(start, periods=len(sun), freq="h", name="time")
    pandas.DataFrame(columns, times).dropna().to_csv(folder / "sun.csv")
    size = {key: value for key, value in (SIZE | size).items() if value is not None}
    source = {"system": SYSTEM | (system or {}), "size": size}
    (folder / "s.toml").write_text(tomli_w.dumps(source))
    return source


def size(folder, system=None, status=0, **settings):
    write(folder, system, **settings)
    assert cli.main(["size", str(folder / "s.toml"), "--out", str(folder / "out")]) == status
    return rows(folder / "out" / "frontier.csv")


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def column(found, name):
    return np.array([row[name] for row in found], float)


def least_by_balance(watts, light=SUN):
    """Joules, if what a battery cannot cover of 0.6 J an hour is lost."""
    batteries = np.geomspace(1, 1000, 2000)
    stored, lost = np.zeros((2, len(batteries)))
    for counts in (0, 0, 1):
        for sun in light:
            lost += counts * np.maximum(0.6 - stored, 0)
            stored = np.minimum(np.maximum(stored - 0.6, 0) + 0.8 * watts * sun * 3.6, batteries)
    return batteries[np.argmax(lost <= 0.01 * 0.6 * len(light))]


@pytest.fixture(scope="module")
def sized(tmp_path_factory):
    folder = tmp_path_factory.mktemp("size")
    return folder, size(folder)


def test_the_frontier_is_the_energy_balance_and_resumes(sized, tmp_path, capsys):
    folder, found = sized
    panels, batteries = column(found, "panel_watts"), column(found, "battery_joules")
    assert len(found) == 4
    assert (folder / "out/year.png").read_bytes().startswith(b"\x89PNG")
    assert np.all(np.diff(panels) > 0)
    assert np.all(np.diff(batteries) <= 0)
    assert np.all(column(found, "loss_percent") <= 1)
    assert np.all(column(found, "balance_battery_joules") <= batteries)
    np.testing.assert_allclose(batteries, [least_by_balance(x) for x in panels], 0.05)

    shutil.copytree(folder, tmp_path / "stopped")
    _, second, *later = sorted(tmp_path.glob("stopped/out/records/*.json"))
    for record in later:
        record.unlink()
    kept = second.stat().st_mtime_ns
    assert size(tmp_path / "stopped") == found
    assert second.stat().st_mtime_ns == kept

    capsys.readouterr()
    assert size(tmp_path / "small", status=1, panel="0.5 mW") == []
    said = capsys.readouterr().out
    short = 100 * (1 - 0.8 * 0.0005 * SUN.mean() * 3.6 / 0.6)
    assert "The panel is too small" in said
    assert "no policy could do it" in said
    assert float(said.split("loss is ")[1].split("%")[0]) == pytest.approx(short, abs=1.5)


def test_steps_that_list_the_targets_in_another_order_are_not_reused(tmp_path):
    targets = [("delay_p90", "2 h"), ("delay_p99", "9 h")]
    sources = (write(tmp_path, **dict(x)) for x in (targets, targets[::-1]))
    assert len({workflow.store_key(specification.SizingProblem(x, tmp_path)) for x in sources}) == 2


def test_the_targets_of_a_saved_batch_are_refused_before_the_run(tmp_path):
    source = write(tmp_path, {"energy_buffer": "5 J"})
    esjax.save_policy(esjax.MaxWeight([0.0, 1.0]), tmp_path / "two.npz")
    source["system"]["energy"] = SYSTEM["energy"] | {"panel": "1 mW"}
    source |= {"policy": {"kind": "saved", "file": "two.npz"}, "targets": {"loss": "1 %"}}
    with pytest.raises(esjax.InputError, match="no saved batch"):
        verdicts.check(schema.check(source, tmp_path))


def test_other_units_give_the_same_problem(tmp_path):
    system = {
        "slot": "3600 s",
        "data": [{"kind": "constant", "mean": "72 / day"}] * 2,
        "conversion": {"kind": "packets", "energy": "0.1 W s"},
    }
    others = {"panel": ["0.001 W", "3000 uW"], "battery": ["1000 mJ", "7.4 Wh"], "loss": 0.01}
    sources = write(tmp_path), write(tmp_path, system, **others)
    first, second = (specification.SizingProblem(source, tmp_path) for source in sources)
    assert_same(first.env, second.env)
    assert first.panels.sizes == second.panels.sizes
    np.testing.assert_array_equal(first.batteries[False], second.batteries[False])
    np.testing.assert_array_equal(first.targets.limits, second.targets.limits)


@pytest.mark.slow
def test_each_node_meets_its_own_target_and_a_run_and_the_c_agree(tmp_path, capsys):
    targets = {"loss": ["8 %", "0.2 %"], "delay": ["1 day", "2 h"], "outage": "0.5 %"}
    prices = {"panel_price": "1000 / W", "battery_price": 0.02}
    found = size(tmp_path, IDLING, panel=["1 mW", "1.5 mW", "2 mW"], **targets, **prices)
    assert "Flash policy.h" in capsys.readouterr().out
    price = 1000 * column(found, "panel_watts") + 0.02 * column(found, "battery_joules")
    chosen = found[price.argmin()]
    assert [row for row in found if row["chosen"] == "true"] == [chosen]
    assert float(chosen["battery_joules"]) < 0.8 * float(chosen["send_at_once_battery_joules"])
    out = tmp_path / "out"
    assert all((out / name).stat().st_size for name in ("frontier.png", "year.png", "policy.h"))

    assert cli.main(["run", str(out / "design.toml"), "--out", str(tmp_path / "check")]) == 0
    passes = [x for x in capsys.readouterr().out.splitlines() if "+/-" in x and " pass" in x]
    assert len(passes) == 5
    nodes, (summary,) = rows(tmp_path / "check/nodes.csv"), rows(tmp_path / "check/summary.csv")
    assert float(summary["battery_joules"]) == float(chosen["battery_joules"])
    assert np.all(column(nodes, "loss_percent") <= [8.2, 0.25])
    assert column(nodes, "loss_percent")[0] == pytest.approx(float(chosen["loss_percent_0"]), 0.1)
    assert column(nodes, "delay_hours")[1] <= 2.05
    assert float(summary["outage_percent"]) <= 0.55
    if not trial.compiler():
        pytest.skip("there is no C compiler")
    env = schema.check(schema.read(out / "design.toml"), out).jobs[0].system.scoring
    policy, flags = (
        esjax.load_policy(out / "policy.npz"),
        ["-Wall", "-Werror", "-fsanitize=undefined", "-fno-sanitize-recover=all"],
    )
    run = trial.trial(policy, env, runs=32, warmup=len(SUN), steps=len(SUN), flags=flags)
    assert (run.infeasible, run.cost) == (0, pytest.approx(run.python_cost, rel=0.01))


@pytest.mark.slow
def test_the_best_tilt_needs_less_battery_than_a_level_panel(tmp_path):
    def design(tilt):
        energy = SYSTEM["energy"] | {"tilt": tilt, "latitude": 25}
        return size(tmp_path / str(tilt), {"energy": energy}, panel="1.6 mW")[0]

    best, level = design("best"), design(0)
    assert float(best["battery_joules"]) < float(level["battery_joules"])
    stored = schema.read(tmp_path / "best" / "out" / "design.toml")["system"]["energy"]
    assert stored["tilt"] == float(best["tilt_degrees"])


@pytest.mark.slow
def test_a_large_cell_with_small_packets(tmp_path):
    system = {"conversion": {"kind": "packets", "energy": "1 mJ"}, "energy_unit": "1 mJ"}
    settings = {"panel": ["0.001 mW", "1 W"], "panels": 2, "battery": "2000 mAh * 3.7 V"}
    found = size(tmp_path, system, **settings)
    assert set(column(found, "battery_joules")) == {26_640}
    enough = 0.99 * 0.006 / (0.8 * SUN.mean() * 3.6)  # watts, with no limit on storage
    assert column(found, "panel_watts")[0] == pytest.approx(enough, rel=0.06)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        ({"channel": [{}, {"success": 0.0}]}, "node 1's link never delivers"),
        ({"data_buffer": 2}, "link carries at most 48 packets a day, and 72 arrive"),
    ],
)
def test_a_cause_that_no_hardware_cures_is_named(tmp_path, capsys, system, cause):
    assert size(tmp_path, system, status=1) == []
    said = capsys.readouterr().out
    assert cause in said
    assert "allow a larger" not in said


@pytest.mark.parametrize(
    ("system", "settings", "message"),
    [
        ({}, {"panel": ["1 W", "1 mW"]}, "size.panel: .*from low to high"),
        ({}, {"battery": ["5 J", "2000 mAh"]}, "size.battery: .*needs a voltage"),
        ({}, {"loss": 1}, 'size.loss: .*"1 %"'),
        ({}, {"loss": ["1 %"] * 3}, "size.loss: .*a list of 2"),
        ({}, {"delay": "1 min"}, "size.delay: .*at least a slot"),
        ({}, {"panel_price": 2}, "size.battery_price: is missing"),
        ({}, {"loss": ["1 %", "none"]}, "size.loss: is missing for node 1"),
        ({}, {"delay_p99": {"a": "2 h"}}, "size.delay_p99: .*give names"),
        ({}, {"margins": {"lihgt": "5 %"}}, "size.margins.lihgt: .*did you mean"),
        ({}, {"margins": {"gauge": "60 %"}}, "size.margins.gauge: .*at most 50%"),
        ({}, {"installed": "Octember"}, "size.installed: must be a month"),
        ({}, {"installed": "October"}, "size.installed: needs .* a year of it"),
        ({}, {"battery": [{"size": "1 J", "price": 1}, "2 J"]}, "size.battery.1.price: is missing"),
        ({}, {"initial_charge": "50 %"}, "size.initial_charge: needs installed"),
        ({}, {"darker_winter": 40}, "size.darker_winter: .*a share"),
        ({}, {"incomplete_weather": "yes"}, "size.incomplete_weather: "),
        ({}, {"los": "1 %"}, "size.los: .*did you mean"),
        ({"energy": {"kind": "poisson", "mean": "1 mW"}}, {}, "system.energy: must be sunlight"),
    ],
)
def test_a_bad_table_gets_one_line(tmp_path, system, settings, message):
    with pytest.raises(esjax.InputError, match=f"^{message}.*$"):
        specification.SizingProblem(write(tmp_path, system, **settings), tmp_path)


def test_the_example_is_sound(tmp_path, capsys):
    pytest.importorskip("pvlib")
    assert cli.main(["example", "size"]) == 0
    found = specification.SizingProblem(schema.parse(capsys.readouterr().out, "example"), tmp_path)
    assert (found.env.num_nodes, found.env.trace_length) == (4, 365 * 144)


def at(latitude):
    return {"energy": SYSTEM["energy"] | {"latitude": latitude}}


@pytest.mark.parametrize(
    ("system", "start", "days", "message"),
    [
        (at(52), "2024-04-01", 180, "1 April 2024 to 27 September 2024, .* 6 November 2024 to 4 F"),
        (at(52), "2023-12-01", 180, "lacks the dark season, 6 November 2023"),
        (at(-40), "2023-10-01", 180, "lacks the dark season, 7 May 2024"),
        (at(5), "2023-10-01", 180, "may lack the dark season; give a whole year, or set"),
        ({}, "2023-10-01", 180, "may lack the dark season; .* or the latitude"),
        (at(52), "2023-11-01", 120, None),
        (at(-40), "2024-05-01", 120, None),
    ],
)
def test_a_record_must_have_its_dark_season(tmp_path, system, start, days, message):
    source = write(tmp_path, system, start, np.resize(SUN, 24 * days), incomplete_weather=None)
    if message is None:
        assert specification.SizingProblem(source, tmp_path).calendar.days == days
        return
    with pytest.raises(esjax.InputError, match=f"^system.energy.file: .*{message}"):
        specification.SizingProblem(source, tmp_path)


@pytest.mark.parametrize(
    ("missing", "message"),
    [
        (range(10, 15), "5 days from 11 January 2023 to 15 January 2023"),
        ([40, 41, 50, 51, 60], "5 days from 10 February 2023 to 2 March 2023"),
        ([40, 41, 140, 141, 240], None),
    ],
)
def test_much_weather_is_not_invented(tmp_path, missing, message):
    sun = np.resize(SUN, (365, 24))
    sun[list(missing)] = np.nan
    source = write(tmp_path, None, "2023-01-01", sun.ravel(), incomplete_weather=None)
    if message is None:
        assert specification.SizingProblem(source, tmp_path).calendar.days == 365
        return
    with pytest.raises(esjax.InputError, match=f"no readings for {message}"):
        specification.SizingProblem(source, tmp_path)


def test_the_defaults_are_a_darker_winter_and_an_installation(sized, tmp_path):
    write(tmp_path, panel="3 mW", darker_winter=None, installed=None)
    found = esjax.size(tmp_path / "s.toml", progress=False)
    assert found.passed
    darkest = np.convolve(SUN, np.ones(720), "valid").argmin()
    darker = SUN * np.where((darkest <= HOURS) & (darkest + 720 > HOURS), 0.5, 0.75)
    assert found.design["battery_joules"] == pytest.approx(least_by_balance(0.003, darker), 0.05)
    assert found.design["battery_joules"] > 1.5 * float(sized[1][-1]["battery_joules"])
    assert list(found.verdicts.target) == ["loss", "outage"]
    assert found.verdicts.first_year.notna().all()

    opening = " ".join(str(found).split("\n\n")[0].split())
    harvest = 0.8 * 0.003 * 86.4 * SUN[darkest : darkest + 720].mean()
    assert re.search(
        f"50% less light .* 30% charge.* 14.4 J a day.* {harvest:.3g} J a day", opening
    )
    assert f"{found.design['battery_joules'] / 14.4:.3g} days of that load" in opening


def test_margins_hold_together(tmp_path):
    margins = {"light": "20 %", "capacity": "20 %"}
    (found,) = size(tmp_path, panel="2 mW", margins=margins)
    assert float(found["battery_joules"]) == pytest.approx(least_by_balance(0.0016) / 0.8, 0.05)


def test_frost_stops_a_cell_but_not_a_capacitor_in_the_same_list(tmp_path, capsys):
    parts = [
        {"size": "8 mAh * 3.7 V", "price": 1},
        {"size": "30 F from 2.5 V to 3.8 V", "price": 2},
        {"size": SIZE["battery"][-1], "price": 100},  # so that the other tests' programs are reused
    ]
    settings = {"panel": [{"size": "3 mW", "price": 1}], "battery": parts}
    (found,) = size(tmp_path / "unknown", **settings)
    assert float(found["price"]) == 2
    assert "The cold was not considered" in capsys.readouterr().out
    celsius = np.where(abs(HOURS / 24 - 20) < 8, -3.0, 5.0)
    (found,) = size(tmp_path / "cold", celsius=celsius, **settings)
    assert float(found["price"]) == 3
    assert "min_temperature" not in (tmp_path / "cold/out/design.toml").read_text()


def test_a_failure_comes_back_in_python_with_no_firmware(tmp_path):
    write(tmp_path, panel="0.5 mW")
    found = esjax.size(tmp_path / "s.toml", progress=False)
    assert (found.passed, found.design, list(found.files)) == (False, None, ["frontier.csv"])
    assert dict(zip(found.verdicts.target, found.verdicts.passed)) == {
        "loss": False,
        "outage": True,
    }


def test_a_mean_above_its_limit_fails_a_run(sized, tmp_path, capsys):
    design = schema.read(sized[0] / "out" / "design.toml")
    design["system"]["energy"]["file"] = str(sized[0] / "sun.csv")
    design["system"]["data"] = [{"kind": "poisson", "mean": "3 / hour"}] * 2
    design["run"] |= {"seeds": 1, "eval_envs": 1}
    for _ in range(3):  # the closer the limit is, the more runs judge it
        checked = schema.check(design, tmp_path)
        loss, _ = verdicts.judge(checked, verdicts.check(checked))
        design["targets"]["loss"] = loss["value"] / 100
    for share, status in ((-0.1, 1), (0.1, 0)):  # both limits are well inside the interval
        design["targets"]["loss"] = (loss["value"] + share * loss["ci95"]) / 100
        (tmp_path / "d.toml").write_text(tomli_w.dumps(design))
        assert cli.main(["run", str(tmp_path / "d.toml"), "--out", str(tmp_path / "out")]) == status
        assert ("FAIL" in capsys.readouterr().out) == bool(status)


def test_an_unfinished_folder_of_an_earlier_release_is_sized_again(tmp_path):
    shutil.copytree(SAMPLES / "sizing_3", tmp_path, dirs_exist_ok=True)
    stored = json.loads((tmp_path / "done/run.json").read_text())
    stored["scenario"]["size"] |= {"incomplete_weather": True, "panel": "2 mW"}
    (tmp_path / "done/run.json").write_text(json.dumps(stored))
    (tmp_path / "site.toml").write_text(tomli_w.dumps(stored["scenario"]))
    (tmp_path / "done/design.toml").unlink()
    found = esjax.size(tmp_path / "site.toml", out=tmp_path / "done", progress=False)
    assert (
        found.design["battery_joules"] > 3.5
    )  # that release's, which allowed for no darker winter


def test_a_long_record_is_sized_for_its_worst_year_and_darkened_less(tmp_path):
    bright = np.resize(SUN[: 24 * 30], 24 * 730)
    sun = np.where(abs(np.arange(len(bright)) - 24 * 365) < 24 * 15, bright / 4, bright)
    source = write(
        tmp_path, None, "2021-01-01", sun, panel="3 mW", installed=None, darker_winter=None
    )
    assert specification.SizingProblem(source, tmp_path).required.winter == 0.35
    (found,) = size(tmp_path, start="2021-01-01", sun=sun, panel="3 mW", installed=None)
    worst_year = sun[24 * 180 : 24 * 545]
    assert float(found["battery_joules"]) == pytest.approx(
        least_by_balance(0.003, worst_year), 0.05
    )
