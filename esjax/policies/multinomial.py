"""Random draws within a slot: a softmax, and multinomial splits of the energy among the nodes.

Each takes its randomness as uint32 *words*. Every loop has a fixed length, and a short row is often
a list of scalars: on a GPU each reduction over an array is a launch, whereas scalars are fused.
"""

import functools
import itertools
import math

import jax.numpy as jnp
from jax import Array, lax

from esjax.arrays import devices, random_words, selection
from esjax.arrays.indexing import lookup, places
from esjax.model.budget import Budget
from esjax.model.environment import Env, State

FORBIDDEN = -1e30  # the score of a forbidden option; unlike -inf, sums of it stay finite
_FEW = 8  # the longest row that is taken as a list of scalars


def draw_softmax(scores: Array, word: Array) -> Array:
    """Draws index k with a chance proportional to exp(scores[k]). Not all may be `FORBIDDEN`."""
    if len(scores) > _FEW:
        sums = lax.cumsum(relative_weight(scores - scores.max()))
        return jnp.sum(sums <= random_words.uniform(word) * sums[-1], dtype=jnp.int32)
    top = functools.reduce(jnp.maximum, list(scores))
    *partial_sums, total = itertools.accumulate(relative_weight(score - top) for score in scores)
    point = random_words.uniform(word) * total
    return sum((jnp.int32(x <= point) for x in partial_sums), jnp.int32(0))


def relative_weight(gap: Array) -> Array:
    """exp(gap) for gap <= 0, and exactly 0 where it is too small to matter to a draw."""
    return jnp.where(gap > -30, jnp.exp(gap), 0)


def senders_only(env: Env, state: State) -> State:
    """Under a cap on senders, the state with the queues of the nodes that may not send set to 0.

    The senders are those of greatest `priority * queue` among the nodes that can send at all.
    """
    if env.max_senders is None:
        return state
    needs = state.queues if env.link.need[:, -1].all() else env.read(env.link.need, state)
    scores = jnp.where(needs > 0, state.queues.astype(jnp.float32) * env.priority, 0)
    return state._replace(queues=jnp.where(selection.top(scores, env.max_senders), state.queues, 0))


def split_words(env: Env) -> int:
    """How many random words `share` takes for this system."""
    return env.num_nodes - 1 if env.num_nodes <= _FEW else env.link.most_spent + 1


def share(env: Env, state: State, words: Array, units: Array, weights: Array) -> Array:
    """Gives each unit to node i with a chance proportional to `weights[i]`: (nodes,) int32.

    What a node draws beyond its peak goes, in order, to the nodes that need more to empty their
    queues. If there are several nodes and every weight is 0, nothing is given.
    """
    link, weights = env.link, weights.astype(jnp.float32)
    if link.most_spent < link.battery:
        units = units.clip(max=link.most_spent)
    if env.num_nodes > 1:
        units = jnp.where(weights.sum() > 0, units, 0)
    if env.num_nodes <= _FEW:
        drawn = jnp.stack(_split_by_halves(words, units, list(weights), link.most_spent))
    else:
        drawn = _split_by_points(words, units, weights)
    if not link.has_peak:
        return drawn
    kept = jnp.minimum(drawn, link.peaks)
    excess = Budget(jnp.sum(drawn - kept, dtype=jnp.int32))
    return kept + excess.serve(env.read(link.need, state) - kept, link.peaks)


def _split_by_halves(words: Array, units: Array, weights: list[Array], most: int) -> list[Array]:
    """A multinomial draw of `units` <= `most`: a binomial for the first half, then recursion."""
    if len(weights) == 1:
        return [units]
    cut = len(weights) // 2
    first, second = (functools.reduce(jnp.add, half) for half in (weights[:cut], weights[cut:]))
    to_first = _binomial(words[0], units, first, second, most)
    return [
        *_split_by_halves(words[1:cut], to_first, weights[:cut], most),
        *_split_by_halves(words[cut:], units - to_first, weights[cut:], most),
    ]


def _binomial(word: Array, trials: Array, hits: Array, misses: Array, most: int) -> Array:
    """A binomial draw by inversion, for `trials` <= `most` and odds of `hits : misses`.

    It counts the rarer outcome, and sums only the terms within six standard deviations of the mean.
    The others have less mass than the 2^-24 that a uniform draw can resolve.
    """
    odds = jnp.minimum(hits, misses) / jnp.maximum(jnp.maximum(hits, misses), 1e-30)
    n, window = trials.astype(jnp.float32), min(most, int(6 * math.sqrt(most)) + 8)
    mean = n * odds / (1 + odds)
    first = (
        jnp.floor(jnp.maximum(mean - 6 * jnp.sqrt(mean / (1 + odds)), 0)) if window < most else 0
    )

    def walk(point: Array) -> tuple[Array, Array]:
        """The sum of P(k) / P(first) over the window, and how many partial sums are <= `point`."""

        def add_term(carry: tuple[Array, Array, Array], offset: Array) -> tuple[tuple, None]:
            term, partial_sum, passed = carry
            k = first + offset
            term *= jnp.maximum(n - k, 0) * odds * (1 / (k + 1))  # P(k + 1) / P(k)
            return (term, partial_sum + term, passed + jnp.int32(partial_sum <= point)), None

        start = jnp.float32(1), jnp.float32(1), jnp.int32(0)
        offsets = jnp.arange(window, dtype=jnp.float32)
        return lax.scan(add_term, start, offsets, unroll=devices.unroll())[0][1:]

    # A window that holds every term sums to (1 + odds)^n.
    total = walk(jnp.float32(0))[0] if window < most else jnp.exp(n * jnp.log1p(odds))
    _, passed = walk(random_words.uniform(word) * total)
    rarer = jnp.minimum(jnp.int32(first) + passed, trials)
    return jnp.where(hits > misses, trials - rarer, rarer)


def _split_by_points(words: Array, units: Array, weights: Array) -> Array:
    """A multinomial draw of `units` < `len(words)`, which is the faster way for many nodes.

    Each node owns an interval as long as its weight, and each unit is a uniform point.
    """
    # A parallel cumulative sum may not be monotone after rounding, so take its running maximum.
    ends = lax.cummax(jnp.where(weights > 0, lax.cumsum(weights), 0))
    # Partial sums of exponential variables are sorted uniform points below `points[units]`.
    points = lax.cumsum(-jnp.log(random_words.uniform(words) + 2.0**-25))
    scaled_ends = ends * (lookup(points, units) / jnp.maximum(ends[-1], 1e-30))

    def narrow(below: Array, stride: Array) -> tuple[Array, None]:
        more = jnp.minimum(below + stride, units)
        return jnp.where(lookup(points, more - 1) < scaled_ends, more, below), None

    # A binary search counts the points below the end of each node's interval.
    strides, none = 1 << places((len(words) - 1).bit_length()), jnp.zeros(len(ends), jnp.int32)
    below, _ = lax.scan(narrow, none, strides, reverse=True, unroll=devices.unroll())
    return jnp.diff(jnp.where(ends == ends[-1], units, below), prepend=jnp.int32(0))


def split_within(words: Array, units: Array, weights: Array, room: Array) -> Array:
    """Gives up to `len(words)` units one by one, and to node i no more than `room[i]`.

    Each goes to a node that still has room, with a chance proportional to its whole-number weight.
    Units that no node of positive weight has room for are kept back.
    """

    def give(left: list[Array], unit: tuple[Array, Array]) -> tuple[list[Array], None]:
        number, word = unit
        ends = list(itertools.accumulate(jnp.where(x > 0, w, 0) for x, w in zip(left, weights)))
        point, nobody = random_words.below(word, ends[-1]), len(left)
        taker = jnp.where(number < units, sum(jnp.int32(end <= point) for end in ends), nobody)
        return [x - jnp.int32(taker == node) for node, x in enumerate(left)], None

    left, _ = lax.scan(give, list(room), (places(len(words)), words), unroll=devices.unroll())
    return room - jnp.stack(left)
