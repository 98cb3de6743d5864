"""A known series, written as loggers write it, is read back or refused with its cause."""

import bz2
import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import esjax
from esjax import traces
from esjax.traces.parsing import containers

HOUR = pd.Timedelta("1h")
DAY = np.r_[[0] * 6, 40, 130, 370, 480, 560, 610, 590, 520, 410, 330, 120, 30, [0] * 6]
CLOCKS = {  # the names of the columns, and their cells
    "iso": ("time", "{t:%Y-%m-%d %H:%M:%S}"),
    "day first": ("Datum|Zeit", "{t:%d.%m.%Y}|{t:%H:%M}"),
    "compact": ("MESS_DATUM", "{t:%Y%m%d%H%M}"),
    "compact with a colon": ("stamp", "{t:%Y%m%d%H:%M}"),
    "compact in two": ("date|time", "{t:%Y%m%d}|{t:%H%M}"),
    "parts": ("YY|MM|DD|hh|mm", "{t.year}|{t.month}|{t.day}|{t.hour}|{t.minute}"),
    "day of year": ("Year|DOY|PST", "{t.year}|{t:%j}|{t:%H%M}"),
    "ordinal": ("time", "{t:%Y-%j %H:%M}"),
    "interval": ("period", "{t:%Y-%m-%dT%H:%M}/{end:%Y-%m-%dT%H:%M}"),
    "interval of a day": ("day|period", "{t:%Y-%m-%d}|{t:%H:%M}-{end:%H:%M}"),
    "unix": ("created", "{seconds}"),
    "unix ms": ("ts", "{seconds}000"),
}

pytestmark = pytest.mark.filterwarnings("ignore::esjax.traces.reading.TraceWarning")


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **settings):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return traces.read(tmp_path / "log", *arguments, **settings)

    return read


def sunlight(days=4, step="1h", start="2024-02-27"):
    times = pd.date_range(start, pd.Timestamp(start) + 24 * days * HOUR, freq=step)[:-1]
    return pd.Series(DAY[times.hour], times.rename("time"), name="x")


def assert_days(found, expected=DAY, count=4, **rules):
    amounts = found.to_trace(slot="1h", **rules).amounts
    np.testing.assert_allclose(amounts, np.resize(expected, 24 * count), atol=1e-6)


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(**sheets):
    with pd.ExcelWriter(file := io.BytesIO()) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=1)
    return file.getvalue()


def logged(series, readings, sleeps, rng):
    """The rows that a logger would keep of a series of amounts."""
    if readings == "events":
        packets = series.repeat(series // 100) * 0 + 1
        return packets, series // 100
    if readings == "held":
        return series[(series.diff() != 0) | (series.index == series.index[-1])], series
    if readings == "counter":
        since = series.index.date if rng.random() < 0.5 else np.zeros(len(series))
        return series.groupby(since).cumsum(), series
    return {
        "no": series,
        "absent": series[series > 0],
        "blank": series[series > 0].reindex(series.index),
    }[sleeps], series


@pytest.mark.parametrize("seed", range(48))
def test_any_combination_of_shapes_gives_the_series_back(read, seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    step, readings = pick("1h", "30min"), pick("amount", "amount", "counter", "events", "held")
    series = sunlight(4, step, pick("2023-12-30", "2024-02-27", "2021-07-12"))
    series *= rng.integers(1, 4, 4).repeat(len(series) // 4)
    rows, expected = logged(series, readings, pick("no", "absent", "blank"), rng)
    expected = expected.resample("1h").agg("mean" if readings == "held" else "sum")

    names, form = CLOCKS[pick(*CLOCKS)]
    frame = pd.DataFrame(
        [
            form.format(t=t, end=t + pd.Timedelta(step), seconds=int(t.timestamp())).split("|")
            for t in rows.index
        ],
        columns=names.split("|"),
    )
    frame[name := pick("value", "日射量", "Мощность")] = rows.to_numpy()
    settings = {"readings": readings, "column": name}
    if has_two := rng.random() < 0.4:
        frame = pd.concat([frame.assign(node="a"), frame.assign(node="b", **{name: 7})])
        frame, settings["where"] = frame.sort_index(kind="stable"), {"node": "a"}
    half = len(frame) // 2
    joined = pd.concat([frame.iloc[half:][::-1], frame.iloc[:half][::-1]])
    frame = pick(frame, frame[::-1], joined, frame.sample(frac=1, random_state=seed))

    container = pick("text", "text", "bare", "gzip", "zip", "json", "xlsx", "parquet")
    text = frame.to_csv(sep=pick(",", ";", "\t"), index=False, header=container != "bare")
    if container == "bare":
        settings["column"] = list(frame).index(name)
        settings["where"] = {len(frame.columns) - 1: "a"} if has_two else None
    elif rng.random() < 0.3:
        text = "Logger 7\n" + text.replace("\n", "\n**********\n", 1)
    raw = text.encode(pick("utf-8", "utf-16", "cp1251" if name == "Мощность" else "cp932"))
    content = {
        "gzip": lambda: gzip.compress(raw),
        "zip": lambda: zipped(log=raw),
        "json": lambda: frame.reset_index(drop=True).to_json(orient=pick("records", "split")),
        "xlsx": lambda: workbook(log=frame),
        "parquet": lambda: frame.to_parquet(index=False),
    }.get(container, lambda: raw)()

    if has_two and readings != "events":
        with pytest.raises(esjax.InputError, match=r"several series.* where"):
            read(content, **settings | {"where": None})
    assert_days(read(content, **settings), expected)


@pytest.mark.parametrize(
    ("header", "form", "time"),
    [
        ("a,b,x", "{t:%H%M},{t:%j}", ["b [doy]", "a [hhmm]"]),
        ("a,b,c,x", "{t:%Y},{t:%j},{t:%H}", ["a", "b", "c"]),
        ("sent,taken,x", "2024-03-09 {t:%M:%H}:00,{t}", "taken"),
        ("a,x", "{ms}", "a [ms]"),
        ("millis,x", "{ms}", None),
        ("elapsed,x", "{lapse}", None),
        ("YYYYMMDD,HH,DD,x", "{t:%Y%m%d},{t.hour},", None),
        ("MST,DOY,Year,x", "{t:%H%M},{t:%j},{t:%Y}", None),
        ("end,start,x", "{end},{t}", None),
        ("Date/Time,x", "{t:%m/%d  %H:%M:%S}", None),
    ],
)
def test_other_clocks_and_naming_them(read, header, form, time):
    series = sunlight()
    lapses = series.index - series.index[0]
    rows = [
        f"{form.format(t=t, end=t + HOUR, lapse=lapse, ms=lapse // HOUR * 3_600_000)},{x}"
        for (t, x), lapse in zip(series.items(), lapses)
    ]
    found = read("\n".join([header, *rows[:30], *rows[32:]]), time=time)
    assert found.facts()["gap_rows"] == 2
    np.testing.assert_allclose(found.to_trace().amounts[32:], series[32:])


@pytest.mark.parametrize("order", ["kept", "daylight only", "shuffled"])
def test_a_typical_year_keeps_its_months_in_order(read, order):
    year = sunlight(365, "3h", "2001-01-01")
    year *= year.index.month
    years = np.array([0, 2009, 1998, 2004, 1991, 2015, 2002, 1993, 2011, 1997, 2005, 2013, 1990])
    rows = year.set_axis([t.replace(year=years[t.month]) for t in year.index])
    rows = {"daylight only": rows[rows > 0], "shuffled": rows.sample(frac=1, random_state=0)}.get(
        order, rows
    )
    np.testing.assert_allclose(read(rows.to_csv()).to_trace().amounts, year)


def test_two_rows_out_of_place_are_sorted():
    found = traces.read(sunlight().iloc[np.r_[0:8, 9, 8, 10:96]])
    assert "sorted by time" in found.describe()
    assert_days(found)


def test_downloads_that_overlap_widely_count_once():
    assert_days(traces.read(sunlight().iloc[np.r_[70:-1:-1, 95:30:-1]]))


def test_nights_follow_the_seasons_and_an_outage_is_not_one():
    times = pd.date_range("2023-01-01", periods=365 * 48, freq="30min")
    half = 6 - 2.5 * np.cos(np.arange(len(times)) // 48 * 2 * np.pi / 365)
    series = pd.Series(100.0 * (np.abs(times.hour + times.minute / 60 - 12) < half), times)
    is_off = (times >= "2023-06-10 12:00") & (times < "2023-06-13 12:00")
    is_off |= (times >= "2023-08-01 06:00") & (times < "2023-08-01 11:00")
    amounts = traces.read(series[(series > 0) & ~is_off]).to_trace().amounts
    np.testing.assert_allclose(amounts, series, atol=1e-6)


def test_a_brief_gap_on_every_day_is_no_night():
    series = sunlight(step="10min") * 0 + 1
    assert_days(traces.read(series.drop(series.at_time("12:00").index)), 6)


@pytest.mark.parametrize(
    "meter",
    [
        lambda total: total % 65_536,  # it wraps
        lambda total: total.where(sunlight() > 0, 0).mask(np.arange(96) < 6, total),  # it is off
        lambda total: total.mask(np.arange(96) == 50, 9e6),
        lambda total: total.where(np.arange(96) < 58, total - total.iloc[57]),  # it restarts
        lambda total: total.drop(total.index[30:60]),
    ],
)
def test_a_counter_keeps_its_total(meter):
    assert_days(traces.read(meter(60_000 + sunlight().cumsum()), readings="counter"))


def test_a_counter_that_is_read_at_uneven_times():
    minutes = np.unique(np.r_[0, np.random.default_rng(0).integers(0, 2880, 200), 2880])
    series = pd.Series(2 * minutes, pd.Timestamp("2024-05-01") + pd.to_timedelta(minutes, "min"))
    assert_days(traces.read(series, readings="counter"), 120, count=2)


def test_a_held_value_that_is_unavailable_by_night():
    series = sunlight()[lambda x: x.diff() != 0].replace(0, np.nan)
    assert_days(traces.read(series, readings="held"))


@pytest.mark.parametrize(
    "form", ["%Y%m%d;%H%M%S", "%Y,%j,%H%M", "%Y,%m,%d,%H,%M,%S", "%b %d %T rx"]
)
def test_events_with_no_header_keep_their_minutes(read, form):
    seconds = np.sort(np.random.default_rng(0).integers(0, 2 * 86_400, 300))
    stamps = pd.Timestamp("2024-05-01") + pd.to_timedelta(seconds, "s")
    found = read("\n".join(stamps.strftime(form)), readings="events")
    counts = np.bincount(seconds // 600, minlength=288)
    np.testing.assert_allclose(found.to_trace(slot="10min").amounts, counts)


@pytest.mark.parametrize("first", ["0,900", "0,900,n/d,n/d,n/d"])
def test_the_row_under_the_names_is_data_however_it_looks(read, first):
    found = read(f"n,x,a,b,c\n{first}\n" + "".join(f"{i},100,1,2,3\n" for i in range(1, 20)), "x")
    assert found.values.tolist() == [900] + [100] * 19


def test_a_counter_that_is_none_gets_a_warning():
    with pytest.warns(UserWarning, match="often fall"):
        traces.read(sunlight(), readings="counter")


def test_a_short_capture_is_not_padded_with_silence(read):
    stamps = pd.date_range("2024-05-01 14:00", periods=120, freq="5s")
    found = read("\n".join(map(str, stamps)), readings="events")
    assert found.to_trace(slot="1min").amounts.tolist() == [12] * 10
    for rules, cause in (({}, "^slot: is needed"), ({"step": 5}, "^step: does not apply")):
        with pytest.raises(esjax.InputError, match=cause):
            found.to_trace(**rules)


@pytest.mark.parametrize("labels", [("roof", "yard"), (17, 23)])
@pytest.mark.parametrize("takes_turns", [True, False])
def test_alike_sensors_under_any_name_are_not_mixed(read, labels, takes_turns):
    one, two = sunlight().to_frame(), sunlight().shift(freq="20min").to_frame()
    both = pd.concat([one.assign(k=labels[0]), two.assign(k=labels[1])])
    text = (both.sort_index() if takes_turns else both).to_csv()
    with pytest.raises(esjax.InputError, match="several series, told apart by column 'k'"):
        read(text, "x")
    assert_days(read(text, where={"k": labels[0]}))


def test_the_events_of_several_senders_add_up_with_a_warning(read):
    text = sunlight().to_frame().assign(device=["a", "b"] * 48).to_csv()
    with pytest.warns(UserWarning, match="'device'.* where"):
        assert_days(read(text, readings="events"), 1)


def test_json_of_any_layout(read):
    series = sunlight()
    times, values = [str(t) for t in series.index], series.tolist()
    records = [{"dt": t, "main": {"x": x}, "tags": ["a"]} for t, x in zip(times, values)]
    pairs = list(zip(times, values))
    for document, where in (
        ({"lat": 1, "units": {"x": "W"}, "hourly": {"time": times, "x": values}}, None),
        ({"list": records}, None),
        ({"at": [1, 2], "parameter": {"T": dict.fromkeys(times, 1), "GHI": dict(pairs)}}, None),
        ([{"name": name, "values": pairs} for name in "ab"], {"name": "b"}),
    ):
        assert_days(read(json.dumps(document), where=where))
    assert_days(read("\n".join(map(json.dumps, records))))


def test_a_series_from_python():
    series = sunlight()
    for given in (series.rename(None), series.tz_localize("Asia/Tokyo"), series.to_period("h")):
        assert_days(traces.read(given))


def test_another_sheet_of_data_is_pointed_out(read):
    frame = sunlight().reset_index()
    with pytest.warns(UserWarning, match="only the sheet 'roof' is read.*'yard'"):
        assert_days(read(workbook(notes=frame[:1], roof=frame, yard=frame[:50])))


@pytest.mark.parametrize(
    ("content", "settings", "cause"),
    [
        (bz2.compress(b"1\n2\n"), {}, "bzip2"),
        (gzip.compress(b"\x89HDF\r\n"), {}, "HDF5"),
        (b"\xd0\xcf\x11\xe0", {}, "xls workbook"),
        (b"<?xml version='1.0'?><a>1</a>", {}, "XML"),
        (gzip.compress(b"1\n2\n" * 99)[:-9], {}, "gzip archive that cannot be unpacked"),
        (b"PAR1....", {}, "parquet file that cannot be read"),
        (b'{"a": [1, 2', {}, "JSON that cannot be read"),
        (b'{"error": "no key"}', {}, "JSON with no list"),
        (zipped(a="1", b="2"), {}, r"2 files \(a, b\)"),
        (gzip.compress(b"1\n" * 2**20), {}, "limit of 1 MB"),
        (zipped(log="1\n" * 2**20), {}, "limit of 1 MB"),
        (zipped(**{"xl/workbook.xml": " " * 2**21}), {}, "limit of 1 MB"),
        (b"x\n1\n", {"encoding": "latin-99"}, "encoding: 'latin-99' is unknown"),
        (b"\xff\n1\n", {"encoding": "utf-8"}, "encoding: is wrong"),
        (b"x\n1\n", {"readings": "count"}, "readings: .* did you mean 'counter'"),
        (b"x\n1\n2\n", {"readings": "held"}, "need a time"),
        (b"k,x\na,1\nb,2\n", {"where": {"k": "c"}}, "no row has k = c; its values are a, b"),
        (b"k,x\na,1\nb,2\n", {"where": {"node": 1}}, "where: the file has no column 'node'"),
        (b"k,x\na,1\nb,2\n", {"where": "k=a"}, "where: must be a table"),
        (b"k,x\na,1\nb,2\n", {"time": "k"}, "time: 'a' is not understood"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(read, monkeypatch, content, settings, cause):
    monkeypatch.setattr(containers, "MAX_BYTES", 2**20)
    with pytest.raises(esjax.InputError, match=cause):
        read(content, **settings)


@pytest.mark.parametrize(
    ("name", "stamp"),
    [
        ("stamp", lambda time, hours: time.strftime("%y%m%d%H%M")),
        ("stamp", lambda time, hours: time.strftime("%y%m%d%H%M%S")),
        ("elapsed", lambda time, hours: f"{hours}:00:00"),
        ("period_end", lambda time, hours: (time + pd.Timedelta("1h")).isoformat()),
    ],
)
def test_short_years_long_clocks_and_ends_keep_the_time_of_day(name, stamp, tmp_path):
    rows = (f"{stamp(time, i)},{x}" for i, (time, x) in enumerate(sunlight().items()))
    (tmp_path / "log.csv").write_text("\n".join([f"{name},ghi", *rows]))
    assert_days(traces.read(tmp_path / "log.csv", "ghi"))


@pytest.mark.parametrize(
    ("counts", "total"),
    [
        ([0, 500, 502, 505, 507], 7),  # the meter was off at first
        ([0, 2, 4, 7, 9], 9),  # it truly began at 0
        ([3, 5, 0, 0, 8, 11, 13], 10),  # it drops out while the count is still small
        ([0, 1, 2, 0, 0, 0, 0, 0, 3, 6, 8], 10),  # it is reset for the night after a dull day
        ([10, 13, 15, 0, 2, 5], 10),  # it is reset
    ],
)
def test_a_counter_at_zero(counts, total):
    series = pd.Series(counts, pd.date_range("2024-05-01", periods=len(counts), freq="h"))
    assert traces.read(series, readings="counter").to_trace().amounts.sum() == pytest.approx(total)


@pytest.mark.parametrize("slot", ["1h", "12h", "1 day"])
def test_a_log_from_noon_to_noon_keeps_its_rate(read, slot):
    stamps = pd.date_range("2024-05-01 11:30", "2024-05-07 11:29", freq="20min")
    stamps = stamps[(stamps.hour >= 8) & (stamps.hour < 16)]  # 24 a day, with long silent nights
    amounts = read("\n".join(map(str, stamps)), readings="events").to_trace(slot=slot).amounts
    assert amounts.mean() * (24 * HOUR / pd.Timedelta(slot)) == pytest.approx(24)
