"""Telling a model that cannot work at all from one that fails at some points."""

import bisect
import functools
import inspect
import re
from collections.abc import Hashable, Sequence

import numpy as np

from jaxsurr._evaluation.blackbox.batch import Batch
from jaxsurr._evaluation.structure import IncompleteOutputError

# A design's first runs may all lie near one point, so more are taken from all over it. If half of
# the inputs' space fails, all 16 do in at most about one call in 2,000.
FIRST_RUNS, _SPREAD_RUNS = 6, 10

Cause = Exception | None  # why a run failed; `None` if it gave NaN or infinity


class RunFailedError(Exception):
    """A failure that says what the run did, in sentences that can follow "The run at x".

    Attributes:
        where: The point in words, once the dispatcher has seen the error.
    """

    where = ""


class AllRunsFailedError(RunFailedError):
    """The last `RunFailedError` of a model that was given up, since all its runs failed alike."""


def describe(cause: Cause) -> str:
    """What a failed run did, to follow "it"."""
    if cause is None:
        return "gave NaN or infinity"
    if isinstance(cause, IncompleteOutputError):
        return f"returned {cause.what}"
    if isinstance(cause, RunFailedError):
        return str(cause)
    return f"raised {cause!r}"


def _kind(cause: Cause) -> Hashable:
    """A key that is equal for failures of one kind: the error's type, and its text less numbers."""
    if cause is not None and not isinstance(cause, IncompleteOutputError):
        # What follows the first line is the program's own log, which differs from run to run.
        text = str(cause).partition("\n")[0] if isinstance(cause, RunFailedError) else str(cause)
        return type(cause), re.sub(r"[-+\s]*\d[\d.]*(e[-+]?\d+)?\s*", "", text)
    return describe(cause)


def signature_mistake(task: functools.partial[object], error: Exception) -> str | None:
    """A sentence if `error` arose because the function does not take the task's arguments."""
    if not isinstance(error, TypeError):
        return None
    try:
        signature = inspect.signature(task.func, follow_wrapped=False)
    except (TypeError, ValueError):
        return None
    try:
        signature.bind(*task.args, **task.keywords)
    except TypeError:
        given = ["x", *(f"args[{k}]" for k in range(len(task.args) - 1))][: len(task.args)]
        given += [f"{name}=..." for name in task.keywords]
        return (
            f"The function takes {signature}, but is called as fn({', '.join(given)}). sobol, "
            "emulate and screen call it by name if its parameters are the names of the inputs. "
            "Otherwise x holds all the inputs: wrap it, as in js.blackbox(lambda x: fn(*x))."
        )
    return None


class EarlyStop:
    """Watches the failures of some batches for as long as no run has succeeded.

    Attributes:
        trial: The runs that must fail before the model is given up: the first, and others at even
            distances. Each is a batch and a row.
        failures: How many runs have failed.
        all_alike: Whether they all failed in the same way.
    """

    def __init__(self, runs: Sequence[tuple[Batch, np.ndarray]]) -> None:
        ends = np.cumsum([0, *(len(rows) for _, rows in runs)])
        self._total = int(ends[-1])
        places = list(range(self._total)[:FIRST_RUNS])
        if self._total > FIRST_RUNS:
            places += np.linspace(FIRST_RUNS - 1, self._total - 1, _SPREAD_RUNS + 1)[1:].tolist()
        self.trial: set[tuple[Batch, int]] = set()
        for place in map(round, places):
            k = bisect.bisect_right(ends, place) - 1
            batch, rows = runs[k]
            self.trial.add((batch, int(rows[place - ends[k]])))
        self.failures, self.all_alike, self._first_kind = 0, True, None

    def note(self, cause: Cause, count: int) -> None:
        """Count runs that have failed."""
        if not self.failures:
            self._first_kind = _kind(cause)
        self.all_alike &= _kind(cause) == self._first_kind
        self.failures += count

    @property
    def all_failed(self) -> bool:
        """Whether every run has been made, and has failed."""
        return self.failures == self._total

    @property
    def is_hopeless(self) -> bool:
        """Whether a trial of full size is over, and all runs have failed alike."""
        is_full = len(self.trial) == FIRST_RUNS + _SPREAD_RUNS
        return is_full and self.all_alike and all(batch.done[row] for batch, row in self.trial)
