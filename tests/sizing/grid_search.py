"""Random sizing problems, and a plain grid search over reserve rules in NumPy alone.

The simulation counts in millijoules, with one-hour slots.
"""

import itertools
from typing import NamedTuple

import numpy as np

FLOORS = (0, 0.05, 0.1, 0.2, 0.3, 0.5)
MOST = 8  # packets that a node can send in a slot
OUTAGE = 0.001
AS_RECORDED = {"darker_winter": 0, "installed": False}


class Nodes(NamedTuple):
    """Each array has an entry for each node, from the one with the strictest loss."""

    rates: np.ndarray  # packets in an hour
    is_steady: np.ndarray  # otherwise Poisson
    costs: np.ndarray  # mJ
    buffers: np.ndarray
    losses: np.ndarray  # targets
    delays: np.ndarray  # hours
    total_loss: float | None  # a target that takes the place of `losses`
    idle: int  # mJ in an hour


def random_nodes(seed):
    """An alarm, one or two steady sensors, and a node with rare, dear packets."""
    rng = np.random.default_rng(seed)
    sensors = int(rng.integers(1, 3))
    rates = np.r_[rng.integers(4, 25) / 24, rng.integers(1, 5, sensors), rng.integers(3, 13) / 24]
    costs = 10 * np.r_[rng.integers(5, 41), rng.integers(2, 21, sensors), rng.integers(80, 601)]
    losses = np.r_[rng.choice([0.001, 0.005]), np.sort(rng.choice([0.01, 0.02], sensors)), 0.05]
    delays = np.r_[rng.choice([1.1, 2]), rng.choice([2, 6], sensors), rng.choice([12, 48])]
    return Nodes(
        rates=rates,
        is_steady=np.r_[False, [True] * sensors, False],
        costs=costs,
        buffers=np.r_[4, rng.choice([8, 16], sensors), rng.choice([4, 8])],
        losses=losses,
        delays=delays,
        total_loss=0.01 if seed % 4 == 3 else None,
        idle=10 * int(rng.integers(4, 31)),
    )


def scenario(nodes, energy, watts, seed=0):
    """The tables for `esjax size`, with one panel."""
    system = {
        "slot": "1 h",
        "energy_unit": "10 mJ",
        "data_buffer": nodes.buffers.tolist(),
        "idle_energy": f"{nodes.idle} mJ / hour",
        "data": [
            {"kind": "constant" if is_steady else "poisson", "mean": float(rate)}
            for rate, is_steady in zip(nodes.rates, nodes.is_steady)
        ],
        "conversion": [{"kind": "packets", "energy": f"{x} mJ", "most": MOST} for x in nodes.costs],
        "energy": {"kind": "trace"} | energy,
    }
    size = {"panel": f"{watts} W", "battery": ["1 J", "20 kJ"], "outage": OUTAGE}
    size["loss"] = nodes.total_loss or nodes.losses.tolist()
    if not nodes.total_loss:
        size["delay"] = [f"{x} h" for x in nodes.delays]
    return {"system": system, "size": size | AS_RECORDED, "run": {"seed": seed}}


def worst_ratios(nodes, harvest, battery, floors, runs, seed=0):
    """For each row of floors, the worst of its means over their targets.

    `harvest` is the millijoules in each hour. Runs start full, so start it in a bright season.
    """
    rng, count = np.random.default_rng(seed), len(nodes.rates)
    arrivals = rng.poisson(nodes.rates[:, None], (len(harvest), count, runs)).astype(np.float32)
    steady = nodes.rates[nodes.is_steady, None]
    arrivals[:, nodes.is_steady] = np.floor(steady + rng.random(arrivals[:, nodes.is_steady].shape))
    kept = np.float32(battery * np.asarray(floors).T[:, :, None])
    charge = np.full((len(floors), runs), battery, np.float32)
    queues, waited, dropped = np.zeros((3, count, len(floors), runs), np.float32)
    outages, buffers = np.zeros_like(charge), np.float32(nodes.buffers[:, None, None])
    for gained, arrived in zip(np.float32(harvest - nodes.idle), arrivals):
        waited += queues
        for node, cost in enumerate(np.float32(nodes.costs)):
            affordable = np.floor(np.maximum(charge - kept[node], 0) / cost)
            sent = np.minimum(np.minimum(queues[node], MOST), affordable)
            queues[node] -= sent
            charge -= sent * cost
        charge += gained
        is_flat = charge < 0
        outages += is_flat
        np.clip(charge, 0, battery, out=charge)
        admitted = np.where(is_flat, 0, np.minimum(arrived[:, None], buffers - queues))
        dropped += arrived[:, None] - admitted
        queues += admitted
    arrived, dropped = arrivals.sum(0).mean(-1)[:, None], dropped.mean(-1)
    ratios = [outages.mean(-1) / len(harvest) / OUTAGE]
    if nodes.total_loss:
        ratios.append(dropped.sum(0) / arrived.sum() / nodes.total_loss)
    else:
        ratios += list(dropped / arrived / nodes.losses[:, None])
        ratios += list(waited.mean(-1) / np.maximum(arrived - dropped, 1) / nodes.delays[:, None])
    return np.max(ratios, 0)


def least_battery(nodes, harvest, batteries, runs=64):
    """The least of some falling batteries at which a rule of the grid passes, or None.

    The floors rise with the nodes. Rules that fail with a battery are not tried with a smaller one.
    """
    rules = np.array([*itertools.combinations_with_replacement(FLOORS, len(nodes.rates))])
    rules = rules[worst_ratios(nodes, harvest, batteries[0], rules, 4) < 3]  # drops hopeless ones
    least = None
    for battery in batteries:
        if len(rules):
            rules = rules[worst_ratios(nodes, harvest, battery, rules, runs) <= 1]
        least = battery if len(rules) else least
    return least
