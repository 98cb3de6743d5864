"""Converting a trace's readings to joules, from their unit, a panel's rating and an efficiency."""

import dataclasses

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.model.arrivals.process import MAX_UNITS
from esjax.quantities import ILLUMINANCE, IRRADIANCE, IRRADIATION, POWER, SHARE, tidy
from esjax.scenario.trace_files import TraceEntry, TraceFiles
from esjax.scenario.units.scale import Scale
from esjax.traces import Measurements, sunlight
from esjax.traces.resampling import DAY

_SIZES = ("panel", "efficiency", "unit")
KEYS = (*_SIZES, "tilt", "min_light", "min_temperature")  # that only a harvest's trace may have
_ASK = 'say what a reading of 1 stands for, as in unit = "W/m2", "J/cm2" or "mW"'
_LUX = (
    'an indoor panel needs readings in lux and a rating such as rated_at = "200 lux", and daylight '
    'in lux needs unit = "0.0083 W/m2"'
)


def in_units(path: str, entry: TraceEntry, scale: Scale, files: TraceFiles) -> TraceEntry:
    """A harvest's trace with its `scale` set from its `panel`, `efficiency` and `unit`.

    That key is the factor from a reading to units of energy. A trace that gives its own `mean` or
    `scale` is only multiplied by the efficiency.
    """
    size_keys = [key for key in _SIZES if getattr(entry, key) is not None]
    if not (size_keys or scale.unit):
        return entry
    field = f"{path}.{size_keys[0] if size_keys else 'file'}"
    scale.require_slot(field)
    share = 1.0 if entry.efficiency is None else _efficiency(f"{path}.efficiency", entry.efficiency)
    if entry.mean is not None or entry.scale is not None:
        key = "scale" if entry.mean is None else "mean"
        for other in (x for x in size_keys if x != "efficiency"):
            raise InputError(f"{path}.{key}: cannot be given together with {other}; leave one out")
        if entry.scale is not None and scale.is_chosen:
            raise InputError(
                f"{path}.scale: counts in units of energy; give panel, unit or a mean power "
                "in its place, or set system.energy_unit"
            )
        size = checks.reals(f"{path}.{key}", getattr(entry, key), ndim=0)
        return dataclasses.replace(entry, **{key: share * size})
    scale.panel = None if entry.panel is None else scale.parse(f"{path}.panel", entry.panel, POWER)
    unit = scale.require_unit(field)
    with checks.inside(path):
        joules, scale.notes[path] = _joules_per_reading(entry, files, scale.panel)
        brightest = files.brightest(entry)
    factor = tidy(joules * share / unit)
    scale.check(field, brightest * factor, MAX_UNITS - 2)
    return dataclasses.replace(entry, scale=factor)


def _efficiency(field: str, value: float | str) -> float:
    share = quantities.parse(field, value, SHARE) if isinstance(value, str) else value
    if type(share) not in (int, float) or not 0 <= share <= 1:
        raise checks.refuse(field, 'a share from 0 to 1, such as 0.8 or "80 %"', value)
    return share


def _joules_per_reading(
    entry: TraceEntry, files: TraceFiles, panel: float | None
) -> tuple[float, str]:
    """The joules that a reading of 1 brings in its step, and a note on where its unit came from."""
    record = files.read(entry)
    step, _ = record._durations(entry.step, entry.slot)
    unit, source = entry.reading_unit(record), "as set"
    if entry.unit is None:
        if unit is None:
            unit, source = _unit_of(record, record._spacing(entry.step), panel)
        else:  # lux, since the panel is rated in lux
            source = "as the file shows" if record._unit else "like rated_at; if not, set unit"
        files.units[entry.label] = unit
    unit_size, dimension = quantities.parse_any("unit", unit, sunlight.DIMENSIONS)
    unit_clause = f"the readings of {', '.join(entry.files)} are in {unit}"
    is_light = dimension in (IRRADIANCE, IRRADIATION, ILLUMINANCE)
    if is_light and panel is None:
        raise InputError(f'panel: is missing, and {unit_clause}; give its rated power, as "50 mW"')
    if panel is not None and not is_light:
        raise InputError(
            f"unit: {unit_clause}, which is not sunlight; leave panel out if they are the harvest "
            f"itself, or {sunlight.ASK_FOR_UNIT}"
        )
    rated_light, rated_in = entry.rating
    if panel is not None and (dimension is ILLUMINANCE) != (rated_in is ILLUMINANCE):
        rating = "lux" if rated_in is ILLUMINANCE else "W/m2"
        raise InputError(f"unit: {unit_clause}, and the panel is rated in {rating}; {_LUX}")
    is_power = dimension in (IRRADIANCE, ILLUMINANCE, POWER)
    # Counters and events are amounts, and a held reading is a level, such as a power.
    if record._readings in (("counter", "events") if is_power else ("held",)):
        kind = "a power" if is_power else "an energy"
        raise InputError(
            f'readings: "{record._readings}" does not suit {kind}, and {unit_clause}; '
            "change readings or unit"
        )
    if record._unit_fault:
        raise InputError(f"unit: {record._unit_fault}")
    watts_per_light = 1 if panel is None else panel / rated_light
    joules = unit_size * (step if is_power else 1) * watts_per_light
    return joules, f"{unit_clause}{'' if is_power else ' for each row'}, {source}"


def _unit_of(record: Measurements, spacing: float, panel: float | None) -> tuple[str, str]:
    """The unit of readings, `spacing` seconds apart, if the user set none, and its source."""
    hint = _ASK if panel is None else sunlight.ASK_FOR_UNIT
    if stated_unit := record._unit:
        if stated_unit.unit is None:
            words = " ".join(stated_unit.words.split())[:80]
            if "lux" in words.lower():
                hint += '; for an indoor panel, set rated_at = "200 lux"'
            raise InputError(f"unit: is missing, and {words!r} in the file leaves it open; {hint}")
        return stated_unit.unit, "as the file shows"
    if panel is None:
        raise InputError(
            f'panel: is missing; give its rated power, as "50 mW", or a mean power, or {hint}'
        )
    if record._readings == "counter" or spacing >= DAY:
        raise InputError(f"unit: is missing, and totals are seldom in W/m2; {hint}")
    return "W/m2", "it is supposed, since the file shows no unit; if they are not, set unit"
