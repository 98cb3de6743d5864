"""Compiles the hot programs for an A100, with no card, and counts what each slot would launch.

In an environment with `jax[cuda13]`: JAX_PLATFORMS=cpu python experiments/benchmarks/launches.py
It rewrites launches.md. It fails if a program takes over a minute to compile, or if one of the
first table takes over 15 launches a slot. Name part of a row to print only the rows that match.
"""

import functools
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import offline_gpu
from cases import four_nodes, key, near_capacity, system

import esjax
from esjax.arrays.devices import force_vectorized
from esjax.exact import factored_mdp
from esjax.exact.device_sweep import DeviceSweep
from esjax.kernels import cuda
from esjax.simulate.schedule import BLOCK

PAGE = Path(__file__).resolve().with_suffix(".md")
MOST_LAUNCHES, MOST_SECONDS = 15, 60
ENVS = 2**18
HEAD = """\
# Compiled for an A100

`launches.py` writes this page, with JAX {version}. Nothing was run. It counts the launches of
the plain path, which is [the default on a GPU](../../docs/performance.md#on-a-gpu), and the bytes
that they name, with each slot's share of the work between slots. *Compile* is the CPU time of
tracing and compiling. A loop of unknown length counts as one round.
"""
COLUMNS = "Program", "Environments", "Launches a slot", "Bytes a slot, each", "Compile"


class Count(NamedTuple):
    """One slot of all lanes, with its share of the work between slots."""

    lanes: int
    launches: float
    traffic: float  # bytes


Rows = Iterator[tuple[str, Callable[[], Count]]]


def one_update(env: esjax.Env, learner: Any, seeds: int) -> offline_gpu.Loop:
    start, update = (jax.vmap(x, (None, 0)) for x in (learner.init, learner.update))
    with force_vectorized(True):
        shapes = jax.eval_shape(start, env, jax.random.split(key(), seeds))
    return offline_gpu.loops(offline_gpu.compiled(update, env, shapes, donate_argnums=1))


def of_training(env: esjax.Env, learner: Any, seeds: int) -> Count:
    envs = learner.capabilities.parallel_envs
    slots = learner.slots_per_update // envs
    return Count(seeds * envs, *one_update(env, learner, seeds).totals() / slots)


def of_scoring(env: esjax.Env, policy: Any, envs: int = ENVS) -> Count:
    run = functools.partial(esjax.evaluate, num_envs=envs, warmup=1000)
    whole = offline_gpu.loops(offline_gpu.compiled(run, env, policy, key()))
    # A block's slots go in stretches of a known length, within a loop of unknown length.
    block, stretches, slots = max(
        ((x, y, z) for x in whole.each() for y in x.inner for z in y.inner if z.rounds),
        key=lambda loops: loops[-1].rounds * loops[-1].totals()[1],
    )
    between = block.totals() - stretches.totals()
    return Count(envs, *stretches.totals() / slots.rounds + between / BLOCK)


def generation_as_a_kernel() -> str:
    """Compiles a generation of cross-entropy with kernels on, and counts its launches."""
    with mock.patch.dict(os.environ, ESJAX_KERNELS="gpu"):
        jax.clear_caches()
        whole = one_update(four_nodes(), esjax.CrossEntropy(), 256)
    # The only loop around the launch is that over the generations of an update.
    (loop,) = (x for x in whole.each() for name, _ in x.launches if name == cuda.TARGET)
    if loop.rounds not in (None, 1):
        sys.exit("a generation's simulation is not one launch")
    return (
        "With `ESJAX_KERNELS=gpu`, a generation of default cross-entropy on 7a, over 256 seeds, "
        f"simulates in one launch. Drawing and ranking its candidates take {whole.totals()[0] - 1}."
    )


def of_sweep(env: esjax.Env) -> Count:
    """A sweep of value iteration, with each state as a lane."""
    layout = factored_mdp.Layout.of(env)
    factors = factored_mdp.all_factors(env, factored_mdp.all_outcomes(env))
    sweep, values = DeviceSweep(env, layout, factors), jnp.zeros(layout.size, jnp.float32)
    program = offline_gpu.compiled(lambda x: sweep(x, None, track=False).values, values)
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
        learners = [esjax.CrossEntropy(), esjax.ActorCritic()]
        for learner in learners[name == "4 nodes" : 2 if name.endswith("nodes") else 1]:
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
            lines.append(
                f"| {name} | {lanes:,} | {launches:.1f} | {traffic / lanes:,.0f} | {took:.0f} s |"
            )
            print(lines[-1], flush=True)
            is_met &= took <= MOST_SECONDS and (rows is other_rows or launches <= MOST_LAUNCHES)
        lines.append("")
    lines.append(generation_as_a_kernel())
    print(lines[-1])
    if not sys.argv[1:]:
        PAGE.write_text("\n".join(lines) + "\n")
    sys.exit(not is_met)


if __name__ == "__main__":
    main()
