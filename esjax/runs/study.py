"""From a checked scenario to a finished result folder."""

import contextlib
import functools
import warnings
from pathlib import Path
from typing import Any

from esjax.arrays import multihost
from esjax.arrays.checks import InputError
from esjax.arrays.files import way_to
from esjax.compat import folders
from esjax.extras import MissingExtraError
from esjax.policies.io import load_policy
from esjax.policies.table import TablePolicy
from esjax.progress import Progress
from esjax.runs import policy_files
from esjax.runs.report import physical_columns, plots, tables
from esjax.runs.report.tables import Row
from esjax.runs.runner import Records, Runner
from esjax.runs.store import Manifest, Store, description_of
from esjax.scenario import schema
from esjax.scenario.jobs import Scenario

_OUTPUTS = (
    *(f"{name}.csv" for name in ("results", "summary", "nodes", "curves")),
    *(f"{name}.png" for name in ("cost", "learning", "policy")),
)


def prepare(source: dict[str, Any], files: Path, out: Path) -> Scenario:
    """The checked scenario, with the first release's defaults if `out` began with those."""
    stored = multihost.from_first(lambda: description_of(out) or {})
    if (traces := folders.first_release_traces(stored)) is not None:
        with contextlib.suppress(InputError, KeyError):
            old, new = (
                folders.check_as_released(x, files, traces) for x in (stored["scenario"], source)
            )
            if _manifest(new, out).covers(stored.get("results", old.results)):
                return new
    return schema.check(source, files)


def run(scenario: Scenario, out: Path, progress: Progress, overwrite: bool = False) -> list[Row]:
    """Runs what is not yet in `out`, writes the tables and plots, and gives the summary."""
    store = Store(out, progress.note)
    with store.claimed(_manifest(scenario, out), overwrite):
        for line in scenario.notes:
            progress.note(line)
        records = Runner(scenario, store, progress).run()
        progress.advance(1.0, "writing")
        summary = physical_columns.with_measures(scenario, tables.summary(scenario, records))
        if store.writes:
            for run, file in policy_files.publish(scenario, store).items():
                records[run]["file"] = file
            _write(scenario, store, records, summary)
    return summary


def _manifest(scenario: Scenario, out: Path) -> Manifest:
    files = scenario.files
    description: dict[str, Any] = {"scenario": scenario.source, "files": way_to(files.folder, out)}
    description |= {"traces": files.digests, "first_release": files.released}
    outputs = [*_OUTPUTS, *dict.fromkeys(policy_files.patterns(scenario))]
    read_old = functools.partial(folders.read_study, out, files=files.folder)
    return Manifest(description, scenario.results, outputs, read_old)


def _write(scenario: Scenario, store: Store, records: Records, summary: list[Row]) -> None:
    curves = tables.curves(scenario, records)
    for name, rows in (
        ("results", physical_columns.with_measures(scenario, tables.results(scenario, records))),
        ("summary", summary),
        ("nodes", physical_columns.with_measures(scenario, tables.nodes(scenario, records))),
        ("curves", curves),
    ):
        if rows:
            store.write(f"{name}.csv", tables.as_csv(rows))

    def save(name: str, figure: Any) -> None:
        # A name in a script that the font lacks is drawn as boxes; the tables have it whole.
        with store.writing(name) as file, warnings.catch_warnings(action="ignore"):
            figure.savefig(file, format="png")

    try:
        save("cost.png", plots.cost_figure(summary, scenario.sweep))
    except MissingExtraError as error:
        store.note(f"no plots: {error}, then give this command again")
        return
    if curves:
        save("learning.png", plots.learning_figure(curves, scenario.sweep, summary))
    middle = len(scenario.points) // 2
    shown = [records[number, middle, 0] for number in range(len(scenario.names))]
    for record in sorted(shown, key=lambda record: "lower" not in record):
        policy = record["file"] and load_policy(store.path / record["file"])
        if isinstance(policy, TablePolicy):
            figure = plots.plot_policy(policy)
            swept = plots.heading(dict(zip(scenario.sweep, scenario.points[middle])))
            swept += " (context 0)" * (policy.system.contexts > 1)
            figure.suptitle(f"{record['file']}\n{swept}".strip(), fontsize="medium", wrap=True)
            return save("policy.png", figure)
