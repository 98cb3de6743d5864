"""Measured files in a scenario, and in `esjax trace`."""

import json
from pathlib import Path

import pytest

import esjax
from esjax import cli
from esjax.scenario import schema
from esjax.scenario.trace_files import TraceEntry, TraceFiles
from tests.systems import shared

HERE = Path(__file__).parent
INPUTS = HERE / "inputs"
RELEASED = json.loads((HERE / "released_digests.json").read_text())


def checked(energy, data=None, folder=INPUTS):
    data = {"kind": "trace"} | data if data else {"kind": "poisson", "mean": 1}
    energy = {"kind": "trace", "mean": 3} | energy
    system = {"data_buffer": 4, "energy_buffer": 4, "data": [data], "energy": energy}
    return schema.check({"system": system, "policy": [{"kind": "greedy"}]}, folder)


@pytest.mark.parametrize("stored", RELEASED, ids=lambda stored: stored["entry"]["file"])
def test_the_first_releases_result_folders_still_know_their_traces(stored):
    name = stored["entry"]["file"]
    files = TraceFiles(HERE if name.startswith("inputs") else shared(name).parents[1])
    files.read(TraceEntry(**stored["entry"]))
    assert files.digests == stored["digests"]


def test_nights_that_were_once_invented_make_another_scenario():
    zero, asleep = (checked({"file": "night_blank.csv", "missing": x}) for x in ("zero", "error"))
    assert zero.files.digests != asleep.files.digests
    assert "48 steps of night set to 0" in asleep.notes[0]


def test_a_scenario_takes_every_setting():
    energy = {"file": "two_motes.csv", "where": {"mote": 1}, "time": "time", "encoding": "ascii"}
    data = {"file": "events_iso.csv", "readings": "events", "slot": "1h", "holdout": False}
    found = checked(energy, data)
    assert found.jobs[0].system.scoring.processes[0].mean() == pytest.approx(4.75)
    assert ["in gaps" in note for note in found.notes] == [False, False, True]


def test_two_sensors_of_one_file_are_read_apart():
    entries = ({"file": "two_motes.csv", "where": {"mote": mote}} for mote in (1, 2))
    assert [x["mean"] for x in checked(*entries).files.digests.values()] == [10, 191.5]


def test_a_doubt_becomes_a_note():
    assert 'readings = "counter"' in checked({"file": "counter.csv"}).notes[1]
    assert len(checked({"file": "counter.csv", "readings": "amount"}).notes) == 1
    assert "shifts the time of day" in checked({"file": "dwd.txt", "step": "1h"}).notes[1]


def test_a_file_with_no_time_says_what_is_lost_and_is_not_paired(tmp_path):
    (tmp_path / "bare.csv").write_text("a,b\n" + "1,5\n3,5\n" * 24)
    bare, timed = {"file": "bare.csv", "column": "a"}, {"file": str(INPUTS / "control_iso.csv")}
    counts, lost = checked(bare, folder=tmp_path).notes
    assert "gaps" not in counts
    assert "no time was understood, so gaps, nights and the time of day cannot be seen" in lost
    with pytest.raises(esjax.InputError, match=r"^system\.data\.0\.time: .* step may differ"):
        checked(timed, bare, tmp_path)
    assert checked(timed, bare | {"step": "1h"}, tmp_path).jobs
    assert checked(bare, bare | {"column": "b"}, tmp_path).jobs


def test_the_command_takes_every_setting(capsys):
    flags = ["--where", "mote=2", "--time", "0", "--readings", "held", "--encoding", "utf-8"]
    assert cli.main(["trace", str(INPUTS / "two_motes.csv"), *flags, "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["readings"], facts["rows"], facts["mean"]) == ("held", 72, 10)
    assert cli.main(["trace", str(INPUTS / "counter.csv"), "--json"]) == 0
    assert 'readings = "counter"' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "is_filled"),
    [
        (["control_iso.csv"], True),
        (["events_iso.csv"], False),
        (["events_iso.csv", "--readings", "events"], False),
    ],
)
def test_the_plot_marks_what_was_filled_in(arguments, is_filled, tmp_path):
    image = pytest.importorskip("matplotlib.image")
    name, *flags = arguments
    assert cli.main(["trace", str(INPUTS / name), *flags, "--plot", str(tmp_path / "a.png")]) == 0
    red, green = image.imread(tmp_path / "a.png").T[:2]
    assert (red - green > 0.5).any() == is_filled
