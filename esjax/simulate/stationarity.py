"""A test of initialisation bias: whether the runs were stationary after a user's own warm-up.

Each run gives a few contrasts, such as its early mean cost minus its late mean cost, whose
expectations are 0 in the steady state. The runs are independent, so Student's t test applies:

    drifting if |mean of a contrast| > t quantile * standard error.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from esjax.interface.gauge import Sums
from esjax.interface.simulator import Simulator
from esjax.simulate.schedule import LEFT_OUT, PARTS

_FALSE_ALARMS = 2e-4  # the significance level of each contrast
_SLIGHT = 1e-3  # a contrast below this share of its scale is no drift
_STOCKS = 2  # their contrasts come first
_EARLY = 1, PARTS // 2  # the numbers of periods that count as early


class Drift(NamedTuple):
    """The moments of each contrast over the runs: (..., contrasts)."""

    mean: Any
    variance: Any
    noise: Any  # the variance predicted from the spread of each run's own periods
    scale: Any


def measure(env: Simulator, parts: Sums) -> Drift:
    """Computes the contrasts from the sums of each run and period: (..., runs, LEFT_OUT + PARTS).

    Under a scoring mask, periods differ even in the steady state, so only the stocks are tested.
    This is NumPy code, because it would take longer to compile than the whole simulation.
    """
    parts = {name: np.ascontiguousarray(np.moveaxis(x, -1, 0)) for name, x in parts.items()}
    slots = np.maximum(parts["slots"], 1)
    num_slots = slots[LEFT_OUT:].sum(0)
    rows: list[tuple[np.ndarray, ...]] = []
    flows, watched_sums = env.gauge.trends(parts)
    is_seasonal = env.has_scoring_mask
    # A stock's contrast is its growth in each counted slot. That is a difference of two levels, so
    # has twice the variance of one.
    for level, flow in zip((parts["stock_0"], parts["stock_1"]), flows):
        growth = (level[-1] - level[LEFT_OUT - 1]) / num_slots
        noise = 0 * growth if is_seasonal else 2 * level[LEFT_OUT:].var(0, ddof=1) / num_slots**2
        # A stock's growth is judged against the flow through it, or against 20 times its own size
        # if that is less.
        scale = np.minimum(flow[LEFT_OUT:].sum(0), 20 * (1 + level[LEFT_OUT:].mean(0)))
        rows.append((growth, noise, scale / num_slots))
    is_whole = parts["slots"][LEFT_OUT:].min(0) > 0  # a very short run leaves periods empty
    # A watched sum's contrasts are its mean in the early periods less that in the others.
    for sums in () if is_seasonal else watched_sums:
        means = (sums / slots)[LEFT_OUT:]
        for early in _EARLY:
            change = np.where(is_whole, means[:early].mean(0) - means[early:].mean(0), 0)
            noise = means.var(0, ddof=1) * (1 / early + 1 / (PARTS - early))
            rows.append((change, noise, means.mean(0)))
    values, noise, scale = (np.stack(column, -2) for column in zip(*rows))
    return Drift(values.mean(-1), values.var(-1), noise.mean(-1), scale.mean(-1))


def is_drifting(env: Simulator, groups: Drift, runs: int, steps: int) -> np.ndarray:
    """Whether any contrast is beyond chance, and more than a slight share of its scale.

    It pools the moments of groups of `runs` runs of so many `steps`: (..., groups, contrasts).
    """
    # A period of the schedule may end in the middle of a clock's cycle, which looks like drift.
    cycle = 1 if env.has_scoring_mask else env.gauge.cycle
    slight = _SLIGHT if cycle == 1 else max(_SLIGHT, PARTS * cycle / steps)
    most = _STOCKS + 2 * len(_EARLY)  # stored records may hold further contrasts
    means, variance, noise, scale = (np.asarray(x, np.float64)[..., :most] for x in groups)
    count, mean = means.shape[-2] * runs, np.abs(means.mean(-2))
    # The variance of the pooled mean, from that within the groups and that between them.
    variance = (variance.mean(-2) + means.var(-2)) / max(count - 1, 1)

    def bound(variance: np.ndarray, freedom: int) -> np.ndarray:
        return special.stdtrit(max(freedom, 1), 1 - _FALSE_ALARMS / 2) * np.sqrt(variance)

    # Rare events skew a contrast, and then only the bound from within the runs is reliable.
    between_runs = bound(variance, count - 1)
    within_runs = bound(noise.mean(-2) / count, count * (PARTS - 1))
    drifts = mean > np.maximum(np.maximum(between_runs, within_runs), slight * abs(scale.mean(-2)))
    is_cyclic = slight > _SLIGHT  # a cycle moves the stocks too, so they are then no evidence
    return np.any(drifts[..., _STOCKS:] if is_cyclic else drifts, -1)
