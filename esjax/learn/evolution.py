"""An evolution strategy with covariance matrix adaptation, for the searches over prices."""

import functools
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays.devices import precise

A = TypeVar("A", bound=np.ndarray | Array)


class EvolutionStrategy(NamedTuple, Generic[A]):
    """A normal search distribution with covariance matrix adaptation, behind an ask/tell interface.

    For standard normal rows z, the candidates are `mean + spread z`. With weights w that fall with
    the logarithm of a candidate's rank and are 0 for the dearer half, a step is

        mean   += sum of w * spread z
        spread += rate / 2 * (sum of w * (spread z) z^T - spread)

    which adapts a square root of the covariance directly, and so needs no decomposition. The arrays
    may be NumPy's, for a search that runs on the host, or traced.
    """

    mean: A  # (size,)
    spread: A  # (size, size); the covariance is `spread @ spread.T`

    def ask(self, noise: A) -> A:
        """The candidate for each row of standard normal noise. A row of zeros gives the mean."""
        xp: Any = jnp if isinstance(self.mean, Array) else np
        return self.mean[None] + xp.matmul(noise, self.spread.T, **precise(xp))

    def tell(
        self, noise: A, costs: A, rate: float, step: Array | float = 1
    ) -> "EvolutionStrategy[A]":
        """The next distribution, given the costs of the candidates of `ask(noise)`.

        The covariance moves about the share `rate` of the way to that of the best candidates, and
        the mean moves the share `step` of the way to theirs.
        """
        move, spread = _adapt(*map(jnp.float32, (self.spread, noise, costs)), rate)
        xp: Any = jnp if isinstance(self.mean, Array) else np
        return EvolutionStrategy(self.mean + step * xp.asarray(move), xp.asarray(spread))


@functools.partial(jax.jit, static_argnames="rate")
def _adapt(spread: Array, noise: Array, costs: Array, rate: float) -> tuple[Array, Array]:
    """The move of the mean and the new spread, by the equations of `EvolutionStrategy`."""
    # CMA-ES's weights: log((n + 1) / 2) - log(rank), for ranks from 1, and at least 0.
    by_rank = np.maximum(np.log(len(costs) / 2 + 0.5) - np.log1p(np.arange(len(costs))), 0)
    weights = jnp.zeros_like(costs).at[jnp.argsort(costs)].set(np.float32(by_rank / by_rank.sum()))
    steps = weights[:, None] * jnp.matmul(noise, spread.T, **precise())
    return steps.sum(0), spread + rate / 2 * (jnp.matmul(steps.T, noise, **precise()) - spread)
