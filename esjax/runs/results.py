"""The results of a study as DataFrames, figures and a LaTeX table."""

import csv
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from esjax.arrays import checks
from esjax.arrays.files import atomic
from esjax.extras import require
from esjax.policies.io import load_policy
from esjax.runs.report import plots, statistics, text
from esjax.runs.report.sweep_layout import Row, SweepLayout, grouped
from esjax.runs.store import description_of
from esjax.runs.study import TABLES

_TEXT_COLUMNS = ("policy", "file", "cautions", "setting", "name")
_MOST_LINES, _MOST_CHARACTERS = 30, 3000  # of a repr


class Results:
    """What `compare`, `run` and `load_results` give. Printing it shows the summary and cautions.

    Attributes:
      runs: a DataFrame with a row for each method, point of the sweep and seed.
      summary: a row for each method and point, with means over the seeds and their intervals.
      nodes: a row for each method, point and node.
      curves: the mean learning curves.
      seed_curves: the learning curve of each seed.
      delay_tail: with `percentiles`, the share of the packets that wait longer than each delay.
      folder: where the files are, or None if the study had no folder.
    """

    def __init__(self, folder: Path, temporary: Any = None) -> None:
        self._path, self._temporary = folder, temporary  # it is deleted with the last reference
        self.folder = None if temporary else folder
        names = (description_of(folder) or {}).get("names", ())
        tables = (_read(folder / f"{name}.csv", names) for name in TABLES)
        self.runs, self.summary, self.nodes, self.curves, self.seed_curves, self.delay_tail = tables
        columns = list(self.summary.columns)
        swept = columns[columns.index("point") + 1 : columns.index("seeds")]
        self._layout = SweepLayout(swept, list(self.summary["policy"].unique()))
        printed = folder / "summary.txt"
        self._printed = printed.read_text("utf-8").rstrip() if printed.exists() else None

    def __str__(self) -> str:
        return self._printed or self.summary[["policy", *self._layout.keys, "cost"]].to_string()

    def __repr__(self) -> str:
        shown = "\n".join(str(self).splitlines()[:_MOST_LINES])[:_MOST_CHARACTERS]
        return shown + "\n... (print it for the rest)" * (shown != str(self))

    def difference(self, first: str, second: str, metric: str = "cost") -> Any:
        """`first` minus `second`, paired by seed, as a DataFrame with a row for each point.

        Its columns are the swept keys, the mean `difference`, half the width of its 95% interval,
        the `p_value` of a paired t-test, and the share of seeds in which `first` is lower.
        """
        for argument, name in (("first", first), ("second", second)):
            self._check_name(argument, name)
        self._check_columns("metric", [metric], self.runs)
        keys, runs, found = self._layout.keys_of(first, second), _rows(self.runs), []
        for group in grouped(runs, keys):
            at_point = [row for row in group if row["point"] == group[0]["point"]]
            ones, others = (
                [x[metric] for x in at_point if x["policy"] == y] for y in (first, second)
            )
            mean, half = statistics.interval(paired := [x - y for x, y in zip(ones, others)])
            row = {key: group[0][key] for key in keys} | {
                "difference": mean,
                "difference_ci95": half,
            }
            row["p_value"] = statistics.paired_p_value(ones, others)
            found.append(row | {"share_lower": sum(x < 0 for x in paired) / len(paired)})
        return require("pandas", "plot").DataFrame(found)

    def policy(self, name: str, *, seed: int = 0, point: int = 0) -> Any:
        """The policy of one run, if its class is built in or registered."""
        self._check_name("name", name)
        seed = checks.count("seed", seed, 0, self.runs["seed"].max())
        point = checks.count("point", point, 0, self.runs["point"].max())
        (file,) = self.runs.set_index(["policy", "seed", "point"]).loc[
            [(name, seed, point)], "file"
        ]
        if not file:
            raise checks.InputError(f"name: {name} has no policy file; see esjax.register")
        return load_policy(self._path / file)

    def plot_cost(self) -> Any:
        """A Matplotlib figure of the cost: bars, lines or heat maps, as the sweep calls for."""
        return plots.cost_figure(_rows(self.summary), self._layout)

    def plot_learning(self, *, seeds: bool = False) -> Any:
        """A Matplotlib figure of the learning curves, with each seed's own if `seeds`."""
        if self.curves.empty:
            raise checks.InputError("results: have no learning curves; see curve_points")
        own = _rows(self.seed_curves) if seeds else []
        return plots.learning_figure(_rows(self.curves), self._layout, _rows(self.summary), own)

    def plot_delay_tail(self) -> Any:
        """A Matplotlib figure of the share of the packets that wait longer than each delay."""
        if self.delay_tail.empty:
            raise checks.InputError("results: have no delays of packets; see percentiles")
        return plots.delay_tail_figure(_rows(self.delay_tail), self._layout, _rows(self.summary))

    def to_latex(
        self, path: str | os.PathLike[str] | None = None, *, columns: Sequence[str] | None = None
    ) -> str:
        """The summary as a LaTeX table of these columns, which is also written to any `path`."""
        rows = _rows(self.summary)
        columns = [columns] if isinstance(columns, str) else columns or text.latex_columns(rows)
        self._check_columns("columns", columns, self.summary)
        table = text.latex(self._layout, rows, columns)
        if path is not None:
            with atomic(Path(path)) as file:
                file.write(table.encode())
        return table

    def _check_name(self, argument: str, name: str) -> None:
        if name not in self._layout.names:
            hint = checks.suggest(str(name), self._layout.names)
            raise checks.InputError(f"{argument}: {name!r} is no method of this study; {hint}")

    def _check_columns(self, argument: str, names: Sequence[str], table: Any) -> None:
        known = list(table.select_dtypes("number").columns)
        for name in (x for x in names if x not in known):
            hint = checks.suggest(str(name), known)
            raise checks.InputError(f"{argument}: {name!r} is no column of numbers; {hint}")


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Reads a finished result folder of any release. It runs nothing and changes nothing."""
    path = Path(folder)
    description_of(path)  # it refuses a later release's
    if not ((path / "summary.csv").is_file() and (path / "results.csv").is_file()):
        state = "its study has not finished; run it again" if (path / "run.json").exists() else ""
        raise checks.InputError(f"{path}: has no summary.csv; {state or 'name a result folder'}")
    try:
        return Results(path)
    except checks.InputError:
        raise
    except (ValueError, KeyError, csv.Error) as error:
        raise checks.InputError(f"{path}: has a damaged table ({error}); run it again") from None


def _rows(table: Any) -> list[Row]:
    return table.to_dict("records")


def _read(path: Path, names: Sequence[str]) -> Any:
    """Reads a CSV table. Names stay text, even "NA" or "1".

    It removes the apostrophe that `tables.as_csv` puts before text that looks like a formula.
    """
    pandas = require("pandas", "plot")
    if not path.exists():
        return pandas.DataFrame(columns=["policy", "point", "steps", "cost"])
    read = functools.partial(pandas.read_csv, path, keep_default_na=False, encoding="utf-8")
    columns = list(read(nrows=0).columns)
    words = [x for x in columns if x in _TEXT_COLUMNS]
    blank = {x: [""] for x in columns if x not in words}
    table = read(dtype=dict.fromkeys(words, str), na_values=blank)

    def unguarded(cell: Any) -> Any:
        is_guarded = isinstance(cell, str) and cell[:1] == "'" and cell not in names
        return cell[1:] if is_guarded and cell[1:].lstrip()[:1] in tuple("=+-@") else cell

    for column in table.select_dtypes(exclude=["number", "bool"]).columns:
        table[column] = table[column].map(unguarded)
    return table.rename(columns=unguarded)
