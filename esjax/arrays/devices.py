"""Mapping a batch of independent runs onto devices.

A batch is sharded over all devices. Within a device, a CPU takes one item at a time, so that its
tables stay in cache and its loop compiles to one function. An accelerator takes as many items at
once as fit in memory.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from esjax.arrays import memory, placement
from esjax.arrays.indexing import VECTOR, padded

# Both contexts are part of jit's cache key. `with force_vectorized(True)` makes a CPU use the
# accelerator's strategy, which is how that strategy is tested.
force_vectorized = jax.make_user_context(False)
_sharded = jax.make_user_context(False)

# The least and the most runs in a group. LLVM unrolls a shorter loop instead of vectorising it.
_CPU_LANES = 64, 128
# The ideal runs times nodes in a group. More overflow the cache, and fewer are not worth a device.
_CPU_ENTRIES = 2048


def vectorized() -> bool:
    """Whether to use the accelerator's strategy (`vmap` over a batch) and not the CPU's."""
    return force_vectorized.value or placement.platform() != "cpu"


def precise(xp: Any = jnp) -> dict[str, Any]:
    """The arguments that keep a matrix product from falling to TF32 on a GPU. NumPy needs none."""
    return {"precision": "highest"} if xp is jnp else {}


def lanes(count: int, entries: int) -> tuple[int, int]:
    """Splits `count` runs of `entries` nodes into groups that step together: (groups, width)."""
    (fewest, most), cached = _CPU_LANES, max(VECTOR, _CPU_ENTRIES // entries)
    shared = min(placement.device_count(), math.ceil(count / cached))
    groups = max(shared, math.ceil(count / min(most, max(fewest, cached))))
    width = math.ceil(count / groups)
    # Pad to whole SIMD vectors, since the remainder of a loop runs as scalar code.
    return groups, padded(width) if width > VECTOR // 2 else width


def batch_map(
    function: Callable[[Any, Any], Any],
    items: Any,
    shared: Any,
    *,
    item_bytes: int,
    spread: bool = True,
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
      foreign: whether `function` runs a user's code, which may close over arrays that
        `shard_map` would refuse. The compiler then partitions the work itself.
    """
    mesh = Mesh(np.array(placement.devices()), ("batch",))
    by_device, whole = PartitionSpec("batch"), PartitionSpec()
    has_devices = placement.device_count() > 1 and not _sharded.value
    spread = spread and has_devices

    def local(items: Any, shared: Any) -> Any:
        count, free = _length(items), memory.budget() - 2 * memory.size_of(items)
        # Half of the free memory is kept for any `batch_map` nested inside.
        pieces = math.ceil(count / max(1, free // (2 * item_bytes))) if vectorized() else count
        shape = pieces, math.ceil(count / pieces)
        with _sharded(_sharded.value or spread), memory.grant(free // shape[1] - item_bytes):
            if not vectorized():
                return lax.map(lambda item: function(item, shared), items)
            cut = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), _filled(items, pieces))
            results = lax.map(lambda piece: jax.vmap(function, (0, None))(piece, shared), cut)
        return jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[2:])[:count], results)

    if not has_devices:
        return local(items, shared)
    # Replicate the results. Otherwise feeding them back in would change a sharding and recompile.
    if not spread:
        return lax.with_sharding_constraint(local(items, shared), NamedSharding(mesh, whole))
    filled = _filled(items, mesh.size)
    if foreign:
        parts = jax.tree.map(
            lambda x: x.reshape(mesh.size, len(x) // mesh.size, *x.shape[1:]), filled
        )
        parts = lax.with_sharding_constraint(parts, NamedSharding(mesh, by_device))
        results = jax.tree.map(
            lambda x: lax.collapse(x, 0, 2), jax.vmap(local, (0, None))(parts, shared)
        )
    else:
        specs: Any = {"in_specs": (by_device, whole), "out_specs": by_device}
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
