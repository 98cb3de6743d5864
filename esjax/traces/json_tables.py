"""Finding the table in a JSON document, and the metadata around it."""

import itertools
import json
from collections.abc import Iterator
from typing import Any

from esjax.extras import require
from esjax.traces.layout import check_cells

_MAX_DEPTH = 12  # a part may be searched twice at each level, so the time doubles with the depth
_MAX_LEGEND = 2000  # lines


def parse(content: str) -> Any:
    """The document in a JSON text. JSON Lines become a list of their records."""
    try:
        document = json.loads(content)
    except json.JSONDecodeError as error:
        if not error.msg.startswith("Extra data"):
            raise
        document = [json.loads(line) for line in content.split("\n") if line.strip()]
    if "\\ud" in content.lower():  # half a surrogate pair is legal JSON, but is not text
        json.dumps(document, ensure_ascii=False).encode()
    return document


def legend(document: Any) -> list[str]:
    """The values beside the table, as lines such as "inputs.location.latitude: 45.0"."""
    lines = []
    document = document[0] if isinstance(document, list) and len(document) == 1 else document
    for path, value in _leaves(document):
        values = value if isinstance(value, list) else [value]
        is_short = len(values) <= 3 and not any(isinstance(x, list | dict) for x in values)
        if is_short and not path.rpartition(".")[2][:1].isdigit():  # a time is the key of a reading
            lines.append(f"{path}: {' '.join(map(str, values))}")
    return lines[:_MAX_LEGEND]


def longest_table(node: Any, name: str = "value", depth: int = 0) -> Any:
    """The longest table in a part of a document, as a DataFrame. `name` is that part's key."""
    pandas = require("pandas", "traces")
    if not node or not isinstance(node, list | dict) or depth > _MAX_DEPTH:
        return pandas.DataFrame()
    if isinstance(node, list):
        return _list_table(node, name, depth + 1)
    if isinstance(node.get("columns"), list) and (data := node.get("data") or node.get("values")):
        check_cells(len(data), max(len(node["columns"]), *map(_width, data)))
        frame = pandas.DataFrame(data, node.get("index"), node["columns"], dtype=object)
        return frame.rename(columns=str)
    is_keyed_by_time = len(node) > 1 and all(key[:1].isdigit() for key in node)
    if is_keyed_by_time and len(longest_table(next(iter(node.values())), name, depth + 1)) < 9:
        return _list_table(list(node.values()), name, depth + 1).set_axis(list(node))
    nested = {key: child for key, child in node.items() if isinstance(child, list | dict)}
    check_cells(1, len(nested))
    parts = {key: longest_table(child, key, depth + 1) for key, child in nested.items()}
    longest = max(parts.values(), key=len, default=pandas.DataFrame())
    if longest.shape[1] == 1:  # each column is an array of its own
        return pandas.concat([x for x in parts.values() if x.shape == longest.shape], axis=1)
    alike = {key: node[key] for key, part in parts.items() if list(part) == list(longest)}
    return _stacked(alike, name, depth + 1) if len(alike) > 1 and len(longest) else longest


def _list_table(node: list[Any], name: str, depth: int) -> Any:
    """The table in a list of values, of rows, of records, or of several series."""
    pandas, first = require("pandas", "traces"), node[0]
    if not isinstance(first, list | dict):
        return pandas.DataFrame({name: node}, dtype=object)
    if isinstance(first, list) and not any(isinstance(x, list | dict) for x in first):
        check_cells(len(node), max(map(_width, node)))
        return pandas.DataFrame(itertools.zip_longest(*node), dtype=object).T
    # A record may hold a short list, such as its coordinates, and still be one row.
    if isinstance(first, list) or len(longest_table(first, name, depth)) > min(len(node), 8):
        return _stacked(dict(enumerate(node)), name, depth)
    check_cells(len(node), len({path for record in node for path, _ in _leaves(record)}))
    return pandas.json_normalize(node)


def _stacked(nodes: dict[Any, Any], name: str, depth: int) -> Any:
    """Several series as one table. Their labels become columns, so that `where` can choose one."""
    frames = []
    for key, node in nodes.items():
        frame = longest_table(node, name, depth)
        own = node.items() if isinstance(node, dict) else ()
        labels = {k: x for k, x in own if isinstance(x, str) and k not in frame}
        if len(nodes) > 1:
            labels |= {} if labels and isinstance(key, int) else {"series": key}
            check_cells(len(frame), len(labels))
            frame = frame.rename(columns=str).assign(**labels)
        frames.append(frame)
    check_cells(sum(map(len, frames)), len(set(itertools.chain(*frames))))
    pandas = require("pandas", "traces")
    return pandas.concat(frames, ignore_index=isinstance(frames[0].index, pandas.RangeIndex))


def _width(row: Any) -> int:
    return len(row) if isinstance(row, list | dict | str) else 1


def _leaves(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each value in nested objects, with its keys joined by dots. Lists are not entered."""
    if isinstance(node, dict):
        for key, child in node.items():
            yield from _leaves(child, f"{path}.{key}"[-200:] if path else key)
    else:
        yield path, node
