"""A picture of one run. It opens no window and changes no Matplotlib setting."""

from typing import Any

import numpy as np

from esjax.arrays import checks
from esjax.extras import require
from esjax.simulate.evaluation import Trajectory

_MOST_LINES = 6  # with more nodes than this, their panels are heat maps


def plot_run(run: Trajectory) -> Any:
    """A Matplotlib figure of the queues, the charge, the harvest and the actions over time.

    The actions are the energy that each node really got, after any infeasible request was cut down.

    Args:
      run: the result of `esjax.record`.
    """
    if not isinstance(run, Trajectory) or np.ndim(run.state.energy) != 1:
        raise checks.refuse("run", "one run from esjax.record", run)
    return run_figure(run.state.queues, run.state.energy, run.info.harvested, run.info.used)


def run_figure(
    queues: Any, energy: Any, harvested: Any = None, used: Any = None, first_slot: int = 0
) -> Any:
    """A panel for each series that is given. Their first axis is the slot."""
    series = {"queue": queues, "charge": energy, "harvest": harvested, "energy spent": used}
    shown = {label: np.asarray(x) for label, x in series.items() if x is not None}
    inches = 8, 0.6 + 1.35 * len(shown)
    figure = require("matplotlib.figure", "plot").Figure(inches, dpi=100, layout="constrained")
    panels = figure.subplots(len(shown), sharex=True)
    for axes, (label, values) in zip(panels, shown.items()):
        edges = first_slot + np.arange(len(values) + 1)
        axes.set_ylabel(label)
        if values.ndim == 1:
            axes.stairs(values, edges, fill=True, color="0.6")
        elif values.shape[1] <= _MOST_LINES:
            for node, line in enumerate(values.T):
                axes.stairs(line, edges, baseline=None, label=f"node {node}")
        elif len(values):  # a heat map of many nodes, unless there is no slot
            extent = edges[0], edges[-1], -0.5, values.shape[1] - 0.5
            image = axes.imshow(values.T, origin="lower", aspect="auto", extent=extent, vmin=0)
            figure.colorbar(image, label=label, pad=0.01)
            axes.set_ylabel("node")
        axes.locator_params(integer=True, min_n_ticks=1)
    handles, labels = panels[0].get_legend_handles_labels()
    if handles:  # only the nodes' lines have labels
        figure.legend(handles, labels, loc="outside upper center", ncols=_MOST_LINES, frameon=False)
    panels[-1].set(xlabel="slot", xlim=(first_slot, first_slot + len(shown["charge"])))
    return figure


def pixels(figure: Any) -> np.ndarray:
    """A figure as an image: (height, width, 3) uint8."""
    canvas = require("matplotlib.backends.backend_agg", "plot").FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
