"""From a checked scenario to a finished result folder."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

from esjax.arrays import multihost
from esjax.arrays.checks import InputError
from esjax.extras import MissingExtraError
from esjax.policies.io import load_policy
from esjax.policies.table import TablePolicy
from esjax.runs.report import physical_columns, plots, tables
from esjax.runs.report.tables import Row
from esjax.runs.runner import Progress, Records, Runner
from esjax.runs.store import Folder, released_traces
from esjax.scenario.schema import Scenario, check


def prepare(source: dict[str, Any], files: Path, out: Path) -> Scenario:
    """The checked scenario, as the results that are already in `out` need it."""
    stored = multihost.from_first(lambda: released_traces(out, source))
    return check(source, files, released=stored)


def run(scenario: Scenario, out: Path, progress: Progress, overwrite: bool = False) -> list[Row]:
    """Runs what is not yet in `out`, writes the tables and plots, and gives the summary."""
    folder = Folder(out, scenario, progress.note)
    with contextlib.ExitStack() as held:
        began_in = multihost.from_first(lambda: held.enter_context(folder.claimed(overwrite)))
        if scenario.released and began_in > 1:  # it was overwritten after all
            folder.scenario = scenario = check(scenario.source, scenario.files.folder)
            if folder.writes:
                folder.describe()
        for line in scenario.notes:
            progress.note(line)
        records = Runner(scenario, folder, progress).run()
        summary = physical_columns.with_measures(scenario, tables.summary(scenario, records))
        if folder.writes:
            progress.advance(1.0, "writing")
            _write(folder, records, summary, progress)
            folder.drop_checkpoints()
    return summary


def _write(folder: Folder, records: Records, summary: list[Row], progress: Progress) -> None:
    scenario = folder.scenario
    curves = tables.curves(scenario, records)
    for name, rows in (
        ("results", physical_columns.with_measures(scenario, tables.results(scenario, records))),
        ("summary", summary),
        ("nodes", physical_columns.with_measures(scenario, tables.nodes(scenario, records))),
        ("curves", curves),
    ):
        if rows:
            folder.write(f"{name}.csv", tables.as_csv(rows))

    def save(name: str, figure: Any) -> None:
        # A name in a script that the font lacks is drawn as boxes; the tables have it whole.
        with folder.writing(name) as file, warnings.catch_warnings(action="ignore"):
            figure.savefig(file, format="png")

    try:
        save("cost.png", plots.cost_figure(summary, scenario.sweep))
    except MissingExtraError as error:
        progress.note(f"no plots: {error}, then give this command again")
        return
    if curves:
        save("learning.png", plots.learning_figure(curves, scenario.sweep, summary))
    middle = len(scenario.points) // 2
    shown = [records[number, middle, 0] for number in range(len(scenario.names))]
    for record in sorted(shown, key=lambda record: "lower" not in record):
        try:
            policy = record["file"] and load_policy(folder.path / record["file"])
        except InputError as error:
            progress.note(f"{error}; delete it to have it made again")
            continue
        if isinstance(policy, TablePolicy):
            figure = plots.plot_policy(policy)
            swept = plots.heading(dict(zip(scenario.sweep, scenario.points[middle])))
            swept += " (context 0)" * (policy.system.contexts > 1)
            figure.suptitle(f"{record['file']}\n{swept}".strip(), fontsize="medium", wrap=True)
            return save("policy.png", figure)
