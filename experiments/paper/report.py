"""Draws the figures from a run of `run.py`, and measures the paper's claims."""

import argparse
import csv
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from run import FIGURES, HERE

import esjax
from esjax.study import scenario


class Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    half: np.ndarray  # of the 95% interval


Curves = dict[str, Curve]

FLOORS = ("Optimum", "Lower bound")
STYLES = {
    "Greedy": "C0",
    "Greedy by queue": "C9",
    "Combined Nodes QL": "C1",
    "QL epsilon-greedy": "C2",
    "Q-UCB": "C3",
    "QL, tuned settings": "C8",
    "Cross Entropy": "C5",
    "QL-SA epsilon-greedy": "C4",
    "QL-SA-UCB": "C6",
    "QL-SA epsilon-greedy (3 partitions)": "C2",
    "QL-SA epsilon-greedy (4 partitions)": "C3",
    "QL-SA epsilon-greedy (6 partitions)": "C4",
}
QL, UCB, SA, SA_UCB = "QL epsilon-greedy", "Q-UCB", "QL-SA epsilon-greedy", "QL-SA-UCB"
TWO, FOUR = ("3", "4a", "4b", "5", "10"), ("6", "7a", "7b")
# The figures, the policy that is claimed to be cheaper, and the other.
COMPARISONS = [
    *((TWO, QL, other) for other in ("Greedy", "Greedy by queue", "Combined Nodes QL", "Optimum")),
    (TWO, UCB, QL),
    (TWO, UCB, "Optimum"),
    (("4a",), "QL, tuned settings", "Optimum"),
    *(
        (FOUR, ours, other)
        for ours in (SA, SA_UCB, "Cross Entropy")
        for other in ("Greedy", "Greedy by queue", "Combined Nodes QL")
    ),
    (FOUR, SA_UCB, SA),
    (("8",), f"{SA} (4 partitions)", f"{SA} (3 partitions)"),
    (("8",), f"{SA} (6 partitions)", f"{SA} (4 partitions)"),
    (("9b",), SA, QL),
    (("7a",), SA, "Optimum"),
    (("3",), QL, "Greedy"),
    (("10",), QL, "Greedy"),
]


def rows(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text().splitlines()))


def grouped(points: list[tuple[str, Any, Any, Any]]) -> Curves:
    names = dict.fromkeys(name for name, *_ in points)
    return {n: Curve(*np.array([p[1:] for p in points if p[0] == n], float).T) for n in names}


def ours(folder: Path, figure: str, metric: str = "cost") -> Curves:
    """A metric over the size of the data buffer, with the exact optimum for a simulated one."""
    source = scenario.read(HERE / f"figure_{figure}.toml")
    (key,), size = source["sweep"], source["system"]["data_buffer"]
    points = []
    for row in rows(folder / f"{figure}.csv"):
        y, half = float(row[metric]), float(row[f"{metric}_ci95"] or 0)
        if row["policy"] == "Optimum" and metric == "cost":
            low, high = float(row["optimum_lower"]), float(row["optimum_upper"])
            y, half = (low + high) / 2, (high - low) / 2
        points.append((row["policy"], row[key], y / size, half / size))
    return grouped(points)


def floor(folder: Path, figure: str, x: np.ndarray) -> Curves:
    """For a figure with no optimum of its own: figure 7a's, or else the lower bound."""
    if figure == "8" and (folder / "7a.csv").exists() and "Optimum" in ours(folder, "7a"):
        return {"Optimum": ours(folder, "7a")["Optimum"]}
    path = folder / f"{figure}_lower_bound.csv"
    if not path.exists():
        source = scenario.read(HERE / f"figure_{figure}.toml")
        source |= {
            "policy": [{"kind": "greedy"}],
            "sweep": dict.fromkeys(source["sweep"], x.tolist()),
        }
        envs = [job.system.scoring for job in scenario.check(source, HERE).jobs]
        lines = (f"{at:g},{esjax.lower_bound(e) / e.data_buffer:.6g}\n" for at, e in zip(x, envs))
        path.write_text("x,normalized_cost\n" + "".join(lines))
    return grouped([("Lower bound", *row.values(), 0) for row in rows(path)])


def published(figure: str) -> Curves:
    listed = rows(HERE / "published.csv")
    return grouped([(r["curve"], r["x"], r["y"], 0) for r in listed if r["figure"] == figure])


def draw(figure: str, curves: Curves, path: Path) -> None:
    picture = Figure((11.5, 3.7), dpi=90, layout="constrained")
    both, alone = picture.subplots(1, 2)
    for name, (x, y, half) in curves.items():
        style = {"color": STYLES.get(name, "k"), "linewidth": 2 if name in FLOORS else 1.3}
        for axes in (both, alone):
            axes.plot(x, np.where(y > 0, y, np.nan), label=name * (axes is both) or None, **style)
            band = np.maximum(y - half, y / 3), y + half
            axes.fill_between(x, *band, color=style["color"], alpha=0.15, linewidth=0)
    for name, (x, y, _) in published(figure).items():
        assert name in curves, f"figure {figure} has no counterpart of {name}"
        both.plot(x, y, "o:", color=STYLES[name], fillstyle="none", markersize=4, linewidth=0.6)
    both.plot([], [], "o:", color="gray", fillstyle="none", label="published (same colours)")
    quantity = "queue / D" if figure == "9a" else "cost / D"
    both.set(title=f"Figure {figure}: esjax (lines) and the paper (circles)", ylabel=quantity)
    alone.set(title="esjax alone, on a log scale", yscale="log")
    for axes in (both, alone):
        axes.set_xlabel("mean arrivals at node 1")
        axes.grid(alpha=0.3)
    picture.legend(loc="outside right upper", frameon=False, fontsize="small")
    picture.savefig(path)


def compare(label: str, pairs: list[tuple[Curve, Curve]]) -> str:
    """At how many points the first is lower or higher, beyond the two intervals."""
    first, second = (Curve(*np.hstack(curves)) for curves in zip(*pairs))
    margin, ratios = np.hypot(first.half, second.half), first.y / second.y
    lower, higher = np.sum(first.y < second.y - margin), np.sum(first.y > second.y + margin)
    spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
    return f"| {label} | {lower} | {len(ratios) - lower - higher} | {higher} | {spread} |"


def claims(folder: Path) -> str:
    found = {
        figure: ours(folder, figure) for figure in FIGURES if (folder / f"{figure}.csv").exists()
    }
    lines = [
        "| First, second (figures) | Lower | Tied | Higher | Median ratio (range) |",
        "|---" * 5 + "|",
    ]
    for figures, first, second in COMPARISONS:
        pairs = [(found[x][first], found[x][second]) for x in figures if second in found.get(x, ())]
        if pairs:
            lines.append(compare(f"{first}, {second} ({', '.join(figures)})", pairs))
    for name in (QL, "Optimum") if {"4a", "9a"} <= set(found) else ():
        pair = ours(folder, "9a", "queue")[name], ours(folder, "4a", "queue")[name]
        lines.append(compare(f"Queue of {name} with, without the energy weight (9a, 4a)", [pair]))
    lines += ["", "| Figure | Largest difference from the published greedy curve |", "|---|---|"]
    for figure in (figure for figure in found if figure != "8"):
        curve = ours(folder, figure, "queue" if figure == "9a" else "cost")["Greedy"]
        theirs = np.interp(curve.x, *published(figure)["Greedy"][:2])
        lines.append(f"| {figure} | {np.abs(curve.y - theirs).max():.2f} |")
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the folder that run.py wrote")
    parser.add_argument("--out", type=Path, help="for the tables and plots (default: the same)")
    args = parser.parse_args()
    out = args.out or args.results
    out.mkdir(parents=True, exist_ok=True)
    for summary in args.results.glob("*/summary.csv"):
        shutil.copyfile(summary, out / f"{summary.parent.name}.csv")
    for figure in (figure for figure in FIGURES if (out / f"{figure}.csv").exists()):
        curves = ours(out, figure, "queue" if figure == "9a" else "cost")
        if "Optimum" not in curves:
            curves |= floor(out, figure, next(iter(curves.values())).x)
        draw(figure, curves, out / f"{figure}.png")
    (out / "comparisons.md").write_text(text := claims(out))
    print(text)


if __name__ == "__main__":
    main()
