"""The families of policies that cross-entropy can search, each a function of one vector."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays import checks
from esjax.arrays.memory import check_fits
from esjax.model.environment import Env, State
from esjax.policies import aggregation, amounts, boltzmann
from esjax.policies.aggregation import Partitions
from esjax.policies.amounts import AmountPolicy
from esjax.policies.base import Policy, SystemSizes
from esjax.policies.boltzmann import BoltzmannPolicy, Features
from esjax.policies.user import VectorPolicy


class Family(abc.ABC):
    """Equal families share compiled programs."""

    basis: ClassVar[int] = 0  # how many of a vector's last entries shape the features

    @abc.abstractmethod
    def size(self, env: Env) -> int:
        """The length of a vector."""

    @abc.abstractmethod
    def policy(self, env: Env, vector: Array) -> Policy:
        """The member with this vector."""

    @property
    def code(self) -> Any:
        """The user's code that its members run, if any."""
        return None

    def check(self, env: Env) -> None:
        """Refuses a system that the family does not suit."""
        self.size(env)


@dataclasses.dataclass(frozen=True)
class Amounts(Family):
    """Boltzmann policies over the amounts that buy a bit."""

    def size(self, env: Env) -> int:
        return amounts.num_weights(env.num_nodes, amounts.mode_counts(env))

    def policy(self, env: Env, vector: Array) -> Policy:
        return AmountPolicy(SystemSizes.of(env), vector, amounts.mode_counts(env))


@dataclasses.dataclass(frozen=True)
class Aggregate(Family):
    """Boltzmann policies over the paper's aggregate actions."""

    basis: ClassVar[int] = 4

    partitions: Partitions
    features: Features | None

    @classmethod
    def of(cls, partitions: Partitions, features: Any, adapt_basis: bool) -> "Aggregate":
        """The family with these settings, checked."""
        if features is not None and not callable(features):
            raise checks.refuse("features", "a Python function", features)
        if features is not None and adapt_basis:
            raise checks.InputError(
                "adapt_basis: tunes the built-in features; leave out one of them"
            )
        return cls(partitions, features)

    @property
    def code(self) -> Any:
        return self.features

    def size(self, env: Env) -> int:
        if (features := self.features) is None:
            return boltzmann.num_weights(env.num_nodes, len(self._limits(env))) + self.basis
        named = jnp.zeros(env.num_nodes, jnp.int32)
        shape: Any = getattr(
            _result(env, lambda env, state: features(env, state, named)), "shape", ()
        )
        if len(shape) != 1:
            raise checks.refuse("features", "a function that gives a vector", shape)
        return shape[0] + self.basis

    def policy(self, env: Env, vector: Array) -> Policy:
        weights, basis = vector[: -self.basis], vector[-self.basis :]
        return BoltzmannPolicy(
            SystemSizes.of(env), weights, basis, self._limits(env), self.features
        )

    def check(self, env: Env) -> None:
        if self.features is not None:
            size = 128 * self.policy(env, jnp.zeros(self.size(env))).work_bytes(env)
            check_fits("features", "those of every action", size, "use the built-in features")

    def _limits(self, env: Env) -> tuple[int, ...]:
        limits = aggregation.lower_limits("partitions", self.partitions, env.energy_buffer)
        return tuple(limits.tolist())


@dataclasses.dataclass(frozen=True)
class Own(Family):
    """A user's function of a vector."""

    function: Callable[..., Any]
    length: int

    @classmethod
    def of(cls, function: Any, size: Any) -> "Own":
        """The family with these settings, checked."""
        if not callable(function):
            raise checks.refuse(
                "policy", "a function (vector, env, state, key) -> action", function
            )
        if size is None:
            raise checks.InputError("size: is missing; give the length of the policy's vector")
        return cls(function, checks.count("size", size, high=1e7))

    @property
    def code(self) -> Any:
        return self.function

    def size(self, env: Env) -> int:
        return self.length

    def policy(self, env: Env, vector: Array) -> Policy:
        return VectorPolicy(vector, self.function)

    def check(self, env: Env) -> None:
        def slot(env: Env, state: State) -> Any:
            key = jax.random.key(0)
            action = self.function(jnp.zeros(self.length, jnp.float32), env, state, key)
            with checks.inside("policy"):
                return env.step(state, action, key)

        _result(env, slot)


def _result(env: Env, function: Callable[[Env, State], Any]) -> Any:
    """The shape of what a function gives, in one environment of a stack."""

    def call(env: Env) -> Any:
        env = jax.tree.map(lambda leaf: leaf[(0,) * len(env.batch_shape)], env)
        return function(env, env.reset(jax.random.key(0)))

    return jax.eval_shape(call, env)
