"""From a model or from given runs to a fitted emulator of any kind."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsurr._core.checks import check_key, check_runs
from jaxsurr._core.precision import in_precision_of
from jaxsurr._core.subsets import check_order
from jaxsurr._designs.sobol import sobol_points
from jaxsurr._emulators.base import FittedEmulator
from jaxsurr._emulators.runs import MIN_RUNS, Runs, assign_folds
from jaxsurr._evaluation.chunks import check_mesh
from jaxsurr._evaluation.evaluator import Model, evaluator, wants_autodiff
from jaxsurr._evaluation.failures import check_policy
from jaxsurr._inputs.inputs import Inputs

# These limits keep a fit under 2 GB.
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


def interaction_order(inputs: Inputs, order: int | None) -> int:
    """The most inputs in one interaction: `order` if it is given, and at most all that vary."""
    if order is None:
        return len(inputs._free)
    return min(len(inputs._free), check_order(order, inputs.dim))


@eqx.filter_jit
def design(inputs: Inputs, key: PRNGKeyArray, runs: int) -> Float[Array, "runs d"]:
    """Scrambled Sobol' points in the varying inputs."""
    return inputs.quantile(inputs._spread(sobol_points(key, runs, len(inputs._free)), 0.5))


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
) -> tuple[Array, Array, Array | None]:
    """Check the arguments, and run the model at its design: the points, values and gradients.

    This is compiled apart from the fit, so that another model of the same shape reuses the fit.
    """
    key, drop, autodiff = check_key(key), check_policy(on_failure), wants_autodiff(derivatives)
    check_mesh(mesh)
    runs = check_size(inputs, runs, autodiff)
    check_size(inputs, runs, autodiff, math.prod(evaluator(f).output_type(inputs.dim).shape))
    return evaluator(f).run(_run_design, inputs, key, runs, autodiff, drop, mesh)


def fit_runs(
    kind: type[FittedEmulator],
    inputs: Inputs,
    x: Any,
    y: Any,
    gradients: Any,
    order: int | None,
    dtype: Any,
) -> FittedEmulator:
    """Fit an emulator, in float64 whatever JAX's setting if that is the `dtype` of the data."""
    folds: Any = assign_folds(x)

    def convert_and_fit(inputs: Inputs, data: Any) -> FittedEmulator:
        # One type for integers, weak floats and NumPy's arrays means one compilation.
        x, y, gradients = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(float)), data)
        return kind._fit(Runs(inputs, x, y, gradients, folds), interaction_order(inputs, order))

    return in_precision_of(dtype, convert_and_fit, inputs, (x, y, gradients))
