"""Where work runs, with the host's devices standing in for an accelerator."""

import logging

import jax
import pytest

import esjax
from esjax import cli
from esjax.arrays import devices, memory, placement
from esjax.learn.trainer import Trainer
from tests.systems import KEY, assert_same, poisson

ENV = poisson([0.6, 0.4], 4, 5, 8)
SHORT = {"num_envs": 4, "steps": 2000}


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    placement._say_once.cache_clear()


@pytest.mark.usefixtures("accelerator")
def test_only_a_job_with_few_lanes_moves_and_says_so_once():
    said = []

    def note(message):
        said.append(message)

    for lanes in (1, 4095, 4096):
        with placement.for_lanes(lanes, "it", note):
            assert devices.vectorized() == (lanes == 4096)
    assert len(said) == 1
    with jax.default_device("gpu"), placement.for_lanes(1, "it", note):
        assert placement.platform() == "gpu"


@pytest.mark.usefixtures("accelerator")
def test_evaluate_takes_the_hosts_strategy_except_inside_jit(caplog):
    seen = []

    def policy(env, state, key):
        seen.append(placement.platform())
        return state.queues

    with caplog.at_level(logging.WARNING, "esjax"):
        jax.eval_shape(lambda: esjax.evaluate(ENV, policy, KEY, **SHORT))
        assert (set(seen), caplog.messages) == ({"gpu"}, [])
        seen.clear()
        esjax.record(ENV, policy, KEY, steps=5)
    assert set(seen[1:]) == {"cpu"}  # the first trace only identifies the policy
    assert "runs on the host's cores" in caplog.text


def test_the_default_device_gets_the_work_even_of_arrays_that_are_elsewhere():
    spread = esjax.evaluate(ENV, esjax.MaxWeight(), KEY, **SHORT).cost
    first, _, last = jax.devices()
    with jax.default_device(last):
        found = esjax.evaluate(jax.device_put(ENV, first), esjax.MaxWeight(), KEY, **SHORT).cost
    assert found.devices() == {last}
    assert_same(found, spread)


def test_a_stretch_writes_over_its_state_and_no_device_holds_all_of_an_uneven_batch(monkeypatch):
    held, run = [], Trainer.run

    def spy(trainer, start, *arguments):
        end = run(trainer, start, *arguments)
        assert start.state.tables.q.is_deleted()
        held.extend(len(shard.data) for shard in end.state.tables.q.addressable_shards)
        return end

    monkeypatch.setattr(Trainer, "run", spy)
    result = esjax.train(ENV, esjax.QLearning(), KEY, steps=1000, num_seeds=7, curve_points=0)
    assert held == [3, 3, 3]
    assert (len(result.state.tables.q), len(result.state.tables.q.devices())) == (7, 1)


@pytest.mark.usefixtures("accelerator")
def test_a_solve_that_does_not_fit_the_card_runs_on_the_host(monkeypatch, caplog):
    monkeypatch.setattr(memory, "_card_bytes", lambda: 1000 * (placement.platform() != "cpu"))
    assert esjax.solve(ENV).converged
    assert "does not fit" in caplog.text


def test_the_command_names_its_devices_and_refuses_one_that_is_absent(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("esjax.runs.study._write_plots", lambda *_: None)  # they are slow
    (tmp_path / "s.toml").write_text("""
        system = "Paper4a-v0"
        run = { seeds = 1, eval_steps = 100 }
        policy = { kind = "greedy" }
    """)
    command = ["run", f"{tmp_path}/s.toml", "--out", f"{tmp_path}/out", "--device"]
    assert [cli.main([*command, device]) for device in ("tpu", "cpu")] == [2, 0]
    assert "no TPU" in (said := capsys.readouterr().err)
    assert "running on 3 CPU devices" in said
