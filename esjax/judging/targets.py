"""The targets of a design, and their estimates from simulated runs.

Every measure is a ratio of two totals, such as packets dropped over packets arrived. Its confidence
interval comes from the spread between independent runs, by the delta method.
"""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # its parts load when first used

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.judging.simulation import RUNS, Totals
from esjax.scenario import kinds

# The keys that set targets, with the descriptions that the reference shows.
KEYS = {
    "loss": "the greatest share of the data that may be dropped: one value for all data together; "
    'a list with one for each node, where "none" sets no target; or a table by name, as in '
    '`{ alarm = "0.1 %" }`.',
    "delay": "the greatest mean delay, in the same three forms. For sizing, every node needs a "
    "target for its loss or its delay.",
    "outage": "the greatest share of the time that the battery may be flat: 0.1% by default, or "
    '"none". Data that arrives then is lost.',
    "delay_p99": "the greatest 99th percentile of the delay, in the three forms of `loss`. Any "
    "other works too, such as `delay_p90` or `delay_p99_9`. It is reported as the share of the "
    "sent packets that are later.",
}
_PERCENTILE = re.compile(r"delay_p\d\d?([._]\d{1,4})?")
_NO_TARGET = ("none", "-")  # in place of a limit
_OUTAGE = 0.001  # the default limit
_HOUR = 3600


class Measure(NamedTuple):
    """The loss, the mean delay, the share of outages or the share of late packets.

    The p-th percentile of delay is at most d exactly if the share of the packets that wait longer
    than d is at most 1 - p / 100. A percentile's target is therefore judged as that share.
    """

    name: str  # "loss", "delay", "outage" or "late"
    node: int | None = None  # None for all data together
    deadline: int = 0  # slots, after which a packet is late
    percentile: float = 0.0

    @property
    def unit(self) -> str:
        """The unit in which tables show the measure."""
        return "hours" if self.name == "delay" else "percent"

    @property
    def column(self) -> str:
        """The measure's column in a table with a row for each node."""
        name = f"late_p{self.percentile:g}" if self.name == "late" else self.name
        return f"{name}_{self.unit}"


class WorstYears(NamedTuple):
    """Each measure in its own worst year. All arrays are (measures,)."""

    values: np.ndarray
    halves: np.ndarray  # of the 95% confidence intervals
    years: np.ndarray  # which years those were

    @property
    def upper(self) -> np.ndarray:
        """The upper ends of the intervals."""
        return self.values + self.halves


class Tally(NamedTuple):
    """The two totals of each measure, both (years, runs, measures)."""

    numerators: np.ndarray
    denominators: np.ndarray

    @classmethod
    def joined(cls, tallies: Sequence["Tally"], axis: int = 0) -> "Tally":
        """Concatenates tallies along their years or, with an `axis` of 1, along their runs."""
        return cls(*(np.concatenate(totals, axis) for totals in zip(*tallies)))

    def part(self, years: slice = slice(None), runs: slice = slice(None)) -> "Tally":
        """The tally of some of the years and runs."""
        return Tally(*(totals[years, runs] for totals in self))

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """The means, and the half-widths of their 95% intervals: (years, measures).

        For a part of a batch, the intervals are those that the whole batch would give.
        """
        runs = max(self.numerators.shape[1], RUNS)
        t_over_root_n = float(scipy.special.stdtrit(runs - 1, 0.975)) / runs**0.5
        denominators = np.maximum(self.denominators.mean(1), 1e-9)
        means = self.numerators.mean(1) / denominators
        residuals = self.numerators - means[:, None] * self.denominators
        return means, t_over_root_n * residuals.std(1, ddof=1) / denominators

    def worst(self) -> WorstYears:
        """Each measure in the year in which its interval reaches highest."""
        means, halves = self.estimates()
        years, measures = np.argmax(means + halves, 0), np.arange(means.shape[1])
        return WorstYears(means[years, measures], halves[years, measures], years)

    def by_run(self, years: np.ndarray) -> np.ndarray:
        """Each run's own measures, each in the given year: (runs, measures)."""
        ratios = self.numerators / np.maximum(self.denominators, 1)
        return ratios[years, :, np.arange(len(years))].T


class Targets(NamedTuple):
    """Everything that is measured of a design, with the limits that the user set."""

    measures: tuple[Measure, ...]
    limits: np.ndarray  # (measures,) shares and slots; infinite where there is no target
    slot: float  # seconds
    names: tuple[str, ...]  # of the nodes, if the scenario gives any

    @property
    def limited(self) -> list[int]:
        """The positions of the measures that have a target."""
        return np.flatnonzero(np.isfinite(self.limits)).tolist()

    @property
    def deadlines(self) -> tuple[int, ...]:
        """The delays, in slots, beyond which packets must be counted."""
        return tuple(sorted({x.deadline for x in self.measures if x.name == "late"}))

    def limit(self, name: str, node: int | None = None) -> float:
        """The limit on a loss, a mean delay or the outage."""
        return float(self.limits[self.measures.index(Measure(name, node))])

    def strictness(self, node: int) -> tuple[float, float]:
        """A sort key, by which the node with the lowest limit on loss and then delay is first."""
        return self.limit("loss", node), self.limit("delay", node)

    def are_met(self, values: np.ndarray) -> np.ndarray:
        """Whether each of these values of the measures is within its limit."""
        return values <= self.limits * (1 + 1e-9)

    def tally(self, found: Totals) -> Tally:
        """The numerator and the denominator of every measure, in each period and run."""
        pairs = []
        for name, node, deadline, _ in self.measures:
            if name == "outage":
                pairs.append([found.outage, found.slots])
                continue
            if name == "loss":
                pair = found.dropped, found.arrived
            elif name == "delay":  # by Little's law
                pair = found.queue, found.arrived - found.dropped
            else:
                pair = found.late[:, :, self.deadlines.index(deadline)], found.sent
            pairs.append([x.sum(-1) if node is None else x[..., node] for x in pair])
        return Tally(*map(np.dstack, zip(*pairs)))

    def node_name(self, node: int) -> str:
        """How messages refer to a node."""
        return self.names[node] if self.names else f"node {node}"

    def label(self, place: int) -> str:
        """How messages refer to a measure."""
        name, node, deadline, _ = self.measures[place]
        if name == "late":
            name = f"share later than {span(deadline * self.slot)}"
        return name if node is None else f"{self.node_name(node)}'s {name}"

    def in_unit(self, place: int, value: float) -> float:
        """A value of a measure in percent or in hours, or NaN for an infinite one."""
        factor = self.slot / _HOUR if self.measures[place].unit == "hours" else 100
        return float(value * factor) if np.isfinite(value) else np.nan

    def rows(self, passed: np.ndarray, **columns: np.ndarray) -> list[dict[str, Any]]:
        """A row for each target, with its verdict and these values of the measures."""
        rows = []
        for place in self.limited:
            row = {"target": self.label(place), "unit": self.measures[place].unit}
            shown = {"limit": self.limits, **columns}.items()
            figures = {name: self.in_unit(place, values[place]) for name, values in shown}
            rows.append(row | figures | {"passed": bool(passed[place])})
        return rows


def figure(value: float, unit: str) -> str:
    """A value in "percent" or in "hours", as text."""
    return "-" if np.isnan(value) else f"{value:.3g}{' h' if unit == 'hours' else '%'}"


def span(seconds: float) -> str:
    """A length of time, as text."""
    return f"{seconds / _HOUR:.4g} h" if seconds >= _HOUR else f"{seconds / 60:.3g} min"


def keys_in(table: Collection[str]) -> list[str]:
    """The keys that set targets, with any percentiles that the table has."""
    return [*KEYS, *filter(_PERCENTILE.fullmatch, table)]


def parse(
    path: str, table: dict[str, Any], nodes: int, slot: float, names: tuple[str, ...]
) -> Targets:
    """The targets in a `[size]` or `[targets]` table."""
    # Loss, delay and outage are always measured, with an infinite limit unless one is set.
    limits = dict.fromkeys(map(Measure, ("loss", "delay", "outage")), np.inf)
    limits |= {Measure(name, node): np.inf for name in ("loss", "delay") for node in range(nodes)}
    if (outage := table.get("outage", _OUTAGE)) not in _NO_TARGET:
        limits[Measure("outage")] = share(f"{path}.outage", outage)
    for key in [x for x in table if x in keys_in(table) and x != "outage"]:
        for field, node, value in _by_node(f"{path}.{key}", table[key], nodes, names):
            if key == "loss":
                limits[Measure(key, node)] = share(field, value)
                continue
            slots = quantities.tidy(quantities.parse(field, value, quantities.TIME, slot) / slot)
            if slots < 1:
                why = "since a packet leaves in the slot after its own"
                raise checks.refuse(field, f"at least a slot, {slot:g} s, {why}", value)
            if key == "delay":
                limits[Measure(key, node)] = slots
            else:
                percentile = float(key.removeprefix("delay_p").replace("_", "."))
                late = Measure("late", node, int(min(slots, 2**30)), percentile)
                limits[late] = quantities.tidy(1 - percentile / 100)
    return Targets(tuple(limits), np.array(list(limits.values()), np.float64), slot, names)


def share(field: str, value: Any) -> float:
    """A share such as "1 %" or 0.01. A bare 1 is refused, since it could be a percentage."""
    number = quantities.parse(field, value, quantities.SHARE) if isinstance(value, str) else value
    most = 1 if quantities.is_quantity(value) else 1 - 1e-9
    if type(number) not in (int, float) or not 0 <= number <= most:
        raise checks.refuse(field, 'a share of up to 100%, such as "1 %"', value)
    return number


def _by_node(
    field: str, given: Any, nodes: int, names: tuple[str, ...]
) -> list[tuple[str, int | None, Any]]:
    """The field, the node and the value of each target that one key sets."""
    if isinstance(given, dict):
        if not names:
            raise InputError(f"{field}: is a table by name, so give names in [system], or a list")
        kinds.check_keys(field, given, names)
        return [(f"{field}.{name}", names.index(name), value) for name, value in given.items()]
    if not isinstance(given, list):
        return [(field, None, given)]
    if len(given) != nodes:
        wanted = f"one value for all, or a list of {nodes}, one for each node"
        raise checks.refuse(field, wanted, given)
    return [(f"{field}.{i}", i, x) for i, x in enumerate(given) if x not in _NO_TARGET]
