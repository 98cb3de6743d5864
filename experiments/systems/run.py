"""The leading methods at their defaults, on ten systems of `mixed.py` that no tuning has seen.

It writes their table in results.md. Give the same command again to resume.
"""

import argparse
import functools
import json
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
from mixed import mixed

import esjax
from esjax.arrays.files import atomic
from esjax.runs import startup

HERE = Path(__file__).parent
PAGE = HERE / "results.md"
SYSTEMS = [f"mixed {seed}" for seed in range(10)]
LEARNERS = {  # and their seeds
    "decomposed": (esjax.Decomposed(), 4),
    "model_based": (esjax.ModelBased(), 2),
    "cross_entropy": (esjax.CrossEntropy(), 2),
    "actor_critic": (esjax.ActorCritic(), 1),
}
RULES = {  # the best of each list counts
    "max_weight": lambda _: [esjax.MaxWeight(battery_weight=x) for x in (0, 0.3, 1, 2, 3, 5, 10)],
    "mean_harvest": lambda env: [esjax.MeanHarvest.of(env)],
    "greedy": lambda _: [esjax.Greedy()],
}
METHODS = [*LEARNERS, *RULES]


@functools.cache
def system(name: str) -> esjax.Env:
    return mixed(int(name.split()[1]))


def cost(env: esjax.Env, policy: Any) -> np.ndarray:
    """All policies of a system are scored on the same arrivals."""
    key = jax.random.key(1)
    metrics = esjax.evaluate(env, policy, key, num_envs=64, steps=30_000, warmup=15_000)
    return np.asarray(metrics.cost).mean(-1)


def optimum(name: str) -> float:
    """The simulated cost of the optimal policy."""
    best = esjax.solve(system(name), rtol=1e-3)
    assert best.converged, name
    return float(cost(system(name), best.policy))


def gaps(env: esjax.Env, method: str, least: float) -> list[float]:
    """In percent, for each seed. There are none if the method refuses the system."""
    if method in RULES:
        costs = [cost(env, esjax.stack(RULES[method](env))).min()]
    else:
        learner, seeds = LEARNERS[method]
        try:
            result = esjax.train(env, learner, jax.random.key(0), num_seeds=seeds, curve_points=0)
        except esjax.InputError:
            return []
        costs = cost(env, result.policy)
    return [round(100 * (float(x) / least - 1), 2) for x in costs]


def table(results: dict[str, Any]) -> str:
    def summary(method: str) -> list[str]:
        found = [np.mean(results[name][method]) for name in SYSTEMS if results[name].get(method)]
        figures = (np.median(found), max(found)) if found else (np.nan, np.nan)
        return [*(f"{x:z.{int(x < 20)}f}" for x in figures), str(len(found))]

    columns = [["Median", "Worst", "Systems taken"], *map(summary, METHODS)]
    lines = [["Gap, %", *(f"`{name}`" for name in METHODS)], ["---"] * len(columns), *zip(*columns)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", help="only these")
    parser.add_argument("--results", type=Path, default=HERE / "results.json")
    args = parser.parse_args()
    startup.configure()
    results = json.loads(args.results.read_text()) if args.results.exists() else {}
    for name in SYSTEMS:
        found = results.setdefault(name, {})
        for method in [x for x in ("optimum", *(args.methods or METHODS)) if x not in found]:
            is_floor = method == "optimum"
            found[method] = (
                optimum(name) if is_floor else gaps(system(name), method, found["optimum"])
            )
            print(name, method, found[method], flush=True)
            with atomic(args.results) as file:
                file.write(json.dumps(results).encode() + b"\n")
        jax.clear_caches()
    old = r"\| Gap, % \| `decomposed`.*\n(\|.*\n)*"
    PAGE.write_text(re.sub(old, table(results), PAGE.read_text()))


if __name__ == "__main__":
    main()
