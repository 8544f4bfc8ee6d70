"""The design of an emulator, and the runs of a model at it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxsurr._backend.precision import is_eager
from jaxsurr._core.checks import check_key, check_runs, is_traced
from jaxsurr._core.waiting import waiting
from jaxsurr._designs.sobol import sobol_points
from jaxsurr._emulators.bounds import OutputBounds, Range, check_results, range_of_each
from jaxsurr._emulators.limits import check_outputs, check_size, most_runs, padded_size
from jaxsurr._emulators.runs import MIN_RUNS, Provenance
from jaxsurr._evaluation.chunks import check_mesh
from jaxsurr._evaluation.disagreement import disagreement_notes
from jaxsurr._evaluation.evaluator import Model, evaluator, has_gradients
from jaxsurr._evaluation.failures import check_policy, fail_together
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import Outputs, Part, split

# Folded into the call's key for the model's keys, and unlike any number that a design folds in.
_MODEL_KEYS = 0x3C6EF372

# In a plain call on a CPU, a JAX model gets up to the first of these many points in batches of the
# second. One compilation then serves every such budget.
_BATCHED_RUNS, _BATCH = 1024, 16

Design = Callable[[JointLaw, PRNGKeyArray, int], Float[Array, "runs d"]]


class ModelResults(NamedTuple):
    """Runs of a model, with its outputs in one array, and what restores their structure."""

    x: Float[Array, "n d"]
    y: Float[Array, "n *output"]
    gradients: Float[Array, "n *output d"] | None
    outputs: Outputs
    stochastic: bool = False  # whether each run was given a key
    deterministic: bool = False  # whether the model is a JAX function without one
    given: bool = False  # whether the gradients are the model's own, and so may be wrong
    doubts: tuple[str, ...] = ()  # on the runs, for every output
    bounds: OutputBounds = ()

    def by_output(self, inputs: JointLaw) -> list["ModelResults"]:
        """The runs of each part of the output. One that failed in any part has failed in all."""
        if self.given and self.gradients is not None and not is_traced(self):
            doubts = disagreement_notes(inputs, self.outputs, self.x, self.y, self.gradients)
            return self._replace(given=False, doubts=doubts).by_output(inputs)
        y = self.y
        if self.bounds:
            y = check_results(self.bounds, inputs, self.outputs, self.x, y)
        if isinstance(self.outputs, Part):
            return [self._replace(y=y)]
        parts = self.outputs.parts.values()
        if self.gradients is None:
            y, slopes = fail_together(y), [None] * len(parts)
        else:
            y = fail_together(y, inputs.narrow(self.gradients))
            slopes = split(self.outputs, self.gradients)
        ranges = range_of_each(self.bounds, self.outputs)
        each = zip(split(self.outputs, y), slopes, parts, ranges, strict=True)
        return [
            self._replace(y=y, gradients=gradients, outputs=part, bounds=((None, pair),))
            for y, gradients, part, pair in each
        ]

    def output_range(self) -> Range:
        """The bounds of an output that has one part."""
        return range_of_each(self.bounds, self.outputs)[0]

    def provenance(self, inputs: JointLaw) -> Provenance:
        """What is known of runs at a design of ours."""
        return Provenance(inputs.doubts + self.doubts, 0.0, self.stochastic, self.deterministic)


@eqx.filter_jit
def design(inputs: JointLaw, key: PRNGKeyArray, runs: int) -> Float[Array, "runs d"]:
    """Scrambled Sobol' points in the varying inputs."""
    return inputs.from_unit(inputs.spread(sobol_points(key, runs, len(inputs.free)), 0.5))


def run_keys(key: PRNGKeyArray, runs: int) -> PRNGKeyArray:
    """A stochastic model's key for each run. A larger budget only adds keys."""
    numbers = jnp.arange(runs, dtype=jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, _MODEL_KEYS), numbers)


class _RunSettings(NamedTuple):
    """How to run a model. Every field is static."""

    points: Design
    size: int  # the budget of the design that the points are taken from
    fitted: int  # the runs that the emulator will take
    derivatives: str | None
    drop: bool
    mesh: Mesh | None
    bounds: OutputBounds

    @property
    def has_gradients(self) -> bool:
        return has_gradients(self.derivatives)

    def check(self, inputs: JointLaw, outputs: Outputs) -> None:
        """Refuse, as soon as they are known, outputs that are too many or lack a bound's name."""
        check_outputs(inputs, self.fitted, self.has_gradients, outputs)
        if not isinstance(outputs, Part):  # a black box counts as one number until its first run
            range_of_each(self.bounds, outputs)


def _run_rows(
    f: Model, inputs: JointLaw, key: PRNGKeyArray, settings: _RunSettings, rows: range | np.ndarray
) -> ModelResults | None:
    """Run the model at some rows of the design: a `range`, or an array that may repeat rows.

    Gives `None` for an array, if a repeat would be a real run of something outside JAX.
    """
    check = functools.partial(settings.check, inputs)
    given = settings.derivatives == "given"
    bound = evaluator(f).bind(inputs, check, given=given)
    if bound.calls_out and not isinstance(rows, range):
        return None
    part = slice(rows.start, rows.stop) if isinstance(rows, range) else rows

    def take(array: PyTree) -> PyTree:
        """NumPy slices without compiling. The model gets a key's data in any case."""
        return array[part] if is_traced(array) else np.asarray(array)[part]

    model, everywhere = evaluator(bound.model), settings.points(inputs, key, settings.size)
    x, keys = take(everywhere), None
    if bound.stochastic:
        keys = run_keys(key, len(everywhere))
        keys = take(keys if is_traced(keys) else jax.random.key_data(keys))
    if settings.derivatives == "autodiff":
        y, gradients = model.with_gradients(x, keys=keys, mesh=settings.mesh)
    else:
        y, gradients = model.at_points(x, keys=keys, drop=settings.drop, mesh=settings.mesh), None
    if given:
        y, gradients = y[..., 0], y[..., 1:]
    deterministic = not (bound.stochastic or evaluator(f).on_host)
    return ModelResults(x, y, gradients, bound.outputs(), bound.stochastic, deterministic, given)


def _run_in_batches(
    f: Model, inputs: JointLaw, key: PRNGKeyArray, settings: _RunSettings, rows: range
) -> ModelResults | None:
    """The runs of a pure JAX model, by one small program; `None` for any other model."""
    small = settings._replace(size=_BATCHED_RUNS, fitted=MIN_RUNS)
    batches = []
    for start in rows[::_BATCH]:
        # The spare lanes of the last batch repeat its last point.
        batch = np.minimum(np.arange(start, start + _BATCH), rows[-1]).astype(np.int32)
        found = evaluator(f).run(_run_rows, inputs, key, small, batch)
        if found is None or is_traced(found):  # the model may close over a tracer of `jax.grad`
            return None
        if not batches:
            settings.check(inputs, found.outputs)
        batches.append(found)
    return concatenated(batches, len(rows))


def concatenated(batches: list[ModelResults], runs: int | None = None) -> ModelResults:
    """The first `runs` of several batches of one model's runs, none of them traced."""
    arrays = (batch[:3] for batch in batches)
    arrays = jax.tree.map(lambda *parts: np.concatenate(parts)[:runs], *arrays)
    return ModelResults._make([*arrays, *batches[-1][3:]])


def run_model(
    f: Model,
    inputs: JointLaw,
    key: PRNGKeyArray,
    runs: int,
    derivatives: str | None,
    on_failure: str,
    mesh: Mesh | None,
    points: Design | None = None,
    rows: range | None = None,
    bounds: OutputBounds = (),
) -> ModelResults:
    """Check the arguments, and run the model at its design.

    `points` is another design, which may go on past the most runs that an emulator takes. `rows`
    is the part of it to run now, by default all. This is compiled apart from the fit, so that
    another model of the same shape reuses the fit.
    """
    key, drop, sloped = check_key(key), check_policy(on_failure), has_gradients(derivatives)
    check_mesh(mesh)
    fitted = runs = check_runs(runs, MIN_RUNS, "an emulator")
    if points is not None and not sloped:
        fitted = min(runs, most_runs(inputs))
    check_size(inputs, fitted, sloped)
    rows = rows or range(runs)
    settings = _RunSettings(points or design, rows.stop, fitted, derivatives, drop, mesh, bounds)
    is_small = rows.stop <= _BATCHED_RUNS and is_eager(f, inputs, key)
    with waiting("Running the model"):
        found = None
        if is_small and evaluator(f).on_host:
            settings = settings._replace(size=padded_size(rows.stop))
        elif is_small and mesh is None and jax.default_backend() == "cpu":
            found = _run_in_batches(f, inputs, key, settings, rows)
        found = found or evaluator(f).run(_run_rows, inputs, key, settings, rows)
    assert found is not None
    return found._replace(bounds=bounds)
