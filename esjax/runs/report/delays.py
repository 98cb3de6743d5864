"""The distribution of the delay in a result folder: its stored form, its columns and its tail."""

from collections.abc import Sequence

import numpy as np

from esjax.runs.report.statistics import interval
from esjax.runs.report.sweep_layout import Row
from esjax.simulate.delays import DELAYS, DelayHistogram


def stored(counts: np.ndarray) -> Row:
    """One run's counts by node and bin, as JSON that holds only the delays that occurred."""
    seen = counts.any(0)
    return {"slots": DELAYS[seen].tolist(), "counts": counts[:, seen].astype(np.int64).tolist()}


def histogram(runs: Sequence[Row]) -> DelayHistogram:
    """The delays of these runs, pooled."""
    counts = np.zeros((len(runs[0]["delays"]["counts"]), len(DELAYS)))
    for run in runs:
        counts[:, np.searchsorted(DELAYS, run["delays"]["slots"])] += run["delays"]["counts"]
    return DelayHistogram(counts)


def _is_unsettled(runs: Sequence[Row]) -> bool:
    return any("unsettled" in run for run in runs)


def column(percentile: float) -> str:
    """The name of a percentile's column, such as delay_p99 or delay_p99.9."""
    return f"delay_p{percentile}"


def columns(percentiles: Sequence[float], runs: Sequence[Row], *, per_node: bool = False) -> Row:
    """Each percentile of the packets of all these runs: a number, or a list by node."""
    if not percentiles:
        return {}
    pooled = histogram(runs)
    found = {column(p): pooled.percentile(p, per_node=per_node) for p in percentiles}
    return {x: np.where(_is_unsettled(runs), np.nan, y).tolist() for x, y in found.items()}


def summary(percentiles: Sequence[float], runs: Sequence[Row]) -> Row:
    """The pooled percentiles, each with a confidence interval from the spread between seeds."""
    each_seed = [columns(percentiles, [run]) for run in runs]
    row: Row = {}
    for name, value in columns(percentiles, runs).items():
        row |= {name: value, f"{name}_ci95": interval([x[name] for x in each_seed])[1]}
    return row


def tail(runs: Sequence[Row]) -> list[Row]:
    """For each delay that occurred, the share of the packets that took longer."""
    pooled = histogram(runs)
    seen = pooled.counts.any(0) & (not _is_unsettled(runs))
    pairs = zip(DELAYS[seen].tolist(), pooled.tail()[seen].tolist())
    return [{"delay": delay, "share_above": share} for delay, share in pairs]
