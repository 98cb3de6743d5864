"""Finding the table in a delimited file, among titles, metadata and footers."""

import collections
import io
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from esjax.arrays.checks import InputError
from esjax.traces.parsing import cells

MAX_COLUMNS = 2000
_MAX_CELLS = 20_000_000
_MAX_SKIPPED = 5000  # lines above or below the table
_SPACES = r"\s+"
_ARROW = re.compile(r"^(\d\d:\d\d:\d\d\.\d+) -> ?")
_RULE = re.compile(r"[-=*_~+|:#\s\u2500-\u257f]+")
_BROKEN = re.compile(r"#[A-Z/0]+[!?]|[-+]?inf(inity)?|err|overflow|ovf", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(total[es]?|sum|summe|somme|gesamt|mean|average)\b", re.IGNORECASE)
_STATISTIC = re.compile(r"(avg|min|max|minimum|maximum|median|std|count)\b", re.IGNORECASE)


class RawTable(NamedTuple):
    """A file's data rows, as text."""

    rows: pd.DataFrame  # its index is the line number, and its columns count from 0
    headers: list[list[str]]  # rows of names and units, from the nearest upwards
    above: list[list[str]]  # every line before the data
    separator: str
    skipped: int  # lines that are neither data nor the nearest header
    legend: Sequence[str] = ()  # the lines below the data, or the other keys of a JSON document


def check_cells(lines: int, width: int) -> None:
    """Refuses a table of this size if it would take too much memory. Call it before building."""
    if width > MAX_COLUMNS or width * lines > _MAX_CELLS:
        raise InputError(
            f"has {lines} lines of up to {width} cells, and the limits are {MAX_COLUMNS} "
            f"columns and {_MAX_CELLS:,} cells; keep only the columns that you need"
        )


def find_table(text: str, decimal: str | None, separator: str | None = None) -> RawTable:
    """The table of data in a text, with its header rows and the lines around it."""
    lines = text.rstrip("\n").split("\n", _MAX_CELLS // 2)
    if separator is None:
        lines, separator = _separated(lines, decimal)
    grid = _grid(lines, separator)
    pattern = _RowPattern(cells.sample(grid, 300).to_numpy().tolist())
    first, last = pattern.extent(grid)
    rows = grid.iloc[first : last + 1]
    above = [row for row in grid.iloc[:first].to_numpy().tolist() if not _is_rule(row)]
    if re.search(r"\n[^\0\d\n]*[\d\n]", "\0".join(rows.to_numpy().flat)):  # a cell swallowed a row
        raise InputError("has a quotation mark that is not closed on its line; remove it")

    # The names of the columns. The header may be one name short: R does not name its column of row
    # labels, and a separator of spaces cuts a timestamp into two columns.
    unnamed_first = pattern.kinds[0] == "text" or pattern.kinds[:2] == ["time", "time"]
    unnamed_first |= lines[rows.index[0] - 1].startswith('"') and pattern.kinds[0] == "number"
    headers = _headers(above, pattern.width, unnamed_first, separator == _SPACES)
    if not headers and _are_codes(rows):
        headers, rows = [rows.iloc[0].tolist()[: pattern.width]], rows.iloc[1:]
    elif not headers and above and pattern.is_numbered_by(above[-1]):
        headers = [above[-1][: pattern.width]]

    # Remarks and repeated headers are dropped, and every other row must fit.
    remarks = rows[0].str.startswith("#") & ~rows[0].str.fullmatch(_BROKEN)
    keep = ~remarks | rows[0].map(cells.is_blank)
    titles = [row for row in above[-4:] if "text" in map(cells.kind, row)]
    for header in (*headers, *titles):  # loggers repeat these when they restart
        keep &= (rows.iloc[:, : len(header)] != header).any(axis=1)
    rows = rows[keep]
    width = len(headers[0]) if headers else pattern.width
    spare = (rows.iloc[:, width:] != "").any(axis=1)
    if spare.any() and (headers or separator == ","):
        raise InputError(
            f"line {spare.idxmax()} has more than {width} cells; quote any cell that holds the "
            "separator, as a number with a comma does"
        )
    if separator == _SPACES and (short := rows[pattern.width - 1] == "").any():
        line = short.idxmax()
        raise InputError(f"line {line} is short, and spaces hide which cell is blank; put NA in it")
    skipped = len(lines) - len(rows) - (1 if headers else 0)
    below = [" ".join(row).strip() for row in grid.iloc[last + 1 :].to_numpy().tolist()]
    return RawTable(rows.iloc[:, :width], headers, above, separator, skipped, below)


def _separated(lines: list[str], decimal: str | None) -> tuple[list[str], str]:
    """The lines and their separator.

    The Arduino serial monitor writes "12:00:00.000 -> " before each line. That arrow is replaced by
    the separator, so that the time becomes a column.
    """
    if not _ARROW.match(lines[len(lines) // 2]):
        return lines, _separator(lines, decimal)
    separator = _separator([_ARROW.sub("", line) for line in lines], decimal)

    def cell(stamp: re.Match[str]) -> str:
        is_data = re.search(r"\b(\d|(nan|ovf|inf)\b)", stamp.string[stamp.end() :])
        return (stamp[1] if is_data else "time") + separator.replace(_SPACES, " ")

    return [_ARROW.sub(cell, line) for line in lines], separator


def _separator(lines: list[str], decimal: str | None) -> str:
    """Guesses the separator from a sample of the lines. A lone column gets a tab."""
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?', lines[0].strip(" "), re.IGNORECASE):
        return declared[1]
    sample = [x.strip(" ")[:20_000] for x in lines[:: max(1, len(lines) // 300)]]
    sample = [re.sub(r'"[^"]*"', "0", x) for x in sample if re.search(r"\d", x)]
    sample = [x for x in sample if not x.startswith("#")] or ["0"]

    def common(pattern: str) -> bool:
        return sum(bool(re.search(pattern, x)) for x in sample) > len(sample) / 2

    for separator in "\t;|":
        if common(re.escape(separator)):
            return separator
    if common(r"^[-\d/.]{8,10} +\d+:[\d:.]+( ?([AP]M|[-+][\d:]{4,5}))?$"):  # only timestamps
        return "\t"
    if not common(",") or (common(r"\d +[-+]?\d") and _commas_are_decimal(lines, sample)):
        return _SPACES if common(r"\S\s+\S") else "\t"
    # Lines such as 12,5 are one number if the header has one name.
    if any(re.match(r"[-+.\d]", x) and not re.fullmatch(r"[-+]?[\d.]+(,\d+)?", x) for x in sample):
        return ","
    above = itertools.takewhile(lambda line: not re.match(r"\s*[-+.]?\d", line), lines[:-1])
    header = next((line for line in reversed(list(above)) if line.strip()), None)
    if not common(r"^[-+.\d]") or "," in re.sub(r'"[^"]*"', "", header or ""):
        return ","
    if decimal is None and header is None:
        raise InputError(
            f"lines such as {sample[0][:40]!r} may be one number or two columns; "
            "set decimal to ',' for one or to '.' for two"
        )
    return "," if decimal == "." else "\t"


def _commas_are_decimal(lines: list[str], sample: list[str]) -> bool:
    """Whether spaces separate the cells, as in "09:00 12,5", and not commas, as in "1 09:00,5"."""
    if any("," in line and not re.search(r"\d", line) for line in lines[:100]):  # a row of names
        return False
    with_commas = [cell for line in sample for cell in line.split() if "," in cell]
    numbers = sum(bool(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", x)) for x in with_commas)
    # The hhmm or the offset that ends a timestamp also looks like the whole part of a number.
    starts = pd.Series([line.partition(",")[0] for line in sample if line[0].isdigit()] or [""])
    are_stamps = starts.str.contains(r"[ +-]\d{4}(?:\d\d)?$").mean() > 0.95
    are_stamps &= pd.to_datetime(starts, format="mixed", errors="coerce", utc=True).notna().all()
    return 2 * numbers > len(with_commas) and not are_stamps


def _grid(lines: list[str], separator: str) -> pd.DataFrame:
    """A DataFrame of the cells of every line that is not empty, indexed by line number."""
    counts = (len(x.split()) if separator == _SPACES else x.count(separator) + 1 for x in lines)
    width = max(1, *counts)
    check_cells(len(lines), width)
    # In a file of one column, a spreadsheet writes a blank cell as "".
    text = "\n".join("NA" if x == '""' else x for x in lines) + "\n"
    options = {"header": None, "dtype": object, "na_filter": False, "skip_blank_lines": False}
    try:
        grid = pd.read_csv(
            io.StringIO(text), sep=separator, names=range(width), skipinitialspace=True, **options
        )
    except ValueError:
        grid = []
    # An open quotation mark joins lines. pandas makes an index of the cells that then overflow.
    if len(grid) < max(1, len(lines) - 5) or not isinstance(grid.index, pd.RangeIndex):
        raise InputError("has no rows, or a quotation mark that is not closed on its line")
    grid = grid.map(str.strip).astype(object)
    grid.index += 1
    return grid[(grid != "").any(axis=1)]


class _RowPattern:
    """The width of a typical row and the kind of each of its cells, to tell data from titles."""

    def __init__(self, sample: list[list[str]]) -> None:
        sample = [row for row in sample if any(cells.kind(x) in cells.VALUES for x in row)]
        if not sample:
            raise InputError("has no rows of numbers")
        widths = collections.Counter(len(_trimmed(row)) for row in sample)
        self.width = max(w for w, count in widths.items() if 4 * count >= max(widths.values()))
        if len(sample) < 12:  # with few rows, take the commonest width and not the widest
            self.width = max(widths, key=lambda w: (widths[w], w))
        self.kinds, self.is_long = [], len(sample) >= 12
        for column in zip(*sample):
            kinds = collections.Counter(cells.kind(x) for x in column if not cells.is_blank(x))
            self.kinds.append(max(kinds, key=lambda k: (kinds[k], k != "text"), default="blank"))
        self.width = min(self.width, len(self.kinds))
        valued = [i for i, kind in enumerate(self.kinds[: self.width]) if kind in cells.VALUES]
        if not valued:
            raise InputError("has no column of numbers")
        self.key = next((i for i in valued if self.kinds[i] == "time"), valued[0])

    def extent(self, grid: pd.DataFrame) -> tuple[int, int]:
        """The positions of the first and the last row of data."""
        rows = grid.to_numpy()
        places = range(len(rows))
        first = next((i for i in places[:_MAX_SKIPPED] if self._fits(rows[i])), None)
        last = next((i for i in places[::-1][:_MAX_SKIPPED] if self._fits(rows[i])), None)
        if first is None or last is None:
            raise InputError(f"has no rows of numbers within {_MAX_SKIPPED} lines of its ends")
        while first and self._continues(rows[first - 1]):
            first -= 1
        first -= self._odd_rows(rows[max(first - 6, 0) : first].tolist())
        while last + 1 < len(rows) and self._continues(rows[last + 1]):
            last += 1
        while 0 < first < last and self.width > 1 and _is_rule(rows[first]):
            first += 1
        return first, last

    def _fits(self, row: list[str]) -> bool:
        """Whether a row is data beyond doubt."""
        found = [cells.kind(x) for x in row]
        if self._is_total(row) or found[self.key] != self.kinds[self.key]:
            return False
        if found[self.key] == "time":
            return len(_trimmed(row)) > 1 or self.width == 1
        wrong = any(a == "text" and b == "number" for a, b in zip(found, self.kinds))
        return not wrong and 2 * len(_trimmed(row)) >= self.width

    def _continues(self, row: list[str]) -> bool:
        """Whether a row next to the data is also data, though some cells are blank or broken."""
        pairs = [(cells.kind(x), kind) for x, kind in zip(row, self.kinds) if kind in cells.VALUES]
        right = [kind for found, kind in pairs if found == kind]
        wrong = [found not in (kind, "blank") for found, kind in pairs]
        is_full = len(_trimmed(row)) == self.width
        if self._is_total(row):
            return False
        if self.kinds[self.key] == "time" and "time" not in right:
            # It may be a stamp that is not understood, such as one with a foreign month.
            return is_full and row[self.key][:1].isdigit() and bool(right) and sum(wrong) == 1
        if any(map(_BROKEN.fullmatch, row)):
            return True
        if any(wrong):
            is_half = 2 * len(_trimmed(row)) > self.width
            is_mostly_right = sum(wrong) <= len(right) if is_full else sum(wrong) < len(right)
            return is_half and not wrong[0] and is_mostly_right
        if right:
            return self.kinds[self.key] == "time" or 2 * len(_trimmed(row)) >= self.width
        return is_full and all(row[: self.width])

    def _odd_rows(self, above: list[list[str]]) -> int:
        """How many rows at the end of `above` are data that do not fit the pattern.

        They are known to be data because they stand below the row of names.
        """
        for count, row in enumerate(reversed(above)):
            if cells.kind(row[self.key]) != self.kinds[self.key]:
                names = [cells.kind(x) for x in row[: self.width]]
                return count if names == ["text"] * self.width else 0
        return 0

    def is_numbered_by(self, row: list[str]) -> bool:
        """Whether a row is a header that names its columns by numbers, as in "time,101,102"."""
        names = _trimmed(row)[1:]
        is_timed = self.kinds[0] == "time" and len(names) == self.width - 1
        return is_timed and all(cells.kind(x) == "number" for x in names)

    def _is_total(self, row: list[str]) -> bool:
        """Whether a row is a summary, such as "Total". Only its first cell tells it from data."""
        is_unlike = self.is_long and _STATISTIC.fullmatch(row[0].rstrip(":."))
        return bool(_TOTAL.match(row[0]) or is_unlike)


def _trimmed(row: list[str]) -> list[str]:
    """A row without the empty cells at its end."""
    return row[: max((i + 1 for i, cell in enumerate(row) if cell), default=0)]


def _is_rule(row: list[str]) -> bool:
    """Whether a row is only a ruled line, such as dashes under the names."""
    return bool(_RULE.fullmatch("".join(row)[:20_000]) and max(map(len, row)) > 2)


def _are_codes(rows: pd.DataFrame) -> bool:
    """Whether the first row is a header made of whole numbers, such as a station's codes.

    It is if its first cell is far from the rising column below it, or if it counts 0, 1, 2.
    """
    first = _trimmed(rows.iloc[0].tolist())
    if len(rows) <= 12 or len(first) < 2 or not all(map(str.isdecimal, first)):
        return False
    lead = pd.to_numeric(rows[0], errors="coerce").astype(float)
    rest = lead.iloc[1:]
    is_apart = abs(lead.iloc[0] - rest.iloc[0]) > 10 * (rest.max() - rest.min() + 1)
    is_counted = first == [str(i) for i in range(len(first))]  # pandas' default names
    return (is_apart and (rest.diff() < 0).mean() < 0.01) or (is_counted and len(first) > 2)


def _headers(
    above: list[list[str]], width: int, unnamed_first: bool, spaced: bool
) -> list[list[str]]:
    """The rows of names and units that stand directly above the data, from the nearest up."""
    headers: list[list[str]] = []
    for row in map(_trimmed, above[::-1][:4]):
        row = row[1:] if spaced and row[0] == "#" else row
        texts = sum(cells.kind(x) == "text" for x in row)
        blanks = sum(map(cells.is_blank, row[:width])) + max(width - len(row), 0)
        has_values = any(cells.kind(x) in cells.VALUES for x in row)
        if not headers and not has_values and 2 * blanks > width and len(row) > 1:
            continue  # a row of units, most of them left out
        one_short = not headers and len(row) == width - 1 and texts == len(row) > 1
        if one_short and unnamed_first:
            row = ["", *row]
        # Names with spaces in them cannot be matched to columns that spaces separate.
        fits = len(row) == width if spaced else len(row) >= width or one_short
        if not (fits and texts) or (headers and len(row) != len(headers[0])):
            break
        headers.append(row)
    return headers
