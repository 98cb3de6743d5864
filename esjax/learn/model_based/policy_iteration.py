"""Solving an estimated model, whose links are traced: they may be certain or left to chance."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from esjax.arrays.indexing import lookup
from esjax.exact import bellman, stochastic_transmission
from esjax.exact.bellman import Best
from esjax.exact.factored_mdp import Factor, Layout
from esjax.exact.stochastic_transmission import Offers
from esjax.learn.model_based.link_estimation import Estimate

_FOLLOWED = 19  # sweeps that keep the last choice, after each that seeks the best


def solve(
    layout: Layout,
    sources: Sequence[Factor],
    links: Sequence[Estimate],
    values: Array,
    sweeps: int,
    slight: Array,
) -> Best:
    """Modified policy iteration, until the cost is known to 0.1% or to `slight`.

    `links` has (amounts, channel's states) for each node. A digit of the choice is an amount.
    """
    offers = [_offers(link) for link in links]
    certain = [jnp.all((x.success % 1 == 0) & (x.bits % 1 == 0)) for x in links]

    def damped(values: Array, least: Array) -> tuple[Array, Array]:
        residual = bellman.residual(least, values, sources[0])
        low, high = residual.min(), residual.max()
        unsettled = high - low > 1e-3 * jnp.abs(low) + slight
        return values + 0.9 * (residual - (low + high) / 2), unsettled

    def improve(carry: Any) -> Any:
        done, values, choice, _ = carry
        count = jnp.minimum(jnp.where(done > 0, _FOLLOWED, 0), sweeps - done - 1)
        outcomes = _outcomes(layout, links, choice)

        def follow(_: Array, values: Array) -> Array:
            return damped(values, _mean(bellman.expect(values, sources, jnp), *outcomes, certain))[
                0
            ]

        values = lax.fori_loop(jnp.int32(0), count, follow, values)
        least, choice = _serve(bellman.expect(values, sources, jnp), layout, offers, certain)
        values, unsettled = damped(values, least)
        return done + count + 1, values, choice, unsettled

    start = jnp.int32(0), values, jnp.zeros(layout.size, jnp.int32), jnp.bool_(True)
    return Best(*lax.while_loop(lambda c: c[3] & (c[0] < sweeps), improve, start)[1:3])


def _offers(link: Estimate) -> Offers:
    """The amounts that seem to buy more than any smaller one."""
    success, bits = link

    def before(values: Array) -> Array:
        return jnp.pad(lax.cummax(values)[:-1], [(1, 0), (0, 0)], constant_values=-1)

    useful = (bits > before(bits)) | (success > before(success))
    least = jnp.where(success > before(success), 0, before(bits).astype(jnp.int32)) + 1
    order = jnp.argsort(~useful, axis=0, stable=True).astype(jnp.int32)
    useful, *sorted_ = (
        jnp.take_along_axis(x, order, 0) for x in (useful, bits, success, least.at[0].set(0))
    )
    return Offers(jnp.where(useful, order, stochastic_transmission.NEVER), *sorted_, order)  # type: ignore[call-arg]


def _serve(means: Array, layout: Layout, offers: list[Offers], certain: list[Array]) -> Best:
    """The least over all splits. Nodes whose links are certain are taken one by one."""
    radices = [len(own.energy) for own in offers]

    def with_node(before: Best, node: int) -> Best:
        own, place = offers[node], math.prod(radices[node + 1 :])

        def consider(rank: Array, best: Best) -> Best:
            offer = stochastic_transmission.Taken.of(layout, node, own, rank)
            after = offer.after(0).ravel()
            other = jnp.where(offer.allowed.ravel(), lookup(before.values, after), jnp.inf)
            choice = lookup(before.choice, after).reshape(offer.spent.shape) + place * offer.digit
            better = other < best.values
            return Best(
                jnp.where(better, other, best.values),
                jnp.where(better, choice.ravel(), best.choice),
            )

        ranks = (own.energy.min(1) < stochastic_transmission.NEVER).sum(dtype=jnp.int32)
        return lax.fori_loop(jnp.int32(1), jnp.where(certain[node], ranks, 1), consider, before)

    def rest(best: Best) -> Best:
        for node in range(len(offers)):
            best = with_node(best, node)
        return best

    risky = [
        own._replace(
            energy=jnp.where(sure & (own.energy > 0), stochastic_transmission.NEVER, own.energy)
        )
        for own, sure in zip(offers, certain)
    ]
    return stochastic_transmission.serve(means, layout, list(enumerate(radices)), risky, rest)


def _outcomes(layout: Layout, links: Sequence[Estimate], choice: Array) -> tuple[Array, list[Any]]:
    """Where a choice leads if nothing is sent, and each node's three moves with their chances."""
    index = jnp.arange(layout.size, dtype=jnp.int32).reshape(math.prod(layout.shape[:2]), -1)
    amounts = jnp.unravel_index(choice.reshape(index.shape), [len(x.bits) for x in links])
    moves = []
    for node, (link, amount) in enumerate(zip(links, amounts)):
        queue, stride = layout.coordinate(layout.queue_axes[node])
        at = amount * link.bits.shape[1] + jnp.reshape(layout.channel(node), (1, -1))
        success, (whole, part) = lookup(link.success, at), jnp.divmod(lookup(link.bits, at), 1)
        low, high = (jnp.minimum(whole.astype(jnp.int32) + x, queue[None]) * stride for x in (0, 1))
        moves.append(([low, high, 0 * low], [success * (1 - part), success * part, 1 - success]))
    return index + sum(amounts) * index.shape[1], moves


def _mean(means: Array, spent: Array, moves: list[Any], certain: list[Array]) -> Array:
    """The mean over all outcomes. A certain node has only the first of its three."""
    radices = [jnp.where(sure, jnp.int32(1), 3) for sure in certain]

    def add(number: Array, total: Array) -> Array:
        place, weight = spent, jnp.float32(1)
        for (steps, chances), radix in zip(moves, radices):
            number, digit = jnp.divmod(number, radix)
            place -= lax.select_n(digit, *steps)
            weight *= jnp.where(radix > 1, lax.select_n(digit, *chances), 1)
        return total + weight * lookup(means, place)

    nothing = jnp.zeros(spent.shape, jnp.float32)
    return lax.fori_loop(jnp.int32(0), math.prod(radices), add, nothing).ravel()
