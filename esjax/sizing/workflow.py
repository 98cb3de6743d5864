"""`esjax size` and `esjax.size`: from a scenario to a finished folder, resuming an earlier try."""

import itertools
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks, placement
from esjax.arrays.files import is_among, way_to
from esjax.arrays.identity import fingerprint
from esjax.extras import MissingExtraError, require
from esjax.judging import targets, verdicts, years
from esjax.progress import Progress
from esjax.runs.interface import read_scenario, working_folder
from esjax.runs.report import figures
from esjax.runs.report.tables import Row, as_csv, in_columns
from esjax.runs.store import Manifest, Store, description_of
from esjax.scenario import schema
from esjax.sizing import deliverables, plots, report
from esjax.sizing.assessment import Assessment, Margin, margin
from esjax.sizing.conditions import MARGINS
from esjax.sizing.evaluation import Outcome
from esjax.sizing.parts import MAX_PARTS, Design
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
_STORED = Point, Outcome, Design, targets.WorstYears, ReserveRule, PricedRule, Margin
_SAFE_FORMAT = 4  # folders before this format were sized under weaker assumptions
_EARLIER = (
    "An earlier release sized this folder's design, which is left as it is. It allowed for no "
    "darker winter, and for frost and the first year only if asked; overwrite it to size for those."
)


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


class Sizing:
    """What `size` gives. Printing it shows the report.

    Attributes:
      passed: whether there is a design that meets every target.
      design: that design's row of `frontier` as a dict, with `panel_watts`, `battery_joules`, the
        kind of `policy` and the `price`, or None.
      verdicts: a DataFrame with a row for each target, with its `limit`, its `value` and whether
        it `passed`. If no design does, they are those of the one that came nearest.
      frontier: a DataFrame with a row for each panel's design.
      files: the paths of the files by name, such as "policy.h". Without `out`, they last as long
        as this object.
    """

    def __init__(self, result: Conclusion, folder: Path, temporary: object = None) -> None:
        table = require("pandas", "plot").DataFrame
        self._report, self._temporary = result.report, temporary
        self.passed = result.passed
        self.design = next((x for x in result.frontier if x["chosen"] and self.passed), None)
        self.verdicts, self.frontier = table(result.verdicts), table(result.frontier)
        names = [x for x in OUTPUTS if self.passed or x not in deliverables.NAMES]
        self.files = {name: folder / name for name in names if (folder / name).is_file()}

    def __repr__(self) -> str:
        return self._report


def size(
    scenario: str | os.PathLike[str] | Mapping[str, Any],
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Sizing:
    """Finds the least panel and battery for a site, and their firmware, as `esjax size` does.

    Args:
      scenario: the path of a TOML file with a `[size]` table, or a dict with the same keys. The
        files that a dict names are found from the working directory.
      out: a result folder, which the command can resume too.
      overwrite: whether to discard the results in `out` that no longer apply.
      progress: whether to show a progress bar.
    """
    source, files, file = read_scenario(scenario)
    with working_folder(out, overwrite, progress) as (folder, temporary, shown):
        result = size_in(folder, source, files, file, shown, overwrite)
    return Sizing(result, folder, temporary)


def size_in(
    out: Path,
    source: dict[str, Any],
    files: Path,
    file: Path | None,
    progress: Progress,
    overwrite: bool,
) -> Conclusion:
    """Sizes a scenario that was read from `file`, and whose own files are found from `files`."""
    if file and is_among(out / deliverables.SCENARIO, [file]):
        raise checks.InputError(f"--out: {file} would be written over; choose another folder")
    stored = description_of(out) or {}
    is_earlier = stored.get("format", _SAFE_FORMAT) < _SAFE_FORMAT
    is_same = stored.get("scenario") == {key: x for key, x in source.items() if key != "policy"}
    is_done = all((out / name).is_file() for name in (deliverables.SCENARIO, "frontier.csv"))
    with placement.for_lanes(1, "sizing", progress.note):
        if is_earlier and is_same and is_done and not overwrite:
            return _reopened(out, source["size"])
        return _run(SizingProblem(source, files), out, progress, overwrite)


def _reopened(out: Path, size: dict[str, Any]) -> Conclusion:
    """The finished design of an earlier release, with verdicts by today's rules."""
    design = schema.read(out / deliverables.SCENARIO)
    keys = [*targets.keys_in(size), *years.KEYS]
    design["targets"] = {key: size[key] for key in size if key in keys}
    scenario = schema.check(design, out)
    requirements = verdicts.check(scenario)
    assert requirements is not None
    rows = verdicts.judge(scenario, requirements)
    frontier = require("pandas", "plot").read_csv(out / "frontier.csv")
    shown = frontier[["panel_watts", "battery_joules", "chosen"]].to_string(index=False)
    lines = [shown, "", *in_columns(verdicts.cells(rows)), verdicts.METHOD, _EARLIER]
    return Conclusion("\n".join(lines), rows, frontier.to_dict("records"), is_earlier=True)


def _run(problem: SizingProblem, out: Path, progress: Progress, overwrite: bool) -> Conclusion:
    """Finds what is not yet in `out`, and writes the tables, the plots and the firmware."""
    description: dict[str, Any] = {"scenario": problem.source, "traces": problem.files.digests}
    description["files"] = way_to(problem.files.folder, out)
    key, store = store_key(problem), Store(out, progress.note)
    with store.claimed(Manifest(description, {key: _MAX_STEPS}, OUTPUTS), overwrite):
        for line in problem.notes:
            progress.note(line)
        steps = _Steps(store, key, progress)
        search = Search(problem, steps.on_batch)
        if not search.is_hopeless:
            _find(search, steps)
        if search.chosen:
            return _delivered(search, steps, search.chosen.best)
        nearest = search.tried[-1].best if search.points else search.endless
        store.write("frontier.csv", as_csv([], ["panel_watts", "battery_joules", "chosen"]))
        limits, worst = problem.targets, nearest.estimate
        rows = limits.rows(limits.are_met(worst.upper), value=worst.values, ci95=worst.halves)
        return Conclusion(report.of_failure(search, nearest.design, rows), rows, [])


def store_key(problem: SizingProblem) -> str:
    """A digest of all that the stored steps of a search depend on."""
    replayed = [getattr(x, "amounts", None) for x in problem.env.data]
    replayed += [problem.sunlight(problem.first_tilt, x, 0.0) for x in problem.batteries]
    # Steps list the measures in the order written, and a table's digest ignores order.
    order = [x.column for x in problem.targets.measures]
    starts = problem.installation and problem.installation.starts
    size = problem.source["size"]
    return fingerprint([problem.system, size, problem.seed, replayed, order, starts])


class _Steps:
    """Numbers the steps of a search, stores the result of each, and reports progress."""

    def __init__(self, store: Store, key: str, progress: Progress) -> None:
        self.store, self.key, self.progress = store, key, progress
        self.numbers = itertools.count()
        # In stages: all the work, what is done of it, and where the present stage ends.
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


def _find(search: Search, steps: _Steps) -> None:
    """Finds a point for each panel and kind of battery, and works further on the best of them."""
    problem, panels, points = search.problem, search.panels(), search.points
    steps.total = len(panels) * len(problem.batteries) + _CLOSING_STEPS
    for stops_in_frost in problem.batteries:
        last = None
        for number, panel in enumerate(panels):
            steps.begin(f"panel {number + 1} of {len(panels)}")
            points.append(last := steps.kept(search.point, panel, stops_in_frost, last))
    num_listed = len(points)

    steps.begin("refining the choice")
    for _ in range(_MAX_HALVINGS):
        chosen = search.chosen
        if not (chosen and (smaller := search.between(chosen.best.design))):
            break
        points.append(steps.kept(search.point, smaller, chosen.best.design.stops_in_frost, chosen))

    steps.begin("pricing energy")
    least_costs = {}  # the least cost that a priced policy might bring each point to
    for place, point in enumerate(points):
        if len(batteries := search.priced_batteries(point)):
            least_costs[place] = problem.cost(point.best.design._replace(battery=int(batteries[0])))
    for place in sorted(least_costs, key=lambda place: least_costs[place])[:_MAX_PRICED]:
        if not search.chosen or least_costs[place] < problem.cost(search.chosen.best.design):
            points[place] = steps.kept(search.with_priced, points[place])

    if chosen := search.chosen:
        polished = steps.kept(search.polished, chosen)
        # Of the bisection's points, only a chosen one stays. Larger panels may take its design.
        search.points = [polished]
        for point in (x for x in points[:num_listed] if x is not chosen):
            is_larger = point.best.design.panel > chosen.best.design.panel
            search.points.append(search.no_worse_than(point, polished) if is_larger else point)


def _delivered(search: Search, steps: _Steps, best: Outcome) -> Conclusion:
    """Assesses the chosen design and writes its files. Only one that passes gets firmware."""
    steps.begin("margins")
    store, evaluator = steps.store, replace(search.evaluator, runs=best.runs)
    margins = {name: steps.kept(margin, evaluator, best.design, name) for name in MARGINS}
    chosen = Assessment(evaluator, best, margins)
    frontier = deliverables.write_tables(store, search, chosen)
    steps.progress.advance(1.0, "writing")
    result = Conclusion(report.of_success(search, chosen, frontier), chosen.verdicts, frontier)
    if result.passed:
        deliverables.write_design(store, chosen)
    try:
        drawn = {"frontier.png": plots.frontier(search, chosen), "year.png": plots.year(chosen)}
        for name, figure in drawn.items():
            store.write(name, figures.rendered(figure, "png", store.note))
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
    """The inverse of `_as_record`. Lists come back as arrays."""
    if isinstance(stored, dict):
        fields = {name: _from_record(field) for name, field in stored.items() if name != "class"}
        return next(x for x in _STORED if x.__name__ == stored["class"])(**fields)
    return np.array(stored) if isinstance(stored, list) else stored
