"""From a checked scenario to a finished result folder."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from esjax.arrays import multihost, placement
from esjax.arrays.files import way_to
from esjax.arrays.identity import joined, running
from esjax.compat import folders
from esjax.extras import MissingExtraError
from esjax.judging import verdicts
from esjax.policies.io import load_policy
from esjax.policies.table import TablePolicy
from esjax.progress import Progress
from esjax.runs import policy_files
from esjax.runs.report import figures, latex, plots, tables, text
from esjax.runs.report.policy_plot import plot_policy
from esjax.runs.report.sweep_layout import Row, SweepLayout
from esjax.runs.runner import Records, Runner
from esjax.runs.store import Manifest, Store, description_of
from esjax.scenario.jobs import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLES = ("results", "summary", "nodes", "curves", "seed_curves", "delay_tail", "verdicts")


def prepare(source: dict[str, Any], files: Path, out: Path) -> Scenario:
    """The checked scenario, whose files are found from `files`, for the result folder `out`."""
    return folders.check(source, files, multihost.from_first(lambda: description_of(out) or {}))


def run(
    scenario: Scenario,
    out: Path,
    progress: Progress,
    overwrite: bool = False,
    draw: bool = True,
    source: Path | None = None,
) -> dict[str, list[Row]]:
    """Runs what is not yet in `out`, writes the tables and any plots, and gives the tables.

    `source` is the scenario's file, which is never deleted or written over.
    """
    store, layout = Store(out, progress.note), SweepLayout.of(scenario)
    with running(joined(*(system.code for system in scenario.systems))):
        tables.check_columns(scenario)
        targets = verdicts.check(scenario)
        with store.claimed(_manifest(scenario, layout, store, source), overwrite):
            progress.note(f"running on {placement.describe()}", is_minor=True)
            for line in scenario.notes:
                progress.note(line)
            begun = multihost.from_first(lambda: store.begun)
            records = Runner(folders.as_begun(scenario, begun), store, progress).run()
            progress.advance(1.0, "writing")
            if store.writes:
                policy_files.publish(scenario, store, records)
            found = tables.of_study(scenario, records)
            found["verdicts"] = []
            if targets:
                with placement.for_lanes(1, "judging the targets", progress.note):
                    found["verdicts"] = verdicts.judge(scenario, targets)
            if store.writes:
                _write_tables(scenario, layout, store, found)
            if store.writes and draw:
                _write_plots(scenario, layout, store, found, records)
    return found


def _manifest(
    scenario: Scenario, layout: SweepLayout, store: Store, source: Path | None
) -> Manifest:
    columns = zip(scenario.sweep, zip(*scenario.points))
    description = {
        "scenario": scenario.source,
        "files": way_to(scenario.files.folder, store.path),
        "traces": scenario.files.digests,
        "names": scenario.names,
        "objective": layout.aim._asdict(),
        "optima": layout.optima,
        "labelled": layout.labelled,
        # These swept columns hold text, which a CSV file cannot tell from numbers.
        "labels": [key for key, column in columns if any(isinstance(x, str) for x in column)],
    }
    may_draw = {
        "cost": True,
        "policy": True,
        "settings": len(layout.system_keys) < len(layout.keys),
        "learning": scenario.run.curve_points and any(job.plan for job in scenario.jobs),
        "delay_tail": scenario.run.percentiles,
    }
    outputs = [f"{name}.{kind}" for name in may_draw if may_draw[name] for kind in ("png", "pdf")]
    outputs += [*(f"{name}.csv" for name in TABLES), "summary.txt", "summary.tex"]
    outputs += policy_files.planned(scenario, store)
    read_old = functools.partial(folders.read_study, store.path, now=scenario)
    inputs = scenario.inputs | ({source} if source else set())
    return Manifest(description, scenario.results, outputs, read_old, inputs, scenario.single_use)


def _write_tables(
    scenario: Scenario, layout: SweepLayout, store: Store, found: dict[str, list[Row]]
) -> None:
    for name, rows in found.items():
        if rows:
            shown = [{layout.aim.shown(x): row[x] for x in row if x != "runs"} for row in rows]
            store.write(f"{name}.csv", tables.as_csv(shown))
        else:  # whatever has this name would be read as a table
            store.outputs.vacate(f"{name}.csv")
    store.write("summary.txt", text.summary(scenario, found) + "\n")
    store.write("summary.tex", latex.table(found["summary"], layout))


def _write_plots(
    scenario: Scenario,
    layout: SweepLayout,
    store: Store,
    found: dict[str, list[Row]],
    records: Records,
) -> None:
    summary, note = found["summary"], functools.cache(store.note)
    try:
        drawn = {"cost": plots.cost_figure(summary, layout)}
    except MissingExtraError as error:
        note(f"no plots: {error}, then give this command again")
        return
    if len(layout.system_keys) < len(layout.keys):
        drawn["settings"] = plots.settings_figure(summary, layout)
    if found["curves"]:
        drawn["learning"] = plots.learning_figure(summary, layout, found["curves"])
    if found["delay_tail"]:
        drawn["delay_tail"] = plots.delay_tail_figure(summary, layout, found["delay_tail"])
    if figure := _policy_figure(scenario, layout, store.path, records):
        drawn["policy"] = figure
    for name, figure in drawn.items():
        for kind in ("png", "pdf"):
            with store.writing(f"{name}.{kind}") as file:
                figures.save(figure, file, kind, note)


def _policy_figure(
    scenario: Scenario, layout: SweepLayout, out: Path, records: Records
) -> "Figure | None":
    """The optimum at the middle of the sweep, or else the first seed of a table there."""
    middle = len(scenario.points) // 2
    jobs = (job for job in scenario.jobs if job.point == middle)
    for job in sorted(jobs, key=lambda job: not job.is_solve):
        file = records[job.policy, middle][0]["file"]
        if file.startswith("policies/") and isinstance(
            policy := load_policy(out / file), TablePolicy
        ):
            name, swept = scenario.names[job.policy], zip(layout.keys, scenario.points[middle])
            title = f"{name}\n{layout.describe(dict(swept), layout.keys_of(name))}"
            title += " (context 0)" if policy.system.contexts > 1 else ""
            figure = plot_policy(policy, names=scenario.scales[middle].names)
            figure.suptitle(figures.literal(title.strip()), fontsize="medium", wrap=True)
            return figure
    return None
