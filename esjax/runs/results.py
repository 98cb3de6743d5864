"""The results of a study as DataFrames, figures and a LaTeX table."""

import csv
import functools
import os
import tempfile
import types
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from esjax.arrays import checks
from esjax.arrays.files import atomic
from esjax.compat import folders
from esjax.extras import require
from esjax.policies.io import load_policy
from esjax.runs import policy_files
from esjax.runs.report import plots, statistics, text, tuning
from esjax.runs.report.sweep_layout import Aim, Row, SweepLayout, grouped, plain, values
from esjax.runs.report.tables import DETAILS, FILES
from esjax.runs.store import Store, description_of
from esjax.scenario import grid
from esjax.scenario.jobs import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

Methods = str | Sequence[str] | None
Side = str | tuple[str, Mapping[str, Any]]

_TEXT_COLUMNS = ("policy", "file", "cautions", "setting", "name", "target")
_MOST_LINES, _MOST_CHARACTERS = 30, 3000  # of a repr


class Results:
    """What `compare`, `run` and `load_results` give. Printing it shows the summary and who won.

    For a model with a reward, the columns `cost`, `cost_ci95` and so on are called `reward`.
    Wherever they are arguments, `methods` names those to show, and `ax` is Matplotlib axes to draw
    in, one for each panel. Each plot returns its figure.

    Attributes:
      runs: a DataFrame with a row for each method, point of the sweep and seed. A method comes
        once, however many settings another has, and is blank in that method's columns.
      summary: a row for each method and point, with means over the seeds and their intervals.
      nodes: a row for each method, point and node.
      curves: the mean learning curves.
      seed_curves: the learning curve of each seed.
      delay_tail: with `percentiles`, the share of the packets that wait longer than each delay.
      verdicts: with `[targets]`, a row for each policy and target.
      passed: whether every target was met.
      folder: where the files are, or None if the study had no folder.
    """

    def __init__(
        self,
        folder: Path,
        scenario: Scenario | None = None,
        temporary: tempfile.TemporaryDirectory[str] | None = None,
    ) -> None:
        self._path, self._scenario = folder, scenario
        self._temporary = temporary  # it is deleted with the last reference
        self.folder = None if temporary else folder
        description = description_of(folder) or {}
        # The run.json of an earlier release lacks the labels and optima, so the tables tell them.
        is_old, names = "optima" not in description, description.get("names", ())
        labels = folders.label_columns(folder / "summary.csv") if is_old else description["labels"]
        tables = self._tables = {name: _read(folder / name, names, labels) for name in FILES}
        columns = list(tables["summary.csv"].columns)
        swept_keys = columns[columns.index("point") + 1 : columns.index("seeds")]
        optima = folders.upgrade_tables(tables, swept_keys) if is_old else description["optima"]
        self.summary, self.runs = tables["summary.csv"], tables["results.csv"]
        self.curves, self.seed_curves = tables["curves.csv"], tables["seed_curves.csv"]
        self.nodes, self.delay_tail = tables["nodes.csv"], tables["delay_tail.csv"]
        self.verdicts = tables["verdicts.csv"]
        self.passed = all(self.verdicts.get("passed", ()))
        aim, names = Aim(**description.get("objective", {})), list(self.summary["policy"].unique())
        self._layout = SweepLayout(swept_keys, names, aim, optima, description.get("labelled"))
        text_file = folder / "summary.txt"
        self._printed = text_file.read_text("utf-8").rstrip() if text_file.exists() else None

    def __str__(self) -> str:
        columns = ["policy", *self._layout.keys, self._layout.aim.name]
        return self._printed or self.summary[columns].to_string()

    def __repr__(self) -> str:
        shown = "\n".join(str(self).splitlines()[:_MOST_LINES])[:_MOST_CHARACTERS]
        return shown if shown == str(self) else f"{shown}\n... (print it for the rest)"

    def best(self, methods: Methods = None) -> "DataFrame":
        """The summary with each method at its best setting, for each system.

        Each half of the seeds is scored at the setting that the other half chose, so a method with
        many settings gains nothing by luck. The column `verdict` is "best" for a system's winner,
        "tied" for those that the seeds cannot tell from it, "unconverged" for a learner that would
        be tied but was still learning, "optimum", or "".
        """
        table = _frame(tuning.tuned(self._summary(methods), self._layout))
        table = table.drop(columns=[*DETAILS, "setting"], errors="ignore")
        return table.rename(columns=self._layout.aim.shown)

    def ranking(self, method: str | None = None) -> "DataFrame":
        """The tuned methods, or one method's settings, from the best down, over all the systems.

        `excess_percent` is how much worse each is than the best on a system, as a mean over the
        systems. `p_value` and `verdict` compare it with the first row.
        """
        rows, layout = self._summary(method), self._layout
        if method is None:
            keys, contest = ["policy"], tuning.among_methods(tuning.tuned(rows, layout), layout)
        else:
            keys, contest = layout.own_keys(method), tuning.among_settings(rows, layout)
        table = []
        for name in contest.ranked:
            mean, half_width = contest.margin(name)
            row = {key: contest.entrants[name][0][key] for key in keys}
            row |= {"excess_percent": mean, "excess_percent_ci95": half_width}
            row["p_value"] = statistics.p_value(contest.behind(name))
            table.append(row | {"verdict": contest.marks[name]})
        return _frame(table)

    def statement(self, methods: Methods = None) -> str:
        """In words: the best settings and the winners, with their tests, or else the ties."""
        return "\n".join(text.verdict_lines(self._layout, self._summary(methods)))

    def difference(self, first: Side, second: Side, metric: str = "cost") -> "DataFrame":
        """`first` minus `second`, paired by seed, with a row for each system.

        Each is a method's name, which stands for its best setting as in `best`, or a name with
        settings, as in `("mine", {"level": 2})`. The columns are the swept keys, the mean
        `difference`, half the width of its 95% interval, the `p_value` of a paired t-test, and the
        share of seeds in which `first` is lower.
        """
        layout, table = self._layout, []
        (metric,) = self._columns("metric", [metric], self.runs)
        for one, other in zip(self._side("first", first), self._side("second", second)):
            gaps = tuning.by_seed(one, metric) - tuning.by_seed(other, metric)
            row = {key: other[key] for key in layout.keys_of(one["policy"], other["policy"])}
            row |= {key: one[key] for key in layout.own_keys(one["policy"])}
            row["difference"], row["difference_ci95"] = statistics.interval(gaps)
            row |= {"p_value": statistics.p_value(gaps), "share_lower": np.mean(gaps < 0)}
            table.append(row)
        return _frame(table)

    def policy(self, name: str, *, seed: int = 0, point: int = 0) -> Any:
        """The policy of one run.

        A folder holds no code. So from `load_results`, a learned policy whose class is neither
        built in nor registered is only its arrays, such as the `weights` that cross-entropy found.
        """
        method_rows, keys = self._summary(name, "name"), self._layout.system_keys
        seed = checks.count("seed", seed, 0, method_rows[0]["seeds"] - 1)
        point = checks.count("point", point, 0)
        # At a point that only changes another method's setting, this one is as at its first.
        systems = {values(row, keys) for row in self._summary() if row["point"] == point}
        matches = [row for row in method_rows if row["point"] == point]
        matches += [row for row in method_rows if values(row, keys) in systems]
        if not matches:
            points = ", ".join(str(row["point"]) for row in method_rows)
            raise checks.refuse("point", f"one of the points of {name}: {points}", point)
        file = matches[0]["results.csv"][seed]["file"]
        if file.startswith("policies/"):
            return load_policy(self._path / file)
        if self._scenario:  # the study ran in this process, so its objects are at hand
            place = self._scenario.names.index(name), matches[0]["point"]
            job = next(x for x in self._scenario.jobs if (x.policy, x.point) == place)
            return policy_files.policy_of(Store(self._path, print), job, seed)
        if not file:
            raise checks.InputError(f"name: {name} has no policy file; see esjax.register")
        with np.load(self._path / file) as arrays:  # bare arrays, from weights/
            fields = {x.removeprefix("tree."): arrays[x] for x in arrays if x != "format"}
        return types.SimpleNamespace(**fields)

    def plot_cost(
        self, *, ax: Any = None, methods: Methods = None, x: str | None = None, xlabel: str = ""
    ) -> "Figure":
        """The cost against the swept key `x`, with a line and a band for each tuned method.

        By default `x` is the system's key with most values, and its others make panels. On a single
        system it is the only swept setting, or else the methods are bars. `xlabel` renames it.
        """
        if x not in (None, *self._layout.keys):
            raise checks.refuse("x", f"one of the swept keys {self._layout.keys}", x)
        return plots.cost_figure(self._summary(methods), self._layout, ax, x, xlabel)

    def plot_settings(self, *, ax: Any = None, methods: Methods = None) -> "Figure":
        """A heat map of the cost at each setting, for each method that has swept ones."""
        return plots.settings_figure(self._summary(methods), self._layout, ax)

    def plot_learning(
        self, *, ax: Any = None, methods: Methods = None, seeds: bool = False
    ) -> "Figure":
        """The learning curves, with each seed's own if `seeds`."""
        if not any(row["curves.csv"] for row in self._summary(methods)):
            raise checks.InputError("results: have no learning curves; see curve_points")
        return plots.learning_figure(self._summary(methods), self._layout, ax, seeds)

    def plot_delay_tail(self, *, ax: Any = None, methods: Methods = None) -> "Figure":
        """The share of the packets that wait longer than each delay."""
        if not any(row["delay_tail.csv"] for row in self._summary(methods)):
            raise checks.InputError("results: have no delays of packets; see percentiles")
        return plots.delay_tail_figure(self._summary(methods), self._layout, ax)

    def to_latex(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        columns: Sequence[str] = (),
        methods: Methods = None,
        tuned: bool = True,
    ) -> str:
        """These columns of `best` as a LaTeX table, which is also written to any `path`.

        Each system's winner and those tied with it are bold. With `tuned=False` it has every
        setting, and each method's best and those tied with it are bold.
        """
        columns = [columns] if isinstance(columns, str) else columns or ()
        columns = self._columns("columns", columns, self.summary)
        table = text.latex(self._summary(methods), self._layout, columns, tuned)
        if path is not None:
            with atomic(Path(path)) as file:
                file.write(table.encode())
        return table

    @functools.cached_property
    def _rows(self) -> list[Row]:
        """The summary as dicts, each with its rows of the detailed tables under their file names.

        That is the form that `tables.summary` gives, in which a reward is called "cost".
        """
        rows = self.summary.rename(columns=self._layout.aim.inner).to_dict("records")
        for name in DETAILS:
            details = self._tables[name].rename(columns=self._layout.aim.inner).to_dict("records")
            groups = grouped(details, ["policy", "point"])
            by_job = {(group[0]["policy"], group[0]["point"]): group for group in groups}
            rows = [row | {name: by_job.get((row["policy"], row["point"]), [])} for row in rows]
        return rows

    def _summary(self, methods: Methods = None, argument: str = "methods") -> list[Row]:
        """The rows of these methods, or of all. A wrong name is blamed on `argument`."""
        all_names = self._layout.names
        names = [methods] if isinstance(methods, str) else list(methods or all_names)
        for name in (x for x in names if x not in all_names):
            hint = checks.suggest(str(name), all_names)
            raise checks.InputError(f"{argument}: {name!r} is no method of this study; {hint}")
        return [row for row in self._rows if row["policy"] in names]

    def _side(self, argument: str, side: Side) -> list[Row]:
        """One side of a difference on each system, tuned over the settings that it leaves open."""
        name, settings = side if isinstance(side, tuple) and len(side) == 2 else (side, {})
        rows = self._summary([name], argument)
        if not isinstance(settings, Mapping):
            raise checks.refuse(argument, 'a name, or a pair such as ("mine", {"level": 2})', side)
        key_of = {key.rpartition(".")[2]: key for key in self._layout.own_keys(name)}
        for setting, value in settings.items():
            if setting not in key_of:
                raise checks.refuse(argument, f"among {name}'s swept settings {[*key_of]}", setting)
            choices = dict.fromkeys(plain(row[key_of[setting]]) for row in rows)
            wanted = plain(grid.as_label(value))
            if wanted not in choices:
                raise checks.refuse(f"{argument}.{setting}", f"one of {', '.join(choices)}", value)
            rows = [row for row in rows if plain(row[key_of[setting]]) == wanted]
        return tuning.tuned(rows, self._layout)

    def _columns(self, argument: str, names: Sequence[str], table: "DataFrame") -> list[str]:
        """These columns as rows name them, with "cost" for a reward. Each must hold numbers."""
        aim, numeric = self._layout.aim, list(table.select_dtypes("number").columns)
        for name in (x for x in names if aim.shown(str(x)) not in numeric):
            hint = checks.suggest(str(name), numeric)
            raise checks.InputError(f"{argument}: {name!r} is no column of numbers; {hint}")
        return list(map(aim.inner, names))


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


def _frame(rows: list[Row]) -> "DataFrame":
    return require("pandas", "plot").DataFrame(rows)


def _read(path: Path, names: Sequence[str], labels: Sequence[str]) -> "DataFrame":
    """Reads a CSV table. Method `names` and the columns `labels` stay text, even "NA" or "007"."""
    pandas = require("pandas", "plot")
    if not path.exists():
        return pandas.DataFrame(columns=["policy", "point", "steps", "cost"])

    def unguarded(cell: Any) -> Any:
        """Removes the apostrophe that `tables.as_csv` puts before what looks like a formula."""
        is_guarded = isinstance(cell, str) and cell[:1] == "'" and cell not in names
        return cell[1:] if is_guarded and cell[1:].lstrip()[:1] in tuple("=+-@") else cell

    read = functools.partial(pandas.read_csv, path, keep_default_na=False, encoding="utf-8")
    columns = read(nrows=0).columns
    dtypes = {x: str for x in columns if x in (*_TEXT_COLUMNS, *labels) or unguarded(x) in labels}
    table = read(dtype=dtypes, na_values={x: [""] for x in columns if x not in _TEXT_COLUMNS})
    for column in table.select_dtypes(exclude=["number", "bool"]).columns:
        table[column] = table[column].map(unguarded)
    return table.rename(columns=unguarded)
