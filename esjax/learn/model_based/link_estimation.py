"""Learning what energy sends, from what was waiting and what left."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.model.environment import Env


class LinkEstimate(NamedTuple):
    """For each amount of energy."""

    success: Array  # the chance that it sends anything
    bits: Array  # the mean, if it does

    @property
    def mean(self) -> Array:
        return self.success * self.bits


def links(env: Env, memory: bool) -> tuple[np.ndarray, int]:
    """The number of each node's first link, and how many there are to learn.

    Equal nodes share one. With channels, each has its own, and with `memory` one for each state.
    """
    if env.channels is None:
        return env.link.first, len(env.link.curves)
    counts = env.link.states if memory else np.ones_like(env.link.states)
    return (np.cumsum(counts) - counts).astype(np.int32), int(counts.sum())


def count(
    tested: Array, passed: Array, rows: Array, queues: Array, sent: Array
) -> tuple[Array, Array]:
    """Adds what was seen to two tables of (link and energy, bits).

    `tested` counts the times that so many bits were sent and more were waiting, and `passed` the
    times that more were then sent.
    """
    bits, rows = jnp.arange(tested.shape[1], dtype=jnp.int32)[None], rows.ravel()
    sent, queues = sent.reshape(-1, 1), queues.reshape(-1, 1)
    tests, passes = (sent >= bits) & (queues > bits), sent > bits
    kept = kept_share(tested[:, :1])
    return (
        (kept * tested).at[rows].add(tests.astype(tested.dtype)),
        (kept * passed).at[rows].add(passes.astype(passed.dtype)),
    )


def kept_share(totals: Array) -> Array:
    """A half for counts that near 2^24, where float32 would lose what is added, and else 1."""
    return jnp.where(totals > 2.0**23, jnp.float32(0.5), jnp.float32(1))


def estimate(tested: Array, passed: Array) -> LinkEstimate:
    """What the counts of one link give.

    A short queue hides how much more could have been sent, so the bits are a Kaplan-Meier
    estimate. What is still unknown is set as high as the results for more energy allow.
    """
    tries, hits = tested[:, 0], passed[:, 0]
    # A loss does not depend on the energy, so amounts share a chance until they clearly differ.
    enough = lax.cummax(hits) > 0
    pooled = (hits.sum() + 1) / (tries.sum(where=enough) + 1)
    differs = (hits - pooled * tries) ** 2 > 9 * tries * pooled * (1 - pooled)
    success = jnp.where(differs, hits / jnp.maximum(tries, 1), pooled).at[0].set(0)
    useless = lax.cummax((success == 0).astype(jnp.int32), reverse=True) > 0
    success = jnp.where(useless & ~enough, 0, success)

    known = tested[:, 1:] > 0
    ratios = jnp.where(known, passed[:, 1:] / jnp.maximum(tested[:, 1:], 1), 1)
    beyond = jnp.cumprod(ratios, 1)
    known |= beyond == 0
    ceiling = lax.cummin(jnp.where(known, beyond, 1), 0, reverse=True)
    bits = 1 + jnp.where(known, beyond, jnp.minimum(beyond, ceiling)).sum(1)
    return LinkEstimate(success, lax.cummax(jnp.where(success > 0, bits, 0)))
