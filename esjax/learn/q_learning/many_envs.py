"""Q-learning from many environments that feed one table, in minibatches.

The table is frozen for a round of a few slots. An entry that the round visited m times then moves
the share min(m * step, 1) of the way to the mean of its m targets.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from esjax import kernels
from esjax.arrays import devices, random_words
from esjax.arrays.indexing import lookup
from esjax.arrays.random_words import Stream
from esjax.interface.simulator import AnyState, Simulator
from esjax.learn.q_learning import update_rule
from esjax.learn.q_learning.update_rule import QState, Rule
from esjax.learn.q_learning.view import WELL_TRIED, View

_SLOTS = 64  # the slots that each environment runs in an update
_ROUND = 4096  # the fewest slots in a round, over all environments, unless an update has fewer
_LEAST_ROUND = 4  # slots for each environment; with fewer, updating the table takes most time
_FEWEST_TRIES = 10  # the learned policy takes no action that was tried less often
_MOST_TRIES = 2**30


class ManyEnvTables(NamedTuple):
    """The Q-table and its caches. A forbidden action has Q = inf."""

    q: Array  # (states * actions,) float32
    tries: Array  # (states * actions,) int32
    least: Array  # (states,) float32, the minimum of each row of q
    choice: Array  # (states,) int32, its argmin, or UCB's action
    average: Array  # () float32, the running estimate of the long-run cost
    reference: Array  # () int32, a state that is visited at least half as often as any


class Samples(NamedTuple):
    """The transitions of a round, in flat arrays."""

    entry: Array  # state * actions + action
    cost: Array
    following: Array  # the next state
    weight: Array | float = 1.0  # of its value


@dataclasses.dataclass(frozen=True)
class ManyEnvLoop:
    """Acts in `num_envs` environments, and updates the table after every round."""

    num_envs: int

    @property
    def slots(self) -> int:
        """The slots of one update, over all environments."""
        return self.num_envs * _SLOTS

    @property
    def _round(self) -> int:
        """The slots that each environment runs in a round."""
        wanted = 1 << ((_ROUND - 1) // self.num_envs).bit_length()
        return min(max(wanted, _LEAST_ROUND), _SLOTS)

    def work_bytes(self, env: Simulator, actions: int) -> int:
        """About how much memory an update takes."""
        return self.num_envs * self._round * (64 * (env.num_words + 4) + 16 * actions)

    def init(self, env: Simulator, view: View, key: Array) -> QState:
        """Q = 0 for every allowed action, and the first state everywhere."""
        q = update_rule.first_values(view).ravel()
        tries, choice = (jnp.zeros(size, jnp.int32) for size in (len(q), view.num_states))
        tables = ManyEnvTables(q, tries, jnp.float32(choice), choice, jnp.float32(0), jnp.int32(0))
        reset_key, stream_key = random_words.split(key)
        systems = jax.vmap(functools.partial(view.start, env), out_axes=-1)(
            random_words.split(reset_key, self.num_envs)
        )
        return QState(tables, systems, Stream.seed(stream_key, self.num_envs), jnp.int32(0))

    def update(self, env: Simulator, view: View, rule: Rule, state: QState) -> tuple[QState, Array]:
        """Acts and learns: the new state, and the mean cost of the slots."""

        def one_round(state: QState, _: None) -> tuple[QState, Array]:
            def run(own: tuple[AnyState, Stream]) -> tuple[tuple[AnyState, Stream], Samples]:
                slot = functools.partial(_slot, env, view, rule, state.tables)
                return kernels.scan(slot, own, length=self._round, unroll=devices.unroll(4))

            (systems, stream), seen = jax.vmap(run, -1, (-1, 0))((state.system, state.stream))
            tables = learn(rule, state.tables, jax.tree.map(jnp.ravel, seen))
            return QState(tables, systems, stream, state.updates), seen.cost.mean()

        state, costs = lax.scan(one_round, state, length=_SLOTS // self._round)
        return state._replace(updates=state.updates + 1), costs.mean()

    def trusted(self, view: View, tries: Array) -> Array:
        """The actions that a policy may take, given their (states, actions) tries.

        Where values are still rising, a neglected action looks best only for lagging behind, and
        can trap the system. So one with few tries must have half as many as the state's favourite.
        """
        needed = jnp.clip(tries.max(1, keepdims=True) // 2, _FEWEST_TRIES, WELL_TRIED)
        return tries >= view.tries_needed(jnp.broadcast_to(needed, tries.shape))


def _slot(
    env: Simulator,
    view: View,
    rule: Rule,
    tables: ManyEnvTables,
    own: tuple[AnyState, Stream],
    _: None,
) -> tuple[tuple[AnyState, Stream], Samples]:
    # An environment has one generator, since its state goes through memory after each round.
    system, stream = own
    count = update_rule.num_words(env, view)
    stream, words = lax.scan(lambda x, _: x.next(), stream, length=count, unroll=devices.unroll())
    state = view.index(env, system)
    action = lookup(tables.choice, state)
    if not rule.ucb:
        values = lookup(tables.q.reshape(-1, view.num_actions), state)
        drawn = rule.epsilon_greedy(view, system, values, action, words)
        action = jnp.where(
            lookup(tables.q, state * view.num_actions + drawn) < jnp.inf, drawn, action
        )
    step = view.take(env, system, action, words)
    return (step.system, stream), Samples(state * view.num_actions + action, *step[1:])


def learn(rule: Rule, tables: ManyEnvTables, samples: Samples) -> ManyEnvTables:
    """Updates the tables with the transitions of one round."""
    entry, actions = samples.entry, len(tables.q) // len(tables.least)
    states = lax.div(entry, jnp.int32(actions))
    old, before = lookup(tables.q, entry), lookup(tables.tries, entry)
    # Near overflow a count runs backwards, so that its change still gives the round's visits.
    tries = _add(tables.tries, entry, jnp.where(before < _MOST_TRIES, jnp.int32(1), -1))
    after = lookup(tries, entry)

    offset = lookup(tables.least, tables.reference) if rule.by_reference else tables.average
    next_least = samples.weight * lookup(tables.least, samples.following)
    errors = update_rule.td_error(old, samples.cost, next_least, offset)
    if not rule.by_reference:
        greedy = old == lookup(tables.least, states)
        shift = _share(rule.offset_step, greedy.sum()) * jnp.sum(errors * jnp.float32(greedy))
        tables, errors = tables._replace(average=offset + shift), errors - shift
    q = _add(tables.q, entry, _share(rule.step(after), jnp.abs(after - before)) * errors)
    return _refreshed(rule, tables._replace(q=q, tries=tries), states)


def _share(step: Array, count: Array) -> Array:
    """The step size for each of `count` errors, capped so that the steps sum to at most 1."""
    return jnp.minimum(step, 1 / count.astype(jnp.float32))


def _add(table: Array, entries: Array, terms: Array) -> Array:
    return table.at[entries.astype(jnp.uint32)].add(terms, mode="promise_in_bounds")


def _refreshed(rule: Rule, tables: ManyEnvTables, states: Array) -> ManyEnvTables:
    """Recomputes the caches for these states, or for all if the table is small."""
    count = len(tables.least)
    whole = count <= len(states)
    q, tries = (x.reshape(count, -1) for x in tables[:2])
    if not whole:
        q, tries = (x.at[states].get(mode="promise_in_bounds") for x in (q, tries))
    visits = tries.sum(1, dtype=jnp.float32)

    @kernels.kernel
    def caches(q: Array, tries: Array, visits: Array) -> tuple[Array, Array]:
        scores = rule.ucb_scores(q, tries, visits) if rule.ucb else q
        return q.min(), lax.argmin(scores, 0, jnp.int32)

    least, choice = jax.vmap(caches)(q, *((tries, visits) if rule.ucb else (None, None)))
    busiest = lax.argmax(visits, 0, jnp.int32)
    if not whole:
        least, choice = tables.least.at[states].set(least), tables.choice.at[states].set(choice)
        busiest = states[busiest]
    if rule.by_reference:
        own = tables.tries.reshape(count, -1)[tables.reference].sum(dtype=jnp.float32)
        overtaken = visits.max() > 2 * own
        tables = tables._replace(reference=jnp.where(overtaken, busiest, tables.reference))
    return tables._replace(least=least, choice=choice)
