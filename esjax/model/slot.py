"""The equations of one slot, as plain array code."""

import jax.numpy as jnp
from jax import Array

from esjax.arrays.rows import each, running_total


def serve(asked: Array, energy: Array) -> Array:
    """The energy that each node gets: requests are granted in order while the battery lasts."""
    asked = each(jnp.clip, asked, 0, energy)
    return each(
        lambda own, upto: jnp.clip(energy - upto + own, 0, own), asked, running_total(asked)
    )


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
