"""Sunlight gives the right harvest, or a refusal that names the cause."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
import tomli_w

import esjax
from esjax import cli, traces
from tests.traces.scenarios import INPUTS, outcome, peak_hour, real_file, system

GREENSBORO = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"


@pytest.fixture(scope="module")
def year():
    """Greensboro's W/m2 as pvlib reads them, by the start of each hour in standard time."""
    ghi = pvlib.iotools.read_tmy3(GREENSBORO)[0].ghi.to_numpy(float)
    return pd.Series(ghi, pd.date_range("2021-01-01", periods=8760, freq="h", name="time"))


def written(folder, series, heading="GHI (W/m2)", above="", name="sun.csv"):
    (folder / name).write_text(above + series.rename(heading).to_csv(lineterminator="\n"))
    return name


@pytest.mark.parametrize(
    ("file", "settings", "watts"),
    [
        ("daily_totals.csv", {"latitude": 30}, 0.2084),
        ("daily_totals.csv", {"slot": "1 day"}, 0.2084),
        ("lux_no_header.csv", {"unit": "0.0083 W/m2"}, 0.0141),
        ("mark_32767.csv", {}, 0.2063),
        ("kilojoules_named_watts.csv", {"unit": "kJ/m2"}, 0.2245),
        ("joules_cm2_no_unit.txt", {"column": "GLOB_10", "unit": "J/cm2"}, 0.2366),
        ("pvgis_components.csv", {}, 0.2079),
        ("pvgis_components.csv", {"column": "GHI"}, 0.2079),
        ("pvgis_components.csv", {"column": "Gb(i)"}, 0.1289),
        ("pvgis_power.csv", {"column": "P", "panel": None}, 8.9406),
        ("unit_m_times_m.csv", {"slot": "1 day"}, 0.1992),
    ],
)
def test_the_mean_harvest(file, settings, watts):
    found = outcome(file, **settings)
    assert found.watts.mean() == pytest.approx(watts, abs=6e-5)
    assert ("too dim" in found.notes) == (file == "lux_no_header.csv")
    assert ("more than the sun can give" in found.notes) == (file == "mark_32767.csv")


@pytest.mark.parametrize(
    ("file", "settings", "cause"),
    [
        ("daily_totals.csv", {}, 'latitude: .* no nights.* slot = "1 day"'),
        ("daily_totals.csv", {"panel": None, "mean": 3}, "latitude: .* no nights"),
        ("lux_no_header.csv", {}, "unit: .* the sun cannot give.* set unit"),
        ("kilojoules_named_watts.csv", {}, "unit: .* 2974 W/m2, which the sun cannot give"),
        ("kilojoules_named_watts.csv", {"unit": "Wh/m2"}, "unit: .* the sun cannot give"),
        ("joules_cm2_no_unit.txt", {"column": "GLOB_10"}, "unit: .* too dim"),
        ("pvgis_power.csv", {"column": "P", "panel": "50 W"}, "unit: .* in W, which is not sun"),
        ("halfhour.csv", {"latitude": 91}, "file: latitude: must be"),
        ([], {}, "file: must be a path, a pattern or a list"),
        ("absent_*.csv", {}, r"file: .*absent_\*\.csv: cannot be read"),
    ],
)
def test_a_refusal_names_its_setting(file, settings, cause):
    with pytest.raises(esjax.InputError, match=rf"^system\.energy\.{cause}"):
        outcome(file, **settings)


def test_marks_leave_the_nights_dark():
    watts = outcome("mark_32767.csv").watts
    assert (peak_hour(watts), watts.reshape(-1, 24)[:, :5].max()) == (12, 0)


def test_a_wrong_unit_is_only_a_note_where_the_mean_is_set():
    found = outcome("kilojoules_named_watts.csv", panel=None, mean="1 W")
    assert found.watts.mean() == pytest.approx(1)
    assert "the sun cannot give" in found.notes


def test_dim_light_passes_with_a_note_once_its_unit_is_set(year, tmp_path):
    file = written(tmp_path, year[:240] / 200)
    with pytest.raises(esjax.InputError, match="too dim"):
        outcome(file, tmp_path)
    found = outcome(file, tmp_path, unit="W/m2")
    assert found.watts.mean() == pytest.approx(year[:240].mean() / 2e5)
    assert "too dim" in found.notes


def test_a_column_with_no_night_is_not_supposed_to_be_sunlight(year, tmp_path):
    with pytest.raises(esjax.InputError, match="over day and night"):
        outcome(written(tmp_path, year[:96] / 50 + 1000, "pressure"), tmp_path)


@pytest.mark.filterwarnings("error::UserWarning")
def test_no_real_week_of_a_dark_site_is_doubted():
    ghi = pvlib.iotools.read_tmy3(GREENSBORO.with_name("703165TY.csv"))[0].ghi.to_numpy()
    times = pd.date_range("2021-01-01", periods=8760, freq="h")
    for start in range(0, 8760 - 168, 336):
        traces.read(pd.Series(ghi, times, name="GHI (W/m2)")[start : start + 168])


@pytest.mark.parametrize("holds_energy", [True, False])
def test_a_quarter_hourly_epw(year, tmp_path, holds_energy):
    watts = year["2021-06-01":"2021-06-03"].repeat(4).to_numpy()
    rows = (
        f"2021,6,{1 + i // 96},{1 + i // 4 % 24},{15 + i % 4 * 15},?,{'1,' * 7}{x}{',1' * 21}\n"
        for i, x in enumerate(watts / (4 if holds_energy else 1))
    )
    head = "LOCATION,a,b,c,d,0,36.1,-79.9,-5,273\nDATA PERIODS,1,4,Data,Tuesday,6/1,6/3\n"
    (tmp_path / "a.epw").write_text(head + "".join(rows))
    if not holds_energy:
        with pytest.raises(esjax.InputError, match="unit: in Wh/m2 .* the sun cannot give"):
            outcome("a.epw", tmp_path)
    found = outcome("a.epw", tmp_path, unit=None if holds_energy else "W/m2")
    np.testing.assert_allclose(found.watts, watts[::4] / 1000, atol=1e-6)


@pytest.mark.parametrize("mark", [32767, 999])
def test_run_and_size_repeat_what_trace_doubts(year, tmp_path, capsys, monkeypatch, mark):
    monkeypatch.setattr(cli.Progress, "advance", Started.stop)
    series = year[:240].mask(np.isin(np.arange(240), [24, 48]), mark)
    above = "Latitude: 36.1\nLongitude: -79.9\nTime zone: -5\n"
    file = written(tmp_path, series, above=above)
    assert cli.main(["trace", str(tmp_path / file)]) == 0
    lines = capsys.readouterr().out.splitlines()
    doubts = [line.removeprefix("check").strip() for line in lines if line.startswith("check")]
    assert any("2 readings" in doubt for doubt in doubts)
    table = system(file, panel=None)
    table["energy_buffer"] = "4 J"
    size = {"panel": "1 mW", "battery": "4 J", "loss": "100 %", "incomplete_weather": True}
    policy = {"policy": [{"kind": "greedy"}], "run": {"seeds": 1, "eval_steps": 240}}
    for command, source in (("size", {"size": size}), ("run", policy)):
        table["energy"] |= {"panel": "1 W"}
        (tmp_path / "s.toml").write_text(tomli_w.dumps({"system": table} | source))
        with pytest.raises(Started):
            cli.main([command, str(tmp_path / "s.toml"), "--out", str(tmp_path / command)])
        said = capsys.readouterr().err
        assert [doubt for doubt in doubts if doubt not in said] == []


class Started(Exception):
    """A command has printed its notes, and would begin its long work."""

    @staticmethod
    def stop(*arguments):
        raise Started


@pytest.mark.parametrize(
    ("above", "settings"),
    [
        ("", {"latitude": 36.1, "longitude": -79.95, "timezone": "-05:00"}),
        ("Location: Latitude  36.1   Longitude 79.95 W\n# time zone = EST\n", {}),
    ],
)
def test_daily_totals_get_the_nights_of_their_site(year, tmp_path, above, settings):
    daily = year.resample("D").sum() * 0.0036
    file = written(tmp_path, daily, "solar exposure (MJ/m2)", above)
    found = outcome(file, tmp_path, **settings)
    watts, true = found.watts.reshape(365, 24) * 1000, year.to_numpy().reshape(365, 24)
    np.testing.assert_allclose(watts.sum(1), true.sum(1), rtol=1e-5)
    assert watts[true == 0].sum() < 0.001 * watts.sum()
    np.testing.assert_allclose(watts.mean(0), true.mean(0), atol=40)
    assert "spread over the daylight hours at latitude 36.1" in found.notes


def test_daily_totals_in_a_polar_night_and_in_the_wrong_hemisphere(year, tmp_path):
    daily = year["2021-12-01":].resample("D").mean()
    found = outcome(written(tmp_path, daily), tmp_path, latitude=78)
    assert found.watts.mean() == pytest.approx(daily.mean() / 1000)
    assert not found.watts.reshape(-1, 24)[:, :9].any()
    assert "31 days are brighter than level ground can be" in found.notes


def test_a_daily_yield_that_may_not_be_solar_gets_a_note(year, tmp_path):
    file = written(tmp_path, year[:240].resample("D").sum() / 1000, "yield (Wh)")
    assert "spread evenly over day and night" in outcome(file, tmp_path, panel=None).notes
    assert outcome(file, tmp_path, panel=None, latitude=36).watts[:5].max() == 0


def pvgis(series, form, latitude=36.1):
    """A download of hourly radiation components, and of the power of an array of 50 W."""
    frame = pd.DataFrame({"time": series.index.strftime("%Y%m%d:%H10"), "P": series / 20})
    frame = frame.assign(**{"Gb(i)": series * 0.5, "Gd(i)": series * 0.375, "Gr(i)": series / 8})
    frame = frame.assign(H_sun=1.0, T2m=11.5, Int=0.0)
    if form == "json":
        units = {name: {"description": "a", "units": "W/m2"} for name in frame.columns[2:5]}
        document = {
            "inputs": {"location": {"latitude": latitude, "longitude": 0.5, "elevation": 250.0}},
            "outputs": {"hourly": frame.to_dict("records")},
            "meta": {"inputs": {"peak_power": {"units": "kW"}}, "outputs": {"variables": units}},
        }
        return json.dumps(document)
    head = f"Latitude (decimal degrees):\t{latitude}\nLongitude (decimal degrees):\t0.500\n\n"
    return f"{head}{frame.to_csv(index=False)}\nP: PV system power (W)\n\nPVGIS (c) 2001-2025\n"


@pytest.mark.parametrize("form", ["csv", "json"])
def test_pvgis_downloads_of_a_year_each(year, tmp_path, form):
    folder = tmp_path / "site [1]"
    folder.mkdir()
    december = year[-96:].shift(-8760, "h")
    for name, part in (("2020", december), ("2021", year[:96])):
        (folder / f"{name}.{form}").write_text(pvgis(part, form))
    true = np.r_[december, year[:96]]
    for file in (f"20*.{form}", [f"2021.{form}", f"2020.{form}"]):
        np.testing.assert_allclose(outcome(file, folder).watts, true / 1000, atol=1e-6)
    power = outcome(f"20*.{form}", folder, column="P", panel=None)
    np.testing.assert_allclose(power.watts, true / 20, atol=1e-4)
    facts = traces.read(sorted(folder.iterdir())).facts()
    site = [facts[key] for key in ("unit", "latitude", "longitude", "timezone")]
    assert site == ["W/m2", 36.1, 0.5, "+00:00"]

    (folder / f"2022.{form}").write_text(pvgis(year[96:192], form, latitude=50))
    with pytest.raises(esjax.InputError, match="sites or time zones of .*2022.* differ"):
        outcome(f"20*.{form}", folder)


def test_files_of_one_series_must_agree_and_errors_name_the_file(year, tmp_path):
    written(tmp_path, year[:48], "Q", "Q = sun (J/cm2)\n", "a.csv")
    for series, heading, above, cause in (
        (year[48:96], "Q", "Q = sun (kJ/m2)\n", "the units of .*b.csv and of .*a.csv differ"),
        (year[48:96], "G", "", "the columns of .*b.csv and of .*a.csv differ"),
        (year[48:96].astype(object).shift(fill_value="ERR"), "Q", "", "line 2 of .*b.csv has"),
    ):
        written(tmp_path, series, heading, above, "b.csv")
        with pytest.raises(esjax.InputError, match=cause):
            traces.read(tmp_path / "?.csv")


@pytest.mark.parametrize(
    ("name", "column", "site"),
    [
        ("tmy3_greensboro.csv", None, (36.1, -79.95, "-05:00")),
        ("nsrdb_psm3_2017.csv", None, (40.53, -108.54, "-07:00")),
        ("pvgis_tmy.csv", None, (45, 8, "+00:00")),
        ("pvgis_tmy.epw", None, (45, 8, "+00:00")),  # its rows are those of the CSV file
        ("surfrad_alamosa.dat", None, (37.7, -105.92, "+00:00")),
        ("midc_20181014.txt", None, (None, None, "-07:00")),
        ("knmi_de_bilt_2011_2020.zip", "Q", (None, None, "+00:00")),
    ],
)
def test_real_files_give_their_site_and_raise_no_doubt(name, column, site):
    facts = real_file(name, column).facts()
    assert tuple(map(facts.get, ("latitude", "longitude", "timezone"))) == site


# The W/m2 that a reading of 1 stands for, in a row of so many seconds.
UNITS = {
    "W/m2": lambda seconds: 1,
    "kW/m2": lambda seconds: 1000,
    "mW/cm2": lambda seconds: 10,
    "Wh/m2": lambda seconds: 3600 / seconds,
    "kWh/m2": lambda seconds: 3.6e6 / seconds,
    "kJ/m2": lambda seconds: 1000 / seconds,
    "MJ/m2": lambda seconds: 1e6 / seconds,
    "J/cm2": lambda seconds: 1e4 / seconds,
}


@pytest.mark.parametrize("seed", range(20))
def test_a_known_year_in_any_unit_step_and_zone(year, tmp_path, seed):
    """The unit is stated in the file, set by the user, left out, or stated wrongly."""
    rng = np.random.default_rng(seed)
    step, hours = int(rng.choice([1800, 3600, 3600, 10_800, 86_400])), int(rng.integers(-11, 13))
    told = ("file", "user", "nobody", "wrong")[seed % 4]

    def far_from(unit):
        """No check can tell units that differ by less than the sunlight of two sites does."""
        return [x for x in UNITS if not 0.52 < UNITS[x](step) / UNITS[unit](step) < 1.9]

    unit = rng.choice([*far_from("W/m2"), "W/m2", "W/m2"] if told == "nobody" else list(UNITS))
    watts = year.resample("30min").ffill().resample(f"{step}s").mean()
    readings = watts / UNITS[unit](step)
    if step < 86_400:
        readings = readings.tz_localize("-05:00").tz_convert(f"{hours:+03}:00")
    else:
        hours = -5
    stated = {"file": unit, "wrong": rng.choice(far_from(unit))}.get(told)
    file = written(tmp_path, readings, f"sun ({stated})" if stated else "sun")
    settings = {"unit": str(unit)} if told == "user" else {}
    settings |= {"latitude": 36.1} if rng.random() < 0.7 else {}

    is_wrong = told == "wrong" or (told == "nobody" and (unit != "W/m2" or step == 86_400))
    if is_wrong or (step == 86_400 and "latitude" not in settings):
        with pytest.raises(
            esjax.InputError, match=f"^system.energy.{'unit' if is_wrong else 'latitude'}: "
        ):
            outcome(file, tmp_path, **settings)
        return
    found = outcome(file, tmp_path, **settings).watts.reshape(-1, 24) * 1000
    assert found.mean() == pytest.approx(year.mean(), rel=0.005)
    in_greensboro = np.roll(found.mean(0), -5 - hours)
    centre = np.average(np.arange(24), weights=in_greensboro)
    true = np.average(year.index.hour, weights=year)
    assert centre == pytest.approx(true, abs=0.01 if step <= 3600 else 2.1)


@pytest.mark.parametrize("file", ["unit_hyphens.csv", "unit_in_brackets.csv"])
def test_a_unit_that_is_spelled_out_is_sunlight_for_a_panel(file):
    found, true = outcome(file), pd.read_csv(INPUTS / file).iloc[:, 1]
    assert "are in W/m2, as the file shows" in found.notes
    np.testing.assert_allclose(1000 * found.watts, true, rtol=1e-6)


@pytest.mark.parametrize(
    ("heading", "size"),
    [
        ("watts_per_square_metre", 1),
        ("sun (Watts per meter squared)", 1),
        ("WattsPerSquareMeter", 1),
        ("sun W/sq.m", 1),
        ("sun (W/(m^2))", 1),
        ("sun [J/(s*m2)]", 1),
        ("sun [W m**-2]", 1),
        ("sun (kJ/(m2 h))", 1 / 3.6),
        ("kilowatt-hours-per-square-meter", 1000),
        ("joules per square centimetre", 1 / 0.36),
        ("sun [mW/(cm*cm)]", 10),
        ("sun (langley/min)", 697.33),
        ("sun (W/m2 x 10)", None),
        ("sun (0.1 W/m2)", None),
        ("sun (mw/cm2)", None),
        ("sun (W/m2/nm)", None),
    ],
)
def test_any_spelling_of_a_unit_is_right_or_is_left_open(year, tmp_path, heading, size):
    true = year["2021-06-01":"2021-06-03"]
    file = written(tmp_path, true / (size or 1), heading)
    if size is None:
        with pytest.raises(esjax.InputError, match="leaves it open"):
            outcome(file, tmp_path)
    else:
        found = outcome(file, tmp_path)
        np.testing.assert_allclose(1000 * found.watts, true, rtol=1e-4)
        assert "as the file shows" in found.notes
