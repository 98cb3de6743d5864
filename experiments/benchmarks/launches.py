"""Compiles the hot programs for an A100, with no card, and counts what each slot would launch.

In an environment with `jax[cuda13]`: JAX_PLATFORMS=cpu python experiments/benchmarks/launches.py
It rewrites its table in docs/performance.md, and fails if a slot takes over 10 launches.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import offline_gpu
from cases import four_nodes, key, system

import esjax
from esjax.arrays.devices import force_vectorized
from esjax.learn import trainer
from esjax.simulate.evaluation import score
from esjax.simulate.schedule import BLOCK, Schedule

PAGE = Path(__file__).resolve().parents[2] / "docs" / "performance.md"
MOST_LAUNCHES = 10
LAUNCH_SECONDS = 5e-6  # assumed
ENVS = 2**18


class Count(NamedTuple):
    """One slot of all lanes, with its share of the work between slots."""

    lanes: int
    launches: float
    traffic: float  # bytes
    temporaries: int  # bytes


def of_training(env: esjax.Env, learner: Any, seeds: int) -> Count:
    runs = trainer._Runs(env, learner, key(), np.zeros(seeds, np.int32), np.arange(seeds))
    with force_vectorized(True):
        shapes = jax.eval_shape(lambda: trainer._start(runs, 1000))
    carried = jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), shapes)
    bounds = np.int32([0, 1, 1])
    program = offline_gpu.compiled(trainer._advance, runs, carried, bounds, donate_argnums=1)
    (updates,) = (x for x in offline_gpu.loops(program).each() if x.rounds is None)
    slots = learner.slots_per_update // learner.capabilities.parallel_envs
    temporaries = program.memory_analysis().temp_size_in_bytes
    return Count(seeds * learner.capabilities.parallel_envs, *updates.totals() / slots, temporaries)


def of_scoring(env: esjax.Env, policy: Any) -> Count:
    def run(*arguments: Any) -> Any:
        return score(*arguments, num_envs=ENVS)

    program = offline_gpu.compiled(run, env, policy, key(), Schedule.of(1000, 10_000))
    *_, block, looks = (x for x in offline_gpu.loops(program).each() if x.rounds is None)
    (slots,) = looks.inner
    each = looks.totals() / slots.rounds + (block.totals() - looks.totals()) / BLOCK
    return Count(ENVS, *each, program.memory_analysis().temp_size_in_bytes)


def counts() -> Iterator[tuple[str, Count]]:
    for name, options in (("default", {}), ("the paper's", {"preset": "paper"})):
        yield (
            f"Cross-entropy, {name}, 7a",
            of_training(four_nodes(), esjax.CrossEntropy(**options), 256),
        )
    for name in ("epsilon_greedy", "ucb"):
        learner = esjax.QLearning(name, num_envs=4096)
        yield f"Q-learning, `{name}`, 4a", of_training(system(), learner, 64)
    yield "`evaluate`, a table, 4a", of_scoring(system(), esjax.solve(system()).policy)
    for policy in (esjax.Greedy(), esjax.MaxWeight()):
        yield f"`evaluate`, {type(policy).__name__}, 7a", of_scoring(four_nodes(), policy)


def main() -> None:
    lines = [
        "| Program | Environments | Launches a slot | Bytes a slot, each | Temporaries | Estimate |"
    ]
    lines.append("|---" * 6 + "|")
    most = 0.0
    for name, (lanes, launches, traffic, temporaries) in counts():
        seconds = launches * LAUNCH_SECONDS + traffic / offline_gpu.BANDWIDTH
        lines.append(
            f"| {name} | {lanes:,} | {launches:.1f} | {traffic / lanes:.0f} "
            f"| {temporaries / 1e6:.0f} MB | {lanes / seconds / 1e9:.1f} G/s |"
        )
        print(lines[-1], flush=True)
        most = max(most, launches)
    table = re.compile(r"^\| Program \|.*?\n\n", re.DOTALL | re.MULTILINE)
    PAGE.write_text(table.sub("\n".join(lines) + "\n\n", PAGE.read_text()))
    sys.exit(bool(most > MOST_LAUNCHES))


if __name__ == "__main__":
    main()
