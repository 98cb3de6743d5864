"""Which slots of a run are left out, and how the rest are cut into parts."""

from typing import Any, NamedTuple

import numpy as np

from esjax.model.environment import Env

BLOCK = 1024  # slots whose totals are sure to fit in int32
WARMUP = 1000  # slots, by default
PARTS = 8  # of the counted slots, which show whether a run has settled
LEFT_OUT = 2  # the halves of the warm-up


class Schedule(NamedTuple):
    """The halves of the warm-up, and then the parts, which may be gone through several times.

    It is traced, so that other lengths compile nothing. Each is whole blocks and a rest, since it
    may pass 2^31.
    """

    blocks: Any  # (LEFT_OUT + PARTS,) int32
    rest: Any
    passes: Any  # () int32

    @classmethod
    def of(cls, warmup: int, steps: int, record: int = 0) -> "Schedule":
        """The schedule for these slots, rounded up to whole passes if a record is to be covered."""
        passes, steps = (-(-steps // record), record) if record else (1, steps)
        # The parts of a pass must be the same in each, but there cannot be 2^31 of them.
        if (together := -(-passes // 2**20)) > 1:
            passes, steps = -(-passes // together), steps * together
        ends = [0, warmup // 2, *(warmup + steps * part // PARTS for part in range(PARTS + 1))]
        blocks, rest = np.array(np.divmod(np.diff(ends), BLOCK), np.int32)
        return cls(blocks, rest, np.int32(passes))


def default_warmup(env: Env) -> int:
    """The usual warm-up, or whole passes of a trace, whose seasons a battery remembers."""
    return -(-WARMUP // env.trace_length) * env.trace_length if env.trace_length else WARMUP
