"""Noticing that the rows of a table are from several sensors."""

from collections.abc import Collection
from typing import Any

import numpy as np

from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.traces import cells, columns
from esjax.traces.stamps import DAY
from esjax.traces.timing import Timing


def check(
    rows: Any,
    names: list[str],
    taken: Collection[int],
    values: np.ndarray,
    times: Timing | None,
    adds_up: bool,
) -> list[str]:
    """Refuses rows that surely are several series, and gives a warning for rows that may be.

    The rows and their values are in the order of `times`. Events of several senders do add up.
    """
    pandas, sure, likely = require("pandas", "traces"), [], []
    seconds = times.seconds if times else np.arange(len(rows))
    for i in (i for i in rows if i not in taken):
        labels, distinct = pandas.factorize(rows[i])
        is_named, is_text = columns.is_label(names[i]), cells.mostly(rows[i], "text")
        if not 1 < len(distinct) <= len(rows) / (2 if is_named else 8):
            continue
        table = pandas.DataFrame({"label": labels, "time": seconds, "value": values}, rows.index)
        table = table.sort_values("time", kind="stable")
        if times and not adds_up and _are_series(table, is_named, is_text):
            sure.append((not is_named, not is_text, i))
        elif is_named or (not adds_up and len(distinct) <= 8 and _zigzags(table)):
            likely.append((not is_named, not is_text, i))
    if not sure and not likely:
        return []
    i = min(sure or likely)[-1]
    name, found = names[i][:40] or str(i), rows[i].unique()
    remedy = f'choose one, as with where = {{ "{name}" = "{found[0][:40]}" }}'
    listing = f"column {name!r} ({columns.examples(found)})"
    if sure:
        raise InputError(f"holds several series, told apart by {listing}; {remedy}")
    return [f"all rows are taken together, though {listing} may tell sensors apart; {remedy}"]


def _are_series(table: Any, is_named: bool, is_text: bool) -> bool:
    """Whether the rows of each label, in the order of time, are a series of their own."""
    groups, instants = table.groupby("label"), table.time.nunique()
    pairs = len(table.drop_duplicates(["label", "time"]))
    if pairs > 1.2 * instants:  # they share their stamps
        is_whole = pairs > 0.9 * len(table) and groups.ngroups <= 2 * pairs / instants
        return is_named or is_text or is_whole
    spans = groups.time.max() - groups.time.min()
    if spans.sum() < 1.3 * (table.time.max() - table.time.min()):  # one follows another
        return False
    if np.count_nonzero(np.diff(table.label.sort_index())) < groups.ngroups:  # a block for each
        return True
    lapses = groups.time.diff()
    usual = lapses.groupby(table.label).transform("median")
    take_turns = (table.label.diff() != 0).mean() > 0.5
    if not (take_turns and ((lapses / usual - 1).abs() < 0.25).mean() > 0.7):
        return is_named and _zigzags(table)
    # The hour and the weekday take turns too, but over a day or more.
    return is_named or (usual.median() < DAY and (is_text or _zigzags(table)))


def _zigzags(table: Any) -> bool:
    """Whether the label often changes, and the readings are much smoother within each."""
    within = table.groupby("label").value.diff().abs().mean()
    changes = (table.label.diff() != 0).mean()
    return bool(changes > 0.3 and within < table.value.diff().abs().mean() / 2)
