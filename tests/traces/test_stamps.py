"""Where in its step a stamp lies: as the sun's path shows, or as the user sets it."""

import datetime
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

import esjax
from esjax import cli, traces
from esjax.scenario.trace_files import TraceEntry, TraceFiles
from tests.systems import shared
from tests.traces.scenarios import INPUTS, outcome

pytestmark = pytest.mark.filterwarnings("ignore::esjax.traces.reading.TraceWarning")

ZURICH = {"latitude": 47.5, "longitude": 8.5, "timezone": "UTC"}
REANALYSIS = {"column": "ssrd", "unit": "J/m2", **ZURICH}


def on_plane(ghi, site, tilt, azimuth):
    """By pvlib, for a series of W/m2 that is indexed by the middles of its steps."""
    sun = pvlib.solarposition.get_solarposition(ghi.index, site["latitude"], site["longitude"])
    parts = pvlib.irradiance.erbs(ghi, sun.zenith, ghi.index)
    position, extra = (
        (sun.apparent_zenith, sun.azimuth),
        pvlib.irradiance.get_extra_radiation(ghi.index),
    )
    return pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, *position, parts.dni, ghi, parts.dhi, extra, albedo=0.2, model="haydavies"
    ).poa_global


def test_a_reanalysis_that_stamps_the_end_of_each_hour(tmp_path, capsys):
    for name in ("hour_end_reanalysis.toml", "hour_end_reanalysis.csv"):
        shutil.copy(INPUTS / name, tmp_path)
    out = tmp_path / "out"
    assert cli.main(["run", str(tmp_path / "hour_end_reanalysis.toml"), "--out", str(out)]) == 0
    assert "each stamp is taken for the end of its step" in capsys.readouterr().err
    means = pd.read_csv(out / "results.csv").mean(numeric_only=True)
    assert means.energy_used_joules_per_day + means.spilled_joules_per_day == pytest.approx(
        1260, rel=0.005
    )


def test_the_setting_overrides_the_sun():
    def watts(**settings):
        panel = {"tilt": 45, "azimuth": 270}
        return 1000 * outcome("hour_end_reanalysis.csv", **REANALYSIS, **panel, **settings).watts

    assert (len(watts()), watts().mean()) == (240, pytest.approx(145.85, rel=0.003))
    np.testing.assert_array_equal(watts(stamps="end"), watts())
    assert watts(stamps="start").mean() > 1.5 * 145.85
    with pytest.raises(esjax.InputError, match="stamps: .* did you mean 'end'"):
        watts(stamps="ends")
    with pytest.raises(esjax.InputError, match="stamps: needs rows with a step"):
        traces.read(INPUTS / "events_iso.csv", readings="events", stamps="end")


@pytest.mark.parametrize(
    ("latitude", "longitude", "hours", "first_day", "step", "lag"),
    [
        (-33.9, 151.2, 0, "2022-06-10", "1h", "1h"),  # UTC's midnight is in its morning
        (60.2, 25.0, 2, "2022-11-01", "1h", "1h"),
        (1.3, 103.8, 8, "2022-02-01", "30min", "30min"),
        (40.0, 255.0, -7, "2022-09-01", "3h", "3h"),  # a longitude that counts to 360
        (40.0, -105.0, -7, "2022-04-01", "1h", "30min"),
        (40.0, -105.0, -7, "2022-04-01", "1h", "0h"),
        (52.0, 5.0, 1, "2022-07-01", "10min", "1h"),  # the logger is on summer time
        (52.0, 5.0, 2, "2022-02-01", "1h", "-1h"),  # the user supposed that it was
    ],
)
def test_a_tilted_panel_gets_its_light_wherever_the_stamp_lies(
    tmp_path, latitude, longitude, hours, first_day, step, lag
):
    zone = datetime.timezone(datetime.timedelta(hours=hours))
    minutes = pd.date_range(first_day, periods=10 * 288, freq="5min", tz=zone)
    sun = pvlib.solarposition.get_solarposition(minutes + pd.Timedelta("150s"), latitude, longitude)
    clouds = np.random.default_rng(0).uniform(0.4, 1, 40).repeat(72)
    clear = pvlib.clearsky.haurwitz(sun.apparent_zenith).ghi
    ghi = pd.Series(clear.to_numpy() * clouds, minutes).resample(step).mean()
    stamped = ghi.shift(freq=lag).tz_localize(None).rename("GHI (W/m2)")
    (tmp_path / "w.csv").write_text(f"longitude: {longitude}\n{stamped.to_csv(index_label='time')}")
    site = {"latitude": latitude, "timezone": f"{hours:+03}:00"}
    found = outcome("w.csv", tmp_path, tilt=60, azimuth=270, **site)
    middles = ghi.shift(freq=pd.Timedelta(step) / 2)
    true = on_plane(middles, site | {"longitude": longitude}, 60, 270)
    if len(found.watts) < 240:  # by its own clock, the file's last day or its first is not whole
        true = true[: -len(true) // 10] if lag == "-1h" else true[len(true) // 10 :]
    assert 1000 * found.watts.mean() == pytest.approx(true.mean(), rel=0.015)
    assert ("by the sun's path" in found.notes) == (lag != "0h")


def test_a_clock_that_is_an_hour_off_is_found_where_the_file_places_its_stamps():
    panel = {"tilt": 60, "azimuth": 270}
    true, found = (outcome("pvlib:703165TY.csv", timezone=x, **panel) for x in ("-9", "-8"))
    np.testing.assert_allclose(found.watts, true.watts, atol=1e-3)
    assert "the clock is about an hour slow" in found.notes


def months(watts, site):
    """What is made of each month of an hourly year, stamped at each place in its hours."""
    starts = pd.date_range("2019-01-01", periods=8760, freq="h")
    for _, month in pd.Series(watts[:8760], starts, name="GHI (W/m2)").groupby(starts.month):
        for stamps, lag in {None: "0h", "end": "1h"}.items():
            yield stamps, traces.read(month.shift(freq=lag), **site).describe()


@pytest.mark.parametrize("station", ["Sand Point", "De Bilt"])
def test_every_month_of_real_weather_shows_its_stamps(station):
    if station == "Sand Point":
        path = Path(pvlib.__file__).parent / "data" / "703165TY.csv"
        watts = pvlib.iotools.read_tmy3(path)[0].ghi.to_numpy()
        site = {"latitude": 55.317, "longitude": -160.517, "timezone": "-09:00"}
    else:
        watts = pd.read_csv(shared("traces/de_bilt_2019.csv")).iloc[:, 1].to_numpy()
        site = {"latitude": 52.1, "longitude": 5.18, "timezone": "UTC"}
    for stamps, description in months(watts, site):
        assert "from 00:00" in description
        assert ("by the sun's path" in description) == bool(stamps)


def test_a_hill_or_a_sloping_sensor_does_not_move_the_stamps():
    middles = pd.date_range("2022-04-01 00:30", periods=480, freq="h", tz="UTC")
    sun = pvlib.solarposition.get_solarposition(middles, 47.5, 8.5)
    ghi = pvlib.clearsky.haurwitz(sun.apparent_zenith).ghi
    shaded = ghi.mask((sun.azimuth < 180) & (sun.elevation < 25), ghi / 10)
    for light in (shaded, on_plane(ghi, ZURICH, 40, 250)):
        found = traces.read(light.shift(freq="-30min").rename("sun (W/m2)"), **ZURICH)
        assert "by the sun's path" not in found.describe()


def test_the_stretches_that_were_filled_in_are_dated(tmp_path):
    times = pd.date_range("2023-01-01 15:00", "2023-01-20 23:00", freq="h")
    times = times[(times.hour >= 8) & (times.hour < 17)]  # the logger sleeps at night
    times = times[(times < "2023-01-10 12:00") | (times >= "2023-01-13 12:00")]
    pd.DataFrame({"GHI": 300.0, "T2m": 4.0}, times).to_csv(tmp_path / "w.csv", index_label="time")
    found = TraceFiles(tmp_path).coverage(TraceEntry(file="w.csv", latitude=50))
    assert found == (datetime.date(2023, 1, 2), 50, [(8.5 * 86_400, 3 * 86_400)], True)
