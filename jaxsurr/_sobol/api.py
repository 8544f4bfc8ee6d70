"""`sobol`: from a model to its indices, through an emulator."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsurr._core.checks import check_key, check_runs, is_traced
from jaxsurr._core.precision import in_precision_of
from jaxsurr._emulators.fitted import FittedEmulator
from jaxsurr._emulators.fitting import check_method, check_size, fit_runs, most_runs, run_model
from jaxsurr._emulators.methods import fitted_kind
from jaxsurr._emulators.runs import MIN_RUNS
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import apply_failure_policy, check_policy, find_failures
from jaxsurr._inputs.inputs import Inputs, as_inputs
from jaxsurr._sobol.model_runs import further_runs, long_design
from jaxsurr._sobol.result import SobolIndices, indices_of


def sobol_design(inputs: Inputs, key: PRNGKeyArray, runs: int) -> Float[Array, "runs d"]:
    """The points that `sobol` runs. A larger budget only adds points."""
    runs = check_runs(runs, MIN_RUNS, "an emulator")
    check_size(inputs, min(runs, most_runs(inputs)))
    return long_design(inputs, check_key(key), runs)


def _reduce(
    kind: type[FittedEmulator], inputs: Inputs, x: Any, y: Any, gradients: Any
) -> SobolIndices:
    """The indices from the runs at `sobol_design`, before the policy on failures."""
    first = most_runs(inputs)
    if len(x) <= first:
        return indices_of(fit_runs(kind, inputs, x, y, gradients, None, x.dtype))
    emulator = fit_runs(kind, inputs, x[:first], y[:first], None, None, x.dtype)
    failed, point = in_precision_of(x.dtype, find_failures, x, y)
    emulator = dataclasses.replace(emulator, runs=len(x), failed=failed, failed_point=point)
    return indices_of(emulator, further_runs(inputs, x, y))


def sobol_reduce(
    inputs: Inputs,
    points: Array | np.ndarray,
    values: ArrayLike,
    on_failure: str = "raise",
    method: str = "auto",
) -> SobolIndices:
    """The result of `sobol` from the values at its points, with the policy for failures applied."""
    check_policy(on_failure)
    kind = fitted_kind(method)
    check_method(kind, inputs, None)
    values = values if is_traced(values) else np.asarray(values)
    check_size(inputs, min(len(points), most_runs(inputs)), False, math.prod(np.shape(values)[1:]))
    result = _reduce(kind, inputs, points, values, None)
    return apply_failure_policy(result, on_failure, lambda: (points, values))


def sobol(
    f: Model,
    inputs: Inputs,
    *,
    key: PRNGKeyArray,
    runs: int,
    method: str = "auto",
    derivatives: str | None = None,
    on_failure: str = "raise",
    mesh: Mesh | None = None,
) -> SobolIndices:
    """Main, total, pair, group and Shapley indices, from few runs of a model.

    The model runs at scrambled Sobol' points, an emulator is fitted to the results, and the indices
    are the emulator's. The intervals come from five more fits, each without a fifth of the runs.

    Args:
        f: The model, from a point `(d,)` to a number or an array; or a `blackbox`.
        inputs: The inputs' distributions. Up to 300 may vary; for more, use `screen`.
        key: A JAX PRNG key, which scrambles the points.
        runs: The budget of model runs, from 10. The emulator takes up to 20,000. Further ones
            correct its main and total indices, by pick-freeze on the model itself.
        method: The emulator: `"auto"`, `"spectral"` or `"process"`, as in `emulate`.
        derivatives: `"autodiff"` fits the gradients too. A value with its gradient is one run.
        on_failure: `"raise"` or `"drop"`, for runs that give NaN or infinity.
        mesh: Devices to share the model runs among.

    Returns:
        The indices with their intervals, and the emulator.
    """
    inputs, kind = as_inputs(inputs), fitted_kind(method)
    check_method(kind, inputs, None)
    with evaluator(f).keeping_runs():
        x, y, gradients = run_model(
            f, inputs, key, runs, derivatives, on_failure, mesh, long_design
        )
        result = _reduce(kind, inputs, x, y, gradients)
        return apply_failure_policy(result, on_failure, lambda: (x, y))
