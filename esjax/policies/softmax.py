"""Sampling from a softmax, P(a) ~ exp(score(a)), over joint actions that are never listed."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import devices, random_words
from esjax.arrays.indexing import lookup

FORBIDDEN = -1e30  # the score of a forbidden option; unlike -inf, sums of it stay finite
_FEW_OPTIONS = 8
_FEW_TERMS = 100  # the most terms of a step of the backward recursion that are written out


def draw(scores: Array, word: Array) -> Array:
    """Samples an index from the softmax of a row of scores. One must be above `FORBIDDEN`."""
    if len(scores) > _FEW_OPTIONS:
        ends = lax.cumsum(_exp(scores - scores.max()))
        return jnp.sum(ends <= random_words.uniform(word) * ends[-1], dtype=jnp.int32)
    # On a GPU each reduction is a launch, however short its row, whereas scalars are fused.
    top = functools.reduce(jnp.maximum, list(scores))
    *sums, whole = itertools.accumulate(_exp(score - top) for score in scores)
    point = random_words.uniform(word) * whole
    return sum((jnp.int32(x <= point) for x in sums), jnp.int32(0))


def _exp(gap: Array) -> Array:
    """exp(gap) for gap <= 0, and exactly 0 where it is too small to matter to a draw."""
    return jnp.where(gap > -30, jnp.exp(gap), 0)


def draw_within(
    scores: Callable[[Any], Array], rows: Any, costs: tuple[int, ...], budget: Array, words: Array
) -> Array:
    """Samples one option for each row from the softmax of the total score, within a budget.

    `scores` gives the score of each option, from one entry of the tree `rows`. `costs` rise from 0,
    and the budget is at most the last of them.

    The method is backward filtering and forward sampling. The backward pass computes

        later_i(spent) = logsumexp over options k of  score_i(k) + later_{i+1}(spent + cost_k),

    and the forward pass samples each row in turn from the terms of that sum.
    """
    totals, after = _totals(costs)
    few = int(np.sum(after < len(totals))) <= _FEW_TERMS
    moves = [[(k, int(to)) for k, to in enumerate(row) if to < len(totals)] for row in after]

    def backwards(later: Any, given: Any) -> tuple[Any, Any]:
        row = scores(given)
        if few:
            return [_log_sum([row[k] + later[to] for k, to in own]) for own in moves], later
        return jax.nn.logsumexp(row[None] + jnp.append(later, FORBIDDEN)[after], 1), later

    def forwards(spent: Array, given: tuple[Any, Any, Array]) -> tuple[Array, Array]:
        row, later, word = scores(given[0]), *given[1:]
        if few:
            ahead = [jnp.float32(FORBIDDEN)] * len(costs)
            for amount, own in zip(totals, moves):
                for k, to in own:
                    ahead[k] = jnp.where(spent == amount, later[to], ahead[k])
            place = draw(jnp.stack([x + y for x, y in zip(row, ahead)]), word)
        else:
            onward = jnp.asarray(after)[jnp.sum(totals < spent)]
            place = draw(row + jnp.append(later, FORBIDDEN)[onward], word)
        return spent + lookup(np.array(costs, np.int32), place), place

    def fits(amount: Any) -> Array:
        return jnp.where(amount <= budget, jnp.float32(0), FORBIDDEN)

    last = [fits(amount) for amount in totals] if few else fits(totals)
    _, laters = lax.scan(backwards, last, rows, reverse=True, unroll=devices.unroll(8))
    return lax.scan(forwards, jnp.int32(0), (rows, laters, words), unroll=devices.unroll(8))[1]


def _log_sum(terms: list[Array]) -> Array:
    top = functools.reduce(jnp.maximum, terms)
    weights = sum(_exp(term - top) for term in terms)
    return top + jnp.log(weights) if len(terms) > 1 else top


@functools.cache
def _totals(costs: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The totals that can be spent, and the index of each total plus each cost among them.

    A sum past the last cost gets the index `len(totals)`.
    """
    before, totals = np.zeros(0, np.int32), np.zeros(1, np.int32)
    while len(totals) > len(before):
        sums = np.unique(np.add.outer(totals, costs))
        before, totals = totals, sums[sums <= costs[-1]].astype(np.int32)
    return totals, np.searchsorted(totals, np.add.outer(totals, costs)).astype(np.int32)
