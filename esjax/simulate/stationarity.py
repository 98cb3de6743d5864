"""A test of initialisation bias: whether the runs were stationary in the slots that were counted.

Each run gives a few contrasts, such as its early mean cost minus its late mean cost, whose
expectations are 0 in the steady state. The runs are independent, so Student's t test applies:

    drifting if |mean of a contrast| > t quantile * standard error.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from esjax.model.environment import Env
from esjax.simulate.metrics import Sums
from esjax.simulate.schedule import LEFT_OUT, PARTS

_FALSE_ALARMS = 2e-4  # the significance level of each contrast
_SLIGHT = 1e-3
# The number of stocks (the charge and the queued data), and the numbers of periods that count as
# early.
_LEVELS, _EARLY = 2, (1, PARTS // 2)


class Drift(NamedTuple):
    """The moments of each contrast over the runs: (..., contrasts)."""

    mean: Any
    variance: Any
    noise: Any  # the variance predicted from the spread of each run's own periods
    scale: Any


def measure(parts: Sums, *, seasonal: bool) -> Drift:
    """Computes the contrasts from the sums of each run and period: (..., runs, LEFT_OUT + PARTS).

    With `seasonal`, periods differ even in the steady state, so only the stocks are tested. This
    is NumPy code, because it would take longer to compile than the whole simulation.
    """
    parts = {name: np.ascontiguousarray(np.moveaxis(x, -1, 0)) for name, x in parts.items()}
    slots = np.maximum(parts["slots"], 1)
    counted = slots[LEFT_OUT:].sum(0)
    rows: list[tuple[np.ndarray, ...]] = []
    for level, flow in (
        (parts["charge"], parts["energy_used"] + parts["spilled"] + parts["wasted"]),
        (parts["held"], parts["arrived"]),
    ):
        gain = (level[-1] - level[LEFT_OUT - 1]) / counted
        noise = 2 * level[LEFT_OUT:].var(0, ddof=1) / counted**2 * float(not seasonal)
        # A stock's growth is judged against the flow through it, or against 20 times its own size
        # if that is less.
        scale = np.minimum(flow[LEFT_OUT:].sum(0), 20 * (1 + level[LEFT_OUT:].mean(0)))
        rows.append((gain, noise, scale / counted))
    series = [] if seasonal else [parts["cost"] / slots, parts["queue"] / slots]
    whole = parts["slots"][LEFT_OUT:].min(0) > 0

    def contrast(early: Any, late: Any, own: Any, weight: Any) -> tuple[np.ndarray, ...]:
        return whole * (early.mean(0) - late.mean(0)), own.var(0, ddof=1) * weight, own.mean(0)

    for means in series:
        own = means[LEFT_OUT:]
        rows += [contrast(own[:n], own[n:], own, 1 / n + 1 / (PARTS - n)) for n in _EARLY]
    for means in series:  # the warm-up's second half against all that is counted
        weight = slots[-1] / slots[1] + 1 / PARTS
        rows.append(contrast(means[1:LEFT_OUT], means[LEFT_OUT:], means[LEFT_OUT:], weight))
    values, noise, scale = (np.stack(column, -2) for column in zip(*rows))
    return Drift(values.mean(-1), values.var(-1), noise.mean(-1), scale.mean(-1))


def slight(env: Env, steps: int) -> float:
    """The relative drift that is too small to report.

    It is larger for a periodic chain, since a period of the schedule may end in mid-cycle.
    """
    cycle = 1 if env.has_scoring_mask else math.lcm(*(x.cycle() for x in env.chains))
    return max(_SLIGHT, PARTS * cycle / steps * (cycle > 1))


def is_drifting(groups: Drift, runs: int, slight: float, *, strict: bool = False) -> np.ndarray:
    """Tests the moments of groups of `runs` runs each: (..., groups, contrasts).

    A slow drift hardly shows within the counted slots. With `strict`, the second half of the
    warm-up must match them too, which shows that the warm-up was long enough.
    """
    most = None if strict else _LEVELS + 2 * len(_EARLY)
    means, variance, noise, scale = (np.asarray(x, np.float64)[..., :most] for x in groups)
    count, mean = means.shape[-2] * runs, np.abs(means.mean(-2))
    variance = (variance.mean(-2) + means.var(-2)) / max(count - 1, 1)

    def bound(variance: np.ndarray, freedom: int) -> np.ndarray:
        return special.stdtrit(max(freedom, 1), 1 - _FALSE_ALARMS / 2) * np.sqrt(variance)

    # Rare events skew a contrast, and then only the second threshold is reliable.
    chance = bound(variance, count - 1), bound(noise.mean(-2) / count, count * (PARTS - 1))
    drifts = mean > np.maximum(np.maximum(*chance), slight * scale.mean(-2))
    return np.any(drifts[..., _LEVELS * (slight > _SLIGHT) :], -1)  # a cycle moves the stocks too
