"""Keeping a header's tables in flash on an AVR.

An AVR copies ordinary constants into its few kilobytes of RAM, and reads flash only with special
instructions. The files in `c/` index their tables plainly, and each such read is wrapped here.
"""

import re
from collections.abc import Iterable

MACROS = """\
/* On an AVR the tables stay in flash. Read an entry with ESJAX_LOAD(table[i]). */
#ifdef __AVR__
#include <avr/pgmspace.h>
#define ESJAX_FLASH PROGMEM
#define ESJAX_LOAD(x)                                                \\
    ((__typeof__(x))(sizeof(x) == 1   ? pgm_read_byte(&(x))          \\
                     : sizeof(x) == 2 ? pgm_read_word(&(x))          \\
                                      : pgm_read_dword(&(x))))
#else
#define ESJAX_FLASH
#define ESJAX_LOAD(x) (x)
#endif
"""
_POINTERS = ("limits", "weights")  # the variables in `c/` that point into a table


def with_loads(code: str, tables: Iterable[str]) -> str:
    """The C code with each subscript of these tables wrapped in `ESJAX_LOAD`."""
    names = "|".join([*(f"esjax_{name}" for name in tables), *_POINTERS])
    is_table: list[bool] = []  # for each bracket that is open

    def wrapped(token: re.Match[str]) -> str:
        if token[0] == "]":
            return "])" if is_table.pop() else "]"
        if token[0].startswith("/*"):
            return token[0]
        is_table.append(token[0] != "[")
        return f"ESJAX_LOAD({token[0]}" if is_table[-1] else "["

    return re.sub(rf"(?s)/\*.*?\*/|(?<![\w.>])(?:{names})\[|[][]", wrapped, code)
