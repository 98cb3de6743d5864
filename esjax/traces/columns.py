"""Choosing the column of readings, and the rows of one sensor."""

import numbers
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.traces import cells

_SUNLIGHT = re.compile(r"ghi|g\([hi]\)|dw_solar|global (psp|cmp\d+|horiz\w*)")
_SUNLIGHT_WORDS = re.compile(
    r"\bghi\b|\bglobal ?(horiz|(solar )?(ir)?radia|strahlung)|\ballsky sfc sw dwn\b|全天日射"
    r"|\bshortwave radiation\b|\b(rayonnement|radiaci[oó]n|irradiancia) global|horizontal global"
)
_NOT_SUNLIGHT = re.compile(
    r"clear|uncert|source|flag|quality|\b(qc|std|min|max|toa)\b|accum|tilt|illum|extraterr"
)
_COMPONENTS = (  # as PVGIS names them, and as pvlib renames them
    ("gb(i)", "gd(i)", "gr(i)"),
    ("poa_direct", "poa_sky_diffuse", "poa_ground_diffuse"),
)
_LABEL = re.compile(
    r"(\w+ (?=.* (id|name|no)$))?(mote|node|sensor|device|dev|station|stn"
    r"|entity|site|channel|field|meter|inverter|logger|series|host|location|topic|tag"
    r"|source(?= key))s? ?(id|no|nr|num|number|name|key|eui|code)?"
    r"|id|name|table|serial( number)?|mac|measurement|variable|parameter|metric"
)
_QUALITY = re.compile(r"qn( \d+)?|qc|(\w+ )?(flag|quality)")


def plain(name: str) -> str:
    """A column's name in lower case, with single spaces and no leading comment sign."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("# ")


def words(name: str) -> str:
    """The words of a name, separated by spaces, whether it was in camelCase or snake_case."""
    return " ".join(re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]))))


def is_label(name: str) -> bool:
    """Whether a name is a usual one for a column that says which sensor a row is from."""
    return bool(_LABEL.fullmatch(words(name)))


def find(headers: list[list[str]], wanted: str | int, field: str = "column") -> int:
    """The position of the column that a name or a position stands for."""
    names, wanted = headers[0], str(wanted)
    is_position = re.fullmatch(r"[0-9]{1,9}", wanted.strip())
    if is_position and int(wanted) < len(names):
        return int(wanted)
    if found := _named(headers, wanted):
        return _single(names, found, field)
    known = [plain(name) for name in names if name]
    hint = "" if is_position else checks.suggest(plain(wanted), known)
    if not hint.startswith("did you"):
        hint = f"the columns are {_listing(names, range(len(names)))}"
        hint = hint if known or is_position else "it has no header, so give a position"
    start = "" if field == "column" else f"{field}: the file "
    shown = wanted if is_position else repr(wanted[:40])
    raise InputError(f"{start}has no column {shown}; {hint[:400]}")


def sunlight_components(names: list[str], wanted: str | int | None) -> list[int]:
    """The beam, diffuse and reflected columns, if sunlight is wanted and no column holds it all."""
    forms = [plain(name) for name in names]
    if (wanted is None or plain(str(wanted)) in ("ghi", "g(i)")) and not _sunlight(names):
        for parts in _COMPONENTS:
            if set(parts) <= set(forms):
                return [forms.index(part) for part in parts]
    return []


def is_sunlight(name: str) -> bool:
    """Whether a name is a usual one for the global irradiance."""
    return bool(_sunlight([name]))


def obvious(rows: Any, names: list[str], taken: Collection[int]) -> int:
    """The default column: the global irradiance, or else the only numeric one not `taken`.

    Row numbers, sensor numbers and quality flags do not count as readings.
    """
    if sunlight := _sunlight(names):
        return _single(names, sunlight)
    sample = cells.sample(rows, 200)
    found = [i for i in rows if i not in taken and (sample[i].map(cells.kind) == "number").any()]
    if not found and taken:
        raise InputError(
            'has times but no column of readings; if each row is a packet, set readings = "events"'
        )
    counters = [[str(first + i) for i in range(len(rows))] for first in (0, 1)]
    found = found[1:] if found[1:] and rows[found[0]].tolist() in counters else found
    marks = [i for i in found if is_label(names[i]) or _QUALITY.fullmatch(words(names[i]))]
    kept = [i for i in found if i not in marks or rows[i].nunique() > max(3, len(rows) / 20)]
    return _single(names, kept or found)


def select(rows: Any, headers: list[list[str]], where: Mapping[Any, Any]) -> Any:
    """The rows in which each column named in `where` has the given value, or one of a list."""
    for key, wanted in where.items():
        column = rows[find(headers, key, "where")]
        present = column.unique()
        chosen = []
        goals = wanted if isinstance(wanted, list | tuple) and wanted else [wanted]
        if not all(isinstance(goal, str | numbers.Real) for goal in goals):
            raise checks.refuse(f"where.{key}", "text, a number, or a list of them", wanted)
        for goal in map(str, goals):
            # An exact match comes first, because 01 and 1, or a and A, may be two sensors.
            alike = [goal] if goal in present else [x for x in present if _value(x) == _value(goal)]
            if not alike:
                raise InputError(
                    f"where: no row has {key} = {goal[:60]}; its values are {examples(present)}"
                )
            chosen += alike
        rows = rows[column.isin(chosen)]
    return rows


def examples(values: Any) -> str:
    """The first few values, for a message."""
    return ", ".join(value[:40] for value in values[:6]) + ", ..." * (len(values) > 6)


def _value(cell: str) -> str:
    """A label in a form in which "01", "1" and "1.0" are equal."""
    text = plain(cell)
    return re.sub(r"^0+(?=\d)|\.0*$", "", text) if re.fullmatch(r"[\d.]+", text) else text


def _listing(names: list[str], places: Iterable[int]) -> str:
    return ", ".join(f"{i} {names[i][:30]}".strip() for i in list(places)[:40])


def _single(names: list[str], found: list[int], field: str = "column") -> int:
    """The one column that was found. Refuses none or several, and lists the choices."""
    if len(found) != 1:
        options = _listing(names, found or range(len(names)))
        raise InputError(
            f"{field}: does not single out one; give a name or position among {options}"
        )
    return found[0]


def _without_unit(name: str) -> str:
    return re.sub(r" ?(\([^()]*\)|\[[^\[\]]*\])$", "", plain(name)[:200])


def _named(headers: list[list[str]], wanted: str) -> list[int]:
    """The columns with a name. An exact match wins, then one that ignores case, then the unit."""
    goal = plain(wanted)
    for form, text in ((str, wanted), (plain, goal), (_without_unit, goal)):
        for header in headers:
            if found := [i for i, name in enumerate(header) if form(name) == text]:
                return found
    if goal == "ghi":
        return _sunlight(headers[0])
    return [i for i, name in enumerate(headers[0]) if f"({goal})" in plain(name)]


def _sunlight(names: list[str]) -> list[int]:
    """The columns that are named as the global irradiance. Standard short names win."""
    forms = [(plain(name), _without_unit(name)) for name in names]
    return [i for i, both in enumerate(forms) if any(map(_SUNLIGHT.fullmatch, both))] or [
        i
        for i, name in enumerate(map(words, names))
        if _SUNLIGHT_WORDS.search(name) and not _NOT_SUNLIGHT.search(name)
    ]
