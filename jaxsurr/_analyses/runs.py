"""An emulator's own runs, beside what the fits that did not see them predict."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxsurr._core.diagnostics import warn_caller
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._names.tables import import_pandas, long_index

if TYPE_CHECKING:
    import pandas


def has_finished(fit: FittedSurrogate) -> Bool[np.ndarray, " n"]:
    """Which rows of the padded runs are runs that did not fail."""
    return np.asarray(fit.compute_once(type(fit).cross_fit).folds) > 0


def finished_points(fit: FittedSurrogate) -> Float[np.ndarray, "n d"] | None:
    """The points of the runs that did not fail, if the emulator has them."""
    if fit.points is None:
        return None
    return np.asarray(fit.points)[has_finished(fit)]


def table_of_runs(fit: FittedSurrogate) -> "pandas.DataFrame":
    """See `Emulator.to_pandas`."""
    finished, data = has_finished(fit), {}
    if fit.points is None:
        warn_caller(
            "This emulator does not hold the points of its runs, as in the files of earlier "
            "releases, so the table has only their results."
        )
        finished = finished[: fit.runs]
    else:
        points = np.asarray(fit.points)
        points = points[~np.isnan(points).all(axis=1) | finished]
        finished = finished[: len(points)]
        data = {name: np.tile(x, fit.q2.size) for name, x in fit.inputs.decode(points).items()}
    for name, values in zip(("observed", "held_out"), fit.held_out(), strict=True):
        column = np.full((len(finished), fit.q2.size), np.nan, values.dtype)
        column[finished] = values.reshape(len(values), -1)
        while name in data:  # an input has that name
            name = name + "_"
        data[name] = column.T.ravel()
    index = long_index(fit.q2.shape, fit.labels, range(1, len(finished) + 1), "run")
    return import_pandas().DataFrame(data, index=index)
