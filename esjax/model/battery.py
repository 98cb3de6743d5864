"""The battery: its dynamics as a step for the simulator, and as a matrix for the exact methods.

    net = left - round(leakage * left) - round(idle_energy) + harvest
    next charge = clip(net, 0, capacity)

Here `left` is the charge after sending, and both roundings are stochastic.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks
from esjax.arrays.devices import precise
from esjax.arrays.pytree import is_traced, static
from esjax.arrays.random_words import rounded
from esjax.arrays.stacking import Resizable
from esjax.model.arrivals.process import MAX_UNITS

MAX_CHARGE = 2**30


class Battery(Resizable):
    """A battery's parameters. A lossless one uses no random words, unless stacked with others."""

    leakage: Array  # () float32
    idle_energy: Array  # () float32
    initial_energy: Array  # () int32
    capacity: Any = static()  # an int; the largest, in a stack
    drains: bool = static()  # whether leakage or idling may be above 0

    @classmethod
    def of(cls, leakage: Any, idle_energy: Any, initial_energy: Any, capacity: int) -> "Battery":
        """Checks the arguments of `make_env`, and builds the battery."""
        losses = (
            checks.reals("leakage", leakage, high=1.0, ndim=0),
            checks.reals("idle_energy", idle_energy, high=MAX_UNITS - 1, ndim=0),
        )
        given = {"leakage": leakage, "idle_energy": idle_energy, "initial_energy": initial_energy}
        for name, value in given.items():
            checks.no_gradient(name, value, "the charge is in whole units")
        leak, idle = (jnp.asarray(x, jnp.float32) for x in losses)
        if is_traced(initial_energy):
            charge = jnp.clip(jnp.asarray(initial_energy).astype(jnp.int32), 0, capacity)
            # A traced charge cannot be refused, and an int cannot be NaN, so the leakage is.
            leak = jnp.where(charge == initial_energy, leak, jnp.nan)
        else:
            charge = jnp.int32(checks.count("initial_energy", initial_energy, 0, capacity))
        return cls(leak, idle, charge, capacity, drains=is_traced(losses) or any(losses))

    def form(self) -> Any:
        return jnp.shape(self.leakage)

    @classmethod
    def widened(cls, parts: Sequence["Battery"]) -> Sequence["Battery"]:
        """The batteries of a stack: if any of them drains, all are treated as draining."""
        drains = any(part.drains for part in parts)
        return [dataclasses.replace(part, drains=drains) for part in parts]

    @property
    def num_words(self) -> int:
        """How many random words `losses` takes."""
        return 2 if self.drains else 0

    def losses(self, left: Array, harvested: Array, words: Array) -> tuple[Array, Array]:
        """The energy that leakage and idling take in a slot, and whether there was too little."""
        if not self.drains:
            return jnp.int32(0), jnp.bool_(False)
        leaked = rounded(self.leakage * left.astype(jnp.float32), words[0])
        due = jnp.minimum(leaked, left) + rounded(self.idle_energy, words[1])
        return jnp.minimum(due, left + harvested), due > left + harvested

    def transition_matrix(self, law: Any, xp: Any = np) -> Any:
        """The law of a slot, from (context, charge left) to (next context, next charge).

        `law` is P(next context, harvest | context), with the tail in its last entry. Harvests run
        up to the capacity plus the idle energy, rounded up.
        """
        if not self.drains:
            return buffer_matrix(law, xp)

        def rounding(amounts: Any, levels: np.ndarray) -> Any:
            """The chance that each amount is rounded to each level."""
            return xp.maximum(1 - xp.abs(amounts[:, None] - levels[None].astype(law.dtype)), 0)

        # The charge leaks first, and then changes by the net amount: the harvest less the idling.
        full, levels = self.capacity, np.arange(self.capacity + 1)
        leakage, idle = (xp.asarray(x, law.dtype) for x in (self.leakage, self.idle_energy))
        net_amounts = xp.clip(np.arange(law.shape[2], dtype=law.dtype) - idle, -full, full)
        net_law = xp.matmul(law, rounding(net_amounts, np.arange(-full, full + 1)), **precise(xp))
        leak_matrix = rounding(levels.astype(law.dtype) * (1 - leakage), levels)
        matrix = buffer_matrix(net_law, xp, below=full)
        by_level = matrix.reshape(len(law), len(levels), -1)
        return xp.matmul(leak_matrix[None], by_level, **precise(xp)).reshape(matrix.shape)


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
        # Each turn replaces the first axis of amounts by two last ones: the level before and after.
        law = xp.moveaxis(law, 2, -1)
        # A move needs an exact amount, or at least one if it fills the buffer, or at most one if it
        # empties it. Those chances are laid end to end, with a last 0 for an impossible move.
        at_least, at_most = xp.cumsum(law[..., ::-1], -1)[..., ::-1], xp.cumsum(law, -1)
        chances = xp.concatenate([law, at_least, at_most, xp.zeros_like(law[..., :1])], -1)
        before, after = np.indices((size, size))
        amount_index, length = after - before + below, size + below
        at_least_from, at_most_from, impossible = length, 2 * length, 3 * length
        offset = np.select([after == size - 1, after == 0], [at_least_from, at_most_from])
        law = chances[..., np.where(amount_index < 0, impossible, offset + amount_index)]
    # The axes become: the context and the levels before, and then the context and the levels after.
    law = law.transpose(0, *range(2, law.ndim, 2), 1, *range(3, law.ndim, 2))
    return law.reshape(math.prod(law.shape[: law.ndim // 2]), -1)
