"""Goes through a program's operations in order, and writes the code for each."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from esjax.kernels import elementary, stablehlo
from esjax.kernels.arithmetic import Arithmetic
from esjax.kernels.arrays import (
    SMALL,
    Array,
    Formula,
    Index,
    KnownArray,
    Registers,
    allocate,
    indices,
)
from esjax.kernels.code import Value
from esjax.kernels.simplify import simplify
from esjax.kernels.stablehlo import Op, Region, Unsupported, Var
from esjax.kernels.storage import Storage

_DEEPEST = 64  # a longer chain of formulas is stored, to stay within Python's recursion limit

# `rule(interpreter, op, *inputs)` gives the output, or a list of them.
Rule = Callable[..., Any]


class Interpreter(Storage):
    """`Storage` that runs a program on arrays, with a rule for each operation but the elementwise.

    `varying` are the variables that may differ between the lanes.
    """

    def __init__(
        self, code: Arithmetic, lanes: int, vector: int, varying: set[Var], rules: dict[str, Rule]
    ) -> None:
        super().__init__(code, lanes, vector)
        self.varying, self.rules = varying, rules

    def lanes_of(self, var: Var) -> int:
        return self.lanes if var in self.varying else 1

    def run(self, region: Region, arguments: Sequence[Array]) -> list[Array]:
        """The results of a region. Each of its variables is live only until it is last read."""
        # The place of the last operation to read each of the region's own variables, or -1.
        last_read = dict.fromkeys(region.parameters, -1)
        for place, op in enumerate(region.ops):
            last_read |= {var: place for var in op.reads if var in last_read}
            last_read |= dict.fromkeys(op.outputs, -1)
        last_read |= {var: len(region.ops) for var in region.results if var in last_read}

        def define(variables: list[Var], arrays: Sequence[Array]) -> None:
            self.live |= {var: x for var, x in zip(variables, arrays) if last_read[var] >= 0}

        def release(variables: list[Var], place: int) -> None:
            for var in variables:
                if last_read.get(var) == place:
                    self.live.pop(var, None)

        define(region.parameters, arguments)
        for place, op in enumerate(region.ops):
            inputs = [self.live[var] for var in op.inputs]
            # An input that is released first may be written over. Captures are read by name, later.
            release([var for var in op.inputs if var not in op.captures], place)
            outputs = self._apply(op, inputs)
            release(op.captures, place)
            define(op.outputs, outputs)
        results = [self.live[var] for var in region.results]
        release(region.results, len(region.ops))
        return results

    def call(self, region: Region, *values: Value) -> list[Value]:
        """`run` for a function of scalars, such as that of a reduction."""
        results = self.run(region, [self.registers([x], Var((), x.dtype)) for x in values])
        return [result.at(()) for result in results]

    def registers(self, entries: Sequence[Value], like: Var) -> Array:
        """The small array with these entries."""
        if all(entry.constant is not None for entry in entries):
            known = np.array([entry.constant for entry in entries], like.dtype)
            return KnownArray(self.code, known.reshape(like.shape))
        return Registers(self.code, entries, like.shape, like.dtype)

    def array(
        self,
        var: Var,
        entry: Callable[[Index], Value],
        parents: Sequence[Array] = (),
        sources: Sequence[Array] = (),
        is_costly: bool = True,
    ) -> Array:
        """The array with these entries: now if it is small, and otherwise as a `Formula`."""
        if var.size <= SMALL:
            return self.registers([entry(index) for index in indices(var.shape)], var)
        formula = Formula(
            self.code, var.shape, var.dtype, self.lanes_of(var), entry, parents, sources, is_costly
        )
        return formula if formula.depth <= _DEEPEST else self.stored(formula)

    def tabulate(
        self, variables: Sequence[Var], entries: Callable[[Index], Sequence[Value]]
    ) -> list[Array]:
        """Computes arrays of one shape now, from a function that gives an entry of each."""
        shape = variables[0].shape
        if variables[0].size <= SMALL:
            columns = zip(*map(entries, indices(shape)))
            return [self.registers(column, var) for column, var in zip(columns, variables)]
        targets = [allocate(self.code, shape, x.dtype, self.lanes_of(x)) for x in variables]

        def write(index: Index) -> None:
            for target, entry in zip(targets, entries(index)):
                target.put(index, entry)

        self.each(shape, write)
        return list(targets)

    def _apply(self, op: Op, inputs: list[Array]) -> list[Array]:
        """An operation's outputs: by its rule if it has one, and otherwise entry by entry."""
        # Empty outputs need no code, but a custom call must still be checked by its rule.
        if op.name != "custom_call" and not any(var.size for var in op.outputs):
            return [self.registers([], var) for var in op.outputs]
        if op.name in self.rules:
            outputs = self.rules[op.name](self, op, *inputs)
            return outputs if isinstance(outputs, list) else [outputs]
        if not inputs or any(x.shape not in ((), op.outputs[0].shape) for x in inputs):
            raise Unsupported(f"it uses the operation {op.name}")

        def entry(index: Index) -> Value:
            return self._scalar(op, *(x.at(index if x.shape else ()) for x in inputs))

        arrays, scalars = [x for x in inputs if x.shape], [x for x in inputs if not x.shape]
        return [self.array(op.outputs[0], entry, parents=arrays, sources=scalars)]

    def _scalar(self, op: Op, *xs: Value) -> Value:
        """One entry of an elementwise operation."""
        code, dtype = self.code, op.outputs[0].dtype
        if op.name == "compare":
            is_total = op.attributes.get("compare_type") == "TOTALORDER"
            return code.compare(op.attributes["comparison_direction"], *xs, total=is_total)
        if op.name == "convert":
            return code.convert(xs[0], dtype)
        if op.name == "bitcast_convert" and dtype.itemsize == xs[0].dtype.itemsize:
            return code.cast("bitcast", xs[0], dtype)
        if op.name in elementary.FUNCTIONS and dtype == np.float32:
            return self.call(_elementary_program(op.name), *xs)[0]
        return code.apply(op.name, *xs)


@functools.cache
def _elementary_program(name: str) -> Region:
    """The program of one of `elementary`'s functions, for a float32 scalar."""
    scalar = jax.ShapeDtypeStruct((), np.float32)
    return simplify(stablehlo.read(lambda x: [elementary.FUNCTIONS[name](x)], [scalar]))
