"""The modes and channels in which the runs of a measurement start: as in the long run."""

import collections
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import devices, random_words
from esjax.model.arrivals.modulated import Chains

if TYPE_CHECKING:
    from esjax.model.environment import Env

_AGE_BITS = 48  # a chain has run for about 2^48 slots, and its rarest move has a chance of 2^-32
_LOW_BITS = 31


def long_run_modes(env: "Env", key: Array, number: Array, early: Array) -> dict[int, Array]:
    """The modes in which run `number` begins, `early` slots before its warm-up.

    There is an array for each place in `env.chains` that holds Markov chains.
    """
    # Chains of one size are drawn together, so the program does not grow with their number.
    by_size: dict[int, dict[int, Array]] = collections.defaultdict(dict)
    for place, chain in enumerate(env.chains):
        if isinstance(chain, Chains) and chain.num_contexts > 1:
            moves = chain.transitions()
            by_size[moves.shape[-1]][place] = moves
    if not by_size:
        return {}
    # No run has this number, so these words are apart from all of theirs.
    words = jax.random.key_data(random_words.fold_in(key, np.int32(-1)))
    # The chains of a run share one random age, so clocks that start together stay together. It is
    # in whole days of any trace, since those start at midnight.
    day = math.lcm(*(x.cycle() for x in env.processes if x.trace_length))
    days = lax.rem(_mixed(words[0] + _mixed(jnp.uint32(number))), np.uint32(2**29 // day + 1))
    age = (2**30 // day + jnp.int32(days)) * day - early

    def mode(moves: Array, chain: Array) -> Array:
        below = lax.cumsum(_law_at(moves, age, day))
        share = _spread_evenly(_mixed(words[1] + _mixed(chain)), number)
        return jnp.sum(below / below[-1] <= share, dtype=jnp.int32)

    found: dict[int, Array] = {}
    for size, group in by_size.items():
        moves, counts = jnp.concatenate(list(group.values())), [len(x) for x in group.values()]
        modes = devices.mapped(mode, moves, size + (np.arange(len(moves), dtype=np.uint32) << 12))
        found |= dict(zip(group, lax.split(modes, counts)))
    return found


def _law_at(moves: Array, age: Array, day: int) -> Array:
    """The law of a chain from mode 0, after this age and very many days.

    Squaring only adds and multiplies positive numbers, so rare moves keep their digits in float32.
    """
    high = day << max(_AGE_BITS - _LOW_BITS - day.bit_length(), 0)
    low_bits, high_bits = (np.arange(x, dtype=np.int32) for x in (_LOW_BITS, high.bit_length()))
    # The binary digits of high * 2^31 + age, from the least. Each is its entry's lowest bit.
    digits = jnp.append(age >> low_bits, np.int32(high) >> high_bits)

    def square(carry: tuple[Array, Array], digit: Array) -> tuple[tuple[Array, Array], None]:
        law, power = carry
        later, power = (lax.dot(x, power, precision="highest") for x in (law, power))
        return (lax.select(digit & 1 > 0, later, law), power / power.sum(1, keepdims=True)), None

    first = np.eye(1, len(moves), dtype=np.float32)[0]
    return lax.scan(square, (first, moves), digits)[0][0]


def _spread_evenly(seed: Array, number: Array) -> Array:
    """A run's uniform number, such that any first 2^k runs are evenly spaced.

    It is van der Corput's sequence, shifted at random. The seed shuffles it by a hash in which a
    bit depends on lower ones alone (Laine and Karras), so that chains do not start alike.
    """
    bits = np.arange(32, dtype=np.uint32)
    x = ((jnp.uint32(number) >> bits & 1) << bits[::-1]).sum(dtype=jnp.uint32)
    for factor in np.array([0x3D20ADEA, 0x05526C56, 0x53A22864], np.uint32):
        x = (x + seed) * (seed >> 16 | 1)
        x, seed = x ^ x * factor, _mixed(seed)
    return random_words.uniform(x + seed)


@jax.jit  # so that it is traced once
def _mixed(word: Array) -> Array:
    """A hash of a 32-bit word."""
    return random_words.spread(word, 1)[0]
