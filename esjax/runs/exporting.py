"""Exporting a saved policy: the system that it was made for, and what its run showed of it."""

import csv
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.arrays.files import DAMAGE
from esjax.extras import MissingExtraError
from esjax.firmware import trial
from esjax.firmware.hardware import Hardware
from esjax.firmware.header import has_own_code, is_table, needs_system
from esjax.model.environment import Env
from esjax.policies.base import Policy
from esjax.quantities import show
from esjax.runs import study
from esjax.scenario import schema
from esjax.scenario.jobs import Scenario
from esjax.scenario.units.scale import Scale
from esjax.simulate.schedule import default_warmup

_FAR = 0.1  # a policy that cost this share more than the study's best gets a warning
_RUNS, _STEPS, _MOST_STEPS = 32, 10_000, 250_000  # for the simulation of the compiled C
_ROUNDING = 0.01  # if integer arithmetic raises the cost by a larger share, there is a warning


class Origin(NamedTuple):
    """What a result folder holds about one of its policies."""

    folder: Path
    description: dict[str, Any]  # its run.json
    own: dict[str, str]  # the policy's row of results.csv
    rivals: list[dict[str, str]]  # the rows of summary.csv on the same system and settings

    @classmethod
    def of(cls, path: Path) -> "Origin | None":
        """The origin of a policy file, or None if it is not in a finished result folder."""
        folder = path.absolute().parent.parent
        try:
            description = json.loads((folder / "run.json").read_bytes())
            own = next(
                x for x in _rows(folder / "results.csv") if x["file"] == f"policies/{path.name}"
            )
            summary = _rows(folder / "summary.csv")
            swept = list(summary[0])[2 : list(summary[0]).index("seeds")]
            # A row is blank in the settings of other methods.
            rivals = [x for x in summary if all(x[k] in ("", own[k] or x[k]) for k in swept)]
        except (OSError, StopIteration, csv.Error, *DAMAGE):
            return None
        return cls(folder, description, own, rivals)

    def system(self) -> tuple[Env, Scale]:
        """The system that the policy was scored on."""
        if not self.description["scenario"]:
            raise InputError("it was made in Python, so export it with esjax.export_c")
        files = self.folder / self.description.get("files", ".")
        checked = study.prepare(self.description["scenario"], files, self.folder)
        return _at(checked, int(self.own["point"]))

    def doubts(self) -> Iterator[str]:
        """Warnings for someone who is about to put this policy on a device."""
        best = min(self.rivals, key=lambda row: float(row["cost"] or "inf"))
        cost, least = (float(row["cost"] or "nan") for row in (self.own, best))
        if cost > (1 + _FAR) * least + float(best["cost_ci95"] or 0):
            yield (
                f"in its run this policy cost {cost:.4g}, far above the {least:.4g} of "
                f"{best['policy']}; flash a better one, or train it for longer"
            )
        for row in self.rivals:
            if row["policy"] == self.own["policy"]:
                cautions = filter(None, row.get("cautions", "").split(" | "))
                yield from (f"in its run this policy {caution}" for caution in cautions)
        judged = self.folder / "verdicts.csv"
        for row in _rows(judged) if judged.exists() else ():
            if row["policy"] == self.own["policy"] and row["passed"] == "false":
                yield f"in its run this policy failed its target for {row['target']}"


def _rows(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def system_for(
    policy: Policy, origin: Origin | None, path: Path | None, point: int | None
) -> tuple[Env | None, Scale]:
    """The system that a policy is exported for: that of a scenario file, or of its own study.

    It is None if neither can be had and the policy is a table that can be exported without one.
    """
    if path is not None:
        return _system_in(path, point)
    if point is not None:
        raise InputError("--point: means nothing without --scenario; leave it out")
    cause = "this policy does not hold its system, and is not in a finished result folder"
    if origin is not None:
        try:
            return origin.system()
        except (InputError, MissingExtraError) as error:
            cause = f"the system of this policy's run cannot be built again ({error})"
    if needs_system(policy):
        raise InputError(f"--scenario: is missing; {cause}, so name its scenario")
    return None, Scale()


def _system_in(path: Path, point: int | None) -> tuple[Env, Scale]:
    checked = schema.check(schema.read(path), path.parent)
    if point is None and len({id(job.system) for job in checked.jobs}) > 1:
        raise InputError(f"--point: is missing, and {path} sweeps its system; give one, from 0")
    return _at(checked, checks.count("--point", point or 0, 0, len(checked.points) - 1))


def _at(checked: Scenario, point: int) -> tuple[Env, Scale]:
    return next(x.system.scoring for x in checked.jobs if x.point == point), checked.scales[point]


def hardware(scale: Scale) -> Hardware:
    """What a header's reader must know of the slot, the unit of energy, the clock and the parts."""
    slot = f"A slot is {scale.slot:g} s." if scale.slot else ""
    unit = f"A unit of energy is {show(scale.unit, 'J')}." if scale.unit else ""
    units = " ".join(filter(None, (slot, unit, scale.clock)))
    return Hardware(units, scale.unit, scale.names, scale.volts)


def rounded_cost(policy: Policy, env: Env | None) -> str | None:
    """A line that compares the simulated costs of the exported C and of the Python policy.

    It is None for a table, which holds integers already and so is exported exactly.
    """
    if env is None or is_table(policy) or not has_own_code(policy):
        return None
    length = env.trace_length or _STEPS  # a trace is run in whole passes
    steps = math.ceil(_STEPS / length) * length
    if steps > _MOST_STEPS:
        return "the cost as rounded to integers was not measured: the trace is too long"
    try:
        found = trial.trial(policy, env, runs=_RUNS, warmup=default_warmup(env), steps=steps)
    except trial.TrialError as error:
        return f"the cost as rounded to integers was not measured: {error}"
    warning = "warning: " if found.cost > (1 + _ROUNDING) * found.python_cost else ""
    return (
        f"{warning}as rounded to integers it costs {found.cost:.4g} a slot, against "
        f"{found.python_cost:.4g} before, on the same {found.slots} slots"
    )
