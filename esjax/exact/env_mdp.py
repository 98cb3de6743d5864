"""The paper's system as an `Mdp`, with its own fast sweep."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np

from esjax.exact import bellman, factored_mdp, sweeps, value_iteration
from esjax.exact.factored_mdp import Layout
from esjax.exact.lasting_modes import LastingModes
from esjax.exact.markov_chain import Kronecker, MarkovChain
from esjax.exact.mdp import Mdp, Table
from esjax.exact.policy_moves import policy_moves
from esjax.exact.value_iteration import AnyArray, span
from esjax.interface.objective import Objective
from esjax.model.environment import Env
from esjax.policies.base import Policy, SystemSizes
from esjax.policies.table import TablePolicy

_PASSING_SWEEPS = 1000  # contexts that pass add no cost, but get so long to find good actions too


class EnvMdp(Mdp):
    """Arrays over states are in the order of the environment's `Layout`.

    The factors charge an age one slot early (see `node_weights`), so the values leave out the
    present slot's cost of the ages. That is 0 at the start.
    """

    system: Env
    floor = 0.0

    def __init__(self, env: Env, objective: Objective) -> None:
        self.system, self.objective, self.layout = env, objective, Layout.of(env)
        self.size, self.unit = self.layout.size, float(env.cost_unit) * objective.weight
        self.is_small = self.size <= sweeps.NUMPY_STATES
        self._charge = int(env.battery.initial_energy)
        self.start = (env.energy_buffer - self._charge) * math.prod(self.layout.shape[2:])
        self.weights = factored_mdp.node_weights(env)[0].astype(np.float64)
        early = np.where(env.is_age, objective.factor * self.weights, self.weights)
        self._outcomes = factored_mdp.all_outcomes(env)
        self._factors = factored_mdp.all_factors(
            dataclasses.replace(env, backlog_weight=early), self._outcomes
        )

    @functools.cached_property
    def states(self) -> np.ndarray | None:
        return factored_mdp.possible_states(self.layout, self._outcomes, self._charge)

    @functools.cached_property
    def _modes(self) -> LastingModes:
        return LastingModes(self.layout, self._outcomes)

    @functools.cached_property
    def _sweep(self) -> sweeps.Sweep:
        # The discount is folded into one factor's matrix, where it costs no pass over the states.
        harvest, *others = self._factors
        harvest = harvest._replace(matrix=self.objective.factor * harvest.matrix)
        return sweeps.Sweep(self.system, self.layout, [harvest, *others])

    def residual(self, values: AnyArray, spare: AnyArray | None = None) -> AnyArray:
        return self._levelled(self._sweep(values, spare))

    def greedy(self, values: AnyArray) -> tuple[AnyArray, TablePolicy]:
        residual, actions = self._sweep.greedy(values)
        sizes = SystemSizes.of(self.system, memory=True)
        return self._levelled(residual), TablePolicy(sizes, jnp.asarray(actions), complete=True)

    def _levelled(self, residual: AnyArray) -> AnyArray:
        return self._modes.levelled(residual) if self.objective.is_mean else residual

    def chain(self, policy: Policy, quick: bool = False) -> tuple[MarkovChain, np.ndarray]:
        moves = policy_moves(self.system, policy, self.layout)
        chain = MarkovChain(moves, Kronecker([x.matrix for x in self._factors]), self.start, quick)
        zeros = np.zeros(self.size)
        after = chain.expect_move(bellman.add_costs(zeros, self._factors))
        return chain, np.maximum(bellman.residual(after, zeros, self._factors[0]), 0)

    def mean_bounds(
        self, residual: AnyArray, policy: Table, sweeps: int, width: float
    ) -> tuple[float, float]:
        """The upper bound counts only the states that the policy reaches.

        With constant arrivals, a queue that is once long may stay so, at a mean cost of its own.
        """
        counted = self._modes.among(self.states) if sweeps > _PASSING_SWEEPS else self.states
        lower, upper = span(residual, counted)
        if self.is_small:
            reached = self.chain(policy)[0].reached
            upper = span(residual, reached if counted is None else reached & counted)[1]
        return lower, upper

    def rounding_error(self, values: AnyArray, cost: float) -> float:
        counted = self._modes.among(self.states) if self.objective.is_mean else self.states
        error = value_iteration.rounding_error(values, cost, len(self._factors), counted)
        if self.objective.is_mean and self._modes.are_several:
            error += self._modes.rounding_error(self._sweep(values))
        return error

    def to_table(self, values: np.ndarray) -> np.ndarray:
        return self.layout.to_table(values)

    def from_table(self, table: np.ndarray) -> np.ndarray:
        return self.layout.from_table(table)

    def placed(self, values: AnyArray, dtype: type) -> AnyArray:
        return jnp.array(values, dtype) if self._sweep.on_device else np.array(values, dtype)

    def final_values(self) -> np.ndarray:
        """They give back what the last slot charged for the ages after it."""
        costs = (self.weights[node] * self.layout.queue(node) for node in self.system.age_nodes)
        return -sum(costs, np.zeros(self.size))
