"""The paper's published points, which are the best check from outside."""

import csv
import runpy

import numpy as np
import pytest

import esjax
from tests.systems import ROOT, poisson

PAPER = ROOT / "experiments" / "paper"


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    ("curve", "cost"),
    [
        ("Greedy", lambda env: esjax.exact_cost(env, esjax.Greedy(), rtol=1e-3)),
        ("Q-UCB", lambda env: esjax.solve(env, rtol=1e-3).cost),
    ],
)
def test_figure_4a_is_greedy_and_the_optimum_with_the_other_mean_at_two(curve, cost):
    points = [
        x for x in rows(PAPER / "published.csv") if (x["figure"], x["curve"]) == ("4a", curve)
    ]
    assert len(points) == 11
    ours = [cost(poisson([float(point["x"]), 2])) / 14 for point in points]
    np.testing.assert_allclose(ours, [float(point["y"]) for point in points], atol=0.08)


def test_every_published_point_has_its_counterpart():
    plotted = runpy.run_path(f"{PAPER}/figures.py")["CHANGES"]
    published = rows(PAPER / "published.csv")
    for figure in {row["figure"] for row in published}:
        theirs = {(x["curve"], float(x["x"])) for x in published if x["figure"] == figure}
        for variant in ("stated", "plotted")[: 1 + (figure in plotted)]:
            ours = rows(PAPER / "standard" / f"{figure}_{variant}.csv")
            assert theirs <= {(row["curve"], float(row["x"])) for row in ours}
