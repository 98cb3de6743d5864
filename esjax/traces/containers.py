"""Opening delimited text, JSON, xlsx, parquet or a pandas object as one table of text."""

import io
import itertools
import re
from pathlib import Path
from typing import Any

from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.traces import json_tables, layout, text, unpacking
from esjax.traces.layout import RawTable

MAX_BYTES = 2**27
_MAX_EMPTY_ROWS = 100
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"]|[-\d.]+\s*,[^\]]*\]\s*$))')


def open_table(
    source: Any, decimal: str | None, encoding: str | None, column: Any
) -> tuple[RawTable, list[str]]:
    """The table in a file or a pandas object, and any doubts about how it was opened.

    `column` is the name that the user asked for, which helps to choose among text encodings.
    """
    pandas = require("pandas", "traces")
    if isinstance(source, pandas.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if isinstance(source, pandas.DataFrame):
        return _from_frame(source), []
    raw = unpacking.read_bytes(Path(source), MAX_BYTES)
    if raw.startswith(b"PAR1"):
        return _from_frame(_parquet(raw)), []
    if raw.startswith(unpacking.ZIP):
        return _workbook(raw, decimal)
    content, guess = text.decode(raw, encoding, str(column))
    doubts = [f"the text is taken to be {guess}; if its names look wrong, set encoding"]
    doubts *= bool(guess) and not (guess == text.WESTERN and text.is_western(content[:100_000]))
    if _JSON.match(content):
        return _json(content, decimal), doubts
    return layout.find_table(content, decimal), doubts


def _from_frame(frame: Any) -> RawTable:
    """The table of a DataFrame with named columns. An index of times or labels is a column too."""
    pandas = require("pandas", "traces")
    if frame.empty:
        raise InputError("has no rows of numbers")
    layout.check_cells(*frame.shape)
    if not isinstance(frame.index, pandas.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    names, columns = [], []
    for name, column in frame.items():
        if column.dtype.kind == "m":
            name, column = "elapsed [s]", column.dt.total_seconds()
        elif isinstance(column.dtype, pandas.PeriodDtype):
            column = column.dt.start_time
        elif column.dtype.kind == "b":
            column = column.astype(float)
        names.append(str(name))
        columns.append(column.astype(str).astype(object).where(column.notna(), "").to_numpy())
    rows = pandas.DataFrame(dict(enumerate(columns)), range(1, len(frame) + 1), dtype=object)
    return RawTable(rows, [names], [names], ",", 0)


def _from_grid(frame: Any, decimal: str | None) -> RawTable:
    """The table in a grid of cells, which may have titles and footers as a text file may."""
    layout.check_cells(*frame.shape)
    frame = frame.map(lambda cell: " ".join(cell.split()) if isinstance(cell, str) else cell)
    content = frame.to_csv(header=False, index=False, lineterminator="\n")
    return layout.find_table(content, decimal, separator=",")


def _parquet(raw: bytes) -> Any:
    parquet = require("pyarrow.parquet", "traces")
    with unpacking.refusing_damage("a parquet file that cannot be read"):
        about = parquet.read_metadata(io.BytesIO(raw))
        layout.check_cells(about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        unpacking.check_size(sum(group.total_byte_size for group in groups), MAX_BYTES)
        return require("pandas", "traces").read_parquet(io.BytesIO(raw))


def _workbook(raw: bytes, decimal: str | None) -> tuple[RawTable, list[str]]:
    """The table on the longest sheet, with a doubt for each other sheet that may hold data."""
    pandas, openpyxl = require("pandas", "traces"), require("openpyxl", "traces")
    with unpacking.refusing_damage("an xlsx workbook that cannot be read"):
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = {sheet.title: _sheet_rows(sheet) for sheet in book.worksheets}
        name, *others = sorted(sheets, key=lambda name: -len(sheets[name]))
    rivals = [other for other in others if 4 * len(sheets[other]) > len(sheets[name])]
    doubts = [
        f"only the sheet {name!r} is read; save {other!r} apart to use it" for other in rivals
    ]
    grid = pandas.DataFrame(itertools.zip_longest(*sheets[name]), dtype=object).T
    return _from_grid(grid.where(grid.notna(), ""), decimal), doubts[:3]


def _sheet_rows(sheet: Any) -> list[list[Any]]:
    """The cells of a sheet, read a row at a time so that the limits apply before memory is used.

    One stray cell can make a sheet a million rows long, so long runs of empty rows are shortened.
    """
    sheet.reset_dimensions()  # otherwise every row is padded to the size that the sheet claims
    rows: list[list[Any]] = []
    width = empty = 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        layout.check_cells(number, 1)
        row = [None if cell.data_type == "e" else cell.value for cell in cells]  # as in #DIV/0!
        while row and row[-1] in (None, ""):
            row.pop()
        if row:
            rows += [*[[]] * min(empty, _MAX_EMPTY_ROWS), row]
            width = max(width, len(row))
            layout.check_cells(len(rows), width)
        empty = 0 if row else empty + 1
    return rows


def _json(content: str, decimal: str | None) -> RawTable:
    with unpacking.refusing_damage("JSON that cannot be read"):
        document = json_tables.parse(content)
        frame, legend = json_tables.longest_table(document), json_tables.legend(document)
    if not len(frame):
        raise InputError("is JSON with no list of readings in it")
    is_grid = not any(isinstance(name, str) for name in frame.columns)
    return (_from_grid(frame, decimal) if is_grid else _from_frame(frame))._replace(legend=legend)
