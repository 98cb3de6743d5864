"""A study's table in LaTeX."""

import math
import re
from collections.abc import Sequence

from esjax.runs.report import tuning
from esjax.runs.report.sweep_layout import Row, SweepLayout, plain
from esjax.runs.report.text import with_interval

_COLUMNS = ("cost", "cost_median", "gap_percent", "delay")  # unless others are asked for
_ESCAPES = {x: "\\" + x for x in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, these two would be taken for its options
    "*": "{*}",
}


def table(
    rows: Sequence[Row], layout: SweepLayout, columns: Sequence[str] = (), tuned: bool = True
) -> str:
    """A `tabular` that needs no package, with a block for each system.

    If `tuned`, it has each method at its best setting, with the winner and those tied with it in
    bold. Otherwise it has every setting, with each method's best and those tied with it in bold.
    """
    columns = columns or [x for x in _COLUMNS if x in rows[0]]
    keys = layout.system_keys
    has_settings = any(layout.own_keys(row["policy"]) for row in rows)
    words = [*map(layout.title, keys), "method", *(["setting"] if has_settings else [])]
    headings = [layout.aim.shown(x).replace("_percent", " (%)").replace("_", " ") for x in columns]
    lines = [rf"\begin{{tabular}}{{{'l' * len(words)}{'r' * len(columns)}}}", r"\hline"]
    lines += [_line([*words, *headings], []), r"\hline"]
    for system in layout.by_system(tuning.tuned(rows, layout) if tuned else rows):
        for row in system:
            cells = [plain(row[key]) if row is system[0] else "" for key in keys]
            cells += [row["policy"], layout.describe(row, layout.own_keys(row["policy"]))]
            is_bold = row.get("verdict" if tuned else "setting") in ("best", "tied")
            numbers = [_number(row, x, is_bold and x == columns[0]) for x in columns]
            lines.append(_line(cells[: len(words)], numbers))
        lines.append(r"\hline")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _line(words: Sequence[str], numbers: Sequence[str]) -> str:
    escaped = ("".join(_ESCAPES.get(x, x) for x in text) for text in words)
    no_ligatures = (re.sub("-(?=-)", "-{}", text) for text in escaped)
    return " & ".join([*no_ligatures, *numbers]) + r" \\"


def _number(row: Row, name: str, is_bold: bool) -> str:
    if math.isnan(row[name]):
        return "--"
    text = with_interval(row, name, ".1f" if name == "gap_percent" else ".4g")
    if not math.isnan(row.get(f"{name}_low", math.nan)):
        text += rf"\ [{row[f'{name}_low']:.4g}, {row[f'{name}_high']:.4g}]"
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    text = text.replace("inf", r"\infty").replace("+/-", r"\pm")
    return rf"$\mathbf{{{text}}}$" if is_bold else f"${text}$"
