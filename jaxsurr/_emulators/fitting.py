"""From runs to a fitted emulator of any kind."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxsurr._backend.arrays import call_in_numpy
from jaxsurr._backend.compiling import Effort
from jaxsurr._backend.precision import in_float64, in_precision_of
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._core.subsets import check_order
from jaxsurr._core.waiting import waiting
from jaxsurr._emulators.base import POOR_Q2, join_surrogates
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.folds import Neighbours
from jaxsurr._emulators.limits import padded_size
from jaxsurr._emulators.running import ModelResults
from jaxsurr._emulators.runs import Provenance, Runs, assign_folds, suits_numpy
from jaxsurr._emulators.suspects import result_notes
from jaxsurr._evaluation.failures import failure_notes
from jaxsurr._inputs.doubts import doubts_about, few_levels, values_never_run
from jaxsurr._inputs.joint import JointLaw

_TELLING_REPEATS = 5  # fewer repeats that differ may be slips in a table, and not noise
# With more values and slopes than this, compiling a fit takes less time than NumPy loses.
_NUMPY_ROWS = 2048


def check_method(method: type[FittedSurrogate], inputs: JointLaw, order: int | None) -> None:
    """Refuse, before any run, inputs or an order that this kind of emulator cannot take."""
    inputs.varying()
    method.check(inputs, interaction_order(inputs, order))


def interaction_order(inputs: JointLaw, order: int | None) -> int:
    """The most inputs in one interaction: `order` if it is given, and at most all that vary."""
    if order is None:
        return len(inputs.free)
    return min(len(inputs.free), check_order(order, inputs.dim))


def provenance_of(inputs: JointLaw, x: EitherArray, y: EitherArray) -> Provenance:
    """What runs that the user brings show of themselves."""
    if is_traced((x, y)):
        return Provenance(inputs.doubts)
    # Between L levels the model may do anything, which moves an index by the order of 1 / L.
    margin = max([1 / count for count in few_levels(inputs, x) if count], default=0.0)
    finished = np.isfinite(y.reshape(len(y), -1)).all(axis=1)
    x, y = x[finished], y.reshape(len(y), -1)[finished]
    _, first, point = np.unique(x, axis=0, return_index=True, return_inverse=True)
    repeats = len(x) - len(first)
    differing = np.any(y != y[first][point.ravel()], axis=1).sum()
    stochastic = bool(differing >= max(_TELLING_REPEATS, repeats / 2))
    if not len(x):
        return Provenance((), margin, stochastic)
    sample = np.arange(len(x))
    if not is_traced(inputs):
        sample = in_float64(lambda: Neighbours(inputs, np.asarray(x)).sample())
    return Provenance(doubts_about(inputs, x, sample), margin, stochastic)


def _padded(array: EitherArray, size: int, dtype: DTypeLike, fill: float = 0) -> Array:
    """The rows of `array`, then `fill`. One type for all kinds of number means one compilation."""
    widths = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
    if is_traced(array):
        return jnp.pad(array.astype(dtype), widths, constant_values=fill)
    return jax.device_put(np.pad(np.asarray(array, dtype), widths, constant_values=fill))


def fit_runs(
    kind: type[FittedSurrogate],
    inputs: JointLaw,
    x: EitherArray,
    y: EitherArray,
    gradients: EitherArray | None,
    order: int | None,
    dtype: DTypeLike,
    provenance: Provenance | None = None,
    is_table: bool = False,
) -> FittedSurrogate:
    """Fit an emulator, in float64 whatever JAX's setting if that is the `dtype` of the data.

    `is_table` says that the user chose the points, so that some may be neighbours.
    """
    size, provenance = padded_size(len(x)), provenance or Provenance(inputs.doubts)
    rows = len(x) * (1 if gradients is None else 1 + len(inputs.free))
    if is_table and not is_traced((inputs, x)):
        folds, crowding = in_precision_of(dtype, lambda: Neighbours(inputs, np.asarray(x)).folds())
    else:
        folds, crowding = assign_folds(x), ()

    def convert_and_fit(inputs: JointLaw, data: PyTree) -> FittedSurrogate:
        padded = jax.tree.map(lambda a: _padded(a, size, jnp.result_type(float)), data)
        runs = Runs(inputs, *padded, folds=_padded(folds, size, np.int32))
        if kind.fits_in_numpy and rows <= _NUMPY_ROWS and suits_numpy(inputs, len(x), runs):
            fit = call_in_numpy(kind.fit, runs, interaction_order(inputs, order))
        else:
            fit = kind.fit(runs, interaction_order(inputs, order))
        return dataclasses.replace(fit, points=_padded(data[0], size, runs.x.dtype, np.nan))

    with waiting(f"Fitting the emulator to {len(x):,} runs"):
        emulator = in_precision_of(dtype, convert_and_fit, inputs, (x, y, gradients))
    if not is_traced((emulator, x, y)):
        finished = np.isfinite(y).reshape(len(y), -1).all(axis=1)
        doubts = provenance.doubts + crowding + values_never_run(inputs, np.asarray(x)[finished])
        if emulator.failed:
            doubts = failure_notes(inputs, x, y) + doubts
        cross = emulator.compute_once(type(emulator).cross_fit, effort=Effort.SMALL_ARRAYS)
        is_poor = bool(np.any(np.asarray(emulator.q2) < POOR_Q2))
        cross = jax.tree.map(np.asarray, cross)
        doubts += result_notes(inputs, np.asarray(x), np.asarray(y), cross, is_poor)
        provenance = provenance._replace(doubts=doubts)
    return dataclasses.replace(emulator, runs=len(x), provenance=provenance)


def fit_outputs(
    kind: type[FittedSurrogate],
    inputs: JointLaw,
    results: ModelResults,
    order: int | None,
    dtype: DTypeLike,
    provenance: Callable[[ModelResults], Provenance],
    is_table: bool = False,
) -> FittedSurrogate:
    """`fit_runs` for each part of the output, as one emulator."""
    each = []
    for own in results.by_output(inputs):
        fit = fit_runs(kind, inputs, *own[:3], order, dtype, provenance(own), is_table)
        each.append(dataclasses.replace(fit, output_bounds=own.output_range()))
    return join_surrogates(results.outputs, each)
