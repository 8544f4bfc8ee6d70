import errno
import os
import signal
import subprocess
import sys
import types

import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._core import container
from jaxsurr._evaluation.blackbox import locking

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and fcntl")

# The model forks a worker that outlives it, and both then wait for their input to end.
WRITER = """
import os, sys
import jaxsurr as js

def model(x):
    if os.fork() == 0:
        print("running", flush=True)
    sys.stdin.read()
    os._exit(0)

js.blackbox(model, journal=sys.argv[1])([1.0])
"""


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(locking, "_PATIENCE_SECONDS", 0)


def test_a_second_process_is_refused_until_the_first_is_killed(tmp_path):
    box, pipe = js.blackbox(np.sum, journal=tmp_path / "runs"), subprocess.PIPE
    command = [sys.executable, "-c", WRITER, tmp_path / "runs"]
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as writer:
        assert writer.stdout.readline() == "running\n"
        with pytest.raises(ValueError, match="is in use"):
            box([2.0])
        writer.kill()
        assert writer.wait() == -signal.SIGKILL
        assert box([2.0]) == 2


def test_two_black_boxes_work_in_turn_but_not_at_once(tmp_path):
    first = js.blackbox(np.sum, journal=tmp_path / "runs")
    second = js.blackbox(lambda x: first(x), journal=tmp_path / "runs")
    assert first([1.0]) == second([1.0]) == 1
    with pytest.raises(ValueError, match="is in use"):
        second([2.0])
    assert first([2.0]) == second([2.0]) == 2


def test_a_file_system_without_locks_is_used_with_a_warning(tmp_path, monkeypatch, caplog):
    def unsupported(*args):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    assert js.blackbox(np.sum, journal=tmp_path / "runs")([1.0]) == 1
    assert "Cannot lock" in caplog.text


def test_windows_locks_and_unlocks_one_byte_beyond_the_runs(tmp_path, monkeypatch):
    calls = []

    def lock(descriptor, mode, size):
        calls.append((mode, os.lseek(descriptor, 0, os.SEEK_CUR), size))

    msvcrt = types.SimpleNamespace(locking=lock, LK_NBLCK="lock", LK_UNLCK="unlock")
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    monkeypatch.setattr(locking, "sys", types.SimpleNamespace(platform="win32"))
    js.blackbox(np.sum, journal=tmp_path / "runs")([1.0])
    assert calls == [("lock", 2**40, 1), ("unlock", 2**40, 1)]


def test_macos_flushes_the_drives_cache_for_journals_and_stored_files(tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(container, "sys", types.SimpleNamespace(platform="darwin"))
    monkeypatch.setattr("fcntl.F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr("fcntl.fcntl", lambda file, how: synced.add((os.fstat(file).st_ino, how)))
    js.blackbox(np.sum, journal=tmp_path / "runs")([1.0])
    container.write(tmp_path / "stored", "plan", 1, {}, {})
    assert synced == {((tmp_path / name).stat().st_ino, 51) for name in ("runs", "stored")}


def test_where_locks_are_mandatory_only_the_holder_touches_the_file(tmp_path, monkeypatch):
    import fcntl

    path, holders, flock, real_open = tmp_path / "runs", set(), fcntl.flock, open

    def lock(descriptor, how):
        flock(descriptor, how)
        (holders.remove if how == fcntl.LOCK_UN else holders.add)(descriptor)

    def guarded_open(file, *args, **options):
        if holders and file == path:
            raise PermissionError(errno.EACCES, "Permission denied")
        return real_open(file, *args, **options)

    def model(x):
        calls.append(x)
        if len(calls) == 1:
            path.unlink()
        return x[0]

    monkeypatch.setattr("fcntl.flock", lock)
    monkeypatch.setattr("builtins.open", guarded_open)
    calls = []
    assert [js.blackbox(model, journal=path)([x]) for x in (1.0, 2.0, 1.0, 2.0)] == [1, 2, 1, 2]
    assert len(calls) == 2 and not holders
