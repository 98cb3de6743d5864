"""Estimates how many bits each amount of energy sends, from the queues and what left them.

A short queue censors the observation: the energy might have sent more. So the number of bits B has
the Kaplan-Meier estimator of its survival function,

    P(B > k) = product over j <= k of passed(j) / tested(j),

where `tested(j)` counts the slots that sent at least j bits from a queue longer than j, and
`passed(j)` those of them that sent more than j.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.model.environment import Env


class LinkEstimate(NamedTuple):
    """What a link is estimated to do with each amount of energy."""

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
    """Adds some slots to `tested` and `passed`, which have the shape (links * amounts, bits).

    `rows` gives the link and the amount of energy of each observation.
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
    """The factor that halves counts before they reach 2^24, where float32 stops counting."""
    return jnp.where(totals > 2.0**23, jnp.float32(0.5), jnp.float32(1))


def estimate(tested: Array, passed: Array) -> LinkEstimate:
    """The estimate for one link, from its counts of (amounts, bits).

    It is optimistic, which makes the learner explore: what the counts leave open is set as high as
    the results for larger amounts allow.
    """
    tries, hits = tested[:, 0], passed[:, 0]
    # Packet loss does not depend on the energy, so all amounts share one estimate of success,
    # unless an amount's own count is more than three standard deviations from it.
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
