"""The chosen design's policy, its C header, and a scenario to check it with."""

import copy
import os
from pathlib import Path
from typing import Any

from esjax.arrays.files import way_to
from esjax.firmware.header import header_of
from esjax.judging import targets
from esjax.policies.io import policy_bytes
from esjax.policies.priority import Reserve
from esjax.runs import exporting
from esjax.runs.store import Store
from esjax.scenario import schema
from esjax.scenario.trace_files import BUNDLED
from esjax.scenario.units import physical
from esjax.sizing.evaluation import Design, Evaluator
from esjax.sizing.parts import Part

NAMES = SCENARIO, POLICY, HEADER = "design.toml", "policy.npz", "policy.h"
_PREFACE = "# The design that `esjax size` chose. Check it with: esjax run design.toml\n"
_SEEDS = 4  # of the run that checks the design


def write(store: Store, evaluator: Evaluator, design: Design, parts: tuple[Part, Part]) -> None:
    """Writes the files of `NAMES`."""
    import tomli_w

    problem, (panel, battery) = evaluator.problem, parts
    system = problem.system_with(design.tilt, design.stops_in_frost)
    system = physical.resized(system, design.panel, battery.written)
    if design.rule.family == "priced":
        weights = design.rule.weights(evaluator).tolist()
        system |= dict(zip(("backlog_weight", "drop_weight"), weights))
    built, scale = schema.build_system(system, problem.files)
    env = built.scoring
    policy = design.rule.policy(evaluator, env)
    store.write(POLICY, policy_bytes(policy))
    named = tuple((role, x.name) for role, x in (("panel", panel), ("battery", battery)) if x.name)
    hardware = exporting.hardware(scale)._replace(parts=named)
    store.write(HEADER, header_of(policy, "esjax_policy", env, hardware).text)

    entry: dict[str, Any] = {"kind": "saved", "name": "design", "file": POLICY}
    if isinstance(policy, Reserve):
        floors, order = design.rule.shares(design.battery), policy.order
        entry = {"kind": "reserve", "name": "design", "floors": floors, "order": order}
    size = problem.source["size"]
    limits = {key: size[key] for key in size if key in targets.keys_in(size)}
    if (first := problem.installation) and first.month:
        limits |= {
            "installed": first.month,
            "initial_charge": f"{100 * first.starts[0].charge:g} %",
        }
    source = {
        "system": _seen_from(store.path, system, problem.files.folder),
        "run": {"seeds": _SEEDS, "eval_steps": env.trace_length},
        "policy": [entry],
        "targets": limits,
    }
    remarks = "".join(f"# The {role} is: {name}\n" for role, name in named)
    store.write(SCENARIO, f"{_PREFACE}{remarks}\n{tomli_w.dumps(source)}")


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
