"""Folders of formats 2 and 3 open whole. Their releases made the samples; never rewrite them."""

import csv
import json
import runpy
import shutil

import pytest

import esjax
from esjax import cli
from esjax.learn.trainer import Trainer
from esjax.runs import scoring
from tests.systems import SAMPLES


@pytest.fixture(autouse=True)
def _blank_figures(monkeypatch):
    monkeypatch.setattr("esjax.runs.report.figures.rendered", lambda *_: b"blank")


def tolerance(row, rel):
    """Threshold tuning is a random search of a few trials, whose random streams have changed.

    A resumed run is thus like another seed, and the stored seeds differ by up to 29%. No tighter
    bound can hold against an earlier release. Within one, resuming is exact, as is checked in
    tests/learn/test_trainer.py.
    """
    return 3 * rel if row["policy"] == "threshold_tuning" else rel


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def run(tmp_path):
    shutil.copytree(SAMPLES / "folder_2", tmp_path, dirs_exist_ok=True)
    return lambda out: cli.main(["run", f"{tmp_path}/scenario.toml", "--out", f"{tmp_path}/{out}"])


def test_a_finished_folder_keeps_every_number_and_policy(run, tmp_path, compiled):
    before = {x.name: x.read_bytes() for x in tmp_path.glob("done/policies/*")}
    assert run("done") == 0
    for table in ("results", "summary", "nodes"):
        new, old = (rows(x / "done" / f"{table}.csv") for x in (tmp_path, SAMPLES / "folder_2"))
        # That release repeated the other methods for each of cross-entropy's populations.
        swept = "policy.cross_entropy.population"
        old = [x for x in old if x["point"] == "0" or x["policy"] == "cross_entropy"]
        old = [x if x["policy"] == "cross_entropy" else x | {swept: ""} for x in old]
        for found, stored in zip(new, old, strict=True):
            for name, text in stored.items():
                if name == "cautions":  # there are more of them now
                    assert text in found[name]
                elif found[name] != text:
                    assert float(found[name]) == pytest.approx(float(text), rel=1e-6), name
    assert {x.name for x in tmp_path.glob("done/policies/*")} == set(before)
    assert not [name for name in compiled if "score" in name or "advance" in name]
    assert not list(tmp_path.glob("done/records/*_*"))
    searches = [x for x in rows(tmp_path / "done/summary.csv") if x["policy"] == "cross_entropy"]
    assert [x["generations"] for x in searches] == ["20", "10"]
    assert searches[1]["converged"] == "false"
    assert json.loads((tmp_path / "done" / "run.json").read_text())["format"] == 4


@pytest.mark.slow
def test_a_stopped_folder_goes_on_from_the_checkpoint_of_every_learner(run, tmp_path, capsys):
    assert run("stopped") == 0
    said = capsys.readouterr().err
    assert (said.count("continuing training"), said.count("continuing a solve")) == (9, 1)
    found, stored = (rows(tmp_path / x / "results.csv") for x in ("stopped", "done"))
    # That release repeated the other methods for each of cross-entropy's populations.
    stored = [x for x in stored if x["point"] == "0" or x["policy"] == "cross_entropy"]
    assert [x["steps"] for x in found] == [x["steps"] for x in stored]
    for new, old in zip(found, stored):
        assert float(new["cost"]) == pytest.approx(float(old["cost"]), rel=tolerance(new, 0.1))


def test_a_saved_policy_that_was_replaced_since_is_noticed(run, tmp_path, capsys):
    split = esjax.load_policy(tmp_path / "saved.npz").split
    other = "queue" if split == "requirement" else "requirement"
    esjax.save_policy(esjax.Greedy(other), tmp_path / "saved.npz")
    assert run("done") == 2
    assert "has changed" in capsys.readouterr().err


@pytest.mark.parametrize("sample", ["sizing_2", "sizing_3"])
def test_a_sizing_folder_gives_its_design_with_no_new_search(sample, tmp_path, monkeypatch):
    shutil.copytree(SAMPLES / sample, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr("esjax.sizing.search.Search.point", None)
    assert cli.main(["size", f"{tmp_path}/site.toml", "--out", f"{tmp_path}/done"]) == 0
    tables = (rows(x / "done" / "frontier.csv") for x in (tmp_path, SAMPLES / sample))
    for found, stored in zip(*tables, strict=True):
        assert found.items() >= stored.items()


def assert_same_costs(found, stored, rel):
    """Compares two results.csv files by run. A run may be repeated for each point in either."""

    def costs(path):
        names = "policy", "seed", "system", "policy.max_weight.battery_weight"
        return {
            tuple(row.get(x) for x in names[: 3 + (row["policy"] == "max_weight")]): row
            for row in rows(path / "results.csv")
        }

    found, stored = costs(found), costs(stored)
    assert found.keys() == stored.keys()
    for run, row in stored.items():
        assert found[run]["steps"] == row["steps"]
        if run[::2] != ("greedy", "varied"):  # it now waits for the price of an age's update
            assert float(found[run]["cost"]) == pytest.approx(
                float(row["cost"]), tolerance(row, rel)
            )


@pytest.fixture
def started(monkeypatch):
    """The class of each learner that trains during the test, and whether it had a checkpoint."""
    runs, run = [], Trainer.run

    def spy(trainer, start, *more):
        runs.append((type(trainer.runs.learner).__name__, bool(start.done.all())))
        return run(trainer, start, *more)

    monkeypatch.setattr(Trainer, "run", spy)
    return runs


@pytest.mark.parametrize("sample", ["folder_3", "compare_3"])
def test_the_tables_and_policies_of_format_3_load(sample):
    results = esjax.load_results(SAMPLES / sample / "done")
    stored = rows(SAMPLES / sample / "done" / "results.csv")
    assert set(results.runs.policy) == {row["policy"] for row in stored}
    for file in {row["file"] for row in stored} - {""}:
        assert isinstance(esjax.load_policy(SAMPLES / sample / "done" / file), esjax.Policy)


def test_a_finished_folder_of_format_3_keeps_its_runs(tmp_path, started, compiled):
    shutil.copytree(SAMPLES / "folder_3", tmp_path, dirs_exist_ok=True)
    esjax.run(tmp_path / "scenario.toml", out=tmp_path / "done")
    assert_same_costs(tmp_path / "done", SAMPLES / "folder_3" / "done", rel=1e-9)
    assert not started
    assert not [name for name in compiled if "score" in name]
    names = ({x.name for x in y.glob("done/policies/*")} for y in (tmp_path, SAMPLES / "folder_3"))
    assert next(names) == next(names)
    assert not list(tmp_path.rglob("*.kept*"))


@pytest.mark.slow
def test_a_stopped_folder_of_format_3_goes_on_from_every_checkpoint(tmp_path, started, capsys):
    shutil.copytree(SAMPLES / "folder_3", tmp_path, dirs_exist_ok=True)
    esjax.run(tmp_path / "scenario.toml", out=tmp_path / "stopped")
    assert [resumed for _, resumed in started] == [True] * 9
    assert "continuing a solve" in capsys.readouterr().err
    assert_same_costs(tmp_path / "stopped", tmp_path / "done", rel=0.1)


@pytest.fixture
def compare(tmp_path):
    shutil.copytree(SAMPLES / "compare_3", tmp_path, dirs_exist_ok=True)
    return runpy.run_path(str(tmp_path / "study.py"))["compare"]


def test_a_comparison_of_format_3_keeps_its_built_in_runs(compare, tmp_path, started, monkeypatch):
    scored, scores = set(), scoring.scores

    def spy(batch, *more, **named):
        scored.update((job.policy, job.point) for job, _ in batch)
        return scores(batch, *more, **named)

    monkeypatch.setattr(scoring, "scores", spy)
    compare(tmp_path / "done")
    assert not started
    assert scored == {(0, 0), (0, 1), (2, 1)}  # the user's policy, and greedy with an age node
    assert_same_costs(tmp_path / "done", SAMPLES / "compare_3" / "done", rel=0.1)
    scored.clear()
    compare(tmp_path / "done")
    assert not scored


def test_a_comparison_of_format_3_refuses_other_settings(compare, tmp_path):
    with pytest.raises(esjax.InputError, match="another scenario's results"):
        compare(tmp_path / "done", seed=1)


@pytest.mark.slow
def test_a_stopped_comparison_of_format_3_goes_on(compare, tmp_path, started):
    compare(tmp_path / "stopped")
    assert [resumed for _, resumed in started] == [True] * 4
    assert_same_costs(tmp_path / "stopped", tmp_path / "done", rel=0.1)
