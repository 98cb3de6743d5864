"""The model again, as plainly as possible, with nothing from esjax."""

import itertools
import math

import numpy as np
from scipy import optimize


def slot(queues, energy, action, arrived, harvested, bits, buffer, battery, weights):
    used, left = [], energy
    for asked in action:
        used.append(min(max(asked, 0), left))
        left -= used[-1]
    sent = [min(queue, bits(units)) for queue, units in zip(queues, used)]
    backlog = np.subtract(queues, sent)
    dropped = np.maximum(backlog + arrived - buffer, 0)
    return {
        "queues": backlog + arrived - dropped,
        "energy": min(battery, left + harvested),
        "cost": np.dot(weights, [backlog.sum(), sum(used), dropped.sum()]),
        "sent": sent,
        "dropped": dropped,
        "spilled": max(left + harvested - battery, 0),
        "feasible": used == list(action),
    }


def optimum(data, harvest, mean_bits, buffer, weights):
    """The least average cost, by linear programming over every state and every action."""
    battery = len(mean_bits) - 1
    states = list(itertools.product(*[range(buffer + 1)] * len(data), range(battery + 1)))
    number = {state: i for i, state in enumerate(states)}
    arrivals = list(itertools.product(*map(enumerate, [*data, harvest])))
    columns, costs = [], []
    for *queues, energy in states:
        for action in itertools.product(range(energy + 1), repeat=len(data)):
            if sum(action) > energy:
                continue
            column, cost = np.zeros(len(states) + 1), weights[1] * sum(action)
            column[[number[*queues, energy], -1]] = 1
            parts = [divmod(mean_bits[units], 1) for units in action]
            for draw in itertools.product(
                *([(w, 1 - p), (w + 1, p)][: 1 + (p > 0)] for w, p in parts)
            ):
                backlog = [max(queue - int(bits), 0) for queue, (bits, _) in zip(queues, draw)]
                for outcome in arrivals:
                    chance = math.prod(p for _, p in (*draw, *outcome))
                    full = [b + x for b, (x, _) in zip(backlog, outcome)]
                    kept = [min(x, buffer) for x in full]
                    charge = min(energy - sum(action) + outcome[-1][0], battery)
                    column[number[*kept, charge]] -= chance
                    cost += chance * (
                        weights[0] * sum(backlog) + weights[2] * (sum(full) - sum(kept))
                    )
            columns.append(column)
            costs.append(cost)
    return optimize.linprog(costs, A_eq=np.array(columns).T, b_eq=np.eye(len(states) + 1)[-1]).fun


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
