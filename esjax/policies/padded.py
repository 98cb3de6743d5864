"""Batches of learned policies that were made for batteries of several sizes.

A batch has one shape, so each table is padded to the largest battery. A stack of systems with such
batteries has a `member` for each size, and each must meet the policy that was made for it.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks
from esjax.arrays.pytree import is_traced, static
from esjax.arrays.stacking import common_batch, index_batch
from esjax.interface.simulator import AnySystem
from esjax.model.environment import Env, State, check_env
from esjax.policies.base import BuiltinPolicy, LearnedPolicy, Policy, Shapes, SystemSizes


class PaddedPolicy(BuiltinPolicy):
    """A batch with tables padded to the largest battery. Indexing gives one at its own size."""

    padded: LearnedPolicy
    member: Array | np.ndarray  # () int32, its index among `systems`
    systems: tuple[SystemSizes, ...] = static()

    def __getitem__(self, index: Any) -> Any:
        picked = index_batch(self, self.batch_shape, index)
        if picked.batch_shape or is_traced(picked.member):
            return picked
        return _resized(picked.padded, picked.systems[int(picked.member)])

    def shapes(self) -> Shapes:
        return {"member": ()}

    def check(self, env: Env) -> None:
        check_env(env, self, any_battery=True)
        # All but the battery's size is checked on the first member, by giving the policy its size.
        first = env.members[0]
        sizes = self.padded.system._replace(energy_buffer=first.energy_buffer)
        dataclasses.replace(self.padded, system=sizes).check(first)
        if is_traced((self.member, env.member)):
            return
        made_for = np.array([x.energy_buffer for x in self.systems])[np.asarray(self.member)]
        batteries = np.asarray(env.energy_buffer)
        common_batch(env=batteries.shape, policy=made_for.shape)
        if np.any(made_for.T != batteries.T):  # transposed, since batch axes line up from the left
            raise checks.InputError(
                f"policy: was made for energy_buffer = {made_for.tolist()}, and these systems have "
                f"{batteries.tolist()}; stack both in the same order"
            )

    def num_words(self, env: Env) -> int:
        return self.padded.num_words(env)

    def work_bytes(self, env: Env) -> int:
        return self.padded.work_bytes(env)

    def act(self, env: Env, state: State, words: Array) -> Array:
        return self.padded.act(env, state, words)


def on_one_size(policies: Sequence[Any]) -> Sequence[Policy]:
    """The policies, made stackable if they were learned for batteries of several sizes."""
    if not all(map(_can_pad, policies)):
        return policies
    systems = tuple(dict.fromkeys(x.system for x in policies))
    sizes_but_battery = {x._replace(energy_buffer=0, need=()) for x in systems}
    if len(systems) == 1 or len(sizes_but_battery) > 1:
        return policies
    largest = max(systems, key=lambda x: x.energy_buffer)
    members = (np.full(x.batch_shape, systems.index(x.system), np.int32) for x in policies)
    return [PaddedPolicy(_resized(x, largest), i, systems) for x, i in zip(policies, members)]


def for_members(policy: Policy, env: AnySystem) -> Policy:
    """A policy that was learned for one member of a stack, padded to go with the other members."""
    if not _can_pad(policy) or isinstance(env.energy_buffer, int):  # one size of battery
        return policy
    sees_memory = policy.system.contexts > 1
    largest, *systems = (SystemSizes.of(x, sees_memory) for x in (env, *env.members))
    return PaddedPolicy(_resized(policy, largest), jnp.asarray(env.member), tuple(systems))


def _can_pad(policy: object) -> TypeGuard[LearnedPolicy]:
    return isinstance(policy, LearnedPolicy) and policy.battery_axes is not None


def _resized(policy: LearnedPolicy, system: SystemSizes) -> LearnedPolicy:
    """The policy with its tables cut to this battery, or padded with rows that no run reaches."""
    levels = np.arange(system.energy_buffer + 1).clip(max=policy.system.energy_buffer)
    axes = (policy.battery_axes or {}).items()
    tables = {name: getattr(policy, name).take(levels, axis) for name, axis in axes}
    return dataclasses.replace(policy, system=system, **tables)
