"""Walker's alias method: one random word and one table read give a draw from any distribution.

A table has n columns of equal probability. Column j holds a threshold and an alias, and a draw is

    j ~ Uniform{0, ..., n - 1},  u ~ Uniform[0, 1),  x = j if u < threshold[j] else alias[j].
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks
from esjax.arrays.batch_last import lookup
from esjax.arrays.pytree import is_traced
from esjax.arrays.stacking import Resizable

# Tables are never narrower, so ordinary rates share one shape and one compiled program.
MIN_COLUMNS = 1024


def pack(probabilities: np.ndarray, columns: int = MIN_COLUMNS) -> np.ndarray:
    """Builds one row of an alias table, at least `columns` wide, with probabilities in 2^-32."""
    columns = max(columns, 1 << (len(probabilities) - 1).bit_length())
    # Rounding the tail sums, and not the terms, keeps the total at 1 and preserves the mean.
    tail = np.cumsum(probabilities[::-1])[::-1]
    tail = np.rint(tail / tail[0] * 2.0**32).astype(np.int64)
    mass = -np.diff(np.pad(tail, (0, columns + 1 - len(tail))))

    height = 2**32 // columns
    light, heavy = np.flatnonzero(mass < height), np.flatnonzero(mass > height)
    keep, alias = np.zeros(columns, np.int64), np.arange(columns)
    if len(heavy):
        # Overfull columns top up the underfull ones in order. A column that gives away too much is
        # topped up in turn by the next overfull one.
        lack = height - mass[light]
        asked, offered = np.cumsum(lack), np.cumsum(mass[heavy] - height)
        keep[light] = mass[light]
        alias[light] = heavy[np.searchsorted(offered, asked - lack, side="right")]
        overdrawn = asked[np.searchsorted(asked, offered)] - offered
        (short,) = np.nonzero(overdrawn)
        keep[heavy[short]] = height - overdrawn[short]
        alias[heavy[short]] = heavy[short + 1]
    return (keep * columns + alias).astype(np.uint32)


def pack_rows(laws: Any, columns: int) -> Any:
    """Packs each row of a matrix. Traced probabilities are packed on the host, in a callback."""

    def build(laws: Any) -> np.ndarray:
        return np.stack([pack(law, columns) for law in np.asarray(laws, np.float64)])

    if not is_traced(laws):
        return build(laws)
    checks.no_gradient("probabilities", laws, "draws are whole numbers")
    shape = jax.ShapeDtypeStruct((len(laws), columns), np.uint32)
    return jax.pure_callback(build, shape, laws, vmap_method="sequential")


def unpack(row: Any) -> np.ndarray:
    """The exact probabilities with which a packed row draws."""
    columns = len(row)
    keep, alias = np.divmod(np.asarray(row).astype(np.int64), columns)
    mass = keep + np.bincount(alias, 2**32 // columns - keep, columns)
    return np.trim_zeros(mass, "b") / 2.0**32


class AliasTable(Resizable):
    """Several laws on 0, 1, 2, ..., one in each row.

    The low bits of a word pick a column. An entry holds the column's alias in those bits, and in
    the others the threshold under which the column keeps its own value.
    """

    entries: Array  # (rows, columns) uint32; columns is a power of two

    @classmethod
    def of(cls, rows: list[Any], columns: int = MIN_COLUMNS) -> "AliasTable":
        """Stacks packed rows, after repacking them all to one width of at least `columns`."""
        columns = max(columns, *map(len, rows))
        rows = [row if len(row) == columns else pack(unpack(row), columns) for row in rows]
        on_host = all(isinstance(row, np.ndarray) for row in rows)
        return cls(jnp.asarray(np.stack(rows)) if on_host else jnp.stack(rows))

    def form(self) -> Any:
        return self.entries.shape[:-1]

    @classmethod
    def widened(cls, parts: Sequence["AliasTable"]) -> Sequence["AliasTable"]:
        columns = max(part.entries.shape[-1] for part in parts)

        def widen(part: AliasTable) -> AliasTable:
            rows = list(np.asarray(part.entries).reshape(-1, part.entries.shape[-1]))
            return cls(cls.of(rows, columns).entries.reshape(*part.form(), columns))

        return [part if part.entries.shape[-1] == columns else widen(part) for part in parts]

    def sample(self, row: Array, word: Array) -> Array:
        """A draw from each given row."""
        columns = self.entries.shape[-1]
        low = jnp.uint32(columns - 1)
        column = (word & low).astype(jnp.int32)
        entry = lookup(self.entries, row * columns + column)
        return jnp.where((word | low) < entry, column, (entry & low).astype(jnp.int32))

    def largest(self) -> int:
        """The largest value that any row can draw."""
        return max(map(len, self.probabilities())) - 1

    def probabilities(self) -> list[np.ndarray]:
        """The distribution of each row."""
        return [unpack(row) for row in np.asarray(self.entries)]
