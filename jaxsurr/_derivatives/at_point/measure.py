"""The bias, variance and mean squared error of a scheme, measured against autodiff."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxsurr._core.checks import is_whole
from jaxsurr._core.subsets import list_subsets
from jaxsurr._derivatives.at_point.allocation import Request
from jaxsurr._derivatives.at_point.arguments import Operands, Options, parse_arguments
from jaxsurr._derivatives.at_point.driver import differentiate
from jaxsurr._derivatives.exact import exact_partials
from jaxsurr._designs.scheme import Scheme
from jaxsurr._evaluation.chunks import chunk_size, map_chunks
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.fused import call


class Measurement(eqx.Module):
    """How a scheme's estimates fall around the truth. Arrays have the shape `(*output, subsets)`.

    Attributes:
        subsets: The labels of the last axis.
        runs: The model runs of one estimate.
        truth: The derivatives by autodiff.
        bias: The mean of the estimates, less the truth.
        bias_error: The standard error of `bias`.
        variance: The variance of one estimate.
        mse: Its mean squared error.
        coverage: The share of estimates within three times their own `error` of the truth.
    """

    subsets: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    runs: int = eqx.field(static=True)
    truth: Float[Array, "*output subsets"]
    bias: Float[Array, "*output subsets"]
    bias_error: Float[Array, "*output subsets"]
    variance: Float[Array, "*output subsets"]
    mse: Float[Array, "*output subsets"]
    coverage: Float[Array, "*output subsets"]


def _measure(exact: Any, f: Any, operands: Operands, request: Request, trials: int) -> Measurement:
    subsets = (operands.subset,) if operands.subset else list_subsets(request.d, request.order)
    x = jnp.asarray(operands.x, float)
    truth = exact_partials(
        lambda row: call(exact, operands.unravel(row), operands.args), x, subsets
    )
    options = Options(request.runs, None, None, "raise", None)

    def trial(key: PRNGKeyArray) -> Any:
        return differentiate(f, dataclasses.replace(operands, key=key), request, options)[0]

    keys = jax.random.split(operands.key, trials)
    found = map_chunks(trial, keys, chunk_size((request.runs or 8 * len(subsets)) * x.size))
    misses = found.value.reshape(trials, *truth.shape) - truth[None]
    variance = misses.var(axis=0, ddof=1)
    covered = jnp.abs(misses) <= 3 * found.error.reshape(misses.shape)
    return Measurement(
        subsets=subsets,
        runs=found.runs,
        truth=truth,
        bias=misses.mean(axis=0),
        bias_error=jnp.sqrt(variance / trials),
        variance=variance,
        mse=(misses**2).mean(axis=0),
        coverage=covered.mean(axis=0, dtype=misses.dtype),
    )


def measure(
    f: Model,
    x: PyTree,
    which: int | Sequence[int] = 1,
    *,
    key: PRNGKeyArray,
    runs: int | None = None,
    scheme: Scheme | None = None,
    trials: int = 100,
    bounds: Any = None,
    args: tuple[Any, ...] = (),
    exact: Model | None = None,
) -> Measurement:
    """Repeat an estimate over many keys, under `vmap`, and compare it with autodiff.

    Args:
        f: The model.
        x: The point.
        which: An order, as for `cross_partials`, or a subset, as for `cross_partial`.
        key: The source of the trials' keys.
        runs: The budget of each trial.
        scheme: The scheme to measure.
        trials: The number of estimates.
        bounds: As for `gradient`.
        args: Further arguments of `f` and `exact`.
        exact: The JAX function whose derivatives are the truth, if `f` is noisy or a black box.
    """
    if not is_whole(trials) or trials < 2:
        raise ValueError(f"trials must be an integer of at least 2, not {trials!r}.")
    options = Options(runs, scheme, bounds, "raise", None)
    task = "all" if is_whole(which) else "one"
    operands, request = parse_arguments(f, x, args, key, options, task, which, keep_dtypes=True)
    exact = evaluator(f if exact is None else exact).jax_function()
    return evaluator(exact).run(_measure, f, operands, request, int(trials))
