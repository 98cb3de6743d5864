"""From the weather to the harvest: tilt, the cold cut-off, the least light and indoor panels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

import esjax
from tests.traces.scenarios import outcome

SAND_POINT = "pvlib:703165TY.csv"
SITE = {"latitude": 55.317, "longitude": -160.517, "timezone": "-09:00"}


@pytest.fixture(scope="module")
def weather():
    """Sand Point's year by the middle of each hour, with the sun's position."""
    path = Path(pvlib.__file__).parent / "data" / "703165TY.csv"
    year = pvlib.iotools.read_tmy3(path, coerce_year=1997)[0]
    year.index -= pd.Timedelta("30min")
    return year.join(pvlib.solarposition.get_solarposition(year.index, 55.317, -160.517))


def by_pvlib(weather, tilt, azimuth, parts=None):
    parts = weather if parts is None else parts
    sun = weather.apparent_zenith, weather.azimuth
    extra = pvlib.irradiance.get_extra_radiation(weather.index)
    return pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, *sun, parts.dni, weather.ghi, parts.dhi, extra, albedo=0.2, model="haydavies"
    ).poa_global.to_numpy()


def written(folder, weather, columns, above=""):
    """A plain file of the first 20 days, stamped at the start of each hour with no zone."""
    times = (weather.index - pd.Timedelta("30min")).tz_localize(None).rename("time")
    frame = pd.DataFrame({name: np.asarray(x) for name, x in columns.items()}, times)
    (folder / "w.csv").write_text(above + frame[:480].to_csv(lineterminator="\n"))
    return "w.csv", folder


def test_a_tilted_panel_gets_what_pvlib_gives(weather):
    found = outcome(SAND_POINT, tilt=60, min_temperature="0 degC", min_light="30 W/m2")
    light = by_pvlib(weather, 60, 180)
    is_clear = abs(light - 30) > 1  # of the threshold
    true = light * (light >= 30) * (weather.temp_air >= 0).to_numpy()
    np.testing.assert_allclose(1000 * found.watts[is_clear], true[is_clear], rtol=0.01, atol=1)
    midwinter = weather.index.month.isin([12, 1])
    assert light[midwinter].sum() / weather.ghi[midwinter].sum() == pytest.approx(2.7, abs=0.05)
    assert set(found.digests[SAND_POINT]["columns"]) == {
        "DNI (W/m^2)",
        "DHI (W/m^2)",
        "Dry-bulb (C)",
    }


def test_global_light_alone_in_any_unit_and_slot(weather, tmp_path):
    file = written(tmp_path, weather, {"Q (J/cm2)": weather.ghi * 0.36})
    parts = pvlib.irradiance.erbs(weather.ghi, weather.zenith, weather.index)
    found = outcome(*file, tilt="45 deg", azimuth=135, slot="30 min", **SITE)
    true = by_pvlib(weather, 45, 135, parts)[:480]
    np.testing.assert_allclose(1000 * found.watts[::2], true, rtol=0.02, atol=1)
    south = by_pvlib(weather, 45, 180, parts)[:480].mean()
    found = outcome(*file, tilt=45, latitude=55.317)
    assert 1000 * found.watts.mean() == pytest.approx(south, rel=0.03)
    assert "solar noon is taken from the light" in found.notes


def test_the_best_tilt_is_steep_in_a_northern_winter_and_faces_north_in_the_south(
    weather, tmp_path
):
    file = written(tmp_path, weather, {"GHI": weather.ghi})
    each = {tilt: outcome(*file, tilt=tilt, **SITE).watts.mean() for tilt in (0, 40, 90)}
    best = outcome(*file, tilt="best", **SITE)
    assert best.watts.mean() >= max(each.values()) > 1.5 * each[0]
    assert "towards 0 degrees" in outcome(*file, tilt=30, latitude=-50).notes


def test_daily_totals_are_spread_before_they_are_tilted(weather, tmp_path):
    daily = weather.ghi.tz_localize(None).resample("D").mean().rename("GHI (W/m2)")
    (tmp_path / "d.csv").write_text(daily.to_csv())
    parts = pvlib.irradiance.erbs(weather.ghi, weather.zenith, weather.index)
    found = outcome("d.csv", tmp_path, slot="1 day", tilt=50, **SITE).watts
    # A smooth day has less direct sun than one of the same total with passing clouds.
    assert 0.9 < 1000 * found.mean() / by_pvlib(weather, 50, 180, parts).mean() < 1


@pytest.mark.parametrize(
    ("name", "factor", "shift", "above", "settings"),
    [
        ("T", 10, 0, "T = Temperature (in 0.1 degrees Celsius)\n", {}),
        ("Air Temp (\u00b0F)", 1.8, 32, "", {"min_temperature": "35.6 \u00b0F"}),
        ("temperature_K", 1, 273.15, "", {"min_temperature": 2}),
        ("x", 100, 0, "", {"temperature": "x", "temperature_unit": "0.01 degC"}),
    ],
)
def test_no_charging_in_the_cold(weather, tmp_path, name, factor, shift, above, settings):
    columns = {"GHI": weather.ghi, "dew point": weather.temp_dew}
    file = written(tmp_path, weather, columns | {name: weather.temp_air * factor + shift}, above)
    found = outcome(*file, unit="W/m2", **{"min_temperature": "2 degC"} | settings)
    true = (weather.ghi * (weather.temp_air >= 2))[:480]
    np.testing.assert_allclose(1000 * found.watts, true, atol=1e-3)


def test_an_indoor_panel_is_rated_in_lux(weather, tmp_path):
    lux = np.tile([5] * 8 + [400] * 9 + [3000] + [40] * 6, 365)
    for name, factor in (("light (lux)", 1), ("value", 1), ("E [klx]", 1000)):
        file = written(tmp_path, weather, {name: lux / factor})
        found = outcome(*file, panel="50 uW", rated_at="200 lux", min_light="50 lux")
        np.testing.assert_allclose(found.watts, 50e-6 * (lux * (lux > 50))[:480] / 200, rtol=1e-5)
        assert "too dim for sunlight" not in found.notes


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"tilt": 30}, "latitude: is missing, and tilt needs it"),
        ({"tilt": 120, **SITE}, "tilt: must be 0 to 90 degrees"),
        ({"tilt": 30, "azimuth": -90, **SITE}, "azimuth: must be 0 to 360 degrees clockwise"),
        ({"tilt": 30, **SITE, "timezone": "UTC"}, "timezone: the light is centred 8.8 h from"),
        ({"azimuth": 180}, "azimuth: has no effect without tilt"),
        ({"min_temperature": "cold"}, "min_temperature: must be a temperature"),
        ({"min_temperature": 0}, "temperature: is missing, and no column"),
        ({"min_temperature": 0, "temperature": "p"}, "temperature_unit: in degC, .* air does not"),
        ({"min_light": "100 lux"}, "min_light: must be a power on an area"),
        ({"rated_at": "200 lux"}, "unit: .* in W/m2, and the panel is rated in lux"),
        ({"unit": "lux"}, "unit: .* in lux, and the panel is rated in W/m2"),
    ],
)
def test_a_refusal_names_its_setting(weather, tmp_path, settings, cause):
    file = written(tmp_path, weather, {"GHI (W/m2)": weather.ghi, "p": weather.pressure})
    with pytest.raises(esjax.InputError, match=rf"^system\.energy\.{cause}"):
        outcome(*file, **settings)


def test_light_on_a_slope_is_not_tilted_again():
    with pytest.raises(esjax.InputError, match="tilt: .* for a tilted plane already"):
        outcome("pvgis_components.csv", tilt=60)


def test_a_dark_winter_in_the_wrong_unit_is_doubted_where_the_site_is_known(weather, tmp_path):
    file = written(tmp_path, weather, {"GHI (W/m2)": 3.6 * weather.ghi})
    assert "brighter than level ground can be" in outcome(*file, latitude=55.3).notes
