"""Mapping a batch of independent runs onto devices.

A batch is sharded over all devices. Each then takes as many items at once as fit in its memory.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from esjax import kernels
from esjax.arrays import memory, placement

# Both contexts are part of jit's cache key. `with force_vectorized(True)` makes a CPU use the
# accelerator's strategy, which is how that strategy is tested.
force_vectorized = jax.make_user_context(False)
_sharded = jax.make_user_context(False)

_BLOCK = 64  # iterations between two checks of a traced loop condition on an accelerator


def vectorized() -> bool:
    """Whether all work on a batch goes under `vmap`, as on an accelerator."""
    return force_vectorized.value or placement.platform() != "cpu"


def precise(xp: Any = jnp) -> dict[str, Any]:
    """The arguments that keep a matrix product from falling to TF32 on a GPU. NumPy needs none."""
    return {"precision": "highest"} if xp is jnp else {}


def _launches() -> bool:
    """Whether each operation of a slot is a launch on an accelerator, and not part of a kernel."""
    return vectorized() and not kernels.enabled("gpu")


def unroll(most: int = 32) -> int:
    """The `unroll` of a loop within a slot. An accelerator pays for launches in each iteration."""
    return most if _launches() else 1


def repeat(body: Callable[[Any], Any], carry: Any, count: jax.Array) -> Any:
    """Applies `body` a traced number of times.

    An accelerator's host must read back the condition of a loop whose length is traced. There the
    loop therefore goes in blocks of a fixed length, and the iterations past the end are masked.
    """
    if not _launches():
        return lax.fori_loop(jnp.int32(0), count, lambda _, carry: body(carry), carry)

    def block(number: jax.Array, carry: Any) -> Any:
        def masked(carry: Any, i: jax.Array) -> tuple[Any, None]:
            is_real = number * _BLOCK + i < count
            return jax.tree.map(functools.partial(jnp.where, is_real), body(carry), carry), None

        return lax.scan(masked, carry, jnp.arange(_BLOCK, dtype=jnp.int32))[0]

    return lax.fori_loop(jnp.int32(0), -(-count // _BLOCK), block, carry)


def mapped(function: Callable[..., Any], *items: Any) -> Any:
    """`vmap` for a function with a while loop. A CPU maps sequentially, so each can stop early."""
    return jax.vmap(function)(*items) if vectorized() else lax.map(lambda x: function(*x), items)


def batch_map(
    function: Callable[[Any, Any], Any],
    items: Any,
    shared: Any,
    *,
    item_bytes: int,
    spread: bool = True,
    in_step: bool = True,
    foreign: bool = False,
) -> Any:
    """`function(item, shared)` for each item along the first axis of `items`.

    Args:
      function: the work for one item.
      items: arrays with a common first axis, of any length.
      shared: arrays that every item may read.
      item_bytes: the memory that one call takes at least. It may use more for a `batch_map` of
        its own, which gets an equal share of what is left of the budget.
      spread: false leaves the devices to a `batch_map` inside `function`.
      in_step: false has a CPU take the items one by one, and not under `vmap`. That is faster for
        work that is a batch itself, or that branches.
      foreign: whether `function` runs a user's code, which may close over arrays that
        `shard_map` would refuse. The compiler then partitions the work itself.
    """
    mesh = Mesh(np.array(placement.devices()), ("batch",))
    has_devices = placement.device_count() > 1 and not _sharded.value
    spread, in_step = spread and has_devices, in_step or vectorized()

    def local(items: Any, shared: Any) -> Any:
        def apply(item: Any) -> Any:
            return function(item, shared)

        count, free = _length(items), memory.budget() - 2 * memory.size_of(items)
        # Half of the free memory is kept for any `batch_map` nested inside.
        pieces = math.ceil(count / max(1, free // (2 * item_bytes))) if in_step else count
        shape = pieces, math.ceil(count / pieces)
        with _sharded(_sharded.value or spread), memory.grant(free // shape[1] - item_bytes):
            if not in_step:
                return lax.map(apply, items)
            if pieces == 1:
                return jax.vmap(apply)(items)
            cut = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), _filled(items, pieces))
            results = lax.map(jax.vmap(apply), cut)
        return jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[2:])[:count], results)

    if not has_devices:
        return local(items, shared)
    if not spread:
        # Replicate the results. Otherwise feeding them back would change a sharding and recompile.
        return lax.with_sharding_constraint(
            local(items, shared), NamedSharding(mesh, PartitionSpec())
        )
    filled, by_device = _filled(items, mesh.size), PartitionSpec("batch")
    if foreign:
        parts = jax.tree.map(
            lambda x: x.reshape(mesh.size, len(x) // mesh.size, *x.shape[1:]), filled
        )
        parts = lax.with_sharding_constraint(parts, NamedSharding(mesh, by_device))
        results = jax.vmap(local, (0, None))(parts, shared)
        results = jax.tree.map(lambda x: lax.collapse(x, 0, 2), results)
    else:
        specs: Any = {"in_specs": (by_device, PartitionSpec()), "out_specs": by_device}
        results = jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(filled, shared)
    return jax.tree.map(lambda leaf: leaf[: _length(items)], results)


def _length(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])


def _filled(items: Any, multiple: int) -> Any:
    """Pads the items, by repeating the last, until their number is a multiple of `multiple`."""
    count = _length(items)
    places = np.minimum(np.arange(count + -count % multiple), count - 1)
    return jax.tree.map(lambda leaf: leaf[places], items) if len(places) > count else items


def is_key(leaf: Any) -> bool:
    """Whether the leaf is an array of typed random keys, which NumPy cannot hold."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def keys_as_words(tree: Any) -> Any:
    """The same tree with each typed key as its plain words."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, tree)


def placed_like(array: np.ndarray, leaf: Any) -> jax.Array:
    """The inverse of `to_host`. The array is sharded like `leaf`, so nothing is recompiled."""
    placed = jax.make_array_from_callback(
        array.shape, keys_as_words(leaf).sharding, array.__getitem__
    )
    return (
        jax.random.wrap_key_data(placed, impl=jax.random.key_impl(leaf)) if is_key(leaf) else placed
    )


def first_rows(tree: Any, count: int) -> Any:
    """The first `count` rows of each array.

    The result is on the host, since an uneven number of rows cannot be sharded, and each device
    would hold all of them.
    """

    def cut(leaf: Any) -> Any:
        if len(leaf) == count or not isinstance(leaf, jax.Array):
            return leaf[:count]
        with placement.on_host_if(True, "", lambda _: None):
            rows = jnp.asarray(to_host(leaf)[:count])
            return (
                jax.random.wrap_key_data(rows, impl=jax.random.key_impl(leaf))
                if is_key(leaf)
                else rows
            )

    return jax.tree.map(cut, tree)


def to_host(tree: Any) -> Any:
    """Copies a tree to NumPy, gathering shards from other processes. Keys become uint32 data."""

    def fetch(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            leaf = multihost_utils.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(fetch, keys_as_words(tree))
