"""Means and ratios over seeds, each with half the width of a 95% interval."""

import math
from typing import Any

import numpy as np
from scipy import special


def interval(values: Any) -> tuple[float, float]:
    """The mean, with Student's interval, which one value does not have."""
    values = np.asarray(values, np.float64)
    if len(values) < 2 or not np.all(np.isfinite(values)):
        return float(values.mean()), math.nan
    error = values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean()), float(special.stdtrit(len(values) - 1, 0.975) * error)


def quotient(top: float, bottom: float) -> float:
    """top / bottom for amounts that are not negative, with 0 / 0 as 0."""
    return top / bottom if bottom > 0 else math.inf if top > 0 else 0.0


def ratio(tops: Any, bottoms: Any, *, fixed_bottom: bool = False) -> tuple[float, float]:
    """The ratio of the means of paired values. Its interval holds Fieller's.

    That is unbounded if the bottom's own interval reaches 0. With `fixed_bottom`, the bottoms are
    sizes and not estimates.
    """
    tops, bottoms = np.asarray(tops, np.float64), np.asarray(bottoms, np.float64)
    bottom, doubt = interval(bottoms)
    value = quotient(float(tops.mean()), bottom)
    if math.isinf(value) or len(tops) < 2:
        return value, math.nan
    _, spread = interval(tops - value * bottoms)
    return value, quotient(spread, bottom if fixed_bottom else bottom - doubt)
