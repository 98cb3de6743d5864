"""The update of relative value iteration (RVI) Q-learning, which both loops and all views share.

    Q(s, a) += step * (cost + min over b of Q(s', b) - offset - Q(s, a))

The offset estimates the average cost, and so keeps the values bounded. In Padakandla, Prabuchandran
and Bhatnagar, "Energy Sharing for Multiple Sensor Nodes with Finite Buffers", it is the least
Q-value of a reference state. Our default is a running average, updated after greedy actions.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import random_words
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import Pytree, static
from esjax.arrays.random_words import Stream
from esjax.learn.q_learning.views import View
from esjax.model.environment import Env, State
from esjax.policies.table import UNVISITED

WELL_TRIED = 1000  # tries of an action, after which its value no longer lags behind the others'


class QState(NamedTuple):
    """A Q-learner's state. With many environments, they are the last axis of all but `tables`."""

    tables: Any
    system: State
    stream: Stream  # a random generator for each word that one update consumes
    updates: Array  # () int32


class Rule(Pytree):
    """The hyperparameters of one update, with any schedules evaluated."""

    epsilon: Array
    beta: Array
    steps: Array  # from `step_sizes`
    offset_step: Array
    ucb: bool = static()
    by_reference: bool = static()

    def step(self, tries: Array) -> Array:
        """The step size of the `tries`-th update of an entry."""
        # The exponent and the first five bits of the mantissa index the table of `step_sizes`.
        bits = lax.bitcast_convert_type(tries.astype(jnp.float32), jnp.int32)
        return lookup(self.steps, (bits >> 18) - (127 << 5))


def td_error(q: Any, cost: Any, next_least: Any, offset: Any) -> Any:
    """cost + min Q(s', .) - offset - Q(s, a). An update adds a step of this to Q(s, a)."""
    return cost + next_least - offset - q


def step_sizes(step_size: Array, decay: Array) -> Array:
    """A table of `step_size * n**-decay`, for each n that has six significant bits.

    Reading it is much faster than computing a power in every slot.
    """
    octave, fraction = np.divmod(np.arange(32 * 32), 32)
    return step_size * jnp.exp(-decay * np.log((1 + fraction / 32) * 2.0**octave, dtype=np.float32))


def ucb_scores(q: Array, tries: Array, visits: Array, beta: Array) -> Array:
    """Q - beta * sqrt(ln N(s) / N(s, a)), with an untried action before all others."""
    width = beta * jnp.sqrt(jnp.log(jnp.maximum(visits, 1).astype(jnp.float32)))
    scores = q - width * lax.rsqrt(jnp.maximum(tries, 1).astype(jnp.float32))
    return jnp.where((tries == 0) & (q < jnp.inf), -jnp.inf, scores)


def epsilon_greedy(
    view: View, rule: Rule, q: Array, start: Array, best: Array, state: State, words: Array
) -> Array:
    """The action `best` or, with probability epsilon, a uniform draw from the affordable ones.

    The state's row of the flat table `q` begins at `start`. A forbidden draw gives `best`.
    """
    drawn = random_words.below(words[1], lookup(view.affordable, view.level(state)))
    drawn = jnp.where(random_words.uniform(words[0]) < rule.epsilon, drawn, best)
    return jnp.where(lookup(q, start + drawn) < jnp.inf, drawn, best)


def first_values(view: View, row: int) -> Array:
    """A flat table with rows of this length: 0 for every allowed action, and otherwise inf."""
    allowed = view.mask()
    allowed = jnp.pad(allowed, [(0, 0)] * (allowed.ndim - 1) + [(0, row - view.num_actions)])
    return jnp.broadcast_to(jnp.where(allowed, jnp.float32(0), jnp.inf), (*view.shape, row)).ravel()


def best_among(q: Array, trusted: Array) -> Array:
    """The best of the trusted actions in each row, or -1 if there is none."""
    q = jnp.where(trusted, q, jnp.inf)
    return jnp.where(q.min(1) < jnp.inf, q.argmin(1).astype(jnp.int32), UNVISITED)


def best_without_deadlock(env: Env, view: View, q: Array, tries: Array, trusted: Array) -> Array:
    """Like `best_among`, but avoids the two ways in which a table can stop sending for ever.

    Values start at 0, so an action that was seldom tried looks better than it is. That is fatal for
    idling beside a full queue, which leads back to the same state. Such an action therefore needs
    `WELL_TRIED` tries. With every buffer full, free energy and no better context to wait for, it is
    never taken.

    Greedy, which acts in the states that were never seen, spends amounts too small to send a bit,
    so a slow harvest may never add up to one. Where nothing can be sent, the table idles instead.
    """
    sends, full = view.sends(env)[None], view.full_queues(env)
    charged = jnp.indices(view.shape, jnp.int32, sparse=True)[-1] == view.shape[-1] - 1
    pointless = (env.energy_weight == 0) & (view.shape[0] == 1)
    any_full, all_full = (
        jnp.broadcast_to(mask, view.shape).reshape(-1, 1)
        for mask in (functools.reduce(jnp.logical_or, full), math.prod(full, start=charged))
    )
    may_idle = (~any_full | (tries >= WELL_TRIED)) & ~(all_full & pointless)
    best = best_among(q, trusted & (sends | may_idle))
    return jnp.where(jnp.any(sends & (q < jnp.inf), 1), best, 0)
