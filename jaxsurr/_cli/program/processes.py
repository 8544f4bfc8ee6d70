"""Starting the model's program, so that it outlives neither its time nor the command."""

import atexit
import contextlib
import functools
import os
import secrets
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import IO, NamedTuple, cast

from jaxsurr._cli.program import guardian

# Of a longer output, only the end is read: it is a log, and the results come last.
MOST_BYTES = 2**24
# A group of its own keeps Ctrl-C from the program, and lets us kill all that it starts.
_start_apart = functools.partial(
    subprocess.Popen[bytes],
    start_new_session=True,
    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same, on Windows
)


class Text(NamedTuple):
    """What a program wrote, and whether the beginning of that is lost."""

    data: bytes
    is_cut: bool = False


class Ended(NamedTuple):
    """How a program ended, and what it printed."""

    status: int | None  # negative for a signal; `None` if it ran out of time
    output: Text
    errors: Text


class _Children:
    """The programs that this process is running, each under the name of its study."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._running: dict[int, str] = {}
        self._stopped: set[str] = set()

    def check(self, study: str) -> None:
        """Raise if the study was stopped: a run that this kills has not failed."""
        if study in self._stopped:
            raise InterruptedError("The study was stopped.")

    @functools.cached_property
    def _guardian(self) -> IO[bytes]:
        """The input of the process that kills the programs if this one dies."""
        line = [sys.executable, "-I", "-S", guardian.__file__]
        process = _start_apart(line, bufsize=0, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL)
        atexit.register(process.communicate)
        return cast(IO[bytes], process.stdin)

    def start(
        self, study: str, arguments: Sequence[str], folder: Path, output: int, errors: int
    ) -> subprocess.Popen[bytes]:
        with self.lock:
            self.check(study)
            pipe = self._guardian
            child = _start_apart(arguments, stdin=DEVNULL, cwd=folder, stdout=output, stderr=errors)
            self._running[child.pid] = study
            with contextlib.suppress(OSError):  # if someone has killed it, the runs go on unguarded
                pipe.write(b"+%d\n" % child.pid)
            return child

    def end(self, child: subprocess.Popen[bytes]) -> None:
        """Kill the program if it is still running, and whatever it has left behind."""
        if child.returncode is None or sys.platform != "win32":
            guardian.kill(child.pid)
        child.wait()
        with self.lock, contextlib.suppress(OSError):
            del self._running[child.pid]
            self._guardian.write(b"-%d\n" % child.pid)

    def stop(self, study: str) -> None:
        with self.lock:
            self._stopped.add(study)
            for pid, owner in self._running.items():
                if owner == study:
                    guardian.kill(pid)


_children = _Children()
# Held while a program starts. Linux will not run a file that is open for writing, as one is in a
# child that starts just while another run's script is being written.
starting = _children.lock


def stop(study: str) -> None:
    """Kill the study's programs in this process, and start no more of them."""
    _children.stop(study)


class _Capture:
    """Collects the last `MOST_BYTES` that a program writes to one of its streams.

    It is a pipe, since a file would be emptied if the program opened it again as `/dev/stdout`.
    """

    def __init__(self) -> None:
        self._source, self.sink = os.pipe()
        # What the program has started may hold the pipe open for ever, so this marks the end.
        self._mark = secrets.token_bytes(16)
        self._data, self._is_cut, self._ended = bytearray(), False, threading.Event()
        threading.Thread(target=self._drain, daemon=True).start()

    def _drain(self) -> None:
        with open(self._source, "rb", buffering=0) as pipe:
            while chunk := pipe.read(2**16):
                if self._ended.is_set():
                    continue
                self._data += chunk
                if (end := self._data.find(self._mark, -len(chunk) - len(self._mark))) >= 0:
                    del self._data[end:]
                    self._ended.set()
                elif len(self._data) > MOST_BYTES:
                    del self._data[:-MOST_BYTES]
                    self._is_cut = True
        self._ended.set()

    def close(self) -> Text:
        """All that has been written, or the whole lines at its end."""
        with contextlib.suppress(BlockingIOError):  # the program may have changed the pipe's mode
            os.write(self.sink, self._mark)
        os.close(self.sink)
        self._ended.wait()
        data = bytes(self._data)
        return Text(data.partition(b"\n")[2] if self._is_cut else data, self._is_cut)


def run(study: str, arguments: Sequence[str], folder: Path, timeout: float | None) -> Ended:
    """Run a program in a folder, with no shell and no input."""
    output, errors = _Capture(), _Capture()
    try:
        child = _children.start(study, arguments, folder, output.sink, errors.sink)
        try:
            status = child.wait(timeout)
        except subprocess.TimeoutExpired:
            status = None
        finally:
            _children.end(child)
    finally:
        texts = output.close(), errors.close()
    _children.check(study)
    return Ended(status, *texts)
