"""The relative-value Q-learning update, written once for every view of the states."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import loops
from esjax.arrays import words as random_words
from esjax.arrays.indexing import lookup, near_least, overwrite, padded, window
from esjax.arrays.pytree import Pytree, static
from esjax.arrays.rows import by_rows
from esjax.arrays.words import Stream
from esjax.learn.views import View, num_states
from esjax.model.environment import Env, State
from esjax.policies.table import UNVISITED

BLOCK = 1000  # slots in one update
_MOST_VISITS = 2**31 - 1


class Rule(Pytree):
    """The settings of the update, as they stand for one block."""

    epsilon: Array
    beta: Array
    steps: Array  # from `step_sizes`
    offset_step: Array
    ucb: bool = static()
    by_reference: bool = static()


class Tables(NamedTuple):
    """What has been learned. Rows are padded, and an action that is not allowed has Q = inf."""

    q: Array  # (states * row,) float32
    tries: Array  # (states * row,) int32
    best: Array  # (states,) int32, the argmin of each row of q
    rival: Array  # (states,) float32, a value that no other action of the row is below
    visits: Array  # (states,) int32, kept up only where UCB or the reference state needs it
    average: Array  # () float32, the running estimate of the long-run cost
    reference: Array  # () int32, a state that is visited at least half as often as any


class QState(NamedTuple):
    """A Q-learner under way."""

    tables: Tables
    system: State
    stream: Stream  # (BLOCK * words,)
    updates: Array  # () int32


class _Write(NamedTuple):
    """An update that is still to be stored.

    Each slot first stores the last one's update and only then reads. The other way round, XLA
    copies the tables in every slot.
    """

    state: Array
    action: Array
    q: Array
    tries: Array
    visits: Array
    best: Array  # -1 if the row must be scanned
    rival: Array


def td_step(q: Any, step: Any, cost: Any, next_least: Any, offset: Any) -> Any:
    """Q(s, a) + step * (cost + min Q(s', .) - offset - Q(s, a))."""
    return q + step * (cost + next_least - offset - q)


def step_sizes(step_size: Array, decay: Array) -> Array:
    """`step_size * n**-decay` for each n of six significant bits; a power in a slot is slow."""
    octave, fraction = np.divmod(np.arange(32 * 32), 32)
    return step_size * jnp.exp(-decay * np.log((1 + fraction / 32) * 2.0**octave, dtype=np.float32))


def _step_index(tries: Array) -> Array:
    return (lax.bitcast_convert_type(tries.astype(jnp.float32), jnp.int32) >> 18) - (127 << 5)


def ucb_scores(q: Array, tries: Array, visits: Array, beta: Array) -> Array:
    """Q - beta * sqrt(ln N(s) / N(s, a)), with an untried action before all others."""
    width = beta * jnp.sqrt(jnp.log(jnp.maximum(visits, 1).astype(jnp.float32)))
    scores = q - width * lax.rsqrt(jnp.maximum(tries, 1).astype(jnp.float32))
    return jnp.where((tries == 0) & (q < jnp.inf), -jnp.inf, scores)


def init(env: Env, view: View, key: Array) -> QState:
    """Q = 0 for every allowed action, and the empty system."""
    actions, states = view.num_actions, num_states(view)
    allowed = view.mask()
    allowed = jnp.pad(allowed, [(0, 0)] * (allowed.ndim - 1) + [(0, padded(actions) - actions)])
    q = jnp.where(allowed, jnp.float32(0), jnp.inf)
    q = jnp.broadcast_to(q, (*view.shape, padded(actions))).ravel()
    each = jnp.zeros(states, jnp.int32)
    tries, rival = jnp.zeros(len(q), jnp.int32), jnp.zeros(states, jnp.float32)
    tables = Tables(q, tries, each, rival, each, jnp.float32(0), jnp.int32(0))
    reset_key, stream_key = jax.random.split(key)
    stream = Stream.seed(stream_key, (BLOCK * _num_words(env, view),))
    return QState(tables, env.reset(reset_key), stream, jnp.int32(0))


def update(env: Env, view: View, rule: Rule, state: QState) -> tuple[QState, Array]:
    """Acts and learns for `BLOCK` slots: the new state, and their mean cost."""
    return loops.one_kernel(_block)(state, env, view, rule)


def best_actions(view: View, tables: Tables) -> Array:
    """The best of the actions tried in each state, or -1 if there is none."""
    q = jnp.where(tables.tries > 0, tables.q, jnp.inf).reshape(num_states(view), -1)
    return jnp.where(q.min(1) < jnp.inf, q.argmin(1).astype(jnp.int32), UNVISITED)


def _num_words(env: Env, view: View) -> int:
    # The view's words come last, so that all views of a system see the same arrivals.
    return 2 + env.num_words + view.num_words(env)


def _block(learning: QState, env: Env, view: View, rule: Rule) -> tuple[QState, Array]:
    stream, all_words = learning.stream.next()
    row, count = padded(view.num_actions), _num_words(env, view)
    counts_visits = rule.ucb or rule.by_reference

    def store(tables: Tables, write: _Write) -> Tables:
        q = overwrite(tables.q, write.state * row + write.action, write.q)
        tries = overwrite(tables.tries, write.state * row + write.action, write.tries)

        def scan_row() -> tuple[Array, Array]:
            values = window(q, write.state * row, row)
            gaps = values - write.rival
            best = near_least(gaps)
            second = near_least(jnp.where(jnp.arange(row) == best, jnp.inf, gaps))
            alone = second == best  # no other action is allowed, so the row needs no more scans
            return best, jnp.where(alone, jnp.inf, lookup(q, write.state * row + second))

        # Most updates leave the best action clearly the best, and need no look at the row.
        best, rival = lax.cond(write.best < 0, scan_row, lambda: (write.best, write.rival))
        best = overwrite(tables.best, write.state, best)
        tables = tables._replace(rival=overwrite(tables.rival, write.state, rival))
        if counts_visits:
            tables = tables._replace(visits=overwrite(tables.visits, write.state, write.visits))
        return tables._replace(q=q, tries=tries, best=best)

    def value(tables: Tables, index: Array) -> Array:
        return lookup(tables.q, index * row + lookup(tables.best, index))

    def choose(tables: Tables, state: State, index: Array, words: Array) -> Array:
        if rule.ucb:
            q, tries = (window(table, index * row, row) for table in (tables.q, tables.tries))
            gaps = q - value(tables, index)
            return near_least(ucb_scores(gaps, tries, lookup(tables.visits, index), rule.beta))
        drawn = random_words.below(words[1], lookup(view.affordable, view.level(state)))
        best = lookup(tables.best, index)
        drawn = jnp.where(random_words.uniform(words[0]) < rule.epsilon, drawn, best)
        return jnp.where(lookup(tables.q, index * row + drawn) < jnp.inf, drawn, best)

    def slot(t: Array, rows: Any) -> Any:
        tables, write, state, index, costs = join(rows)
        tables = store(tables, write)
        words = window(all_words, t * count, count)
        action = choose(tables, state, index, words)
        energy = view.act(env, state, action, words[2 + env.num_words :])
        state, info = env.advance(state, energy, words[2 : 2 + env.num_words])
        following = view.index(env, state)

        q, next_least = lookup(tables.q, index * row + action), value(tables, following)
        tries = _one_more(lookup(tables.tries, index * row + action))
        visits = _one_more(lookup(tables.visits, index)) if counts_visits else write.visits
        best, rival = lookup(tables.best, index), lookup(tables.rival, index)
        step = lookup(rule.steps, _step_index(tries))
        if rule.by_reference:
            offset = value(tables, tables.reference)
            overtaken = visits // 2 > lookup(tables.visits, tables.reference)
            tables = tables._replace(reference=jnp.where(overtaken, index, tables.reference))
        else:
            offset = tables.average
            error = info.cost + next_least - q - offset
            tables = tables._replace(average=offset + rule.offset_step * error * (action == best))
        q = td_step(q, step, info.cost, next_least, offset)
        rival = jnp.where((action != best) & (q < rival), q, rival)
        leads = jnp.where(action == best, q, value(tables, index)) < rival
        write = _Write(index, action, q, tries, visits, jnp.where(leads, best, -1), rival)
        return split((tables, write, state, following, costs + info.cost))

    tables, zero = learning.tables, jnp.int32(0)
    firsts = (x[0] for x in (tables.q, tables.tries, tables.visits, tables.best, tables.rival))
    nothing = _Write(zero, zero, *firsts)
    start = tables, nothing, learning.system, view.index(env, learning.system), jnp.float32(0)
    split, join = by_rows(start)
    rows = loops.repeat(slot, split(start), BLOCK)
    tables, write, state, _, costs = join(rows)
    return QState(store(tables, write), state, stream, _one_more(learning.updates)), costs / BLOCK


def _one_more(count: Array) -> Array:
    return jnp.minimum(count, _MOST_VISITS - 1) + 1
