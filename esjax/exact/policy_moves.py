"""Where a policy's decisions and the transmissions lead, from every state of the paper's system.

Until the last step, states are numbered as in a policy table: by context, each queue and charge.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # its parts load when first used
from jax import Array

from esjax.arrays import checks
from esjax.arrays.indexing import digits
from esjax.arrays.memory import check_fits
from esjax.exact.bellman import transmission_outcomes
from esjax.exact.factored_mdp import Layout, Shape, success_probabilities
from esjax.exact.markov_chain import REMEDY
from esjax.model.budget import splits
from esjax.model.environment import Env
from esjax.policies.base import Policy
from esjax.policies.rules import Greedy
from esjax.policies.table import CombinedPolicy, RandomizedTablePolicy, TablePolicy, tabulate

_PIECE = 2**20  # pairs of state and action that are worked on at a time
_MOVE_BYTES = 64  # the memory allowed for each entry of the result


class _Choices(NamedTuple):
    """Actions that a policy may take in some states, and their probabilities."""

    state: np.ndarray  # (states,)
    action: np.ndarray  # (states or 1, options, nodes)
    probability: np.ndarray  # (states, options)


def policy_moves(env: Env, policy: Policy, layout: Layout) -> "scipy.sparse.csr_array":
    """The chances to go from each state to each post-decision state, in the order of the layout.

    Of the random policies, it takes greedy and the tables, whose chances it knows.
    """
    if not isinstance(policy, Greedy | TablePolicy | CombinedPolicy):
        policy = tabulate(policy, env, REMEDY)
    index = layout.to_table(np.arange(layout.size))  # each state's place in the layout's order
    pieces = (_moves(env, choices, index) for choices in _choices(env, policy, index.shape))
    before, after, chances = map(np.concatenate, zip(*map(scipy.sparse.find, pieces)))
    return scipy.sparse.csr_array((chances, (before, after)), (layout.size, layout.size))


def _choices(env: Env, policy: Policy, shape: Shape) -> Iterator[_Choices]:
    """The policy's actions in all states, a piece at a time. `shape` is that of a policy table."""

    def from_table(table: Array, states: np.ndarray, chance: float = 1.0) -> Iterator[_Choices]:
        rows = np.broadcast_to(np.asarray(table), (*shape, env.num_nodes))
        for piece in _pieces(states, 1):
            actions = rows[np.unravel_index(piece, shape)]
            yield _Choices(piece, actions[:, None], np.full((len(piece), 1), chance))

    states = np.arange(math.prod(shape))
    if isinstance(policy, RandomizedTablePolicy):
        yield from from_table(policy.actions, states, 1 - float(policy.chance))
        yield from from_table(policy.alternative, states, float(policy.chance))
        return
    if isinstance(policy, TablePolicy):  # it holds -1 in the states that it leaves to greedy
        has_entry = np.broadcast_to(np.asarray(policy.actions)[..., 0] >= 0, shape).ravel()
        yield from from_table(policy.actions, states[has_entry])
        states = states[~has_entry]
    if isinstance(policy, CombinedPolicy):
        context, *queues, energy = np.unravel_index(states, shape)
        # The modulo serves a table that has one context for all.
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
    """Every way to hand out energy unit by unit at random, in these states, with its chance.

    Given `totals`, so many units go to the nodes in proportion to their queues. Given None, the
    total and the proportions are greedy's.
    """
    link, (context, *queue_by_node, energy) = env.link, np.unravel_index(states, shape)
    curves = link.first + digits(context, link.states).T  # (states, nodes), as are the next three
    queues = _senders_only(env, curves, np.stack(queue_by_node, 1))
    need = link.need[curves, queues]  # the energy that would empty each queue
    with np.errstate(divide="ignore"):
        log_weights = np.log(queues)
    if totals is None:
        totals = np.minimum(energy, need.sum(1))
        if isinstance(policy, Greedy) and policy.split == "requirement":
            log_weights = link.log_need[curves, queues]
        log_weights = np.where(need > 0, log_weights, -np.inf) + np.log(np.float64(env.priority))
    else:
        # With all queues empty, nobody takes the units, except for a lone node.
        can_spend = queues.any(1) | (env.num_nodes == 1)
        totals = np.where(can_spend, np.minimum(totals, link.most_spent), 0)

    bars, counts = env.num_nodes - 1, np.bincount(totals).tolist()
    # By stars and bars, the splits of each total, times the `counts` of states with that total.
    pairs = sum(count * math.comb(units + bars, bars) for units, count in enumerate(counts))
    outcomes = 1 + int(link.is_random) + int(env.channels is not None)  # of one transmission
    what = f"the policy's {checks.magnitude(pairs)} random splits"
    check_fits("policy", what, _MOVE_BYTES * pairs * outcomes**env.num_nodes, REMEDY)
    for units in np.unique(totals).tolist():
        all_but_last = splits([np.arange(units + 1)] * bars, units)
        actions = np.column_stack([all_but_last, units - all_but_last.sum(1)])
        for piece in _pieces(np.flatnonzero(totals == units), len(actions)):
            spent = _within_peaks(env, actions, need[piece])
            yield _Choices(states[piece], spent, _multinomial(actions, log_weights[piece]))


def _senders_only(env: Env, curves: np.ndarray, queues: np.ndarray) -> np.ndarray:
    """The (states, nodes) queues, with 0 for a node that a cap on senders leaves without a turn.

    As in the simulator, turns go to the longest queues, weighted by priority, that can send at all.
    """
    if env.max_senders is None:
        return queues
    can_send = env.link.need[curves, queues] > 0
    scores = np.where(can_send, np.float32(queues) * np.asarray(env.priority), 0)
    ranks = np.argsort(-scores, axis=1, kind="stable").argsort(axis=1)  # 0 for the highest score
    return np.where(ranks < env.max_senders, queues, 0)


def _within_peaks(env: Env, actions: np.ndarray, need: np.ndarray) -> np.ndarray:
    """Cuts the (splits, nodes) actions down to the most that each node may spend.

    As in the simulator, the excess goes in order to the nodes that have less than their (states,
    nodes) `need`. The result is (states or 1, splits, nodes).
    """
    if not env.link.has_peak:
        return actions[None]
    capped = np.minimum(actions, env.link.peaks)[None]
    shortfall = np.maximum(need[:, None] - capped, 0)
    excess = (actions - capped).sum(2, keepdims=True)
    earlier_shortfall = shortfall.cumsum(2) - shortfall
    return capped + np.clip(excess - earlier_shortfall, 0, shortfall)


def _pieces(states: np.ndarray, options: int) -> list[np.ndarray]:
    """Cuts states that each have so many options into pieces of about `_PIECE` pairs."""
    size = max(1, _PIECE // options)
    return [states[start : start + size] for start in range(0, len(states), size)]


def _multinomial(actions: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """The multinomial probability of each split of one total in each state, (states, splits)."""
    # A finite floor on the logarithms makes 0 units times a share of 0 come to 0, and not NaN.
    log_shares = scipy.special.log_softmax(np.maximum(log_weights, -1e30), axis=1)
    log_factorials = scipy.special.gammaln(actions + 1).sum(1)
    return np.exp(math.lgamma(actions[0].sum() + 1) - log_factorials + log_shares @ actions.T)


def _moves(env: Env, choices: _Choices, index: np.ndarray) -> "scipy.sparse.csr_array":
    """The part of `policy_moves` that some choices make. `index` is each state's place there."""
    context, *queues, energy = (x[:, None] for x in np.unravel_index(choices.state, index.shape))
    link, success = env.link, success_probabilities(env)
    channels, turns_left = digits(context, link.states), np.array(env.max_senders or env.num_nodes)
    by_node = []  # for each node, the backlogs that it can be left with, and their chances
    for node, queue in enumerate(queues):
        # As in the simulator, the nodes are served in order, from the energy and the turns left.
        asked, channel = choices.action[..., node], channels[node]
        used = np.clip(np.where(turns_left > 0, asked, 0), 0, np.minimum(energy, link.peaks[node]))
        turns_left, energy = turns_left - (asked > 0), energy - used
        bits = link.mean_bits[link.first[node] + channel, used.clip(0, link.mean_bits.shape[1] - 1)]
        outcomes = zip(*transmission_outcomes(bits, success[node][channel], queue, np))
        by_node.append([(queue - sent, chance) for sent, chance in outcomes if chance.any()])
    afters, chances = [], []  # each is (joint outcomes, states, options)
    for joint in itertools.product(*by_node):
        backlogs, own_chances = zip(*joint)
        afters.append(index[(context, *backlogs, energy)])
        chances.append(functools.reduce(np.multiply, own_chances, choices.probability))
    before = np.broadcast_to(index.ravel()[choices.state][:, None], (len(afters), *energy.shape))
    entries = np.ravel(chances), (before.ravel(), np.ravel(afters))
    return scipy.sparse.csr_array(entries, (index.size, index.size))
