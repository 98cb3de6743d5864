"""Users' functions and networks as policies, their identity under `jit`, and batches of them."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks, random_words
from esjax.arrays.identity import Identity, identify, member_shapes, running
from esjax.arrays.pytree import Pytree, static
from esjax.arrays.stacking import stack_trees
from esjax.interface.simulator import AnyInfo, AnyState, Simulator, check_simulator, slot_shapes
from esjax.model.environment import Env, on_one_link
from esjax.policies.base import BuiltinPolicy, Policy, PolicyFunction, Shapes, check_single_policy
from esjax.policies.padded import on_one_size


class FunctionPolicy(Policy):
    """A user's `(env, state, key) -> action`. If it is a pytree, its arrays are leaves."""

    function: Any

    def __call__(self, env: Simulator, state: AnyState, key: Array) -> Any:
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

    def check(self, env: Simulator) -> None:
        """The user's function decides which systems it suits."""

    def num_words(self, env: Simulator) -> int:
        return 2

    def act(self, env: Simulator, state: AnyState, words: Array) -> Array:
        return self.function(self.weights, env, state, random_words.as_key(words))


def wrap(policy: Any) -> Policy:
    """Returns a `Policy` unchanged, and wraps any other callable in a `FunctionPolicy`."""
    if isinstance(policy, Policy):
        return policy
    if not callable(policy) or isinstance(policy, type):
        raise checks.refuse("policy", "a policy or a function (env, state, key) -> action", policy)
    if getattr(policy, "scope", None) is not None and hasattr(policy, "unbind"):
        # A bound `flax.linen` module is no pytree, so its variables are passed apart.
        policy = jax.tree_util.Partial(type(policy).apply, *policy.unbind())
    if not isinstance(policy, Hashable) and any(x is policy for x in jax.tree.leaves(policy)):
        # A callable that is its own leaf becomes a static field. A `partial` gives it a hash.
        policy = functools.partial(policy)
    return FunctionPolicy(policy)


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
    if policy.batch_shape:
        return policy._as_batch(policy.batch_shape, of_seeds=True)
    leaves = jax.tree.leaves_with_path(policy)
    path_by_size = {np.shape(x)[0]: jax.tree_util.keystr(path) for path, x in leaves if np.ndim(x)}
    if not path_by_size or isinstance(policy, BuiltinPolicy):
        raise checks.InputError(
            "policy: holds no arrays with a batch axis; make them its leaves, as in "
            "jax.tree_util.Partial(function, params), since a closure hides them"
        )
    num_seeds, *other_sizes = path_by_size
    if other_sizes:
        clash = num_seeds, other_sizes[0]
        listed = " and ".join(f"{n} in policy{path_by_size[n]}" for n in clash)
        raise checks.InputError(f"policy: its arrays must share a first axis, but it is {listed}")
    policy = jax.tree.map(lambda x: x if np.ndim(x) else jnp.full(num_seeds, x), policy)
    return policy._as_batch((num_seeds,), of_seeds=True)


def as_policy(policy: Policy | PolicyFunction, env: Simulator) -> Policy:
    """Turns any callable into a `Policy` that is ready to simulate, if it suits `env`.

    A user's code is traced, so that no program compiled for an earlier version of it is reused.
    """
    check_simulator(env)
    policy = wrap(policy)
    policy.check(env)
    return TracedPolicy.of(policy, env) if policy.foreign else policy


def stack(items: Iterable[Any]) -> Any:
    """Joins systems, policies or learners that differ only in numbers along a new first axis.

    `evaluate` and `train` take the result as it is, and so does `jax.vmap`. Items that hold no
    numbers, such as `Greedy`, get no axis, and go with any batch. Environments may also differ in
    their channels' gains, their conversions and the size of their batteries. So may the batteries
    for which tables, or policies of `CrossEntropy` and `Decomposed`, were made.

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
        # A user's arrays do not show which axes are a batch, so a marker is stacked with them.
        items = [x._as_batch(()) if x._batch is None and jax.tree.leaves(x) else x for x in items]
    if all(isinstance(x, Env) for x in items):
        return stack_trees(on_one_link(items))
    return stack_trees(on_one_size(items))


def _with_varying_integers_as_arrays(functions: list[Any]) -> list[Any]:
    """Makes arrays of the integers in which the callables differ, so that they can be stacked.

    Otherwise an integer inside a callable is static, since it is usually a size.
    """
    if len(set(map(jax.tree.structure, functions))) != 1:
        return functions

    def converted(leaf: Any, *leaf_of_each: Any) -> Any:
        varies = all(isinstance(x, int) for x in leaf_of_each) and len(set(leaf_of_each)) > 1
        return np.asarray(leaf) if varies else leaf

    return [jax.tree.map(converted, function, *functions) for function in functions]


@dataclasses.dataclass(frozen=True)
class _UsersCode:
    """A policy without its arrays. `jit` compares it by what it does, and not by its address."""

    structure: jax.tree_util.PyTreeDef = dataclasses.field(compare=False)
    identity: Identity


def _forwarded(name: str) -> Callable[..., Any]:
    """A method that calls the user's own, and lets JAX reuse only what it made for this code."""

    def method(self: "TracedPolicy", *arguments: Any) -> Any:
        with running(self.code.identity):
            return getattr(self.original, name)(*arguments)

    return method


class TracedPolicy(Policy):
    """A user's policy, which shares compiled programs with exactly those that do the same."""

    leaves: list[Any]
    code: _UsersCode = static()

    @classmethod
    def of(cls, policy: Policy, env: Simulator) -> "TracedPolicy":
        """Traces the policy as it is now, and takes the traced program for its identity."""
        policy = policy.original if isinstance(policy, TracedPolicy) else policy
        leaves, structure = jax.tree.flatten(policy)

        def slot(leaves: list[Any], *arguments: Any) -> Any:
            return one_slot(jax.tree.unflatten(structure, leaves), *arguments)

        identity = identify(slot, member_shapes(leaves, policy.batch_shape), *slot_shapes(env))
        return cls(leaves, _UsersCode(structure, identity))

    @property
    def original(self) -> Policy:
        """The user's own object."""
        return jax.tree.unflatten(self.code.structure, self.leaves)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.original.batch_shape

    __call__ = _forwarded("__call__")
    act = _forwarded("act")
    check = _forwarded("check")
    decide = _forwarded("decide")
    initial_carry = _forwarded("initial_carry")
    num_words = _forwarded("num_words")
    observe = _forwarded("observe")
    work_bytes = _forwarded("work_bytes")


def one_slot(policy: Policy, env: Simulator, state: AnyState, info: AnyInfo, key: Array) -> Any:
    """Runs all of a policy's code once, so that a trace of this function shows what it does."""
    words = jnp.resize(jax.random.key_data(key), (policy.num_words(env),))
    first = policy.initial_carry(env, key)
    # The carry must be traced even where it starts as a constant, as it is in a loop.
    carry, action = policy.decide(jax.tree.map(jnp.asarray, first), env, state, words)
    return first, policy.observe(carry, info), jnp.asarray(action)
