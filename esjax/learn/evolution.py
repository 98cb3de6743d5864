"""What the black-box searches share: simulating a population, and updating a normal law."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import devices, memory
from esjax.arrays.devices import precise
from esjax.model.environment import Env
from esjax.policies.base import Policy
from esjax.simulate.averages import mean_costs
from esjax.simulate.rollout import run_bytes


def costs(
    env: Env,
    build: Callable[[Any, Array], Policy],
    shared: Any,
    candidates: Array,
    keys: Array,
    warmup: int,
    horizon: int,
    fields: dict[str, Array] | None = None,
) -> Array:
    """The simulated mean cost of the policy `build(shared, row)`, for each row of `candidates`.

    `keys` holds one key for each candidate, or a single key for common random numbers. `fields` are
    the policies' large arrays that all candidates share. `build` leaves them None, so that they are
    not copied for each candidate.
    """
    groups, lanes = devices.lanes(len(candidates), env.num_nodes)
    members = jnp.minimum(jnp.arange(groups * lanes), len(candidates) - 1).reshape(groups, lanes)

    def run(group: tuple[Array, Array | None], common: tuple[Any, ...]) -> Array:
        (candidates, own), (env, shared, key, fields) = group, common
        policies = jax.vmap(build, (None, 0))(shared, candidates)
        return mean_costs(env, policies, key if own is None else own, warmup, horizon, fields)

    own, key = (keys[members], None) if keys.ndim else (None, keys)
    one = jax.eval_shape(build, shared, candidates[0])
    return devices.batch_map(
        run,
        (candidates[members], own),
        (env, shared, key, fields),
        item_bytes=lanes * (run_bytes(env, one) + 3 * memory.size_of(one)),
        foreign=one.foreign,
    ).ravel()[: len(candidates)]


def elite_weights(costs: Array, fraction: Array, size: Any = None) -> Array:
    """Weights that add up to 1, equal on the cheapest `ceil(fraction * size)` and 0 on the rest.

    Only the first `size` costs count; any others are padding.
    """
    size = len(costs) if size is None else size
    count = jnp.clip(jnp.ceil(fraction * jnp.float32(size) * (1 - 1e-6)), 1, jnp.float32(size))
    order = jnp.argsort(jnp.where(jnp.arange(len(costs)) < size, costs, jnp.nan))  # NaN goes last
    ranks = jnp.arange(len(costs), dtype=jnp.float32)
    return jnp.zeros_like(costs).at[order].set(jnp.where(ranks < count, 1 / count, 0))


def refit(
    mean: Array, variance: Array, candidates: Array, weights: Array, step: Any, floor: Any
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

    def tell(self, noise: Any, costs: Any, rate: float, step: Any = 1) -> "EvolutionStrategy":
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
