"""Result folders of formats 1 and 2, which named each run by its place in the scenario."""

import collections
import contextlib
import hashlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays.checks import InputError
from esjax.arrays.files import DAMAGE, leaves_by_path
from esjax.arrays.fingerprint import fingerprint
from esjax.arrays.stacking import signature
from esjax.compat.separable_learner import Separable
from esjax.exact.optimum import StoppingRule
from esjax.learn.cross_entropy.search import CrossEntropy
from esjax.learn.decomposed.price_search import Decomposed
from esjax.learn.trainer import checkpoint_of, state_shapes
from esjax.model.environment import Env
from esjax.policies.io import load_policy
from esjax.scenario import schema
from esjax.scenario.jobs import Job, Scenario
from esjax.simulate.schedule import WARMUP

_NAME = "[0-9]*_[0-9]*_[0-9]*"  # the policy, the point of the sweep and the seed
_FACTS = ("steps", "curve_steps", "curve_cost", "second_half", "unseen")
_BOUNDS = ("lower", "upper", "converged")


class OldFolder(NamedTuple):
    """A folder of format 1 or 2, described in the terms of the present store."""

    results: dict[str, int]  # as in a manifest
    copy_to: Callable[[Any], None]  # writes its records and checkpoints to a store

    @staticmethod
    def files_in(path: Path) -> list[Path]:
        """The records in such a folder, the policies that they name, and the checkpoints."""
        records = list(path.glob(f"records/{_NAME}.json"))
        named = {Path(_record(x).get("file", "")).name for x in records} - {""}
        policies = [path / "policies" / name for name in named]
        return [*policies, *path.glob(f"checkpoints/{_NAME}.npz"), *records]


def first_release_traces(stored: dict[str, Any]) -> dict[str, Any] | None:
    """What a folder that began in format 1 stored of its traces, or None for any other folder."""
    return stored.get("traces", {}) if stored.get("format") == 1 else stored.get("first_release")


def check_as_released(source: dict[str, Any], files: Path, traces: Any) -> Scenario:
    """The scenario with the defaults of the first release, unless `traces` is None."""

    def defaults(make: Any, settings: dict[str, Any], env: Env) -> Any:
        if make is CrossEntropy:
            settings.setdefault("partitions", min(6, env.energy_buffer + 1))
        return Separable if make is Decomposed else make

    if traces is None:
        return schema.check(source, files)
    return schema.check(source, files, released=traces, defaults=defaults)


def read_study(path: Path, stored: dict[str, Any], files: Path) -> OldFolder | None:
    """The folder of an `esjax run`, unless the files that its scenario names have changed."""
    try:
        scenario = check_as_released(stored["scenario"], files, first_release_traces(stored))
        if not _has_same_traces(stored, scenario.files.digests):
            return None
        for job in scenario.jobs:
            # The stored digest of a saved policy left out its class and settings, so its copy
            # in the folder shows what was scored.
            copy = _record(path / "records" / f"{job.policy}_{job.point}_0.json").get("file")
            if (
                job.is_saved
                and copy
                and fingerprint(load_policy(path / copy)) != fingerprint(job.method)
            ):
                return None
    except (InputError, *DAMAGE):
        return None

    def copy_to(store: Any) -> None:
        for job in scenario.jobs:
            for seed in range(scenario.run.seeds):
                _copy_run(store, scenario, job, seed)
        for name, arrays in _checkpoints(path, scenario):
            store.save_checkpoint(name, arrays)

    return OldFolder(scenario.results, copy_to)


def read_sizing(stored: dict[str, Any], now: dict[str, Any], results: dict[str, int]) -> Any:
    """The old folder of an `esjax size`, or None unless `now` describes the same problem."""
    if stored.get("scenario") != now["scenario"] or not _has_same_traces(stored, now["traces"]):
        return None

    def copy_to(store: Any) -> None:
        ((key, steps),) = results.items()
        for step in range(steps):
            if record := _record(store.path / "records" / f"0_{step}_0.json"):
                store.finish(f"{key}-{step}", _sizing_step(record["found"]))

    return OldFolder(results, copy_to)


def _sizing_step(found: dict[str, Any]) -> dict[str, Any]:
    """Converts a stored step of the old search, which had no reserve rules, to a present record."""
    if "design" in found:
        point = {"best": _sizing_step(found["design"]), "at_once": found["simple"]}
        unknown = dict.fromkeys(("reserve", "tuned_reserve", "tuned_priced"))
        return {"class": "Point", "bound": found["bound"]} | point | unknown
    rule = {"class": "PricedRule"} | found["tuned"]
    if found["is_simple"]:  # there were 3 measures of the whole system, and 2 of each node
        rule = {"class": "ReserveRule", "floors": [0] * ((len(found["values"]) - 3) // 2)}
    design = {"class": "Design", "tilt": None, "rule": rule}
    design |= {name: found[name] for name in ("panel", "battery")}
    estimate = {"class": "Estimate"} | {x: found[x] for x in ("values", "halves", "years")}
    outcome = {"design": design, "estimate": estimate, "passes": found["passes"]}
    return {"class": "Outcome", "errors": [0.0] * len(found["values"])} | outcome


def _has_same_traces(stored: dict[str, Any], digests: dict[str, Any]) -> bool:
    # A later release may find a column's name where an earlier one could not.
    theirs = {label: x | {"column": None} for label, x in stored["traces"].items() if len(x) > 1}
    return theirs == {label: x | {"column": None} for label, x in digests.items()}


def _record(path: Path) -> dict[str, Any]:
    """A record, or an empty one if it is missing or damaged."""
    with contextlib.suppress(OSError, *DAMAGE):
        stored = json.loads(path.read_bytes())
        if stored["sha256"] == hashlib.sha256(json.dumps(stored["record"]).encode()).hexdigest():
            return stored["record"]
    return {}


def _copy_run(store: Any, scenario: Scenario, job: Job, seed: int) -> None:
    score = _record(store.path / "records" / f"{job.policy}_{job.point}_{seed}.json")
    if not score:
        return
    file = score.pop("file")
    facts, bounds = ({x: score.pop(x) for x in names if x in score} for names in (_FACTS, _BOUNDS))
    if job.plan or bounds:
        try:
            policy = load_policy(store.path / file)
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
    score.setdefault("warmup", WARMUP if scenario.run.warmup is None else scenario.run.warmup)
    scores = {str(score["warmup"]): score} if is_valid else {}
    store.finish(job.name(seed), facts | {"has_policy": bool(job.plan), "scores": scores})


def _checkpoints(path: Path, scenario: Scenario) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each run's checkpoint. An old file held a batch of runs, as arrays known by position."""
    batches: dict[Any, list[Job]] = collections.defaultdict(list)
    is_first = scenario.files.released is not None
    for job in {(x.policy, x.keys): x for x in reversed(scenario.jobs)}.values():
        if job.plan or isinstance(job.method, StoppingRule):
            method = job.plan and (signature(job.method), is_first and job.method.slots_per_update)
            batches[job.policy, signature(job.system.envs), job.plan, method].insert(0, job)
    for jobs in batches.values():
        runs = [(job, seed) for job in jobs for seed in range(scenario.run.seeds)]
        for start, (job, seed) in enumerate(runs):
            file = path / "checkpoints" / f"{job.policy}_{job.point}_{seed}.npz"
            with contextlib.suppress(OSError, StopIteration, *DAMAGE), np.load(file) as stored:
                arrays = [stored[f"arr_{i}"] for i in range(int(stored["count"]))]
                if job.plan:
                    yield from _split(arrays, runs[start:], jobs, halfway=not is_first)
                else:
                    point, values, sweeps = arrays
                    job = next(x for x in jobs if x.point == point)
                    yield job.name(None), {"values": values, "sweeps": sweeps}


def _split(arrays: list[Any], runs: list[tuple[Job, int]], jobs: list[Job], halfway: bool) -> Any:
    """Splits an old checkpoint of a batch into one for each run.

    Its arrays are the leaves of the state and the history, then the costs so far, the times, and
    the number of updates made.
    """
    *leaves, costs, _, done = arrays
    plan: Any = jobs[0].plan
    # Updates were counted in those of the learner that takes the most.
    pace = max(plan.updates(job.method) for job in jobs)
    marks = sorted({*plan.curve(pace), *(pace // 2, pace) * (halfway and pace > 1)})
    for row, (job, seed) in enumerate(runs[: len(costs)]):
        own = [-(-plan.updates(job.method) * int(x) // pace) for x in (*marks, done)]
        scored = {x: cost for x, cost in zip(own, costs[row]) if not np.isnan(cost)}
        paths = leaves_by_path(state_shapes(job.system.training, job.method))
        state = {name: leaf[row] for name, leaf in zip(paths, leaves)}
        yield job.name(seed), checkpoint_of(state, scored, own[-1])
