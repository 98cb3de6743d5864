"""A conversion and its rounding, tabulated over the energy that the battery can hold."""

from typing import Any

import numpy as np
from jax import Array

from esjax.arrays import checks, words
from esjax.arrays.indexing import lookup, read
from esjax.model.conversion import Conversion, Function

_ROUNDINGS: dict[str, Any] = {
    "floor": np.floor,
    "nearest": lambda bits: np.floor(bits + 0.5),
    "ceil": np.ceil,
    "stochastic": lambda bits: bits,
}


class Link:
    """What energy buys. It is compared by value, so equal links share compiled programs.

    Attributes:
      mean_bits: (energy_buffer + 1,) the mean of G(T), cut at the size of the data buffer.
      levels: the amounts of energy that buy more than any smaller amount, 0 included.
      log_need: (data_buffer + 1,) the logarithm of ceil(g^-1(q)), with the unrounded g.
      need: (data_buffer + 1,) that need, cut at the size of the battery.
      is_random: whether any amount of energy is rounded at random.
    """

    def __init__(
        self, conversion: Any, rounding: str, data_buffer: int, energy_buffer: int
    ) -> None:
        rounding = checks.choice("rounding", rounding, _ROUNDINGS)
        if not callable(conversion) or isinstance(conversion, type):
            raise checks.refuse("conversion", "a function, such as esjax.Log()", conversion)
        g = conversion if isinstance(conversion, Conversion) else Function(conversion)
        bits = g.guarded(np.arange(energy_buffer + 1))
        if bits.ndim != 1 or bits[0] != 0 or not np.all(np.isfinite(bits) & _never_falls(bits)):
            wanted = "finite and non-decreasing, with g(0) = 0"
            raise checks.refuse("conversion", wanted, bits.round(4).tolist())

        self.mean_bits = np.minimum(_ROUNDINGS[rounding](bits), data_buffer)
        self.levels = np.flatnonzero(np.diff(self.mean_bits, prepend=-1) > 0)
        self.is_random = bool(np.any(self.mean_bits % 1))
        log_need = g.log_need(np.arange(1.0, data_buffer + 1))
        self.log_need = np.concatenate([[-np.inf], np.minimum(log_need, 1e30)])
        need = np.exp(np.minimum(self.log_need, np.log(energy_buffer)))
        self.need = np.rint(need).astype(np.int32)
        self._identity = self.mean_bits.tobytes(), self.log_need.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Link) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"Link(levels={np.array2string(self.levels, threshold=12)})"

    def bits(self, energy: Array, word: Array) -> Array:
        """G(energy). Only a stochastic rounding looks at the random word."""
        whole, part = np.divmod(self.mean_bits, 1)
        bits = read(whole, energy)
        if self.is_random:
            bits += words.uniform(word) < lookup(part.astype(np.float32), energy)
        return bits


def _never_falls(bits: np.ndarray) -> np.ndarray:
    return bits >= np.maximum.accumulate(bits)
