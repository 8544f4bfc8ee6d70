"""The policy for runs that give NaN or infinity, and the warnings of a finished result."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import check_choice, is_traced
from jaxsurr._core.clusters import cluster_notes
from jaxsurr._core.diagnostics import (
    Result,
    ResultWarning,
    describe_failures,
    is_numbers_of_result,
    names_of,
    remedy_for_failures,
)

R = TypeVar("R", bound=Result)
# The points that were run, one a row, and their results; `None` if there are too many to hold.
PointsAndValues = tuple[EitherArray, EitherArray] | tuple[None, None]


class FailedRunsError(ValueError):
    """Some runs gave NaN or infinity, or left `output_bounds`. Nothing that finished is lost.

    Attributes:
        points: The points that were run, one row each, or `None` if there were too many to hold.
        values: Their results, failed ones included, or `None` likewise.
        result: What the call returns with `on_failure="drop"`, or `None` if it stopped early
            because every run failed, or a result was outside its bounds.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return jax.numpy.where(amps < 3.75, volts * amps, jax.numpy.nan)
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> try:
        ...     js.sobol(power, inputs, key=jax.random.key(0), runs=32)
        ... except js.FailedRunsError as error:
        ...     print(error.result.failed, "of", len(error.points), "runs failed")
        2 of 32 runs failed
    """

    def __init__(
        self,
        message: str,
        points: EitherArray | None = None,
        values: EitherArray | None = None,
        result: Result | None = None,
    ) -> None:
        super().__init__(message)
        self.points, self.values, self.result = points, values, result


def check_policy(on_failure: str) -> bool:
    """Whether failed runs are to be dropped."""
    check_choice("on_failure", on_failure, ("raise", "drop"))
    return on_failure == "drop"


def finite_rows(values: Float[Array, "n ..."]) -> Bool[Array, " n"]:
    """Which runs gave only finite numbers."""
    return xp.isfinite(values).all(axis=tuple(range(1, values.ndim)))


def fail_together(values: EitherArray, *others: EitherArray) -> EitherArray:
    """The values with NaN throughout each run that is not finite in them, or in the `others`."""
    module = jnp if is_traced((values, others)) else np
    values, n = module.asarray(values), len(values)
    each = [
        module.isfinite(module.asarray(a)).reshape(n, -1).all(axis=1) for a in (values, *others)
    ]
    good = module.stack(each).all(axis=0)
    return module.where(good.reshape(n, *[1] * (values.ndim - 1)), values, np.nan)


def find_failures(
    points: Float[Array, "n d"], values: Float[Array, "n ..."]
) -> tuple[Int[Array, ""], Float[Array, " d"]]:
    """The number of failed runs, and the first failing point (NaN if there is none)."""
    bad = ~finite_rows(values)
    point = stop_gradient(xp.asarray(points)[xp.argmax(bad)])
    return bad.sum(dtype=np.int32), xp.where(bad.any(), point, jnp.nan)


def failure_notes(named: object, points: EitherArray, values: EitherArray) -> tuple[str, ...]:
    """A sentence on where failed runs cluster, if they do. `named` is as in `cluster_notes`."""
    values = np.asarray(values)
    return cluster_notes(named, points, ~np.isfinite(values).reshape(len(values), -1).all(axis=1))


def _explain(error: FailedRunsError, cause: str, has_remedy: bool) -> None:
    result = cast(Any, error.result)
    sentences = [describe_failures(result, "" if cause else "NaN or inf"), cause]
    if error.points is not None and error.values is not None:
        sentences.extend(failure_notes(names_of(result), error.points, error.values))
    if not has_remedy:
        sentences.append(remedy_for_failures(result))
    sentences.append(
        "This error keeps the runs in .points and .values, and the result without the failed ones "
        "in .result."
    )
    error.args = (" ".join(filter(None, sentences)),)


def restate(error: FailedRunsError, cause: str, has_remedy: bool) -> None:
    """Have the error name this cause, where the runs returned something other than NaN."""
    if cause and error.result is not None:
        _explain(error, cause, has_remedy)


def apply_failure_policy(
    result: R, on_failure: str, finished: Callable[[], PointsAndValues] | None = None
) -> R:
    """Apply the policy to a result computed without its failed runs, and give its warnings.

    `result` has `failed`, `failed_point`, `runs` and `warnings`; `finished()` gives the points and
    values. Under a JAX transformation nothing can be raised, so the numbers become NaN instead.
    """
    drop, outcome = check_policy(on_failure), cast(Any, result)
    if is_traced(result):
        if drop:
            return result

        def poison(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
            if not is_numbers_of_result(path, leaf):
                return leaf
            return leaf * jnp.where(outcome.failed > 0, jnp.nan, 1).astype(jnp.result_type(leaf))

        return jax.tree_util.tree_map_with_path(poison, result)
    if not drop and np.asarray(outcome.failed).any():
        points, values = jax.tree.map(np.asarray, finished()) if finished else (None, None)
        error = FailedRunsError("", points, values, result)
        _explain(error, "", has_remedy=False)
        raise error
    for message in outcome.warnings:
        warnings.warn(message, ResultWarning, stacklevel=3)
    return result
