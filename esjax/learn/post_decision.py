"""Post-decision learning with virtual experience (Sharma, Mastronarde and Chakareski).

The learner knows what an action and each outcome do, and sees the outcomes, but not their chances.
It learns the value of the state right after a decision,

    W(x) = E[cost of the events + V(next state) | x],      V(s) = min over a of cost + W(x(s, a)).

An outcome is as good a sample for every state in which the event has the same law as for the one
that was visited. So the mean is taken, in all those states, over all the outcomes seen so far.

As in `interface/tables.py`, an event's table has an axis for the action, one for each part of the
state, and one for the outcome. An axis on which it does not depend has length 1.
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
from esjax.interface.event import Distribution, Parts
from esjax.interface.model import Model
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator
from esjax.interface.tables import Decision
from esjax.learn.learner import Capabilities, Learner, Online, setting
from esjax.policies.base import Policy
from esjax.policies.table import ModelTable, TimedTable, stationary

_BLOCK = 500  # slots in one update
_RESTARTS = 2  # the mean number of restarts in the first update
_OWN_WORDS = 3  # random words of a slot that decide on exploring and restarting
_MOST_PAIRS = 10**8  # states times actions, each of which a sweep visits


class PostDecisionState(NamedTuple):
    """The run, the outcomes that it has seen, and the values that they gave."""

    state: Parts
    stream: Stream
    counts: tuple[Array, ...]  # for each event, a table of how often each outcome was seen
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
    slots_per_update = _BLOCK

    exploration: ArrayLike = 0.2
    sweeps: int = setting(10, checks.count, high=1e6)
    discount: float | None = static(default=None)
    horizon: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(**Objective.of(self.discount, self.horizon)._asdict())
        self.check_numbers(exploration=1.0)

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(work_bytes=self._work_bytes)

    def with_objective(self, objective: Objective) -> Learner:
        return self if objective.is_mean else dataclasses.replace(self, **objective._asdict())

    def check(self, env: Simulator) -> None:
        model, remedy = _one_model(env), "use cross_entropy, or a smaller system"
        pairs = model.num_states * len(model.action_rows)
        if pairs > _MOST_PAIRS:
            raise checks.InputError(
                f"kind: post_decision takes up to {_MOST_PAIRS:.0e} pairs of state and action, "
                f"not {checks.magnitude(pairs)}; {remedy}"
            )
        check_fits("kind", "the tables of post_decision", self._work_bytes(env), remedy)

    def _work_bytes(self, env: Simulator) -> int:
        """About how much memory the values, the policy and the estimated events take."""
        model = _one_model(env)
        events = _first_estimates.eval_shape(model)
        num_actions, action_width = model.action_rows.shape
        values_per_state = num_actions if _depends_on_action(events) else 1
        value_entries = model.num_states * values_per_state
        policy_entries = model.num_states * (self.horizon or 1) * action_width
        event_entries = sum(x.size for x in jax.tree.leaves(events))
        # An entry takes four bytes, and the inner factors leave room for working copies.
        return 4 * (4 * value_entries + 2 * policy_entries + 3 * event_entries)

    def init(self, env: Simulator, key: Array) -> PostDecisionState:
        self.check(env)
        model, (reset_key, stream_key) = env.finite(), random_words.split(key)
        stream = Stream.seed(stream_key, (_OWN_WORDS + model.num_words,))
        values, numbers = (jnp.zeros(model.num_states, x) for x in (jnp.float32, jnp.int32))
        return PostDecisionState(model.reset(reset_key), stream, _no_counts(model), values, numbers)

    def update(self, env: Simulator, state: PostDecisionState) -> tuple[PostDecisionState, Online]:
        """Acts for a block of slots, counts their outcomes, and improves the values."""
        self._refuse_gradient(env)
        model, objective = env.finite(), Objective(self.discount, self.horizon)
        actions, first_state = jnp.asarray(model.action_rows), model.reset(jax.random.key(0))
        # Under a total, a run lasts on average as many slots as the total weighs, so that it visits
        # the states that count. The chance that it ends also serves as 1 - discount.
        end_chance = 0 if objective.is_mean else 1 / objective.weight
        exploration, restart_chance = jnp.float32(0), jnp.float32(end_chance)
        if not all(map(_is_fixed, state.counts)):
            # A run may leave some cases behind for good, so it begins again, ever more seldom.
            updates = 1 + state.counts[0].sum() / _BLOCK
            exploration = jnp.float32(self.exploration)
            restart_chance = jnp.maximum(restart_chance, _RESTARTS / (_BLOCK * jnp.sqrt(updates)))

        def slot(carry: tuple[Parts, Stream], _: None) -> tuple[tuple[Parts, Stream], object]:
            now, stream = carry
            stream, words = stream.next()
            trial = lookup(actions, random_words.below(words[0], jnp.int32(len(actions))))
            explores = (random_words.uniform(words[1]) < exploration) & model.is_allowed(now, trial)
            best_action = lookup(actions, lookup(state.numbers, model.index(now)))
            action = jnp.where(explores, trial, best_action)
            after, info, draws = model.unfold(now, action, words[_OWN_WORDS:])
            cells = [_cell(model, x, action, *draw) for x, draw in zip(state.counts, draws)]
            restarts = random_words.uniform(words[2]) < restart_chance
            after = jax.tree.map(functools.partial(jnp.where, restarts), first_state, after)
            return (after, stream), (model.slot_cost(info), cells)

        run, (costs, cells) = kernels.scan(slot, (state.state, state.stream), None, _BLOCK)
        # A block's counts are added in one go, since float32 cannot add 1 to a count past 2^24.
        counts = tuple(
            table + jnp.float32(jnp.bincount(event_cells, length=table.size)).reshape(table.shape)
            for table, event_cells in zip(state.counts, cells)
        )
        backup = _Backup(model, counts, optimistic=True)
        values, numbers = backup.iterate(state.values, 1 - end_chance, self.sweeps)
        return PostDecisionState(*run, counts, values, numbers), Online(costs.mean())

    def policy(self, env: Simulator, state: PostDecisionState) -> Policy:
        model, discount = env.finite(), Objective(self.discount, self.horizon).factor
        backup = _Backup(model, state.counts, optimistic=False)
        if self.horizon is None:
            _, numbers = backup.iterate(state.values, discount, 10 * self.sweeps)
            return stationary(env, ModelTable.of(model, numbers).actions)

        def earlier_slot(values: Array, _: None) -> tuple[Array, Array]:
            values, numbers = backup(discount * values)
            return values - values[0], ModelTable.of(model, numbers).actions

        final_values = jnp.zeros_like(state.values)
        _, actions = lax.scan(earlier_slot, final_values, length=self.horizon, reverse=True)
        return TimedTable.of(env, actions)


def _one_model(env: Simulator) -> Model:
    """The system as a `Model`. The first of a stack stands for all, which have the same sizes."""
    return (env[(0,) * len(env.batch_shape)] if env.batch_shape else env).finite()


def _no_counts(model: Model) -> tuple[Array, ...]:
    """Zeros in the shape of each event's table of chances. Only that shape is looked at."""
    counts = []
    for number, (event, sampler) in enumerate(zip(model.event_list(), model.law_tables)):
        if sampler is not None and isinstance(event.law, Distribution):
            # A distribution is the same everywhere. Its sampler's width bounds its outcomes.
            shape = (1,) * (1 + len(model.state_sizes)) + sampler.entries.shape[-1:]
        else:
            chances = functools.partial(model.chances_of, number)
            shape = jax.eval_shape(functools.partial(tables.tabulate, model, chances)).shape
        counts.append(jnp.zeros(shape, jnp.float32))
    return tuple(counts)


def _is_fixed(counts: Array) -> bool:
    """Whether the law behind these counts is the same for every state and action."""
    return counts.size == counts.shape[-1]


def _cell(model: Model, counts: Array, action: Array, state: Parts, outcome: Array) -> Array:
    """The flat index in an event's counts of an outcome, given the state just before the event."""
    digits = model.action_number(action), *(state[name] for name in model.state_sizes), outcome
    # An axis on which the law does not depend has length 1, and so the index 0.
    return ravel([x if size > 1 else 0 for x, size in zip(digits, counts.shape)], counts.shape)


class _Estimate(NamedTuple):
    """One event, estimated from its counts.

    An *end* is a set of new values for the parts of the state that the event changes. Where its
    law is not fixed, some weight is kept for the extreme outcome: the best for an optimist, who
    then explores, and otherwise the worst. All tables start with axes for the action and the parts.
    """

    moves: Array  # (..., ends) the share of the outcomes seen that lead to each end
    cost: Array  # (...) the mean cost of those
    doubt: Array  # (...) the weight of the extreme: 1 if nothing was seen, then 1 / sqrt(n) or 0
    extreme_cost: Array | None  # (..., ends) infinite for an unknown end; None if the law is fixed
    axes: list[int]  # those of the parts that it changes

    @classmethod
    def of(cls, model: Model, number: int, counts: Array, optimistic: bool) -> "_Estimate":
        """The estimate of the model's event of this number."""
        outcomes = jnp.arange(counts.shape[-1], dtype=jnp.int32)
        effects = functools.partial(tables.event_effects, model, number, outcomes)
        effect = tables.tabulate(model, effects)
        sizes = {name: size for name, size in model.state_sizes.items() if name in effect.changed}
        axes = [1 + k for k, name in enumerate(model.state_sizes) if name in sizes]
        # An outcome that has no chance may lead anywhere, and cost anything.
        is_valid = ~faults.is_wrong(sizes, effect)
        cost = jnp.where(is_valid, effect.cost, 0)
        # `cells` takes each entry of a table over outcomes to its place in a table over ends.
        end = ravel([effect.changed[x].clip(0, n - 1) for x, n in sizes.items()], sizes.values())
        shape = np.broadcast_shapes(counts.shape, is_valid.shape)
        cells = *jnp.indices(shape, jnp.int32, sparse=True)[:-1], jnp.broadcast_to(end, shape)
        zeros = jnp.zeros((*shape[:-1], math.prod(sizes.values())), jnp.float32)

        total, extreme_cost = counts.sum(-1, keepdims=True), None
        if not _is_fixed(counts):
            # The extreme is taken over the outcomes that were seen in any state, after any action.
            was_seen = is_valid & counts.any(range(counts.ndim - 1), keepdims=True)
            if optimistic:
                total += jnp.sqrt(total)  # leaves about 1 / sqrt(n) of the weight to the extreme
                extreme_cost = (zeros + jnp.inf).at[cells].min(jnp.where(was_seen, cost, jnp.inf))
            else:
                extreme_cost = (zeros - jnp.inf).at[cells].max(jnp.where(was_seen, cost, -jnp.inf))
            # With no outcome seen yet, any end may follow, at no cost.
            extreme_cost = jnp.where(was_seen.any(-1, keepdims=True), extreme_cost, 0)
        shares = counts / jnp.maximum(total, 1)
        moves = zeros.at[cells].add(shares)
        return cls(moves, (shares * cost).sum(-1), 1 - shares.sum(-1), extreme_cost, axes)

    def before(self, values: Array, optimistic: bool) -> Array:
        """The values before the event, from those after it. Both have axes (action, *parts)."""
        # The axes that the event changes are merged into a last one, over its ends.
        kept_shape = [1 if axis in self.axes else size for axis, size in enumerate(values.shape)]
        by_end = jnp.moveaxis(values, self.axes, range(-len(self.axes), 0)).reshape(*kept_shape, -1)
        mean = (self.moves * by_end).sum(-1) + self.cost
        if self.extreme_cost is not None:
            extreme = jnp.min if optimistic else jnp.max
            mean += self.doubt * extreme(self.extreme_cost + by_end, -1)
        return jnp.broadcast_to(mean, (len(mean), *values.shape[1:]))


def _depends_on_action(events: list[_Estimate]) -> bool:
    """Whether any event's axis for the action is longer than 1."""
    return any(len(x.moves) > 1 for x in events)


@jax.jit  # so that it is traced once for each shape
def _first_estimates(model: Model) -> list[_Estimate]:
    """The events' estimates before any outcome has been seen."""
    return [_Estimate.of(model, k, x, optimistic=True) for k, x in enumerate(_no_counts(model))]


class _Backup:
    """The Bellman backup of a model, with the outcomes seen in place of its laws."""

    def __init__(self, model: Model, counts: tuple[Array, ...], optimistic: bool) -> None:
        self.model, self.optimistic = model, optimistic
        self.events = [_Estimate.of(model, k, x, optimistic) for k, x in enumerate(counts)]
        # If an event depends on the action, each action has its own layer of post-decision states.
        by_action = _depends_on_action(self.events)
        layers = np.arange(len(model.action_rows)) if by_action else np.zeros(1)
        self.decision = Decision.of(model, *tables.decision_tables(model), layers)

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """From the flat values of the next states, each state's value and best action's number."""
        values = values.reshape(1, *self.model.state_sizes.values())
        for event in reversed(self.events):
            values = event.before(values, self.optimistic)
        return self.decision.best(values.ravel())

    def iterate(self, values: Array, discount: float, sweeps: int) -> tuple[Array, Array]:
        """The values after so many sweeps of relative value iteration, and the best actions."""
        reference = self.model.index(self.model.reset(jax.random.key(0)))

        def sweep(values: Array, _: None) -> tuple[Array, None]:
            change = self(discount * values)[0] - values
            return values + DAMPING * (change - change[reference]), None

        values, _ = lax.scan(sweep, values, length=sweeps)
        return values, self(discount * values)[1]
