"""From a model or from given runs to a fitted emulator of any kind."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsurr._core.checks import check_key, check_runs, is_traced
from jaxsurr._core.outputs import Outputs, Part, split
from jaxsurr._core.precision import in_precision_of
from jaxsurr._core.subsets import check_order
from jaxsurr._designs.sobol import sobol_points
from jaxsurr._emulators.fitted import FittedEmulator
from jaxsurr._emulators.named import join_emulators
from jaxsurr._emulators.runs import MIN_RUNS, Provenance, Runs, assign_folds
from jaxsurr._evaluation.chunks import check_mesh
from jaxsurr._evaluation.evaluator import Model, evaluator, wants_autodiff
from jaxsurr._evaluation.failures import check_policy, fail_together, failure_notes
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
# Folded into the call's key for the model's keys, and unlike any number that a design folds in.
_MODEL_KEYS = 0x3C6EF372

Design = Callable[[Inputs, PRNGKeyArray, int], Float[Array, "runs d"]]


class ModelResults(NamedTuple):
    """Runs of a model, with its outputs in one array, and what restores their structure."""

    x: Float[Array, "n d"]
    y: Float[Array, "n *output"]
    gradients: Float[Array, "n *output d"] | None
    outputs: Outputs
    stochastic: bool = False  # whether each run was given a key
    deterministic: bool = False  # whether the model is a JAX function without one

    def by_output(self, inputs: Inputs) -> list["ModelResults"]:
        """The runs of each part of the output. One that failed in any part has failed in all."""
        if isinstance(self.outputs, Part):
            return [self]
        parts = self.outputs.parts.values()
        if self.gradients is None:
            y, slopes = fail_together(self.y), [None] * len(parts)
        else:
            y = fail_together(self.y, inputs._narrow(self.gradients))
            slopes = split(self.outputs, self.gradients)
        each = zip(split(self.outputs, y), slopes, parts, strict=True)
        return [ModelResults(self.x, *own, self.stochastic, self.deterministic) for own in each]

    def provenance(self, inputs: Inputs) -> Provenance:
        """What is known of runs at a design of ours."""
        return Provenance(inputs._doubts, 0.0, self.stochastic, self.deterministic)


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


def check_outputs(inputs: Inputs, runs: int, has_gradients: bool, outputs: Outputs) -> None:
    """`check_size` for each part of the output, since each has a fit of its own."""
    for size in {part.size for part in outputs.parts.values()}:
        check_size(inputs, runs, has_gradients, size)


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


def run_keys(key: PRNGKeyArray, runs: int) -> PRNGKeyArray:
    """A stochastic model's key for each run. A larger budget only adds keys."""
    numbers = jnp.arange(runs, dtype=jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, _MODEL_KEYS), numbers)


def _run_design(
    f: Model,
    inputs: Inputs,
    key: PRNGKeyArray,
    runs: int,
    autodiff: bool,
    drop: bool,
    mesh: Mesh | None,
    points: Design,
) -> ModelResults:
    fitted = min(runs, most_runs(inputs))
    bound = evaluator(f).bind(inputs, functools.partial(check_outputs, inputs, fitted, autodiff))
    model, x, keys = evaluator(bound.model), points(inputs, key, runs), None
    if bound.stochastic:
        keys = run_keys(key, len(x))
    if autodiff:
        y, gradients = model.with_gradients(x, keys=keys, mesh=mesh)
    else:
        y, gradients = model.at_points(x, keys=keys, drop=drop, mesh=mesh), None
    deterministic = not (bound.stochastic or evaluator(f).on_host)
    return ModelResults(x, y, gradients, bound.outputs(), bound.stochastic, deterministic)


def run_model(
    f: Model,
    inputs: Inputs,
    key: PRNGKeyArray,
    runs: int,
    derivatives: str | None,
    on_failure: str,
    mesh: Mesh | None,
    points: Design | None = None,
) -> ModelResults:
    """Check the arguments, and run the model at its design.

    `points` is another design, which may go on past the most runs that an emulator takes.
    This is compiled apart from the fit, so that another model of the same shape reuses the fit.
    """
    key, drop, autodiff = check_key(key), check_policy(on_failure), wants_autodiff(derivatives)
    check_mesh(mesh)
    fitted = runs = check_runs(runs, MIN_RUNS, "an emulator")
    if points is not None and not autodiff:
        fitted = min(runs, most_runs(inputs))
    check_size(inputs, fitted, autodiff)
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


def fit_outputs(
    kind: type[FittedEmulator],
    inputs: Inputs,
    results: ModelResults,
    order: int | None,
    dtype: Any,
    provenance: Callable[[ModelResults], Provenance],
) -> Any:
    """`fit_runs` for each part of the output, as one emulator."""
    each = [
        fit_runs(kind, inputs, own.x, own.y, own.gradients, order, dtype, provenance(own))
        for own in results.by_output(inputs)
    ]
    return join_emulators(results.outputs, each)
