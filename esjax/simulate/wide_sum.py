"""Sums that keep their digits over any number of slots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays.indexing import lookup


class WideSum(NamedTuple):
    """An array of 64-bit sums held in 32-bit halves, so that a long run does not need x64 mode.

    The halves of a sum of floats are its rounded value and what the rounding has lost.
    """

    high: Array
    low: Array

    @classmethod
    def zeros_like(cls, terms: ArrayLike) -> "WideSum":
        """Zeros in the shape of `terms`."""
        return cls(*[jnp.zeros(jnp.shape(terms), "float32" if _is_float(terms) else "uint32")] * 2)

    def add(self, terms: Array) -> "WideSum":
        """Adds 32-bit terms. Whole ones must not be negative."""
        if _is_float(terms):
            terms = terms + self.low
            high = self.high + terms
            return WideSum(high, jnp.where(jnp.isfinite(high), terms - (high - self.high), 0))
        low = self.low + terms.astype(jnp.uint32)
        return WideSum(self.high + jnp.uint32(low < self.low), low)

    def add_to_row(self, row: Array, terms: Array) -> "WideSum":
        """Adds terms to one row of a table of sums."""
        high, low = WideSum(lookup(self.high, row), lookup(self.low, row)).add(terms)
        return WideSum(self.high.at[row].set(high), self.low.at[row].set(low))

    def value(self) -> Array:
        """The sums, rounded to float32."""
        if _is_float(self.low):
            return self.high + self.low
        return self.high.astype(jnp.float32) * 2.0**32 + self.low.astype(jnp.float32)


def _is_float(array: ArrayLike) -> bool:
    return jnp.result_type(array).kind == "f"
