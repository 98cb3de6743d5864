"""The division of a run into a warm-up, which is left out, and equal periods that are counted."""

from typing import Any, NamedTuple

import numpy as np

from esjax.model.environment import Env

BLOCK = 1024  # the most slots whose totals are sure to fit in int32
WARMUP = 1000  # slots, by default
PARTS = 8  # periods of the counted slots, which the stationarity test compares
LEFT_OUT = 2  # periods of the warm-up


class Schedule(NamedTuple):
    """The lengths of the warm-up's two halves and of the `PARTS` counted periods.

    The counted periods are repeated `passes` times. The lengths are traced, so changing them
    compiles nothing. Each is held as whole blocks and a remainder, since it may exceed 2^31.
    """

    blocks: Any  # (LEFT_OUT + PARTS,) int32
    rest: Any
    passes: Any  # () int32

    @classmethod
    def of(cls, warmup: int, steps: int, trace: int = 0) -> "Schedule":
        """The schedule of a run. If `trace` is given, `steps` is rounded up to a multiple of it."""
        passes, steps = (-(-steps // trace), trace) if trace else (1, steps)
        # Every pass is divided in the same way. Join passes if their number could overflow int32.
        if (together := -(-passes // 2**20)) > 1:
            passes, steps = -(-passes // together), steps * together
        ends = [0, warmup // 2, *(warmup + steps * part // PARTS for part in range(PARTS + 1))]
        blocks, rest = np.array(np.divmod(np.diff(ends), BLOCK), np.int32)
        return cls(blocks, rest, np.int32(passes))

    def counted_slots(self) -> tuple[int, int]:
        """The first slot that is counted, and the slot after the last."""
        lengths = np.asarray(self.blocks, np.int64) * BLOCK + self.rest
        warmup = int(lengths[:LEFT_OUT].sum())
        return warmup, warmup + int(lengths[LEFT_OUT:].sum()) * int(self.passes)


def default_warmup(env: Env) -> int:
    """The default warm-up. A trace takes whole passes, since a battery remembers the seasons."""
    return -(-WARMUP // env.trace_length) * env.trace_length if env.trace_length else WARMUP
