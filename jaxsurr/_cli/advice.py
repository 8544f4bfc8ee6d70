"""The library's advice in the command's terms: its user has options, and no Python."""

import contextlib
import logging
import re
import sys
from collections.abc import Iterator

_WORDINGS = [
    (r"pass scheme=js\.Scheme\(noise='auto'\)", "pass --digits"),
    (r"digits=\d+ \((--digits \d+)\)", r"\1"),
    (r"\bjs\.(sobol|screen)\b(?: \(js\.[^)]*\))?", r"--task \1"),
    (r"\bjs\.fit\b", "jaxsurr fit"),
    (r"\bjs\.Inputs\b(?!\()", "--params"),
    (r"\bcolumns=(?![^\s.,])", "--ignore"),
    (r"^tolerance must", "--tolerance must"),
    (r"\bindependent=True", "--independent"),
    (r"\bon_failure='drop'", "--on-failure drop"),
    (r"\b(method|task)='(auto|spectral|process|sobol|screen)'", r"--\1 \2"),
    (r"\b(runs|order|digits|tolerance)=(?=\d)", r"--\1 "),
    (r"\b(runs|order|digits|tolerance|method)=(?![^\s.,])", r"--\1"),
]


def for_command(message: str) -> str:
    """A message with options in place of Python's arguments, where the command has them."""
    for pattern, wording in _WORDINGS:
        message = re.sub(pattern, wording, message)
    return message


def note(text: str) -> None:
    """Tell the user of something that was assumed or left out."""
    print(f"jaxsurr: note: {text}", file=sys.stderr, flush=True)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(for_command(record.getMessage()))


@contextlib.contextmanager
def logging_as_notes() -> Iterator[None]:
    """A context in which the warnings that the library logs are the command's notes."""
    log, handler = logging.getLogger("jaxsurr"), _Notes(logging.WARNING)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
