"""The division of a run into periods: a warm-up, which is left out, and those that are counted."""

import enum
from typing import Any, NamedTuple

import numpy as np

from esjax.interface.simulator import Simulator

BLOCK = 1024  # the most slots whose totals are sure to fit in int32
WARMUP = 1000  # slots, at least, unless the user sets a warm-up
PARTS = 8  # periods of the counted slots, which the stationarity test compares
LEFT_OUT = 2  # periods before those: the prelude and the warm-up


class Outset(enum.IntEnum):
    """Where a period begins. `starts.resumed` takes the runs there."""

    LAST = 0  # where the last period ended
    OWN_WORDS = 1  # there too, but with the run's own random words from their beginning
    FIRST = 2  # in the first slot, with other words than the run's own
    RICH = 3  # the same, with the gauge's first stock full, such as the battery
    POOR = 4  # the same, with its second stock full, such as the queues


class Schedule(NamedTuple):
    """The lengths of the prelude, the warm-up and the `PARTS` counted periods.

    The *prelude* is what a slow system needs before the usual warm-up. It has random words of its
    own, so the counted slots have the same words however long it is.

    The lengths are traced, so changing them compiles nothing. Each is held as whole blocks and a
    remainder, since it may exceed 2^31.
    """

    repeats: Any  # (*batch,) int32: how many times a member takes the `stretched` blocks
    stretched: Any  # (LEFT_OUT + PARTS,) int32, as are the next three
    blocks: Any  # those that every member takes
    rest: Any
    outsets: Any
    block_slots: Any = np.int32(BLOCK)
    passes: Any = np.int32(1)  # how often the counted periods are run through
    runs: Any = np.int32(2**31 - 1)  # later runs than so many may skip the `stretched` blocks

    @classmethod
    def of(cls, prelude: Any, warmup: int, steps: int, trace: int = 0) -> "Schedule":
        """`prelude` has the blocks of each member. With a `trace`, `steps` are whole passes."""
        passes, steps = (-(-steps // trace), trace) if trace else (1, steps)
        # Every pass is divided in the same way. Join passes if their number could overflow int32.
        if (together := -(-passes // 2**20)) > 1:
            passes, steps = -(-passes // together), steps * together
        ends = [0, 0, *(warmup + steps * part // PARTS for part in range(PARTS + 1))]
        blocks, rest = np.array(np.divmod(np.diff(ends), BLOCK), np.int32)
        stretched = np.array([1, 0, *[0] * PARTS], np.int32)
        outsets = np.array([Outset.FIRST, Outset.OWN_WORDS, *[Outset.LAST] * PARTS], np.int32)
        return cls(prelude, stretched, blocks, rest, outsets, passes=np.int32(passes))

    @property
    def prelude(self) -> Any:
        """The blocks of the prelude: (*batch,)."""
        return self.repeats * self.stretched[0]

    def counted_slots(self) -> tuple[int, int]:
        """The first slot that is counted and the slot after the last, from the prelude's end."""
        lengths = np.asarray(self.blocks, np.int64) * BLOCK + self.rest
        warmup = int(lengths[1])
        return warmup, warmup + int(lengths[LEFT_OUT:].sum()) * int(self.passes)


def default_warmup(env: Simulator) -> int:
    """The least warm-up. A trace takes whole passes, since a battery remembers the seasons."""
    return -(-WARMUP // env.trace_length) * env.trace_length if env.trace_length else WARMUP
