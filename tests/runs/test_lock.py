"""A result folder on a file system without `flock`."""

import errno
import json
import os
import socket
import subprocess
import sys

import pytest

import esjax
from esjax.runs import lock
from esjax.runs.store import Manifest, Store


@pytest.fixture
def claim(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr(lock, "_BEAT", 0.01)
    manifest = Manifest({}, {}, [], lambda _: None)
    return lambda: Store(tmp_path, print).claimed(manifest, overwrite=False)


def test_a_run_keeps_others_out_until_it_ends(claim, tmp_path):
    with claim():
        assert (tmp_path / "run.json").exists()
        with pytest.raises(esjax.InputError, match="another run is using it"), claim():
            pass
    assert not list(tmp_path.glob(".lease*"))


def test_a_process_of_this_host_holds_it_for_as_long_as_it_lives(claim, tmp_path, capsys):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as other:
        (tmp_path / ".lease.1").write_text(json.dumps([socket.gethostname(), other.pid, 0]))
        with pytest.raises(esjax.InputError, match="another run is using it"), claim():
            pass
        other.kill()
    with claim():
        assert json.loads((tmp_path / ".lease.2").read_text())[1] == os.getpid()
    assert "waiting" not in capsys.readouterr().out


@pytest.mark.parametrize("left", ['["another host", 1, 0]', ""])
def test_a_lease_that_nobody_renews_is_taken_over(claim, left, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(lock, "_PATIENCE", 0.05)
    (tmp_path / ".lease.9").write_text(left)
    with claim():
        assert (tmp_path / ".lease.10").exists()
    assert "waiting" in capsys.readouterr().out
    assert not list(tmp_path.glob(".lease*"))
