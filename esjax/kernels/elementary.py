"""Elementary functions of a float32, written with arithmetic so that all lanes compute at once.

They are inlined in kernels, and are within a few units in the last place. The polynomials of `exp`
and `log` are those of Moshier's Cephes, and the rational function of `tanh` is Eigen's.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# ln 2 in two parts. The first has few bits, so its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.12194440e-4
_LOG2_E = 1.4426950408889634

_EXP = 1.9875691500e-4, 1.3981999507e-3, 8.3334519073e-3, 4.1665795894e-2, 1.6666665459e-1, 0.5
_LOG = (
    *(7.0376836292e-2, -1.1514610310e-1, 1.1676998740e-1, -1.2420140846e-1, 1.4249322787e-1),
    *(-1.6668057665e-1, 2.0000714765e-1, -2.4999993993e-1, 3.3333331174e-1),
)
_TANH_ABOVE = (
    *(-2.76076847742355e-16, 2.00018790482477e-13, -8.60467152213735e-11, 5.12229709037114e-8),
    *(1.48572235717979e-5, 6.37261928875436e-4, 4.89352455891786e-3),
)
_TANH_BELOW = 1.19825839466702e-6, 1.18534705686654e-4, 2.26843463243900e-3, 4.89352518554385e-3
_TANH_ONE = 7.99881172180175781  # the rational function reaches 1 here


def exp(x: Array) -> Array:
    """With x = n ln 2 + r, this is 2^n exp(r)."""
    x = lax.clamp(np.float32(-88), x, np.float32(89))
    # Adding this rounds to a whole number, and leaves the exponent of 2^n in the lowest bits.
    shift = np.float32(1.5 * 2**23 + 127)
    shifted = lax.min(x * _LOG2_E + shift, shift + 127)
    n = shifted - shift
    r = x + n * -_LN2_HIGH + n * -_LN2_LOW
    # A float32 has 23 bits of mantissa, and then its exponent plus 127. So the last factor is 2^n.
    return (_polynomial(_EXP, r) * (r * r) + r + 1) * _from_bits(_bits(shifted) << 23)


def log(x: Array) -> Array:
    """With x = 2^n (1 + r), this is n ln 2 + log(1 + r)."""
    n, rest = _log_parts(x)
    return _with_special_logs(x, n * _LN2_HIGH + (n * _LN2_LOW + rest))


def log2(x: Array) -> Array:
    """n + log(1 + r) / ln 2, for x = 2^n (1 + r). It is exact at the powers of two."""
    n, rest = _log_parts(x)
    return _with_special_logs(x, rest * _LOG2_E + n)


def log1p(x: Array) -> Array:
    """log(1 + x), corrected for the rounding of the sum by Kahan's method."""
    rounded = 1 + x
    return jnp.where((rounded == 1) | (x == np.inf), x, log(rounded) * (x / (rounded - 1)))


def tanh(x: Array) -> Array:
    """A rational function of x, or x itself where that is tiny."""
    within = lax.clamp(np.float32(-_TANH_ONE), x, np.float32(_TANH_ONE))
    square = within * within
    ratio = within * _polynomial(_TANH_ABOVE, square) / _polynomial(_TANH_BELOW, square)
    return lax.select(lax.abs(x) < 0.0004, x, ratio)


FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "exponential": exp,
    "log": log,
    "log2": log2,
    "log_plus_one": log1p,
    "tanh": tanh,
}


def _log_parts(x: Array) -> tuple[Array, Array]:
    """n and log(1 + r), for a positive x = 2^n (1 + r) with 1 + r between sqrt(1/2) and sqrt(2)."""
    # The exponent lies above 23 bits of mantissa. Subtracting makes it step at sqrt(1/2).
    n = (_bits(x) - np.float32(0.5**0.5).view(np.int32)) >> 23
    r = _from_bits(_bits(x) - (n << 23)) - 1
    return n.astype(np.float32), (_polynomial(_LOG, r) * r + -0.5) * (r * r) + r


def _with_special_logs(x: Array, log: Array) -> Array:
    """`log` for a positive, finite x. Otherwise it is -inf at 0, inf at inf, and NaN."""
    outside = lax.select(x == 0, np.float32(-np.inf), np.float32(np.nan))
    return lax.select(x > 0, lax.select(x < np.inf, log, x), outside)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, from the highest power."""
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int32)


def _from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float32)
