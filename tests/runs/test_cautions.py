"""Numbers that would mislead are put right, or come with a caution."""

import csv
import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

import esjax
from esjax import cli
from esjax.compat import folders
from esjax.runs.report import plots
from esjax.runs.report.sweep_layout import SweepLayout
from esjax.scenario import comparison
from tests.systems import SAMPLES, task_name

WARM_UP = (SAMPLES / "faults" / "warm_up.toml").read_text().replace("160", "24")
WINTER = (SAMPLES / "faults" / "winter.toml").read_text()


@pytest.fixture
def run(tmp_path, capsys):
    def run(text, table="summary"):
        (tmp_path / "s.toml").write_text(text)
        command = ["run", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out"), "--overwrite"]
        assert cli.main(command) == 0
        rows = csv.DictReader((tmp_path / "out" / f"{table}.csv").read_text().splitlines())
        return list(rows), capsys.readouterr().out

    return run


@pytest.fixture
def sun(tmp_path):
    data = Path(pytest.importorskip("pvlib").__file__).parent / "data"
    shutil.copy(data / "723170TYA.CSV", tmp_path / "sun.csv")
    return esjax.traces.read(tmp_path / "sun.csv", "GHI").to_trace(scale=0.13, slot="10min")


def system(name, rest):
    return f'[system]\ntask = "{task_name(name)}"\n{rest}'


def test_the_winter_shows_with_and_without_a_hold_out_whatever_the_steps(run, sun):
    charge, lost = 0.0, []
    for harvest in np.tile(sun.amounts, 2):  # a plain energy balance, over its second year
        lost.append(max(3.05 - charge, 0))
        charge = min(max(charge - 3.05, 0) + harvest, 10_000)
    lost, held = np.array(lost[52560:]), np.arange(52560) // 1008 % 2 == 1
    short = WINTER.replace("eval_steps = 52560\nwarmup = 52560", "eval_steps = 100")
    rows, printed = run(short.replace("seeds = 1", "seeds = 3"))
    found = [float(row["dropped"]) for row in rows]
    assert found == pytest.approx([lost[held].mean(), lost.mean()], rel=0.15)
    assert all(float(row["dropped_ci95"]) > 0.05 for row in rows)
    assert "one sample of the weather" in printed
    assert "Caution" not in printed


def test_a_fitted_chain_is_scored_on_the_trace_and_warns_of_its_spells(run, sun):
    text = WINTER.replace('"10min"', '"10min", modes = 2').replace("[true, false]", "[false]")
    assert float(run(text)[0][0]["dropped"]) == pytest.approx(0.104, rel=0.1)
    with pytest.warns(UserWarning, match="size hardware on the trace"):
        esjax.traces.fit_markov(sun, 2)


@pytest.mark.slow
def test_a_learning_curve_on_a_trace_ends_at_the_tables_cost(run, sun):
    text = WINTER[: WINTER.index("[sweep]")].replace("[run]", "[run]\ncurve_points = 2")
    text += '[[policy]]\nkind = "cross_entropy"\npopulation = 16\nsteps = 16_000'
    (row,), printed = run(text)
    assert float(run(text, "curves")[0][-1]["cost"]) == pytest.approx(float(row["cost"]))
    assert "missed some seasons" in printed
    assert "raise its horizon" in printed


def test_a_warm_up_that_nobody_set_is_lengthened(run):
    (row,), printed = run(WARM_UP)
    assert abs(float(row["cost"]) - 171.755) < 1.5 * float(row["cost_ci95"]) < 2
    assert f"warm-up grew to as much as {row['warmup']}" in printed
    assert run(WARM_UP)[0] == [row]


def test_an_earlier_releases_score_stands_only_if_its_chain_had_mixed():
    def stored(chance):
        sky = esjax.MarkovModulated(
            [[1 - chance, chance], [chance, 1 - chance]], [esjax.Poisson(4), esjax.Constant(0)]
        )
        env = esjax.make_env(data=esjax.Poisson(0.5), energy=sky, data_buffer=5, energy_buffer=5)
        record = {"scores": {"1000": {"warmup": 1000, "cost": 0.39}}}
        study = comparison.build(env, {"a": "greedy"}, None, None, {})
        return folders._upgraded(record, study.jobs[0], study.run).get("score")

    assert (stored(0.1)["cost"], stored(1e-6)) == (0.39, None)


def test_a_warm_up_that_the_user_set_stands_with_a_caution(run):
    (row,), printed = run(WARM_UP.replace("[run]", "[run]\nwarmup = 1000"))
    assert row["warmup"] == "1000"
    assert "had not settled" in printed


@pytest.mark.slow
def test_learners_that_are_not_done_are_named(run):
    settings = "[run]\nseeds = 3\ncurve_points = 0\neval_steps = 10_000\nwarmup = 20_000\n"
    _, printed = run(system("day_night", settings + '[[policy]]\nkind = "q_learning"\nsteps = 3e6'))
    assert "Caution: q_learning has not converged" in printed
    planner = '[[policy]]\nkind = "model_based"\nsteps = 2000\n[sweep]\n"energy.transition" = '
    chains = "[[[0.9998, 0.0002], [0.0002, 0.9998]], [[0.5, 0.5], [0.5, 0.5]]]"
    (slow, fast), _ = run(system("weather", settings + planner + chains))
    assert "never saw" in slow["cautions"]
    assert "never saw" not in fast["cautions"]  # 2000 slots may well leave it still learning


def test_delay_is_pooled_before_dividing(run, tmp_path):
    # Energy is so rare that most environments admit nothing while they are counted.
    text = """
        [system]
        data_buffer = 2
        energy_buffer = 1
        conversion = "linear"
        data = [{ kind = "constant", mean = 1 }]
        energy = { kind = "bernoulli", probability = 0.005 }
        [run]
        eval_steps = 100
        eval_envs = 64
        [[policy]]
        kind = "greedy"
    """
    (row,), _ = run(text)
    assert abs(float(row["delay"]) - 2 / 0.005) < float(row["delay_ci95"]) < 100
    assert float(run(text, "nodes")[0][0]["delay"]) == pytest.approx(float(row["delay"]))


def test_the_panels_of_a_plot_have_one_scale():
    rows = [
        {"policy": "a", "x": x, "y": y, "cost": x * y, "cost_ci95": 0.1}
        | {"results.csv": [{"cost": 1}]}
        for x in (1, 2)
        for y in (1, 100)
    ]
    panels = plots.cost_figure(rows, SweepLayout(["x", "y"], ["a"])).axes
    assert len({(axes.get_yscale(), axes.get_ylim()) for axes in panels}) == 1


def test_a_rare_large_event_widens_the_interval_and_is_named(run):
    text = """
        [system]
        data_buffer = 5
        energy_buffer = 5
        drop_weight = 1
        data = [{ kind = "bernoulli", probability = 1e-8, size = 100_000 }]
        energy = { kind = "constant", mean = 2 }
        [run]
        seeds = 2
        [[policy]]
        kind = "greedy"
    """
    (row,), printed = run(text)
    assert abs(float(row["dropped"]) - 1e-3) < float(row["dropped_ci95"])
    assert "few rare events" in printed


def test_a_queue_that_grows_slowly_on_a_trace_is_not_taken_for_settled(run, tmp_path):
    (tmp_path / "sun.csv").write_text("GHI\n" + "2\n4\n" * 2000)
    text = """
        [system]
        data_buffer = 100
        energy_buffer = 20
        conversion = { kind = "table", bits = [0, 1] }
        data = [{ kind = "constant", mean = 1.0005 }]
        energy = { kind = "trace", file = "sun.csv" }
        [run]
        seeds = 2
        eval_steps = 4000
        [[policy]]
        kind = "greedy"
    """
    assert float(run(text)[0][0]["cost"]) == pytest.approx(99, rel=0.01)


def test_a_table_that_deadlocks_shows_in_its_exact_cost_and_is_named(run, tmp_path):
    sizes = {"data_buffer": 12, "energy_buffer": 8}
    env = esjax.make_env(data=esjax.Poisson(0.5), energy=esjax.Poisson(6.0), **sizes)
    best = esjax.solve(env)
    stuck = dataclasses.replace(best.policy, actions=best.policy.actions.at[0, 10:].set(0))
    text = """
        run = { seeds = 2, eval_steps = 2000, warmup = 100 }
        policy = [{ kind = "saved", file = "stuck.npz" }, { kind = "optimal" }]
        [system]
        data_buffer = 12
        energy_buffer = 8
        data = { kind = "poisson", mean = 0.5 }
        energy = { kind = "poisson", mean = 6 }
    """
    esjax.save_policy(stuck, tmp_path / "stuck.npz")
    rows, printed = run(text, "results")
    assert [float(x["exact_cost"]) for x in rows] == pytest.approx([12, 12, *[best.cost] * 2], 1e-3)
    assert float(rows[0]["cost"]) < 6
    assert "far from its exact long-run cost in 2 of 2 seeds: 0 (" in printed
    assert "Caution: optimal was simulated far" not in printed


def test_curves_end_at_the_tables_cost_and_a_single_update_is_named(run):
    settings = "[run]\nseeds = 2\ncurve_points = 2\neval_steps = 30_000\n[[policy]]\n"
    learner = 'kind = "cross_entropy"\npopulation = 16\nsteps = 10'
    text = system("energy_price", settings + learner)
    (row,), printed = run(text)
    assert float(run(text, "curves")[0][-1]["cost"]) == pytest.approx(float(row["cost"]))
    assert "had a single update" in printed
