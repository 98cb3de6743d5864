"""Immutable dataclasses that JAX can pass through `jit`, `vmap` and `scan`."""

import contextlib
import dataclasses
import reprlib
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from esjax.kernels.tracing import Tracer


class _ShortRepr(reprlib.Repr):
    """Shows an array of more than a few numbers by its type and shape."""

    def repr_instance(self, x: object, level: int) -> str:
        if not isinstance(x, np.ndarray | np.generic | jax.Array) or is_traced(x):
            return super().repr_instance(x, level)
        if x.size <= self.maxlist and jax.numpy.issubdtype(x.dtype, np.number):
            return np.array2string(np.asarray(x), separator=", ")
        return f"{x.dtype}{list(x.shape)}"


_SHORT = _ShortRepr()
_SHORT.maxother = _SHORT.maxstring = 120


def short_repr(value: Any, names: Iterable[str] | None = None) -> str:
    """A repr of some attributes, or of a named tuple's fields, that fits in a notebook's cell."""
    fields = value._fields if names is None else names
    shown = ", ".join(f"{name}={_SHORT.repr(getattr(value, name, None))}" for name in fields)
    return f"{type(value).__name__}({shown})"


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, such as a size. The others are traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Makes each subclass a frozen dataclass and registers it with JAX.

    JAX rebuilds a tree without calling `__init__`, so `__post_init__` only ever checks what a
    user passed. A field that holds text or a function, such as an optax schedule, is static.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __repr__(self) -> str:
        return short_repr(self, (x.name for x in dataclasses.fields(self) if x.repr))

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Hashable]:
        """The traced fields as children, and their names and the static fields as structure.

        A field is static if it is declared so, or holds text or a callable that is no `Pytree`.
        """
        traced, static_fields = {}, {}
        layouts = vars(self).get("_layouts", {})  # by field, how `_unflatten` found it split
        for field in dataclasses.fields(self):
            value, is_static = vars(self)[field.name], field.metadata.get("static")
            if not is_static:
                value = self._as_child(value, layouts.get(field.name))
            is_function = callable(value) and not isinstance(value, Pytree)
            if is_static or is_function or isinstance(value, str):
                static_fields[field.name] = value
            else:
                traced[field.name] = value
        children = [(jax.tree_util.GetAttrKey(name), value) for name, value in traced.items()]
        return children, (tuple(traced), tuple(static_fields.items()))

    @staticmethod
    def _as_child(tree: Any, layout: Any) -> Any:
        """A field as a child. A policy may make it `Partitioned`, by any earlier `layout`."""
        return tree

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        """Undoes `_flatten`. A `Partitioned` field is made whole, and how it was split is kept."""
        traced_names, static_fields = structure
        tree = object.__new__(cls)
        fields = dict(zip(traced_names, children))
        if split_fields := {name: x for name, x in fields.items() if isinstance(x, Partitioned)}:
            layouts = {name: (x.others, x.structure) for name, x in split_fields.items()}
            fields |= {name: x.whole() for name, x in split_fields.items()} | {"_layouts": layouts}
        tree._set(**fields, **dict(static_fields))
        return tree

    def _set(self, **fields: Any) -> None:
        """Fills in fields during construction."""
        vars(self).update(fields)


def same_structure(first: object, second: object) -> bool:
    """Whether two trees differ only in their leaves."""
    return len({jax.tree.structure(first), jax.tree.structure(second)}) == 1


def is_traced(tree: object) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be read."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


class Partitioned(Pytree):
    """Any tree, split into the leaves that JAX can trace and those that it cannot."""

    numbers: tuple[Any, ...]  # the leaves, with None in place of the others
    others: tuple[Any, ...] = static()  # the leaves, with None in place of the numbers
    structure: Any = static()

    @classmethod
    def if_mixed(cls, tree: Any, layout: Any = None) -> Any:
        """The tree as it is if all of it can be traced, and otherwise its two parts.

        Functions and strings cannot be traced. Within a callable, such as a `Partial` or a neural
        network, whole numbers are not traced either, since they are usually sizes. A `layout` is
        the `(others, structure)` of an earlier split of this tree.
        """
        if isinstance(tree, Pytree):
            return tree
        if layout:
            # JAX rebuilds trees with axis numbers, flags or None for leaves, and expects the same
            # structure back. So a tree that it has rebuilt is split as it was before.
            others, structure = layout
            with contextlib.suppress(ValueError):  # it has since been changed in place
                is_fixed = [leaf is not None for leaf in others]
                return cls._split(structure.flatten_up_to(tree), is_fixed, structure)
        leaves, structure = jax.tree.flatten(tree)
        fixed_types = (str, int) if callable(tree) else (str,)
        is_fixed = [callable(leaf) or isinstance(leaf, fixed_types) for leaf in leaves]
        return cls._split(leaves, is_fixed, structure) if callable(tree) or any(is_fixed) else tree

    @classmethod
    def _split(cls, leaves: list[Any], is_fixed: list[bool], structure: Any) -> "Partitioned":
        numbers = tuple(None if fixed else leaf for leaf, fixed in zip(leaves, is_fixed))
        others = tuple(leaf if fixed else None for leaf, fixed in zip(leaves, is_fixed))
        return cls(numbers, others, structure)

    def whole(self) -> Any:
        """Reassembles the original tree."""
        leaves = [x if y is None else y for x, y in zip(self.numbers, self.others)]
        return jax.tree.unflatten(self.structure, leaves)
