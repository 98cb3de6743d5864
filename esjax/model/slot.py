"""The equations of one slot, as plain array code."""

import jax.numpy as jnp
from jax import Array

from esjax.arrays.rows import each, up_to


def serve(asked: Array, energy: Array) -> Array:
    """The energy that each node gets: requests are granted in order while the battery lasts."""
    return up_to(energy, each(jnp.maximum, asked, 0))


def queue(held: Array, bits: Array, arrived: Array, buffer: int) -> tuple[Array, ...]:
    """What a node sends, its backlog, its next queue, and what it drops."""
    sent = jnp.minimum(held, bits)
    backlog = held - sent
    following = jnp.minimum(backlog + arrived, buffer)
    return sent, backlog, following, backlog + arrived - following


def battery(held: Array, spent: Array, harvested: Array, buffer: int) -> tuple[Array, Array]:
    """The next charge, and what spills."""
    charge = held - spent + harvested
    following = jnp.minimum(charge, buffer)
    return following, charge - following
