"""Runs every benchmark, checks that both sides reach the same cost, and writes the tables."""

import argparse
import importlib.util
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from cases import CASES, Q_LEARNERS
from timing import Timing, measure

PAGE = Path(__file__).resolve().parents[2] / "docs" / "performance.md"
NEEDS = {"cartpole": "gymnax", "numba": "numba", "mdpax": "mdpax"}

# The work, ours, the other side, theirs, the target, and how far the two costs may differ.
PAIRS = [
    ("Rollouts", "rollouts", "plain JAX", "plain JAX", 100, 0.05),
    ("Rollouts", "rollouts", "gymnax CartPole", "CartPole", 10, None),
    ("Rollouts", "rollouts", "Numba", "rollouts, one core", 1.5, 0.02),
    ("`env.step` in a scan", "env.step", "gymnax CartPole", "CartPole", 3, None),
    ("Q-learning, defaults", "epsilon, pruned", "Numba, textbook", "textbook, one core", 4, None),
    *((f"Q-learning, {x}", x, "Numba", f"{x}, one core", 1, 0.25) for x in Q_LEARNERS),
    ("Cross-entropy generation", "generation", "Numba", "generation, one core", 1.5, 0.1),
    ("Solving figure 4a", "solve", "mdpax", "mdpax", 100, 2e-3),
    ("A sweep of figure 7a", "sweep", "plain JAX", "plain sweep", 3, 1e-4),
]
SCALING = [
    ("steps", "rollouts", "10x steps"),
    ("environments", "rollouts", "10x environments"),
    ("population", "generation", "10x population"),
    *((f"nodes under {x}", f"{x}, 16 nodes", f"{x}, 160 nodes") for x in ("Greedy", "MaxWeight")),
]


def median(timing: Timing) -> float:
    return float(np.median(timing["seconds"]))


def speed(timing: Timing) -> str:
    """The median and the range."""
    if timing["work"] == 1:
        values, unit = np.array(timing["seconds"]), "s"
    else:
        values, unit = timing["work"] / np.array(timing["seconds"]) / 1e6, "M/s"
    spread = f" ({values.min():.3g}-{values.max():.3g})" * (len(values) > 1)
    return f"{np.median(values):.3g} {unit}{spread}"


def ratio(ours: Timing, theirs: Timing) -> float:
    return ours["work"] / median(ours) / (theirs["work"] / median(theirs))


def comparisons(found: dict[str, Timing]) -> list[str]:
    lines = [
        "| Work | esjax | Compile | Peak | Against | Its speed | Ratio | Target "
        "| Ratio to all cores | Costs |",
        "|---" * 10 + "|",
    ]
    for work, our_name, side, their_name, target, tolerance in PAIRS:
        if our_name not in found or their_name not in found:
            continue
        ours, theirs, costs = found[our_name], found[their_name], ""
        if tolerance:
            costs = f"{ours['cost']:.4g}, {theirs['cost']:.4g}"
            if abs(ours["cost"] / theirs["cost"] - 1) > tolerance:
                sys.exit(f"{work}: esjax and {side} reach different costs: {costs}")
        wide = (
            found.get(their_name.replace("one core", "all cores")) if "core" in their_name else None
        )
        cells = [
            work,
            speed(ours),
            "" if ours["cold"] else f"{max(ours['first'] - median(ours), 0):.0f} s",
            f"{ours['memory'] / 1e9:.1f} GB",
            side,
        ]
        missed = ", missed" * (ratio(ours, theirs) < target)
        cells += [speed(theirs), f"**{ratio(ours, theirs):.3g}x**", f"{target}x{missed}"]
        lines.append(
            "| " + " | ".join([*cells, f"{ratio(ours, wide):.2g}x" if wide else "", costs]) + " |"
        )
    return lines


def findings(found: dict[str, Timing]) -> list[str]:
    lines = []
    growth = [
        f"{what} {median(found[b]) / median(found[a]):.1f}" for what, a, b in SCALING if b in found
    ]
    if growth:
        lines.append(f"- Growth of the time at ten times the size: {', '.join(growth)}.")
    if "13 rates" in found:
        more = (found["10x steps"]["memory"] - found["rollouts"]["memory"]) / 1e6
        lines.append(f"- Growth of the peak memory at ten times the steps: {more:.0f} MB.")
        lines.append(
            f"- Compilations for a sweep of 13 rates: {found['13 rates']['compilations']}."
        )
    if solve := found.get("large solve"):
        low, high = solve["bounds"]
        lines.append(
            f"- Figure 7a with node 1's mean at 2, from nothing: [{low:.4f}, {high:.4f}] after "
            f"{solve['sweeps']} sweeps, in {median(solve):.0f} s "
            f"and {solve['memory'] / 1e9:.1f} GB."
        )
    return lines


def example_runs() -> str:
    """The built-in example, without and then with the compilation cache."""
    seconds = []
    with tempfile.TemporaryDirectory() as home:
        for out in ("cold", "warm"):
            began = time.perf_counter()
            command = [sys.executable, "-m", "esjax", "run", "--out", out]
            variables = os.environ | {"XDG_CACHE_HOME": home}
            subprocess.run(command, cwd=home, env=variables, check=True, capture_output=True)
            seconds.append(time.perf_counter() - began)
    return "- The built-in example: {:.0f} s, and {:.0f} s once its programs are cached.".format(
        *seconds
    )


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    cpu = f"{os.cpu_count()} cores of {model[1] if model else platform.processor()}"
    return cpu if jax.default_backend() == "cpu" else f"{jax.devices()[0].device_kind} and {cpu}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skip", nargs="+", default=[], choices=[*CASES, "example"])
    parser.add_argument("--rounds", type=int, default=9, help="how often to time each job")
    args = parser.parse_args()
    absent = [name for name, library in NEEDS.items() if not importlib.util.find_spec(library)]
    for name in absent:
        print(f"Skipping {name}: {NEEDS[name]} is not installed", file=sys.stderr)
    found = measure([name for name in CASES if name not in args.skip + absent], args.rounds)

    label = (
        f"Python {'.'.join(platform.python_version_tuple()[:2])}, {jax.default_backend().upper()}"
    )
    lines = [
        f"### {label}",
        "",
        f"JAX {jax.__version__} on {hardware()}.",
        "",
        *comparisons(found),
        "",
    ]
    lines += findings(found) + ([] if "example" in args.skip else [example_runs()])
    print(section := "\n".join(lines) + "\n\n")
    page = PAGE.read_text()
    old = re.search(
        rf"### {label}\n.*?(?=^##)|(?=^## Reading the tables)", page, re.DOTALL | re.MULTILINE
    )
    PAGE.write_text(page[: old.start()] + section + page[old.end() :])


if __name__ == "__main__":
    main()
