"""Writes the text of one LLVM function.

LLVM's language is a typed assembly in which each name is assigned once, as in a jaxpr:

    %7 = add <16 x i32> %5, %6

Instructions are grouped in *blocks* that end with a jump. Where blocks meet, a `phi` picks a value
by the block that ran before, which is how a loop has a carry. Pointers are written with their
types, which LLVM 15 needs and later versions still read. `getelementptr` adds an offset to a
pointer, `bitcast` reads the same bits as another type, `br` jumps, and `undef` is any value at all.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from esjax.kernels.stablehlo import Unsupported

BOOL, INT32, INT64 = np.dtype(bool), np.dtype(np.int32), np.dtype(np.int64)

_MOST_INSTRUCTIONS = 100_000  # LLVM would take minutes for more

Lines = list["str | Lines"]


@functools.cache
def scalar_type(dtype: np.dtype) -> str:
    """LLVM's name for a dtype. Its integers have no sign, which the instructions supply instead."""
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def vector_type(element: str, lanes: int) -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


class Value(NamedTuple):
    """A scalar of the program: a vector with a lane for each run, or one number for them all.

    A loop along a row of a table takes several adjacent entries at once. Each run then has so many
    adjacent lanes.
    """

    name: str
    dtype: np.dtype
    lanes: int = 1
    constant: Any = None  # the number, if it is known already
    stretch: tuple[Any, int] | None = None  # for such entries' index: its first `Value`, and count

    @property
    def type(self) -> str:
        return vector_type(scalar_type(self.dtype), self.lanes)

    @property
    def suffix(self) -> str:
        """Its type as it appears in the name of one of LLVM's built-in functions."""
        element = (
            f"f{8 * self.dtype.itemsize}" if self.dtype.kind == "f" else scalar_type(self.dtype)
        )
        return element if self.lanes == 1 else f"v{self.lanes}{element}"

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


def constant(number: Any, dtype: np.dtype = INT32) -> Value:
    """A known number. A float is written by its bits, which is exact even for NaN."""
    number = dtype.type(number)
    if dtype.kind != "f":
        return Value(str(int(number)), dtype, 1, number)
    bits = number.view(f"i{dtype.itemsize}")
    return Value(
        f"bitcast (i{8 * dtype.itemsize} {bits} to {scalar_type(dtype)})", dtype, 1, number
    )


class Code:
    """The instructions of a function, and what they need around them."""

    def __init__(self) -> None:
        self.declarations: dict[str, None] = {}  # an ordered set
        self.known: dict[Any, Any] = {}  # what has been computed, and can be used from here on
        self.tables: dict[bytes, str] = {}  # the names of constant arrays
        self.scratch = 0  # the bytes of working memory so far
        self.writes = 0  # the writes so far, after each of which a read may give another value
        self._lines: Lines = []
        self._block, self._names = "entry", 0
        self.prologue = self.bookmark()

    def reserve(self, size: int, is_hot: bool) -> str:
        """The address of so many new bytes of working memory. A GPU keeps hot ones close."""
        pointer = f"%{self.name()}"
        self.prologue.append(f"{pointer} = getelementptr i8, i8* %scratch, i64 {self.scratch}")
        self.scratch += -(-size // 64) * 64  # whole cache lines
        return pointer

    def text(self, signature: str) -> str:
        """The whole module, given the function's type, name and parameters."""
        lines = _flattened(self._lines)
        function = [f"define {signature} nounwind {{", "entry:", *lines, "ret void", "}"]
        # `!0` is the empty note to which each `!unpredictable` selection refers.
        return "\n".join([*self.declarations, *function, "!0 = !{}"])

    def name(self) -> str:
        """A name that is not in use."""
        self._names += 1
        if self._names > _MOST_INSTRUCTIONS:
            raise Unsupported(f"it would take over {_MOST_INSTRUCTIONS} instructions")
        return f"v{self._names}"

    def do(self, instruction: str) -> None:
        """Adds an instruction that has no result."""
        self._lines.append(instruction)

    def emit(self, instruction: str, *, reusable: bool = True) -> str:
        """Adds an instruction unless it is there already, and gives the name of its result."""
        if reusable and instruction in self.known:
            return self.known[instruction]
        name = f"%{self.name()}"
        self.do(f"{name} = {instruction}")
        if reusable:
            self.known[instruction] = name
        return name

    def value(self, instruction: str, like: Value, dtype: np.dtype | None = None) -> Value:
        """`emit`, for a result with the lanes of `like` and by default with its dtype."""
        return Value(self.emit(instruction), like.dtype if dtype is None else dtype, like.lanes)

    def call(self, function: str, result: str, *arguments: object) -> str:
        """The instruction that calls one of LLVM's or the C library's functions."""
        typed = list(map(str, arguments))
        # An argument is a type and a name. Only a vector's type, in <>, has spaces.
        types = ", ".join(x[: x.index(">") + 1] if x[0] == "<" else x.split()[0] for x in typed)
        self.declarations[f"declare {result} @{function}({types})"] = None
        return f"call {result} @{function}({', '.join(typed)})"

    def spread(self, value: Value, lanes: int) -> Value:
        """The value with so many lanes. Each of its own is repeated."""
        if value.lanes >= lanes:
            return value
        if value.lanes > 1:
            return self.shuffle(value, value, [i * value.lanes // lanes for i in range(lanes)])
        # LLVM broadcasts a scalar by putting it in lane 0, and copying that to every lane.
        wide = Value("undef", value.dtype, lanes)
        first = self.value(f"insertelement {wide}, {value}, i32 0", wide)
        return self.value(f"shufflevector {first}, {wide}, <{lanes} x i32> zeroinitializer", wide)

    def alike(self, *values: Value) -> list[Value]:
        """The values with equal numbers of lanes."""
        lanes = max(value.lanes for value in values)
        return [self.spread(value, lanes) for value in values]

    def lane(self, value: Value, number: int) -> Value:
        """One lane of a value."""
        if value.lanes == 1:
            return value
        return Value(self.emit(f"extractelement {value}, i32 {number}"), value.dtype)

    def join(self, vectors: Sequence[Value]) -> Value:
        """A power of two of equal vectors, end to end."""
        if len(vectors) == 1:
            return vectors[0]
        halves = self.join(vectors[: len(vectors) // 2]), self.join(vectors[len(vectors) // 2 :])
        return self.shuffle(*halves, range(2 * halves[0].lanes))

    def part(self, value: Value, lanes: np.ndarray) -> Value:
        """Some of a vector's lanes."""
        return self.lane(value, lanes[0]) if len(lanes) == 1 else self.shuffle(value, value, lanes)

    def shuffle(self, first: Value, second: Value, places: Sequence[int] | np.ndarray) -> Value:
        """The vector of these places in the concatenation of two vectors."""
        name = self.emit(f"shufflevector {first}, {second}, {numbers(places)}")
        return Value(name, first.dtype, len(places))

    def bookmark(self) -> Lines:
        """The present place, for `at`."""
        place: Lines = []
        self._lines.append(place)
        return place

    @contextlib.contextmanager
    def at(self, bookmark: Lines) -> Iterator[None]:
        """A context in which instructions go to an earlier place. They must not jump."""
        now = self._lines, self.known
        self._lines, self.known = bookmark, {}
        yield
        self._lines, self.known = now

    def loop(
        self,
        condition: Callable[[list[Value]], Value],
        body: Callable[[list[Value]], list[Value]],
        first: list[Value],
    ) -> list[Value]:
        """`lax.while_loop` with a shared condition. The carry keeps the lanes of `first`."""
        block_before, (head, inside, after) = self._block, (self.name() for _ in range(3))
        self._jump(f"br label %{head}", head)
        phis = self.bookmark()  # filled in below, once the body's results have names
        carry = [Value(f"%{self.name()}", x.dtype, x.lanes) for x in first]
        with self._scope():
            self._jump(f"br {condition(carry)}, label %{inside}, label %{after}", inside)
            next_carry = [self.spread(x, old.lanes) for x, old in zip(body(carry), carry)]
        for x, start, end in zip(carry, first, next_carry):
            sources = f"[{start.name}, %{block_before}], [{end.name}, %{self._block}]"
            phis.append(f"{x.name} = phi {x.type} {sources}")
        self._jump(f"br label %{head}", after)
        return carry

    def when(
        self, condition: Value, then: Callable[[], list[Value]], otherwise: list[Value]
    ) -> list[Value]:
        """The results of `then`, which runs only if a shared condition holds, or `otherwise`."""
        before, (inside, after) = self._block, (self.name() for _ in range(2))
        self._jump(f"br {condition}, label %{inside}, label %{after}", inside)
        with self._scope():
            results = [self.spread(x, other.lanes) for x, other in zip(then(), otherwise)]
        end = self._block  # `then` may have opened further blocks
        self._jump(f"br label %{after}", after)
        return [
            self.value(f"phi {x.type} [{x.name}, %{end}], [{other.name}, %{before}]", x)
            for x, other in zip(results, otherwise)
        ]

    def _jump(self, instruction: str, following: str) -> None:
        """Ends the present block with a jump, and opens the block named `following`."""
        self.do(f"{instruction}\n{following}:")
        self._block = following

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        """Forgets what is computed inside, since later code can be reached without it."""
        count = len(self.known)
        yield
        while len(self.known) > count:
            self.known.popitem()


def _flattened(lines: Lines) -> Iterator[str]:
    for line in lines:
        yield from [line] if isinstance(line, str) else _flattened(line)


def numbers(entries: Sequence[int] | np.ndarray) -> Value:
    """A constant int32 vector."""
    return Value(f"<{', '.join(f'i32 {x}' for x in entries)}>", INT32, len(entries))
