"""What every arrival process offers to the simulator and to the exact solver."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays.pytree import Pytree

# Buffers and single arrivals stay below this, so that 1024 slots of them add up in int32.
MAX_UNITS = 2**20
_MOST_MODES = 24


class Outcomes(NamedTuple):
    """The joint distribution of one slot's arrivals and the next context, as a list of outcomes."""

    num_contexts: int
    context: np.ndarray  # (outcomes,)
    next_context: np.ndarray  # (outcomes,)
    amounts: np.ndarray  # (outcomes, buffers)
    probability: np.ndarray  # (outcomes,) given the context

    def means(self, most: float = np.inf) -> np.ndarray:
        """The mean in each context, summed over the buffers, with each amount cut at `most`."""
        return self.expect(np.minimum(self.amounts, most).sum(1))

    def expect(self, values: np.ndarray) -> np.ndarray:
        """The conditional mean given each context, of a value that is given for each outcome."""
        return np.bincount(self.context, self.probability * values, self.num_contexts)

    def shares(self) -> np.ndarray:
        """The stationary distribution of the context, for a chain that starts in context 0."""
        return self.after(2.0**60)[0]

    def after(self, slots: float) -> np.ndarray:
        """The aperiodic ((I + P) / 2)^slots of the contexts, `slots` rounded to a power of 2."""
        count = self.num_contexts
        moves = np.eye(count)  # the identity makes the chain lazy
        np.add.at(moves, (self.context, self.next_context), self.probability)
        for _ in range(round(np.log2(slots))):
            moves = moves @ moves
            moves /= moves.sum(1, keepdims=True)  # this also does the halving
        return moves


class Process(Pytree, abc.ABC):
    """An arrival process that feeds one or more buffers.

    Its *memory* is its entry in `State.memory`. Its *context* is that memory as one table index,
    and starts at 0. A *mode* is a coarser class of the memory, for use as a feature.
    """

    @property
    def width(self) -> int:
        """How many buffers it feeds."""
        return 1

    @property
    def num_words(self) -> int:
        """How many random words a slot takes."""
        return self.width

    @property
    def num_contexts(self) -> int:
        """How many values `context` can take."""
        return 1

    @property
    def num_modes(self) -> int:
        """How many values each of `modes` can take."""
        return min(self.num_contexts, _MOST_MODES)

    @property
    def mode_counts(self) -> tuple[int, ...]:
        """`num_modes` for each buffer."""
        return (self.num_modes,) * self.width

    @property
    def trace_length(self) -> int:
        """The slots of the series that it replays, or 0 if it draws from a law."""
        return 0

    @property
    def blocks(self) -> tuple[int, ...]:
        """The widths of the independent groups of buffers that it feeds.

        A process with several groups has no contexts.
        """
        return (self.width,)

    @property
    def memories(self) -> np.ndarray:
        """Every value that the memory can take, along the first axis."""
        return np.arange(max(self.num_contexts, self.trace_length))

    @property
    def highest_memory(self) -> Array:
        """The greatest value of each entry of the memory."""
        return jnp.int32(max(self.num_contexts, self.trace_length) - 1)

    def init(self, key: Array) -> Array:
        """The memory at the start."""
        return jnp.int32(0)

    def context(self, memory: Array) -> Array:
        """The memory as a number in [0, num_contexts)."""
        return memory

    def modes(self, memory: Array) -> Array:
        """Each buffer's mode, (width,) int32: here, which equal band of contexts it is in."""
        if self.num_modes == 1:
            return jnp.zeros(self.width, jnp.int32)
        return jnp.full(self.width, self.context(memory) * self.num_modes // self.num_contexts)

    def mean(self, most: float = np.inf) -> float:
        """The long-run mean of a slot, summed over the buffers, with each amount cut at `most`."""
        return float(sum(law.shares() @ law.means(most) for law in self.outcomes()))

    def cycle(self) -> int:
        """Its period, if it is periodic like a clock, and otherwise 1."""
        return 1

    def largest(self) -> int:
        """The most that can arrive at a buffer in one slot."""
        return max(int(law.amounts.max(initial=0)) for law in self.outcomes())

    def bias(self, slots: int) -> float:
        """How far the chain is from mixed after so many slots, as a total variation distance."""
        return 0.0

    @abc.abstractmethod
    def sample(self, memory: Array, words: Array) -> tuple[Array, Array]:
        """The next memory, and this slot's whole units: (width,) int32."""

    @abc.abstractmethod
    def outcomes(self) -> list[Outcomes]:
        """The exact law of `sample`, for each of `blocks`."""


class Arrivals(Pytree, abc.ABC):
    """A user's description of arrivals, which `make_env` turns into a process."""

    @property
    def width(self) -> int:
        """How many buffers it feeds."""
        return 1

    @abc.abstractmethod
    def process(self, buffer: int) -> Process:
        """Builds the `Process` that samples these arrivals, for buffers of size `buffer`."""
