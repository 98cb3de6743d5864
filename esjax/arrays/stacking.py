"""Batches of pytrees: stacking them, aligning their batch axes, and indexing them."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks
from esjax.arrays.pytree import Pytree, is_traced, static

T = TypeVar("T")


class Resizable(Pytree):
    """A subtree whose size may differ between the items of a stack, since it can be padded."""

    def form(self) -> Hashable:
        """A hashable description of what must still be equal for the parts to be stacked."""

    @classmethod
    def widened(cls, parts: Sequence[Self]) -> Sequence[Self]:
        """The same parts, padded to a common size."""
        raise NotImplementedError


class Extent(Resizable):
    """The static bounds of a traced count. In a stack, they widen to cover every item's."""

    least: int = static()
    most: int = static()

    @classmethod
    def widened(cls, parts: Sequence[Self]) -> Sequence[Self]:
        return [cls(min(x.least for x in parts), max(x.most for x in parts))] * len(parts)


def stack_trees(items: Iterable[T]) -> T:
    """Joins trees that differ only in their leaves along a new first axis."""
    items = list(items)
    if len({signature(item) for item in items}) != 1:
        raise checks.InputError(
            "items: must be one or more that differ only in rates, weights and other numbers; "
            "sizes and kinds cannot vary within a batch, except for the size of a battery"
        )
    return jax.tree.map(_join, *items, is_leaf=_is_resizable)


def signature(item: object) -> Hashable:
    """A hashable value that is equal for items that can be stacked."""
    leaves, structure = jax.tree.flatten(item, is_leaf=_is_resizable)
    return structure, tuple(x.form() if _is_resizable(x) else jnp.shape(x) for x in leaves)


def _is_resizable(part: object) -> bool:
    return isinstance(part, Resizable)


def _join(*parts: Any) -> Any:
    """Stacks the items' leaves at one place, or their `Resizable` subtrees after padding them."""
    if _is_resizable(parts[0]):
        return jax.tree.map(_join, *parts[0].widened(parts))
    return stack_arrays(parts)


def stack_arrays(parts: Sequence[Any]) -> Array:
    """`jnp.stack`, but in NumPy unless a part is traced, so that nothing is compiled."""
    return jnp.stack(parts) if is_traced(parts) else jnp.asarray(np.stack(parts))


def checked_numbers(settings: object, **highs: float) -> dict[str, Any]:
    """Checks that the named attributes lie in [0, high], and broadcasts them to one shape."""
    found = {name: checks.reals(name, getattr(settings, name), high=x) for name, x in highs.items()}
    shapes = {name: np.shape(x) for name, x in found.items() if np.ndim(x)}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise checks.refuse(", ".join(shapes), "batches of one shape", shapes) from None
    xp = jnp if is_traced(found) else np
    return {name: xp.broadcast_to(x, shape) if shape else x for name, x in found.items()}


def common_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The broadcast batch shape of arguments whose batch axes are aligned from the left."""
    longest = max(shapes.values(), key=len)
    for name, shape in shapes.items():
        if shape != longest[: len(shape)]:
            raise checks.InputError(
                f"{name}: has batch shape {shape}, which does not line up with {longest}; "
                "stack the same number of each"
            )
    return longest


def index_batch(tree: T, batch: tuple[int, ...], index: Any) -> T:
    """`tree[index]`, as NumPy would index an array of the batch's shape."""
    if not is_traced(index):  # JAX would clamp an index that is out of range
        np.empty(batch, bool)[index]  # raises NumPy's IndexError
    index = index if isinstance(index, tuple) else (index,)
    # Index a leaf's own axes explicitly, so that an ellipsis spans only the batch axes.
    return jax.tree.map(lambda x: x[*index, *[slice(None)] * (np.ndim(x) - len(batch))], tree)


def pick(tree: T, own: tuple[int, ...], batch: tuple[int, ...], index: Array | int) -> T:
    """The member of `tree`, whose batch shape is `own`, at a flat index into the whole `batch`."""
    if not own:
        return tree
    # `own` is the leading axes of `batch`, so dividing drops the place along the others.
    index = index // math.prod(batch[len(own) :])
    return jax.tree.map(lambda leaf: jnp.reshape(leaf, (-1, *leaf.shape[len(own) :]))[index], tree)
