"""The clock. Each case lives in a process of its own, so that its memory is its own too.

The processes then take turns, one run at a time, so that a machine whose speed drifts treats both
sides of a comparison alike.
"""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax

Timing = dict[str, Any]


class Job(NamedTuple):
    """Something to time."""

    name: str
    work: float  # slots; 1 for what is reported in seconds
    run: Callable[[], Any]
    facts: Callable[[Any], Timing] = lambda cost: {"cost": float(cost)}  # about its result
    cold: bool = False  # it is run once, and compiling counts


def clock(job: Job) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(job.run())
    return time.perf_counter() - began, result


def serve(jobs: Iterable[Job]) -> None:
    """In a case's process: runs each job once, and again whenever its name is read."""
    answers, sys.stdout = sys.stdout, sys.stderr  # libraries print
    known, firsts = {}, []
    for job in jobs:
        known[job.name], (seconds, result) = job, clock(job)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        first = {"name": job.name, "work": job.work, "cold": job.cold, "first": seconds}
        firsts.append(first | {"memory": memory} | job.facts(result))
    print(json.dumps(firsts), file=answers, flush=True)
    for line in sys.stdin:
        print(clock(known[line.strip()])[0], file=answers, flush=True)


def measure(cases: Iterable[tuple[str, str]], rounds: int) -> dict[str, Timing]:
    """The timings of every job of these cases, by name.

    Each comes with the folder of the release to run it on, or with "" for the installed esjax.
    """
    found, workers = {}, {}
    variables = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # they share any GPU
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    for case, release in cases:
        print(f"Starting {case} {release}", file=sys.stderr)
        command = [sys.executable, Path(__file__).with_name("cases.py"), case]
        own = variables | ({"PYTHONPATH": release} if release else {})
        worker = subprocess.Popen(command, env=own, **pipes)
        for timing in _answer(worker):
            name = timing["name"] + ", release" * bool(release)
            found[name] = timing | {"seconds": [timing["first"]] * timing["cold"]}
            if not timing["cold"]:
                workers[name] = worker
        if worker not in workers.values():
            worker.communicate()
    for number in range(rounds):
        print(f"Round {number + 1} of {rounds}", file=sys.stderr)
        # A job's rivals begin with its name, and each side goes first in every other round.
        for name, worker in sorted(workers.items(), reverse=number % 2 == 1):
            print(found[name]["name"], file=worker.stdin, flush=True)
            found[name]["seconds"].append(_answer(worker))
    for worker in set(workers.values()):
        worker.communicate()
    return found


def _answer(worker: subprocess.Popen) -> Any:
    return json.loads(worker.stdout.readline() or sys.exit(f"{worker.args[-1]}: failed; see above"))
