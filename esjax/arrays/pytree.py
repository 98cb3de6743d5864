"""Immutable dataclasses that JAX can pass through `jit`, `vmap` and `scan`."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, such as a size. The others are traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Makes each subclass a frozen dataclass and registers it with JAX.

    JAX rebuilds a tree without calling `__init__`, so `__post_init__` only ever checks what a
    user passed. A field that holds a function, such as an optax schedule, is static.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        traced, fixed = {}, {}
        for field in dataclasses.fields(self):
            value = vars(self)[field.name]
            value = value if field.metadata.get("static") else self._as_child(value)
            if field.metadata.get("static") or (callable(value) and not isinstance(value, Pytree)):
                fixed[field.name] = value
            else:
                traced[field.name] = value
        children = [(jax.tree_util.GetAttrKey(name), value) for name, value in traced.items()]
        return children, (tuple(traced), tuple(fixed.items()))

    @staticmethod
    def _as_child(tree: Any) -> Any:
        """A hook that converts a non-static field before it becomes a child of the tree."""
        return tree

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        traced, fixed = structure
        tree = object.__new__(cls)
        children = (x.whole() if isinstance(x, Partitioned) else x for x in children)
        tree._set(**dict(zip(traced, children)), **dict(fixed))
        return tree

    def _set(self, **fields: Any) -> None:
        """Fills in fields during construction."""
        vars(self).update(fields)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class Partitioned(Pytree):
    """Any tree, split into the leaves that JAX can trace and those that it cannot."""

    numbers: tuple[Any, ...]  # the leaves, with None in place of the others
    others: tuple[Any, ...] = static()
    structure: Any = static()

    @classmethod
    def if_mixed(cls, tree: Any) -> Any:
        """The tree as it is if all of it can be traced, and otherwise its two parts.

        Functions and strings cannot be traced. Within a callable, such as a `Partial` or a neural
        network, whole numbers are not traced either, since they are usually sizes.
        """
        if isinstance(tree, Pytree):
            return tree
        leaves, structure = jax.tree.flatten(tree)
        kinds = (str, int) if callable(tree) else (str,)
        fixed = [callable(leaf) or isinstance(leaf, kinds) for leaf in leaves]
        if not (callable(tree) or any(fixed)):
            return tree
        numbers = tuple(None if flag else leaf for leaf, flag in zip(leaves, fixed))
        return cls(numbers, tuple(x if flag else None for x, flag in zip(leaves, fixed)), structure)

    def whole(self) -> Any:
        """Reassembles the original tree."""
        leaves = [x if y is None else y for x, y in zip(self.numbers, self.others)]
        return jax.tree.unflatten(self.structure, leaves)
