"""Decides when a large array is written to memory, and when memory may be written over."""

import collections
import math
from collections.abc import Callable, Iterable, Sequence

from esjax.kernels.arithmetic import Arithmetic
from esjax.kernels.arrays import (
    SMALL,
    Array,
    Buffer,
    Formula,
    Index,
    Memory,
    allocate,
    realign,
    squeezed,
)
from esjax.kernels.code import Value, constant
from esjax.kernels.stablehlo import Unsupported, Var

_UNROLLED = 4  # the most entries of a large array that one iteration of a loop writes out
# The most entries that one operation in a loop may go through for each lane. XLA is faster on more,
# since it vectorises within an array, keeps it out of the other lanes' cache, and uses threads.
_MOST_ENTRIES = 4096


class Storage:
    """The arrays of a kernel that is being written.

    Attributes:
      lanes: how many runs go side by side.
      vector: how many 32-bit numbers fill a SIMD register.
      live: the array of each variable that a later operation will read.
      active: the lanes that the present loop or branch runs for, or None for all.
      loops: how many of the program's loops enclose the present operation.
      saves_registers: whether an outer loop's carry is kept in memory, as a GPU needs.
    """

    def __init__(self, code: Arithmetic, lanes: int, vector: int) -> None:
        self.code, self.lanes, self.vector = code, lanes, vector
        self.live: dict[Var, Array] = {}
        self.active: Value | None = None
        self.loops, self.saves_registers = 0, False
        self.most_entries = _MOST_ENTRIES * min(lanes, 16)

    def check_work(self, entries: int) -> None:
        """Refuses an operation that is too large to gain from a kernel."""
        if self.loops and entries > self.most_entries:
            raise Unsupported(
                f"an operation in it goes through {entries} entries, and XLA does that faster"
            )

    def each(self, shape: Sequence[int], body: Callable[[Index], object]) -> None:
        """Calls `body` for every index, in order. Short axes are unrolled, and others are loops."""
        self.check_work(math.prod(shape))
        # Axes are unrolled from the shortest, while the product of their lengths is in budget.
        budget, unrolled_axes = SMALL if math.prod(shape) <= SMALL else _UNROLLED, set()
        for axis in sorted(range(len(shape)), key=lambda axis: shape[axis]):
            if shape[axis] <= budget:
                budget //= max(shape[axis], 1)
                unrolled_axes.add(axis)

        def visit(*index: Value) -> list[Value]:
            axis = len(index)
            if axis == len(shape):
                body(index)
            elif axis in unrolled_axes:
                for digit in range(shape[axis]):
                    visit(*index, constant(digit))
            else:
                self.code.count(shape[axis], lambda digit, _: visit(*index, digit), [])
            return []

        visit()

    def cheap(self, array: Array) -> Array:
        """The array in a form that may be read often, and in any order."""
        return self.stored(array) if _is_costly(array) else _settled(array)

    def for_one_pass(self, array: Array) -> Array:
        """The array for a reader that takes each entry once, and so may compute it itself."""
        return self.cheap(array) if self._needed_later(array) else _settled(array)

    def stored(self, array: Array) -> Memory:
        """Computes a formula into memory, with the steps of it that are needed again."""
        assert isinstance(array, Formula)
        formulas = list(dict.fromkeys([array, *self._needed_later(array)]))
        targets = [allocate(self.code, x.shape, x.dtype, x.lanes) for x in formulas]
        self._fill(list(zip(targets, formulas)))
        for formula, target in zip(formulas, targets):
            formula.settle(target)
        return targets[0]

    def copy(self, array: Array, lanes: int, *, is_hot: bool = True) -> Memory:
        """The array in new scratch memory."""
        target = allocate(self.code, array.shape, array.dtype, lanes, is_hot=is_hot)
        self._fill([(target, array)])
        return target

    def writable(self, array: Array, lanes: int, others: Iterable[Array] = ()) -> Memory:
        """The array in memory that may be written over: its own, if nothing else will read that.

        `others` are the arrays that the present operation reads besides.
        """
        array = self.for_one_pass(array)
        if isinstance(array, Memory) and array.buffer.is_writable and array.lanes == lanes:
            arrays = dict.fromkeys([*self.live.values(), *others])
            readers = [_settled(x) for x in arrays if array.buffer in buffers(x)]
            # If only smaller formulas still read it, computing them now is cheaper than a copy.
            if all(isinstance(x, Formula) and x.size < array.size for x in readers):
                for reader in readers:
                    self.stored(reader)
                return array
        return self.copy(array, lanes)

    def put(self, target: Memory, index: Index, value: Value, where: Value | None = None) -> None:
        """Writes over an entry, but not in the lanes that have left the present loop or branch."""
        if self.active is not None and target.lanes > 1:
            where = self.active if where is None else self.code.apply("and", where, self.active)
        target.put(index, value, where)

    def assign(self, targets: Sequence[Memory], arrays: Sequence[Array]) -> None:
        """Writes the arrays over the targets all at once, although they may read the targets."""
        pairs = [
            (target, array)
            for target, array in zip(targets, map(_settled, arrays))
            if not (isinstance(array, Memory) and array.buffer is target.buffer)
        ]
        shapes = {target.buffer: squeezed(target.shape) for target, _ in pairs}
        by_shape = collections.defaultdict(list)
        for target, array in pairs:
            shape = shapes[target.buffer]
            # One loop writes all targets of a shape, and reads each position before it writes it.
            # An array that reads a target elsewhere, or one of another shape, is copied first.
            if any(
                buffer in shapes and not (at_own_position and shapes[buffer] == shape)
                for buffer, at_own_position in buffers(array).items()
            ):
                array = self.copy(array, target.lanes)
            by_shape[shape].append((target, array))
        for group in by_shape.values():
            self._fill(group, self.put)

    def _fill(
        self,
        pairs: Sequence[tuple[Memory, Array]],
        put: Callable[[Memory, Index, Value], None] = Memory.put,
    ) -> None:
        """Writes arrays whose shapes differ only by axes of length 1, in one loop."""
        shape = squeezed(pairs[0][0].shape)

        def write(index: Index) -> None:
            entries = [array.at(realign(index, shape, array.shape)) for _, array in pairs]
            for (target, _), entry in zip(pairs, entries):
                put(target, realign(index, shape, target.shape), entry)

        if not shape or shape[-1] <= SMALL or any(target.lanes > 1 for target, _ in pairs):
            return self.each(shape, write)
        # The targets have one lane and long rows, so a vector takes adjacent entries instead.
        self.check_work(math.prod(shape) // self.vector)

        def write_row(index: Index) -> None:
            def write_some(start: Value, count: int) -> list[Value]:
                write((*index, self.code.adjacent(start, count)))
                return []

            full_vectors = shape[-1] // self.vector
            self.code.count(
                full_vectors,
                lambda i, _: write_some(self.code.apply("multiply", i, self.vector), self.vector),
                [],
            )
            for start, count in remainder(shape[-1], self.vector):
                write_some(constant(start), count)

        self.each(shape[:-1], write_row)

    def _needed_later(self, array: Array) -> list[Formula]:
        """The costly formulas that this one is made of, itself too, which a live array needs."""
        steps = set(_steps([array], stop=set()))
        return [x for x in _steps(self.live.values(), stop=steps) if x in steps] if steps else []


def remainder(length: int, width: int) -> list[tuple[int, int]]:
    """The start and length of each piece of a row that is left after pieces of this width.

    The width is a power of two, and so are the lengths: `remainder(22, 8)` is [(16, 4), (20, 2)].
    """
    counts = (width >> bit for bit in range(1, width.bit_length()))
    return [(length - length % (2 * count), count) for count in counts if length & count]


def _is_costly(array: Array) -> bool:
    return isinstance(array, Formula) and array.is_costly


def _settled(array: Array) -> Array:
    """The memory that holds a formula, if any does."""
    return array.memory if isinstance(array, Formula) and array.memory else array


def _steps(arrays: Iterable[Array], stop: set[Formula]) -> list[Formula]:
    """The costly formulas among the arrays and their ancestors, up to those in `stop`."""
    formulas: dict[Formula, None] = {}
    todo = list(arrays)
    while todo:
        array = todo.pop()
        if isinstance(array, Formula) and array.is_costly and array not in formulas:
            formulas[array] = None
            todo += [] if array in stop else array.parents
    return list(formulas)


def buffers(array: Array) -> dict[Buffer, bool]:
    """The buffers that an array reads, and for each whether it does so only at its own position."""
    by_buffer: dict[Buffer, bool] = {}
    visited, todo = set(), [(array, True)]
    while todo:
        array, at_own_position = visit = todo.pop()
        if isinstance(array, Memory):
            by_buffer[array.buffer] = at_own_position and by_buffer.get(array.buffer, True)
        elif isinstance(array, Formula) and visit not in visited:
            visited.add(visit)
            todo += [(x, at_own_position) for x in array.parents]
            todo += [(x, False) for x in array.sources]
    return by_buffer
