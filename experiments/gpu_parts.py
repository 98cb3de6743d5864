"""The parts of gpu_check.py. `python gpu_parts.py NAME` runs one, and prints its result as JSON."""

import functools
import json
import logging
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import llvmlite
import numpy as np

HERE = Path(__file__).resolve().parent
sys.path[:0] = [str(HERE.parent), str(HERE / "benchmarks")]  # so that nothing need be installed

from cases import four_nodes, key, near_capacity, network, system  # noqa: E402

import esjax  # noqa: E402
from esjax.arrays.devices import force_vectorized  # noqa: E402
from esjax.kernels import gpu_entry  # noqa: E402
from esjax.learn.trainer import policy_shapes  # noqa: E402

CARDS = {"T4": "sm_75", "A100": "sm_80", "H100": "sm_90"}
SMALL = functools.partial(system, [0.6, 0.4], 4, 5, 8)


def costs(env: Any, policy: Any, runs: int = 256) -> np.ndarray:
    return np.asarray(
        esjax.evaluate(env, policy, key(), num_envs=runs, steps=2000, warmup=1000).cost
    )


def learned(env: Any, learner: Any, steps: int) -> list[float]:
    """The cost of what each of 8 seeds learns."""
    policy = esjax.train(env, learner, key(), steps=steps, num_seeds=8, curve_points=0).policy
    return costs(env, policy, 32).mean(1).tolist()


def rollouts() -> list[Any]:
    fading = four_nodes(channel=esjax.Channel.rayleigh(4, doppler=0.02, success=0.9))
    cases = (system(), esjax.solve(system()).policy), (fading, esjax.Greedy())
    return [costs(*case).tolist() for case in (*cases, (near_capacity(16), esjax.MaxWeight()))]


def own_model() -> list[Any]:
    model = esjax.models.Cooperative()
    return [learned(model, x, 200_000) for x in (esjax.QLearning(), esjax.CrossEntropy(100))]


AGREEMENTS: dict[str, Callable[[], list[Any]]] = {
    "rollouts": rollouts,
    "a user's network": lambda: [
        learned(system(), esjax.CrossEntropy(128, policy=network, size=28), 640_000)
    ],
    "a user's model": own_model,
    "the solver": lambda: [[esjax.solve(system([1.0] * 3, 13, 20)).cost]],
    "Q-learning": lambda: [
        learned(SMALL(), esjax.QLearning(**x), 200_000) for x in ({}, {"num_envs": 256})
    ],
    "other tables": lambda: [
        learned(SMALL(), x, 100_000)
        for x in (
            esjax.CombinedQLearning(),
            esjax.AggregatedQLearning("ucb", partitions=3),
            esjax.ThresholdTuning(partitions=3, trial_steps=10_000),
        )
    ],
    "cross-entropy": lambda: [
        learned(SMALL(), esjax.CrossEntropy(128, preset=x), 640_000) for x in ("tuned", "paper")
    ],
    "decomposed": lambda: [learned(SMALL(), esjax.Decomposed(horizon=2000), 10_000)],
    "actor-critic": lambda: [learned(SMALL(), esjax.ActorCritic(), 100_000)],
    "model-based": lambda: [
        learned(SMALL(), x, 20_000) for x in (esjax.ModelBased(), esjax.PostDecisionLearning())
    ],
}


def seconds(work: Callable[[], Any], *, twice: bool = True) -> float:
    """The time of a call, after one that compiles."""
    for _ in range(1 + twice):
        began = time.perf_counter()
        jax.block_until_ready(work())
    return time.perf_counter() - began


def training_seconds(env: Any, learner: Any, steps: int, seeds: int) -> float:
    train = functools.partial(esjax.train, env, learner, key(), num_seeds=seeds, curve_points=0)
    return seconds(lambda: train(steps=steps).state)


def sweep(runs: int) -> float:
    """Four generations of 1000 candidates, for four elite fractions and as many seeds as fit."""
    learners = esjax.CrossEntropy(elite_fraction=[0.02, 0.05, 0.1, 0.3], tolerance=0)
    return training_seconds(four_nodes(), learners, 2_000_000, runs // 4000)


def built_in_kernels() -> Iterator[tuple[str, int, Callable[..., Any], tuple[Any, ...]]]:
    """Each program's name, its nodes, and a function with the arguments that it is lowered for."""

    def scoring(env: Any, policy: Any) -> Any:
        return esjax.evaluate(env, policy, key(), num_envs=4096, warmup=1000)

    def update(env: Any, learner: Any) -> Any:
        return learner.update(env, learner.init(env, key()))

    searches = {"default": esjax.CrossEntropy(), "the paper's": esjax.CrossEntropy(preset="paper")}
    for nodes, env in ((2, system()), (4, four_nodes()), (16, near_capacity(16))):
        learners = [*searches.values(), esjax.Decomposed(), esjax.ActorCritic()]
        tables = [esjax.CombinedQLearning(), esjax.AggregatedQLearning(), esjax.QLearning()]
        learners += tables[: {2: 3, 4: 2, 16: 1}[nodes]]
        policies = [esjax.Greedy(), esjax.MaxWeight(), esjax.MeanHarvest.of(env), esjax.Reserve()]
        for policy in (*policies, *(policy_shapes(env, learner) for learner in learners)):
            yield type(policy).__name__, nodes, scoring, (env, policy)
        ages = esjax.make_env(
            data=[esjax.Age()] * nodes, energy=esjax.Poisson(1.0), data_buffer=30, energy_buffer=9
        )
        yield "Whittle", nodes, scoring, (ages, esjax.Whittle())
        for name, learner in searches.items():
            yield f"cross-entropy, {name}", nodes, update, (env, learner)
    yield "Q-learning", 2, update, (system(), esjax.QLearning())


@functools.cache
def assemble(ptxas: str, ptx: str, architecture: str) -> tuple[int, int]:
    """A kernel's registers, and the bytes that it spills."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas, "-v", f"-arch={architecture}", "kernel.ptx"]
        report = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr
    registers, spilled = (
        re.findall(x, report)[0] for x in (r"(\d+) registers", r"(\d+) bytes spill st")
    )
    return int(registers), int(spilled)


def assembling() -> list[tuple[str, str, str]] | None:
    """A row for each program, with the most of its kernels. Up to four nodes, none may spill."""
    bundled = Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/ptxas")
    if not (ptxas := shutil.which("ptxas") or next(map(str, bundled), None)):
        return None
    rows, made, to_ptx, fallen = [], [], gpu_entry.ptx, logging.Handler()
    gpu_entry.ptx = lambda text: made.append(to_ptx(text)) or made[-1]
    reasons: list[str] = []
    fallen.emit = lambda record: reasons.append(record.getMessage())
    logging.getLogger("esjax.kernels").addHandler(fallen)
    logging.getLogger("esjax.kernels").setLevel(logging.INFO)
    for name, nodes, function, arguments in built_in_kernels():
        made.clear()
        reasons.clear()
        with force_vectorized(True):
            jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))
        title = f"assembling {name}, {nodes} nodes"
        if reasons:
            rows.append((title, "FAILED", reasons[0]))
            continue
        found = [[assemble(ptxas, ptx, card) for card in CARDS.values()] for ptx in made]
        registers, spills = np.max(found, 0).T.tolist()
        count = max(len(re.findall(r"^\s+[a-z@].*;$", ptx, re.MULTILINE)) for ptx in made)
        figures = f"registers {registers} and spilled bytes {spills} on {', '.join(CARDS)}"
        verdict = "FAILED" if nodes <= 4 and any(spills) else "assembles"
        rows.append((title, verdict, f"{figures}; {count} instructions of PTX"))
    return rows


def machine() -> dict[str, Any]:
    versions = f"esjax {esjax.__version__}, JAX {jax.__version__}, llvmlite {llvmlite.__version__}"
    device = jax.devices()[0]
    description = f"{versions}, on {device.device_kind} with {os.cpu_count()} cores"
    return {"has_card": device.platform == "gpu", "description": description}


def part(name: str) -> Any:
    if name.startswith("sweep of"):
        return sweep(int(name.split()[2]))
    others = {
        "machine": machine,
        "assembling": assembling,
        "Q-learning over 4096 seeds": lambda: training_seconds(
            system(), esjax.QLearning(), 20_000, 4096
        ),
        "solving figure 7a": lambda: seconds(lambda: esjax.solve(four_nodes()).cost, twice=False),
    }
    return (AGREEMENTS | others)[name]()


if __name__ == "__main__":
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        jax.config.update("jax_num_cpu_devices", os.cpu_count() or 1)
    warnings.simplefilter("ignore", esjax.ConvergenceWarning)
    with jax.default_device(jax.default_backend()):  # or small jobs would move to the host
        print(json.dumps(part(sys.argv[1])))
