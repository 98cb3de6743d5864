"""What a user's learner needs beyond a built-in one: its identity, and a portable policy."""

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays import placement
from esjax.arrays.identity import Identity, identify, is_users, member_shapes
from esjax.arrays.pytree import same_structure
from esjax.interface.simulator import AnyInfo, AnyState, Simulator, slot_shapes
from esjax.learn.learner import Learner, Tree, schedules, value_at
from esjax.policies.base import BuiltinPolicy, Policy
from esjax.policies.padded import for_members
from esjax.policies.user import one_slot, wrap


def identify_learner(learner: Learner, env: Simulator) -> Identity | None:
    """Traces the user's code in a learner, so that a change is noticed. None if it has none."""
    if not (is_users(learner) or learner.capabilities.user_code or schedules(learner)):
        return None
    learner.check(env)
    leaves, structure = jax.tree.flatten(learner)

    def call_users_code(
        leaves: Tree, slots: Array, env: Simulator, state: AnyState, info: AnyInfo, key: Array
    ) -> Tree:
        """Makes every call that can reach the user's code, for one member of the batch."""
        member = jax.tree.unflatten(structure, leaves)
        results: Tree = {name: value_at(x, slots) for name, x in schedules(member).items()}
        if not (is_users(member) or member.capabilities.user_code):
            return results  # schedules are its only such code
        first_state = results["start"] = jax.tree.map(jnp.asarray, member.init(env, key))
        if is_users(member):
            results["update"] = member.update(env, first_state)
            if member.capabilities.partial_update:
                new_scratch, update_part = member.capabilities.partial_update
                results["part"] = update_part(env, first_state, new_scratch(first_state))
        policy = wrap(member.policy(env, first_state))
        return results, jax.tree.leaves(policy), one_slot(policy, env, state, info, key)

    slots = jax.ShapeDtypeStruct((), jnp.float32)
    shapes = member_shapes(leaves, learner.batch_shape), slots, *slot_shapes(env)
    # A learner may call `evaluate`, whose program would otherwise depend on the number of devices.
    with jax.default_device(jax.local_devices(backend=placement.platform())[0]):
        return identify(call_users_code, *shapes)


def learned_policy(env: Simulator, learner: Learner, state: Tree) -> Policy:
    """One run's policy, in a form that can leave `jit`. Under `vmap` it is a batch of seeds."""
    policy = wrap(learner.policy(env, state))
    if isinstance(policy, BuiltinPolicy):
        return for_members(policy, env)
    # If two calls give different functions, the policy may be a closure over the traced state.
    # Tracers must not escape, so the state is returned and the policy is built where it is used.
    if not same_structure(policy, wrap(learner.policy(env, state))):
        policy = DeferredPolicy(env, learner, state)
    return policy._as_batch((), of_seeds=True)


class DeferredPolicy(Policy):
    """A learner and its state, from which the policy is made again wherever it is used."""

    env: Simulator  # that it was trained on
    learner: Learner
    state: Tree

    def _made(self) -> Policy:
        return wrap(self.learner.policy(self.env, self.state))

    def __call__(self, env: Simulator, state: AnyState, key: Array) -> Tree:
        return self._made()(env, state, key)

    def initial_carry(self, env: Simulator, key: Array) -> Tree:
        return self._made().initial_carry(env, key)

    def decide(
        self, carry: Tree, env: Simulator, state: AnyState, words: Array
    ) -> tuple[Tree, Array]:
        return self._made().decide(carry, env, state, words)

    def observe(self, carry: Tree, info: AnyInfo) -> Tree:
        return self._made().observe(carry, info)
