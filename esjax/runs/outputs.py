"""The tables, plots and policy files of a result folder, told apart from a user's files there."""

import hashlib
import itertools
import os
import re
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from esjax.arrays.files import atomic, is_among

LEDGER = "written.sha256"
_LINE = re.compile(r"^([0-9a-f]{64})  (.+)$", re.MULTILINE)


class Outputs:
    """A file is ours only if the folder's ledger has its name with the digest of its contents.

    A file enters the ledger before it is written, so a kill leaves none of ours unlisted.
    """

    def __init__(self, folder: Path, note: Callable[[str], None], earlier: Iterable[str]) -> None:
        """`earlier` names the files that esjax wrote, for a folder that has no ledger."""
        self.folder, self.note = folder, note
        self.fresh: set[str] = set()  # written by this run
        if (folder / LEDGER).exists():
            entries = _LINE.findall((folder / LEDGER).read_text("utf-8", "replace"))
        else:
            entries = [(self._digest(name), name) for name in earlier]
        self._entries = {  # a name that leads out of the folder is never ours to delete
            (digest, name)
            for digest, name in entries
            if digest and not (Path(name).is_absolute() or ".." in name)
        }

    def names(self) -> set[str]:
        """The files that we wrote, whatever has become of them since."""
        return {name for _, name in self._entries}

    def ours(self) -> list[str]:
        """The files that are still as we wrote them."""
        return sorted(filter(self._is_ours, self.names()))

    def write(self, name: str, content: bytes) -> None:
        """Writes a file. One that the user has changed since we wrote it is set aside."""
        path, digest = self.folder / name, hashlib.sha256(content).hexdigest()
        self.fresh.add(name)
        is_current = self._digest(name) == digest
        if not is_current and os.path.lexists(path) and not self._is_ours(name):
            self.set_aside(name)
        if (digest, name) not in self._entries:
            self._entries.add((digest, name))
            with open(self.folder / LEDGER, "a", encoding="utf-8") as ledger:
                ledger.write(f"{digest}  {name}\n")
        if not is_current:
            path.parent.mkdir(exist_ok=True)
            with atomic(path) as file:
                file.write(content)

    def vacate(self, name: str) -> None:
        """Frees a name: our file is deleted, and a user's is set aside."""
        if self._is_ours(name):
            (self.folder / name).unlink()
        elif os.path.lexists(self.folder / name):
            self.set_aside(name)

    def set_aside(self, name: str) -> None:
        """Frees a name, by giving its file one that is not in use."""
        path = self.folder / name
        options = (path.with_stem(f"{path.stem}.kept{n}") for n in itertools.count(1))
        path.rename(kept := next(x for x in options if not os.path.lexists(x)))
        self.note(f"{path} is not as esjax wrote it, so it is kept as {kept.name}")

    def keep_only(self, names: Collection[str], inputs: Collection[Path]) -> None:
        """Deletes our files but for `names`. One among `inputs` stays, and becomes the user's."""
        for name in self.ours():
            if name not in names and not is_among(self.folder / name, inputs):
                (self.folder / name).unlink()
        self._entries = {
            (digest, name)
            for digest, name in self._entries
            if name in names and digest == self._digest(name)
        }
        self.save()

    def save(self) -> None:
        """Writes the whole ledger, in the form that `sha256sum --check` reads."""
        entries = sorted(self._entries, key=lambda entry: entry[::-1])  # by name
        with atomic(self.folder / LEDGER) as file:
            file.write("".join(f"{digest}  {name}\n" for digest, name in entries).encode())

    def _is_ours(self, name: str) -> bool:
        return (self._digest(name), name) in self._entries

    def _digest(self, name: str) -> str | None:
        """The SHA-256 of an ordinary file, or None for a link or anything else."""
        path = self.folder / name
        if path.is_symlink() or not path.is_file():
            return None
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
