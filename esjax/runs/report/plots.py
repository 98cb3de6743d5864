"""The standard plots of a study. Each takes rows of its summary, and may draw in a user's `ax`."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from esjax.extras import require
from esjax.runs.report import figures, text, tuning
from esjax.runs.report.figures import literal
from esjax.runs.report.sweep_layout import Row, SweepLayout, by_point, grouped, plain, values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_MOST_CURVES = 8  # if a learner has more curves in a panel, only its best is in colour
_MOST_NUMBERS = 120  # a heat map with more cells does not print their values
_MOST_TICKS = 24
_FEW_VALUES = 6  # a sweep of no more values has a tick at each
_LEAST_SHARE = 1e-5  # the lower end of the y axis in the plot of the delay's tail
_MARKERS = "osD^vP*X"


def cost_figure(
    rows: list[Row], layout: SweepLayout, ax: Any = None, x: str | None = None, xlabel: str = ""
) -> "Figure":
    """The cost against the swept key `x`, with a line and a band for each tuned method.

    By default that is the system's key with most values, and its others make panels. On a single
    system it is the only swept setting. Failing that, the methods are bars, or a
    lone method is a heat map.
    """
    keys = layout.keys_of(*{row["policy"] for row in rows})
    if x is None and layout.system_keys:
        x = max(layout.system_keys, key=lambda key: len(grouped(rows, [key])))
    elif x is None and len(keys) == 1:
        x = keys[0]
    elif x is None and keys and len(grouped(rows, ["policy"])) == 1:
        return settings_figure(rows, layout, ax)
    elif x is None:
        return _bars(tuning.tuned(rows, layout), layout, ax)
    parts = grouped(rows, [x])
    rows = [row for part in parts for row in tuning.tuned(part, layout)]
    panels = _Panels(rows, [key for key in layout.system_keys if key != x], layout, ax)
    places = [part[0][x] for part in parts if plain(part[0][x])]
    for axes, group in panels.shown:
        for own in grouped(group, ["policy"]):
            name = own[0]["policy"]
            _line(axes, own, x if x in layout.keys_of(name) else None, _style(name, layout))
        axes.set_xlabel(literal(xlabel or layout.title(x)))
        if all(map(_is_number, places)):
            axes.set_xscale("log" if max(places) >= 100 * min(places) > 0 else "linear")
            if len(places) <= _FEW_VALUES:
                axes.set_xticks(places, [f"{place:g}" for place in places])
    return panels.finished()


def learning_figure(
    rows: list[Row],
    layout: SweepLayout,
    curves: Sequence[Row],
    seeds: Sequence[Row] = (),
    ax: Any = None,
) -> "Figure":
    """Cost against slots seen, with a panel for each system and a level line for each fixed rule.

    `seeds` are rows of the seeds' own curves, which are drawn thin behind the means.
    """
    means, each_seed = by_point(curves), by_point(seeds)
    panels = _Panels(rows, layout.system_keys, layout, ax, [*curves, *seeds])
    colours: dict[str, str] = {}
    for axes, system in panels.shown:
        for settings in grouped(system, ["policy"]):
            for row in settings:
                name, point = row["policy"], (row["policy"], row["point"])
                curve, is_many = means.get(point, []), len(settings) > _MOST_CURVES
                if is_many and row.get("setting") != "best":
                    if curve:
                        label = literal(f"{name}, other settings")
                        axes.plot(*_xy(curve), color="0.75", linewidth=0.7, zorder=1, label=label)
                    continue
                style = _style(name, layout)
                if keys := layout.own_keys(name):
                    setting = "best setting" if is_many else layout.describe(row, keys)
                    label = textwrap.fill(literal(f"{name}, {setting}"), 40)
                    colour = colours.setdefault(label, f"C{len(layout.names) + len(colours)}")
                    style |= {"label": label, "color": colour}
                _line(axes, curve or [row], "steps" if curve else None, style)
                for own in grouped(each_seed.get(point, ()), ["seed"]):
                    axes.plot(*_xy(own), color=style["color"], linewidth=0.5, alpha=0.4)
        axes.set(xscale="log", xlabel="slots seen")
    return panels.finished()


def delay_tail_figure(
    rows: list[Row], layout: SweepLayout, tails: Sequence[Row], ax: Any = None
) -> "Figure":
    """The share of the packets that wait longer than each delay, at each method's best setting."""
    each = by_point(tails)
    panels = _Panels(tuning.tuned(rows, layout), layout.system_keys, layout, ax)
    for axes, system in panels.shown:
        for row in system:
            tail = each.get((row["policy"], row["point"]), ())
            delays, shares = ([entry[x] for entry in tail] for x in ("delay", "share_above"))
            style = _style(row["policy"], layout)
            axes.step([0, *delays], [1, *shares], where="post", markersize=0, **style)
        axes.set(xlabel="delay in slots", ylabel="share of packets that wait longer")
        axes.set(yscale="log", ylim=(_LEAST_SHARE, 1.5))
    return panels.finished()


def settings_figure(rows: list[Row], layout: SweepLayout, ax: Any = None) -> "Figure":
    """A heat map of the settings of each method that has swept ones."""
    methods = [x for x in grouped(rows, ["policy"]) if layout.own_keys(x[0]["policy"])]
    figure, panels = figures.panels(len(methods[:_MOST_PANELS]), (4.8, 4.0), ax)
    for axes, method in zip(panels, methods):
        _heat_map(axes, method, layout)
    if ax is None:
        figure.suptitle(text.MARKS_MEAN, fontsize="small", wrap=True)
    return figure


class _Panels:
    """Axes for each group of rows that agree in some keys, all on one scale, and their legend."""

    def __init__(
        self,
        rows: list[Row],
        keys: Sequence[str],
        layout: SweepLayout,
        ax: Any,
        curves: Sequence[Row] = (),
    ) -> None:
        groups, self.is_own = grouped(rows, keys), ax is None
        self.figure, self.axes = figures.panels(len(groups[:_MOST_PANELS]), ax=ax)
        self.shown = list(zip(self.axes, groups))
        if len(groups) > _MOST_PANELS:
            self.figure.suptitle(f"The first {_MOST_PANELS} of {len(groups)}; the tables have all")
        least, most = _range([*rows, *curves])
        for axes, group in self.shown:
            if self.is_own and axes is not self.axes[0]:
                axes.sharex(self.axes[0])
                axes.sharey(self.axes[0])
            axes.set(ylabel=layout.aim.label, yscale="log" if most > 10 * least > 0 else "linear")
            if keys:
                lines = (f"{layout.title(key)} = {plain(group[0][key])}" for key in keys)
                title = "\n".join(textwrap.shorten(line, 56) for line in lines)
                axes.set_title(literal(title), fontsize="medium")
            axes.grid(alpha=0.3)

    def finished(self) -> "Figure":
        """Adds plain ticks and the legend, for which a figure of our own is widened."""
        for axes in self.axes:
            if axes.get_yscale() == "log":
                figures.plain_ticks(axes.yaxis)
        if not self.is_own:
            self.axes[-1].legend(fontsize="small")
            return self.figure
        lines = {y: x for axes in self.axes for x, y in zip(*axes.get_legend_handles_labels())}
        longest = max(len(part) for label in lines for part in label.splitlines())
        self.figure.set_figwidth(self.figure.get_figwidth() + max(0.0, 0.065 * (longest - 22)))
        self.figure.legend(
            lines.values(), lines, loc="outside right upper", frameon=False, fontsize="small"
        )
        return self.figure


def _style(name: str, layout: SweepLayout) -> dict[str, Any]:
    """How a method looks, whichever others are shown. The first optimum is black and dashed."""
    number = layout.names.index(name)
    if name in layout.optima[:1]:
        return {"label": literal(name), "color": "black", "linestyle": "--", "zorder": 3}
    return {"label": literal(name), "color": f"C{number}", "marker": _MARKERS[number % 8]}


def _line(axes: "Axes", rows: list[Row], x: str | None, style: dict[str, Any]) -> None:
    """Cost against the column `x`, with its interval as a band. Without one, a level line."""
    if x is None:  # the dashes differ, so that a line does not hide another at its level
        dashes = 0, (4, 1 + len(axes.lines) % 4)
        axes.axhline(rows[0]["cost"], label=style["label"], color=style["color"], linestyle=dashes)
        return
    if all(_is_number(row[x]) for row in rows):
        rows = sorted(rows, key=lambda row: row[x])
        places = [row[x] for row in rows]
    else:
        places = [literal(textwrap.fill(re.sub(r'["{}]', "", plain(row[x])), 16)) for row in rows]
    costs, halves = _costs(rows)
    axes.plot(places, costs, markersize=4, **style)
    low, (least, _) = costs - halves, _range(rows)
    if least >= 0:  # a band does not reach below 0, nor stretch a logarithmic axis
        low = np.maximum(low, least / 2 if axes.get_yscale() == "log" else 0)
    axes.fill_between(places, low, costs + halves, color=style["color"], alpha=0.2, linewidth=0)


def _bars(rows: list[Row], layout: SweepLayout, ax: Any) -> "Figure":
    figure, (axes,) = figures.panels(1, ax=ax)
    styles, (costs, halves) = [_style(row["policy"], layout) for row in rows], _costs(rows)
    names, colours = ([style[key] for style in styles] for key in ("label", "color"))
    axes.barh(names, costs, xerr=halves, color=colours, ecolor="0.4")
    axes.set_xlabel(layout.aim.label)
    axes.set_xlim(left=0 if _range(rows)[0] >= 0 else None)
    axes.invert_yaxis()
    return figure


def _heat_map(axes: "Axes", rows: list[Row], layout: SweepLayout) -> None:
    """One method's costs, coloured by how far each is from its best on that system.

    Several swept keys may share an axis, the last changing fastest.
    """
    own = layout.own_keys(rows[0]["policy"])
    keys, cut = layout.system_keys + own, len(layout.system_keys) or len(own) // 2
    down, across = keys[:cut], keys[cut:]
    ys, xs = ([values(x[0], part) for x in grouped(rows, part)] for part in (down, across))
    grid = np.full((len(ys), len(xs)), np.nan)
    for system in layout.by_system(rows):
        for row, excess in zip(system, tuning.among_settings(system, layout).excess.values()):
            y, x = ys.index(values(row, down)), xs.index(values(row, across))
            grid[y, x] = excess.mean()
            cost = f"{row['cost']:.3g}" if grid.size <= _MOST_NUMBERS and len(xs) <= 10 else ""
            words = cost + text.MARKS.get(row.get("setting", ""), "")
            box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
            axes.text(x, y, words, ha="center", va="center", fontsize="small", bbox=box)
    # The scale is logarithmic above 1%, so that one bad setting does not wash out the rest.
    top = np.fmax.reduce(grid, None, initial=1)
    norm = require("matplotlib.colors", "plot").SymLogNorm(1, vmin=0, vmax=top)
    image = axes.imshow(grid, norm=norm, aspect="auto", cmap="viridis_r")
    axes.figure.colorbar(image, ax=axes, label="% worse than the best setting", format="{x:g}")
    for axis, places, part, joint in ((axes.yaxis, ys, down, ", "), (axes.xaxis, xs, across, "\n")):
        ticks = range(0, len(places), math.ceil(len(places) / _MOST_TICKS))
        labels = (joint.join(textwrap.shorten(x, 20) for x in places[tick]) for tick in ticks)
        axis.set_ticks(ticks, list(map(literal, labels)), fontsize="small")
        axis.set_label_text(literal(joint.join(map(layout.title, part))))
    axes.set_title(literal(f"{rows[0]['policy']}: {layout.aim.label}"), fontsize="medium")


def _range(rows: Sequence[Row]) -> tuple[float, float]:
    """The least and the greatest of the costs that are known."""
    known = [row["cost"] for row in rows if not math.isnan(row["cost"])] or [0.0]
    return min(known), max(known)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _xy(curve: Sequence[Row]) -> tuple[list[int], list[float]]:
    return [row["steps"] for row in curve], [row["cost"] for row in curve]


def _costs(rows: Sequence[Row]) -> tuple[np.ndarray, np.ndarray]:
    halves = np.nan_to_num([row["cost_ci95"] for row in rows], posinf=0)
    return np.array([row["cost"] for row in rows]), halves
