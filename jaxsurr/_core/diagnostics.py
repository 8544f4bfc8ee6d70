"""What every result says about itself: its failed runs, and other reasons for distrust."""

import abc
import inspect
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from jaxsurr._core.checks import is_traced
from jaxsurr._core.clusters import CLUSTER_OPENING

_SHOWN_COORDINATES = 20  # about four lines of a message


class ResultWarning(UserWarning):
    """The numbers show a reason to distrust a result, or the data that it came from.

    The result keeps the same sentences in its `warnings`, also if Python's warning is silenced.

    Examples:
        >>> import warnings
        >>> import jax
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> with warnings.catch_warnings(action="ignore", category=js.ResultWarning):
        ...     result = js.sobol(lambda x: 0 * x[0], inputs, key=jax.random.key(0), runs=32)
        >>> result.warnings
        ('The output is constant, up to rounding: its indices are 0.',)
    """


def warn_caller(message: str) -> None:
    """Issue a `ResultWarning` at the user's own line, however many calls lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxsurr.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ResultWarning, stacklevel=level)


def name_some(names: Sequence[object], most: int = 5) -> str:
    """List names in a message, cut short when there are many."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def constant_notes(constant: np.ndarray) -> Iterator[str]:
    """The warning for the entries of an output that are marked as constant, if any are."""
    if constant.all():
        yield "The output is constant, up to rounding: its indices are 0."
    elif constant.any():
        yield (
            f"{constant.sum()} of {constant.size} outputs are constant, up to rounding: their "
            "indices are 0."
        )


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
        """What names the inputs of the runs, as of `failed_point`: their `JointLaw` if any."""
        return getattr(self, "inputs", self)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust the result, as sentences."""
        if is_traced(self):
            return ()
        if not np.asarray(cast(Any, self).failed).any():
            return tuple(self._doubts())
        failures = describe_failures(self, "NaN, inf or no whole result")
        if _is_void(self):
            void = f"{failures} No error can be raised under jit or vmap, so the result is NaN."
            # Other doubts would only be about that NaN, unless they are of a batch of results.
            others = self._doubts() if np.ndim(cast(Any, self).failed) else ()
            return (f"{void} {remedy_for_failures(self)}", *others)
        dropped = f"{failures} They were dropped, which may bias the result."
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


def describe_failures(result: Any, how: str) -> str:
    """How many runs failed, and one of their points. Of a batch of results, the worst."""
    counts = np.ravel(result.failed)
    point = np.reshape(result.failed_point, (len(counts), -1))[counts.argmax()]
    return (
        f"{counts.max():,} of {int(np.max(result.runs)):,} runs failed{how and f' ({how})'}, "
        f"one of them at {describe_point(point, names_of(result))}."
    )


def remedy_for_failures(result: Any) -> str:
    """What to do about failed runs. A derivative has no inputs to narrow, but takes bounds."""
    remedy = "Mend the model or keep it from such points with bounds="
    if hasattr(names_of(result), "names"):
        remedy = "Mend the model or narrow its inputs"
    if np.max(result.failed) >= np.max(result.runs):
        return f"{remedy}."
    return f"{remedy}, or pass on_failure='drop'."


def is_numbers_of_result(path: jax.tree_util.KeyPath, leaf: object) -> bool:
    """Whether a leaf of a result is among those that turn to NaN if a run fails under `jit`."""
    return eqx.is_inexact_array(leaf) and str(path[-1]) != ".failed_point"


def _is_void(result: Any) -> bool:
    """Whether all the numbers of a result are NaN. Of a batch, those of the worst result."""
    worst = np.unravel_index(np.argmax(result.failed), np.shape(result.failed))
    leaves = [pair[1] for pair in jax.tree.leaves_with_path(result) if is_numbers_of_result(*pair)]
    return all(np.isnan(np.asarray(leaf)[worst]).all() for leaf in leaves)
