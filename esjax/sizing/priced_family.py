"""The policies that the search chooses among: `decomposed`'s, from weights and a few numbers."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.learn.decomposed import node_values, parameterization
from esjax.learn.decomposed.node_values import NodeCounts, NodeValues
from esjax.model.environment import Env
from esjax.policies import priced
from esjax.policies.base import SystemSizes
from esjax.policies.priced import PricedPolicy, Tariff
from esjax.sizing.demand import Demand
from esjax.sizing.specification import SizingProblem


class Shape(NamedTuple):
    """How the price of energy follows the charge."""

    reserve: Any  # at 0, an empty battery has the price at which the last node stops sending
    log_slope: Any  # of the fall in the price's logarithm from empty to the capacity
    markup: Any  # as in `Tariff`
    sway: Any  # how much more is kept at dusk than at dawn


class Pricing(NamedTuple):
    """What all candidates with the same weights share."""

    plans: NodeValues
    success: Array
    top: Array  # () the logarithm of the price at which the last node stops sending
    rhythm: Array  # (contexts,) the energy that a steady load has stored by each time of day

    @classmethod
    def of(cls, brief: SizingProblem, demand: Demand, weights: Any) -> "Pricing":
        """Solves the nodes' MDPs for these backlog and drop weights."""
        backlog, drop = np.asarray(weights, np.float32)
        env = dataclasses.replace(brief.env, backlog_weight=backlog, drop_weight=drop)
        load = demand.energy.sum() + float(env.battery.idle_energy)
        own, success, top = jax.device_get(_plan(env, demand.counts))
        return cls(own, success, top, (load * _rhythm(brief)).astype(np.float32))

    def tariff(self, shape: Shape, capacity: Any) -> tuple[Tariff, Any]:
        """The tariff at a rhythm of 0, and what its level gains for each unit of the rhythm."""
        log_slope, none = np.clip(shape.log_slope, -2, 6), np.zeros_like(shape.markup)
        coordinates = Tariff(none, log_slope, shape.markup, none, none, log_slope)
        tariff = parameterization.tariff(coordinates, capacity, np)
        slope = -tariff.level_slope
        empty = self.top + shape.reserve * (1 + slope / 20) - shape.markup
        sway = shape.sway * slope / np.maximum(capacity, np.ptp(self.rhythm))
        return tariff._replace(level=empty - slope * priced.MIDDLE), sway

    def policy(self, env: Env, tariffs: Any, capacity: Any, max_weight: Any) -> PricedPolicy:
        """The policy with these tariffs, (contexts, 6)."""
        arrays = self.plans.values, self.success, self.plans.grid, tariffs, capacity, max_weight
        return PricedPolicy(SystemSizes.of(env), *arrays, priced.mode_counts(env), in_turn=True)

    def whole_policy(
        self, env: Env, shape: Shape, capacity: float, is_simple: bool
    ) -> PricedPolicy:
        """One candidate, with a tariff for each time of day."""
        tariff, sway = self.tariff(shape, capacity)
        columns = np.broadcast_arrays(*tariff._replace(level=tariff.level + sway * self.rhythm))
        tariffs = np.float32(np.stack(columns, 1))
        policy = self.policy(env, tariffs, np.float32(capacity), np.float32(is_simple - 1))
        return jax.tree.map(jnp.asarray, policy)


@jax.jit
def _plan(env: Env, counts: NodeCounts) -> tuple[NodeValues, Array, Array]:
    top = jnp.log(node_values.price_scales(env, counts).max())
    return node_values.solve(env, counts, NodeValues.zeros(env)), counts.success, top


def _rhythm(brief: SizingProblem) -> np.ndarray:
    period, contexts = brief.env.harvest.cycle(), priced.harvest_contexts(brief.env)
    stored = np.cumsum(brief.sunlight.reshape(-1, period).mean(0) / brief.sunlight.mean() - 1)
    return (stored - stored.mean())[(2 * np.arange(contexts) + 1) * period // (2 * contexts)]
