"""How far each published greedy curve is from greedy, split by queue, on nearby systems."""

import itertools
import warnings
from typing import Any

import jax
import numpy as np
from figures import HERE, published, source_of

import esjax
from esjax.runs import startup
from esjax.scenario import schema


def law(kind: str, mean: float) -> dict[str, Any]:
    if kind == "hyperexponential":
        return {"kind": kind, "means": [1.6 * mean, 0.4 * mean]}
    return {"kind": kind, "mean": mean}


def others(count: int, mean: float, first: int = 1) -> dict[str, float]:
    return {f"data.{node}.mean": mean for node in range(first, first + count)}


KINDS, MEANS = ("hyperexponential", "exponential", "poisson"), (1.5, 1.75, 2, 2.25, 2.5)
TRIED = {
    "4a": [others(1, mean) for mean in MEANS],
    "4b": [{"data.1": law(*pair)} for pair in itertools.product(KINDS, (1.25, 1.75, 2))],
    "5": [others(1, x) | {"energy.mean": y} for x in MEANS for y in (20, 22, 25, 30)],
    "7a": [others(3, x) | {"energy.mean": y} for x in MEANS for y in (20, 25, 30)],
    "7b": [
        {"data.1": law(kind, own)} | others(2, rest, 2)
        for kind, own, rest in itertools.product(KINDS, (1.25, 1.5, 2), (0.7, 1.2, 1.4, 1.7))
    ],
}


def distance(figure: str, changes: dict[str, Any]) -> float:
    """The largest difference over the published points."""
    source = source_of(figure, changes) | {"policy": [{"kind": "greedy"}]}
    envs = esjax.stack([job.system.scoring for job in schema.check(source, HERE).jobs])
    key = jax.random.key(0)
    metrics = esjax.evaluate(envs, esjax.Greedy(), key, num_envs=16, steps=3000, warmup=1000)
    return float(np.abs(metrics.normalized_cost.mean(-1) - published(figure)["Greedy"].y).max())


if __name__ == "__main__":
    startup.configure()
    warnings.simplefilter("ignore", esjax.ConvergenceWarning)
    for figure, candidates in TRIED.items():
        found = sorted((distance(figure, changes), str(changes)) for changes in candidates)
        print(f"Figure {figure}: {distance(figure, {}):.2f} as stated, and of {len(found)} others:")
        for gap, changes in found[:5]:
            print(f"  {gap:.2f} {changes}", flush=True)
