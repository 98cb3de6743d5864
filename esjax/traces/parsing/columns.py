"""Choosing the column of readings, and the rows of one sensor."""

import numbers
import re
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.traces.names import global_light, is_label, last_key, plain, without_unit, words
from esjax.traces.parsing import cells
from esjax.traces.resampling import DAY, TimeAxis

_COMPONENTS = (  # as PVGIS names them, and as pvlib renames them
    ("gb(i)", "gd(i)", "gr(i)"),
    ("poa_direct", "poa_sky_diffuse", "poa_ground_diffuse"),
)
_UNLIKELY, _LIKELY, _SURE = range(3)  # that a column tells sensors apart
_QUALITY = re.compile(r"qn( \d+)?|qc|(\w+ )?(flag|quality)")  # "qn 9" or "ghi flag"


def find(headers: list[list[str]], column: str | int, field: str = "column") -> int:
    """The position of the column that a name or a position stands for."""
    names, wanted = headers[0], str(column)
    is_position = re.fullmatch(r"[0-9]{1,9}", wanted.strip())
    if is_position and int(wanted) < len(names):
        return int(wanted)
    if found := _named(headers, wanted):
        return _single(names, found, field)
    plain_names = [plain(name) for name in names if name]
    hint = "" if is_position else checks.suggest(plain(wanted), plain_names)
    if not hint.startswith("did you"):
        hint = f"the columns are {_listing(names, range(len(names)))}"
        hint = hint if plain_names or is_position else "it has no header, so give a position"
    start = "" if field == "column" else f"{field}: the file "
    shown = wanted if is_position else repr(wanted[:40])
    raise InputError(f"{start}has no column {shown}; {hint[:400]}")


def chosen(headers: list[list[str]], column: str | int | None) -> list[int]:
    """The user's column, or the beam, diffuse and reflected light if no column holds their sum."""
    forms = [plain(name) for name in headers[0]]
    if (column is None or plain(str(column)) in ("ghi", "g(i)")) and not global_light(headers[0]):
        for parts in _COMPONENTS:
            if set(parts) <= set(forms):
                return [forms.index(part) for part in parts]
    return [] if column is None else [find(headers, column)]


def obvious(rows: pd.DataFrame, names: list[str], taken: Collection[int]) -> int:
    """The default column: the global irradiance, or else the only numeric one not `taken`.

    Row numbers, sensor numbers and quality flags do not count as readings.
    """
    if sunlight := global_light(names):
        return _single(names, sunlight)
    sample = cells.sample(rows, 200)
    numeric = [i for i in rows if i not in taken and (sample[i].map(cells.kind) == "number").any()]
    if not numeric and taken:
        raise InputError(
            'has times but no column of readings; if each row is a packet, set readings = "events"'
        )
    row_numbers = [[str(first + i) for i in range(len(rows))] for first in (0, 1)]
    if len(numeric) > 1 and rows[numeric[0]].tolist() in row_numbers:
        numeric = numeric[1:]
    auxiliary = [i for i in numeric if is_label(names[i]) or _QUALITY.fullmatch(words(names[i]))]
    kept = [i for i in numeric if i not in auxiliary or rows[i].nunique() > max(3, len(rows) / 20)]
    return _single(names, kept or numeric)


def select(
    rows: pd.DataFrame, headers: list[list[str]], where: Mapping[str, object]
) -> pd.DataFrame:
    """The rows in which each column named in `where` has the given value, or one of a list."""
    for key, wanted in where.items():
        column = rows[find(headers, key, "where")]
        labels = column.unique()
        values = []
        goals = wanted if isinstance(wanted, list | tuple) and wanted else [wanted]
        if not all(isinstance(goal, str | numbers.Real) for goal in goals):
            raise checks.refuse(f"where.{key}", "text, a number, or a list of them", wanted)
        for goal in map(str, goals):
            # An exact match comes first, because 01 and 1, or a and A, may be two sensors.
            hits = [goal] if goal in labels else [x for x in labels if _value(x) == _value(goal)]
            if not hits:
                shown = _examples([value[:40] for value in labels[:7]])
                raise InputError(f"where: no row has {key} = {goal[:60]}; its values are {shown}")
            values += hits
        rows = rows[column.isin(values)]
    return rows


def _examples(items: list[str]) -> str:
    """The first six items, for a message."""
    return ", ".join(items if len(items) <= 6 else [*items[:6], "..."])


def _value(cell: str) -> str:
    """A label in a form in which "01", "1" and "1.0" are equal."""
    text = plain(cell)
    return re.sub(r"^0+(?=\d)|\.0*$", "", text) if re.fullmatch(r"[\d.]+", text) else text


def _listing(names: list[str], places: Iterable[int]) -> str:
    """Some columns by position and name. Long names lose their middles, where they differ least."""
    short = [name if len(name) <= 44 else f"{name[:16]}...{name[-25:]}" for name in names]
    return ", ".join(f"{i} {short[i]}".strip() for i in list(places)[:40])


def _single(names: list[str], places: list[int], field: str = "column") -> int:
    """The one column that was found. Refuses none or several, and lists the choices."""
    if len(places) != 1:
        options = _listing(names, places or range(len(names)))
        raise InputError(
            f"{field}: does not single out one; give a name or position among {options}"
        )
    return places[0]


def _named(headers: list[list[str]], wanted: str) -> list[int]:
    """The columns with a name. The closest form wins: exact, in any case, less a unit or a path."""
    goal = plain(wanted)
    for form, text in ((str, wanted), (plain, goal), (without_unit, goal), (last_key, wanted)):
        for header in headers:
            if found := [i for i, name in enumerate(header) if form(name) == text]:
                return found
    if goal == "ghi":
        return global_light(headers[0])
    return [i for i, name in enumerate(headers[0]) if f"({goal})" in plain(name)]


def check_one_series(
    rows: pd.DataFrame, names: list[str], values: np.ndarray, times: TimeAxis | None, adds_up: bool
) -> list[str]:
    """Refuses rows that are surely several series, and returns a doubt if they may be.

    Each column of `rows` with few distinct values is tried as the sensor's label. The rows and the
    `values` are in the order of `times`. A reading that `adds_up`, like an event, is accepted.
    """
    suspects = {}  # by column: its verdict, and then two facts that break ties
    seconds = times.seconds if times else np.arange(len(rows))
    file_order = times.order if times else seconds
    for i in rows:
        labels, distinct = pd.factorize(rows[i])
        is_named, is_text = is_label(names[i]), cells.mostly(rows[i], "text")
        # A label repeats, and is named as one, or is text or a whole number.
        if not 1 < len(distinct) <= len(rows) / (2 if is_named else 8):
            continue
        if not (is_named or is_text or all(re.fullmatch(r"\d+(\.0)?", x) for x in distinct)):
            continue
        table = pd.DataFrame({"label": labels, "time": seconds, "value": values}, file_order)
        table = table.sort_values("time", kind="stable")
        verdict = _UNLIKELY
        if times and not adds_up:
            verdict = _verdict(table, is_named, is_text)
        elif not adds_up and len(distinct) <= 8 and _zigzags(table):
            verdict = _LIKELY
        if verdict != _UNLIKELY or is_named:
            suspects[i] = max(verdict, _LIKELY), is_named, is_text
    if not suspects:
        return []
    place = max(suspects, key=suspects.__getitem__)
    name, counts = names[place][:200] or str(place), rows[place].value_counts(sort=False)
    remedy = f'choose one, as with where = {{ "{name}" = "{counts.index[0][:40]}" }}'
    series = [f"{label[:40]} in {count} rows" for label, count in counts[:7].items()]
    listing = f"column {name!r} ({_examples(series)})"
    if suspects[place][0] == _SURE:
        raise InputError(f"holds several series, told apart by {listing}; {remedy}")
    return [f"all rows are taken together, though {listing} may tell sensors apart; {remedy}"]


def _verdict(table: pd.DataFrame, is_named: bool, is_text: bool) -> int:
    """How likely it is that the rows of each label are a series of their own.

    `table` has a label, a time and a value for each row, and is sorted by time. `is_named` says
    that the column is named like a sensor's label, and `is_text` that its values are not numbers.
    """
    groups, instants = table.groupby("label"), table.time.nunique()
    pair_count = len(table.drop_duplicates(["label", "time"]))
    if pair_count > 1.2 * instants:  # several labels have rows at the same instant
        # Nearly every row has its own label and time, and an instant has half the labels or more.
        is_grid = pair_count > 0.9 * len(table) and groups.ngroups <= 2 * pair_count / instants
        if is_named or is_grid:
            return _SURE
        return _LIKELY if is_text else _UNLIKELY
    spans = groups.time.max() - groups.time.min()
    if spans.sum() < 1.3 * (table.time.max() - table.time.min()):  # the labels do not overlap
        return _UNLIKELY
    is_grouped_in_file = np.count_nonzero(np.diff(table.label.sort_index())) < groups.ngroups
    if is_grouped_in_file or (is_named and is_text):
        return _SURE
    lapses = groups.time.diff()
    take_turns = (table.label.diff() != 0).mean() > 0.5 and _is_even(lapses)
    # A column of hours or weekdays also cycles through its values, but takes a day or more.
    if take_turns and lapses.median() < DAY:
        may_be_one = _is_even(table.time.diff()) and not (is_named or is_text or _zigzags(table))
        return _LIKELY if may_be_one else _SURE
    if groups.ngroups <= 8 and _zigzags(table):
        return _SURE if is_named else _LIKELY
    return _UNLIKELY


def _is_even(lapses: pd.Series) -> bool:
    """Whether most of the intervals are close to their median."""
    return bool(((lapses.dropna() / lapses.median() - 1).abs() < 0.25).mean() > 0.7)


def _zigzags(table: pd.DataFrame) -> bool:
    """Whether the label changes often, and the readings are much smoother within each label."""
    jump_within = table.groupby("label").value.diff().abs().mean()
    change_rate = (table.label.diff() != 0).mean()
    return bool(change_rate > 0.3 and jump_within < table.value.diff().abs().mean() / 2)
