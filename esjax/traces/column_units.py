"""The unit that a file shows for a column."""

import re
import unicodedata
from typing import NamedTuple

from esjax.traces.formats import FileFormat
from esjax.traces.layout import RawTable

_UNIT = re.compile(
    r"(?<![a-z])(?P<prefix>kilo|milli|mega|micro|[kmu\u03bc])?"
    r"(?P<base>(?:watts?|w)(?:[-. *\u00b7]?(?:hours?|hr?))?|joules?|j|cal)"
    r"(?:[ _./*\u00b7]*(?:per[ _])?(?:(?P<area>c?m|ft)(?:\^|\*\*)?\{?-?2\}?"
    r"|(?P<square>sq(?:uare)?[ _.]*m(?:et(?:er|re))?)))?"
    r"(?:(?: ?/ ?|[ _]per[ _]|[ _.](?=[a-z]+\^?-1))(?P<time>day|d|hour|hr|h|min|s)(?:\^?-1)?)?"
    r"(?![a-z0-9])",
    re.IGNORECASE,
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
_IRRADIANCE = {
    "EPW": r"ghi|dni|dhi|etrn?",
    "SURFRAD": r"[du]w_solar|direct_n|diffuse",
    "NSRDB": r"(clearsky )?(ghi|dni|dhi)",
    "PVGIS": r"g[bdr]?\([hin]\)",
}


class ColumnUnit(NamedTuple):
    """The words that show a unit, and that unit as a quantity, or None if it is in doubt."""

    words: str
    unit: str | None


def shown(table: RawTable, form: FileFormat, place: int) -> ColumnUnit | None:
    """What the column's names say, or else a row of units, or else the lines above the table."""
    names = [header[place] for header in form.headers if place < len(header)]
    if names and re.fullmatch(_IRRADIANCE.get(form.name, "$^"), names[0].lower()):
        return ColumnUnit(form.name, "Wh/m2" if form.name == "EPW" else "W/m2")
    above = table.above[-200:]
    top = max((i for i, row in enumerate(above) if row[place : place + 1] == names[-1:]), default=0)
    cells = [row[place] for row in above[top:] if place < len(row)] if any(names) else []
    lines = [" ".join(row).strip() for row in above[: top if any(names) else None]]
    own = [rf"(?<!\w){re.escape(name)}(?!\w)" for name in names if name]
    naming = [line for line in lines if any(re.search(name, line) for name in own)]
    labels = [_plain(text) for text in (*names, *cells)]
    for group in (labels, map(_plain, naming)):
        found = [x for text in group for x in _units(text, is_label=group is labels)]
        if found:
            return found[0] if len({x.unit for x in found}) == 1 else found[0]._replace(unit=None)
        if group is labels and (doubt := next(filter(_is_doubtful, labels), None)):
            return ColumnUnit(doubt, None)
    # A title's unit may be this column's or another's.
    others = (x for line in lines for x in _units(_plain(line), is_label=False))
    return next((x._replace(unit=None) for x in others if x.unit != "W/m2"), None)


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text[:300]).replace("\u2212", "-")


def _is_doubtful(label: str) -> bool:
    unknown = any(not _NO_UNIT.fullmatch(x.strip()) for x in _BRACKETS.findall(label))
    return unknown or bool(_OTHER.search(label))


def _units(text: str, is_label: bool) -> list[ColumnUnit]:
    """Each unit in a text. In a title a lone W or J is more often west, or an initial."""
    found = [x for x in _UNIT.finditer(text) if is_label or len(x[0]) > 1]
    # In "W pyranometer (W/m2)" the longer is the unit.
    found = [x for x in found if len(x[0]) > 1] or found
    light = [ColumnUnit(text, None)] * bool(_LIGHT.search(text))
    return light + [ColumnUnit(text, _spelled(x)) for x in found]


def _spelled(found: re.Match[str]) -> str | None:
    before, after = found.string[: found.start()], found.string[found.end() :]
    if re.search(rf"({_FACTOR}|/|tenths of)[ _x*]*$", before, re.IGNORECASE):
        return None
    if re.match(rf" ?/|[ _)\]]*[x*\u00d7] ?{_FACTOR}|[ _.]+(c?m|nm|sr)\b", after):
        return None
    prefix, base = found["prefix"] or "", found["base"]
    # Where capitals are not kept, m may be milli or mega.
    is_cased = base[0].isupper() and not (found["area"] or "m").isupper()
    if prefix in ("m", "M") and not (is_cased and (prefix == "m" or base[0] == "J")):
        return None
    prefix = prefix if prefix == "M" else _PREFIXES.get(prefix.lower(), prefix.lower())
    base = {"j": "J", "c": "cal", "w": "Wh" if "h" in base.lower() else "W"}[base[0].lower()]
    area = f"/{(found['area'] or 'm').lower()}2" * bool(found["area"] or found["square"])
    return prefix + base + area + (f"/{found['time'].lower()}" if found["time"] else "")
