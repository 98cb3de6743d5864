"""The standard plots. Those of a study take rows of its summary, and may draw in a user's `ax`."""

import collections
import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from esjax.arrays import checks
from esjax.extras import require
from esjax.model.environment import Env
from esjax.policies.base import check_single_policy
from esjax.policies.table import ModelTable, TablePolicy, tabulate
from esjax.runs.report import figures, text, tuning
from esjax.runs.report.figures import literal
from esjax.runs.report.sweep_layout import Row, SweepLayout, grouped, plain, values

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

_Panels = dict["Axes", list[Row]]  # the rows to draw in each of a figure's axes


def cost_figure(
    rows: list[Row], layout: SweepLayout, ax: Any = None, x: str | None = None, xlabel: str = ""
) -> "Figure":
    """The figure of `Results.plot_cost`. A lone method with several settings is a heat map."""
    keys = layout.keys_of(*{row["policy"] for row in rows})
    # By default x is the key with most values, and a key of the system's if any is swept.
    if x is None and (layout.system_keys or len(keys) == 1):
        x = max(layout.system_keys or keys, key=lambda key: len(grouped(rows, [key])))
    elif x is None and keys and len(grouped(rows, ["policy"])) == 1:
        return settings_figure(rows, layout, ax)
    elif x is None:
        return _bars(tuning.tuned(rows, layout), layout, ax)
    by_x = grouped(rows, [x])
    rows = [row for part in by_x for row in tuning.tuned(part, layout)]
    panels = _panels(rows, [key for key in layout.system_keys if key != x], layout, ax)
    # A method is blank in the column of another's setting.
    x_values = [part[0][x] for part in by_x if plain(part[0][x])]
    for axes, group in panels.items():
        for method_rows in grouped(group, ["policy"]):
            name = method_rows[0]["policy"]
            _line(axes, method_rows, x if x in layout.keys_of(name) else None, _style(name, layout))
        axes.set_xlabel(literal(xlabel or layout.title(x)))
        if all(map(_is_number, x_values)):
            axes.set_xscale("log" if max(x_values) >= 100 * min(x_values) > 0 else "linear")
            if len(x_values) <= _FEW_VALUES:
                axes.set_xticks(x_values, [f"{place:g}" for place in x_values])
    return _finished(panels, ax)


def learning_figure(
    rows: list[Row], layout: SweepLayout, ax: Any = None, seeds: bool = False
) -> "Figure":
    """Cost against slots seen, with a panel for each system and a level line for each fixed rule.

    With `seeds`, each seed's own curve is drawn thin behind the mean.
    """
    curve_rows = [x for row in rows for x in row["seed_curves.csv" if seeds else "curves.csv"]]
    panels = _panels(rows, layout.system_keys, layout, ax, curve_rows)
    colours: dict[str, str] = {}
    for axes, system in panels.items():
        counts = collections.Counter(row["policy"] for row in system)
        for row in sorted(system, key=lambda row: layout.names.index(row["policy"])):
            name, curve = row["policy"], row["curves.csv"]
            style, is_many = _style(name, layout), counts[name] > _MOST_CURVES
            if is_many and row.get("setting") != "best":
                if curve:
                    label = literal(f"{name}, other settings")
                    axes.plot(*_columns(curve), color="0.75", linewidth=0.7, zorder=1, label=label)
                continue
            if keys := layout.own_keys(name):
                setting = "best setting" if is_many else layout.describe(row, keys)
                label = textwrap.fill(literal(f"{name}, {setting}"), 40)
                # Each setting takes the next colour after the methods', the same in every panel.
                colour = colours.setdefault(label, f"C{len(layout.names) + len(colours)}")
                style |= {"label": label, "color": colour}
            _line(axes, curve or [row], "steps" if curve else None, style)
            for seed_curve in grouped(row["seed_curves.csv"] if seeds else (), ["seed"]):
                axes.plot(*_columns(seed_curve), color=style["color"], linewidth=0.5, alpha=0.4)
        axes.set(xscale="log", xlabel="slots seen")
    return _finished(panels, ax)


def delay_tail_figure(rows: list[Row], layout: SweepLayout, ax: Any = None) -> "Figure":
    """The share of the packets that wait longer than each delay, at each method's best setting."""
    panels = _panels(tuning.tuned(rows, layout), layout.system_keys, layout, ax)
    for axes, system in panels.items():
        for row in system:
            delays, shares = _columns(row["delay_tail.csv"], "delay", "share_above")
            style = _style(row["policy"], layout)
            axes.step([0, *delays], [1, *shares], where="post", markersize=0, **style)
        axes.set(xlabel="delay in slots", ylabel="share of packets that wait longer")
        axes.set(yscale="log", ylim=(_LEAST_SHARE, 1.5))
    return _finished(panels, ax)


def settings_figure(rows: list[Row], layout: SweepLayout, ax: Any = None) -> "Figure":
    """A heat map of the settings of each method that has swept ones."""
    methods = [x for x in grouped(rows, ["policy"]) if layout.own_keys(x[0]["policy"])]
    if not methods:
        raise checks.InputError("methods: have no swept settings; see sweep")
    figure, panels = figures.panels(len(methods[:_MOST_PANELS]), (4.8, 4.0), ax)
    for axes, method in zip(panels, methods):
        _heat_map(axes, method, layout)
    if ax is None:
        figure.suptitle(text.MARKS_MEAN, fontsize="small", wrap=True)
    return figure


def _panels(
    rows: list[Row], keys: Sequence[str], layout: SweepLayout, ax: Any, curves: Sequence[Row] = ()
) -> _Panels:
    """Axes for each group of rows that agree in `keys`, on one scale that also suits `curves`."""
    groups, (least, most) = grouped(rows, keys), _cost_range([*rows, *curves])
    figure, panels = figures.panels(len(groups[:_MOST_PANELS]), ax=ax)
    if len(groups) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(groups)}; the tables have all")
    for axes, group in zip(panels, groups):
        if ax is None and axes is not panels[0]:
            axes.sharex(panels[0])
            axes.sharey(panels[0])
        axes.set(ylabel=layout.aim.label, yscale="log" if most > 10 * least > 0 else "linear")
        if keys:
            lines = (f"{layout.title(key)} = {plain(group[0][key])}" for key in keys)
            title = "\n".join(textwrap.shorten(line, 56) for line in lines)
            axes.set_title(literal(title), fontsize="medium")
        axes.grid(alpha=0.3)
    return dict(zip(panels, groups))


def _finished(panels: _Panels, ax: Any) -> "Figure":
    """Adds plain ticks and the legend, for which a figure of our own is widened."""
    for axes in panels:
        if axes.get_yscale() == "log":
            figures.plain_ticks(axes.yaxis)
    *_, last = panels
    figure: Any = last.figure
    if ax is not None:
        last.legend(fontsize="small")
        return figure
    entries = (entry for axes in panels for entry in zip(*axes.get_legend_handles_labels()))
    lines = {label: line for line, label in entries}  # each label once
    longest = max(len(part) for label in lines for part in label.splitlines())
    # The figure has room for labels of 22 characters, and each further one takes 0.065 inches.
    figure.set_figwidth(figure.get_figwidth() + max(0.0, 0.065 * (longest - 22)))
    figure.legend(lines.values(), lines, loc="outside right upper", frameon=False, fontsize="small")
    return figure


def _style(name: str, layout: SweepLayout) -> dict[str, Any]:
    """How a method looks, whichever others are shown. The first optimum is black and dashed."""
    number = layout.names.index(name)
    if name in layout.optima[:1]:
        return {"label": literal(name), "color": "black", "linestyle": "--", "zorder": 3}
    marker = _MARKERS[number % len(_MARKERS)]
    return {"label": literal(name), "color": f"C{number}", "marker": marker}


def _line(axes: "Axes", rows: list[Row], x: str | None, style: dict[str, Any]) -> None:
    """Cost against the column `x`, with its interval as a band. Without one, a level line."""
    if x is None:  # the dashes differ, so that a line does not hide another at its level
        dashes = 0, (4, 1 + len(axes.lines) % 4)
        axes.axhline(rows[0]["cost"], label=style["label"], color=style["color"], linestyle=dashes)
        return
    if all(_is_number(row[x]) for row in rows):
        rows = sorted(rows, key=lambda row: row[x])
        x_values = [row[x] for row in rows]
    else:  # they are categories, shown without JSON's quotes and braces
        x_values = [literal(textwrap.fill(re.sub(r'["{}]', "", plain(row[x])), 16)) for row in rows]
    costs, errors = _costs(rows)
    axes.plot(x_values, costs, markersize=4, **style)
    low, (least, _) = costs - errors, _cost_range(rows)
    if least >= 0:  # a band does not reach below 0, nor stretch a logarithmic axis
        low = np.maximum(low, least / 2 if axes.get_yscale() == "log" else 0)
    axes.fill_between(x_values, low, costs + errors, color=style["color"], alpha=0.2, linewidth=0)


def _bars(rows: list[Row], layout: SweepLayout, ax: Any) -> "Figure":
    """A bar for each method's cost, with its interval."""
    figure, (axes,) = figures.panels(1, ax=ax)
    names, colours = _columns([_style(row["policy"], layout) for row in rows], "label", "color")
    costs, half_widths = _costs(rows)
    axes.barh(names, costs, xerr=half_widths, color=colours, ecolor="0.4")
    axes.set(xlabel=layout.aim.label, xlim=(0 if _cost_range(rows)[0] >= 0 else None, None))
    axes.invert_yaxis()
    return figure


def _heat_map(axes: "Axes", rows: list[Row], layout: SweepLayout) -> None:
    """One method's costs, coloured by how far each is from its best on that system.

    Several swept keys may share an axis, the last changing fastest.
    """
    setting_keys = layout.own_keys(rows[0]["policy"])
    # The system's keys go down and the settings across. On one system, the settings are split.
    keys, cut = layout.system_keys + setting_keys, len(layout.system_keys) or len(setting_keys) // 2
    y_keys, x_keys = keys[:cut], keys[cut:]
    ys, xs = ([values(x[0], part) for x in grouped(rows, part)] for part in (y_keys, x_keys))
    grid = np.full((len(ys), len(xs)), np.nan)
    for system in layout.by_system(rows):
        for row, excess in zip(system, tuning.among_settings(system, layout).excess.values()):
            y, x = ys.index(values(row, y_keys)), xs.index(values(row, x_keys))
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
    for axis, cells, part, joint in (
        (axes.yaxis, ys, y_keys, ", "),
        (axes.xaxis, xs, x_keys, "\n"),
    ):
        ticks = range(0, len(cells), math.ceil(len(cells) / _MOST_TICKS))
        labels = (joint.join(textwrap.shorten(x, 20) for x in cells[tick]) for tick in ticks)
        axis.set_ticks(ticks, list(map(literal, labels)), fontsize="small")
        axis.set_label_text(literal(joint.join(map(layout.title, part))))
    axes.set_title(literal(f"{rows[0]['policy']}: {layout.aim.label}"), fontsize="medium")


def _cost_range(rows: Sequence[Row]) -> tuple[float, float]:
    """The least and the greatest of the costs that are not NaN, or zeros if there are none."""
    costs = [row["cost"] for row in rows if not math.isnan(row["cost"])] or [0.0]
    return min(costs), max(costs)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _columns(rows: Sequence[Row], x: str = "steps", y: str = "cost") -> tuple[list[Any], list[Any]]:
    return [row[x] for row in rows], [row[y] for row in rows]


def _costs(rows: Sequence[Row]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cost, and the half-width of its interval, which is 0 if it cannot be drawn."""
    costs, half_widths = _columns(rows, "cost", "cost_ci95")
    return np.array(costs), np.nan_to_num(half_widths, posinf=0)


def plot_policy(
    policy: Any,
    *,
    env: Env | None = None,
    energy: int | None = None,
    context: int = 0,
    names: Sequence[str] = (),
    ax: Any = None,
) -> Any:
    """A Matplotlib figure of the energy that the first two nodes get, against their queues.

    Args:
      policy: a table, such as `solve(env).policy`, or any deterministic policy without memory.
        Any other queues are taken to be empty.
      env: the system. Only a table can do without it.
      energy: a battery level. By default there are three; with one node, all are shown.
      context: what the arrivals remember, the part of the day and the channels, as `env.context`.
      names: those of the nodes, for the labels.
      ax: Matplotlib axes to draw in, one for each node and battery level shown.
    """
    if isinstance(policy, ModelTable):
        raise checks.InputError("policy: is a model's; plot_policy is for the paper's system alone")
    if not isinstance(policy, TablePolicy):
        if env is None:
            raise checks.InputError("env: is missing; only a table holds its system, so pass it")
        policy = tabulate(policy, env, "look at a run of it from esjax.record")
    check_single_policy(policy)
    nodes, _, battery, contexts, _ = policy.system
    # Its axes are the queue of each node, the battery, and the node that gets the energy.
    table = np.asarray(policy.actions[checks.count("context", context, 0, contexts - 1)])
    levels = [battery // 2, battery * 5 // 6, battery]
    if energy is not None:
        levels = [checks.count("energy", energy, 0, battery)]
    labels = [literal(x) for x in names] or ["node 0", "node 1"]
    images = {f"energy to {labels[0]}": table[..., 0]}
    if nodes > 1:
        table = table[(slice(None),) * 2 + (0,) * (nodes - 2)]  # the other queues are empty
        images = {
            f"energy to {labels[node]}, battery at {level}": table[:, :, level, node]
            for node in (0, 1)
            for level in levels
        }
    amounts = np.unique([*images.values()])
    figure, panels = figures.panels(len(images), ax=ax)
    for axes, (title, units) in zip(panels, images.items()):
        units = np.ma.masked_less(units.T, 0)  # blank where greedy stands in
        image = axes.imshow(units, origin="lower", vmin=0, vmax=max(amounts[-1], 1), aspect="auto")
        other = f"queue of {labels[1]}" if nodes > 1 else "battery"
        axes.set(xlabel=f"queue of {labels[0]}", ylabel=other, title=title)
        axes.locator_params(integer=True)
    figure.colorbar(image, ax=panels, label="units", ticks=amounts if len(amounts) < 12 else None)
    return figure
