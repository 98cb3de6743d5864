"""`scan` and `kernel`, as one JAX primitive that remembers the `vmap`s around it.

The primitive holds the jaxpr of a single run. Its meaning is that jaxpr under those `vmap`s, which
is what runs on an accelerator, under `grad`, and whenever there can be no kernel.
"""

import functools
import logging
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from esjax.kernels import cuda, entry, gpu_entry, runtime, stablehlo
from esjax.kernels.batch import Axis, Source
from esjax.kernels.simplify import dependents, simplify
from esjax.kernels.stablehlo import Region, Unsupported

P = ParamSpec("P")
T = TypeVar("T")
Carry = TypeVar("Carry")

_MOST_COMPILED_IN = 4096  # entries of a constant; a larger one is passed as an argument

_is_inside = jax.make_user_context(False)  # whether a kernel is being read, to be part of another
_logger = logging.getLogger("esjax.kernels")


def enabled(platform: str = "cpu") -> bool:
    """Whether loops become kernels on "cpu" or on "gpu", as ESJAX_KERNELS says.

    That environment variable is 0 for none, 1 for the CPU, which is the default, or "gpu" for both.
    """
    setting = os.environ.get("ESJAX_KERNELS") or "1"
    if setting not in ("0", "1", "gpu"):
        raise ValueError(f"ESJAX_KERNELS: must be 0, 1 or gpu, not {setting!r}")
    return setting == "gpu" or (setting == "1" and platform == "cpu")


def scan(
    f: Callable[[Carry, Any], tuple[Carry, Any]],
    init: Carry,
    xs: Any = None,
    length: int | None = None,
    reverse: bool = False,
    unroll: int | bool = 1,
) -> tuple[Carry, Any]:
    """`jax.lax.scan`, compiled on a CPU to one function in which the runs of a `vmap` go in step.

    Write the loop for one run, and put `jax.vmap` outside it and `jax.jit` around that. Integers
    and random bits are those of `lax.scan`, and floats agree to within rounding. A loop that cannot
    be compiled in this way runs as `lax.scan`, and the logger "esjax.kernels" says why at the level
    INFO. So does every loop under `jax.grad`, with ESJAX_KERNELS=0 in the environment, or on a
    GPU unless ESJAX_KERNELS=gpu.

    Args:
      f: one step, `(carry, x) -> (carry, y)`.
      init: the first carry.
      xs: the inputs of the steps, along their first axis.
      length: the number of steps, which is needed only without `xs`.
      reverse: whether to go from the last step to the first.
      unroll: as for `lax.scan`.

    Returns:
      The last carry, and the stacked `y`.

    Example:
      >>> def walk(key):
      ...     def step(place, key):
      ...         return place + jax.random.rademacher(key, ()), None
      ...     return esjax.scan(step, 0, jax.random.split(key, 100))[0]
      >>> jax.jit(jax.vmap(walk))(jax.random.split(jax.random.key(0), 1000)).shape
      (1000,)
    """
    return kernel(lambda: lax.scan(f, init, xs, length, reverse, unroll), _name(f))()


def kernel(function: Callable[P, T], name: str | None = None) -> Callable[P, T]:
    """What `scan` does for one loop, for any function that returns arrays."""

    @functools.wraps(function)
    def call(*args: P.args, **named: P.kwargs) -> T:
        if not enabled():
            return function(*args, **named)
        # Whatever the function reads, its arguments too, is among the jaxpr's constants.
        traced, shapes = jax.make_jaxpr(lambda: function(*args, **named), return_shape=True)()
        run = _OneRun(traced, name or _name(function))
        if reason := _obstacle(traced):
            run.explain(reason)
            results = jaxpr_as_fun(traced)()
        else:
            words = _primitive.bind(*run.take_arguments(), run=run, batch=())
            results = list(map(_like, words, run.key_types))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _obstacle(traced: ClosedJaxpr) -> str | None:
    """What keeps a function from being treated as a pure function of plain arrays, if anything."""
    if traced.effects:
        return "it has side effects, or communicates across a named axis"
    if any(x.aval.sharding.mesh.explicit_axes for x in traced.jaxpr.constvars):
        return "its mesh has explicit axes; put it in a shard_map"
    return None


class _OneRun:
    """The function of one run, from a list of arrays to another. Keys pass as their words."""

    def __init__(self, traced: ClosedJaxpr, name: str) -> None:
        self.jaxpr, self.name = traced.jaxpr, name
        self.constants = dict(enumerate(traced.consts))
        self.key_types = [x.dtype if _is_key(x) else None for x in traced.out_avals]
        self.results = [_as_words(x) for x in traced.out_avals]
        self.arguments: dict[int, ShapedArray] = {}  # the types of the constants passed in

    def take_arguments(self) -> list[Array]:
        """Takes out the constants that are traced or large. The rest are compiled in."""
        taken_out = {
            place: x
            for place, x in self.constants.items()
            if isinstance(x, jax.Array) or np.size(x) > _MOST_COMPILED_IN
        }
        self.constants = {i: x for i, x in self.constants.items() if i not in taken_out}
        self.arguments = {place: jax.typeof(x) for place, x in taken_out.items()}
        return [_words(x) for x in taken_out.values()]

    def __call__(self, *words: Array) -> list[Array]:
        types = [x.dtype if _is_key(x) else None for x in self.arguments.values()]
        constants = self.constants | dict(zip(self.arguments, map(_like, words, types)))
        in_order = [constants[place] for place in sorted(constants)]
        return [_words(x) for x in jax.core.eval_jaxpr(self.jaxpr, in_order)]

    def __repr__(self) -> str:
        return self.name

    @functools.cached_property
    def program(self) -> Region | Unsupported:
        """The run as simplified StableHLO, or the reason why it cannot be read."""
        types = [_as_words(x) for x in self.arguments.values()]

        def function(*words: Array) -> list[Array]:
            # Inside a shard_map, a type also names the axes over which the devices' values differ.
            axes = (tuple(x.manual_axis_type.varying) for x in types)
            return self(*(lax.pcast(x, names, to="varying") for x, names in zip(words, axes)))

        try:
            with _is_inside(True):
                shapes = [
                    jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types
                ]
                return simplify(stablehlo.read(function, shapes))
        except Unsupported as error:
            return error

    def explain(self, reason: object) -> None:
        _logger.info("%s runs as plain JAX, since %s", self.name, reason)


def _plain(*arguments: Array, run: _OneRun, batch: Sequence[Axis]) -> list[Array]:
    """The primitive's definition."""
    function: Callable[..., list[Array]] = run
    for axis in reversed(batch):
        in_axes, out_axes = tuple(_leading(axis.arguments)), _leading(axis.results)
        function = jax.vmap(function, in_axes, out_axes, axis_size=axis.length)
    return function(*arguments)


def _leading(has_axis: Sequence[bool]) -> list[int | None]:
    """The axes for `vmap`, of arrays that either start with the axis or lack it."""
    return [0 if has else None for has in has_axis]


def _result_types(*_: ShapedArray, run: _OneRun, batch: Sequence[Axis]) -> list[ShapedArray]:
    """The types of one run's results, each with the axes of the batch that it has in front."""
    types = []
    for place, result in enumerate(run.results):
        lengths = (axis.length for axis in batch if axis.results[place])
        types.append(_with_shape(result, (*lengths, *result.shape)))
    return types


def _batched(
    arguments: Sequence[Array], axes: Sequence[int | None], *, run: _OneRun, batch: tuple[Axis, ...]
) -> tuple[list[Array], list[int | None]]:
    """Adds an axis to the batch. A result has it only if it depends on an argument that does."""
    length = next(x.shape[axis] for x, axis in zip(arguments, axes) if axis is not None)
    arguments = [
        x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arguments, axes)
    ]
    has_axis = tuple(axis is not None for axis in axes)
    if isinstance(program := run.program, Unsupported):
        run.explain(program)
        plain = functools.partial(_plain, run=run, batch=batch)
        results = jax.vmap(plain, tuple(_leading(has_axis)))(*arguments)
        return results, [0] * len(results)
    varying = dependents(program, (x for x, has in zip(program.parameters, has_axis) if has))
    axis = Axis(length, has_axis, tuple(var in varying for var in program.results))
    results = _primitive.bind(*arguments, run=run, batch=(axis, *batch))
    return results, _leading(axis.results)


def _derivative(
    arguments: Sequence[Array], tangents: Sequence[Any], *, run: _OneRun, batch: Sequence[Axis]
) -> tuple[list[Array], list[Array]]:
    """The rule for `jvp` and `grad`, which differentiates the plain definition."""
    run.explain("it is differentiated")
    nonzero_tangents = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def plain(perturbed: dict[int, Array]) -> list[Array]:
        return _plain(*(perturbed.get(i, x) for i, x in enumerate(arguments)), run=run, batch=batch)

    return jax.jvp(plain, [{i: arguments[i] for i in nonzero_tangents}], [nonzero_tangents])


def _lower(platform: str, context: Any, *operands: Any, run: _OneRun, batch: Sequence[Axis]) -> Any:
    """Puts a call of the kernel in XLA's program, or the plain definition if there is none."""
    if _is_inside.value:
        if batch:
            raise Unsupported("it holds a batch of loops, which make a better kernel")
        return _lower_plain(context, *operands, run=run, batch=batch)
    try:
        if not enabled(platform):
            raise Unsupported("kernels are off on a GPU unless ESJAX_KERNELS=gpu")
        if context.module_context.lowering_parameters.for_export:
            raise Unsupported("it is being exported")
        # Inside a shard_map there is no such count, since the work is already that of one device.
        devices = getattr(context.module_context.axis_context, "num_devices", 1)
        if devices > 1 and batch and batch[0].length % devices == 0:
            call = _sharded_call(platform, run, batch, devices)
        else:
            call = _call(platform, run, batch)
    except Unsupported as error:
        run.explain(error)
        return _lower_plain(context, *operands, run=run, batch=batch)
    return mlir.lower_fun(call)(context, *operands)


def _call(platform: str, run: _OneRun, batch: Sequence[Axis]) -> Callable[..., Sequence[Array]]:
    """Compiles the kernel, and gives the JAX function that calls it."""
    if isinstance(run.program, Unsupported):
        raise run.program
    if not all(axis.length for axis in batch):
        raise Unsupported("its batch is empty")
    results = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in _result_types(run=run, batch=batch)]

    def ffi_call(target: str, source: Source, leading: int) -> Callable[..., Sequence[Array]]:
        """The call of a kernel with one more result as scratch, after `leading` extra operands."""
        scratch = jax.ShapeDtypeStruct((source.scratch,), np.uint8)
        aliases = {leading + number: place for number, place in source.in_place.items()}
        return jax.ffi.ffi_call(target, [*results, scratch], input_output_aliases=aliases)

    if platform == "cpu":
        source = entry.write(run.program, batch, runtime.vector_bytes())
        code = np.frombuffer(runtime.compile_kernel(source.text), np.uint8)
        # The machine code is the one extra operand, and the scratch result is dropped.
        return lambda *arguments: ffi_call(runtime.TARGET, source, 1)(code, *arguments)[:-1]
    source = gpu_entry.write(run.program, batch)
    launch = cuda.attribute(gpu_entry.ptx(source.text), math.prod(axis.length for axis in batch))
    cuda.launcher()  # registers the target with XLA
    return lambda *arguments: ffi_call(cuda.TARGET, source, 0)(*arguments, launch=launch)[:-1]


def _sharded_call(
    platform: str, run: _OneRun, batch: Sequence[Axis], devices: int
) -> Callable[..., Sequence[Array]]:
    """`_call` with a share of the outermost axis on each device, which XLA would not see to."""
    outermost, *others = batch
    call = _call(platform, run, [outermost._replace(length=outermost.length // devices), *others])
    in_specs, out_specs = (
        tuple(PartitionSpec("runs") if has else PartitionSpec() for has in side)
        for side in (outermost.arguments, outermost.results)
    )
    return jax.shard_map(
        lambda *arguments: tuple(call(*arguments)),
        mesh=AbstractMesh((devices,), ("runs",), (AxisType.Auto,)),
        in_specs=in_specs,
        out_specs=out_specs,
        check_vma=False,
    )


def _outside_jit(*arguments: Array, run: _OneRun, batch: Sequence[Axis]) -> list[Array]:
    """Runs the primitive eagerly, by compiling it even where jit is disabled."""
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_primitive.bind, run=run, batch=batch))(*arguments)


def _is_key(x: ShapedArray) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _words(x: Array) -> Array:
    """A random key as its uint32 words, and any other array as it is."""
    return jax.random.key_data(x) if _is_key(jax.typeof(x)) else x


def _like(words: Array, key_type: Any) -> Array:
    """The inverse of `_words`."""
    return words if key_type is None else jax.random.wrap_key_data(words, dtype=key_type)


def _as_words(aval: ShapedArray) -> ShapedArray:
    """The type that `_words` gives."""
    if not _is_key(aval):
        return aval
    words = jax.eval_shape(jax.random.key_data, jax.ShapeDtypeStruct(aval.shape, aval.dtype))
    return _with_shape(aval, words.shape).update(dtype=words.dtype)


def _with_shape(aval: ShapedArray, shape: tuple[int, ...]) -> ShapedArray:
    """The type with another shape, and no axis sharded."""
    return aval.update(shape=shape, sharding=aval.sharding.update(spec=PartitionSpec()))


def _name(function: object) -> str:
    return getattr(function, "__qualname__", type(function).__name__)


_lower_plain = mlir.lower_fun(_plain)
_primitive = Primitive("kernel")
_primitive.multiple_results = True
_primitive.def_impl(_outside_jit)
_primitive.def_abstract_eval(_result_types)
batching.primitive_batchers[_primitive] = _batched
ad.primitive_jvps[_primitive] = _derivative
mlir.register_lowering(_primitive, _lower_plain)
mlir.register_lowering(_primitive, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_primitive, functools.partial(_lower, "gpu"), platform="cuda")
