"""Result folders of earlier formats.

Formats 1 and 2 named each run by its place in the scenario. Format 3 had other keys for Python
objects, and no ledger of its files.
"""

import contextlib
import csv
import hashlib
import itertools
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from esjax.arrays.checks import InputError
from esjax.arrays.files import DAMAGE, atomic
from esjax.compat import checkpoints, keys
from esjax.learn.decomposed.price_search import Decomposed
from esjax.policies.io import load_policy, policy_bytes
from esjax.scenario import methods, schema, sweeping
from esjax.scenario.jobs import Job, RunSettings, Scenario
from esjax.scenario.methods import waits_for_packets
from esjax.scenario.trace_files import TraceFiles
from esjax.simulate.schedule import WARMUP

if TYPE_CHECKING:
    from pandas import DataFrame

_NUMBERED = re.compile(r"\d+_\d+_\d+")  # the policy, the point of the sweep and the seed
_KEY_LENGTH = 20
_KEYED = re.compile(r"\w{20}(-\d+)?\.(json|npz)")
_MIXED = 0.001  # a chain whose `Process.bias` is smaller has forgotten its first mode
_ENOUGH_GENERATIONS = 20
# What formats 1 and 2 derived, by the table that was written first. Format 3 listed its own.
_OUTPUTS = {
    "results.csv": "results.csv summary.csv nodes.csv curves.csv cost.png learning.png policy.png",
    "frontier.csv": "frontier.csv nodes.csv frontier.png year.png design.toml policy.npz policy.h",
}
_RETIRED = "{} is of a learner that no longer exists, so its run starts again with `decomposed`"
_FACTS = ("steps", "curve_steps", "curve_cost", "second_half", "unseen")  # about training
_BOUNDS = ("lower", "upper", "converged")


class OldFolder(NamedTuple):
    """A folder of an earlier format, described in the terms of the present store."""

    results: dict[str, int]  # as in a manifest
    copy_to: Callable[[Any], None]  # gives a store the records and checkpoints that it lacks
    files: list[Path]  # those that are then needless
    release: int = 3  # the format in which it began


def numbered_files(path: Path, stored: dict[str, Any]) -> list[Path]:
    """The records and checkpoints of a folder of format 1 or 2, given its run.json."""
    if stored.get("format") not in (1, 2):
        return []
    found = (*path.glob("checkpoints/*.npz"), *path.glob("records/*.json"))
    return [x for x in found if _NUMBERED.fullmatch(x.stem)]


def outputs_of(path: Path, stored: dict[str, Any]) -> Iterator[str]:
    """The tables, plots and policy files that esjax wrote in a folder that has no ledger."""
    for record in numbered_files(path, stored):
        yield _record(record).get("file", "")
    for table, names in _OUTPUTS.items():
        if stored and (path / table).is_file():
            listed = map(str, stored.get("outputs", names.split()))
            yield from (x for x in listed if not x.startswith("policies/"))  # those are patterns
            with contextlib.suppress(csv.Error, *DAMAGE):
                rows = csv.DictReader((path / table).read_text("utf-8").splitlines())
                yield from (row.get("file") or "" for row in rows)


class _UncheckedSlots(TraceFiles):
    """The first release let a trace without times go beside any other."""

    def check_slots(self, entries: object) -> None:
        pass


def check(source: dict[str, Any], files: Path, stored: dict[str, Any]) -> Scenario:
    """A checked scenario. A trace without times passes if the folder was run with that system."""
    is_same_system = stored.get("scenario", {}).get("system") == source.get("system")
    is_untimed = any(x.get("step_seconds", 0) is None for x in stored.get("traces", {}).values())
    return schema.check(source, _UncheckedSlots(files) if is_same_system and is_untimed else files)


def as_begun(scenario: Scenario, releases: dict[str, int]) -> Scenario:
    """The scenario with an old folder's learners as they began, under the keys that they have now.

    So their checkpoints fit, and once the folder has been finished it is like any other. `releases`
    has, by key, the format in which its runs began.
    """

    def begun(job: Job) -> Job:
        if (release := releases.get(job.keys[0])) is None:
            return job
        kind, settings = job.written or (None, {})
        if release == 1 and kind == "cross_entropy":  # it had partitions by default
            partitions = min(6, job.system.training.energy_buffer + 1)
            table = {"partitions": partitions} | settings | {"kind": kind}
            old = methods.job_of("policy", table, job.system, scenario.run, Path())
            job = job._replace(method=old.method, plan=old.plan)
        return checkpoints.as_released(job)

    return scenario._replace(jobs=list(map(begun, scenario.jobs)))


def read_study(path: Path, stored: dict[str, Any], now: Scenario) -> OldFolder | None:
    """The folder of a study, or None if the files that its scenario names have changed."""
    # A folder that began in format 1 and was continued by a later release says so.
    release = 1 if stored.get("first_release") is not None else stored["format"]
    if stored["format"] == 3:
        return _read_keyed(path, stored, now, release)
    return _read_numbered(path, stored, now.files.folder, release)


def _read_keyed(path: Path, stored: dict[str, Any], now: Scenario, release: int) -> OldFolder:
    """A folder of format 3, whose files are copied from their old keys to the present ones."""
    now = as_begun(now, dict.fromkeys(now.results, release))
    matches = {old: (new, job) for old, new, job in keys.renamed(now) if old in stored["results"]}
    unmatched = {key: count for key, count in stored["results"].items() if key not in matches}
    # The key of a user's code could outlast a change to it, so those runs are made again. Their
    # records are left in place.
    names = stored.get("names", ())
    user_keys = {key for x in now.jobs if x.code and now.names[x.policy] in names for key in x.keys}
    if matches and len(unmatched) <= len(user_keys):  # the unmatched are taken to be the user's
        unmatched = {}
    to_copy = {  # greedy now waits for a packet's price, so its old runs on packets are dropped
        old: (new, job)
        for old, (new, job) in matches.items()
        if not waits_for_packets(job.method, job.system)
    }
    files = (*path.glob("checkpoints/*"), *path.glob("records/*.npz"), *path.glob("records/*.json"))
    old_files = [x for x in files if _KEYED.fullmatch(x.name) and x.name[:_KEY_LENGTH] in to_copy]

    def copy_to(store: Any) -> None:
        for file in old_files:  # a record comes after its policy
            new, job = to_copy[file.name[:_KEY_LENGTH]]
            if (copy := file.with_name(new + file.name[_KEY_LENGTH:])).exists():
                continue
            if file.suffix == ".json":
                if record := _record(file):
                    store.finish(copy.stem, _upgraded(record, job, now.run))
            elif file.parent.name == "records":
                with atomic(copy) as opened:
                    opened.write(file.read_bytes())
            elif _is_retired(job, release):
                store.note(_RETIRED.format(file.rename(file.with_suffix(".kept.npz"))))
            elif arrays := checkpoints.of_format_3(file):
                store.save_checkpoint(copy.stem, checkpoints.upgraded(job, arrays))

    results = {new: stored["results"][old] for old, (new, _) in to_copy.items()}
    return OldFolder(unmatched | results, copy_to, old_files, release)


def _upgraded(record: dict[str, Any], job: Job, run: RunSettings) -> dict[str, Any]:
    """A record as it is now, from one of format 3, which had no generations and several scores.

    The score with the longest warm-up stands, unless it drifted, or the chains still remembered
    their start in mode 0. Without one, the run is scored again.
    """
    if job.plan and "steps" in record:
        record["slots_per_update"] = slots = int(job.method.slots_per_update)
        if job.method.capabilities.has_converged:
            generations = record["generations"] = record["steps"] // slots
            record["converged"] = generations >= _ENOUGH_GENERATIONS
    if scores := record.pop("scores", None):
        score, env = max(scores.values(), key=lambda x: x["warmup"]), job.system.scoring
        drifted = run.warmup is None and run.shows_drift([score], env)
        if not (drifted or any(x.bias(score["warmup"] + 1) > _MIXED for x in env.chains)):
            record["score"] = score
    return record


def _read_numbered(
    path: Path, stored: dict[str, Any], files: Path, release: int
) -> OldFolder | None:
    """A folder of format 1 or 2, whose runs get their keys from the scenario that it stored."""
    try:
        scenario = check(stored["scenario"], files, stored)
        scenario = as_begun(scenario, dict.fromkeys(scenario.results, release))
        if not _has_same_traces(stored, scenario.files.digests):
            return None
        for job in (job for job in scenario.jobs if job.file):
            # The stored digest of a saved policy left out its class and settings, so its copy
            # in the folder shows what was scored.
            copy = _record(path / "records" / f"{job.policy}_{job.point}_0.json").get("file")
            if copy and policy_bytes(load_policy(path / copy)) != policy_bytes(job.method):
                return None
    except (InputError, *DAMAGE):
        return None

    retired = {str(job.policy) for job in scenario.jobs if _is_retired(job, release)}
    numbered = numbered_files(path, stored)
    unusable = [x for x in numbered if x.suffix == ".npz" and x.stem.partition("_")[0] in retired]

    def copy_to(store: Any) -> None:
        for file in unusable:
            store.note(_RETIRED.format(file))
        for job, seed in itertools.product(scenario.jobs, range(scenario.run.seeds)):
            _copy_run(store, scenario.run, job, seed)
        for job, name, arrays in checkpoints.of_formats_1_and_2(path, scenario, release == 1):
            is_copied = (path / "checkpoints" / f"{name}.npz").exists()
            if not (is_copied or _is_retired(job, release)):
                store.save_checkpoint(name, checkpoints.upgraded(job, arrays))

    return OldFolder(scenario.results, copy_to, [x for x in numbered if x not in unusable], release)


def _is_retired(job: Job, release: int) -> bool:
    """Whether the job began under the first release's `decomposed`, which no longer exists."""
    return release == 1 and isinstance(job.method, Decomposed)


def _has_same_traces(stored: dict[str, Any], digests: dict[str, Any]) -> bool:
    """Whether the traces are unchanged, apart from what only a later release finds in a file."""

    def facts(digest: dict[str, Any]) -> object:
        return digest["sha256"] if stored["format"] == 1 else digest | {"column": None}

    stored_facts = {label: facts(x) for label, x in stored["traces"].items() if len(x) > 1}
    return stored_facts == {label: facts(x) for label, x in digests.items()}


def _record(path: Path) -> dict[str, Any]:
    """A record, or an empty one if it is missing or damaged."""
    with contextlib.suppress(OSError, *DAMAGE):
        stored = json.loads(path.read_bytes())
        if stored["sha256"] == hashlib.sha256(json.dumps(stored["record"]).encode()).hexdigest():
            return stored["record"]
    return {}


def _copy_run(store: Any, run: RunSettings, job: Job, seed: int) -> None:
    """Stores a finished run of format 1 or 2, whose one record also held training and bounds."""
    score = _record(store.path / "records" / f"{job.policy}_{job.point}_{seed}.json")
    if not score or store.record(job.name(seed)) or waits_for_packets(job.method, job.system):
        return
    file = score.pop("file")
    facts, bounds = ({x: score.pop(x) for x in names if x in score} for names in (_FACTS, _BOUNDS))
    # Only a solve has bounds. A learned or solved policy is copied with its record.
    if job.plan or bounds:
        try:
            policy = load_policy(store.path / file, job.system.training)
        except InputError:
            return
        store.save_policy(job.name(seed if job.plan else None), policy)
    if bounds:
        store.finish(job.name(None), bounds | {"has_policy": True})
    if "loss" not in score:  # format 1, whose batteries lost nothing
        for part in (score, score["nodes"]):
            part["loss"] = (part["dropped"] / np.maximum(part["arrived"], 1e-300)).tolist()
        score |= {"outage": 0.0, "wasted": 0.0}
    # Format 1 scored a trace on its held-out weeks joined, which halved every dark spell.
    is_valid = "warmup" in score or not job.system.scoring.trace_length
    score.setdefault("warmup", WARMUP if run.warmup is None else run.warmup)
    record = facts | {"has_policy": bool(job.plan), "scores": {"": score} if is_valid else {}}
    store.finish(job.name(seed), _upgraded(record, job, run))


def label_columns(summary: Path) -> list[str]:
    """The swept columns that are text though they read as numbers, as "007" does."""
    header, *rows = csv.reader(summary.read_text("utf-8").splitlines())
    swept = range(header.index("point") + 1, header.index("seeds"))
    return [header[column] for column in swept if any(_is_label(row[column]) for row in rows)]


def _is_label(cell: str) -> bool:
    """Whether a cell reads as a number, but is not how esjax would have written that number."""
    with contextlib.suppress(ValueError):
        return cell not in (f"{float(cell):.8g}", f"{float(cell):.0f}")
    return False


def upgrade_tables(tables: dict[str, "DataFrame"], keys: list[str]) -> list[str]:
    """Drops the repeats of a method for each setting of another, and names the exact optima."""
    names = list(tables["summary.csv"]["policy"].unique())
    owners = {key: sweeping.owner(key, names) for key in keys}
    # A method's setting becomes blank in the rows of the others, which then repeat.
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
