"""A file's time zone is kept, and the traces of one system are put on one clock."""

import numpy as np
import pandas as pd
import pytest
import tomli_w

import esjax
from esjax import cli, traces
from tests.traces.scenarios import INPUTS, outcome, peak_hour, system

SUN, PACKETS = "clocks_sun_utc.csv", "clocks_packets_local.csv"
HOURS = pd.date_range("2023-07-03", periods=72, freq="h")

pytestmark = pytest.mark.filterwarnings("ignore:.*the readings only rise")


def test_traces_in_different_zones_are_aligned():
    found = outcome(SUN, data={"file": PACKETS})
    assert peak_hour(found.watts) == peak_hour(found.packets) == 20
    assert f"moved from UTC-08:00 to the clock of {SUN}, UTC+00:00" in found.notes
    # Results that were stored for the misaligned traces must not be resumed.
    assert found.digests[PACKETS]["shift"] == 8 * 3600


def test_a_trace_with_no_zone_gets_a_note_until_it_is_given_one(tmp_path):
    (tmp_path / "local.csv").write_text((INPUTS / PACKETS).read_text().replace("-08:00", ""))
    data = {"file": str(tmp_path / "local.csv")}
    found = outcome(SUN, data=data)
    assert peak_hour(found.packets) == 12
    assert "names no time zone" in found.notes
    assert peak_hour(outcome(SUN, data=data | {"timezone": "PST"}).packets) == 20
    with pytest.raises(esjax.InputError, match=r"^system\.data\.0\..*timezone: must be a fixed"):
        outcome(SUN, data=data | {"timezone": "Pacific"})


def test_a_zones_name_with_its_offset_and_a_unit_beside_the_rows():
    found = traces.read(INPUTS / "zone_name_and_offset.json")
    assert "from 00:00" in found.describe()
    harvest = outcome("zone_name_and_offset.json", panel=None, energy_unit="10 J")
    assert peak_hour(harvest.watts) == 12
    np.testing.assert_allclose(harvest.watts, found.values, rtol=1e-6)  # Wh in an hour are W


@pytest.mark.parametrize(
    ("header", "form", "zone"),
    [
        ("time", "%Y-%m-%d %H:%M:%S PDT-0700", "-07:00"),
        ("time", "%Y-%m-%d %H:%M:%S -0700 MST", "-07:00"),
        ("time", "%Y-%m-%d %I:%M %p PDT", "-07:00"),
        ("time", "%Y-%m-%dT%H:%M:%S.000+05:30", "+05:30"),
        ("time", "%Y-%m-%dT%H:%M+02:00[Europe/Paris]", "+02:00"),
        ("time", "%Y%m%dT%H%M%S+0200", "+02:00"),
        ("time", "%a %b %d %Y %H:%M:%S GMT+0200 (Central European Summer Time)", "+02:00"),
        ("time", "%Y-%m-%d %H:%M UTC", "+00:00"),
        ("time", "%Y/%m/%d %H%M UTC", "+00:00"),
        ("date,hour", "%Y-%m-%d,%H%MZ", "+00:00"),
        ("date,hour", "%Y-%m-%d,%H UTC", "+00:00"),
        ("date,time", "%d.%m.%Y,%H:%M CET", "+01:00"),
        ("date,time", "%Y-%m-%d,%H:%M:%S-03:00", "-03:00"),
        ("t (ISO 8601)", "%m/%d/%Y %H:%M:%S +1000", "+10:00"),
        ("t (ISO 8601)", "%m/%d/%Y %I:%M %p EDT-0400", "-04:00"),
        ("time", "%Y-%m-%d %H:%M IST", None),
        ("time", "%Y-%m-%d %H:%M", None),
        ('"Date Time, GMT-05:00"', "%m/%d/%y %H:%M", "-05:00"),
        ("timestamp_utc", "%Y-%m-%d %H:%M", "+00:00"),
        ("Exported at 10:00 UTC\ntime", "%Y-%m-%d %H:%M", None),
        ("lat,utc_offset_seconds,timezone\n52.5,7200,Europe/Berlin\n\ntime", "%FT%H:%M", "+02:00"),
    ],
)
def test_the_zone_is_found_and_the_local_hours_are_kept(tmp_path, header, form, zone):
    rows = "".join(f"{time.strftime(form)},{time.hour}\n" for time in HOURS)
    (tmp_path / "log.csv").write_text(f"{header},x\n{rows}")
    found = traces.read(tmp_path / "log.csv", "x")
    assert found.facts().get("timezone") == zone
    assert found.to_trace().amounts.tolist() == list(range(24)) * 3


def test_a_change_to_summer_time_does_not_move_the_day(tmp_path):
    times = pd.date_range("2023-03-24", periods=120, freq="h", tz="Europe/Paris")
    rows = "".join(f"{time:%F %H:%M %Z},{i % 24}\n" for i, time in enumerate(times))
    (tmp_path / "log.csv").write_text(f"time,x\n{rows}")
    assert traces.read(tmp_path / "log.csv").to_trace().amounts.tolist() == list(range(24)) * 5


@pytest.mark.parametrize(
    ("file", "words"), [(PACKETS, "The clock is UTC-08:00"), ("halfhour.csv", "name no time zone")]
)
def test_the_firmware_header_names_the_zone_of_its_clock(tmp_path, capsys, file, words):
    table = system(str(INPUTS / file), panel=None, mean=2)
    (tmp_path / "s.toml").write_text(
        tomli_w.dumps({"system": table, "policy": [{"kind": "greedy"}]})
    )
    esjax.save_policy(esjax.Greedy(), tmp_path / "p.npz")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", "")  # with no C compiler, the header is not simulated
        flags = ["--c", "--scenario", str(tmp_path / "s.toml")]
        assert cli.main(["export", str(tmp_path / "p.npz"), *flags]) == 0
    assert words in " ".join(capsys.readouterr().out.replace("*", "").split())


def test_no_break_spaces_and_a_reading_before_its_time(tmp_path):
    rows = "".join(f"{time.hour},{time:%F %T} CEST+0200\n" for time in HOURS)
    for space in (" ", "\u00a0"):
        (tmp_path / "log.csv").write_text(f"x (W/m2),time\n{rows.replace(' ', space)}", "utf-8")
        found = traces.read(tmp_path / "log.csv", unit="W")
        assert found.facts()["timezone"] == "+02:00"
        assert found.to_trace().amounts.tolist() == list(range(24)) * 3
