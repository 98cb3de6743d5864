"""The picture of `esjax trace --plot`, in which a person can see mistakes that no check finds."""

import warnings
from typing import IO

import numpy as np

from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.traces import resampling
from esjax.traces.measurements import Measurements
from esjax.traces.resampling import DAY, EvenSeries

_SLOTS = (0.001, 0.01, 0.1, 1, 10, 60, 600, 3600)  # seconds, for rows that have no step


def draw(found: Measurements, title: str, file: IO[bytes]) -> None:
    """Writes a PNG of the series, with the filled-in readings marked, and of its mean day."""
    figure = require("matplotlib.figure", "plot").Figure((11, 6.5), layout="constrained")
    series, day_axes = figure.subplots(2)
    times, slot = found._time_axis, None
    if times and found._needs_slot:  # take the shortest slot that gives at most 200 points
        slot = next((x for x in _SLOTS if times.seconds[-1] / x <= 200), _SLOTS[-1])
    try:
        steps, asleep = resampling.with_nights(found._steps(step=None, slot=slot))
    except InputError:  # uneven rows, which are still worth a look
        steps, asleep = EvenSeries(found.values, 0, 0), np.zeros(len(found.values), bool)
    step, absent = steps.step, np.isnan(steps.amounts)
    amounts = resampling.filled(steps.amounts, step)
    seconds = times.start + times.seconds if times and not step else steps.middles - step / 2
    unit, unit_seconds = ("days", DAY) if np.ptp(seconds) > DAY else ("hours", 3600)
    origin = "the start" if times and times.is_elapsed else "the first midnight"
    x = seconds / unit_seconds if times else np.arange(len(amounts))
    style = "." if times and not step else "-"
    series.plot(x, np.where(absent | asleep, np.nan, amounts), style, label="read", ms=3, lw=0.8)
    for mask, label, colour in ((absent, "filled in", "C3"), (asleep, "asleep, so 0", "C7")):
        if mask.any():
            series.plot(x[mask], amounts[mask], ".", color=colour, label=f"{label} ({mask.sum()})")
    name = (found._name or "readings") if found._position is not None else "events"
    name = name.replace("$", r"\$") + (f" (slots of {slot:g} s)" if slot else "")
    series.set(xlabel=f"{unit} from {origin}" if times else "row", ylabel=name)
    series.set_title(title, loc="left", parse_math=False)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)

    if times:  # the mean day, in bins of `width` seconds
        width = min(max(step, 300), DAY) if step else 3600
        bins = (seconds % DAY // width).astype(int)
        counts = np.bincount(bins)
        means = np.bincount(bins, amounts) / np.where(counts, counts, np.nan)
        day_axes.stairs(means, np.arange(len(means) + 1) * width / 3600, fill=True, alpha=0.6)
        day_axes.set(xlim=(0, 24), xticks=range(0, 25, 3), ylabel="mean day")
        day_axes.set_xlabel("hour, with the start at 0" if times.is_elapsed else "hour of the day")
    else:
        day_axes.set_axis_off()
        day_axes.text(0.5, 0.5, "No time was understood, so there is no mean day.", ha="center")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(file, format="png", dpi=110)
