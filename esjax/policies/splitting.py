"""Handing out units of energy at random, in loops of fixed length."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from esjax.model import words as random_words
from esjax.model.indexing import FEW_NODES, total

_UNROLL = 32


def binomial(word: Array, trials: Array, hits: Array, misses: Array, most: int) -> Array:
    """Successes in `trials` <= `most` tries at odds `hits : misses`, by inverting the law.

    It walks the terms within six standard deviations of the mean; the rest weigh less than the
    2^-24 that a draw resolves.
    """
    flip = hits > misses
    small, large = jnp.minimum(hits, misses), jnp.maximum(hits, misses)
    odds = small / jnp.maximum(large, 1e-30)
    tries = trials.astype(jnp.float32)
    width = min(most, int(6 * math.sqrt(most)) + 8)
    first: Any = jnp.float32(0)
    if width < most:
        mean = tries * odds / (1 + odds)
        first = jnp.floor(jnp.maximum(mean - 6 * jnp.sqrt(mean / (1 + odds)), 0))

    def walk(stop: Array) -> tuple[Array, Array]:
        """The sum of the terms, and how many of the partial sums are at most `stop`."""

        def term(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            weight, running, passed = carry
            k = first + jnp.float32(i)
            weight *= jnp.maximum(tries - k, 0) * odds * (1 / (k + 1))
            return weight, running + weight, passed + (running <= stop)

        one = jnp.ones_like(odds)
        start = one, one, jnp.zeros_like(odds, jnp.int32)
        unroll = True if width <= _UNROLL else 8
        return lax.fori_loop(0, width, term, start, unroll=unroll)[1:]

    whole, _ = walk(jnp.float32(0))
    _, passed = walk(random_words.uniform(word) * whole)
    count = jnp.minimum(first.astype(jnp.int32) + passed, trials)
    return jnp.where(flip, trials - count, count)


def split_words(nodes: int) -> int:
    """How many random words `split` takes."""
    return nodes - 1 if nodes <= FEW_NODES else (1 << (nodes - 1).bit_length()) - 1


def split(words: Array, units: Array, weights: Array, most: int) -> Array:
    """Gives each of `units` <= `most` to node i with a chance proportional to `weights[i]`.

    The nodes are halved again and again, with one binomial draw for each cut. If every weight
    is 0, nothing is given.
    """
    weights = weights.astype(jnp.float32)
    units = jnp.where(total(weights) > 0, units, 0)
    nodes = len(weights)
    if nodes <= FEW_NODES:
        return jnp.stack(_halve(list(words), units, list(weights), most))

    weights = jnp.pad(weights, (0, len(words) + 1 - nodes))
    shares = units[None]
    while (groups := len(shares)) < len(weights):
        halves = weights.reshape(groups, 2, -1).sum(-1)
        cuts = words[groups - 1 : 2 * groups - 1]
        left = binomial(cuts, shares, halves[:, 0], halves[:, 1], most)
        shares = jnp.stack([left, shares - left], -1).ravel()
    return shares[:nodes]


def _halve(words: list[Array], units: Array, weights: list[Array], most: int) -> list[Array]:
    if len(weights) == 1:
        return [units]
    cut = len(weights) // 2
    left = binomial(words[0], units, total(weights[:cut]), total(weights[cut:]), most)
    return [
        *_halve(words[1:cut], left, weights[:cut], most),
        *_halve(words[cut:], units - left, weights[cut:], most),
    ]


def split_within(words: Array, units: Array, weights: Array, room: Array) -> Array:
    """Gives up to `len(words)` units one by one, among the nodes that still have room.

    Each goes to such a node with a chance proportional to its whole-number weight. Units that no
    node of positive weight has room for are kept back.
    """
    few = len(weights) <= FEW_NODES

    def give(carry: tuple[Array, Any], word: Array) -> tuple[tuple[Array, Any], None]:
        left, room = carry
        if few:
            open_weights = [w * (r > 0) for w, r in zip(weights, room)]
            ends = [total(open_weights[: i + 1]) for i in range(len(room))]
            point = jnp.where(left > 0, random_words.below(word, ends[-1]), -1)
            room = [r - ((e - w <= point) & (point < e)) for r, w, e in zip(room, open_weights, ends)]
        else:
            shares = weights * (room > 0)
            limits = jnp.cumsum(shares, dtype=jnp.int32)
            point = jnp.where(left > 0, random_words.below(word, limits[-1]), -1)
            room -= (limits - shares <= point) & (point < limits)
        return (left - 1, room), None

    (_, unfilled), _ = lax.scan(give, (units, list(room) if few else room), words)
    return room - jnp.asarray(unfilled)
