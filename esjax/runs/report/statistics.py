"""Statistics over seeds, each with a 95% confidence interval."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

_RESAMPLES = 2000
MOST_SEEDS = 1_000_000  # that `seeds_needed` gives
_POWER = 0.8  # the chance with which `seeds_needed` would show a difference


def interval(values: ArrayLike) -> tuple[float, float]:
    """The mean, and the half-width of its Student's t interval. That is NaN for a single value."""
    values = np.asarray(values, np.float64)
    if len(values) < 2 or not np.all(np.isfinite(values)):
        return float(values.mean()), math.nan
    error = values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean()), float(special.stdtrit(len(values) - 1, 0.975) * error)


def quotient(top: float, bottom: float) -> float:
    """top / bottom for a bottom that is not negative, with 0 / 0 as 0."""
    if math.isnan(top + bottom):
        return math.nan
    if bottom > 0:
        return top / bottom
    return math.inf if top > 0 else 0.0


def ratio(
    tops: ArrayLike, bottoms: ArrayLike, *, fixed_bottom: bool = False
) -> tuple[float, float]:
    """The ratio of the means of paired values, and the half-width of an interval around it.

    The interval contains Fieller's, and is infinite if the denominator's own interval reaches 0.
    With `fixed_bottom`, the denominators are known exactly.
    """
    tops, bottoms = np.asarray(tops, np.float64), np.asarray(bottoms, np.float64)
    if bottoms.mean() < 0:
        tops, bottoms = -tops, -bottoms
    bottom, bottom_half_width = interval(bottoms)
    value = quotient(float(tops.mean()), bottom)
    if math.isinf(value) or len(tops) < 2:
        return value, math.nan
    _, spread = interval(tops - value * bottoms)
    return value, quotient(spread, bottom if fixed_bottom else bottom - bottom_half_width)


def with_weather(half: float, tops: ArrayLike, bottoms: ArrayLike) -> float:
    """Widens the half-width of a ratio on a trace, given its two sums over each part of the trace.

    All seeds share the weather, so their spread does not show its uncertainty. That is estimated by
    batch means over the parts, and added in quadrature.
    """
    _, weather = ratio(tops, bottoms, fixed_bottom=True)
    return math.hypot(weather, 0 if math.isnan(half) else half)


def robust_averages(costs: Sequence[float]) -> dict[str, float]:
    """The columns of the median cost and the interquartile mean, with bootstrap intervals."""
    from scipy import stats  # it takes half a second to import

    columns, is_known = {}, not np.isnan(costs).any()
    middle_half = functools.partial(stats.trim_mean, proportiontocut=0.25)
    batch = 10**6 // len(costs) + 1  # resamples at a time, which hold about a million numbers
    options = {"n_resamples": _RESAMPLES, "batch": batch, "random_state": 0}
    for name, statistic in (("cost_median", np.median), ("cost_iqm", middle_half)):
        columns[name], ends = float(statistic(costs)) if is_known else math.nan, [math.nan] * 2
        if is_known and len(costs) > 1:
            resampled = stats.bootstrap((costs,), statistic, method="percentile", **options)
            ends = resampled.confidence_interval
        columns[f"{name}_low"], columns[f"{name}_high"] = map(float, ends)
    return columns


def p_value(differences: np.ndarray) -> float:
    """The p-value of a two-sided, paired t-test: 1 if all differences are 0, and NaN for one."""
    count = len(differences)
    if count < 2:
        return math.nan
    t = quotient(abs(differences.mean()), differences.std(ddof=1) / math.sqrt(count))
    return float(2 * special.stdtr(count - 1, -t))


def seeds_needed(differences: np.ndarray, level: float) -> int:
    """About how many seeds a paired t-test needs at this level, if the mean difference is true."""
    counts = np.ceil(np.geomspace(len(differences) + 1, MOST_SEEDS, 1000))
    # The standard errors by which the true difference must exceed 0, for each count of seeds.
    errors = special.stdtrit(counts - 1, 1 - level / 2) + special.stdtrit(counts - 1, _POWER)
    is_too_few = differences.mean() * np.sqrt(counts) < errors * differences.std(ddof=1)
    enough = counts[min(is_too_few.sum(), len(counts) - 1)]  # the first that is not too few
    return int(float(f"{enough:.2g}"))  # to two significant digits
