"""Reading what a black box's function returns."""

import math
from typing import Any, NamedTuple

import numpy as np


class Incomplete(NamedTuple):
    """A result that is `None` or too short, as from a solver that gave up: a failed run.

    Attributes:
        what: What was returned, to follow "returned".
        mistake: The error to raise if no run returns anything else.
    """

    what: str
    mistake: Exception


def read_output(output: Any, shape: tuple[int, ...]) -> Any:
    """The result of one run as numbers of that `shape`, or `Incomplete`."""
    if isinstance(output, float) and shape == ():
        return output
    array = _as_numbers(output)
    if isinstance(array, Incomplete):
        return array
    if array.ndim == 0 and not np.isfinite(array):
        return array  # a bare NaN marks a failed run, whatever the shape of the others
    if _fits(array, shape):
        return array.reshape(shape)
    message = f"The model returned shape {array.shape}, but output_shape is {shape}"
    remedy = f": pass js.blackbox(f, output_shape={array.shape})." if array.size else "."
    if array.size < math.prod(shape):
        return Incomplete(f"shape {array.shape} in place of {shape}", ValueError(message + remedy))
    raise ValueError(message + remedy)


def read_outputs(output: Any, count: int, shape: tuple[int, ...]) -> np.ndarray | Incomplete:
    """The results of a vectorized call on `count` points, or `Incomplete`."""
    array = _as_numbers(output)
    if isinstance(array, Incomplete):
        return array
    if _fits(array, (count, *shape)):
        return array.reshape(count, *shape)
    mistake = ValueError(
        f"With vectorized=True and output_shape={shape}, {count} points must give shape "
        f"{(count, *shape)}, but the model returned {array.shape}: return one row a point, and "
        "give js.blackbox the shape of a row as output_shape."
    )
    # Too few rows are never a failure: a function of one point could give them, by accident.
    if array.shape[:1] == (count,) and array.size < count * math.prod(shape):
        return Incomplete(f"shape {array.shape[1:]} in place of {shape}", mistake)
    raise mistake


def _fits(array: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether the shapes agree but for axes of length 1."""
    return array.squeeze().shape == tuple(size for size in shape if size != 1)


def _as_numbers(output: Any) -> np.ndarray | Incomplete:
    """A float64 array, in which a masked entry or a `None` among numbers is NaN."""
    try:
        array = np.asarray(output)
    except ValueError:
        return Incomplete("rows of unequal length", _not_numbers(output))
    if output is None:
        return Incomplete("None", _not_numbers(output))
    if array.dtype.hasobject and any(entry is None for entry in array.flat):
        entries = [np.nan if entry is None else entry for entry in array.flat]
        if any(np.ndim(entry) for entry in entries):
            return Incomplete("rows of unequal length", _not_numbers(output))
        array = np.reshape(entries, array.shape)
    if array.dtype.kind == "c":
        raise TypeError("The model returns complex numbers: stack their real and imaginary parts.")
    if array.dtype.kind not in "biuf":
        raise _not_numbers(output)
    array = array.astype(np.float64)
    if np.ma.isMaskedArray(output):
        return np.where(np.ma.getmaskarray(output), np.nan, array)
    return array


def _not_numbers(output: Any) -> TypeError:
    return TypeError(f"The model must return a number or one array, not {output!r:.80}.")
