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
import platform
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from esjax.arrays import checks, multihost, placement
from esjax.arrays.files import DAMAGE, atomic, check_version, leaves_by_path
from esjax.compat.folders import OldFolder
from esjax.policies.base import Policy
from esjax.policies.io import can_save, is_policy_file, read_policy, save_policy
from esjax.runs import lock
from esjax.version import __version__

FORMAT = 3  # of run.json, the tables, the records and the checkpoints
_STORED = "[0-9a-f]" * 20 + "*"  # the pattern of a result's name

Record = dict[str, Any]


class Manifest(NamedTuple):
    """What a study will keep in its folder."""

    description: dict[str, Any]  # for run.json
    results: dict[str, int]  # each key, and how many numbered results it has
    outputs: Sequence[str]  # patterns of the tables, plots and other files that it derives
    # Reads a folder of an earlier format from its run.json. It gives None for another study's.
    read_old: Callable[[dict[str, Any]], OldFolder | None]

    def covers(self, results: dict[str, int]) -> bool:
        """Whether the study has all of these results among its own."""
        return all(count <= self.results.get(key, -1) for key, count in results.items())

    def wants(self, file: Path) -> bool:
        """Whether a stored file belongs to one of the study's results."""
        key, _, number = file.stem.partition("-")
        return self.covers({key: int(number) + 1 if number.isdecimal() else 0})


class Store:
    """Every write is atomic, and a result's record is written last, so a kill loses no result.

    With several processes, all call the same methods and only the first touches the disk.
    """

    def __init__(self, path: Path, note: Callable[[str], None]) -> None:
        self.path, self.note = path, note
        self.writes = jax.process_index() == 0

    @contextlib.contextmanager
    def claimed(self, manifest: Manifest, overwrite: bool) -> Iterator[None]:
        """Locks the folder for one study.

        If the folder holds results that are no part of the study, it is refused. With `overwrite`,
        those results are deleted instead.
        """
        with contextlib.ExitStack() as held:

            def claim() -> None:
                held.enter_context(
                    lock.held(self.path, held.enter_context(self._lock()), self.note)
                )
                self._adopt(manifest, overwrite)

            multihost.from_first(claim)
            yield
            if self.writes:
                for path in self.path.glob(f"checkpoints/{_STORED}"):
                    path.unlink()
                with contextlib.suppress(OSError):  # absent, or it holds files of the user's
                    (self.path / "checkpoints").rmdir()

    def _lock(self) -> IO[bytes]:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            return open(self.path / ".lock", "ab")
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            cause = f"cannot be a result folder ({error.strerror})"
            raise checks.InputError(f"{self.path}: {cause}; pass another --out") from None

    def _adopt(self, manifest: Manifest, overwrite: bool) -> None:
        """Checks the folder against the manifest, converts an old format, and writes run.json."""
        stored = description_of(self.path) or {}
        old = manifest.read_old(stored) if stored.get("format", FORMAT) < FORMAT else None
        # Users may keep policies of their own here, so only those that a study wrote count.
        fixed = [x for x in manifest.outputs if not x.startswith("policies/")]
        outputs = self._files(*fixed, *stored.get("outputs", ()))
        files = self._files(f"records/{_STORED}", f"checkpoints/{_STORED}")
        unwanted = [path for path in files if not manifest.wants(path)]
        old_files = OldFolder.files_in(self.path) if stored.get("format") != FORMAT else []
        planned = old.results if old else stored.get("results")
        if planned is None or not manifest.covers(planned):
            unwanted += outputs + old_files
        if unwanted and not overwrite:
            what = f"results ({unwanted[-1].name}) but no readable run.json"
            if stored:
                what = "another scenario's results"
            if stored.get("scenario") == (manifest.description.get("scenario") or False):
                what += " (a file or a class that it names has changed, or is now read otherwise)"
            records = [path for path in files if path.suffix == ".json"]
            if stale := len(set(records) & set(unwanted)):
                what += f": {stale} of its {len(records)} are for other settings, weights or code"
            remedy = "pass another --out, or --overwrite to discard those that no longer apply"
            raise checks.InputError(f"{self.path}: holds {what}; {remedy}")
        if old:
            old.copy_to(self)
            files = self._files(f"records/{_STORED}", f"checkpoints/{_STORED}")
            unwanted += [path for path in files if not manifest.wants(path)]
        release = stored.get("versions", {}).get("esjax")
        if release != __version__ and set(files) - set(unwanted):
            self.note(f"runs finished by esjax {release} are kept as they are")
        # Adding a sweep renames the policy files, so those under the old names must go.
        renamed = set(outputs + old_files * bool(old)) - set(self._files(*manifest.outputs))
        for path in set(unwanted) - renamed:
            path.unlink(missing_ok=True)
        versions = {"esjax": __version__, "jax": jax.__version__, "numpy": np.__version__}
        description = manifest.description | {
            "versions": versions | {"python": platform.python_version()},
            "devices": [
                f"{device.platform}: {device.device_kind}" for device in placement.devices()
            ],
            "outputs": manifest.outputs,
            "results": manifest.results,
        }
        self.write("run.json", json.dumps({"format": FORMAT} | description, indent=2) + "\n")
        for path in renamed:
            path.unlink(missing_ok=True)

    def _files(self, *patterns: str) -> list[Path]:
        """The files that match. A pattern from an edited run.json cannot leave the folder."""
        inside = (x for x in patterns if x and not (Path(x).is_absolute() or ".." in x))
        return [path for x in dict.fromkeys(inside) for path in self.path.glob(x) if path.is_file()]

    def write(self, name: str, text: str) -> None:
        """Writes a text file."""
        with self.writing(name) as file:
            file.write(text.encode())

    def writing(self, name: str) -> contextlib.AbstractContextManager[IO[bytes]]:
        """Opens a file that appears only once it is whole."""
        (self.path / name).parent.mkdir(exist_ok=True)
        return atomic(self.path / name)

    def record(self, name: str) -> Record | None:
        """A finished result, unless it or its policy is missing or damaged."""
        path = self.path / "records" / f"{name}.json"
        try:
            stored = json.loads(path.read_bytes())
            if stored["sha256"] != _digest(stored["record"]):
                raise ValueError
            if stored["record"].get("has_policy"):
                with zipfile.ZipFile(path := self.policy_path(name)) as archive:
                    if archive.testzip():
                        raise ValueError
            return stored["record"]
        except (OSError, *DAMAGE) as error:
            if path.suffix == ".npz" or not isinstance(error, FileNotFoundError):
                self.note(f"{path} is damaged or missing, so that run is done again")
            return None

    def finish(self, name: str, record: Record) -> None:
        """Stores a result."""
        if self.writes:
            stored = {"format": FORMAT, "sha256": _digest(record), "record": record}
            self.write(f"records/{name}.json", json.dumps(stored))

    def policy_path(self, name: str) -> Path:
        """Where the policy of a result is kept."""
        return self.path / "records" / f"{name}.npz"

    def save_policy(self, name: str, policy: Policy) -> None:
        """Keeps a policy as a policy file, or as bare arrays if its class has no file format."""
        if not can_save(policy):
            self._save_arrays(f"records/{name}.npz", leaves_by_path(policy))
        elif self.writes:
            (self.path / "records").mkdir(exist_ok=True)
            save_policy(policy, self.policy_path(name))

    def load_policy(self, name: str, like: Callable[[], Policy]) -> Policy:
        """Reads a policy in every process. `like` gives the tree that bare arrays are put in."""
        path = self.policy_path(name)
        (stored,) = multihost.from_first(lambda: [np.frombuffer(path.read_bytes(), np.uint8)])
        if is_policy_file(io.BytesIO(content := stored.tobytes())):
            return read_policy(path, lambda: io.BytesIO(content))
        template = like()
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            leaves = [arrays[x] for x in leaves_by_path(template)]
        return jax.tree.unflatten(jax.tree.structure(template), leaves)

    def save_checkpoint(self, name: str, arrays: dict[str, Any]) -> None:
        """Keeps the arrays of unfinished work, in place of the last ones."""
        self._save_arrays(f"checkpoints/{name}.npz", arrays)

    def _save_arrays(self, file_name: str, arrays: dict[str, Any]) -> None:
        if self.writes:
            with self.writing(file_name) as file:
                np.savez(file, format=FORMAT, **arrays)

    def checkpoint(self, name: str, shapes: dict[str, Any]) -> dict[str, np.ndarray] | None:
        """The arrays kept under a name, in every process, if they have these names and shapes."""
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

        found = multihost.from_first(read)
        return found and dict(zip(shapes, found))

    def drop_checkpoint(self, name: str) -> None:
        """Removes a checkpoint whose work is finished."""
        if self.writes:
            (self.path / "checkpoints" / f"{name}.npz").unlink(missing_ok=True)


def description_of(folder: Path) -> dict[str, Any] | None:
    """The run.json of a folder, or None if it has no readable one."""
    try:
        stored = json.loads((folder / "run.json").read_bytes())
        check_version(folder, "result folder", stored["format"], FORMAT)
        if stored["format"] == FORMAT:
            stored["results"] = {key: int(count) for key, count in stored["results"].items()}
            stored["outputs"] = list(map(str, stored["outputs"]))
        return stored | {"versions": dict(stored["versions"])}
    except checks.InputError:
        raise
    except (OSError, *DAMAGE):
        return None


def _digest(record: Record) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()
