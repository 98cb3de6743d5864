"""Every learner against the slots that it has seen. Give the same command again to resume."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

import esjax
from esjax.arrays.files import atomic
from esjax.runs import startup
from esjax.runs.report.statistics import interval

RESULTS = Path(__file__).with_name("results.json")
SEEDS = 3


def system(means: Any, energy: float, buffer: int, battery: int) -> esjax.Env:
    data = [esjax.Poisson(mean) for mean in means]
    return esjax.make_env(
        data=data, energy=esjax.Poisson(energy), data_buffer=buffer, energy_buffer=battery
    )


def systems() -> dict[str, tuple[esjax.Env, dict[str, tuple[Any, float]]]]:
    """Each system, with its learners and their slots. Settings not given are the defaults."""
    scalable = {
        "decomposed": (esjax.Decomposed(), 1e5),
        "cross_entropy": (esjax.CrossEntropy(), 5e7),
        "actor_critic": (esjax.ActorCritic(), 4e6),
    }
    two = {
        "model_based": (esjax.ModelBased(), 1e4),
        "q_learning": (esjax.QLearning(), 2e7),
        "q_learning, 4096 environments": (esjax.QLearning(num_envs=4096), 2e7),
        "combined_q_learning": (esjax.CombinedQLearning(), 1e7),
        "aggregated_q_learning, 3 partitions": (esjax.AggregatedQLearning(partitions=3), 2e7),
        "threshold_tuning, 3 partitions": (esjax.ThresholdTuning(partitions=3), 2e7),
    }
    four = {
        "aggregated_q_learning": (esjax.AggregatedQLearning(), 1e7),
        "aggregated_q_learning, UCB": (esjax.AggregatedQLearning("ucb"), 1e7),
        "cross_entropy, 6 partitions": (esjax.CrossEntropy(partitions=6), 5e7),
        "cross_entropy, adapt_basis": (esjax.CrossEntropy(adapt_basis=True), 5e7),
    }
    return {
        "Figure 4a, mean 1.5": (esjax.tasks.make("Paper4a-v0"), two),
        "Figure 7a, mean 1": (system([1, 1, 1, 1], 25, 30, 30), scalable),
        "Figure 7a, mean 2": (esjax.tasks.make("Paper7a-v0"), scalable | four),
        "16 nodes": (
            esjax.tasks.make("Crowd16-v0"),
            scalable | {"actor_critic": (esjax.ActorCritic(), 1.5e6)},
        ),
        "64 nodes": (
            esjax.tasks.make("Crowd64-v0"),
            scalable
            | {
                "cross_entropy": (esjax.CrossEntropy(), 2e7),
                "actor_critic": (esjax.ActorCritic(), 1e6),
            },
        ),
    }


def scored(env: esjax.Env, policy: Any) -> dict[str, Any]:
    """All policies of a system are scored on the same arrivals."""
    steps = 160_000 // env.num_nodes
    metrics = esjax.evaluate(env, policy, jax.random.key(1), num_envs=64, steps=steps, warmup=3000)
    costs = np.asarray(metrics.cost).reshape(-1, 64)
    dropped = np.asarray(metrics.nodes.dropped).reshape(-1, env.num_nodes).mean(0)
    return {
        "costs": costs.mean(1).tolist(),
        "ci95": interval(costs.mean(0))[1],
        "dropped": dropped.astype(float).round(6).tolist(),
    }


def learned(env: esjax.Env, learner: Any, steps: float) -> dict[str, Any]:
    result = esjax.train(
        env, learner, jax.random.key(0), steps=steps, num_seeds=SEEDS, curve_points=8
    )
    curve = {
        name: np.asarray(x).tolist()
        for name, x in (("steps", result.curve.steps), ("cost", result.curve.cost))
    }
    return scored(env, result.policy) | {"curve": curve}


def best_max_weight(env: esjax.Env) -> dict[str, Any]:
    """MaxWeight with the battery weight that suits this system best."""
    weights = (0, 0.3, 1, 2, 3, 5, 10)
    tries = [scored(env, esjax.MaxWeight(battery_weight=x)) | {"weight": x} for x in weights]
    return min(tries, key=lambda found: found["costs"])


def optimum(env: esjax.Env) -> dict[str, Any]:
    best = esjax.solve(env)
    return scored(env, best.policy) | {"bounds": [best.lower, best.upper]}


def main() -> None:
    startup.configure()
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name, (env, learners) in systems().items():
        work = {
            "lower bound": (lambda env: {"costs": [esjax.lower_bound(env)]},),
            **({"optimal": (optimum,)} if env.num_nodes <= 4 else {}),
            "greedy by queue": (scored, esjax.Greedy()),
            "greedy by requirement": (scored, esjax.Greedy("requirement")),
            "mean_harvest": (scored, esjax.MeanHarvest.of(env)),
            "max_weight": (best_max_weight,),
            **{label: (learned, *arguments) for label, arguments in learners.items()},
        }
        for label, (function, *arguments) in work.items():
            if label not in results.setdefault(name, {}):
                results[name][label] = function(env, *arguments)
                results[name] = {x: results[name][x] for x in work if x in results[name]}
                with atomic(RESULTS) as file:
                    file.write(json.dumps(results).encode() + b"\n")
            print(f"{name}, {label}: {np.mean(results[name][label]['costs']):.4g}", flush=True)


if __name__ == "__main__":
    main()
