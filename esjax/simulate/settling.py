"""How long runs must warm up: until it no longer matters where they began.

A few runs are made three times on the same random words: from the system's start, and from the
two opposite corners of its stocks. These *probes* grow fourfold until all three agree
in their last quarter. A warm-up of twice their length then squares what little error was left.

The functions here take NumPy's arrays or JAX's, so they compile nothing outside `jit`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from esjax.arrays.pytree import is_traced
from esjax.interface.gauge import Sums
from esjax.interface.simulator import Simulator
from esjax.kernels.tracing import is_outermost
from esjax.simulate.averages import score
from esjax.simulate.groups import RunGroups
from esjax.simulate.schedule import BLOCK, LEFT_OUT, PARTS, PROBES, Outset, Schedule, default_warmup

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
    cost_gap: Any  # (*batch,): the `_distance` between the starts in cost
    stock_gap: Any  # (*batch,): the same in stored units

    def cause(self, env: Simulator) -> str:
        """Why a single member has no long-run cost."""
        (start, rich, poor), corners = self.costs, env.gauge.corners
        return (
            f"still depends on its start after {self.slots} slots: it "
            f"{'costs' if env.sign > 0 else 'earns'} {start:.4g} from the first state, {rich:.4g} "
            f"from {corners[0]} and {poor:.4g} from {corners[1]}. The policy can get stuck, or the "
            "queues or the battery change too slowly to simulate"
        )


class Measurement(NamedTuple):
    """What `measure` gives. The metrics of a member that did not settle are NaN."""

    metrics: Any
    periods: Sums  # as `score` gives them
    schedule: Schedule
    settling: Settling | None  # None if the warm-up was given


def measure(runs: RunGroups, warmup: int | None, steps: int, trace: int) -> Measurement:
    """Simulates the runs' long-run means over `steps` slots, after `warmup` slots.

    Without a `warmup`, probes find the one that each member of the batch needs. What that exceeds
    the default by is run first, as a *prelude*. `trace` is 0, or the length of a trace to whose
    whole passes the steps are rounded up.
    """
    if warmup is not None:
        no_prelude = np.zeros(runs.batch, np.int32)
        schedule = Schedule.of(no_prelude, warmup, steps, trace)
        return Measurement(*score(runs, schedule), schedule, settling=None)
    settling, warmup = _settle(runs), default_warmup(runs.env)
    # A member that never settled gets no prelude, since its metrics are replaced by NaN below.
    needed_slots = 2 * settling.slots * settling.is_settled.astype(np.int32)
    prelude_blocks = ((needed_slots - warmup).clip(min=0) + BLOCK - 1) // BLOCK  # rounded up
    schedule = Schedule.of(prelude_blocks, warmup, steps, trace)
    metrics, periods = score(runs, schedule)
    where = jnp.where if is_traced((settling, metrics)) else np.where
    metrics = jax.tree.map(lambda x: where(_along(settling.is_settled, x), x, np.nan), metrics)
    return Measurement(metrics, periods, schedule, settling)


def _settle(runs: RunGroups) -> Settling:
    """Lengthens the probes of each member until they agree, or are too long."""
    xp: Any = np if is_outermost() else jnp
    env, probes = runs.env, dataclasses.replace(runs, env=runs.env.gauge.probed)
    if xp is jnp:
        probes = lax.stop_gradient(probes)

    def probe(last: Settling) -> Settling:
        """Runs probes four times as long. A member that is no longer open keeps its result."""
        slots = 4 * last.slots
        _, periods = score(probes, _probing(xp.where(last.is_open, slots, 0)))
        sums = {name: x[..., :PROBES, :] for name, x in periods.items()}
        ends = {name: x[..., 1:6:2] for name, x in sums.items()}  # each start's last quarter
        is_settled = _agree(env, ends) | ((slots >= _WALLED) & _is_walled(sums))

        costs = ends["cost"] / ends["slots"].clip(min=1)
        cost_gap = _distance(costs)
        stock_gap = _distance(ends["stock_0"]) + _distance(ends["stock_1"])
        # A gap is closing if it has shrunk by a clear margin since the last probes.
        is_closing = (cost_gap < 0.95 * last.cost_gap) | (stock_gap < 0.99 * last.stock_gap - 20)
        num_runs = costs.shape[-2]
        is_early = slots < max(_PATIENCE // num_runs, 2 * env.trace_length)
        is_open = ~is_settled & (is_early | (is_closing & (slots < _LONGEST)))
        now = Settling(is_settled, is_open, slots, costs.mean(-2), cost_gap, stock_gap)
        return Settling(*(xp.where(_along(last.is_open, x), x, old) for x, old in zip(now, last)))

    is_settled, costs = np.zeros(runs.batch, bool), np.zeros((*runs.batch, 3), np.float32)
    slots, gap = np.full(runs.batch, _QUARTER, np.int32), np.zeros(runs.batch, np.float32)
    now = Settling(is_settled, ~is_settled, slots, costs, cost_gap=gap, stock_gap=gap)
    if xp is jnp:
        return lax.while_loop(lambda now: now.is_open.any(), probe, now)
    while now.is_open.any():
        now = probe(now)
    return now


def _along(flags: Any, leaf: Any) -> Any:
    """A flag for each member of a batch, with axes of 1 added to broadcast against `leaf`."""
    return flags.reshape(flags.shape + (1,) * (leaf.ndim - flags.ndim))


def _gaps(values: Any) -> Any:
    """Each corner's value less the start's: (..., 3) to (..., 2)."""
    return values[..., 1:] - values[..., :1]


def _distance(values: Any) -> Any:
    """How far both corners are from the start, in the mean run: (..., runs, 3) to (...)."""
    return abs(_gaps(values)).sum(-1).mean(-1)


def _probing(slots: Any) -> Schedule:
    """The schedule of probes of so many slots for each member.

    Each of the three starts has two periods: its first three quarters, and its last. The other
    periods are empty.
    """
    outsets, quarters, zeros = np.zeros((3, LEFT_OUT + PARTS), np.int32)
    outsets[[0, 2, 4]] = Outset.FIRST, Outset.RICH, Outset.POOR
    quarters[:6] = 3, 1, 3, 1, 3, 1
    repeats, block_slots = slots // (4 * _QUARTER), np.int32(_QUARTER)
    blocks = rest = zeros  # so a period has only its `repeats * quarters` blocks
    return Schedule(repeats, quarters, blocks, rest, outsets, block_slots, runs=np.int32(PROBES))


def _agree(env: Simulator, ends: Sums) -> Any:
    """Whether both corners agree with the start, given sums of shape (*batch, runs, 3)."""
    is_apart: Any = False
    for name, scales in env.gauge.scales(ends).items():
        gaps, scale = _gaps(ends[name]), scales.mean(-2)[..., :1]  # the start's scale
        mean_gap, standard_error = abs(gaps.mean(-2)), ((gaps**2).mean(-2) / gaps.shape[-2]) ** 0.5
        is_significant = (mean_gap > _SLIGHT * scale) & (mean_gap > _ERRORS * standard_error)
        is_far = abs(gaps).mean(-2) > _CLOSE * scale
        is_apart |= (is_significant | is_far).any(-1)
    return ~is_apart


def _is_walled(sums: Sums) -> Any:
    """Whether the stocks of the runs from the start have hard bounds, so corners do not matter.

    That is so if all of them reach the same extremes, early and late. Where a run could go further
    by chance, some runs get further than others.
    """
    is_walled: Any = True
    for name in ("most_0", "least_0", "most_1", "least_1"):
        extremes = sums[name][..., :2]  # (..., runs, the start's two periods)
        is_walled &= (extremes == extremes[..., :1, :1]).all((-2, -1))
    return is_walled
