"""The runs of a measurement, cut into groups that go in step and that are spread over devices."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import devices, memory, multihost, placement
from esjax.arrays.programs import next_stretch
from esjax.arrays.pytree import Pytree, static
from esjax.arrays.stacking import common_batch, pick
from esjax.interface.simulator import AnyState, AnySystem, Simulator
from esjax.policies.base import Policy
from esjax.simulate.rollout import RolloutState, run_bytes
from esjax.simulate.settling import PROBES
from esjax.simulate.starts import checked_start, first_run

Done = TypeVar("Done")
Result = TypeVar("Result")

_VECTOR = 16  # runs that fill a SIMD register; a device that gets fewer is no faster
_MOST_GROUPS = 16  # for each member and device, since each takes a copy of the member's arrays
_LARGE = 2**20  # bytes. With more in a member, the groups take turns, and so do those copies.
_FIRST_STRETCH = 2**23  # slots of a node, after which it is known how fast the policy is


class RunGroups(Pytree):
    """`num_envs` runs of each member of a batch of systems, policies, keys and given states.

    Each member has `per_member` groups of `width` runs, of which the last few may be padding.
    """

    env: AnySystem
    policy: Policy
    key: Array
    start: AnyState  # None for the system's own
    shapes: tuple[tuple[int, ...], ...] = static()  # the batch shape of each of those four
    num_envs: int = static()
    per_member: int = static()

    @classmethod
    def of(
        cls,
        env: Simulator,
        policy: Policy,
        key: Array,
        num_envs: int,
        key_shape: tuple[int, ...] = (),
        start: AnyState = None,
    ) -> "RunGroups":
        """Groups that keep all devices busy, and of which the probes of a warm-up need few."""
        start, start_shape = checked_start(env, start)
        shapes = env.batch_shape, policy.batch_shape, key_shape, start_shape
        batch = common_batch(**dict(zip(("env", "policy", "key", "start"), shapes)))
        available = placement.device_count()
        count = min(math.ceil(num_envs / PROBES), _MOST_GROUPS * available)
        count = max(count, min(available // math.prod(batch), num_envs // _VECTOR))
        return cls(env, policy, key, start, shapes, num_envs, count)

    @property
    def batch(self) -> tuple[int, ...]:
        return max(self.shapes, key=len)

    @property
    def groups(self) -> int:
        return math.prod(self.batch) * self.per_member

    @property
    def width(self) -> int:
        return math.ceil(self.num_envs / self.per_member)

    @property
    def lanes(self) -> np.ndarray:
        """The places of the runs within a group."""
        return np.arange(self.width, dtype=np.int32)

    def first(self, number: Array, early: Array | int = 0) -> RolloutState:
        """A single member's run with this number, which begins `early` slots before the warm-up."""
        return first_run(self.env, self.policy, self.key, number, early, self.start)

    def member(self, index: Array | int) -> "RunGroups":
        """The member at a flat index into the batch."""
        parts = zip(("env", "policy", "key", "start"), self.shapes)
        own = {name: pick(getattr(self, name), shape, self.batch, index) for name, shape in parts}
        return dataclasses.replace(self, **own)

    def map(
        self, function: Callable[..., Any], items: Any, own: Any, *shared: Any, extra_bytes: int = 0
    ) -> Any:
        """`function(member, its first run's number, item, own, *shared)` for each group.

        `items` has an entry for each group, and `own` one for each member. `extra_bytes` is the
        memory that the function takes for a run, beyond that of simulating it.
        """

        def apply(group: tuple[Array, Array, Any], common: tuple[RunGroups, Any, Any]) -> Any:
            (index, first, item), (runs, own, shared) = group, common
            own = pick(own, self.batch, self.batch, index)
            return function(runs.member(index), first, item, own, *shared)

        env, policy = self.env, self.policy
        tables = memory.size_of((env, policy)) // math.prod(self.batch) if self.batch else 0
        indices, places = np.divmod(np.arange(self.groups, dtype=np.int32), self.per_member)
        return devices.batch_map(
            apply,
            (indices, places * self.width, items),
            (self, own, shared),
            item_bytes=self.width * (run_bytes(env, policy) + extra_bytes) + tables,
            in_step=tables < _LARGE,
            foreign=policy.foreign or env.foreign,
        )

    def by_run(self, tree: Any) -> Any:
        """Turns the axes (groups, width) of a result of `map` into (*batch, num_envs)."""

        def regroup(leaf: Array) -> Array:
            runs = leaf.reshape(*self.batch, self.per_member * self.width, *leaf.shape[2:])
            return lax.slice_in_dim(runs, 0, self.num_envs, axis=len(self.batch))

        return jax.tree.map(regroup, tree)

    def zeros(self, shapes: Any) -> Any:
        """Zeros for each run, given the shapes for one: (groups, width, ...)."""
        xp: Any = np if placement.is_outermost() else jnp
        return jax.tree.map(
            lambda x: xp.zeros((self.groups, self.width, *x.shape), x.dtype), shapes
        )

    def in_stretches(
        self, more: Callable[[Done, Any], tuple[Done, Result, Array]], done: Done, slots: int
    ) -> Result:
        """Calls `more(done, units)` until all groups say that its result is final.

        A unit is so many slots of each run. A call takes about a second, so that Ctrl-C is heard,
        but under `jit` there is only one.
        """
        if not placement.is_outermost():
            return more(done, np.int32(2**31 - 1))[1]
        units = max(1, _FIRST_STRETCH // (self.groups * self.width * self.env.gauge.width * slots))
        while True:
            began = time.perf_counter()
            done, result, is_over = more(done, np.int32(min(units, 2**31 - 1)))
            if devices.to_host(is_over).all():
                return result
            seconds = time.perf_counter() - began
            units = next_stretch(units, multihost.from_first(functools.partial(float, seconds)))
            if placement.device_count() > 1:  # or its sharding would compile a second program
                done = devices.to_host(done)
