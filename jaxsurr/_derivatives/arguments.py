"""The checked arguments of a derivative at a point."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import check_key, check_runs, is_traced
from jaxsurr._core.subsets import MAX_SUBSETS, check_order, check_subset
from jaxsurr._derivatives.batches import Runner
from jaxsurr._derivatives.point import Bounds, Unravel, flatten, per_input, read_bounds
from jaxsurr._derivatives.records import pytree, static
from jaxsurr._designs.scheme import Scheme, as_scheme
from jaxsurr._designs.stencils import Stencil
from jaxsurr._evaluation import fused
from jaxsurr._evaluation.chunks import check_mesh
from jaxsurr._evaluation.evaluator import Evaluator, Model, evaluator
from jaxsurr._evaluation.failures import check_policy

Policy = Literal["raise", "drop"]


@dataclasses.dataclass(frozen=True)
class Options:
    """The keyword arguments that all the entry points share."""

    runs: int | None
    scheme: Scheme | None
    bounds: Bounds
    on_failure: str
    mesh: Mesh | None

    def __post_init__(self) -> None:
        as_scheme(self.scheme)
        check_policy(self.on_failure)
        check_mesh(self.mesh)
        if self.runs is not None:  # only the type: the least budget depends on the point
            object.__setattr__(self, "runs", check_runs(self.runs, -(2**63), "a derivative"))


@dataclasses.dataclass(frozen=True)
class Problem:
    """What is asked, and all else that fixes the shapes of the arrays.

    Attributes:
        task: "gradient", "hessian", "all" (every subset up to `order`) or "one" (all `d` inputs).
        d: The number of inputs that move.
        kind: The scheme's perturbation.
        noise: "given", "auto", or `None` if the scheme says nothing of noise.
        for_optimiser: Whether the caller needs `f(x)`, and has no use for an error.
        keyed: Whether the model is stochastic, and takes a key.
        sparse: Whether the scheme asks for a shrunk gradient.
        is_complex: Whether it asks for complex nodes.
        is_single: Whether the model gets its inputs in float32 or less. The engine finds that out.
    """

    task: str
    d: int
    order: int
    runs: int | None
    stencil: Stencil | None
    kind: str | None
    has_step: bool
    has_scale: bool
    noise: str | None
    bounded: bool
    for_optimiser: bool = False
    keyed: bool = False
    sparse: bool = False
    is_complex: bool = False
    is_single: bool = False

    @property
    def orders(self) -> tuple[int, ...]:
        if self.task == "all":
            return tuple(range(1, self.order + 1))
        return (self.order,)

    @property
    def is_noiseless(self) -> bool:
        """Whether nothing says that the model is noisy, or should be smoothed by a given step."""
        return self.noise is None and not self.has_step

    @property
    def takes_long_steps(self) -> bool:
        """Whether rounding alone calls for steps near the model's scale, which need more care."""
        return self.is_single and self.order > 1 and self.is_noiseless and self.stencil is None


@pytree
class Call:
    """A checked call: its problem, and the numbers, which can change without compiling again.

    `x`, `bounds`, `step` and `scale` are rows with an entry for every input. Only the inputs in
    `subset` move, or all if it is `None`.
    """

    problem: Problem = static()
    subset: tuple[int, ...] | None = static()
    on_failure: str = static()
    mesh: Mesh | None = static()
    model: Evaluator
    x: EitherArray
    unravel: Unravel
    args: tuple[PyTree, ...]
    key: PRNGKeyArray
    bounds: tuple[EitherArray, EitherArray] | None
    step: EitherArray | None
    scale: EitherArray | None
    noise: EitherArray | None
    # Counts an optimiser's updates, so that part of a block goes on where the last one stopped.
    turn: Array | None = None
    centre: EitherArray | None = None  # the value at `x`, if the caller has made that run
    prior: EitherArray | None = None  # the sizes expected of a sparse gradient's entries

    @property
    def runner(self) -> Runner:
        return Runner(self.model, self.args, self.unravel, self.on_failure == "drop", self.mesh)

    @property
    def key_of_turn(self) -> PRNGKeyArray:
        """A key that differs from one update of an optimiser to the next."""
        return self.key if self.turn is None else jax.random.fold_in(self.key, self.turn)

    @property
    def model_key(self) -> PRNGKeyArray | None:
        """The key of the run at `x`, if the model takes one."""
        return self.key_of_turn if self.problem.keyed else None

    def given_noise(self, shape: tuple[int, ...]) -> EitherArray | float:
        """The noise that the scheme states for an output of this shape, or 0."""
        if self.noise is None:
            return 0.0
        if np.shape(self.noise) not in ((), shape):
            raise ValueError(
                f"noise must be one number or have the output's shape {shape}, not "
                f"{np.shape(self.noise)}."
            )
        return self.noise


def _uses_key(model: Model, x: Array, unravel: Unravel, args: tuple[PyTree, ...]) -> bool:
    return fused.uses_key(lambda key, x: fused.call(model, unravel(x), args, key), x)


def _takes_key(f: Model, x: EitherArray, unravel: Unravel, args: tuple[PyTree, ...]) -> bool:
    """Whether the model is stochastic: it has a parameter `key`, not yet bound, and uses it."""
    try:
        signature = inspect.signature(f)
        parameter = signature.parameters["key"]
        if "key" in signature.bind_partial(x, *args).arguments:
            return False
    except (KeyError, TypeError, ValueError):
        return False
    if parameter.default is not None:
        return parameter.default is parameter.empty
    if evaluator(f).on_host:
        return True
    # Every equinox layer takes key=None, and most ignore it.
    return evaluator(f).run(_uses_key, x, unravel, args)


def _read_task(task: str, which: int | Sequence[int], d: int) -> tuple[int, tuple[int, ...] | None]:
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
    args: tuple[PyTree, ...],
    key: PRNGKeyArray,
    options: Options,
    task: str,
    which: int | Sequence[int] = 1,
    keep_dtypes: bool = False,
) -> Call:
    """Check the arguments of a derivative.

    `which` is the order for the task "all", and the subset for "one". A black box gets every input
    in float64, unless `keep_dtypes`.
    """
    model, scheme = evaluator(f), as_scheme(options.scheme)
    row, unravel = flatten(x, wide=model.on_host and not keep_dtypes)
    order, subset = _read_task(task, which, unravel.size)
    if scheme.complex and scheme.step is not None and order == 1:
        raise ValueError("A gradient from complex=True needs no step: leave out step=.")
    if scheme.sparse and task != "gradient":
        raise ValueError(
            "Scheme(sparse=True) gives gradients only: use js.gradient, or leave it out."
        )
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, such as args=(data,), not {type(args).__name__}.")
    step = scale = noise = noise_source = None
    if scheme.step is not None:
        step = per_input("step", scheme.step, unravel)
    if scheme.scale is not None:
        scale = per_input("scale", scheme.scale, unravel)
    if isinstance(scheme.noise, str):
        noise_source = "auto"
    elif scheme.noise is not None:
        noise_source = "given"
        noise = jax.tree.map(lambda level: level.copy(), scheme.noise)  # see `arrays.constant`
    bounds = read_bounds(options.bounds, row, unravel)
    if model.on_host and bounds is not None and not is_traced((row, bounds)):
        # A float32 point on a bound such as 0.4 lies just outside it in the black box's float64.
        row = np.clip(np.asarray(row, np.float64), *bounds)
    key = check_key(key)
    problem = Problem(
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
        sparse=scheme.sparse,
        is_complex=scheme.complex,
        keyed=_takes_key(f, row, unravel, args),
    )
    statics = problem, subset, options.on_failure, options.mesh
    return Call(*statics, model, row, unravel, args, key, bounds, step, scale, noise)
