"""How long runs must warm up: until it no longer matters where they began.

A few runs are made three times on the same random words: from the system's start, and from the
two opposite corners of its stocks. These *probes* grow fourfold until all three agree
in their last quarter. A warm-up of twice their length then squares what little error was left.

The functions here take NumPy's arrays or JAX's, so they compile nothing outside `jit`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from esjax.arrays import placement
from esjax.interface.gauge import Sums
from esjax.interface.simulator import Simulator
from esjax.simulate.schedule import BLOCK, LEFT_OUT, PARTS, Outset, Schedule, default_warmup

PROBES = 64  # runs, at most
_QUARTER = 125  # the slots in a quarter of the first probes
# Probes go on until they have this many slots in all their runs, and after that only for as long
# as the starts draw closer.
_PATIENCE = 8_000_000
_LONGEST = 8_192_000  # slots
# Starts agree if their means differ by a slight share. Runs that never merge, as when a policy
# takes turns, agree if they are close and differ by no more than so many standard errors.
_SLIGHT, _CLOSE, _ERRORS = 1e-3, 0.02, 2.5
_WALLED = 128_000  # the slots after which the limits of the runs' range are trusted


class Settling(NamedTuple):
    """What the last probes showed, for each member of a batch."""

    is_settled: Any  # (*batch,)
    is_open: Any  # (*batch,): whether longer ones are worth trying
    slots: Any  # (*batch,) int32: their length
    costs: Any  # (*batch, 3): from the start, the rich corner and the poor one
    distance: Any  # (*batch, 2): between the starts, in cost and in stored units

    def prelude(self, env: Simulator) -> Any:
        """The blocks to run before the least warm-up: (*batch,) int32."""
        missing = self.slots * 2 * self.is_settled.astype(np.int32) - default_warmup(env)
        return (missing.clip(min=0) + BLOCK - 1) // BLOCK

    def known(self, leaf: Any) -> Any:
        """An array of the batch, with NaN for the members that did not settle."""
        return jnp.where(_along(self.is_settled, leaf), leaf, jnp.nan)

    def cause(self, env: Simulator) -> str:
        """Why a single member has no long-run cost."""
        (start, rich, poor), corners = self.costs, env.gauge.corners
        return (
            f"still depends on its start after {self.slots} slots: it "
            f"{'costs' if env.sign > 0 else 'earns'} {start:.4g} from the first state, {rich:.4g} "
            f"from {corners[0]} and {poor:.4g} from {corners[1]}. The policy can get stuck, or the "
            "queues or the battery change too slowly to simulate"
        )


def settle(
    env: Simulator, batch: tuple[int, ...], simulate: Callable[[Schedule], Sums]
) -> Settling:
    """Lengthens the probes of each member until they agree, or are too long.

    `simulate` gives the `period_sums` of up to `PROBES` runs: (*batch, runs, periods).
    """
    xp: Any = np if placement.is_outermost() else jnp

    def probe(last: Settling) -> Settling:
        sums = simulate(_probes(xp.where(last.is_open, 4 * last.slots, 0)))
        ends = {name: x[..., 1:6:2] for name, x in sums.items()}  # each start's last quarter
        slots, costs = 4 * last.slots, ends["cost"] / ends["slots"].clip(min=1)
        is_settled = _agree(env, ends) | ((slots >= _WALLED) & _is_walled(sums))
        apart = [abs(_gaps(x)).sum(-1).mean(-1) for x in (costs, ends["stock_0"], ends["stock_1"])]
        cost, units = apart[0], apart[1] + apart[2]
        cost_before, units_before = last.distance[..., 0], last.distance[..., 1]
        is_closing = (cost < 0.95 * cost_before) | (units < 0.99 * units_before - 20)
        is_early = slots < max(_PATIENCE // costs.shape[-2], 2 * env.trace_length)
        is_open = ~is_settled & (is_early | (is_closing & (slots < _LONGEST)))
        now = Settling(is_settled, is_open, slots, costs.mean(-2), xp.stack([cost, units], -1))
        return jax.tree.map(
            lambda new, old: xp.where(_along(last.is_open, old), new, old), now, last
        )

    no, zeros = np.zeros(batch, bool), np.zeros((*batch, 3), np.float32)
    now = Settling(no, ~no, np.full(batch, _QUARTER, np.int32), zeros, zeros[..., :2])
    if xp is jnp:
        return lax.while_loop(lambda now: now.is_open.any(), probe, now)
    while now.is_open.any():
        now = probe(now)
    return now


def _along(flags: Any, leaf: Any) -> Any:
    """A flag for each member of a batch, with the further axes of a leaf of that batch."""
    return flags.reshape(flags.shape + (1,) * (leaf.ndim - flags.ndim))


def _gaps(values: Any) -> Any:
    """Each corner's value less the start's: (..., 3) to (..., 2)."""
    return values[..., 1:] - values[..., :1]


def _probes(slots: Any) -> Schedule:
    """Two periods for each of the three starts: the first three quarters, and the last."""
    outsets, quarters = np.zeros((2, LEFT_OUT + PARTS), np.int32)
    outsets[[0, 2, 4]], quarters[:6] = (Outset.FIRST, Outset.RICH, Outset.POOR), (3, 1) * 3
    repeats, none, block_slots = slots // (4 * _QUARTER), 0 * quarters, np.int32(_QUARTER)
    return Schedule(repeats, quarters, none, none, outsets, block_slots, runs=np.int32(PROBES))


def _agree(env: Simulator, ends: Sums) -> Any:
    """Whether both corners agree with the start, given sums of shape (*batch, runs, 3)."""
    is_apart: Any = False
    for name, whole in env.gauge.scales(ends).items():
        gaps, scale = _gaps(ends[name]), whole.mean(-2)[..., :1]
        gap, error = abs(gaps.mean(-2)), ((gaps**2).mean(-2) / gaps.shape[-2]) ** 0.5
        is_real = (gap > _SLIGHT * scale) & (gap > _ERRORS * error)
        is_apart |= (is_real | (abs(gaps).mean(-2) > _CLOSE * scale)).any(-1)
    return ~is_apart


def _is_walled(sums: Sums) -> Any:
    """Whether the runs from the start keep within walls, so that the corners do not concern them.

    That is so if all of them reach the same extremes, early and late. Where a run could go further
    by chance, some runs get further than others.
    """
    is_walled: Any = True
    for name in ("most_0", "least_0", "most_1", "least_1"):
        is_walled &= (sums[name][..., :2] == sums[name][..., :1, :1]).all((-2, -1))
    return is_walled
