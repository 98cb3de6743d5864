"""What the black-box searches share: simulating a population, and updating a normal law."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import kernels
from esjax.arrays import devices
from esjax.arrays.devices import precise

T = TypeVar("T")


def each(
    score: Callable[[Any, Any], T], candidates: Any, shared: Any, item_bytes: int, is_foreign: bool
) -> T:
    """`score(candidate, shared)` for each candidate, as the lanes of a kernel on every device.

    What does not depend on the candidate, such as common arrivals, is computed once for all lanes.
    The last two arguments are as in `devices.batch_map`.
    """
    score = kernels.kernel(score)
    return devices.batch_map(score, candidates, shared, item_bytes=item_bytes, foreign=is_foreign)


def elite_weights(costs: Array, fraction: Array, size: Array | int | None = None) -> Array:
    """Weights that add up to 1, equal on the cheapest `ceil(fraction * size)` and 0 on the rest.

    Only the first `size` costs count; any others are padding.
    """
    size = len(costs) if size is None else size
    count = jnp.clip(jnp.ceil(fraction * jnp.float32(size) * (1 - 1e-6)), 1, jnp.float32(size))
    order = jnp.argsort(jnp.where(jnp.arange(len(costs)) < size, costs, jnp.nan))  # NaN goes last
    ranks = jnp.arange(len(costs), dtype=jnp.float32)
    return jnp.zeros_like(costs).at[order].set(jnp.where(ranks < count, 1 / count, 0))


def refit(
    mean: Array,
    variance: Array,
    candidates: Array,
    weights: Array,
    step: Array | float,
    floor: Array | float,
) -> tuple[Array, Array]:
    """The cross-entropy update: moves the share `step` of the way to the elites' moments."""
    elite_mean = jnp.sum(weights[:, None] * candidates, 0)
    elite_variance = jnp.sum(weights[:, None] * (candidates - elite_mean[None]) ** 2, 0)
    variance += step * (elite_variance - variance)
    return mean + step * (elite_mean - mean), jnp.maximum(variance, floor)


class EvolutionStrategy(NamedTuple):
    """A normal search distribution with covariance matrix adaptation, behind an ask/tell interface.

    For standard normal rows z, the candidates are `mean + spread z`. With weights w that fall with
    the logarithm of a candidate's rank and are 0 for the dearer half, a step is

        mean   += sum of w * spread z
        spread += rate / 2 * (sum of w * (spread z) z^T - spread)

    which adapts a square root of the covariance directly, and so needs no decomposition. The arrays
    may be NumPy's, for a search that runs on the host, or traced.
    """

    mean: Any  # (size,)
    spread: Any  # (size, size); the covariance is `spread @ spread.T`

    def ask(self, noise: Any) -> Any:
        """The candidate for each row of standard normal noise. A row of zeros gives the mean."""
        xp = self._library
        return self.mean[None] + xp.matmul(noise, self.spread.T, **precise(xp))

    def tell(
        self, noise: Any, costs: Any, rate: float, step: Array | float = 1
    ) -> "EvolutionStrategy":
        """The next distribution, given the costs of the candidates of `ask(noise)`.

        The covariance moves about the share `rate` of the way to that of the best candidates, and
        the mean moves the share `step` of the way to theirs.
        """
        given = (jnp.asarray(x, jnp.float32) for x in (self.spread, noise, costs))
        move, spread = map(self._library.asarray, _adapt(*given, rate))
        return EvolutionStrategy(self.mean + step * move, spread)

    @property
    def _library(self) -> Any:
        return jnp if isinstance(self.mean, Array) else np


@functools.partial(jax.jit, static_argnames="rate")
def _adapt(spread: Array, noise: Array, costs: Array, rate: float) -> tuple[Array, Array]:
    ranks = np.maximum(np.log(len(costs) / 2 + 0.5) - np.log1p(np.arange(len(costs))), 0)
    weights = jnp.zeros_like(costs).at[jnp.argsort(costs)].set(np.float32(ranks / ranks.sum()))
    steps = weights[:, None] * jnp.matmul(noise, spread.T, **precise())
    return steps.sum(0), spread + rate / 2 * (jnp.matmul(steps.T, noise, **precise()) - spread)
