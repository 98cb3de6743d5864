"""A model's decision and events, written out as tables over just what each result depends on.

A table has an axis for the action and one for each part of the state, and an event's has a last one
for the outcome. An axis on which it does not depend has length 1, so the tables of a large model
are usually small, and they broadcast against each other. What a result depends on is read from its
traced program, and never from its values, so all of this also works on a traced model.
"""

import collections
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays.identity import Identity, identify, member_shapes
from esjax.arrays.indexing import lookup
from esjax.interface.event import Change, Parts
from esjax.interface.model import Model
from esjax.interface.simulator import Simulator

T = TypeVar("T")


class Effect(NamedTuple):
    """What the decision, or an outcome of an event, does."""

    changed: Parts  # the new value of each part that it may change
    cost: Array  # float32: its share of the slot's cost, or minus its share of the reward


def decision_effect(model: Model, state: Parts, action: Array) -> Effect:
    """The effect of an action, which means nothing unless that is allowed."""
    return _effect(state, model.changed("act", model.act, state, action))


def event_effects(
    model: Model, number: int, outcomes: Array, state: Parts, action: Array
) -> Effect:
    """The effect of each of these outcomes of an event, along the last axis."""
    apply = model.event_list()[number].apply

    def effect(outcome: Array) -> Effect:
        return _effect(state, model.changed(f"events[{number}]", apply, state, action, outcome))

    return jax.vmap(effect)(outcomes)


def _effect(before: Parts, change: Change) -> Effect:
    """A change to the state `before`, without the parts that it passes on untouched."""
    after, info = change
    cost = jnp.float32(info.get("cost", 0)) - jnp.float32(info.get("reward", 0))
    return Effect({name: x for name, x in after.items() if x is not before[name]}, cost)


def tabulate(model: Model, function: Callable[[Parts, Array], T]) -> T:
    """A table of each array that `function(state, action)` gives, with its own axes last."""
    names, rows = list(model.state_sizes), jnp.asarray(model.action_rows)
    sizes = len(rows), *model.state_sizes.values()

    def of_axes(action: Array, *parts: Array) -> T:
        return function(dict(zip(names, parts)), action)

    example = rows[0], *[np.int32(0)] * len(names)
    program, results = jax.make_jaxpr(of_axes, return_shape=True)(*example)
    # By the id of each variable of the program, the axes that it is computed from.
    axes_of: dict[int, frozenset[int]] = collections.defaultdict(frozenset)
    axes_of |= {id(x): frozenset([axis]) for axis, x in enumerate(program.jaxpr.invars)}
    for equation in program.jaxpr.eqns:
        axes = frozenset().union(*(axes_of[id(x)] for x in equation.invars))
        axes_of |= {id(x): axes for x in equation.outvars}

    @functools.cache
    def over(axes: frozenset[int]) -> list[Array]:
        """All results, along these axes and at 0 along the others."""
        shape = tuple(size if axis in axes else 1 for axis, size in enumerate(sizes))
        action_numbers, *parts = (x.ravel() for x in jnp.indices(shape, jnp.int32))
        results = jax.vmap(of_axes)(rows[action_numbers], *parts)
        return [x.reshape(*shape, *x.shape[1:]) for x in jax.tree.leaves(results)]

    tables = [over(axes_of[id(x)])[place] for place, x in enumerate(program.jaxpr.outvars)]
    return jax.tree.unflatten(jax.tree.structure(results), tables)


def decision_tables(model: Model) -> tuple[Array, Effect]:
    """Whether each action is allowed in each state, and its effect."""
    return tabulate(model, lambda *x: (model.is_allowed(*x), decision_effect(model, *x)))


class Decision(NamedTuple):
    """Tables of where each action leads and what it costs: the half of a backup that chooses.

    It leads into an array over *post-decision states*. If the events depend on the action, that
    array has a first axis with a *layer* for each class of actions that they tell apart.
    """

    allowed: Array
    cost: Array
    offsets: tuple[Array, ...]  # they add up to the flat index of the post-decision state

    @classmethod
    def of(cls, model: Model, allowed: Array, effect: Effect, layers: np.ndarray) -> "Decision":
        """The decision of a model, from its `decision_tables` and the layer of each action."""
        sizes, stride = model.state_sizes, model.num_states
        # The index is row-major: the layer, and then each part's new value, times its stride.
        offsets = [jnp.asarray(layers * stride, jnp.int32).reshape(-1, *[1] * len(sizes))]
        parts = jnp.indices((1, *sizes.values()), jnp.int32, sparse=True)[1:]
        for (name, size), unchanged in zip(sizes.items(), parts):
            stride //= size
            offsets.append(effect.changed.get(name, unchanged).clip(0, size - 1) * stride)
        # A state that no run reaches may be faulty, and must not spoil the arithmetic. So parts are
        # clipped, the first action is always allowed, and costs are finite.
        allowed = allowed.at[0].set(True) if len(allowed) > 1 else jnp.ones_like(allowed)
        return cls(allowed, jnp.nan_to_num(effect.cost, posinf=0, neginf=0), tuple(offsets))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of actions, and the size of each part."""
        return np.broadcast_shapes(*(x.shape for x in self.offsets))

    def of_action(self, number: Array) -> tuple[Array, Array, Array]:
        """For each state: whether the action is allowed, its cost, and where it leads."""
        allowed, cost, *offsets = (
            lax.dynamic_index_in_dim(x, number, keepdims=False)
            for x in (self.allowed, self.cost, *self.offsets)
        )
        return allowed, cost, sum(offsets[1:], offsets[0])

    def best(self, after: Array) -> tuple[Array, Array]:
        """The least cost plus value of where an action leads, and the first action to attain it.

        `after` has the value of each post-decision state. It and both results are flat.
        """

        def improve(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            (least, chosen), (allowed, cost, place) = best, self.of_action(number)
            values = cost.astype(after.dtype) + lookup(after, place)
            is_better = allowed & (values < least)
            return jnp.where(is_better, values, least), jnp.where(is_better, number, chosen)

        init = (
            jnp.full(self.shape[1:], jnp.inf, after.dtype),
            jnp.zeros(self.shape[1:], jnp.int32),
        )
        least, numbers = lax.fori_loop(jnp.int32(0), jnp.int32(self.shape[0]), improve, init)
        return least.ravel(), numbers.ravel()


def identify_model(model: Model) -> Identity:
    """A digest of what a model's code does now, from tracing its reset and one slot.

    Within `running` that identity, JAX reuses no program that it compiled from older code.
    """
    shapes = member_shapes(model, model.batch_shape), np.int32(0), model.action_rows[0]

    def slot(model: Model, index: Array, action: Array, words: Array) -> object:
        first = model.reset(jax.random.key(0))
        return first, model.advance(model.state_at(index), action, words)

    return identify(slot, *shapes, np.zeros(model.num_words, np.uint32))


def identify_system(system: Simulator) -> Identity | None:
    """`identify_model`, or None for a system that runs no code of a user's."""
    return identify_model(system) if isinstance(system, Model) else None
