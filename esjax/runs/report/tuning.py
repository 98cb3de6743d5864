"""Each method at its best setting, and which settings or methods the seeds can tell apart.

All of it is read from rows of the summary. Each holds its seeds' rows under "results.csv".
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from esjax.runs.report import statistics
from esjax.runs.report.sweep_layout import Row, SweepLayout, grouped

_MOST_NAMED = 2  # the most rivals that a sentence lists


def by_seed(row: Row, column: str = "cost") -> np.ndarray:
    """A column's value in each seed."""
    return np.array([run[column] for run in row["results.csv"]], np.float64)


def _argmin(means: np.ndarray) -> np.ndarray:
    """The place of the least mean along the first axis. Unlike NumPy's, it passes over NaN."""
    return np.argsort(means, axis=0, kind="stable")[0]


class Contest:
    """Settings or methods that met the same arrivals, ranked over one system or several.

    Each is tested against the leader, by a paired t-test at 5% with Bonferroni's correction. So the
    one that is truly best is "best" or "tied" with a chance of at least 95%.

    Attributes:
      excess: for each entrant and seed, the percent by which it is worse than the best on each
        system, as a mean over the systems. That gives cheap and costly systems the same weight.
      marks: for each entrant, "best", "tied", or "" if it is worse. One that would be tied is
        "unconverged" if its learning had not ended, since its seeds then scatter too widely.
    """

    def __init__(self, entrants: Mapping[str, Sequence[Row]], sign: int) -> None:
        """Each entrant has a row for each system, in the same order."""
        self.entrants = entrants
        costs = sign * np.array([[by_seed(row) for row in rows] for rows in entrants.values()])
        means = costs.mean(2)  # (entrants, systems)
        best = costs[_argmin(means), np.arange(means.shape[1])]  # (systems, seeds)
        # Percents are of the best's size or, where that is 0, of the greatest cost's.
        signs = np.sign(best.mean(1, keepdims=True))
        greatest = np.fmax.reduce(abs(means), 0, initial=1e-300)
        self._sizes = np.where(abs(signs) > 0, signs * best, greatest[:, None])  # (systems, seeds)
        self._gaps = dict(zip(entrants, costs - best))
        size = self._sizes.mean(1, keepdims=True)
        self.excess = {name: 100 * (gaps / size).mean(0) for name, gaps in self._gaps.items()}
        order = np.argsort([x.mean() for x in self.excess.values()], kind="stable")
        self.ranked = [list(entrants)[place] for place in order]
        self.level = 0.05 / max(len(entrants) - 1, 1)
        self.marks = {name: self._mark(name, rows) for name, rows in entrants.items()}

    def behind(self, name: str) -> np.ndarray:
        """For each seed, the percent by which an entrant is worse than the leader."""
        return self.excess[name] - self.excess[self.ranked[0]]

    def margin(self, name: str, rival: str | None = None) -> tuple[float, float]:
        """The mean `excess` of an entrant, less that of any rival, and its interval's half-width.

        The interval allows for the noise in the percents' denominators, as `statistics.ratio` does.
        """
        gaps = self._gaps[name] - (0 if rival is None else self._gaps[rival])  # (systems, seeds)
        sizes, size_half_widths = np.array([statistics.interval(x) for x in self._sizes]).T
        shares = gaps.mean(1) / sizes
        # A denominator whose interval reaches 0 leaves the ratio unbounded.
        if gaps.any() and (sizes <= size_half_widths).any():
            return 100 * shares.mean(), math.inf
        residuals = (gaps - shares[:, None] * self._sizes) / (sizes - size_half_widths)[:, None]
        return 100 * shares.mean(), 100 * statistics.interval(residuals.mean(0))[1]

    def _mark(self, name: str, rows: Sequence[Row]) -> str:
        """An entrant's entry of `marks`."""
        behind = self.behind(name)
        if np.isnan(behind).any() or statistics.p_value(behind) < self.level:
            return ""
        if name == self.ranked[0]:
            return "best"
        return "tied" if all(row.get("converged", True) for row in rows) else "unconverged"

    def sentence(self, title: str, where: str) -> str:
        """Who leads and by how much, or whom the seeds cannot tell apart and how many would."""
        leader, *rest = self.ranked
        if not self.marks[leader]:  # only NaN costs leave the leader unmarked
            return f"No {title}{where}: each lacks a long-run mean somewhere."
        tied = [x for x in rest if self.marks[x] == "tied"]
        unconverged = [x for x in rest if self.marks[x] == "unconverged"]
        aside = f" Not converged, and so not judged: {_listed(unconverged)}." if unconverged else ""
        if tied:
            return f"No {title}{where}: {self._tie(leader, tied)}.{aside}"
        lead = ""
        if losers := [x for x in rest if not self.marks[x] and np.isfinite(self.behind(x)).all()]:
            mean, half = self.margin(losers[0], leader)
            p = statistics.p_value(self.behind(losers[0]))
            lead = f" Next is {losers[0]}, worse by {mean:.3g}% +/- {half:.2g} (p = {p:.1g})."
        return f"{title.title()}{where}: {leader}.{lead}{aside}"

    def _tie(self, leader: str, tied: list[str]) -> str:
        """Says that the seeds cannot tell these entrants from the leader, and how many could."""
        pair, seeds = f"{leader} from {_listed(tied)}", len(self.excess[leader])
        if seeds == 1:
            return f"one seed cannot tell {pair}"
        differences = [self.behind(x) for x in tied if self.behind(x).mean() > 0]
        if not differences:
            return f"no number of seeds would tell {pair}, as they come out the same"
        seeds_needed = max(statistics.seeds_needed(x, self.level) for x in differences)
        about = "about" if seeds_needed < statistics.MOST_SEEDS else "only over"
        return f"{seeds} seeds cannot tell {pair}; {about} {seeds_needed:,} would"


def _listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED:
        return f"{names[0]} or {len(names) - 1} others"
    return " or ".join(names)


def among_settings(rows: Sequence[Row], layout: SweepLayout) -> Contest:
    """The contest of one method's settings, over the systems that these rows of it cover."""
    keys = layout.own_keys(rows[0]["policy"])
    form = "({})" if len(keys) > 1 else "{}"
    entrants = {form.format(layout.describe(x[0], keys)): x for x in grouped(rows, keys)}
    return Contest(entrants, layout.aim.sign)


def among_methods(rows: Sequence[Row], layout: SweepLayout) -> Contest:
    """The contest of the methods in these rows of `tuned`. Optima take part only if all are."""
    rivals = [row for row in rows if row["policy"] not in layout.optima] or rows
    return Contest({x[0]["policy"]: x for x in grouped(rivals, ["policy"])}, layout.aim.sign)


def tuned(rows: Sequence[Row], layout: SweepLayout) -> list[Row]:
    """A row for each system and method, at its best setting, and with its "verdict" there."""
    tuned_rows = []
    for system in layout.by_system(rows):
        optimum = next((row for row in system if row.get("gap_percent") == 0), None)
        bests = [_at_best(settings, layout, optimum) for settings in grouped(system, ["policy"])]
        marks = among_methods(bests, layout).marks | dict.fromkeys(layout.optima, "optimum")
        tuned_rows += [row | {"verdict": marks[row["policy"]]} for row in bests]
    return tuned_rows


def _at_best(settings: list[Row], layout: SweepLayout, optimum: Row | None) -> Row:
    """The row of the best setting, with numbers that owe nothing to having been chosen.

    The least of many noisy means is too low. So the even seeds are scored at the setting that the
    odd ones choose, and the odd seeds at the setting that the even ones choose. Where both choose
    the best of all seeds, as they do unless it is close, the numbers are that setting's own.
    """
    costs = layout.aim.sign * np.array([by_seed(row) for row in settings])
    best, seeds = settings[_argmin(costs.mean(1))], costs.shape[1]
    if seeds == 1:
        return best
    # The setting for the even seeds, chosen by the odd ones, and then the reverse.
    choices = [settings[_argmin(costs[:, first::2].mean(1))] for first in (1, 0)]
    if all(choice is best for choice in choices):
        return best

    runs = [choices[seed % 2]["results.csv"][seed] for seed in range(seeds)]
    row = best | {"results.csv": runs}
    estimates = {x: statistics.interval(by_seed(row, x)) for x in runs[0] if f"{x}_ci95" in row}
    if optimum and math.isfinite(best["gap_percent"]):
        cost_ratio = statistics.ratio(by_seed(row), by_seed(optimum))
        estimates["gap_percent"] = as_gap(*cost_ratio, optimum["cost"], layout.aim.sign)
    for name, (mean, half_width) in estimates.items():
        # A setting's own interval also allows for rare events, and for a trace's weather.
        row[name], row[f"{name}_ci95"] = mean, float(np.fmax(half_width, best[f"{name}_ci95"]))
    return row | statistics.robust_averages(by_seed(row).tolist())


def as_gap(times: float, half: float, optimum: float, sign: int) -> tuple[float, float]:
    """A ratio to the optimum as a percent that is positive where a method is worse."""
    worse = sign * math.copysign(1, optimum)
    return 100 * worse * (times - 1) + 0.0, 100 * half  # adding 0.0 turns -0.0 into 0.0
