"""From a sizing problem to a finished result folder, resuming wherever the last try stopped."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays.files import way_to
from esjax.arrays.fingerprint import fingerprint
from esjax.compat.folders import OldFolder
from esjax.extras import MissingExtraError
from esjax.judging.targets import WorstYears
from esjax.progress import Progress
from esjax.runs.report import figures
from esjax.runs.report.tables import Row, as_csv
from esjax.runs.store import Manifest, Store
from esjax.sizing import assessment, deliverables, diagnosis, plots, report, tables
from esjax.sizing.assessment import Margin
from esjax.sizing.conditions import MARGINS
from esjax.sizing.evaluation import Design, Outcome
from esjax.sizing.findings import Findings
from esjax.sizing.parts import MAX_PARTS
from esjax.sizing.priced_family import PricedRule
from esjax.sizing.reserve_family import ReserveRule
from esjax.sizing.search import Point, Search
from esjax.sizing.specification import SizingProblem

_TABLES = "frontier.csv", "nodes.csv", "targets.csv", "margins.csv"
OUTPUTS = (*_TABLES, "frontier.png", "year.png", *deliverables.NAMES)
_MAX_HALVINGS = 8  # the most steps of the bisection below the chosen panel
_MAX_PRICED = 3  # the most panels for which a priced policy is tuned, since that takes long
_MAX_STEPS = 2 * MAX_PARTS + _MAX_HALVINGS + _MAX_PRICED + len(MARGINS) + 1  # that are stored
_CLOSING_STEPS = 3  # the work after the last panel, as a number of panels
_BATCHES = 150  # about how many simulations a panel takes
_STORED = {
    x.__name__: x for x in (Point, Outcome, Design, WorstYears, ReserveRule, PricedRule, Margin)
}


class Conclusion(NamedTuple):
    """What the command prints, and what Python gets."""

    report: str
    verdicts: list[Row]  # of the chosen design, or of the one that came nearest
    frontier: list[Row]
    is_earlier: bool = False  # the design is an earlier release's

    @property
    def passed(self) -> bool:
        """Whether there is a design, and it meets every target."""
        return bool(self.frontier) and all(row["passed"] for row in self.verdicts)


def run(problem: SizingProblem, out: Path, progress: Progress, overwrite: bool) -> Conclusion:
    """Finds what is not yet in `out`, and writes the tables, the plots and the firmware."""
    description: dict[str, Any] = {"scenario": problem.source, "traces": problem.files.digests}
    description["files"] = way_to(problem.files.folder, out)

    def read_old(stored: dict[str, Any]) -> OldFolder | None:
        """An earlier release's steps were judged by other rules, so its search starts again."""
        is_same = stored.get("scenario") == problem.source
        return OldFolder({}, lambda store: None, []) if is_same else None

    key, store = store_key(problem), Store(out, progress.note)
    with store.claimed(Manifest(description, {key: _MAX_STEPS}, OUTPUTS, read_old), overwrite):
        for line in problem.notes:
            progress.note(line)
        steps = _Steps(store, key, progress)
        search = Search(problem, steps.on_batch)
        findings = Findings(problem, []) if search.is_hopeless else _find(search, steps)
        if findings.chosen:
            return _delivered(search, steps, findings, findings.chosen)
        nearest = findings.tried[-1].best if findings.points else search.endless
        store.write("frontier.csv", as_csv([], ["panel_watts", "battery_joules", "chosen"]))
        causes = diagnosis.causes(search, findings)
        text = report.joined(report.assumptions(search.evaluator, nearest.design), causes)
        return Conclusion(text, diagnosis.verdicts(problem.targets, nearest.estimate), [])


def store_key(problem: SizingProblem) -> str:
    """A digest of all that the stored steps of a search depend on."""
    replayed = [getattr(x, "amounts", None) for x in problem.env.data]
    replayed += [problem.sunlight(problem.first_tilt, x, 0.0) for x in problem.batteries]
    # Steps list the measures in the order written, and a table's digest ignores order.
    order = [x.column for x in problem.targets.measures]
    starts = problem.installation and problem.installation.starts
    return fingerprint(
        [problem.system, problem.source["size"], problem.seed, replayed, order, starts]
    )


class _Steps:
    """Numbers the steps of a search, stores the result of each, and reports progress."""

    def __init__(self, store: Store, key: str, progress: Progress) -> None:
        self.store, self.key, self.progress = store, key, progress
        self.numbers = itertools.count()
        self.total, self.done, self.end, self.doing = 1, 0.0, 0.0, "starting"
        self.on_batch()

    def begin(self, doing: str) -> None:
        """Starts a stage that is about as much work as a panel."""
        self.done, self.end, self.doing = self.end, self.end + 1, doing

    def on_batch(self) -> None:
        """Counts one simulation towards the present stage."""
        self.progress.advance(self.done / self.total, self.doing)
        self.done = min(self.done + 1 / _BATCHES, self.end)

    def kept(self, find: Callable[..., Any], *arguments: Any) -> Any:
        """The next step's stored result, after calling `find(*arguments)` if there is none yet.

        A new result goes through JSON too, so that a resumed search sees exactly the same numbers.
        """
        name = f"{self.key}-{next(self.numbers)}"
        if (record := self.store.record(name)) is None:
            self.store.finish(name, record := _as_record(find(*arguments)))
        return _from_record(record)


def _find(search: Search, steps: _Steps) -> Findings:
    """A point for each panel and kind of battery, with more work on the one that is chosen."""
    problem, panels, points = search.problem, search.panels(), []
    steps.total = len(panels) * len(problem.batteries) + _CLOSING_STEPS
    for stops_in_frost in problem.batteries:
        last = None
        for number, panel in enumerate(panels):
            steps.begin(f"panel {number + 1} of {len(panels)}")
            points.append(last := steps.kept(search.point, panel, stops_in_frost, last))
    findings, listed = Findings(problem, points), len(points)

    steps.begin("refining the choice")
    for _ in range(_MAX_HALVINGS):
        chosen = findings.chosen
        if not (chosen and (smaller := search.between(points, chosen.best.design))):
            break
        points.append(steps.kept(search.point, smaller, chosen.best.design.stops_in_frost, chosen))
    steps.begin("pricing energy")
    _add_priced(search, steps, findings)
    if (chosen := findings.chosen) is None:
        return findings
    polished, others = steps.kept(search.polished, chosen), []
    for point in (x for x in points[:listed] if x is not chosen):
        is_larger = point.best.design.panel > chosen.best.design.panel
        others.append(search.no_worse_than(point, polished) if is_larger else point)
    return Findings(problem, [polished, *others])


def _add_priced(search: Search, steps: _Steps, findings: Findings) -> None:
    """Tunes priced policies in place, for the points that could then be chosen."""
    hopes = {}
    for place, point in enumerate(findings.points):
        if len(batteries := search.priced_batteries(point)):
            hopes[place] = findings.cost(point.best.design._replace(battery=int(batteries[0])))
    for place in sorted(hopes, key=hopes.__getitem__)[:_MAX_PRICED]:
        chosen = findings.chosen
        if hopes[place] < (findings.cost(chosen.best.design) if chosen else math.inf):
            findings.points[place] = steps.kept(search.with_priced, findings.points[place])


def _delivered(search: Search, steps: _Steps, findings: Findings, chosen: Point) -> Conclusion:
    """Assesses the chosen design and writes its files. Only one that passes gets firmware."""
    problem, store, best = search.problem, steps.store, chosen.best
    steps.begin("margins")
    evaluator = search.evaluator.changed(runs=best.runs)
    margins = {x: steps.kept(assessment.margin, evaluator, best.design, x) for x in MARGINS}
    assessed = assessment.assess(evaluator, best, margins)
    estimates = [assessment.recorded(evaluator, point.best) for point in findings.frontier]
    rows = [tables.frontier_row(findings, *pair) for pair in zip(findings.frontier, estimates)]
    place = [row["chosen"] for row in rows].index(True)

    steps.progress.advance(1.0, "writing")
    store.write("frontier.csv", as_csv(rows))
    store.write("nodes.csv", as_csv(tables.nodes(problem, best.design, estimates[place])))
    store.write("targets.csv", as_csv(assessed.verdicts))
    store.write("margins.csv", as_csv(tables.margins(problem, margins)))
    text = report.joined(
        report.assumptions(evaluator, best.design),
        report.choice(findings, chosen, rows[place], assessed),
        report.frontier(findings, rows),
        report.targets(problem, best.runs, assessed),
        report.margins(problem, assessed),
    )
    result = Conclusion(text, assessed.verdicts, rows)
    if result.passed:
        deliverables.write(store, evaluator, best.design, findings.parts(best.design))
    try:
        for name, figure in (
            ("frontier.png", plots.frontier(findings, best.design)),
            ("year.png", plots.year(findings, best.design, assessed)),
        ):
            with store.writing(name) as file:
                figures.save(figure, file, "png", store.note)
    except MissingExtraError as error:
        store.note(f"no plots: {error}, then give this command again")
    return result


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
