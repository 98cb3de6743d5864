"""Users' functions and networks as policies, and batches of them."""

import functools
import types
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks, random_words
from esjax.arrays.pytree import Pytree, static
from esjax.arrays.stacking import stack_trees
from esjax.model.environment import Env, State, check_env, on_one_link
from esjax.policies.base import (
    BuiltinPolicy,
    Policy,
    PolicyFunction,
    Shapes,
    check_single_policy,
)


class FunctionPolicy(Policy):
    """A user's `(env, state, key) -> action`. If it is a pytree, its arrays are leaves."""

    function: Any

    def __call__(self, env: Env, state: State, key: Array) -> Any:
        check_single_policy(self)
        return self.function(env, state, key)

    def __getattr__(self, name: str) -> Any:
        """The function's own attributes, such as a network's layers or a `Partial`'s `args`."""
        if name.startswith("_") or name == "function":
            raise AttributeError(name)
        return getattr(self.function, name)


class VectorPolicy(BuiltinPolicy):
    """A user's `(vector, env, state, key) -> action`, with the vector that a search has found."""

    weights: Array
    function: Callable[..., Any] = static()

    def shapes(self) -> Shapes:
        return {"weights": ("size",)}

    @property
    def code(self) -> Any:
        return self.function

    def num_words(self, env: Env) -> int:
        return 2

    def act(self, env: Env, state: State, words: Array) -> Array:
        return self.function(self.weights, env, state, random_words.as_key(words))


def wrap(policy: Any) -> Policy:
    """Returns a `Policy` unchanged, and wraps any other callable in a `FunctionPolicy`."""
    if isinstance(policy, Policy):
        return policy
    if not callable(policy) or isinstance(policy, type):
        raise checks.refuse("policy", "a policy or a function (env, state, key) -> action", policy)
    if getattr(policy, "scope", None) is not None and hasattr(policy, "unbind"):
        policy = jax.tree_util.Partial(_apply_linen, *policy.unbind())
    plain = isinstance(policy, (types.FunctionType, functools.partial, jax.stages.Wrapped))
    if not plain and any(leaf is policy for leaf in jax.tree.leaves(policy)):
        # A mutable object may have changed since it was last compiled. A fresh wrapper misses the
        # cache of `jit`, and so forces a new trace.
        policy = functools.partial(policy)
    return FunctionPolicy(policy)


def _apply_linen(module: Any, variables: Any, *arguments: Any) -> Any:
    """Calls a `flax.linen` module. A bound one is no pytree, so its variables are passed apart."""
    return module.apply(variables, *arguments)


def batched(policy: Any) -> Policy:
    """Takes the first axis of a policy's arrays for a batch of seeds, as after a `jax.vmap`.

    `evaluate` then scores each member, and `compare` gives each seed its own, so that confidence
    intervals cover the training. A plain number in the policy is shared by all members.

    Example:
      >>> def above(level, env, state, key):
      ...     return 2 * (state.queues > level)
      >>> levels = jax.vmap(jax.random.uniform)(jax.random.split(jax.random.key(0), 8))
      >>> esjax.batched(jax.tree_util.Partial(above, levels)).batch_shape
      (8,)
    """
    policy = wrap(policy)
    if not policy.batch_shape:
        found = jax.tree.leaves_with_path(policy)
        sizes = {np.shape(x)[0]: jax.tree_util.keystr(path) for path, x in found if np.ndim(x)}
        if not sizes or isinstance(policy, BuiltinPolicy):
            raise checks.InputError(
                "policy: holds no arrays with a batch axis; make them its leaves, as in "
                "jax.tree_util.Partial(function, params), since a closure hides them"
            )
        if len(sizes) > 1:
            listed = " and ".join(
                f"{size} in policy{path}" for size, path in list(sizes.items())[:2]
            )
            raise checks.InputError(
                f"policy: its arrays must share a first axis, but it is {listed}"
            )
        policy = jax.tree.map(lambda x: x if np.ndim(x) else jnp.full(tuple(sizes), x), policy)
        policy = policy._as_batch(tuple(sizes))
    return policy._as_batch(policy.batch_shape, of_seeds=True)


def as_policy(policy: Policy | PolicyFunction, env: Env) -> Policy:
    """Turns any callable into a `Policy`, and refuses one that does not suit `env`."""
    check_env(env)
    policy = wrap(policy)
    policy.check(env)
    return policy


def stack(items: Iterable[Any]) -> Any:
    """Joins environments, policies or learners that differ only in numbers along a new first axis.

    `evaluate` and `train` take the result as it is, and so does `jax.vmap`. Items that hold no
    numbers, such as `Greedy`, get no axis, and go with any batch. Environments may also differ in
    their channels' gains and their conversions.

    Example:
      >>> sizes = {"energy": esjax.Poisson(3.0), "data_buffer": 4, "energy_buffer": 6}
      >>> envs = [esjax.make_env(data=esjax.Poisson(mean), **sizes) for mean in (0.5, 1.0, 1.5)]
      >>> esjax.stack(envs).batch_shape
      (3,)
    """
    items = list(items)
    if all(callable(x) and not isinstance(x, Pytree) for x in items):
        items = list(map(wrap, _with_varying_integers_as_arrays(items)))
    if all(isinstance(x, Policy) and not isinstance(x, BuiltinPolicy) for x in items):
        items = [x._as_batch(()) if x._batch is None and jax.tree.leaves(x) else x for x in items]
    if all(isinstance(x, Env) for x in items):
        return stack_trees(on_one_link(items))
    return stack_trees(items)


def _with_varying_integers_as_arrays(functions: list[Any]) -> list[Any]:
    """Makes arrays of the integers in which the callables differ, so that they can be stacked.

    Otherwise an integer inside a callable is static, since it is usually a size.
    """
    if len(set(map(jax.tree.structure, functions))) != 1:
        return functions

    def converted(own: Any, *each: Any) -> Any:
        varies = all(isinstance(x, int) for x in each) and len(set(each)) > 1
        return np.asarray(own) if varies else own

    return [jax.tree.map(converted, function, *functions) for function in functions]
