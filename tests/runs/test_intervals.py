"""Each interval that a summary prints covers the truth as often as it says."""

import numpy as np
import pytest

import esjax
from esjax.progress import Progress
from esjax.runs.report import statistics, tables
from esjax.runs.runner import Runner
from esjax.runs.store import Store
from esjax.scenario import schema
from tests.systems import SAMPLES


def test_intervals_worked_out_on_paper():
    assert statistics.interval([1, 3]) == pytest.approx((2, 12.7062), abs=1e-4)
    assert statistics.ratio([1, 3], [4, 4]) == pytest.approx((0.5, 12.7062 / 4), abs=1e-4)
    assert statistics.ratio([1, 3], [0, 4])[1] == np.inf


def test_coverage_of_the_cost_the_gap_and_every_other_metric(tmp_path, monkeypatch):
    monkeypatch.setattr(statistics, "robust_averages", lambda _: {})  # they are slow
    text = (SAMPLES / "faults" / "gap_interval.toml").read_text()
    whole = schema.check(schema.parse(text, "s"), tmp_path)
    records = Runner(whole, Store(tmp_path, print), Progress()).run()
    env = whole.jobs[0].system.scoring
    truth = tables.summary(whole, records)[0]
    truth["cost"] = esjax.exact_cost(env, esjax.Greedy())
    truth["gap_percent"] = 100 * (truth["cost"] / esjax.solve(env).cost - 1)
    few = whole._replace(run=schema.RunSettings(seeds=8))
    rows = [
        tables.summary(few, {x: own[first : first + 8] for x, own in records.items()})[0]
        for first in range(0, 400, 8)
    ]
    for name in (*env.gauge.columns(), "gap_percent"):
        hits = sum(abs(row[name] - float(truth[name])) <= row[f"{name}_ci95"] for row in rows)
        assert hits >= 43, name  # of 50; fewer has a chance of 0.3%
    widths, gaps = zip(*((row["gap_percent_ci95"], row["gap_percent"]) for row in rows))
    assert np.mean(widths) < 4 * np.std(gaps)


def test_coverage_on_a_trace_is_over_other_years_of_weather():
    rng, hits = np.random.default_rng(0), 0
    for _ in range(200):
        weather = rng.normal(5, 1, 8)  # the same in every seed
        costs = weather + rng.normal(0, 0.01, (4, 8))  # by seed and part
        mean, half = statistics.interval(costs.mean(1))
        hits += abs(mean - 5) <= statistics.with_weather(half, 100 * costs.mean(0), [100] * 8)
    assert 180 <= hits <= 198
