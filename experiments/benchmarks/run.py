"""Runs every benchmark, checks that both sides reach the same cost, and writes results.md."""

import argparse
import importlib.util
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from cases import CASES, Q_LEARNERS
from timing import Timing, measure

RESULTS = Path(__file__).resolve().with_name("results.md")
NEEDS = {"numba": "numba", "mdpax": "mdpax"}
RELEASE = "a9a7852"
RELEASED = sorted(set(CASES) - {*NEEDS, "large_solve", "large_sweep", "own_loop"})

# The work, ours, the other side, theirs, and whether the two must reach the same cost.
PAIRS = [
    ("Rollouts", "rollouts", "Numba", "rollouts, Numba", True),
    *((f"Q-learning, {x}", x, "Numba", f"{x}, Numba", True) for x in Q_LEARNERS),
    (
        "Q-learning, `num_envs=4096`",
        "4096 environments",
        "Numba, one environment",
        "4096 environments, Numba",
        False,
    ),
    (
        "Cross-entropy, the paper's",
        "cross-entropy, paper",
        "Numba",
        "cross-entropy, paper, Numba",
        True,
    ),
    *(
        (f"Channels at every node, {x}", f"{x}, channels", "none", f"{x}, no channels", False)
        for x in ("a table", "Greedy", "MaxWeight")
    ),
    ("Your loop with keys", "own loop, keys", "`lax.scan`", "own loop, keys, lax.scan", True),
    (
        "Your loop with a `Stream`",
        "own loop, stream",
        "`evaluate`",
        "own loop, stream, evaluate",
        True,
    ),
    ("`vmap` over `update`", "vmap", "`lax.map`", "lax.map", True),
    ("Solving figure 4a", "solve", "mdpax", "mdpax", True),
    ("A sweep of figure 7a", "sweep", "plain JAX", "plain sweep", True),
]
SCALING = [
    ("steps", "rollouts", "10x steps"),
    ("environments", "rollouts", "10x environments"),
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
    """The median over the rounds, in each of which the two ran close together."""
    return ours["work"] / theirs["work"] * np.median(np.divide(theirs["seconds"], ours["seconds"]))


def comparisons(found: dict[str, Timing]) -> list[str]:
    lines = [
        "| Work | esjax | Compile | Peak | Against | Its speed | Ratio | Costs |",
        "|---" * 8 + "|",
    ]
    for work, our_name, side, their_name, same in PAIRS:
        if our_name not in found or their_name not in found:
            continue
        ours, theirs = found[our_name], found[their_name]
        error = np.hypot(ours.get("error", 0), theirs.get("error", 0))
        costs = f"{ours['cost']:.4g}, {theirs['cost']:.4g}" + f" (± {error:.2g})" * bool(error)
        if same and abs(ours["cost"] - theirs["cost"]) > max(3 * error, 1e-3 * theirs["cost"]):
            sys.exit(f"{work}: esjax and {side} reach different costs: {costs}")
        compiling = "" if ours["cold"] else f"{max(ours['first'] - median(ours), 0):.0f} s"
        cells = [
            work,
            speed(ours),
            compiling,
            f"{ours['memory'] / 1e9:.1f} GB",
            side,
            speed(theirs),
        ]
        lines.append("| " + " | ".join([*cells, f"**{ratio(ours, theirs):.3g}x**", costs]) + " |")
    return lines


def against_release(found: dict[str, Timing]) -> list[str]:
    lines = ["", f"| Work | esjax | Release {RELEASE} | Ratio |", "|---" * 4 + "|"]
    for name, ours in found.items():
        theirs = found.get(f"{name}, release")
        if theirs and not name.startswith(("10x", "13 rates", "plain")):
            lines.append(
                f"| {name} | {speed(ours)} | {speed(theirs)} | {ratio(ours, theirs):.2f}x |"
            )
    firsts = [name for name in found if name.startswith("first") and f"{name}, release" in found]
    if firsts:
        new, old = (sum(median(found[x + side]) for x in firsts) for side in ("", ", release"))
        lines.append(f"| first calls in all | {new:.3g} s | {old:.3g} s | {old / new:.2f}x |")
    return lines if len(lines) > 3 else []


def unpack_release(folder: str) -> bool:
    """Puts the released package in a folder, if the clone has its commit."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "esjax"], cwd=RESULTS.parents[2], capture_output=True
    )
    if archive.returncode == 0:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return archive.returncode == 0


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


def example_runs(release: str = "") -> str:
    """The built-in example, without and then with the compilation cache."""
    seconds = []
    with tempfile.TemporaryDirectory() as home:
        for out in ("cold", "warm"):
            began = time.perf_counter()
            command = [sys.executable, "-m", "esjax", "run", "--out", out]
            variables = os.environ | {"XDG_CACHE_HOME": home}
            variables |= {"PYTHONPATH": release} if release else {}
            subprocess.run(command, cwd=home, env=variables, check=True, capture_output=True)
            seconds.append(time.perf_counter() - began)
    name = "The built-in example" + f" on release {RELEASE}" * bool(release)
    return f"- {name}: {seconds[0]:.0f} s, and {seconds[1]:.0f} s once its programs are cached."


def share_of_limit(source: Path, ours: Timing) -> str:
    """Rollouts against a C++ program whose argument `rollouts` prints its speed on one core."""
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "limit")
        flags = "-O3", "-march=native", "-ffast-math"
        if (
            not shutil.which("g++")
            or subprocess.run(["g++", *flags, source, "-o", program]).returncode
        ):
            return "- The hand-vectorised rollouts do not build here."
        speeds = []
        for _ in range(5):  # a copy on each core, as esjax has them all
            copies = [
                subprocess.Popen([program, "rollouts"], stdout=subprocess.PIPE, text=True)
                for _ in range(os.cpu_count() or 1)
            ]
            speeds.append(sum(float(x.communicate()[0].split()[1]) for x in copies))
    limit = np.median(speeds)
    share = ours["work"] / median(ours) / 1e6 / limit
    return f"- Rollouts are {share:.0%} of hand-vectorised C++, which runs at {limit:.0f} M/s."


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    cpu = f"{os.cpu_count()} cores of {model[1] if model else platform.processor()}"
    return cpu if jax.default_backend() == "cpu" else f"{jax.devices()[0].device_kind} and {cpu}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skip", nargs="+", default=[], choices=[*CASES, "example", "release"])
    parser.add_argument(
        "--only", nargs="+", choices=[*CASES, "example", "release"], help="writes no file"
    )
    parser.add_argument("--rounds", type=int, default=5, help="how often to time each job")
    parser.add_argument("--limit", type=Path, help="a C++ file; see share_of_limit")
    parser.add_argument("--release-jax", type=Path, help="a folder with the release's own JAX")
    args = parser.parse_args()
    if args.only:
        args.skip += [name for name in (*CASES, "example", "release") if name not in args.only]
    absent = [name for name, library in NEEDS.items() if not importlib.util.find_spec(library)]
    for name in absent:
        print(f"Skipping {name}: {NEEDS[name]} is not installed", file=sys.stderr)
    cases = [(name, "") for name in CASES if name not in args.skip + absent]
    with tempfile.TemporaryDirectory() as release:
        sides = [""]
        if "release" not in args.skip and unpack_release(release):
            sides.append(release)
            for package in args.release_jax.resolve().iterdir() if args.release_jax else ():
                Path(release, package.name).symlink_to(package)
            cases += [(name, release) for name in RELEASED if name not in args.skip]
        found = measure(sorted(cases), args.rounds)
        notes = findings(found)
        if args.limit and "rollouts" in found:
            notes.append(share_of_limit(args.limit, found["rollouts"]))
        if "example" not in args.skip:
            notes += map(example_runs, sides)

    label = (
        f"Python {'.'.join(platform.python_version_tuple()[:2])}, {jax.default_backend().upper()}"
    )
    lines = [
        f"## {label}",
        "",
        f"JAX {jax.__version__} on {hardware()}, with {args.rounds} timed runs of each.",
        "",
        *comparisons(found),
        *against_release(found),
        "",
    ]
    lines += notes
    print(section := "\n".join(lines) + "\n\n")
    if args.only:
        return
    page = RESULTS.read_text()
    old = re.search(rf"## {label}\n.*?(?=^##)|(?=^## Reading)", page, re.DOTALL | re.MULTILINE)
    RESULTS.write_text(page[: old.start()] + section + page[old.end() :])


if __name__ == "__main__":
    main()
