"""StableHLO's operations on scalars, with XLA's results wherever LLVM leaves them undefined.

LLVM may not fuse or reorder float operations by itself, so a result does not depend on the number
of lanes or on which values are shared.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from esjax.kernels.code import BOOL, INT32, Code, Value, constant, numbers, scalar_type
from esjax.kernels.stablehlo import Unsupported

# For each operation that is one instruction: its name for floats and for integers, and its meaning.
_INSTRUCTIONS: dict[str, tuple[str, str, Callable[[Any, Any], Any]]] = {
    "add": ("fadd", "add", np.add),
    "subtract": ("fsub", "sub", np.subtract),
    "multiply": ("fmul", "mul", np.multiply),
    "and": ("", "and", np.bitwise_and),
    "or": ("", "or", np.bitwise_or),
    "xor": ("", "xor", np.bitwise_xor),
}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
_BUILT_IN = {
    "sqrt": "sqrt",
    "floor": "floor",
    "ceil": "ceil",
    "round_nearest_even": "nearbyint",
    "round_nearest_afz": "round",
    "popcnt": "ctpop",
    "fma": "fmuladd",
}
# These call the C library for each lane, unless `elementary` has them.
_C_LIBRARY = {
    "exponential": "exp",
    "exponential_minus_one": "expm1",
    "log_plus_one": "log1p",
    "power": "pow",
    "sine": "sin",
    "cosine": "cos",
    "remainder": "fmod",
} | {name: name for name in ("log", "log2", "exp2", "tanh", "tan", "atan2", "cbrt")}


class Arithmetic(Code):
    """`Code` with arithmetic. Constant integers are folded, so a constant index stays constant."""

    def apply(self, name: str, *operands: Value | int) -> Value:
        """One of StableHLO's elementwise operations. A Python number takes the others' dtype."""
        dtype = next(x.dtype for x in reversed(operands) if isinstance(x, Value))
        xs = [x if isinstance(x, Value) else constant(x, dtype) for x in operands]
        if name in _INSTRUCTIONS:
            return self._instruction(name, *xs)
        if name in _SHIFTS:
            return self._shift(name, *xs)
        if name in ("divide", "remainder") and dtype.kind != "f":
            return self._integer_division(name, *xs)
        if name in _BUILT_IN:
            return self._built_in(_BUILT_IN[name], *xs)
        if name in _C_LIBRARY and dtype.kind == "f":
            return self.c_library(_C_LIBRARY[name], *xs)
        x = xs[0]
        match name:
            case "select":
                return self.select(*xs)
            case "maximum" | "minimum":
                return self._extreme("GT" if name == "maximum" else "LT", *xs)
            case "clamp":
                low, x, high = xs
                return self.apply("minimum", self.apply("maximum", x, low), high)
            case "divide":
                return self._divide(*xs)
            case "negate" if dtype.kind == "f":
                return self.value(f"fneg {x}", x)
            case "negate":
                return self.apply("subtract", 0, x)
            case "not":
                return self.apply("xor", x, ~dtype.type(0))
            case "abs" if dtype.kind == "f":
                return self._built_in("fabs", x)
            case "abs":
                return self.apply("maximum", x, self.apply("negate", x))
            case "sign":  # NaN and both zeros are their own signs
                at_most_one = self.select(self.compare("GT", x, 0), constant(1, dtype), x)
                return self.select(self.compare("LT", x, 0), constant(-1, dtype), at_most_one)
            case "is_finite":
                return self.compare("LT", self.apply("abs", x), np.inf)
            case "rsqrt":
                return self.apply("divide", 1, self.apply("sqrt", x))
            case "count_leading_zeros":
                return self.value(self.call(f"llvm.ctlz.{x.suffix}", x.type, x, "i1 0"), x)
        raise Unsupported(f"it uses the operation {name}")

    def compare(self, direction: str, x: Value, y: Value | float, *, total: bool = False) -> Value:
        """`direction` is EQ, NE, LT, LE, GT or GE. With `total`, NaN and -0 are ordered too."""
        y = y if isinstance(y, Value) else constant(y, x.dtype)
        if total and x.dtype.kind == "f":
            x, y = self._sortable(x), self._sortable(y)
        name = direction.lower()
        if x.constant is not None and y.constant is not None:
            return constant(getattr(operator, name)(x.constant, y.constant), BOOL)
        if x.dtype.kind == "f":
            # With a NaN, an unordered (u) comparison is true, and an ordered (o) one is false.
            instruction = "fcmp une" if name == "ne" else f"fcmp o{name}"
        else:
            sign = "" if name in ("eq", "ne") else "s" if x.dtype.kind == "i" else "u"
            instruction = f"icmp {sign}{name}"
        x, y = self.alike(x, y)
        return self.value(f"{instruction} {x}, {y.name}", x, BOOL)

    def select(self, condition: Value, x: Value, y: Value) -> Value:
        """`jnp.where`."""
        if condition.constant is not None:
            return x if condition.constant else y
        if x.name == y.name:
            return x
        wide, x, y = self.alike(condition, x, y)
        condition = condition if condition.lanes == 1 else wide  # LLVM takes a shared one as it is
        # Unless it is told so, LLVM may turn a selection among scalars into a jump.
        return self.value(f"select {condition}, {x}, {y}, !unpredictable !0", x)

    def any(self, flag: Value) -> Value:
        """Whether the flag is set in some lane."""
        if flag.lanes == 1:
            return flag
        bits = self.emit(f"bitcast {flag} to i{flag.lanes}")
        return Value(self.emit(f"icmp ne i{flag.lanes} {bits}, 0"), BOOL)

    def convert(self, x: Value, dtype: np.dtype) -> Value:
        """`astype`. LLVM names each conversion: extend, truncate, or (un)signed to float."""
        old = x.dtype
        if old == dtype:
            return x
        if dtype == BOOL:
            return self.compare("NE", x, 0)
        if old == BOOL and dtype.itemsize > 1:
            return self.select(x, constant(1, dtype), constant(0, dtype))
        if old.kind == "f" and dtype.kind != "f":
            return self._saturated(x, dtype)
        if x.constant is not None and old.kind != "f":
            return constant(np.asarray(x.constant).astype(dtype), dtype)
        if dtype.kind == "f" and old.kind == "f":
            instruction = "fpext" if dtype.itemsize > old.itemsize else "fptrunc"
        elif dtype.kind == "f":
            instruction = "sitofp" if old.kind == "i" else "uitofp"
        elif old == BOOL or dtype.itemsize > old.itemsize:
            instruction = "sext" if old.kind == "i" else "zext"
        else:
            instruction = "trunc" if dtype.itemsize < old.itemsize else "bitcast"
        return self.cast(instruction, x, dtype)

    def cast(self, instruction: str, x: Value, dtype: np.dtype) -> Value:
        """An instruction that changes the type."""
        return self.value(f"{instruction} {x} to {x._replace(dtype=dtype).type}", x, dtype)

    def adjacent(self, first: Value, count: int, runs: int = 1) -> Value:
        """For each of so many runs, the indices from `first` to `first + count - 1`."""
        if count == 1:
            return first
        offsets = numbers([*range(count)] * runs)
        return self.apply("add", first, offsets)._replace(stretch=(first, count))

    def count(
        self, stop: int, body: Callable[[Value, list[Value]], list[Value]], first: list[Value]
    ) -> list[Value]:
        """`lax.fori_loop` from 0."""
        _, *last = self.loop(
            lambda carry: self.compare("LT", carry[0], stop),
            lambda carry: [self.apply("add", carry[0], 1), *body(carry[0], carry[1:])],
            [constant(0, INT32), *first],
        )
        return last

    def _instruction(self, name: str, x: Value, y: Value) -> Value:
        """One of `_INSTRUCTIONS`. For integers, nothing is emitted if the result is known."""
        for_floats, for_integers, function = _INSTRUCTIONS[name]
        if x.dtype == BOOL and name in ("add", "multiply"):
            return self._instruction("or" if name == "add" else "and", x, y)
        if x.dtype.kind != "f":
            if x.constant is not None and y.constant is not None:
                return constant(function(x.constant, y.constant), x.dtype)
            neutral = {"multiply": 1, "and": ~x.dtype.type(0)}.get(name, 0)
            if y.constant == neutral:
                return x
            if x.constant == neutral and name != "subtract":
                return y
            # Adjacent indices stay adjacent if all those of a run move by the same amount.
            if name == "add" and x.stretch and y.lanes * x.stretch[1] <= x.lanes:
                first, count = x.stretch
                return self.adjacent(self.apply("add", first, y), count, x.lanes // count)
            if name == "add" and y.stretch and not x.stretch:
                return self._instruction(name, y, x)
        x, y = self.alike(x, y)
        return self.value(f"{for_floats if x.dtype.kind == 'f' else for_integers} {x}, {y.name}", x)

    def _shift(self, name: str, x: Value, amount: Value) -> Value:
        """A shift by the width or more leaves only zeros, or only copies of the sign."""
        widest = constant(8 * x.dtype.itemsize - 1, x.dtype)
        unsigned = np.dtype(f"u{x.dtype.itemsize}")
        is_within = self.compare("LE", self.convert(amount, unsigned), widest.constant)
        x, amount = self.alike(x, self.select(is_within, amount, widest))
        shifted = self.value(f"{_SHIFTS[name]} {x}, {amount.name}", x)
        if name == "shift_right_arithmetic":
            return shifted
        return self.select(is_within, shifted, constant(0, x.dtype))

    def _integer_division(self, name: str, x: Value, y: Value) -> Value:
        """x / 0 has every bit set, and x % 0 is x. The least integer over -1 is itself."""
        is_signed = x.dtype.kind == "i"
        if x.constant is not None and y.constant is not None and x.constant >= 0 < y.constant:
            return constant(divmod(x.constant, y.constant)[name == "remainder"], x.dtype)
        # The processor traps in both cases, so those lanes divide by 1 instead.
        by_zero = would_trap = self.compare("EQ", y, 0)
        if is_signed and (y.constant is None or y.constant == -1):
            is_least = self.compare("EQ", x, np.iinfo(x.dtype).min)
            overflows = self.apply("and", is_least, self.compare("EQ", y, -1))
            would_trap = self.apply("or", by_zero, overflows)
        x, divisor = self.alike(x, self.select(would_trap, constant(1, x.dtype), y))
        result = self.value(f"{'s' if is_signed else 'u'}{name[:3]} {x}, {divisor.name}", x)
        undefined = constant(~x.dtype.type(0), x.dtype) if name == "divide" else x
        return self.select(by_zero, undefined, result)

    def _divide(self, x: Value, y: Value) -> Value:
        """Like XLA, this multiplies by a constant's reciprocal, so a threshold trips alike."""
        if y.constant is not None and x.constant is None:
            with np.errstate(all="ignore"):
                return self.apply("multiply", x, 1 / y.constant)
        x, y = self.alike(x, y)
        return self.value(f"fdiv {x}, {y.name}", x)

    def _extreme(self, direction: str, x: Value, y: Value) -> Value:
        """The greater or the lesser of two values, or NaN if either is."""
        if y.constant is not None:
            x, y = y, x
        # A false comparison gives y, so only a NaN in x needs a test, which a constant skips.
        better = self.select(self.compare(direction, x, y), x, y)
        return self.select(self.compare("NE", x, x), x, better) if x.dtype.kind == "f" else better

    def _saturated(self, x: Value, dtype: np.dtype) -> Value:
        """A float as an integer: the nearest one if it is out of range, and 0 for NaN."""
        limits = np.iinfo(dtype)
        whole = self.cast("fptosi" if dtype.kind == "i" else "fptoui", x, dtype)
        for direction, limit in (("LE", limits.min), ("GE", limits.max)):
            whole = self.select(self.compare(direction, x, limit), constant(limit, dtype), whole)
        return self.select(self.compare("NE", x, x), constant(0, dtype), whole)

    def _sortable(self, x: Value) -> Value:
        """An integer that sorts as the float does in IEEE's total order."""
        bits = self.cast("bitcast", x, np.dtype(f"i{x.dtype.itemsize}"))
        # A negative float's bits grow as it falls, so all but its sign are flipped.
        flipped = self.apply("xor", bits, np.iinfo(bits.dtype).max)
        return self.select(self.compare("LT", bits, 0), flipped, bits)

    def _built_in(self, function: str, *xs: Value) -> Value:
        """Calls one of LLVM's built-in functions, which takes all lanes at once."""
        x, *others = self.alike(*xs)
        return self.value(self.call(f"llvm.{function}.{x.suffix}", x.type, x, *others), x)

    def c_library(self, function: str, *xs: Value) -> Value:
        """Calls a function of the C library, once for each lane."""
        element, lanes = scalar_type(xs[0].dtype), max(x.lanes for x in xs)
        function += "f" if element == "float" else ""
        result = Value("undef", xs[0].dtype, lanes)  # an empty vector, filled lane by lane
        for lane in range(lanes):
            # As in `spread`, each lane of a narrower argument serves several adjacent ones.
            arguments = [self.lane(x, lane * x.lanes // lanes) for x in xs]
            name = self.emit(self.call(function, element, *arguments))
            if lanes == 1:
                return Value(name, result.dtype)
            result = self.value(f"insertelement {result}, {element} {name}, i32 {lane}", result)
        return result
