"""Mapping a batch of independent runs onto devices.

A batch is sharded over all devices. Each then takes as many items at once as fit in its memory.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from esjax import kernels
from esjax.arrays import memory, placement

Tree = TypeVar("Tree")

# Both contexts are part of jit's cache key. `with force_vectorized(True)` makes a CPU use the
# accelerator's strategy, which is how that strategy is tested.
force_vectorized = jax.make_user_context(False)
_sharded = jax.make_user_context(False)  # true within the work of one device out of several

_BLOCK = 64  # iterations between two checks of a traced loop condition on an accelerator
_STRETCH_SECONDS = 0.8  # Python must get its turn often, or Ctrl-C could not stop a long run
_MOST_GROWTH = 1000  # the factor by which one call of a long run may be longer than the last


def vectorized() -> bool:
    """Whether all work on a batch goes under `vmap`, as on an accelerator."""
    return force_vectorized.value or placement.platform() != "cpu"


def precise(xp: ModuleType = jnp) -> dict[str, Any]:
    """The arguments that keep a matrix product from falling to TF32 on a GPU. NumPy needs none."""
    return {"precision": "highest"} if xp is jnp else {}


def _launches() -> bool:
    """Whether each operation of a slot is a launch on an accelerator, and not part of a kernel."""
    return vectorized() and not kernels.enabled("gpu")


def unroll(most: int = 32) -> int:
    """The `unroll` of a loop within a slot: `most` where operations are launches, or else 1."""
    return most if _launches() else 1


def repeat(body: Callable[[Tree], Tree], carry: Tree, count: jax.Array) -> Tree:
    """Applies `body` a traced number of times.

    An accelerator's host must read back the condition of a loop whose length is traced. There the
    loop therefore goes in blocks of a fixed length, and the iterations past the end are masked.
    """
    if not _launches():
        return lax.fori_loop(jnp.int32(0), count, lambda _, carry: body(carry), carry)

    def block(block_index: jax.Array, carry: Tree) -> Tree:
        def masked(carry: Tree, i: jax.Array) -> tuple[Tree, None]:
            is_real = block_index * _BLOCK + i < count
            return jax.tree.map(functools.partial(jnp.where, is_real), body(carry), carry), None

        return lax.scan(masked, carry, jnp.arange(_BLOCK, dtype=jnp.int32))[0]

    return lax.fori_loop(jnp.int32(0), (count - 1) // _BLOCK + 1, block, carry)


def mapped(function: Callable[..., Any], *items: Any) -> Any:
    """`vmap` for a function with a while loop. A CPU maps sequentially, so each can stop early."""
    return jax.vmap(function)(*items) if vectorized() else lax.map(lambda x: function(*x), items)


def next_stretch(count: int, seconds: float, overhead: float = 0.0) -> int:
    """How many steps the next call of a long run should make, given the last one's steps and time.

    `overhead` is the seconds of a call that makes none, which should stay a small share.
    """
    target_seconds = max(_STRETCH_SECONDS, 4 * overhead)
    work_seconds = max(seconds - overhead, seconds / 4)  # positive even if `overhead` is too high
    return max(1, int(count * min(target_seconds / work_seconds, _MOST_GROWTH)))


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
    has_free_devices = placement.device_count() > 1 and not _sharded.value
    mesh = Mesh(np.array(placement.devices()), ("batch",))
    by_device, replicated = PartitionSpec("batch"), PartitionSpec()

    def on_one_device(items: Any, shared: Any) -> Any:
        with _sharded(_sharded.value or (has_free_devices and spread)):
            return _in_pieces(lambda item: function(item, shared), items, item_bytes, in_step)

    if not has_free_devices:
        return on_one_device(items, shared)
    if not spread:
        # Replicate the results. Otherwise feeding them back would change a sharding and recompile.
        results = on_one_device(items, shared)
        return lax.with_sharding_constraint(results, NamedSharding(mesh, replicated))
    parts = _cut(items, mesh.size)
    if foreign:
        parts = lax.with_sharding_constraint(parts, NamedSharding(mesh, by_device))
        return _rejoined(jax.vmap(on_one_device, (0, None))(parts, shared), _length(items))
    specs: Any = {"in_specs": (by_device, replicated), "out_specs": by_device, "check_vma": False}
    padded_items = _rejoined(parts)  # a multiple of the devices, as `shard_map` needs
    results = jax.shard_map(on_one_device, mesh=mesh, **specs)(padded_items, shared)
    return jax.tree.map(lambda leaf: leaf[: _length(items)], results)


def _in_pieces(function: Callable[[Any], Any], items: Any, item_bytes: int, in_step: bool) -> Any:
    """Maps over the items on one device, with as many at once as its memory allows."""
    count, free_bytes = _length(items), memory.budget() - 2 * memory.size_of(items)
    if not (in_step or vectorized()):
        with memory.grant(free_bytes - item_bytes):
            return lax.map(function, items)
    # Half of the free memory is kept for any `batch_map` nested inside.
    most_at_once = max(1, free_bytes // (2 * item_bytes))
    pieces = math.ceil(count / most_at_once)
    piece_length = math.ceil(count / pieces)
    with memory.grant(free_bytes // piece_length - item_bytes):
        if pieces == 1:
            return jax.vmap(function)(items)
        return _rejoined(lax.map(jax.vmap(function), _cut(items, pieces)), count)


def _length(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])


def _cut(items: Tree, pieces: int) -> Tree:
    """The items with the axes (pieces, items in a piece). The last item fills any spare places."""
    count = _length(items)
    padding = -count % pieces
    places = np.minimum(np.arange(count + padding), count - 1)
    padded_items = jax.tree.map(lambda leaf: leaf[places], items) if padding else items
    return jax.tree.map(lambda x: x.reshape(pieces, len(x) // pieces, *x.shape[1:]), padded_items)


def _rejoined(pieces: Tree, count: int | None = None) -> Tree:
    """Undoes `_cut`, and keeps the first `count` items."""
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], pieces)


def is_key(leaf: object) -> bool:
    """Whether the leaf is an array of typed random keys, which NumPy cannot hold."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def keys_as_words(tree: Tree) -> Tree:
    """The same tree with each typed key as its plain words."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, tree)


def words_as_keys(tree: Tree, like: Any) -> Tree:
    """Undoes `keys_as_words`, in the places where `like` has keys."""

    def wrap(leaf: Any, key: Any) -> Any:
        return (
            jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(key)) if is_key(key) else leaf
        )

    return jax.tree.map(wrap, tree, like)


def placed_like(array: np.ndarray, leaf: jax.Array) -> jax.Array:
    """The inverse of `to_host`. The array is sharded like `leaf`, so nothing is recompiled."""
    sharding = keys_as_words(leaf).sharding
    placed = jax.make_array_from_callback(array.shape, sharding, array.__getitem__)
    return words_as_keys(placed, leaf)


def first_rows(tree: Tree, count: int) -> Tree:
    """The first `count` rows of each array.

    The result is on the host, since an uneven number of rows cannot be sharded, and each device
    would hold all of them.
    """

    def cut(leaf: Any) -> Any:
        if len(leaf) == count or not isinstance(leaf, jax.Array):
            return leaf[:count]
        with placement.on_host_if(True, reason="", note=lambda _: None):
            return words_as_keys(jnp.asarray(to_host(leaf)[:count]), leaf)

    return jax.tree.map(cut, tree)


def to_host(tree: Any) -> Any:
    """Copies a tree to NumPy, gathering shards from other processes. Keys become uint32 data."""

    def fetch(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            leaf = multihost_utils.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(fetch, keys_as_words(tree))
