"""Measures what a user's model costs against the built-in system, and the solver's slow cases.

    python -m experiments.models.run [case ...]

Each case runs in a fresh process with no compile cache. Seconds are CPU time over all cores, and
include compiling unless the case says otherwise. The cases that ran are updated in results.json.
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import esjax
from experiments.models.four_nodes import sweeping
from experiments.models.users import LossySender, Paper

RESULTS = Path(__file__).with_name("results.json")
THREE_NODES = {"data": (1.5, 1.0, 1.0), "energy": 20.0, "buffer": 20, "battery": 30}
Facts = dict[str, float | list[float]]


def solving(system: esjax.Env | esjax.Model) -> Facts:
    start = time.process_time()
    best = esjax.solve(system)
    seconds = time.process_time() - start
    assert best.converged
    return {
        "states": best.values.size,
        "sweeps": best.sweeps,
        "cost": best.cost,
        "seconds": seconds,
    }


def simulating(system: esjax.Env | Paper) -> Facts:
    """The best of three runs after compiling, under a rule that serves the longer queue first."""

    def rule(system: esjax.Env | Paper, state: esjax.State | dict, key: jax.Array) -> jax.Array:
        first, second, charge = (
            (state["q0"], state["q1"], state["charge"])
            if isinstance(state, dict)
            else (*state.queues, state.energy)
        )
        action = jnp.where(first > second, jnp.array([7, 2]), jnp.array([2, 7]))
        return jnp.where(charge >= 9, action, 0)

    sizes, seconds = {"num_envs": 1024, "steps": 50_000, "warmup": 1000}, []
    for _ in range(4):
        start = time.process_time()
        cost = float(esjax.evaluate(system, rule, jax.random.key(0), **sizes).cost.mean())
        seconds.append(time.process_time() - start)
    return {"cost": cost, "slots a second": 1024 * 50_000 / min(seconds[1:])}


def learning(task: str) -> Facts:
    """The exact gaps, in percent, of five seeds of `PostDecisionLearning` after 100,000 slots."""
    model, learner = esjax.tasks.make(task), esjax.PostDecisionLearning()
    result = esjax.train(model, learner, jax.random.key(0), num_seeds=5, curve_points=0)
    costs = np.array([esjax.exact_cost(model, result.policy[seed]) for seed in range(5)])
    return {"gaps": (100 * abs(costs / esjax.solve(model).cost - 1)).round(3).tolist()}


def one_age() -> esjax.Env:
    harvest = esjax.Bernoulli(0.02)
    return esjax.make_env(data=esjax.Age(), energy=harvest, data_buffer=800, energy_buffer=1)


def long_nights() -> esjax.Env:
    moves = [[0.998, 0.002], [0.002, 0.998]]
    return esjax.make_env(
        data=[esjax.Poisson(0.5), esjax.Poisson(0.3)],
        energy=esjax.MarkovModulated(moves, [esjax.Poisson(6), esjax.Constant(0)]),
        data_buffer=6,
        energy_buffer=600,
        drop_weight=5,
    )


CASES = {
    "simulate Env": lambda: simulating(Paper().as_env()),
    "simulate Model": lambda: simulating(Paper()),
    "three nodes as Env": lambda: solving(Paper(**THREE_NODES).as_env()),
    "three nodes as Model": lambda: solving(Paper(**THREE_NODES)),
    "ten actions": lambda: solving(LossySender((0.6, 0.5, 0.4), 15.0, buffer=40, battery=30)),
    "Cooperative": lambda: solving(esjax.models.Cooperative(data_buffer=10, energy_buffer=12)),
    "one age": lambda: solving(one_age()),
    "long nights": lambda: solving(long_nights()),
    "four nodes": sweeping,
    **{
        task: lambda task=task: learning(task)
        for task in ("Cooperative-v0", "Deadlines-v0", "Throughput-v0", "Estimation-v0")
    },
}


def main(names: list[str]) -> None:
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in names:
        command = sys.executable, "-m", "experiments.models.run", "--here", name
        results[name] = json.loads(subprocess.check_output(command))
        print(name, results[name], flush=True)
        RESULTS.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        facts = CASES[sys.argv[2]]()
        kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(json.dumps(facts | {"peak GB": round(kilobytes * 1024 / 1e9, 2)}))
    else:
        main(sys.argv[1:] or list(CASES))
