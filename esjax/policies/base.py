"""What the built-in policies have in common."""

import abc
import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from esjax.arrays import checks, random_words
from esjax.arrays.pytree import Pytree, is_traced, static
from esjax.model.environment import Env, Info, State, check_env

PolicyFunction = Callable[[Env, State, Array], Any]


class SystemSizes(NamedTuple):
    """The sizes that a learned policy was made for."""

    nodes: int
    data_buffer: Any  # one number if all are equal, and otherwise a tuple
    energy_buffer: int
    contexts: int  # 1 if the policy sees neither the arrival memory nor the channels
    need: tuple[int, ...]  # greedy's for each queue, if that is all that an export needs of it

    @classmethod
    def of(cls, env: Env, memory: bool = False) -> "SystemSizes":
        """The sizes of `env`, with its contexts if `memory`."""
        contexts = env.num_contexts if memory else 1
        link, buffers = env.link, env.data_buffers
        is_plain = len(link.curves) == 1 and not link.has_peak and not env.is_weighted
        need = tuple(link.need[0].tolist()) if is_plain else ()
        buffer = env.data_buffer if len(set(buffers)) == 1 else buffers
        return cls(env.num_nodes, buffer, env.energy_buffer, contexts, need)

    @property
    def buffers(self) -> tuple[int, ...]:
        """The data buffer of each node."""
        given = self.data_buffer
        return given if isinstance(given, tuple) else (given,) * self.nodes

    def check(self, env: Env) -> None:
        """Refuses an environment of other sizes. Its rates are free to differ."""
        for name, made, found in zip(
            self._fields[:4], self, SystemSizes.of(env, self.contexts > 1)
        ):
            if made != found:
                raise checks.InputError(
                    f"policy: was made for a system with {name} = {made}, and this one has "
                    f"{name} = {found}; use a policy made for this system"
                )

    def context(self, env: Env, state: State) -> Array | int:
        """The arrival memory, as far as the policy sees it."""
        return env.context(state) if self.contexts > 1 else 0


class Policy(Pytree, abc.ABC):
    """An immutable rule, called as `policy(env, state, key)` to give an action."""

    def __call__(self, env: Env, state: State, key: Array) -> Array:
        self.check(env)
        if self.batch_shape:
            raise checks.InputError(
                f"policy: is a batch of shape {self.batch_shape}; pick one, as in policy[0]"
            )
        return self.act(env, state, random_words.draw(key, self.num_words(env)))

    def __getitem__(self, index: Any) -> Any:
        """One policy out of a batch, such as one seed's."""
        if not is_traced(index):  # JAX would clamp an index that is out of range
            np.empty(self.batch_shape, bool)[index]
        index, axes = index if isinstance(index, tuple) else (index,), len(self.batch_shape)
        # The leaf's own axes are named, so that an ellipsis spans the batch alone.
        return jax.tree.map(lambda x: x[*index, *[slice(None)] * (np.ndim(x) - axes)], self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of policies; () for a single one."""
        return ()

    @property
    def fusable(self) -> bool:
        """Whether `act` keeps to the operations that `one_kernel` can compile."""
        return not self.foreign

    @property
    def code(self) -> Any:
        """The user's code that `act` runs, if any."""
        return None

    @property
    def foreign(self) -> bool:
        """Whether there is such code."""
        return self.code is not None

    def check(self, env: Env) -> None:
        """Refuses an environment that the policy does not suit."""

    def prepared(self) -> "Policy":
        """The same rule, with the work that no slot changes already done."""
        return self

    def initial_carry(self, env: Env, key: Array) -> Any:
        """What the policy remembers before the first slot: None, unless it is recurrent."""
        return None

    def decide(self, carry: Any, env: Env, state: State, words: Array) -> tuple[Any, Array]:
        """The next carry, and the action. A policy with no memory just calls `act`."""
        return carry, self.act(env, state, words)

    def observe(self, carry: Any, info: Info) -> Any:
        """The carry, once the slot's outcome is known."""
        return carry

    def num_words(self, env: Env) -> int:
        """How many random words `act` takes."""
        return 0

    def work_bytes(self, env: Env) -> int:
        """About how much memory `act` takes, beyond a few numbers for each node."""
        return 0

    @abc.abstractmethod
    def act(self, env: Env, state: State, words: Array) -> Array:
        """The energy for each node: (nodes,) int32."""


class LearnedPolicy(Policy):
    """A policy whose arrays fit systems of one size only."""

    system: SystemSizes = static()

    def check(self, env: Env) -> None:
        self.system.check(env)


class FunctionPolicy(Policy):
    """A user's `(env, state, key) -> action`. If it is a pytree, its numbers are traced."""

    numbers: tuple[Any, ...]  # its leaves, with None in place of the others
    others: tuple[Any, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, function: PolicyFunction) -> "FunctionPolicy":
        """The policy that calls `function`."""
        leaves, structure = jax.tree.flatten(function)
        plain = isinstance(function, (types.FunctionType, functools.partial, jax.stages.Wrapped))
        if not plain and any(leaf is function for leaf in leaves):
            # An object may have changed since it was last compiled, so it passes for a new one.
            leaves, structure = jax.tree.flatten(functools.partial(function))
        traced = [isinstance(leaf, Array | np.ndarray | np.generic | float) for leaf in leaves]
        numbers = tuple(leaf if flag else None for leaf, flag in zip(leaves, traced))
        others = tuple(None if flag else leaf for leaf, flag in zip(leaves, traced))
        return cls(numbers, others, structure)

    @property
    def code(self) -> Any:
        return jax.tree.unflatten(self.structure, self.others)

    def num_words(self, env: Env) -> int:
        return 2

    def act(self, env: Env, state: State, words: Array) -> Array:
        leaves = [y if x is None else x for x, y in zip(self.numbers, self.others)]
        function = jax.tree.unflatten(self.structure, leaves)
        return function(env, state, random_words.as_key(words))


class VectorPolicy(Policy):
    """A user's `(vector, env, state, key) -> action`, with its vector."""

    weights: Array  # (size,)
    function: Callable[..., Any] = static()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    @property
    def code(self) -> Any:
        return self.function

    def num_words(self, env: Env) -> int:
        return 2

    def act(self, env: Env, state: State, words: Array) -> Array:
        return self.function(self.weights, env, state, random_words.as_key(words))


def as_policy(policy: Policy | PolicyFunction, env: Env) -> Policy:
    """A built-in policy or a plain function, checked against the environment."""
    check_env(env)
    if not callable(policy) or isinstance(policy, type):
        raise checks.refuse("policy", "a policy or a function (env, state, key) -> action", policy)
    policy = policy if isinstance(policy, Policy) else FunctionPolicy.of(policy)
    policy.check(env)
    return policy
