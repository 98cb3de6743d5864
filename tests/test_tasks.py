"""The benchmark tasks: their systems, stored optima, scores and scoreboard."""

import hashlib
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import esjax
from esjax import tasks
from esjax.scenario import catalog, schema
from tests.systems import KEY, KNOWN_OPTIMA, ROOT, assert_same

LARGE = [name for name in tasks.names() if name not in KNOWN_OPTIMA]


def test_a_versions_system_never_changes():
    """A new task adds a line to the file. No line may ever change."""
    stored = json.loads((ROOT / "tests" / "samples" / "task_digests.json").read_text())
    assert {name: digest(name) for name in tasks.names()} == stored


def digest(name):
    def rounded(text):
        return round(float(text), 10)

    table = json.loads(json.dumps(catalog.CATALOG[name].system), parse_float=rounded)
    return hashlib.sha256(json.dumps(table, sort_keys=True).encode()).hexdigest()[:16]


@pytest.mark.parametrize("name", KNOWN_OPTIMA)
def test_the_stored_optimum_of_a_small_task(name):
    known, best = tasks.reference(name), esjax.solve(tasks.make(name))
    assert known.solved
    assert max(known.lower, best.lower) <= min(known.upper, best.upper)
    assert (known.lower, known.upper) == pytest.approx([KNOWN_OPTIMA[name]] * 2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_the_stored_bounds_of_a_large_task(name):
    known, env = tasks.reference(name), tasks.make(name)
    if known.solved:
        best = esjax.solve(env)
        assert max(known.lower, best.lower) <= min(known.upper, best.upper)
        assert known.cost == pytest.approx(best.cost, rel=2e-3)
    else:
        assert known.lower <= esjax.lower_bound(env) * (1 + 1e-4) < known.upper


def test_the_stored_scoreboard_is_whole_and_agrees_with_the_references():
    board = tasks.scoreboard()
    assert str(board) in (ROOT / "experiments" / "scoreboard.md").read_text()
    for name in tasks.names():
        known, is_model = tasks.reference(name), catalog.CATALOG[name].is_model
        first = "Cooperative-v0" if is_model else "Paper3-v0"
        cells = [row[name] for row in board.rows.values() if first in row]
        scores = [cell.score for cell in cells if cell.score]
        if catalog.CATALOG[name].sign > 0:
            assert all(x.cost + 2 * x.ci95 >= known.lower for x in scores)
        else:
            assert all(x.cost - 2 * x.ci95 <= known.upper for x in scores)
        if is_model:
            assert board.rows["post_decision"][name].score.gap < 0.01
        if not known.solved:
            assert known.lower < known.upper <= min(x.cost for x in scores) * (1 + 1e-3)


def test_an_exact_score():
    found = tasks.score("esjax/Paper4a-v0", esjax.Greedy())
    assert found.exact
    assert found.gap == pytest.approx(5.201798 / 1.350702 - 1, rel=1e-5)  # by brute force
    assert found.interval[0] < found.gap < found.interval[1] < found.interval[0] + 1e-3


def test_a_simulated_score_holds_the_exact_one_and_a_batch_widens_it():
    name, env = "DayNight-v0", tasks.make("DayNight-v0")
    table = esjax.solve(env).policy

    def sometimes_idle(chance, env, state, key):
        return table(env, state, key) * (jax.random.uniform(key) >= chance)

    def batch(*chances):
        return esjax.stack(jax.tree_util.Partial(sometimes_idle, x) for x in chances)

    near, mixed = tasks.score(name, batch(1e-4, 1e-4)), tasks.score(name, batch(1e-4, 0.2))
    assert not near.exact
    # Without the control variate, this interval would be over 1% wide.
    assert -1e-3 < near.interval[0] < near.interval[1] < 2e-3
    assert mixed.costs[0] == near.costs[0] < mixed.costs[1]
    assert mixed.interval[0] < 0 < mixed.costs[1] / near.cost - 1 < mixed.interval[1]


def test_a_new_method_gets_its_row_from_one_call():
    def refusing(env, keys, steps):
        raise esjax.InputError("env: is too large")

    methods = {"a|b": esjax.Greedy(), "q": tasks.Agent(esjax.QLearning(), 2e6)}
    board = tasks.scoreboard(methods | {"no": tasks.Agent(refusing, 5)}, tasks=["Paper4a-v0"])
    row = {name: cells["Paper4a-v0"] for name, cells in board.rows.items()}
    assert 0 < row["q"].score.gap < 0.2
    assert len(set(row["q"].score.costs)) == 3
    assert row["no"] == (None, 5, "env: is too large")
    lines = [" ".join(line.split()) for line in str(board).splitlines()]
    assert {r"| a\|b | 285 |", "| no | refuses |", "| greedy | 285 |"} <= set(lines)
    assert str(tasks.Scoreboard.from_json(board.to_json())) == str(board)


def scenario(text):
    return schema.check(schema.parse(f'{text}\n[[policy]]\nkind = "greedy"', "test"), Path())


def test_a_scenario_names_a_task_and_may_alter_it():
    (job,) = scenario('system = "Fading-v0"').jobs
    assert_same(job.system.scoring, tasks.make("Fading-v0"))
    text = '[system]\ntask = "Bursts-v0"\nenergy_buffer = 7\n[sweep]\n"data.0.laws.1.mean" = [8]'
    env = scenario(text).jobs[0].system.scoring
    assert env.energy_buffer == 7
    np.testing.assert_allclose([x.mean() for x in env.data], [8 / 6, 4 / 6], rtol=1e-6)
    assert tasks.make("Bursts-v0").data[0].mean() == pytest.approx(4 / 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tasks.make("bursts"), "name: 'bursts' is no task; did you mean 'Bursts-v0'"),
        (lambda: tasks.reference(3), "name: must be the name of a task"),
        (lambda: scenario('[system]\ntask = "Bursts-v9"'), "system.task: 'Bursts-v9' is no task"),
        (lambda: tasks.scoreboard({"x": 1}), "methods.x.policy: must be a policy"),
        (lambda: tasks.scoreboard({"x": esjax.Greedy()}, tasks=["Paper4a-v0", "y"]), "tasks: 'y'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(esjax.InputError, match=f"^{message}"):
        call()


def test_a_policy_that_draws_at_random_is_simulated():
    env, learner = tasks.make("Unequal-v0"), esjax.CrossEntropy()
    assert not tasks.score("Unequal-v0", learner.policy(env, learner.init(env, KEY))).exact
