"""Where a policy's decisions and the transmissions lead, from every state of the paper's system."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # its parts load when first used

from esjax.arrays import checks
from esjax.arrays.indexing import digits
from esjax.arrays.memory import check_fits
from esjax.exact.factored_mdp import Layout, Shape
from esjax.exact.markov_chain import REMEDY, Moves
from esjax.exact.options import success_probabilities, transmission_outcomes
from esjax.model.budget import splits
from esjax.model.environment import Env
from esjax.policies.base import Policy
from esjax.policies.greedy import Greedy
from esjax.policies.table import CombinedPolicy, RandomizedTablePolicy, TablePolicy
from esjax.policies.tabulation import tabulate

_PIECE = 2**20  # pairs of state and action that are worked on at a time


class _Choices(NamedTuple):
    """Actions that a policy may take in some states, and their probabilities."""

    state: np.ndarray  # (states,) flat, in the order of a policy table
    action: np.ndarray  # (states or 1, options, nodes)
    probability: np.ndarray  # (states, options)


def policy_moves(env: Env, policy: Policy, layout: Layout) -> Moves:
    """The first half of a step, with states in the order of the layout.

    Of the random policies, it takes greedy and the tables, whose chances it knows.
    """
    if not isinstance(policy, Greedy | TablePolicy | CombinedPolicy):
        policy = tabulate(policy, env, REMEDY)
    place = layout.to_table(np.arange(layout.size, dtype=np.int64))
    parts = [_outcomes(env, choices, place) for choices in _choices(env, policy, place.shape)]
    return Moves(*map(np.concatenate, zip(*parts)))


def _choices(env: Env, policy: Policy, shape: Shape) -> Iterator[_Choices]:
    """The policy's actions in all states, a piece at a time. `shape` is that of a policy table."""
    states = np.arange(math.prod(shape))

    def from_table(table: object, states: np.ndarray, chance: float = 1) -> Iterator[_Choices]:
        rows = np.broadcast_to(np.asarray(table), (*shape, env.num_nodes))
        for piece in _pieces(states, 1):
            actions = rows[np.unravel_index(piece, shape)]
            yield _Choices(piece, actions[:, None], np.full((len(piece), 1), chance))

    if isinstance(policy, RandomizedTablePolicy):
        yield from from_table(policy.actions, states, 1 - float(policy.chance))
        yield from from_table(policy.alternative, states, float(policy.chance))
        return
    if isinstance(policy, TablePolicy):
        is_known = np.broadcast_to(np.asarray(policy.actions)[..., 0] >= 0, shape).ravel()
        yield from from_table(policy.actions, states[is_known])
        states = states[~is_known]
    if isinstance(policy, CombinedPolicy):
        context, *queues, energy = np.unravel_index(states, shape)
        totals = np.asarray(policy.totals, int)[context % len(policy.totals), sum(queues), energy]
        yield from _random_splits(env, policy, states[totals >= 0], shape, totals[totals >= 0])
        states = states[totals < 0]
    # Greedy acts in the states that are left. On packets it is not random.
    if len(states) and env.link.in_packets:
        yield from from_table(tabulate(Greedy(), env, REMEDY).actions, states)
    elif len(states):
        yield from _random_splits(env, policy, states, shape, None)


def _random_splits(
    env: Env, policy: Policy, states: np.ndarray, shape: Shape, totals: np.ndarray | None
) -> Iterator[_Choices]:
    """Every way to hand out a total unit by unit: these totals by queue, or else greedy's."""
    link, (context, *held, energy) = env.link, np.unravel_index(states, shape)
    curves = link.first + digits(context, link.states).T
    queues = _senders_only(env, curves, np.stack(held, 1))
    need = link.need[curves, queues]
    with np.errstate(divide="ignore"):
        log_weights = np.log(queues)
    if totals is None:
        totals = np.minimum(energy, need.sum(1))
        if isinstance(policy, Greedy) and policy.split == "requirement":
            log_weights = link.log_need[curves, queues]
        log_weights = np.where(need > 0, log_weights, -np.inf) + np.log(np.float64(env.priority))
    else:
        has_taker = queues.any(1) | (env.num_nodes == 1)
        totals = np.where(has_taker, np.minimum(totals, link.most_spent), 0)

    others, branches = env.num_nodes - 1, 1 + link.is_random + (env.channels is not None)
    counts = enumerate(np.bincount(totals).tolist())
    pairs = sum(count * math.comb(units + others, others) for units, count in counts)
    what = f"the policy's {checks.magnitude(pairs)} random splits"
    check_fits("policy", what, 64 * pairs * branches**env.num_nodes, REMEDY)
    for units in np.unique(totals).tolist():
        first = splits([np.arange(units + 1)] * others, units)
        actions = np.column_stack([first, units - first.sum(1)])
        for piece in _pieces(np.flatnonzero(totals == units), len(actions)):
            spent = _within_peaks(env, actions, need[piece])
            yield _Choices(states[piece], spent, _multinomial(actions, log_weights[piece]))


def _senders_only(env: Env, curves: np.ndarray, queues: np.ndarray) -> np.ndarray:
    """The (states, nodes) queues, or 0 for a node with no turn, as `multinomial.senders_only`."""
    if env.max_senders is None:
        return queues
    scores = np.float32(queues) * np.asarray(env.priority) * (env.link.need[curves, queues] > 0)
    ranks = np.argsort(-scores, axis=1, kind="stable").argsort(axis=1)
    return np.where(ranks < env.max_senders, queues, 0)


def _within_peaks(env: Env, actions: np.ndarray, need: np.ndarray) -> np.ndarray:
    """Cuts splits down to the nodes' peaks, and passes on the excess as `multinomial.share`."""
    if not env.link.has_peak:
        return actions[None]
    kept = np.minimum(actions, env.link.peaks)[None]
    short = np.maximum(need[:, None] - kept, 0)
    excess, short_before = (actions - kept).sum(2, keepdims=True), short.cumsum(2) - short
    return kept + np.clip(excess - short_before, 0, short)


def _pieces(states: np.ndarray, options: int) -> list[np.ndarray]:
    size = max(1, _PIECE // options)
    return [states[start : start + size] for start in range(0, len(states), size)]


def _multinomial(actions: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """The multinomial probability of each split in each state, (states, splits)."""
    log_shares = scipy.special.log_softmax(np.maximum(log_weights, -1e30), axis=1)
    log_factorials = scipy.special.gammaln(actions + 1).sum(1)
    return np.exp(math.lgamma(actions[0].sum() + 1) - log_factorials + log_shares @ actions.T)


def _outcomes(env: Env, choices: _Choices, place: np.ndarray) -> Moves:
    """The moves that some choices make. `place` maps a policy table's axes to the layout."""
    context, *queues, energy = (x[:, None] for x in np.unravel_index(choices.state, place.shape))
    link, success = env.link, success_probabilities(env)
    channels, turns = digits(context, link.states), np.array(env.max_senders or env.num_nodes)
    fates = []  # for each node, the backlogs that it can be left with, and their chances
    for node, queue in enumerate(queues):
        asked, channel = choices.action[..., node], channels[node]
        used = np.clip(np.where(turns > 0, asked, 0), 0, np.minimum(energy, link.peaks[node]))
        turns, energy = turns - (asked > 0), energy - used
        bits = link.mean_bits[link.first[node] + channel, used.clip(0, link.mean_bits.shape[1] - 1)]
        outcomes = zip(*transmission_outcomes(bits, success[node][channel], queue, np))
        fates.append([(queue - sent, chance) for sent, chance in outcomes if chance.any()])
    # A pair of a state and a post-decision state is one number, so that equal pairs can be merged.
    source, pairs, chances = place.ravel()[choices.state][:, None], [], []
    for joint in itertools.product(*fates):
        backlogs, own_chances = zip(*joint)
        pairs.append((source * place.size + place[(context, *backlogs, energy)]).ravel())
        chances.append(functools.reduce(np.multiply, own_chances, choices.probability).ravel())
    merged, which = np.unique(np.concatenate(pairs), return_inverse=True)
    probability = np.bincount(which, np.concatenate(chances))
    return Moves(*np.divmod(merged[probability > 0], place.size), probability[probability > 0])
