"""Judging a design: its measures in each year, under each condition that it must meet.

Every design meets the same arrivals (common random numbers). A verdict is therefore repeatable,
and a search for the least battery does not get to try its luck again at each step.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.interface.simulator import Transition
from esjax.judging.simulation import RUNS, Device, Simulation, Start
from esjax.judging.targets import Tally, WorstYears
from esjax.judging.years import MAX_PASSES, MONTHS
from esjax.learn.decomposed.node_values import NodeCounts
from esjax.model.environment import Env, Info
from esjax.policies.priced import node_modes
from esjax.policies.user import wrap
from esjax.simulate.rollout import rollout, start
from esjax.sizing.conditions import Condition
from esjax.sizing.parts import Design
from esjax.sizing.specification import SizingProblem

_MAX_SLOTS = 2**18  # the longest run in which arrivals are counted
_MAX_NODE_SLOTS = 2**23  # the most slots times nodes in that run
_RAREST = 1e-9  # stands in for a rate or a yield of 0
_CERTAIN = 1e9  # a count of tries so large that the estimated success probability is the true one
_MAX_ERROR = 2.0  # errors are clipped to this size, so that a measure of 0 has a finite one
_LEAST_ROOM = 1e-7  # the least denominator in `Evaluator.ratios`
_NEARLY_WORST = 0.05  # years whose errors are this near count as equally bad
_GROWTH, _SHRINKAGE = 1.3, 0.5  # of a step size
_LINEAR_RANGE = 0.15  # errors below this get less than a whole step


class Demand:
    """What the nodes need: their rates of arrival, and the least energy that carries a packet.

    Attributes:
      counts: the model on which the priced policy plans, from a long run of the system.
      success: (nodes, channel's states) the chance that a transmission gets through.
      rates: (nodes,) packets in a slot.
      costs: (nodes,) the mean energy for a packet that gets through, at best.
      energy: (nodes,) the least mean energy that each node needs in a slot.
    """

    def __init__(self, env: Env, key: Array) -> None:
        self.counts, run_means = _count(env, key, min(_MAX_NODE_SLOTS // env.num_nodes, _MAX_SLOTS))
        link, self.success = env.link, np.ones(self.counts.tries.shape, np.float32)
        if env.channels is not None:  # the run sent nothing, so put in the true chances
            self.success = np.asarray(env.channels.success)
            tries = np.full_like(self.success, _CERTAIN)
            self.counts = self.counts._replace(tries=tries, hits=_CERTAIN * self.success)
        best_yields = [
            np.max(link.best_yields[link.curves_of(node)] * self.success[node, :states])
            for node, states in enumerate(link.states)
        ]
        rates: list[float] = []
        for process in env.data:
            if process.width == 1:
                rates.append(process.mean())
            elif max(process.blocks) == 1:  # several nodes, each independent of the others
                rates += [law.shares() @ law.means() for law in process.outcomes()]
            else:  # the nodes are coupled, and their means are known only from the run
                rates += run_means.tolist()[len(rates) : len(rates) + process.width]
        self.rates = np.maximum(np.array(rates, float), _RAREST)
        self.costs = 1 / np.maximum(best_yields, _RAREST)
        self.energy = self.rates * self.costs


@functools.partial(jax.jit, static_argnums=2)
def _count(env: Env, key: Array, slots: int) -> tuple[NodeCounts, Array]:
    """The counts and each node's mean arrivals, in a run in which nothing is sent."""
    idle = wrap(lambda env, state, key: env.idle_action)

    def keep(env: Env, slot: Transition) -> tuple[Array, Array, Info]:
        return node_modes(env, slot.state), env.channel(slot.state), slot.info

    _, (modes, channels, info) = rollout(env, idle, start(env, idle, key), slots + 1, keep)
    # The modes and the channels keep one more slot, in which the last transition ends.
    info = jax.tree.map(lambda x: x[:-1], info)
    counts = NodeCounts.zeros(env).add(env, modes, channels, 0 * info.sent, info)
    return counts, info.arrived.astype(jnp.float32).mean(0)


class Outcome(NamedTuple):
    """How a design did, under the worst of the conditions that it must meet."""

    design: Design
    estimate: WorstYears
    errors: np.ndarray  # (measures,) as from `Evaluator.errors`
    passes: bool  # the whole interval of every target is within its limit
    runs: int  # on which it was judged

    @property
    def rank(self) -> tuple[float, int]:
        """A sort key: designs that pass come first by battery, then the rest by worst error."""
        return 0 if self.passes else 1 + max(self.errors.max(), 0), self.design.battery


def best_of(*outcomes: Outcome) -> Outcome:
    """The outcome with the best rank. The first wins a tie."""
    return min(outcomes, key=lambda outcome: outcome.rank)


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluator:
    """Simulates the designs of one problem.

    An *excerpt* is the start of one year of a long trace, on which tuning is cheaper.
    """

    problem: SizingProblem
    demand: Demand
    required: Condition  # that a design must bear
    unlimited: np.ndarray  # the measures with a battery that is always full
    on_batch: Callable[[], None]  # is called for each simulation
    runs: int = RUNS  # that judge a design, a multiple of `RUNS`

    def simulation(self, design: Design, condition: Condition) -> Simulation:
        """The runs of a design under a condition."""
        self.on_batch()
        problem, battery, panel = self.problem, design.battery, design.panel
        sunlight = problem.sunlight(design.tilt, design.stops_in_frost, condition.winter)
        if math.isinf(panel):  # a harvest that fills the battery in every slot
            sunlight, panel = np.ones_like(sunlight), 1e30
        # An error of less than a slot still counts as one.
        clock = np.sign(condition.clock) * math.ceil(abs(condition.clock) / problem.calendar.slot)
        policy, varied = design.rule.for_runs(self)
        device = Device(
            problem.env,
            policy,
            capacity=np.int32((1 - condition.capacity) * battery),
            full=np.int32(battery),
            sunlight=sunlight,
            panel=np.float32((1 - condition.light) * panel),
            gauge=np.int32(math.ceil(condition.gauge * battery)),
            clock=np.int32(clock),
            traffic=np.float32(condition.traffic) if condition.traffic else None,
            deadlines=problem.targets.deadlines,
        )
        return Simulation(device, problem.key, varied)

    def tally(
        self, simulation: Simulation, excerpt: Start | None, passes: int = MAX_PASSES
    ) -> Tally:
        """The totals of every year that counts, or of an excerpt's year alone."""
        if excerpt:
            return self.problem.targets.tally(self.problem.year_after(simulation, excerpt))
        return self.problem.by_year(self.problem.simulate(simulation, passes))

    def years(self, design: Design, condition: Condition, excerpt: Start | None = None) -> Tally:
        """The `tally` of a design under one condition, on all the `runs`."""
        simulation = self.simulation(design, condition)
        batches = np.arange(self.runs).reshape(-1, RUNS)
        tallies = [self.tally(simulation._replace(numbers=x), excerpt) for x in batches]
        return Tally.joined(tallies, axis=1)

    def judge(self, design: Design, excerpt: Start | None = None) -> Outcome:
        """A design's outcome under the required condition."""
        cases = self.required.cases(reads_clock=design.rule.family == "priced")
        estimate = Tally.joined([self.years(design, x, excerpt) for x in cases]).worst()
        passes = bool(self.problem.targets.are_met(estimate.upper).all())
        return Outcome(design, estimate, self.errors(estimate.upper), passes, self.runs)

    def ratios(self, values: np.ndarray) -> np.ndarray:
        """Each measure over its limit, with both counted from what unlimited energy would give.

        A delay of 20 minutes is far from a limit of 16 if no policy can do better than 15.
        """
        room = np.maximum(self.problem.targets.limits - self.unlimited, _LEAST_ROOM)
        return (values - self.unlimited) / room

    def errors(self, values: np.ndarray) -> np.ndarray:
        """The logarithms of the `ratios`, which are above 0 where a target is missed."""
        return np.log(np.clip(self.ratios(values), *np.exp([-_MAX_ERROR, _MAX_ERROR])))

    def worst_year(self, design: Design) -> Start | None:
        """The year in which a design comes nearest to failing, or None for a short trace."""
        problem, calendar = self.problem, self.problem.calendar
        if calendar.months < 2 * MONTHS:
            return None
        simulation = self.simulation(design, self.required._replace(clock=0.0))
        totals = problem.simulate(simulation)
        capacity = max(int(simulation.device.capacity), 1)
        end_charges = totals.charge[: calendar.months].mean(1) / capacity  # of each month
        starts = [Start(int(calendar.edges[x]), end_charges[x - 1]) for x in calendar.years[:, 0]]
        starts += problem.installation.starts if problem.installation else []
        means, halves = problem.by_year(totals).estimates()
        badness = self.ratios(means + halves).max(1)
        # Several years hold the same bad winter. The one that starts fullest owes least to the
        # months before it, so it stays a fair test while the design changes.
        is_bad = badness >= badness.max() - _NEARLY_WORST * abs(badness.max())
        return max((x for x, bad in zip(starts, is_bad) if bad), key=lambda x: x.charge)


class SignSteps:
    """Step sizes for driving errors to 0 when their scale is unknown, as in Rprop.

    Each grows while its variable's error keeps its sign, and shrinks when the sign changes.
    """

    def __init__(self, sizes: np.ndarray, least: float, most: float) -> None:
        self.sizes, self._bounds, self._errors = sizes, (least, most), np.zeros_like(sizes)

    def change(self, errors: np.ndarray) -> np.ndarray:
        """What to add to each variable. A positive error asks for a larger value."""
        agreement, self._errors = errors * self._errors, errors
        factors = np.select([agreement > 0, agreement < 0], [_GROWTH, _SHRINKAGE], 1)
        self.sizes = np.clip(self.sizes * factors, *self._bounds)
        return self.sizes * np.tanh(errors / _LINEAR_RANGE)
