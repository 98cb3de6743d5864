"""Policies with memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays import checks, devices, random_words
from esjax.arrays.pytree import same_structure
from esjax.interface.simulator import AnyInfo, AnyState, AnySystem
from esjax.policies.base import Decision, Policy

_CHANGES_PER_LEAF = 4  # a leaf can become an integer, a float and a wider float, and gain a shape
_Carry = tuple[Any, AnyInfo]  # the user's own carry, and the info of the last slot


class Recurrent(Policy):
    """A policy that carries a value from slot to slot, such as a hidden state or a virtual queue.

    `Recurrent(init, step)` makes one from two functions:

    - `init(env, key) -> carry` gives any tree of arrays, at the start of a run. Each takes the type
      and shape that `step` goes on to give it, so 0 can start a vector of floats.
    - `step(carry, env, state, last_info, key) -> (carry, action)` acts in one slot. `last_info` is
      the `Info` of the slot before, and all zeros in the first.

    To give it fields that can be swept and saved, subclass it and write the two as methods.

    Example:
      >>> def init(env, key):
      ...     return jax.numpy.zeros(env.num_nodes, int)
      >>> def step(seen, env, state, last_info, key):  # it acts on the queues of a slot ago
      ...     return state.queues, jax.numpy.where(seen > 0, 2, 0)
      >>> laws = {"data": [esjax.Constant(1)], "energy": esjax.Constant(2)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> run = esjax.record(env, esjax.Recurrent(init, step), jax.random.key(0), steps=4)
      >>> run.action[:, 0].tolist()
      [0, 0, 2, 2]
    """

    def __new__(cls, *args: Any, **settings: Any) -> Any:
        return super().__new__(_RecurrentFunctions if cls is Recurrent else cls)

    def init(self, env: AnySystem, key: Array) -> Any:
        """The carry at the start of a run."""
        raise NotImplementedError(f"{type(self).__name__} must define init(env, key)")

    def step(
        self, carry: Any, env: AnySystem, state: AnyState, last_info: AnyInfo, key: Array
    ) -> Decision:
        """The next carry, and the energy for each node."""
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def __call__(self, env: AnySystem, state: AnyState, key: Array) -> Any:
        raise checks.InputError(
            "policy: has memory, so a state alone does not decide its action; score it with "
            "esjax.evaluate, or call its init and step"
        )

    def initial_carry(self, env: AnySystem, key: Array) -> _Carry:
        state = jax.eval_shape(env.reset, key)
        _, info = jax.eval_shape(env.step, state, env.idle_action, key)
        no_info = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), info)

        def next_types(user_carry: Any) -> Any:
            return jax.eval_shape(self._step, user_carry, env, state, no_info, key)[0]

        start = jax.tree.map(jnp.asarray, self.init(env, key))
        return _settled(start, next_types), no_info

    def decide(self, carry: _Carry, env: AnySystem, state: AnyState, words: Array) -> Decision:
        before, last_info = carry
        after, action = self._step(before, env, state, last_info, random_words.as_key(words))
        return (jax.tree.map(_cast_like, after, before), last_info), action

    def observe(self, carry: _Carry, info: AnyInfo) -> _Carry:
        user_carry, last_info = carry
        return user_carry, jax.tree.map(_cast_like, info, last_info)

    def _step(self, *arguments: Any) -> Decision:
        result = self.step(*arguments)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise checks.InputError("step: must return a pair, (carry, action)")
        return result


class _RecurrentFunctions(Recurrent):
    """What `Recurrent(init, step)` makes. The arrays in a `Partial` are leaves."""

    init: Callable[..., Any]
    step: Callable[..., Any]

    def __post_init__(self) -> None:
        for name in ("init", "step"):  # one that was left out defaults to the inherited method
            if not callable(given := vars(self)[name]) or given is getattr(Recurrent, name):
                raise checks.refuse(name, "a function; see help(esjax.Recurrent)", given)


def _settled(start: Any, next_types: Callable[[Any], Any]) -> Any:
    """The first carry, cast to the types and shapes that it has after any number of slots.

    A loop's carry cannot change type, but users often start an array of floats at the integer 0.
    A new type can pass from one leaf to another in each slot, so `next_types`, which gives the
    types after one slot, is applied until nothing changes.
    """

    def widened(initial: Array, before: Array, after: jax.ShapeDtypeStruct) -> Array:
        """A leaf's `initial` value in its type `after` a slot, which began in the type `before`."""
        old_shape, new_shape = initial.shape, after.shape
        axes_broadcast = all(x in (1, y) for x, y in zip(old_shape[::-1], new_shape[::-1]))
        if len(old_shape) > len(new_shape) or not axes_broadcast:
            raise checks.InputError(
                f"step: must keep the carry's shapes, but makes {old_shape} into {new_shape}"
            )
        was_float, is_float = (jnp.issubdtype(x.dtype, jnp.inexact) for x in (before, after))
        if was_float and not is_float:  # floats stay floats, or a start of 0.5 would be cut to 0
            after = jax.ShapeDtypeStruct(new_shape, before.dtype)
        return _cast_like(initial, after)

    carry = start
    for _ in range(_CHANGES_PER_LEAF * len(jax.tree.leaves(start)) + 1):
        stepped = next_types(carry)
        if not same_structure(stepped, start):
            wanted = f"a carry like init's, {jax.tree.structure(start)}"
            raise checks.refuse("step", wanted, stepped)
        before, carry = carry, jax.tree.map(widened, start, carry, stepped)
        pairs = zip(jax.tree.leaves(before), jax.tree.leaves(carry))
        if all(jax.typeof(old) == jax.typeof(new) for old, new in pairs):
            return carry
    raise checks.InputError("step: changes the carry's types or shapes in every slot")


def _cast_like(value: Array, like: Array | jax.ShapeDtypeStruct) -> Array:
    """The value in the type and shape of another. A random key is left as it is."""
    if devices.is_key(value):
        return value
    return jnp.broadcast_to(jnp.asarray(value).astype(like.dtype), like.shape)
