"""Tuning the priced policy of `decomposed`: the nodes' weights, and the shape of the price.

Each target has a Lagrange multiplier, which sets the weights and grows while that target is further
from being met than the others. The shape follows an evolution strategy on the weighted cost, and
the battery moves to where the worst target is just met.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays.indexing import lookup
from esjax.judging.simulation import RUNS, Controller, Start
from esjax.learn.decomposed import node_values, parameterization
from esjax.learn.decomposed.node_values import NodeCounts, NodeValues
from esjax.learn.evolution import EvolutionStrategy
from esjax.model.environment import Env, State
from esjax.policies import priced
from esjax.policies.base import SystemSizes
from esjax.policies.priced import PricedPolicy, Tariff
from esjax.sizing.evaluation import Design, Evaluator, best_of
from esjax.sizing.steps import SignSteps


class PriceShape(NamedTuple):
    """How the price of energy follows the charge and the time of day."""

    reserve: Any  # at 0, an empty battery has the price at which the last node stops sending
    log_slope: Any  # of the fall in the price's logarithm from empty to the capacity
    markup: Any  # as in `Tariff`
    sway: Any  # how much more charge is kept at dusk than at dawn


_ROUNDS = 24  # of the evolution strategy
_BALANCING_ROUNDS = 12  # the most further rounds, in which only multipliers and battery move
_FIRST_SHAPE, _FIRST_SPREAD = PriceShape(0.0, 3.0, -0.3, 0.0), PriceShape(0.4, 0.7, 0.15, 0.2)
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
    shape: np.ndarray  # the fields of a `PriceShape`
    capacity: float

    @property
    def family(self) -> str:
        """What reports call the policy."""
        return "priced"

    def measure_costs(self, evaluator: Evaluator) -> np.ndarray:
        """Each measure's weight in the Lagrangian: multiplier * energy at stake / limit."""
        energy, targets = evaluator.demand.energy, evaluator.problem.targets
        stakes = np.array(
            [energy.sum() if x.node is None else energy[x.node] for x in targets.measures]
        )
        is_outage = [x.name == "outage" for x in targets.measures]
        idle = float(evaluator.problem.env.battery.idle_energy)
        stakes = np.where(is_outage, idle + _OUTAGE_STAKE * stakes, stakes)
        return stakes * np.exp(self.multipliers) / np.maximum(targets.limits, _TIGHTEST)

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
        waits = evaluator.problem.env.link.buffers / rates
        backlog += _PATIENCE * drop / waits
        scaled = np.stack([backlog, drop]) / np.average(drop + backlog * waits, weights=rates)
        return np.vectorize(lambda x: float(f"{x:.4g}"))(np.minimum(scaled, _MAX_WEIGHT))

    def controller(self, evaluator: Evaluator, shapes: np.ndarray | None = None) -> Controller:
        """The policy as the simulation takes it, with a row of `shapes` for each run if given."""
        solved = self._solved_nodes(evaluator)
        shapes = np.tile(self.shape, (RUNS, 1)) if shapes is None else shapes
        capacity = np.full(RUNS, self.capacity)
        own = jax.tree.map(np.float32, (*solved.tariff(PriceShape(*shapes.T), capacity), capacity))
        return Controller(_at_time_of_day, solved, own)

    def policy(self, evaluator: Evaluator, env: Env) -> PricedPolicy:
        """The policy for the system with the design's own battery."""
        solved = self._solved_nodes(evaluator)
        tariff, sway = solved.tariff(PriceShape(*self.shape), self.capacity)
        columns = np.broadcast_arrays(*tariff._replace(level=tariff.level + sway * solved.rhythm))
        policy = solved.policy(env, np.float32(np.stack(columns, 1)), np.float32(self.capacity))
        return jax.tree.map(jnp.asarray, policy)

    def _solved_nodes(self, evaluator: Evaluator) -> "_SolvedNodes":
        return _solved_nodes(evaluator, tuple(map(tuple, self.weights(evaluator))))


def tune(evaluator: Evaluator, design: Design, excerpt: Start | None) -> Design:
    """Tunes a priced rule for a design's panel, together with a battery that is no larger.

    The shape is tuned first, on new arrivals in each round. The multipliers and the battery then
    settle on the runs that judge a design, and the best design of those rounds is returned.
    """
    measures, most = len(evaluator.unlimited), design.battery
    rule = PricedRule(np.zeros(measures), np.array(_FIRST_SHAPE), float(most))
    rng = np.random.default_rng(evaluator.problem.seed)
    strategy = EvolutionStrategy(rule.shape, np.diag(_FIRST_SPREAD))
    sizes = np.array([*[_MULTIPLIER_STEP] * measures, _BATTERY_STEP])
    steps = SignSteps(sizes, _LEAST_STEP, _MOST_STEP)

    def with_rule(rule: PricedRule) -> Design:
        return design._replace(battery=round(rule.capacity), rule=rule)

    def stepped(rule: PricedRule, errors: np.ndarray) -> PricedRule:
        change = steps.change(_balance(evaluator, errors, rule.measure_costs(evaluator)))
        return rule._replace(
            multipliers=np.clip(rule.multipliers + change[:-1], -_MAX_MULTIPLIER, _MAX_MULTIPLIER),
            capacity=float(np.clip(rule.capacity * np.exp(change[-1]), 1, most)),
        )

    unchanged = RUNS - 2 * _PAIRS
    partners = np.r_[:unchanged, :_PAIRS, :_PAIRS]
    # Each round takes one of the conditions, so that the shape comes to suit them all.
    for condition in itertools.islice(itertools.cycle(evaluator.required.cases(True)), _ROUNDS):
        noise = rng.standard_normal((_PAIRS, len(rule.shape)))
        noise = np.vstack([noise, -noise])
        controller = rule.controller(
            evaluator, strategy.ask(np.pad(noise, [(unchanged, 0), (0, 0)]))
        )
        simulation = evaluator.simulation(with_rule(rule), condition, controller)
        numbers = partners + RUNS * rng.integers(_FIRST_FRESH, 2**24)
        tally = evaluator.tally(simulation._replace(numbers=numbers), excerpt, passes=1)
        present = tally.of_runs(slice(unchanged)).worst()
        costs = tally.by_run(present.years) @ rule.measure_costs(evaluator)
        if (excess := (costs - costs[partners])[unchanged:]).any():
            strategy = strategy.tell(noise, excess, _COVARIANCE_RATE)
        rule = stepped(rule, evaluator.errors(present.upper))._replace(shape=strategy.mean)

    seen = []
    for _ in range(_BALANCING_ROUNDS):
        seen.append(outcome := evaluator.judge(with_rule(rule), excerpt))
        rule = stepped(rule, outcome.errors)
        if outcome.passes and abs(rule.capacity / outcome.design.rule.capacity - 1) < _BALANCED:
            break
    return best_of(*seen).design


def _balance(evaluator: Evaluator, errors: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The errors that drive the multipliers and the battery.

    A multiplier follows its target's error less the weighted mean of all errors. The battery, which
    comes last, follows the worst error.
    """
    limited, limits = evaluator.problem.targets.limited, evaluator.problem.targets.limits
    shares = np.maximum(limits[limited], _TIGHTEST) * costs[limited]
    lags = np.zeros_like(errors)
    lags[limited] = errors[limited] - np.log(np.average(np.exp(errors[limited]), weights=shares))
    return np.r_[lags, errors.max() + _AIM]


class _SolvedNodes(NamedTuple):
    """The solved single-node MDPs, which all candidates with the same weights share."""

    nodes: NodeValues
    success: Array
    top: Array  # () the logarithm of the price at which the last node stops sending
    rhythm: Array  # (contexts,) the energy that a steady load has stored by each time of day

    def tariff(self, shape: PriceShape, capacity: Any) -> tuple[Tariff, Any]:
        """The tariff at a rhythm of 0, and what its level gains for each unit of the rhythm."""
        log_slope, none = np.clip(shape.log_slope, -2, 6), np.zeros_like(shape.markup)
        coordinates = Tariff(none, log_slope, shape.markup, none, none, log_slope)
        tariff = parameterization.tariff(coordinates, capacity, np)
        slope = -tariff.level_slope
        empty = self.top + shape.reserve * (1 + slope / 20) - shape.markup
        sway = shape.sway * slope / np.maximum(capacity, np.ptp(self.rhythm))
        return tariff._replace(level=empty - slope * priced.MIDDLE), sway

    def policy(self, env: Env, tariffs: Any, capacity: Any) -> PricedPolicy:
        """The policy with these tariffs: (contexts, 6)."""
        arrays = self.nodes.values, self.success, self.nodes.grid, tariffs, capacity, _NO_MAX_WEIGHT
        return PricedPolicy(SystemSizes.of(env), *arrays, priced.mode_counts(env), in_turn=True)


@functools.lru_cache(maxsize=2)
def _solved_nodes(evaluator: Evaluator, weights: tuple[tuple[float, ...], ...]) -> _SolvedNodes:
    """Solves the nodes' MDPs for these backlog and drop weights."""
    problem, (backlog, drop) = evaluator.problem, np.asarray(weights, np.float32)
    env = dataclasses.replace(problem.env, backlog_weight=backlog, drop_weight=drop)
    load = evaluator.demand.energy.sum() + float(env.battery.idle_energy)
    period, contexts = env.harvest.cycle(), priced.harvest_contexts(env)
    mean_day = problem.sunlight(problem.first_tilt, False, 0.0).reshape(-1, period).mean(0)
    stored = np.cumsum(mean_day / mean_day.mean() - 1)
    rhythm = (stored - stored.mean())[(2 * np.arange(contexts) + 1) * period // (2 * contexts)]
    nodes, success, top = jax.device_get(_solve(env, evaluator.demand.counts))
    return _SolvedNodes(nodes, success, top, (load * rhythm).astype(np.float32))


@jax.jit
def _solve(env: Env, counts: NodeCounts) -> tuple[NodeValues, Array, Array]:
    top = jnp.log(node_values.price_scales(env, counts).max())
    return node_values.solve(env, counts, NodeValues.zeros(env)), counts.success, top


def _at_time_of_day(env: Env, state: State, solved: _SolvedNodes, own: Any) -> PricedPolicy:
    """One run's policy, with the single tariff that applies in this slot."""
    tariff, sway, capacity = own
    level = tariff.level + sway * lookup(solved.rhythm, priced.harvest_context(env, state))
    return solved.policy(env, jnp.stack(tariff._replace(level=level))[None], capacity)
