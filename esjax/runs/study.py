"""From a checked scenario to a finished result folder."""

import contextlib
import functools
from pathlib import Path
from typing import Any

from esjax.arrays import multihost, placement
from esjax.arrays.checks import InputError
from esjax.arrays.files import way_to
from esjax.compat import folders
from esjax.extras import MissingExtraError
from esjax.policies.io import load_policy
from esjax.policies.table import TablePolicy
from esjax.progress import Progress
from esjax.runs import policy_files
from esjax.runs.report import figures, physical_columns, plots, tables, text
from esjax.runs.report.policy_plot import plot_policy
from esjax.runs.report.sweep_layout import Row, SweepLayout
from esjax.runs.runner import Records, Runner
from esjax.runs.store import Manifest, Store, description_of
from esjax.scenario import schema
from esjax.scenario.jobs import Scenario

TABLES = ("results", "summary", "nodes", "curves", "seed_curves", "delay_tail")
_PLOTS = ("cost", "learning", "policy", "delay_tail")
_OUTPUTS = (
    *(f"{name}.csv" for name in TABLES),
    *(f"{name}.{kind}" for name in _PLOTS for kind in ("png", "pdf")),
    *("summary.txt", "summary.tex"),
)


def prepare(source: dict[str, Any], files: Path, out: Path) -> Scenario:
    """The checked scenario. If `out` was begun by the first release, it keeps those defaults."""
    stored = multihost.from_first(lambda: description_of(out) or {})
    if (traces := folders.first_release_traces(stored)) is not None:
        with contextlib.suppress(InputError, KeyError):
            old, new = (
                folders.check_as_released(x, files, traces) for x in (stored["scenario"], source)
            )
            if _manifest(new, out).covers(stored.get("results", old.results)):
                return new
    return schema.check(source, files)


def run(
    scenario: Scenario, out: Path, progress: Progress, overwrite: bool = False, draw: bool = True
) -> list[Row]:
    """Runs what is not yet in `out`, writes the tables and any plots, and gives the summary."""
    store = Store(out, progress.note)
    with store.claimed(_manifest(scenario, out), overwrite):
        progress.note(f"running on {placement.describe()}", is_minor=True)
        for line in scenario.notes:
            progress.note(line)
        records = Runner(scenario, store, progress).run()
        progress.advance(1.0, "writing")
        summary = physical_columns.with_physical_units(scenario, tables.summary(scenario, records))
        if store.writes:
            for run, file in policy_files.publish(scenario, store).items():
                records[run]["file"] = file
            curves = _write_tables(scenario, store, records, summary)
            try:
                if draw:
                    _write_plots(scenario, store, records, summary, curves)
            except MissingExtraError as error:
                progress.note(f"no plots: {error}, then give this command again")
    return summary


def _manifest(scenario: Scenario, out: Path) -> Manifest:
    files = scenario.files
    description: dict[str, Any] = {"scenario": scenario.source, "files": way_to(files.folder, out)}
    description |= {
        "traces": files.digests,
        "first_release": files.released,
        "names": scenario.names,
    }
    outputs = [*_OUTPUTS, *dict.fromkeys(policy_files.patterns(scenario))]
    read_old = functools.partial(folders.read_study, out, files=files.folder)
    return Manifest(description, scenario.results, outputs, read_old)


def _write_tables(
    scenario: Scenario, store: Store, records: Records, summary: list[Row]
) -> list[Row]:
    """Writes the tables, and returns the rows of the learning curves."""
    curves = tables.curves(scenario, records)
    for name, rows in (
        (
            "results",
            physical_columns.with_physical_units(scenario, tables.results(scenario, records)),
        ),
        ("summary", summary),
        ("nodes", physical_columns.with_physical_units(scenario, tables.nodes(scenario, records))),
        ("curves", curves),
        ("seed_curves", tables.seed_curves(scenario, records)),
        ("delay_tail", tables.delay_tails(scenario, records)),
    ):
        if rows:
            store.write(f"{name}.csv", tables.as_csv(rows))
    if not scenario.run.percentiles:  # an earlier run in this folder may have asked for them
        for kind in ("csv", "png", "pdf"):
            (store.path / f"delay_tail.{kind}").unlink(missing_ok=True)
    store.write("summary.txt", text.summary(scenario, summary) + "\n")
    layout = SweepLayout(scenario.sweep, scenario.names)
    store.write("summary.tex", text.latex(layout, summary, text.latex_columns(summary)))
    return curves


def _write_plots(
    scenario: Scenario, store: Store, records: Records, summary: list[Row], curves: list[Row]
) -> None:
    layout, note = SweepLayout(scenario.sweep, scenario.names), functools.cache(store.note)
    drawn = {"cost": plots.cost_figure(summary, layout)}
    if curves:
        drawn["learning"] = plots.learning_figure(curves, layout, summary)
    if tails := tables.delay_tails(scenario, records):
        drawn["delay_tail"] = plots.delay_tail_figure(tails, layout, summary)
    middle = len(scenario.points) // 2
    shown = [(records[number, middle, 0], name) for number, name in enumerate(scenario.names)]
    for record, name in sorted(shown, key=lambda pair: "lower" not in pair[0]):
        policy = record["file"] and load_policy(store.path / record["file"])
        if isinstance(policy, TablePolicy):
            drawn["policy"] = plot_policy(policy, names=scenario.scales[middle].names)
            swept = layout.describe(
                dict(zip(layout.keys, scenario.points[middle])), layout.keys_of(name)
            )
            swept += " (context 0)" * (policy.system.contexts > 1)
            title = figures.literal(f"{record['file']}\n{swept}".strip())
            drawn["policy"].suptitle(title, fontsize="medium", wrap=True)
            break
    for name, figure in drawn.items():
        for kind in ("png", "pdf"):
            with store.writing(f"{name}.{kind}") as file:
                figures.save(figure, file, kind, note)
