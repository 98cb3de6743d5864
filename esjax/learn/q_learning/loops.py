"""Relative value iteration (RVI) Q-learning, from one environment or from many.

    Q(s, a) += step * (cost + min over b of Q(s', b) - offset - Q(s, a))

The offset estimates the average cost, and so keeps the values bounded. In Padakandla, Prabuchandran
and Bhatnagar, "Energy Sharing for Multiple Sensor Nodes with Finite Buffers", it is the least
Q-value of a reference state. Our default is a running average, updated after greedy actions.

Under a discount the minimum is weighted by it, and after the last slot of a horizon by 0. The
offset then shifts all the values of a slot alike, and so changes no choice.

A *view* numbers the states and actions of the table, and steps the system. An *entry* is a pair of
a state and an action, and its *tries* are the times that it was updated. A forbidden one is inf.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import kernels
from esjax.arrays import devices, random_words
from esjax.arrays.indexing import lookup, places
from esjax.arrays.random_words import Stream
from esjax.interface.simulator import AnyState
from esjax.learn.learner import Tree
from esjax.learn.q_learning.view import Episodes, View

_BLOCK = 1000  # slots in an update of one environment
_SLOTS_EACH = 64  # the slots that each of many environments runs in an update
_ROUND = 4096  # the fewest slots in a round, over all environments, unless an update has fewer
_LEAST_ROUND = 4  # slots for each environment; with fewer, updating the table takes most time


class QState(NamedTuple):
    """A Q-learner's state. With many environments, they are the last axis of all but `tables`."""

    tables: Tree  # `SingleEnvTables` or `ManyEnvTables`
    system: AnyState
    stream: Stream  # a random generator for each word of a slot, or for each environment
    updates: Array  # () int32


class Rule(NamedTuple):
    """The hyperparameters of one update, with any schedules evaluated."""

    epsilon: Array
    beta: Array
    steps: Array  # from `step_sizes`
    offset_step: Array
    ucb: bool  # whether it explores by upper confidence bounds, and not at random
    by_reference: bool  # whether the offset is a reference state's value, and not the average

    def step(self, tries: Array) -> Array:
        """The step size of the `tries`-th update of an entry."""
        # The exponent and the first five bits of the mantissa index the table of `step_sizes`. The
        # shift drops a float32's other 18 bits, and 127 is the bias of its exponent.
        bits = lax.bitcast_convert_type(tries.astype(jnp.float32), jnp.int32)
        return lookup(self.steps, (bits >> 18) - (127 << 5))

    def ucb_scores(self, q: Array, tries: Array, visits: Array) -> Array:
        """Q - beta * sqrt(ln N(s) / N(s, a)), with an untried action before all others."""
        width = self.beta * jnp.sqrt(jnp.log(jnp.maximum(visits, 1).astype(jnp.float32)))
        scores = q - width * lax.rsqrt(jnp.maximum(tries, 1).astype(jnp.float32))
        return jnp.where((tries == 0) & (q < jnp.inf), -jnp.inf, scores)


def step_sizes(step_size: Array, decay: Array) -> Array:
    """A table of `step_size * n**-decay`, for each n that has six significant bits.

    It has 32 entries for each power of two. Computing the power would add half to a slot's time.
    """
    octave, fraction = np.divmod(np.arange(32 * 32), 32)
    return step_size * jnp.exp(-decay * np.log((1 + fraction / 32) * 2.0**octave, dtype=np.float32))


def _first_q(view: View | Episodes) -> Array:
    """The (states, actions) table before any learning: 0 where allowed, and otherwise inf."""
    values = jnp.where(view.mask(), jnp.float32(0), jnp.inf)
    return jnp.broadcast_to(values, (*view.shape, view.num_actions)).reshape(-1, view.num_actions)


class SingleEnvTables(NamedTuple):
    """The Q-table, and what the rule keeps beside it."""

    q: Array  # (states, actions) float32
    tries: Array  # (states, actions) int32
    visits: Array  # (states,) int32, counted only if UCB or the reference state needs them
    average: Array  # () float32, the running estimate of the long-run cost
    reference: Array  # () int32, a state that is visited at least half as often as any


class SingleEnvLoop:
    """The paper's algorithm: it acts in one environment, and updates the table after every slot."""

    slots = _BLOCK

    def work_bytes(self, words: int, actions: int) -> int:
        """About how much memory an update takes, if the system draws so many words in a slot."""
        return 256 * (words + actions)  # an allowance for each word and each action's value

    def init(self, view: View | Episodes, key: Array) -> QState:
        """The state before any learning."""
        q = _first_q(view)
        tries, visits = jnp.zeros(q.shape, jnp.int32), jnp.zeros(len(q), jnp.int32)
        tables = SingleEnvTables(q, tries, visits, jnp.float32(0), jnp.int32(0))
        reset_key, stream_key = random_words.split(key)
        stream = Stream.seed(stream_key, view.num_words)
        return QState(tables, view.start(reset_key), stream, jnp.int32(0))

    def update(self, view: View | Episodes, rule: Rule, learner: QState) -> tuple[QState, Array]:
        """Acts and learns: the new state, and the mean cost of the slots."""

        def slot(carry: tuple[QState, Array], _: None) -> tuple[tuple[QState, Array], None]:
            learner, total = carry
            learner, cost = _act_and_learn(view, rule, learner)
            return (learner, total + cost), None

        (learner, total), _ = kernels.scan(slot, (learner, jnp.float32(0)), length=_BLOCK)
        return learner._replace(updates=_one_more(learner.updates)), total / _BLOCK


def _act_and_learn(view: View | Episodes, rule: Rule, learner: QState) -> tuple[QState, Array]:
    """Chooses an action, takes it, and updates its entry. It also gives the slot's cost."""
    (q, tries, visits, average, reference), system, stream, updates = learner
    stream, words = stream.next()

    state = view.index(system)
    values = lookup(q, state)
    best = lax.argmin(values, 0, jnp.int32)
    if rule.ucb:
        scores = rule.ucb_scores(values, lookup(tries, state), lookup(visits, state))
        action = lax.argmin(scores, 0, jnp.int32)
    else:
        explores = random_words.uniform(words[0]) < rule.epsilon
        drawn = view.draw(system, values, words[1])
        action = jnp.where(explores & (lookup(values, drawn) < jnp.inf), drawn, best)
    value, new_tries = lookup(values, action), _one_more(lookup(tries, state, action))

    system, cost, next_state, weight = view.take(system, action, words)

    offset = lookup(q, reference).min() if rule.by_reference else average
    error = cost + weight * lookup(q, next_state).min() - offset - value
    q = q.at[state, action].set(value + rule.step(new_tries) * error)
    tries = tries.at[state, action].set(new_tries)
    if rule.ucb or rule.by_reference:
        visits = visits.at[state].set(_one_more(lookup(visits, state)))
    if rule.by_reference:
        # A state becomes the reference once it has over twice the visits of the present one.
        reference = jnp.where(visits[state] // 2 > visits[reference], state, reference)
    else:
        average += jnp.where(action == best, rule.offset_step * error, 0)
    tables = SingleEnvTables(q, tries, visits, average, reference)
    return QState(tables, system, stream, updates), cost


def _one_more(count: Array) -> Array:
    """`count + 1`, which stops at the largest int32."""
    return jnp.minimum(count, 2**31 - 2) + 1


class ManyEnvTables(NamedTuple):
    """The Q-table, flat, with two caches that spare each slot a pass over a row."""

    q: Array  # (states * actions,) float32
    tries: Array  # (states * actions,) int32
    least: Array  # (states,) float32, the minimum of each row of q
    choice: Array  # (states,) int32, its argmin, or UCB's action
    average: Array  # () float32, as in `SingleEnvTables`
    reference: Array  # () int32, likewise


class Samples(NamedTuple):
    """The transitions of a round, in flat arrays."""

    entry: Array  # state * actions + action
    cost: Array
    following: Array  # the next state
    weight: Array | float = 1.0  # of its value


class ManyEnvLoop:
    """Many environments act on a frozen table for a *round* of a few slots, and then update it."""

    def __init__(self, num_envs: int) -> None:
        self.num_envs, self.slots = num_envs, num_envs * _SLOTS_EACH
        # The least power of two that gives `_ROUND` slots in all, so that rounds divide an update.
        power_of_two = 1 << ((_ROUND - 1) // num_envs).bit_length()
        self.round = min(max(power_of_two, _LEAST_ROUND), _SLOTS_EACH)  # slots of each environment

    def work_bytes(self, words: int, actions: int) -> int:
        """About how much memory an update takes, if the system draws so many words in a slot."""
        slot_bytes = 64 * (words + 4) + 16 * actions  # for its words, sample and row of values
        return self.num_envs * self.round * slot_bytes

    def init(self, view: View | Episodes, key: Array) -> QState:
        """The state before any learning."""
        q = _first_q(view)
        tries, zeros = jnp.zeros(q.size, jnp.int32), jnp.zeros(len(q), jnp.int32)
        average, reference = jnp.float32(0), jnp.int32(0)
        tables = ManyEnvTables(q.ravel(), tries, jnp.float32(zeros), zeros, average, reference)
        reset_key, stream_key = random_words.split(key)
        systems = jax.vmap(view.start, out_axes=-1)(random_words.split(reset_key, self.num_envs))
        return QState(tables, systems, Stream.seed(stream_key, self.num_envs), jnp.int32(0))

    def update(self, view: View | Episodes, rule: Rule, state: QState) -> tuple[QState, Array]:
        """Acts and learns: the new state, and the mean cost of the slots."""

        def one_round(state: QState, _: None) -> tuple[QState, Array]:
            slot = functools.partial(_act, view, rule, state.tables)
            run = functools.partial(kernels.scan, slot, length=self.round, unroll=devices.unroll(4))
            # The environments are the last axis of their states, and the first of the samples.
            (systems, stream), samples = jax.vmap(run, -1, (-1, 0))((state.system, state.stream))
            tables = learn_round(rule, state.tables, jax.tree.map(jnp.ravel, samples))
            return QState(tables, systems, stream, state.updates), samples.cost.mean()

        state, costs = lax.scan(one_round, state, length=_SLOTS_EACH // self.round)
        return state._replace(updates=state.updates + 1), costs.mean()


def _act(
    view: View | Episodes, rule: Rule, tables: ManyEnvTables, run: tuple[AnyState, Stream], _: None
) -> tuple[tuple[AnyState, Stream], Samples]:
    """One slot of one of the many environments, as a step of `scan`. It learns nothing yet."""
    # One generator gives all the words, since its state is stored and loaded at every round.
    system, stream = run
    num_words, unroll = view.num_words, devices.unroll()
    stream, words = lax.scan(lambda x, _: x.next(), stream, length=num_words, unroll=unroll)
    state, q = view.index(system), tables.q.reshape(-1, view.num_actions)
    action = lookup(tables.choice, state)
    if not rule.ucb:
        explores = random_words.uniform(words[0]) < rule.epsilon
        drawn = view.draw(system, lookup(q, state), words[1])
        action = jnp.where(explores & (lookup(q, state, drawn) < jnp.inf), drawn, action)
    system, cost, following, weight = view.take(system, action, words)
    return (system, stream), Samples(state * view.num_actions + action, cost, following, weight)


def learn_round(rule: Rule, tables: ManyEnvTables, samples: Samples) -> ManyEnvTables:
    """Updates the tables with the transitions of one round.

    An entry that was met m times moves the share min(m * step, 1) of the way to the mean of its m
    targets. The running average does likewise, with the greedy moves of the round.
    """
    entry, num_actions = samples.entry, len(tables.q) // len(tables.least)

    def add(table: Array, terms: Array) -> Array:
        return table.at[entry.astype(jnp.uint32)].add(terms, mode="promise_in_bounds")

    states = lax.div(entry, jnp.int32(num_actions))
    values, old_tries = lookup(tables.q, entry), lookup(tables.tries, entry)
    # Near overflow a count runs backwards, so that its change still gives the round's visits.
    tries = add(tables.tries, jnp.where(old_tries < 2**30, jnp.int32(1), -1))
    new_tries = lookup(tries, entry)
    # Each of an entry's m samples adds its own step, so none may be more than 1 / m.
    steps = jnp.minimum(rule.step(new_tries), 1 / jnp.float32(jnp.abs(new_tries - old_tries)))

    offset = lookup(tables.least, tables.reference) if rule.by_reference else tables.average
    target = samples.cost + samples.weight * lookup(tables.least, samples.following)
    errors = target - offset - values
    if not rule.by_reference:
        is_greedy = jnp.float32(values == lookup(tables.least, states))
        shift = jnp.minimum(rule.offset_step, 1 / is_greedy.sum()) * jnp.sum(errors * is_greedy)
        tables, errors = tables._replace(average=offset + shift), errors - shift
    return _refreshed(rule, tables._replace(q=add(tables.q, steps * errors), tries=tries), states)


def _refreshed(rule: Rule, tables: ManyEnvTables, states: Array) -> ManyEnvTables:
    """Recomputes the caches and the reference state, after these states' rows have changed."""
    num_states = len(tables.least)
    q, tries = tables.q.reshape(num_states, -1), tables.tries.reshape(num_states, -1)
    rows = states if len(states) < num_states else slice(None)  # a small table is done whole
    visits = tries[rows].sum(1, dtype=jnp.float32)

    @kernels.kernel
    def caches(q: Array, tries: Array, visits: Array) -> tuple[Array, Array]:
        scores = rule.ucb_scores(q, tries, visits) if rule.ucb else q
        return q.min(), lax.argmin(scores, 0, jnp.int32)

    least, choice = jax.vmap(caches)(q[rows], tries[rows], visits)
    least, choice = tables.least.at[rows].set(least), tables.choice.at[rows].set(choice)
    reference = tables.reference
    if rule.by_reference:
        is_overtaken = visits.max() > 2 * tries[reference].sum(dtype=jnp.float32)
        reference = jnp.where(is_overtaken, places(num_states)[rows][visits.argmax()], reference)
    return tables._replace(least=least, choice=choice, reference=reference)
