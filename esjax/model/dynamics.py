"""The equations of one slot, as plain array code."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from esjax.arrays.rows import each, up_to


def serve(asked: Array, energy: Array, peaks: Any = None) -> Array:
    """The energy that each node gets: up to its peak, and in order while the battery lasts."""
    asked = each(jnp.maximum, asked, 0)
    return up_to(energy, asked if peaks is None else each(jnp.minimum, asked, peaks))


def queue(held: Array, bits: Array, arrived: Array, buffer: int) -> tuple[Array, ...]:
    """What a node sends, its backlog, its next queue, and what it drops."""
    sent = jnp.minimum(held, bits)
    backlog = held - sent
    following = jnp.minimum(backlog + arrived, buffer)
    return sent, backlog, following, backlog + arrived - following
