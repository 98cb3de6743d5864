"""Estimates how many bits each amount of energy sends, from the queues and what left them.

A short queue censors the observation: the energy might have sent more. So the number of bits B has
the Kaplan-Meier estimator of its survival function,

    P(B > k) = product over j <= k of passed(j) / tested(j),

where `tested(j)` counts the slots that sent at least j bits from a queue longer than j, and
`passed(j)` those of them that sent more than j. Both are arrays of (links * amounts, bits), where a
*link* is a node, or a state of its channel, whose law of B is learned on its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.model.environment import Env, Info, State


class LinkEstimate(NamedTuple):
    """What a link is estimated to do with each amount of energy."""

    success: Array  # the chance that it sends anything
    bits: Array  # the mean, if it does

    @property
    def mean(self) -> Array:
        return self.success * self.bits


def _links(env: Env, memory: bool) -> tuple[np.ndarray, int]:
    """The number of each node's first link, and how many there are to learn.

    Equal nodes share one. With channels, each has its own, and with `memory` one for each state.
    """
    if env.channels is None:
        return env.link.first, len(env.link.curves)
    counts = env.link.states if memory else np.ones_like(env.link.states)
    return (np.cumsum(counts) - counts).astype(np.int32), int(counts.sum())


def no_counts(env: Env, memory: bool) -> Array:
    """Zeros in the shape of `tested` and `passed`."""
    _, num_links = _links(env, memory)
    rows = num_links * (int(env.link.peaks.max()) + 1)
    return jnp.zeros((rows, env.data_buffer), jnp.float32)


def count(
    env: Env, memory: bool, tested: Array, passed: Array, states: State, info: Info
) -> tuple[Array, Array]:
    """Adds a block of slots, which began in these states, to `tested` and `passed`."""
    first_links, _ = _links(env, memory)
    links = first_links[None] + (jax.vmap(env.channel)(states) if memory else 0)
    rows = jnp.ravel(links * (int(env.link.peaks.max()) + 1) + info.used)
    bits = jnp.arange(env.data_buffer, dtype=jnp.int32)[None]
    sent, queues = info.sent.reshape(-1, 1), states.queues.reshape(-1, 1)
    tests, passes = jnp.float32((sent >= bits) & (queues > bits)), jnp.float32(sent > bits)
    share = kept_share(tested[:, :1])  # the first bit's tests are a row's largest count
    return (share * tested).at[rows].add(tests), (share * passed).at[rows].add(passes)


def kept_share(totals: Array) -> Array:
    """The factor that halves counts before they reach 2^24, where float32 stops counting."""
    return jnp.where(totals > 2.0**23, jnp.float32(0.5), jnp.float32(1))


def estimates(env: Env, tested: Array, passed: Array) -> LinkEstimate:
    """The estimates for all links, in arrays of (links, amounts)."""
    shape = -1, int(env.link.peaks.max()) + 1, env.data_buffer
    return jax.vmap(estimate)(tested.reshape(shape), passed.reshape(shape))


def by_node(env: Env, memory: bool, known: LinkEstimate) -> list[LinkEstimate]:
    """Each node's part of the `estimates`, in arrays of (its amounts, its channel states)."""
    states = env.link.states if memory else np.ones_like(env.link.states)
    first_links, _ = _links(env, memory)
    return [
        LinkEstimate(*(x[first : first + count, : peak + 1].T for x in known))
        for first, count, peak in zip(first_links, states, env.link.peaks)
    ]


def estimate(tested: Array, passed: Array) -> LinkEstimate:
    """The estimate for one link, from its counts of (amounts, bits).

    It is optimistic, which makes the learner explore: what the counts leave open is set as high as
    the results for larger amounts allow.
    """
    tries, hits = tested[:, 0], passed[:, 0]
    # Packet loss does not depend on the energy, so all amounts share one estimate of success,
    # unless an amount's own count is more than three standard deviations from it.
    is_enough = lax.cummax(hits) > 0  # this amount or a smaller one has sent a bit
    pooled = (hits.sum() + 1) / (tries.sum(where=is_enough) + 1)
    is_outlier = (hits - pooled * tries) ** 2 > 9 * tries * pooled * (1 - pooled)
    success = jnp.where(is_outlier, hits / jnp.maximum(tries, 1), pooled).at[0].set(0)
    # An amount that has never sent is ruled out if one at least as large is known to fail.
    larger_fails = lax.cummax((success == 0).astype(jnp.int32), reverse=True) > 0
    success = jnp.where(larger_fails & ~is_enough, 0, success)

    # P(B > k | B > 0) for k = 1, 2, ... A bit that was never tested is taken to pass.
    is_tested = tested[:, 1:] > 0
    pass_rates = jnp.where(is_tested, passed[:, 1:] / jnp.maximum(tested[:, 1:], 1), 1)
    survival = jnp.cumprod(pass_rates, 1)
    is_known = is_tested | (survival == 0)
    # Where it is unknown, it is at most what is known of any larger amount.
    upper_bound = lax.cummin(jnp.where(is_known, survival, 1), 0, reverse=True)
    bits = 1 + jnp.where(is_known, survival, jnp.minimum(survival, upper_bound)).sum(1)
    bits = lax.cummax(jnp.where(success > 0, bits, 0))  # more energy never sends fewer
    return LinkEstimate(success, bits)
