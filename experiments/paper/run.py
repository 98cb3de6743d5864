"""Runs the scenarios of the paper's figures. Give the same command again to resume."""

import argparse
import copy
import sys
from pathlib import Path
from typing import Any

from esjax import InputError
from esjax.cli import ProgressBar
from esjax.study import process, scenario, study, tables

HERE = Path(__file__).parent
FIGURES = ("3", "4a", "4b", "5", "6", "7a", "7b", "8", "9a", "9b", "10")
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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figures", nargs="*", help=f"some of {', '.join(FIGURES)} (default: all)")
    parser.add_argument("--budget", choices=BUDGETS, default="quick")
    parser.add_argument("--out", type=Path, help="default: results/paper/BUDGET")
    args = parser.parse_args()
    if unknown := set(args.figures) - set(FIGURES):
        parser.error(f"there is no figure {min(unknown)}; choose among {', '.join(FIGURES)}")
    out = args.out or Path("results", "paper", args.budget)
    process.configure()
    for figure in args.figures or FIGURES:
        print(f"Figure {figure}", flush=True)
        source = with_budget(scenario.read(HERE / f"figure_{figure}.toml"), args.budget)
        progress = ProgressBar()
        try:
            checked = study.prepare(source, HERE, out / figure)
            summary = study.run(checked, out / figure, progress)
        except InputError as error:
            parser.exit(2, f"{error}\n")
        finally:
            progress.close()
        print(tables.as_text(checked, summary), flush=True)
    print(f"Results are in {out}. Draw them with: python {HERE / 'report.py'} {out}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
