"""The one place that decides how a batch of independent runs meets the hardware.

A batch is sharded over all devices. Within a device, a CPU takes one run at a time, so that its
tables stay in cache and its loop compiles to one kernel. An accelerator takes as many at once as
fit in memory.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from esjax.model import checks
from esjax.model.indexing import FEW_NODES, VECTOR, padded

# Both are part of jit's cache key. `with force_vectorized(True)` gives a CPU the strategy of an
# accelerator, which is how that strategy is tested.
force_vectorized = jax.make_user_context(False)
_sharded = jax.make_user_context(False)

_CPU_LANES = 128
_CPU_QUEUES = 2048  # in a group, so that it stays in cache
ACCELERATOR_BYTES = 2**31  # for one piece of a batch; well within any current GPU


def vectorized() -> bool:
    """Whether the runs on a device go side by side."""
    return force_vectorized.value or jax.default_backend() != "cpu"


def lanes(count: int, nodes: int) -> tuple[int, int]:
    """Cuts `count` simulations into (groups, lanes); the lanes of a group step together."""
    groups = math.ceil(count / min(_CPU_LANES, max(VECTOR, _CPU_QUEUES // nodes)))
    width = math.ceil(count / groups)
    return groups, padded(width) if width > VECTOR // 2 else width  # odd lanes run one by one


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
      item_bytes: about how much memory one call takes.
      spread: false leaves the devices to a `batch_map` inside `function`.
      foreign: whether `function` runs a user's code, which may close over arrays that
        `shard_map` would refuse. The compiler then parts the work.
    """
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    by_device, whole = PartitionSpec("batch"), PartitionSpec()
    has_devices = jax.device_count() > 1 and not _sharded.value
    spread = spread and has_devices

    def local(items: Any, shared: Any) -> Any:
        with _sharded(_sharded.value or spread):
            if not vectorized():
                return lax.map(lambda item: function(item, shared), items)
            count = _length(items)
            pieces = math.ceil(count / max(1, ACCELERATOR_BYTES // item_bytes))
            shape = pieces, math.ceil(count / pieces)
            cut = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), _filled(items, pieces))
            results = lax.map(lambda piece: jax.vmap(function, (0, None))(piece, shared), cut)
        return jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[2:])[:count], results)

    if not has_devices:
        return local(items, shared)
    if not spread:  # on every device, as results that are fed back must be, or it compiles again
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
    """Repeats the last item until their number is a multiple."""
    count = _length(items)
    places = np.minimum(np.arange(count + -count % multiple), count - 1)
    return jax.tree.map(lambda leaf: leaf[places], items) if len(places) > count else items


def one_kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, compiles `loop(carry, *others)` to one function, not to a call for each operation.

    That is several times faster for a loop over small arrays. XLA does it unasked only for tiny
    loops, and cannot do it for scatters, sorts or callbacks, so `loop` must have none. It must
    take every array as an argument, and use all of `carry`. Under `vmap` it runs once for each
    element.
    """
    if vectorized():
        return loop

    @jax.custom_batching.sequential_vmap
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        carried = sum(leaf.size > 0 for leaf in jax.tree.leaves(args[0]))

        def kernel(flat: list[Array]) -> Any:
            given = iter(flat)
            every = [next(given).reshape(x.shape) if x.size else jnp.zeros_like(x) for x in leaves]
            # XLA 0.10 aborts on such a function if an argument goes unread, so each is read.
            return loop(*jax.tree.unflatten(structure, every)), [x[0] == 0 for x in flat[carried:]]

        # Tables go in flat, or each read would divide its index back into coordinates.
        # The barrier keeps constants from being folded in, which would leave them unread too.
        flat = lax.optimization_barrier([leaf.ravel() for leaf in leaves if leaf.size])
        results = jax.jit(kernel)(flat)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]

    return call


def by_rows(carry: Any, ndim: int) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Functions that split each short array of `ndim` axes into its rows, and join them again.

    A loop that carries the rows does not restack them in every round.
    """
    leaves, structure = jax.tree.flatten(carry)
    short = [leaf.ndim == ndim and 0 < len(leaf) <= FEW_NODES for leaf in leaves]

    def split(tree: Any) -> list[Any]:
        return [list(x) if cut else x for x, cut in zip(jax.tree.leaves(tree), short)]

    def join(rows: list[Any]) -> Any:
        return jax.tree.unflatten(
            structure, [jnp.stack(x) if cut else x for x, cut in zip(rows, short)]
        )

    return split, join


def common_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The batch shape of arguments whose batch axes line up from the left."""
    longest = max(shapes.values(), key=len)
    for name, shape in shapes.items():
        if shape != longest[: len(shape)]:
            raise checks.InputError(
                f"{name}: has batch shape {shape}, which does not line up with {longest}; "
                "stack the same number of each"
            )
    return longest


def pick(tree: Any, own: tuple[int, ...], batch: tuple[int, ...], index: Array | int) -> Any:
    """The part of `tree`, of batch shape `own`, for a flat index into the whole batch."""
    if not own:
        return tree
    index = index // math.prod(batch[len(own) :])
    return jax.tree.map(lambda leaf: jnp.reshape(leaf, (-1, *leaf.shape[len(own) :]))[index], tree)


def to_host(tree: Any) -> Any:
    """The same tree in NumPy arrays, gathered from every process that holds a part."""

    def fetch(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            leaf = multihost_utils.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(fetch, tree)
