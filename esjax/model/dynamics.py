"""The dynamics of a finite buffer, as a transition matrix."""

import math
from typing import Any

import numpy as np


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
        # A move needs an exact amount, or at least one if it fills the buffer, or at most one if it
        # empties it. Those chances are laid end to end, with a last 0 for an impossible move.
        at_least, at_most = xp.cumsum(law[..., ::-1], -1)[..., ::-1], xp.cumsum(law, -1)
        chances = xp.concatenate([law, at_least, at_most, xp.zeros_like(law[..., :1])], -1)
        before, after = np.indices((size, size))
        amount, length = after - before + below, size + below
        cell = np.select([after == size - 1, after == 0], [length, 2 * length]) + amount
        law = chances[..., np.where(amount < 0, 3 * length, cell)]
    law = law.transpose(0, *range(2, law.ndim, 2), 1, *range(3, law.ndim, 2))
    return law.reshape(math.prod(law.shape[: law.ndim // 2]), -1)
