"""Finding the table in a delimited file, among titles, metadata and footers."""

import collections
import io
import re
from typing import Any, NamedTuple

from esjax.extras import require
from esjax.model.checks import InputError
from esjax.traces import cells

MAX_COLUMNS = 2000
_MAX_CELLS = 20_000_000
_MAX_SKIPPED = 5000  # lines above or below the table
_SPACES = r"\s+"
_BROKEN = re.compile(r"#[A-Z/0]+[!?]|[-+]?inf(inity)?|err|overflow|ovf", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|avg|min|max|count)\b", re.IGNORECASE)


class Table(NamedTuple):
    """A file's data rows, as text."""

    rows: Any  # a DataFrame whose index is the line number and whose columns count from 0
    headers: list[list[str]]  # rows of names and units, from the nearest upwards
    above: list[list[str]]  # every line before the data
    separator: str
    skipped: int  # lines that are neither data nor the nearest header


def find_table(text: str, decimal: str | None) -> Table:
    """The largest regular table in the text."""
    lines = text.rstrip("\n").split("\n", _MAX_CELLS // 2)
    separator = _separator(lines, decimal)
    grid = _grid(lines, separator)
    if grid.empty:
        raise InputError("has no rows of numbers")
    pattern = _Pattern(grid.iloc[:: max(1, len(grid) // 300)].to_numpy().tolist())

    def first_data(places: range) -> int:
        for place in places[:_MAX_SKIPPED]:
            if pattern.fits(grid.iloc[place].tolist()):
                return place
        raise InputError(f"has no rows of numbers within {_MAX_SKIPPED} lines of its start and end")

    first, last = first_data(range(len(grid))), first_data(range(len(grid))[::-1])
    while first and pattern.is_gap(grid.iloc[first - 1].tolist()):
        first -= 1
    while last + 1 < len(grid) and pattern.is_gap(grid.iloc[last + 1].tolist()):
        last += 1
    rows, above = grid.iloc[first : last + 1], grid.iloc[:first].to_numpy().tolist()
    if rows.apply(lambda column: column.str.contains("\n.*\n|\n.*[0-9]")).to_numpy().any():
        raise InputError("has a quotation mark that is not closed on its line; remove it")

    headers = _headers(above, pattern.width)
    remarks = rows[0].str.startswith("#") & ~rows[0].str.fullmatch(_BROKEN)
    keep = ~remarks | rows[0].map(cells.is_blank)
    for header in headers:  # loggers repeat their header when they restart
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
        raise InputError(
            f"line {short.idxmax()} is short, and spaces do not show which cell is blank; "
            "put NA in blank cells"
        )
    skipped = len(lines) - len(rows) - bool(headers)
    return Table(rows.iloc[:, :width], headers, above, separator, skipped)


def _separator(lines: list[str], decimal: str | None) -> str:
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
    spaced = common(r"\d +[-+]?\d") and not common(r",\s|[^\d],|,[^\d]|[:/]\d+,|\d-\d+,|\.\d+,")
    if spaced or not common(","):
        return _SPACES if common(r"\S\s+\S") else "\t"
    # Lines such as 12,5 are one number if the header has one name.
    if any(re.match(r"[-+.\d]", x) and not re.fullmatch(r"[-+]?[\d.]+(,\d+)?", x) for x in sample):
        return ","
    start = next(
        i for i, x in enumerate(lines) if re.match(r"\s*[-+.]?\d", x) or i == len(lines) - 1
    )
    header = next((x for x in reversed(lines[:start]) if x.strip()), None)
    if not common(r"^[-+.\d]") or "," in re.sub(r'"[^"]*"', "", header or ""):
        return ","
    if decimal is None and header is None:
        raise InputError(
            f"lines such as {sample[0][:40]!r} may be one number or two columns; "
            "set decimal to ',' for one or to '.' for two"
        )
    return "," if decimal == "." else "\t"


def _grid(lines: list[str], separator: str) -> Any:
    """Every line that is not empty, cut into cells."""
    pandas = require("pandas", "traces")
    counts = (len(x.split()) if separator == _SPACES else x.count(separator) + 1 for x in lines)
    width = max(1, *counts)
    if width > MAX_COLUMNS or width * len(lines) > _MAX_CELLS:
        raise InputError(
            f"has {len(lines)} lines of up to {width} cells, and the limits are {MAX_COLUMNS} "
            f"columns and {_MAX_CELLS:,} cells; keep only the columns that you need"
        )
    # In a lone column, this is how a spreadsheet writes a blank cell.
    text = "\n".join("NA" if x == '""' else x for x in lines) + "\n"
    options = {"header": None, "dtype": object, "na_filter": False, "skip_blank_lines": False}
    try:
        grid = pandas.read_csv(
            io.StringIO(text), sep=separator, names=range(width), skipinitialspace=True, **options
        )
    except ValueError:
        grid = []
    if len(grid) < max(1, len(lines) - 5):
        raise InputError("has no rows, or a quotation mark that is not closed on its line")
    grid = grid.map(str.strip).astype(object)
    grid.index += 1
    return grid[(grid != "").any(axis=1)]


class _Pattern:
    """What most rows look like."""

    def __init__(self, sample: list[list[str]]) -> None:
        sample = [row for row in sample if any(cells.kind(x) in cells.VALUES for x in row)]
        if not sample:
            raise InputError("has no rows of numbers")
        widths = collections.Counter(len(_trimmed(row)) for row in sample)
        self.width = max(w for w, count in widths.items() if 4 * count >= max(widths.values()))
        if len(sample) < 12:  # too few for a stray line to be rare
            self.width = max(widths, key=lambda w: (widths[w], w))
        self.kinds = []
        for column in zip(*sample):
            kinds = collections.Counter(cells.kind(x) for x in column if not cells.is_blank(x))
            self.kinds.append(max(kinds, key=lambda k: (kinds[k], k != "text"), default="blank"))
        self.width = min(self.width, len(self.kinds))
        valued = [i for i, kind in enumerate(self.kinds[: self.width]) if kind in cells.VALUES]
        if not valued:
            raise InputError("has no column of numbers")
        self.key = next((i for i in valued if self.kinds[i] == "time"), valued[0])

    def fits(self, row: list[str]) -> bool:
        """Whether a row is data."""
        found = [cells.kind(x) for x in row]
        if _TOTAL.match(row[0]) or found[self.key] != self.kinds[self.key]:
            return False
        if found[self.key] == "time":
            return len(_trimmed(row)) > 1 or self.width <= 2
        wrong = any(a == "text" and b == "number" for a, b in zip(found, self.kinds))
        return not wrong and 2 * len(_trimmed(row)) >= self.width

    def is_gap(self, row: list[str]) -> bool:
        """Whether a row next to the data is a reading that is missing or broken."""
        if self.kinds[self.key] == "number" and any(map(_BROKEN.fullmatch, row)):
            return True
        others = (cells.kind(x) in ("blank", kind) for x, kind in zip(row, self.kinds))
        marked = cells.is_blank(row[self.key]) and self.kinds[self.key] == "number"
        full = len(_trimmed(row)) == self.width or self.kinds[0] == "text"
        return marked and all(others) and not _TOTAL.match(row[0]) and full and row[self.key] != ""


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((i + 1 for i, cell in enumerate(row) if cell), default=0)]


def _headers(above: list[list[str]], width: int) -> list[list[str]]:
    headers: list[list[str]] = []
    for row in map(_trimmed, above[::-1][:4]):
        texts = sum(cells.kind(x) == "text" for x in row)
        blanks = sum(map(cells.is_blank, row[:width])) + max(width - len(row), 0)
        has_values = any(cells.kind(x) in cells.VALUES for x in row)
        if not headers and not has_values and 2 * blanks > width and len(row) > 1:
            continue  # a row of units, most of them left out
        if not headers and len(row) == width - 1 and row[0] and texts > 1:
            row = ["", *row]  # R leaves out the name of the row labels
        if len(row) < width or not texts or (headers and len(row) != len(headers[0])):
            break
        headers.append(row)
    return headers
