"""Sampling from a softmax, P(a) ~ exp(score(a)), over joint actions that are never listed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import fusion, loops, random_words
from esjax.arrays.indexing import read
from esjax.arrays.rows import is_short

FORBIDDEN = -1e30  # the score of a forbidden option; unlike -inf, sums of it stay finite
_FEW_TERMS = 100  # the most terms of the backward recursion that are unrolled


def draw(scores: Array, word: Array) -> Array:
    """Samples an index from the softmax of a row of scores. One must be above `FORBIDDEN`."""

    def add(end: Array, score: Array) -> tuple[Array, Array]:
        return (end + _exp(score - top),) * 2

    def passed(count: Array, end: Array) -> tuple[Array, None]:
        return count + jnp.int32(end <= point), None

    top, _ = loops.scan_row(lambda *pair: (_greater(*pair), None), jnp.float32(FORBIDDEN), scores)
    whole, ends = loops.scan_row(add, jnp.float32(0), scores)
    point = random_words.uniform(word) * whole
    return fusion.materialize(loops.scan_row(passed, jnp.int32(0), ends)[0])


def _greater(first: Array, second: Array) -> Array:
    return jnp.where(first > second, first, second)  # `maximum` also looks for NaN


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
    few = is_short(len(words)) and np.sum(after < len(totals)) <= _FEW_TERMS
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
        return fusion.materialize(spent + read(np.array(costs, np.int32), place)), place

    def fits(amount: Any) -> Array:
        return jnp.where(amount <= budget, jnp.float32(0), FORBIDDEN)

    last = [fits(amount) for amount in totals] if few else fits(totals)
    _, laters = loops.scan_row(backwards, last, rows, reverse=True)
    return loops.scan_row(forwards, jnp.int32(0), (rows, laters, words))[1]


def _log_sum(terms: list[Array]) -> Array:
    top = functools.reduce(_greater, terms)
    weights = sum(_exp(term - top) for term in terms)
    return fusion.materialize(top + jnp.log(weights)) if len(terms) > 1 else top


@functools.cache
def _totals(costs: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The totals that can be spent, and the index of each total plus each cost among them.

    A sum past the last cost gets the index `len(totals)`.
    """
    totals, count = np.zeros(1, np.int32), 0
    while count < (count := len(totals)):
        sums = np.unique(np.add.outer(totals, costs))
        totals = sums[sums <= costs[-1]].astype(np.int32)
    return totals, np.searchsorted(totals, np.add.outer(totals, costs)).astype(np.int32)
