"""Relative value iteration, damped so that periodic chains converge, and extrapolated.

For any values V, the long-run cost lies between the least and the greatest entry of the residual
T V - V. So the bounds hold whatever the extrapolation does; it only makes them close sooner.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

NEGLIGIBLE = 1e-9  # a share of the least cost weight; laws held to 2^-32 resolve no less
# The aperiodicity transformation: a sweep moves this share of the way from V to T V.
DAMPING = 0.9
_SAMPLE = 20_000  # states on which an extrapolation is fitted
_SHORT, _LONG = 5, 24  # sweeps between extrapolations
_HISTORY_BYTES = 5e8


class Iterate(NamedTuple):
    """Values, and the range of their residual. The next iterate overwrites `values`."""

    values: Any
    low: float
    high: float
    first: bool  # just after an extrapolation: a run resumed from here goes on the same way
    last: bool  # just before one, when its disturbance has died down most


def iterate(
    residual: Callable[[Any, Any], Any],
    values: Any,
    states: np.ndarray | None = None,
    done: int = 0,
) -> Iterator[Iterate]:
    """Improves `values` without end.

    Args:
      residual: `T values - values`, from the values and an array that it may overwrite.
      values: a flat NumPy or JAX array, which is used up.
      states: a mask of the states that count, closed under T. None counts them all.
      done: the sweeps made before this call.
    """
    move = _device_move if isinstance(values, jax.Array) else _move
    pool = len(values) if states is None else np.flatnonzero(states)
    sample = np.random.default_rng(0).choice(pool, _SAMPLE) if len(values) > _SAMPLE else pool
    sample = np.arange(sample) if isinstance(sample, int) else np.sort(sample)
    history: list[Any] = []
    while True:
        # Short windows follow a changing policy best; long ones catch cycles and slow modes.
        window = _LONG if done >= 100 and values.nbytes * _LONG < _HISTORY_BYTES else _SHORT
        history += [None] * (window - len(history))
        # An extrapolation excites the fast error modes. Later ones are larger, so they are followed
        # by a pause in which those modes decay, before a slow mode is fitted again.
        pause = done // 16 if done >= 400 else 0
        done += pause + window
        rows, spans = [], []
        for k in range(-pause, window):
            place = max(k, 0)
            history[place] = latest = residual(values, history[place])
            low, high = span(latest, states)
            yield Iterate(values, low, high, first=k == -pause, last=k == window - 1)
            if k >= 0:
                rows.append(np.asarray(latest[sample], np.float64))
                spans.append((low + high) / 2)
            values = move(values, [latest], [DAMPING], DAMPING * (low + high) / 2)
        steps = _extrapolation(np.array(rows), done)
        # It is fitted to the states that count, and could blow up the others.
        values = move(values, history, steps.tolist(), float(steps @ spans), states)


def _extrapolation(residuals: np.ndarray, done: int) -> np.ndarray:
    """How much more of each past residual to add: reduced rank extrapolation.

    It finds the mix of the past iterates whose residual is closest to a constant.
    """
    residuals = residuals - residuals.mean(1, keepdims=True)
    first, last, changes = residuals[0], residuals[-1], np.diff(residuals, axis=0)
    gram = changes @ changes.T
    ridge = 1e-13 * np.trace(gram) + 1e-12 * last @ last + 1e-300
    weights = np.linalg.solve(gram + ridge * np.eye(len(gram)), -changes @ last)
    # Limit the step, since a large one overshoots while the policy still changes.
    weights *= min(1.0, 1.5 * done / (DAMPING * abs(weights.sum()) + 1e-300))
    steps = DAMPING * np.concatenate([[0.0], weights])
    # In overload, values drift at a steady pace until the policy flips. No mix removes that
    # residual, so go along it.
    steady = np.linalg.norm(last - first) < 0.4 * np.linalg.norm(last)
    if steady and len(residuals) == _SHORT and done < 1000:
        steps += done / 4 * np.diff([0.0, *-weights, 1.0])
    return steps


def span(array: Any, states: np.ndarray | None = None) -> tuple[float, float]:
    """The least and the greatest entry among the given states."""
    low, high = (_device_span if isinstance(array, jax.Array) else _span)(array, states)
    return float(low), float(high)


def _span(residual: Any, states: Any, xp: Any = np) -> tuple[Any, Any]:
    if states is None:
        return residual.min(), residual.max()
    return xp.where(states, residual, np.inf).min(), xp.where(states, residual, -np.inf).max()


def _move(
    values: Any, residuals: Sequence[Any], steps: Sequence[float], offset: float, states: Any = None
) -> Any:
    change = sum(step * residual for step, residual in zip(steps, residuals)) - offset
    return values + (change if states is None else change * states)


_device_span = jax.jit(functools.partial(_span, xp=jnp))
_device_move = jax.jit(_move, donate_argnums=0)


def rounding_error(
    values: Any, cost: float, factors: int, states: np.ndarray | None = None
) -> float:
    """A bound on how far rounding can have moved a bound on the cost that was computed in float64.

    Each factor's probabilities are held to 2^-32, and each cost weight to float32. Both errors
    dwarf that of the sums.
    """
    low, high = span(values, states)
    return 2.0**-32 * factors * (high - low) + 2.0**-23 * abs(cost)
