"""Walker's alias method: one random word and one table read give a draw from any distribution.

A table has n columns of equal probability. Column j holds a threshold and an alias, and a draw is

    j ~ Uniform{0, ..., n - 1},  u ~ Uniform[0, 1),  x = j if u < threshold[j] else alias[j].
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import is_traced
from esjax.arrays.stacking import Resizable

# Tables are never narrower, so ordinary rates share one shape and one compiled program.
MIN_COLUMNS = 1024
_HEAD = 128  # most laws have no mass past this value, and those are packed six times as fast
_INVALID = np.uint32(2**32 - 1)  # fills the row of an invalid law; no valid row ends with it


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
    """`pack` for each row of a matrix: on the device if it is traced, and otherwise in float64."""
    if not is_traced(laws):
        return np.stack([pack(law, columns) for law in np.asarray(laws, np.float64)])
    checks.no_gradient("probabilities", laws, "draws are whole numbers")
    return jax.vmap(lambda law: pack_on_device(law, columns))(laws)


def pack_on_device(probabilities: Array, columns: int) -> Array:
    """`pack` in JAX, for at most `columns` probabilities. They are kept to float32's precision.

    Compiled code cannot raise, so if they are no distribution, the row is marked as invalid.
    """
    law = lax.stop_gradient(jnp.asarray(probabilities, jnp.float32))
    is_distribution = jnp.all(law >= 0) & (jnp.abs(law.sum() - 1) < 1e-4)
    return jnp.where(is_distribution, _packer(columns)(law[None])[0], _INVALID)


@functools.cache
def _packer(columns: int) -> Callable[[Array], Array]:
    """A function that packs each row of a matrix, from its first `_HEAD` entries if it can."""

    def every_row(laws: Array) -> Array:
        return jax.vmap(lambda law: _pack_head(law, columns))(laws)

    @jax.custom_batching.custom_vmap
    def packed(laws: Array) -> Array:
        if laws.shape[1] <= _HEAD:
            return every_row(laws)
        is_wide = jnp.any(laws[:, _HEAD:] >= 2.0**-33)
        return lax.cond(is_wide, every_row, lambda laws: every_row(laws[:, :_HEAD]), laws)

    @packed.def_vmap
    def _(size: int, batched: Any, laws: Array) -> tuple[Array, bool]:
        # A batch becomes more rows, since a `cond` under vmap would always run both branches.
        return packed(laws.reshape(-1, laws.shape[-1])).reshape(*laws.shape[:2], columns), True

    return packed


def _pack_head(law: Array, columns: int) -> Array:
    """The construction of `pack`, in integers modulo 2^32. Columns past the law have no mass."""
    height, column = np.uint32(2**32 // columns), jnp.arange(len(law), dtype=jnp.uint32)
    mass = jnp.minimum(jnp.rint(law / law.sum() * 2.0**32), 2.0**32 - 256).astype(jnp.uint32)
    # The likeliest value takes up the rounding errors. If it has all the mass, that wraps to 0.
    is_top = column == jnp.argmax(mass).astype(jnp.uint32)
    mass -= jnp.where(is_top, mass.sum(dtype=jnp.uint32), 0)
    heavy = (mass > height) | (is_top & (mass == 0))
    light = (mass < height) & ~heavy
    lack = jnp.where(light, height - mass, 0)
    asked, offered = jnp.cumsum(lack), jnp.cumsum(jnp.where(heavy, mass - height, 0))
    donor = jnp.searchsorted(offered, jnp.where(light, asked - lack, offered), side="right")
    # What is offered beyond the needs of the head fills the empty columns, `height` at a time.
    beyond = offered - jnp.minimum(offered, asked[-1])
    within = asked[jnp.searchsorted(asked, offered)] - offered
    overdrawn = jnp.where(heavy, jnp.where(beyond > 0, -beyond % height, within), 0)
    keep = jnp.where(light, mass, -overdrawn % height)
    alias = jnp.where(light | (overdrawn > 0), donor.astype(jnp.uint32), column)
    ends = (beyond + (height - 1)) // height
    donors = jnp.zeros(columns - len(law), jnp.uint32)
    if len(donors):
        donors = jnp.cumsum(donors.at[ends].add(1, mode="drop"))
    return jnp.concatenate([keep * np.uint32(columns) + alias, donors])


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

    @property
    def is_valid(self) -> Array:
        """Whether every row holds a distribution. Only one built on the device may not."""
        return jnp.all(self.entries[..., -1] != _INVALID)

    def sample(self, row: ArrayLike, word: Array) -> Array:
        """A draw from each given row."""
        columns = self.entries.shape[-1]
        low = jnp.uint32(columns - 1)
        column = (word & low).astype(jnp.int32)
        entry = lookup(self.entries, row, column)
        return jnp.where((word | low) < entry, column, (entry & low).astype(jnp.int32))

    def largest(self) -> int:
        """The largest value that any row can draw."""
        return max(map(len, self.probabilities())) - 1

    def probabilities(self) -> list[np.ndarray]:
        """The distribution of each row."""
        return [unpack(row) for row in np.asarray(self.entries)]
