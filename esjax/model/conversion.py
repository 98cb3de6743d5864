"""Conversion functions g: the bits that some energy can send, before rounding."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from esjax.arrays import checks
from esjax.arrays.pytree import Pytree, is_traced, static


class Conversion(Pytree, abc.ABC):
    """A non-decreasing function with g(0) = 0. It fixes the action sets, so it is static."""

    @abc.abstractmethod
    def __call__(self, energy: np.ndarray) -> np.ndarray:
        """g, for an array of amounts of energy."""

    def log_need(self, bits: np.ndarray) -> np.ndarray:
        """The logarithm of ceil(g^-1(bits)), for positive bits.

        If g never gets there, it is the least energy at which g stops growing.
        """
        # A user's function must be monotone only up to the battery's size. Bisect no further than
        # it stays monotone, between the two powers of 2 that hold the answer.
        at_powers = self.guarded(2 ** np.arange(63))  # all that int64 holds
        is_monotone_so_far = np.logical_and.accumulate(at_powers >= np.append(0, at_powers[:-1]))
        at_powers = at_powers[: max(is_monotone_so_far.sum(), 1)]
        bits = np.minimum(bits, at_powers[-1])
        high = 2 ** np.searchsorted(at_powers, bits)
        low = high // 2
        while np.any(high - low > 1):
            middle = low + (high - low + 1) // 2
            is_enough = self.guarded(middle) >= bits
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        return np.log(high)

    def guarded(self, energy: np.ndarray) -> np.ndarray:
        """g in float64, with values within float error of a whole or a half made exact."""
        with np.errstate(all="ignore"):
            bits = np.asarray(self(energy.astype(np.float64)))
            tolerance = 5e-7 if bits.dtype == np.float32 else 1e-12
            return _snap(bits.astype(np.float64), tolerance)


def _snap(values: np.ndarray, tolerance: float) -> np.ndarray:
    """Moves each value that is within this share of a multiple of 1/2 onto that multiple."""
    halves = np.rint(2 * values) / 2
    return np.where(np.abs(values - halves) <= tolerance * np.abs(halves), halves, values)


def _log_ceil_expm1(exponent: np.ndarray, gain: float) -> np.ndarray:
    """log(ceil((e^x - 1) / gain)), which stays finite where e^x does not."""
    # Past x = 100 the 1 and the ceiling no longer show, so the rest of x is added to the logarithm.
    need = np.ceil(_snap(np.expm1(np.minimum(exponent, 100)) / gain, 1e-12))
    return np.log(need) + np.maximum(exponent - 100, 0)


def positive(name: str, value: Any, low: float = 0.0, high: float = 1e18) -> float:
    """Checks for one number above `low` that is known when the curves are tabulated."""
    if is_traced(value):
        raise checks.InputError(f"{name}: cannot be traced, since it fixes the action sets")
    return checks.reals(name, checks.as_typed(value), low, high, ndim=0, above=True)


class Log(Conversion):
    """g(x) = scale * log_base(1 + gain * x). Shannon's capacity is a case of it.

    Attributes:
      scale: the factor before the logarithm.
      base: the base of the logarithm.
      gain: the signal-to-noise ratio that one unit of energy gives.
    """

    scale: float = static(default=1.0)
    base: float = static(default=math.e)
    gain: float = static(default=1.0)

    def __post_init__(self) -> None:
        self._set(scale=positive("scale", self.scale), gain=positive("gain", self.gain))
        self._set(base=positive("base", self.base, 1.0))

    def __call__(self, energy: np.ndarray) -> np.ndarray:
        return self.scale * np.log1p(self.gain * energy) / math.log(self.base)

    def log_need(self, bits: np.ndarray) -> np.ndarray:
        return _log_ceil_expm1(bits / self.scale * math.log(self.base), self.gain)


class SqrtLog(Conversion):
    """g(x) = sqrt(scale * log_base(1 + x)).

    Attributes:
      scale: the factor before the logarithm.
      base: the base of the logarithm.
    """

    scale: float = static(default=1.0)
    base: float = static(default=math.e)

    def __post_init__(self) -> None:
        self._set(scale=positive("scale", self.scale), base=positive("base", self.base, 1.0))

    def __call__(self, energy: np.ndarray) -> np.ndarray:
        return np.sqrt(self.scale * np.log1p(energy) / math.log(self.base))

    def log_need(self, bits: np.ndarray) -> np.ndarray:
        return _log_ceil_expm1(bits**2 / self.scale * math.log(self.base), 1.0)


class Linear(Conversion):
    """g(x) = scale * x.

    Attributes:
      scale: the bits that one unit of energy sends.
    """

    scale: float = static(default=1.0)

    def __post_init__(self) -> None:
        self._set(scale=positive("scale", self.scale))

    def __call__(self, energy: np.ndarray) -> np.ndarray:
        return self.scale * energy


class Tabulated(Conversion):
    """g(x) = bits[floor(x)], and the last entry for any x past the end.

    Attributes:
      bits: the bits that 0, 1, 2, ... units of energy send.
    """

    bits: Sequence[float] = static()

    def __post_init__(self) -> None:
        bits = checks.reals("bits", checks.as_typed(self.bits), ndim=1)
        if bits[0] != 0 or np.any(np.diff(bits) < 0):
            raise checks.refuse("bits", "a list that starts at 0 and never falls", self.bits)
        self._set(bits=tuple(bits.tolist()))

    def __call__(self, energy: np.ndarray) -> np.ndarray:
        return np.asarray(self.bits)[np.minimum(energy, len(self.bits) - 1).astype(int)]


class Faded(Conversion):
    """A conversion seen through a channel gain: g(gain * x)."""

    inner: Conversion = static()
    gain: float = static()

    def __call__(self, energy: np.ndarray) -> np.ndarray:
        return self.inner(_snap(self.gain * energy, 1e-12))


class Function(Conversion):
    """A user's function of one number, written with `math`, NumPy or JAX."""

    function: Callable[[Any], Any] = static()

    def __call__(self, energy: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.array([self._value(float(x)) for x in energy])

    def _value(self, energy: float) -> Any:
        """The function's value: inf past its range or its table, and NaN where it is undefined.

        The search for g^-1 goes far past the battery, where a function need not work.
        """
        try:
            return np.asarray(self.function(energy))
        except (OverflowError, IndexError) as error:
            if energy == 0:
                message = f"conversion: fails at 0.0 with {error!r}; it must take a float"
                raise checks.InputError(message) from error
            return np.float32(np.inf)
        except (ValueError, ZeroDivisionError):
            return np.float32(np.nan)
