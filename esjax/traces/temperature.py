"""The air temperature in a weather file: its unit, and a check of its range."""

import re
import unicodedata

import numpy as np

from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.traces.measurements import Measurements

_COLDEST, _HOTTEST = -90.0, 70.0  # degrees Celsius that a sensor in the open may read
_MAX_IMPOSSIBLE = 0.01  # the share of the readings that may be marks for missing ones
_MAX_MISSING = 0.5
_DEGREES = r"(?:\u00b0|deg(?:rees?)?|graden|grad)[ _]?"
_TO_CELSIUS = {"c": (0, 1), "f": (32, 1.8), "k": (273.15, 1)}  # by scale, 0 degC and one degree
_SCALES = {"f": "fahrenheit", "k": "kelvin", "c": "celsius"}
_TENTHS = re.compile(r"(?i)(?<![\d.,])0[.,]1 ?(\u00b0|deg|grad|[cfk]\b)|tenths")  # "0.1 degC"
# "-5 degc" or "kelvin": the number, if any, and the scale
_QUANTITY = re.compile(rf"([-+]?\d+\.?\d*)? ?(?:{_DEGREES})?(c|f|k|celsius|fahrenheit|kelvin)")


def parse(field: str, value: float | str) -> float:
    """The degrees Celsius of a setting, which is such a number or text like "32 degF"."""
    number, scale = _split(value) if isinstance(value, str) else (value, "c")
    if isinstance(number, int | float) and not isinstance(number, bool):
        freezing, degree = _TO_CELSIUS[scale]
        if _COLDEST <= (celsius := (number - freezing) / degree) <= _HOTTEST:
            return celsius
    raise checks.refuse(field, 'a temperature of the air, such as "0 degC"', value)


def in_celsius(found: Measurements, unit: str | None) -> tuple[np.ndarray, str]:
    """The readings in degrees Celsius, and a note on their unit.

    `unit` is the user's, such as "0.1 degC". Without it the file's is used, or else Celsius.
    """
    source = "as set"
    if unit is None:
        stated = _stated(found._description)
        unit = stated or "degC"
        is_known = stated or found._format != "delimited"
        source = "as the file shows" if is_known else "it is supposed; if not, set temperature_unit"
    factor, scale = _split(unit) if isinstance(unit, str) else (None, "")
    if not scale or (factor is not None and factor <= 0):
        raise checks.refuse("temperature_unit", 'like "degC", "0.1 degC", "degF" or "K"', unit)
    freezing, degree = _TO_CELSIUS[scale]
    values = (found.values * (factor or 1) - freezing) / degree
    impossible = (values < _COLDEST) | (values > _HOTTEST)
    if impossible.mean() > _MAX_IMPOSSIBLE:
        raise InputError(
            f"temperature_unit: in {unit}, column {found._name!r} runs from "
            f"{np.nanmin(values):.0f} to {np.nanmax(values):.0f} degC, which air does not; set it, "
            'as in "0.1 degC", "degF" or "K", or list any marks in missing_values'
        )
    values[impossible] = np.nan
    if (is_gap := np.isnan(values)).mean() > _MAX_MISSING:
        raise InputError(
            f"temperature: {is_gap.mean():.0%} of column {found._name!r} is missing; name another"
        )
    note = f"the temperature is column {found._name!r}, in {unit}, {source}"
    if is_gap.any():
        note += f"; {is_gap.sum()} missing readings are interpolated"
    return values, note


def _split(text: str) -> tuple[float | None, str]:
    """The number and the scale's letter in a text such as "-5 degC", as far as it has them."""
    plain = unicodedata.normalize("NFKC", text[:50]).replace("\u2212", "-").strip().lower()
    match = _QUANTITY.fullmatch(plain)
    return (float(match[1]) if match[1] else None, match[2][0]) if match else (None, "")


def _stated(description: str) -> str | None:
    """The unit that a column's description gives, or None."""
    for letter, name in _SCALES.items():
        forms = rf"{name}|{_DEGREES}{letter}\b|[(\[]{letter}[)\]]|_{letter}\b"  # "deg F" or "(F)"
        if re.search(forms, description, re.IGNORECASE):
            symbol = "K" if letter == "k" else f"deg{letter.upper()}"
            return f"0.1 {symbol}" if _TENTHS.search(description) else symbol
    return None
