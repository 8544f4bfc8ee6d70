"""A line that says what a long call is doing, on a terminal or in a notebook."""

import contextlib
import logging
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

_DELAY = 2.0  # seconds; a call that ends sooner prints nothing
_REFRESH = 0.25  # seconds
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
    """Shows the innermost activity from a thread of its own, for as long as there is one."""

    def __init__(self) -> None:
        self.activities: list[Activity] = []
        self.lock, self.ended = threading.RLock(), threading.Event()
        self._stream: Any = sys.stderr
        self._start, self._width = time.monotonic(), 0
        # A notebook shows a thread's text under the cell that started it, so none is reused.
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        pause = _DELAY
        while not self.ended.wait(pause):
            pause = _REFRESH
            with self.lock:
                if self.activities:
                    self._show(self._text(self.activities[-1]))

    def _text(self, activity: Activity) -> str:
        if isinstance(activity, str):
            return f"{activity} ({time.monotonic() - self._start:.0f} s)"
        return activity()

    def _show(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]  # a wrapped line cannot be erased
        with contextlib.suppress(OSError, ValueError):  # the terminal may have gone
            self._stream.write(f"\r{text:{self._width}}\r")
            self._stream.flush()
        self._width = len(text)

    def erase(self) -> None:
        if self._width:
            self._show("")


def _current() -> _StatusLine | None:
    return getattr(_thread, "line", None)


def waiting(activity: Activity, *, unless_said: bool = False) -> AbstractContextManager[Any]:
    """Show the activity, once the outermost of these contexts has lasted two seconds.

    With `unless_said`, an activity further out is the more telling, and stays.
    """
    outer = _current()
    if (unless_said and outer) or not (outer or is_watched()):
        return contextlib.nullcontext()
    line = _thread.line = outer or _StatusLine()
    line.activities.append(activity)

    def end() -> None:
        with line.lock:
            line.activities.pop()
            line.erase()
        if outer is None:
            line.ended.set()
            _thread.line = None

    # A context made from a generator writes to an exception, which a model's frozen one forbids.
    stack = contextlib.ExitStack()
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
