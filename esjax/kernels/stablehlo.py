"""Reads a JAX function as StableHLO, into plain Python objects.

StableHLO has few operations and a compatibility promise, whereas JAX's primitives change with each
release. It has also resolved random keys, negative indices and custom derivatives. Its operations
are specified at https://openxla.org/stablehlo/spec.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax._src import config
from jax.extend.mlir import ir, passmanager
from jax.extend.mlir.dialects import stablehlo

_LARGEST_CONSTANT = 2**24  # bytes
_DTYPES = {"i1": "bool", "f32": "float32", "f64": "float64"} | {
    f"{sign}i{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_DIMENSION_NUMBERS: dict[str, Any] = {
    "dimension_numbers": stablehlo.GatherDimensionNumbers,
    "scatter_dimension_numbers": stablehlo.ScatterDimensionNumbers,
    "dot_dimension_numbers": stablehlo.DotDimensionNumbers,
}


class Unsupported(Exception):
    """The program cannot be a kernel, or would be slower as one. The message says why."""


@dataclasses.dataclass(eq=False)
class Var:
    """An array of the program. It is assigned once."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False)
class Op:
    """An operation, such as "add" or "while"."""

    name: str
    inputs: list[Var]
    outputs: list[Var]
    attributes: dict[str, Any]
    regions: list["Region"]

    @functools.cached_property
    def captures(self) -> list[Var]:
        """The variables from outside that its regions read."""
        return list(dict.fromkeys(var for region in self.regions for var in region.captures()))

    @property
    def reads(self) -> list[Var]:
        return self.inputs + self.captures


@dataclasses.dataclass(eq=False)
class Region:
    """A function, like a jaxpr, except that it may read the variables around it."""

    parameters: list[Var]
    ops: list[Op]
    results: list[Var]

    def captures(self) -> list[Var]:
        """The variables that it reads but does not define."""
        defined_vars = {*self.parameters, *(var for op in self.ops for var in op.outputs)}
        read_vars = [*(var for op in self.ops for var in op.reads), *self.results]
        return [var for var in read_vars if var not in defined_vars]

    def walk(self) -> Iterator[Op]:
        """Every operation, at any depth."""
        for op in self.ops:
            yield op
            for region in op.regions:
                yield from region.walk()


def read(function: Callable[..., list[jax.Array]], arguments: list[jax.ShapeDtypeStruct]) -> Region:
    """The program of a function from arrays of these shapes to a list of arrays."""
    # JAX would turn a constant of over a kilobyte into one more argument.
    with config.embedded_constants_max_bytes(_LARGEST_CONSTANT):
        traced = jax.jit(function, keep_unused=True).trace(*arguments)
        module: Any = traced.lower(lowering_platforms=("cpu",)).compiler_ir("stablehlo")
    with module.context:
        # This writes functions such as `erf_inv` and `top_k` with simpler operations.
        stablehlo.register_stablehlo_passes()
        passes = "builtin.module(func.func(chlo-legalize-to-stablehlo))"
        passmanager.PassManager.parse(passes).run(module.operation)
        program = _Reader(module).function("main")
    if len(program.parameters) > len(arguments):
        raise Unsupported("a function under jit in it closes over a large array")
    return program


class _Reader:
    """Reads each function of a module once. A call holds its callee as a region."""

    def __init__(self, module: ir.Module) -> None:
        self.symbols = ir.SymbolTable(module.operation)
        self.functions: dict[str, Region] = {}
        self.variables: dict[ir.Value, Var] = {}

    def function(self, name: str) -> Region:
        if name not in self.functions:
            self.functions[name] = self.region(self.symbols[name].regions[0])
        return self.functions[name]

    def region(self, region: ir.Region) -> Region:
        """Reads a region. Its last operation is a return, whose inputs are the results."""
        (block,) = region.blocks
        parameters = [self.define(value) for value in block.arguments]
        *ops, end = (self.op(view.operation) for view in block.operations)
        return Region(parameters, ops, end.inputs)

    def op(self, op: Any) -> Op:
        """Reads an operation, and names it without its dialect: "add" for "stablehlo.add"."""
        name, inputs = op.name.partition(".")[2], [self.variables[x] for x in op.operands]
        if name == "call":
            attributes, regions = {}, [self.function(op.attributes["callee"].value)]
        else:
            attributes = {key: _attribute(key, op.attributes[key]) for key in op.attributes}
            regions = [self.region(region) for region in op.regions]
        return Op(name, inputs, [self.define(value) for value in op.results], attributes, regions)

    def define(self, value: ir.Value) -> Var:
        var = self.variables[value] = Var(*_shape_and_dtype(value.type))
        return var


def _shape_and_dtype(tensor: Any) -> tuple[tuple[int, ...], np.dtype]:
    element = str(getattr(tensor, "element_type", tensor))
    if element not in _DTYPES:
        raise Unsupported(f"it has values of type {element}")
    if not all(0 <= length < 2**31 for length in tensor.shape):
        raise Unsupported(f"it has an array of shape {tensor.shape}")
    return tuple(tensor.shape), np.dtype(_DTYPES[element])


def _constant(entries: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """MLIR's constant as an array. A splat is one value that stands for every entry."""
    if dtype.kind == "b":  # NumPy cannot read MLIR's flags directly
        entries = entries.get_splat_value().value if entries.is_splat else list(entries)
    return np.resize(np.array(entries, dtype), shape)


def _attribute(name: str, attribute: ir.Attribute) -> Any:
    """An operation's setting as a Python value, or as its text if no rule needs more."""
    if isinstance(attribute, ir.DenseElementsAttr):
        return _constant(attribute, *_shape_and_dtype(attribute.type))
    if isinstance(attribute, ir.DenseI64ArrayAttr):
        return tuple(attribute)
    if isinstance(attribute, ir.IntegerAttr | ir.BoolAttr):
        return attribute.value
    if name == "comparison_direction":
        return stablehlo.ComparisonDirectionAttr(attribute).value
    if name == "compare_type":
        return stablehlo.ComparisonTypeAttr(attribute).value
    if name in _DIMENSION_NUMBERS and _DIMENSION_NUMBERS[name].isinstance(attribute):
        return _DIMENSION_NUMBERS[name](attribute)
    return str(attribute)
