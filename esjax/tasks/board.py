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
from esjax.interface.simulator import AnySystem
from esjax.learn.learner import Learner
from esjax.learn.training import train
from esjax.policies.base import PolicyFunction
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

    train: Learner | Callable[[AnySystem, Array, int], PolicyFunction]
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

    The tasks of `esjax.models` come apart from those of the paper's model.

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
        tried = [x for x in names() if any(x in row for row in self.rows.values())]
        paper_tasks = [x for x in tried if not catalog.CATALOG[x].is_model]
        model_tasks = [x for x in tried if x not in paper_tasks]
        return "\n\n".join(self._tables(tasks) for tasks in (paper_tasks, model_tasks) if tasks)

    def _tables(self, tasks: list[str]) -> str:
        """A summary and the gaps, of the methods that were tried on any of these tasks."""
        solved = [x for x in tasks if reference(x).solved]
        rows = _restricted(self.rows, tasks)
        # Medians are rounded, so that rows keep their order once their costs have been stored.
        medians = {x: round(np.median(_gaps(rows[x], solved) or np.inf), 5) for x in rows}
        order = sorted(rows, key=medians.__getitem__)  # a method with no gaps comes last
        head = ["Method", "Slots", "Median", "Worst", "Solved tasks taken"]
        tables = [_markdown(head, [[x, *_summary(rows[x], solved)] for x in order])]
        for first in range(0, len(tasks), _COLUMNS):
            shown = tasks[first : first + _COLUMNS]
            head = ["Method", *(task if task in solved else f"{task}†" for task in shown)]
            lines = [[x, *(_text(rows[x].get(task), task) for task in shown)] for x in order]
            tables.append(_markdown(head, lines))
        if tasks != solved:
            tables.append("† Measured from a lower bound on the optimum.")
        return "\n\n".join(tables)


def scoreboard(
    methods: Mapping[str, Agent | Learner | PolicyFunction] | None = None,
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
    tasks = [tasks] if isinstance(tasks, str) else tasks
    tasks = names() if tasks is None else list(tasks)
    for task in tasks:
        catalog.entry("tasks", task)  # which refuses an unknown name
    tasks = [task.removeprefix("esjax/") for task in tasks]
    seeds = checks.count("seeds", seeds, high=1e6)
    if not (isinstance(methods, Mapping | None) and all(isinstance(x, str) for x in methods or ())):
        raise checks.refuse("methods", "a dict from names to methods", methods)
    checked = {name: _checked(name, method) for name, method in (methods or {}).items()}
    text = importlib.resources.files(__package__).joinpath("scoreboard.json").read_text("utf-8")
    rows = _restricted(Scoreboard.from_json(text).rows, tasks)
    for name, method in checked.items():
        rows[name] = {}
        for task in tasks:
            rows[name][task] = _run(task, method, seeds)
            if progress is not None:
                progress(name, task, rows[name][task])
    return Scoreboard(rows)


def _checked(name: str, method: Agent | Learner | PolicyFunction) -> Agent | Learner:
    """Refuses a method that no task could take. A policy becomes an agent that has no budget."""
    learner = method.train if isinstance(method, Agent) else method
    if isinstance(learner, Learner) and learner.batch_shape:
        raise checks.InputError(f"methods.{name}: is a batch; give each setting a name of its own")
    with checks.inside(f"methods.{name}"):
        if isinstance(method, Learner):
            Learner.steps_for(method, None)  # which refuses a learner that has no default
        if isinstance(method, Agent | Learner):
            return method
        policy = wrap(method)
    return Agent(lambda *_: policy, steps=0)


def _run(task: str, method: Agent | Learner, seeds: int) -> Cell:
    """Trains and scores a method. An `InputError` in either counts as a refusal."""
    env, key = make(task), jax.random.key(_TRAINING_SEED, impl="threefry2x32")
    trainer, steps = (method.train, method.steps) if isinstance(method, Agent) else (method, 0)
    try:
        if isinstance(method, Learner):
            steps = method.steps_for(env)
        if isinstance(trainer, Learner):
            policy = train(env, trainer, key, steps=steps, num_seeds=seeds, curve_points=0).policy
        else:
            policy = wrap(trainer(env, jax.random.split(key, seeds), steps))
        return Cell(score(task, policy), steps)
    except checks.InputError as error:
        return Cell(None, steps, str(error))


def _restricted(rows: dict[str, dict[str, Cell]], tasks: list[str]) -> dict[str, dict[str, Cell]]:
    """The cells of these tasks, in the rows that have any."""
    cut = {name: {x: row[x] for x in tasks if x in row} for name, row in rows.items()}
    return {name: row for name, row in cut.items() if row}


def _gaps(row: dict[str, Cell], tasks: list[str]) -> list[float]:
    """A method's gap on each of these tasks that it has a score for."""
    return [cell.score.gap for task, cell in row.items() if cell.score and task in tasks]


def _summary(row: dict[str, Cell], solved: list[str]) -> list[str]:
    """A method's budgets, and its median and worst gap over the solved tasks that it takes."""
    budgets, gaps = [cell.steps for cell in row.values() if cell.score], _gaps(row, solved)
    budget_range = sorted({min(budgets), max(budgets)}) if budgets else []
    figures = [_percent(float(np.median(gaps))), _percent(max(gaps))] if gaps else ["", ""]
    return [" to ".join(f"{x:,}" for x in budget_range), *figures, f"{len(gaps)} of {len(solved)}"]


def _text(cell: Cell | None, task: str) -> str:
    """A cell of the printed table: the gap in percent, with its interval unless that is 0."""
    if cell is None or cell.score is None:
        return "refuses" if cell else ""
    gap = _percent(cell.score.gap)
    half_width = _percent(cell.score.ci95 / reference(task).cost, like=cell.score.gap)
    return f"{gap} ± {half_width}" if float(half_width) > 0 else gap


def _percent(share: float, like: float | None = None) -> str:
    """A share in percent, with one decimal if it is below 20%. If given, `like` decides that."""
    decimals = 1 if (share if like is None else like) < 0.2 else 0
    return f"{100 * share:z.{decimals}f}"


def _markdown(head: list[str], lines: list[list[str]]) -> str:
    """A table, aligned so that it can be read as text."""
    special = str.maketrans({x: f"\\{x}" for x in "\\|*`<[&"})
    cells = [[" ".join(x.split()).translate(special) for x in line] for line in (head, *lines)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)
