"""The result folder: whose it is, what is finished, and the checkpoint of what is not."""

import contextlib
import errno
import functools
import hashlib
import io
import json
import os
import platform
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from esjax.arrays import checks, multihost
from esjax.arrays.files import DAMAGE, atomic, check_version
from esjax.policies.base import Policy
from esjax.policies.io import read_policy, save_policy
from esjax.runs import lock
from esjax.scenario.schema import Job, Scenario
from esjax.version import __version__

FORMAT = 2  # of run.json, the tables, the records and the checkpoints
_CHECKPOINTS = "checkpoints/[0-9]*_[0-9]*_[0-9]*.npz"
_RECORDS = "records/[0-9]*_[0-9]*_[0-9]*.json"
_OUTPUTS = (
    *(f"{name}.csv" for name in ("results", "summary", "nodes", "curves")),
    *(f"{name}.png" for name in ("cost", "learning", "policy")),
)

Record = dict[str, Any]


class Folder:
    """Every write is atomic, and a run's record is written last, so a kill loses no finished work.

    With several processes, all call the same methods and only the first touches the disk.
    """

    def __init__(
        self,
        path: Path,
        scenario: Scenario,
        note: Callable[[str], None],
        outputs: Sequence[str] = _OUTPUTS,
    ) -> None:
        self.path, self.scenario, self.note = path, scenario, note
        # With the policies that the records name. The last marks a folder that is half cleared.
        self.owned = _RECORDS, _CHECKPOINTS, *outputs, "run.json"
        self.writes = jax.process_index() == 0
        self._is_whole = functools.cache(_is_whole)  # all seeds share the optimum's file

    @contextlib.contextmanager
    def claimed(self, overwrite: bool) -> Iterator[int]:
        """Holds the folder for this scenario alone, and gives the format that it began in."""
        if not self.writes:
            yield FORMAT
            return
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            file = open(self.path / ".lock", "ab")  # noqa: SIM115
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            message = (
                f"{self.path}: cannot be a result folder ({error.strerror}); pass another --out"
            )
            raise checks.InputError(message) from None
        with file, lock.held(self.path, file, self.note):
            self._take(overwrite)
            yield json.loads((self.path / "run.json").read_bytes())["format"]

    def _take(self, overwrite: bool) -> None:
        present = [path for pattern in self.owned for path in self.path.glob(pattern)]
        obstacle = present and self._obstacle(present[-1].name)
        if obstacle and not overwrite:
            remedy = "pass another --out, or --overwrite to replace them"
            raise checks.InputError(f"{self.path}: holds {obstacle}; {remedy}")
        if obstacle or not present:
            for path in self.path.glob(_RECORDS):
                with contextlib.suppress(OSError, *DAMAGE):
                    name = Path(json.loads(path.read_bytes())["record"]["file"]).name
                    (self.path / "policies" / name).unlink()
            for path in present:
                path.unlink()
            self.describe()

    def describe(self) -> None:
        """Writes whose folder it is."""
        self.write("run.json", json.dumps(self._description(), indent=2) + "\n")

    def _obstacle(self, found: str) -> str | None:
        """Why the files in the folder are not this scenario's to go on with."""
        try:
            stored = json.loads((self.path / "run.json").read_bytes())
            check_version(self.path, "result folder", stored["format"], FORMAT)
            theirs, ours = _identity(stored), _identity(self._description())
            if theirs != ours:
                changed = " (a trace file has changed, or is now read otherwise)"
                return "another scenario's results" + changed * (theirs[:-1] == ours[:-1])
            if stored["versions"]["esjax"] != __version__:
                self.note(
                    f"runs finished by esjax {stored['versions']['esjax']} are kept as they are"
                )
        except checks.InputError:
            raise
        except (FileNotFoundError, AttributeError, *DAMAGE):
            return f"results ({found}) but no readable run.json"
        return None

    def _description(self) -> dict[str, Any]:
        versions = {"esjax": __version__, "jax": jax.__version__, "numpy": np.__version__}
        return {
            "format": FORMAT,
            "scenario": self.scenario.source,
            "files": way_to(self.scenario.files.folder, self.path),
            "traces": self.scenario.files.digests,
            "versions": versions | {"python": platform.python_version()},
            "devices": [f"{device.platform}: {device.device_kind}" for device in jax.devices()],
        }

    def write(self, name: str, text: str) -> None:
        """Writes a text file."""
        with self.writing(name) as file:
            file.write(text.encode())

    def writing(self, name: str) -> contextlib.AbstractContextManager[IO[bytes]]:
        """Opens a file that appears only once it is whole."""
        (self.path / name).parent.mkdir(exist_ok=True)
        return atomic(self.path / name)

    def policy_name(self, job: Job, seed: int | None) -> str:
        """Where a policy is kept. One that all seeds share has no seed."""
        stem = _slugs(self.scenario.names)[job.policy]
        point = f"_point{job.point}" if self.scenario.sweep else ""
        return f"policies/{stem}{point}{'' if seed is None else f'_seed{seed}'}.npz"

    def save_policy(self, name: str, policy: Policy) -> None:
        """Writes a policy under its `policy_name`."""
        if self.writes:
            (self.path / "policies").mkdir(exist_ok=True)
            save_policy(policy, self.path / name)

    def load_policy(self, name: str) -> Policy:
        """Reads one again, in every process."""
        path = self.path / name
        (stored,) = multihost.from_first(lambda: [np.frombuffer(path.read_bytes(), np.uint8)])
        return read_policy(path, lambda: io.BytesIO(stored.tobytes()))

    def record(self, job: Job, seed: int) -> Record | None:
        """The results of a finished run."""
        path = self.path / _record_name(job, seed)
        try:
            stored = json.loads(path.read_bytes())
            if stored["sha256"] != _digest(stored["record"]):
                raise ValueError
        except FileNotFoundError:
            return None
        except DAMAGE:
            self.note(f"{path} is damaged, so that run is done again")
            return None
        kept = stored["record"]["file"]
        if kept and not self._is_whole(self.path / kept):
            self.note(f"{self.path / kept} is missing or damaged, so that run is done again")
            return None
        return stored["record"]

    def finish(self, job: Job, seed: int, record: Record) -> None:
        """Marks a run as finished."""
        if self.writes:
            stored = {"format": FORMAT, "sha256": _digest(record), "record": record}
            self.write(_record_name(job, seed), json.dumps(stored))

    def save_checkpoint(self, name: str, arrays: Sequence[Any]) -> None:
        """Keeps arrays under a name, in place of the last ones."""
        if self.writes:
            with self.writing(f"checkpoints/{name}.npz") as file:
                np.savez(file, *arrays, format=FORMAT, count=len(arrays))

    def checkpoint(self, name: str, fits: Callable[[list[np.ndarray]], bool]) -> Any:
        """The arrays kept under a name, or None."""
        path = self.path / "checkpoints" / f"{name}.npz"
        try:
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
                check_version(path, "checkpoint", int(stored["format"]), FORMAT)
                arrays = [stored[f"arr_{i}"] for i in range(int(stored["count"]))]
            if fits(arrays):
                return arrays
            cause = "was made for another number of devices"
        except FileNotFoundError:
            return None
        except checks.InputError:
            raise
        except (OSError, *DAMAGE):
            cause = "is damaged"
        self.note(f"{path} {cause}, so that run starts again; finished runs are kept")
        return None

    def drop_checkpoint(self, name: str) -> None:
        """Removes a checkpoint whose work is finished."""
        if self.writes:
            (self.path / "checkpoints" / f"{name}.npz").unlink(missing_ok=True)

    def drop_checkpoints(self) -> None:
        """Removes them all, once every run is finished."""
        for path in self.path.glob(_CHECKPOINTS):
            path.unlink()
        with contextlib.suppress(OSError):  # absent, or it holds files of the user's
            (self.path / "checkpoints").rmdir()


def released_traces(path: Path, source: dict[str, Any]) -> dict[str, Any] | None:
    """If the folder is this scenario's, in format 1: what it stored of the traces."""
    with contextlib.suppress(OSError, AttributeError, *DAMAGE):
        stored = json.loads((path / "run.json").read_bytes())
        if stored["format"] == 1 and _identity(stored) == _identity(stored | {"scenario": source}):
            return stored["traces"]
    return None


def way_to(path: Path, start: Path) -> str:
    """A path as seen from a folder, so that the two can move together."""
    try:
        return Path(os.path.relpath(path.resolve(), start.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def _record_name(job: Job, seed: int) -> str:
    return f"records/{job.policy}_{job.point}_{seed}.json"


def _is_whole(archive: Path) -> bool:
    try:
        with zipfile.ZipFile(archive) as opened:
            return opened.testzip() is None
    except (OSError, *DAMAGE):
        return False


def _digest(record: Record) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()


def _identity(description: dict[str, Any]) -> Any:
    """What decides the results. The order of swept keys does: it numbers the points."""
    scenario = dict(description["scenario"])
    run = {key: x for key, x in scenario.pop("run", {}).items() if key != "checkpoint_seconds"}
    # A later release may find a column's name where an earlier one could not.
    traces = {label: facts | {"column": None} for label, facts in description["traces"].items()}
    return scenario, run, list(scenario.get("sweep", {})), traces


def _slugs(names: list[str]) -> list[str]:
    """File names that are safe on any system, and distinct even if case is ignored."""
    slugs = [re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:60] or "policy" for name in names]
    return [slug if slugs.count(slug) == 1 else f"{slug}-{i}" for i, slug in enumerate(slugs)]
