"""Policies with memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays import checks, devices, random_words
from esjax.arrays.pytree import same_structure
from esjax.model.environment import Env, Info, State
from esjax.policies.base import Policy


class _Carry(NamedTuple):
    own: Any  # the user's carry, with any random keys stored as uint32 words
    last_info: Info


class Recurrent(Policy):
    """A policy that carries a value from slot to slot, such as a hidden state or a virtual queue.

    `Recurrent(init, step)` makes one from two functions:

    - `init(env, key) -> carry` gives any tree of arrays, at the start of a run.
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

    def init(self, env: Env, key: Array) -> Any:
        """The carry at the start of a run."""
        raise NotImplementedError(f"{type(self).__name__} must define init(env, key)")

    def step(self, carry: Any, env: Env, state: State, last_info: Info, key: Array) -> Any:
        """The next carry, and the energy for each node."""
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def __call__(self, env: Env, state: State, key: Array) -> Any:
        raise checks.InputError(
            "policy: has memory, so a state alone does not decide its action; score it with "
            "esjax.evaluate, or call its init and step"
        )

    def initial_carry(self, env: Env, key: Array) -> _Carry:
        own = jax.tree.map(jnp.asarray, self.init(env, key))
        state = jax.eval_shape(env.reset, key)
        _, info = jax.eval_shape(env.step, state, state.queues, key)
        info = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), info)
        # A loop's carry must keep its type and shape. Users often start an array of floats at the
        # integer 0, so the first carry is cast to whatever `step` returns.
        stepped = jax.eval_shape(lambda *given: self._step(*given)[0], own, env, state, info, key)
        if not same_structure(stepped, own):
            raise checks.refuse("step", f"a carry like init's, {jax.tree.structure(own)}", stepped)
        own = jax.tree.map(_with_type, own, stepped)
        return _Carry(devices.keys_as_words(own), info)

    def decide(self, carry: _Carry, env: Env, state: State, words: Array) -> tuple[_Carry, Any]:
        key = random_words.as_key(words)
        own = jax.tree.map(_with_keys, carry.own, self.init(env, key))  # only its types are used
        own, action = self._step(own, env, state, carry.last_info, key)
        return carry._replace(
            own=jax.tree.map(_with_type, devices.keys_as_words(own), carry.own)
        ), action

    def observe(self, carry: _Carry, info: Info) -> _Carry:
        return carry._replace(last_info=jax.tree.map(_with_type, info, carry.last_info))

    def _step(self, *arguments: Any) -> tuple[Any, Any]:
        result = self.step(*arguments)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise checks.InputError("step: must return a pair, (carry, action)")
        return result


class _RecurrentFunctions(Recurrent):
    """What `Recurrent(init, step)` makes. The arrays in a `Partial` are leaves."""

    init: Callable[..., Any]
    step: Callable[..., Any]

    def __post_init__(self) -> None:
        for name in ("init", "step"):
            if not callable(given := vars(self)[name]) or given is getattr(Recurrent, name):
                raise checks.refuse(name, "a function; see help(esjax.Recurrent)", given)


def _with_type(value: Any, like: Any) -> Any:
    if devices.is_key(value):
        return value
    return jnp.broadcast_to(jnp.asarray(value).astype(like.dtype), like.shape)


def _with_keys(value: Array, like: Any) -> Array:
    if not devices.is_key(like):
        return value
    return jax.random.wrap_key_data(value, impl=jax.random.key_impl(like))
