"""Runs the scenarios of the paper's figures. Give the same command again to resume."""

import argparse
import copy
import itertools
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from figures import FIGURES, HERE, VARIANTS, variant_of

from esjax import InputError
from esjax.progress import Progress
from esjax.runs import startup, study
from esjax.runs.report import text

BUDGETS = ("quick", "standard", "paper")


def with_budget(source: dict[str, Any], budget: str) -> dict[str, Any]:
    """A figure's scenario, which is written at the standard budget, at the given one."""
    source = copy.deepcopy(source)
    learners = [policy for policy in source["policy"] if "steps" in policy]
    if budget == "quick":
        source["run"] |= {"seeds": 2, "eval_steps": 5000, "warmup": 1000}
        source["sweep"] = {key: values[2::4] for key, values in source["sweep"].items()}
        for policy in learners:
            policy["steps"] //= 10
        if len(source["system"]["data"]) == 4:  # each of these solves takes most of a minute
            source["policy"] = [x for x in source["policy"] if x["kind"] != "optimal"]
    elif budget == "paper":
        for policy in learners:
            # A generation is 1000 candidates of 500 slots each.
            policy["steps"] = 1000 * 500_000 if policy["kind"] == "cross_entropy" else 10**8
            policy.pop("pruned", None)
    return source


def by_curve(source: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """A scenario for each curve. They share their seeds, and so their arrivals."""
    for policy in source["policy"]:
        own = source | {"policy": [policy]}
        if policy["kind"] == "optimal" and len(source["system"]["data"]) == 4:
            own["sweep"] = {key: x[:: len(x) // 2] for key, x in source["sweep"].items()}
            own["run"] = source["run"] | {"seeds": 1}  # the plots take its exact bounds
        yield policy["name"], own


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figures", nargs="*", help=f"some of {', '.join(FIGURES)} (default: all)")
    parser.add_argument("--budget", choices=BUDGETS, default="quick")
    parser.add_argument("--variant", choices=VARIANTS, help="default: both")
    parser.add_argument("--curve", action="append", metavar="NAME", help="default: all")
    parser.add_argument("--out", type=Path, help="default: results/paper/BUDGET")
    args = parser.parse_args()
    if unknown := set(args.figures) - set(FIGURES):
        parser.error(f"there is no figure {min(unknown)}; choose among {', '.join(FIGURES)}")
    out = args.out or Path("results", "paper", args.budget)
    startup.configure()
    startup.join_hosts()
    variants = [args.variant] if args.variant else VARIANTS
    for figure, variant in itertools.product(args.figures or FIGURES, variants):
        whole = variant_of(figure, variant)
        for name, source in by_curve(with_budget(whole, args.budget)) if whole else ():
            if args.curve and name not in args.curve:
                continue
            print(f"Figure {figure} as {variant}: {name}", flush=True)
            folder = out / f"{figure}_{variant}" / re.sub(r"\W+", "_", name.lower()).strip("_")
            try:
                checked = study.prepare(source, HERE, folder)
                with Progress() as progress:
                    summary, judged = study.run(checked, folder, progress)
            except InputError as error:
                parser.exit(2, f"{error}\n")
            print(text.summary(checked, summary, judged), flush=True)
    print(f"Results are in {out}. Draw them with: python {HERE / 'report.py'} {out}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
