"""C source under construction: constants, tables, and the files that use them."""

import importlib.resources
import math
import textwrap
from typing import Any

import numpy as np

from esjax.firmware.flash import with_loads

ONE = 2**16  # a "log" in the C is a logarithm to base 2, in steps of 1 / ONE
_LEAST_LOG = -1000  # stands for the logarithm of 0
_SIGNED = (np.int8, np.int16, np.int32)


def c_file(name: str) -> str:
    """The text of a file in `c/`."""
    return importlib.resources.files(__package__).joinpath("c", name).read_text("utf-8")


def log(value: float) -> int:
    """The base-2 logarithm of a non-negative number, in steps of 1 / ONE."""
    return round(ONE * (math.log2(value) if value > 0 else _LEAST_LOG))


def unit_for(values: Any, bits: int) -> float:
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

    @property
    def size(self) -> int:
        """The bytes that the tables take."""
        return sum(table.nbytes for table in self.tables.values())

    def define(self, **numbers: Any) -> None:
        """Adds integer macros."""
        for name, value in numbers.items():
            self.macros[name.upper()] = f"({int(value)})" if value < 0 else str(int(value))

    def wide(self, name: str, value: float) -> None:
        """Adds a non-negative number of any size, as the two macros in `NAME * 2^NAME_LOG`."""
        unit = unit_for(value, 30)
        self.define(**{name: round(value / unit), f"{name}_log": log(unit)})

    def table(self, name: str, values: Any, dtype: Any = None) -> None:
        """Adds an array of rounded numbers, by default in the narrowest type that holds them."""
        values = np.ravel(values)
        values = np.rint(values).astype(np.int64) if values.dtype.kind == "f" else values
        if dtype is None and values.min() < 0:
            dtype = next(x for x in _SIGNED if np.abs(values).max() <= np.iinfo(x).max)
        self.tables[name] = values.astype(dtype or np.min_scalar_type(values.max()))

    def row(self, name: str, values: Any) -> None:
        """Adds the unsigned macro `NAME(i)`, which needs a table only if the values differ."""
        values = np.rint(np.ravel(values).astype(np.float64)).astype(np.int64)
        body = f"((void)(i), UINT32_C({values[0]}))"
        if np.ptp(values):
            self.table(f"{name}_table", values)
            body = f"((uint32_t)esjax_{name}_table[i])"
        self.macros[f"{name.upper()}(i)"] = body

    def use(self, *files: str) -> None:
        """Adds files of C, unless they are there already."""
        self.files += [name for name in files if name not in self.files]
        if "numbers" in files:
            self.table("powers", 2 ** (30 + np.arange(33) / 32))

    def declarations(self) -> str:
        """The C text of the macros and the tables."""
        macros = "".join(f"#define ESJAX_{name} {body}\n" for name, body in self.macros.items())
        arrays = "".join(_array(name, values) for name, values in self.tables.items())
        return f"{with_loads(macros, self.tables)}\n{arrays}"


def _array(name: str, values: np.ndarray) -> str:
    lines = (",".join(map(str, values[i : i + 16].tolist())) for i in range(0, len(values), 16))
    body = textwrap.indent(",\n".join(lines), "    ")
    return (
        f"static const {values.dtype}_t esjax_{name}[{len(values)}] ESJAX_FLASH = {{\n{body}\n}};\n"
    )
