"""Tuning a policy for one panel: the nodes' weights, and the shape of the price.

Each target has a multiplier, which sets the weights and grows while that target is further from
being met than the others. The shape follows an evolution strategy on the weighted cost, and the
battery moves to where the targets are just met.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from esjax.learn.evolution import EvolutionStrategy
from esjax.model.arrivals.process import Process
from esjax.sizing import simulation
from esjax.sizing.calendar import Calendar
from esjax.sizing.demand import Demand
from esjax.sizing.priced_family import Pricing, Shape
from esjax.sizing.simulation import Designs, Fleet
from esjax.sizing.specification import SizingProblem

# In deviations of one run. It is twice what a confirmation asks for, so that few fail by chance.
_MARGIN = 4 / simulation.SIZE**0.5
_START, _SPREAD = Shape(0.0, 3.0, -0.3, 0.0), Shape(0.4, 0.7, 0.15, 0.2)
_RESHAPING = 0.25
_SETTLING = 5  # rounds, and as many more while any target lags by more than the next
_BALANCED = 0.15
# Pairs of opposite steps. Each is compared with the present shape on the same arrivals.
_PAIRS = simulation.SIZE // 3
_TIGHTEST = 1e-4  # a limit below this is weighted as this
_REACH = 7.0  # of a multiplier's logarithm, from where it began
_PATIENCE = 0.02  # with no limit on delay, a queue that stays full costs this share of losing all


class Tuned(NamedTuple):
    """A policy, and the battery that it was tuned for."""

    multipliers: np.ndarray  # (measures,) logarithms, from where they begin
    shape: np.ndarray  # of a `Shape`
    capacity: float

    @classmethod
    def first(cls, brief: SizingProblem, capacity: float) -> "Tuned":
        """Where a search from nothing begins."""
        return cls(np.zeros(len(brief.limits)), np.array(_START), capacity)

    def worths(self, brief: SizingProblem, demand: Demand) -> np.ndarray:
        """What a unit of each measure costs. At first, the energy at stake over its limit."""
        idle, whole = float(brief.env.battery.idle_energy), demand.energy.sum()
        stakes = np.hstack([whole, whole, idle + whole / 10, demand.energy, demand.energy])
        return stakes * np.exp(self.multipliers) / np.maximum(brief.limits, _TIGHTEST)

    def weights(self, brief: SizingProblem, demand: Demand) -> np.ndarray:
        """(2, nodes) each node's backlog weight and drop weight."""
        worths, rates = self.worths(brief, demand), demand.rates
        drop, backlog = worths[:2, None] / rates.sum() + worths[3:].reshape(2, -1) / rates
        waits = brief.env.link.buffers / rates
        backlog = backlog + _PATIENCE * drop / waits
        weights = np.stack([backlog, drop]) / np.average(drop + backlog * waits, weights=rates)
        return np.vectorize(lambda x: float(f"{x:.4g}"))(np.minimum(weights, 1e8))

    def designs(self, battery: np.ndarray | int, run: np.ndarray) -> Designs:
        """The policy, on these batteries."""
        return Designs(battery, self.capacity, Shape(*self.shape), False, run)


def tune(
    brief: SizingProblem,
    demand: Demand,
    harvest: Process,
    tuned: Tuned,
    key: Array,
    rounds: int,
    boldness: float,
    report: Callable[[], None],
) -> Tuned:
    """Goes on from `tuned`, with first steps that are `boldness` of those from nothing."""
    calendar = Calendar.of(brief.env.trace_length, brief.slot)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    strategy = EvolutionStrategy(tuned.shape, boldness * np.diag(_SPREAD))
    # One step for each multiplier, and the last for the battery.
    steps = boldness * np.append(np.full(len(brief.limits), 0.3), 0.15)
    # A target that was slack for the last panel may bind for this one.
    centred = tuned.multipliers - tuned.multipliers[np.isfinite(brief.limits)].max()
    tuned = tuned._replace(multipliers=np.maximum(centred, -_REACH / 2))
    errors, path, lags = np.zeros_like(steps), [], []
    for number in range(rounds + _SETTLING):
        # The last rounds leave the shape alone, so that the multipliers can settle on it.
        pairs = _PAIRS * (number < rounds - _SETTLING)
        noise = rng.standard_normal((pairs, len(_START)))
        noise, first = np.vstack([noise, -noise]), simulation.SIZE - 2 * pairs
        runs = np.r_[:first, :pairs, :pairs]
        shapes = strategy.ask(np.pad(noise, [(first, 0), (0, 0)]))
        designs = tuned.designs(round(tuned.capacity), runs + simulation.SIZE * number)
        designs = designs._replace(shape=Shape(*shapes.T))
        pricing = Pricing.of(brief, demand, tuned.weights(brief, demand))
        tally = Fleet(brief.env, harvest, pricing, designs, key).tally(calendar)

        present, worths = tally.runs(slice(first)), tuned.worths(brief, demand)
        worst = present.worst_year()[0], slice(None), np.arange(len(worths))
        costs = worths @ (tally.tops / np.maximum(tally.bottoms, 1))[worst]
        if (excess := (costs - costs[runs])[first:]).any():
            strategy = strategy.tell(noise, excess, _RESHAPING)

        last, errors = errors, _errors(present.ratios(brief.limits, _MARGIN), brief.limits, worths)
        growth = np.select([errors * last > 0, errors * last < 0], [1.3, 0.5], 1)
        steps = np.clip(steps * growth, 0.01, 1.5)
        change = steps * np.tanh(errors / 0.15)
        tuned = Tuned(
            np.clip(tuned.multipliers + change[:-1], -_REACH, _REACH),
            strategy.mean,
            float(np.clip(tuned.capacity * np.exp(change[-1]), 1, brief.batteries[-1])),
        )
        path.append(tuned)
        lags.append(np.append(errors[:-1], abs(errors[-1])))
        report()
        if number >= rounds - 1 and np.mean(lags[-3:], 0).max() < _BALANCED:
            break
    # The steps circle round the balance, so their mean is nearer to it than the last.
    multipliers, shape, capacity = (np.mean(x, 0) for x in zip(*path[-3:]))
    return Tuned(multipliers, shape, float(capacity))


def _errors(ratios: np.ndarray, limits: np.ndarray, worths: np.ndarray) -> np.ndarray:
    """In logarithms: how far each target is behind their weighted mean, and that mean."""
    limited, ratios = np.isfinite(limits), np.clip(ratios, 0.05, 20)
    shares = (np.maximum(limits, _TIGHTEST)[limited]) * worths[limited]
    common = np.average(ratios[limited], weights=shares)
    return np.log(np.append(np.where(limited, ratios / common, 1), common))
