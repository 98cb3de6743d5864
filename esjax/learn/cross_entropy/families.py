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
    """A set of policies, indexed by a vector. Equal families share compiled programs."""

    basis: ClassVar[int] = 0  # how many of a vector's last entries shape the features
    # Whether a run starts in a random mode. Short runs from mode 0 would never meet the other modes
    # of a slow chain.
    random_start: ClassVar[bool] = True

    @abc.abstractmethod
    def size(self, env: Env) -> int:
        """The length of a vector."""

    @abc.abstractmethod
    def policy(self, env: Env, vector: Array) -> Policy:
        """The policy that this vector stands for."""

    def check(self, env: Env) -> None:
        """Refuses a system that the family does not suit."""
        self.size(env)


@dataclasses.dataclass(frozen=True)
class AmountFamily(Family):
    """Boltzmann policies in which each node in turn draws an amount that buys a bit."""

    def size(self, env: Env) -> int:
        return amounts.num_weights(env.num_nodes, amounts.all_mode_counts(env))

    def policy(self, env: Env, vector: Array) -> Policy:
        return AmountPolicy(SystemSizes.of(env), vector, amounts.all_mode_counts(env))


@dataclasses.dataclass(frozen=True)
class AggregateFamily(Family):
    """Boltzmann policies over the paper's aggregate actions."""

    basis: ClassVar[int] = 4
    random_start: ClassVar[bool] = False  # as in the paper

    partitions: Partitions
    features: Features | None

    @classmethod
    def of(cls, partitions: Partitions, features: Any, adapt_basis: bool) -> "AggregateFamily":
        """The family with these settings, checked."""
        if features is not None and not callable(features):
            raise checks.refuse("features", "a Python function", features)
        if features is not None and adapt_basis:
            raise checks.InputError(
                "adapt_basis: tunes the built-in features; leave out one of them"
            )
        return cls(partitions, features)

    def size(self, env: Env) -> int:
        if (features := self.features) is None:
            return boltzmann.num_weights(env.num_nodes, len(self._limits(env))) + self.basis
        named = jnp.zeros(env.num_nodes, jnp.int32)
        result = _eval_shape(env, lambda env, state: features(env, state, named))
        shape: Any = getattr(result, "shape", ())
        if len(shape) != 1:
            raise checks.refuse("features", "a function that gives a vector", shape)
        return shape[0] + self.basis

    def policy(self, env: Env, vector: Array) -> Policy:
        weights, basis, limits = vector[: -self.basis], vector[-self.basis :], self._limits(env)
        return BoltzmannPolicy(SystemSizes.of(env), weights, basis, limits, self.features)

    def check(self, env: Env) -> None:
        if self.features is not None:
            size = 128 * self.policy(env, jnp.zeros(self.size(env))).work_bytes(env)
            check_fits("features", "those of every action", size, "use the built-in features")

    def _limits(self, env: Env) -> tuple[int, ...]:
        limits = aggregation.lower_limits("partitions", self.partitions, env.energy_buffer)
        return tuple(limits.tolist())


@dataclasses.dataclass(frozen=True)
class UserFamily(Family):
    """The policies given by a user's function `(vector, env, state, key) -> action`."""

    function: Callable[..., Any]
    length: int

    @classmethod
    def of(cls, function: Any, size: Any) -> "UserFamily":
        """The family with these settings, checked."""
        if not callable(function):
            wanted = "a function (vector, env, state, key) -> action"
            raise checks.refuse("policy", wanted, function)
        if size is None:
            raise checks.InputError("size: is missing; give the length of the policy's vector")
        return cls(function, checks.count("size", size, high=1e7))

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

        _eval_shape(env, slot)


def _eval_shape(env: Env, function: Callable[[Env, State], Any]) -> Any:
    """The shapes that `function(env, state)` returns, found without running it."""

    def call(env: Env) -> Any:
        env = jax.tree.map(lambda leaf: leaf[(0,) * len(env.batch_shape)], env)
        return function(env, env.reset(jax.random.key(0)))

    return jax.eval_shape(call, env)
