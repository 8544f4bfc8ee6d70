"""Starting the model's program, so that it outlives neither its time nor the command."""

import atexit
import contextlib
import functools
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import IO, NamedTuple

from jaxsurr._cli.program import guardian

# Of a longer output, only the end is read: it is a log, and the results come last.
MOST_BYTES = 2**24
# A group of its own keeps Ctrl-C from the program, and lets us kill all that it starts.
_start_apart = functools.partial(
    subprocess.Popen[bytes],
    start_new_session=True,
    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same, on Windows
)


class Ended(NamedTuple):
    """How a program ended, and what it printed."""

    status: int | None  # negative for a signal; `None` if it ran out of time
    output: bytes
    errors: bytes


class _Children:
    """The programs that this process is running, each under the name of its study."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: dict[int, str] = {}
        self._stopped: set[str] = set()
        self._guardian: subprocess.Popen[bytes] | None = None

    def check(self, study: str) -> None:
        """Raise if the study was stopped: a run that this kills has not failed."""
        if study in self._stopped:
            raise InterruptedError("The study was stopped.")

    def _tell_guardian(self, line: str) -> None:
        assert self._guardian is not None and self._guardian.stdin is not None
        with contextlib.suppress(OSError):  # if someone has killed it, the runs go on unguarded
            self._guardian.stdin.write(f"{line}\n".encode())

    def start(
        self, study: str, arguments: Sequence[str], folder: Path, output: int, errors: int
    ) -> subprocess.Popen[bytes]:
        with self._lock:
            self.check(study)
            if self._guardian is None:
                self._guardian = _start_apart(
                    [sys.executable, "-I", "-S", guardian.__file__],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                atexit.register(self._guardian.communicate)
            child = _start_apart(
                arguments,
                stdin=subprocess.DEVNULL,
                cwd=folder,
                stdout=output,
                stderr=errors,
            )
            self._tell_guardian(f"+{child.pid}")
            self._running[child.pid] = study
            return child

    def end(self, child: subprocess.Popen[bytes]) -> None:
        """Kill the program if it is still running, and whatever it has left behind."""
        if child.returncode is None or sys.platform != "win32":
            guardian.kill(child.pid)
        child.wait()
        with self._lock:
            self._tell_guardian(f"-{child.pid}")
            del self._running[child.pid]

    def stop(self, study: str) -> None:
        with self._lock:
            self._stopped.add(study)
            for pid, owner in self._running.items():
                if owner == study:
                    guardian.kill(pid)


_children = _Children()


def stop(study: str) -> None:
    """Kill the study's programs in this process, and start no more of them."""
    _children.stop(study)


def _end_of(file: IO[bytes]) -> bytes:
    size = file.seek(0, 2)
    file.seek(max(0, size - MOST_BYTES))
    if size > MOST_BYTES:
        file.readline()
    return file.read()


def run(study: str, arguments: Sequence[str], folder: Path, timeout: float | None) -> Ended:
    """Run a program in a folder, with no shell and no input."""
    # Files, since a pipe stays open for as long as anything that the program started lives.
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        child = _children.start(study, arguments, folder, output.fileno(), errors.fileno())
        try:
            status = child.wait(timeout)
        except subprocess.TimeoutExpired:
            status = None
        finally:
            _children.end(child)
        _children.check(study)
        return Ended(status, _end_of(output), _end_of(errors))
