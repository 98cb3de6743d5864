"""Results in joules, hours and percent, for a scenario whose slots have a length."""

import math
from collections.abc import Sequence

from esjax.runs.report import delays
from esjax.runs.report.sweep_layout import Row
from esjax.scenario.jobs import Scenario
from esjax.scenario.units.scale import unit_text

_HOUR, _DAY = 3600, 86_400
_HEADINGS = {
    "loss_percent": "loss %",
    "delay_hours": "delay h",
    "energy_used_joules_per_day": "used J/day",
    "spilled_joules_per_day": "spilled J/day",
}
_DRAINS = {"wasted_joules_per_day": "wasted J/day", "outage_percent": "outage %"}


def with_physical_units(scenario: Scenario, rows: list[Row]) -> list[Row]:
    """The rows with added columns in hours, joules and percent, if a slot's length is known."""
    if not scenario.scales[0].slot:
        return rows
    batteries = {job.point: job.system.scoring.energy_buffer for job in scenario.jobs}
    return [row | _measures(scenario, row, batteries[row["point"]]) for row in rows]


def _measures(scenario: Scenario, row: Row, battery: int) -> Row:
    scale = scenario.scales[row["point"]]
    unit = scale.unit or math.nan
    added = {
        "slot_seconds": scale.seconds,
        "energy_unit_joules": unit,
        "battery_joules": battery * unit,
        "panel_watts": math.nan if scale.panel is None else scale.panel,
    }
    times = "delay", "age", "peak_age", *map(delays.column, scenario.run.percentiles)
    factors = dict.fromkeys(times, ("hours", scale.seconds / _HOUR))
    factors |= dict.fromkeys(("loss", "outage"), ("percent", 100))
    daily = ("joules_per_day", unit * _DAY / scale.seconds)
    factors |= dict.fromkeys(("energy_used", "spilled", "wasted"), daily)
    for name, (suffix, factor) in factors.items():
        for end in ("", "_ci95"):
            if name + end in row:
                added[f"{name}_{suffix}{end}"] = row[name + end] * factor
    return added


def headings(scenario: Scenario, plain: Sequence[str], drains: bool) -> dict[str, str]:
    """The columns of the printed summary, with their headings.

    `plain` are the columns to show if the length of a slot is not known.
    """
    if not scenario.scales[0].slot:
        return {name: name for name in plain}
    shown = _HEADINGS | (_DRAINS if drains else {})
    if all(scale.unit for scale in scenario.scales):
        return shown
    return {
        name.removesuffix("_joules_per_day"): heading.replace("J/day", "units/slot")
        for name, heading in shown.items()
    }


def short(value: float, column: str) -> str:
    """Three digits of a result. Joules run to thousands, which read better written out."""
    return f"{value:.0f}" if column.endswith("_per_day") and value >= 100 else f"{value:.3g}"


def legend(scenario: Scenario, note: str) -> str:
    """The line under the printed summary. `note` says over how many seeds the means are."""
    if not scenario.scales[0].slot:
        return f"Means per slot {note}. Delay is in slots."
    line = f"Means {note}. Cost is per slot."
    if any(scale.unit for scale in scenario.scales):
        line += f" Policies count energy in units of {unit_text(scenario.scales)}."
    return line
