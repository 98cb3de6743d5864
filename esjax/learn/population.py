"""Scoring a population of policies at once, and refitting a normal law to its best members."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays import devices
from esjax.model.environment import Env
from esjax.policies.policy import Policy
from esjax.simulate.rollout import Span, rollout


def costs(
    env: Env,
    build: Callable[[Any, Array], Policy],
    shared: Any,
    candidates: Array,
    keys: Array,
    warmup: int,
    horizon: int,
) -> Array:
    """The simulated cost of `build(shared, candidate)` for each row of `candidates` and key."""
    groups, lanes = devices.lanes(len(candidates), env.num_nodes)
    members = jnp.minimum(jnp.arange(groups * lanes), len(candidates) - 1).reshape(groups, lanes)

    def run(group: tuple[Array, Array], common: tuple[Env, Any]) -> Array:
        (candidates, keys), (env, shared) = group, common
        policies = jax.vmap(build, (None, 0))(shared, candidates)
        spans = Span.of(warmup), Span.of(horizon)
        return rollout(env, policies, keys, *spans, own_policy=True).cost

    size = lanes * 4096 * (env.num_nodes + 4)
    items = candidates[members], keys[members]
    return devices.batch_map(run, items, (env, shared), item_bytes=size).ravel()[: len(candidates)]


def elite_weights(costs: Array, fraction: Array) -> Array:
    """Equal weights on the cheapest `ceil(fraction * size)`, and 0 on the rest."""
    count = jnp.clip(jnp.ceil(fraction * len(costs) * (1 - 1e-6)), 1, len(costs))
    return (jnp.argsort(jnp.argsort(costs)) < count) / count


def refit(
    mean: Array, variance: Array, candidates: Array, weights: Array, step: Any, floor: Any
) -> tuple[Array, Array]:
    """Moves a share `step` of the way to the elites' mean and variance."""
    elite_mean = jnp.sum(weights[:, None] * candidates, 0)
    elite_variance = jnp.sum(weights[:, None] * (candidates - elite_mean) ** 2, 0)
    variance += step * (elite_variance - variance)
    return mean + step * (elite_mean - mean), jnp.maximum(variance, floor)
