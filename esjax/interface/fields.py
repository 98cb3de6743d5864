"""Which of a model's fields are leaves, and which are part of its compiled program."""

import dataclasses
import numbers
import re

import jax
import numpy as np

from esjax.arrays.pytree import Pytree


def is_static(field: dataclasses.Field[object], value: object) -> bool:
    """Whole numbers are static, since they are usually sizes, and so are text and functions.

    A field that is annotated as a float or an array is a leaf even if it is given a whole number.
    """
    leaves = jax.tree.leaves(value, is_leaf=lambda x: isinstance(x, Pytree))
    if field.metadata.get("static") or not all(map(_is_numeric, leaves)):
        return True
    if re.search("float|Array", str(field.type)):
        return False
    return all(isinstance(x, numbers.Integral) for x in leaves)


def normalized(value: object, static: bool) -> object:
    """A field's value with tuples for its lists and, unless it is static, floats for its ints."""
    if type(value) in (list, tuple):
        return tuple(normalized(x, static) for x in value)  # type: ignore[attr-defined]
    if isinstance(value, numbers.Real):
        return np.asarray(value).item() if static else float(value)
    return value


def _is_numeric(leaf: object) -> bool:
    is_number = isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)
    return is_number or isinstance(leaf, np.ndarray | jax.Array | Pytree)
