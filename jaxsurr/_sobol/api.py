"""Sobol' indices through an emulator."""

import math

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsurr._core.checks import check_key, is_traced
from jaxsurr._emulators.fitting import check_size, design, fit_runs, run_model
from jaxsurr._emulators.methods import fitted_kind
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import apply_failure_policy, check_policy
from jaxsurr._inputs.inputs import Inputs, as_inputs
from jaxsurr._sobol.result import SobolIndices


def sobol_design(inputs: Inputs, key: PRNGKeyArray, runs: int) -> Float[Array, "runs d"]:
    """The points that `sobol` runs. A larger budget only adds points."""
    return design(inputs, check_key(key), check_size(inputs, runs))


def sobol_reduce(
    inputs: Inputs, points: Array | np.ndarray, values: ArrayLike, on_failure: str = "raise"
) -> SobolIndices:
    """The result of `sobol` from the values at its points, with the policy for failures applied."""
    check_policy(on_failure)
    values = values if is_traced(values) else np.asarray(values)
    check_size(inputs, len(points), False, math.prod(np.shape(values)[1:]))
    emulator = fit_runs(fitted_kind("spectral"), inputs, points, values, None, None, points.dtype)
    return apply_failure_policy(emulator.indices(), on_failure, lambda: (points, values))


def sobol(
    f: Model,
    inputs: Inputs,
    *,
    key: PRNGKeyArray,
    runs: int,
    method: str = "spectral",
    derivatives: str | None = None,
    on_failure: str = "raise",
    mesh: Mesh | None = None,
) -> SobolIndices:
    """Main, total, pair, group and Shapley indices, from few runs of a model.

    The model runs at scrambled Sobol' points, and a spectral emulator `g` is fitted to the results.
    With cross-fitted residuals `r`, the variance in a set of ANOVA components is
    `Var g_S + 2 E[g_S r] + Var r_S`. The last term lies between 0 and `Var r`, and the intervals
    allow for both ends, so they are wide where the fit is poor.

    Args:
        f: The model, from a point `(d,)` to a number or an array; or a `blackbox`.
        inputs: The inputs' distributions. Up to 300 may vary; for more, use `screen`.
        key: A JAX PRNG key, which scrambles the points.
        runs: The number of model runs, from 10 to 20,000.
        method: The emulator, as in `fit`.
        derivatives: `"autodiff"` fits the gradients too. A value with its gradient is one run.
        on_failure: `"raise"` or `"drop"`, for runs that give NaN or infinity.
        mesh: Devices to share the model runs among.

    Returns:
        The indices with their intervals, and the emulator.
    """
    inputs, kind = as_inputs(inputs), fitted_kind(method)
    with evaluator(f).keeping_runs():
        x, y, gradients = run_model(f, inputs, key, runs, derivatives, on_failure, mesh)
        emulator = fit_runs(kind, inputs, x, y, gradients, None, x.dtype)
        return apply_failure_policy(emulator.indices(), on_failure, lambda: (x, y))
