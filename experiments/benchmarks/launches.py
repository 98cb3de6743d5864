"""Compiles the hot programs for an A100, with no card, and counts what each slot would launch.

In an environment with `jax[cuda13]`: JAX_PLATFORMS=cpu python experiments/benchmarks/launches.py
It rewrites launches.md. It fails if a program takes over a minute to compile, or if one of the
first table takes over 10 launches a slot. Name part of a row to print only the rows that match.
"""

import functools
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import offline_gpu
from cases import four_nodes, key, near_capacity, system

import esjax
from esjax.arrays.devices import force_vectorized
from esjax.exact import factored_mdp
from esjax.exact.sweeps import Sweep
from esjax.learn import trainer
from esjax.simulate.evaluation import score
from esjax.simulate.schedule import BLOCK, Schedule

PAGE = Path(__file__).resolve().with_suffix(".md")
MOST_LAUNCHES, MOST_SECONDS = 10, 60
LAUNCH_SECONDS = 5e-6  # assumed
ENVS = 2**18
HEAD = """\
# Compiled for an A100

`launches.py` writes this page, with JAX {version}. Nothing was run:
[the manual](../../docs/performance.md#compiled-for-a-gpu) says how to read it. *Compile* is the CPU
time of tracing and compiling. A loop of unknown length counts as one round, and `decomposed` counts
its replayed slots too.
"""
COLUMNS = "Program", "Environments", "Launches a slot", "Bytes a slot, each", "Compile", "Estimate"


class Count(NamedTuple):
    """One slot of all lanes, with its share of the work between slots."""

    lanes: int
    launches: float
    traffic: float  # bytes


Rows = Iterator[tuple[str, Callable[[], Count]]]


def of_training(env: esjax.Env, learner: Any, seeds: int) -> Count:
    runs = trainer._Runs(env, learner, key(), np.zeros(seeds, np.int32), np.arange(seeds))
    with force_vectorized(True):
        shapes = jax.eval_shape(lambda: trainer._start(runs, 1000))
    carried = jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), shapes)
    bounds = np.int32([0, 1, 1])
    program = offline_gpu.compiled(trainer._advance, runs, carried, bounds, donate_argnums=1)
    updates = next(x for x in offline_gpu.loops(program).each() if x.rounds is None)
    slots = learner.slots_per_update // learner.capabilities.parallel_envs
    if isinstance(learner, esjax.Decomposed):
        slots += learner._search_steps(env) * sum(learner._spans(env))
    return Count(seeds * learner.capabilities.parallel_envs, *updates.totals() / slots)


def of_scoring(env: esjax.Env, policy: Any, envs: int = ENVS) -> Count:
    def run(*arguments: Any) -> Any:
        return score(*arguments, num_envs=envs)

    program = offline_gpu.compiled(run, env, policy, key(), Schedule.of(1000, 10_000))
    *_, block, looks = (x for x in offline_gpu.loops(program).each() if x.rounds is None)
    (slots,) = looks.inner
    each = looks.totals() / slots.rounds + (block.totals() - looks.totals()) / BLOCK
    return Count(envs, *each)


def of_sweep(env: esjax.Env) -> Count:
    """A sweep of value iteration, with each state as a lane."""
    layout = factored_mdp.Layout.of(env)
    sweep = Sweep(env, layout, factored_mdp.all_factors(env, factored_mdp.all_outcomes(env)))
    program = offline_gpu.compiled(lambda x: sweep(x, None), jnp.zeros(layout.size, jnp.float32))
    return Count(layout.size, *offline_gpu.loops(program).totals())


def training(name: str, *arguments: Any) -> tuple[str, Callable[[], Count]]:
    return name, functools.partial(of_training, *arguments)


def scoring(name: str, *arguments: Any) -> tuple[str, Callable[[], Count]]:
    return f"`evaluate`, {name}", functools.partial(of_scoring, *arguments)


def main_rows() -> Rows:
    for name, options in (("default", {}), ("the paper's", {"preset": "paper"})):
        yield training(
            f"Cross-entropy, {name}, 7a", four_nodes(), esjax.CrossEntropy(**options), 256
        )
    for name in ("epsilon_greedy", "ucb"):
        learner = esjax.QLearning(name, num_envs=4096)
        yield training(f"Q-learning, `{name}`, `num_envs=4096`, 4a", system(), learner, 64)
    yield scoring("a table, 4a", system(), esjax.solve(system()).policy)
    for policy in (esjax.Greedy(), esjax.MaxWeight()):
        yield scoring(f"{type(policy).__name__}, 7a", four_nodes(), policy)


def other_rows() -> Rows:
    for learner in (
        esjax.QLearning(),
        esjax.CombinedQLearning(),
        esjax.AggregatedQLearning(),
        esjax.ThresholdTuning(),
        esjax.ModelBased(),
    ):
        yield training(f"{type(learner).__name__}, 4a", system(), learner, 64)
    fading = esjax.Channel.rayleigh(4, doppler=0.02, success=0.9)
    for name, env in (
        ("4 nodes", four_nodes()),
        ("4 nodes with channels", four_nodes(channel=fading)),
        ("4 nodes and 2 senders", four_nodes(max_senders=2)),
        ("16 nodes", near_capacity(16)),
        ("64 nodes", near_capacity(64)),
        ("64 nodes and 16 senders", near_capacity(64, max_senders=16)),
    ):
        learners = [esjax.CrossEntropy(), esjax.Decomposed(), esjax.ActorCritic()]
        for learner in learners[name == "4 nodes" : 3 if name.endswith("nodes") else 2]:
            yield training(f"{type(learner).__name__}, {name}", env, learner, 16)
        if name != "4 nodes":
            yield scoring(f"MaxWeight, {name}", env, esjax.MaxWeight(), 2**14)
    yield (
        "`solve`, 7a: a sweep for a slot, a state for an environment",
        lambda: of_sweep(four_nodes()),
    )


def main() -> None:
    lines, is_met = [HEAD.format(version=jax.__version__)], True
    for rows in (main_rows, other_rows):
        lines += [f"| {' | '.join(COLUMNS)} |", "|---" * len(COLUMNS) + "|"]
        for name, count in rows():
            if not any(part in name for part in sys.argv[1:] or [""]):
                continue
            began = time.process_time()
            lanes, launches, traffic = count()
            took = time.process_time() - began
            seconds = launches * LAUNCH_SECONDS + traffic / offline_gpu.BANDWIDTH
            lines.append(
                f"| {name} | {lanes:,} | {launches:.1f} | {traffic / lanes:,.0f} | {took:.0f} s "
                f"| {float(f'{lanes / seconds / 1e6:.2g}'):,g} M/s |"
            )
            print(lines[-1], flush=True)
            is_met &= took <= MOST_SECONDS and (rows is other_rows or launches <= MOST_LAUNCHES)
        lines.append("")
    if not sys.argv[1:]:
        PAGE.write_text("\n".join(lines))
    sys.exit(not is_met)


if __name__ == "__main__":
    main()
