"""Damaged and oversized files give a result or an `InputError`, in little memory."""

import gzip
import io
import json
import random
import re
import tracemalloc
import zipfile

import pandas as pd
import pytest

import esjax
from esjax import cli, traces
from tests.traces.scenarios import INPUTS

pytestmark = pytest.mark.filterwarnings("ignore::esjax.traces.reading.TraceWarning")


@pytest.mark.parametrize(
    ("command", "name", "cause"),
    [
        ("trace", "multiindex.csv", "quotation mark that is not closed"),
        ("trace", "bad_offset.zip", "zip archive or workbook that cannot be unpacked"),
        ("trace", "surrogate.json", "JSON that cannot be read: .*surrogates"),
        ("run", "brackets.toml", "system.energy_buffer: .* more than 20 brackets"),
        ("run", "comma_slot.toml", "system.energy.slot: '0,5 h' has a comma"),
        ("run", "bytes.toml", "system.data.0.mean: .* bytes or bits do not cancel"),
        ("run", "per_byte.toml", "system.conversion.0.energy: .* bytes or bits do not cancel"),
    ],
)
def test_one_line_names_the_cause(command, name, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.main([command, str(INPUTS / name)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(cause, line)


def test_a_stray_cell_far_from_a_workbooks_table_is_passed_over():
    assert traces.read(INPUTS / "stray_cell.xlsx").facts()["rows"] == 72


@pytest.mark.parametrize(
    "document",
    [
        [{f"k{i}": i} for i in range(6000)],
        [{"a": {f"k{i}": i}} for i in range(6000)],
        [[1]] * 6000 + [[1] * 6000],
        {"columns": ["a"], "data": [[1]] * 6000 + [[1] * 6000]},
        [{"rows": [{f"k{i}_{j}": 1} for j in range(100)]} for i in range(60)],
    ],
    ids=["keys", "nested keys", "ragged rows", "ragged data", "series"],
)
def test_json_that_would_make_a_huge_table_is_refused_first(document, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(document))
    tracemalloc.start()
    try:
        with pytest.raises(esjax.InputError, match="the limits are"):
            traces.read(tmp_path / "a.json")
        assert tracemalloc.get_traced_memory()[1] < 200e6  # the table's pointers alone are 288 MB
    finally:
        tracemalloc.stop()


PIECES = [
    *(bytes([x]) for x in b',;\t \n"#-+.:0eZT[]{}\x00\xff'),
    *(b"9" * 30, b"1e999", b"24:00", b"99/99/9999", b"null", b"\\ud800", b"PDT-0700", b"+99:99"),
    *(b"latitude: 89.9\n", b"unit: kJ/m2\n", b"(W/h)", b"[[]]", b"32767", b"0001", b"2199"),
]
SAMPLES = ["pvgis_components.csv", "daily_totals.csv", "zone_name_and_offset.json", "arrays.json"]
SAMPLES += ["clocks_sun_utc.csv", "day_counter_dropout.csv", "year_doy_hhmm.csv", "events_iso.csv"]


def mutated(raw, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(min(len(raw), rng.choice([120, len(raw)])) + 1)
        piece = rng.choice([b"", rng.choice(PIECES), rng.choice(PIECES), rng.randbytes(1)])
        raw = raw[:start] + piece + raw[start + rng.choice([0, 1, 1, 4, 40]) :]
    return raw


def damaged_file(rng):
    raw = (INPUTS / rng.choice(SAMPLES)).read_bytes()
    container = rng.choice(["gzip", "zip", "xlsx", "sheet", "parquet", *["plain"] * 10])
    frame, file = pd.read_csv(INPUTS / "daily_totals.csv"), io.BytesIO()
    if container == "gzip":
        raw = gzip.compress(raw, mtime=0)
    elif container == "zip":
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo("log"), raw, zipfile.ZIP_DEFLATED)
        raw = file.getvalue()[::-1]  # so that most damage falls on the directory at the end
        return mutated(raw, rng)[::-1]
    elif container == "parquet":
        raw = frame.to_parquet()
    elif container != "plain":  # a workbook, damaged as an archive or inside its sheet
        with (
            zipfile.ZipFile(INPUTS / "stray_cell.xlsx") as book,
            zipfile.ZipFile(file, "w") as copy,
        ):
            for name in book.namelist():
                part = book.read(name).replace(b"1048576", b"90")
                is_hit = container == "sheet" and "sheet1" in name
                copy.writestr(zipfile.ZipInfo(name), mutated(part, rng) if is_hit else part)
        raw = file.getvalue()
        if container == "sheet":
            return raw
    return mutated(raw, rng)


def try_to_use(path, rng):
    readings = rng.choice([None, None, None, "counter", "events", "held"])
    found = traces.read(path, readings=readings, latitude=rng.choice([None, 50]))
    assert "as read" in found.describe()
    json.dumps(found.facts(), allow_nan=False)
    assert found.to_trace(mean=3, slot="1h").amounts.min() >= 0


def test_every_mutation_of_a_file_is_read_or_refused(tmp_path):
    refused = 0
    for seed in range(100):
        rng = random.Random(seed)
        (tmp_path / "log").write_bytes(damaged_file(rng))
        try:
            try_to_use(tmp_path / "log", rng)
        except esjax.InputError:
            refused += 1
    assert 20 < refused < 90  # both outcomes are exercised
