"""Tuning a reserve rule: the floors that meet the targets with the least battery.

Call the part of the battery above a node's floor its *depth*. A greater depth helps that node and
harms the others, and a larger battery with the same depths helps only the outage. Each node's
least depth therefore rises with the others' depths, and the least battery is at the least fixed
point of that monotone map. The tuner moves every depth by its own worst target, all at once.

A node mostly needs a certain *gap* between its depth and those of the shallower nodes, which drain
the battery before it is reached. So a depth also follows every move of the shallower ones.

A target on all data together does not say which node should give way. It sets a common depth, of
which each node gets a share, and the shares follow a gradient from perturbed runs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from esjax.judging.simulation import RUNS, Start
from esjax.model.environment import Env
from esjax.policies.rules import Reserve
from esjax.sizing.evaluation import Evaluator, Outcome, SignSteps, best_of
from esjax.sizing.parts import Design

_ROUNDS = 36  # the most rounds of tuning on one year
_SHARE_ROUNDS = 26  # the shares move in this many of those rounds, by steps that shrink to 0
_FINAL_ROUNDS = 6  # the most further rounds on the whole of a long trace
_NEAR_ROUNDS = 14  # the most rounds from a design that is nearly right
_REPAIRS = 12  # the most final rounds, in which only the depths of failing targets move
_FIRST_STEP, _FINAL_STEP = 0.25, 0.05  # as shares of a gap
_LEAST_STEP, _MOST_STEP = 0.002, 1.5
_MOST_CHANGE = 0.6  # the most that the logarithm of a gap changes in one round
_LEAST_GAP = 0.15  # as a share of the depth
_AIM = 0.003  # each error is steered to minus this, so that the fixed point passes
_CONVERGED = 0.004  # tuning stops once nothing moves by this share of the battery
_IDLE = 0.97  # a slack depth is kept at this share of binding, so that it can bind again quickly
_STARVED = 0.9  # a node that loses this share of its data can hardly ever send
_CLEARANCE = 0.01  # its depth then stays this share above the one that starved it
_DEAREST_SHARE = 0.7  # the node with the dearest packets starts at this share of the common depth
_PERTURBATION = 0.05  # as a share of each depth
_SHARE_STEP = 0.15  # the most that the logarithm of a share moves in the first round
_SHARE_GAIN = 20.0  # turns the gradient for one perturbation into a share of that step
_BINDING = 0.3  # the outage counts in that gradient once it is above this share of its limit
_LEAST_RATIO = 0.1  # the gradient is divided by the measure over its limit, or at least by this


class ReserveRule(NamedTuple):
    """A reserve rule, with its floors in units of energy. With floors of 0, nodes send at once."""

    floors: np.ndarray  # (nodes,), or (RUNS, nodes) to give each run its own

    @property
    def family(self) -> str:
        """What reports call the policy."""
        return "reserve" if self.floors.any() else "at once"

    def for_runs(self, evaluator: Evaluator) -> tuple[Reserve, dict[str, np.ndarray]]:
        """The policy, and each run's floors as shares of the problem's largest battery."""
        env = evaluator.problem.env
        # Half a unit less, so that a float32 share rounds up to exactly the floor.
        shares = np.maximum(np.rint(self.floors) - 0.5, 0) / env.energy_buffer
        floors = np.full((RUNS, env.num_nodes), shares, np.float32)
        return Reserve(0, service_order(evaluator)), {"floors": floors}

    def policy(self, evaluator: Evaluator, env: Env) -> Reserve:
        """The policy for the system with the design's own battery."""
        return Reserve(self.shares(env.energy_buffer), service_order(evaluator))

    def shares(self, battery: int) -> list[float]:
        """The floors as short decimal shares of a battery, which round up to the same units."""
        digits = math.ceil(math.log10(battery)) + 1
        return [round(max(floor - 0.5, 0) / battery, digits) for floor in self.floors.tolist()]


def service_order(evaluator: Evaluator) -> list[int]:
    """The nodes by their targets, from the strictest loss, and then from the cheapest packets."""
    strictness, costs = evaluator.problem.targets.strictness, evaluator.demand.costs
    return sorted(range(len(costs)), key=lambda node: (strictness(node), costs[node]))


def lowered(evaluator: Evaluator, design: Design) -> dict[int, Design]:
    """For each node whose floor is above a laxer node's, the design with it down to the least."""
    strictness, floors = evaluator.problem.targets.strictness, getattr(design.rule, "floors", [])
    designs = {}
    for node, floor in enumerate(floors):
        laxer_floors = [x for other, x in enumerate(floors) if strictness(other) > strictness(node)]
        if laxer_floors and floor > min(laxer_floors):
            changed = np.where(np.arange(len(floors)) == node, min(laxer_floors), floors)
            designs[node] = design._replace(rule=ReserveRule(changed))
    return designs


def in_order(evaluator: Evaluator, outcome: Outcome) -> Outcome:
    """Lowers each floor that is above a laxer node's, wherever the design still passes then."""
    designs = lowered(evaluator, outcome.design)
    for node in reversed(service_order(evaluator)):
        if node in designs and (trial := evaluator.judge(designs[node])).passes:
            return in_order(evaluator, trial)
    return outcome


def tune(
    evaluator: Evaluator, start: Design, least: int, most: int, is_near: bool = False
) -> Outcome:
    """The least battery from `least` to `most` that was seen to pass, going on from a design.

    If none passed, the outcome is the one whose worst target came nearest. `is_near` says that the
    design was tuned for almost this problem, so that a few small steps will do.
    """
    tuner = _Tuner(evaluator, start, least, most)
    if is_near:
        return tuner.repaired(tuner.run(_NEAR_ROUNDS, _FINAL_STEP, None))
    excerpt = None
    # The worst year depends on the design, so look again once the design is tuned.
    for step in (_FIRST_STEP, _FIRST_STEP / 2, _FIRST_STEP / 4):
        last, excerpt = excerpt, evaluator.worst_year(tuner.design())
        if excerpt is None or (last and last.slot == excerpt.slot):
            break
        tuner.run(_ROUNDS, step, excerpt)
    rounds, step = (_FINAL_ROUNDS, _FINAL_STEP) if excerpt else (_ROUNDS, _FIRST_STEP)
    return tuner.repaired(tuner.run(rounds, step, None))


class _Tuner:
    """The state of the fixed-point iteration.

    Attributes:
      needs: (nodes + 2,) the depth that each node's own targets need, the battery that the outage
        needs, and the common depth.
      shares: (nodes,) the logarithm of each node's share of the common depth.
      lowest: (nodes,) the least depth at which each node can send at all, as far as it is known.
    """

    def __init__(self, evaluator: Evaluator, start: Design, least: int, most: int) -> None:
        self.evaluator, self.start, self.least, self.most = evaluator, start, least, most
        self.nodes = nodes = len(start.rule.floors)
        # For each measure, the place in `needs` of the variable that answers for it.
        measures, limited = evaluator.problem.targets.measures, evaluator.problem.targets.limited
        self.owners = np.array([nodes + 1 if x.node is None else x.node for x in measures])
        self.owners[[x.name == "outage" for x in measures]] = nodes
        self.is_used = np.isin(np.arange(nodes + 2), self.owners[limited])
        depths = np.maximum(start.battery - start.rule.floors, 1.0)
        if not start.rule.floors.any():  # a cold start, with dearer packets at less depth
            log_costs = np.log(evaluator.demand.costs / evaluator.demand.costs.min())
            depths *= _DEAREST_SHARE ** (log_costs / max(log_costs.max(), 1))
        self.needs = np.r_[depths, start.battery, depths.max()]
        self.shares = np.log(depths / depths.max())
        self.lowest = np.ones(nodes)
        self.steps = SignSteps(np.zeros(nodes + 2), _LEAST_STEP, _MOST_STEP)

    def design(self) -> Design:
        """The design that the variables stand for."""
        depths, has_outage = self._depths(), self.is_used[self.nodes]
        needed = max(depths.max(), self.needs[self.nodes]) if has_outage else depths.max()
        battery = int(np.clip(round(needed), self.least, self.most))
        # Without a target on the outage, there is no reason to keep any charge from every node.
        top = battery if has_outage else min(battery, depths.max())
        floors = np.maximum(np.rint(top - depths), 0)
        return self.start._replace(battery=battery, rule=ReserveRule(floors))

    def run(self, rounds: int, step: float, excerpt: Start | None) -> list[Outcome]:
        """Iterates until the variables stop moving, and returns each round's outcome."""
        # What was learned of each variable's scale is kept, unless it would now be too timid.
        kept_sizes = self.steps.sizes if step < _FIRST_STEP else np.zeros(self.nodes + 2)
        self.steps.sizes = np.maximum(kept_sizes, step)
        tunes_shares = self.is_used[-1] and self.nodes > 1 and rounds == _ROUNDS
        outcomes: list[Outcome] = []
        for number in range(rounds):
            outcomes.append(outcome := self.evaluator.judge(self.design(), excerpt))
            self._note_starved(outcome)
            turn, pace = np.zeros(self.nodes), 1 - number / _SHARE_ROUNDS
            if tunes_shares and pace > 0:
                turn = _SHARE_STEP * pace * self._descent(outcome, excerpt, number)
            self._move(self.steps.change(self._errors(outcome) + _AIM), turn)
            distances = [_distance(x.design, self.design()) for x in outcomes[-3:]]
            if len(distances) == 3 and max(distances) < _CONVERGED:
                break
        return outcomes

    def repaired(self, outcomes: list[Outcome]) -> Outcome:
        """The best outcome, after deepening the failing targets of the last until it passes."""
        best, last = best_of(*outcomes), outcomes[-1]
        aims = np.full(self.nodes + 2, _AIM)
        for _ in range(_REPAIRS):
            if best.passes and self.design().battery >= best.design.battery:
                break
            if _distance(self.design(), last.design):  # the same design is not judged twice
                last = self.evaluator.judge(self.design())
                best = best_of(best, last)
            errors = self._errors(last)
            is_failing = errors > 0
            aims[is_failing] *= 2  # a target that keeps failing aims ever further inside its limit
            change = self.steps.change(np.where(is_failing, errors + aims, 0))
            self._move(change, must_rise=is_failing)
        return best

    def _note_starved(self, outcome: Outcome) -> None:
        """Raises `lowest` for each node whose depth was too small to pay for a packet.

        At that depth the node's load on the others jumps from nothing to all. If the iteration
        crossed it back and forth, every step would shrink, and it would stop short of a solution.
        """
        design, measures = outcome.design, self.evaluator.problem.targets.measures
        is_loss = [x.name == "loss" and x.node is not None for x in measures]
        depths = design.battery - design.rule.floors
        is_starved = (outcome.estimate.values[is_loss] > _STARVED) & self.is_used[: self.nodes]
        # At twice the cost of a packet or more, the loss is put down to another cause.
        is_starved &= depths < 2 * self.evaluator.demand.costs
        least = np.minimum((1 + _CLEARANCE) * depths + 1, self.most)
        self.lowest = np.where(is_starved, np.maximum(self.lowest, least), self.lowest)

    def _depths(self) -> np.ndarray:
        """Each node's depth: what its own targets need, or its share of the common depth."""
        needs = np.where(self.is_used, self.needs, 0)
        return np.maximum(needs[: self.nodes], needs[-1] * np.exp(self.shares))

    def _errors(self, outcome: Outcome) -> np.ndarray:
        """The worst error of the targets that each of the `needs` answers for."""
        errors = np.full(self.nodes + 2, -np.inf)
        np.maximum.at(errors, self.owners, outcome.errors)
        return errors

    def _move(self, change: np.ndarray, turn: Any = 0.0, must_rise: Any = False) -> None:
        """Adds `change` to the logarithms of the gaps, and `turn` to those of the shares.

        A depth that `must_rise` gains at least a whole unit.
        """
        nodes, change = self.nodes, np.clip(change, -_MOST_CHANGE, _MOST_CHANGE)
        must_rise = np.broadcast_to(must_rise, nodes + 2)
        old_depths = self._depths()
        # First the common depth, which absorbs any shift that keeps the largest share at 1.
        shares = np.clip(self.shares + turn, -math.log(self.most), 0)
        common = self.needs[-1] * np.exp(change[-1] + shares.max()) + must_rise[-1]
        self.shares, self.needs[-1] = shares - shares.max(), np.clip(common, 1, self.most)
        # Then each depth from the shallowest, and last the battery that the outage needs.
        levels = np.r_[old_depths, max(self.needs[nodes], old_depths.max() + 1e-9)]
        lowest = np.r_[self.lowest, 1]
        for i in np.argsort(levels):
            # The gap is to the mean depth of the shallower nodes, weighted by what they spend.
            weights = np.where(old_depths < levels[i], self.evaluator.demand.energy, 0)
            weights = weights / max(weights.sum(), 1e-300)
            gap = max(levels[i] - weights @ old_depths, _LEAST_GAP * levels[i])
            rise = gap * math.expm1(change[i])
            rise = max(rise, 1) if must_rise[i] else rise
            drift = weights @ (self._depths() - old_depths)  # of those shallower nodes
            self.needs[i] = np.clip(self.needs[i] + rise + drift, lowest[i], self.most)
        depths = self._depths()
        # The value at which each of the `needs` would begin to decide the design.
        binding = np.r_[depths, max(depths.max(), self.least), depths.min()]
        self.needs = np.maximum(self.needs, _IDLE * binding)

    def _descent(self, outcome: Outcome, excerpt: Start | None, number: int) -> np.ndarray:
        """The direction in which the shares lower the worst target on all data together.

        The gradient comes from antithetic pairs of runs. If the outage binds, it is weighted in by
        the multiplier at which a common change of all the depths gains nothing.
        """
        evaluator, design, pairs = self.evaluator, outcome.design, RUNS // 2
        signs = np.random.default_rng(number).choice([-1.0, 1.0], (pairs, self.nodes))
        change = self._depths() * _PERTURBATION * np.vstack([signs, -signs])
        perturbed = design._replace(rule=ReserveRule(design.rule.floors - change))
        simulation = evaluator.simulation(perturbed, evaluator.required)
        paired_runs = simulation._replace(numbers=np.tile(range(pairs), 2))
        tally = evaluator.tally(paired_runs, excerpt, passes=1)
        ratios = evaluator.ratios(tally.by_run(tally.worst().years))
        slopes = np.linalg.lstsq(signs, (ratios[:pairs] - ratios[pairs:]) / 2, rcond=None)[0]
        is_outage, is_common = self.owners == self.nodes, self.owners == self.nodes + 1
        worst_common = np.argmax(np.where(is_common, outcome.errors, -np.inf))
        gradient, outage_gradient = slopes[:, worst_common], slopes[:, is_outage].sum(1)
        if ratios[:, is_outage].mean() > _BINDING and outage_gradient.sum() > 0:
            gradient = gradient - outage_gradient * min(gradient.sum(), 0) / outage_gradient.sum()
        elif design.rule.floors.min() > 0:  # the battery is about to shrink, so wait for that
            return np.zeros(self.nodes)
        return -np.tanh(_SHARE_GAIN * gradient / max(ratios[:, worst_common].mean(), _LEAST_RATIO))


def _distance(first: Design, second: Design) -> float:
    """The largest change in the battery or in a floor, as a share of the battery."""
    floors = np.abs(first.rule.floors - second.rule.floors).max()
    return max(floors, abs(first.battery - second.battery)) / first.battery
