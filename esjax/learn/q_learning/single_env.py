"""Q-learning from one environment, with an update after each slot: the paper's algorithm."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from esjax.arrays import fusion, loops, table_writes
from esjax.arrays.indexing import lookup, near_least, padded, window
from esjax.arrays.random_words import Stream
from esjax.arrays.rows import by_rows
from esjax.learn.q_learning import update_rule
from esjax.learn.q_learning.update_rule import QState, Rule, td_error, ucb_scores
from esjax.learn.q_learning.views import View
from esjax.model.environment import Env, State

BLOCK = 1000  # slots in one update
_MOST_VISITS = 2**31 - 1


class SingleEnvTables(NamedTuple):
    """The Q-table and its caches. Rows are padded, and a forbidden action has Q = inf."""

    q: Array  # (states * row,) float32
    tries: Array  # (states * row,) int32
    best: Array  # (states,) int32, the argmin of each row of q
    runner_up: Array  # (states,) float32, a lower bound on the Q-values of the other actions
    visits: Array  # (states,) int32, kept up only where UCB or the reference state needs it
    average: Array  # () float32, the running estimate of the long-run cost
    reference: Array  # () int32, a state that is visited at least half as often as any


class _PendingWrite(NamedTuple):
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
    runner_up: Array


@dataclasses.dataclass(frozen=True)
class SingleEnvLoop:
    """Acts in one environment, and updates the table after every slot."""

    slots: int = BLOCK

    def work_bytes(self, env: Env, actions: int) -> int:
        """About how much memory an update takes."""
        return 32 * BLOCK * env.num_words

    def init(self, env: Env, view: View, key: Array) -> QState:
        """Q = 0 for every allowed action, and the empty system."""
        q = update_rule.first_values(view, padded(view.num_actions))
        each = jnp.zeros(view.num_states, jnp.int32)
        tries, runner_up = jnp.zeros(len(q), jnp.int32), each.astype(jnp.float32)
        tables = SingleEnvTables(q, tries, each, runner_up, each, jnp.float32(0), jnp.int32(0))
        reset_key, stream_key = jax.random.split(key)
        stream = Stream.seed(stream_key, (BLOCK * _num_words(env, view),))
        return QState(tables, env.reset(reset_key), stream, jnp.int32(0))

    def update(self, env: Env, view: View, rule: Rule, state: QState) -> tuple[QState, Array]:
        """Acts and learns: the new state, and the mean cost of the slots."""
        stream, words = state.stream.next()
        per_state, scalars = state.tables[:5], state.tables[5:]
        per_state, (scalars, system, cost) = fusion.in_place(_block)(
            per_state, (scalars, state.system), (env, view, rule, words)
        )
        tables = SingleEnvTables(*per_state, *scalars)
        return QState(tables, system, stream, _one_more(state.updates)), cost

    def trusted(self, view: View, tries: Array) -> Array:
        """A mask of the actions that the learned policy may take: here, all that were tried."""
        return tries > 0


def _num_words(env: Env, view: View) -> int:
    # The view's words come last, so that all views of a system see the same arrivals.
    return 2 + env.num_words + view.num_words(env)


def _block(per_state: Any, member: Any, small: Any, given: Any) -> Any:
    """Runs `BLOCK` slots for one learner of a batch.

    The tables of the whole batch are concatenated in `per_state`, so that they can be updated in
    place, and `member` says which part is this learner's.
    """
    (scalars, system), (env, view, rule, all_words) = small, given
    first = member * view.num_states
    row, count = padded(view.num_actions), _num_words(env, view)
    counts_visits = rule.ucb or rule.by_reference

    def store(tables: SingleEnvTables, write: _PendingWrite) -> SingleEnvTables:
        q = table_writes.write(tables.q, write.state * row + write.action, write.q)
        tries = table_writes.write(tables.tries, write.state * row + write.action, write.tries)

        def scan_row() -> tuple[Array, Array]:
            values = window(q, write.state * row, row)
            gaps = values - write.runner_up
            best = near_least(gaps)
            second = near_least(jnp.where(jnp.arange(row) == best, jnp.inf, gaps))
            alone = second == best  # no other action is allowed, so the row needs no more scans
            return best, jnp.where(alone, jnp.inf, lookup(q, write.state * row + second))

        # Most updates leave the best action clearly the best, and need no look at the row.
        best, runner_up = lax.cond(write.best < 0, scan_row, lambda: (write.best, write.runner_up))
        entries = {"best": best, "runner_up": runner_up}
        if counts_visits:
            entries["visits"] = write.visits
        for name, entry in entries.items():
            entries[name] = table_writes.write(getattr(tables, name), write.state, entry)
        return tables._replace(q=q, tries=tries, **entries)

    def value(tables: SingleEnvTables, index: Array) -> Array:
        return lookup(tables.q, index * row + lookup(tables.best, index))

    def choose(tables: SingleEnvTables, state: State, index: Array, words: Array) -> Array:
        if rule.ucb:
            q, tries = (window(table, index * row, row) for table in (tables.q, tables.tries))
            gaps = q - value(tables, index)
            return near_least(ucb_scores(gaps, tries, lookup(tables.visits, index), rule.beta))
        best = lookup(tables.best, index)
        return update_rule.epsilon_greedy(view, rule, tables.q, index * row, best, state, words)

    def slot(t: Array, rows: Any) -> Any:
        tables, write, state, index, costs = join(rows)
        tables = store(tables, write)
        words = window(all_words, t * count, count)
        action = choose(tables, state, index, words)
        energy = view.act(env, state, action, words[2 + env.num_words :])
        state, info = env.advance(state, energy, words[2 : 2 + env.num_words])
        following = first + view.index(env, state)

        q, next_least = lookup(tables.q, index * row + action), value(tables, following)
        tries = _one_more(lookup(tables.tries, index * row + action))
        visits = _one_more(lookup(tables.visits, index)) if counts_visits else write.visits
        best, runner_up = lookup(tables.best, index), lookup(tables.runner_up, index)
        step = rule.step(tries)
        if rule.by_reference:
            offset = value(tables, tables.reference)
            overtaken = visits // 2 > lookup(tables.visits, tables.reference)
            tables = tables._replace(reference=jnp.where(overtaken, index, tables.reference))
        else:
            offset = tables.average
            error = td_error(q, info.cost, next_least, offset)
            shift = rule.offset_step * error * jnp.float32(action == best)
            tables = tables._replace(average=offset + shift)
        q += step * td_error(q, info.cost, next_least, offset)
        runner_up = jnp.where((action != best) & (q < runner_up), q, runner_up)
        leads = jnp.where(action == best, q, value(tables, index)) < runner_up
        write = _PendingWrite(
            index, action, q, tries, visits, jnp.where(leads, best, -1), runner_up
        )
        return split((tables, write, state, following, costs + info.cost))

    tables, zero = SingleEnvTables(*per_state, *scalars), jnp.int32(0)
    tables = tables._replace(reference=first + tables.reference)
    # The first pending write stores what is already there.
    firsts = (x[0] for x in (tables.q, tables.tries, tables.visits, tables.best, tables.runner_up))
    index = first + view.index(env, system)
    start = tables, _PendingWrite(zero, zero, *firsts), system, index, jnp.float32(0)
    split, join = by_rows(start)
    rows = loops.repeat(slot, split(start), BLOCK)
    tables, write, state, _, costs = join(rows)
    tables = store(tables, write)
    return tables[:5], ((tables.average, tables.reference - first), state, costs / BLOCK)


def _one_more(count: Array) -> Array:
    return jnp.minimum(count, _MOST_VISITS - 1) + 1
