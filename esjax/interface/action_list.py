"""A model's actions, and the way back from an action to its number."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays.indexing import lookup, ravel

_MOST_CELLS = 2**20  # the largest box around the actions that is held as a table


class ActionList:
    """The rows of `Model.actions`. It is compared by content, to be part of a compiled program."""

    def __init__(self, actions: ArrayLike) -> None:
        checks.untraced("actions", actions)
        wanted = "a matrix of whole numbers, with a row for each action"
        try:
            rows = np.asarray(actions)
        except ValueError:
            raise checks.refuse("actions", wanted, actions) from None
        if rows.ndim != 2 or not rows.size or rows.dtype.kind not in "iu":
            raise checks.refuse("actions", wanted, actions)
        self.rows = rows.astype(np.int32)
        self.rows.flags.writeable = False
        if (self.rows != rows).any():
            raise checks.refuse("actions", "numbers that fit in int32", actions)
        self._content = self.rows.shape, self.rows.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ActionList) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    def __repr__(self) -> str:
        return f"ActionList({self.rows.tolist()})"

    def number(self, action: Array) -> Array:
        """The first row that equals an int32 action, or -1 if none does."""
        low, high = self.rows.min(0), self.rows.max(0)
        box = (high.astype(np.int64) - low + 1).tolist()
        if math.prod(box) > _MOST_CELLS:
            same = jnp.all(self.rows == action[None], 1)
            return jnp.where(same.any(), jnp.int32(jnp.argmax(same)), -1)
        cells = np.ravel_multi_index(tuple((self.rows - low).T), box)
        cells, first = np.unique(cells, return_index=True)
        numbers = np.full(math.prod(box), -1, np.int32)
        numbers[cells] = first
        is_inside = jnp.all((action >= low) & (action <= high))
        return jnp.where(is_inside, lookup(numbers, ravel(action - low, box)), -1)
