"""The checked arguments of a derivative at a point."""

import dataclasses
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxsurr._core.checks import check_key, check_runs, is_traced
from jaxsurr._core.subsets import MAX_SUBSETS, check_order, check_subset
from jaxsurr._derivatives.at_point.allocation import Request
from jaxsurr._derivatives.point import Unravel, flatten, per_input, read_bounds
from jaxsurr._derivatives.records import pytree, static
from jaxsurr._designs.scheme import Scheme, as_scheme
from jaxsurr._evaluation.chunks import check_mesh
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import check_policy

Policy = Literal["raise", "drop"]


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
        if self.runs is not None:  # only the type: the least budget depends on the point
            object.__setattr__(self, "runs", check_runs(self.runs, -(2**63), "a derivative"))


@pytree
class Operands:
    """The numbers of a call, which may be traced and can change without compiling again.

    `x`, `bounds`, `step` and `scale` are rows with an entry for every input. Only the inputs in
    `subset` move, or all if it is `None`. `on_host` says that the model runs outside JAX.
    """

    x: Any
    unravel: Unravel
    args: tuple[Any, ...]
    key: PRNGKeyArray
    bounds: tuple[Any, Any] | None
    step: Any
    scale: Any
    noise: Any
    # Counts an optimiser's steps, so that part of a block goes on where the last step stopped.
    turn: Any
    subset: tuple[int, ...] | None = static()
    on_host: bool = static()
    centre: Any = None  # the value at `x`, if the caller has made that run


def _read_task(task: str, which: Any, d: int) -> tuple[int, tuple[int, ...] | None]:
    """The order of the derivative, and the subset if only one is asked for."""
    if task == "gradient":
        return 1, None
    if task == "all":
        return check_order(which, d), None
    if task == "one":
        subset = check_subset(which, d)
        return len(subset), subset
    if d * (d + 1) // 2 > MAX_SUBSETS:
        raise ValueError(
            f"A Hessian in {d:,} inputs has {d * (d + 1) // 2:,} distinct entries, and the limit "
            f"is {MAX_SUBSETS:,}: use js.cross_partial for the entries that you need."
        )
    return 2, None


def parse_arguments(
    f: Model,
    x: PyTree,
    args: Any,
    key: Any,
    options: Options,
    task: str,
    which: Any = None,
    keep_dtypes: bool = False,
) -> tuple[Operands, Request]:
    """Check a call, and split it into its arrays and the static request that fixes their shapes.

    `which` is the order for the task "all", and the subset for "one". A black box gets every input
    in float64, unless `keep_dtypes`.
    """
    on_host, scheme = evaluator(f).on_host, as_scheme(options.scheme)
    row, unravel = flatten(x, wide=on_host and not keep_dtypes)
    order, subset = _read_task(task, which, unravel.size)
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, such as args=(data,), not {type(args).__name__}.")
    step = scale = noise_source = None
    if scheme.step is not None:
        step = per_input("step", scheme.step, unravel)
    if scheme.scale is not None:
        scale = per_input("scale", scheme.scale, unravel)
    if scheme._measured:
        noise_source = "auto"
    elif scheme._level is not None:
        noise_source = "given"
    noise = jax.tree.map(lambda level: level.copy(), scheme._level)  # see `arrays.constant`
    bounds = read_bounds(options.bounds, row, unravel)
    if on_host and bounds is not None and not is_traced((row, bounds)):
        # A float32 point on a bound such as 0.4 lies just outside it in the black box's float64.
        row = np.clip(np.asarray(row, np.float64), *bounds)
    operands = Operands(
        row, unravel, args, check_key(key), bounds, step, scale, noise, None, subset, on_host
    )
    request = Request(
        task=task,
        d=unravel.size if subset is None else len(subset),
        order=order,
        runs=options.runs,
        stencil=scheme.stencil,
        kind=scheme.perturbation,
        has_step=step is not None,
        has_scale=scale is not None,
        noise=noise_source,
        bounded=bounds is not None,
    )
    return operands, request
