"""Multinomial splits of the energy among the nodes, in loops of a fixed length."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import fusion, loops, random_words, selection
from esjax.arrays.batch_last import accumulate, lanes_last, take
from esjax.arrays.rows import (
    clip_running_total,
    each,
    is_short,
    masked,
    places,
    running_total,
    total,
)
from esjax.model.environment import Env, State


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
        return loops.scan(term, start, np.arange(width, dtype=np.float32))[0][1:]

    whole = walk(jnp.float32(0))[0] if width < most else jnp.exp(tries * jnp.log1p(odds))
    _, passed = walk(random_words.uniform(word) * whole)
    count = jnp.minimum(first.astype(jnp.int32) + passed, trials)
    return jnp.where(flip, trials - count, count)


def split_words(env: Env) -> int:
    """How many random words `split` takes for this system."""
    return env.num_nodes - 1 if is_short(env.num_nodes) else env.link.most_spent + 1


def needs(env: Env, state: State) -> Array:
    """The energy that would empty each queue in its present channel, up to the node's peak."""
    return env.read(env.link.need, state)


def senders_only(env: Env, state: State) -> State:
    """Under a cap on senders, the state with only the queues that get a turn, and 0 for the others.

    The turns go to the greatest `priority * queue` among the nodes that can send at all.
    """
    if env.max_senders is None:
        return state

    def score(queue: Array, need: Array, priority: Array) -> Array:
        return jnp.where(need > 0, queue.astype(jnp.float32) * priority, 0)

    can_send = state.queues if env.link.need[:, -1].all() else needs(env, state)
    chosen = selection.top(each(score, state.queues, can_send, env.priority), env.max_senders)
    return state._replace(queues=masked(chosen, state.queues))


def share(env: Env, state: State, words: Array, units: Array, weights: Array) -> Array:
    """`split` within the peaks. The excess goes, in order, to the nodes that still need energy."""
    most = env.link.most_spent
    drawn = split(
        words, units if most == env.energy_buffer else units.clip(max=most), weights, most
    )
    if not env.link.has_peak:
        return drawn
    kept = each(lambda x, peak: fusion.materialize(jnp.minimum(x, peak)), drawn, env.link.peaks)
    short = each(lambda need, x: jnp.maximum(need - x, 0), needs(env, state), kept)
    return each(jnp.add, kept, clip_running_total(total(drawn) - total(kept), short))


def split(words: Array, units: Array, weights: Array, most: int) -> Array:
    """Gives each of `units` <= `most` to node i with a chance proportional to `weights[i]`.

    A few nodes are halved recursively, with one binomial draw for each cut. For many nodes, it is
    faster to draw a uniform point for each unit and count the points in each node's interval. If
    there are several nodes and every weight is 0, nothing is given.
    """
    if len(weights) == 1:
        return jnp.expand_dims(units, 0)
    weights = weights.astype(jnp.float32)
    units = jnp.where(total(weights) > 0, units, 0)
    if is_short(len(weights)):
        return jnp.stack(_halve(list(words), units, list(weights), most))
    return lanes_last(_by_points)(words, units[None], weights)


def _by_points(words: Array, units: Array, weights: Array) -> Array:
    # A parallel cumulative sum may not be monotone after rounding, so take its running maximum.
    ends = accumulate(jnp.maximum, jnp.where(weights > 0, accumulate(jnp.add, weights), 0))
    # Normalised partial sums of exponential variables are sorted uniform points.
    points = accumulate(jnp.add, -jnp.log(random_words.uniform(words) + 2.0**-25))
    ends, points = fusion.materialize((ends, points))
    scale = fusion.materialize(take(points, units) / jnp.maximum(ends[-1:], 1e-30))

    def narrow(below: Array, stride: Array) -> tuple[Array, None]:
        more = jnp.minimum(below + stride, units)
        return jnp.where(take(points, jnp.maximum(more - 1, 0)) < ends * scale, more, below), None

    strides = 1 << jnp.arange((len(words) - 1).bit_length(), dtype=jnp.int32)
    below, _ = loops.scan(narrow, jnp.zeros_like(ends * scale, jnp.int32), strides, reverse=True)
    below = jnp.where(ends == ends[-1:], units, below)
    return jnp.diff(below, axis=0, prepend=jnp.int32(0))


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
    nodes = places(len(weights))

    def served(room: Array, node: Array) -> Array:
        return each(lambda left, i: left - jnp.int32(node == i), room, nodes)

    # The drawn node is carried to the next iteration, so that XLA computes it only once.
    def give(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, None]:
        room, (number, word) = served(*carry), row
        # The weight if the node has room, and otherwise 0, as a bit mask so that LLVM cannot
        # branch.
        ends = running_total(each(lambda weight, left: weight & (-left >> 31), weights, room))
        point = random_words.below(word, ends[-1])
        node = total(each(lambda end: jnp.int32(end <= point), ends))
        return (room, jnp.where(number < units, node, len(nodes))), None

    last, _ = loops.scan(
        give, (room, jnp.int32(len(nodes))), (places(len(words)), words), rows=True
    )
    return each(lambda *pair: fusion.materialize(jnp.subtract(*pair)), room, served(*last))
