from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import esjax
from esjax import traces
from tests.systems import shared
from tests.traces.scenarios import real_file

VALUES = [0.5, 12.25, 1013.0, 7.0, 3.5, 0.0]
ROWS = [f"2024-03-01 0{hour}:00,{value}" for hour, value in enumerate(VALUES)]
CLEAN = "time,lux\n" + "\n".join(ROWS) + "\n"

pytestmark = pytest.mark.filterwarnings("ignore::esjax.traces.reading.TraceWarning")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("traces") / "log.csv"

    def read(content, *arguments, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return traces.read(path, *arguments, **options)

    return read


@pytest.mark.parametrize(
    ("name", "column", "step", "rows", "figures", "flaws"),
    [
        ("tmy3_greensboro.csv", 4, 3600, 8760, (0, 1013, 178.7903), (0, 0)),
        ("nsrdb_psm3_2017.csv", 6, 1800, 17520, (0, 1058, 199.6406), (0, 0)),
        ("pvgis_tmy.csv", 3, 3600, 8760, (0, 971, 163.9111), (0, 0)),
        ("pvgis_tmy.epw", 13, 3600, 8760, (0, 971, 163.9111), (0, 0)),
        ("surfrad_alamosa.dat", 8, 60, 1440, (-4.4, 580.3, 140.3685), (822, 0)),
        ("midc_20181014.txt", 2, 60, 1440, (-9.22753, 885.436, 125.1884), (790, 0)),
        ("elb_request_count.csv", 1, 300, 4032, (1, 656, 61.8371), (0, 8)),
    ],
)
def test_real_files_give_their_published_figures(name, column, step, rows, figures, flaws):
    facts = real_file(name, None).facts()
    assert (facts["position"], facts["step_seconds"], facts["rows"]) == (column, step, rows)
    assert (facts["min"], facts["max"], facts["mean"]) == pytest.approx(figures, abs=1e-4)
    assert (facts["negative"], facts["gap_rows"]) == flaws


def test_epw_marks_and_hours():
    with pytest.raises(esjax.InputError, match="no readings"):
        traces.read(shared("traces/pvgis_tmy.epw"), "etr")
    epw, table = (real_file(f"pvgis_tmy.{form}", None).to_trace() for form in ("epw", "csv"))
    np.testing.assert_allclose(epw.amounts, table.amounts)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        ("Relev\u00e9 du capteur\n\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t").upper(),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1013", "1.013"),
        CLEAN.replace("1013.0", '"1,013.0"'),
        CLEAN.replace("\n", ",,\n,,,\n\n"),
        "Logger 7,serial,12\n" + CLEAN + "Total,1036.25\nExported in 2024\n",
        CLEAN.replace("lux\n", "lux\nUTC,lx\n"),
        CLEAN.replace("lux\n", "lux\n,-\n"),
        CLEAN.replace(ROWS[3], "# restart\ntime,lux\n" + ROWS[3]),
        "time,lux\n" + "\n".join(reversed(ROWS)),
        CLEAN.replace("2024-03-01", "01.03.2024"),
        CLEAN.replace("time", "date,time").replace("01 ", "01,"),
        ",time,lux\n" + "\n".join(f"{i},{row}" for i, row in enumerate(ROWS)),
        "time,lux\n" + "\n".join(f'"r{i}",{row}' for i, row in enumerate(ROWS)),
        '"TOA5","site","CR1000","7"\n' + CLEAN.replace("lux\n", "lux\nTS,\n,Avg\n"),
        CLEAN.replace("2024-03-01 ", "")
        .replace(":00,", ":00:00.123 -> ")
        .replace("time,", "00:00:00.001 -> "),
        CLEAN.replace("time", "time,uptime").replace(":00,", ":00,0:00:07,"),
        "unix,lux\n" + "\n".join(f"{1709251200 + 3600 * i},{x}" for i, x in enumerate(VALUES)),
    ],
)
def test_untidy_files_read_as_the_clean_one(read, content):
    for column in ("Lux", None):
        found = read(content, column)
        assert found.values.tolist() == VALUES
        assert (found.facts()["step_seconds"], found.facts()["gap_rows"]) == (3600, 0)


@pytest.mark.parametrize(
    "content",
    ["\n".join(ROWS), "0.5\n12.25\n1013\n7\n3.5\n0", "Light (lux)\n0,5\n12,25\n1013\n7\n3,5\n0\n"],
)
def test_files_without_a_header_or_a_time(read, content):
    assert read(content).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "column", "cause"),
    [
        ("", None, "no rows"),
        ("just words\n", None, "no rows"),
        (b"PK\x03\x04", None, "workbook"),
        (CLEAN, "luxx", "did you mean 'lux'"),
        (CLEAN, 5, "no column 5"),
        ("a,b\n5,2\n3,4\n", None, "0 a, 1 b"),
        ("1,5\n2,5\n3,5\n", None, "one number or two columns"),
        ("t;x\n1;1,013\n2;512\n", "x", "line 2 .* decimals or for thousands"),
        (CLEAN.replace("7.0", "ERR"), None, "line 5 has 'ERR'"),
        (CLEAN.replace("0.5", "ERR"), None, "line 2 has 'ERR'"),
        ("lux\n#DIV/0!\n2\n3\n", None, "line 2 has '#DIV/0!'"),
        (CLEAN.replace("7.0", "inf"), None, "line 5 has 'inf'"),
        (CLEAN.replace("7.0", "7,5"), None, "line 5 has more than 2 cells"),
        (CLEAN.replace("7.0", '"7.0'), None, "quotation mark"),
        ("id,power\n1,2,5\n2,5,25\n3,8,75\n", "power", "line 2 has more than 2 cells"),
        ("Wind speed Power Temp\n1 2 3\n4 5 6\n", "Power", "give a position"),
        ("t\tx\n1\t1.013\n2\t998\n", "x", "decimals or for thousands"),
        ("time,lux,g\n0:00,5,1\n1:00,6,1\n", None, "1 lux, 2 g"),
        ("".join(f"{h}:00:00 => {h}.5,21\n" for h in range(9)), None, "a time and a reading"),
        ("x" + ",1" * 3000, None, "limits"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(read, content, column, cause):
    with pytest.raises(esjax.InputError, match=cause):
        read(content, column)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("# t x temp\n0 10 20\n1 11 21\n", [10, 11]),
        ("a,x\n,5\n2,6\n3,7\n4,8\n,9\n", [5, 6, 7, 8, 9]),
        ("x,b\n1,1\n2,2\n3,3\n4,off\n", [1, 2, 3, 4]),
        ("t,x,y\n0:00,,\n1:00,1,1\n2:00,2,2\n3:00,3,3\n4:00,,\n", [np.nan, 1, 2, 3, np.nan]),
        ("t;x\n31-Okt-24 23:00;1\n" + "01-Nov-24 00:00;2\n" * 3, [1, 2, 2, 2]),
        ("Roof\nsite,x\nRoof,5\nYard,6\nRoof,7\n", [5, 6, 7]),
        ("name,x\nMax,1\nBob,2\nMin,3\nSumme,6\n", [1, 2, 3]),
        ("t,x\nSat Jun 01 00:00:00 2024,7\nSat Jun 01 01:00:00 2024,8\n", [7, 8]),
    ],
)
def test_rows_at_the_ends_are_kept_and_names_stay_with_their_columns(read, content, values):
    np.testing.assert_array_equal(read(content, "x").values, values)


@pytest.mark.parametrize(
    "form",
    [
        "%Y%m%d%H",
        "%Y-%m-%dT%H:%M:%S-0700",
        "%Y-%m-%d %H:%M+02",
        "%m/%d/%Y %I:%M %p",
        "%Y-%m-%d,%H",
        "%Y/%m/%d %I:%M:%S %p GMT-5",
        "%Y-%m-%d_%H-%M-%S",
        "%d.%m.%Y %H:%M CEST",
        "%y/%m/%d %H:%M",
        "%d/%m/%y %I:%M %p",
    ],
)
def test_local_days_survive_a_wrong_stamp(read, form):
    hours = [datetime(2024, 6, 1) + timedelta(hours=hour) for hour in range(5, 96)]
    hours[40] += timedelta(days=10)
    header = "date,hour,x\n" if "," in form else "time,x\n"
    trace = read(header + "".join(f"{hour:{form}},{hour.hour}\n" for hour in hours)).to_trace()
    assert (trace.period, trace.amounts.tolist()) == (24, list(range(24)) * 3)


def logged(hours):
    """A log whose reading is the hour of the day."""
    times = [datetime(2024, 6, 1) + timedelta(hours=float(hour)) for hour in hours]
    return "time,x\n" + "".join(f"{time:%Y-%m-%d %H:%M:%S},{time.hour}\n" for time in times)


@pytest.mark.parametrize(
    "hours",
    [
        np.r_[0:100, 88:240],  # two downloads overlap
        np.sort(np.r_[0:240, 5.25:100:12]),  # events between the steps
        np.r_[0:60, 132:240],  # off from noon to noon
    ],
)
def test_every_day_keeps_its_hours(read, hours):
    assert read(logged(hours)).to_trace().amounts.tolist() == list(range(24)) * 10


@pytest.mark.parametrize("form", ["%d.%m.%y", "%m/%d/%y", "%y-%m-%d"])
def test_short_years_hide_no_gap(read, form):
    hours = [datetime(2024, 6, 1) + timedelta(hours=int(x)) for x in np.r_[0:48, 96:144]]
    assert read("".join(f"{x:{form} %H:%M},1\n" for x in hours)).facts()["gap_rows"] == 48


def test_a_drifting_step_keeps_the_time_of_day(read):
    days = read(logged(np.arange(0, 240, 60.6 / 3600))).to_trace(slot="1h", mean=11.5).amounts
    np.testing.assert_allclose(days[-24:], range(24), atol=0.7)


def test_clocks_that_tell_no_time_of_day(read):
    with pytest.raises(esjax.InputError, match="at row 101 the clock goes back"):
        read(logged(np.r_[0:100, -999:-900])).to_trace()
    uptime = "time,x\n" + "".join(f"{3_600_000 * hour},1\n" for hour in range(100))
    assert read(uptime).facts()["step_seconds"] is None


def test_flaws_are_counted_and_handled_by_the_chosen_rule(read):
    cells = {
        0: "2",
        1: "",
        2: "4",
        3: "-9999",
        4: "6",
        6: "8",
        7: "-1",
        8: "777",
        9: "NaN",
        10: "3",
    }
    found = read("t,x\n" + "".join(f"{h}:00,{x}\n" for h, x in cells.items()), missing_values=[777])
    assert [found.facts()[name] for name in ("missing", "gap_rows", "negative")] == [4, 1, 1]
    assert found.to_trace().amounts.tolist() == [2, 3, 4, 5, 6, 7, 8, 0, 1, 2, 3]
    assert found.to_trace(missing="zero").amounts.tolist() == [2, 0, 4, 0, 6, 0, 8, 0, 0, 0, 3]
    assert found.to_trace(negative="missing").amounts[7] == 6.75
    for rule in ("missing", "negative"):
        with pytest.raises(esjax.InputError, match=f"^{rule}"):
            found.to_trace(**{rule: "error"})


def test_resampling_keeps_totals_and_scaling_reaches_the_mean(read):
    found = read(CLEAN)
    assert found.to_trace(slot="2h").amounts.tolist() == [12.75, 1020, 3.5]
    assert found.to_trace(slot=1800, scale=2).amounts.tolist() == np.repeat(VALUES, 2).tolist()
    assert found.to_trace(slot="25min").amounts.sum() == pytest.approx(sum(VALUES))
    assert found.to_trace(mean=13).amounts.mean() == pytest.approx(13)


PIECES = [
    *',;\t \n"#-.:0e',
    "\n\n",
    "9" * 30,
    "1e999",
    "24:00",
    "99/99/9999",
    "Total",
    "\x00",
    "NA",
]


@settings(max_examples=100)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 40), st.sampled_from(PIECES))))
def test_damaged_files_are_read_or_refused(read, edits):
    text = CLEAN
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    try:
        found = read(text)
        assert "as read" in found.describe()
        assert np.all(found.to_trace(mean=3).amounts >= 0)
    except esjax.InputError:
        pass
