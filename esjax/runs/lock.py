"""Keeping a folder to one run at a time, on file systems with `flock` and without."""

import contextlib
import errno
import itertools
import json
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from esjax.arrays.checks import InputError

_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL
_BEAT, _PATIENCE = 1.0, 20.0  # seconds between heartbeats, and how long to wait for one


@contextlib.contextmanager
def held(folder: Path, file: IO[bytes], note: Callable[[str], None]) -> Iterator[None]:
    """Holds the folder by locking `file`, or by a lease if the file system has no locks."""
    with contextlib.ExitStack() as stack:
        try:
            _lock(file)
        except (BlockingIOError, PermissionError):
            raise _busy(folder) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            stack.enter_context(_leased(folder, note))
        yield


def _busy(folder: Path, remark: str = "") -> InputError:
    return InputError(
        f"{folder}: another run is using it{remark}; wait for that, or pass another --out"
    )


def _lock(file: IO[bytes]) -> None:
    """Takes a lock that the system drops when the process ends, however it ends."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def _leased(folder: Path, note: Callable[[str], None]) -> Iterator[None]:
    """Holds a lease: a file that names this process, and that a heartbeat keeps changing."""
    path, done = _new_lease(folder, note), threading.Event()

    def sign(beat: int) -> None:
        with open(path, "r+") as file:  # closing it shows the change to other hosts
            json.dump([socket.gethostname(), os.getpid(), beat], file)

    def keep_signing() -> None:
        for beat in itertools.count(1):
            if done.wait(_BEAT):
                return
            with contextlib.suppress(OSError):  # a write of results will report it
                sign(beat)

    signer = threading.Thread(target=keep_signing, daemon=True)
    signer.start()
    try:
        sign(0)
        yield
    finally:
        done.set()
        signer.join()
        for number in _leases(folder):
            (folder / f".lease.{number}").unlink(missing_ok=True)


def _new_lease(folder: Path, note: Callable[[str], None]) -> Path:
    """Creates the lease file with the next number, unless a living process holds the last one.

    A dead process's lease is left in place. Two newcomers then race to create the same file, and
    only one can win.
    """
    last = max(_leases(folder), default=0)
    if last and _is_alive(path := folder / f".lease.{last}", note):
        raise _busy(folder, f", by {path.name}")
    try:
        (path := folder / f".lease.{last + 1}").touch(exist_ok=False)
    except FileExistsError:
        raise _busy(folder) from None
    return path


def _leases(folder: Path) -> list[int]:
    numbers = (path.suffix[1:] for path in folder.glob(".lease.*"))
    return sorted(int(number) for number in numbers if number.isdecimal())


def _is_alive(lease: Path, note: Callable[[str], None]) -> bool:
    """Whether the process that holds a lease is still running.

    For a process on another host this waits for a heartbeat. The file's time cannot be used, since
    the two clocks may differ.
    """
    try:
        first = lease.read_bytes()
        with contextlib.suppress(ValueError, TypeError):
            host, process, _ = json.loads(first)
            if host == socket.gethostname() and process != os.getpid() and os.name == "posix":
                return _exists(process)
        note(f"{lease} was left by another run; waiting up to {_PATIENCE:g} s for a sign of life")
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            time.sleep(_BEAT)
            if lease.read_bytes() != first:
                return True
    except FileNotFoundError:  # only a living run removes one
        return True
    return False


def _exists(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, PermissionError)  # another user's
    return True
