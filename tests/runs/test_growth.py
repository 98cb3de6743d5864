"""A study that grows runs only what is new, and one that changes reuses nothing stale."""

import csv

import numpy as np
import pytest

import esjax
from esjax import cli
from esjax.learn.trainer import Trainer
from esjax.scenario import schema
from tests.systems import assert_same

SYSTEM = """
[system]
data_buffer = 5
energy_buffer = 8
data = [{ kind = "poisson", mean = 0.5 }, { kind = "poisson", mean = 0.4 }]
energy = { kind = "poisson", mean = 4 }
"""
LEARNER = '[[policy]]\nkind = "q_learning"\nsteps = 20_000\n'
OTHERS = '[[policy]]\nkind = "optimal"\n[[policy]]\nkind = "greedy"\n'


def scenario(seeds, means, policies):
    run = f"[run]\nseeds = {seeds}\neval_steps = 2000\neval_envs = 4\ncurve_points = 2\n"
    return f'{SYSTEM}{run}[sweep]\n"data.0.mean" = {means}\n{policies}'


@pytest.fixture
def run(tmp_path):
    def run(text, out="out", *flags):
        (tmp_path / "s.toml").write_text(text)
        return cli.main(["run", f"{tmp_path}/s.toml", "--out", f"{tmp_path}/{out}", *flags])

    return run


@pytest.fixture
def trained(monkeypatch):
    """The runs that are trained during the test, each as node 0's data rate and its seed."""
    runs, start = set(), Trainer.start

    def spy(trainer):
        env, _, _, members, seeds = trainer.runs
        runs.update(
            (round(env[int(x)].data[0].mean() - 0.4, 2), int(y)) for x, y in zip(members, seeds)
        )
        return start(trainer)

    monkeypatch.setattr(Trainer, "start", spy)
    return runs


def files(folder):
    names = ("*.csv", "policies/*")
    return {str(x.relative_to(folder)): x for name in names for x in folder.glob(name)}


def test_more_seeds_policies_and_points_give_the_tables_of_a_fresh_run(run, tmp_path, trained):
    assert run(scenario(2, [0.5], LEARNER)) == 0
    trained.clear()
    grown = scenario(3, [0.3, 0.5], OTHERS + LEARNER)
    assert run(grown) == 0
    assert trained == {(0.3, 0), (0.3, 1), (0.3, 2), (0.5, 2)}
    assert run(grown, "fresh") == 0
    found, fresh = files(tmp_path / "out"), files(tmp_path / "fresh")
    assert found.keys() == fresh.keys()
    for name, path in found.items():
        if path.suffix == ".csv":
            assert path.read_text() == fresh[name].read_text()
        else:
            assert_same(esjax.load_policy(path), esjax.load_policy(fresh[name]))


def test_overwriting_discards_only_what_no_longer_applies(run, tmp_path, trained, capsys):
    assert run(scenario(2, [0.3, 0.5], LEARNER)) == 0
    trained.clear()
    for smaller in (scenario(1, [0.3, 0.5], LEARNER), scenario(2, [0.4, 0.5], LEARNER)):
        assert run(smaller) == 2
        assert "--overwrite" in capsys.readouterr().err
    assert run(smaller, "out", "--overwrite") == 0
    assert trained == {(0.4, 0), (0.4, 1)}
    assert len(list(tmp_path.glob("out/records/*.json"))) == 4


def test_the_tail_of_the_delay_goes_with_the_percentiles(run, tmp_path):
    text = scenario(1, [0.5], '[[policy]]\nkind = "greedy"\n')
    assert run(text.replace("[run]", "[run]\npercentiles = [90]")) == 0
    assert (tmp_path / "out" / "delay_tail.csv").exists()
    assert run(text) == 0
    assert not list(tmp_path.glob("out/delay_tail.*"))


def test_a_saved_policy_that_differs_only_in_a_setting_is_not_taken_for_the_old(run, tmp_path):
    def cost():
        text = (tmp_path / "out" / "summary.csv").read_text()
        return float(next(csv.DictReader(text.splitlines()))["cost"])

    text = scenario(2, [0.9], '[[policy]]\nkind = "saved"\nfile = "p.npz"\n')
    esjax.save_policy(esjax.Greedy("queue"), tmp_path / "p.npz")
    assert run(text) == 0
    before = cost()
    esjax.save_policy(esjax.Greedy("requirement"), tmp_path / "p.npz")
    assert run(text) == 2
    assert run(text, "out", "--overwrite") == 0
    assert cost() != before


def test_a_trace_with_the_same_values_and_another_step_has_another_key(tmp_path):
    pytest.importorskip("pandas")
    energy = {"kind": "trace", "file": "sun.csv", "mean": 3}
    system = {"data": [{"kind": "poisson", "mean": 1}], "data_buffer": 4, "energy_buffer": 9}
    source, keys = {"system": system | {"energy": energy}, "policy": [{"kind": "greedy"}]}, set()
    for minutes in (60, 30):
        times = np.datetime64("2020-01-01T00:00") + minutes * np.arange(24 * 7 * 8)
        rows = (f"{time},{i % 5}\n" for i, time in enumerate(times))
        (tmp_path / "sun.csv").write_text("time,harvest\n" + "".join(rows))
        keys.add(schema.check(source, tmp_path).jobs[0].keys)
    assert len(keys) == 2
