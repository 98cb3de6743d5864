"""Compiling a header for this computer, and simulating it beside the policy that it came from."""

import contextlib
import functools
import math
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from subprocess import PIPE
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import random_words
from esjax.firmware import inputs
from esjax.firmware.header import export_c
from esjax.firmware.source import c_file
from esjax.model.environment import Env, State
from esjax.policies.base import Policy
from esjax.policies.priced import node_modes
from esjax.simulate.rollout import RolloutState

_MOST_WORDS = 64  # the most random words that the C shares with Python, or one per node


class TrialError(RuntimeError):
    """The header could not be compiled or run on this computer."""


class HostTrial(NamedTuple):
    """The costs of the C and of the Python policy, simulated on the same arrivals."""

    cost: float  # the C's mean cost per slot
    python_cost: float
    infeasible: int  # the slots in which the C's action was infeasible
    slots: int  # the counted slots of all runs


def compiler() -> list[str]:
    """The command of the C compiler in `CC` or on the path, or nothing."""
    commands = (shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"])
    return next((x for x in commands if x and shutil.which(x[0])), [])


def trial(
    policy: Policy, env: Env, *, runs: int, warmup: int, steps: int, flags: Sequence[str] = ()
) -> HostTrial:
    """Simulates the compiled header. Alternate runs call its `act` and `decide` functions."""
    python_words = max(policy.num_words(env), 1)
    shared_words = min(python_words, max(_MOST_WORDS, env.num_nodes))
    # Only `decide` can be called if the contexts are too many to number in int32.
    has_act = 0 < math.prod(map(inputs.count_contexts, env.chains)) < 2**31

    def row(state: State, run: RolloutState, run_number: Array) -> Array:
        """A row for `c/host.c`, with the random words that the Python policy gets in this slot."""
        has_modes = env.harvest.num_modes > 1
        harvest = env.harvest.context(env.harvest_memory(state)) if has_modes else 0
        context, calls_act = (env.context(state), run_number % 2) if has_act else (0, 0)
        by_node = state.queues, node_modes(env, state), env.channel(state)
        _, words = run.policy_stream.next()  # a peek, as the advanced stream is dropped
        others = state.energy, harvest, context, calls_act, words[:shared_words]
        return jnp.hstack([jnp.asarray(x).astype(jnp.uint32) for x in (*by_node, *others)])

    def start(run_number: Array) -> tuple[RolloutState, Array]:
        key = random_words.fold_in(random_words.as_key(np.zeros(2, np.uint32)), run_number)
        run = RolloutState.start(env, python_words, key)
        return run, row(run.state, run, run_number)

    @jax.jit
    @jax.vmap
    def step(state: State, action: Array, run: RolloutState, run_number: Array) -> tuple:
        """One slot from the C's `state`, and one of Python's `run`, with the same arrivals."""
        _, arrival_words = run.env_stream.next()  # those that `run.step` is about to draw
        next_state, info = env.advance(state, action, arrival_words)
        run, in_python = run.step(env, policy)
        facts = info.cost, in_python.info.cost, env.is_scored(state), ~info.feasible
        next_row = row(next_state, run, run_number)
        return next_state, run, next_row, jnp.stack([jnp.float32(x) for x in facts])

    run_numbers, costs, slots, infeasible = np.arange(runs, dtype=np.uint32), np.zeros(2), 0, 0
    run, rows = jax.jit(jax.vmap(start))(run_numbers)
    state = run.state
    with compiled(export_c(policy, "p", env=env).text, runs, shared_words, flags) as decide:
        for slot in range(warmup + steps):
            state, run, rows, facts = step(state, decide(np.asarray(rows)), run, run_numbers)
            *both_costs, is_scored, is_infeasible = np.asarray(facts, np.float64).T
            infeasible += int(is_infeasible.sum())
            if slot >= warmup:
                costs, slots = costs + np.dot(both_costs, is_scored), slots + int(is_scored.sum())
    cost, python_cost = (costs / max(slots, 1)).tolist()
    return HostTrial(cost, python_cost, infeasible, slots)


@contextlib.contextmanager
def compiled(
    text: str, lanes: int, words: int, flags: Sequence[str] = ()
) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """Compiles a header with the prefix `p`, and yields a function from input rows to actions."""
    if not (command := compiler()):
        raise TrialError("no C compiler was found")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "policy.h").write_text(text)
        Path(folder, "host.c").write_text(c_file("host.c"))
        options = ["-std=c99", "-O1", f"-DLANES={lanes}", f"-DWORDS={words}", *flags]
        command += [*options, "host.c", "-o", "host"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise TrialError(f"{command[0]} failed: {' '.join(done.stderr.split())[:300]}")
        try:
            with subprocess.Popen(Path(folder, "host"), stdin=PIPE, stdout=PIPE) as host:
                yield functools.partial(_exchange, host, words)
        except OSError as error:
            raise TrialError(f"the compiled header did not run: {error.strerror}") from None


def _exchange(host: subprocess.Popen[bytes], words: int, rows: np.ndarray) -> np.ndarray:
    """Sends rows of inputs, as `c/host.c` describes them, and returns their actions."""
    assert host.stdin
    assert host.stdout
    host.stdin.write(rows.astype(np.uint32).tobytes())
    host.stdin.flush()
    nodes = (rows.shape[1] - 4 - words) // 3  # a row is 3 numbers for each node, 4 more, and words
    actions = np.frombuffer(host.stdout.read(4 * len(rows) * nodes), np.int32)  # 4 bytes each
    if len(actions) < len(rows) * nodes:
        raise TrialError(f"the compiled header stopped with status {host.wait()}")
    return actions.reshape(-1, nodes)
