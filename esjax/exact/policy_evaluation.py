"""The long-run cost of a given policy, without sampling noise."""

import functools
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.arrays.checks import ConvergenceWarning
from esjax.arrays.indexing import digits
from esjax.arrays.memory import check_fits
from esjax.exact import bellman, factored_mdp
from esjax.exact.factored_mdp import Factor, Layout
from esjax.exact.value_iteration import NEGLIGIBLE, iterate
from esjax.model.actions import splits
from esjax.model.environment import Env
from esjax.policies.base import Policy
from esjax.policies.greedy import Greedy
from esjax.policies.table import CombinedPolicy, TablePolicy
from esjax.policies.user import as_policy

_PIECE = 2**20  # pairs of state and action that are worked on at a time
_REMEDY = "use esjax.evaluate"


class Choices(NamedTuple):
    """Actions that a policy takes in some states."""

    state: np.ndarray  # (states,) flat, in the order of a policy table
    action: np.ndarray  # (states or 1, options, nodes)
    probability: np.ndarray  # (states, options)


def exact_cost(env: Env, policy: Policy, *, rtol: float = 1e-7) -> float:
    """The long-run cost from the start, of greedy or a table or combined-nodes policy.

    It is found to within `rtol` of itself, or 1e-9 of the least cost weight. If the chain mixes too
    slowly for that, a `ConvergenceWarning` gives the bounds.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> round(esjax.exact_cost(env, esjax.Greedy()), 2)
      3.65
    """
    layout = factored_mdp.checked_layout(env, 160, _REMEDY)
    rtol = checks.reals("rtol", rtol, ndim=0, above=True)
    if not isinstance(policy, Greedy | TablePolicy | CombinedPolicy):
        raise checks.InputError(
            f"policy: must be greedy, a table or combined nodes to have an exact cost; {_REMEDY}"
        )
    if as_policy(policy, env).batch_shape:
        raise checks.InputError("policy: is a batch; pick one, as in policy[0]")
    chain = Chain(env, policy, layout, factored_mdp.sources(env, factored_mdp.all_outcomes(env)))
    most = int(np.clip(4e9 // len(chain.state), 1000, 50_000))
    floor = NEGLIGIBLE * float(env.cost_unit)
    iterates = iterate(chain.residual, np.zeros(layout.size), chain.reached())
    for _, low, high, *_ in itertools.islice(iterates, most):
        if high - low <= max(rtol * low, floor):
            break
    else:
        message = f"exact_cost did not converge; the cost is in [{low:.6g}, {high:.6g}]"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return max((low + high) / 2, 0.0)


class Chain:
    """The Markov chain of a policy: a sparse step for the sending, then the arrivals."""

    def __init__(self, env: Env, policy: Policy, layout: Layout, sources: Sequence[Factor]) -> None:
        self.layout, self.sources = layout, sources
        place = layout.to_table(np.arange(layout.size, dtype=np.int64))
        success = factored_mdp.success(env)
        parts = [_sent(env, success, x, place) for x in _choices(env, policy, place.shape)]
        self.state, self.after, self.probability = map(np.concatenate, zip(*parts))
        self.start = place.flat[int(env.battery.initial_energy)]

    def residual(self, values: np.ndarray, spare: Any) -> np.ndarray:
        """`T values - values` under the policy."""
        means = bellman.expect(values, self.sources, np)[self.after] * self.probability
        return bellman.residual(
            np.bincount(self.state, means, len(values)), values, self.sources[0]
        )

    def reached(self) -> np.ndarray:
        """The states that can follow the start."""
        seen, count = np.arange(self.layout.size) == self.start, 0
        kernels = [(source.kernel.T > 0).astype(np.float32) for source in self.sources]
        while count < (count := seen.sum()):
            after = np.zeros(len(seen), np.float32)
            after[self.after[seen[self.state]]] = 1
            for kernel in reversed(kernels):
                after = bellman.product(after, kernel, np)
            seen |= after > 0
        return seen


def _choices(env: Env, policy: Policy, shape: tuple[int, ...]) -> Iterator[Choices]:
    states = np.arange(math.prod(shape))
    if isinstance(policy, TablePolicy):
        table = np.broadcast_to(policy.actions, (*shape, env.num_nodes)).reshape(len(states), -1)
        for piece in _pieces(states[table[:, 0] >= 0], 1):
            yield Choices(piece, table[piece, None].astype(np.int64), np.ones((len(piece), 1)))
        states = states[table[:, 0] < 0]

    link, (context, *queues, energy) = env.link, np.indices(shape, sparse=True)
    kinds = [first + x for first, x in zip(link.first, digits(context, link.states))]
    spend = np.minimum(energy, sum(link.need[pair] for pair in zip(kinds, queues)))
    greedy: Any = True
    if isinstance(policy, CombinedPolicy):
        totals = np.asarray(policy.totals)
        totals = totals[context % len(totals), sum(queues), energy]
        totals, greedy = totals.clip(max=link.most_spent), totals < 0
        spend = np.where(greedy, spend, totals * ((sum(queues) > 0) | (len(queues) == 1)))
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
            at = link.first + digits(context, link.states).T, np.stack(held, 1)
            with np.errstate(divide="ignore"):
                logs = np.log(at[1])
            own = np.where(link.need[at] > 0, link.log_need[at] if by_need else logs, -np.inf)
            logs = np.where(greedy[piece, None], own + priority, logs)
            yield Choices(piece, _within_peaks(env, actions, at), _multinomial(actions, logs))


def _within_peaks(env: Env, actions: np.ndarray, at: Any) -> np.ndarray:
    """What `splitting.share` makes of the splits, for nodes of these kinds and queues."""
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
    """The chance of each split, (states, splits), when each unit is drawn by the weights."""
    log_weights = np.maximum(log_weights, -1e30)
    log_weights -= log_weights.max(1, keepdims=True)
    log_shares = log_weights - np.log(np.exp(log_weights).sum(1, keepdims=True))
    units = int(actions[0].sum())
    log_factorial = np.cumsum(np.log(np.maximum(np.arange(units + 1), 1)))
    return np.exp(log_factorial[units] - log_factorial[actions].sum(1) + log_shares @ actions.T)


def _sent(
    env: Env, success: list[np.ndarray], choices: Choices, place: np.ndarray
) -> tuple[np.ndarray, ...]:
    """(state, state after sending, probability), with equal pairs merged."""
    context, *queues, energy = (x[:, None] for x in np.unravel_index(choices.state, place.shape))
    link, branches = env.link, []
    channels = digits(context, link.states)
    for node, (queue, asked) in enumerate(zip(queues, np.moveaxis(choices.action, -1, 0))):
        used = np.clip(asked, 0, np.minimum(energy, link.peaks[node]))
        energy, through = energy - used, success[node][channels[node]]
        bought = link.first[node] + channels[node], used.clip(max=link.mean_bits.shape[1] - 1)
        whole, part = np.divmod(link.mean_bits[bought], 1)
        draws = [
            (whole, through * (1 - part)),
            (whole + 1, through * part),
            (0 * whole, 1 - through),
        ]
        branches.append([(np.maximum(queue - x.astype(int), 0), p) for x, p in draws if p.any()])
    pairs, chances = [], []
    for branch in itertools.product(*branches):
        backlog, chance = zip(*branch)
        after = place[(context, *backlog, energy)]
        pairs.append((place.ravel()[choices.state][:, None] * place.size + after).ravel())
        chances.append(functools.reduce(np.multiply, chance, choices.probability).ravel())
    merged, which = np.unique(np.concatenate(pairs), return_inverse=True)
    probability = np.bincount(which, np.concatenate(chances))
    return (*np.divmod(merged[probability > 0], place.size), probability[probability > 0])
