"""Relative value iteration, damped so that periodic chains converge, and extrapolated.

For any values V, the long-run cost lies between the least and the greatest entry of the residual
T V - V. So the bounds hold whatever the extrapolation does; it only makes them close sooner.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

NEGLIGIBLE = 1e-9  # a share of the least cost weight; laws held to 2^-32 resolve no less
# The aperiodicity transformation: a sweep moves this share of the way from V to T V.
DAMPING = 0.9
_SAMPLE = 20_000  # states on which an extrapolation is fitted
_SHORT, _LONG = 5, 24  # the lengths of a window, which is the sweeps behind one extrapolation
_HISTORY_BYTES = 5e8  # the most memory that the residuals of a long window may take

AnyArray = np.ndarray | Array


class Tolerance(NamedTuple):
    """Two bounds are close enough once they differ by `atol`, or by `rtol` of the lower one."""

    rtol: float
    atol: float

    def width(self, lower: float) -> float:
        """How far above this lower bound the upper one may be."""
        return max(self.atol, self.rtol * abs(lower))

    def is_met(self, lower: float, upper: float) -> bool:
        return upper - lower <= self.width(lower)


class Iterate(NamedTuple):
    """Values, and the range of their residual. The next iterate overwrites `values`."""

    values: AnyArray
    low: float
    high: float
    starts_window: bool = False  # after an extrapolation; a run resumed here goes on the same way
    ends_window: bool = False  # before one, when the last one's disturbance has died down most

    def bounds(self, start: int, discount: float) -> tuple[float, float]:
        """Bounds on the long-run mean if `discount` is 1, and else on the total from `start`.

        That total lies between V(start) + low / (1 - discount) and the same with `high`. Only the
        span of the residual has to close, so the iteration does not slow as the discount nears 1.
        """
        if discount == 1:
            return self.low, self.high
        value = float(self.values[start])
        return value + self.low / (1 - discount), value + self.high / (1 - discount)


def iterate(
    residual: Callable[..., AnyArray],
    values: AnyArray,
    states: np.ndarray | None = None,
    done: int = 0,
) -> Iterator[Iterate]:
    """Improves `values` without end, in windows of damped sweeps with an extrapolation after each.

    Args:
      residual: `T values - values`, from the values and an array (or None) that it may overwrite.
      values: a flat array, which is used up.
      states: a mask of the states that count, closed under T. None counts them all.
      done: the sweeps made before this call.
    """
    move = _device_move if isinstance(values, Array) else _move
    fitted_states = np.arange(len(values)) if states is None else np.flatnonzero(states)
    if len(values) > _SAMPLE:
        fitted_states = np.sort(np.random.default_rng(0).choice(fitted_states, _SAMPLE))
    history: dict[int, AnyArray] = {}  # the residuals, by their place in the window
    while True:
        # Short windows follow a changing policy best; long ones catch cycles and slow modes.
        window = _LONG if done >= 100 and values.nbytes * _LONG < _HISTORY_BYTES else _SHORT
        # An extrapolation excites the fast error modes. Later ones are larger, so they are followed
        # by a pause in which those modes decay, before a slow mode is fitted again.
        pause = done // 16 if done >= 400 else 0
        done += pause + window
        centres = np.zeros(window)  # each is taken off its residual, so that values do not drift
        for sweep in range(pause + window):
            place = max(sweep - pause, 0)  # the sweeps of the pause all overwrite place 0
            history[place] = residual(values, history.get(place))
            low, high = span(history[place], states)
            yield Iterate(
                values, low, high, starts_window=sweep == 0, ends_window=place == window - 1
            )
            centres[place] = centre = (low + high) / 2
            values = move(values, [history[place]], [DAMPING], DAMPING * centre)
        residuals = list(history.values())
        steps = _extrapolation(np.array([x[fitted_states] for x in residuals], np.float64), done)
        # The extrapolation moves only the states that count, as it could blow up the others.
        values = move(values, residuals, steps.tolist(), float(steps @ centres), states)


def _extrapolation(residuals: np.ndarray, sweeps_done: int) -> np.ndarray:
    """How much more of each of a window's residuals, (sweeps, states), to add to the values.

    This is reduced rank extrapolation: it finds, by least squares, the mix of the past iterates
    whose residual is closest to constant.
    """
    residuals = residuals - residuals.mean(1, keepdims=True)
    first, last, changes = residuals[0], residuals[-1], np.diff(residuals, axis=0)
    # The weights minimise the norm of `last + weights @ changes`, with a small ridge penalty.
    gram = changes @ changes.T
    ridge = 1e-13 * np.trace(gram) + 1e-12 * last @ last + 1e-300
    weights = np.linalg.solve(gram + ridge * np.eye(len(gram)), -changes @ last)
    # Limit the step, since a large one overshoots while the policy still changes.
    weights *= min(1.0, 1.5 * sweeps_done / (DAMPING * abs(weights.sum()) + 1e-300))
    steps = DAMPING * np.concatenate([[0.0], weights])  # in units of the residuals, oldest first
    # In overload, values drift at a steady pace until the policy flips. No mix removes that
    # residual, so go along what is left of it, `last + weights @ changes`.
    is_steady = np.linalg.norm(last - first) < 0.4 * np.linalg.norm(last)
    if is_steady and len(residuals) == _SHORT and sweeps_done < 1000:
        leftover_mix = np.diff([0.0, *-weights, 1.0])  # that sum, as a weight for each residual
        steps += sweeps_done / 4 * leftover_mix
    return steps


def span(array: AnyArray, states: np.ndarray | None = None) -> tuple[float, float]:
    """The least and the greatest entry among a mask of states, or among all."""
    if isinstance(array, Array):
        low, high = _device_span(array, states)
        return float(low), float(high)
    counted = array if states is None else array[states]
    return float(counted.min()), float(counted.max())


@jax.jit
def _device_span(array: Array, states: Array | None) -> tuple[Array, Array]:
    return array.min(where=states, initial=np.inf), array.max(where=states, initial=-np.inf)


def _move(
    values: AnyArray,
    residuals: Sequence[AnyArray],
    steps: Sequence[float],
    offset: float,
    states: np.ndarray | None = None,
) -> AnyArray:
    """Adds each residual times its step, less `offset`, to the values of these states."""
    change = sum(step * residual for step, residual in zip(steps, residuals)) - offset
    return values + (change if states is None else change * states)


_device_move = jax.jit(_move, donate_argnums=0)


def rounding_error(values: AnyArray, cost: float, laws: int, states: np.ndarray | None) -> float:
    """How far rounding can have moved a bound on the cost that these values gave in float64.

    `laws` counts the random laws, whose probabilities are held to 2^-32. Each cost weight is held
    to float32. Both errors dwarf that of the sums.
    """
    least, greatest = span(values, states)
    return 2.0**-32 * laws * (greatest - least) + 2.0**-23 * abs(cost)
