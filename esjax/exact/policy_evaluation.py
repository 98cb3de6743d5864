"""Policy evaluation: the average cost g of a given policy, with no sampling noise.

It solves the Poisson equation g + V = c + P V of the policy's Markov chain by relative value
iteration. P is never formed: it is a sparse matrix for the transmissions, followed by the factors
of the arrivals.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks, memory
from esjax.arrays.checks import ConvergenceWarning
from esjax.arrays.indexing import digits
from esjax.arrays.memory import check_fits
from esjax.exact import bellman, factored_mdp
from esjax.exact.factored_mdp import Factor, Layout
from esjax.exact.options import success_probabilities, transmission_outcomes
from esjax.exact.value_iteration import NEGLIGIBLE, iterate
from esjax.model.actions import splits
from esjax.model.environment import Env
from esjax.policies.base import Policy, check_single_policy
from esjax.policies.greedy import Greedy
from esjax.policies.table import CombinedPolicy, RandomizedTablePolicy, TablePolicy
from esjax.policies.tabulation import tabulate
from esjax.policies.user import as_policy

STATE_BYTES = 160  # the memory that an evaluation takes for each state
_PIECE = 2**20  # pairs of state and action that are worked on at a time
_PATIENCE = 300  # sweeps, after which the transient states are left out
_QUICK_BYTES = 3 * 10**8
_REMEDY = "use esjax.evaluate"


class ActionDistribution(NamedTuple):
    """The actions that a policy may take in some states, and their probabilities."""

    state: np.ndarray  # (states,) flat, in the order of a policy table
    action: np.ndarray  # (states or 1, options, nodes)
    probability: np.ndarray  # (states, options)


def exact_cost(env: Env, policy: Any, *, rtol: float = 1e-7) -> float:
    """The exact long-run cost from the start, of any deterministic policy without memory.

    `Greedy` and the tables of Q-learning and combined nodes are taken too, though they are random.
    Every random split is listed, so for `Greedy` it reaches about three nodes. If the chain mixes
    too slowly to meet the tolerance, a `ConvergenceWarning` gives the bounds.

    Args:
      env: a single environment.
      policy: a single policy.
      rtol: the cost is found to within this share of itself, or 1e-9 of the least cost weight.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> round(esjax.exact_cost(env, esjax.Greedy()), 2)
      3.65
    """
    rtol = checks.reals("rtol", rtol, ndim=0, above=True)
    low, high = cost_bounds(env, policy, rtol)
    if high - low > _tolerance(env, rtol, low):
        message = f"exact_cost did not converge; the cost is in [{low:.6g}, {high:.6g}]"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return max((low + high) / 2, 0.0)


def cost_bounds(env: Env, policy: Policy, rtol: float, quick: bool = False) -> tuple[float, float]:
    """Bounds on the cost. If `quick`, it refuses a large chain and stops within seconds."""
    layout = factored_mdp.checked_layout(env, STATE_BYTES, _REMEDY)
    if not isinstance(policy, Greedy | TablePolicy | CombinedPolicy):
        policy = tabulate(policy, env, _REMEDY)
    check_single_policy(as_policy(policy, env))
    with memory.at_most(_QUICK_BYTES if quick else None):
        chain = PolicyChain(env, policy, layout, factored_mdp.all_factors(env))
    return chain.average_cost(chain.factors, rtol, _tolerance(env, rtol, 0), quick)


def _tolerance(env: Env, rtol: float, cost: float) -> float:
    return max(rtol * cost, NEGLIGIBLE * float(env.cost_unit))


class PolicyChain:
    """The Markov chain that a policy induces.

    Sending takes `state[k]` to the post-decision state `after[k]` with `probability[k]`. The
    arrivals then act through the factors.
    """

    def __init__(self, env: Env, policy: Policy, layout: Layout, factors: list[Factor]) -> None:
        self.layout, self.factors = layout, factors
        place = layout.to_table(np.arange(layout.size, dtype=np.int64))
        actions = _policy_actions(env, policy, place.shape)
        parts = [_post_decision_transitions(env, x, place) for x in actions]
        self.state, self.after, self.probability = map(np.concatenate, zip(*parts))
        self.start = place.flat[int(env.battery.initial_energy)]

    def average_cost(
        self, factors: list[Factor], rtol: float, atol: float, quick: bool = False
    ) -> tuple[float, float]:
        """Bounds on the long-run mean of these factors' costs, within a tolerance if time allows.

        The factors must have the chain's own matrices.
        """

        def residual(values: np.ndarray, spare: Any) -> np.ndarray:
            means = bellman.post_decision_values(values, factors, np)
            means = np.bincount(self.state, means[self.after] * self.probability, len(values))
            return bellman.residual(means, values, factors[0])

        most = int(np.clip(4e9 // len(self.state), 1000, 50_000)) // (10 if quick else 1)
        iterates = iterate(residual, np.zeros(self.layout.size), reached := self.reached())
        for sweep in range(most):
            _, low, high, *_ = next(iterates)
            if high - low <= max(rtol * low, atol):
                break
            # A trap that is rarely entered, such as a deadlock, keeps the bounds apart for long.
            if sweep == _PATIENCE and (recurrent := self.recurrent(reached)).sum() < reached.sum():
                iterates = iterate(residual, np.zeros(self.layout.size), recurrent)
        return float(low), float(high)

    def recurrent(self, states: np.ndarray) -> np.ndarray:
        """The closed classes within a flat mask. They alone decide the long-run cost."""
        found, left = np.zeros_like(states), states.copy()
        while left.any():
            candidates = left
            while candidates.any():
                ahead = self.reached(state := int(np.flatnonzero(candidates)[-1]))
                behind = self._leading_to(state)
                candidates = ahead & ~behind
            found, left = found | ahead, left & ~behind
        return found

    def _leading_to(self, target: int) -> np.ndarray:
        seen, count = np.arange(self.layout.size) == target, 0
        while count < (count := seen.sum()):
            chances = seen.astype(np.float64)
            for factor in reversed(self.factors):
                chances = bellman.expect_factor(chances, factor.matrix, np)
            seen[self.state[chances[self.after] > 0]] = True
        return seen

    def reached(self, start: int | None = None) -> np.ndarray:
        """A flat mask of the states that can follow a state: by default, the initial one."""

        def transmit(mask: np.ndarray) -> np.ndarray:
            return np.bincount(self.after[mask[self.state]], minlength=len(mask)) > 0

        matrices = [factor.matrix for factor in self.factors]
        return factored_mdp.reachable(
            matrices, self.start if start is None else start, transmit
        ).ravel()


def _policy_actions(
    env: Env, policy: Policy, shape: tuple[int, ...]
) -> Iterator[ActionDistribution]:
    """The policy's actions in all states, a piece at a time. `shape` is that of a policy table."""
    states = np.arange(math.prod(shape))
    if isinstance(policy, RandomizedTablePolicy):
        both = np.stack([policy.actions, policy.alternative], -2)
        both = np.broadcast_to(both, (*shape, *both.shape[-2:])).reshape(len(states), 2, -1)
        chances = np.array([1 - float(policy.chance), float(policy.chance)])
        for piece in _pieces(states, 2):
            yield ActionDistribution(piece, both[piece], np.tile(chances, (len(piece), 1)))
        return
    if isinstance(policy, TablePolicy):
        table = np.broadcast_to(policy.actions, (*shape, env.num_nodes)).reshape(len(states), -1)
        for piece in _pieces(states[table[:, 0] >= 0], 1):
            yield ActionDistribution(piece, table[piece, None], np.ones((len(piece), 1)))
        states = states[table[:, 0] < 0]

    # In the remaining states, the policy picks a total and splits it at random, unit by unit.
    link, (context, *queues, energy) = env.link, np.indices(shape, sparse=True)
    curves = [first + x for first, x in zip(link.first, digits(context, link.states))]
    senders = _senders_only(env, curves, queues)
    spend = np.minimum(energy, sum(link.need[pair] for pair in zip(curves, senders)))
    greedy: Any = True
    if isinstance(policy, CombinedPolicy):
        totals = np.asarray(policy.totals)
        totals = totals[context % len(totals), sum(queues), energy]
        totals, greedy = totals.clip(max=link.most_spent), totals < 0
        spend = np.where(greedy, spend, totals * ((sum(senders) > 0) | (len(queues) == 1)))
    spend, greedy = (np.broadcast_to(x, shape).ravel() for x in (spend, greedy))
    by_need = isinstance(policy, Greedy) and policy.split == "requirement"
    priority = np.log(np.asarray(env.priority, float))

    others, branches = env.num_nodes - 1, (1 + link.is_random + (env.channels is not None))
    counts = enumerate(np.bincount(spend[states]).tolist())
    pairs = sum(count * math.comb(units + others, others) for units, count in counts)
    what = f"the policy's {checks.magnitude(pairs)} random splits"
    check_fits("policy", what, 64 * pairs * branches**env.num_nodes, _REMEDY)
    for units in np.unique(spend[states]).tolist():
        first = splits([np.arange(units + 1)] * others, units)
        actions = np.column_stack([first, units - first.sum(1)])
        for piece in _pieces(states[spend[states] == units], len(actions)):
            context, *held, _ = np.unravel_index(piece, shape)
            own_curves = link.first + digits(context, link.states).T
            at = own_curves, np.stack(_senders_only(env, own_curves.T, held), 1)
            with np.errstate(divide="ignore"):
                logs = np.log(at[1])
            own = np.where(link.need[at] > 0, link.log_need[at] if by_need else logs, -np.inf)
            logs = np.where(greedy[piece, None], own + priority, logs)
            spent = _within_peaks(env, actions, at)
            yield ActionDistribution(piece, spent, _multinomial(actions, logs))


def _senders_only(env: Env, curves: Any, queues: Any) -> Any:
    """Each node's queue, or 0 where it gets no turn, as in `multinomial.senders_only`."""
    if env.max_senders is None:
        return queues
    priorities = np.broadcast_to(env.priority, env.num_nodes)
    scores = [
        np.float32(queue) * priority * (env.link.need[curve, queue] > 0)
        for curve, queue, priority in zip(curves, queues, priorities)
    ]
    ahead = (
        sum(x >= own if j < i else x > own for j, x in enumerate(scores))
        for i, own in enumerate(scores)
    )
    return [queue * (count < env.max_senders) for queue, count in zip(queues, ahead)]


def _within_peaks(env: Env, actions: np.ndarray, at: Any) -> np.ndarray:
    """Cuts splits down to the nodes' peaks and passes on the excess, as `multinomial.share` does.

    `at` indexes the link's tables with each node's curve and queue.
    """
    if not env.link.has_peak:
        return actions[None]
    kept = np.minimum(actions, env.link.peaks)[None]
    short = np.maximum(env.link.need[at][:, None] - kept, 0)
    spare = (actions - kept).sum(2, keepdims=True)
    return kept + np.clip(spare - short.cumsum(2) + short, 0, short)


def _pieces(states: np.ndarray, options: int) -> list[np.ndarray]:
    size = max(1, _PIECE // options)
    return [states[start : start + size] for start in range(0, len(states), size)]


def _multinomial(actions: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """The multinomial probability of each split in each state, (states, splits)."""
    log_weights = np.maximum(log_weights, -1e30)
    log_weights -= log_weights.max(1, keepdims=True)
    log_shares = log_weights - np.log(np.exp(log_weights).sum(1, keepdims=True))
    units = int(actions[0].sum())
    log_factorial = np.cumsum(np.log(np.maximum(np.arange(units + 1), 1)))
    return np.exp(log_factorial[units] - log_factorial[actions].sum(1) + log_shares @ actions.T)


def _post_decision_transitions(env: Env, choices: ActionDistribution, place: np.ndarray) -> Any:
    """The sparse entries (state, post-decision state, probability), with duplicates summed.

    `place` maps the axes of a policy table to flat indices in the layout.
    """
    context, *queues, energy = (x[:, None] for x in np.unravel_index(choices.state, place.shape))
    link, success, branches = env.link, success_probabilities(env), []
    channels, turns = digits(context, link.states), env.max_senders or env.num_nodes
    for node, (queue, asked) in enumerate(zip(queues, np.moveaxis(choices.action, -1, 0))):
        used = np.clip(asked * (turns > 0), 0, np.minimum(energy, link.peaks[node]))
        turns = turns - (asked > 0)
        energy, through = energy - used, success[node][channels[node]]
        entry = link.first[node] + channels[node], used.clip(max=link.mean_bits.shape[1] - 1)
        outcomes = transmission_outcomes(link.mean_bits[entry], through, queue, np)
        branches.append([(queue - sent, chance) for sent, chance in zip(*outcomes) if chance.any()])
    pairs, chances = [], []
    for branch in itertools.product(*branches):
        backlog, chance = zip(*branch)
        after = place[(context, *backlog, energy)]
        pairs.append((place.ravel()[choices.state][:, None] * place.size + after).ravel())
        chances.append(functools.reduce(np.multiply, chance, choices.probability).ravel())
    merged, which = np.unique(np.concatenate(pairs), return_inverse=True)
    probability = np.bincount(which, np.concatenate(chances))
    return (*np.divmod(merged[probability > 0], place.size), probability[probability > 0])
