"""Tables of actions over the states of any model, and tables that change from slot to slot."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax import registry
from esjax.arrays import checks
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import is_traced, static
from esjax.interface.model import Model
from esjax.interface.simulator import AnyState, AnySystem, Simulator
from esjax.model.environment import Env
from esjax.policies.base import BuiltinPolicy, Decision, Shapes, SystemSizes, check_same
from esjax.policies.table import TablePolicy, entry_dtype, state_index, state_shape


class _FlatTable(BuiltinPolicy):
    """Actions whose last axes are the flat state and the entries of one action."""

    actions: Array
    states: str = static()  # the axes of the states, in words

    holds_integers: ClassVar[bool] = True

    def check(self, env: Simulator) -> None:
        check_same("the states", f"({self.states})", f"({_describe(env)})")
        shape = math.prod(_axes(env).values()), len(env.idle_action)
        if self.actions.shape[-2:] != shape:
            raise checks.refuse("policy", f"a table of shape {shape}", self.actions.shape)


@registry.builtin("model_table", in_scenarios=False)
class ModelTable(_FlatTable):
    """The action in each state of a model, in the order of its `index`."""

    @classmethod
    def of(cls, model: Model, numbers: ArrayLike) -> "ModelTable":
        """The table that takes the row `numbers[index]` of the model's actions."""
        rows = model.action_rows.astype(entry_dtype(int(np.abs(model.action_rows).max())))
        actions = lookup(rows, numbers) if is_traced(numbers) else rows[np.asarray(numbers)]
        return cls(jnp.asarray(actions), _describe(model))

    def shapes(self) -> Shapes:
        return {"actions": ("states", "entries")}

    def act(self, env: Model, state: AnyState, words: Array) -> Array:
        return lookup(self.actions, env.index(state)).astype(jnp.int32)


@registry.builtin("timed_table", in_scenarios=False)
class TimedTable(_FlatTable):
    """A table of actions for each slot up to a horizon, after which it begins again."""

    @classmethod
    def of(cls, system: Simulator, actions: ArrayLike) -> "TimedTable":
        """The policy whose table in slot t has the `actions[t]` of a stationary one."""
        actions = jnp.asarray(actions)
        return cls(actions.reshape(len(actions), -1, actions.shape[-1]), _describe(system))

    def shapes(self) -> Shapes:
        return {"actions": ("slots", "states", "entries")}

    def in_slot(self, system: Simulator, slot: int) -> ModelTable | TablePolicy:
        """The stationary table that it follows in a slot."""
        return stationary(system, np.asarray(self.actions)[slot % len(self.actions)])

    def act(self, env: AnySystem, state: AnyState, words: Array) -> Array:
        raise checks.InputError(
            "policy: depends on the slot; run it with esjax.evaluate, or use policy.in_slot(env, t)"
        )

    def initial_carry(self, env: Simulator, key: Array) -> Array:
        return jnp.int32(0)

    def decide(self, carry: Array, env: AnySystem, state: AnyState, words: Array) -> Decision:
        if isinstance(env, Model):
            index = env.index(state)
        else:
            index = state_index(SystemSizes.of(env, memory=True), env, state)
        following = jnp.where(carry + 1 < len(self.actions), carry + 1, 0)
        return following, lookup(self.actions, carry, index).astype(jnp.int32)


def stationary(system: Simulator, actions: ArrayLike) -> ModelTable | TablePolicy:
    """A system's own kind of table, from an action for each state of `system.finite()`."""
    if not isinstance(system, Env):
        return ModelTable(jnp.asarray(actions), _describe(system))
    sizes = SystemSizes.of(system, memory=True)
    return TablePolicy(sizes, jnp.reshape(actions, (*state_shape(sizes), -1)), complete=True)


def _axes(system: Simulator) -> dict[str, int]:
    if not isinstance(system, Env):
        return system.finite().state_sizes
    names = "context", *(f"queue {node}" for node in range(system.num_nodes)), "energy"
    return dict(zip(names, state_shape(SystemSizes.of(system, memory=True))))


def _describe(system: Simulator) -> str:
    return ", ".join(f"{name}: {size}" for name, size in _axes(system).items())
