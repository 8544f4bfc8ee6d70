"""The entry points of the spectral emulator: its design, its limits, and `fit`."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsurr._checks import check_choice, check_key, check_order, check_runs
from jaxsurr._designs.sobol import sobol_points
from jaxsurr._emulators.spectral.basis import varying
from jaxsurr._emulators.spectral.compiling import call_compiled
from jaxsurr._emulators.spectral.emulator import SpectralEmulator, assemble
from jaxsurr._emulators.spectral.training import MIN_RUNS, assign_folds, train
from jaxsurr._evaluation.chunks import check_mesh
from jaxsurr._evaluation.failures import check_policy, find_failures, finite_rows, settle
from jaxsurr._evaluation.route import (
    Model,
    evaluate,
    in_float64,
    is_eager,
    keeping_runs,
    output_type,
    run,
)
from jaxsurr._inputs.data import given_data
from jaxsurr._inputs.inputs import Inputs, as_inputs

MAX_RUNS, MAX_INPUTS = 20_000, 300
MAX_ENTRIES, MAX_GRADIENT_ENTRIES = 400_000, 100_000  # runs times inputs
MAX_NUMBERS = 20_000_000  # values and slopes of all outputs


def check_size(inputs: Inputs, runs: Any, has_gradients: bool = False, outputs: int = 1) -> int:
    """Return the number of runs, if a fit of this size is possible and within the limits."""
    d = len(inputs._free)
    if d == 0:
        raise ValueError("Every input is fixed: give at least one a range or a distribution.")
    if outputs == 0:
        raise ValueError("The model's output is empty: it must give at least one number.")
    runs = check_runs(runs, MIN_RUNS, "a spectral emulator")
    entries = MAX_GRADIENT_ENTRIES if has_gradients else MAX_ENTRIES
    most = min(MAX_RUNS, entries // d, MAX_NUMBERS // (outputs * (1 + d * has_gradients)))
    remedy = "js.screen (js.screen_gradients for given data), whose cost is linear in both"
    if d > MAX_INPUTS:
        raise ValueError(
            f"The spectral emulator takes up to {MAX_INPUTS} varying inputs, not {d:,}. For many "
            f"inputs or runs use {remedy}, and fix the inputs that do not matter."
        )
    if runs > most:
        raise ValueError(
            f"The spectral emulator takes up to {most:,} runs{' with gradients' * has_gradients} "
            f"for {d} inputs and {outputs:,} output{'s' * (outputs > 1)}, not {runs:,}. For many "
            f"inputs or runs use {remedy}."
        )
    return runs


def _order(inputs: Inputs, order: int | None) -> int:
    return min(len(inputs._free), inputs.dim if order is None else check_order(order, inputs.dim))


@eqx.filter_jit
def design(inputs: Inputs, key: PRNGKeyArray, runs: int) -> Float[Array, "runs d"]:
    """Scrambled Sobol' points in the varying inputs."""
    return inputs.quantile(inputs._spread(sobol_points(key, runs, len(inputs._free)), 0.5))


def reduce(
    inputs: Inputs, x: Array, y: Array, gradients: Array | None, folds: Array, order: int
) -> SpectralEmulator:
    """The emulator of the runs that did not fail."""
    n = len(x)
    flat = numbers = y.reshape(n, -1)
    if gradients is not None:
        gradients = gradients.reshape(n, -1, inputs.dim)
        numbers = jnp.concatenate([flat, varying(inputs, gradients).reshape(n, -1)], axis=1)
    training = train(inputs, x, flat, gradients, folds * finite_rows(numbers), order)
    return assemble(inputs, training, y.shape[1:], *find_failures(x, numbers))


def _run_design(
    f: Model,
    inputs: Inputs,
    key: PRNGKeyArray,
    runs: int,
    autodiff: bool,
    drop: bool,
    mesh: Mesh | None,
) -> tuple[Array, Array, Array | None]:
    x = design(inputs, key, runs)
    found = evaluate(f, x, drop=drop, mesh=mesh, gradients=autodiff)
    return (x, *found) if autodiff else (x, found, None)


def from_data(
    inputs: Inputs, x: Any, y: Any, gradients: Any, order: int | None, wide: bool
) -> SpectralEmulator:
    """Fit, in float64 whatever JAX's setting if the data are `wide` and no transformation is on."""
    folds, order = assign_folds(x), _order(inputs, order)

    def convert_and_reduce() -> SpectralEmulator:
        # One type for integers, weak floats and NumPy's arrays means one compilation.
        data = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(float)), (x, y, gradients))
        return call_compiled(reduce, 1, inputs, *data, folds, order)

    is_wide = wide and is_eager(inputs, x, y, gradients)
    return in_float64(convert_and_reduce) if is_wide else convert_and_reduce()


def from_model(
    f: Model,
    inputs: Inputs,
    key: PRNGKeyArray,
    runs: int,
    order: int | None,
    derivatives: str | None,
    on_failure: str,
    mesh: Mesh | None,
) -> tuple[SpectralEmulator, tuple[Array, Array]]:
    """Check the arguments, run the model and fit. Also gives the points and the values.

    The fit is compiled apart from the model, so another model of the same shape reuses it.
    """
    inputs, key, drop = as_inputs(inputs), check_key(key), check_policy(on_failure)
    check_choice("derivatives", derivatives, (None, "autodiff"))
    check_mesh(mesh)
    order, autodiff = _order(inputs, order), derivatives == "autodiff"
    runs = check_size(inputs, runs, autodiff)
    if callable(f):
        check_size(inputs, runs, autodiff, math.prod(output_type(f, inputs.dim).shape))
    x, y, gradients = run(_run_design, f, inputs, key, runs, autodiff, drop, mesh)
    return from_data(inputs, x, y, gradients, order, x.dtype == np.float64), (x, y)


def emulate_spectral(
    f: Model,
    inputs: Inputs,
    *,
    key: PRNGKeyArray,
    runs: int,
    order: int | None = None,
    derivatives: str | None = None,
    on_failure: str = "raise",
    mesh: Mesh | None = None,
) -> SpectralEmulator:
    """`jaxsurr.emulate` with its default method."""
    with keeping_runs(f):
        emulator, finished = from_model(f, inputs, key, runs, order, derivatives, on_failure, mesh)
        return settle(emulator, on_failure, lambda: finished)


def fit(
    inputs: Inputs,
    x: ArrayLike,
    y: ArrayLike,
    gradients: ArrayLike | None = None,
    *,
    order: int | None = None,
    on_failure: str = "raise",
) -> SpectralEmulator:
    """Fit a spectral emulator to runs that you already have.

    The emulator is a sparse expansion in orthonormal functions of each input, plus a product of its
    main effects. The functions and the terms are chosen from the data, by penalised least squares.
    Under `grad`, that choice is held fixed.

    Args:
        inputs: The distributions that `x` was drawn from.
        x: Points of shape `(n, d)`, or a data frame with the inputs' names as columns.
        y: The results, of shape `(n, *output)`.
        gradients: Their derivatives, of shape `(n, *output, d)`, or a data frame like `x`.
        order: The most inputs in one interaction. By default there is no limit.
        on_failure: `"raise"` or `"drop"`, for rows with NaN or infinity.

    Returns:
        The emulator. Its `indices()` are those that `sobol` gives. Data in float64 are fitted in
        float64, whatever JAX's setting.
    """
    inputs = as_inputs(inputs)
    check_policy(on_failure)
    _order(inputs, order)
    wide = getattr(y, "dtype", None) != np.float32
    points, values, slopes = given_data(inputs, x, y, gradients)
    check_size(inputs, len(points), slopes is not None, math.prod(values.shape[1:]))
    emulator = from_data(inputs, points, values, slopes, order, wide)
    return settle(emulator, on_failure, lambda: (points, values))
