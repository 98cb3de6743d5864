"""Holds the GPU's kernels against plain JAX and against the CPU, and times all three.

    python experiments/gpu_check.py [--only WORD ...] [--out FILE]

It needs only this checkout, and a Python with JAX, optax, SciPy, tqdm, pandas and llvmlite. It
prints one table and writes it to a file, which we would be glad to be sent. With no card, it holds
the CPU's kernels against plain JAX and assembles the GPU's, and says what it left out.
"""

import argparse
import concurrent.futures
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

PARTS = Path(__file__).resolve().with_name("gpu_parts.py")
SECONDS = 460  # for everything, on a machine with a card

# The ways to run a part, each with its environment.
WAYS = {
    "kernel": {"ESJAX_KERNELS": "gpu"},
    "plain": {"ESJAX_KERNELS": "0"},
    "command buffers": {
        "ESJAX_KERNELS": "0",
        "XLA_FLAGS": "--xla_gpu_enable_command_buffer=+WHILE",
    },
    "host": {"ESJAX_KERNELS": "1", "JAX_PLATFORMS": "cpu"},
}
AGREEMENTS = (
    *("rollouts", "a user's network", "a user's model", "the solver", "Q-learning"),
    *("other tables", "cross-entropy", "decomposed", "actor-critic", "model-based"),
)
TIMINGS = (
    *(f"sweep of {runs} runs" for runs in (16_000, 4_000, 128_000, 1_000_000)),
    *("Q-learning over 4096 seeds", "solving figure 7a"),
)

Row = tuple[str, str, str]  # the part, its verdict, and its figures


def run_part(name: str, way: str, seconds: float) -> Any:
    """What a part gives in a process of its own, or else a string that says what went wrong."""
    if seconds < 5:
        return "no time was left"
    variables = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | WAYS[way]
    command = [sys.executable, PARTS, name]
    try:
        done = subprocess.run(
            command, env=variables, capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return f"stopped after {seconds:.0f} s"
    if done.returncode:
        return " ".join(done.stderr.splitlines()[-1:])[:200] or f"exit status {done.returncode}"
    return json.loads(done.stdout.splitlines()[-1])


def agreement(name: str, found: dict[str, Any]) -> Row:
    """Each way gives independent costs. Rounding may send single runs apart, but not their mean."""
    if errors := [f"{way}: {x}" for way, x in found.items() if isinstance(x, str)]:
        return name, "FAILED", "; ".join(errors)
    host, figures, agrees = np.array(found.pop("host")), [], True
    for way, costs in found.items():
        gaps = np.array(costs) - host  # (methods, runs)
        errors = gaps.std(1) / gaps.shape[1] ** 0.5
        agrees &= bool(np.all(np.abs(gaps.mean(1)) <= 5 * errors + 1e-3 * np.abs(host.mean(1))))
        same = np.isclose(costs, host, rtol=1e-5).mean()
        figures.append(f"{way}: {np.mean(costs):.5g}, and {same:.0%} of the runs as on the host")
    return name, "agrees" if agrees else "FAILED", "; ".join([f"host: {host.mean():.5g}", *figures])


def timing(name: str, found: dict[str, Any]) -> Row:
    """The kernel's row fails if it did not run. The slower ways may run out of time."""
    figures = [
        f"{way}: {x}" if isinstance(x, str) else f"{way}: {x:.3g} s" for way, x in found.items()
    ]
    if not any(isinstance(found[way], str) for way in ("kernel", "plain")):
        figures.append(
            f"the kernel is {found['plain'] / found['kernel']:.1f} times as fast as plain"
        )
    return name, "FAILED" if isinstance(found["kernel"], str) else "timed", "; ".join(figures)


def assembly(found: Any) -> list[Row]:
    if found is None:
        return [("assembling", "left out", "there is no ptxas")]
    return [("assembling", "FAILED", found)] if isinstance(found, str) else list(map(tuple, found))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", default=[""], help="the parts with one of these words")
    parser.add_argument("--out", type=Path, default=Path("gpu_check.md"))
    args = parser.parse_args()

    def chosen(names: tuple[str, ...]) -> list[str]:
        return [name for name in names if any(word in name for word in args.only)]

    began, machine = time.monotonic(), run_part("machine", "kernel", 120)
    if isinstance(machine, str):
        sys.exit(f"esjax does not start: {machine}")
    has_card = machine["has_card"]

    def left(most: float) -> float:
        return min(most, began + SECONDS - time.monotonic()) if has_card else 3600

    # These parts mostly compile, so they run side by side. Each timing then runs alone.
    ways = ("kernel", "plain", "host") if has_card else ("plain", "host")
    with concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, 12)) as pool:

        def start(name: str, way: str) -> Any:
            return pool.submit(lambda: run_part(name, way, left(150)))

        started = {name: {way: start(name, way) for way in ways} for name in chosen(AGREEMENTS)}
        assembled = [start(name, "kernel") for name in chosen(("assembling",)) if not has_card]
        rows = [agreement(x, {way: y.result() for way, y in z.items()}) for x, z in started.items()]
        rows += [row for part in assembled for row in assembly(part.result())]
    if has_card:
        found: dict[str, Any] = {name: {} for name in chosen(TIMINGS)}
        for way in WAYS:  # by importance, in case time runs out
            for name in found:
                found[name][way] = run_part(name, way, left(40))
        rows += [timing(name, own) for name, own in found.items()]
    else:
        rows += [("the GPU's results", "left out", "there is no card, so plain JAX ran on the CPU")]
        rows += [(name, "left out", "there is no card") for name in chosen(TIMINGS)]

    lines = [f"{machine['description']}. It took {time.monotonic() - began:.0f} s.", ""]
    lines += ["| Part | Verdict | Figures |", "|---|---|---|"]
    lines += [f"| {' | '.join(row)} |" for row in rows]
    print(table := "\n".join(lines))
    args.out.write_text(table + "\n")
    return int(any(verdict == "FAILED" for _, verdict, _ in rows))


if __name__ == "__main__":
    sys.exit(main())
