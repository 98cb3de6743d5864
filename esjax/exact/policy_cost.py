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
from esjax.arrays.memory import check_fits
from esjax.exact import backup, problem
from esjax.exact.iteration import NEGLIGIBLE, iterate
from esjax.exact.problem import Layout, Source
from esjax.model.actions import splits
from esjax.model.environment import Env
from esjax.policies.greedy import Greedy
from esjax.policies.policy import Policy, as_policy
from esjax.policies.table import CombinedPolicy, TablePolicy

_PIECE = 2**20  # pairs of state and action that are worked on at a time
_REMEDY = "use esjax.evaluate"


class Choices(NamedTuple):
    """Actions that a policy takes in some states."""

    state: np.ndarray  # (states,) flat, in the order of a policy table
    action: np.ndarray  # (states or 1, options, nodes)
    probability: np.ndarray  # (states, options)


def exact_cost(env: Env, policy: Policy, *, rtol: float = 1e-7) -> float:
    """The long-run cost from the empty system, of greedy or a table or combined-nodes policy.

    It is found to within `rtol` of itself, or 1e-9 of the least cost weight. If the chain mixes too
    slowly for that, a `ConvergenceWarning` gives the bounds.
    """
    layout = problem.checked_layout(env, 160, _REMEDY)
    rtol = checks.reals("rtol", rtol, ndim=0, above=True)
    if not isinstance(policy, Greedy | TablePolicy | CombinedPolicy):
        raise checks.InputError(
            f"policy: must be greedy, a table or combined nodes to have an exact cost; {_REMEDY}"
        )
    if as_policy(policy, env).batch_shape:
        raise checks.InputError("policy: is a batch; pick one, as in policy[0]")
    chain = Chain(env, policy, layout, problem.sources(env, problem.all_outcomes(env)))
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

    def __init__(self, env: Env, policy: Policy, layout: Layout, sources: Sequence[Source]) -> None:
        self.layout, self.sources = layout, sources
        place = layout.to_table(np.arange(layout.size, dtype=np.int64))
        parts = [_sent(env, choices, place) for choices in _choices(env, policy, place.shape)]
        self.state, self.after, self.probability = map(np.concatenate, zip(*parts))
        self.start = place.flat[0]

    def residual(self, values: np.ndarray, spare: Any) -> np.ndarray:
        """`T values - values` under the policy."""
        means = backup.expect(values, self.sources, np)[self.after] * self.probability
        return backup.residual(np.bincount(self.state, means, len(values)), values, self.sources[0])

    def reached(self) -> np.ndarray:
        """The states that can follow the empty system."""
        seen, count = np.arange(self.layout.size) == self.start, 0
        kernels = [(source.kernel.T > 0).astype(np.float32) for source in self.sources]
        while count < (count := seen.sum()):
            after = np.zeros(len(seen), np.float32)
            after[self.after[seen[self.state]]] = 1
            for kernel in reversed(kernels):
                after = backup.product(after, kernel, np)
            seen |= after > 0
        return seen


def _choices(env: Env, policy: Policy, shape: tuple[int, ...]) -> Iterator[Choices]:
    states = np.arange(math.prod(shape))
    if isinstance(policy, TablePolicy):
        table = np.broadcast_to(policy.actions, (*shape, env.num_nodes)).reshape(len(states), -1)
        for piece in _pieces(states[table[:, 0] >= 0], 1):
            yield Choices(piece, table[piece, None].astype(np.int64), np.ones((len(piece), 1)))
        states = states[table[:, 0] < 0]

    _, *queues, energy = np.indices(shape, sparse=True)
    spend = np.minimum(energy, sum(env.link.need[queue] for queue in queues))
    if isinstance(policy, CombinedPolicy):
        totals = np.asarray(policy.totals)
        totals = totals[
            np.arange(len(totals)).reshape(-1, *[1] * (len(shape) - 1)), sum(queues), energy
        ]
        spend = np.where(totals < 0, spend, totals * ((sum(queues) > 0) | (len(queues) == 1)))
    spend = np.broadcast_to(spend, shape).ravel()[states]
    with np.errstate(divide="ignore"):
        by_need = isinstance(policy, Greedy) and policy.split == "requirement"
        log_weight = env.link.log_need if by_need else np.log(np.arange(env.data_buffer + 1))

    others = env.num_nodes - 1
    counts = enumerate(np.bincount(spend).tolist())
    pairs = sum(count * math.comb(units + others, others) for units, count in counts)
    what = f"the policy's {checks.magnitude(pairs)} random splits"
    check_fits("policy", what, 64 * pairs * 2 ** (env.num_nodes * env.link.is_random), _REMEDY)
    for units in np.unique(spend).tolist():
        first = splits(np.arange(units + 1), others, units)
        actions = np.column_stack([first, units - first.sum(1)])
        for piece in _pieces(states[spend == units], len(actions)):
            logs = log_weight[np.stack(np.unravel_index(piece, shape)[1:-1], 1)]
            yield Choices(piece, actions[None], _multinomial(actions, logs))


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


def _sent(env: Env, choices: Choices, place: np.ndarray) -> tuple[np.ndarray, ...]:
    """(state, state after sending, probability), with equal pairs merged."""
    context, *queues, energy = (x[:, None] for x in np.unravel_index(choices.state, place.shape))
    branches = []
    for queue, asked in zip(queues, np.moveaxis(choices.action, -1, 0)):
        used = np.clip(asked, 0, energy)
        energy = energy - used
        whole, part = np.divmod(env.link.mean_bits[used], 1)
        draws = [(0, 1 - part), (1, part)] if env.link.is_random else [(0, 1)]
        branches.append([(np.maximum(queue - whole.astype(int) - more, 0), p) for more, p in draws])
    pairs, chances = [], []
    for branch in itertools.product(*branches):
        backlog, chance = zip(*branch)
        after = place[(context, *backlog, energy)]
        pairs.append((place.ravel()[choices.state][:, None] * place.size + after).ravel())
        chances.append(functools.reduce(np.multiply, chance, choices.probability).ravel())
    merged, which = np.unique(np.concatenate(pairs), return_inverse=True)
    probability = np.bincount(which, np.concatenate(chances))
    return (*np.divmod(merged[probability > 0], place.size), probability[probability > 0])
