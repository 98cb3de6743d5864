"""The operations that move entries or index an array, each defined by the entry that it gives.

As in XLA, a window that is read or overwritten is first moved inside its array, and a scatter
drops the updates that fall outside. So a kernel never leaves a buffer, whatever the indices are.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from esjax.kernels.arrays import (
    SMALL,
    Array,
    Formula,
    Index,
    KnownArray,
    Memory,
    allocate,
    flatten,
    indices,
    realign,
    squeezed,
)
from esjax.kernels.code import BOOL, INT32, Value, constant
from esjax.kernels.interpreter import Interpreter, Rule
from esjax.kernels.stablehlo import Op, Unsupported, Var

_ZERO = constant(0)


def _constant(kernel: Interpreter, op: Op) -> Array:
    return KnownArray(kernel.code, op.attributes["value"])


def _iota(kernel: Interpreter, op: Op) -> Array:
    (var,), axis = op.outputs, op.attributes["iota_dimension"]
    return kernel.array(var, lambda i: kernel.code.convert(i[axis], var.dtype), is_costly=False)


def _custom_call(kernel: Interpreter, op: Op, *xs: Array) -> Array:
    """The log of the gamma function, which is the only custom call that a kernel can make."""
    target = op.attributes["call_target_name"]
    if target != '"cpu_lgamma_ffi"':  # which `jax.random.poisson` needs
        raise Unsupported(f"it calls {target}")
    return kernel.array(op.outputs[0], lambda i: kernel.code.c_library("lgamma", xs[0].at(i)), xs)


def _view(
    kernel: Interpreter,
    op: Op,
    x: Array,
    source: Callable[[Index], Sequence[Value]],
    in_numpy: Callable[[np.ndarray], np.ndarray],
) -> Array:
    """The array whose entries are those of `x` at `source(index)`, or `in_numpy(x)` if known."""
    (var,) = op.outputs
    if isinstance(x, KnownArray):
        return KnownArray(kernel.code, in_numpy(x.entries))
    if var.size > SMALL:
        # The view may read an entry many times, so a costly or a single one is computed now.
        x = kernel.cheap(x) if x.size > 1 else kernel.array(op.inputs[0], x.at)
    return kernel.array(var, lambda i: x.at(tuple(source(i))), sources=[x], is_costly=False)


def _reshape(kernel: Interpreter, op: Op, x: Array) -> Array:
    """Nothing is copied: the result reads `x`, or its buffer, at the same flat position."""
    (var,), code = op.outputs, kernel.code
    keeps_axes = squeezed(x.shape) == squeezed(var.shape)
    # A formula that only gains or loses axes of length 1 stays fused with its readers.
    if keeps_axes and isinstance(x, Formula) and not x.memory:
        entry = lambda index: x.at(realign(index, var.shape, x.shape))  # noqa: E731
        return kernel.array(var, entry, parents=[x], is_costly=x.is_costly)
    x = kernel.cheap(x)
    if isinstance(x, Memory):
        return Memory(code, var.shape, var.dtype, x.buffer)

    def source(index: Index) -> list[Value]:
        rest, digits = flatten(code, index, var.shape), []
        for length in reversed(x.shape[1:]):  # as in `unravel_index`
            digits.append(code.apply("remainder", rest, length))
            rest = code.apply("divide", rest, length)
        return [rest, *digits[::-1]][: len(x.shape)]  # a scalar has no digit

    return _view(kernel, op, x, source, lambda entries: entries.reshape(var.shape))


def _broadcast_in_dim(kernel: Interpreter, op: Op, x: Array) -> Array:
    shape, axes = op.outputs[0].shape, op.attributes["broadcast_dimensions"]
    if list(axes) != sorted(axes):
        raise Unsupported("it transposes in a broadcast")
    if math.prod(shape) == x.size:
        return _reshape(kernel, op, x)

    def source(index: Index) -> list[Value]:
        return [_ZERO if length == 1 else index[axis] for axis, length in zip(axes, x.shape)]

    new = [axis for axis in range(len(shape)) if axis not in axes]
    return _view(kernel, op, x, source, lambda x: np.broadcast_to(np.expand_dims(x, new), shape))


def _transpose(kernel: Interpreter, op: Op, x: Array) -> Array:
    order = op.attributes["permutation"]
    inverse = np.argsort(order)
    return _view(
        kernel, op, x, lambda i: [i[axis] for axis in inverse], lambda x: x.transpose(order)
    )


def _reverse(kernel: Interpreter, op: Op, x: Array) -> Array:
    axes = op.attributes["dimensions"]

    def source(index: Index) -> list[Value]:
        return [
            kernel.code.apply("subtract", x.shape[axis] - 1, digit) if axis in axes else digit
            for axis, digit in enumerate(index)
        ]

    return _view(kernel, op, x, source, lambda entries: np.flip(entries, axes))


def _slice(kernel: Interpreter, op: Op, x: Array) -> Array:
    starts, stops, steps = (op.attributes[x] for x in ("start_indices", "limit_indices", "strides"))
    window: Any = (*map(slice, starts, stops, steps), ...)
    return _view(kernel, op, x, lambda i: _moved(kernel, i, starts, steps), lambda x: x[window])


def _concatenate(kernel: Interpreter, op: Op, *pieces: Array) -> Array:
    axis, rank = op.attributes["dimension"], len(pieces[0].shape)
    target, first = _Target(kernel, op.outputs[0]), 0
    for piece in pieces:
        starts = [first if other == axis else 0 for other in range(rank)]
        target.write(kernel.for_one_pass(piece), starts)
        first += piece.shape[axis]
    return target.array()


def _pad(kernel: Interpreter, op: Op, x: Array, filling: Array) -> Array:
    """Fills the whole result, and then writes `x` over it, with any gaps between its entries."""
    (var,), starts = op.outputs, op.attributes["edge_padding_low"]
    if min(starts + op.attributes["edge_padding_high"], default=0) < 0:
        raise Unsupported("it pads by a negative amount")
    target = _Target(kernel, var)
    target.write(kernel.array(var, lambda _: filling.at(()), sources=[filling]), [0] * len(starts))
    steps = [gap + 1 for gap in op.attributes["interior_padding"]]
    target.write(kernel.for_one_pass(x), starts, steps)
    return target.array()


def _dynamic_slice(kernel: Interpreter, op: Op, x: Array, *starts: Array) -> Array:
    (var,) = op.outputs
    return _window(kernel, var, kernel.cheap(x), [start.at(()) for start in starts], var.shape)


def _dynamic_update_slice(
    kernel: Interpreter, op: Op, x: Array, update: Array, *starts: Array
) -> Array:
    first = _inside(kernel, [start.at(()) for start in starts], x.shape, update.shape)
    target = _Target(kernel, op.outputs[0], x, [update])
    target.write(update, first)
    return target.array()


def _gather(kernel: Interpreter, op: Op, x: Array, starts: Array) -> Array:
    """`x[indices]` in general: a window of `x` for each index vector in `starts`."""
    (var,), sizes = op.outputs, op.attributes["slice_sizes"]
    numbers = op.attributes["dimension_numbers"]
    addressing = _Addressing(
        starts,
        numbers.index_vector_dim,
        numbers.start_index_map,
        dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims)),
        numbers.offset_dims,
        numbers.collapsed_slice_dims,
        len(x.shape),
    )
    x = kernel.cheap(x)
    if var.size == math.prod(sizes):  # there is only one window
        window_start, _ = addressing.split((_ZERO,) * len(var.shape))
        return _window(kernel, var, x, window_start, sizes)

    def entry(index: Index) -> Value:
        first, offsets = addressing.split(index)
        return x.at(_moved(kernel, offsets, _inside(kernel, first, x.shape, sizes)))

    if starts.size == var.size and math.prod(sizes) == 1:  # a plain lookup, with one index each
        return kernel.array(var, entry, parents=[starts], sources=[x])
    return kernel.array(var, entry, sources=[x, kernel.cheap(starts)])


def _scatter(kernel: Interpreter, op: Op, x: Array, starts: Array, *updates: Array) -> Array:
    """`x.at[indices].set` and its like. The region combines an old entry with its update."""
    if len(op.outputs) > 1:
        raise Unsupported("it scatters into several arrays at once")
    code, (update,), numbers = kernel.code, updates, op.attributes["scatter_dimension_numbers"]
    addressing = _Addressing(
        kernel.cheap(starts),
        numbers.index_vector_dim,
        numbers.scattered_dims_to_operand_dims,
        dict(zip(numbers.input_batching_dims, numbers.scatter_indices_batching_dims)),
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        len(x.shape),
    )
    sizes = addressing.window(update.shape, default=1)
    target = _Target(kernel, op.outputs[0], x, [update, starts])

    def apply(index: Index) -> None:
        first, offsets = addressing.split(index)
        inside, fits = _inside(kernel, first, x.shape, sizes), constant(True, BOOL)
        # The update is dropped if its window had to be moved to fit.
        for start, moved_start in zip(first, inside):
            fits = code.apply(
                "and", fits, code.compare("EQ", start, code.convert(moved_start, start.dtype))
            )
        place = _moved(kernel, offsets, inside)
        target.put(place, kernel.call(op.regions[0], target.at(place), update.at(index))[0], fits)

    kernel.each(update.shape, apply)
    return target.array()


class _Addressing:
    """Where a gather reads or a scatter writes. The arguments are StableHLO's dimension numbers.

    `starts` holds index vectors along its `vector_axis`, whose entries are starts on the
    `indexed_axes` of the indexed array, of this `rank`. `batch_axes` maps axes of that array to
    those of `starts`. A window lacks these and the `collapsed_axes`. Its other axes are the
    `window_axes` of the result or the update.
    """

    def __init__(
        self,
        starts: Array,
        vector_axis: int,
        indexed_axes: Sequence[int],
        batch_axes: dict[int, int],
        window_axes: Sequence[int],
        collapsed_axes: Sequence[int],
        rank: int,
    ) -> None:
        self.starts, self.vector_axis, self.indexed_axes = starts, vector_axis, indexed_axes
        self.batch_axes, self.window_axes, self.rank = batch_axes, window_axes, rank
        self.kept_axes = [x for x in range(rank) if x not in (*collapsed_axes, *batch_axes)]

    def window(self, digits: Sequence[Any], default: Any) -> list[Any]:
        """The digits of the window's axes, each at its axis of the indexed array."""
        by_axis = {kept: digits[axis] for kept, axis in zip(self.kept_axes, self.window_axes)}
        return [by_axis.get(axis, default) for axis in range(self.rank)]

    def split(self, index: Index) -> tuple[list[Value], list[Value]]:
        """For an entry of the result or the update: its window's start, and its place in that."""
        # The other axes say which index vector of `starts` it is. That is read digit by digit.
        in_starts = [digit for axis, digit in enumerate(index) if axis not in self.window_axes]
        in_starts.insert(self.vector_axis, _ZERO)
        first = {axis: in_starts[other] for axis, other in self.batch_axes.items()}
        for number, axis in enumerate(self.indexed_axes):
            in_starts[self.vector_axis] = constant(number)
            # Where each vector is one number, `starts` may lack the last axis.
            first[axis] = self.starts.at(tuple(in_starts[: len(self.starts.shape)]))
        return [first.get(axis, _ZERO) for axis in range(self.rank)], self.window(index, _ZERO)


class _Target:
    """An array that is being written: a new one, or `old` with some entries changed.

    `others` are the arrays that will be read meanwhile.
    """

    def __init__(
        self, kernel: Interpreter, var: Var, old: Array | None = None, others: Sequence[Array] = ()
    ) -> None:
        self.kernel, self.var, lanes = kernel, var, kernel.lanes_of(var)
        self.memory: Memory | None = None
        self.entries: list[Value] = []
        if max([var.size, *(x.size for x in others)]) > SMALL or isinstance(old, Memory):
            if old is None:
                self.memory = allocate(kernel.code, var.shape, var.dtype, lanes)
            else:
                self.memory = kernel.writable(old, lanes, others)
        else:
            blank = constant(0, var.dtype)
            self.entries = [blank if old is None else old.at(i) for i in indices(var.shape)]

    def array(self) -> Array:
        return self.memory or self.kernel.registers(self.entries, self.var)

    def at(self, index: Index) -> Value:
        return self.array().at(index)

    def put(self, index: Index, value: Value, where: Value | None = None) -> None:
        """Sets an entry `where` a flag holds. In registers, each possible entry is a selection."""
        if self.memory:
            return self.kernel.put(self.memory, index, value, where)
        code = self.kernel.code
        position = flatten(code, index, self.var.shape)
        for number, old in enumerate(self.entries):
            new = value if where is None else code.select(where, value, old)
            if position.constant in (None, number):
                self.entries[number] = code.select(code.compare("EQ", position, number), new, old)

    def write(self, piece: Array, starts: Sequence[Any], steps: Sequence[int] = ()) -> None:
        """Writes a whole array, from this index on."""
        kernel = self.kernel
        kernel.each(piece.shape, lambda i: self.put(_moved(kernel, i, starts, steps), piece.at(i)))


def _moved(
    kernel: Interpreter, index: Sequence[Value], starts: Sequence[Any], steps: Sequence[int] = ()
) -> Index:
    """`starts + steps * index`."""
    code, steps = kernel.code, steps or [1] * len(index)
    return tuple(
        code.apply("add", code.apply("multiply", digit, step), start)
        for digit, start, step in zip(index, starts, steps)
    )


def _inside(
    kernel: Interpreter, starts: Sequence[Value], shape: Sequence[int], sizes: Sequence[int]
) -> list[Value]:
    """The start of a window, moved as far as it takes for the window to fit."""
    code, inside = kernel.code, []
    for start, length, size in zip(starts, shape, sizes):
        last = min(length - size, np.iinfo(start.dtype).max)
        inside.append(code.convert(code.apply("clamp", 0, start, last), INT32) if last else _ZERO)
    return inside


def _window(
    kernel: Interpreter, var: Var, x: Array, starts: Sequence[Value], sizes: Sequence[int]
) -> Array:
    """The window of `x` with these sizes, from `starts` once they are moved for it to fit.

    The shape of `var` may differ from `sizes` by axes of length 1.
    """
    first = _inside(kernel, starts, x.shape, sizes)

    def source(index: Index) -> Index:
        return _moved(kernel, realign(index, var.shape, sizes), first)

    lanes = max([getattr(x, "lanes", 1), *(digit.lanes for digit in first)])
    is_short_row = 1 < var.size <= SMALL and sizes[-1] == var.size
    # A row's entries are adjacent only in a buffer that does not interleave the lanes.
    if not (is_short_row and lanes > 1 and isinstance(x, Memory) and x.buffer.lanes == 1):
        return kernel.array(var, lambda i: x.at(source(i)), sources=[x], is_costly=False)
    # Each lane reads its own short row of a table, which `Memory.row` does faster than gathers.
    # It takes pieces of 4 entries, which need as many lanes, or of 2.
    entries: list[Value] = []
    while len(entries) < var.size:
        entries_left = var.size - len(entries)
        count = 4 if lanes >= 4 and var.size >= 4 and entries_left > 2 else 2
        start = min(len(entries), var.size - count)  # the last piece may overlap the one before
        entries[start:] = x.row(source(indices(var.shape)[start]), count)
    return kernel.registers(entries, var)


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": _concatenate,
    "constant": _constant,
    "custom_call": _custom_call,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "reverse": _reverse,
    "scatter": _scatter,
    "slice": _slice,
    "transpose": _transpose,
}
