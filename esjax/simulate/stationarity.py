"""Whether runs had settled by the time that they were counted.

Each run gives a few contrasts, such as its early cost less its late cost, whose means are 0 once
the start is forgotten. The runs are independent, so a t test over them needs no model.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from esjax.model.environment import Env
from esjax.simulate.metrics import Sums
from esjax.simulate.schedule import LEFT_OUT, PARTS

_FALSE_ALARMS = 2e-4  # for each contrast
_SLIGHT = 1e-3
_LEVELS, _EARLY = 2, (1, PARTS // 2)  # the stocks; and how many parts count as early


class Drift(NamedTuple):
    """Moments over runs, for each contrast: (..., contrasts)."""

    mean: Any
    variance: Any
    noise: Any  # the variance that the spread among a run's own parts would give
    scale: Any


def measure(parts: Sums, *, seasonal: bool) -> Drift:
    """From the parts of runs: (runs, LEFT_OUT + PARTS). Seasons make parts unlike, and no drift."""
    slots = jnp.maximum(parts["slots"], 1)
    counted = slots[:, LEFT_OUT:].sum(1)
    rows: list[tuple[Array, ...]] = []
    for level, flow in (
        (parts["charge"], parts["energy_used"] + parts["spilled"] + parts["wasted"]),
        (parts["held"], parts["arrived"]),
    ):
        gain = (level[:, -1] - level[:, LEFT_OUT - 1]) / counted
        noise = 2 * level[:, LEFT_OUT:].var(1, ddof=1) / counted**2 * float(not seasonal)
        # A stock matters beside what flows through it, and when it grows by a fiftieth of itself.
        scale = jnp.minimum(flow[:, LEFT_OUT:].sum(1), 20 * (1 + level[:, LEFT_OUT:].mean(1)))
        rows.append((gain, noise, scale / counted))
    series = [] if seasonal else [parts["cost"] / slots, parts["queue"] / slots]
    whole = jnp.float32(parts["slots"][:, LEFT_OUT:].min(1) > 0)

    def contrast(early: Array, late: Array, own: Array, weight: Any) -> tuple[Array, ...]:
        return whole * (early.mean(1) - late.mean(1)), own.var(1, ddof=1) * weight, own.mean(1)

    for means in series:
        own = means[:, LEFT_OUT:]
        rows += [contrast(own[:, :n], own[:, n:], own, 1 / n + 1 / (PARTS - n)) for n in _EARLY]
    for means in series:  # the warm-up's second half against all that is counted
        weight = slots[:, -1] / slots[:, 1] + 1 / PARTS
        rows.append(
            contrast(means[:, 1:LEFT_OUT], means[:, LEFT_OUT:], means[:, LEFT_OUT:], weight)
        )
    values, noise, scale = (jnp.stack(column, 1) for column in zip(*rows))
    return Drift(values.mean(0), values.var(0), noise.mean(0), scale.mean(0))


def slight(env: Env, steps: int) -> float:
    """The share below which a drift is let be. Parts that cut a cycle short differ by that much."""
    cycle = 1 if env.has_scoring_mask else math.lcm(*(x.cycle() for x in env.chains))
    return max(_SLIGHT, PARTS * cycle / steps * (cycle > 1))


def is_drifting(groups: Drift, runs: int, slight: float, *, strict: bool = False) -> np.ndarray:
    """The verdict on groups of so many runs each: (..., groups, contrasts).

    A slow drift hardly shows among the counted slots. `strict` asks that the second half of the
    warm-up be like them too, which is the way to be sure that one has ended.
    """
    most = None if strict else _LEVELS + 2 * len(_EARLY)
    means, variance, noise, scale = (np.asarray(x, np.float64)[..., :most] for x in groups)
    count, mean = means.shape[-2] * runs, np.abs(means.mean(-2))
    variance = (variance.mean(-2) + means.var(-2)) / max(count - 1, 1)

    def bound(variance: np.ndarray, freedom: int) -> np.ndarray:
        return special.stdtrit(max(freedom, 1), 1 - _FALSE_ALARMS / 2) * np.sqrt(variance)

    # Rare events make a contrast lopsided, and then only the second bound holds.
    chance = bound(variance, count - 1), bound(noise.mean(-2) / count, count * (PARTS - 1))
    drifts = mean > np.maximum(np.maximum(*chance), slight * scale.mean(-2))
    return np.any(drifts[..., _LEVELS * (slight > _SLIGHT) :], -1)  # a cycle moves the stocks too
