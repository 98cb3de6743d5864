"""`esjax.size`, and what it shares with the command."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from esjax.arrays import checks, placement
from esjax.arrays.files import is_among
from esjax.extras import require
from esjax.judging import targets, verdicts, years
from esjax.progress import Progress
from esjax.runs.interface import read_scenario, working_folder
from esjax.runs.report.tables import in_columns
from esjax.runs.store import description_of
from esjax.scenario import schema
from esjax.sizing import deliverables, specification, workflow
from esjax.sizing.workflow import Conclusion

_SAFE_FORMAT = 4  # folders before this format were sized under weaker assumptions
_EARLIER = (
    "An earlier release sized this folder's design, which is left as it is. It allowed for no "
    "darker winter, and for frost and the first year only if asked; overwrite it to size for those."
)


class Sizing:
    """What `size` gives. Printing it shows the report.

    Attributes:
      passed: whether there is a design that meets every target.
      design: that design's row of `frontier` as a dict, with `panel_watts`, `battery_joules`, the
        kind of `policy` and the `price`, or None.
      verdicts: a DataFrame with a row for each target, with its `limit`, its `value` and whether
        it `passed`. If no design does, they are those of the one that came nearest.
      frontier: a DataFrame with a row for each panel's design.
      files: the paths of the files by name, such as "policy.h". Without `out`, they last as long
        as this object.
    """

    def __init__(self, result: Conclusion, folder: Path, temporary: object = None) -> None:
        table = require("pandas", "plot").DataFrame
        self._report, self._temporary = result.report, temporary
        self.passed = result.passed
        self.design = next((x for x in result.frontier if x["chosen"] and self.passed), None)
        self.verdicts, self.frontier = table(result.verdicts), table(result.frontier)
        names = [x for x in workflow.OUTPUTS if self.passed or x not in deliverables.NAMES]
        self.files = {name: folder / name for name in names if (folder / name).is_file()}

    def __repr__(self) -> str:
        return self._report


def size(
    scenario: str | os.PathLike[str] | Mapping[str, Any],
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Sizing:
    """Finds the least panel and battery for a site, and their firmware, as `esjax size` does.

    Args:
      scenario: the path of a TOML file with a `[size]` table, or a dict with the same keys. The
        files that a dict names are found from the working directory.
      out: a result folder, which the command can resume too.
      overwrite: whether to discard the results in `out` that no longer apply.
      progress: whether to show a progress bar.
    """
    source, files = read_scenario(scenario)
    file = None if isinstance(scenario, Mapping) else Path(scenario)
    with working_folder(out, overwrite, progress) as (folder, temporary, shown):
        result = size_in(folder, source, files, file, shown, overwrite)
    return Sizing(result, folder, temporary)


def size_in(
    out: Path,
    source: dict[str, Any],
    files: Path,
    file: Path | None,
    progress: Progress,
    overwrite: bool,
) -> Conclusion:
    """Sizes a scenario that was read from `file`, and whose own files are found from `files`."""
    if file and is_among(out / deliverables.SCENARIO, [file]):
        raise checks.InputError(f"--out: {file} would be written over; choose another folder")
    stored = description_of(out) or {}
    is_earlier = stored.get("format", _SAFE_FORMAT) < _SAFE_FORMAT
    is_same = stored.get("scenario") == {key: x for key, x in source.items() if key != "policy"}
    is_done = all((out / name).is_file() for name in (deliverables.SCENARIO, "frontier.csv"))
    with placement.for_lanes(1, "sizing", progress.note):
        if is_earlier and is_same and is_done and not overwrite:
            return _reopened(out, source["size"])
        return workflow.run(specification.check(source, files), out, progress, overwrite)


def _reopened(out: Path, size: dict[str, Any]) -> Conclusion:
    """The finished design of an earlier release, with verdicts by today's rules."""
    design = schema.read(out / deliverables.SCENARIO)
    keys = [*targets.keys_in(size), *years.KEYS]
    design["targets"] = {key: size[key] for key in size if key in keys}
    scenario = schema.check(design, out)
    wanted = verdicts.check(scenario)
    assert wanted is not None
    rows = verdicts.judge(scenario, wanted)
    frontier = require("pandas", "plot").read_csv(out / "frontier.csv")
    shown = frontier[["panel_watts", "battery_joules", "chosen"]].to_string(index=False)
    lines = [shown, "", *in_columns(verdicts.cells(rows)), verdicts.METHOD, _EARLIER]
    return Conclusion("\n".join(lines), rows, frontier.to_dict("records"), is_earlier=True)
