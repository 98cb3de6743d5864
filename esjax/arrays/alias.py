"""Walker's alias method: one random word and one table read give a draw from any distribution.

A table has n columns of equal probability. Column j holds a threshold and an alias, and a draw is

    j ~ Uniform{0, ..., n - 1},  u ~ Uniform[0, 1),  x = j if u < threshold[j] else alias[j].
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import is_traced
from esjax.arrays.stacking import Resizable, stack_arrays

# Tables are never narrower, so ordinary rates share one shape and one compiled program.
MIN_COLUMNS = 1024
_HEAD = 128  # most laws have no mass past this value, and those are packed four times as fast
_MOST_MASS = 2.0**32 - 256  # the largest float32 that fits in a uint32
_INVALID = np.uint32(2**32 - 1)  # fills the row of an invalid law; no valid row ends with it


def pack(probabilities: np.ndarray, columns: int = MIN_COLUMNS) -> np.ndarray:
    """Builds one row of an alias table, at least `columns` wide, with probabilities in 2^-32."""
    columns = max(columns, 1 << (len(probabilities) - 1).bit_length())
    # Rounding the tail sums, and not the terms, keeps the total at 1 and preserves the mean.
    tail = np.cumsum(probabilities[::-1])[::-1]
    tail = np.rint(tail / tail[0] * 2.0**32).astype(np.int64)
    mass = -np.diff(np.pad(tail, (0, columns + 1 - len(tail))))
    is_top = np.arange(columns) == mass.argmax()
    return _row(mass.astype(np.uint32), is_top, columns, np)


def pack_rows(laws: Array | np.ndarray, columns: int) -> Any:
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

    @jax.vmap
    def every_row(law: Array) -> Array:
        mass = jnp.minimum(jnp.rint(law / law.sum() * 2.0**32), _MOST_MASS).astype(jnp.uint32)
        # The likeliest value takes up the rounding errors, so that the sum is 2^32 and wraps to 0.
        is_top = jnp.arange(len(law)) == jnp.argmax(mass)
        return _row(mass - jnp.where(is_top, mass.sum(dtype=jnp.uint32), 0), is_top, columns, jnp)

    @jax.custom_batching.custom_vmap
    def packed(laws: Array) -> Array:
        if laws.shape[1] <= _HEAD:
            return every_row(laws)
        is_wide = jnp.any(laws[:, _HEAD:] >= 2.0**-33)  # anything less rounds to no mass
        return lax.cond(is_wide, every_row, lambda laws: every_row(laws[:, :_HEAD]), laws)

    @packed.def_vmap
    def _(size: int, is_batched: list[bool], laws: Array) -> tuple[Array, bool]:
        # A batch becomes more rows, since a `cond` under vmap would always run both branches.
        return packed(laws.reshape(-1, laws.shape[-1])).reshape(*laws.shape[:2], columns), True

    return packed


def _row(mass: Any, is_top: Any, columns: int, xp: ModuleType) -> Any:
    """One packed row, in NumPy or JAX, from the probabilities of the first values in 2^-32.

    Every column must end up with a mass of `height`. The heavy columns, which have more, top up the
    light ones in order. One that gives away too much is topped up in turn by the next heavy one.
    `is_top` marks the likeliest value, whose uint32 `mass` has wrapped to 0 if it is certain.
    """
    height, column = np.uint32(2**32 // columns), xp.arange(len(mass), dtype=np.uint32)
    is_heavy = (mass > height) | (is_top & (mass == 0))
    is_light = (mass < height) & ~is_heavy
    deficit = xp.where(is_light, height - mass, 0)
    deficit_sums = xp.cumsum(deficit, dtype=np.uint32)
    surplus_sums = xp.cumsum(xp.where(is_heavy, mass - height, 0), dtype=np.uint32)
    # A light column's donor is the heavy one whose surplus is in use where its deficit starts.
    # A heavy column's donor is the next heavy one.
    donor = xp.searchsorted(
        surplus_sums, xp.where(is_light, deficit_sums - deficit, surplus_sums), side="right"
    )
    # Surplus beyond all the deficits goes to the empty columns past `mass`, a `height` to each.
    spare = surplus_sums - xp.minimum(surplus_sums, deficit_sums[-1])
    # A donor fills its last column completely, and is overdrawn by what it lacked for that.
    shortfall = deficit_sums[xp.searchsorted(deficit_sums, surplus_sums)] - surplus_sums
    overdrawn = xp.where(is_heavy, xp.where(spare > 0, -spare % height, shortfall), 0)
    # A column that is exactly full has the threshold 0, and is its own alias.
    threshold = xp.where(is_light, mass, -overdrawn % height)
    alias = xp.where(is_light | (overdrawn > 0), donor.astype(np.uint32), column)
    entries = threshold * np.uint32(columns) + alias
    if len(mass) == columns:  # as always in NumPy
        return entries
    num_filled = (spare + (height - 1)) // height  # how many empty columns are filled so far
    # An empty column has the threshold 0, so its entry is just its donor.
    changes_of_donor = jnp.zeros(columns - len(mass), jnp.uint32).at[num_filled].add(1, mode="drop")
    return jnp.concatenate([entries, jnp.cumsum(changes_of_donor)])


def unpack(row: Array | np.ndarray) -> np.ndarray:
    """The exact probabilities with which a packed row draws."""
    columns = len(row)
    threshold, alias = np.divmod(np.asarray(row).astype(np.int64), columns)
    # A value has what its own column keeps, and the rest of each column whose alias it is.
    mass = threshold + np.bincount(alias, 2**32 // columns - threshold, columns)
    return np.trim_zeros(mass, "b") / 2.0**32


class AliasTable(Resizable):
    """Several laws on 0, 1, 2, ..., one in each row.

    The low bits of a word pick a column. An entry holds the column's alias in those bits, and in
    the others the threshold under which the column keeps its own value.
    """

    entries: Array  # (rows, columns) uint32; columns is a power of two

    @classmethod
    def of(cls, rows: list[Any], columns: int = MIN_COLUMNS) -> Self:
        """Stacks packed rows, after repacking them all to one width of at least `columns`."""
        columns = max(columns, *map(len, rows))
        rows = [row if len(row) == columns else pack(unpack(row), columns) for row in rows]
        return cls(stack_arrays(rows))

    def form(self) -> tuple[int, ...]:
        return self.entries.shape[:-1]

    @classmethod
    def widened(cls, parts: Sequence[Self]) -> Sequence[Self]:
        columns = max(part.entries.shape[-1] for part in parts)

        def widen(part: Self) -> Self:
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
        low_bits = jnp.uint32(columns - 1)
        column = (word & low_bits).astype(jnp.int32)
        entry = lookup(self.entries, row, column)
        # With the word's low bits all set, the alias cannot affect the test of the threshold.
        return jnp.where((word | low_bits) < entry, column, (entry & low_bits).astype(jnp.int32))

    def largest(self) -> int:
        """The largest value that any row can draw."""
        return max(map(len, self.probabilities())) - 1

    def probabilities(self) -> list[np.ndarray]:
        """The distribution of each row."""
        return [unpack(row) for row in np.asarray(self.entries)]
