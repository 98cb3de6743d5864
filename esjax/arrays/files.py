"""Atomic file writes, and the checks for damaged files and for files from a later release."""

import contextlib
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import jax

from esjax.arrays import checks

# What reading a truncated or edited archive, or its JSON, can raise.
DAMAGE = (
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError),
    *(EOFError, zipfile.BadZipFile, zlib.error),
)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Opens a temporary file, which replaces `path` only once it is complete and flushed."""
    target = Path(os.path.realpath(path))  # write through a symbolic link, and do not replace it
    if target.exists() and not target.is_file():
        raise checks.InputError(f"{path}: is not an ordinary file; give the name of one")
    draft = target.with_name(f".{target.name}.part")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:  # its message should name the user's file, and not the draft
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def way_to(path: Path, start: Path) -> str:
    """The relative path from the folder `start`, which stays valid if the two move together."""
    try:
        return Path(os.path.relpath(path.resolve(), start.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def is_among(path: Path, files: Iterable[Path]) -> bool:
    """Whether the path leads to one of these files, whatever its links or its capitals."""
    return path.exists() and any(x.exists() and path.samefile(x) for x in files)


def check_version(path: Path, what: str, found: int, known: int) -> None:
    """Refuses a file from a later release."""
    if found > known:
        raise checks.InputError(
            f"{path}: has {what} format {found}, and this esjax reads up to {known}; upgrade esjax"
        )


def leaves_by_path(tree: Any) -> dict[str, Any]:
    """The leaves under their paths, so that a file still fits a tree whose fields are reordered."""
    return {f"tree{jax.tree_util.keystr(path)}": x for path, x in jax.tree.leaves_with_path(tree)}
