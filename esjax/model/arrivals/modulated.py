"""Processes that follow finite Markov chains, and arrivals whose law such a chain chooses."""

import abc
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csgraph

from esjax.arrays import alias, checks, devices, random_words
from esjax.arrays.alias import AliasTable
from esjax.arrays.pytree import static
from esjax.model.arrivals.laws import Categorical, Law, law_list, tabulate
from esjax.model.arrivals.process import Arrivals, Outcomes, Process

_AGE_BITS = 48  # a chain has run for about 2^48 slots, and its rarest move has a chance of 2^-32
_LOW_BITS = 31  # the bits of that age which an int32 holds, and which differ between runs


class Chains(Process):
    """A process whose memory is the mode of one Markov chain, or of several independent ones."""

    random_start: bool = static(default=False, kw_only=True)  # in uniformly random modes, not in 0

    @abc.abstractmethod
    def transitions(self) -> Array:
        """The transition matrices, found on the device: (chains, modes, modes)."""

    def init(self, key: Array) -> Array:
        if self.random_start:
            return random_words.integers(key, self.highest_memory + 1)
        return jnp.zeros_like(self.highest_memory)

    def bias(self, slots: int) -> float:
        """The greatest total variation distance of a chain from its long-run law by then."""
        distances = []
        for law in self.outcomes():
            by_start = law.after(slots)
            law_by_then = by_start.mean(0) if self.random_start else by_start[0]
            distances.append(np.abs(law_by_then - law.shares()).sum() / 2)
        return float(max(distances))


class MarkovModulated(Arrivals):
    """Arrivals whose law follows a Markov chain: day and night, or bursts.

    The state holds the mode of the slot that is about to run. `env.reset` gives mode 0, and
    `evaluate` starts from the law that the chain has long after that.

    Attributes:
      transition: `transition[m][k]` is the chance that mode k follows mode m.
      laws: the law of the arrivals in each mode.
    """

    transition: Sequence[Sequence[float]] | np.ndarray | Array
    laws: Sequence[Law]

    def __post_init__(self) -> None:
        transition = checks.distribution("transition", self.transition, ndim=2)
        laws = law_list("laws", self.laws)
        if len(transition) != len(laws) or len(transition[0]) != len(laws):
            wanted = f"{len(laws)} by {len(laws)}, to match the laws"
            raise checks.refuse("transition", wanted, self.transition)
        self._set(transition=transition, laws=laws)

    def process(self, buffer: int) -> Process:
        moves = tabulate([Categorical(row) for row in self.transition])
        return ModulatedProcess(moves, tabulate(self.laws))


class ModulatedProcess(Chains):
    """A Markov-modulated process, whose memory is the mode of the coming slot."""

    moves: AliasTable  # a row for each mode, as in the next
    amounts: AliasTable

    @property
    def num_words(self) -> int:
        return 2

    @property
    def num_contexts(self) -> int:
        return self.moves.entries.shape[-2]

    def transitions(self) -> Array:
        return chances(self.moves, self.num_contexts)[None]

    def cycle(self) -> int:
        return max(periods(self.moves, self.num_contexts))

    def sample(self, memory: Array, words: Array) -> tuple[Array, Array]:
        amount = self.amounts.sample(memory, words[0])
        return self.moves.sample(memory, words[1]), jnp.expand_dims(amount, 0)

    def outcomes(self) -> list[Outcomes]:
        """For each mode, every pair of a next mode and an amount. The two are independent."""
        parts = []
        laws = zip(self.moves.probabilities(), self.amounts.probabilities())
        for mode, (moves, amounts) in enumerate(laws):
            joint = np.outer(moves, amounts)
            after, amount = np.nonzero(joint)
            parts.append((np.full(len(after), mode), after, amount[:, None], joint[after, amount]))
        return [Outcomes(self.num_contexts, *map(np.concatenate, zip(*parts)))]


def chances(table: AliasTable, count: int) -> Array:
    """The laws of a table that draws values below `count`, found on the device: (rows, count)."""
    rows, columns = table.entries.shape
    # In units of 2^-32, each column keeps some of its mass, and gives the rest to its alias.
    kept_mass, aliases = jnp.divmod(table.entries, np.uint32(columns))
    alias_mass = jnp.float32(np.uint32(2**32 // columns) - kept_mass)
    places = np.arange(rows, dtype=np.int32)[:, None], jnp.int32(aliases)
    return jnp.float32(kept_mass[:, :count]).at[places].add(alias_mass, mode="drop") * 2.0**-32


def periods(table: AliasTable, modes: int, draws_per_mode: int = 1) -> list[int]:
    """The period of each distinct chain in a table, or in a stack of them, from its mode 0.

    A chain has a row for each of its `modes`, and `draw // draws_per_mode` is the next mode.
    """
    chain_periods = []
    for rows in np.unique(np.reshape(table.entries, (-1, modes, table.entries.shape[-1])), axis=0):
        moves = np.zeros((modes, modes))
        for mode, row in enumerate(rows):
            moves[mode, np.flatnonzero(alias.unpack(row)) // draws_per_mode] = 1
        # The period is the gcd, over the moves reachable from mode 0, of depth + 1 - next depth.
        depths = csgraph.shortest_path(moves, indices=0)
        now, after = np.nonzero(moves * np.isfinite(depths)[:, None])
        chain_periods.append(math.gcd(*(depths[now] + 1 - depths[after]).astype(int)))
    return chain_periods


def long_run_modes(moves: Array, key: Array, number: Array, early: Array, day: int) -> Array:
    """The modes of some chains in run `number`, drawn from their law long after mode 0: (chains,).

    `moves` is (chains, modes, modes). The run begins `early` slots before a multiple of `day`.
    """
    # No run has this number, so these words are apart from all of theirs.
    words = jax.random.key_data(random_words.fold_in(key, np.int32(-1)))
    age_seed, mode_seed = words[0], words[1]
    # The chains of a run share one random age, so clocks that start together stay together. It is
    # in whole days of any trace, since those start at midnight: about 2^30 slots, plus up to 2^29.
    days = lax.rem(_mixed(age_seed + _mixed(jnp.uint32(number))), np.uint32(2**29 // day + 1))
    age = (2**30 // day + jnp.int32(days)) * day - early

    def mode(moves: Array, label: Array) -> Array:
        cdf = lax.cumsum(_law_at(moves, age, day))
        uniform = _spread_evenly(_mixed(mode_seed + _mixed(label)), number)
        return jnp.sum(cdf / cdf[-1] <= uniform, dtype=jnp.int32)

    # A label tells a chain from the others of this call, and by its size from those of other calls.
    labels = moves.shape[-1] + (np.arange(len(moves), dtype=np.uint32) << 12)
    return devices.mapped(mode, moves, labels)


def _law_at(moves: Array, age: Array, day: int) -> Array:
    """The law of a chain from mode 0, after very many days and then `age` slots, by squaring.

    Squaring only adds and multiplies positive numbers, so rare moves keep their digits in float32.
    """
    # `high` is a multiple of `day`, for which high * 2^31 is about 2^48.
    high = day << max(_AGE_BITS - _LOW_BITS - day.bit_length(), 0)
    low_bits, high_bits = (np.arange(x, dtype=np.int32) for x in (_LOW_BITS, high.bit_length()))
    # The binary digits of high * 2^31 + age, from the least. Each is its entry's lowest bit.
    digits = jnp.append(age >> low_bits, np.int32(high) >> high_bits)

    def square(carry: tuple[Array, Array], digit: Array) -> tuple[tuple[Array, Array], None]:
        law, power = carry
        later, power = (lax.dot(x, power, precision="highest") for x in (law, power))
        return (lax.select(digit & 1 > 0, later, law), power / power.sum(1, keepdims=True)), None

    in_mode_0 = np.eye(1, len(moves), dtype=np.float32)[0]
    (law, _), _ = lax.scan(square, (in_mode_0, moves), digits)
    return law


def _spread_evenly(seed: Array, number: Array) -> Array:
    """A run's uniform number, such that any first 2^k runs are evenly spaced.

    It is van der Corput's sequence, shifted at random. The seed shuffles it by a hash in which a
    bit depends on lower ones alone (Laine and Karras), so that chains do not start alike.
    """
    bits = np.arange(32, dtype=np.uint32)
    x = ((jnp.uint32(number) >> bits & 1) << bits[::-1]).sum(dtype=jnp.uint32)  # its bits reversed
    for factor in np.array([0x3D20ADEA, 0x05526C56, 0x53A22864], np.uint32):
        x = (x + seed) * (seed >> 16 | 1)
        x, seed = x ^ x * factor, _mixed(seed)
    return random_words.uniform(x + seed)


@jax.jit  # so that it is traced once
def _mixed(word: Array) -> Array:
    """A hash of a 32-bit word."""
    return random_words.spread(word, 1)[0]
