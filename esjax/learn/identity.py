"""The identity of the user's code that a learner runs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays import placement
from esjax.arrays.identity import Identity, identify, is_users, member_shapes
from esjax.interface.simulator import AnyInfo, AnyState, Simulator, slot_shapes
from esjax.learn.learner import Learner, now, runs_users_code, schedules
from esjax.policies.user import one_slot, wrap


def identify_learner(learner: Learner, env: Simulator) -> Identity | None:
    """Traces a user's learner, or a user's functions in a built-in one. None if there are none."""
    if not runs_users_code(learner):
        return None
    learner.check(env)
    leaves, structure = jax.tree.flatten(learner)

    def run(
        leaves: list[Any], slots: Array, env: Simulator, state: AnyState, info: AnyInfo, key: Array
    ) -> Any:
        one = jax.tree.unflatten(structure, leaves)
        results: dict[str, Any] = {name: now(x, slots) for name, x in schedules(one).items()}
        if not (is_users(one) or one.capabilities.user_code):
            return results
        learned = results["start"] = jax.tree.map(jnp.asarray, one.init(env, key))
        if is_users(one):
            results["update"] = one.update(env, learned)
            if one.capabilities.partial_update:
                begin, part = one.capabilities.partial_update
                results["part"] = part(env, learned, begin(learned))
        policy = wrap(one.policy(env, learned))
        return results, jax.tree.leaves(policy), one_slot(policy, env, state, info, key)

    slots = jax.ShapeDtypeStruct((), jnp.float32)
    shapes = member_shapes(leaves, learner.batch_shape), slots, *slot_shapes(env)
    # A learner may call `evaluate`, whose program would otherwise depend on the number of devices.
    with jax.default_device(jax.local_devices(backend=placement.platform())[0]):
        return identify(run, *shapes)
