"""A lock on a file, which the operating system lifts when its process ends in any way."""

import contextlib
import errno
import logging
import os
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO

# Under `jit`, a callback may still be ending when the next call begins.
_PATIENCE_SECONDS = 1.0
# Windows locks bytes against readers too, so the locked one lies far beyond any journal's end.
_LOCKED_BYTE = 2**40
_FLAGS = os.O_RDWR | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
_TAKEN = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)
_log = logging.getLogger("jaxsurr")


def _set_lock(descriptor: int, locked: bool) -> None:
    """Lock or unlock without waiting."""
    if sys.platform == "win32":
        import msvcrt

        os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError:
        return False


class WriterLock:
    """A context that keeps other writers from a journal. Its own threads may all enter it.

    On Windows shares a lock is mandatory: only the descriptor that holds it may read or write. So
    the file is always reached through `opened`.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._warned = path, False
        self._descriptor: int | None = None
        self._holders, self._mutex = 0, threading.Lock()
        _all_locks.add(self)

    def __enter__(self) -> None:
        with self._mutex:
            if not self._holders:
                self._lock()
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._mutex:
            self._holders -= 1
            if not self._holders:
                self._unlock()

    @contextlib.contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """The file that is now at the path, to read and to append to."""
        with self._mutex:
            if self._descriptor is not None and not _is_at(self._descriptor, self._path):
                self._unlock()  # it was deleted or replaced
                self._lock()
            held = self._descriptor
            with open(self._path if held is None else held, "a+b", closefd=held is None) as file:
                yield file

    def _lock(self) -> None:
        descriptor = os.open(self._path, _FLAGS, 0o666)
        try:
            if self._acquire(descriptor):
                self._descriptor = descriptor
        finally:
            if self._descriptor is None:
                os.close(descriptor)

    def _unlock(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            try:
                _set_lock(descriptor, False)
            finally:
                os.close(descriptor)

    def _acquire(self, descriptor: int) -> bool:
        """Take the lock. Return `False` if the file system has none."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                _set_lock(descriptor, True)
                return True
            except OSError as error:
                if error.errno not in _TAKEN:
                    if not self._warned:
                        _log.warning("Cannot lock %s (%s): keep to one writer.", self._path, error)
                    self._warned = True
                    return False
            if time.monotonic() >= deadline:
                raise ValueError(
                    f"The journal {self._path} is in use: another process or black box has locked "
                    "it. Wait for that call to end, or give this one a journal of its own."
                )
            time.sleep(_PATIENCE_SECONDS / 20)

    def disown(self) -> None:
        """In a forked worker, close the inherited file, or it would hold the lock as an orphan."""
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor, self._holders, self._mutex = None, 0, threading.Lock()


_all_locks: weakref.WeakSet[WriterLock] = weakref.WeakSet()


def _disown_all() -> None:
    for lock in _all_locks:
        lock.disown()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disown_all)
