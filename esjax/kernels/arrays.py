"""The forms that an array takes inside a kernel. Each can give its entry at an index.

A small array is held in `Registers`, so that slicing or transposing it costs nothing. A large one
is a `Formula` until `storage` has to put it in `Memory`. Every index that they get is in range.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from esjax.kernels.arithmetic import Arithmetic
from esjax.kernels.code import BOOL, INT32, INT64, Value, constant, numbers, scalar_type

SMALL = 16  # the most entries of an array in registers
# A gather reads the lanes one by one. It costs as much as this many comparisons and selections.
_GATHER = 24

Index = tuple[Value, ...]  # a *digit* for each axis


class Array:
    """An array of one run, with a `Value` for each entry."""

    def __init__(self, code: Arithmetic, shape: Sequence[int], dtype: np.dtype) -> None:
        self.code, self.shape, self.dtype = code, tuple(shape), dtype
        self.size = math.prod(shape)

    def at(self, index: Index) -> Value:
        raise NotImplementedError

    def _chosen(self, index: Index, axes: list[int]) -> Value:
        """Reads every entry along these axes, and selects the one that the index names."""
        lengths = [self.shape[axis] for axis in axes]
        position, selected = flatten(self.code, [index[axis] for axis in axes], lengths), None
        for number, digits in enumerate(indices(lengths)):
            by_axis = dict(zip(axes, digits))
            entry = self.at(tuple(by_axis.get(axis, digit) for axis, digit in enumerate(index)))
            is_it = self.code.compare("EQ", position, number)
            selected = entry if selected is None else self.code.select(is_it, entry, selected)
        assert selected is not None
        return selected


class KnownArray(Array):
    """An array that is known when the kernel is compiled."""

    def __init__(self, code: Arithmetic, entries: np.ndarray) -> None:
        super().__init__(code, entries.shape, entries.dtype)
        self.entries = entries

    def at(self, index: Index) -> Value:
        """A table that changes its value only a few times is read by comparisons, not by a load."""
        if all(digit.constant is not None for digit in index):
            return constant(self.entries[tuple(digit.constant for digit in index)], self.dtype)
        # Slice away each axis whose digit is known, or that is only a broadcast (stride 0).
        table, digits = self.entries, []
        for digit, stride in zip(index, table.strides):
            if digit.constant is None and stride:
                digits.append(digit)
            else:
                table = table[(slice(None),) * len(digits) + (digit.constant or 0, ...)]
        flat = np.ascontiguousarray(table).ravel()
        position = flatten(self.code, digits, table.shape)
        # Entries are compared by their bits, so that NaN equals itself and -0 differs from 0.
        changes = 1 + np.flatnonzero(np.diff(flat.view(f"u{flat.itemsize}")))
        if len(changes) > (_GATHER if position.lanes > 1 else 1):
            return self._in_memory(flat).at((position,))
        entry = constant(flat[0], self.dtype)
        for change in changes.tolist():
            is_past = self.code.compare("GE", position, change)
            entry = self.code.select(is_past, constant(flat[change], self.dtype), entry)
        return entry

    def _in_memory(self, flat: np.ndarray) -> "Memory":
        """The entries as a constant of the module. Equal tables share one."""
        data = flat.tobytes()
        kind, name = f"[{len(data)} x i8]", self.code.tables.get(data)
        if name is None:
            name = self.code.tables[data] = f"@{self.code.name()}"
            text = "\\" + data.hex("\\")
            self.code.declarations[f'{name} = private constant {kind} c"{text}", align 64'] = None
        return Memory(self.code, flat.shape, self.dtype, Buffer(f"bitcast ({kind}* {name} to i8*)"))


class Registers(Array):
    """A small array, as a NumPy array of values."""

    def __init__(
        self, code: Arithmetic, entries: Sequence[Value], shape: Sequence[int], dtype: np.dtype
    ) -> None:
        super().__init__(code, shape, dtype)
        self.entries = dict(zip(np.ndindex(*shape), entries))
        # The place where `_spilled` writes. One or two entries are never spilled.
        self._defined = code.bookmark() if len(entries) > 2 else None

    def at(self, index: Index) -> Value:
        """A shared index that is not yet known reads a copy in memory. Any other selects."""
        unknown_axes = [axis for axis, digit in enumerate(index) if digit.constant is None]
        if not unknown_axes:
            return self.entries[tuple(digit.constant for digit in index)]
        if self._defined is None or any(digit.lanes > 1 for digit in index):
            return self._chosen(index, unknown_axes)
        return self._spilled.at(index)

    @functools.cached_property
    def _spilled(self) -> "Memory":
        """A copy for a loop to index. It is written where the array is made, before that loop."""
        assert self._defined is not None
        lanes = max(entry.lanes for entry in self.entries.values())
        memory = allocate(self.code, self.shape, self.dtype, lanes)
        with self.code.at(self._defined):
            for index, entry in zip(indices(self.shape), self.entries.values()):
                memory.put(index, entry)
        return memory


@dataclasses.dataclass(eq=False)
class Buffer:
    """A stretch of memory. Entry i of lane j is at `i * lanes + starts[j]`.

    In scratch memory the lanes of an entry lie side by side, so one instruction reads them all.
    XLA's own buffers hold one run after another, so `lanes` is 1 there. Without `starts`, all lanes
    share the array.
    """

    pointer: str
    lanes: int = 1
    starts: Value | None = None
    is_writable: bool = False
    is_scratch: bool = False


class Memory(Array):
    """An array in a buffer. A flag takes a byte there."""

    def __init__(
        self, code: Arithmetic, shape: Sequence[int], dtype: np.dtype, buffer: Buffer
    ) -> None:
        super().__init__(code, shape, dtype)
        self.buffer = buffer
        self.lanes = 1 if buffer.starts is None else buffer.starts.lanes
        self._stored = np.dtype(np.uint8) if dtype == BOOL else dtype

    def at(self, index: Index) -> Value:
        """Reads by the cheapest way that the index allows. The last resort is a gather."""
        code, position = self.code, self._position(index)
        axes = [axis for axis, digit in enumerate(index) if digit.lanes > 1]  # where lanes differ
        if position.lanes == 1:  # one load serves every lane
            entry = self._load(position, self.lanes)
        elif position.stretch:  # one load for each run, or for all if they share the row
            first, count = position.stretch
            rows = [self._load(code.lane(first, run), count) for run in range(first.lanes)]
            entry = code.join(rows * (position.lanes // count // len(rows)))
        elif self.buffer.lanes == self.lanes and math.prod(self.shape[x] for x in axes) <= SMALL:
            # The lanes differ among few entries, each of which is one load.
            return self._chosen(index, axes)
        else:
            like = Value("undef", self._stored, position.lanes)
            name = f"llvm.masked.gather.{like.suffix}.{self._pointer_suffix(like)}"
            mask = self._mask(None, like.lanes)
            gather = code.call(name, like.type, self._pointers(position), "i32 1", mask, like)
            entry = like._replace(name=code.emit(gather, reusable=False))
        return code.convert(entry, self.dtype)

    def put(self, index: Index, value: Value, where: Value | None = None) -> None:
        """Writes an entry, in the lanes `where` a flag is set, or in all."""
        code, position = self.code, self._position(index)
        # Adjacent entries are stored as one vector, from the first one's position.
        position, lanes = position.stretch or (position, max(position.lanes, self.lanes))
        if where is not None and position.lanes == 1:  # a plain store has no mask
            value = code.select(where, value, self.at(index))
        value = code.spread(code.convert(value, self._stored), lanes)
        if position.lanes == 1:
            code.do(
                f"store {value}, {self._pointer(position, value)}, align {self._stored.itemsize}"
            )
        else:
            name = f"llvm.masked.scatter.{value.suffix}.{self._pointer_suffix(value)}"
            mask = self._mask(where, lanes)
            code.do(code.call(name, "void", value, self._pointers(position), "i32 1", mask))
        code.writes += 1

    def row(self, index: Index, count: int) -> list[Value]:
        """The 2 or 4 entries from the index on, where each lane has its own place in XLA's buffer.

        One read for each lane and a transposition are several times faster than as many gathers.
        """
        code, position = self.code, self._position(index)
        rows = [self._load(code.lane(position, lane), count) for lane in range(position.lanes)]
        # The vectors form square blocks, each of which is transposed in place. A round takes two
        # vectors, and moves the even entries of their blocks to one and the odd ones to the other.
        vectors = [code.join(rows[first::count]) for first in range(count)]
        places = np.arange(2 * len(rows)).reshape(2, -1, count // 2, 2).transpose(3, 1, 0, 2)
        for _ in range(count // 2):
            pairs = list(zip(vectors[::2], vectors[1::2]))
            vectors = [code.shuffle(*pair, half.ravel()) for half in places for pair in pairs]
        return [code.convert(vector, self.dtype) for vector in vectors]

    def _position(self, index: Index) -> Value:
        """Where each lane's entry is. It is one number if they are shared or lie side by side."""
        code, starts, lanes = self.code, self.buffer.starts, self.buffer.lanes
        dtype = INT32 if self.size * self.lanes < 2**31 else INT64
        flat = flatten(code, [code.convert(digit, dtype) for digit in index], self.shape)
        position = code.apply("multiply", flat, lanes)
        if starts is None or (lanes > 1 and position.lanes == 1):
            return position
        return code.apply("add", position, code.convert(starts, dtype))

    def _load(self, position: Value, count: int) -> Value:
        """So many adjacent numbers."""
        like = Value("undef", self._stored, count)
        load = f"load {like.type}, {self._pointer(position, like)}, align {self._stored.itemsize}"
        return like._replace(name=self.code.emit(load, reusable=False))

    def _pointers(self, position: Value) -> str:
        """The typed address of the entry at a position, or a vector of each lane's address."""
        element = scalar_type(self._stored)
        first = self.code.emit(f"bitcast i8* {self.buffer.pointer} to {element}*")
        name = self.code.emit(f"getelementptr {element}, {element}* {first}, {position}")
        return (
            f"<{position.lanes} x {element}*> {name}"
            if position.lanes > 1
            else f"{element}* {name}"
        )

    def _pointer(self, position: Value, like: Value) -> str:
        """The address of a shared position, typed to load or store a value such as `like`."""
        return f"{like.type}* " + self.code.emit(
            f"bitcast {self._pointers(position)} to {like.type}*"
        )

    def _mask(self, where: Value | None, lanes: int) -> Value:
        return self.code.spread(constant(True, BOOL) if where is None else where, lanes)

    @staticmethod
    def _pointer_suffix(like: Value) -> str:
        """The type of a vector of pointers, as it appears in the name of a gather or a scatter."""
        return f"v{like.lanes}p0{like._replace(lanes=1).suffix}"


class Formula(Array):
    """A large array whose entries are computed where they are used, which fuses loops.

    Attributes:
      lanes: of its entries, at most.
      parents: the arrays that it reads only at its own position.
      sources: the arrays that it reads elsewhere.
      is_costly: false for a mere view, such as a slice or a broadcast.
      depth: the length of its longest chain of parents.
    """

    def __init__(
        self,
        code: Arithmetic,
        shape: Sequence[int],
        dtype: np.dtype,
        lanes: int,
        entry: Callable[[Index], Value],
        parents: Sequence[Array] = (),
        sources: Sequence[Array] = (),
        is_costly: bool = True,
    ) -> None:
        super().__init__(code, shape, dtype)
        self.lanes, self.entry, self.is_costly = lanes, entry, is_costly
        self.parents, self.sources = list(parents), list(sources)
        self.depth: int = 1 + max((x.depth for x in parents if isinstance(x, Formula)), default=0)
        self.memory: Memory | None = None

    def at(self, index: Index) -> Value:
        """Computes an entry, or reuses it if no memory has been written since."""
        key = self, self.code.writes, *(digit.name for digit in index)
        if key not in self.code.known:
            self.code.known[key] = self.entry(index)
        return self.code.known[key]

    def settle(self, memory: Memory) -> None:
        """From now on, reads the entries from memory that holds them."""
        self.memory, self.entry, self.is_costly = memory, memory.at, False
        self.parents, self.sources, self.depth = [memory], [], 0


def allocate(
    code: Arithmetic, shape: Sequence[int], dtype: np.dtype, lanes: int, *, is_hot: bool = True
) -> Memory:
    """A new array in the kernel's scratch memory."""
    pointer = code.reserve(math.prod(shape) * lanes * dtype.itemsize, is_hot)
    starts = numbers(range(lanes)) if lanes > 1 else None
    buffer = Buffer(pointer, lanes, starts, is_writable=True, is_scratch=True)
    return Memory(code, shape, dtype, buffer)


def indices(shape: Sequence[int]) -> list[Index]:
    """Every index of an array, in order."""
    return list(itertools.product(*([constant(i) for i in range(length)] for length in shape)))


def flatten(code: Arithmetic, index: Sequence[Value], shape: Sequence[int]) -> Value:
    """`ravel_multi_index`."""
    position = index[0] if index else constant(0)
    for digit, length in zip(index[1:], shape[1:]):
        position = code.apply("add", code.apply("multiply", position, length), digit)
    return position


def realign(index: Index, old: Sequence[int], new: Sequence[int]) -> Index:
    """The same position in a shape that differs only by axes of length 1."""
    digits = (digit for digit, length in zip(index, old) if length != 1)
    return tuple(constant(0) if length == 1 else next(digits) for length in new)


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)
