"""Arrivals that are independent from slot to slot."""

import abc
import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from esjax.arrays import alias, checks
from esjax.arrays.alias import AliasTable
from esjax.arrays.identity import is_users
from esjax.arrays.indexing import places
from esjax.arrays.pytree import is_traced
from esjax.arrays.stacking import signature, stack_trees
from esjax.model.arrivals.process import MAX_UNITS, Arrivals, Outcomes, Process

_TAIL = 23.0  # an exponential law's tail falls below 2^-33 this many means out
_MAX_EXPONENTIAL_MEAN = 45_000.0


class Law(Arrivals):
    """A distribution of whole units, drawn independently in each slot.

    To add one, subclass this with annotated fields and a `pmf`.
    """

    @abc.abstractmethod
    def pmf(self) -> np.ndarray:
        """P(0), P(1), ..., out to where the tail is below 2^-32.

        Plain NumPy will do. If the fields are traced, write it with `jax.numpy`, or it has to run
        on the host, through a callback.
        """

    def chances(self) -> Array | np.ndarray:
        """`pmf`, even if the fields are traced. It is then NaN if it reaches 1024 units."""
        return _traced_chances(self, self._traced_length()) if is_traced(self) else self.pmf()

    def _traced_length(self) -> int:
        """How many chances are listed if the fields are traced, and so cannot say."""
        return alias.MIN_COLUMNS

    def process(self, buffer: int) -> Process:
        return Independent(tabulate([self]))


class _BuiltinLaw(Law):
    """A built-in law, whose chances are written once for the host and for traced fields."""

    @abc.abstractmethod
    def _at(self, k: np.ndarray, xp: Any = np) -> Any:
        """The chance of each of the amounts k, in their dtype. `xp` is NumPy or `jax.numpy`."""


class Poisson(_BuiltinLaw):
    """Poisson arrivals.

    Attributes:
      mean: the units that arrive in an average slot.
    """

    mean: ArrayLike

    def __post_init__(self) -> None:
        self._set(mean=checks.reals("mean", self.mean, high=1e6, ndim=0))

    def pmf(self) -> np.ndarray:
        mean = np.asarray(self.mean)
        # Seven standard deviations, and a margin for small means, leave a tail below 2^-32.
        length = int(mean + 7 * np.sqrt(mean)) + 14.0 if mean else 1.0
        return self._at(np.arange(length))

    def _at(self, k: np.ndarray, xp: Any = np) -> Any:
        mean, k_or_1 = xp.asarray(self.mean, k.dtype), np.maximum(k, 1)
        if xp is np:
            log_factorials = np.cumsum(np.log(k_or_1))
            return np.exp(special.xlogy(k, mean) - mean - log_factorials)
        # log P(k) = k log(mean / k) + k - mean + peak, where `peak` is log P(k) at a mean of k. In
        # this form no large terms cancel in float32.
        k64 = k.astype(float)
        peak = np.float32(special.xlogy(k64, k64) - k64 - special.gammaln(k64 + 1))
        is_near = jnp.abs(mean - k_or_1) < k_or_1 / 2
        log_ratio = jnp.where(is_near, jnp.log1p((mean - k_or_1) / k_or_1), jnp.log(mean / k_or_1))
        return jnp.exp(jnp.where(k > 0, k * log_ratio, 0) + (k - mean) + peak)


class Exponential(_BuiltinLaw):
    """An exponential amount, rounded up or down at random so that `mean` stays the mean.

    Attributes:
      mean: the units that arrive in an average slot.
    """

    mean: ArrayLike

    def __post_init__(self) -> None:
        self._set(mean=checks.reals("mean", self.mean, high=_MAX_EXPONENTIAL_MEAN, ndim=0))

    def pmf(self) -> np.ndarray:
        return self._at(np.arange(int(_TAIL * np.asarray(self.mean)) + 2.0))

    def _at(self, k: np.ndarray, xp: Any = np) -> Any:
        return _exponential(k, self.mean, xp)


class Hyperexponential(_BuiltinLaw):
    """A mixture of exponential amounts, rounded up or down at random.

    Attributes:
      means: the mean of each component.
      weights: the chance of each component. They are equal by default.
    """

    means: Sequence[float] | Array
    weights: Sequence[float] | Array | None = None

    def __post_init__(self) -> None:
        means = checks.reals("means", self.means, high=_MAX_EXPONENTIAL_MEAN, ndim=1)
        weights = np.full(len(means), 1 / len(means)) if self.weights is None else self.weights
        weights = checks.distribution("weights", weights)
        if len(weights) != len(means):
            raise checks.refuse("weights", f"one for each of the {len(means)} means", self.weights)
        self._set(means=means, weights=weights)

    def pmf(self) -> np.ndarray:
        return self._at(np.arange(int(_TAIL * max(self.means)) + 2.0))

    def _at(self, k: np.ndarray, xp: Any = np) -> Any:
        parts = zip(self.means, xp.asarray(self.weights, k.dtype))
        return sum(weight * _exponential(k, mean, xp) for mean, weight in parts)


class Bernoulli(_BuiltinLaw):
    """`size` units with the given probability, and otherwise none.

    Attributes:
      probability: the chance of an arrival in a slot.
      size: the units in an arrival.
    """

    probability: ArrayLike
    size: int = 1

    def __post_init__(self) -> None:
        probability = checks.reals("probability", self.probability, high=1.0, ndim=0)
        size = checks.count("size", self.size, high=MAX_UNITS - 1)
        self._set(probability=probability, size=size)

    def pmf(self) -> np.ndarray:
        return self._at(np.arange(self.size + 1, dtype=float))

    def _traced_length(self) -> int:
        return super()._traced_length() if is_traced(self.size) else self.size + 1

    def _at(self, k: np.ndarray, xp: Any = np) -> Any:
        chance, size = (xp.asarray(x, k.dtype) for x in (self.probability, self.size))
        return xp.where(k == 0, 1 - chance, xp.where(k == size, chance, 0))


class Constant(_BuiltinLaw):
    """The same amount in each slot. A fraction is rounded up or down at random.

    Attributes:
      mean: the units that arrive in each slot.
    """

    mean: ArrayLike

    def __post_init__(self) -> None:
        self._set(mean=checks.reals("mean", self.mean, high=1e6, ndim=0))

    def pmf(self) -> np.ndarray:
        return self._at(np.arange(int(np.asarray(self.mean)) + 2.0))

    def _at(self, k: np.ndarray, xp: Any = np) -> Any:
        return xp.maximum(1 - xp.abs(xp.asarray(self.mean, k.dtype) - k), 0)


class Categorical(Law):
    """Arrivals from any table of probabilities.

    Attributes:
      probabilities: entry k is the chance of k units.
    """

    probabilities: Sequence[float] | np.ndarray | Array

    def __post_init__(self) -> None:
        self._set(probabilities=checks.distribution("probabilities", self.probabilities))

    def pmf(self) -> Any:
        return self.probabilities

    def _traced_length(self) -> int:
        return len(self.probabilities)


def rounded_pmf(amounts: np.ndarray) -> np.ndarray:
    """The distribution of one of these amounts, picked uniformly and rounded stochastically."""
    whole, fraction = np.divmod(amounts, 1)
    units = np.concatenate([whole, whole + 1]).astype(np.int64)
    return np.bincount(units, np.concatenate([1 - fraction, fraction])) / len(amounts)


def _exponential(k: np.ndarray, mean: Any, xp: Any) -> Any:
    """The chance that an exponential amount is rounded at random to each of k.

    P(X > k) is then the integral of the survival function over [k, k + 1].
    """
    mean = xp.maximum(xp.asarray(mean, k.dtype), 1e-12)
    step = -xp.expm1(-1 / mean)  # so P(X > k) = mean * step * exp(-k / mean)
    return xp.where(k == 0, 1 - mean * step, mean * step**2 * xp.exp((1 - k.clip(min=1)) / mean))


def _traced_chances(law: Law, columns: int) -> Array:
    """P(0), ..., P(columns - 1) for a law with traced fields, or NaN if it has mass beyond them.

    One further chance is computed to see that mass. A `pmf` in NumPy is run on the host.
    """
    checks.no_gradient(type(law).__name__, law, "arrivals are whole numbers")
    if isinstance(law, _BuiltinLaw) and not is_users(law):  # a user's subclass may change `pmf`
        pmf = law._at(np.arange(columns + 1, dtype=np.float32), jnp)
    else:
        try:
            pmf = jnp.asarray(law.pmf(), jnp.float32)
        except (TypeError, ValueError, IndexError):  # JAX's errors for a tracer in NumPy code
            shape = jax.ShapeDtypeStruct((columns + 1,), np.float32)
            on_host = functools.partial(_padded_pmf, columns + 1)
            pmf = jax.pure_callback(on_host, shape, law, vmap_method="sequential")
    fits = pmf[columns:].sum() < 2.0**-32
    return jnp.where(fits, pmf[:columns], jnp.nan)


def _padded_pmf(length: int, law: Law) -> np.ndarray:
    """A user's `pmf` at a fixed length, whose last entry holds all of the tail."""
    # `replace` builds the law anew, so that its `__post_init__` sees the concrete fields.
    pmf = dataclasses.replace(jax.tree.map(np.asarray, law)).pmf()
    return np.bincount(np.arange(len(pmf)).clip(max=length - 1), pmf, length).astype(np.float32)


def law_list(name: str, laws: Any) -> tuple[Law, ...]:
    """Checks for one law or a list of them, and returns a tuple."""
    laws = [laws] if isinstance(laws, Law) else laws
    if not (isinstance(laws, Sequence) and laws and all(isinstance(x, Law) for x in laws)):
        raise checks.refuse(name, "a list of independent laws, such as Poisson", laws)
    return tuple(laws)


def tabulate(laws: Sequence[Law]) -> AliasTable:
    """A sampler with one row for each law. Rows with traced fields are built on the device."""
    rows: dict[int, Any] = {i: _row(law) for i, law in enumerate(laws) if not is_traced(law)}
    table_lengths = [len(law.probabilities) for law in laws if isinstance(law, Categorical)]
    longest = max([alias.MIN_COLUMNS, *table_lengths, *map(len, rows.values())])
    columns = 1 << (longest - 1).bit_length()  # rounded up to a power of 2

    def traced_row(law: Law) -> Array:
        return alias.pack_on_device(_traced_chances(law, columns), columns)

    # Built-in laws of one form are packed together, so the program does not grow with their number.
    forms: dict[Hashable, list[int]] = {}
    for i, law in enumerate(laws):
        if is_traced(law) and is_users(law):
            rows[i] = traced_row(law)
        elif is_traced(law):
            forms.setdefault(signature(law), []).append(i)
    for indices in forms.values():
        rows |= zip(indices, jax.vmap(traced_row)(stack_trees(laws[i] for i in indices)))
    return AliasTable.of([rows[i] for i in range(len(laws))])


def _row(law: Law) -> np.ndarray:
    """The checked `pmf` of an untraced law, as a row of an alias table."""
    probabilities = checks.distribution("pmf", law.pmf())
    if len(probabilities) > MAX_UNITS:
        raise checks.InputError(f"pmf: arrivals must stay under {MAX_UNITS} units a slot")
    return alias.pack(probabilities)


class Independent(Process):
    """One independent law for each buffer."""

    table: AliasTable

    @property
    def width(self) -> int:
        return self.table.entries.shape[-2]

    @property
    def blocks(self) -> tuple[int, ...]:
        return (1,) * self.width

    def sample(self, memory: Array, words: Array) -> tuple[Array, Array]:
        return memory, self.table.sample(places(self.width), words)

    def outcomes(self) -> list[Outcomes]:
        outcomes = []
        for pmf in self.table.probabilities():
            context = np.zeros(len(pmf), int)  # the only one, before and after
            outcomes.append(Outcomes(1, context, context, np.arange(len(pmf))[:, None], pmf))
        return outcomes
