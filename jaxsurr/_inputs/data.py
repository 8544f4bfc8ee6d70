"""Checks of runs that the user brings: shapes, column names, and their fit to the inputs."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import ResultWarning, name_some
from jaxsurr._inputs.inputs import Inputs

_FALSE_ALARM = 1e-4  # the chance of each kind of warning on sound data, over all inputs
_TESTED_ROWS = 20_000


def _is_frame(data: Any) -> bool:
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


def _numbers(data: Any, what: str) -> Any:
    if is_traced(data):
        return jnp.asarray(data, float)
    try:
        if hasattr(data, "to_numpy"):
            return data.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(data, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must hold real numbers only ({error}).") from None


def _by_name(frame: Any, inputs: Inputs, what: str, fixed: np.ndarray) -> np.ndarray:
    """The frame's columns in the inputs' order. A fixed input's column may be absent."""
    labels = [str(label) for label in frame.columns]
    missing = [inputs.names[j] for j in inputs._free if inputs.names[j] not in labels]
    if missing:
        raise ValueError(
            f"{what} has no column for {name_some(missing)}. Its columns are {name_some(labels)}: "
            "rename them, or pass an array to match by position."
        )
    table = np.tile(fixed, (len(frame), 1))
    for j, name in enumerate(inputs.names):
        if labels.count(name) > 1:
            raise ValueError(f"{what} has {labels.count(name)} columns named {name!r}.")
        if name in labels:
            table[:, j] = _numbers(frame.iloc[:, labels.index(name)], f"Column {name!r} of {what}")
    return table


def as_points(inputs: Inputs, x: Any) -> Any:
    """`x` as an array of floats; a data frame's columns are matched to the inputs by name."""
    if _is_frame(x):
        return _by_name(x, inputs, "x", np.array([law._support()[0] for law in inputs.marginals]))
    return _numbers(x, "x")


def _aligned(data: Any, x: Any, what: str) -> Any:
    """Put labelled rows in the order of the rows of `x`."""
    if not (hasattr(data, "iloc") and hasattr(x, "iloc")) or data.index.equals(x.index):
        return data
    if len(data) != len(x):
        return data  # the check of shapes has the better message
    if data.index.is_unique and x.index.is_unique and data.index.isin(x.index).all():
        return data.loc[x.index]
    raise ValueError(
        f"The row labels of {what} differ from those of x: give them the same index, or pass "
        "arrays to match by position."
    )


def _warn(message: str) -> None:
    warnings.warn(message, ResultWarning, stacklevel=5)


def _warn_of_misfit(inputs: Inputs, x: np.ndarray) -> None:
    from scipy import stats

    names, free = np.array(inputs.names, object), np.array(inputs._free)
    if not np.isfinite(x).all():
        row, j = np.argwhere(~np.isfinite(x))[0]
        raise ValueError(f"x is {x[row, j]} for input {names[j]!r} in row {row}: drop that row.")
    low, high = np.array([law._support() for law in inputs.marginals], float).T
    slack = 2e-7 * np.abs(x)  # float32 may round a point on an edge to just outside it
    outside = ((x < low - slack) | (x > high + slack)).any(axis=0)
    if outside.any():
        _warn(f"The data lie outside the stated range of {name_some(list(names[outside]))}.")

    rows = np.random.default_rng(0).permutation(len(x))[:_TESTED_ROWS]
    u = np.asarray(inputs.cdf(x[rows]), float)[:, free]
    n, d = u.shape
    # Kolmogorov's distance, against the Dvoretzky-Kiefer-Wolfowitz bound.
    distance = np.abs(np.sort(u, axis=0) - (np.arange(n)[:, None] + 0.5) / n).max(axis=0)
    misfit = (distance > np.sqrt(np.log(2 * d / _FALSE_ALARM) / (2 * n))) & ~outside[free]
    if misfit.any():
        _warn(
            f"The data do not follow the stated distribution of "
            f"{name_some(list(names[free][misfit]))}: the indices may be wrong."
        )

    # Rank correlations of the values and of their distances from the median.
    ranks = stats.rankdata(u, axis=0) - (n + 1) / 2
    features = np.hstack([ranks, np.abs(ranks) - np.abs(ranks).mean(axis=0)])
    features /= np.maximum(np.linalg.norm(features, axis=0), 1e-300)
    strength = np.triu(np.abs(features.T @ features).reshape(2, d, 2, d).max(axis=(0, 2)), 1)
    j, k = np.unravel_index(strength.argmax(), strength.shape)
    if strength[j, k] * np.sqrt(n - 1) > stats.norm.isf(_FALSE_ALARM / (4 * d * d)):
        _warn(
            f"Inputs {names[free[j]]!r} and {names[free[k]]!r} are not independent in the data "
            f"(rank correlation {strength[j, k]:.2f}): the indices assume that they are."
        )


def given_data(inputs: Inputs, x: Any, y: Any, gradients: Any = None) -> tuple[Any, Any, Any]:
    """Arrays of shapes `(n, d)`, `(n, *output)` and `(n, *output, d)` or `None`.

    Concrete data come back as NumPy float64, and are checked against `inputs`.
    """
    d = inputs.dim
    y, gradients = _aligned(y, x, "y"), _aligned(gradients, x, "gradients")
    if _is_frame(gradients):
        gradients = _by_name(gradients, inputs, "gradients", np.zeros(d))
    x, y = as_points(inputs, x), _numbers(y, "y")
    if d == 1 and x.ndim == 1:
        x = x[:, None]
    if x.ndim != 2 or x.shape[1] != d or not len(x):
        raise ValueError(f"x must have shape (n, {d}), one row a run, not {x.shape}.")
    if y.shape[:1] != x.shape[:1]:
        raise ValueError(f"x has {len(x)} rows, but y has shape {y.shape}: give one result a row.")
    if gradients is not None:
        gradients = _numbers(gradients, "gradients")
        if (d == 1 and gradients.shape == y.shape) or (
            y.shape[1:] == (1,) and gradients.shape == x.shape
        ):
            gradients = gradients.reshape(*y.shape, d)
        if gradients.shape != (*y.shape, d):
            raise ValueError(f"gradients must have shape {(*y.shape, d)}, not {gradients.shape}.")
    if not is_traced((inputs, x)):
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            _warn_of_misfit(inputs, x)
    return x, y, gradients
