"""Small files in shapes seen in public data. Their numbers are made up, and most hold one day."""

import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest

import esjax
from esjax import traces

INPUTS = Path(__file__).parent / "inputs"
MORNING = [0] * 6 + [78, 230, 365, 476, 554, 595]
DAY = np.array(MORNING + MORNING[::-1])

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(name, *arguments, **settings):
    return traces.read(INPUTS / name, *arguments, **settings)


def days(found):
    trace = found.to_trace(slot="1h")
    assert trace.period == 24
    return trace.amounts.reshape(-1, 24)


def assert_days(found, expected=DAY):
    np.testing.assert_allclose(*np.broadcast_arrays(days(found), expected), atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "control_iso.csv",
        "dwd.txt",
        "month_day_hour.csv",
        "cams_interval.csv",
        "unix_no_header.csv",
        "year_doy_hhmm.csv",
        "ts_header.csv",
    ],
)
def test_times_of_every_form_show_the_step_the_gaps_and_the_day(name):
    found = read(name)
    assert [found.facts()[x] for x in ("rows", "step_seconds", "gap_rows")] == [91, 3600, 5]
    assert_days(found, DAY + 0.5 * (name == "unix_no_header.csv"))


def test_elapsed_time_has_no_time_of_day():
    found = read("elapsed_seconds.csv")
    assert (found.facts()["step_seconds"], found.facts()["gap_rows"]) == (3600, 5)
    assert "time of day is unknown" in found.describe()
    assert_days(found, np.roll(DAY, -9))


@pytest.mark.parametrize(
    ("name", "settings", "rows"),
    [
        ("differenced.csv", {}, 96),
        ("counter.csv", {"readings": "counter"}, 96),
        ("night_blank.csv", {}, 96),
        ("blocks_newest_first.csv", {}, 144),
        ("two_motes.csv", {"where": {"mote": 1}}, 72),
        ("two_motes_staggered.csv", {"where": {"mote": "1"}}, 72),
        ("influx_two_fields.csv", {"where": {"_field": "lux"}}, 72),
        ("srml_numeric_header.txt", {"column": 2}, 48),
        ("try_header.dat", {"column": "B"}, 48),
        ("shift_jis.csv", {"column": "日射量", "encoding": "cp932"}, 72),
        ("ghi_long_name.csv", {}, 72),
        ("ghi_long_name.csv", {"column": "GHI"}, 72),
        ("arrays.json", {"column": "G"}, 72),
    ],
)
def test_files_that_hold_the_same_day(name, settings, rows):
    found = read(name, **settings)
    assert found.facts()["rows"] == rows
    assert_days(found)


def test_absent_nights_are_zero():
    assert_days(read("daylight_rows_only.csv"), DAY * (DAY > 100))
    assert days(read("daytime_packets.csv")).mean() == pytest.approx(2.5)


@pytest.mark.parametrize("name", ["events_iso.csv", "stamps_only.csv", "events_seconds.csv"])
def test_events_are_counted(name):
    time = "Time [s]" if name == "events_seconds.csv" else None
    counts = days(read(name, readings="events", time=time))
    assert (counts.shape, counts.sum(), counts.mean()) == ((3, 24), 342, 4.75)
    assert_days(read("events_iso.csv", "bytes", readings="events"), 20 * counts)


def test_held_values_last_until_the_next_row():
    found = days(read("home_assistant.csv", readings="held"))
    assert found.mean() == pytest.approx(191, abs=1)
    assert not found[:, :6].any()


@pytest.mark.parametrize(
    ("name", "setting"),
    [("counter.csv", "counter"), ("events_iso.csv", "events"), ("home_assistant.csv", "held")],
)
def test_a_meaning_that_is_not_declared_is_named(name, setting):
    with pytest.warns(UserWarning, match=f'set readings = .*"{setting}"') as caught:
        found = read(name)
    assert "step" not in str(caught[0].message).removeprefix(str(INPUTS))
    if setting != "counter":
        with pytest.raises(esjax.InputError, match=f'^readings: (?!.*step).*"{setting}"'):
            found.to_trace()


def test_stamps_alone_are_events_or_nothing():
    with pytest.raises(esjax.InputError, match='readings = "events"'):
        read("stamps_only.csv")


@pytest.mark.parametrize(
    ("name", "label", "second", "level"),
    [
        ("two_motes.csv", "mote", 2, 10),
        ("two_motes_staggered.csv", "mote", 2, 10),
        ("influx_two_fields.csv", "_field", "temp", 21.5),
    ],
)
def test_one_of_several_sensors_must_be_chosen(name, label, second, level):
    with pytest.raises(esjax.InputError, match=f"column '{label}'.* where"):
        read(name)
    assert_days(read(name, where={label: second}), level)


def test_a_first_row_unlike_the_rest_is_kept():
    with pytest.warns(UserWarning, match="seconds since the start|events"):
        facts = read("wireshark_first_row.csv", "Length").facts()
    assert (facts["rows"], facts["mean"]) == (20, 140)


def test_a_detected_code_page_is_reported():
    with pytest.warns(UserWarning, match="cp932.* set encoding"):
        assert read("shift_jis.csv").facts()["column"] == "日射量"


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("counter_zero_at_night.csv", (3233.35 - 3200.1) / 168),  # its last and first counts
        ("day_counter_dropout.csv", (4751 + 6973 + 4109 + 3168) / 96),  # those of each evening
    ],
)
def test_a_counters_false_zeros_are_no_gain(name, mean):
    found = days(read(name, readings="counter"))
    assert found.mean() == pytest.approx(mean, rel=1e-6)
    assert (found.mean(0).argmax(), found[:, :6].max(), found[:, 19:].max()) == (12, 0, 0)


def test_one_day_of_day_of_year_and_hhmm():
    found = read("doy_hhmm_flags.txt", 2)
    facts = found.facts()
    assert [facts[x] for x in ("rows", "step_seconds", "gap_rows")] == [1440, 60, 0]
    assert facts["mean"] == pytest.approx(144.1958, abs=1e-4)
    assert "from 00:00" in found.describe()


@pytest.mark.parametrize(
    ("name", "zone", "mean"),
    [("hhmm_zone_semicolon.csv", "+00:00", 1036.99), ("us_date_and_zone.csv", "-04:00", 210.75)],
)
def test_a_zone_in_the_cells_hides_no_hour(name, zone, mean):
    facts = read(name).facts()
    assert [facts[x] for x in ("rows", "step_seconds", "timezone")] == [96, 3600, zone]
    assert facts["mean"] == pytest.approx(mean, abs=0.005)


def test_spikes_in_sunlight_with_no_unit_are_impossible():
    with pytest.warns(UserWarning, match="2 readings of up to 5400 are more than the sun can give"):
        assert read("spike_unnamed_unit.csv").facts()["mean"] == pytest.approx(294.98, abs=0.005)


def test_devices_under_nested_keys_are_told_apart():
    with pytest.warns(UserWarning, match=r"\(pond in 32 rows, shed in 28 rows\)") as caught:
        read("two_devices.jsonl", readings="events")
    offered = tomllib.loads(str(caught[0].message).partition("as with ")[2])
    assert read("two_devices.jsonl", readings="events", **offered).facts()["rows"] == 32
    shed = read("two_devices.jsonl", "light", readings="held", where={"device_id": "shed"})
    assert (len(shed.values), shed.values[0]) == (28, 101)
    with pytest.raises(esjax.InputError, match=r"\.light, .*\.volts, .*\.warmth$"):
        read("two_devices.jsonl")


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("G (W/m\u00b2)", "cp1252"),
        ("P [\u00b5W]", "cp1252"),
        ("Temp \u00b0C", "cp1252"),
        ("H\u00f6he", "cp1252"),
        ("radiaci\u00f3n del a\u00f1o", "cp1252"),
        ("\u00e9clairement \u00e0 l\u2019ombre", "cp1252"),
        ("全天日射量", "cp932"),
        ("Температура воздуха", "cp1251"),
    ],
)
def test_a_short_file_in_a_code_page_keeps_its_names(tmp_path, header, encoding):
    (tmp_path / "a.csv").write_bytes(f"time,{header}\n09:00,200\n10:00,400\n".encode(encoding))
    with warnings.catch_warnings(action="error" if encoding == "cp1252" else "ignore"):
        assert traces.read(tmp_path / "a.csv").facts()["column"] == header
