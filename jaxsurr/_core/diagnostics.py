"""What every result says about itself: its failed runs, and other reasons for distrust."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, cast

import equinox as eqx
import numpy as np

from jaxsurr._core.checks import is_traced
from jaxsurr._core.clusters import CLUSTER_OPENING

_SHOWN_COORDINATES = 20  # about four lines of a message


class ResultWarning(UserWarning):
    """The numbers show a reason to distrust a result, or the data it came from."""


def name_some(names: Sequence[str], most: int = 5) -> str:
    """List names in a message, cut short when there are many."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


class Result(eqx.Module):
    """The base of all that is computed from runs of a model: estimates, indices and emulators.

    A subclass has `runs`, `failed` and `failed_point`, as fields or as properties.
    """

    @abc.abstractmethod
    def _doubts(self) -> Iterator[str]:
        """The reasons for distrust besides failed runs, as sentences."""

    @abc.abstractmethod
    def _text(self) -> str:
        """The result as it is printed, without its warnings."""

    def _doubts_about_runs(self) -> tuple[str, ...]:
        """Those of the doubts that hold for every output of the same runs."""
        return ()

    def _inputs(self) -> object:
        """What knows the names of the inputs: their `JointLaw` if there is one."""
        return getattr(self, "inputs", self)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust the result, as sentences."""
        if is_traced(self):
            return ()
        if not np.asarray(cast(Any, self).failed).any():
            return tuple(self._doubts())
        dropped = f"{describe_failures(self)} They were dropped, which may bias the result."
        # Where they failed belongs to the same warning, which users filter as one.
        doubts = list(self._doubts())
        where = [doubt for doubt in doubts if doubt.startswith(CLUSTER_OPENING)]
        return (" ".join([dropped, *where]), *(doubt for doubt in doubts if doubt not in where))

    def __repr__(self) -> str:
        try:
            if not is_traced(self):
                return "\n".join([self._text(), *(f"Warning: {w}" for w in self.warnings)])
        except (TypeError, ValueError, IndexError, AttributeError):
            pass  # A tree map may have replaced the arrays with anything.
        return eqx.tree_pformat(self)


def text_of(result: Result) -> str:
    """A result as it is printed, without its warnings."""
    return result._text()


def doubts_of(result: Result) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A result's doubts about its runs, and then those about its own output."""
    shared = result._doubts_about_runs()
    return shared, tuple(doubt for doubt in result._doubts() if doubt not in shared)


def names_of(result: object) -> object:
    """What knows the names of a result's inputs: their `JointLaw`, or else the result itself."""
    if isinstance(result, Result):
        return result._inputs()
    return result


def _shorten(words: list[str], count: int) -> str:
    return ", ".join(words) + (", ..." if count > len(words) else "")


def describe_point(point: np.ndarray, named: Any = None) -> str:
    """A flat point with all its digits, and by name if `named` has the inputs' `names`.

    If `named` is a `JointLaw`, categories are shown as the user wrote them.
    """
    shown = [float(x) for x in point[:_SHOWN_COORDINATES]]
    text = f"x = [{_shorten(list(map(repr, shown)), len(point))}]"
    names = getattr(named, "names", ())
    if len(names) != len(point):
        return text
    values = [f"{x:.6g}" for x in shown]
    for j in getattr(named, "unordered", ()):
        if j < len(values):
            values[j] = repr(named.decode(point[None])[names[j]].tolist()[0])
    pairs = [f"{name} = {value}" for name, value in zip(names, values, strict=False)]
    return f"{text} ({_shorten(pairs, len(point))})"


def describe_failures(result: Any) -> str:
    """How many runs failed, and one of their points. Of a batch of results, the worst."""
    counts = np.ravel(result.failed)
    point = np.reshape(result.failed_point, (len(counts), -1))[counts.argmax()]
    return (
        f"{counts.max():,} of {int(np.max(result.runs)):,} runs failed (NaN or inf), "
        f"one of them at {describe_point(point, names_of(result))}."
    )
