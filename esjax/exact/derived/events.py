"""A model's events as matrices, each over just the parts of the state that it reads or changes.

Arrays here have one axis for each part of the state. Before those comes one for the *layer*: the
class of the slot's action, among those that the events tell apart. It has length 1 until an event
depends on the action, so the events after the last such one act once.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy  # its parts load when first used

from esjax.interface import faults
from esjax.interface.tables import Effect

Shape = tuple[int, ...]


def event_shape(sizes: Mapping[str, int], chances: np.ndarray, effect: Effect) -> Shape:
    """The shape (layer, each part, outcome) of an event, with 1 for each axis that it ignores."""
    changed_sizes = [size if name in effect.changed else 1 for name, size in sizes.items()]
    results = (table.shape for table in (effect.cost, *effect.changed.values()))
    return np.broadcast_shapes((1, *changed_sizes, 1), chances.shape, *results)


class EventMatrix:
    """One event.

    Attributes:
      scope: the shape of the arrays that it acts on, with 1 for each axis that it ignores.
      matrix: the sparse chances to go from one cell of the scope to another.
      cost: its mean cost in each cell.
      wrong: whether it is faulty in each cell.
    """

    def __init__(self, sizes: Mapping[str, int], chances: np.ndarray, effect: Effect) -> None:
        shape = event_shape(sizes, chances, effect)
        self.scope, cells = shape[:-1], math.prod(shape[:-1])
        self._axes = [axis for axis, size in enumerate(self.scope) if size > 1]
        with np.errstate(invalid="ignore"):
            self.wrong = np.asarray(faults.wrong_event(sizes, chances, effect))  # type: ignore[arg-type]
        # A state that no run reaches may be faulty, and must not spoil the arithmetic.
        chances = np.nan_to_num(chances.astype(np.float64)).clip(0, 1)
        chances /= np.maximum(chances.sum(-1, keepdims=True), 1e-300)
        self.cost = (chances * np.nan_to_num(effect.cost, posinf=0, neginf=0)).sum(-1)

        # Each cell's row of the matrix has an entry for each outcome, at the cell it leads to.
        layer, *parts, _ = np.indices(shape, np.int32, sparse=True)
        after = [effect.changed.get(name, part) for name, part in zip(sizes, parts)]
        target = np.broadcast_to(np.ravel_multi_index((layer, *after), self.scope, "clip"), shape)
        row_starts = np.arange(cells + 1) * shape[-1]
        entries = np.broadcast_to(chances, shape).flatten(), target.flatten(), row_starts
        self.matrix = scipy.sparse.csr_array(entries, (cells, cells))
        self.matrix.eliminate_zeros()
        self.matrix.sum_duplicates()
        is_dense = cells <= 100 or 12 * self.matrix.nnz > cells**2  # if so, dense is faster
        self._compact = self.matrix.toarray() if is_dense else self.matrix

    def expect(self, values: np.ndarray) -> np.ndarray:
        """For each state before the event, the mean of `values` after it."""
        return self._multiply(self._compact, values)

    def spread(self, mask: np.ndarray) -> np.ndarray:
        """The states to which the event can lead from these."""
        return self._multiply(self._compact.T, mask.astype(np.float64)) > 0

    def _multiply(self, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Applies a matrix over the cells of the scope to those axes of an array."""
        values = np.broadcast_to(values, np.broadcast_shapes(values.shape, self.scope))
        front = range(len(self._axes))
        moved = np.moveaxis(values, self._axes, front)
        product = matrix @ moved.reshape(matrix.shape[0], -1)
        return np.moveaxis(product.reshape(moved.shape), front, self._axes)

    def edges(self, states: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """The two ends of every move from these flat states, in an array of this shape."""
        coordinates = np.unravel_index(states, shape)
        in_scope = [x % size for x, size in zip(coordinates, self.scope)]  # 0 on an ignored axis
        cells = np.ravel_multi_index(in_scope, self.scope)
        # Each cell's flat place in that array, with 0 along the axes that the event leaves alone.
        places = np.ravel_multi_index(np.indices(self.scope, sparse=True), shape).ravel()
        origins, next_cells = self.matrix[cells].nonzero()
        return states[origins], states[origins] - places[cells[origins]] + places[next_cells]


class Events:
    """All events in turn, from post-decision states to next states. It is a `Chance` of a chain.

    Attributes:
      shape: that of the post-decision states.
      cost: the mean cost of the events from each post-decision state. It broadcasts to `shape`.
    """

    def __init__(self, matrices: Sequence[EventMatrix], shape: Shape) -> None:
        self.matrices, self.shape = matrices, shape
        self.cost = np.zeros([1] * len(shape))  # that of the later events, from the last one back
        for event in reversed(matrices):
            self.cost = event.cost + (event.expect(self.cost) if self.cost.any() else 0)

    def expect(self, values: np.ndarray) -> np.ndarray:
        return self.before(len(self.matrices), values.reshape(1, *self.shape[1:])).ravel()

    def before(self, number: int, values: np.ndarray) -> np.ndarray:
        """For each post-decision state, the mean of `values` just before the event `number`."""
        for event in reversed(self.matrices[:number]):
            values = event.expect(values)
        return np.broadcast_to(values, self.shape)

    def spread(self, after: np.ndarray) -> np.ndarray:
        return self.spread_by_stage(after)[-1].any(0).ravel()

    def spread_by_stage(self, after: np.ndarray) -> list[np.ndarray]:
        """Masks of the states that this flat mask leads to: before each event, and at the end."""
        masks = [after.reshape(self.shape)]
        for event in self.matrices:
            masks.append(event.spread(masks[-1]))
        return masks
