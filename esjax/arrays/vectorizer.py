"""A `vmap` for users' small array programs that keeps the batch axis last, which a CPU needs.

JAX's batching rules move the batch axis to the front, and XLA then vectorises across two or three
nodes instead of across the batch. This interpreter evaluates a jaxpr with one more axis at the end
of every array, of length 1 where the batch shares the array. It turns reductions, scatters and
sorts into elementwise operations, so that `fused_loop` can compile the result.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from esjax.arrays import batch_last, indexing
from esjax.arrays.fusion import materialize
from esjax.arrays.rows import is_short

_FEW = 16  # an array with up to this many entries is read by comparisons, and not by a gather
_LONG = 64  # the most entries of a sort or a scatter, and the most iterations of a scan
_ELEMENTWISE = {
    "abs", "add", "and", "atan2", "ceil", "clamp", "clz", "convert_element_type", "copy", "cos",
    "div", "eq", "erf", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite",
    "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow",
    "rem", "round", "rsqrt", "select_n", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sin", "sqrt", "square", "stop_gradient", "sub", "tanh", "xor",
}  # fmt: skip
_COMBINE: dict[str, Any] = {
    "sum": jnp.add, "add": jnp.add, "prod": jnp.multiply, "mul": jnp.multiply, "max": jnp.maximum,
    "min": jnp.minimum, "and": jnp.bitwise_and, "or": jnp.bitwise_or, "": lambda _, new: new,
}  # fmt: skip


def is_plain(function: Callable[..., Any], *args: Any) -> bool:
    """Whether `vectorized` can take this function.

    It can if every primitive has a rule here, and the function has no effects and closes over no
    traced value.
    """
    jaxpr, constants, _ = _traced(function, args)
    is_closed = not any(isinstance(x, jax.core.Tracer) for x in constants)
    if not (is_closed and not jaxpr.effects and _has_rules(jaxpr)):
        return False
    # The rules rest on the parameters of primitives, which a later JAX may change.
    given = [jax.ShapeDtypeStruct((*x.aval.shape, 2), x.aval.dtype) for x in jaxpr.invars]
    try:
        found = jax.eval_shape(functools.partial(_evaluate, jaxpr), given)
    except Exception:
        return False
    wanted = [(x.aval.shape, x.aval.dtype) for x in jaxpr.outvars]
    return [(x.shape[:-1], x.dtype) for x in found] == wanted


def reads_last(function: Callable[..., Any], *args: Any) -> bool:
    """Whether a function's result depends on its last argument, which is one array."""
    jaxpr = _traced(function, args)[0]
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-1]


def vectorized(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps a function that `is_plain`, so that under `vmap` it runs with the batch axis last.

    The result has no gradient.
    """

    def call(*args: Any) -> Any:
        jaxpr, constants, structure = _traced(function, args)

        @jax.custom_batching.custom_vmap
        def flat(*leaves: Array) -> list[Array]:
            return jax.core.eval_jaxpr(jaxpr, (), *leaves)

        @flat.def_vmap
        def _(size: int, batched: Any, *leaves: Array) -> tuple[list[Array], list[bool]]:
            given = [
                jnp.moveaxis(x, 0, -1) if has else _shared(x) for x, has in zip(leaves, batched)
            ]
            results = (jnp.broadcast_to(x, (*x.shape[:-1], size)) for x in _evaluate(jaxpr, given))
            found = [_batch_first(x) for x in results]
            return found, [True] * len(found)

        leaves = lax.stop_gradient([jnp.asarray(x) for x in (*constants, *jax.tree.leaves(args))])
        return jax.tree.unflatten(structure, flat(*leaves))

    return call


def _is_short_row(batch: Array) -> bool:
    return batch.ndim == 2 and len(batch) > 0 and is_short(len(batch))


def _joined(result: Array) -> Array:
    """Materialises joined arrays, unless they make a short row.

    XLA can then cancel the join against the slices that read the row. Otherwise all that feeds the
    join would become scalar code.
    """
    return result if _is_short_row(result) else materialize(result)


def _batch_first(result: Array) -> Array:
    """Materialises a result whose last axis is the batch, and moves that axis to the front."""
    if _is_short_row(result):  # entry by entry, as the slot reads it
        return jnp.stack(materialize(list(result)), 1)
    return jnp.moveaxis(materialize(result), -1, 0)


def _traced(function: Callable[..., Any], args: Any) -> tuple[Any, list[Any], Any]:
    """The live part of a function's jaxpr, its constants, and the structure of its result."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr = closed.jaxpr.replace(
        constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars]
    )
    jaxpr, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    return jaxpr, closed.consts, jax.tree.structure(shapes)


def _has_rules(jaxpr: Any) -> bool:
    def has_rule(equation: Any) -> bool:
        name, sizes = equation.primitive.name, [x.aval.size for x in equation.invars]
        if name.startswith(("scatter", "sort", "dynamic_update")) and max(sizes) > _LONG:
            return False
        if name == "scatter" and equation.params["update_jaxpr"]:  # `.at[].apply`, and not `.set`
            return False
        if name == "scan" and not 0 < equation.params["length"] <= _LONG:
            return False
        types = [x.aval.dtype for x in (*equation.invars, *equation.outvars)]
        is_numeric = all(getattr(x, "kind", "") in ("b", "i", "u", "f") for x in types)
        is_supported = equation.params.get("num_keys", 1) == 1 and all(sizes) and is_numeric
        inner = [] if name.startswith("scatter") else jaxprs_in_params(equation.params)
        is_known = name in _ELEMENTWISE or name in _RULES
        return is_known and is_supported and all(map(_has_rules, inner))

    return all(map(has_rule, jaxpr.eqns))


def _shared(value: Any) -> Array:
    return jnp.expand_dims(value, -1)


def _evaluate(jaxpr: Any, given: Sequence[Array]) -> list[Array]:
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*map(_shared, constants), *given)))

    def read(atom: Any) -> Array:
        is_literal = isinstance(atom, Literal)
        return _shared(jnp.asarray(atom.val, atom.aval.dtype)) if is_literal else values[atom]

    for equation in jaxpr.eqns:
        operands, name = list(map(read, equation.invars)), equation.primitive.name
        if name in _ELEMENTWISE:
            found = equation.primitive.bind(
                *jnp.broadcast_arrays(*_same_rank(operands)), **equation.params
            )
        else:
            found = _RULES[name](equation, *operands, **equation.params)
        values |= zip(equation.outvars, found if equation.primitive.multiple_results else [found])
    return list(map(read, jaxpr.outvars))


def _same_rank(arrays: Sequence[Any]) -> list[Array]:
    return [lax.broadcast_to_rank(x, max(y.ndim for y in arrays)) for x in arrays]


def _same_batch(arrays: Sequence[Array]) -> list[Array]:
    size = max(x.shape[-1] for x in arrays)
    return [jnp.broadcast_to(x, (*x.shape[:-1], size)) for x in arrays]


def _where(condition: Array, yes: Array, no: Array) -> Array:
    condition, yes, no = _same_rank([condition, yes, no])
    return jnp.where(condition, yes, no)


def _reshaped(equation: Any, x: Array, dimensions: Any = None, **_: Any) -> Array:
    if equation.primitive.name == "reshape" and dimensions is not None:
        x = x.transpose(*dimensions, -1)
    return x.reshape(*equation.outvars[0].aval.shape, x.shape[-1])


def _reduced(equation: Any, x: Array, axes: Any, **_: Any) -> Array:
    rows = jnp.moveaxis(x, axes, range(len(axes))).reshape(
        -1, *equation.outvars[0].aval.shape, x.shape[-1]
    )
    return materialize(
        batch_last.fold(_COMBINE[equation.primitive.name.removeprefix("reduce_")], rows)[0]
    )


def _accumulated(equation: Any, x: Array, axis: int, reverse: bool) -> Array:
    combine, step = _COMBINE[equation.primitive.name.removeprefix("cum")], -1 if reverse else 1
    rows = jnp.moveaxis(x, axis, 0)[::step]
    if combine is jnp.add:
        totals = batch_last.accumulate(combine, rows)
    else:
        totals = lax.associative_scan(combine, rows)
    return materialize(jnp.moveaxis(totals[::step], 0, axis))


def _best_place(equation: Any, x: Array, axes: Any, index_dtype: Any) -> Array:
    """`argmax` or `argmin`: the first place of the extreme, or of a NaN."""
    rows = jnp.moveaxis(x, axes[0], 0)
    best = materialize(batch_last.fold(_COMBINE[equation.primitive.name.removeprefix("arg")], rows))
    places = lax.broadcasted_iota(index_dtype, rows.shape, 0)
    places = jnp.where((rows == best) | (rows != rows), places, len(rows))
    return materialize(batch_last.fold(jnp.minimum, places)[0])


def _sorted(_: Any, *operands: Array, dimension: int, **__: Any) -> list[Array]:
    """A stable sort by counting, for each entry, those that come before it."""
    rows = [jnp.moveaxis(x, dimension, 0) for x in _same_batch(operands)]
    keys = jnp.where(jnp.isnan(rows[0]), jnp.inf, rows[0]) if rows[0].dtype.kind == "f" else rows[0]
    places = lax.broadcasted_iota(jnp.int32, keys.shape, 0)
    before = (
        jnp.where(places > i, key[None] <= keys, key[None] < keys) for i, key in enumerate(keys)
    )
    ranks = materialize(functools.reduce(jnp.add, map(jnp.int32, before)))
    found = [_written(x, list(ranks), list(x), _COMBINE[""]) for x in rows]
    return [jnp.moveaxis(x, 0, dimension) for x in found]


def _read(source: Array, places: Array) -> Array:
    """The entries of `source` at flat positions that are in range."""
    rows = source.reshape(-1, source.shape[-1])
    if len(rows) > _FEW and rows.shape[-1] == 1:
        return materialize(indexing.lookup(rows, materialize(places)))
    if len(rows) > _FEW:
        lanes = lax.broadcast_to_rank(
            jnp.arange(size := rows.shape[-1], dtype=jnp.int32), places.ndim
        )
        return materialize(indexing.lookup(rows, materialize(places * size + lanes)))
    found = rows[0]
    for place in range(1, len(rows)):
        found = _where(places == place, rows[place], found)
    return materialize(jnp.broadcast_arrays(*_same_rank([found, places]))[0])


def _written(rows: Array, places: Sequence[Array], updates: Sequence[Array], combine: Any) -> Array:
    """The rows with each update combined into the row at its place, if there is one."""
    numbers = lax.broadcasted_iota(jnp.int32, (len(rows), *[1] * (rows.ndim - 1)), 0)
    for place, update in zip(places, updates):
        rows = _where(numbers == place[None], combine(rows, update[None]), rows)
    return materialize(rows)


def _window(shape: Any, sizes: Any, starts: dict[int, Array]) -> tuple[Array, Array]:
    """The flat offset of a window with clamped starts, and whether they were all in range."""
    offset, inside = jnp.zeros(1, jnp.int32), jnp.ones(1, bool)
    for axis, start in starts.items():
        clamped = jnp.clip(start := start.astype(jnp.int32), 0, shape[axis] - sizes[axis])
        offset = jnp.add(*_same_rank([offset, clamped * math.prod(shape[axis + 1 :])]))
        inside = jnp.logical_and(*_same_rank([inside, clamped == start]))
    return offset, inside


def _gather_places(shape: Any, indices: Array, numbers: Any, sizes: Any) -> tuple[Array, Array]:
    """The flat position that each entry of a gather comes from, and whether it is in range."""
    with jax.ensure_compile_time_eval():
        every = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        origin = np.asarray(
            lax.gather(every, np.zeros(indices.shape[:-1], np.int32), numbers, sizes)
        )
    starts = {axis: indices[..., i, :] for i, axis in enumerate(numbers.start_index_map)}
    offset, inside = (
        jnp.expand_dims(x, numbers.offset_dims) for x in _window(shape, sizes, starts)
    )
    return jnp.add(*_same_rank([origin[..., None], offset])), inside


def _gathered(_: Any, source: Array, indices: Array, **params: Any) -> Array:
    places, inside = _gather_places(
        source.shape[:-1], indices, params["dimension_numbers"], params["slice_sizes"]
    )
    found = _read(source, places)
    if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    return _where(inside, found, jnp.asarray(params["fill_value"], found.dtype))


def _scattered(
    equation: Any, target: Array, indices: Array, updates: Array, **params: Any
) -> Array:
    window_axes, inserted, mapped, batched, index_batched = params["dimension_numbers"]
    lengths, shape = (updates.shape[axis] for axis in window_axes), target.shape[:-1]
    sizes = [1 if axis in (*inserted, *batched) else next(lengths) for axis in range(len(shape))]
    numbers = lax.GatherDimensionNumbers(window_axes, inserted, mapped, batched, index_batched)
    places, inside = _gather_places(shape, indices, numbers, sizes)
    if params["mode"] != lax.GatherScatterMode.CLIP:
        places = _where(inside, places, jnp.int32(-1))
    return _updated(target, places, updates, _COMBINE[equation.primitive.name[len("scatter-") :]])


def _updated(target: Array, places: Array, updates: Array, combine: Any) -> Array:
    flat = [x.reshape(-1, x.shape[-1]) for x in (target, places, updates)]
    rows = _written(flat[0], list(flat[1]), list(flat[2]), combine)
    return rows.reshape(*target.shape[:-1], rows.shape[-1])


def _slice_places(shape: Any, sizes: Any, starts: Sequence[Array]) -> Array:
    origin = np.ravel_multi_index(tuple(np.indices(sizes)), shape).astype(np.int32)
    return jnp.add(
        *_same_rank([origin[..., None], _window(shape, sizes, dict(enumerate(starts)))[0]])
    )


def _scanned(
    _: Any, *operands: Array, jaxpr: Any, length: int, reverse: bool, **params: Any
) -> Any:
    first, count = params["num_consts"], params["num_carry"]
    constants, carry, xs = (
        operands[:first],
        operands[first : first + count],
        operands[first + count :],
    )
    ys, step = [], -1 if reverse else 1
    for i in range(length)[::step]:
        found = _evaluate(jaxpr, [*constants, *carry, *(x[i] for x in xs)])
        carry = materialize(tuple(found[:count]))
        ys.append(found[count:])
    return [*carry, *(jnp.stack(_same_batch(column)) for column in zip(*ys[::step]))]


def _chosen(_: Any, index: Array, *operands: Array, branches: Any, **__: Any) -> list[Array]:
    found = _evaluate(branches[0], operands)
    for number, branch in enumerate(branches[1:], 1):
        found = [_where(index == number, x, y) for x, y in zip(_evaluate(branch, operands), found)]
    return found


_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("reshape", "squeeze"), _reshaped),
    **{f"reduce_{name}": _reduced for name in ("sum", "prod", "max", "min", "and", "or")},
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin"), _accumulated),
    **dict.fromkeys(("argmax", "argmin"), _best_place),
    **{f"scatter{name}": _scattered for name in ("", "-add", "-mul", "-max", "-min")},
    "broadcast_in_dim": lambda _, x, shape, broadcast_dimensions, **__: lax.broadcast_in_dim(
        x, (*shape, x.shape[-1]), (*broadcast_dimensions, len(shape))
    ),
    "concatenate": lambda _, *xs, dimension: _joined(lax.concatenate(_same_batch(xs), dimension)),
    "cond": _chosen,
    "custom_jvp_call": lambda _, *xs, call_jaxpr, **__: _evaluate(call_jaxpr, xs),
    "dynamic_slice": lambda _, x, *starts, slice_sizes: _read(
        x, _slice_places(x.shape[:-1], slice_sizes, starts)
    ),
    "dynamic_update_slice": lambda _, x, new, *starts: _updated(
        x, _slice_places(x.shape[:-1], new.shape[:-1], starts), new, _COMBINE[""]
    ),
    "gather": _gathered,
    "iota": lambda equation, **params: _shared(equation.primitive.bind(**params)),
    "jit": lambda _, *xs, jaxpr, **__: _evaluate(jaxpr, xs),
    "rev": lambda _, x, dimensions: lax.rev(x, dimensions),
    "scan": _scanned,
    "slice": lambda _, x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "sort": _sorted,
    "split": lambda _, x, sizes, axis: lax.split(x, sizes, axis),
    "stack": lambda _, *xs, axis: _joined(jnp.stack(_same_batch(xs), axis)),
    "tile": lambda _, x, reps: jnp.tile(x, (*reps, 1)),
    "transpose": lambda _, x, permutation: x.transpose(*permutation, -1),
    "unstack": lambda _, x, axis: list(jnp.moveaxis(x, axis, 0)),
}
