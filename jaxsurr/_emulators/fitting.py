"""From a model or from given runs to a fitted emulator of any kind."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsurr._core.checks import check_key, check_runs, is_traced
from jaxsurr._core.precision import in_precision_of
from jaxsurr._core.subsets import check_order
from jaxsurr._designs.sobol import sobol_points
from jaxsurr._emulators.fitted import FittedEmulator
from jaxsurr._emulators.runs import MIN_RUNS, Provenance, Runs, assign_folds
from jaxsurr._evaluation.chunks import check_mesh
from jaxsurr._evaluation.evaluator import Model, evaluator, wants_autodiff
from jaxsurr._evaluation.failures import check_policy, failure_notes
from jaxsurr._inputs.doubts import doubts_about, few_levels
from jaxsurr._inputs.inputs import Inputs

# These limits keep a fit under 2 GB.
MAX_RUNS, MAX_INPUTS = 20_000, 300
MAX_ENTRIES, MAX_GRADIENT_ENTRIES = 400_000, 100_000  # runs times inputs
MAX_NUMBERS = 20_000_000  # values and slopes of all outputs
# Runs are padded to these sizes, and then to three sizes an octave, so that nearby budgets share
# their compiled programs.
_SMALL_SIZES = (16, 24, 32, 44, 64, 88, 128)
_IN_AN_OCTAVE = (1.25, 1.625, 2)
_TELLING_REPEATS = 5  # fewer repeats that differ may be slips in a table, and not noise

Design = Callable[[Inputs, PRNGKeyArray, int], Float[Array, "runs d"]]


def most_runs(inputs: Inputs) -> int:
    """The most runs without gradients that an emulator of these inputs takes."""
    return min(MAX_RUNS, MAX_ENTRIES // inputs._varying().dim)


def check_size(inputs: Inputs, runs: Any, has_gradients: bool = False, outputs: int = 1) -> int:
    """Return the number of runs, if a fit of this size is possible and within the limits."""
    d, most = inputs._varying().dim, most_runs(inputs)
    if outputs == 0:
        raise ValueError("The model's output is empty: it must give at least one number.")
    runs = check_runs(runs, MIN_RUNS, "an emulator")
    remedy = "js.screen (js.screen_gradients for given data), whose cost is linear in both"
    if d > MAX_INPUTS:
        raise ValueError(
            f"An emulator takes up to {MAX_INPUTS} varying inputs, not {d:,}. For many inputs or "
            f"runs use {remedy}, and fix the inputs that do not matter."
        )
    what, numbers = "runs", outputs
    if has_gradients:
        what, numbers = "runs with gradients", outputs * (1 + d)
        most = min(most, MAX_GRADIENT_ENTRIES // d)
    most = min(most, MAX_NUMBERS // numbers)
    if runs > most:
        raise ValueError(
            f"An emulator takes up to {most:,} {what} for {d} inputs and {outputs:,} output(s), "
            f"not {runs:,}. For many inputs or runs use {remedy}."
        )
    return runs


def check_method(method: type[FittedEmulator], inputs: Inputs, order: int | None) -> None:
    """Refuse, before any run, inputs or an order that this kind of emulator cannot take."""
    inputs._varying()
    method._check(inputs, interaction_order(inputs, order))


def interaction_order(inputs: Inputs, order: int | None) -> int:
    """The most inputs in one interaction: `order` if it is given, and at most all that vary."""
    if order is None:
        return len(inputs._free)
    return min(len(inputs._free), check_order(order, inputs.dim))


@eqx.filter_jit
def design(inputs: Inputs, key: PRNGKeyArray, runs: int) -> Float[Array, "runs d"]:
    """Scrambled Sobol' points in the varying inputs."""
    return inputs._from_unit(inputs._spread(sobol_points(key, runs, len(inputs._free)), 0.5))


def _run_design(
    f: Model,
    inputs: Inputs,
    key: PRNGKeyArray,
    runs: int,
    autodiff: bool,
    drop: bool,
    mesh: Mesh | None,
    points: Design,
) -> tuple[Array, Array, Array | None]:
    x = points(inputs, key, runs)
    if autodiff:
        return x, *evaluator(f).with_gradients(x, mesh=mesh)
    return x, evaluator(f).at_points(x, drop=drop, mesh=mesh), None


def run_model(
    f: Model,
    inputs: Inputs,
    key: PRNGKeyArray,
    runs: int,
    derivatives: str | None,
    on_failure: str,
    mesh: Mesh | None,
    points: Design | None = None,
) -> tuple[Array, Array, Array | None]:
    """Check the arguments, and run the model at its design: the points, values and gradients.

    `points` is another design, which may go on past the most runs that an emulator takes.
    This is compiled apart from the fit, so that another model of the same shape reuses the fit.
    """
    key, drop, autodiff = check_key(key), check_policy(on_failure), wants_autodiff(derivatives)
    check_mesh(mesh)
    fitted = runs = check_runs(runs, MIN_RUNS, "an emulator")
    if points is not None and not autodiff:
        fitted = min(runs, most_runs(inputs))
    check_size(inputs, fitted, autodiff)
    check_size(inputs, fitted, autodiff, math.prod(evaluator(f).output_type(inputs.dim).shape))
    return evaluator(f).run(_run_design, inputs, key, runs, autodiff, drop, mesh, points or design)


def provenance_of(inputs: Inputs, x: Any, y: Any) -> Provenance:
    """What runs that the user brings show of themselves."""
    if is_traced((x, y)):
        return Provenance(inputs._doubts)
    # Between L levels the model may do anything, which moves an index by the order of 1 / L.
    margin = max([1 / count for count in few_levels(inputs, x) if count], default=0.0)
    finished = np.isfinite(y.reshape(len(y), -1)).all(axis=1)
    x, y = x[finished], y.reshape(len(y), -1)[finished]
    _, first, point = np.unique(x, axis=0, return_index=True, return_inverse=True)
    repeats = len(x) - len(first)
    differing = np.any(y != y[first][point.ravel()], axis=1).sum()
    stochastic = bool(differing >= max(_TELLING_REPEATS, repeats / 2))
    return Provenance(doubts_about(inputs, x) if len(x) else (), margin, stochastic)


def _padded_size(n: int) -> int:
    if n <= _SMALL_SIZES[-1]:
        return next(size for size in _SMALL_SIZES if size >= n)
    octave = 2 ** ((n - 1).bit_length() - 1)
    return min(MAX_RUNS, next(int(octave * k) for k in _IN_AN_OCTAVE if octave * k >= n))


def _padded(array: Any, size: int, dtype: Any) -> Array:
    """The rows of `array`, then zeros. One type for all kinds of number means one compilation."""
    widths = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
    if is_traced(array):
        return jnp.pad(array.astype(dtype), widths)
    return jax.device_put(np.pad(np.asarray(array, dtype), widths))


def fit_runs(
    kind: type[FittedEmulator],
    inputs: Inputs,
    x: Any,
    y: Any,
    gradients: Any,
    order: int | None,
    dtype: Any,
    provenance: Provenance | None = None,
) -> FittedEmulator:
    """Fit an emulator, in float64 whatever JAX's setting if that is the `dtype` of the data."""
    size, provenance = _padded_size(len(x)), provenance or Provenance(inputs._doubts)

    def convert_and_fit(inputs: Inputs, data: Any) -> FittedEmulator:
        padded = jax.tree.map(lambda a: _padded(a, size, jnp.result_type(float)), data)
        runs = Runs(inputs, *padded, folds=_padded(assign_folds(x), size, np.int32))
        return kind._fit(runs, interaction_order(inputs, order))

    emulator = in_precision_of(dtype, convert_and_fit, inputs, (x, y, gradients))
    if not is_traced((emulator, x, y)) and emulator.failed:
        doubts = failure_notes(inputs, x, y) + provenance.doubts
        provenance = provenance._replace(doubts=doubts)
    return dataclasses.replace(emulator, runs=len(x), _provenance=provenance)
