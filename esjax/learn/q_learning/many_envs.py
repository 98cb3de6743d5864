"""Q-learning from many environments that feed one table.

The table stands still for a round of a few slots. Then each entry that was met m times moves m
steps toward the mean of its targets, and never past it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from esjax.arrays import fusion, loops, random_words
from esjax.arrays.indexing import lookup
from esjax.arrays.random_words import Stream
from esjax.learn.q_learning import update_rule
from esjax.learn.q_learning.update_rule import QState, Rule
from esjax.learn.q_learning.views import View, num_states
from esjax.model.environment import Env, State

_SLOTS = 64  # of each environment in an update
_ROUND = 4096  # a round has at least this many slots in all, if an update does
_LEAST_ROUND = 4  # slots of each environment, over which the table's launches are spread
_FEWEST_TRIES = 10  # that a policy asks of any action
_MOST_TRIES = 2**30


class ManyEnvTables(NamedTuple):
    """What has been learned. An action that is not allowed has Q = inf."""

    q: Array  # (states * actions,) float32
    tries: Array  # (states * actions,) int32
    least: Array  # (states,) float32, the minimum of each row of q
    choice: Array  # (states,) int32, its argmin, or UCB's action
    average: Array  # () float32, the running estimate of the long-run cost
    reference: Array  # () int32, a state that is visited at least half as often as any


class Samples(NamedTuple):
    """Slots that were seen, in flat arrays."""

    entry: Array  # state * actions + action
    cost: Array
    following: Array  # the next state


@dataclasses.dataclass(frozen=True)
class Many:
    """The pure functions of the learner."""

    num_envs: int

    @property
    def slots(self) -> int:
        """Those of an update, over all environments."""
        return self.num_envs * _SLOTS

    @property
    def _round(self) -> int:
        wanted = 1 << ((_ROUND - 1) // self.num_envs).bit_length()
        return min(max(wanted, _LEAST_ROUND), _SLOTS)

    def work_bytes(self, env: Env, actions: int) -> int:
        """About how much memory an update takes."""
        return self.num_envs * self._round * (64 * (env.num_words + 4) + 16 * actions)

    def init(self, env: Env, view: View, key: Array) -> QState:
        """Q = 0 for every allowed action, and the empty system everywhere."""
        q, each = update_rule.first_values(view, view.num_actions), jnp.zeros(num_states(view))
        tables = ManyEnvTables(
            q,
            jnp.zeros(len(q), jnp.int32),
            each.astype(jnp.float32),
            each.astype(jnp.int32),
            jnp.float32(0),
            jnp.int32(0),
        )
        reset_key, stream_key = jax.random.split(key)
        systems = jax.vmap(env.reset, out_axes=-1)(jax.random.split(reset_key, self.num_envs))
        words = 2 + env.num_words + min(view.num_words(env), 1)
        stream = Stream.seed(stream_key, (self._round, words, self.num_envs))
        return QState(tables, systems, stream, jnp.int32(0))

    def update(self, env: Env, view: View, rule: Rule, state: QState) -> tuple[QState, Array]:
        """Acts and learns: the new state, and the mean cost of the slots."""

        def one_round(state: QState, _: None) -> tuple[QState, Array]:
            stream, words = state.stream.next()
            given = env, view, rule, state.tables.q, state.tables.choice
            systems, seen = loops.batched_scan(_slot, state.system, given, fusion.own_kernel(words))
            tables = learn(rule, state.tables, jax.tree.map(jnp.ravel, seen))
            return QState(tables, systems, stream, state.updates), seen.cost.mean()

        state, costs = lax.scan(one_round, state, length=_SLOTS // self._round)
        return state._replace(updates=state.updates + 1), costs.mean()

    def trusted(self, view: View, tries: Array) -> Array:
        """The actions that a policy may take, given their (states, actions) tries.

        Where values are still rising, a neglected action looks best only for lagging behind, and
        can trap the system. So one with few tries must have half as many as the state's favourite.
        Idling on a full battery can last for ever, so it needs the most tries.
        """
        needed = jnp.clip(tries.max(1, keepdims=True) // 2, _FEWEST_TRIES, update_rule.WELL_TRIED)
        needed = jnp.broadcast_to(needed, tries.shape).reshape(-1, view.shape[-1], view.num_actions)
        return tries >= needed.at[:, -1, 0].set(update_rule.WELL_TRIED).reshape(tries.shape)


def _slot(state: State, given: Any, words: Array) -> tuple[State, Samples]:
    env, view, rule, q, choice = given
    index = fusion.materialize(view.index(env, state))
    action, start = lookup(choice, index), index * view.num_actions
    if not rule.ucb:
        action = update_rule.epsilon_greedy(view, rule, q, start, action, state, words)
    action = fusion.materialize(action)
    energy = view.act(env, state, action, random_words.spread(words[-1], view.num_words(env)))
    state, info = env.advance(state, energy, words[2 : 2 + env.num_words])
    return state, Samples(start + action, info.cost, view.index(env, state))


def learn(rule: Rule, tables: ManyEnvTables, samples: Samples) -> ManyEnvTables:
    """The tables after a round."""
    entry, actions = samples.entry, len(tables.q) // len(tables.least)
    states = lax.div(entry, jnp.int32(actions))
    # Read before anything is written, or XLA copies the tables.
    old, before = fusion.own_kernel(
        fusion.materialize((lookup(tables.q, entry), lookup(tables.tries, entry)))
    )
    # Near its limit a count turns back, so that its change always tells the visits of the round.
    tries = _add(tables.tries, entry, jnp.where(before < _MOST_TRIES, jnp.int32(1), -1))
    after = lookup(tries, entry)

    offset = lookup(tables.least, tables.reference) if rule.by_reference else tables.average
    errors = update_rule.td_error(
        old, samples.cost, lookup(tables.least, samples.following), offset
    )
    if not rule.by_reference:
        greedy = old == lookup(tables.least, states)
        shift = _share(rule.offset_step, greedy.sum()) * jnp.sum(errors * jnp.float32(greedy))
        tables, errors = tables._replace(average=offset + shift), errors - shift
    q = _add(tables.q, entry, _share(rule.step(after), jnp.abs(after - before)) * errors)
    return _refreshed(rule, tables._replace(q=q, tries=tries), states)


def _share(step: Array, count: Array) -> Array:
    """The weight of each of `count` errors. Together they move at most all the way."""
    return jnp.minimum(step, 1 / count.astype(jnp.float32))


def _add(table: Array, entries: Array, terms: Array) -> Array:
    return table.at[entries.astype(jnp.uint32)].add(terms, mode="promise_in_bounds")


def _refreshed(rule: Rule, tables: ManyEnvTables, states: Array) -> ManyEnvTables:
    """Works out again what is kept for these states. A small table is redone whole."""
    count = len(tables.least)
    whole = count <= len(states)
    q, tries = (x.reshape(count, -1) for x in tables[:2])
    if not whole:
        q, tries = (x.at[states].get(mode="promise_in_bounds") for x in (q, tries))
    visits = tries.sum(1, dtype=jnp.float32)
    scores = update_rule.ucb_scores(q, tries, visits[:, None], rule.beta) if rule.ucb else q
    least, choice = q.min(1), lax.argmin(scores, 1, jnp.int32)
    busiest = lax.argmax(visits, 0, jnp.int32)
    if not whole:
        least, choice = tables.least.at[states].set(least), tables.choice.at[states].set(choice)
        busiest = states[busiest]
    if rule.by_reference:
        own = tables.tries.reshape(count, -1)[tables.reference].sum(dtype=jnp.float32)
        tables = tables._replace(
            reference=jnp.where(visits.max() > 2 * own, busiest, tables.reference)
        )
    return tables._replace(least=least, choice=choice)
