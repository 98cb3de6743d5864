"""Statistics over seeds, each with a 95% confidence interval."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

_RESAMPLES = 2000


def interval(values: Any) -> tuple[float, float]:
    """The mean, and the half-width of its Student's t interval. That is NaN for a single value."""
    values = np.asarray(values, np.float64)
    if len(values) < 2 or not np.all(np.isfinite(values)):
        return float(values.mean()), math.nan
    error = values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean()), float(special.stdtrit(len(values) - 1, 0.975) * error)


def quotient(top: float, bottom: float) -> float:
    """top / bottom for amounts that are not negative, with 0 / 0 as 0."""
    return top / bottom if bottom > 0 else math.inf if top > 0 else 0.0


def ratio(tops: Any, bottoms: Any, *, fixed_bottom: bool = False) -> tuple[float, float]:
    """The ratio of the means of paired values, and the half-width of an interval around it.

    The interval contains Fieller's, and is infinite if the denominator's own interval reaches 0.
    With `fixed_bottom`, the denominators are known exactly.
    """
    tops, bottoms = np.asarray(tops, np.float64), np.asarray(bottoms, np.float64)
    bottom, half = interval(bottoms)
    value = quotient(float(tops.mean()), bottom)
    if math.isinf(value) or len(tops) < 2:
        return value, math.nan
    _, spread = interval(tops - value * bottoms)
    return value, quotient(spread, bottom if fixed_bottom else bottom - half)


def robust_averages(values: Sequence[float]) -> dict[str, float]:
    """The median and the interquartile mean, with the ends of percentile bootstrap intervals."""
    from scipy import stats  # it takes half a second to import

    found: dict[str, Any] = {}
    middle_half = functools.partial(stats.trim_mean, proportiontocut=0.25)
    for name, statistic in (("median", np.median), ("iqm", middle_half)):
        low = high = math.nan
        if len(values) > 1:
            options = {"n_resamples": _RESAMPLES, "batch": 10**6 // len(values) + 1}
            low, high = stats.bootstrap(
                (values,),
                statistic,
                vectorized=True,
                method="percentile",
                random_state=0,
                **options,
            ).confidence_interval
        found |= {name: statistic(values), f"{name}_low": low, f"{name}_high": high}
    return {name: float(x) for name, x in found.items()}


def paired_p_value(first: Any, second: Any, alternative: str = "two-sided") -> float:
    """The p-value of a paired t-test: 1 for identical values, and NaN for a single pair."""
    from scipy import stats

    if len(first) > 1 and np.array_equal(first, second):
        return 1.0
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # for no variance
        return float(stats.ttest_rel(first, second, alternative=alternative).pvalue)


def ranking(costs: Sequence[Sequence[float]]) -> list[str]:
    """For each setting's costs by seed: "best", "tied" if it cannot be told from that, or "".

    Each is tested against the least mean, one-sided and with Bonferroni's correction. So the truly
    best setting is "best" or "tied" with a chance of at least 95%.
    """
    best, level = int(np.argmin(np.mean(costs, 1))), 0.05 / max(len(costs) - 1, 1)
    is_worse = [paired_p_value(own, costs[best], "greater") < level for own in costs]
    return ["best" if i == best else "" if worse else "tied" for i, worse in enumerate(is_worse)]
