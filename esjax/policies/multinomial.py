"""Multinomial splits of the energy among the nodes, in loops of a fixed length."""

import functools
import itertools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from esjax.arrays import devices, random_words, selection
from esjax.arrays.indexing import lookup, places
from esjax.model.budget import Budget
from esjax.model.environment import Env, State

_HALVED = 8  # the most nodes that `split` halves recursively


def binomial(word: Array, trials: Array, hits: Array, misses: Array, most: int) -> Array:
    """A binomial draw by inversion, for `trials` <= `most` and odds of `hits : misses`.

    It sums the terms within six standard deviations of the mean. The others have less mass than the
    2^-24 that a uniform draw can resolve.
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

        def term(carry: tuple[Array, Array, Array], i: Array) -> tuple[Any, None]:
            weight, running, passed = carry
            k = first + i
            weight *= jnp.maximum(tries - k, 0) * odds * (1 / (k + 1))
            return (weight, running + weight, passed + jnp.int32(running <= stop)), None

        one = jnp.ones_like(odds)
        start = one, one, jnp.zeros_like(odds, jnp.int32)
        numbers = jnp.arange(width, dtype=jnp.float32)
        return lax.scan(term, start, numbers, unroll=devices.unroll())[0][1:]

    whole = walk(jnp.float32(0))[0] if width < most else jnp.exp(tries * jnp.log1p(odds))
    _, passed = walk(random_words.uniform(word) * whole)
    count = jnp.minimum(first.astype(jnp.int32) + passed, trials)
    return jnp.where(flip, trials - count, count)


def split_words(env: Env) -> int:
    """How many random words `split` takes for this system."""
    return env.num_nodes - 1 if env.num_nodes <= _HALVED else env.link.most_spent + 1


def needs(env: Env, state: State) -> Array:
    """The energy that would empty each queue in its present channel, up to the node's peak."""
    return env.read(env.link.need, state)


def senders_only(env: Env, state: State) -> State:
    """Under a cap on senders, the state with only the queues that get a turn, and 0 for the others.

    The turns go to the greatest `priority * queue` among the nodes that can send at all.
    """
    if env.max_senders is None:
        return state
    can_send = state.queues if env.link.need[:, -1].all() else needs(env, state)
    scores = jnp.where(can_send > 0, state.queues.astype(jnp.float32) * env.priority, 0)
    return state._replace(queues=jnp.where(selection.top(scores, env.max_senders), state.queues, 0))


def share(env: Env, state: State, words: Array, units: Array, weights: Array) -> Array:
    """`split` within the peaks. The excess goes, in order, to the nodes that still need energy."""
    most = env.link.most_spent
    drawn = split(words, units if most == env.link.battery else units.clip(max=most), weights, most)
    if not env.link.has_peak:
        return drawn
    kept = jnp.minimum(drawn, env.link.peaks)
    excess = Budget(jnp.sum(drawn - kept, dtype=jnp.int32))
    return kept + excess.serve(needs(env, state) - kept, env.link.peaks)


def split(words: Array, units: Array, weights: Array, most: int) -> Array:
    """Gives each of `units` <= `most` to node i with a chance proportional to `weights[i]`.

    A few nodes are halved recursively, with one binomial draw for each cut. For many nodes, it is
    faster to draw a uniform point for each unit and count the points in each node's interval. If
    there are several nodes and every weight is 0, nothing is given.
    """
    if len(weights) == 1:
        return jnp.expand_dims(units, 0)
    weights = weights.astype(jnp.float32)
    units = jnp.where(weights.sum() > 0, units, 0)
    if len(weights) <= _HALVED:
        return jnp.stack(_halve(words, units, list(weights), most))
    return _by_points(words, units, weights)


def _by_points(words: Array, units: Array, weights: Array) -> Array:
    # A parallel cumulative sum may not be monotone after rounding, so take its running maximum.
    ends = lax.cummax(jnp.where(weights > 0, lax.cumsum(weights), 0))
    # Normalised partial sums of exponential variables are sorted uniform points.
    points = lax.cumsum(-jnp.log(random_words.uniform(words) + 2.0**-25))
    ends_among_points = ends * (lookup(points, units) / jnp.maximum(ends[-1], 1e-30))

    def narrow(below: Array, stride: Array) -> tuple[Array, None]:
        more = jnp.minimum(below + stride, units)
        return jnp.where(lookup(points, more - 1) < ends_among_points, more, below), None

    # A binary search counts the points below the end of each node's interval.
    strides = 1 << places((len(words) - 1).bit_length())
    below, _ = lax.scan(
        narrow, jnp.zeros(len(ends), jnp.int32), strides, reverse=True, unroll=devices.unroll()
    )
    return jnp.diff(jnp.where(ends == ends[-1], units, below), prepend=jnp.int32(0))


def _halve(words: Array, units: Array, weights: list[Array], most: int) -> list[Array]:
    if len(weights) == 1:
        return [units]
    cut = len(weights) // 2
    hits, misses = (functools.reduce(jnp.add, half) for half in (weights[:cut], weights[cut:]))
    left = binomial(words[0], units, hits, misses, most)
    return [
        *_halve(words[1:cut], left, weights[:cut], most),
        *_halve(words[cut:], units - left, weights[cut:], most),
    ]


def split_within(words: Array, units: Array, weights: Array, room: Array) -> Array:
    """Gives up to `len(words)` units one by one, among the nodes that still have room.

    Each goes to such a node with a chance proportional to its whole-number weight. Units that no
    node of positive weight has room for are kept back.
    """

    # The nodes are a list of scalars, since on a GPU each sum over an array would be a launch.
    def give(left: list[Array], unit: tuple[Array, Array]) -> tuple[list[Array], None]:
        number, word = unit
        ends = list(itertools.accumulate(jnp.where(x > 0, w, 0) for x, w in zip(left, weights)))
        point = random_words.below(word, ends[-1])
        node = jnp.where(number < units, sum(jnp.int32(end <= point) for end in ends), len(left))
        return [x - jnp.int32(node == i) for i, x in enumerate(left)], None

    left, _ = lax.scan(give, list(room), (places(len(words)), words), unroll=devices.unroll())
    return room - jnp.stack(left)
