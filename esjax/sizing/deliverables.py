"""The chosen design's policy, its C header, and a scenario to check it with."""

import copy
import os
from pathlib import Path
from typing import Any

import tomli_w

from esjax.arrays.files import way_to
from esjax.firmware.header import header_of
from esjax.policies.io import save_policy
from esjax.runs import exporting
from esjax.runs.store import Store
from esjax.scenario import schema
from esjax.scenario.trace_files import BUNDLED
from esjax.scenario.units import physical
from esjax.sizing.priced_family import Shape
from esjax.sizing.search import Design, Search

NAMES = SCENARIO, POLICY, HEADER = "design.toml", "policy.npz", "policy.h"
_PREFACE = "# The design that `esjax size` chose. Check it with: esjax run design.toml\n\n"


def write(folder: Store, finder: Search, design: Design) -> None:
    """Writes `NAMES`."""
    brief, files = finder.brief, finder.brief.files
    system = physical.resized(brief.system, design.panel, design.battery * brief.unit)
    if not design.is_simple:
        weights = design.tuned.weights(brief, finder.demand).tolist()
        system |= dict(zip(("backlog_weight", "drop_weight"), weights))
    (_, env, _), scale = schema.build_system(system, files)
    tuned = design.tuned
    policy = finder.pricing(tuned).whole_policy(
        env, Shape(*tuned.shape), tuned.capacity, design.is_simple
    )
    save_policy(policy, folder.path / POLICY)
    folder.write(HEADER, header_of(policy, "esjax_policy", env, exporting.hardware(scale)).text)
    source = {
        "system": _seen_from(folder.path, system, files.folder),
        "run": {"seeds": 4, "eval_steps": env.trace_length},
        "policy": [{"kind": "saved", "name": "design", "file": POLICY}],
    }
    folder.write(SCENARIO, _PREFACE + tomli_w.dumps(source))


def _seen_from(out: Path, system: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The system, with its files named from the result folder."""

    def moved(name: str) -> str:
        name = name.replace("\\", "/")
        is_fixed = name.startswith(BUNDLED) or os.path.isabs(name)
        return name if is_fixed else way_to(folder / name, out)

    system = copy.deepcopy(system)
    data = system["data"] if isinstance(system["data"], list) else [system["data"]]
    for entry in (system["energy"], *data):
        if "file" in entry:
            file = entry["file"]
            entry["file"] = list(map(moved, file)) if isinstance(file, list) else moved(file)
    return system
