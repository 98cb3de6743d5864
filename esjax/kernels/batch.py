"""What a kernel needs to know of its batch, on a CPU and on a GPU alike."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from esjax.kernels import control, operations, reductions
from esjax.kernels.arithmetic import Arithmetic
from esjax.kernels.arrays import SMALL
from esjax.kernels.code import INT64, Value, constant
from esjax.kernels.simplify import updated_from
from esjax.kernels.stablehlo import Region, Var

RULES = operations.RULES | reductions.RULES | control.RULES

Side = Literal["arguments", "results"]


class Axis(NamedTuple):
    """One `vmap`: its length, and which of the arguments and of the results have the axis."""

    length: int
    arguments: tuple[bool, ...]
    results: tuple[bool, ...]


class Source(NamedTuple):
    """A kernel's text, and what XLA must provide for it."""

    text: str
    scratch: int  # bytes, in one more result after the program's own
    in_place: dict[int, int]  # the arguments whose buffers are those of results


def in_place(program: Region, batch: Sequence[Axis]) -> dict[int, int]:
    """For each table that a run updates entry by entry, its argument's and its result's places.

    The two share one buffer of XLA's, which is safe only if every run has a table of its own.
    """
    pairs: dict[int, int] = {}
    for place, var in enumerate(program.results):
        source = updated_from(program, var)
        if source in program.parameters and var.size > SMALL:
            number = program.parameters.index(source)
            if all(axis.arguments[number] for axis in batch):
                pairs.setdefault(number, place)
    return pairs


def strides(batch: Sequence[Axis], side: Side, place: int, var: Var) -> list[int]:
    """Along each axis, the entries from one run's array to the next's, or 0 if they share it."""
    innermost_first, stride = [], var.size
    for axis in reversed(batch):
        has_axis = getattr(axis, side)[place]
        innermost_first.append(stride if has_axis else 0)
        stride *= axis.length if has_axis else 1
    return innermost_first[::-1]


def address(
    code: Arithmetic, start: str, var: Var, steps: Sequence[int], run: Sequence[Value]
) -> str:
    """Where the array of one run begins, given its `strides` and its index along each axis."""
    offset = constant(0, INT64)
    for step, digit in zip(steps, run):
        byte_offset = code.apply("multiply", code.convert(digit, INT64), step * var.dtype.itemsize)
        offset = code.apply("add", offset, byte_offset)
    return code.emit(f"getelementptr i8, i8* {start}, {offset}")
