"""Exporting a saved policy: the system that it was made for, and what its run showed of it."""

import csv
import math
from collections.abc import Iterator
from pathlib import Path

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
from esjax.runs.store import description_of
from esjax.scenario import schema
from esjax.scenario.jobs import Scenario
from esjax.scenario.units.scale import Scale
from esjax.simulate.schedule import default_warmup

_FAR = 0.1  # a policy that cost this share more than the study's best gets a warning
_RUNS, _STEPS, _MOST_STEPS = 32, 10_000, 250_000  # for the simulation of the compiled C
_ROUNDING = 0.01  # if integer arithmetic raises the cost by a larger share, there is a warning


def _table(file: Path, name: str) -> list[dict[str, str]]:
    """A table of the result folder that a policy file lies in, or no rows if it cannot be read."""
    try:
        text = (file.absolute().parent.parent / name).read_text("utf-8")
        return list(csv.DictReader(text.splitlines()))
    except (OSError, csv.Error, *DAMAGE):
        return []


def _run_of(file: Path) -> dict[str, str] | None:
    """A policy file's row of results.csv, or None if it is not in a finished result folder."""
    rows = _table(file, "results.csv")
    return next((row for row in rows if row.get("file") == f"policies/{file.name}"), None)


def system_for(
    policy: Policy, file: Path, scenario: Path | None, point: int | None
) -> tuple[Env | None, Scale]:
    """The system that the policy in `file` is exported for: a scenario's, or else its own study's.

    It is None if neither can be had and the policy is a table that can be exported without one.
    """
    if scenario is not None:
        checked = schema.check(schema.read(scenario), scenario.parent)
        if point is None and len(checked.systems) > 1:
            remedy = "give one, from 0"
            raise InputError(f"--point: is missing, and {scenario} sweeps its system; {remedy}")
        return _at(checked, checks.count("--point", point or 0, 0, len(checked.points) - 1))
    if point is not None:
        raise InputError("--point: means nothing without --scenario; leave it out")
    folder, run = file.absolute().parent.parent, _run_of(file)
    cause = "this policy does not hold its system, and is not in a finished result folder"
    try:
        if run and (description := description_of(folder)):
            if not description["scenario"]:  # this error becomes the cause below
                raise InputError("it was made in Python, so export it with esjax.export_c")
            files = folder / description.get("files", ".")
            return _at(study.prepare(description["scenario"], files, folder), int(run["point"]))
    except (InputError, MissingExtraError) as error:
        cause = f"the system of this policy's run cannot be built again ({error})"
    if needs_system(policy):
        raise InputError(f"--scenario: is missing; {cause}, so name its scenario")
    return None, Scale()


def _at(checked: Scenario, point: int) -> tuple[Env, Scale]:
    """The system that policies are scored on at a point of the sweep, and its physical units."""
    return next(x.system.scoring for x in checked.jobs if x.point == point), checked.scales[point]


def doubts(file: Path) -> Iterator[str]:
    """What its study showed of a policy that should make one wary of putting it on a device."""
    run, summary = _run_of(file), _table(file, "summary.csv")
    if not (run and summary):
        return
    columns = list(summary[0])
    swept_keys = columns[2 : columns.index("seeds")]  # after "policy" and "point"
    # Rivals ran on the same system. A row is blank in the settings of other methods.
    rivals = [x for x in summary if all(x[k] == run[k] for k in swept_keys if x[k] and run[k])]
    best = min(rivals, key=lambda row: float(row["cost"] or "inf"))
    cost, best_cost = (float(row["cost"] or "nan") for row in (run, best))
    if cost > (1 + _FAR) * best_cost + float(best["cost_ci95"] or 0):
        remedy = "flash a better one, or train it for longer"
        yield f"cost {cost:.4g}, far above the {best_cost:.4g} of {best['policy']}; {remedy}"
    for row in (x for x in rivals if x["policy"] == run["policy"]):
        yield from filter(None, row.get("cautions", "").split(" | "))
    for row in _table(file, "verdicts.csv"):
        if row["policy"] == run["policy"] and row["passed"] == "false":
            yield f"failed its target for {row['target']}"


def hardware(scale: Scale) -> Hardware:
    """What a header's reader must know of the slot, the unit of energy, the clock and the parts."""
    slot = f"A slot is {scale.slot:g} s." if scale.slot else ""
    unit = f"A unit of energy is {show(scale.unit, 'J')}." if scale.unit else ""
    units = " ".join(filter(None, (slot, unit, scale.clock)))
    return Hardware(units, scale.unit, scale.names, scale.volts)


def rounded_cost(policy: Policy, env: Env | None) -> str | None:
    """A line that compares the simulated costs of the exported C and of the Python policy.

    It is None without a system, and for a policy that is exported as a table, which is exact.
    """
    if env is None or is_table(policy) or not has_own_code(policy):
        return None
    length = env.trace_length or _STEPS  # a trace is run in whole passes
    steps = math.ceil(_STEPS / length) * length
    if steps > _MOST_STEPS:
        return "the cost as rounded to integers was not measured: the trace is too long"
    try:
        measured = trial.trial(policy, env, runs=_RUNS, warmup=default_warmup(env), steps=steps)
    except trial.TrialError as error:
        return f"the cost as rounded to integers was not measured: {error}"
    warning = "warning: " if measured.cost > (1 + _ROUNDING) * measured.python_cost else ""
    return (
        f"{warning}as rounded to integers it costs {measured.cost:.4g} a slot, against "
        f"{measured.python_cost:.4g} before, on the same {measured.slots} slots"
    )
