"""Scoring a population of policies at once, and refitting a normal law to its best members."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays import devices, memory
from esjax.model.environment import Env
from esjax.policies.policy import Policy
from esjax.simulate.rollout import lane_bytes, mean_costs


def costs(
    env: Env,
    build: Callable[[Any, Array], Policy],
    shared: Any,
    candidates: Array,
    keys: Array,
    warmup: int,
    horizon: int,
) -> Array:
    """The simulated cost of `build(shared, row)` for each candidate, under its key or one key."""
    groups, lanes = devices.lanes(len(candidates), env.num_nodes)
    members = jnp.minimum(jnp.arange(groups * lanes), len(candidates) - 1).reshape(groups, lanes)

    def run(group: tuple[Array, Array | None], common: tuple[Env, Any, Array | None]) -> Array:
        (candidates, own), (env, shared, key) = group, common
        policies = jax.vmap(build, (None, 0))(shared, candidates)
        return mean_costs(env, policies, key if own is None else own, warmup, horizon)  # type: ignore[arg-type]

    own, key = (keys[members], None) if keys.ndim else (None, keys)
    one = jax.eval_shape(build, shared, candidates[0])
    return devices.batch_map(
        run,
        (candidates[members], own),
        (env, shared, key),
        item_bytes=lanes * (lane_bytes(env, one) + 3 * memory.size_of(one)),
        foreign=one.foreign,
    ).ravel()[: len(candidates)]


def elite_weights(costs: Array, fraction: Array, size: Any = None) -> Array:
    """Equal weights on the cheapest `ceil(fraction * size)` of the first `size`, and else 0."""
    size = len(costs) if size is None else size
    count = jnp.clip(jnp.ceil(fraction * jnp.float32(size) * (1 - 1e-6)), 1, jnp.float32(size))
    order = jnp.argsort(jnp.where(jnp.arange(len(costs)) < size, costs, jnp.nan))  # NaN goes last
    ranks = jnp.arange(len(costs), dtype=jnp.float32)
    return jnp.zeros_like(costs).at[order].set(jnp.where(ranks < count, 1 / count, 0))


def refit(
    mean: Array, variance: Array, candidates: Array, weights: Array, step: Any, floor: Any
) -> tuple[Array, Array]:
    """Moves a share `step` of the way to the elites' mean and variance."""
    elite_mean = jnp.sum(weights[:, None] * candidates, 0)
    elite_variance = jnp.sum(weights[:, None] * (candidates - elite_mean[None]) ** 2, 0)
    variance += step * (elite_variance - variance)
    return mean + step * (elite_mean - mean), jnp.maximum(variance, floor)
