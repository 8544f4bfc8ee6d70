"""From a user's arguments to a finished estimate, with the policy for failed runs applied."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxsurr._core.checks import check_key, check_runs
from jaxsurr._core.precision import in_float64, is_eager
from jaxsurr._core.subsets import list_subsets
from jaxsurr._derivatives.at_point.budget import Request
from jaxsurr._derivatives.at_point.engine import Problem, Record, collect, conclude, unless_outside
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.point import Unravel, per_input, read_bounds
from jaxsurr._designs.arrays import namespace
from jaxsurr._designs.scheme import Scheme, as_scheme
from jaxsurr._evaluation.chunks import check_mesh
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import apply_failure_policy, check_policy

Policy = Literal["raise", "drop"]
# The points of a failed call are rebuilt for its error only up to this many numbers.
_MOST_KEPT = 10**8


@dataclasses.dataclass(frozen=True)
class Options:
    """The keyword arguments that all the entry points share."""

    runs: int | None
    scheme: Scheme | None
    bounds: Any
    on_failure: str
    mesh: Mesh | None

    def __post_init__(self) -> None:
        as_scheme(self.scheme)
        check_policy(self.on_failure)
        check_mesh(self.mesh)
        if self.runs is not None:
            object.__setattr__(self, "runs", check_runs(self.runs, -(2**63), "a derivative"))


def pose(
    task: str,
    order: int,
    point: tuple[Any, Unravel],
    args: Any,
    key: Any,
    options: Options,
    subset: tuple[int, ...] | None = None,
) -> tuple[Problem, Request]:
    """Check the arguments, and part them into numbers and shape."""
    (row, unravel), scheme = point, as_scheme(options.scheme)
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, such as args=(data,), not {type(args).__name__}.")
    step, scale = (
        None if given is None else per_input(name, given, unravel)
        for name, given in (("step", scheme.step), ("scale", scheme.scale))
    )
    noise = jax.tree.map(lambda level: level.copy(), scheme._level)  # see `arrays.constant`
    bounds = read_bounds(options.bounds, row, unravel)
    problem = Problem(row, unravel, args, check_key(key), bounds, step, scale, noise, None, subset)
    request = Request(
        task=task,
        d=unravel.size if subset is None else len(subset),
        order=order,
        runs=options.runs,
        stencil=scheme.stencil,
        kind=scheme.perturbation,
        has_step=step is not None,
        has_scale=scale is not None,
        noise="auto" if scheme._measured else None if scheme._level is None else "given",
        bounded=bounds is not None,
    )
    return problem, request


def _symmetric(flat: Array, d: int) -> Array:
    """A matrix from its diagonal, followed by the pairs."""
    place = np.diag(np.arange(d))
    rows, columns = np.triu_indices(d, 1)
    place[rows, columns] = place[columns, rows] = d + np.arange(len(rows))
    return flat[..., place]


def _arrange(flat: Array, task: str, unravel: Unravel) -> PyTree:
    """Give the last axis the structure of `x`, as `jax.jacobian` and `jax.hessian` do."""
    if task == "gradient":
        return unravel.split(flat, cast=True)
    if task != "hessian":
        return flat[..., 0] if task == "one" else flat
    out = flat.ndim - 1

    def inner(rows: Array) -> PyTree:
        return unravel.split(namespace(rows).moveaxis(rows, out, -1), cast=True)

    return jax.tree.map(inner, unravel.split(_symmetric(flat, unravel.size)))


def _core(
    model: Model, xp: Any, problem: Problem, request: Request, drop: bool, mesh: Mesh | None
) -> tuple[Estimate, Record, Array | None]:
    with np.errstate(all="ignore"), jax.numpy_rank_promotion("allow"):
        record = collect(xp, model, problem, request, drop, mesh)
        flat = conclude(record, drop)
    value, error = (_arrange(a, request.task, problem.unravel) for a in (flat.value, flat.error))
    if not request.for_optimiser or record.centres is None:
        return dataclasses.replace(flat, value=value, error=error), record, None
    centre = unless_outside(record.is_outside, record.centres[0])
    return dataclasses.replace(flat, value=value, error=None), record, centre


def _solve(f: Model, problem: Problem, request: Request, options: Options) -> tuple[Estimate, Any]:
    subsets = list_subsets(request.d, request.order) if request.task == "all" else None
    drop, is_host = check_policy(options.on_failure), evaluator(f).on_host
    xp = np if is_eager(f, problem) and (is_host or jax.default_backend() == "cpu") else jnp
    arguments = (xp, problem, request, drop, options.mesh)
    if is_host or xp is jnp:
        estimate, record, value = evaluator(f).run(_core, *arguments)
    else:
        estimate, record, value = _core(f, *arguments)
    if subsets is not None:
        estimate = dataclasses.replace(estimate, subsets=subsets)

    def finished() -> tuple[Any, Any]:
        if is_host:
            return in_float64(record.table)
        return (
            record.table() if estimate.runs * problem.unravel.size <= _MOST_KEPT else (None, None)
        )

    result = apply_failure_policy(estimate, options.on_failure, finished), value
    if xp is jnp:
        return result
    result = jax.tree.map(np.asarray, result)
    # JAX without 64-bit floats would round a black box's results.
    return result if is_host and jnp.result_type(float) != np.float64 else jax.device_put(result)


def solve(f: Model, problem: Problem, request: Request, options: Options) -> tuple[Estimate, Any]:
    """Run the model and reduce its values. An optimiser also gets the value at the point."""
    with evaluator(f).keeping_runs():
        return _solve(f, problem, request, options)
