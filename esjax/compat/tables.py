"""The tables of formats 1 to 3, as they are read into DataFrames."""

import contextlib
import csv
from pathlib import Path
from typing import TYPE_CHECKING

from esjax.scenario import sweeping

if TYPE_CHECKING:
    from pandas import DataFrame


def labels(summary: Path) -> list[str]:
    """The swept columns that are text though they read as numbers, as "007" does."""
    header, *rows = csv.reader(summary.read_text("utf-8").splitlines())
    swept = range(header.index("point") + 1, header.index("seeds"))
    return [header[column] for column in swept if any(_is_label(row[column]) for row in rows)]


def _is_label(cell: str) -> bool:
    with contextlib.suppress(ValueError):
        return cell not in (f"{float(cell):.8g}", f"{float(cell):.0f}")
    return False


def upgrade(tables: dict[str, "DataFrame"], keys: list[str]) -> list[str]:
    """Drops the repeats of a method for each setting of another, and names the exact optima."""
    names = list(tables["summary.csv"]["policy"].unique())
    owners = {key: sweeping.owner(key, names) for key in keys}
    for table in tables.values():
        for key in (x for x in keys if owners[x] is not None and x in table):
            table[key] = table[key].where(table["policy"] == owners[key])
    firsts = tables["summary.csv"].drop_duplicates(["policy", *keys]).set_index(["policy", "point"])
    for name, table in tables.items():
        is_first = table.set_index(["policy", "point"]).index.isin(firsts.index)
        tables[name] = table[is_first].reset_index(drop=True)
    # An optimum is not trained, and has no gap.
    summary, runs = tables["summary.csv"], tables["results.csv"]
    gapless = summary["policy"][summary["gap_percent"] == 0] if "gap_percent" in summary else ()
    return sorted({*gapless} - {*runs["policy"][runs["steps"] > 0]})
