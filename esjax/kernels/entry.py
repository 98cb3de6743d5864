"""A CPU kernel's outermost function, which takes the runs of a batch through a program in groups.

The batch may have several axes, one for each enclosing `vmap`. One of them is cut into groups of
lanes, and the others are plain loops.
"""

import collections
import math
from collections.abc import Sequence

from esjax.kernels.arithmetic import Arithmetic
from esjax.kernels.arrays import SMALL, Buffer, Memory, allocate
from esjax.kernels.batch import RULES, Axis, Side, Source, address, in_place, strides
from esjax.kernels.code import INT32, INT64, Value, constant, numbers
from esjax.kernels.interpreter import Interpreter
from esjax.kernels.simplify import dependents, long_loops
from esjax.kernels.stablehlo import Region, Var

_MOST_COPIED = 2**14  # entries of an argument that is moved to scratch memory
_SHORT = 600  # scalars. Each lane of a shorter program mostly waits for its own last result.

# Copies `entries` numbers for each of 16 or so lanes. The two sides have their own strides, and
# from the lane `last` on, each takes that same lane.
_TRANSFER = """
define internal void @transfer.{type}(i8* %to, i64 %to.entry, i64 %to.lane, i8* %from,
    i64 %from.entry, i64 %from.lane, i64 %entries, i64 %lanes, i64 %last) noinline nounwind {{
start:
  %targets = bitcast i8* %to to {type}*
  %sources = bitcast i8* %from to {type}*
  br label %entry
entry:
  %i = phi i64 [0, %start], [%i.next, %entry.done]
  %to.first = mul i64 %i, %to.entry
  %from.first = mul i64 %i, %from.entry
  br label %lane
lane:
  %j = phi i64 [0, %entry], [%j.next, %lane]
  %is.real = icmp ult i64 %j, %last
  %run = select i1 %is.real, i64 %j, i64 %last
  %to.offset = mul i64 %j, %to.lane
  %from.offset = mul i64 %run, %from.lane
  %to.place = add i64 %to.first, %to.offset
  %from.place = add i64 %from.first, %from.offset
  %target = getelementptr {type}, {type}* %targets, i64 %to.place
  %source = getelementptr {type}, {type}* %sources, i64 %from.place
  %number = load {type}, {type}* %source
  store {type} %number, {type}* %target
  %j.next = add i64 %j, 1
  %more.lanes = icmp ult i64 %j.next, %lanes
  br i1 %more.lanes, label %lane, label %entry.done
entry.done:
  %i.next = add i64 %i, 1
  %more.entries = icmp ult i64 %i.next, %entries
  br i1 %more.entries, label %entry, label %done
done:
  ret void
}}"""


def write(program: Region, batch: Sequence[Axis], vector_bytes: int) -> Source:
    """The function `kernel(arguments, results)`, which takes two lists of XLA's buffers."""
    # A single run shares no array with another, so its tables too are updated in place.
    alone = Axis(1, (True,) * len(program.parameters), (True,) * len(program.results))
    batch = list(batch) or [alone]
    # The runs of the innermost axis share the most, so it is preferred if it fills a vector.
    vector = vector_bytes // 4  # 32-bit numbers
    across = max(reversed(batch), key=lambda axis: min(axis.length, vector))
    writer = _Writer(program, batch, across, vector)
    writer.visit()
    # On an aligned stack, a vector that is spilled from its register stays in one cache line.
    aligned = 'alignstack(64) "stackrealign"'
    text = writer.code.text(f"void @kernel(i8*** %arguments, i8*** %results) {aligned}")
    return Source(text, writer.code.scratch + 64, writer.in_place)  # with room to align it


def _lanes(program: Region, runs: int, vector: int) -> int:
    """How many runs go side by side: one vector of them, or two if the loop is short.

    In a short loop, the processor can then work on one vector while the other waits for a result.
    """
    bodies = long_loops(program)
    sizes = [var.size for body in bodies for op in body.walk() for var in op.outputs]
    is_short = bool(bodies) and sum(min(size, SMALL) for size in sizes) <= _SHORT
    spare_lanes = -runs % (2 * vector)  # in the last group, if it has two vectors
    next_power_of_two = 1 << (runs - 1).bit_length()
    return min(2 * vector if is_short and spare_lanes < vector else vector, next_power_of_two)


class _Writer:
    """Writes the loops over the batch, and within them the program.

    `across` is the axis whose runs go side by side in the lanes.
    """

    def __init__(self, program: Region, batch: list[Axis], across: Axis, vector: int) -> None:
        lanes = _lanes(program, across.length, vector)
        self.program, self.batch, self.across, self.lanes = program, batch, across, lanes
        self.code = Arithmetic()
        batched = (
            var for var, has in zip(program.parameters, across.arguments) if has and lanes > 1
        )
        self.kernel = Interpreter(self.code, lanes, vector, dependents(program, batched), RULES)

        self.in_place = in_place(program, batch)
        self.readers: dict[Var, set[str]] = collections.defaultdict(set)  # the operations' names
        for op in program.walk():
            for var in op.inputs:
                self.readers[var].add(op.name)
        # Scratch memory is one more result, whose address is rounded up to a multiple of 64.
        with self.code.at(self.code.prologue):
            start = self.code.emit(
                f"ptrtoint i8* {self._data('results', len(program.results))} to i64"
            )
            aligned = self.code.emit(f"and i64 {self.code.emit(f'add i64 {start}, 63')}, -64")
            self.code.do(f"%scratch = inttoptr i64 {aligned} to i8*")

    def visit(self, *runs: Value) -> list[Value]:
        """Loops over the next axis. `runs` has the index of the first lane along those before."""
        if len(runs) == len(self.batch):
            self._group(runs)
            return []
        code, axis = self.code, self.batch[len(runs)]
        step = self.lanes if axis is self.across else 1
        return code.count(
            -(-axis.length // step),
            lambda i, _: self.visit(*runs, code.apply("multiply", i, step)),
            [],
        )

    def _group(self, runs: Sequence[Value]) -> None:
        """Runs one group. In the last, the spare lanes repeat the last run, and write the same."""
        code, kernel = self.code, self.kernel
        first = next(run for run, axis in zip(runs, self.batch) if axis is self.across)
        later_runs = code.apply("subtract", self.across.length - 1, first)
        # The last lane that has a run of its own.
        last = code.convert(code.apply("minimum", later_runs, self.lanes - 1), INT64)

        arguments: list[Memory] = []
        for number, var in enumerate(self.program.parameters):
            is_in_place = number in self.in_place
            if is_in_place:
                pointer, stride = self._locate("results", self.in_place[number], var, runs)
            else:
                pointer, stride = self._locate("arguments", number, var, runs)
            lanes = kernel.lanes_of(var)
            if lanes == 1:  # shared by all lanes
                buffer = Buffer(pointer, is_writable=is_in_place)
            elif (self._is_dense(var) and not is_in_place) or stride * lanes >= 2**31:
                # Interleave its lanes. A huge one would overflow the int32 offsets below.
                buffer = allocate(code, var.shape, var.dtype, lanes).buffer
                self._transfer(var, (buffer.pointer, lanes, 1), (pointer, 1, stride), lanes, last)
            else:  # each lane reads its own run's array, where XLA keeps it
                rows = code.apply("minimum", numbers(range(lanes)), code.convert(last, INT32))
                buffer = Buffer(pointer, 1, code.apply("multiply", rows, stride), is_in_place)
            arguments.append(Memory(code, var.shape, var.dtype, buffer))

        # Each result goes to scratch memory first, unless it was updated in place.
        tables = {place: arguments[number].buffer for number, place in self.in_place.items()}
        pending: list[tuple[int, Var, Memory]] = []
        results = kernel.run(self.program, arguments)
        for place, (var, array) in enumerate(zip(self.program.results, results)):
            if isinstance(array, Memory) and array.buffer.is_scratch:
                pending.append((place, var, array))
            elif not (isinstance(array, Memory) and array.buffer is tables.get(place)):
                pending.append((place, var, kernel.copy(array, kernel.lanes_of(var))))
        # Only now that every result has been read may any of XLA's buffers be written.
        for place, var, memory in pending:
            pointer, stride = self._locate("results", place, var, runs)
            source = memory.buffer.pointer, memory.lanes, int(memory.lanes > 1)
            count = code.apply("add", last, 1) if stride else 1  # a shared one, once
            self._transfer(var, (pointer, 1, stride), source, count, last)

    def _is_dense(self, var: Var) -> bool:
        """Whether an argument is read as a whole. A table is better read where XLA keeps it."""
        readers = self.readers[var]
        is_looked_up = var.size > 4 * SMALL and readers <= {"gather", "dynamic_slice", "reshape"}
        is_long_row = var.size > SMALL and readers == {"reduce"}
        return var.size <= _MOST_COPIED and not (is_looked_up or is_long_row or not readers)

    def _data(self, side: str, place: int) -> str:
        """The address of an array. It is the fourth word of an `XLA_FFI_Buffer`."""
        emit = self.code.emit
        buffer = emit(f"load i8**, i8*** {emit(f'getelementptr i8**, i8*** %{side}, i64 {place}')}")
        return emit(f"load i8*, i8** {emit(f'getelementptr i8*, i8** {buffer}, i64 3')}")

    def _locate(self, side: Side, place: int, var: Var, runs: Sequence[Value]) -> tuple[str, int]:
        """The address of the first lane's array, and the entries from there to the next lane's."""
        steps = strides(self.batch, side, place, var)
        lane_stride = next(step for step, axis in zip(steps, self.batch) if axis is self.across)
        return address(self.code, self._data(side, place), var, steps, runs), lane_stride

    def _transfer(
        self,
        var: Var,
        target: tuple[str, int, int],
        source: tuple[str, int, int],
        lanes: Value | int,
        last: Value,
    ) -> None:
        """Copies an array for so many lanes. Those after `last` read that lane again.

        Each side is a pointer, and the strides of its entries and its lanes.
        """
        if not math.prod(var.shape):
            return
        kind = f"i{8 * var.dtype.itemsize}"
        self.code.declarations[_TRANSFER.format(type=kind)] = None
        sides = ", ".join("i8* {}, i64 {}, i64 {}".format(*side) for side in (target, source))
        lanes = lanes if isinstance(lanes, Value) else constant(lanes, INT64)
        self.code.do(f"call void @transfer.{kind}({sides}, i64 {var.size}, {lanes}, {last})")
