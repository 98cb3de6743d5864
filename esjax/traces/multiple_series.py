"""Detecting a table that interleaves the series of several sensors."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.traces import cells, columns, time_columns
from esjax.traces.time_axis import TimeAxis
from esjax.traces.timestamps import DAY

_UNLIKELY, _LIKELY, _SURE = range(3)


def check(
    rows: Any,
    names: list[str],
    taken: Collection[int],
    values: np.ndarray,
    times: TimeAxis | None,
    adds_up: bool,
) -> list[str]:
    """Refuses rows that are surely several series, and returns a doubt if they may be.

    Each column with few distinct values is tried as the sensor's label. `rows` and `values` are in
    the order of `times`. If the readings `adds_up` over sensors, as events do, they are never
    refused.
    """
    pandas, found = require("pandas", "traces"), []
    seconds = times.seconds if times else np.arange(len(rows))
    in_file = times.order if times else seconds
    for i in (i for i in rows if i not in taken and not time_columns.is_part(names[i])):
        labels, distinct = pandas.factorize(rows[i])
        is_named, is_text = columns.is_label(names[i]), cells.mostly(rows[i], "text")
        if not 1 < len(distinct) <= len(rows) / (2 if is_named else 8):
            continue
        if not (is_named or is_text or all(re.fullmatch(r"\d+(\.0)?", x) for x in distinct)):
            continue
        table = pandas.DataFrame({"label": labels, "time": seconds, "value": values}, in_file)
        table = table.sort_values("time", kind="stable")
        verdict = _UNLIKELY
        if times and not adds_up:
            verdict = _verdict(table, is_named, is_text)
        elif not adds_up and len(distinct) <= 8 and _zigzags(table):
            verdict = _LIKELY
        found.append((max(verdict, _LIKELY * is_named), is_named, is_text, -i))
    verdict, *_, place = max(found, default=(_UNLIKELY, 0))
    if verdict == _UNLIKELY:
        return []
    name, labels = names[-place][:40] or str(-place), rows[-place].unique()
    remedy = f'choose one, as with where = {{ "{name}" = "{labels[0][:40]}" }}'
    listing = f"column {name!r} ({columns.examples(labels)})"
    if verdict == _SURE:
        raise InputError(f"holds several series, told apart by {listing}; {remedy}")
    return [f"all rows are taken together, though {listing} may tell sensors apart; {remedy}"]


def _verdict(table: Any, is_named: bool, is_text: bool) -> int:
    """How likely it is that the rows of each label are a series of their own.

    `table` has a label, a time and a value for each row, and is sorted by time. `is_named` says
    that the column is named like a sensor's label, and `is_text` that its values are not numbers.
    """
    groups, instants = table.groupby("label"), table.time.nunique()
    pairs = len(table.drop_duplicates(["label", "time"]))
    if pairs > 1.2 * instants:  # several labels have rows at the same instant
        is_whole = pairs > 0.9 * len(table) and groups.ngroups <= 2 * pairs / instants
        return _SURE if is_named or is_whole else _LIKELY * is_text
    spans = groups.time.max() - groups.time.min()
    if spans.sum() < 1.3 * (table.time.max() - table.time.min()):  # the labels do not overlap
        return _UNLIKELY
    if (
        np.count_nonzero(np.diff(table.label.sort_index())) < groups.ngroups
    ):  # each has its own block
        return _SURE
    if is_named and is_text:
        return _SURE
    lapses = groups.time.diff()
    take_turns = (table.label.diff() != 0).mean() > 0.5 and _is_even(lapses)
    # A column of hours or weekdays also cycles through its values, but takes a day or more.
    if take_turns and lapses.median() < DAY:
        is_one = _is_even(table.time.diff()) and not (is_named or is_text or _zigzags(table))
        return _LIKELY if is_one else _SURE
    if groups.ngroups <= 8 and _zigzags(table):
        return _SURE if is_named else _LIKELY
    return _UNLIKELY


def _is_even(lapses: Any) -> bool:
    """Whether most of the intervals are close to their median."""
    return bool(((lapses.dropna() / lapses.median() - 1).abs() < 0.25).mean() > 0.7)


def _zigzags(table: Any) -> bool:
    """Whether the label changes often, and the readings are much smoother within each label."""
    within = table.groupby("label").value.diff().abs().mean()
    changes = (table.label.diff() != 0).mean()
    return bool(changes > 0.3 and within < table.value.diff().abs().mean() / 2)
