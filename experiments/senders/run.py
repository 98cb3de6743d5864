"""The methods on systems with a cap on senders, at default settings, for results.md.

It prints the tables' rows. Give the same command again to resume.
"""

import argparse
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import systems

import esjax
from esjax.arrays.files import atomic
from esjax.runs import startup

# Seeds from 100 up were looked at while the methods were being written, and these were not.
SMALL: dict[str, Callable[[], esjax.Env]] = {
    **{name: getattr(systems, name) for name in ("ages", "senders", "age_and_queues")},
    **{f"random {seed}": functools.partial(systems.capped, seed) for seed in range(5)},
}
LARGE = "64 ages"


def simulated(env: esjax.Env, policy: Any, runs: int = 16, key: int = 1) -> np.ndarray:
    """The mean cost of each policy of a batch. All policies of a system meet the same arrivals."""
    metrics = esjax.evaluate(
        env, policy, jax.random.key(key), num_envs=runs, steps=30_000, warmup=3000
    )
    return np.asarray(metrics.cost, float).mean(-1)


def learned(learner: esjax.Learner, env: esjax.Env) -> list[float]:
    result = esjax.train(env, learner, jax.random.key(0), curve_points=0)
    return np.ravel(simulated(env, result.policy)).tolist()


def optimum(env: esjax.Env) -> list[float]:
    """The exact optimum, and the simulated cost of its policy."""
    best = esjax.solve(env, rtol=1e-5)
    assert best.converged
    return [best.cost, float(simulated(env, best.policy))]


def max_weight(env: esjax.Env) -> list[float]:
    """With the battery weight that does best on other arrivals. High ages need high ones."""
    weights = 3.0 ** np.arange(-1, 7) * (100 if env.num_nodes > 4 else 1)
    rules = esjax.stack([esjax.MaxWeight(battery_weight=x) for x in [0.0, *weights]])
    return [float(simulated(env, rules[int(simulated(env, rules, runs=2, key=2).argmin())]))]


METHODS: dict[str, Callable[[esjax.Env], list[float]]] = {
    "optimum": optimum,
    "lower_bound": lambda env: [esjax.lower_bound(env)],
    "decomposed": functools.partial(learned, esjax.Decomposed()),
    "whittle": lambda env: [float(simulated(env, esjax.Whittle()))],
    "max_weight": max_weight,
    "cross_entropy": functools.partial(learned, esjax.CrossEntropy()),
}


def row(name: str, found: dict[str, list[float]]) -> str:
    """Costs for the large system. For the others, percent above the simulated optimal policy."""
    cells = [f"{found[x][0]:.5g}" for x in ("lower_bound", "optimum") if x in found]
    for method in [x for x in list(METHODS)[2:] if x in found]:
        costs = np.array(found[method])
        shown = costs if name == LARGE else 100 * (costs / found["optimum"][1] - 1)
        cells.append(f"{method} " + ", ".join(f"{x:.1f}" for x in shown))
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(METHODS), help="only these")
    parser.add_argument("--results", type=Path, default=Path(__file__).with_name("results.json"))
    parser.add_argument("--systems", nargs="*", default=[*SMALL, LARGE])
    args = parser.parse_args()
    startup.configure()
    results = json.loads(args.results.read_text()) if args.results.exists() else {}
    for name in args.systems:
        found, env = results.setdefault(name, {}), (SMALL | {LARGE: systems.many_ages})[name]()
        skipped = ["optimum"] * (name == LARGE) + ["whittle"] * (not env.is_age.all())
        for method in dict.fromkeys(["optimum", *args.methods]):
            if method not in found and method not in skipped:
                found[method] = METHODS[method](env)
                with atomic(args.results) as file:
                    file.write(json.dumps(results).encode() + b"\n")
        print(row(name, found), flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
