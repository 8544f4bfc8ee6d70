"""`emulate` and `fit`: a fast stand-in for a model, from the model or from its runs."""

from collections.abc import Mapping

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxsurr._analyses.emulator import Emulator, public_emulator
from jaxsurr._core.checks import check_choice
from jaxsurr._core.waiting import waiting
from jaxsurr._designs.scheme import Scheme
from jaxsurr._emulators.bounds import GivenBounds, read_bounds
from jaxsurr._emulators.fitting import check_method, fit_outputs, provenance_of
from jaxsurr._emulators.kernel.build import emulate_kernel
from jaxsurr._emulators.limits import check_outputs
from jaxsurr._emulators.methods import KINDS, fitted_kind
from jaxsurr._emulators.running import ModelResults, run_model
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import apply_failure_policy, check_policy
from jaxsurr._evaluation.given import naming_short_rows, read_results, read_slopes
from jaxsurr._inputs.columns import row_labels
from jaxsurr._inputs.data import given_data
from jaxsurr._inputs.inputs import Inputs, joint_law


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
    output_bounds: GivenBounds = None,
    on_failure: str = "raise",
    mesh: Mesh | None = None,
) -> Emulator:
    """Run a model at evenly spread (Sobol') points, and build a fast stand-in for it.

    Args:
        f: The model, as for `sobol`.
        inputs: The inputs' distributions.
        key: A JAX PRNG key, which scrambles the points.
        runs: The most runs of the model to make.
        order: The most inputs in one interaction, the paper's `s`. By default there is no limit,
            but the kernel method has order 1. With a limit, `"auto"` is `"spectral"`.
        method: `"auto"` blends the next two by their held-out errors, and is the most accurate.
            `"spectral"` is a sparse expansion, and the quickest. `"process"` is a Gaussian process.
            `"kernel"` is the paper's emulator, which integrates cross-partials and fits nothing.
        derivatives: `"autodiff"` uses exact derivatives, and `"given"` those of a model that
            returns `(value, gradient)`. A value with its derivatives is one run.
        sampling: For the kernel method, the paper's `G`: where to put the points, within the
            inputs' support. By default, the inputs' own distributions.
        scheme: For the kernel method, how to difference, as in `screen`.
        directions: For the kernel method, as in `screen`.
        output_bounds: `(low, high)` that the output is known to keep within, with `None` for no
            limit; for named outputs, also a dict of those. No prediction or interval leaves them,
            and a result outside them raises `FailedRunsError`.
        on_failure: `"raise"` or `"drop"`, as in `sobol`.
        mesh: Devices to share the model runs among.

    Returns:
        The emulator. Look at its `q2` before you rely on it. Of named outputs, `emulator[name]` is
        the emulator of one.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
        >>> print(f"{emulator.q2:.2f}")  # 1 is a perfect fit to runs that it has not seen
        1.00
        >>> print(f"{emulator({'volts': 2.5, 'amps': 3}):.1f}")
        7.5
    """
    check_choice("method", method, tuple(KINDS))
    own = {"sampling": sampling, "scheme": scheme, "directions": directions}
    bounds = read_bounds(output_bounds)
    if method == "kernel":
        if bounds:
            raise ValueError("The kernel method takes no output_bounds: use the default method.")
        shared = {"key": key, "runs": runs, "order": order, "derivatives": derivatives}
        with evaluator(f).keeping_runs():
            built, rows = emulate_kernel(
                f, inputs, on_failure=on_failure, mesh=mesh, **shared, **own
            )
            return apply_failure_policy(public_emulator(built), on_failure, rows)
    for name, value in own.items():
        if value is not None:
            raise ValueError(f"{name}= is for method='kernel'; the {method} method has none.")
    law, kind = joint_law(inputs), fitted_kind(method)
    check_method(kind, law, order)
    with evaluator(f).keeping_runs():
        with waiting("Building the emulator"):
            found = run_model(f, law, key, runs, derivatives, on_failure, mesh, bounds=bounds)
            surrogate = fit_outputs(
                kind, law, found, order, found.x.dtype, lambda own: own.provenance(law)
            )
        return apply_failure_policy(
            public_emulator(surrogate), on_failure, lambda: (found.x, found.y)
        )


def _precision_of(y: object) -> type:
    """float32 for an array, or a dict of arrays, of that type; otherwise float64."""
    arrays = jax.tree.leaves(list(y.values())) if isinstance(y, Mapping) else [y]
    if all(getattr(array, "dtype", None) == np.float32 for array in arrays):
        return np.float32
    return np.float64


def fit(
    inputs: Inputs,
    x: object,
    y: object,
    gradients: object = None,
    *,
    order: int | None = None,
    method: str = "auto",
    output_bounds: GivenBounds = None,
    on_failure: str = "raise",
) -> Emulator:
    """Fit an emulator to runs that you already have.

    Args:
        inputs: The distributions that `x` was drawn from.
        x: Points of shape `(n, d)`, or a data frame with the inputs' names as columns.
        y: The results, of shape `(n, *output)`. A dict of columns, a list of dicts or a data frame
            gives named outputs, each with a fit of its own.
        gradients: Their derivatives, of shape `(n, *output, d)`, or a data frame like `x`. For
            named outputs, a dict of such arrays.
        order: The most inputs in one interaction. By default there is no limit.
        method: As in `emulate`, but not `"kernel"`, which needs points of its own.
        output_bounds: As in `emulate`.
        on_failure: `"raise"` or `"drop"`, for rows with NaN or infinity.

    Returns:
        The emulator. Its `indices()` are those that `sobol` gives. Data in float64 are fitted in
        float64, whatever JAX's setting.

    Examples:
        >>> import numpy as np
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> x = np.random.default_rng(0).uniform([1, 0], [3, 4], size=(32, 2))
        >>> emulator = js.fit(inputs, x, x[:, 0] * x[:, 1])
        >>> print(emulator.indices().main.round(2))
        [0.19 0.75]
    """
    law, kind = joint_law(inputs), fitted_kind(method)
    check_policy(on_failure)
    check_method(kind, law, order)
    outputs, values = read_results(y, row_labels(x, law.names))
    points, values, slopes = given_data(law, x, values, read_slopes(gradients, outputs))
    check_outputs(law, len(points), slopes is not None, outputs)
    results = ModelResults(points, values, slopes, outputs, bounds=read_bounds(output_bounds))  # pyright: ignore[reportArgumentType]
    with waiting("Building the emulator"):
        dtype = _precision_of(y)
        surrogate = fit_outputs(
            kind, law, results, order, dtype, lambda r: provenance_of(law, r.x, r.y), is_table=True
        )
    with naming_short_rows(y):
        return apply_failure_policy(
            public_emulator(surrogate), on_failure, lambda: (points, values)
        )
