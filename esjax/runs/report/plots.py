"""The standard plots of a study: cost over its sweep, and learning curves."""

import itertools
import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from esjax.runs.report import figures
from esjax.runs.report.figures import literal
from esjax.runs.report.sweep_layout import Row, SweepLayout, grouped, plain, values

_MOST_PANELS = 12
_MOST_CURVES = 8  # if a learner has more curves in a panel, only its best is in colour
_MOST_NUMBERS = 120  # a heat map with more cells does not print their values
_MOST_TICKS = 24
_FEW_VALUES = 4  # a sweep of no more values has a tick at each
_LEAST_SHARE = 1e-5  # the lower end of the y axis in the plot of the delay's tail
_MARKERS = "osD^vP*X"


def cost_figure(rows: Sequence[Row], layout: SweepLayout) -> Any:
    """Bars with no sweep, lines for one or two keys, and heat maps for more."""
    rows, keys = layout.distinct(rows), layout.keys
    if not keys:
        return _bars(rows)
    if len(keys) > 2 or (len(keys) == 2 and not layout.system_keys):
        return _heat_maps(rows, layout)
    # A hyperparameter goes on the x axis, so that each of its panels is one system.
    x = next((key for key in keys if key not in layout.system_keys), keys[0])
    others = [key for key in keys if key != x]
    figure, shown = _line_panels(grouped(rows, others), layout, others)
    handles = {}
    for axes, group in shown:
        for own in grouped(group, ["policy"]):
            name = own[0]["policy"]
            along = x if x in layout.keys_of(name) else None
            handles[name] = _line(axes, own, along, layout.names.index(name))
        places = [row[x] for row in rows if _is_number(row[x])]
        is_wide = len(places) == len(rows) and max(places) >= 100 * min(places) > 0
        axes.set(xlabel=literal(layout.label(x)), **{"xscale": "log"} if is_wide else {})
        if len(places) == len(rows) and len(set(places)) <= _FEW_VALUES and not is_wide:
            axes.set_xticks(sorted(set(places)), [f"{x:g}" for x in sorted(set(places))])
    return _with_legend(figure, handles)


def learning_figure(
    rows: Sequence[Row], layout: SweepLayout, summary: Sequence[Row], seeds: Sequence[Row] = ()
) -> Any:
    """Cost against slots seen, with a panel for each system and a level line for each fixed rule.

    `seeds` are rows of the seeds' own curves, which are drawn thin behind the means.
    """
    summary, handles = layout.distinct(summary), {}
    curves: dict[tuple[str, str, int], list[Row]] = {}
    for kind, table in (("mean", rows), ("seeds", seeds)):
        curves |= {
            (kind, x[0]["policy"], x[0]["point"]): x for x in grouped(table, ["policy", "point"])
        }
    groups = grouped(summary, layout.system_keys)
    figure, shown = _line_panels(groups, layout, layout.system_keys, [*rows, *seeds])
    colours: dict[str, int] = {}
    for axes, group in shown:
        for settings in grouped(group, ["policy"]):
            for row in settings:
                name, where = row["policy"], (row["policy"], row["point"])
                curve, is_many = curves.get(("mean", *where)), len(settings) > _MOST_CURVES
                if is_many and row.get("setting") != "best":
                    style = {"color": "0.75", "linewidth": 0.7, "zorder": 1}
                    if curve:
                        (handles[f"{name}, other settings"],) = axes.plot(*_xy(curve), **style)
                    continue
                label = _legend_label(row, layout, is_many)
                colour = colours.setdefault(label, len(colours))
                handles[label] = _line(axes, curve or [row], "steps" if curve else None, colour)
                for own in grouped(curves.get(("seeds", *where), ()), ["seed"]):
                    axes.plot(*_xy(own), color=f"C{colour}", linewidth=0.5, alpha=0.4)
        axes.set(xscale="log", xlabel="slots seen")
    return _with_legend(figure, handles)


def delay_tail_figure(rows: Sequence[Row], layout: SweepLayout, summary: Sequence[Row]) -> Any:
    """The share of the packets that wait longer than each delay, with a panel for each system.

    A method whose hyperparameters are swept is shown at its best setting.
    """
    tails = {(x[0]["policy"], x[0]["point"]): x for x in grouped(rows, ["policy", "point"])}
    groups, handles = grouped(layout.distinct(summary), layout.system_keys), {}
    figure, shown = _line_panels(groups, layout, layout.system_keys)
    for axes, group in shown:
        for settings in grouped(group, ["policy"]):
            best = min(settings, key=lambda row: row["cost"])
            tail = tails.get((name := best["policy"], best["point"]), ())
            steps = zip((0, 1), *((row["delay"], row["share_above"]) for row in tail))
            label = _legend_label(best, layout, is_many=len(settings) > 1)
            colour = f"C{layout.names.index(name)}"
            (handles[label],) = axes.step(*steps, where="post", color=colour)
        axes.set(xlabel="delay in slots", ylabel="share of packets that wait longer")
        axes.set(yscale="log", ylim=(_LEAST_SHARE, 1.5))
    return _with_legend(figure, handles)


def _legend_label(row: Row, layout: SweepLayout, is_many: bool) -> str:
    name, keys = row["policy"], layout.own_keys(row["policy"])
    if is_many:
        return f"{name}, best setting"
    return (
        f"{name}\n{layout.describe(row, keys)}"
        if len(keys) > 1
        else f"{name}, {layout.describe(row, keys)}".removesuffix(", ")
    )


def _bars(rows: Sequence[Row]) -> Any:
    figure, (axes,) = figures.panels(1)
    names, (costs, halves) = [literal(row["policy"]) for row in rows], _costs(rows)
    axes.barh(range(len(rows)), costs, xerr=halves, color=[f"C{i}" for i in range(len(rows))])
    axes.set(xlabel="cost per slot", yticks=range(len(rows)), yticklabels=names)
    axes.set_xlim(left=0)
    axes.invert_yaxis()
    return figure


def _line_panels(
    groups: list[list[Row]], layout: SweepLayout, keys: Sequence[str], more: Sequence[Row] = ()
) -> tuple[Any, list[tuple[Any, list[Row]]]]:
    """A figure with axes for each group of rows, all on one scale, and titled by these keys."""
    figure, panels = figures.panels(min(len(groups), _MOST_PANELS))
    if len(groups) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(groups)}; the tables have them all")
    costs = [row["cost"] for row in itertools.chain(more, *groups[:_MOST_PANELS])]
    for axes, group in zip(panels, groups):
        if axes is not panels[0]:
            axes.sharex(panels[0])
            axes.sharey(panels[0])
        axes.set(
            ylabel="cost per slot", yscale="log" if max(costs) > 10 * min(costs) > 0 else "linear"
        )
        lines = (textwrap.shorten(layout.describe(group[0], [key]), 48) for key in keys)
        axes.set_title(literal("\n".join(lines)), fontsize="medium")
        axes.grid(alpha=0.3)
    return figure, list(zip(panels, groups))


def _line(axes: Any, rows: Sequence[Row], x: str | None, number: int) -> Any:
    """Cost against the column `x`, with its interval as a band. Without one, a level line."""
    colour = f"C{number}"
    if x is None:  # the dashes differ, so that a line does not hide another at its level
        return axes.axhline(rows[0]["cost"], color=colour, linestyle=(0, (4, 1 + number % 4)))
    is_numeric = all(_is_number(row[x]) for row in rows)
    rows = sorted(rows, key=lambda row: row[x] if is_numeric else 0)
    places = [row[x] if is_numeric else _tick(row[x]) for row in rows]
    costs, halves = _costs(rows)
    (line,) = axes.plot(places, costs, color=colour, marker=_MARKERS[number % 8], markersize=4)
    low = np.maximum(costs - halves, costs.min() / 2 * (axes.get_yscale() == "log"))
    axes.fill_between(places, low, costs + halves, color=colour, alpha=0.2, linewidth=0)
    return line


def _with_legend(figure: Any, handles: dict[str, Any]) -> Any:
    """Finishes a figure of lines: plain ticks, and a legend for which the figure is widened."""
    for axes in figure.axes:
        if axes.get_yscale() == "log":
            figures.plain_ticks(axes.yaxis)
    labels = list(map(literal, handles))
    longest = max(len(line) for label in labels for line in label.splitlines())
    figure.set_figwidth(figure.get_figwidth() + max(0.0, 0.065 * (longest - 22)))
    figure.legend(
        handles.values(), labels, loc="outside right upper", frameon=False, fontsize="small"
    )
    return figure


def _heat_maps(rows: list[Row], layout: SweepLayout) -> Any:
    """A map for each method, over the keys that it depends on. Others are listed in the title."""
    has_gap = all(math.isfinite(row.get("gap_percent", math.nan)) for row in rows)
    methods = [x for x in grouped(rows, ["policy"]) if layout.keys_of(x[0]["policy"])]
    fixed = [row for row in rows if not layout.keys_of(row["policy"])]
    column, label = ("gap_percent", "gap to optimum, %") if has_gap else ("cost", "cost per slot")
    if has_gap:  # the optimum's own map would be all zeros
        methods = [x for x in methods if any(row[column] for row in x)] or methods
    methods = methods[:_MOST_PANELS]
    found = [row[column] for method in methods for row in method]
    figure, panels = figures.panels(len(methods), size=(5.4, 4.4))
    for axes, method in zip(panels, methods):
        image = _heat_map(axes, method, layout, column, (min(found), max(found)))
    figure.colorbar(image, ax=panels, label=label)
    lines = ["Cost of " + ", ".join(f"{x['policy']}: {x['cost']:.4g}" for x in fixed)] * bool(fixed)
    lines += ["* best setting, ~ cannot be told from it"] * ("setting" in rows[0])
    figure.suptitle(literal("\n".join(lines)), fontsize="medium", wrap=True)
    return figure


def _heat_map(axes: Any, rows: list[Row], layout: SweepLayout, column: str, limits: Any) -> Any:
    """Draws one method's map. Several swept keys may share an axis, the last changing fastest."""
    own = layout.own_keys(rows[0]["policy"])
    keys = layout.system_keys + own
    cut = len(layout.system_keys) if own and layout.system_keys else (len(keys) + 1) // 2
    down, across = keys[:cut], keys[cut:]
    ys, xs = (
        {x: i for i, x in enumerate(dict.fromkeys(values(r, part) for r in rows))}
        for part in (down, across)
    )
    grid = np.full((len(ys), len(xs)), np.nan)
    for row in rows:
        grid[y := ys[values(row, down)], x := xs[values(row, across)]] = row[column]
        words = f"{row[column]:.3g}" * (grid.size <= _MOST_NUMBERS and len(xs) <= 10)
        words += {"best": " *", "tied": " ~"}.get(row.get("setting", ""), "")
        is_dark = row[column] - limits[0] < 0.6 * (limits[1] - limits[0])
        axes.text(
            x, y, words, ha="center", va="center", fontsize="small", color="w" if is_dark else "k"
        )
    image = axes.imshow(grid, vmin=limits[0], vmax=limits[1], aspect="auto", cmap="viridis")
    for axis, places, part, separator in (
        (axes.yaxis, ys, down, ", "),
        (axes.xaxis, xs, across, "\n"),
    ):
        ticks = list(places)[:: math.ceil(len(places) / _MOST_TICKS)]
        labels = [literal(separator.join(textwrap.shorten(x, 20) for x in tick)) for tick in ticks]
        axis.set_ticks([places[x] for x in ticks], labels, fontsize="small")
        axis.set_label_text(literal(separator.join(map(layout.label, part))))
    axes.set_title(literal(rows[0]["policy"]), fontsize="medium")
    return image


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _xy(curve: Sequence[Row]) -> tuple[list[int], list[float]]:
    return [row["steps"] for row in curve], [row["cost"] for row in curve]


def _costs(rows: Sequence[Row]) -> tuple[np.ndarray, np.ndarray]:
    halves = np.nan_to_num([row["cost_ci95"] for row in rows], posinf=0)
    return np.array([row["cost"] for row in rows]), halves


def _tick(value: Any) -> str:
    """A swept value as a tick label, wrapped to a narrow column."""
    return literal(textwrap.fill(re.sub(r'["{}]', "", plain(value)), 16))
