"""C source under construction: constants, tables, and the files of `c/` that use them."""

import importlib.resources
import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

ONE = 2**16  # a "log" in the C is a logarithm to base 2, in steps of 1 / ONE
NEPER = 1 / math.log(2)  # converts a natural logarithm to base 2
_LEAST_LOG = -1000  # stands for the logarithm of 0
_SIGNED = (np.int8, np.int16, np.int32)


def c_file(name: str) -> str:
    """The text of a file in `c/`."""
    return importlib.resources.files(__package__).joinpath("c", name).read_text("utf-8")


def log(value: float) -> int:
    """The base-2 logarithm of a non-negative number, in steps of 1 / ONE."""
    return round(ONE * (math.log2(value) if value > 0 else _LEAST_LOG))


def unit_for(values: ArrayLike, bits: int) -> float:
    """The power of two in units of which the largest of the values is `bits` bits long."""
    return 2.0 ** (math.frexp(float(np.abs(values).max()))[1] - bits)


class CSource:
    """The macros, tables and C files of a header that is being built.

    Every name starts with `esjax_` or `ESJAX_`, which the user's prefix replaces at the end.
    """

    def __init__(self) -> None:
        self.macros: dict[str, str] = {}
        self.tables: dict[str, np.ndarray] = {}
        self.files: list[str] = []
        # Whether the C reads these inputs, besides the queues and the charge.
        self.reads = {"modes": False, "harvest": False, "channels": True}

    @property
    def size(self) -> int:
        """The bytes that the tables take."""
        return sum(table.nbytes for table in self.tables.values())

    def define(self, **numbers: float) -> None:
        """Adds integer macros."""
        for name, value in numbers.items():
            self.macros[name.upper()] = f"({int(value)})" if value < 0 else str(int(value))

    def wide(self, name: str, value: float) -> None:
        """Adds a non-negative number of any size, as the two macros in `NAME * 2^NAME_LOG`."""
        unit = unit_for(value, 30)
        self.define(**{name: round(value / unit), f"{name}_log": log(unit)})

    def table(self, name: str, values: ArrayLike, dtype: DTypeLike | None = None) -> None:
        """Adds an array of rounded numbers, by default in the narrowest type that holds them."""
        flat = np.ravel(values)
        flat = np.rint(flat).astype(np.int64) if flat.dtype.kind == "f" else flat
        if dtype is None and flat.min() < 0:
            dtype = next(x for x in _SIGNED if np.abs(flat).max() <= np.iinfo(x).max)
        self.tables[name] = flat.astype(dtype or np.min_scalar_type(flat.max()))

    def row(self, name: str, values: ArrayLike) -> None:
        """Adds the unsigned macro `NAME(i)`, which needs a table only if the values differ."""
        flat = np.rint(np.ravel(values).astype(np.float64)).astype(np.int64)
        body = f"((void)(i), UINT32_C({flat[0]}))"  # the cast marks the argument as used
        if np.ptp(flat):
            self.table(f"{name}_table", flat)
            body = f"((uint32_t)esjax_{name}_table(i))"
        self.macros[f"{name.upper()}(i)"] = body

    def use(self, *files: str) -> None:
        """Adds files of C, unless they are there already."""
        self.files += [name for name in files if name not in self.files]
        if "numbers" in files:  # it interpolates 2^x in 32 steps of [0, 1], with 30 binary places
            self.table("powers", 2 ** (30 + np.arange(33) / 32))

    def text(self) -> str:
        """The C of the macros, the tables and the files."""
        lines = [f"#define ESJAX_{name} {body}" for name, body in self.macros.items()]
        for name, values in self.tables.items():
            rows = (values[i : i + 16].tolist() for i in range(0, len(values), 16))
            lines += [
                f"\nstatic const {values.dtype}_t esjax_{name}[{len(values)}] ESJAX_FLASH = {{",
                ",\n".join("    " + ",".join(map(str, row)) for row in rows) + "\n};",
                # An AVR has a few kilobytes of RAM, and reads flash only with special instructions.
                f"#define esjax_{name}(i) ESJAX_LOAD(esjax_{name}[i])",
            ]
        files = (c_file(f"{name}.h") for name in self.files)
        return "\n".join([c_file("flash.h"), *lines, "", *files])
