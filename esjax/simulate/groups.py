"""The runs of a measurement, cut into groups that go in step and that are spread over devices."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks, devices, memory, multihost, placement
from esjax.arrays.pytree import Pytree, is_traced, static
from esjax.arrays.stacking import common_batch, pick
from esjax.interface.gauge import Sums
from esjax.interface.simulator import AnyState, AnySystem, Simulator
from esjax.kernels.tracing import is_outermost
from esjax.policies.base import BuiltinPolicy, LearnedPolicy, Policy
from esjax.policies.padded import PaddedPolicy
from esjax.simulate.rollout import RolloutState, first_run, run_bytes
from esjax.simulate.schedule import PROBES

_BATCHED = "env", "policy", "key", "start"
_VECTOR = 16  # runs that fill a SIMD register; a device that gets fewer is no faster
_MOST_GROUPS = 16  # for each member and device, since each takes a copy of the member's arrays
_LARGE = 2**20  # bytes. With more in a member, the groups take turns, and so do those copies.
_FIRST_STRETCH = 2**23  # slots of a node, after which it is known how fast the policy is


class RunGroups(Pytree):
    """`num_envs` runs of each member of a batch of systems, policies, keys and given states.

    A *member* is one entry of that batch. It has `per_member` groups of `width` runs, of which the
    last few may be padding. A run's *lane* is its place in its group.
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
        """Checks the batch and the start, and chooses into how many groups to cut the runs."""
        start_shape: tuple[int, ...] = ()
        if start is not None:
            start, start_shape = _checked_start(env, start)
        shapes = env.batch_shape, policy.batch_shape, key_shape, start_shape
        batch = common_batch(**dict(zip(_BATCHED, shapes)))
        num_devices = placement.device_count()
        # Groups of about `PROBES` runs let all but the first sit out the probes of a warm-up. They
        # are cut smaller if devices would be idle, but to no fewer than `_VECTOR` runs.
        per_member = min(math.ceil(num_envs / PROBES), _MOST_GROUPS * num_devices)
        per_member = max(per_member, min(num_devices // math.prod(batch), num_envs // _VECTOR))
        return cls(env, policy, key, start, shapes, num_envs, per_member)

    @property
    def batch(self) -> tuple[int, ...]:
        return max(self.shapes, key=len)

    @property
    def groups(self) -> int:
        return math.prod(self.batch) * self.per_member

    @property
    def width(self) -> int:
        return math.ceil(self.num_envs / self.per_member)

    def first(self, number: Array, early: Array | int = 0) -> RolloutState:
        """A single member's run with this number, which begins `early` slots before the warm-up."""
        run = first_run(self.env, self.policy, self.key, number, early)
        return run if self.start is None else run._replace(state=self.start)

    def metrics(self, sums: Sums, weight: float = 1) -> Any:
        """The metrics of a single member's run, with the objective's multiplied by `weight`.

        The objective is NaN if a traced start, or a rule's traced number, was out of range.
        """
        factor, policy = jnp.float32(weight), self.policy
        if self.start is not None:
            for part, top in zip(*map(jax.tree.leaves, (self.start, _highest(self.env)))):
                factor = jnp.where(jnp.all((part >= 0) & (part <= top)), factor, jnp.nan)
        is_learned = isinstance(policy, LearnedPolicy | PaddedPolicy)
        if isinstance(policy, BuiltinPolicy) and not is_learned:  # a rule's bad number is NaN
            for number in jax.tree.leaves(policy):
                factor = jnp.where(jnp.isnan(number).any(), jnp.nan, factor)
        return self.env.gauge.summarize(sums, factor)

    def member(self, index: Array | int) -> "RunGroups":
        """The member at a flat index into the batch."""
        parts = zip(_BATCHED, self.shapes)
        own = {name: pick(getattr(self, name), shape, self.batch, index) for name, shape in parts}
        return dataclasses.replace(self, **own)

    def map(
        self, function: Callable[..., Any], items: Any, own: Any, *shared: Any, extra_bytes: int = 0
    ) -> Any:
        """`function(member, its first run's number, item, own, *shared)` for each group.

        `items` has an entry for each group, and for any spares, whose runs lie past `num_envs`.
        `own` has one for each member. `extra_bytes` is the memory that the function takes for a
        run, beyond that of simulating it.
        """

        def apply(group: tuple[Array, Array, Any], common: tuple[RunGroups, Any, Any]) -> Any:
            (index, first, item), (runs, own, shared) = group, common
            own = pick(own, self.batch, self.batch, index)
            return function(runs.member(index), first, item, own, *shared)

        env, policy = self.env, self.policy
        member_bytes = memory.size_of((env, policy)) // math.prod(self.batch) if self.batch else 0
        count = max(map(len, jax.tree.leaves(items)), default=self.groups)
        numbers = np.arange(count, dtype=np.int32)
        # Each group's member, and its place among that member's groups. Spares go to the last.
        indices = np.minimum(numbers, self.groups - 1) // self.per_member
        places = numbers - indices * self.per_member
        return devices.batch_map(
            apply,
            (indices, places * self.width, items),
            (self, own, shared),
            item_bytes=self.width * (run_bytes(env, policy) + extra_bytes) + member_bytes,
            in_step=member_bytes < _LARGE,
            foreign=policy.foreign or env.foreign,
        )

    def in_stretches(self, advance: Callable[..., Any], shared: Any, own: Any, slots: int) -> Any:
        """Calls `advance(progress, limit) -> (progress, results, is_over)` until all is over.

        The progress is what the runs of each group share, and what each run owns. Both begin as
        zeros, shaped like `shared` and `own`, so that no program is needed to make them. A call
        makes up to `limit` units of so many `slots`. It takes about a second, so that Ctrl-C is
        heard, but under `jit` there is only one.

        Returns:
          The last results, as (*batch, num_envs, ...). They are NumPy's unless they are traced.
        """

        def zeros(xp: Any, groups: int) -> tuple[Any, Any]:
            return (
                jax.tree.map(lambda x: xp.zeros(groups, x.dtype), shared),
                jax.tree.map(lambda x: xp.zeros((groups, self.width, *x.shape), x.dtype), own),
            )

        def by_run(leaf: Any) -> Any:
            """From (groups, width, ...) to (*batch, num_envs, ...), without spares or padding."""
            runs = leaf[: self.groups].reshape(
                *self.batch, self.per_member * self.width, *leaf.shape[2:]
            )
            return runs[*[slice(None)] * len(self.batch), : self.num_envs]

        if not is_outermost():
            _, results, _ = advance(zeros(jnp, self.groups), np.int32(2**31 - 1))  # with no limit
            return jax.tree.map(by_run, results)
        # Spare groups even out the devices here, since XLA would compile a pad for each array.
        spares = -self.groups % placement.device_count()
        progress = zeros(np, self.groups + spares)
        node_slots_per_unit = self.groups * self.width * self.env.gauge.width * slots
        limit = max(1, _FIRST_STRETCH // node_slots_per_unit)
        while True:
            began = time.perf_counter()
            progress, results, is_over = advance(progress, np.int32(min(limit, 2**31 - 1)))
            if devices.to_host(is_over).all():
                return jax.tree.map(by_run, devices.to_host(results))
            seconds = time.perf_counter() - began
            seconds = multihost.from_first(functools.partial(float, seconds))  # so that hosts agree
            limit = devices.next_stretch(limit, seconds)
            if placement.device_count() > 1:  # or its sharding would compile a second program
                progress = devices.to_host(progress)


def _checked_start(env: Simulator, state: AnyState) -> tuple[AnyState, tuple[int, ...]]:
    """A user's state in int32, and the shape of its batch. A part without that shape is shared."""
    structure: Any
    highest, structure = jax.tree.flatten_with_path(_highest(env))
    try:
        leaves = structure.flatten_up_to(state)
    except (ValueError, TypeError):
        raise checks.refuse("start", "a state like that of env.reset(key)", state) from None
    xp: Any = jnp if is_traced(leaves) else np
    parts = [xp.asarray(part) for part in leaves]
    # Each part's shape in a single state. The batch is the longest run of axes before those.
    shapes = [top.shape[len(env.batch_shape) :] for _, top in highest]
    batch = max((x.shape[: x.ndim - len(shape)] for x, shape in zip(parts, shapes)), key=len)
    common_batch(env=env.batch_shape, start=batch)
    int32_parts = []
    for part, shape, (path, top) in zip(parts, shapes, highest):
        name, full_shape = f"start{jax.tree_util.keystr(path)}", (*batch, *shape)
        if part.dtype.kind not in "iu" or part.shape not in (shape, full_shape):
            raise checks.refuse(name, f"whole numbers of shape {full_shape}", part)
        part = xp.broadcast_to(part, full_shape)
        # Compiled code cannot raise, so there `RunGroups.metrics` marks the cost instead.
        if not is_traced((part, top)):
            is_above = _by_member(part, batch) > _by_member(top, env.batch_shape)
            if part.min() < 0 or is_above.any():
                raise checks.refuse(name, f"from 0 to {top.tolist()}", part.tolist())
        int32_parts.append(part.astype(np.int32))
    return jax.tree.unflatten(structure, int32_parts), batch


def _by_member(array: Array, batch: tuple[int, ...]) -> np.ndarray:
    """The array with its batch axes reversed, so that broadcasting lines them up from the left."""
    return np.moveaxis(np.asarray(array).reshape((*batch, -1)).T, 0, -1)


@jax.jit
def _highest(env: Simulator) -> AnyState:
    """For each member of a stack, the state in which every part has its greatest value."""
    if env.batch_shape:
        return jax.vmap(_highest)(env)
    return env.gauge.highest(env.reset(jax.random.key(0)))
