"""Draws the figures from a run of `run.py`, and measures the paper's claims."""

import argparse
import collections
import csv
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from figures import (
    FIGURES,
    HERE,
    VARIANTS,
    Curve,
    Curves,
    curves,
    published,
    rows,
    source_of,
)
from matplotlib.figure import Figure
from scipy import special

from esjax.runs.report.statistics import interval

QL, UCB, SA, SA_UCB = "QL epsilon-greedy", "Q-UCB", "QL-SA epsilon-greedy", "QL-SA-UCB"
GREEDY, BY_QUEUE, COMBINED = "Greedy", "Greedy by queue", "Combined Nodes QL"
CE, OWN_CE, TUNED = "Cross Entropy", "Cross Entropy, our default", "QL, tuned settings"
PARTS = [f"{SA} ({count} partitions)" for count in (3, 4, 6)]
COLOURS = {GREEDY: "C9", BY_QUEUE: "C0", COMBINED: "C1", QL: "C2", UCB: "C3", TUNED: "C8"}
COLOURS |= {CE: "C5", OWN_CE: "C8", SA: "C4", SA_UCB: "C6"} | dict(zip(PARTS, ("C2", "C3", "C4")))
TWO, FOUR = ("3", "4a", "4b", "5", "10"), ("6", "7a", "7b")
# The figures, the policy that is claimed to be cheaper, and the other.
COMPARISONS = [
    *((TWO, QL, other) for other in (GREEDY, BY_QUEUE, COMBINED, "Optimum")),
    (TWO, UCB, QL),
    (TWO, UCB, "Optimum"),
    (("4a",), TUNED, "Optimum"),
    *((FOUR, *pair) for pair in itertools.product((SA, SA_UCB, CE), (GREEDY, BY_QUEUE, COMBINED))),
    (FOUR, SA_UCB, SA),
    *((("8",), more, fewer) for fewer, more in itertools.pairwise(PARTS)),
    (("9b",), SA, QL),
    *((("7a",), name, "Optimum") for name in (SA, CE, OWN_CE)),
    (("7a",), OWN_CE, CE),
    *(((figure,), QL, BY_QUEUE) for figure in ("3", "10")),
]
COLUMNS = "curve", "x", "y", "ci95", "by_seed"


def collect(run: Path, table: Path) -> None:
    """Puts the curves of a figure's result folders into its table, in place of older ones."""
    source = source_of(run.name.split("_")[0], {})
    (key,), size = source["sweep"], source["system"]["data_buffer"]
    new = []
    for summary in run.glob("*/summary.csv"):
        backlogs = collections.defaultdict(list)
        for row in rows(summary.with_name("results.csv")):
            backlogs[row[key]].append((float(row["queue"]) - float(row["sent"])) / size)
        for row in rows(summary):
            seeds = backlogs[row[key]]
            y, half = interval(seeds)
            if "optimum_lower" in row and "energy_weight" not in source["system"]:
                low, high = (float(row[f"optimum_{end}"]) / size for end in ("lower", "upper"))
                y, half = (low + high) / 2, (high - low) / 2
            listed = " ".join(f"{x:.6g}" for x in seeds) * (len(seeds) > 1)
            new.append((row["policy"], row[key], f"{y:.6g}", f"{half:.3g}", listed))
    old = [[*x.values()] for x in rows(table) if x["curve"] not in {line[0] for line in new}]
    order = [policy["name"] for policy in source["policy"]]
    with table.open("w", newline="") as file:
        lines = sorted(old + new, key=lambda line: order.index(line[0]))
        csv.writer(file, lineterminator="\n").writerows([COLUMNS, *lines])


def counterparts(figure: str, variant: str, found: Curves) -> Iterator[tuple[str, Curve, Curve]]:
    """Each published curve, between our name and our curve. As plotted, greedy splits by queue."""
    for name, theirs in published(figure).items():
        own = BY_QUEUE if (name, variant) == (GREEDY, "plotted") else name
        if own in found:
            yield own, theirs, found[own]


def draw(figure: str, variants: dict[str, Curves], path: Path) -> None:
    picture, handles = Figure((11.5, 3.7), dpi=90, layout="constrained"), {}
    panels = [(variant, "linear") for variant in variants] + [("stated", "log")]
    for axes, (variant, scale) in zip(picture.subplots(1, len(panels)), panels):
        for name, (x, y, half, _) in variants.get(variant, {}).items():
            colour, line = COLOURS.get(name, "k"), "-" if len(x) > 3 else "D"
            (handles[name],) = axes.plot(x, np.where(y > 0, y, np.nan), line, color=colour, lw=1.3)
            band = np.maximum(y - half, y / 3), y + half
            axes.fill_between(x, *band, color=colour, alpha=0.15 * (len(x) > 3), linewidth=0)
        style = {"fillstyle": "none", "markersize": 4, "linewidth": 0.6}
        pairs = counterparts(figure, variant, variants[variant]) if scale == "linear" else ()
        for name, theirs, _ in pairs:
            axes.plot(theirs.x, theirs.y, "o:", color=COLOURS[name], **style)
        title = f"Figure {figure} as {variant}" + ", on a log scale" * (scale == "log")
        axes.set(yscale=scale, xlabel="mean arrivals at node 1")
        axes.set_title(title, fontsize="medium")
        axes.grid(alpha=0.3)
    picture.axes[0].set_ylabel("backlog / D")
    (handles["published (same colours)"],) = axes.plot([], [], "o:", color="gray", **style)
    picture.legend(
        handles.values(), handles, loc="outside right upper", frameon=False, fontsize="small"
    )
    picture.savefig(path)


def at_shared(first: Curve, second: Curve) -> tuple[Curve, Curve]:
    """Both, at the points that both have."""
    _, ours, theirs = np.intersect1d(first.x, second.x, return_indices=True)
    return Curve(*(x[ours] for x in first)), Curve(*(x[theirs] for x in second))


def compare(pairs: list[tuple[Curve, Curve]]) -> str:
    """At how many points the first is lower, tied and higher, and its median ratio to the second.

    Where both have the same seeds, which share their arrivals, the interval is of the differences.
    """
    signs, ratios = [], []
    for first, second in itertools.starmap(at_shared, pairs):
        gap, margin = first.y - second.y, np.hypot(first.half, second.half)
        if (count := first.seeds.shape[1]) == second.seeds.shape[1] > 1:
            gaps = first.seeds - second.seeds
            gap, margin = (
                gaps.mean(1),
                special.stdtrit(count - 1, 0.975) * gaps.std(1, ddof=1) / count**0.5,
            )
        signs += list(np.sign(gap) * (np.abs(gap) > margin))
        ratios += list(first.y / second.y)
    counts = ", ".join(str(signs.count(sign)) for sign in (-1, 0, 1))
    return f"{counts} ({np.median(ratios):.2f})" if pairs else ""


def distance(first: Curve, second: Curve) -> float:
    first, second = at_shared(first, second)
    return np.abs(first.y - second.y).max()


def claims(found: dict[str, dict[str, Curves]]) -> Iterator[list[str]]:
    yield ["First, second (figures)", "As stated: lower, tied, higher (ratio)", "As plotted"]
    for figures, first, second in COMPARISONS:
        own = ([found[x].get(variant, {}) for x in figures] for variant in VARIANTS)
        pairs = ([(x[first], x[second]) for x in each if {first, second} <= set(x)] for each in own)
        yield [f"{first}, {second} ({', '.join(figures)})", *map(compare, pairs)]
    for name in (QL, "Optimum"):
        both = ([found[x].get(variant, {}).get(name) for x in ("9a", "4a")] for variant in VARIANTS)
        label = f"{name} with, without the energy weight (9a, 4a)"
        yield [label, *(compare([tuple(pair)] * all(pair)) for pair in both)]


def distances(found: dict[str, dict[str, Curves]]) -> Iterator[list[str]]:
    yield ["Figure", "Published curve", "Largest difference, as stated", "As plotted"]
    for figure, variants in found.items():
        for name, theirs in published(figure).items():
            for own in (name, BY_QUEUE)[: 1 + (name == GREEDY)] + ("Optimum",) * (name == UCB):
                each = (variants.get(variant, {}).get(own) for variant in VARIANTS)
                label = name + f", against {own}" * (own != name)
                yield [figure, label, *(f"{distance(theirs, x):.2f}" if x else "" for x in each)]


def markdown(lines: Iterator[list[str]]) -> str:
    head, *rest = lines
    return "".join(f"| {' | '.join(line)} |\n" for line in (head, ["---"] * len(head), *rest))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the folder that run.py wrote")
    parser.add_argument(
        "--out", type=Path, help=f"for tables and plots, such as {HERE.name}/standard"
    )
    args = parser.parse_args()
    out, found = args.out or args.results, {figure: {} for figure in FIGURES}
    out.mkdir(parents=True, exist_ok=True)
    for figure, variant in itertools.product(FIGURES, VARIANTS):
        run, table = args.results / f"{figure}_{variant}", out / f"{figure}_{variant}.csv"
        if run.exists():
            collect(run, table)
        if table.exists():
            found[figure][variant] = curves(rows(table))
    for figure, variants in found.items():
        if "stated" in variants:
            draw(figure, variants, out / f"{figure}.png")
    text = markdown(distances(found)) + "\n" + markdown(claims(found))
    (out / "comparisons.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
