"""Each method's distance from the optimum on the systems in this folder, at default settings.

Give the same command again to resume. It prints the table of docs/methods.md.
"""

import functools
import json
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

import esjax
from esjax.policies.storage import atomic
from esjax.study import process, scenario

HERE = Path(__file__).parent
RESULTS = HERE / "results.json"
SEEDS = 3
METHODS = {
    "cross_entropy": esjax.CrossEntropy(),
    "model_based": esjax.ModelBased(),
    "decomposed": esjax.Decomposed(),
    "q_learning": esjax.QLearning(),
    "actor_critic": esjax.ActorCritic(),
    "max_weight": [esjax.MaxWeight(battery_weight=x) for x in (0, 0.3, 1, 2, 3, 5, 10)],
}


def cost(env: esjax.Env, policy: Any) -> np.ndarray:
    """All policies of a system are scored on the same arrivals."""
    metrics = esjax.evaluate(
        env, policy, jax.random.key(1), num_envs=64, steps=30_000, warmup=15_000
    )
    return np.asarray(metrics.cost).mean(-1)


@functools.cache
def system(path: Path) -> tuple[esjax.Env, float]:
    """A system, and the simulated cost of its optimum."""
    env = scenario.check(scenario.read(path), HERE).jobs[0].system.training
    best = esjax.solve(env)
    stated = float(re.search(r"optimum is (\S+)\.", path.read_text())[1])
    assert abs(best.cost - stated) < 1e-4, path
    return env, float(cost(env, best.policy))


def gaps(path: Path, method: Any) -> list[float]:
    """In percent, for each seed, or for the best of a list of rules."""
    env, optimum = system(path)
    if isinstance(method, list):
        costs = cost(env, esjax.stack(method)).min(keepdims=True)
    else:
        result = esjax.train(env, method, jax.random.key(0), num_seeds=SEEDS, curve_points=0)
        costs = cost(env, result.policy)
    return [round(100 * (float(x) / optimum - 1), 2) for x in costs]


def main() -> None:
    process.configure()
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    print("| System |", *(f"`{name}` |" for name in METHODS))
    print("|---" * (len(METHODS) + 1) + "|")
    for path in sorted(HERE.glob("*.toml")):
        found = results.setdefault(path.stem, {})
        for name in [name for name in METHODS if name not in found]:
            found[name] = gaps(path, METHODS[name])
            with atomic(RESULTS) as file:
                file.write(json.dumps(results).encode() + b"\n")
        cells = (
            f"{np.mean(x):z.1f}" + f" ({max(x):z.1f})" * (len(x) > 1)
            for x in map(found.get, METHODS)
        )
        print(f"| {path.stem} |", *(f"{cell} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
