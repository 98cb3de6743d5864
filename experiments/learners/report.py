"""Draws and tabulates the results of `run.py`."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

HERE = Path(__file__).parent
LEVELS = {
    "lower bound": ("k", ":"),
    "optimal": ("k", "-"),
    "greedy by queue": ("gray", "--"),
    "max_weight": ("gray", "-."),
}


def draw(results: dict[str, Any]) -> None:
    figure = Figure((11, 8), dpi=90, layout="constrained")
    names = list(
        dict.fromkeys(n for found in results.values() for n in found if "curve" in found[n])
    )
    colors = [f"C{i}" for i in range(10)] + ["navy", "gold", "lime"]
    for number, (system, found) in enumerate(results.items()):
        axes = figure.add_subplot(3, 2, number + 1)
        for name, entry in found.items():
            if name in LEVELS:
                color, line = LEVELS[name]
                axes.axhline(entry["costs"][0], color=color, linestyle=line, lw=1, label=name)
            elif curve := entry.get("curve"):
                color = colors[names.index(name)]
                axes.plot(curve["steps"], np.mean(curve["cost"], 0), ".-", color=color, label=name)
        axes.set(xscale="log", yscale="log", xlabel="slots seen", ylabel="cost", title=system)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="x-small")
    figure.savefig(HERE / "curves.png")


def draw_dropped(results: dict[str, Any]) -> None:
    figure = Figure((11, 3.2), dpi=90, layout="constrained")
    for axes, system in zip(figure.subplots(1, 2, sharey=True), ("16 nodes", "64 nodes")):
        for name, entry in results[system].items():
            if "dropped" in entry:
                axes.plot(entry["dropped"], ".-", label=name, clip_on=False)
        axes.set_yscale("symlog", linthresh=1e-5)
        axes.set(title=system, xlabel="node, from the lightest load", ylim=0)
    figure.axes[0].set_ylabel("bits dropped per slot")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(HERE / "dropped.png")


def table(results: dict[str, Any]) -> str:
    lines = [
        "| System | Method | Cost | Above the best known floor | Dropped, all and worst node "
        "| Slots |",
        "|---" * 6 + "|",
    ]
    for system, found in results.items():
        floor = found.get("optimal", found["lower bound"])["costs"][0]
        for name, entry in found.items():
            cost, curve = np.mean(entry["costs"]), entry.get("curve")
            cells = [system, name, f"{cost:.4g}", f"{100 * (cost / floor - 1):z.1f}%"] + [""] * 2
            if dropped := entry.get("dropped"):
                cells[2] += f" ± {float(format(entry['ci95'], '.2g')):g}"
                cells[4] = f"{sum(dropped):.2g}, {max(dropped):.2g}"
            if curve:
                cells[5] = f"{curve['steps'][-1]:.2g}"
            lines.append("| " + " | ".join(cells) + " |")
            system = ""
    return "\n".join(lines)


if __name__ == "__main__":
    stored = json.loads((HERE / "results.json").read_text())
    draw(stored)
    draw_dropped(stored)
    (HERE / "results.md").write_text(table(stored) + "\n")
