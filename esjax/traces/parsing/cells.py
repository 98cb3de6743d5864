"""Classifying the text of a cell as a number, a time or a blank, and converting numbers."""

import re

import numpy as np
import pandas as pd

from esjax.arrays.checks import InputError

VALUES = ("number", "time")
MISSING_MARKS = (-999.0, -999.9, -999.99, -6999.0, -7999.0, -9900.0, -9999.0, -9999.9, -99999.0)

_BLANKS = {"", "-", "--", "---", "?", "na", "n/a", "#n/a", "#na", "nan", "null", "none", "missing"}
_BLANKS |= {"unavailable", "unknown"}
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,'\u2019\s]{0,40}|[.,]\d{1,40})([eE][-+]?\d{1,3})?")
_ADDRESS = re.compile(r"(?!\d+(\.\d{3}){3}$)\d{1,3}(\.\d{1,3}){3}")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = re.compile(
    r"\[?([a-z]{3,9},? )?(\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}([\sT,_]|$)|\d{1,5}:\d[\d:]|"
    rf"\d{{8}}([:T _-]\d{{4}}|[T ]?\d\d:\d\d)|\d{{4}}年\d+月|\d{{12,14}}[-/]\d{{12}}|"
    r"(\d{4}-\d{3}|\d\d?/\d\d?|\d+ days?,?)[T ]+\d\d?:\d\d|"
    rf"\d{{1,2}}[- ]{_MONTH}[-, ]+\d|{_MONTH} \d{{1,2}},? \d)",
    re.IGNORECASE,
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


def sample(rows: pd.DataFrame, count: int) -> pd.DataFrame:
    """About `count` evenly spaced rows of a table."""
    return rows.iloc[:: max(1, len(rows) // count)]


def mostly(column: pd.Series, wanted: str) -> bool:
    """Whether most cells of a column are of the `wanted` kind."""
    return bool((sample(column, 50).map(kind) == wanted).mean() > 0.5)


def numbers(column: pd.Series, decimal: str | None, separator: str) -> np.ndarray:
    """The values of a column of cells, with NaN for the blank ones."""
    blank = column.map(is_blank).astype(bool)
    text = column[~blank].str.replace("\u2212", "-")
    text = text.str.replace(r"(?<=\d)['\u2019\s](?=\d{3}(?!\d))", "", regex=True)
    decimal = decimal or _decimal_mark(text, separator)
    group = "," if decimal == "." else "."
    grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{decimal}]\d*)?")
    stray = text.str.contains(group, regex=False) & ~grouped
    text = text.str.replace(group, "", regex=False).str.replace(",", ".", regex=False)
    values = pd.to_numeric(text.where(~stray, "x"), errors="coerce").astype(float)
    if (bad := ~(values.abs() < 1e30)).any():
        line = bad.idxmax()
        raise InputError(
            f"line {line} has {column[line][:40]!r}, which is not a number with the decimal mark "
            f"{decimal!r}; correct it, or leave the cell blank"
        )
    return values.reindex(column.index).to_numpy(copy=True) + 0.0


def _decimal_mark(text: pd.Series, separator: str) -> str:
    """The decimal mark of a column of numbers. Refuses one where it could also group thousands."""

    def holding(mark: str) -> tuple[pd.Series, bool]:
        """The cells that contain a mark, and whether it could group thousands in all of them."""
        having = text[text.str.contains(mark, regex=False)]
        pattern = rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^{mark}\d]\d*)?"
        return having, bool(having.str.fullmatch(pattern).all())

    (dots, dots_group), (commas, commas_group) = holding("."), holding(",")
    if not commas_group and (dots_group or len(commas) > len(dots)):
        return ","
    if not dots_group:
        return "."
    # 1.013 may mean 1013 in a file with semicolons, which suggest a decimal comma, or among whole
    # numbers. Commas between the cells rule that out.
    doubtful = separator == ";" or (separator != "," and text.str.fullmatch(r"[1-9]\d*").any())
    if len(commas) or (len(dots) and doubtful):
        unclear = commas if len(commas) else dots
        raise InputError(
            f"line {unclear.index[0]} has {unclear.iloc[0]!r}, whose mark may be for decimals or "
            "for thousands; set decimal to '.' or ','"
        )
    return "."
