"""Systems and files that several test modules use."""

import csv
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import esjax

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests" / "samples"
KEY = jax.random.PRNGKey(0)


def poisson(data=(1.5, 1.0), energy=13.0, data_buffer=14, energy_buffer=14, **options):
    """By default, the system of figure 4a."""
    return esjax.make_env(
        data=[esjax.Poisson(mean) for mean in data],
        energy=esjax.Poisson(energy),
        data_buffer=data_buffer,
        energy_buffer=energy_buffer,
        **options,
    )


def markov(**options):
    """A small system with both kinds of memory."""
    return esjax.make_env(
        data=esjax.Autoregressive([[0.2, 0.3], [0.3, 0.2]], [esjax.Poisson(0.7)] * 2),
        energy=esjax.MarkovModulated(
            [[0.9, 0.1], [0.2, 0.8]], [esjax.Poisson(6.0), esjax.Poisson(0.5)]
        ),
        data_buffer=4,
        energy_buffer=8,
        **options,
    )


def built(nodes, battery, **options):
    """The environment of a system from `tests.reference`."""
    channels = [
        esjax.Channel(x.gains, x.success, x.transition) if x[-3:] != ((1,), (1,), ((1,),)) else None
        for x in nodes
    ]
    return esjax.make_env(
        data=[
            esjax.Categorical(x.arrivals) if x.bits else esjax.Age(x.energy, saturates=True)
            for x in nodes
        ],
        energy=esjax.Categorical(battery.harvest),
        data_buffer=[node.buffer for node in nodes],
        energy_buffer=battery.size,
        conversion=[node.bits for node in nodes],
        rounding="stochastic",
        backlog_weight=[node.backlog_weight for node in nodes],
        energy_weight=battery.energy_weight,
        drop_weight=[node.drop_weight for node in nodes],
        peak_energy=[node.peak for node in nodes],
        channel=channels,
        leakage=battery.leakage,
        idle_energy=battery.idle,
        max_senders=battery.max_senders,
        **options,
    )


def uneven(**options):
    """A small system with unequal nodes, channels that fade and lose, and a battery that drains."""
    fading = esjax.Channel([2, 0.4], [1, 0.6], [[0.9, 0.1], [0.2, 0.8]])
    settings = {
        "data_buffer": [5, 3],
        "energy_buffer": 10,
        "conversion": [esjax.Log(base=2), esjax.Log(base=2, gain=0.5)],
        "backlog_weight": [1, 4],
        "drop_weight": [2, 10],
        "peak_energy": [3, 7],
        "channel": [esjax.Channel(success=0.8), fading],
        "leakage": 0.03,
        "idle_energy": 0.3,
        "initial_energy": 5,
    }
    return poisson([0.6, 0.3], **{"energy": 3.0} | settings | options)


# Optima of the small tasks, as they were recorded before the tasks' own bounds were computed.
KNOWN_OPTIMA = {
    "Paper4a-v0": 1.350702,
    "Bursts-v0": 3.387904,
    "DayNight-v0": 3.196411,
    "Weather-v0": 2.009361,
    "Fading-v0": 1.589429,
    "Lossy-v0": 1.314512,
    "Overload-v0": 7.622747,
    "Drops-v0": 4.639547,
    "EnergyPrice-v0": 1.518303,
    "Leaky-v0": 0.106940,
    "Unequal-v0": 0.208462,
    "Shannon-v0": 1.009845,
    "Stochastic-v0": 3.365030,
    "Ages-v0": 14.20729,
    "Senders-v0": 1.39648,
}


def task_name(name):
    return f"{name.title().replace('_', '')}-v0"


def scenario_system(name):
    """A task, by a name such as "day_night", and its optimum."""
    return esjax.tasks.make(task_name(name)), KNOWN_OPTIMA[task_name(name)]


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is absent")
    return path


def reference_rows():
    """(environment, costs) for each row of the reference table."""
    path = ROOT / "experiments" / "systems" / "reference_costs.csv"
    for row in csv.DictReader(path.read_text().splitlines()):
        rounding = row.pop("rounding")
        row = {name: float(value) for name, value in row.items() if value}
        means = row["mean_data_1"], row["mean_data_2"]
        sizes = row["mean_energy"], row["data_buffer"], row["energy_buffer"]
        weights = {name: row[name] for name in ("backlog_weight", "energy_weight")}
        yield poisson(means, *sizes, rounding=rounding, **weights), row | {"rounding": rounding}


def assert_mean(samples, expected):
    samples = np.asarray(samples, np.float64)
    assert abs(samples.mean() - expected) <= 4.5 * stats.sem(samples) + 1e-6


def assert_law(draws, law):
    """A chi-square test of rows of draws against {outcome: probability}."""
    outcomes, counts = np.unique(np.reshape(draws, (len(draws), -1)), axis=0, return_counts=True)
    seen = dict(zip(map(tuple, outcomes.tolist()), counts))
    law = {tuple(np.atleast_1d(key).tolist()): p for key, p in law.items() if p > 0}
    assert set(seen) <= set(law)
    common = [key for key, p in law.items() if p * len(draws) > 10]
    observed = np.array([seen.get(key, 0) for key in common])
    expected = np.array([law[key] for key in common]) * len(draws)
    rest = len(draws) - observed.sum(), max(len(draws) - expected.sum(), 1.0)
    statistic = np.sum((observed - expected) ** 2 / expected) + (rest[0] - rest[1]) ** 2 / rest[1]
    assert stats.chi2.sf(statistic, len(common)) > 1e-5


def assert_same(first, second, rtol=0.0):
    """The classes, the static fields and the arrays of two trees agree."""
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(np.asarray(a, float), np.asarray(b, float), rtol, rtol)
