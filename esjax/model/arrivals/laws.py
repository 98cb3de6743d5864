"""Arrivals that are independent from slot to slot."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import alias, checks
from esjax.arrays.alias import AliasTable
from esjax.arrays.pytree import is_traced
from esjax.arrays.rows import each, places
from esjax.model.arrivals.process import MAX_UNITS, Arrivals, Outcomes, Process

# An exponential law's tail falls below 2^-33 this many means out.
_TAIL = 23.0
_MAX_EXPONENTIAL_MEAN = 45_000.0


class Law(Arrivals):
    """A law on whole units. To add one, subclass this with fields and a `pmf`."""

    @abc.abstractmethod
    def pmf(self) -> np.ndarray:
        """P(0), P(1), ..., out to where the tail is below 2^-32. Plain NumPy will do."""

    def process(self, buffer: int) -> Process:
        return Independent(tabulate([self]))


class Poisson(Law):
    """Poisson arrivals."""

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


class Exponential(Law):
    """An exponential amount, rounded up or down at random so that `mean` stays the mean."""

    mean: ArrayLike

    def __post_init__(self) -> None:
        self._set(mean=checks.reals("mean", self.mean, high=_MAX_EXPONENTIAL_MEAN, ndim=0))

    def pmf(self) -> np.ndarray:
        return _exponential_mixture([self.mean], [1.0])


class Hyperexponential(Law):
    """A mixture of exponential amounts, rounded at random. Weights are equal unless given."""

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


class Bernoulli(Law):
    """`size` units with the given probability, and otherwise none."""

    probability: ArrayLike
    size: int = 1

    def __post_init__(self) -> None:
        probability = checks.reals("probability", self.probability, high=1.0, ndim=0)
        size = checks.count("size", self.size, high=MAX_UNITS - 1)
        self._set(probability=probability, size=size)

    def pmf(self) -> np.ndarray:
        hit = np.asarray(self.probability, np.float64)
        return np.bincount([0, int(self.size)], [1 - hit, hit])


class Constant(Law):
    """The same amount in each slot. A fraction is rounded up or down at random."""

    mean: ArrayLike

    def __post_init__(self) -> None:
        self._set(mean=checks.reals("mean", self.mean, high=1e6, ndim=0))

    def pmf(self) -> np.ndarray:
        return rounded_pmf(np.asarray([self.mean], np.float64))


class Categorical(Law):
    """Any probability table: `probabilities[k]` is the chance of k units."""

    probabilities: Sequence[float] | np.ndarray | Array

    def __post_init__(self) -> None:
        self._set(probabilities=checks.distribution("probabilities", self.probabilities))

    def pmf(self) -> np.ndarray:
        return np.asarray(self.probabilities, np.float64)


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


def _row(law: Law) -> np.ndarray:
    probabilities = checks.distribution("pmf", law.pmf())
    if len(probabilities) > MAX_UNITS:
        raise checks.InputError(f"pmf: arrivals must stay under {MAX_UNITS} units a slot")
    return alias.pack(probabilities)


def _traced_row(law: Law) -> Array:
    """The alias row of a law with traced rates, built by one host callback before the loop."""

    def build(law: Law) -> np.ndarray:
        row = _row(dataclasses.replace(jax.tree.map(np.asarray, law)))
        if len(row) > alias.MIN_COLUMNS:
            raise checks.InputError(
                f"{type(law).__name__}: a traced rate must keep arrivals under "
                f"{alias.MIN_COLUMNS} units; build these environments first and use esjax.stack"
            )
        return row

    checks.no_gradient(type(law).__name__, law, "arrivals are whole numbers")
    shape = jax.ShapeDtypeStruct((alias.MIN_COLUMNS,), np.uint32)
    return jax.pure_callback(build, shape, law, vmap_method="sequential")


def law_list(name: str, laws: Any) -> tuple[Law, ...]:
    """Checks for one law or a list of them, and returns a tuple."""
    laws = [laws] if isinstance(laws, Law) else laws
    if not (isinstance(laws, Sequence) and laws and all(isinstance(x, Law) for x in laws)):
        raise checks.refuse(name, "a list of independent laws, such as Poisson", laws)
    return tuple(laws)


def tabulate(laws: Sequence[Law]) -> AliasTable:
    """A sampler with one row for each law."""
    return AliasTable.of([_traced_row(law) if is_traced(law) else _row(law) for law in laws])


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
