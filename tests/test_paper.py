"""The paper's published points, which are the best check from outside."""

import csv
import runpy

import numpy as np

import esjax
from tests.systems import ROOT, poisson

PAPER = ROOT / "experiments" / "paper"
MEANS = np.linspace(0, 2.5, 11)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def published(curve):
    points = [
        x for x in rows(PAPER / "published.csv") if (x["figure"], x["curve"]) == ("4a", curve)
    ]
    assert [float(point["x"]) for point in points] == MEANS.tolist()
    return np.array([float(point["y"]) for point in points])


def test_figure_4a_is_greedy_and_the_optimum_with_the_other_mean_at_two():
    envs = [poisson([mean, 2]) for mean in MEANS]
    greedy = np.array([esjax.exact_cost(env, esjax.Greedy(), rtol=1e-3) for env in envs]) / 14
    optimum = np.array([esjax.solve(env, rtol=1e-3).cost for env in envs]) / 14

    # The two curves start 0.03 apart, so the tolerance is tighter there than where they are steep.
    tolerance = np.array([0.02, 0.02, 0.04, *[0.07] * 8])
    assert (abs(published("Greedy") - greedy) < tolerance).all()
    assert (abs(published("Greedy") - optimum) > 2 * tolerance).all()

    # A learner cannot beat the optimum. At the first point, the authors' does not beat greedy.
    learned = published("Q-UCB")
    assert ((optimum < learned) & (learned < optimum + 0.05)).all()
    assert (learned[1:] < greedy[1:] - 0.05).all()


def test_every_published_point_has_its_counterpart():
    plotted = runpy.run_path(f"{PAPER}/figures.py")["CHANGES"]
    points = rows(PAPER / "published.csv")
    for figure in {row["figure"] for row in points}:
        theirs = {(x["curve"], float(x["x"])) for x in points if x["figure"] == figure}
        for variant in ("stated", "plotted")[: 1 + (figure in plotted)]:
            ours = rows(PAPER / "standard" / f"{figure}_{variant}.csv")
            assert theirs <= {(row["curve"], float(row["x"])) for row in ours}
