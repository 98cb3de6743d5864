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
    top = functools.reduce(jnp.maximum, list(scores))  # the same inversion, on scalars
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
    # `need[curve, queue]` is the energy that would empty a queue, or 0 in a channel state that can
    # carry nothing. If there is no such state, any node with a queue can send.
    has_dead_state = not env.link.need[:, -1].all()
    can_send = (env.read(env.link.need, state) if has_dead_state else state.queues) > 0
    scores = jnp.where(can_send, state.queues.astype(jnp.float32) * env.priority, 0)
    is_sender = selection.top(scores, env.max_senders)
    return state._replace(queues=jnp.where(is_sender, state.queues, 0))


def split_words(env: Env) -> int:
    """How many random words `share` takes for this system."""
    return env.num_nodes - 1 if env.num_nodes <= _FEW else env.link.most_spent + 1


def share(env: Env, state: State, words: Array, units: Array, weights: Array) -> Array:
    """Gives each unit to node i with a chance proportional to `weights[i]`: (nodes,) int32.

    What a node draws beyond its peak goes, in order, to the nodes that need more to empty their
    queues. If there are several nodes and every weight is 0, nothing is given.
    """
    link, weights = env.link, weights.astype(jnp.float32)
    if link.most_spent < link.battery:  # the nodes cannot spend a full battery in one slot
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
    unmet_needs = env.read(link.need, state) - kept
    return kept + excess.serve(unmet_needs, link.peaks)


def _split_by_halves(words: Array, units: Array, weights: list[Array], most: int) -> list[Array]:
    """A multinomial draw of `units` <= `most`: a binomial for the first half, then recursion.

    A split among n nodes takes n - 1 words.
    """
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
    # A standard deviation is at most sqrt(most) / 2, so the window spans twelve and a margin.
    n, window = trials.astype(jnp.float32), min(most, int(6 * math.sqrt(most)) + 8)
    mean = n * odds / (1 + odds)
    window_start = (
        jnp.floor(jnp.maximum(mean - 6 * jnp.sqrt(mean / (1 + odds)), 0)) if window < most else 0
    )

    def walk(point: Array) -> tuple[Array, Array]:
        """The window's sum of P(k) / P(window_start), and how many partial sums are <= `point`."""

        def add_term(carry: tuple[Array, Array, Array], offset: Array) -> tuple[tuple, None]:
            term, partial_sum, num_passed = carry
            k = window_start + offset
            term *= jnp.maximum(n - k, 0) * odds * (1 / (k + 1))  # P(k + 1) / P(k)
            return (term, partial_sum + term, num_passed + jnp.int32(partial_sum <= point)), None

        start = jnp.float32(1), jnp.float32(1), jnp.int32(0)
        offsets = jnp.arange(window, dtype=jnp.float32)
        return lax.scan(add_term, start, offsets, unroll=devices.unroll())[0][1:]

    # A window that holds every term sums to (1 + odds)^n.
    total = walk(jnp.float32(0))[0] if window < most else jnp.exp(n * jnp.log1p(odds))
    _, num_passed = walk(random_words.uniform(word) * total)
    num_rarer = jnp.minimum(jnp.int32(window_start) + num_passed, trials)
    return jnp.where(hits > misses, trials - num_rarer, num_rarer)


def _split_by_points(words: Array, units: Array, weights: Array) -> Array:
    """A multinomial draw of `units` < `len(words)`, which is the faster way for many nodes.

    Each node owns an interval as long as its weight, and gets the uniform points that fall in it.
    The points are drawn already sorted, so that a binary search can count them.
    """
    # A parallel cumulative sum rounds unevenly. The running maximum keeps the ends in order, and
    # the interval of a node of weight 0 exactly empty.
    ends = lax.cummax(jnp.where(weights > 0, lax.cumsum(weights), 0))
    # The first `units` partial sums of exponential variables are sorted uniform points below
    # `points[units]`, so the intervals are stretched to that length. 2^-25 avoids log(0).
    points = lax.cumsum(-jnp.log(random_words.uniform(words) + 2.0**-25))
    scaled_ends = ends * (lookup(points, units) / jnp.maximum(ends[-1], 1e-30))

    def try_stride(counts: Array, stride: Array) -> tuple[Array, None]:
        """Adds `stride` to each node's count, if that many points lie below its end."""
        raised = jnp.minimum(counts + stride, units)
        return jnp.where(lookup(points, raised - 1) < scaled_ends, raised, counts), None

    strides = 1 << places((len(words) - 1).bit_length())  # 1, 2, 4, ..., tried from the largest
    counts = jnp.zeros(len(ends), jnp.int32)
    counts, _ = lax.scan(try_stride, counts, strides, reverse=True, unroll=devices.unroll())
    counts = jnp.where(ends == ends[-1], units, counts)  # no point is lost to rounding at the top
    return jnp.diff(counts, prepend=jnp.int32(0))


def split_within(words: Array, units: Array, weights: Array, room: Array) -> Array:
    """Gives up to `len(words)` units one by one, and to node i no more than `room[i]`.

    Each goes to a node that still has room, with a chance proportional to its whole-number weight.
    Units that no node of positive weight has room for are kept back.
    """

    def give(room_left: list[Array], unit: tuple[Array, Array]) -> tuple[list[Array], None]:
        number, word = unit
        # The taker is the node in whose interval a uniform point falls. A full node's is empty.
        widths = (jnp.where(x > 0, weight, 0) for x, weight in zip(room_left, weights))
        ends = list(itertools.accumulate(widths))
        point, nobody = random_words.below(word, ends[-1]), len(room_left)
        taker = jnp.where(number < units, sum(jnp.int32(end <= point) for end in ends), nobody)
        return [x - jnp.int32(taker == node) for node, x in enumerate(room_left)], None

    room_left, _ = lax.scan(give, list(room), (places(len(words)), words), unroll=devices.unroll())
    return room - jnp.stack(room_left)
