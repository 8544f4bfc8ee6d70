"""Reading the results of a plan: in any order, and perhaps beside the points that they are of."""

from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxsurr._backend.types import EitherArray
from jaxsurr._evaluation.given import read_results
from jaxsurr._inputs.columns import RowLabels, aligned, read_column, read_values, row_labels
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.matching import is_series
from jaxsurr._names.outputs import Outputs

# What a column of run ids may be called, without case or punctuation, the most telling first.
ID_HEADINGS = ("run", "runid", "id", "runno", "runnumber")


def plain(heading: str) -> str:
    """A column's heading without case, spaces or punctuation."""
    return "".join(filter(str.isalnum, heading.casefold()))


def _is_id(label: object, inputs: JointLaw) -> bool:
    return isinstance(label, str) and label not in inputs.names and plain(label) in ID_HEADINGS


def set_aside(y: PyTree, inputs: JointLaw) -> tuple[PyTree, dict[str, PyTree]]:
    """The outputs in `y`, and apart from them its columns of ids and of inputs."""

    def aside(labels: Iterable[str]) -> list[str]:
        return [label for label in labels if label in inputs.names or _is_id(label, inputs)]

    def rest(entries: Mapping[str, PyTree]) -> dict[str, PyTree]:
        return {label: value for label, value in entries.items() if not aside([label])}

    if hasattr(y, "iloc"):
        frame = y.to_frame() if is_series(y) else y
        columns = {label: frame[label] for label in aside(frame.columns)}
        frame = frame.drop(columns=list(columns))
        return (frame.iloc[:, 0] if frame.shape[1] == 1 else frame), columns
    if isinstance(y, Mapping):
        return rest(y), {label: y[label] for label in aside(y)}
    if type(y) not in (list, tuple) or not any(isinstance(row, Mapping) for row in y):
        return y, {}
    rows = [row if isinstance(row, Mapping) else {} for row in y]
    labels = aside(dict.fromkeys(label for row in rows for label in row))
    columns = {label: [row.get(label) for row in rows] for label in labels}
    return [rest(row) if isinstance(row, Mapping) else row for row in y], columns


def _order(
    columns: dict[str, PyTree], index: RowLabels, inputs: JointLaw, n: int
) -> np.ndarray | slice:
    """The rows in the order of the plan."""
    if index is not None and _is_id(index.name, inputs):
        columns = {str(index.name): index} | columns
    labels = [label for label in columns if _is_id(label, inputs)]
    if not labels:
        if index is not None and index.dtype.kind in "iu" and not index.is_monotonic_increasing:
            raise ValueError(
                "The index of y is out of order, so its rows may be too: pass y.sort_index(), or "
                "y.to_numpy() if they are in the order of plan.points."
            )
        return slice(None)
    label = min(labels, key=lambda label: ID_HEADINGS.index(plain(label)))
    ids = np.ravel(read_values(columns[label], f"Column {label!r}"))
    if not np.array_equal(np.sort(ids), np.arange(1, n + 1)):
        missing = np.setdiff1d(np.arange(1, n + 1), ids)
        raise ValueError(
            f"Column {label!r} must hold each id from 1 to {n} once, but it "
            + (f"lacks {missing[0]}." if missing.size else f"has {len(ids)} rows.")
        )
    return np.argsort(ids)


def _check_echo(
    inputs: JointLaw, points: EitherArray, name: str, column: ArrayLike, order: np.ndarray | slice
) -> None:
    """Refuse a column named as an input, unless it holds the points of the plan."""
    j = inputs.names.index(name)
    law, planned = inputs.discrete_laws().get(j), np.asarray(points)[:, j]
    found = read_column(name, law, column)
    if found.shape == planned.shape:
        # A spreadsheet may have rounded them. A run that failed may have left them out.
        slack = (1e-5, 1e-3 * np.ptp(planned)) if law is None else (0, 0)
        agrees = np.isclose(found[order], planned, *slack)
        if agrees.any() and np.all(agrees | np.isnan(found[order])):
            return
    raise ValueError(f"Column {name!r} of y is not that of plan.points, or not in order.")


def read_plan_results(
    inputs: JointLaw, points: EitherArray, y: PyTree
) -> tuple[Outputs, EitherArray]:
    """The structure of the outputs in `y`, and their values in the order of `points`."""
    n, index = points.shape[-2], row_labels(y)
    y, columns = set_aside(y, inputs)
    columns = {label: aligned(column, index, repr(label)) for label, column in columns.items()}
    order = _order(columns, index, inputs, n)
    outputs, values = read_results(y, index)
    if values.shape[:1] != (n,) or not values.size:
        raise ValueError(
            f"The plan has {n:,} runs, but y has shape {values.shape}: give one row for each of "
            "plan.points, with NaN for a run that failed."
        )
    for name in inputs.names:
        if name in columns:
            _check_echo(inputs, points, name, columns[name], order)
    return outputs, values[order]
