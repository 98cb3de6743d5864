"""The division of a run into periods: two that are left out, and `PARTS` that are counted.

The first is the *prelude*, which a slow system needs before the usual warm-up. It has random words
of its own, so the counted slots have the same words however long it is. The second is the warm-up.
"""

import enum
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from esjax.arrays.random_words import Stream
from esjax.interface.simulator import Simulator
from esjax.simulate.rollout import RolloutState

BLOCK = 1024  # the most slots whose totals are sure to fit in int32
WARMUP = 1000  # slots, at least, unless the user sets a warm-up
LEFT_OUT, PARTS = 2, 8
PROBES = 64  # the most runs that are used to find the length of the prelude


class Outset(enum.IntEnum):
    """Where a period begins."""

    LAST = 0  # where the last period ended
    OWN_WORDS = 1  # there too, but with the run's own random words from their beginning
    FIRST = 2  # in the first slot, with other words than the run's own
    RICH = 3  # the same, with the gauge's first stock full, such as the battery
    POOR = 4  # the same, with its second stock full, such as the queues


def resumed(env: Simulator, outset: Array, first: RolloutState, last: RolloutState) -> RolloutState:
    """The run at the `Outset` of a period, given it at its start and after the last period.

    A corner keeps the policy's carry, whose long-run law is not known. It is then older than at the
    start, which shows if it is slow to settle.
    """
    is_last, is_rewound, is_first, is_rich, is_poor = (outset == x.value for x in Outset)
    corner = env.gauge.corner((is_rich, is_poor), first.state, last.state)
    state = _choose(is_first, first.state, _choose(is_rich | is_poor, corner, last.state))
    own_streams = first.env_stream, first.policy_stream
    other_streams = tuple(Stream(*x[::-1]) for x in own_streams)  # unrelated words, at no cost
    new_streams = _choose(is_rewound, own_streams, other_streams)
    env_stream, policy_stream = _choose(is_last, (last.env_stream, last.policy_stream), new_streams)
    carry = _choose(is_first, first.carry, last.carry)
    return RolloutState(state, env_stream, policy_stream, carry)


def _choose(condition: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` for two trees of arrays."""
    return jax.tree.map(lambda x, y: x if x is y else lax.select(condition, x, y), chosen, other)


class Schedule(NamedTuple):
    """The length and the outset of each period, in int32. Changing them compiles nothing.

    A length may exceed 2^31, and differ between the members of a batch. In slots, it is
    `(blocks + repeats * stretched) * block_slots + rest`.
    """

    repeats: Any  # (*batch,)
    stretched: np.ndarray  # (LEFT_OUT + PARTS,), as are the next three
    blocks: np.ndarray
    rest: np.ndarray
    outsets: np.ndarray
    block_slots: np.int32 = np.int32(BLOCK)
    passes: np.int32 = np.int32(1)  # how often the counted periods are run through
    runs: np.int32 = np.int32(2**31 - 1)  # later runs than so many may skip the stretched blocks

    @classmethod
    def of(cls, prelude: Any, warmup: int, steps: int, trace: int = 0) -> "Schedule":
        """A measurement's schedule, whose `repeats` are the blocks of each member's `prelude`.

        With the length of a `trace`, the `steps` are rounded up to whole passes of it.
        """
        passes = 1
        if trace:
            # Every pass is divided in the same way. Join some if their number could overflow int32.
            wanted_passes = math.ceil(steps / trace)
            traces_per_pass = math.ceil(wanted_passes / 2**20)
            passes, steps = math.ceil(wanted_passes / traces_per_pass), trace * traces_per_pass
        # The prelude is empty here, since its length is all in `repeats`.
        edges = [0, 0, *(warmup + steps * part // PARTS for part in range(PARTS + 1))]
        blocks, rest = np.array(np.divmod(np.diff(edges), BLOCK), np.int32)
        stretched = np.array([1, 0, *[0] * PARTS], np.int32)
        outsets = np.array([Outset.FIRST, Outset.OWN_WORDS, *[Outset.LAST] * PARTS], np.int32)
        return cls(prelude, stretched, blocks, rest, outsets, passes=np.int32(passes))

    def counted_slots(self) -> tuple[int, int]:
        """The first slot that is counted and the slot after the last, from the prelude's end."""
        _, warmup, *counted = (self.blocks.astype(np.int64) * BLOCK + self.rest).tolist()
        return warmup, warmup + sum(counted) * int(self.passes)


def default_warmup(env: Simulator) -> int:
    """The least warm-up. A trace takes whole passes, since a battery remembers the seasons."""
    return math.ceil(WARMUP / env.trace_length) * env.trace_length if env.trace_length else WARMUP
