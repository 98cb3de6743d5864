"""Arrivals that replay a series: a measured trace, or a learner's replay buffer."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import checks, random_words
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import static
from esjax.model.arrivals.process import MAX_UNITS, Arrivals, Outcomes, Process

MAX_SLOTS = 2**24
NO_LAW = (
    "system: a replayed trace has no law for exact methods; "
    "fit a Markov chain to it, with `modes` in a scenario or esjax.traces.fit_markov"
)


class Trace(Arrivals):
    """A series of amounts, replayed in a loop from a random start.

    Each amount is rounded up or down at random, which keeps the mean.

    Attributes:
      amounts: the units that arrive in each slot.
      period: the slots in a day. With more than 1, the series starts at midnight and holds whole
        days, each run starts at a midnight, and policies can see the time of day.
      phases: into how many parts the day is cut for them: by default `period`, or 24 if fewer.
      counted: for scoring, a flag for each slot. Runs then start at the first slot and replay the
        whole series, and `evaluate` counts the flagged slots of whole passes.
    """

    amounts: ArrayLike
    period: int = static(default=1)
    phases: int | None = static(default=None)
    counted: ArrayLike | None = None

    def __post_init__(self) -> None:
        amounts = checks.reals("amounts", self.amounts, high=MAX_UNITS - 1, ndim=1)
        period = checks.count("period", self.period, high=86_400)
        if len(amounts) % period or len(amounts) > MAX_SLOTS:
            wanted = f"whole days of {period} slots, and at most {MAX_SLOTS} slots"
            raise checks.InputError(f"amounts: must hold {wanted}, not {len(amounts)}")
        phases = min(period, 24) if self.phases is None else self.phases
        phases = checks.count("phases", phases, high=min(period, 1440))
        self._set(amounts=amounts, period=period, phases=phases)
        if self.counted is not None:
            counted = np.asarray(self.counted)
            if counted.dtype != bool or counted.shape != (len(amounts),) or not counted.any():
                wanted = f"{len(amounts)} flags, one for each slot and not all false"
                raise checks.refuse("counted", wanted, self.counted)
            self._set(counted=counted)

    def process(self, buffer: int) -> "Replay":
        amounts = jnp.asarray(self.amounts, jnp.float32)[:, None]
        counted = None if self.counted is None else jnp.asarray(self.counted, jnp.int32)
        return Replay(amounts, jnp.int32(len(amounts)), self.period, self.phases or 1, counted)


class Labelled(Arrivals):
    """A trace whose context is a given label of each slot, such as a fitted chain's mode."""

    trace: Trace
    labels: np.ndarray  # (slots,)
    count: int = static()

    def process(self, buffer: int) -> Process:
        labels = jnp.asarray(self.labels, jnp.int32)
        return dataclasses.replace(self.trace.process(buffer), labels=labels, phases=self.count)


class Replay(Process):
    """Replays a series in a loop. The memory is the position, and the context the time of day."""

    amounts: Array  # (slots, buffers) float32
    length: Array  # () int32, the slots in use
    period: int = static(default=1)
    phases: int = static(default=1)
    counted: Array | None = None  # (slots,) int32
    labels: Array | None = None  # (slots,) int32, below `phases`: the context, if not the clock

    @property
    def width(self) -> int:
        return self.amounts.shape[-1]

    @property
    def num_contexts(self) -> int:
        return self.phases

    @property
    def trace_length(self) -> int:
        return self.amounts.shape[-2]

    def init(self, key: Array) -> Array:
        if self.counted is not None:
            return jnp.int32(0)  # a scored trace is replayed from its first slot
        day = random_words.integers(key, self.length // self.period)
        return day * self.period

    def context(self, memory: Array) -> Array:
        if self.labels is not None:
            return lookup(self.labels, memory)
        return memory % self.period * self.phases // self.period

    def sample(self, memory: Array, words: Array) -> tuple[Array, Array]:
        next_position = jnp.where(memory + 1 < self.length, memory + 1, 0)
        return next_position, random_words.rounded(lookup(self.amounts, memory), words)

    def cycle(self) -> int:
        return self.period

    def largest(self) -> int:
        return int(np.ceil(np.max(self.amounts)))

    def mean(self, most: float = np.inf) -> float:
        amounts = np.asarray(self.amounts, np.float64)[: int(self.length)]
        return float(np.minimum(amounts, most).sum(1).mean())

    def outcomes(self) -> list[Outcomes]:
        raise checks.InputError(NO_LAW)
