"""A user's policy under the identity of the program that it traces to."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays.identity import Identity, identify, member_shapes, running
from esjax.arrays.pytree import static
from esjax.interface.simulator import AnyInfo, AnyState, Simulator, slot_shapes
from esjax.policies.base import Policy


@dataclasses.dataclass(frozen=True)
class _UsersCode:
    """A policy without its arrays. `jit` compares it by what it does, and not by its address."""

    structure: jax.tree_util.PyTreeDef = dataclasses.field(compare=False)
    identity: Identity


def _forwarded(name: str) -> Callable[..., Any]:
    """A method that calls the user's own, as the code that was traced."""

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
        """Traces the policy as it is now."""
        policy = policy.original if isinstance(policy, TracedPolicy) else policy
        leaves, structure = jax.tree.flatten(policy)

        def slot(leaves: list[Any], *given: Any) -> Any:
            return one_slot(jax.tree.unflatten(structure, leaves), *given)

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
    """Runs all of a policy's code once."""
    words = jnp.resize(jax.random.key_data(key), (policy.num_words(env),))
    first = policy.initial_carry(env, key)
    # The carry must be traced even where it starts as a constant, as it is in a loop.
    carry, action = policy.decide(jax.tree.map(jnp.asarray, first), env, state, words)
    return first, policy.observe(carry, info), jnp.asarray(action)
