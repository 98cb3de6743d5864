"""Post-decision learning with virtual experience (Sharma, Mastronarde and Chakareski).

The learner knows what an action and each outcome do, and sees the outcomes, but not their chances.
It learns the value of the state right after a decision,

    W(x) = E[cost of the events + V(next state) | x],      V(s) = min over a of cost + W(x(s, a)).

An outcome is as good a sample for every state in which the event has the same law as for the one
that was visited. So the mean is taken, in all those states, over all the outcomes seen so far.
"""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax import kernels, registry
from esjax.arrays import checks, random_words
from esjax.arrays.indexing import lookup, ravel
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import static
from esjax.arrays.random_words import Stream
from esjax.exact.value_iteration import DAMPING
from esjax.interface import faults, tables
from esjax.interface.decision import Decision
from esjax.interface.event import Distribution, Parts
from esjax.interface.model import Model
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator
from esjax.learn.learner import Capabilities, Learner, Online
from esjax.policies.base import Policy
from esjax.policies.table import ModelTable, TimedTable, stationary

_BLOCK = 500  # slots in one update
_RESTARTS = 2  # the mean number in the first update
_MOST_PAIRS = 10**8  # states times actions, each of which a sweep visits


class PostDecisionState(NamedTuple):
    """The run, the outcomes that it has seen, and the values that they gave."""

    state: Parts
    stream: Stream
    counts: tuple[Array, ...]  # for each event, a table with the axes that its law depends on
    values: Array  # (states,) float32, relative to the first state's
    numbers: Array  # (states,) int32, the best action under those


@registry.builtin("post_decision")
class PostDecisionLearning(Learner):
    """Learns the values of post-decision states, for any model whose outcomes it can observe.

    It is told what actions and outcomes do, and on which parts of the state each law depends, but
    it reads no chances. Where a law depends on the state or the action, it explores by being
    optimistic about cases that it has seldom met, and starts its run again now and then. The policy
    that it gives expects the worst of cases that it has never met.

    Attributes:
      exploration: the chance of a random action in a slot. It takes none if every law is fixed.
      sweeps: how often an update, of 500 slots, backs up the value of every state.
      discount: learns for the discounted total, in place of the long-run mean.
      horizon: learns for the total of so many slots. The policy then depends on the slot.
    """

    default_steps: ClassVar[int] = 100_000

    exploration: ArrayLike = 0.2
    sweeps: int = static(default=10)
    discount: float | None = static(default=None)
    horizon: int | None = static(default=None)

    def __post_init__(self) -> None:
        self._set(sweeps=checks.count("sweeps", self.sweeps, high=1e6))
        self._set(**Objective.of(self.discount, self.horizon)._asdict())
        self.check_numbers(exploration=1.0)

    @property
    def slots_per_update(self) -> int:
        return _BLOCK

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(work_bytes=self._work_bytes)

    def with_objective(self, objective: Objective) -> Learner:
        return self if objective.is_mean else dataclasses.replace(self, **objective._asdict())

    def check(self, env: Simulator) -> None:
        model, remedy = _one_model(env), "use cross_entropy, or a smaller system"
        if (pairs := model.num_states * len(model.action_rows)) > _MOST_PAIRS:
            raise checks.InputError(
                f"kind: post_decision takes up to {_MOST_PAIRS:.0e} pairs of state and action, "
                f"not {checks.magnitude(pairs)}; {remedy}"
            )
        check_fits("kind", "the tables of post_decision", self._work_bytes(env), remedy)

    def _work_bytes(self, env: Simulator) -> int:
        model = _one_model(env)
        events = _first_estimates.eval_shape(model)
        layers = len(model.action_rows) if any(len(x.moves) > 1 for x in events) else 1
        each = 16 * layers + 8 * (self.horizon or 1) * model.action_rows.shape[1]
        return each * model.num_states + 12 * sum(x.size for x in jax.tree.leaves(events))

    def init(self, env: Simulator, key: Array) -> PostDecisionState:
        self.check(env)
        model, (reset_key, stream_key) = env.finite(), random_words.split(key)
        stream = Stream.seed(stream_key, (3 + model.num_words,))
        values, numbers = (jnp.zeros(model.num_states, x) for x in (jnp.float32, jnp.int32))
        return PostDecisionState(model.reset(reset_key), stream, _no_counts(model), values, numbers)

    def update(self, env: Simulator, state: PostDecisionState) -> tuple[PostDecisionState, Online]:
        self._refuse_gradient(env)
        model, objective = env.finite(), Objective(self.discount, self.horizon)
        rows, first = jnp.asarray(model.action_rows), model.reset(jax.random.key(0))
        # Under a total, a run begins again as often as makes it visit the states that count.
        ending = 0 if objective.is_mean else 1 / objective.weight
        exploration, restart = jnp.float32(0), jnp.float32(ending)
        if not all(map(_is_fixed, state.counts)):
            # A run may leave some cases behind for good, so it begins again, ever more seldom.
            updates = 1 + state.counts[0].sum() / _BLOCK
            exploration = jnp.float32(self.exploration)
            restart = jnp.maximum(restart, _RESTARTS / (_BLOCK * jnp.sqrt(updates)))

        def slot(carry: tuple[Parts, Stream], _: None) -> tuple[tuple[Parts, Stream], object]:
            now, stream = carry
            stream, words = stream.next()
            trial = lookup(rows, random_words.below(words[0], jnp.int32(len(rows))))
            explores = (random_words.uniform(words[1]) < exploration) & model.is_allowed(now, trial)
            planned = lookup(rows, lookup(state.numbers, model.index(now)))
            action = jnp.where(explores, trial, planned)
            after, info, draws = model.unfold(now, action, words[3:])
            cells = [_cell(model, x, action, *draw) for x, draw in zip(state.counts, draws)]
            restarts = random_words.uniform(words[2]) < restart
            after = jax.tree.map(functools.partial(jnp.where, restarts), first, after)
            return (after, stream), (model.slot_cost(info), cells)

        run, (costs, cells) = kernels.scan(slot, (state.state, state.stream), None, _BLOCK)
        # A block's counts are added in one go, since float32 cannot add 1 to a count past 2^24.
        seen = (jnp.bincount(own, length=x.size) for x, own in zip(state.counts, cells))
        counts = tuple(
            x + jnp.float32(more).reshape(x.shape) for x, more in zip(state.counts, seen)
        )
        backup = _Backup(model, counts, hopeful=True)
        values, numbers = backup.improved(state.values, 1 - ending, self.sweeps)
        return PostDecisionState(*run, counts, values, numbers), Online(costs.mean())

    def policy(self, env: Simulator, state: PostDecisionState) -> Policy:
        model, factor = env.finite(), Objective(self.discount, self.horizon).factor
        backup = _Backup(model, state.counts, hopeful=False)
        if self.horizon is None:
            numbers = backup.improved(state.values, factor, 10 * self.sweeps)[1]
            return stationary(env, ModelTable.of(model, numbers).actions)

        def slot(values: Array, _: None) -> tuple[Array, Array]:
            values, numbers = backup.decision.best(backup.after(factor * values))
            return values - values[0], ModelTable.of(model, numbers).actions

        zeros = jnp.zeros_like(state.values)
        return TimedTable.of(env, lax.scan(slot, zeros, length=self.horizon, reverse=True)[1])


def _one_model(env: Simulator) -> Model:
    return (env[(0,) * len(env.batch_shape)] if env.batch_shape else env).finite()


def _no_counts(model: Model) -> tuple[Array, ...]:
    """Zeros in the shape of each event's table of chances. Only that shape is looked at."""

    def shape(number: int) -> tuple[int, ...]:
        law, table = model.event_list()[number].law, model.law_tables[number]
        if table is None or not isinstance(law, Distribution):
            chances = functools.partial(model.chances_of, number)
            return jax.eval_shape(lambda: tables.tabulate(model, chances)).shape
        # How far a `Law` runs depends on its rate, so the width of its sampler is taken.
        return *[1] * (1 + len(model.state_sizes)), table.entries.shape[-1]

    return tuple(jnp.zeros(shape(k), jnp.float32) for k in range(len(model.law_tables)))


def _is_fixed(counts: Array) -> bool:
    """Whether the law behind these counts is the same for every state and action."""
    return counts.size == counts.shape[-1]


def _cell(model: Model, counts: Array, action: Array, met: Parts, outcome: Array) -> Array:
    """The flat place of an observation in an event's counts."""
    digits = model.action_number(action), *(met[name] for name in model.state_sizes), outcome
    return ravel([x if size > 1 else 0 for x, size in zip(digits, counts.shape)], counts.shape)


class _Estimate(NamedTuple):
    """One event under its counts. The last axis numbers the new values of the parts it changes."""

    moves: Array  # the share of the outcomes seen that lead to each
    cost: Array  # their mean cost, without that axis
    doubt: Array  # the weight that is left for the extreme case, likewise
    sign: int  # 1 if that is the best case, and -1 if it is the worst
    signed_cost: Array | None  # its sign times cost for each, or inf; None if the law is fixed
    axes: list[int]  # those of the parts that it changes

    @classmethod
    def of(cls, model: Model, number: int, seen: Array, hopeful: bool) -> "_Estimate":
        """The doubt is 1 where nothing was seen. Elsewhere it is about 1 / sqrt(count), or 0."""
        outcomes = jnp.arange(seen.shape[-1], dtype=jnp.int32)
        effect = tables.tabulate(
            model, functools.partial(tables.event_effects, model, number, outcomes)
        )
        sizes = {name: size for name, size in model.state_sizes.items() if name in effect.changed}
        axes = [1 + k for k, name in enumerate(model.state_sizes) if name in sizes]
        # An outcome that has no chance may lead anywhere, and cost anything.
        is_valid = ~faults.is_wrong(sizes, effect)
        cost = jnp.where(is_valid, effect.cost, 0)
        target = ravel([effect.changed[x].clip(0, n - 1) for x, n in sizes.items()], sizes.values())
        shape = np.broadcast_shapes(seen.shape, is_valid.shape)
        cells = *jnp.indices(shape, jnp.int32, sparse=True)[:-1], jnp.broadcast_to(target, shape)
        empty = jnp.zeros((*shape[:-1], math.prod(sizes.values())), jnp.float32)

        count, sign, signed = seen.sum(-1, keepdims=True), 1 if hopeful else -1, None
        if not _is_fixed(seen):
            count += jnp.sqrt(count) if hopeful else 0
            is_known = is_valid & seen.any(range(seen.ndim - 1), keepdims=True)
            signed = (empty + jnp.inf).at[cells].min(jnp.where(is_known, sign * cost, jnp.inf))
            signed = jnp.where(is_known.any(-1, keepdims=True), signed, 0)
        shares = seen / jnp.maximum(count, 1)
        moves = empty.at[cells].add(shares)
        return cls(moves, (shares * cost).sum(-1), 1 - shares.sum(-1), sign, signed, axes)

    def before(self, values: Array) -> Array:
        """The values before the event. Both arrays have axes for the action and each part."""
        others = [1 if axis in self.axes else size for axis, size in enumerate(values.shape)]
        ends = jnp.moveaxis(values, self.axes, range(-len(self.axes), 0)).reshape(*others, -1)
        mean = (self.moves * ends).sum(-1) + self.cost
        if self.signed_cost is not None:
            mean += self.doubt * self.sign * (self.signed_cost + self.sign * ends).min(-1)
        return jnp.broadcast_to(mean, (len(mean), *values.shape[1:]))


def _estimates(model: Model, counts: tuple[Array, ...], hopeful: bool) -> list[_Estimate]:
    return [_Estimate.of(model, number, seen, hopeful) for number, seen in enumerate(counts)]


@jax.jit  # so that it is traced once for each shape
def _first_estimates(model: Model) -> list[_Estimate]:
    return _estimates(model, _no_counts(model), hopeful=True)


class _Backup:
    """The two halves of a Bellman backup, with the outcomes seen in place of the laws."""

    def __init__(self, model: Model, counts: tuple[Array, ...], hopeful: bool) -> None:
        self._model, self._events = model, _estimates(model, counts, hopeful)
        by_action = any(len(x.moves) > 1 for x in self._events)
        layers = np.arange(len(model.action_rows)) if by_action else np.zeros(1)
        self.decision = Decision.of(model, *tables.decision_tables(model), layers)

    def improved(self, values: Array, discount: float, sweeps: int) -> tuple[Array, Array]:
        """The values after so many sweeps of relative value iteration, and the best actions."""
        first = self._model.index(self._model.reset(jax.random.key(0)))

        def sweep(values: Array, _: None) -> tuple[Array, None]:
            change = self.decision.best(self.after(discount * values))[0] - values
            return values + DAMPING * (change - change[first]), None

        values = lax.scan(sweep, values, length=sweeps)[0]
        return values, self.decision.best(self.after(discount * values))[1]

    def after(self, values: Array) -> Array:
        """The flat values of the post-decision states, from those of the next states."""
        values = values.reshape(1, *self._model.state_sizes.values())
        for event in reversed(self._events):
            values = event.before(values)
        return values.ravel()
