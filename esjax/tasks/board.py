"""The scoreboard: every method's gap to the optimum on every task."""

import dataclasses
import importlib.resources
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from esjax.arrays import checks
from esjax.learn.learner import Learner
from esjax.learn.trainer import default_steps
from esjax.learn.training import train
from esjax.model.environment import Env
from esjax.policies.user import wrap
from esjax.scenario import catalog
from esjax.tasks.benchmark import Score, make, names, reference, score

_TRAINING_SEED = 0
_COLUMNS = 7  # tasks in each part of the printed table


@dataclasses.dataclass(frozen=True)
class Agent:
    """A method that must be made anew for each task, with its budget.

    Attributes:
      train: a `Learner`, or a function `(env, keys, steps) -> policy` that trains one policy for
        each key and returns them as a batch. A rule that needs no seeds may return one policy.
      steps: the slots that each seed may see.
    """

    train: Learner | Callable[[Env, Array, int], Any]
    steps: int

    def __post_init__(self) -> None:
        if not (isinstance(self.train, Learner) or callable(self.train)):
            raise checks.refuse("train", "a learner, or (env, keys, steps) -> policy", self.train)
        vars(self)["steps"] = checks.count("steps", self.steps, low=0)


class Cell(NamedTuple):
    """One method on one task."""

    score: Score | None  # None if the method refuses the task
    steps: int  # the slots that each seed was given to learn from
    refusal: str = ""


@dataclasses.dataclass(frozen=True)
class Scoreboard:
    """The scores of some methods. It prints as Markdown tables of gaps, in percent.

    Attributes:
      rows: `rows[method][task]` has `score`, `steps` and, if there is no score, `refusal`.
    """

    rows: dict[str, dict[str, Cell]]

    @classmethod
    def from_json(cls, text: str) -> "Scoreboard":
        """The inverse of `to_json`. Gaps are worked out from today's references."""

        def cell(task: str, steps: int, refusal: str = "", **costs: Any) -> Cell:
            return Cell(Score.of(task, **costs) if costs else None, steps, refusal)

        rows = json.loads(text).items()
        return cls({method: {x: cell(x, **row[x]) for x in row} for method, row in rows})

    def to_json(self) -> str:
        """The costs and budgets, with a line for each method."""

        def stored(cell: Cell) -> dict[str, Any]:
            if cell.score is None:
                return {"steps": cell.steps, "refusal": cell.refusal}
            ci95, *costs = (float(f"{x:.7g}") for x in (cell.score.ci95, *cell.score.costs))
            return {"steps": cell.steps, "costs": costs, "ci95": ci95, "exact": cell.score.exact}

        lines = (
            f"{json.dumps(method)}: {json.dumps({task: stored(x) for task, x in row.items()})}"
            for method, row in self.rows.items()
        )
        return "{\n" + ",\n".join(lines) + "\n}\n"

    def __repr__(self) -> str:
        tasks = [x for x in names() if any(x in row for row in self.rows.values())]
        solved = [x for x in tasks if reference(x).solved]
        rows = sorted(self.rows.items(), key=lambda item: _median_gap(item[1], solved))
        tables = [[["Method", "Slots", "Median", "Worst", "Solved tasks taken"]]]
        tables[0] += [[method, *_summary(row, solved)] for method, row in rows]
        for first in range(0, len(tasks), _COLUMNS):
            shown = tasks[first : first + _COLUMNS]
            tables.append([["Method", *(x + "†" * (x not in solved) for x in shown)]])
            tables[-1] += [[method, *(_text(row.get(x)) for x in shown)] for method, row in rows]
        note = ["† Measured from a lower bound on the optimum."] * (tasks != solved)
        return "\n\n".join([*map(_markdown, tables), *note])


def scoreboard(
    methods: Mapping[str, Any] | None = None,
    *,
    tasks: Iterable[str] | None = None,
    seeds: int = 3,
    progress: Callable[[str, str, Cell], None] | None = None,
) -> Scoreboard:
    """The stored scores of the built-in methods, with a new row for each of `methods`.

    Args:
      methods: by name, each a policy, a learner (at its default budget) or an `Agent`. A name
        that the stored scoreboard has replaces that row.
      tasks: the tasks to run and show. By default, all.
      seeds: how many times each method is trained on each task.
      progress: called with the method, the task and the cell, as each is finished.

    Example:
      >>> board = esjax.tasks.scoreboard({"mine": esjax.Greedy()}, tasks=["Paper4a-v0"])
      >>> round(board.rows["mine"]["Paper4a-v0"].score.gap, 2)
      2.85
    """
    tasks = names() if tasks is None else [tasks] if isinstance(tasks, str) else list(tasks)
    for task in tasks:
        catalog.entry("tasks", task)
    tasks = [task.removeprefix("esjax/") for task in tasks]
    seeds = checks.count("seeds", seeds, high=1e6)
    if not (isinstance(methods, Mapping | None) and all(isinstance(x, str) for x in methods or ())):
        raise checks.refuse("methods", "a dict from names to methods", methods)
    agents = {name: _agent(name, method) for name, method in (methods or {}).items()}
    text = importlib.resources.files(__package__).joinpath("scoreboard.json").read_text("utf-8")
    stored = Scoreboard.from_json(text).rows
    rows = {name: {x: row[x] for x in tasks if x in row} for name, row in stored.items()}
    for name, agent in agents.items():
        rows[name] = {}
        for task in tasks:
            rows[name][task] = _run(task, agent, seeds)
            if progress is not None:
                progress(name, task, rows[name][task])
    return Scoreboard(rows)


def _agent(name: str, method: Any) -> Agent:
    if isinstance(method, Learner):
        with checks.inside(f"methods.{name}"):
            method = Agent(method, default_steps(method))
    if not isinstance(method, Agent):
        with checks.inside(f"methods.{name}"):
            policy = wrap(method)
        return Agent(lambda *_: policy, 0)
    if isinstance(method.train, Learner) and method.train.batch_shape:
        raise checks.InputError(f"methods.{name}: is a batch; give each setting a name of its own")
    return method


def _run(task: str, agent: Agent, seeds: int) -> Cell:
    """Trains and scores a method. An `InputError` in training counts as a refusal."""
    env, key = make(task), jax.random.key(_TRAINING_SEED, impl="threefry2x32")
    try:
        if isinstance(agent.train, Learner):
            budget = {"steps": agent.steps, "num_seeds": seeds, "curve_points": 0}
            policy = train(env, agent.train, key, **budget).policy  # type: ignore[arg-type]
        else:
            policy = wrap(agent.train(env, jax.random.split(key, seeds), agent.steps))
        policy.check(env)
    except checks.InputError as error:
        return Cell(None, agent.steps, str(error))
    return Cell(score(task, policy), agent.steps)


def _gaps(row: dict[str, Cell], tasks: list[str]) -> list[float]:
    scores = (row[task].score for task in tasks if task in row)
    return [found.gap for found in scores if found is not None]


def _median_gap(row: dict[str, Cell], tasks: list[str]) -> float:
    """Rounded, so that rows keep their order when their costs are stored to fewer digits."""
    return round(float(np.median(_gaps(row, tasks) or [np.inf])), 5)


def _summary(row: dict[str, Cell], tasks: list[str]) -> list[str]:
    """A method's budgets, and its median and worst gap over the tasks that it takes."""
    budgets = sorted({cell.steps for cell in row.values() if cell.score is not None})
    slots = " to ".join(f"{x:,}" for x in sorted({*budgets[:1], *budgets[-1:]}))
    gaps = _gaps(row, tasks)
    figures = [_percent(float(x(gaps))) if gaps else "" for x in (np.median, np.max)]
    return [slots, *figures, f"{len(gaps)} of {len(tasks)}"]


def _text(cell: Cell | None) -> str:
    if cell is None or cell.score is None:
        return "refuses" if cell else ""
    gap, cost, ci95 = cell.score.gap, cell.score.cost, cell.score.ci95
    half_width = _percent(ci95 * (1 + gap) / cost, like=gap)
    return _percent(gap) + f" ± {half_width}" * (float(half_width) > 0)


def _percent(share: float, like: float | None = None) -> str:
    """A share in percent, with one decimal if it is below 20%. If given, `like` decides that."""
    return f"{100 * share:z.{int((share if like is None else like) < 0.2)}f}"


def _markdown(lines: list[list[str]]) -> str:
    """A table whose first line is its head, aligned so that it can be read as text."""
    special = str.maketrans({x: f"\\{x}" for x in "\\|*`<[&"})
    cells = [[" ".join(x.split()).translate(special) for x in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)
