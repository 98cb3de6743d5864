"""Opening delimited text, JSON, xlsx, parquet or a pandas object as one table of text."""

import io
import itertools
import json
import operator
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.traces import text
from esjax.traces.parsing.layout import (
    RawTable,
    Row,
    check_cells,
    find_table,
    table_in_text,
    trimmed,
)

MAX_BYTES = 2**27
_MAX_EMPTY_ROWS = 100
_MAX_DEPTH = 12  # of JSON; a part may be searched twice at each level, so the time doubles
_MAX_LEGEND = 2000  # lines
_MAX_PATH = 200  # characters in the dotted keys of a JSON value
# The start of an object or of an array of arrays, objects or strings, or a whole "[1, 2, 3]".
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"]|[-\d.]+\s*,[^\]]*\]\s*$))')


def open_table(
    source: Path | pd.Series | pd.DataFrame, encoding: str | None, decimal: str | None
) -> RawTable:
    """The table in a file or a pandas object."""
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    raw = text.read_bytes(source, MAX_BYTES)
    if raw.startswith(b"PAR1"):  # the mark of parquet
        return _from_frame(_parquet(raw))
    if raw.startswith(text.ZIP):
        return _workbook(raw)
    content, guess = text.decode(raw, encoding)
    table = _json(content) if _JSON.match(content) else table_in_text(content, decimal)
    doubt = f"the text is taken to be {guess}; if its names look wrong, set encoding"
    return table if guess in (None, text.WESTERN) else table._replace(doubts=[doubt])


def _from_frame(frame: pd.DataFrame) -> RawTable:
    """The table of a DataFrame with named columns. An index of times or labels is a column too."""
    if frame.empty:
        raise InputError("has no rows of numbers")
    check_cells(*frame.shape)
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    names, columns = list(map(str, frame.columns)), {}
    for i, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "m":  # timedelta
            names[i], column = "elapsed [s]", column.dt.total_seconds()
        elif isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        elif column.dtype.kind == "b":
            column = column.astype(float)
        columns[i] = np.where(column.notna(), column.astype(str).astype(object), "")
    rows = pd.DataFrame(columns, index=range(1, len(frame) + 1), dtype=object)
    return RawTable(rows, headers=[names], above=[names])


def _as_text(values: Iterable[object]) -> Row:
    """A row of a sheet or of a JSON array, as it would be read from delimited text."""
    return trimmed("" if x is None else " ".join(str(x).split()) for x in values)


def _parquet(raw: bytes) -> pd.DataFrame:
    """The table in a parquet file, whose stated size is checked before it is unpacked."""
    parquet = require("pyarrow.parquet", "traces")
    with text.refusing_damage("a parquet file that cannot be read"):
        metadata = parquet.read_metadata(io.BytesIO(raw))
        check_cells(metadata.num_rows, metadata.num_columns)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        text.check_size(sum(group.total_byte_size for group in groups), MAX_BYTES)
        return pd.read_parquet(io.BytesIO(raw))


def _workbook(raw: bytes) -> RawTable:
    """The table on the longest sheet, with a doubt for each other sheet that may hold data."""
    openpyxl = require("openpyxl", "traces")
    with text.refusing_damage("an xlsx workbook that cannot be read"):
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = {sheet.title: _sheet_rows(sheet) for sheet in book.worksheets}
        name, *others = sorted(sheets, key=lambda name: -len(sheets[name]))
    rivals = [other for other in others if 4 * len(sheets[other]) > len(sheets[name])]
    doubts = [f"only the sheet {name!r} is read; save {x!r} apart to use it" for x in rivals[:3]]
    return find_table(sheets[name])._replace(doubts=doubts)


def _sheet_rows(sheet: Any) -> list[Row]:
    """The cells of a sheet, read a row at a time so that the limits apply before memory is used.

    One stray cell can make a sheet a million rows long, so long runs of empty rows are shortened.
    """
    sheet.reset_dimensions()  # otherwise every row is padded to the size that the sheet claims
    rows: list[Row] = []
    width = empty_run = 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        check_cells(number, 1)
        row = _as_text(None if x.data_type == "e" else x.value for x in cells)  # as in #DIV/0!
        empty_run = 0 if row else empty_run + 1
        if empty_run <= _MAX_EMPTY_ROWS:
            rows.append(row)
            width = max(width, len(row))
            check_cells(len(rows), width)
    return rows[: len(rows) - min(empty_run, _MAX_EMPTY_ROWS)]


def _json(content: str) -> RawTable:
    """The longest table in a JSON document, or the records of JSON Lines."""
    with text.refusing_damage("JSON that cannot be read"):
        try:
            document = json.loads(content)
        except json.JSONDecodeError as error:
            if not error.msg.startswith("Extra data"):
                raise
            document = [json.loads(line) for line in content.split("\n") if line.strip()]
        if "\\ud" in content.lower():  # half a surrogate pair is legal JSON, but is not text
            json.dumps(document, ensure_ascii=False).encode()  # raises on one
        frame, legend = _longest_table(document), _legend(document)
    if not len(frame):
        raise InputError("is JSON with no list of readings in it")
    if any(isinstance(name, str) for name in frame.columns):
        return _from_frame(frame)._replace(legend=legend)
    rows = map(_as_text, frame.to_numpy())  # bare arrays may have titles and names, as a sheet may
    return find_table(list(rows))._replace(legend=legend)


def _legend(document: Any) -> list[str]:
    """The values beside the table, as lines such as "inputs.location.latitude: 45.0"."""
    lines = []
    document = document[0] if isinstance(document, list) and len(document) == 1 else document
    for path, value in _leaves(document):
        values = value if isinstance(value, list) else [value]
        is_short = len(values) <= 3 and not any(isinstance(x, list | dict) for x in values)
        if is_short and not path.rpartition(".")[2][:1].isdigit():  # a time is the key of a reading
            lines.append(f"{path}: {' '.join(map(str, values))}")
    return lines[:_MAX_LEGEND]


def _longest_table(node: Any, name: str = "value", depth: int = 0) -> pd.DataFrame:
    """The longest table in a part of a document, as a DataFrame. `name` is that part's key."""
    if not node or not isinstance(node, list | dict) or depth > _MAX_DEPTH:
        return pd.DataFrame()
    if isinstance(node, list):
        return _list_table(node, name, depth + 1)
    # Names beside rows, as in {"columns": ["t", "ghi"], "data": [[0, 5], [1, 7]]}.
    if isinstance(node.get("columns"), list) and (data := node.get("data") or node.get("values")):
        check_cells(len(data), max(len(node["columns"]), *map(operator.length_hint, data)))
        frame = pd.DataFrame(data, node.get("index"), node["columns"], dtype=object)
        return frame.rename(columns=str)
    # Records by time, as in {"2024-05-01": {"ghi": 5}, ...}, unless each holds a table of its own.
    is_keyed_by_time = len(node) > 1 and all(key[:1].isdigit() for key in node)
    if is_keyed_by_time and len(_longest_table(next(iter(node.values())), name, depth + 1)) < 9:
        return _list_table(list(node.values()), name, depth + 1).set_axis(list(node))
    nested = {key: child for key, child in node.items() if isinstance(child, list | dict)}
    check_cells(1, len(nested))
    parts = {key: _longest_table(child, key, depth + 1) for key, child in nested.items()}
    longest = max(parts.values(), key=len, default=pd.DataFrame())
    if longest.shape[1] == 1:  # each column is an array of its own
        return pd.concat([x for x in parts.values() if x.shape == longest.shape], axis=1)
    # Parts with the same columns are several series, as of one sensor each.
    series = {key: node[key] for key, part in parts.items() if list(part) == list(longest)}
    return _stacked(series, name, depth + 1) if len(series) > 1 and len(longest) else longest


def _list_table(node: list[Any], name: str, depth: int) -> pd.DataFrame:
    """The table in a list of values, of rows, of records, or of several series."""
    first = node[0]
    if not isinstance(first, list | dict):
        return pd.DataFrame({name: node}, dtype=object)
    if isinstance(first, list) and not any(isinstance(x, list | dict) for x in first):
        check_cells(len(node), max(map(operator.length_hint, node)))
        return pd.DataFrame(itertools.zip_longest(*node), dtype=object).T
    # A record may hold a short list, such as its coordinates, and still be one row.
    if isinstance(first, list) or len(_longest_table(first, name, depth)) > min(len(node), 8):
        return _stacked(dict(enumerate(node)), name, depth)
    check_cells(len(node), len({path for record in node for path, _ in _leaves(record)}))
    return pd.json_normalize(node)


def _stacked(nodes: dict[Any, Any], name: str, depth: int) -> pd.DataFrame:
    """Several series as one table. Their labels become columns, so that `where` can choose one."""
    frames = []
    for key, node in nodes.items():
        frame = _longest_table(node, name, depth)
        fields = node.items() if isinstance(node, dict) else ()
        labels = {k: x for k, x in fields if isinstance(x, str) and k not in frame}
        if len(nodes) > 1:  # label each by its text fields and key, or else by its position
            if isinstance(key, str) or not labels:
                labels["series"] = key
            check_cells(len(frame), len(labels))
            frame = frame.rename(columns=str).assign(**labels)
        frames.append(frame)
    check_cells(sum(map(len, frames)), len(set(itertools.chain(*frames))))
    return pd.concat(frames, ignore_index=isinstance(frames[0].index, pd.RangeIndex))


def _leaves(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each value in nested objects, with its path: {"a": {"b": [1]}} gives ("a.b", [1]).

    `path` is that of `node`. A path that is too long keeps its end. Lists are not entered.
    """
    if isinstance(node, dict):
        for key, child in node.items():
            yield from _leaves(child, f"{path}.{key}"[-_MAX_PATH:] if path else key)
    else:
        yield path, node
