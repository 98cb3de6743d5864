"""From a brief to a finished folder, from wherever the last try stopped."""

import functools
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from esjax.arrays.files import way_to
from esjax.arrays.fingerprint import fingerprint
from esjax.compat import folders
from esjax.extras import MissingExtraError
from esjax.progress import Progress
from esjax.runs.report import tables
from esjax.runs.store import Manifest, Store
from esjax.sizing import deliverables, plots, report, search
from esjax.sizing.report import Findings
from esjax.sizing.search import Design, Point, Search
from esjax.sizing.specification import MOST_PANELS, SizingProblem
from esjax.sizing.tuning import Tuned

_OWNED = ("frontier.csv", "nodes.csv", "frontier.png", "year.png", *deliverables.NAMES)
_LADDERS = 10  # about how many more fleets a panel takes, beside its rounds of tuning


class _Work:
    """Counts fleets against a guess at how many each step takes."""

    def __init__(self, progress: Progress) -> None:
        self.progress, self.total, self.done, self.end, self.doing = progress, 1, 0, 0, "starting"

    def begin(self, fleets: int, doing: str) -> None:
        self.done, self.end, self.doing = self.end, self.end + fleets, doing

    def tick(self) -> None:
        self.progress.advance(self.done / self.total, self.doing)
        self.done = min(self.done + 1, self.end)


def run(brief: SizingProblem, out: Path, progress: Progress, overwrite: bool = False) -> Findings:
    """Finds what is not yet in `out`, and writes the tables, the plots and the firmware."""
    tables_used = {name: brief.source[name] for name in ("system", "size")}
    replayed = [getattr(x, "amounts", None) for x in brief.env.processes]
    key = fingerprint((tables_used, brief.seed, replayed))
    results = {key: MOST_PANELS + 1}  # a step for each panel, and one on other weather
    description: dict[str, Any] = {"scenario": brief.source, "traces": brief.files.digests}
    description["files"] = way_to(brief.files.folder, out)
    read_old = functools.partial(folders.read_sizing, now=description, results=results)
    folder = Store(out, progress.note)
    with folder.claimed(Manifest(description, results, _OWNED, read_old), overwrite):
        for line in brief.notes:
            progress.note(line)
        work = _Work(progress)
        finder = Search(brief, work.tick)
        findings = _find(finder, folder, key, work)
        progress.advance(1.0, "writing")
        folder.write(
            "frontier.csv", tables.as_csv(report.frontier(findings), report.columns(brief))
        )
        if findings.chosen:
            folder.write("nodes.csv", tables.as_csv(report.nodes(findings)))
            deliverables.write(folder, finder, findings.chosen)
            try:
                _draw(folder, finder, findings)
            except MissingExtraError as error:
                progress.note(f"no plots: {error}, then give this command again")
    return findings


def _find(finder: Search, folder: Store, key: str, work: _Work) -> Findings:
    panels = finder.panels()
    anew, later = (rounds + _LADDERS for rounds in (search.FIRST_ROUNDS, search.LATER_ROUNDS))
    work.total = 2 * anew + later * (len(panels) - 1)

    def kept(number: int, find: Any, *arguments: Any) -> Any:
        """A step's result as its record holds it, so that a resumed search goes the same way."""
        if (record := folder.record(f"{key}-{number}")) is None:
            folder.finish(f"{key}-{number}", record := _plain(find(*arguments)))
        return record

    points: list[Point] = []
    for number, panel in enumerate(panels):
        work.begin(later if points else anew, f"panel {number + 1} of {len(panels)}")
        found = kept(number, finder.point, number, panel, points[-1] if points else None)
        points.append(
            Point(**found | {"design": _design(found["design"]), "tuned": _tuned(found["tuned"])})
        )
    findings = Findings.of(finder.brief, points)
    if findings.chosen is None or findings.chosen.is_simple:
        return findings
    work.begin(anew, "tuning on other weather")
    return findings._replace(blind=_design(kept(len(panels), finder.hindsight, findings.chosen)))


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return {name: _plain(field) for name, field in value._asdict().items()}
    return np.asarray(value).tolist()


def _tuned(stored: dict[str, Any]) -> Tuned:
    return Tuned(np.array(stored["multipliers"]), np.array(stored["shape"]), stored["capacity"])


def _design(stored: dict[str, Any]) -> Design:
    arrays: dict[str, Any] = {
        name: np.array(stored[name]) for name in ("values", "halves", "years")
    }
    arrays["tuned"] = _tuned(stored["tuned"])
    return Design(**stored | arrays)


def _draw(folder: Store, finder: Search, findings: Findings) -> None:
    for name, draw in (("frontier.png", plots.frontier), ("year.png", plots.year)):
        figure = draw(finder, findings)
        with folder.writing(name) as file, warnings.catch_warnings(action="ignore"):
            figure.savefig(file, format="png")
