"""The paper's system as an `Mdp`, with its own fast sweep."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np

from esjax.exact import bellman, factored_mdp, value_iteration
from esjax.exact.contexts import Contexts
from esjax.exact.device_sweep import DeviceSweep
from esjax.exact.host_sweep import HostSweep
from esjax.exact.markov_chain import Bounds, Kronecker, MarkovChain
from esjax.exact.mdp import Mdp, Table
from esjax.exact.policy_moves import policy_moves
from esjax.exact.value_iteration import AnyArray, span
from esjax.interface.objective import Objective
from esjax.model.environment import Env
from esjax.policies.base import Policy, SystemSizes
from esjax.policies.table import TablePolicy, entry_dtype

NUMPY_STATES = 100_000  # up to this size, NumPy finishes before XLA would have compiled
_TRANSIENT_SWEEPS = 1000  # transient contexts add no cost, but count for so many sweeps


def random_nodes(env: Env) -> list[int]:
    """The nodes at which packet loss or stochastic rounding makes the bits that leave random."""
    link, success = env.link, factored_mdp.success_probabilities(env)
    return [
        node
        for node in range(env.num_nodes)
        if np.any(success[node] < 1) or np.any(link.level_bits[link.curves_of(node)] % 1)
    ]


class EnvMdp(Mdp):
    """Arrays over states are in the order of the environment's `Layout`.

    The factors charge an age one slot early (see `node_weights`), so the values leave out the
    present slot's cost of the ages. That is 0 at the start.
    """

    system: Env
    floor = 0.0

    def __init__(self, env: Env, objective: Objective) -> None:
        self.system, self.objective, self.layout = env, objective, factored_mdp.Layout.of(env)
        self.size, self.unit = self.layout.size, float(env.cost_unit) * objective.weight
        self.is_small = self.size <= NUMPY_STATES
        self._on_host = self.is_small or bool(random_nodes(env))
        self._charge = int(env.battery.initial_energy)
        # The start is at index 0 on every axis but that of the battery's headroom.
        self.start = (env.energy_buffer - self._charge) * math.prod(self.layout.shape[2:])
        self.weights = factored_mdp.node_weights(env)[0].astype(np.float64)
        # An age's cost belongs to the next slot, so it is discounted once.
        early_weights = np.where(env.is_age, objective.factor * self.weights, self.weights)
        self._laws = factored_mdp.all_outcomes(env)
        charged_early = dataclasses.replace(env, backlog_weight=early_weights)
        self._factors = factored_mdp.all_factors(charged_early, self._laws)

    @functools.cached_property
    def _contexts(self) -> Contexts:
        return Contexts(self.layout, self._laws, self._charge)

    @functools.cached_property
    def sweep(self) -> HostSweep | DeviceSweep:
        """The Bellman backup under the objective's discount."""
        # The discount is folded into one factor's matrix, where it costs no pass over the states.
        battery, *others = self._factors
        battery = battery._replace(matrix=self.objective.factor * battery.matrix)
        kind = HostSweep if self._on_host else DeviceSweep
        return kind(self.system, self.layout, [battery, *others])

    @property
    def states(self) -> np.ndarray | None:
        return self._contexts.possible

    @property
    def _has_several_optima(self) -> bool:
        """Whether the long-run mean depends on where the contexts end up."""
        return self.objective.is_mean and self._contexts.can_split

    def residual(self, values: AnyArray, spare: AnyArray | None = None) -> AnyArray:
        residual = self.sweep(values, spare, track=False).values
        return self._contexts.levelled(residual) if self._has_several_optima else residual

    def greedy(self, values: AnyArray) -> tuple[AnyArray, TablePolicy]:
        env, (residual, choice) = self.system, self.sweep(values, None, track=True)
        if self._has_several_optima:
            residual = self._contexts.levelled(residual)
        # A choice numbers the combinations of one amount from each node's menu.
        menus = [menu.astype(entry_dtype(env.energy_buffer)) for menu in env.link.menus]
        combinations = np.stack(np.meshgrid(*menus, indexing="ij"), -1).reshape(-1, len(menus))
        actions = combinations.take(self.layout.to_table(np.asarray(choice, np.int32)), axis=0)
        sizes = SystemSizes.of(env, memory=True)
        return residual, TablePolicy(sizes, jnp.asarray(actions), complete=True)

    def chain(self, policy: Policy, quick: bool = False) -> tuple[MarkovChain, np.ndarray]:
        moves, zeros = policy_moves(self.system, policy, self.layout), np.zeros(self.size)
        chain = MarkovChain(moves, Kronecker([x.matrix for x in self._factors]), self.start, quick)
        # With values of 0, the residual of the policy's own backup is the cost of a slot. It takes
        # back the battery's charge for energy that was spent earlier, which may round below 0.
        after = moves @ bellman.add_costs(zeros, self._factors)
        return chain, np.maximum(bellman.residual(after, zeros, self._factors[0]), 0)

    def mean_bounds(self, residual: AnyArray, policy: Table, sweeps: int, width: float) -> Bounds:
        """The residual's span, whose upper end counts only the states that the policy reaches.

        With constant arrivals, a queue that is once long may stay so, at a mean cost of its own.
        """
        counted = self._contexts.lasting if sweeps > _TRANSIENT_SWEEPS else self.states
        lower, upper = span(residual, counted)
        if self.is_small:
            chain, _ = self.chain(policy)
            _, upper = span(residual, chain.reached if counted is None else chain.reached & counted)
        return lower, upper

    def rounding_error(self, values: AnyArray, cost: float) -> float:
        counted = self._contexts.lasting if self.objective.is_mean else self.states
        error = value_iteration.rounding_error(values, cost, len(self._factors), counted)
        if self._has_several_optima:
            error += self._contexts.rounding_error(self.sweep(values, None, track=False).values)
        return error

    def to_table(self, values: np.ndarray) -> np.ndarray:
        return self.layout.to_table(values)

    def from_table(self, table: np.ndarray) -> np.ndarray:
        return self.layout.from_table(table)

    def placed(self, values: AnyArray, dtype: type) -> AnyArray:
        return np.array(values, dtype) if self._on_host else jnp.array(values, dtype)

    def final_values(self) -> np.ndarray:
        """Minus the cost of the ages in each state, which the last slot charged in advance."""
        costs = (self.weights[node] * self.layout.queue(node) for node in self.system.age_nodes)
        return -sum(costs, np.zeros(self.size))
