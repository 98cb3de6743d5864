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
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays.random_words import as_key, fold_each
from esjax.firmware import inputs
from esjax.firmware.header import export_c
from esjax.firmware.source import c_file
from esjax.model.environment import Env, State
from esjax.policies.base import Policy
from esjax.policies.fixed import FixedAction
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
    words = max(min(policy.num_words(env), max(_MOST_WORDS, env.num_nodes)), 1)
    keys = fold_each(as_key(np.zeros(2, np.uint32)), np.arange(runs, dtype=np.uint32))
    with compiled(export_c(policy, "p", env=env).text, runs, words, flags) as decide:
        step = jax.jit(functools.partial(_step, env, policy, words))
        runners, rows = jax.jit(functools.partial(_start, env, policy, words))(keys)
        totals = np.zeros(4)
        for slot in range(warmup + steps):
            runners, rows, tally = step(runners, decide(np.asarray(rows)))
            totals += np.asarray(tally) * [*[slot >= warmup] * 3, 1]
    cost, python_cost = totals[:2] / max(totals[2], 1)
    return HostTrial(float(cost), float(python_cost), int(totals[3]), int(totals[2]))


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
            with subprocess.Popen(Path(folder, "host"), 0, stdin=-1, stdout=-1) as host:
                yield functools.partial(_exchange, host, words)
        except OSError as error:
            raise TrialError(f"the compiled header did not run: {error.strerror}") from None


def _exchange(host: Any, words: int, rows: np.ndarray) -> np.ndarray:
    unsent = memoryview(rows.astype(np.uint32).tobytes())
    while unsent:
        unsent = unsent[host.stdin.write(unsent) :]
    actions = np.empty((len(rows), (rows.shape[1] - 4 - words) // 3), np.int32)
    unread = actions.data.cast("B")
    while unread:
        if not (count := host.stdout.readinto(unread)):
            raise TrialError(f"the compiled header stopped with status {host.wait()}")
        unread = unread[count:]
    return actions


def observed(env: Env, state: State) -> Array:
    """The queues, the modes, the channels, the energy, the harvest and the context, in one row."""
    harvest, context = env.harvest, jnp.int32(0)
    phase = harvest.context(env.harvest_memory(state)) if harvest.num_modes > 1 else 0
    if _is_numbered(env):
        context = env.context(state)
    elif env.channels is not None and env.channels.num_contexts < 2**31:
        context = env.channels.context(env.channel(state))
    parts = state.queues, node_modes(env, state), env.channel(state), state.energy, phase, context
    return jnp.hstack([jnp.asarray(x).astype(jnp.uint32) for x in parts])


def _is_numbered(env: Env) -> bool:
    """Whether the system's whole context fits in one int32."""
    return 0 < math.prod(map(inputs.count_of, env.chains)) < 2**31


def _rows(env: Env, words: int, runners: RolloutState) -> Array:
    def row(runner: RolloutState, number: Array) -> Array:
        shared = runner.policy_stream.next()[1][:words]
        return jnp.hstack([observed(env, runner.state), number % 2 * _is_numbered(env), shared])

    return jax.vmap(row)(runners, jnp.arange(len(runners.state.energy), dtype=jnp.uint32))


def _start(
    env: Env, policy: Policy, words: int, keys: Array
) -> tuple[tuple[RolloutState, RolloutState], Array]:
    start = functools.partial(RolloutState.start, env, max(policy.num_words(env), 1))
    runners = jax.vmap(start)(keys)
    return (runners, runners), _rows(env, words, runners)


def _step(
    env: Env, policy: Policy, words: int, runners: tuple[RolloutState, RolloutState], actions: Array
) -> tuple[tuple[RolloutState, RolloutState], Array, Array]:
    def run(
        ours: RolloutState, theirs: RolloutState, action: Array
    ) -> tuple[tuple[RolloutState, RolloutState], Array]:
        counts = env.is_scored(ours.state)
        ours, (_, _, info, _) = ours.step(env, FixedAction(action))
        theirs, (_, _, other, _) = theirs.step(env, policy)
        tally = (info.cost * counts, other.cost * counts, counts, ~info.feasible)
        return (ours, theirs), jnp.stack([jnp.float32(x) for x in tally])

    runners, tallies = jax.vmap(run)(*runners, actions)
    return runners, _rows(env, words, runners[0]), tallies.sum(0)
