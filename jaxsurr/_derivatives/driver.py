"""From a checked call to a finished estimate: the choice of engine, and what engines share.

An engine is a function of the call and the neighbourhood of its point, written on `xp`. It gives
the runs that it made, beginning with any at `x`, and an `Estimate` whose `value` and `error` are
tables with a row for each derivative and a column for each output.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsurr._backend.arrays import as_jax, as_numpy, xp
from jaxsurr._backend.precision import is_eager
from jaxsurr._core.subsets import list_subsets
from jaxsurr._core.waiting import waiting
from jaxsurr._derivatives.arguments import Call
from jaxsurr._derivatives.at_point.convergence import with_real_nodes
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.steps import locate
from jaxsurr._derivatives.batches import LineValues, tabulate
from jaxsurr._derivatives.complex_nodes.circles import with_circles
from jaxsurr._derivatives.complex_nodes.first_order import with_complex_step
from jaxsurr._derivatives.sparse.engine import could_be_shrunk, has_too_few_runs, with_shrinkage
from jaxsurr._evaluation.complex_points import in_parts
from jaxsurr._evaluation.failures import apply_failure_policy

# A JAX model's points are rebuilt for the error of a failed call only up to this many numbers.
_MOST_KEPT = 10**8


def _symmetric(flat: Array, d: int) -> Array:
    """The symmetric matrix whose diagonal and then upper triangle lie along the last axis."""
    place = np.diag(np.arange(d))
    rows, columns = np.triu_indices(d, 1)
    place[rows, columns] = place[columns, rows] = d + np.arange(len(rows))
    return flat[..., place]


def _arrange(table: Float[Array, "entries o"], shape: tuple[int, ...], call: Call) -> PyTree:
    """Restore the output's shape and the structure of `x`, as in `jax.jacobian` or `hessian`."""
    flat, task, unravel = table.T.reshape(*shape, -1), call.problem.task, call.unravel
    if task == "gradient":
        return unravel.split(flat, cast=True)
    if task == "one":
        return flat[..., 0]
    if task == "all":
        return flat

    def inner(rows: Array) -> PyTree:
        return unravel.split(xp.moveaxis(rows, len(shape), -1), cast=True)

    return jax.tree.map(inner, unravel.split(_symmetric(flat, unravel.size)))


def _nan_if(is_outside: Array, value: Array) -> Array:
    """Under a transformation, a point outside its bounds cannot raise: it gives NaN."""
    return value * xp.where(is_outside, np.nan, 1).astype(value.dtype)


def _estimate(call: Call) -> tuple[Estimate, list[LineValues], Array | None]:
    """The estimate in the structure of `x`, its runs, and `f(x)` if an optimiser asks."""
    problem, engine = call.problem, with_real_nodes
    if problem.sparse and has_too_few_runs(problem):
        engine = with_shrinkage
    elif problem.is_complex:
        engine = with_complex_step if problem.order == 1 else with_circles
    with np.errstate(all="ignore"):
        near = locate(call)
        runs, found = engine(call, near)
        value = _nan_if(near.is_outside, found.value)
        error = xp.where(near.is_outside, np.inf, found.error)
    value, error = (_arrange(table, found.noise.shape, call) for table in (value, error))
    if not problem.for_optimiser:
        hint = not problem.is_complex and could_be_shrunk(problem)
        found = dataclasses.replace(found, value=value, error=error, _could_be_shrunk=hint)
        return found, runs, None
    centre = runs[0].values[0, 0]
    if problem.is_complex:
        centre = centre[..., 0]
    if not problem.sparse:  # a sparse gradient's error goes into the next one's prior
        error = None
    found = dataclasses.replace(found, value=value, error=error)
    return found, runs, _nan_if(near.is_outside, centre)


def _estimate_in_numpy(call: Call) -> tuple[Estimate, list[LineValues], Array | None]:
    """For a plain call. XLA would need seconds to compile the small steps between the runs."""
    with as_numpy(None):
        return _estimate(call)


def differentiate(call: Call) -> tuple[Estimate, Array]:
    """Run the model and reduce its values. An optimiser also gets the value at the point."""
    problem, is_plain = call.problem, is_eager(call)
    if problem.is_complex:
        call = dataclasses.replace(call, model=in_parts(call.model, traced=not is_plain))
    model = call.model
    is_plain = is_plain and (model.on_host or jax.default_backend() == "cpu")

    def points_and_values() -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
        if not model.on_host and estimate.runs * call.unravel.size > _MOST_KEPT:
            return None, None
        points, values = tabulate(model, runs)
        if problem.is_complex:
            return points, values[..., 0] + 1j * values[..., 1]
        return points, values

    with model.keeping_runs():
        with waiting("Estimating derivatives"):
            if not is_plain:
                estimate, runs, value = model.call(_estimate, call)
            elif model.on_host:
                estimate, runs, value = model.call(_estimate_in_numpy, call)
            else:  # only the batches of runs are compiled
                estimate, runs, value = _estimate_in_numpy(call)
        if problem.task == "all":
            estimate = dataclasses.replace(estimate, subsets=list_subsets(problem.d, problem.order))
        result: PyTree = apply_failure_policy(estimate, call.on_failure, points_and_values), value
    if not is_plain:
        return result
    result = jax.tree.map(np.asarray, result)
    if model.on_host and jnp.result_type(float) != np.float64:
        return result  # JAX without 64-bit floats would round a black box's results
    return jax.device_put(result)


def _one_run(call: Call) -> Array:
    with as_numpy(None) if is_eager(call) else as_jax():
        near = locate(call)
        return _nan_if(near.is_outside, call.runner.at(near.point, call.model_key)[0])


def value_at(call: Call) -> Array:
    """One run, at the point itself."""
    return call.model.call(_one_run, call)
