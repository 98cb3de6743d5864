"""Tuning the priced policy of `decomposed`: the nodes' weights, and the shape of the price.

Each target has a Lagrange multiplier, which sets the weights and grows while that target is further
from being met than the others. The shape follows an evolution strategy on the weighted cost, and
the battery moves to where the worst target is just met. The *shape* is four numbers:

    reserve     at 0, an empty battery has the price at which the last node stops sending
    log_slope   of the fall in the price's logarithm from empty to the capacity
    markup      as in `Tariff`
    sway        how much more charge is kept at dusk than at dawn
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.judging.simulation import RUNS, Start
from esjax.judging.targets import Measure
from esjax.learn.decomposed import node_values
from esjax.learn.decomposed.node_values import NodeCounts, NodeValues
from esjax.learn.evolution import EvolutionStrategy
from esjax.model.environment import Env
from esjax.policies import priced
from esjax.policies.base import SystemSizes
from esjax.policies.priced import PricedPolicy, Tariff
from esjax.sizing.evaluation import Evaluator, SignSteps, best_of
from esjax.sizing.parts import Design

_ROUNDS = 24  # of the evolution strategy
_BALANCING_ROUNDS = 12  # the most further rounds, in which only multipliers and battery move
_FIRST_SHAPE, _FIRST_SPREAD = (0.0, 3.0, -0.3, 0.0), (0.4, 0.7, 0.15, 0.2)
_MULTIPLIER_STEP, _BATTERY_STEP = 0.3, 0.15  # the first step sizes, in logarithms
_LEAST_STEP, _MOST_STEP = 0.01, 1.5
_COVARIANCE_RATE = 0.25
_BALANCED = 0.004  # balancing stops once a design passes and its battery moves by less than this
_AIM = 0.01  # the worst error is steered to minus this, so that the balance passes
_PAIRS = RUNS // 3  # antithetic pairs; each is compared with the mean shape on the same arrivals
_FIRST_FRESH = 64  # tuning draws its arrivals from batches above this; lower ones judge designs
_TIGHTEST = 1e-4  # a limit below this is weighted as this
_MAX_MULTIPLIER = 7.0  # the bound on the absolute logarithm of a multiplier
_OUTAGE_STAKE = 0.1  # the outage's first weight includes this share of the nodes' energy
_PATIENCE = 0.02  # a queue that stays full costs at least this share of dropping all its data
_MAX_WEIGHT = 1e8
_NO_MAX_WEIGHT: Any = np.float32(-1)  # see `PricedPolicy.max_weight`


class PricedRule(NamedTuple):
    """A priced policy, and the battery that it was tuned for."""

    multipliers: np.ndarray  # (measures,) logarithms, from 0 at first
    shape: np.ndarray  # (4,), or (RUNS, 4) to give each run its own
    capacity: float

    @property
    def family(self) -> str:
        """What reports call the policy."""
        return "priced"

    def measure_costs(self, evaluator: Evaluator) -> np.ndarray:
        """The cost of one unit of each measure in the Lagrangian: (measures,).

        It is exp(multiplier) * stake / limit, so a measure at its limit first costs its stake, and
        one with no limit costs nothing. The *stake* is the energy in a slot that the measure's
        nodes need. For the outage, it is the idling and a small share of what all nodes need.
        """
        problem, energy = evaluator.problem, evaluator.demand.energy
        measures, limits = problem.targets.measures, problem.targets.limits
        stakes = np.array([energy.sum() if x.node is None else energy[x.node] for x in measures])
        outage = measures.index(Measure("outage"))
        stakes[outage] = float(problem.env.battery.idle_energy) + _OUTAGE_STAKE * energy.sum()
        return stakes * np.exp(self.multipliers) / np.maximum(limits, _TIGHTEST)

    def weights(self, evaluator: Evaluator) -> np.ndarray:
        """Each node's backlog weight and drop weight: (2, nodes)."""
        rates = evaluator.demand.rates
        backlog, drop = np.zeros((2, len(rates)))
        for measure, cost in zip(evaluator.problem.targets.measures, self.measure_costs(evaluator)):
            nodes = slice(None) if measure.node is None else slice(measure.node, measure.node + 1)
            if measure.name != "outage":
                # A node's MDP can price only the mean delay, so the cost of a late packet is spread
                # over the slots up to its deadline.
                weights = drop if measure.name == "loss" else backlog
                weights[nodes] += cost / max(measure.deadline, 1) / rates[nodes].sum()
        # Every node gets some backlog weight, even with no target on its delay.
        waits = evaluator.problem.env.link.buffers / rates  # in a full queue, by Little's law
        backlog += _PATIENCE * drop / waits
        # Scale them so that, for the mean packet, a drop and such a wait together cost 1.
        scaled = np.stack([backlog, drop]) / np.average(drop + backlog * waits, weights=rates)
        # Four digits are what design.toml shows, so the policy is solved for just those.
        return np.vectorize(lambda x: float(f"{x:.4g}"))(np.minimum(scaled, _MAX_WEIGHT))

    def for_runs(self, evaluator: Evaluator) -> tuple[PricedPolicy, dict[str, Any]]:
        """The policy, and each run's tariffs."""
        by_run = self._replace(shape=np.full((RUNS, 4), self.shape))
        policy = by_run.policy(evaluator, evaluator.problem.env)
        return policy, {"tariffs": policy.tariffs}

    def policy(self, evaluator: Evaluator, env: Env) -> PricedPolicy:
        """The policy, with a tariff for each time of day."""
        nodes, success, log_top, rhythm = _solved(evaluator, *map(tuple, self.weights(evaluator)))
        reserve, log_slope, markup, sway = self.shape.T[..., None]
        slope = np.exp(np.clip(log_slope, -2, 6))
        # These are logarithms of prices. The tariff takes its level at the charge `MIDDLE`.
        when_empty = log_top + reserve * (1 + slope / 20) - markup
        by_time = sway * slope / max(self.capacity, float(np.ptp(rhythm))) * rhythm
        level = when_empty - slope * priced.MIDDLE + by_time
        tariff = Tariff(level, -slope, markup, 0, 0, steepness=slope / self.capacity)
        tariffs: Any = np.stack(np.broadcast_arrays(*tariff), -1).astype(np.float32)
        capacity: Any = np.float32(self.capacity)
        arrays = nodes.values, success, nodes.grid, tariffs, capacity, _NO_MAX_WEIGHT
        return PricedPolicy(SystemSizes.of(env), *arrays, priced.mode_counts(env), in_turn=True)


def tune(evaluator: Evaluator, design: Design, excerpt: Start | None) -> Design:
    """Tunes a priced rule for a design's panel, together with a battery that is no larger.

    The shape is tuned first, on new arrivals in each round. The multipliers and the battery then
    settle on the runs that judge a design, and the best design of those rounds is returned.
    """
    limits, limited = evaluator.problem.targets.limits, evaluator.problem.targets.limited
    num_measures, most_battery = len(limits), design.battery
    rule = PricedRule(np.zeros(num_measures), np.array(_FIRST_SHAPE), float(most_battery))
    rng = np.random.default_rng(evaluator.problem.seed)
    strategy = EvolutionStrategy(rule.shape, np.diag(_FIRST_SPREAD))
    step_sizes = np.array([*[_MULTIPLIER_STEP] * num_measures, _BATTERY_STEP])
    steps = SignSteps(step_sizes, _LEAST_STEP, _MOST_STEP)

    def with_rule(rule: PricedRule) -> Design:
        return design._replace(battery=round(rule.capacity), rule=rule)

    def stepped(rule: PricedRule, errors: np.ndarray) -> PricedRule:
        """Moves each multiplier by its error less the weighted mean, the battery by the worst."""
        shares = np.maximum(limits[limited], _TIGHTEST) * rule.measure_costs(evaluator)[limited]
        mean = np.log(np.average(np.exp(errors[limited]), weights=shares))
        lags = np.where(np.isfinite(limits), errors - mean, 0)
        # The last variable is the logarithm of the battery.
        change = steps.change(np.append(lags, errors.max() + _AIM))
        return rule._replace(
            multipliers=np.clip(rule.multipliers + change[:-1], -_MAX_MULTIPLIER, _MAX_MULTIPLIER),
            capacity=float(np.clip(rule.capacity * np.exp(change[-1]), 1, most_battery)),
        )

    mean_runs = RUNS - 2 * _PAIRS  # the first runs, which keep the mean shape
    partners = np.r_[:mean_runs, :_PAIRS, :_PAIRS]  # the run whose arrivals each run shares
    # Each round takes one of the conditions, so that the shape comes to suit them all.
    for condition in itertools.islice(itertools.cycle(evaluator.required.cases(True)), _ROUNDS):
        noise = rng.standard_normal((_PAIRS, len(rule.shape)))
        noise = np.vstack([noise, -noise])
        shapes = strategy.ask(np.pad(noise, [(mean_runs, 0), (0, 0)]))
        simulation = evaluator.simulation(with_rule(rule._replace(shape=shapes)), condition)
        numbers = partners + RUNS * rng.integers(_FIRST_FRESH, 2**24)
        tally = evaluator.tally(simulation._replace(numbers=numbers), excerpt, passes=1)
        at_mean = tally.part(runs=slice(mean_runs)).worst()
        costs = tally.by_run(at_mean.years) @ rule.measure_costs(evaluator)
        if (excess := (costs - costs[partners])[mean_runs:]).any():
            strategy = strategy.tell(noise, excess, _COVARIANCE_RATE)
        rule = stepped(rule, evaluator.errors(at_mean.upper))._replace(shape=strategy.mean)

    outcomes = []
    for _ in range(_BALANCING_ROUNDS):
        outcomes.append(outcome := evaluator.judge(with_rule(rule), excerpt))
        rule = stepped(rule, outcome.errors)
        if outcome.passes and abs(rule.capacity / outcome.design.rule.capacity - 1) < _BALANCED:
            break
    return best_of(*outcomes).design


@functools.lru_cache(maxsize=2)
def _solved(evaluator: Evaluator, *weights: tuple[float, ...]) -> tuple[NodeValues, Any, Any, Any]:
    """The nodes' values, their chances of success, the top log price, and the day's rhythm.

    `weights` are the backlog weights and the drop weights. The rhythm is the energy that a steady
    load has stored by each time of day, if the mean day's harvest just covers it: (contexts,).
    """
    problem, (backlog, drop) = evaluator.problem, np.asarray(weights, np.float32)
    env = dataclasses.replace(problem.env, backlog_weight=backlog, drop_weight=drop)
    load = evaluator.demand.energy.sum() + float(env.battery.idle_energy)
    period, contexts = env.harvest.cycle(), priced.harvest_contexts(env)
    mean_day = problem.sunlight(problem.first_tilt, False, 0.0).reshape(-1, period).mean(0)
    stored = np.cumsum(mean_day / mean_day.mean() - 1)
    middle_slots = (2 * np.arange(contexts) + 1) * period // (2 * contexts)  # of each context
    rhythm = (stored - stored.mean())[middle_slots]
    return *jax.device_get(_solve(env, evaluator.demand.counts)), (load * rhythm).astype(np.float32)


@jax.jit
def _solve(env: Env, counts: NodeCounts) -> tuple[NodeValues, Array, Array]:
    """The nodes' values, their chances of success, and the log price at which none would send."""
    top = jnp.log(node_values.price_scales(env, counts).max())
    return node_values.solve(env, counts, NodeValues.zeros(env)), counts.success, top
