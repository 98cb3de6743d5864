"""Checks of user input. Each error is one line that starts with the name of the field."""

import contextlib
import difflib
import math
import numbers
import reprlib
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esjax.arrays.pytree import is_traced


class InputError(ValueError):
    """Input that esjax cannot use. The message names the field and the remedy."""


class ConvergenceWarning(RuntimeWarning):
    """A computation stopped before it had converged."""


@contextlib.contextmanager
def prefixed(text: str) -> Iterator[None]:
    """Puts `text` before the message of any `InputError` that is raised in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{text}{error}") from None


def inside(path: str) -> contextlib.AbstractContextManager[None]:
    """Makes an error about the field "x" one about "<path>.x"."""
    return prefixed(f"{path}.")


def refuse(name: str, wanted: str, value: object) -> InputError:
    """Builds the error "name: must be <wanted>, not <value>"."""
    return InputError(f"{name}: must be {wanted}, not {' '.join(reprlib.repr(value).split())}")


def suggest(word: str, known: Collection[str]) -> str:
    """Advice for an unknown word: the closest known word, or else the list of them all."""
    by_lower = {x.lower(): x for x in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"did you mean {by_lower[close[0]]!r}?" if close else f"use one of {', '.join(known)}"


def choice(name: str, value: object, known: Collection[str]) -> str:
    """Checks that the value is one of the known words, ignoring case, spaces and hyphens."""
    if not isinstance(value, str):
        raise refuse(name, f"one of {', '.join(known)}", value)
    word = value.strip().lower().replace("-", "_").replace(" ", "_")
    if word not in known:
        raise InputError(f"{name}: {reprlib.repr(value)} is unknown; {suggest(word, known)}")
    return word


def flag(name: str, value: object) -> bool:
    """Checks that the value is a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise refuse(name, "true or false", value)
    return bool(value)


def count(name: str, value: Any, low: int = 1, high: float = 1e15) -> int:
    """Checks that the value is a whole number in [low, high]. A float such as 1e7 is accepted."""
    if getattr(value, "shape", None) == () and not is_traced(value):
        value = value.item()
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and low <= value <= high and value == int(value)):
        raise refuse(name, f"a whole number from {low} to {high:.10g}", value)
    return int(value)


def reals(
    name: str,
    value: Any,
    low: float = 0.0,
    high: float = 1e18,
    *,
    ndim: int | None = None,
    above: bool = False,
) -> Any:
    """Checks for finite numbers in [low, high], or (low, high] if `above`.

    Compiled code cannot raise, so a traced number that is out of range becomes NaN.
    """
    noun = {1: "a list of numbers, each", 2: "a matrix of numbers, each"}.get(ndim or 0, "a number")
    wanted = f"{noun} {'above' if above else 'at least'} {low:g} and at most {high:g}"
    try:
        array = jnp.asarray(value) * 1.0 if is_traced(value) else np.asarray(value)
    except (ValueError, TypeError):
        raise refuse(name, wanted, value) from None
    is_real = is_traced(array) or array.dtype.kind in "iuf"
    if not (is_real and array.size > 0 and ndim in (None, array.ndim)):
        raise refuse(name, wanted, value)
    in_range = ((array > low) if above else (array >= low)) & (array <= high)
    if is_traced(array):
        return jnp.where(in_range, array, jnp.nan)
    if not in_range.all():
        raise refuse(name, wanted, value)
    return array.astype(np.float64) if array.ndim else float(array)


def as_typed(value: Any) -> Any:
    """The shortest decimal that rounds to a given float32: 0.1, and not 0.10000000149."""
    is_float32 = getattr(value, "dtype", None) == np.float32
    return np.asarray(value).astype(str).astype(float) if is_float32 else value


def distribution(name: str, value: Any, *, ndim: int = 1) -> Any:
    """Checks for probabilities that add up to 1 along the last axis."""
    value = reals(name, value, high=1.0, ndim=ndim)
    adds_up = abs(value.sum(-1, keepdims=True) - 1) <= 1e-5
    if is_traced(value):
        return jnp.where(adds_up, value, jnp.nan)
    if not adds_up.all():
        raise InputError(f"{name}: must add up to 1, not to {value.sum(-1).round(6).tolist()}")
    return value


def random_key(value: Any) -> None:
    """Refuses anything but one key, typed or legacy."""
    try:
        is_single = jax.random.key_data(value).ndim == 1
    except TypeError:
        is_single = False
    if not is_single:
        raise refuse("key", "one JAX key, such as jax.random.key(0)", value)


def untraced(name: str, value: object) -> None:
    """Refuses a traced value, for a function whose control flow runs on the host."""
    if is_traced(value):
        raise InputError(f"{name}: is traced; call this function outside jit, vmap, scan and grad")


def no_gradient(name: str, value: object, reason: str, *, warn: bool = False) -> None:
    """Makes differentiating with respect to any float in `value` raise an error, or warn.

    The probe is part of the traced program, so it also fires if that is differentiated later.
    """
    traced = filter(is_traced, jax.tree.leaves(value))
    floats = [x for x in traced if jax.dtypes.issubdtype(x.dtype, np.floating)]
    if not floats:
        return

    def derivative(values: Any, tangents: Any) -> Any:
        message = f"{name}: has no gradient, since {reason}; search it, or compare values"
        if not warn:
            raise InputError(message)
        warnings.warn(message, stacklevel=2)
        return values, tangents

    # The probe is an identity whose result is unused. Differentiating it calls `derivative`.
    probe = jax.custom_jvp(lambda *values: values)
    probe.defjvp(derivative)
    probe(*floats)


def magnitude(number: int) -> str:
    """Formats a whole number to three digits, even if it is too large for a float."""
    return f"{number:.3g}" if number < 1e300 else f"1e+{int(math.log10(number))}"
