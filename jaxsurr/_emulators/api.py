"""`emulate` and `fit`: a fast stand-in for a model, from the model or from its runs."""

import math
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxsurr._core.checks import check_choice
from jaxsurr._designs.scheme import Scheme
from jaxsurr._emulators.fitted import FittedEmulator
from jaxsurr._emulators.fitting import (
    check_method,
    check_size,
    fit_runs,
    provenance_of,
    run_model,
)
from jaxsurr._emulators.kernel.build import emulate_kernel
from jaxsurr._emulators.methods import KINDS, fitted_kind
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import apply_failure_policy, check_policy
from jaxsurr._inputs.data import given_data
from jaxsurr._inputs.inputs import Inputs, as_inputs


def emulate(
    f: Model,
    inputs: Inputs,
    *,
    key: PRNGKeyArray,
    runs: int,
    order: int | None = None,
    method: str = "auto",
    derivatives: str | None = None,
    sampling: Inputs | None = None,
    scheme: Scheme | None = None,
    directions: int | None = None,
    on_failure: str = "raise",
    mesh: Mesh | None = None,
) -> Any:
    """Build an emulator from runs of a model at Sobol' points.

    Args:
        f: The model, from a point `(d,)` to a number or an array; or a `blackbox`.
        inputs: The inputs' distributions.
        key: A JAX PRNG key, which scrambles the points.
        runs: The budget of model runs.
        order: The most inputs in one interaction, the paper's `s`. By default there is no limit,
            but the kernel method has order 1. With a limit, `"auto"` is `"spectral"`.
        method: `"auto"` blends the next two by their held-out errors, and is the most accurate.
            `"spectral"` is a sparse expansion, and the quickest. `"process"` is a Gaussian process.
            `"kernel"` is the paper's emulator, which integrates cross-partials and fits nothing.
        derivatives: `"autodiff"` uses exact derivatives; a value with its derivatives is one run.
        sampling: For the kernel method, the paper's `G`: where to put the points, within the
            inputs' support. By default, the inputs' own distributions.
        scheme: For the kernel method, how to difference, as in `screen`.
        directions: For the kernel method, as in `screen`.
        on_failure: `"raise"` or `"drop"`, for runs that give NaN or infinity.
        mesh: Devices to share the model runs among.

    Returns:
        The emulator. Look at its `q2` before you rely on it.
    """
    check_choice("method", method, tuple(KINDS))
    own = {"sampling": sampling, "scheme": scheme, "directions": directions}
    if method == "kernel":
        shared = {"key": key, "runs": runs, "order": order, "derivatives": derivatives}
        return emulate_kernel(f, inputs, on_failure=on_failure, mesh=mesh, **shared, **own)
    for name, value in own.items():
        if value is not None:
            raise ValueError(f"{name}= is for method='kernel'; the {method} method has none.")
    inputs, kind = as_inputs(inputs), fitted_kind(method)
    check_method(kind, inputs, order)
    with evaluator(f).keeping_runs():
        x, y, gradients = run_model(f, inputs, key, runs, derivatives, on_failure, mesh)
        emulator = fit_runs(kind, inputs, x, y, gradients, order, x.dtype)
        return apply_failure_policy(emulator, on_failure, lambda: (x, y))


def fit(
    inputs: Inputs,
    x: ArrayLike,
    y: ArrayLike,
    gradients: ArrayLike | None = None,
    *,
    order: int | None = None,
    method: str = "auto",
    on_failure: str = "raise",
) -> FittedEmulator:
    """Fit an emulator to runs that you already have.

    Args:
        inputs: The distributions that `x` was drawn from.
        x: Points of shape `(n, d)`, or a data frame with the inputs' names as columns.
        y: The results, of shape `(n, *output)`.
        gradients: Their derivatives, of shape `(n, *output, d)`, or a data frame like `x`.
        order: The most inputs in one interaction. By default there is no limit.
        method: As in `emulate`, but not `"kernel"`, which needs points of its own.
        on_failure: `"raise"` or `"drop"`, for rows with NaN or infinity.

    Returns:
        The emulator. Its `indices()` are those that `sobol` gives. Data in float64 are fitted in
        float64, whatever JAX's setting.
    """
    inputs, kind = as_inputs(inputs), fitted_kind(method)
    check_policy(on_failure)
    check_method(kind, inputs, order)
    dtype = np.float32 if getattr(y, "dtype", None) == np.float32 else np.float64
    points, values, slopes = given_data(inputs, x, y, gradients, warn=False)
    check_size(inputs, len(points), slopes is not None, math.prod(values.shape[1:]))
    provenance = provenance_of(inputs, points, values)
    emulator = fit_runs(kind, inputs, points, values, slopes, order, dtype, provenance)
    return apply_failure_policy(emulator, on_failure, lambda: (points, values))
