"""The command: its folder, and how it goes on after a real process was stopped."""

import contextlib
import csv
import io
import json
import os
import re
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import esjax
from esjax import cli
from esjax.arrays import devices
from esjax.learn.trainer import Trainer
from esjax.runs import startup
from esjax.scenario import schema
from tests.systems import SAMPLES, poisson

SCENARIO = """
[system]
data_buffer = 14
energy_buffer = 14
data = [{ kind = "poisson", mean = 1.5 }, { kind = "poisson", mean = 1.0 }]
energy = { kind = "poisson", mean = 13 }

[run]
seeds = 3
eval_steps = 5000
curve_points = 0
checkpoint_seconds = 0

[sweep]
"data.0.mean" = [1.0, 1.5]

[[policy]]
kind = "q_learning"
name = '=SUM($A$1, "_x") ../y'
steps = 2e6

[[policy]]
kind = "optimal"
rtol = 1e-11
atol = 0
"""


def start(folder, out, *flags, **options):
    command = [sys.executable, "-m", "esjax", "run", "s.toml", "--out", str(out), "--devices", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*command, *flags], cwd=folder, **pipes, **options)


def run_here(folder, out):
    """The status and the words of the command in this process, which has three devices."""
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        return cli.main(["run", str(folder / "s.toml"), "--out", str(out)]), said.getvalue()


def finish(run):
    output, errors = run.communicate(timeout=300)
    assert run.returncode == 0, errors
    return output + errors


def run_to_checkpoint(home, out, policy, point, seed):
    """Starts the command, and returns once it has saved a new checkpoint of this run."""
    file = out / "checkpoints" / f"{stored_name(home, policy, point, seed)}.npz"

    def written():
        return file.exists() and file.stat().st_mtime_ns

    before, run = written(), start(home, out)
    while written() == before:
        assert run.poll() is None, run.communicate()
        time.sleep(0.001)
    return run


def stop(run, number):
    """Sends a signal, and gives what the process had said."""
    run.send_signal(number)
    errors = run.communicate()[1]
    assert run.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in errors
    return errors


def stored_name(home, policy, point, seed):
    """The name in the store of one run of the scenario."""
    jobs = schema.check(schema.parse(SCENARIO, "s"), home).jobs
    return next(x for x in jobs if (x.policy, x.point) == (policy, point)).name(seed)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with the scenario, and an unbroken run of it in `whole`."""
    home = tmp_path_factory.mktemp("runs")
    (home / "s.toml").write_text(SCENARIO)
    status, said = run_here(home, home / "whole")
    assert status == 0, said
    (home / "printed.txt").write_text(said)
    return home


def assert_whole(home, out):
    assert (out / "results.csv").read_text() == (home / "whole" / "results.csv").read_text()


def test_the_result_folder(home):
    out = home / "whole"
    results, summary = rows(out / "results.csv"), rows(out / "summary.csv")
    assert (len(results), len(summary)) == (12, 4)
    assert results[0]["policy"] == "'" + '=SUM($A$1, "_x") ../y'
    costs = [float(row["cost"]) for row in results[6:9]]
    assert float(summary[2]["cost"]) == pytest.approx(np.mean(costs))
    assert float(summary[2]["cost_ci95"]) == pytest.approx(
        4.3027 * np.std(costs, ddof=1) / 3**0.5, 1e-4
    )
    policy = esjax.load_policy(out / results[6]["file"])
    gap = 100 * (esjax.exact_cost(poisson(), policy) / 1.350702 - 1)
    assert float(summary[2]["gap_percent"]) == pytest.approx(gap, abs=2)
    assert {path.name for path in out.glob("*.png")} == {"cost.png", "policy.png"}
    assert json.loads((out / "run.json").read_text())["scenario"]["run"]["seeds"] == 3
    assert "gap to optimum" in (home / "printed.txt").read_text()


@pytest.fixture(scope="module")
def stopped(home):
    """A folder whose training each signal has stopped in turn. A busy one keeps others out."""
    out = home / "stopped"
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        run = run_to_checkpoint(home, out, 0, 1, 2)
        if number == signal.SIGKILL:
            run.send_signal(signal.SIGSTOP)
            status, said = run_here(home, out)
        assert ("continuing training" in stop(run, number)) == (number != signal.SIGINT)
    assert (status, "another run is using it" in said) == (2, True)
    return out


def test_a_run_survives_every_kind_of_stop(home, stopped):
    out = shutil.copytree(stopped, home / "resumed")
    assert "continuing training" in stop(run_to_checkpoint(home, out, 1, 0, None), signal.SIGKILL)
    status, said = run_here(home, out)
    assert (status, "continuing a solve" in said) == (0, True)
    assert_whole(home, out)


@pytest.mark.filterwarnings("ignore:os.fork")  # the child only sets a limit and calls exec
def test_a_full_disk_and_damage_spare_finished_work(home, stopped):
    out = shutil.copytree(stopped, home / "troubled")
    first, third = (stored_name(home, 0, 0, seed) for seed in (0, 2))
    (out / "records").mkdir()
    for file in home.glob(f"whole/records/{first}.*"):
        shutil.copy(file, out / "records")
    finished = (out / "records" / f"{first}.npz").stat().st_mtime_ns
    full = start(
        home, out, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9999, 9999))
    )
    assert "finished work is kept" in full.communicate()[1]
    assert full.returncode == 1

    os.truncate(out / "checkpoints" / f"{third}.npz", 1000)
    status, said = run_here(home, out)
    assert (status, "is damaged" in said) == (0, True)
    assert (out / "records" / f"{first}.npz").stat().st_mtime_ns == finished
    assert_whole(home, out)


@pytest.mark.slow
def test_two_hosts_give_the_results_of_one(home):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    flags = ["--coordinator", address, "--processes", "2", "--process-id"]
    runs = [start(home, f"host{number}", *flags, str(number)) for number in (0, 1)]
    assert ["Results are in" in finish(run) for run in runs] == [True, False]
    assert_whole(home, home / "host0")
    assert len(json.loads((home / "host0" / "run.json").read_text())["devices"]) == 4
    assert not (home / "host1").exists()


def test_slurm_is_detected(monkeypatch):
    assert startup.join_hosts() == []
    monkeypatch.setenv("SLURM_STEP_NODELIST", "localhost")
    monkeypatch.setenv("SLURM_NTASKS", "2")
    calls = []
    monkeypatch.setattr("jax.distributed.initialize", lambda *given, **_: calls.append(given))
    startup.join_hosts()
    assert calls == [(None, None, None)]


@pytest.fixture
def stored(tmp_path):
    """A folder of format 1, stopped in the middle of training. Never rewrite the sample."""
    shutil.copytree(SAMPLES / "folder_1", tmp_path, dirs_exist_ok=True)
    return ["run", str(tmp_path / "scenario.toml"), "--out", str(tmp_path / "stopped")]


def test_a_stored_folder_resumes_to_its_stored_results(stored, tmp_path, capsys):
    assert cli.main(stored) == 0
    assert "continuing training from a checkpoint" in capsys.readouterr().err
    for found, expected in zip(
        *(rows(tmp_path / x / "results.csv") for x in ("stopped", "")), strict=True
    ):
        assert found.keys() >= expected.keys()
        assert float(found["cost"]) == pytest.approx(float(expected["cost"]), rel=0.05)
    assert (tmp_path / "stopped" / "learning.png").exists()


@pytest.mark.slow
def test_a_stopped_run_of_each_learner_finishes_with_the_defaults_it_began_with(tmp_path, capsys):
    shutil.copytree(SAMPLES / "learners_1", tmp_path, dirs_exist_ok=True)
    assert cli.main(["run", str(tmp_path / "scenario.toml"), "--out", f"{tmp_path}/stopped"]) == 0
    said = capsys.readouterr().err
    assert said.count("continuing training from a checkpoint") == 6
    assert "5_0_0.npz is of a learner that no longer exists" in said
    assert [x.name for x in tmp_path.glob("stopped/checkpoints/*")] == ["5_0_0.npz"]
    found, expected = (rows(tmp_path / x / "results.csv") for x in ("stopped", ""))
    # That release repeated the other methods for each of cross-entropy's populations.
    expected = [x for x in expected if x["point"] == "0" or x["policy"] == "cross_entropy"]
    assert [row["steps"] for row in found] == [row["steps"] for row in expected]
    for new, old in zip(found, expected):
        cost, stored = float(new["cost"]), float(old["cost"])
        if new["policy"] == "threshold_tuning":
            # It is a random search of a few trials, whose random streams have changed since.
            assert cost < 1.1 * stored
        else:
            assert cost == pytest.approx(stored, rel=0.1)


def test_a_stored_folder_whose_trace_had_no_known_time_is_scored_again(tmp_path):
    shutil.copytree(SAMPLES / "traces_1", tmp_path, dirs_exist_ok=True)
    assert cli.main(["run", str(tmp_path / "scenario.toml"), "--out", f"{tmp_path}/done"]) == 0
    (row,) = rows(tmp_path / "done" / "summary.csv")
    assert (float(row["arrived"]), row["warmup"]) == (pytest.approx(1, abs=0.1), "1200")


@pytest.mark.slow
def test_an_idle_accelerator_is_named_and_a_sweep_of_populations_is_one_batch(
    stored, tmp_path, capsys, monkeypatch
):
    text = (tmp_path / "scenario.toml").read_text()
    text = text[: text.index("[[policy]]")].replace("curve_points = 2", "curve_points = 0")
    text += """
[sweep]
"policy.cross_entropy.population" = [8, 100]
"policy.cross_entropy.elite_fraction" = [0.1, 0.3]
[[policy]]
kind = "cross_entropy"
steps = 60_000
[[policy]]
kind = "q_learning"
steps = 1000
"""
    (tmp_path / "scenario.toml").write_text(text)
    batches, start = [], Trainer.start
    monkeypatch.setattr(Trainer, "start", lambda x: batches.append(len(x.runs.seeds)) or start(x))
    with devices.force_vectorized(True):
        assert cli.main([*stored, "--overwrite"]) == 0
    assert batches == [4, 3]  # the one run of Q-learning is repeated on each device
    assert re.search(r"q_learning .* idle; set num_envs", capsys.readouterr().err)
    runs = rows(tmp_path / "stopped" / "results.csv")
    steps = [int(row["steps"]) for row in runs if row["policy"] == "cross_entropy"]
    assert steps == [60_000, 60_000, 100_000, 100_000]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("scenario.toml", "seeds = 1", "seed = 2", "another scenario's results"),
        ("stopped/run.json", '"format": 1', '"format": 5', "result folder format 5"),
        ("stopped/run.json", "{", "", "no readable run.json"),
    ],
)
def test_another_folder_is_left_alone(stored, name, old, new, message, tmp_path, capsys):
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*") if path.is_file()}
    assert cli.main(stored) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in before} == before


def test_overwriting_spares_the_users_own_files(stored, tmp_path):
    text = (tmp_path / "scenario.toml").read_text()
    (tmp_path / "scenario.toml").write_text(text[: text.rindex("[[policy]]")])
    mine = [tmp_path / "stopped" / x for x in ("checkpoints/notes.txt", "policies/best.npz")]
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    assert cli.main([*stored, "--overwrite"]) == 0
    assert [row["policy"] for row in rows(tmp_path / "stopped" / "results.csv")] == ["greedy"]
    assert [path.read_text() for path in mine] == ["mine"] * 2


def test_an_unconverged_optimum_gives_no_gap_and_says_so_each_time(stored, tmp_path, capsys):
    text = (tmp_path / "scenario.toml").read_text()
    text = text[: text.index("[[policy]]")] + '[[policy]]\nkind = "optimal"\nmax_sweeps = 2'
    (tmp_path / "scenario.toml").write_text(text)
    policy = tmp_path / "stopped" / "policies" / "optimal.npz"
    assert cli.main([*stored, "--overwrite"]) == 0
    assert cli.main(stored) == 0
    assert capsys.readouterr().out.count("did not converge") == 2
    assert rows(tmp_path / "stopped" / "summary.csv")[0]["gap_percent"] == ""

    whole = policy.read_bytes()
    policy.write_bytes(whole[:70] + bytes(20) + whole[90:])
    assert cli.main(stored) == 0
    assert esjax.load_policy(policy).complete
