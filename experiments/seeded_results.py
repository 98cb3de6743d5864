"""Checks that a change to the code leaves every seeded result as it was.

Run it with a file's name before the change, and with the same name after it:

    JAX_NUM_CPU_DEVICES=1 python experiments/seeded_results.py before.json [PATTERN]

The first run stores a digest of each result, and the second names those that differ. Rounding
differs between processors and between versions of JAX, so make both runs on one machine.
"""

import contextlib
import functools
import hashlib
import json
import re
import sys
import tomllib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import esjax

KEY = jax.random.key(0)
SIZING = Path(__file__).parents[1] / "tests" / "samples" / "sizing_2" / "site.toml"
RULES = {
    "greedy": esjax.Greedy(),
    "requirement": esjax.Greedy("requirement"),
    "max_weight": esjax.MaxWeight(battery_weight=2.0),
    "mean_harvest": esjax.MeanHarvest(2.5),
    "function": lambda env, state, key: 2 * (state.queues > jax.random.randint(key, (), 0, 2)),
}
SCALABLE = {
    "cross_entropy": (esjax.CrossEntropy(population=32), 64_000),
    "decomposed": (esjax.Decomposed(horizon=1000), 5000),
    "actor_critic": (esjax.ActorCritic(), 8000),
}
TABULAR = {
    "paper_cross_entropy": (esjax.CrossEntropy(population=32, preset="paper"), 64_000),
    "q_learning": (esjax.QLearning(), 50_000),
    "many": (esjax.QLearning(exploration="ucb", num_envs=64), 100_000),
    "aggregated": (esjax.AggregatedQLearning(partitions=3), 20_000),
    "combined": (esjax.CombinedQLearning(preset="paper"), 20_000),
    "threshold_tuning": (esjax.ThresholdTuning(partitions=3, trial_steps=5000), 75_000),
    "model_based": (esjax.ModelBased(), 1500),
}


def systems() -> dict[str, tuple[esjax.Env, dict[str, Any]]]:
    """Each system, and the learners that are trained on it."""
    laws = [esjax.Poisson(0.6), esjax.Poisson(0.3)]
    sizes = {"data_buffer": 5, "energy_buffer": 10}
    bursts = esjax.MarkovModulated([[0.9, 0.1], [0.3, 0.7]], laws[::-1])
    fading = esjax.Channel([2, 0.4], [1, 0.6], [[0.9, 0.1], [0.2, 0.8]])
    uneven = esjax.make_env(
        data=[bursts, laws[1]],
        energy=esjax.MarkovModulated([[0.9, 0.1], [0.2, 0.8]], [esjax.Poisson(4.0), laws[0]]),
        data_buffer=[5, 3],
        energy_buffer=10,
        conversion=esjax.Log(base=2),
        backlog_weight=[1, 4],
        drop_weight=[2, 10],
        peak_energy=[3, 7],
        channel=[None, fading],
        leakage=0.03,
        idle_energy=0.3,
    )
    sun = esjax.Trace(np.tile([0, 0, 3.5, 9, 6, 0], 20), 6, counted=np.arange(120) % 12 < 6)
    coupled = esjax.Autoregressive([[0.2, 0.3], [0.3, 0.2]], laws)
    planners = {name: (SCALABLE | TABULAR)[name] for name in ("decomposed", "model_based")}
    poisson = functools.partial(esjax.make_env, energy=esjax.Poisson(3.0), **sizes)
    return {
        "plain": (poisson(data=laws), SCALABLE | TABULAR),
        "uneven": (uneven, SCALABLE | TABULAR),
        "stochastic": (poisson(data=coupled, rounding="stochastic"), planners),
        "trace": (poisson(data=laws, energy=sun), planners),
        "large": (poisson(data=laws * 5, energy=esjax.Poisson(14.0), energy_buffer=40), SCALABLE),
    }


def scored(env: esjax.Env, policy: Any) -> Any:
    metrics = esjax.evaluate(env, policy, KEY, num_envs=5, steps=1500)
    return metrics, esjax.record(env, policy, KEY, steps=50).action


def trained(env: esjax.Env, learner: esjax.Learner, steps: int) -> Any:
    result = esjax.train(env, learner, KEY, steps=steps, curve_points=1)
    return result.policy, result.curve.cost


def sized() -> Any:
    site = tomllib.loads(SIZING.read_text())
    site["size"]["incomplete_weather"] = True
    with contextlib.chdir(SIZING.parent):
        return esjax.size(site, progress=False).frontier.select_dtypes("number").to_numpy()


def cases() -> Iterator[tuple[str, Callable[[], Any]]]:
    for system, (env, learners) in systems().items():
        for name, policy in RULES.items():
            yield f"{system}/{name}", functools.partial(scored, env, policy)
        for name, (learner, steps) in learners.items():
            yield f"{system}/{name}", functools.partial(trained, env, learner, steps)
        if system not in ("trace", "large"):
            yield f"{system}/solve", lambda env=env: esjax.solve(env)
            yield f"{system}/exact_cost", lambda env=env: esjax.exact_cost(env, esjax.Greedy())
        if system != "trace":
            yield f"{system}/lower_bound", lambda env=env: esjax.lower_bound(env)
    yield "size", sized


def digest(result: Any) -> str:
    """A hash of the numbers, and their sum, which shows how large a difference is."""
    leaves = [np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(result)]
    numbers = np.concatenate([leaf.ravel() for leaf in leaves])
    return f"{hashlib.sha256(numbers.tobytes()).hexdigest()[:12]} {np.nansum(numbers):.12g}"


def main(path: Path, pattern: str) -> int:
    warnings.simplefilter("ignore", esjax.ConvergenceWarning)
    stored, changed = json.loads(path.read_text()) if path.exists() else {}, 0
    for name, compute in cases():
        if not re.search(pattern, name):
            continue
        found = digest(compute())
        if name not in stored:
            stored[name] = found
            path.write_text(json.dumps(stored, indent=1))
        elif found != stored[name]:
            changed += 1
            print(f"{name}: was {stored[name]}, and is now {found}")
    print(f"{changed} results changed")
    return int(changed > 0)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else ""))
