"""The dynamics of a finite buffer: as a step for the simulator, and as a transition matrix."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def queue(held: Array, bits: Array, arrived: Array, buffer: int) -> tuple[Array, ...]:
    """What a node sends, its backlog, its next queue, and what it drops."""
    sent = jnp.minimum(held, bits)
    backlog = held - sent
    following = jnp.minimum(backlog + arrived, buffer)
    return sent, backlog, following, backlog + arrived - following


def buffer_matrix(law: Any, xp: Any = np, below: int = 0) -> Any:
    """The transition matrix of level' = clip(level + amount, 0, full), for one or more buffers.

    Args:
      law: P(next context, amounts | context), with one axis of amounts for each buffer. That axis
        runs from `-below` to the buffer's size, and its two ends include the tails.
      xp: NumPy or `jax.numpy`.
      below: how far the amounts go below 0.

    Returns:
      A square matrix over (context, level of each buffer).
    """
    for size in np.subtract(law.shape[2:], below).tolist():
        law = xp.moveaxis(law, 2, -1)
        before, after = np.indices((size, size))
        # Each cell picks from [P(amount = k), P(amount >= k), P(amount <= k), 0].
        place, part = after - before + below, (after == size - 1) + 2 * (after == 0)
        cell = np.where(place < 0, 3 * (size + below), place + (size + below) * part)
        tails = xp.cumsum(law[..., ::-1], -1)[..., ::-1], xp.cumsum(law, -1)
        law = xp.concatenate([law, *tails, xp.zeros_like(law[..., :1])], -1)[..., cell]
    law = law.transpose(0, *range(2, law.ndim, 2), 1, *range(3, law.ndim, 2))
    return law.reshape(math.prod(law.shape[: law.ndim // 2]), -1)
