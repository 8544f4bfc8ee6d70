"""From checked arguments to a finished estimate, with the policy for failed runs applied."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxsurr._backend.precision import in_float64, is_eager
from jaxsurr._core.subsets import list_subsets
from jaxsurr._core.waiting import waiting
from jaxsurr._derivatives.at_point.allocation import Request
from jaxsurr._derivatives.at_point.arguments import Operands, Options
from jaxsurr._derivatives.at_point.arrays import namespace
from jaxsurr._derivatives.at_point.convergence import checked_estimate
from jaxsurr._derivatives.at_point.engine import run_probes
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.finished import FinishedRuns, nan_if_outside
from jaxsurr._derivatives.point import Unravel
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import apply_failure_policy, check_policy

# A JAX model's points are rebuilt for the error of a failed call only up to this many numbers.
_MOST_KEPT = 10**8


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
        return unravel.split(namespace(rows).moveaxis(rows, out, -1), cast=True)

    return jax.tree.map(inner, unravel.split(_symmetric(flat, unravel.size)))


def _run_and_reduce(
    model: Model, xp: Any, operands: Operands, request: Request, drop: bool, mesh: Mesh | None
) -> tuple[Estimate, FinishedRuns, Array | None]:
    """The estimate in the structure of `x`, its runs, and `f(x)` if an optimiser asks."""
    with np.errstate(all="ignore"), jax.numpy_rank_promotion("allow"):
        probed = run_probes(xp, model, operands, request, drop, mesh)
        runs, flat = checked_estimate(probed, drop)
    value, error = (_arrange(a, request.task, operands.unravel) for a in (flat.value, flat.error))
    if not request.for_optimiser or runs.centres is None:
        return dataclasses.replace(flat, value=value, error=error), runs, None
    centre = nan_if_outside(runs.is_outside, runs.centres[0])
    return dataclasses.replace(flat, value=value, error=None), runs, centre


def _differentiate(
    f: Model, operands: Operands, request: Request, options: Options
) -> tuple[Estimate, Any]:
    subsets = list_subsets(request.d, request.order) if request.task == "all" else None
    on_host = operands.on_host
    in_numpy = is_eager(f, operands) and (on_host or jax.default_backend() == "cpu")
    xp = np if in_numpy else jnp
    arguments = (xp, operands, request, check_policy(options.on_failure), options.mesh)
    with waiting("Estimating derivatives"):
        if in_numpy and not on_host:  # only the batches of runs are compiled
            estimate, runs, value = _run_and_reduce(f, *arguments)
        else:
            estimate, runs, value = evaluator(f).run(_run_and_reduce, *arguments)
    if subsets is not None:
        estimate = dataclasses.replace(estimate, subsets=subsets)

    def points_and_values() -> tuple[Any, Any]:
        if on_host:
            return in_float64(runs.table)
        if estimate.runs * operands.unravel.size > _MOST_KEPT:
            return None, None
        return runs.table()

    result = apply_failure_policy(estimate, options.on_failure, points_and_values), value
    if not in_numpy:
        return result
    result = jax.tree.map(np.asarray, result)
    if on_host and jnp.result_type(float) != np.float64:
        return result  # JAX without 64-bit floats would round a black box's results
    return jax.device_put(result)


def differentiate(
    f: Model, operands: Operands, request: Request, options: Options
) -> tuple[Estimate, Any]:
    """Run the model and reduce its values. An optimiser also gets the value at the point."""
    with evaluator(f).keeping_runs():
        return _differentiate(f, operands, request, options)
