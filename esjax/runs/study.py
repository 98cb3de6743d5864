"""From a checked scenario to a finished result folder."""

import functools
from pathlib import Path
from typing import Any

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
from esjax.runs.report import figures, plots, tables, text
from esjax.runs.report.sweep_layout import Row, SweepLayout
from esjax.runs.runner import Runner
from esjax.runs.store import Manifest, Records, Store, description_of
from esjax.scenario.jobs import Scenario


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
) -> tuple[list[Row], list[Row]]:
    """Runs what is not yet in `out`, writes its files, and gives the summary and the verdicts.

    `source` is the scenario's file, which is never deleted or written over.
    """
    store, judged = Store(out, progress.note), []
    with running(joined(*(system.code for system in scenario.systems))):
        tables.check_columns(scenario)
        targets = verdicts.check(scenario)
        with store.claimed(_manifest(scenario, store, source), overwrite) as old_formats:
            progress.note(f"running on {placement.describe()}", is_minor=True)
            for line in scenario.notes:
                progress.note(line)
            records = Runner(folders.as_begun(scenario, old_formats), store, progress).run()
            progress.advance(1.0, "writing")
            if store.writes:
                policy_files.publish(scenario, store, records)
            summary = tables.summary(scenario, records)
            if targets:
                with placement.for_lanes(1, "judging the targets", progress.note):
                    judged = verdicts.judge(scenario, targets)
            if store.writes:
                _write_tables(scenario, store, summary, judged)
            if store.writes and draw:
                _write_plots(scenario, store, summary, records)
    return summary, judged


def _manifest(scenario: Scenario, store: Store, source: Path | None) -> Manifest:
    """What the study will keep in its folder."""
    layout, columns = SweepLayout.of(scenario), zip(scenario.sweep, zip(*scenario.points))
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
    outputs = [f"{name}.{x}" for name in (*_figures(scenario), "policy") for x in ("png", "pdf")]
    outputs += [*tables.FILES, "summary.txt", "summary.tex", *policy_files.planned(scenario, store)]
    inputs = scenario.inputs | ({source} if source else set())
    return Manifest(description, scenario.results, outputs, inputs, scenario.single_use, scenario)


def _write_tables(scenario: Scenario, store: Store, summary: list[Row], judged: list[Row]) -> None:
    layout = SweepLayout.of(scenario)
    details = {name: [x for row in summary for x in row[name]] for name in tables.DETAILS}
    for name, rows in (details | {"summary.csv": summary, "verdicts.csv": judged}).items():
        if rows:
            # A reward gets its own name back, and a summary row drops the tables nested in it.
            shown = [{layout.aim.shown(x): row[x] for x in row if x not in details} for row in rows]
            store.write(name, tables.as_csv(shown))
        else:  # whatever has this name would be read as a table
            store.outputs.vacate(name)
    store.write("summary.txt", text.summary(scenario, summary, judged) + "\n")
    store.write("summary.tex", text.latex(summary, layout))


def _figures(scenario: Scenario) -> dict[str, Any]:
    """By name, the function that draws each figure of the summary that this study has."""
    drawers: dict[str, Any] = {"cost": plots.cost_figure}
    if SweepLayout.of(scenario).has_settings:
        drawers["settings"] = plots.settings_figure
    if scenario.run.curve_points and any(job.plan for job in scenario.jobs):
        drawers["learning"] = plots.learning_figure
    if scenario.run.percentiles:
        drawers["delay_tail"] = plots.delay_tail_figure
    return drawers


def _write_plots(scenario: Scenario, store: Store, summary: list[Row], records: Records) -> None:
    # The cache makes each note appear once, though every figure may give it.
    layout, note = SweepLayout.of(scenario), functools.cache(store.note)
    try:
        by_name = {name: draw(summary, layout) for name, draw in _figures(scenario).items()}
    except MissingExtraError as error:
        note(f"no plots: {error}, then give this command again")
        return
    # The policy shown is the optimum at the middle of the sweep, or else a table's first seed.
    middle = len(scenario.points) // 2
    jobs = [job for job in scenario.jobs if job.point == middle]
    for job in sorted(jobs, key=lambda job: not job.is_solve):
        file = records[job.policy, middle][0]["file"]
        policy = load_policy(store.path / file) if file.startswith("policies/") else None
        if isinstance(policy, TablePolicy):
            name, swept = scenario.names[job.policy], zip(layout.keys, scenario.points[middle])
            title = f"{name}\n{layout.describe(dict(swept), layout.keys_of(name))}"
            title += " (context 0)" if policy.system.contexts > 1 else ""
            by_name["policy"] = plots.plot_policy(policy, names=scenario.scales[middle].names)
            by_name["policy"].suptitle(figures.literal(title.strip()), fontsize="medium", wrap=True)
            break
    for name, figure in by_name.items():
        for kind in ("png", "pdf"):
            store.write(f"{name}.{kind}", figures.rendered(figure, kind, note))
