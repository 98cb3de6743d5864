"""The model again, as plainly as possible, with nothing from esjax."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize


class Node(NamedTuple):
    arrivals: Sequence[float]  # the chance of each amount
    buffer: int
    bits: Callable[[float], float]  # G; a fraction is rounded at random
    backlog_weight: float = 1.0
    drop_weight: float = 0.0
    peak: int | None = None
    gains: Sequence[float] = (1.0,)
    success: Sequence[float] = (1.0,)
    transition: Sequence[Sequence[float]] = ((1.0,),)


class AgeNode(NamedTuple):
    energy: float  # that an update takes
    buffer: int
    backlog_weight: float = 1.0
    peak: int | None = None
    gains: Sequence[float] = (1.0,)
    success: Sequence[float] = (1.0,)
    transition: Sequence[Sequence[float]] = ((1.0,),)

    arrivals, drop_weight, bits = (1.0,), 0.0, None


class Battery(NamedTuple):
    harvest: Sequence[float]
    size: int
    energy_weight: float = 0.0
    leakage: float = 0.0
    idle: float = 0.0
    max_senders: int | None = None


def rounded(amount):
    """(whole number, chance) for rounding up or down at random."""
    whole, part = divmod(amount, 1)
    return [(int(whole), 1 - part), (int(whole) + 1, part)][: 1 + (part > 0)]


def served(nodes, energy, action, max_senders=None):
    used, senders = [], [i for i, asked in enumerate(action) if asked > 0][:max_senders]
    for i, (node, asked) in enumerate(zip(nodes, action)):
        peak = math.inf if node.peak is None else node.peak
        used.append(min(asked, peak, energy - sum(used)) if i in senders else 0)
    return used


def sending(node, queue, channel, units):
    """(bits or updates sent, chance)."""
    through, power = float(node.success[channel]), node.gains[channel] * units
    if isinstance(node, AgeNode):
        sends = [(int(power >= node.energy), through)]
    else:
        sends = [(min(queue, x), through * p) for x, p in rounded(node.bits(power))]
    return sends + [(0, 1 - through)] * (through < 1)


def moved(node, queue, sent, arrived):
    """The next queue or age, what is dropped, and the node's cost."""
    if isinstance(node, AgeNode):
        return 1 if sent else min(queue + 1, node.buffer), 0, node.backlog_weight * queue
    dropped = max(queue - sent + arrived - node.buffer, 0)
    cost = node.backlog_weight * (queue - sent) + node.drop_weight * dropped
    return queue - sent + arrived - dropped, dropped, cost


def draining(battery, left):
    """(what leakage and idling ask for, chance)."""
    pairs = itertools.product(rounded(battery.leakage * left), rounded(battery.idle))
    return [(leaked + idled, p * q) for (leaked, p), (idled, q) in pairs]


def slots(nodes, battery, queues, energy, channels, action, arrived, harvested):
    """Every way in which a slot with these arrivals can go."""
    used = served(nodes, energy, action, battery.max_senders)
    left = energy - sum(used)
    sendings = map(sending, nodes, queues, channels, used)
    for (drain, _), *sends in itertools.product(draining(battery, left), *sendings):
        sent = [bits for bits, _ in sends]
        net = left - drain + harvested
        following, dropped, costs = zip(*map(moved, nodes, queues, sent, arrived))
        yield {
            "queues": following,
            "energy": min(max(net, 0), battery.size),
            "cost": sum(costs) + battery.energy_weight * sum(used),
            "used": used,
            "sent": sent,
            "dropped": dropped,
            "spilled": max(net - battery.size, 0),
            "outage": net < 0,
            "wasted": drain + min(net, 0),
            "feasible": used == list(action),
        }


def node_law(node, queue, channel, units):
    """The chance of each next (queue, channel), and the node's mean cost."""
    law, cost = np.zeros((node.buffer + 1, len(node.gains))), 0.0
    sends = sending(node, queue, channel, units)
    for (sent, p), (arrived, q) in itertools.product(sends, enumerate(node.arrivals)):
        kept, _, own = moved(node, queue, sent, arrived)
        law[kept] += p * q * np.array(node.transition[channel])
        cost += p * q * own
    return law, cost


def battery_law(battery, left):
    """The chance of each next charge."""
    law = np.zeros(battery.size + 1)
    for (drain, p), (x, q) in itertools.product(
        draining(battery, left), enumerate(battery.harvest)
    ):
        law[min(max(left - drain + x, 0), battery.size)] += p * q
    return law


def optimum(nodes, battery, **limit):
    """The least average cost, by linear programming over every state and every action.

    The limit is `max_loss` or `max_energy`. The result is None if no policy meets it.
    """
    counters = [x._replace(backlog_weight=0.0) for x in nodes]
    counters = [x._replace(drop_weight=1.0) if x.bits else x for x in counters]
    drops = functools.cache(lambda i, *given: node_law(counters[i], *given)[1])
    arrived = sum(np.dot(x.arrivals, range(len(x.arrivals))) for x in nodes)
    levels = {"max_loss": [], "max_energy": []}
    shape = [size for x in nodes for size in (x.buffer + 1, len(x.gains))] + [battery.size + 1]
    of_node = functools.cache(lambda i, *given: node_law(nodes[i], *given))
    columns, costs = [], []
    for number, (*own, energy) in enumerate(np.ndindex(*shape)):
        for action in itertools.product(range(energy + 1), repeat=len(nodes)):
            if served(nodes, energy, action, battery.max_senders) != list(action):
                continue
            laws, parts = zip(*map(of_node, range(len(nodes)), own[::2], own[1::2], action))
            laws = *laws, battery_law(battery, energy - sum(action))
            column = np.append(-functools.reduce(np.multiply.outer, laws), 1)
            column[number] += 1
            columns.append(column)
            costs.append(sum(parts) + battery.energy_weight * sum(action))
            dropped = sum(map(drops, range(len(nodes)), own[::2], own[1::2], action))
            levels["max_loss"].append(dropped / (arrived or 1))
            levels["max_energy"].append(sum(action))
    limited = ([levels[name] for name in limit], list(limit.values())) if limit else (None, None)
    return optimize.linprog(costs, *limited, np.transpose(columns), np.eye(len(column))[-1]).fun


def water_filling(gains, chances, power):
    """The most that log2(1 + gain * x) / 2 gives on average, if x is `power` on average."""

    def spent(level):
        return np.maximum(level - 1 / np.array(gains), 0)

    level = optimize.brentq(lambda level: np.dot(chances, spent(level)) - power, 0, 1e9)
    return np.dot(chances, np.log2(1 + gains * spent(level)) / 2)


def capped_split(units, weights, room):
    """The law of giving units one by one, by weight, to the nodes that have room."""
    law = {(0,) * len(weights): 1.0}
    for _ in range(units):
        following = {}
        for given, chance in law.items():
            shares = [w * (g < r) for w, g, r in zip(weights, given, room)]
            steps = [(i, s / sum(shares)) for i, s in enumerate(shares) if s] or [(None, 1.0)]
            for node, p in steps:
                after = tuple(g + (i == node) for i, g in enumerate(given))
                following[after] = following.get(after, 0) + chance * p
        law = following
    return law


def delays(admitted, sent, counted):
    """The delay of each packet that one queue sends in a counted slot, first in first out."""
    waiting, found = collections.deque(), []
    for slot, (joining, leaving, counts) in enumerate(zip(admitted, sent, counted)):
        left = [slot - waiting.popleft() for _ in range(leaving)]
        found += left * bool(counts)
        waiting.extend([slot] * joining)
    return found
