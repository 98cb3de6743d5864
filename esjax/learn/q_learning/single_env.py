"""Q-learning from one environment, with an update after each slot: the paper's algorithm."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from esjax import kernels
from esjax.arrays import random_words
from esjax.arrays.indexing import lookup
from esjax.arrays.random_words import Stream
from esjax.interface.simulator import Simulator
from esjax.learn.q_learning import update_rule
from esjax.learn.q_learning.update_rule import QState, Rule
from esjax.learn.q_learning.view import View

BLOCK = 1000  # slots in one update
_MOST_VISITS = 2**31 - 1


class SingleEnvTables(NamedTuple):
    """The Q-table, in which a forbidden action has Q = inf, and what the rule keeps beside it."""

    q: Array  # (states, actions) float32
    tries: Array  # (states, actions) int32
    visits: Array  # (states,) int32, counted only if UCB or the reference state needs them
    average: Array  # () float32, the running estimate of the long-run cost
    reference: Array  # () int32, a state that is visited at least half as often as any


@dataclasses.dataclass(frozen=True)
class SingleEnvLoop:
    """Acts in one environment, and updates the table after every slot."""

    slots: int = BLOCK

    def work_bytes(self, env: Simulator, actions: int) -> int:
        """About how much memory an update takes."""
        return 256 * (env.num_words + actions)

    def init(self, env: Simulator, view: View, key: Array) -> QState:
        """Q = 0 for every allowed action, and the first state."""
        q, visits = update_rule.first_values(view), jnp.zeros(view.num_states, jnp.int32)
        tries = jnp.zeros(q.shape, jnp.int32)
        tables = SingleEnvTables(q, tries, visits, jnp.float32(0), jnp.int32(0))
        reset_key, stream_key = random_words.split(key)
        stream = Stream.seed(stream_key, (update_rule.num_words(env, view),))
        return QState(tables, view.start(env, reset_key), stream, jnp.int32(0))

    def update(
        self, env: Simulator, view: View, rule: Rule, learner: QState
    ) -> tuple[QState, Array]:
        """Acts and learns: the new state, and the mean cost of the slots."""

        def slot(carry: tuple[QState, Array], _: None) -> tuple[tuple[QState, Array], None]:
            learner, cost = _slot(env, view, rule, carry[0])
            return (learner, carry[1] + cost), None

        (learner, total), _ = kernels.scan(slot, (learner, jnp.float32(0)), length=BLOCK)
        return learner._replace(updates=_one_more(learner.updates)), total / BLOCK

    def trusted(self, view: View, tries: Array) -> Array:
        """A mask of the actions that the learned policy may take: here, all that were tried."""
        return tries > 0


def _slot(env: Simulator, view: View, rule: Rule, learner: QState) -> tuple[QState, Array]:
    """Chooses an action, takes it, and learns from the transition. It also gives the cost."""
    (q, tries, visits, average, reference), system, stream, updates = learner
    stream, words = stream.next()

    state = view.index(env, system)
    values = lookup(q, state)
    best = lax.argmin(values, 0, jnp.int32)
    if rule.ucb:
        scores = rule.ucb_scores(values, lookup(tries, state), lookup(visits, state))
        action = lax.argmin(scores, 0, jnp.int32)
    else:
        action = rule.epsilon_greedy(view, system, values, best, words)
        action = jnp.where(lookup(values, action) < jnp.inf, action, best)
    value, count = lookup(values, action), _one_more(lookup(tries, state, action))

    system, cost, following, weight = view.take(env, system, action, words)

    next_least = weight * lookup(q, following).min()
    offset = lookup(q, reference).min() if rule.by_reference else average
    error = update_rule.td_error(value, cost, next_least, offset)
    q = q.at[state, action].set(value + rule.step(count) * error)
    tries = tries.at[state, action].set(count)
    if rule.ucb or rule.by_reference:
        visits = visits.at[state].set(_one_more(lookup(visits, state)))
    if rule.by_reference:
        reference = jnp.where(visits[state] // 2 > visits[reference], state, reference)
    else:
        average += jnp.where(action == best, rule.offset_step * error, 0)
    tables = SingleEnvTables(q, tries, visits, average, reference)
    return QState(tables, system, stream, updates), cost


def _one_more(count: Array) -> Array:
    return jnp.minimum(count, _MOST_VISITS - 1) + 1
