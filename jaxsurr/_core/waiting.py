"""Saying what a long call is doing: in a line that a terminal redraws, or in lines of a log."""

import contextlib
import logging
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator

_DELAY = 2.0  # seconds; a call that ends sooner prints nothing
_REFRESH = 0.25  # seconds
# A log keeps every line. So the first comes later, the next no sooner than that again, and one
# stage is spoken of at times that double, up to the longest silence.
_LOG_DELAY, _LONGEST_SILENCE = 5.0, 600.0
_log = logging.getLogger("jaxsurr")
_thread = threading.local()

# What is being done; or a function that gives the whole line.
Activity = str | Callable[[], str]


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    stream = sys.stderr
    in_notebook = any(kind.__module__.startswith("ipykernel") for kind in type(stream).__mro__)
    return in_notebook or getattr(stream, "isatty", bool)()


class _StatusLine:
    """The activities of one call, of which the innermost is shown."""

    def __init__(self) -> None:
        self.activities: list[Activity] = []
        self.lock, self.is_watched = threading.RLock(), is_watched()
        self._stream, self._start, self._width = sys.stderr, time.monotonic(), 0
        self._logged: Activity | None = None
        self._logged_at = 0.0

    def refresh(self) -> None:
        with self.lock:
            elapsed = time.monotonic() - self._start
            if not self.activities or not _log.isEnabledFor(logging.WARNING):
                return
            activity, silence = self.activities[-1], elapsed - self._logged_at
            if self.is_watched:
                if elapsed >= _DELAY:
                    self._draw(_text(activity, elapsed))
                return
            is_news = activity != self._logged or silence >= min(self._logged_at, _LONGEST_SILENCE)
            if is_news and silence >= _LOG_DELAY:
                self._write(f"jaxsurr: {_text(activity, elapsed)}\n")
                self._logged, self._logged_at = activity, elapsed

    def _draw(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]  # a wrapped line cannot be erased
        self._write(f"\r{text:{self._width}}\r")
        self._width = len(text)

    def _write(self, text: str) -> None:
        # The terminal may have gone, and a program without a console has no stream.
        with contextlib.suppress(OSError, ValueError, AttributeError):
            self._stream.write(text)
            self._stream.flush()

    def erase(self) -> None:
        if self._width:
            self._draw("")


def _text(activity: Activity, elapsed: float) -> str:
    if isinstance(activity, str):
        return f"{activity} ({elapsed:.0f} s)"
    return activity()


class _Watcher:
    """One thread that refreshes the lines of all calls, and ends when there are none.

    A thread for each call would take longer to start than many a call takes.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lines: set[_StatusLine] = set()
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    def add(self, line: _StatusLine) -> None:
        with self._lock:
            self._lines.add(line)
            # A notebook shows a thread's text under the cell that started it, so none is reused.
            if self._thread is None or line.is_watched:
                self._thread = threading.Thread(target=self._watch, daemon=True)
                self._thread.start()

    def remove(self, line: _StatusLine) -> None:
        with self._lock:
            self._lines.discard(line)

    def _watch(self) -> None:
        while True:
            time.sleep(_REFRESH)
            with self._lock:
                if not self._lines:
                    self._thread = None
                if self._thread is not threading.current_thread():
                    return
                lines = list(self._lines)
            for line in lines:
                line.refresh()


_watcher = _Watcher()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_watcher.reset)


def _current() -> _StatusLine | None:
    return getattr(_thread, "line", None)


def is_waiting() -> bool:
    """Whether this thread is inside `waiting`."""
    return _current() is not None


def waiting(activity: Activity, *, unless_said: bool = False) -> contextlib.ExitStack:
    """Show the activity, once the outermost of these contexts has lasted a few seconds.

    With `unless_said`, an activity further out is the more telling, and stays.
    """
    # A context made from a generator writes to an exception, which a model's frozen one forbids.
    outer, stack = _current(), contextlib.ExitStack()
    if unless_said and outer:
        return stack
    line = _thread.line = outer or _StatusLine()
    line.activities.append(activity)
    if outer is None:
        _watcher.add(line)

    def end() -> None:
        with line.lock:
            line.activities.pop()
            line.erase()
        if outer is None:
            _watcher.remove(line)
            _thread.line = None

    stack.callback(end)
    return stack


def say(text: str) -> None:
    """Leave a line of news for whoever watches. The log gets it too, at the level INFO."""
    _log.info("%s", text)
    if not (is_watched() or getattr(_thread, "everywhere", False)):
        return
    line = _current()
    with line.lock if line else contextlib.nullcontext():
        if line:
            line.erase()
        print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def saying_everywhere() -> Iterator[None]:
    """A context in which news goes to standard error even if that is a file."""
    _thread.everywhere = True
    try:
        yield
    finally:
        _thread.everywhere = False
