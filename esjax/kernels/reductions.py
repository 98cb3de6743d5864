"""The operations that combine many entries: reductions, matrix products, running sums and sorts."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from esjax.kernels.arithmetic import Arithmetic
from esjax.kernels.arrays import SMALL, Array, Index, allocate, flatten, indices
from esjax.kernels.code import INT32, Value, constant
from esjax.kernels.interpreter import Interpreter, Rule
from esjax.kernels.stablehlo import Op, Unsupported, Var
from esjax.kernels.storage import buffers, remainder

_GROUP = 4  # terms that a loop combines among themselves, so that it seldom waits for its total
_REGISTERS = 8  # that a piece of a row may fill, for all runs together

_Term = Callable[[Index], list[Value]]
_Combine = Callable[[list[Value], list[Value]], list[Value]]
_Step = Callable[[list[Value], Index], list[Value]]


def _reduce(kernel: Interpreter, op: Op, *inputs: Array) -> list[Array]:
    """Reduces some arrays along the same axes. `inputs` are those, and then their initial values.

    A long row of a table is read in vectors of adjacent entries, if their order cannot matter.
    """
    axes, count = op.attributes["dimensions"], len(op.outputs)
    xs = [kernel.for_one_pass(x) for x in inputs[:count]]
    lengths, dtype = [xs[0].shape[axis] for axis in axes], xs[0].dtype
    names = [inner.name for inner in op.regions[0].ops]
    # The order of a sum of floats must not depend on which arrays are shared.
    is_exact = dtype.kind != "f" or not {"add", "multiply"} & set(names)
    is_long_row = axes == (len(xs[0].shape) - 1,) and lengths[0] > SMALL
    buffers_read = [buffer for x in xs for buffer in buffers(x)]
    # A row's entries are adjacent only in buffers that do not interleave the lanes.
    by_vectors = (
        is_exact and is_long_row and bool(buffers_read) and all(x.lanes == 1 for x in buffers_read)
    )
    kernel.check_work(xs[0].size // (kernel.vector if by_vectors else 1))

    def combine(first: list[Value], second: list[Value]) -> list[Value]:
        return kernel.call(op.regions[0], *first, *second)

    direction = op.attributes.get("keeps")  # `simplify` sets it for an argmin or an argmax
    in_order, in_any_order = _extremes(kernel.code, direction) if direction else (combine, combine)

    def entries(index: Index) -> list[Value]:
        def term(inner: Index) -> list[Value]:
            return [x.at(_merged(index, inner, axes)) for x in xs]

        initial = [x.at(()) for x in inputs[count:]]
        if not by_vectors:
            return _fold(kernel, op, lengths, initial, term, in_order)
        return in_order(initial, _fold_row(kernel, op, lengths[0], term, in_order, in_any_order))

    return kernel.tabulate(op.outputs, entries)


def _extremes(code: Arithmetic, direction: str) -> tuple[_Combine, _Combine]:
    """How an argmin or an argmax combines two pairs of a value and an index. The first NaN wins.

    Of the two functions, the first is faster, and needs the lower index in its first pair.
    """

    def stays(earlier: Value, later: Value) -> Value:
        is_nan = code.compare("NE", earlier, earlier)
        return code.apply("or", code.compare(direction, earlier, later), is_nan)

    def in_order(first: list[Value], second: list[Value]) -> list[Value]:
        return [code.select(stays(first[0], second[0]), x, y) for x, y in zip(first, second)]

    def in_any_order(first: list[Value], second: list[Value]) -> list[Value]:
        (x, i), (y, j) = first, second
        wins = code.select(code.compare("LT", i, j), stays(x, y), code.apply("not", stays(y, x)))
        return [code.select(wins, x, y), code.select(wins, i, j)]

    return in_order, in_any_order


def _fold_row(
    kernel: Interpreter,
    op: Op,
    length: int,
    term: _Term,
    in_order: _Combine,
    in_any_order: _Combine,
) -> list[Value]:
    """Reduces a row of a table in pieces of adjacent entries, and then halves the last piece.

    Each run has `width` adjacent lanes of partial totals. Whenever that is halved, any leftover
    piece of the new width is taken in. `in_order` needs the earlier entries as its first argument.
    """
    code, runs = kernel.code, kernel.lanes_of(op.outputs[0])
    width = min(kernel.vector, _REGISTERS * kernel.vector // runs)
    leftover_starts = {count: start for start, count in remainder(length, width)}

    def piece(start: Value, count: int) -> list[Value]:
        return [code.spread(x, runs * count) for x in term((code.adjacent(start, count, runs),))]

    def step(number: Value, total: list[Value]) -> list[Value]:
        start = code.apply("multiply", code.apply("add", number, 1), width)
        return in_order(total, piece(start, width))

    total = code.count(length // width - 1, step, piece(constant(0), width))
    while width > 1:
        # The lanes of the first half of every run's totals, and those of the second half.
        halves = np.arange(runs * width).reshape(runs, 2, -1).transpose(1, 0, 2).reshape(2, -1)
        total = in_any_order(*([code.part(x, half) for x in total] for half in halves))
        width //= 2
        total = [code.spread(x, runs * width) for x in total]
        if width in leftover_starts:
            total = in_order(total, piece(constant(leftover_starts[width]), width))
    return total


def _dot_general(kernel: Interpreter, op: Op, left: Array, right: Array) -> list[Array]:
    """A matrix product. The result's axes are the batch's, the left's and then the right's."""
    code, (var,), numbers = kernel.code, op.outputs, op.attributes["dot_dimension_numbers"]
    left, right = kernel.cheap(left), kernel.cheap(right)
    left_axes = numbers.lhs_batching_dimensions + numbers.lhs_contracting_dimensions
    right_axes = numbers.rhs_batching_dimensions + numbers.rhs_contracting_dimensions
    lengths = [left.shape[axis] for axis in numbers.lhs_contracting_dimensions]
    # Where the batch's axes end in the result's index, and where the left's do.
    batch_end, left_end = len(numbers.lhs_batching_dimensions), len(left.shape) - len(lengths)
    kernel.check_work(var.size * math.prod(lengths))

    def entries(index: Index) -> list[Value]:
        def factors(inner: Index) -> list[Value]:
            common = index[:batch_end] + inner
            first = left.at(_merged(index[batch_end:left_end], common, left_axes))
            second = right.at(_merged(index[left_end:], common, right_axes))
            return [code.convert(first, var.dtype), code.convert(second, var.dtype)]

        def add(first: list[Value], second: list[Value]) -> list[Value]:
            return [code.apply("add", *first, *second)]

        def add_product(total: list[Value], inner: Index) -> list[Value]:
            return [code.apply("fma", *factors(inner), *total)]

        def product(inner: Index) -> list[Value]:
            return [code.apply("multiply", *factors(inner))]

        step = add_product if var.dtype.kind == "f" else None
        return _fold(kernel, op, lengths, [constant(0, var.dtype)], product, add, step)

    return kernel.tabulate(op.outputs, entries)


def _fold(
    kernel: Interpreter,
    op: Op,
    lengths: Sequence[int],
    total: list[Value],
    term: _Term,
    combine: _Combine,
    step: _Step | None = None,
) -> list[Value]:
    """Combines `total` with the term at each index of an array of these lengths, in order.

    `step(total, index)` may be a faster form of `combine(total, term(index))`.
    """
    code = kernel.code

    def group(members: list[Index]) -> list[Value]:
        """Combines a few terms: in pairs, so that little waits, unless `step` is to be used."""
        if len(members) == 1:
            return term(members[0])
        if step:
            return step(group(members[:-1]), members[-1])
        return combine(group(members[: len(members) // 2]), group(members[len(members) // 2 :]))

    if math.prod(lengths) <= SMALL:
        return combine(total, group(indices(lengths))) if math.prod(lengths) else total

    def visit(total: list[Value], *outer: Value) -> list[Value]:
        """Loops over the axis after `outer`. The last axis is taken in groups of terms."""
        length = lengths[len(outer)]
        total = [code.spread(x, kernel.lanes_of(var)) for x, var in zip(total, op.outputs)]
        if len(outer) + 1 < len(lengths):
            return code.count(length, lambda digit, total: visit(total, *outer, digit), total)

        def add(total: list[Value], start: Value, count: int) -> list[Value]:
            return combine(
                total, group([(*outer, code.apply("add", start, i)) for i in range(count)])
            )

        if groups := length // _GROUP:
            total = code.count(
                groups,
                lambda i, total: add(total, code.apply("multiply", i, _GROUP), _GROUP),
                total,
            )
        rest = length % _GROUP
        return add(total, constant(length - rest), rest) if rest else total

    return visit(total)


def _reduce_window(kernel: Interpreter, op: Op, x: Array, *initial: Array) -> Array:
    """JAX writes `cumsum` and its like as a window that is as long as the axis, and padded."""
    code, var, window = kernel.code, op.outputs[0], op.attributes["window_dimensions"]
    axis = int(np.argmax(window))
    length, padding = x.shape[axis], op.attributes.get("padding", np.zeros((len(window), 2)))
    spacings = (
        op.attributes.get(x, ()) for x in ("window_strides", "base_dilations", "window_dilations")
    )
    if (
        # It must be one array, with no stride or dilation, and a window along one whole axis that
        # is padded by `length - 1` at one end.
        len(initial) > 1
        or max(sum(spacings, (1,))) > 1
        or not math.prod(window) == window[axis] == length
        or not np.abs(padding).sum() == padding[axis].max() == length - 1
    ):
        raise Unsupported("it reduces over a sliding window")
    x, is_reversed = kernel.for_one_pass(x), padding[axis, 1] > 0
    other_lengths, first = x.shape[:axis] + x.shape[axis + 1 :], initial[0].at(())

    def place(index: Index, number: Value) -> Index:
        digit = code.apply("subtract", length - 1, number) if is_reversed else number
        return _merged(index, (digit,), [axis])

    if var.size <= SMALL:
        entries = {}
        for index in indices(other_lengths):
            total = first
            for number in range(length):
                there = place(index, constant(number))
                (total,) = kernel.call(op.regions[0], total, x.at(there))
                entries[flatten(code, there, var.shape).constant] = total
        return kernel.registers([entries[position] for position in range(var.size)], var)
    kernel.check_work(var.size)
    target = allocate(code, var.shape, var.dtype, kernel.lanes_of(var))

    def accumulate(index: Index) -> None:
        def step(number: Value, total: list[Value]) -> list[Value]:
            total = kernel.call(op.regions[0], *total, x.at(there := place(index, number)))
            target.put(there, total[0])
            return total

        code.count(length, step, [code.spread(first, target.lanes)])

    kernel.each(other_lengths, accumulate)
    return target


def _sort(kernel: Interpreter, op: Op, *inputs: Array) -> list[Array]:
    """A stable sort by ranks. It compares all pairs, but all lanes can do that in step."""
    code, xs = kernel.code, [kernel.cheap(x) for x in inputs]
    shape = xs[0].shape
    axis = op.attributes.get("dimension", -1) % len(shape)
    kernel.check_work(xs[0].size * shape[axis])

    def along(index: Index, digit: Value) -> Index:
        return (*index[:axis], digit, *index[axis + 1 :])

    def is_less(first: Index, second: Index) -> Value:
        return kernel.call(op.regions[0], *(x.at(i) for x in xs for i in (first, second)))[0]

    def rank(index: Index) -> list[Value]:
        def is_ahead(other: Index) -> list[Value]:
            # Of two equal entries, the earlier stays ahead.
            is_earlier, there = code.compare("LT", other[0], index[axis]), along(index, other[0])
            ahead = code.select(
                is_earlier, code.apply("not", is_less(index, there)), is_less(there, index)
            )
            return [code.convert(ahead, INT32)]

        def add(first: list[Value], second: list[Value]) -> list[Value]:
            return [code.apply("add", *first, *second)]

        (count,) = _fold(kernel, op, [shape[axis]], [constant(0)], is_ahead, add)
        # An inconsistent comparison must not give a rank outside the array.
        return [code.apply("minimum", count, shape[axis] - 1)]

    ranks_var = Var(shape, INT32)
    if op.outputs[0] in kernel.varying:
        kernel.varying.add(ranks_var)
    (ranks,) = kernel.tabulate([ranks_var], rank)
    if xs[0].size > SMALL:
        targets = [allocate(code, shape, x.dtype, kernel.lanes_of(ranks_var)) for x in xs]

        def move(index: Index) -> None:
            for target, x in zip(targets, xs):
                target.put(along(index, ranks.at(index)), x.at(index))

        kernel.each(shape, move)
        return list(targets)

    def entries(index: Index) -> list[Value]:
        """For a small array: selects the entries whose rank is this position."""
        selected = [x.at(index) for x in xs]
        for digit in range(shape[axis]):
            there = along(index, constant(digit))
            belongs = code.compare("EQ", ranks.at(there), index[axis])
            selected = [code.select(belongs, x.at(there), old) for x, old in zip(xs, selected)]
        return selected

    return kernel.tabulate(op.outputs, entries)


def _merged(outer: Sequence[Value], inner: Sequence[Value], axes: Sequence[int]) -> Index:
    """The index with `inner` at these axes, and `outer` at the others."""
    placed, others = dict(zip(axes, inner)), iter(outer)
    rank = len(outer) + len(inner)
    return tuple(placed[axis] if axis in placed else next(others) for axis in range(rank))


RULES: dict[str, Rule] = {
    "dot_general": _dot_general,
    "reduce": _reduce,
    "reduce_window": _reduce_window,
    "sort": _sort,
}
