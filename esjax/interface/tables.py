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
from jax import Array
from jax.extend.core import Literal, Var

from esjax.arrays.identity import Identity, identify, member_shapes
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
    after, info = change
    cost = jnp.float32(info.get("cost", 0)) - jnp.float32(info.get("reward", 0))
    return Effect({name: x for name, x in after.items() if x is not before[name]}, cost)


def tabulate(model: Model, function: Callable[[Parts, Array], T]) -> T:
    """A table of each array that `function(state, action)` gives, with its own axes last."""
    names, rows = list(model.state_sizes), jnp.asarray(model.action_rows)
    sizes = len(rows), *model.state_sizes.values()

    def of_axes(action: Array, *parts: Array) -> T:
        return function(dict(zip(names, parts)), action)

    program, results = jax.make_jaxpr(of_axes, return_shape=True)(
        rows[0], *[np.int32(0)] * len(names)
    )
    reads: dict[Var, frozenset[int]] = collections.defaultdict(frozenset)
    reads |= {x: frozenset([axis]) for axis, x in enumerate(program.jaxpr.invars)}
    for equation in program.jaxpr.eqns:
        inputs = [reads[x] for x in equation.invars if not isinstance(x, Literal)]
        reads |= dict.fromkeys(equation.outvars, frozenset().union(*inputs))

    @functools.cache
    def over(axes: frozenset[int]) -> list[Array]:
        shape = tuple(size if axis in axes else 1 for axis, size in enumerate(sizes))
        numbers, *parts = (x.ravel() for x in jnp.indices(shape, jnp.int32))
        results = jax.vmap(of_axes)(rows[numbers], *parts)
        return [x.reshape(*shape, *x.shape[1:]) for x in jax.tree.leaves(results)]

    scopes = (frozenset() if isinstance(x, Literal) else reads[x] for x in program.jaxpr.outvars)
    tables = [over(axes)[place] for place, axes in enumerate(scopes)]
    return jax.tree.unflatten(jax.tree.structure(results), tables)


def decision_tables(model: Model) -> tuple[Array, Effect]:
    """Whether each action is allowed in each state, and its effect."""
    return tabulate(model, lambda *x: (model.is_allowed(*x), decision_effect(model, *x)))


def identify_model(model: Model) -> Identity:
    """What a model's code does now. Under `running` it, no program of older code is reused."""
    shapes = member_shapes(model, model.batch_shape), np.int32(0), model.action_rows[0]

    def slot(model: Model, index: Array, action: Array, words: Array) -> object:
        first = model.reset(jax.random.key(0))
        return first, model.advance(model.state_at(index), action, words)

    return identify(slot, *shapes, np.zeros(model.num_words, np.uint32))


def identify_system(system: Simulator) -> Identity | None:
    """`identify_model`, or None for a system that runs no code of a user's."""
    return identify_model(system) if isinstance(system, Model) else None
