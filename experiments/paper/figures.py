"""The paper's figures: their systems, as stated and as plotted, and their curves."""

import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from esjax.scenario import schema, sweeping

HERE = Path(__file__).parent
FIGURES = ("3", "4a", "4b", "5", "6", "7a", "7b", "8", "9a", "9b", "10")
VARIANTS = ("stated", "plotted")
# As plotted: what differs from each caption, as inferred from greedy alone by diagnose.py.
CHANGES: dict[str, dict[str, Any]] = {
    # Figures 8 and 9 have the captions of 7a and 4a, and repeat some of their curves exactly.
    **{figure: {"data.1.mean": 2} for figure in ("4a", "5", "9a", "9b")},
    **{figure: {f"data.{node}.mean": 1.75 for node in (1, 2, 3)} for figure in ("7a", "8")},
    "4b": {"data.1": {"kind": "exponential", "mean": 2}},
    "7b": {"data.1.means": [2, 0.5], "data.2.mean": 1.2, "data.3.mean": 1.2},
}


class Curve(NamedTuple):
    """The backlog over the size of a data buffer, against node 1's mean."""

    x: np.ndarray
    y: np.ndarray
    half: np.ndarray  # of the 95% interval
    seeds: np.ndarray  # (points, seeds), with no columns if only the mean is known


Curves = dict[str, Curve]


def source_of(figure: str, changes: dict[str, Any]) -> dict[str, Any]:
    """A figure's scenario, with these keys of its system changed."""
    source = schema.read(HERE / f"figure_{figure}.toml")
    return source | {"system": sweeping.changed(source["system"], changes)}


def variant_of(figure: str, variant: str) -> dict[str, Any] | None:
    """The scenario of a figure in one of `VARIANTS`, if it has that."""
    if variant == "stated":
        return source_of(figure, {})
    return source_of(figure, CHANGES[figure]) if figure in CHANGES else None


def rows(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def curves(listed: list[dict[str, str]]) -> Curves:
    """The curves in rows of `curve`, `x` and `y`, and perhaps `ci95` and `by_seed`."""
    found = {}
    for name in dict.fromkeys(row["curve"] for row in listed):
        own = [row for row in listed if row["curve"] == name]
        numbers = np.array([[row["x"], row["y"], row.get("ci95") or 0] for row in own], float)
        seeds = np.array([row.get("by_seed", "").split() for row in own], float)
        found[name] = Curve(*numbers.T, seeds)
    return found


def published(figure: str) -> Curves:
    return curves([row for row in rows(HERE / "published.csv") if row["figure"] == figure])
