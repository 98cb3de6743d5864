"""From a sizing problem to a finished result folder, resuming wherever the last try stopped."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from esjax.arrays.files import way_to
from esjax.arrays.fingerprint import fingerprint
from esjax.compat import folders
from esjax.extras import MissingExtraError
from esjax.progress import Progress
from esjax.runs.report import figures
from esjax.runs.report.tables import as_csv
from esjax.runs.store import Manifest, Store
from esjax.sizing import assessment, deliverables, diagnosis, plots, tables
from esjax.sizing.assessment import Margin
from esjax.sizing.conditions import MARGINS
from esjax.sizing.evaluation import Design, Outcome
from esjax.sizing.findings import Assessment, Findings, policy_family
from esjax.sizing.parts import MAX_PARTS
from esjax.sizing.priced_family import PricedRule
from esjax.sizing.reserve_family import ReserveRule
from esjax.sizing.search import Point, Search
from esjax.sizing.specification import SizingProblem
from esjax.sizing.targets import Estimate

_TABLES = {"nodes.csv": tables.nodes, "targets.csv": tables.targets, "margins.csv": tables.margins}
_PLOTS = {"frontier.png": plots.frontier, "year.png": plots.year}
_OUTPUTS = ("frontier.csv", *_TABLES, *_PLOTS, *deliverables.NAMES)
_MAX_HALVINGS = 8  # the most steps of the bisection below the chosen panel
_MAX_STEPS = MAX_PARTS + _MAX_HALVINGS + len(MARGINS) + 2  # the most steps that are stored
_CLOSING_STEPS = 2  # the work after the last panel, as a number of panels
_BATCHES = 70  # about how many simulated batches a panel takes for each condition
_STORED = {
    x.__name__: x for x in (Point, Outcome, Design, Estimate, ReserveRule, PricedRule, Margin)
}


def run(problem: SizingProblem, out: Path, progress: Progress, overwrite: bool = False) -> Findings:
    """Finds what is not yet in `out`, and writes the tables, the plots and the firmware."""
    key = store_key(problem)
    results = {key: _MAX_STEPS}
    description: dict[str, Any] = {"scenario": problem.source, "traces": problem.files.digests}
    description["files"] = way_to(problem.files.folder, out)
    read_old = functools.partial(folders.read_sizing, now=description, results=results)
    store = Store(out, progress.note)
    with store.claimed(Manifest(description, results, _OUTPUTS, read_old), overwrite):
        for line in problem.notes:
            progress.note(line)
        steps = _Steps(store, key, progress, len(problem.requirements.conditions))
        search = Search(problem, steps.on_batch)
        findings = _find(search, steps)
        progress.advance(1.0, "writing")
        store.write(
            "frontier.csv", as_csv(tables.frontier(findings), tables.frontier_columns(problem))
        )
        if findings.chosen:
            for name, rows in _TABLES.items():
                store.write(name, as_csv(rows(findings)))
            deliverables.write(store, search.evaluator, findings.chosen.best.design)
            _draw(store, findings)
    return findings


def store_key(problem: SizingProblem) -> str:
    """A digest of all that the stored steps of a search depend on."""
    replayed = [getattr(x, "amounts", None) for x in problem.env.processes]
    parts = [{x: problem.source[x] for x in ("system", "size")}, problem.seed, replayed]
    # Steps list the percentile targets in the order written, and a table's digest ignores order.
    late = [(x.percentile, x.node or 0) for x in problem.targets.measures if x.name == "late"]
    return fingerprint(parts if late == sorted(late) else [*parts, late])


class _Steps:
    """Numbers the steps of a search, stores the result of each, and reports progress."""

    def __init__(self, store: Store, key: str, progress: Progress, conditions: int) -> None:
        self.store, self.key, self.progress, self.conditions = store, key, progress, conditions
        self.numbers = itertools.count()
        self.total, self.done, self.end, self.doing = 1, 0.0, 0.0, "starting"

    def begin(self, doing: str, size: float = 1.0) -> None:
        """Starts a stage that is about as much work as `size` panels."""
        self.done, self.end, self.doing = self.end, self.end + size, doing

    def on_batch(self) -> None:
        """Counts one simulated batch towards the present stage."""
        self.progress.advance(self.done / self.total, self.doing)
        self.done = min(self.done + 1 / (_BATCHES * self.conditions), self.end)

    def kept(self, kind: type, find: Callable[..., Any], *arguments: Any) -> Any:
        """The next step's stored result, after calling `find(*arguments)` if there is none yet.

        A new result goes through JSON too, so that a resumed search sees exactly the same numbers.
        """
        name = f"{self.key}-{next(self.numbers)}"
        record = self.store.record(name)
        if record is None or record.get("class") != kind.__name__:
            self.store.finish(name, record := _as_record(find(*arguments)))
        return _from_record(record)


def _find(search: Search, steps: _Steps) -> Findings:
    problem = search.problem
    steps.on_batch()
    if search.is_hopeless:
        return Findings(problem, [], causes=tuple(diagnosis.with_endless_energy(search)))
    panels, points = search.panels(), []
    steps.total = len(panels) + _CLOSING_STEPS
    last = None
    for number, panel in enumerate(panels):
        steps.begin(f"panel {number + 1} of {len(panels)}")
        points.append(last := steps.kept(Point, search.point, panel, last))
    if (chosen := Findings(problem, points).chosen) is None:
        causes = diagnosis.with_largest(search, points[-1].best.design, points[-1].bound)
        return Findings(problem, points, causes=tuple(causes))

    steps.begin("refining the choice", 0.5)
    if chosen.tuned_reserve or chosen.tuned_priced:  # an earlier release's design is left as it is
        points = _refined(search, steps, points)
        chosen = Findings(problem, points).chosen or chosen
        polished = steps.kept(Point, search.polished, chosen)
        points = [polished if x is chosen else x for x in points]
        chosen = Findings(problem, points).chosen or chosen
    return Findings(problem, points, _assess(search, steps, chosen.best))


def _refined(search: Search, steps: _Steps, points: list[Point]) -> list[Point]:
    """The points, with the least panel that the chosen battery can do with, found by bisection."""
    tried = list(points)
    for _ in range(_MAX_HALVINGS):
        chosen = Findings(search.problem, tried).chosen
        assert chosen is not None
        if (panel := search.between(tried, chosen.best.design)) is None:
            break
        tried.append(steps.kept(Point, search.point, panel, chosen))
        tried.sort(key=lambda point: point.best.design.panel)
    chosen = Findings(search.problem, tried).chosen
    return [x for x in tried if x is chosen or any(x is point for point in points)]


def _assess(search: Search, steps: _Steps, best: Outcome) -> Assessment:
    design, evaluator, other = best.design, search.evaluator.changed(runs=best.runs), None
    steps.begin("tuning on other weeks", 0.75)
    if policy_family(design) != "at once":
        other = steps.kept(Outcome, search.on_other_weeks, best)
    steps.begin("margins", 0.75)
    margins = {x: steps.kept(Margin, assessment.margin, evaluator, design, x) for x in MARGINS}
    course = assessment.course(evaluator, design)
    week = assessment.worst_week(evaluator, course)
    return Assessment(margins, assessment.first_year(evaluator, design), course, week, other)


def _as_record(value: Any) -> Any:
    """A result as JSON, with the name of each named tuple's class."""
    if hasattr(value, "_asdict"):
        fields = {name: _as_record(field) for name, field in value._asdict().items()}
        return {"class": type(value).__name__} | fields
    return np.asarray(value).tolist()


def _from_record(stored: Any) -> Any:
    if isinstance(stored, dict):
        fields = {name: _from_record(field) for name, field in stored.items() if name != "class"}
        return _STORED[stored["class"]](**fields)
    return np.array(stored) if isinstance(stored, list) else stored


def _draw(store: Store, findings: Findings) -> None:
    try:
        for name, draw in _PLOTS.items():
            figure = draw(findings)
            with store.writing(name) as file:
                figures.save(figure, file, "png", store.note)
    except MissingExtraError as error:
        store.note(f"no plots: {error}, then give this command again")
