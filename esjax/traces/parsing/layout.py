"""Finding the table in a delimited file, among titles, metadata and footers."""

import collections
import csv
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from esjax.arrays.checks import InputError
from esjax.traces.parsing import cells

Row = list[str]  # the cells of a line, without the empty ones at its end

_MAX_COLUMNS = 2000
_MAX_CELLS = 20_000_000
_MAX_SKIPPED = 5000  # lines above or below the table
_ARROW = re.compile(r"^(\d\d:\d\d:\d\d\.\d+) -> ?")  # "12:00:00.000 -> "
_RULE = re.compile(r"[-=*_~+|:#\s\u2500-\u257f]+")  # "-----" or "+===+"
_BROKEN = re.compile(r"#[A-Z/0]+[!?]|[-+]?inf(inity)?|err|overflow|ovf", re.IGNORECASE)  # "#DIV/0!"
_TOTAL = re.compile(r"(grand )?(total[es]?|sum|summe|somme|gesamt|mean|average)\b", re.IGNORECASE)
_STATISTIC = re.compile(r"(avg|min|max|minimum|maximum|median|std|count)[:.]*", re.IGNORECASE)
# A whole line such as "2024-05-01 09:00 AM".
_LONE_STAMP = r"^[-\d/.]{8,10} +\d+:[\d:.]+( ?([AP]M|[-+][\d:]{4,5}))?$"
_HHMM_THEN_COMMA = re.compile(r"[^,]*[ +-][0-2]\d[0-5]\d(\d\d)?,")  # "20240501 0900,"
_OPEN_QUOTE = "has a quotation mark that is not closed on its line; remove it"


class RawTable(NamedTuple):
    """A file's data rows, as text."""

    rows: pd.DataFrame  # its index is the line number, and its columns count from 0
    headers: list[Row]  # rows of names and units, from the nearest upwards
    above: list[Row]  # every line before the data
    separator: str = ","
    skipped: int = 0  # lines that are neither data nor the nearest header
    legend: Sequence[str] = ()  # the lines below the data, or the other keys of a JSON document
    doubts: Sequence[str] = ()  # about how the file was opened


def check_cells(lines: int, width: int) -> None:
    """Refuses a table of this size if it would take too much memory. Call it before building."""
    if width > _MAX_COLUMNS or width * lines > _MAX_CELLS:
        raise InputError(
            f"has {lines} lines of up to {width} cells, and the limits are {_MAX_COLUMNS} "
            f"columns and {_MAX_CELLS:,} cells; keep only the columns that you need"
        )


def trimmed(texts: Iterable[str]) -> Row:
    """The cells without the spaces around each, and without the empty ones at the end."""
    row = list(map(str.strip, texts))
    while row and not row[-1]:
        row.pop()
    return row


def padded(row: Row, width: int) -> Row:
    """The first `width` cells of a row, with empty ones added if it has fewer."""
    return row[:width] + [""] * (width - len(row))


def table_in_text(text: str, decimal: str | None) -> RawTable:
    """The table of data in delimited text."""
    lines = text.rstrip("\n").split("\n", _MAX_CELLS // 2)
    separator = _separator([_ARROW.sub("", line) for line in lines], decimal)
    lines = [_mended(line, separator) for line in lines]
    width = 1 + max(line.count(separator) for line in lines)
    check_cells(len(lines), width)
    # An open quotation mark joins lines. At the end of the file, it swallows an added empty one.
    reader = csv.reader(
        [f"{x}\n" for x in [*lines, ""]], delimiter=separator, skipinitialspace=True
    )
    try:
        *rows, added = map(trimmed, reader)
    except csv.Error:
        raise InputError(_OPEN_QUOTE) from None
    # A few joined lines are allowed, since a quoted name may have a line break in it.
    if added or len(rows) < len(lines) - 5 or any(len(row) > width for row in rows):
        raise InputError(_OPEN_QUOTE)
    table = find_table(rows, separator, is_quoted=lines[len(lines) // 2].startswith('"'))
    swallowed_row = re.compile(r"\n[^\d\n]*[\d\n]")  # a second line with a digit, or a third line
    if len(rows) < len(lines) and any(map(swallowed_row.search, table.rows.to_numpy().flat)):
        raise InputError(_OPEN_QUOTE)
    return table._replace(skipped=table.skipped + len(lines) - len(rows))


def _mended(line: str, separator: str) -> str:
    """A line in a form that the `csv` module splits into the right cells."""
    # The Arduino serial monitor writes "12:00:00.000 -> " before each line, also before the names.
    if arrow := _ARROW.match(line):
        rest = line[arrow.end() :]
        is_data = re.search(r"\b(\d|(nan|ovf|inf)\b)", rest)
        line = (arrow[1] if is_data else "time") + separator + rest
    if line == '""':  # as a spreadsheet writes a blank cell in a file of one column
        return "NA"
    return re.sub("[ \t]+", " ", line) if separator == " " else line


def find_table(grid: list[Row], separator: str = ",", is_quoted: bool = False) -> RawTable:
    """The table of data in a grid of cells, with its headers and the lines around it.

    `is_quoted` says that the rows start with a quoted cell, as the row labels of R do.
    """
    line_numbers = [number for number, row in enumerate(grid, 1) if row]
    rows = list(filter(None, grid))
    pattern = _RowPattern(rows)
    first, last = pattern.extent(rows)
    above = [row for row in rows[:first] if not _is_rule(row)]

    # The header may be one name short: R does not name its column of row labels, and a separator
    # of spaces cuts a timestamp into two columns.
    has_labels = pattern.kinds[0] == "text" or (is_quoted and pattern.kinds[0] == "number")
    unnamed_first = has_labels or pattern.kinds[:2] == ["time", "time"]
    headers = _headers(above, pattern.width, unnamed_first, separator == " ")
    if not headers and _starts_with_codes(rows[first : last + 1]):
        headers = [padded(rows[first], pattern.width)]
    elif not headers and above and pattern.is_numbered_by(above[-1]):
        headers = [above[-1]]
    width = len(headers[0]) if headers else pattern.width

    # Remarks are dropped, and so are the headers and titles that a logger repeats when it restarts.
    repeated = headers + [row for row in above[-4:] if "text" in map(cells.kind, row)]
    data = {}
    for number, row in zip(line_numbers[first : last + 1], rows[first:]):
        if row in repeated or _is_remark(row):
            continue
        if len(row) > width and (headers or separator == ","):
            raise InputError(
                f"line {number} has more than {width} cells; quote any cell that holds the "
                "separator, as a number with a comma does"
            )
        if len(row) < pattern.width and separator == " ":
            raise InputError(f"line {number} is short, and spaces hide blank cells; put NA there")
        data[number] = padded(row, width)
    frame = pd.DataFrame(list(data.values()), list(data), range(width), dtype=object)
    skipped = len(grid) - len(data) - (1 if headers else 0)
    below = [" ".join(row).strip() for row in rows[last + 1 :]]
    return RawTable(frame, headers, above, separator, skipped, below)


def _separator(lines: list[str], decimal: str | None) -> str:
    """Guesses the separator from a sample of the lines. A lone column gets a tab."""
    sample = [x.strip(" ")[:20_000] for x in cells.sample(lines, 300)]
    # Keep the lines with digits that are not comments, and hide any separators within quotes.
    sample = [re.sub(r'"[^"]*"', "0", x) for x in sample if re.search(r"\d", x)]
    sample = [x for x in sample if not x.startswith("#")] or ["0"]

    def most_match(pattern: str) -> bool:
        return sum(bool(re.search(pattern, x)) for x in sample) > len(sample) / 2

    for separator in "\t;|":
        if most_match(re.escape(separator)):
            return separator
    if most_match(_LONE_STAMP):
        return "\t"
    if not most_match(",") or (most_match(r"\d +[-+]?\d") and _commas_are_decimal(lines, sample)):
        return " " if most_match(r"\S\s+\S") else "\t"
    # Commas separate the cells, unless every line that starts as a number is one such as 12,5.
    if any(re.match(r"[-+.\d]", x) and not re.fullmatch(r"[-+]?[\d.]+(,\d+)?", x) for x in sample):
        return ","
    # Such lines are one number if the header has one name.
    above = itertools.takewhile(lambda line: not re.match(r"\s*[-+.]?\d", line), lines[:-1])
    header = next((line for line in reversed(list(above)) if line.strip()), "")
    if not most_match(r"^[-+.\d]") or "," in re.sub(r'"[^"]*"', "", header):
        return ","
    if decimal is None and not header:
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
    decimal_count = sum(bool(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", x)) for x in with_commas)
    # The hhmm or the offset that ends a timestamp also looks like the whole part of a number.
    stamp_count = sum(bool(_HHMM_THEN_COMMA.match(line)) for line in sample)
    return 2 * decimal_count > len(with_commas) and stamp_count < 0.95 * len(sample)


class _RowPattern:
    """What a typical row of data looks like, so that data can be told from titles and footers.

    Attributes:
      width: its number of cells.
      is_long: the table has a dozen rows or more with numbers or times.
      kinds: what each cell holds, as `cells.kind` names it.
      key: the column that marks a row as data: the first of times, or else the first of numbers.
    """

    def __init__(self, rows: list[Row]) -> None:
        sample = [x for x in cells.sample(rows, 300) if any(map(cells.is_value, x))]
        if not sample:
            raise InputError("has no rows of numbers")
        self.is_long = len(sample) >= 12
        widths = collections.Counter(map(len, sample))
        # Rows may end in blanks, so a long table has the greatest width that is not rare.
        min_count = max(widths.values()) / (4 if self.is_long else 1)
        self.width = max(width for width, count in widths.items() if count >= min_count)
        self.kinds = []
        for column in zip(*(padded(row, self.width) for row in sample)):
            kinds = collections.Counter(cells.kind(x) for x in column if not cells.is_blank(x))
            # A column's kind is its commonest, and text loses a tie.
            self.kinds.append(max(kinds, key=lambda k: (kinds[k], k != "text"), default="blank"))
        self.key_kind = "time" if "time" in self.kinds else "number"
        if self.key_kind not in self.kinds:
            raise InputError("has no column of numbers")
        self.key = self.kinds.index(self.key_kind)

    def extent(self, rows: list[Row]) -> tuple[int, int]:
        """The positions of the first and the last row of data."""
        places = range(len(rows))
        first = next((i for i in places[:_MAX_SKIPPED] if self._is_data(rows[i])), None)
        last = next((i for i in places[::-1][:_MAX_SKIPPED] if self._is_data(rows[i])), None)
        if first is None or last is None:
            raise InputError(f"has no rows of numbers within {_MAX_SKIPPED} lines of its ends")
        while first and self._may_be_data(rows[first - 1]):
            first -= 1
        # Below a row of names, a row with the right key is data however short it is.
        top = first
        while top and first - top < 6 and self._kinds_of(rows[top - 1])[self.key] == self.key_kind:
            top -= 1
        if top and set(self._kinds_of(rows[top - 1])) == {"text"}:
            first = top
        while last + 1 < len(rows) and self._may_be_data(rows[last + 1]):
            last += 1
        return first, last

    def is_numbered_by(self, row: Row) -> bool:
        """Whether a row is a header that names its columns by numbers, as in "time,101,102"."""
        is_timed = self.kinds[0] == "time" and len(row) == self.width
        return is_timed and all(cells.kind(x) == "number" for x in row[1:])

    def _kinds_of(self, row: Row) -> list[str]:
        return [cells.kind(x) for x in padded(row, self.width)]

    def _is_data(self, row: Row) -> bool:
        """Whether a row is data beyond doubt."""
        kinds = self._kinds_of(row)
        if kinds[self.key] != self.key_kind or not self._may_be_data(row):
            return False
        if self.key_kind == "time":
            return len(row) > 1 or self.width == 1
        return ("text", "number") not in zip(kinds, self.kinds)  # no text where a number belongs

    def _may_be_data(self, row: Row) -> bool:
        """Whether a row next to the data is also data, though some cells are blank or broken."""
        is_summary = _TOTAL.match(row[0]) or (self.is_long and _STATISTIC.fullmatch(row[0]))
        if is_summary or (self.width > 1 and _is_rule(row)):
            return False
        kinds, full = self._kinds_of(row), padded(row, self.width)
        value_kinds = {kind for kind, usual in zip(kinds, self.kinds) if usual == "number"}
        if self.key_kind == "time":
            # A stamp may be one that is not understood, such as one with a foreign month.
            is_odd_stamp = full[self.key][:1].isdigit() and len(row) == self.width
            return kinds[self.key] == "time" or (is_odd_stamp and value_kinds == {"number"})
        if 2 * len(row) < self.width:
            return False
        if kinds[self.key] == "number" or any(map(_BROKEN.fullmatch, row)):
            return True
        # The key has no number: accept numbers among blanks, or marks such as "NA" in a full row.
        return value_kinds == {"number", "blank"} or (value_kinds == {"blank"} and all(full))


def _is_rule(row: Row) -> bool:
    """Whether a row is only a ruled line, such as dashes under the names."""
    return bool(_RULE.fullmatch("".join(row)[:20_000]) and max(map(len, row)) > 2)


def _is_remark(row: Row) -> bool:
    """Whether a row starts with "#", and not because its first cell is like "#N/A" or "#DIV/0!"."""
    return row[0].startswith("#") and not (_BROKEN.fullmatch(row[0]) or cells.is_blank(row[0]))


def _starts_with_codes(rows: list[Row]) -> bool:
    """Whether the first row is a header made of whole numbers, such as a station's codes.

    It is if its first cell is far from the rising column below it, or if it counts 0, 1, 2.
    """
    first = rows[0]
    if len(rows) <= 12 or len(first) < 2 or not all(map(str.isdecimal, first)):
        return False
    below = cells.numeric(pd.Series([row[0] for row in rows[1:]], dtype=object))
    is_apart = abs(float(first[0]) - below[0]) > 10 * (below.max() - below.min() + 1)
    is_counted = first == [str(i) for i in range(len(first))]  # pandas' default names
    return (is_apart and (below.diff() < 0).mean() < 0.01) or (is_counted and len(first) > 2)


def _headers(above: list[Row], width: int, unnamed_first: bool, spaced: bool) -> list[Row]:
    """The rows of names and units that stand directly above the data, from the nearest up.

    `unnamed_first` lets the first column lack a name. `spaced` says that spaces separate the cells.
    """
    headers: list[Row] = []
    for row in above[::-1][:4]:
        row = row[1:] if spaced and row[0] == "#" else row
        text_count = sum(cells.kind(x) == "text" for x in row)
        is_sparse = 2 * sum(map(cells.is_blank, padded(row, width))) > width and len(row) > 1
        if not headers and is_sparse and not any(map(cells.is_value, row)):
            continue  # a row of units, most of them left out
        one_short = not headers and len(row) == width - 1 and text_count == len(row) > 1
        if one_short and unnamed_first:
            row = ["", *row]
        # Names with spaces in them cannot be matched to columns that spaces separate.
        fits = len(row) == width if spaced else len(row) >= width or one_short
        if not (fits and text_count) or (headers and len(row) != len(headers[0])):
            break
        headers.append(row)
    return headers
