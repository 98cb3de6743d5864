"""The base classes of policies: the public one, and those of the built-in policies."""

import abc
import copy
import dataclasses
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from esjax.arrays import checks, random_words
from esjax.arrays.identity import is_users
from esjax.arrays.pytree import Partitioned, Pytree, static
from esjax.arrays.stacking import index_batch
from esjax.interface.simulator import AnyInfo, AnyState, AnySystem
from esjax.model.environment import Env, State, check_env

PolicyFunction = Callable[[AnySystem, AnyState, Array], Any]
Decision = tuple[Any, Array]  # a policy's next carry, and its action
# The axes of each array of one policy. A string names a length that is free, but must agree.
Shapes = dict[str, tuple[int | str, ...]]


class SystemSizes(NamedTuple):
    """The sizes that a learned policy was made for."""

    nodes: int
    data_buffer: int | tuple[int, ...]  # one number if all are equal, and otherwise a tuple
    energy_buffer: int
    contexts: int  # 1 if the policy sees neither the arrival memory nor the channels
    need: tuple[int, ...]  # greedy's energy by queue length if all nodes share it, or else ()

    @classmethod
    def of(cls, env: Env, memory: bool = False) -> "SystemSizes":
        """The sizes of `env`. With `memory`, the policy sees its modes and channel states."""
        contexts = env.num_contexts if memory else 1
        link, buffers = env.link, env.data_buffers
        # With `need`, a table can be exported without its system, if greedy takes nothing else.
        has_extras = link.has_peak or link.in_packets or env.is_weighted or env.max_senders
        nodes_share_need = len(link.curves) == 1
        need = tuple(link.need[0].tolist()) if nodes_share_need and not has_extras else ()
        buffer = env.data_buffer if len(set(buffers)) == 1 else buffers
        return cls(env.num_nodes, buffer, link.battery, contexts, need)

    @property
    def buffers(self) -> tuple[int, ...]:
        """The data buffer of each node."""
        given = self.data_buffer
        return given if isinstance(given, tuple) else (given,) * self.nodes

    def check(self, env: Env) -> None:
        """Refuses an environment of other sizes. Its rates are free to differ."""
        found = SystemSizes.of(env, memory=self.contexts > 1)
        for name in ("nodes", "data_buffer", "energy_buffer", "contexts"):
            check_same(name, getattr(self, name), getattr(found, name))

    def context(self, env: Env, state: State) -> Array | int:
        """The modes and channel states as one index, or 0 if the policy does not see them."""
        return env.context(state) if self.contexts > 1 else 0


class Policy(Pytree, abc.ABC):
    """An immutable rule, called as `policy(env, state, key)` to give each node's energy.

    For a `Model`, it gives a row of `actions()`.

    To write one, subclass this with annotated fields and a `__call__`. The subclass is a frozen
    dataclass and a pytree. Its numbers and arrays are leaves, so policies that differ only in
    those share one compiled program and can be stacked. Strings and functions are static, and so
    is a field declared with `dataclasses.field(metadata={"static": True})`.

    Example:
      >>> class Above(esjax.Policy):
      ...     level: float = 0.0
      ...     def __call__(self, env, state, key):
      ...         return 2 * (state.queues > self.level)
      >>> esjax.stack([Above(0.0), Above(2.0)]).batch_shape
      (2,)
    """

    # An array in the shape of the batch. As a leaf, it gains and loses axes with the other leaves.
    # It holds ones if the members are seeds of one method, and zeros if they are other methods.
    _batch: np.ndarray | None = dataclasses.field(default=None, kw_only=True, repr=False)

    _as_child = staticmethod(Partitioned.if_mixed)

    @abc.abstractmethod
    def __call__(self, env: AnySystem, state: AnyState, key: Array) -> Any:
        """The whole units of energy for each node: (nodes,) integers."""

    def __getitem__(self, index: Any) -> Self:
        """One policy out of a batch, such as one seed's."""
        picked = index_batch(self, self.batch_shape, index)
        return picked if picked.batch_shape else picked._as_batch(None)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of policies; () for a single one."""
        return () if self._batch is None else np.shape(self._batch)

    def check(self, env: AnySystem) -> None:
        """Refuses an environment that the policy does not suit."""

    def _as_batch(self, shape: tuple[int, ...] | None, of_seeds: bool = False) -> Self:
        """A copy marked as a batch of this shape, or as a single policy if that is None."""
        twin = copy.copy(self)
        twin._set(_batch=None if shape is None else np.full(shape, of_seeds, np.float32))
        return twin

    # The rest is what the simulator calls. It hands out randomness as 32-bit words, which are
    # much cheaper to make than keys.

    def act(self, env: AnySystem, state: AnyState, words: Array) -> Array:
        """`__call__`, with its randomness given as (num_words,) uint32."""
        return self(env, state, random_words.as_key(words))

    def num_words(self, env: AnySystem) -> int:
        """How many random words `act` takes."""
        return 2

    def initial_carry(self, env: AnySystem, key: Array) -> Any:
        """What the policy remembers before the first slot: None, unless it is recurrent."""
        return None

    def decide(self, carry: Any, env: AnySystem, state: AnyState, words: Array) -> Decision:
        """The next carry, and the action. A policy with no memory just calls `act`."""
        return carry, self.act(env, state, words)

    def observe(self, carry: Any, info: AnyInfo) -> Any:
        """The carry, once the slot's outcome is known."""
        return carry

    def work_bytes(self, env: AnySystem) -> int:
        """About how much memory `act` takes, beyond a few numbers for each node."""
        return 0

    @property
    def foreign(self) -> bool:
        """Whether `act` runs a user's code."""
        return True


class BuiltinPolicy(Policy):
    """A policy that draws from random words. The shapes of its arrays show if it is a batch."""

    holds_integers: ClassVar[bool] = False

    def __call__(self, env: AnySystem, state: AnyState, key: Array) -> Array:
        self.check(env)
        check_single_policy(self)
        return self.act(env, state, random_words.draw(key, self.num_words(env)))

    def check(self, env: AnySystem) -> None:
        """Refuses a `Model`. A policy that suits one overrides this."""
        check_env(env, self, any_battery=True)

    @abc.abstractmethod
    def act(self, env: AnySystem, state: AnyState, words: Array) -> Array:
        """The energy for each node: (nodes,) int32."""

    def num_words(self, env: AnySystem) -> int:
        return 0

    @property
    def foreign(self) -> bool:
        holds_function = any(callable(x) and not isinstance(x, Policy) for x in vars(self).values())
        return is_users(self) or holds_function

    def shapes(self) -> Shapes:
        """The axes of each of its arrays, without those of a batch."""
        return {}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        for name, axes in self.shapes().items():  # the first array shows it, if there is any
            shape = np.shape(operator.attrgetter(name)(self))
            return shape[: len(shape) - len(axes)]
        return ()

    def check_contents(self) -> None:
        """Refuses arrays that do not fit each other or the settings, as in an edited file."""
        kind, numbers = ("i", "whole numbers") if self.holds_integers else ("f", "floats")
        lengths: dict[str, int] = {}  # of each named axis, from the first array that has it
        for name, axes in self.shapes().items():
            array = np.asarray(operator.attrgetter(name)(self))  # a name may be dotted
            wanted = (*self.batch_shape, *axes)
            for axis, length in zip(wanted, array.shape):
                if isinstance(axis, str):
                    lengths.setdefault(axis, length)
            wanted_lengths = tuple(lengths.get(str(axis), axis) for axis in wanted)
            if array.shape != wanted_lengths or not array.size:
                raise checks.refuse(name, f"of shape {wanted}", array.shape)
            if array.dtype.kind != kind:
                raise checks.refuse(name, numbers, array.dtype.name)


class LearnedPolicy(BuiltinPolicy):
    """A policy whose arrays fit systems of one size only."""

    system: SystemSizes = static()

    # The battery's axis in each array that has one, or None if a `PaddedPolicy` cannot hold it.
    battery_axes: ClassVar[dict[str, int] | None] = None

    def check(self, env: AnySystem) -> None:
        check_env(env, self)
        self.system.check(env)

    def check_contents(self) -> None:
        super().check_contents()
        if not self.holds_integers:
            return
        for name in self.shapes():  # an entry of -1 marks a state in which greedy acts
            low, high = int(np.min(getattr(self, name))), int(np.max(getattr(self, name)))
            if low < -1 or high > max(self.system.energy_buffer, *self.system.buffers):
                raise checks.refuse(name, "within the buffers", (low, high))


def check_same(name: str, made: object, found: object) -> None:
    """Refuses a system that differs in something from the one that a policy was made for."""
    if made != found:
        raise checks.InputError(
            f"policy: was made for a system with {name} = {made}, and this one has "
            f"{name} = {found}; use a policy made for this system"
        )


def check_single_policy(policy: Policy) -> None:
    """Refuses a batch of policies."""
    if shape := policy.batch_shape:
        raise checks.InputError(f"policy: is a batch of shape {shape}; pick one, as in policy[0]")
