"""Arrivals that are independent from slot to slot."""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from esjax.arrays import alias, checks
from esjax.arrays.alias import AliasTable
from esjax.arrays.pytree import is_traced
from esjax.arrays.rows import each, places
from esjax.arrays.stacking import signature, stack_trees
from esjax.model.arrivals.process import MAX_UNITS, Arrivals, Outcomes, Process

# An exponential law's tail falls below 2^-33 this many means out.
_TAIL = 23.0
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

    def process(self, buffer: int) -> Process:
        return Independent(tabulate([self]))


class Poisson(Law):
    """Poisson arrivals.

    Attributes:
      mean: the units that arrive in an average slot.
    """

    mean: ArrayLike

    def __post_init__(self) -> None:
        self._set(mean=checks.reals("mean", self.mean, high=1e6, ndim=0))

    def pmf(self) -> np.ndarray:
        mean = float(np.asarray(self.mean))
        if mean == 0:
            return np.ones(1)
        k = np.arange(int(mean + 7 * math.sqrt(mean)) + 14)
        log_factorial = np.cumsum(np.log(np.maximum(k, 1)))
        return np.exp(k * math.log(mean) - mean - log_factorial)

    def _traced_pmf(self, k: np.ndarray) -> Array:
        # Relative to the law of mean k, so that no large terms cancel in float32.
        mean, count, wide = jnp.asarray(self.mean, jnp.float32), np.maximum(k, 1), k.astype(float)
        peak = np.float32(special.xlogy(wide, wide) - wide - special.gammaln(wide + 1))
        near = jnp.abs(mean - count) < count / 2
        log_ratio = jnp.where(near, jnp.log1p((mean - count) / count), jnp.log(mean / count))
        return jnp.exp(jnp.where(k > 0, k * log_ratio, 0) + (k - mean) + peak)


class Exponential(Law):
    """An exponential amount, rounded up or down at random so that `mean` stays the mean.

    Attributes:
      mean: the units that arrive in an average slot.
    """

    mean: ArrayLike

    def __post_init__(self) -> None:
        self._set(mean=checks.reals("mean", self.mean, high=_MAX_EXPONENTIAL_MEAN, ndim=0))

    def pmf(self) -> np.ndarray:
        return _exponential_mixture([self.mean], [1.0])

    def _traced_pmf(self, k: np.ndarray) -> Array:
        return _traced_exponential(k, self.mean)


class Hyperexponential(Law):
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
        return _exponential_mixture(self.means, self.weights)

    def _traced_pmf(self, k: np.ndarray) -> Array:
        means, weights = (jnp.asarray(x, jnp.float32) for x in (self.means, self.weights))
        each = jax.vmap(lambda mean, weight: weight * _traced_exponential(k, mean))
        return each(means, weights).sum(0)


class Bernoulli(Law):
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
        hit = np.asarray(self.probability, np.float64)
        return np.bincount([0, int(self.size)], [1 - hit, hit])

    def _traced_pmf(self, k: np.ndarray) -> Array:
        hit, size = (jnp.asarray(x, jnp.float32) for x in (self.probability, self.size))
        return jnp.where(k == 0, 1 - hit, jnp.where(k == size, hit, 0))


class Constant(Law):
    """The same amount in each slot. A fraction is rounded up or down at random.

    Attributes:
      mean: the units that arrive in each slot.
    """

    mean: ArrayLike

    def __post_init__(self) -> None:
        self._set(mean=checks.reals("mean", self.mean, high=1e6, ndim=0))

    def pmf(self) -> np.ndarray:
        return rounded_pmf(np.asarray([self.mean], np.float64))

    def _traced_pmf(self, k: np.ndarray) -> Array:
        return jnp.maximum(1 - jnp.abs(jnp.asarray(self.mean, jnp.float32) - k), 0)


class Categorical(Law):
    """Arrivals from any table of probabilities.

    Attributes:
      probabilities: entry k is the chance of k units.
    """

    probabilities: Sequence[float] | np.ndarray | Array

    def __post_init__(self) -> None:
        self._set(probabilities=checks.distribution("probabilities", self.probabilities))

    def pmf(self) -> np.ndarray:
        return np.asarray(self.probabilities, np.float64)

    def _traced_pmf(self, k: np.ndarray) -> Array:
        return jnp.asarray(self.probabilities, jnp.float32)


def rounded_pmf(amounts: np.ndarray) -> np.ndarray:
    """The distribution of one of these amounts, picked uniformly and rounded stochastically."""
    whole, part = np.divmod(amounts, 1)
    units = np.concatenate([whole, whole + 1]).astype(np.int64)
    return np.bincount(units, np.concatenate([1 - part, part])) / len(amounts)


def _exponential_mixture(means: Any, weights: Any) -> np.ndarray:
    means, weights = np.asarray(means, np.float64), np.asarray(weights, np.float64)
    k = np.arange(int(_TAIL * means.max()) + 2)
    # After random rounding, P(X > k) is the integral of the survival function over [k, k + 1].
    above = np.zeros(len(k))
    for mean, weight in zip(means, weights):
        if mean > 1e-12:
            above += weight * mean * -math.expm1(-1 / mean) * np.exp(-k / mean)
    return np.maximum(-np.diff(above, prepend=1.0), 0)


def _traced_exponential(k: np.ndarray, mean: Any) -> Array:
    """The differences that `_exponential_mixture` takes, in closed form."""
    mean = jnp.asarray(mean, jnp.float32)
    mean = jnp.where(mean < 0, jnp.nan, jnp.maximum(mean, 1e-12))
    step = -jnp.expm1(-1 / mean)
    return jnp.where(k == 0, 1 - mean * step, mean * step**2 * jnp.exp((1 - k) / mean))


def _row(law: Law) -> np.ndarray:
    """One law's row of an alias table."""
    probabilities = checks.distribution("pmf", law.pmf())
    if len(probabilities) > MAX_UNITS:
        raise checks.InputError(f"pmf: arrivals must stay under {MAX_UNITS} units a slot")
    return alias.pack(probabilities)


def _closed_form(law: Law) -> Any:
    """A built-in law's `pmf` in JAX. It is not inherited, since a subclass may change `pmf`."""
    return vars(type(law)).get("_traced_pmf")


def _traced_row(law: Law, columns: int) -> Array:
    """The alias row of a law with traced fields. It is marked invalid if it is too long."""
    checks.no_gradient(type(law).__name__, law, "arrivals are whole numbers")
    if closed_form := _closed_form(law):
        pmf = closed_form(law, np.arange(columns + 1, dtype=np.float32))
    else:
        try:
            pmf = jnp.asarray(law.pmf(), jnp.float32)
        except (TypeError, ValueError, IndexError):  # JAX's errors for a tracer in NumPy code
            shape = jax.ShapeDtypeStruct((columns + 1,), np.float32)
            on_host = functools.partial(_padded_pmf, columns + 1)
            pmf = jax.pure_callback(on_host, shape, law, vmap_method="sequential")
    fits = pmf[columns:].sum() < 2.0**-32
    return alias.pack_on_device(jnp.where(fits, pmf[:columns], jnp.nan), columns)


def _padded_pmf(length: int, law: Law) -> np.ndarray:
    """A user's `pmf` at a fixed length, whose last entry holds all of the tail."""
    pmf = dataclasses.replace(jax.tree.map(np.asarray, law)).pmf()
    return np.bincount(np.arange(len(pmf)).clip(max=length - 1), pmf, length).astype(np.float32)


def law_list(name: str, laws: Any) -> tuple[Law, ...]:
    """Checks for one law or a list of them, and returns a tuple."""
    laws = [laws] if isinstance(laws, Law) else laws
    if not (isinstance(laws, Sequence) and laws and all(isinstance(x, Law) for x in laws)):
        raise checks.refuse(name, "a list of independent laws, such as Poisson", laws)
    return tuple(laws)


def tabulate(laws: Sequence[Law]) -> AliasTable:
    """A sampler with one row for each law."""
    fixed = {i: _row(law) for i, law in enumerate(laws) if not is_traced(law)}
    listed = [len(law.probabilities) for law in laws if isinstance(law, Categorical)]
    columns = 1 << (max([alias.MIN_COLUMNS, *listed, *map(len, fixed.values())]) - 1).bit_length()
    # Built-in laws of one form are packed together, so the program does not grow with their number.
    rows: dict[int, Any] = dict(fixed)
    forms: dict[Any, list[int]] = {}
    for i, law in enumerate(laws):
        if i not in fixed and _closed_form(law):
            forms.setdefault(signature(law), []).append(i)
        elif i not in fixed:
            rows[i] = _traced_row(law, columns)
    for alike in forms.values():
        stacked = stack_trees(laws[i] for i in alike)
        rows |= zip(alike, jax.vmap(lambda law: _traced_row(law, columns))(stacked))
    return AliasTable.of([rows[i] for i in range(len(laws))])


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
        return memory, each(self.table.sample, places(self.width), words)

    def largest(self) -> int:
        return self.table.largest()

    def outcomes(self) -> list[Outcomes]:
        outcomes = []
        for pmf in self.table.probabilities():
            zeros = np.zeros(len(pmf), int)
            outcomes.append(Outcomes(1, zeros, zeros, np.arange(len(pmf))[:, None], pmf))
        return outcomes
