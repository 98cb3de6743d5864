"""The result store: a folder of results, each under a digest of everything that it depends on.

A result is named `<key>` or `<key>-<number>`, where the number is a seed or a step of a search. A
changed setting gives another key, so a stale result is never found, and a study that has grown
finds all that it had finished.
"""

import contextlib
import errno
import hashlib
import io
import json
import os
import platform
import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from esjax.arrays import checks, multihost, placement
from esjax.arrays.files import DAMAGE, atomic, check_version, is_among, leaves_by_path
from esjax.compat import folders
from esjax.policies.base import Policy
from esjax.policies.io import can_save, is_policy_file, policy_bytes, read_policy
from esjax.runs.outputs import Outputs
from esjax.scenario.jobs import Scenario
from esjax.version import __version__

FORMAT = 4  # of run.json, the keys, the tables, the records and the checkpoints
_RESULT_FILE = re.compile(r"[0-9a-f]{20}(-\d+)?\.(json|npz)")  # the name of a result's file

Record = dict[str, Any]
Records = dict[tuple[int, int], list[Record]]  # of a study: by policy and point, and then by seed


class Manifest(NamedTuple):
    """What a study will keep in its folder."""

    description: dict[str, Any]  # for run.json
    results: dict[str, int]  # each key, and how many numbered results it has
    outputs: Sequence[str]  # the tables, plots and other files that it may derive
    inputs: Collection[Path] = ()  # the files that it reads, which may be in the folder
    single_use: Sequence[str] = ()  # the keys whose results no later run can use
    scenario: Scenario | None = None  # for the runs in an earlier format; None if it sizes a site

    def covers(self, results: dict[str, int]) -> bool:
        """Whether the study has all of these results among its own."""
        return all(count <= self.results.get(key, -1) for key, count in results.items())

    def wants(self, file: Path) -> bool:
        """Whether a stored file belongs to one of the study's results."""
        key, _, number = file.stem.partition("-")  # the number n needs a count of n + 1
        return self.covers({key: int(number) + 1 if number else 0})


class Store:
    """Every write is atomic, and a result's record is written last, so a kill loses no result.

    With several processes, all call the same methods and only the first touches the disk.
    """

    def __init__(self, path: Path, note: Callable[[str], None]) -> None:
        self.path, self.note = path, note
        self.writes = jax.process_index() == 0

    @contextlib.contextmanager
    def claimed(self, manifest: Manifest, overwrite: bool) -> Iterator[dict[str, int]]:
        """Locks the folder for one study, and tidies it once the study has ended.

        It yields, for each key whose runs began in an earlier format, that format's number. If the
        folder's own study has results that are no part of this one, it is refused. With
        `overwrite`, those are deleted instead, but only once this study has run to its end.
        """
        with contextlib.ExitStack() as held:

            def claim() -> dict[str, int]:
                held.enter_context(self._lock())
                return self._adopt(manifest, overwrite)

            yield multihost.from_first(claim)
            if self.writes:
                self._tidy(manifest, overwrite)

    def _lock(self) -> contextlib.AbstractContextManager[Any]:
        """Makes the folder and takes its lock, without waiting."""
        import filelock

        try:
            self.path.mkdir(parents=True, exist_ok=True)
            return filelock.FileLock(self.path / ".lock").acquire(blocking=False)
        except filelock.Timeout:
            raise checks.InputError(
                f"{self.path}: another run is using it; wait for that, or pass another --out (if "
                "none is, delete .lock there)"
            ) from None
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):  # a full disk is not bad input
                raise
            cause = f"cannot be a result folder ({error.strerror})"
            raise checks.InputError(f"{self.path}: {cause}; pass another --out") from None

    def _adopt(self, manifest: Manifest, overwrite: bool) -> dict[str, int]:
        """Checks that the study may have the folder, and converts an earlier format.

        It returns, for each key whose runs began in an earlier format, that format's number.
        """
        # What the folder holds now: its run.json, its study's results, and files of an old format.
        stored = self._stored = description_of(self.path) or {}
        is_old, legacy = stored.get("format", FORMAT) < FORMAT, None
        if is_old and manifest.scenario:
            legacy = folders.read_study(self.path, stored, manifest.scenario)
        elif is_old and stored.get("scenario") == manifest.description["scenario"]:
            # An earlier release's sizing was judged by other rules, so its search starts again.
            legacy = folders.OldFolder(results={}, copy_to=lambda store: None, files=[])
        self._earlier_results = legacy.results if legacy else stored.get("results")
        self._old_files = legacy.files if legacy else folders.numbered_files(self.path, stored)
        self.outputs = Outputs(self.path, self.note, folders.outputs_of(self.path, stored))
        is_other_study = self._earlier_results is None or not manifest.covers(self._earlier_results)
        is_replaced = is_other_study and self._would_lose(manifest, overwrite)
        self._check_names(manifest)

        if not stored and (self.path / "run.json").exists():  # it is damaged, or the user's
            self.outputs.set_aside("run.json")
        self.outputs.save()
        if legacy:
            legacy.copy_to(self)
        release = stored.get("versions", {}).get("esjax")
        if release != __version__ and any(map(manifest.wants, self._result_files())):
            self.note(f"runs finished by esjax {release} are kept as they are")
        # While the folder holds another study's tables or results, run.json goes on describing it.
        if not (stored and (is_old or is_replaced or self.outputs.ours())):
            self._describe(manifest)
        return dict.fromkeys(legacy.results, legacy.release) if legacy else {}

    def _would_lose(self, manifest: Manifest, overwrite: bool) -> bool:
        """Whether the folder's own study would lose files, which is refused unless `overwrite`."""
        stored, results = self._stored, self._result_files()
        # If run.json lists no results, all that are here count as that study's.
        its_files = [
            x for x in results if "results" not in stored or _key_of(x) in stored["results"]
        ]
        lost_files = [self.path / name for name in self.outputs.ours()] + self._old_files
        lost_files += [path for path in its_files if not manifest.wants(path)]
        if not stored and (self.path / "run.json").exists():
            lost_files.append(self.path / "run.json")
        if overwrite or not lost_files:
            return bool(lost_files)
        what = "another scenario's results"
        if not stored:
            what = f"results ({lost_files[0].name}) but no readable run.json"
        elif stored.get("scenario") and stored["scenario"] == manifest.description.get("scenario"):
            what += " (a file or a class that it names has changed, or is now read otherwise)"
        records = {path for path in results if path.suffix == ".json"}
        if num_stale := len(records.intersection(lost_files)):
            what += f": {num_stale} of its {len(records)} are for other settings, weights or code"
        remedy = "pass another --out, or --overwrite to discard those that no longer apply"
        raise checks.InputError(f"{self.path}: holds {what}; {remedy}")

    def _tidy(self, manifest: Manifest, overwrite: bool) -> None:
        """After a study has ended, deletes the files that it has no use for, except its inputs."""
        self._describe(manifest)
        to_delete = list(self._old_files)
        for path in self._result_files():
            if manifest.wants(path):  # its run has finished, so a checkpoint is needless
                to_delete += [path] if path.parent.name == "checkpoints" else []
            elif overwrite or _key_of(path) in self._stored.get("single_use", ()):
                to_delete.append(path)
        for path in (x for x in to_delete if not is_among(x, manifest.inputs)):
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # absent, or it holds other files
            (self.path / "checkpoints").rmdir()
        # A plot that this run did not draw still holds, if the results are the same.
        still_valid = set(manifest.outputs) if self._earlier_results == manifest.results else set()
        self.outputs.keep_only(self.outputs.fresh | still_valid, manifest.inputs)

    def _check_names(self, manifest: Manifest) -> None:
        """Refuses a study that would write over a user's file, or over one that it reads."""
        ledger_names = self.outputs.names()
        for name in manifest.outputs:
            is_read = is_among(self.path / name, manifest.inputs)
            if is_read or (name not in ledger_names and os.path.lexists(self.path / name)):
                whose = "is an input of this study" if is_read else "was not written by esjax"
                raise checks.InputError(
                    f"{self.path / name}: {whose}, and a result would take its name; move it, or "
                    "pass another --out"
                )

    def _result_files(self) -> list[Path]:
        """The files of the records, their policies, and the checkpoints."""
        paths = (x for part in ("records", "checkpoints") for x in self.path.glob(f"{part}/*"))
        return [x for x in paths if _RESULT_FILE.fullmatch(x.name) and x.is_file()]

    def _describe(self, manifest: Manifest) -> None:
        """Writes run.json."""
        versions = {"esjax": __version__, "jax": jax.__version__, "numpy": np.__version__}
        description = manifest.description | {
            "versions": versions | {"python": platform.python_version()},
            "devices": [f"{x.platform}: {x.device_kind}" for x in placement.devices()],
            "results": {x: n for x, n in manifest.results.items() if x not in manifest.single_use},
            "single_use": manifest.single_use,
        }
        text = json.dumps({"format": FORMAT} | description, indent=2) + "\n"
        self._write_file("run.json", text.encode())

    def write(self, name: str, content: str | bytes) -> None:
        """Writes one of the manifest's outputs."""
        self.outputs.write(name, content.encode() if isinstance(content, str) else content)

    def _write_file(self, name: str, content: bytes | dict[str, Any]) -> None:
        """Writes bytes, or an archive of named arrays."""
        if self.writes:
            (self.path / name).parent.mkdir(exist_ok=True)
            with atomic(self.path / name) as file:
                if isinstance(content, bytes):
                    file.write(content)
                else:
                    np.savez(file, format=FORMAT, **content)

    def record(self, name: str) -> Record | None:
        """A finished result, unless it or its policy is missing or damaged."""
        path = self.path / "records" / f"{name}.json"
        if not path.exists():
            return None
        with contextlib.suppress(OSError, *DAMAGE):
            stored = json.loads(path.read_bytes())
            is_whole = stored["sha256"] == _digest(stored["record"])
            if is_whole and stored["record"].get("has_policy"):
                path = self.policy_path(name)
                with zipfile.ZipFile(path) as archive:
                    is_whole = archive.testzip() is None
            if is_whole:
                return stored["record"]
        self.note(f"{path} is damaged or missing, so that run is done again")
        return None

    def finish(self, name: str, record: Record) -> None:
        """Stores a result."""
        stored = {"format": FORMAT, "sha256": _digest(record), "record": record}
        self._write_file(f"records/{name}.json", json.dumps(stored).encode())

    def policy_path(self, name: str) -> Path:
        """Where the policy of a result is kept."""
        return self.path / "records" / f"{name}.npz"

    def save_policy(self, name: str, policy: Policy) -> None:
        """Keeps a policy as a policy file, or as bare arrays if its class has no file format."""
        content = policy_bytes(policy) if can_save(policy) else leaves_by_path(policy)
        self._write_file(f"records/{name}.npz", content)

    def load_policy(self, name: str, like: Callable[[], Policy]) -> Policy:
        """Reads a policy in every process. `like` gives the tree that bare arrays are put in."""
        path = self.policy_path(name)
        content = multihost.from_first(path.read_bytes)
        if is_policy_file(io.BytesIO(content)):
            return read_policy(path, lambda: io.BytesIO(content))
        template = like()
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            leaves = [arrays[x] for x in leaves_by_path(template)]
        return jax.tree.unflatten(jax.tree.structure(template), leaves)

    def save_checkpoint(self, name: str, arrays: dict[str, Any]) -> None:
        """Keeps the arrays of unfinished work, in place of the last ones."""
        self._write_file(f"checkpoints/{name}.npz", arrays)

    def checkpoint(self, name: str, shapes: dict[str, Any]) -> dict[str, Any] | None:
        """The arrays kept under a name, in every process, if they have these names and shapes.

        A shape of None matches any. Without a usable checkpoint the result is None.
        """
        path = self.path / "checkpoints" / f"{name}.npz"

        def read() -> list[np.ndarray] | None:
            try:
                with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
                    check_version(path, "checkpoint", int(stored["format"]), FORMAT)
                    arrays = [stored[x] for x in shapes]
                if all(shape in (None, x.shape) for x, shape in zip(arrays, shapes.values())):
                    return arrays
            except FileNotFoundError:
                return None
            except checks.InputError:
                raise
            except (OSError, *DAMAGE):
                pass
            self.note(f"{path} is damaged, so that run starts again; finished runs are kept")
            return None

        loaded = multihost.from_first(read)
        return loaded and dict(zip(shapes, loaded))

    def drop_checkpoint(self, name: str) -> None:
        """Removes a checkpoint whose work is finished."""
        if self.writes:
            (self.path / "checkpoints" / f"{name}.npz").unlink(missing_ok=True)


def description_of(folder: Path) -> dict[str, Any] | None:
    """The run.json of a folder, or None if it has no readable one."""
    try:
        stored = json.loads((folder / "run.json").read_bytes())
        check_version(folder, "result folder", stored["format"], FORMAT)
        if stored["format"] >= 3:  # earlier formats listed no results
            stored["results"] = {key: int(count) for key, count in stored["results"].items()}
        return stored | {"versions": dict(stored["versions"])}
    except checks.InputError:
        raise
    except (OSError, *DAMAGE):
        return None


def _key_of(file: Path) -> str:
    return file.stem.partition("-")[0]


def _digest(record: Record) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()
