"""The pictures of a result folder. They use no window and change no Matplotlib setting."""

import itertools
import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from esjax.arrays import checks
from esjax.extras import require
from esjax.policies.table import TablePolicy
from esjax.runs.report.tables import Row, plain

_MOST_PANELS = 12
_MARKERS = "osD^vP*X"


def cost_figure(rows: Sequence[Row], sweep: Sequence[str]) -> Any:
    """Cost against the first swept key, with a panel for each value of the others."""
    if not sweep:
        figure, (axes,) = _panels(1)
        names, (costs, halves) = [_text(row["policy"]) for row in rows], _columns(rows, "cost")
        axes.barh(range(len(rows)), costs, xerr=halves, color=[f"C{i}" for i in range(len(rows))])
        axes.set(xlabel="cost per slot", yticks=range(len(rows)), yticklabels=names)
        axes.invert_yaxis()
        return figure
    figure = _lines(rows, sweep[0], sweep[1:])
    for axes in figure.axes:
        axes.set_xlabel(_text(sweep[0]))
    return figure


def learning_figure(rows: Sequence[Row], sweep: Sequence[str], summary: Sequence[Row]) -> Any:
    """Cost against slots seen, with a panel for each point and a level line for each fixed rule."""
    learners = {row["policy"] for row in rows}
    ends = min(row["steps"] for row in rows), max(row["steps"] for row in rows)
    fixed = [r | {"steps": end} for r in summary if r["policy"] not in learners for end in ends]
    order = [row["policy"] for row in summary]
    rows = sorted([*rows, *fixed], key=lambda row: (row["point"], order.index(row["policy"])))
    figure = _lines(rows, "steps", sweep, level={row["policy"] for row in fixed})
    for axes in figure.axes:
        axes.set(xscale="log", xlabel="slots seen")
    return figure


def plot_policy(policy: TablePolicy, *, energy: int | None = None, context: int = 0) -> Any:
    """A Matplotlib figure of the energy that the first two nodes get, against their queues.

    Args:
      policy: a table, such as `solve(env).policy`. Any other queues are taken to be empty.
      energy: a battery level. By default there are three; with one node, all are shown.
      context: what the arrivals remember, the part of the day and the channels, as `env.context`.
    """
    if not isinstance(policy, TablePolicy) or policy.batch_shape:
        raise checks.InputError("policy: must be a single table, as from solve or Q-learning")
    nodes, _, battery, contexts, _ = policy.system
    table = np.asarray(policy.actions[checks.count("context", context, 0, contexts - 1)])
    levels = [battery // 2, battery * 5 // 6, battery]
    if energy is not None:
        levels = [checks.count("energy", energy, 0, battery)]
    images = {"energy to node 0": table[..., 0]}
    if nodes > 1:
        table = table[(slice(None),) * 2 + (0,) * (nodes - 2)]
        images = {
            f"energy to node {node}, battery at {level}": table[:, :, level, node]
            for node in (0, 1)
            for level in levels
        }
    amounts = np.unique([*images.values()])
    figure, panels = _panels(len(images))
    for axes, (title, units) in zip(panels, images.items()):
        units = np.ma.masked_less(units.T, 0)  # blank where greedy stands in
        image = axes.imshow(units, origin="lower", vmin=0, vmax=max(amounts[-1], 1), aspect="auto")
        other = "queue of node 1" if nodes > 1 else "battery"
        axes.set(xlabel="queue of node 0", ylabel=other, title=title)
        axes.locator_params(integer=True)
    figure.colorbar(image, ax=panels, label="units", ticks=amounts if len(amounts) < 12 else None)
    return figure


def _panels(count: int) -> tuple[Any, list[Any]]:
    columns = min(count, 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    size = (4.2 * columns + 2.4, 3.4 * rows + 0.4)
    figure = require("matplotlib.figure", "plot").Figure(size, dpi=110, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _lines(rows: Sequence[Row], x: str, others: Sequence[str], level: Any = ()) -> Any:
    def title(row: Row) -> str:
        return heading({key: row[key] for key in others})

    titles = list(dict.fromkeys(map(title, rows)))
    names = list(dict.fromkeys(row["policy"] for row in rows))
    figure, panels = _panels(min(len(titles), _MOST_PANELS))
    if len(titles) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(titles)}; the tables have them all")
    numeric = all(isinstance(row[x], int | float) for row in rows)
    wide = numeric and max(row[x] for row in rows) >= 100 * min(row[x] for row in rows) > 0
    costs, _ = _columns([row for row in rows if title(row) in titles[:_MOST_PANELS]], "cost")
    scale, handles = "log" if max(costs) > 10 * min(costs) > 0 else "linear", {}
    for axes in panels[1:]:
        axes.sharex(panels[0])
        axes.sharey(panels[0])
    for axes, words in zip(panels, titles):
        shown = [row for row in rows if title(row) == words]
        for number, (name, marker) in enumerate(zip(names, itertools.cycle(_MARKERS))):
            own = [row for row in shown if row["policy"] == name]
            own.sort(key=lambda row: row[x] if numeric else 0)
            places = [row[x] if numeric else _tick(row[x]) for row in own]
            costs, halves = _columns(own, "cost")
            style = {"linestyle": "--"} if name in level else {"marker": marker, "markersize": 4}
            (handles[name],) = axes.plot(places, costs, color=f"C{number}", **style)
            band = np.maximum(costs - halves, costs.min() / 2 * (scale == "log")), costs + halves
            axes.fill_between(places, *band, color=f"C{number}", alpha=0.2, linewidth=0)
        axes.set(ylabel="cost per slot", yscale=scale)
        axes.set_title(words, fontsize="medium", wrap=True)
        axes.grid(alpha=0.3)
        if wide:
            axes.set_xscale("log")
    figure.legend(handles.values(), map(_text, names), loc="outside right upper", frameon=False)
    return figure


def _columns(rows: Sequence[Row], name: str) -> tuple[np.ndarray, np.ndarray]:
    halves = np.nan_to_num([row[f"{name}_ci95"] for row in rows], posinf=0)
    return np.array([row[name] for row in rows]), halves


def heading(swept: Row) -> str:
    """Swept keys and their values, as a title."""
    return _text(", ".join(f"{key} = {plain(value)}" for key, value in swept.items()))


def _tick(value: Any) -> str:
    """A swept word, list or table, in a narrow column."""
    return _text(textwrap.fill(re.sub(r'["{}]', "", plain(value)), 16))


def _text(label: str) -> str:
    """A label that Matplotlib shows as it is: not as mathematics, and not hidden."""
    return " " * label.startswith("_") + label.replace("$", r"\$")
