"""Fills in the scoreboard of `esjax.tasks`, and writes it into scoreboard.md, beside this file.

Cells that are stored are kept, so the same command resumes. Name methods to run only those, and add
--again to replace their cells.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
from examples import ppo

import esjax
from esjax.arrays.files import atomic
from esjax.tasks import Agent, Scoreboard

ROOT = Path(__file__).parents[1]
STORED = ROOT / "esjax" / "tasks" / "scoreboard.json"
BATTERY_WEIGHTS = 0, 0.3, 1, 2, 3, 5, 10


def tuned_max_weight(env: esjax.Env, keys: jax.Array, steps: int) -> esjax.Policy:
    """MaxWeight at the battery weight that does best in 8 runs each, on the same arrivals."""
    each = steps // (8 * len(BATTERY_WEIGHTS))
    rules = esjax.MaxWeight(battery_weight=BATTERY_WEIGHTS)
    runs = esjax.evaluate(env, rules, keys[0], num_envs=8, steps=each - 5000, warmup=5000)
    return rules[int(np.argmin(runs.cost.mean(-1)))]


METHODS = {
    "greedy": esjax.Greedy(),
    "reserve": esjax.Reserve(),
    "whittle": esjax.Whittle(),
    "mean_harvest": Agent(lambda env, *_: esjax.MeanHarvest.of(env), 0),
    "max_weight": Agent(tuned_max_weight, 1_000_000),
    "model_based": Agent(esjax.ModelBased(), 10_000),
    "decomposed": Agent(esjax.Decomposed(), 100_000),
    "cross_entropy": Agent(esjax.CrossEntropy(), 20_000_000),
    "q_learning": Agent(esjax.QLearning(), 10_000_000),
    "aggregated_q_learning": Agent(esjax.AggregatedQLearning(), 2_000_000),
    "combined_q_learning": Agent(esjax.CombinedQLearning(), 2_000_000),
    "threshold_tuning": Agent(esjax.ThresholdTuning(), 5_000_000),
    "actor_critic": Agent(esjax.ActorCritic(), 1_000_000),
    "ppo": Agent(ppo.train, ppo.STEPS),
}
# For the tasks of `esjax.models`.
MODEL_METHODS = {
    "optimal": Agent(lambda model, *_: esjax.solve(model).policy, 0),
    "baseline": Agent(lambda model, *_: type(model).baseline, 0),
    "post_decision": Agent(esjax.PostDecisionLearning(), 100_000),
    "cross_entropy": METHODS["cross_entropy"],
    "q_learning": METHODS["q_learning"],
}


def task_table() -> str:
    lines = ["| Task | Optimum | Why it is there |", "|---|---|---|"]
    for name in esjax.tasks.names():
        known = esjax.tasks.reference(name)
        bounds = " to ".join(dict.fromkeys(f"{x:#.4g}" for x in (known.lower, known.upper)))
        lines.append(f"| `{name}` | {bounds} | {known.purpose} |")
    return "\n".join(lines)


def write(page: Path, mark: str, table: object) -> None:
    text = page.read_text()
    start = text.index(f"<!-- {mark} -->")
    rest = text[text.index("<!-- end -->", start) :]
    page.write_text(f"{text[:start]}<!-- {mark} -->\n\n{table}\n\n{rest}")


def main() -> None:
    known = list(METHODS | MODEL_METHODS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=known, help="by default, all")
    parser.add_argument("--tasks", nargs="+", default=esjax.tasks.names())
    parser.add_argument("--again", action="store_true", help="replace cells that are stored")
    parser.add_argument("--file", type=Path, default=STORED, help="where the cells are stored")
    args = parser.parse_args()
    if unknown := set(args.methods) - set(known):
        parser.error(f"no method is named {', '.join(unknown)}; use {', '.join(known)}")
    esjax.use_compile_cache()
    board = Scoreboard.from_json(args.file.read_text() if args.file.exists() else "{}")
    for task in args.tasks:
        methods = METHODS if isinstance(esjax.tasks.make(task), esjax.Env) else MODEL_METHODS
        for name in (x for x in args.methods if x in methods):
            if task in board.rows.setdefault(name, {}) and not args.again:
                continue
            began = time.process_time()
            seeds = 3 if esjax.tasks.reference(task).solved else 1  # the crowds are slow
            new = esjax.tasks.scoreboard({name: methods[name]}, tasks=[task], seeds=seeds)
            cell = board.rows[name][task] = new.rows[name][task]
            outcome = f"{cell.score.gap:.1%}" if cell.score else cell.refusal
            print(f"{task}, {name}: {outcome} ({time.process_time() - began:.0f} s)", flush=True)
            with atomic(args.file) as file:
                file.write(board.to_json().encode())
        jax.clear_caches()
    if args.file == STORED:
        write(ROOT / "docs" / "tasks.md", "tasks", task_table())
        write(ROOT / "experiments" / "scoreboard.md", "scoreboard", esjax.tasks.scoreboard())


if __name__ == "__main__":
    main()
