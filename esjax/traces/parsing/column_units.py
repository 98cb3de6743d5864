"""Finding the unit that a file states for a column, in its header, titles or legend."""

import contextlib
import re
import unicodedata

from esjax import quantities
from esjax.arrays.checks import InputError
from esjax.quantities import IRRADIANCE, IRRADIATION
from esjax.traces.measurements import ColumnUnit
from esjax.traces.parsing.formats import FileFormat
from esjax.traces.parsing.layout import RawTable

# Finds a unit among other words, in any case. Whatever joins an area or a time to it means "per".
_UNIT = re.compile(
    r"(?<![a-z])(?P<prefix>kilo|milli|mega|micro|[kmu\u03bc])?"
    r"(?P<base>(?:watts?|w)(?:[-_. *\u00b7]?(?:hours?|hr?))?|joules?|j|cal)"
    r"(?:[-_ ./*\u00b7]*(?:per[-_ ]?)?(?P<area>c?m|ft)(?:\^|\*\*)?\{?-?2\}?)?"
    r"(?:(?: ?/ ?|[-_ ]per[-_ ]|[ _.](?=[a-z]+\^?-1))(?P<time>day|d|hour|hr|h|min|s)(?:\^?-1)?)?"
    r"(?![a-z0-9])",
    re.IGNORECASE,
)
_LENGTH = r"(?:(c|centi)?m(?:et(?:er|re)s?)?)"
_SQUARE = re.compile(  # the ways to spell out an area
    rf"(?i)sq(?:uare)?[-_ .]*{_LENGTH}|{_LENGTH}[-_ .]*(?:sq(?:uared?)?|\* ?c?m|(?<=[res])\^?-?2)"
)
_PREFIXES = {"kilo": "k", "milli": "m", "mega": "M", "micro": "u", "\u03bc": "u"}
_LIGHT = re.compile(r"(?i)(?<![a-z])k?(lux|lx)(?![a-z])|illum|langley|[u\u03bc]mol|btu")
_OTHER = re.compile(
    r"(?<![A-Za-z])([mu]?[VA]|m[va]|fc|[Ll]y|PAR|PPFD|ADC|adc|counts?|volts?|mol)(?![A-Za-z])"
    r"|%|k[WJ]|MJ|(?<=[a-z])(Lux|Wh)"
)
_BRACKETS = re.compile(r"[(\[]([^()\[\]]+)[)\]]")
_NO_UNIT = re.compile(r"(?i)[hin]|[gd][hnt]i|poa|avg|average|mean|global|horizontal")
_FACTOR = r"(0[.,]\d+|10+|1e-?\d|10\^-?\d)"
_UNIT_LINE = re.compile(r"(?i)(?:^\W*|\.)units?(?:.of.measure\w*)?[\s:=]+(.+)")
_FIXED_UNITS = {  # by format, and by a pattern for the column's name
    "EPW": {r"ghi|dni|dhi|etrn?": "Wh/m2"},
    "SURFRAD": {r"[du]w_solar|direct_n|diffuse": "W/m2"},
    "NSRDB": {r"(clearsky )?(ghi|dni|dhi)": "W/m2"},
    "PVGIS": {r"g[bdr]?\([hin]\)": "W/m2", "p": "W"},
}


def stated(
    table: RawTable, form: FileFormat, place: int, labels: list[str], is_only: bool
) -> ColumnUnit | None:
    """The unit that a file states for a column, or None if it says nothing of one.

    The format decides if it can. Otherwise the first of these that mentions a unit does: the
    column's name and the cells above it, a line that names the column, and a line such as
    "unit: Wh" if this `is_only` column of readings. `labels` are more lines of the last kind.
    """
    for name, unit in _FIXED_UNITS.get(form.name.split()[0], {}).items():
        if any(re.fullmatch(name, _plain(x).lower()) for x in form.headers[0][place : place + 1]):
            return ColumnUnit(form.name, unit)
    own_labels, naming, titles, legend = _texts(table, form, place)
    general = [x[1] for x in map(_UNIT_LINE.search, labels or titles + legend) if x]
    for texts, is_label in (own_labels, True), (naming, False), (general if is_only else [], True):
        if found := [x for text in texts for x in _units(text, is_label)]:
            return found[0] if len({x.unit for x in found}) == 1 else found[0]._replace(unit=None)
        if is_label and (doubt := next(filter(_is_doubtful, texts), None)):
            return ColumnUnit(doubt, None)
    # A unit in any other line may be this column's or another's.
    others = (x for line in titles + general for x in _units(line, is_label=False))
    return next((x._replace(unit=None) for x in others if x.unit != "W/m2"), None)


def description(table: RawTable, form: FileFormat, place: int) -> str:
    """All that a file says of a column: its name, the cells above it, and lines that name it."""
    own_labels, naming, _, _ = _texts(table, form, place)
    return " ".join(own_labels + naming)


def _texts(table: RawTable, form: FileFormat, place: int) -> tuple[list[str], ...]:
    """A column's own labels, the lines that name it, and all the titles and lines of legend."""
    names = [header[place] for header in form.headers if place < len(header)]
    above = table.above[-200:]
    top = max((i for i, row in enumerate(above) if row[place : place + 1] == names[-1:]), default=0)
    cells = [row[place] for row in above[top:] if place < len(row)] if any(names) else []
    titles = [_plain(" ".join(row).strip()) for row in above[: top if any(names) else None]]
    legend = list(map(_plain, table.legend))
    own = re.compile("|".join(rf"(?<!\w){re.escape(x)}(?!\w)" for x in names if x) or "(?!)")
    # A footer may also hold a column's total, whose unit is not that of its readings.
    naming = [x for x in legend if own.match(x) or (own.search(x) and "unit" in x.lower())]
    naming += filter(own.search, titles)
    return list(map(_plain, (*names, *cells))), naming, titles, legend


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text[:300]).replace("\u2212", "-")


def _is_doubtful(label: str) -> bool:
    """Whether a label seems to give a unit that is not a power or an energy, such as volts."""
    unknown = any(not _NO_UNIT.fullmatch(x.strip()) for x in _BRACKETS.findall(label))
    return unknown or bool(_OTHER.search(label))


def _units(text: str, is_label: bool) -> list[ColumnUnit]:
    """The units of power, energy or light in a text.

    A lone "W" or "J" counts only in a column's label or legend. In a title it is more often "west",
    or an initial.
    """
    is_label = is_label or bool(re.search(r"(units?: [WJ]|^\w+ ?[:=].*\([WJ]\))$", text))
    spelled = _SQUARE.sub(lambda x: "cm2" if x[1] or x[2] else "m2", text)
    spelled = re.sub(r"(?<=/)\((c?m\^?2)\)", r"\1", spelled)
    found = [x for x in _UNIT.finditer(spelled) if is_label or len(x[0]) > 1]
    # In "W pyranometer (W/m2)", the lone letter is not the unit.
    found = [x for x in found if len(x[0]) > 1] or found
    units: list[str | None] = [None] if _LIGHT.search(text) else []
    units += map(_spelled, found)
    if is_label and not any(units) and (formula := _formula(text)):
        units = [formula]
    return [ColumnUnit(text, unit) for unit in units]


def _formula(label: str) -> str | None:
    """The brackets that end a label, as in "G [J/(s*m2)]", if pint knows them as a sunlight."""
    brackets = re.search(r"[(\[](.+)[)\]]$", label)
    # A factor may multiply the readings or the unit, and "mw" or "MW" may be milli or mega.
    if brackets and not re.search(rf"{_FACTOR}|(?i:mw)|mJ", label):
        with contextlib.suppress(InputError):
            quantities.parse_any("unit", brackets[1], (IRRADIANCE, IRRADIATION))
            return brackets[1]
    return None


def _spelled(found: re.Match[str]) -> str | None:
    """A unit as the quantity parser spells it, or None if it is ambiguous or has a factor."""
    before, after = found.string[: found.start()], found.string[found.end() :]
    if re.search(rf"({_FACTOR}|/|tenths of)[ _x*]*$", before, re.IGNORECASE):
        return None
    if re.match(rf" ?/|[ _)\]]*[x*\u00d7] ?{_FACTOR}|[ _.]+(c?m|nm|sr)\b", after):
        return None
    prefix, base = found["prefix"] or "", found["base"]
    # In a name that is all in one case, the prefix m may be milli or mega.
    is_cased = base[0].isupper() and not (found["area"] or "m").isupper()
    if prefix in ("m", "M") and not (is_cased and (prefix == "m" or base[0] == "J")):
        return None
    prefix = prefix if prefix == "M" else _PREFIXES.get(prefix.lower(), prefix.lower())
    base = {"j": "J", "c": "cal", "w": "Wh" if "h" in base.lower() else "W"}[base[0].lower()]
    area = f"/{found['area'].lower()}2" if found["area"] else ""
    time = f"/{found['time'].lower()}" if found["time"] else ""
    return prefix + base + area + time
