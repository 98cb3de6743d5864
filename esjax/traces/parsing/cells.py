"""Classifying the text of a cell as a number, a time or a blank, and converting numbers."""

import re
from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import pandas as pd

from esjax.arrays.checks import InputError

_Rows = TypeVar("_Rows", list, pd.Series, pd.DataFrame)
MISSING_MARKS = (-999.0, -999.9, -999.99, -6999.0, -7999.0, -9900.0, -9999.0, -9999.9, -99999.0)

_BLANKS = {"", "-", "--", "---", "?", "na", "n/a", "#n/a", "#na", "nan", "null", "none", "missing"}
_BLANKS |= {"unavailable", "unknown"}
# "-1,234.5", "1 234,5" or ".5e3"
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,'\u2019\s]{0,40}|[.,]\d{1,40})([eE][-+]?\d{1,3})?")
_GROUPING_SPACE = re.compile(r"(?<=\d)['\u2019\s](?=\d{3}(?!\d))")  # as in "1 234" or "1'234"
# An IP address such as "10.0.0.1", but not a number such as "1.234.567.890".
_ADDRESS = re.compile(r"(?!\d+(\.\d{3}){3}$)\d{1,3}(\.\d{1,3}){3}")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# The start of a time, by line: "Wed, 2024-05-01" or "9:30"; "20240501 0930" or "2024年5月";
# "2024-122T9:30" or "2 days 9:30"; "1 May 2024" or "May 1, 2024".
_TIME = re.compile(
    r"(?i)\[?([a-z]{3,9},? )?(\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}([\sT,_]|$)|\d{1,5}:\d[\d:]|"
    rf"\d{{8}}([:T _-]\d{{4}}|[T ]?\d\d:\d\d)|\d{{4}}年\d+月|\d{{12,14}}[-/]\d{{12}}|"
    r"(\d{4}-\d{3}|\d\d?/\d\d?|\d+ days?,?)[T ]+\d\d?:\d\d|"
    rf"\d{{1,2}}[- ]{_MONTH}[-, ]+\d|{_MONTH} \d{{1,2}},? \d)"
)


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or says that its reading is missing."""
    return cell.lower() in _BLANKS


def kind(cell: str) -> str:
    """Classifies a cell as "blank", "time", "number" or "text"."""
    if is_blank(cell):
        return "blank"
    if _TIME.match(cell):
        return "time"
    if _ADDRESS.fullmatch(cell):
        return "text"
    return "number" if _NUMBER.fullmatch(cell) else "text"


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a time."""
    return kind(cell) in ("number", "time")


def sample(rows: _Rows, count: int) -> _Rows:
    """About `count` evenly spaced rows."""
    return rows[:: max(1, len(rows) // count)]


def mostly(column: pd.Series, wanted: str) -> bool:
    """Whether most cells of a column are of the `wanted` kind."""
    kinds = list(map(kind, sample(column, 50)))
    return 2 * kinds.count(wanted) > len(kinds)


def numeric(column: pd.Series) -> pd.Series:
    """The cells as plain numbers with either decimal mark, and NaN where they are not."""
    values = pd.to_numeric([x.replace(",", ".") for x in column.tolist()], errors="coerce")
    return pd.Series(np.where(np.abs(values) < 1e19, values, np.nan), column.index, dtype=float)


def numbers(column: pd.Series, decimal: str | None, separator: str) -> np.ndarray:
    """The readings in a column, with NaN for blank cells. Refuses any other that is no number."""
    text = {
        line: _GROUPING_SPACE.sub("", cell.replace("\u2212", "-"))
        for line, cell in column.items()
        if not is_blank(cell)
    }
    decimal = decimal or _decimal_mark(text, separator)
    group = "," if decimal == "." else "."
    # A misplaced grouping mark makes a cell "wrong", which is no number and so is refused below.
    digits = [x.replace(group, "") if _groups(group, x) else "wrong" for x in text.values()]
    plain = pd.Series([x.replace(",", ".") for x in digits], list(text), dtype=object)
    values = pd.to_numeric(plain, errors="coerce").astype(float)
    if (bad := ~(values.abs() < 1e30)).any():
        line = bad.idxmax()
        raise InputError(
            f"line {line} has {column[line][:40]!r}, which is not a number with the decimal mark "
            f"{decimal!r}; correct it, or leave the cell blank"
        )
    return values.reindex(column.index).to_numpy() + 0.0  # which turns -0 into 0


def _groups(mark: str, cell: str) -> bool:
    """Whether a mark, wherever a cell has it, stands where it could group thousands."""
    grouped = rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^{mark}\d]\d*)?"  # "1,234,567.8" for ","
    return mark not in cell or bool(re.fullmatch(grouped, cell))


def _decimal_mark(text: dict[Hashable, str], separator: str) -> str:
    """The decimal mark of some cells, by line. Refuses one that could also group thousands."""
    dot_rows, comma_rows = ([line for line, cell in text.items() if mark in cell] for mark in ".,")
    dots_group, commas_group = (all(_groups(mark, x) for x in text.values()) for mark in ".,")
    if not commas_group and (dots_group or len(comma_rows) > len(dot_rows)):
        return ","
    # 1.013 may mean 1013 in a file with semicolons, which suggest a decimal comma, or among whole
    # numbers. Commas between the cells rule that out.
    has_whole = any(cell.isdecimal() and cell[0] != "0" for cell in text.values())
    is_doubtful = separator == ";" or (separator != "," and has_whole)
    if dots_group and (comma_rows or (dot_rows and is_doubtful)):
        line = (comma_rows or dot_rows)[0]
        raise InputError(
            f"line {line} has {text[line]!r}, whose mark may be for decimals or for thousands; "
            "set decimal to '.' or ','"
        )
    return "."
