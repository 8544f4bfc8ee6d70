"""Conditioning a process on all its runs, once it has its hyperparameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import is_double, xp
from jaxsurr._backend.primitives import cho_solve, cholesky, needed_rows, set_at, solve_lower
from jaxsurr._emulators.process.covariance import (
    Rows,
    covariance,
    covariance_within,
    features_of,
    least_nugget,
    nuggets,
    with_noise,
)
from jaxsurr._emulators.process.hyperparameters import Hyperparameters
from jaxsurr._emulators.process.likelihood import Observations, profiled

_BLOCK = 1024  # rows at a time, where there are more rows than centres
_RETRIES = 8  # each with ten times the jitter
# A subset of the runs takes for noise some of what all of them resolve, so less is tried too.
_LESS_NOISE = 0.03


class Solution(NamedTuple):
    """The weights of the centres, for one level of noise."""

    weights: Float[Array, "m q"]
    variance: Float[Array, " q"]  # the prior's, as the likelihood estimates it
    loss: Float[Array, ""]


def jittered_factor(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The Cholesky factor, with as much jitter as rounding calls for."""
    least = least_nugget(len(matrix), matrix.dtype) * xp.diag(matrix)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries = state[0]
        raised = matrix + xp.diag(least * (10**tries - 1))
        return tries + 1, cholesky(raised, symmetrize=False)

    def failed(state: tuple[Array, Array]) -> Array:
        return (state[0] < _RETRIES) & ~xp.isfinite(state[1][-1, -1])

    start = xp.zeros((), matrix.dtype), xp.full_like(matrix, xp.nan)
    return loops.while_loop(failed, attempt, start)[1]


def _solve(matrix: Float[Array, "m m"], right: Float[Array, "m q"]) -> tuple[Array, Array]:
    """`matrix^-1 right`, and the log determinant."""
    factor = jittered_factor(matrix)
    return cho_solve(factor, right), 2 * xp.sum(xp.log(xp.diag(factor)))


def _exact(hyper: Hyperparameters, data: Observations, rows: Rows) -> Callable[..., Solution]:
    zeros = xp.zeros((len(rows.point), data.y.shape[2]), data.t.dtype)
    kept = needed_rows(data.used[rows.point])
    rows = Rows(rows.point[kept], rows.slot[kept])
    used = data.used[rows.point].astype(data.t.dtype)
    prior, y = covariance_within(hyper, data.t, rows, data.smooth), data.y[rows.point, rows.slot]

    def solve(share: Array, extra: Array) -> Solution:
        weights, log_det = _solve(with_noise(prior, share * nuggets(hyper, rows) + extra, used), y)
        quadratic, count = xp.sum(weights * y, axis=0), xp.maximum(used.sum(), 1)
        loss = profiled(quadratic, log_det, count)
        return Solution(set_at(zeros, kept, weights), quadratic / count, loss)

    return solve


def _on_centres(
    hyper: Hyperparameters, data: Observations, rows: Rows, centres: Rows
) -> Callable[..., Solution]:
    """Regression on the kernels of some rows (the subset of regressors), in linear time."""
    dtype, size = data.t.dtype, len(centres.point)
    basis, ones = features_of(hyper, data.t, centres, data.smooth), xp.ones(size, dtype)
    root = jittered_factor(with_noise(covariance(hyper.smoothness, basis, basis), 0 * ones, ones))
    least = least_nugget(size, dtype)
    noise = xp.exp(hyper.log_nugget[0]) + least
    # Rows are weighted so that all have the noise of a value.
    weight = data.used[rows.point] * xp.sqrt(noise / (nuggets(hyper, rows) + least))
    weight = xp.minimum(weight, 30)  # more would cost the values their digits
    y = data.y[rows.point, rows.slot] * weight[:, None]

    def add(sums: tuple[Array, Array], block: tuple[Rows, Array, Array]) -> tuple[tuple, None]:
        some, weight, y = block
        cross = covariance(hyper.smoothness, basis, features_of(hyper, data.t, some, data.smooth))
        whitened = solve_lower(root, cross * weight[None])
        return (sums[0] + whitened @ whitened.T, sums[1] + whitened @ y), None

    def in_blocks(a: Array) -> Array:
        padding = [(0, -len(a) % _BLOCK)] + [(0, 0)] * (a.ndim - 1)
        return xp.pad(a, padding).reshape(-1, _BLOCK, *a.shape[1:])

    zeros = xp.zeros((size, size), dtype), xp.zeros((size, y.shape[1]), dtype)
    gram, right = loops.scan(add, zeros, jax.tree.map(in_blocks, (rows, weight, y)))[0]
    count = xp.maximum(xp.sum(weight > 0), 1).astype(dtype)

    def solve(share: Array, extra: Array) -> Solution:
        ridge = share * noise + extra + xp.finfo(dtype).eps * xp.trace(gram)
        solution, log_det = _solve(gram + xp.diag(ridge * ones), right)
        total = xp.sum(y * y, axis=0)
        missed = xp.maximum(total - xp.sum(solution * right, axis=0), least * least * total)
        loss = profiled(missed / ridge, log_det + (count - size) * xp.log(ridge), count)
        weights = solve_lower(root, solution, transposed=True)
        return Solution(weights, missed / ridge / count, loss)

    return solve


def condition(
    hyper: Hyperparameters, data: Observations, rows: Rows, centres: Rows, is_subset: bool
) -> tuple[Float[Array, "2 m q"], Float[Array, " q"], Float[Array, " q"]]:
    """The centres' weights, the prior's variance, and the variance of the noise in the values.

    `data` holds warped outputs, and `is_subset` says that `hyper` comes from only some of them.
    Close fits have huge weights that cancel, which float32 cannot do. So there is a second set of
    weights, of a smoother fit, for use in float32.
    """
    if len(centres.point) == len(rows.point):
        solve = _exact(hyper, data, rows)
    else:
        solve = _on_centres(hyper, data, rows, centres)
    options = [(1.0, 0.0)]
    if is_subset:
        options.append((_LESS_NOISE, 0.0))
    compared = len(options)
    if is_double(data.t):
        options.append((1.0, least_nugget(len(centres.point), np.float32) / 10))
    options = xp.asarray(options, data.t.dtype)
    found = loops.each(lambda option: solve(*option), options)
    best = xp.argmin(xp.nan_to_num(found.loss[:compared], nan=xp.inf))
    coarse = found.weights[-1] if len(options) > compared else found.weights[best]
    noise = found.variance[best] * options[best, 0] * xp.exp(hyper.log_nugget[0])
    return xp.stack([found.weights[best], coarse]), found.variance[best], noise
