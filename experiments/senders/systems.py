"""Systems with a cap on senders: three small ones, seeded random ones, and 64 age nodes."""

import numpy as np

import esjax


def _links(*success: float) -> list[esjax.Channel]:
    return [esjax.Channel(success=chance) for chance in success]


def ages() -> esjax.Env:
    return esjax.tasks.make("Ages-v0")


def senders() -> esjax.Env:
    return esjax.tasks.make("Senders-v0")


def age_and_queues() -> esjax.Env:
    return esjax.make_env(
        data=[esjax.Poisson(0.5), esjax.Poisson(0.4), esjax.Age(3)],
        energy=esjax.Poisson(2.8),
        data_buffer=[7, 7, 16],
        energy_buffer=14,
        conversion=esjax.Log(base=2),
        backlog_weight=[1, 1, 0.5],
        drop_weight=[5, 5, 0],
        channel=_links(1, 1, 0.85),
        max_senders=1,
    )


def _two_modes(rng: np.random.Generator, short: float, long: float) -> tuple[list, float]:
    """A chain whose modes last between these many slots, and the share of the second."""
    leave, back = 1 / np.exp(rng.uniform(np.log(short), np.log(long), 2))
    return [[1 - leave, leave], [back, 1 - back]], leave / (leave + back)


def capped(seed: int) -> esjax.Env:
    """Ages and queues at random, with packet loss, fading, and in half of them day and night.

    Even seeds have three nodes and one sender. Odd seeds have four nodes, and one or two senders.
    """
    rng, nodes = np.random.default_rng(seed), 3 + seed % 2
    turns = int(rng.integers(1, nodes - 1))
    is_age, needs = rng.random(nodes) < 0.4, rng.integers(1, 4, nodes)
    means = rng.uniform(0.5, 1.5, nodes) * turns / nodes
    data = [
        esjax.Age(int(need), saturates=True) if age else esjax.Poisson(mean)
        for age, need, mean in zip(is_age, needs, means)
    ]
    channels = _links(*rng.choice([1, 1, 0.9, 0.75, 0.6], nodes))
    if rng.random() < 0.5:
        gains = [rng.uniform(1, 2), rng.uniform(0.3, 0.6)]
        channels[rng.integers(nodes)] = esjax.Channel(gains, 1.0, _two_modes(rng, 3, 20)[0])
    mean = rng.uniform(0.8, 1.8) * np.where(is_age, needs * turns / nodes, 1.7 * means).sum()
    energy = esjax.Poisson(mean)
    if rng.random() < 0.5:
        moves, night = _two_modes(rng, 8, 30)
        day = mean / (1 - 0.85 * night)
        energy = esjax.MarkovModulated(moves, [esjax.Poisson(day), esjax.Poisson(0.15 * day)])
    return esjax.make_env(
        data=data,
        energy=energy,
        data_buffer=np.where(is_age, 28 - 4 * nodes, rng.integers(4, 8, nodes)).tolist(),
        energy_buffer=int(rng.integers(8, 25)),
        conversion=esjax.Log(base=2),
        backlog_weight=(rng.choice([1, 1, 3], nodes) * np.where(is_age, 0.5, 1)).tolist(),
        drop_weight=float(rng.choice([0, 5, 20])),
        channel=channels,
        max_senders=turns,
    )


def many_ages(seed: int = 0, harvest: float = 10.0, battery: int = 400) -> esjax.Env:
    """64 unequal age nodes and 4 senders. The harvest is on and off for 100 slots on average."""
    rng, moves = np.random.default_rng(seed), [[0.99, 0.01], [0.01, 0.99]]
    return esjax.make_env(
        data=[esjax.Age(int(need)) for need in rng.integers(1, 4, 64)],
        energy=esjax.MarkovModulated(moves, [esjax.Poisson(harvest), esjax.Constant(0)]),
        data_buffer=200,
        energy_buffer=battery,
        backlog_weight=rng.choice([1, 2, 4], 64).tolist(),
        channel=_links(*rng.choice([0.5, 0.7, 0.9], 64)),
        max_senders=4,
    )
