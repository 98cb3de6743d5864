"""Batches of environments, policies and learners."""

import math
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks
from esjax.arrays.alias import AliasTable
from esjax.arrays.pytree import is_traced

T = TypeVar("T")


def stack(items: Iterable[T]) -> T:
    """Joins environments, policies or learners that differ only in numbers along a new first axis.

    `evaluate` and `train` take the result as it is, and so does `jax.vmap`. Items that hold no
    numbers, such as `Greedy`, get no axis, and go with any batch.
    """
    items = list(items)
    if len({signature(item) for item in items}) != 1:
        raise checks.InputError(
            "items: must be one or more that differ only in rates, weights and other numbers; "
            "sizes, kinds and conversions cannot vary within a batch"
        )
    return jax.tree.map(_join, *items, is_leaf=_is_table)


def signature(item: Any) -> Any:
    """A hashable value that is equal for items that can be stacked."""
    leaves, structure = jax.tree.flatten(item, is_leaf=_is_table)
    shapes = (leaf.entries.shape[:-1] if _is_table(leaf) else jnp.shape(leaf) for leaf in leaves)
    return structure, tuple(shapes)


def _is_table(node: Any) -> bool:
    return isinstance(node, AliasTable)


def _join(*leaves: Any) -> Any:
    if not _is_table(leaves[0]):
        return jnp.stack(leaves) if is_traced(leaves) else jnp.asarray(np.stack(leaves))
    columns = max(table.entries.shape[-1] for table in leaves)
    return AliasTable(_join(*(_widen(table.entries, columns) for table in leaves)))


def _widen(entries: Any, columns: int) -> Any:
    if entries.shape[-1] == columns:
        return entries
    rows = list(np.asarray(entries).reshape(-1, entries.shape[-1]))
    return AliasTable.of(rows, columns).entries.reshape(*entries.shape[:-1], columns)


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
