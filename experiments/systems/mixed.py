"""Seeded random systems of three or four nodes, with bursts, channels, and day and night."""

import numpy as np

import esjax


def _two_modes(rng: np.random.Generator, short: float, long: float) -> tuple[list, float]:
    """A chain whose modes last between these many slots, and the share of the second."""
    leave, back = 1 / np.exp(rng.uniform(np.log(short), np.log(long), 2))
    return [[1 - leave, leave], [back, 1 - back]], leave / (leave + back)


def mixed(seed: int) -> esjax.Env:
    """The system of this seed. Odd seeds have four nodes. Each is small enough to solve."""
    rng, nodes = np.random.default_rng(seed), 3 + seed % 2
    means = rng.uniform(0.25, 0.9, nodes)
    data = [esjax.Poisson(mean) for mean in means]
    for node in rng.choice(nodes, rng.integers(1, 6 - nodes), replace=False):
        moves, share = _two_modes(rng, 5, 50)
        quiet = rng.uniform(0, 0.3) * means[node]
        busy = min(quiet + (means[node] - quiet) / share, 4)
        data[node] = esjax.MarkovModulated(moves, [esjax.Poisson(quiet), esjax.Poisson(busy)])
    channels = [None] * nodes
    for node in rng.choice(nodes, rng.integers(1, 6 - nodes), replace=False):
        gains = [rng.uniform(1, 2), rng.uniform(0.2, 0.6)]
        success = [1, rng.choice([1, rng.uniform(0.4, 0.9)])]
        channels[node] = esjax.Channel(gains, success, _two_modes(rng, 3, 20)[0])
    moves, night = _two_modes(rng, 15, 60)
    harvest, dim = rng.uniform(1.6, 3.0) * means.sum(), rng.choice([0, 0.15])
    day = harvest / (1 - night + night * dim)
    return esjax.make_env(
        data=data,
        energy=esjax.MarkovModulated(moves, [esjax.Poisson(day), esjax.Poisson(dim * day)]),
        data_buffer=rng.integers(*((5, 9) if nodes == 3 else (3, 7)), nodes).tolist(),
        energy_buffer=int(rng.integers(20, 61)),
        conversion=esjax.Log(base=2),
        backlog_weight=rng.choice([1, 1, 3], nodes).tolist(),
        drop_weight=float(rng.choice([0, 5, 20])),
        channel=channels,
    )
