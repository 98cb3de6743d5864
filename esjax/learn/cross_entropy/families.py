"""The families of policies that cross-entropy can search.

Each is given by its member whose weights are all 0. A vector is that policy's arrays, in a row.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays import checks
from esjax.arrays.memory import check_fits
from esjax.interface.simulator import AnySystem, Simulator, slot_shapes
from esjax.model.environment import Env, check_env
from esjax.policies import aggregation, amounts
from esjax.policies.aggregation import BoltzmannPolicy, Features, Partitions
from esjax.policies.any_model import ScorePolicy, weights_shape
from esjax.policies.base import Policy, SystemSizes
from esjax.policies.user import VectorPolicy

BASIS = 4  # how many of an aggregate policy's last entries shape its features


def default_policy(env: Simulator) -> Policy:
    """On the paper's system each node in turn draws an amount. On a model, actions get scores."""
    if not isinstance(env, Env):
        return ScorePolicy(jnp.zeros(weights_shape(env.finite()), jnp.float32))
    modes = amounts.all_mode_counts(env)
    weights = jnp.zeros(amounts.num_weights(env.num_nodes, modes), jnp.float32)
    return amounts.AmountPolicy(SystemSizes.of(env), weights, modes)


def aggregate_policy(env: AnySystem, partitions: Partitions, features: Features | None) -> Policy:
    """A Boltzmann policy over the paper's aggregate actions."""
    check_env(env, "CrossEntropy over aggregate actions")
    limits = tuple(aggregation.lower_limits("partitions", partitions, env.energy_buffer).tolist())
    shape: tuple[int, ...] = (aggregation.num_weights(env.num_nodes, len(limits)),)
    if features is not None:
        one_env, state, _, _ = slot_shapes(env)
        output = jax.eval_shape(features, one_env, state, state.queues)
        shape = getattr(output, "shape", ())
        if len(shape) != 1:
            raise checks.refuse("features", "a function that gives a vector", shape)
    weights, basis = jnp.zeros(shape, jnp.float32), jnp.zeros(BASIS, jnp.float32)
    policy = BoltzmannPolicy(SystemSizes.of(env), weights, basis, limits, features)
    if features is not None:
        size = 128 * policy.work_bytes(env)  # room for 128 runs
        check_fits("features", "those of every action", size, "use the built-in features")
    return policy


def own_policy(env: Simulator, function: Callable[..., Array], size: int) -> Policy:
    """The policy of a user's `(vector, env, state, key) -> action`, checked by tracing a slot."""
    vector = jnp.zeros(size, jnp.float32)

    def slot(env: Simulator, state: object, key: Array) -> None:
        action = function(vector, env, state, key)
        with checks.inside("policy"):
            env.step(state, action, key)

    one_env, state, _, key = slot_shapes(env)
    jax.eval_shape(slot, one_env, state, key)
    return VectorPolicy(vector, function)
