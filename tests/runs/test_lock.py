"""One run at a time in a result folder, on a file system with `flock` and on one without."""

import errno
import subprocess
import sys

import pytest

import esjax
from esjax.runs.store import Manifest, Store

HOLDER = "import filelock, sys; lock = filelock.{}(sys.argv[1]); lock.acquire(); print(); input()"


@pytest.mark.parametrize("kind", ["FileLock", "SoftFileLock"])
@pytest.mark.filterwarnings("ignore:.*flock")
def test_a_run_keeps_others_out_until_it_ends_or_is_killed(kind, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    def claim():
        return Store(tmp_path, print).claimed(Manifest({}, {}, []), False)

    if kind == "SoftFileLock":
        monkeypatch.setattr("fcntl.flock", flock)
    command = [sys.executable, "-u", "-c", HOLDER.format(kind), tmp_path / ".lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(esjax.InputError, match="another run is using it"), claim():
            pass
        other.kill()
    for _ in range(2):
        with claim():
            assert (tmp_path / "run.json").exists()
