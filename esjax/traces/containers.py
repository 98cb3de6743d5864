"""From text, JSON, xlsx, parquet or a pandas object to one table of text."""

import contextlib
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.traces import layout, text, unpacking
from esjax.traces.layout import RawTable

MAX_BYTES = 2**27
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"]|[-\d.]+\s*,[^\]]*\]\s*$))')


def open_table(
    source: Any, decimal: str | None, encoding: str | None, column: Any
) -> tuple[RawTable, list[str]]:
    """The table in a file or a pandas object, and what was doubtful in opening it."""
    pandas = require("pandas", "traces")
    if isinstance(source, pandas.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if isinstance(source, pandas.DataFrame):
        return _table(source), []
    raw = unpacking.read_bytes(Path(source), MAX_BYTES)
    if raw.startswith(b"PAR1"):
        return _table(_parquet(raw)), []
    if raw.startswith(unpacking.ZIP):
        return _workbook(raw, decimal)
    content, guess = text.decode(raw, encoding, str(column))
    doubts = [f"the text is taken to be {guess}; if its names look wrong, set encoding"]
    doubts *= bool(guess) and not (guess == text.WESTERN and text.is_western(content[:100_000]))
    if _JSON.match(content):
        return _json(content, decimal), doubts
    return layout.find_table(content, decimal), doubts


@contextlib.contextmanager
def _damage(form: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # these readers have no error of their own
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"is {form} that cannot be read: {reason}") from None


def _table(frame: Any) -> RawTable:
    """A frame that has names of its own. Its index, unless it only counts, is a column too."""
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


def _sheet(frame: Any, decimal: str | None) -> RawTable:
    """A grid with no names of its own, which may have titles and footers as a text file may."""
    layout.check_cells(*frame.shape)
    frame = frame.map(lambda cell: " ".join(cell.split()) if isinstance(cell, str) else cell)
    content = frame.to_csv(header=False, index=False, lineterminator="\n")
    return layout.find_table(content, decimal, separator=",")


def _parquet(raw: bytes) -> Any:
    parquet = require("pyarrow.parquet", "traces")
    with _damage("a parquet file"):
        about = parquet.read_metadata(io.BytesIO(raw))
        layout.check_cells(about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        unpacking.check_size(sum(group.total_byte_size for group in groups), MAX_BYTES)
        return require("pandas", "traces").read_parquet(io.BytesIO(raw))


def _workbook(raw: bytes, decimal: str | None) -> tuple[RawTable, list[str]]:
    pandas, _ = require("pandas", "traces"), require("openpyxl", "traces")
    with _damage("an xlsx workbook"):
        options = {"sheet_name": None, "header": None, "dtype": object, "keep_default_na": False}
        sheets = pandas.read_excel(io.BytesIO(raw), engine="openpyxl", **options)
        name, *others = sorted(sheets, key=lambda name: -len(sheets[name]))
    rivals = [other for other in others if 4 * len(sheets[other]) > len(sheets[name])]
    doubts = [
        f"only the sheet {name!r} is read; save {other!r} apart to use it" for other in rivals
    ]
    return _sheet(sheets[name], decimal), doubts[:3]


def _json(content: str, decimal: str | None) -> RawTable:
    with _damage("JSON"):
        try:
            document = json.loads(content)
        except json.JSONDecodeError as error:
            if not error.msg.startswith("Extra data"):
                raise
            document = [json.loads(line) for line in content.split("\n") if line.strip()]
        frame = _frame(document, "value")
    if not len(frame):
        raise InputError("is JSON with no list of readings in it")
    is_grid = not any(isinstance(name, str) for name in frame.columns)
    return _sheet(frame, decimal) if is_grid else _table(frame)


def _frame(node: Any, name: str) -> Any:
    """The longest table in a part of a JSON document, which is under the key `name`."""
    pandas = require("pandas", "traces")
    if not node or not isinstance(node, list | dict):
        return pandas.DataFrame()
    if isinstance(node, list):
        if not isinstance(node[0], list | dict):
            return pandas.DataFrame({name: node}, dtype=object)
        if isinstance(node[0], list) and not any(isinstance(x, list | dict) for x in node[0]):
            return pandas.DataFrame(node, dtype=object)
        # A record may hold a short list, such as its coordinates, and still be one row.
        if isinstance(node[0], list) or len(_frame(node[0], name)) > min(len(node), 8):
            return _stacked(dict(enumerate(node)), name)
        return pandas.json_normalize(node)
    if isinstance(node.get("columns"), list) and (data := node.get("data") or node.get("values")):
        frame = pandas.DataFrame(data, node.get("index"), node["columns"], dtype=object)
        return frame.rename(columns=str)
    first = next(iter(node.values()))
    if len(node) > 1 and all(key[:1].isdigit() for key in node) and len(_frame(first, name)) < 9:
        return _frame(list(node.values()), name).set_axis(list(node))  # keyed by time
    parts = {key: _frame(child, key) for key, child in node.items()}
    longest = max(parts.values(), key=len)
    if longest.shape[1] == 1:  # an array for each column
        arrays = [part for part in parts.values() if part.shape == longest.shape]
        return pandas.concat(arrays, axis=1)
    alike = [key for key, part in parts.items() if list(part) == list(longest)]
    return (
        _stacked({key: node[key] for key in alike}, name) if alike[1:] and len(longest) else longest
    )


def _stacked(nodes: dict[Any, Any], name: str) -> Any:
    """Several series as one table, with what tells them apart in columns for `where`."""
    frames = []
    for key, node in nodes.items():
        frame = _frame(node, name)
        own = node.items() if isinstance(node, dict) else ()
        labels = {k: x for k, x in own if isinstance(x, str) and k not in frame}
        if len(nodes) > 1:
            labels |= {} if labels and isinstance(key, int) else {"series": key}
            frame = frame.rename(columns=str).assign(**labels)
        frames.append(frame)
    pandas = require("pandas", "traces")
    return pandas.concat(frames, ignore_index=isinstance(frames[0].index, pandas.RangeIndex))
