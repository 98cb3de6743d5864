"""Folders of format 2 open whole. The samples were made by that release; never rewrite them."""

import csv
import json
import shutil

import pytest

import esjax
from esjax import cli
from tests.systems import SAMPLES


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
        tables = (rows(x / "done" / f"{table}.csv") for x in (tmp_path, SAMPLES / "folder_2"))
        for found, stored in zip(*tables, strict=True):
            for name, text in stored.items():
                if found[name] != text:
                    assert float(found[name]) == pytest.approx(float(text), rel=1e-6), name
    assert {x.name for x in tmp_path.glob("done/policies/*")} == set(before)
    assert not [name for name in compiled if "score" in name or "advance" in name]
    assert not list(tmp_path.glob("done/records/*_*"))
    assert json.loads((tmp_path / "done" / "run.json").read_text())["format"] == 3


@pytest.mark.slow
def test_a_stopped_folder_goes_on_from_the_checkpoint_of_every_learner(run, tmp_path, capsys):
    assert run("stopped") == 0
    said = capsys.readouterr().err
    assert (said.count("continuing training"), said.count("continuing a solve")) == (9, 1)
    found, stored = (rows(tmp_path / x / "results.csv") for x in ("stopped", "done"))
    assert [x["steps"] for x in found] == [x["steps"] for x in stored]
    costs = [[float(row["cost"]) for row in table] for table in (found, stored)]
    assert costs[0] == pytest.approx(costs[1], rel=0.1)


def test_a_saved_policy_that_was_replaced_since_is_noticed(run, tmp_path, capsys):
    split = esjax.load_policy(tmp_path / "saved.npz").split
    other = "queue" if split == "requirement" else "requirement"
    esjax.save_policy(esjax.Greedy(other), tmp_path / "saved.npz")
    assert run("done") == 2
    assert "has changed" in capsys.readouterr().err


def test_a_sizing_folder_gives_its_design_with_no_new_search(tmp_path):
    shutil.copytree(SAMPLES / "sizing_2", tmp_path, dirs_exist_ok=True)
    assert cli.main(["size", f"{tmp_path}/site.toml", "--out", f"{tmp_path}/done"]) == 0
    tables = (rows(x / "done" / "frontier.csv") for x in (tmp_path, SAMPLES / "sizing_2"))
    for found, stored in zip(*tables, strict=True):
        assert found.items() >= stored.items()
