"""From checked arguments to a finished estimate: the choice of engine, and what engines share."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsurr._backend.arrays import as_jax, as_numpy, xp
from jaxsurr._backend.precision import in_float64, is_eager
from jaxsurr._core.subsets import list_subsets
from jaxsurr._core.waiting import waiting
from jaxsurr._derivatives.at_point.arguments import Operands, Options, Problem
from jaxsurr._derivatives.at_point.convergence import with_real_nodes
from jaxsurr._derivatives.at_point.engine import clip_to_bounds
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.lines import Runner
from jaxsurr._derivatives.at_point.reduce import nan_if_outside
from jaxsurr._derivatives.complex_nodes.circles import with_circles
from jaxsurr._derivatives.complex_nodes.first_order import with_complex_step
from jaxsurr._derivatives.complex_nodes.runs import at_complex_points
from jaxsurr._derivatives.point import Unravel
from jaxsurr._derivatives.sparse.engine import could_be_shrunk, has_too_few_runs, with_shrinkage
from jaxsurr._evaluation.failures import apply_failure_policy

# A JAX model's points are rebuilt for the error of a failed call only up to this many numbers.
_MOST_KEPT = 10**8


class RunSource(Protocol):
    """What an engine keeps of its runs. It is a pytree."""

    @property
    def centre(self) -> Float[Array, "*output"] | None:
        """The value at `x`. An optimiser needs it."""
        ...

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and their values, one row a run. Only the error of a failed call asks."""
        ...


# An engine is written on `xp`. It makes the runs, and gives the derivatives along one last axis.
Engine = Callable[[Runner, Operands, Problem], tuple[RunSource, Estimate]]


def _engine(problem: Problem) -> Engine:
    if problem.sparse and has_too_few_runs(problem):
        return with_shrinkage
    if problem.is_complex:
        return with_complex_step if problem.order == 1 else with_circles
    return with_real_nodes


def _symmetric(flat: Array, d: int) -> Array:
    """The symmetric matrix whose diagonal and then upper triangle lie along the last axis."""
    place = np.diag(np.arange(d))
    rows, columns = np.triu_indices(d, 1)
    place[rows, columns] = place[columns, rows] = d + np.arange(len(rows))
    return flat[..., place]


def _arrange(flat: Array, task: str, unravel: Unravel) -> PyTree:
    """Give the last axis the structure of `x`, as `jax.jacobian` and `jax.hessian` do."""
    if task == "gradient":
        return unravel.split(flat, cast=True)
    if task == "one":
        return flat[..., 0]
    if task == "all":
        return flat
    out = flat.ndim - 1

    def inner(rows: Array) -> PyTree:
        return unravel.split(xp.moveaxis(rows, out, -1), cast=True)

    return jax.tree.map(inner, unravel.split(_symmetric(flat, unravel.size)))


def _estimate(
    runner: Runner, operands: Operands, problem: Problem
) -> tuple[Estimate, RunSource, Array | None]:
    """The estimate in the structure of `x`, its runs, and `f(x)` if an optimiser asks."""
    with np.errstate(all="ignore"):
        runs, flat = _engine(problem)(runner, operands, problem)
    value, error = (_arrange(a, problem.task, operands.unravel) for a in (flat.value, flat.error))
    if problem.for_optimiser:
        error = error if problem.sparse else None  # which is the next step's prior
        return dataclasses.replace(flat, value=value, error=error), runs, runs.centre
    hint = not problem.is_complex and could_be_shrunk(problem)
    return dataclasses.replace(flat, value=value, error=error, _could_be_shrunk=hint), runs, None


def _estimate_in_numpy(
    runner: Runner, operands: Operands, problem: Problem
) -> tuple[Estimate, RunSource, Array | None]:
    """For a plain call. XLA would need seconds to compile the small steps between the runs."""
    with as_numpy(None):
        return _estimate(runner, operands, problem)


def _runner(operands: Operands, options: Options) -> Runner:
    drop = options.on_failure == "drop"
    return Runner(operands.model, operands.args, operands.unravel, drop, options.mesh)


def differentiate(operands: Operands, problem: Problem, options: Options) -> tuple[Estimate, Array]:
    """Run the model and reduce its values. An optimiser also gets the value at the point."""
    runner = _runner(operands, options)
    if problem.is_complex:
        runner = at_complex_points(runner, operands)
    model, arguments = runner.model, (runner, operands, problem)
    is_plain = is_eager(operands) and (model.on_host or jax.default_backend() == "cpu")

    def points_and_values() -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
        if model.on_host:
            return in_float64(runs.table)
        if estimate.runs * operands.unravel.size > _MOST_KEPT:
            return None, None
        return runs.table()

    subsets = list_subsets(problem.d, problem.order) if problem.task == "all" else None
    with model.keeping_runs():
        with waiting("Estimating derivatives"):
            if not is_plain:
                estimate, runs, value = model.call(_estimate, *arguments)
            elif model.on_host:
                estimate, runs, value = model.call(_estimate_in_numpy, *arguments)
            else:  # only the batches of runs are compiled
                estimate, runs, value = _estimate_in_numpy(*arguments)
        estimate = dataclasses.replace(estimate, subsets=subsets)
        result: PyTree = (
            apply_failure_policy(estimate, options.on_failure, points_and_values),
            value,
        )
    if not is_plain:
        return result
    result = jax.tree.map(np.asarray, result)
    if model.on_host and jnp.result_type(float) != np.float64:
        return result  # JAX without 64-bit floats would round a black box's results
    return jax.device_put(result)


def _one_run(runner: Runner, operands: Operands, keyed: bool) -> Array:
    with as_numpy(None) if is_eager(operands) else as_jax():
        x, _, is_outside = clip_to_bounds(operands)
        keys = operands.key[None] if keyed else None
        return nan_if_outside(is_outside, runner.at(x, 1, keys)[0])


def value_at(operands: Operands, problem: Problem, options: Options) -> Array:
    """One run, at the point itself."""
    return operands.model.call(_one_run, _runner(operands, options), operands, problem.keyed)
