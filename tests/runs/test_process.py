"""How the command sets up JAX: the cache, and GPUs under Slurm."""

import os
import subprocess
import sys
import types

import jax
import pytest

import esjax
from esjax.runs import startup

PROGRAM = """
import jax, numpy
from esjax.runs import startup
startup.configure(1)
print(jax.config.values["jax_persistent_cache_min_compile_time_secs"])
for size in (1, 2):
    jax.jit(jax.lax.neg)(numpy.ones(size))
"""


def test_the_cache_survives_a_damaged_entry_and_keeps_the_users_minimum_time(tmp_path):
    def run(**more):
        variables = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
        variables |= {"XDG_CACHE_HOME": str(tmp_path)} | more
        command = [sys.executable, "-c", PROGRAM]
        return subprocess.run(command, env=variables, capture_output=True, text=True, check=True)

    assert run().stdout == "0.0\n"
    cut, spared = tmp_path.glob("esjax/jit_neg-*-cache")
    size, written = cut.stat().st_size, spared.stat().st_mtime_ns
    os.truncate(cut, size // 2)
    again = run(JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="1e-9")
    assert again.stdout == "1e-09\n"
    assert spared.stat().st_mtime_ns == written


@pytest.fixture
def calls(monkeypatch):
    """The second task on a node with four GPUs, and what it asks of JAX."""
    for name in ("SLURM_GPUS_PER_TASK", "JAX_LOCAL_DEVICE_IDS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SLURM_STEP_NODELIST", "localhost")
    monkeypatch.setenv("SLURM_NTASKS", "6")
    monkeypatch.setenv("SLURM_LOCALID", "1")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1,2,3")
    made = []
    monkeypatch.setattr("jax.distributed.initialize", lambda *_, **options: made.append(options))
    return made


@pytest.mark.parametrize(
    ("tasks", "variable", "gpus", "idle"),
    [
        ("1(x6)", None, [], False),
        ("2(x3)", None, [2, 3], False),
        ("4,2", None, [1], True),
        ("3(x2)", None, [1], True),
        ("6", None, [1], False),
        ("2(x3)", "SLURM_NTASKS_PER_GPU", [], False),
        ("2(x3)", "SLURM_GPUS_PER_TASK", [], False),
        ("1(x6)", "JAX_LOCAL_DEVICE_IDS", None, False),
    ],
)
def test_tasks_share_the_gpus_of_a_node(tasks, variable, gpus, idle, calls, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", tasks)
    if variable:
        monkeypatch.setenv(variable, "4")
    notes = " ".join(startup.join_hosts())
    assert [options.get("local_device_ids") for options in calls] == [gpus]
    assert "devices each" in notes
    assert ("stay idle" in notes) == idle


def test_jax_leaves_an_empty_list_of_gpus_alone(calls, monkeypatch):
    from jax._src.clusters import ClusterEnv

    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setenv("SLURM_PROCID", "1")
    detect = ClusterEnv.auto_detect_unset_distributed_params
    assert [detect(None, None, None, x, "slurm", 1)[3] for x in (None, [])] == [[1], []]


def test_unequal_processes_are_refused(calls, monkeypatch):
    devices = [types.SimpleNamespace(process_index=number) for number in (0, 0, 1)]
    monkeypatch.setattr(jax, "devices", lambda: devices)
    with pytest.raises(esjax.InputError, match="from 1 to 2"):
        startup.join_hosts()


def test_a_task_that_is_bound_to_one_gpu_asks_for_the_one_that_it_sees(calls, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    startup.join_hosts()
    assert calls == [{"local_device_ids": [0]}]


@pytest.mark.parametrize(
    "shell",
    [{"SLURM_PTY_PORT": "1"}, {"SLURM_STEP_NUM_TASKS": "1"}, {"SLURM_STEP_ID": "4294967290"}],
)
def test_an_interactive_shell_waits_for_no_peers(shell, calls, monkeypatch):
    for name, value in shell.items():
        monkeypatch.setenv(name, value)
    assert startup.join_hosts() == calls == []


def test_tasks_that_an_interactive_shell_starts_do_have_peers(calls, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as task:
        monkeypatch.setenv("SLURM_PTY_PORT", "1")
        monkeypatch.setenv("SLURM_TASK_PID", str(task.pid))
        startup.join_hosts()
        task.communicate(b"\n")
    assert len(calls) == 1


def test_a_card_that_jax_cannot_use_is_named(tmp_path):
    assert startup.unused_gpu(tmp_path) == []
    (tmp_path / "0000:00:04.0").mkdir()
    assert "cuda12" in startup.unused_gpu(tmp_path)[0]
