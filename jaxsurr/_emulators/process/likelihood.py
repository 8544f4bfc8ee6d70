"""Minus the log likelihood of a process's hyperparameters, with its variance profiled out."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import cho_solve, cholesky, solve_lower
from jaxsurr._emulators.process.covariance import (
    Rows,
    covariance,
    features_of,
    nuggets,
    with_noise,
)
from jaxsurr._emulators.process.hyperparameters import Hyperparameters
from jaxsurr._emulators.process.warp import warp_outputs


class Observations(NamedTuple):
    """The runs of one group of outputs, which share their hyperparameters."""

    t: Float[Array, "n columns"]
    y: Float[Array, "n slots q"]  # the value, then any slopes
    used: Bool[Array, " n"]
    smooth: tuple[int, ...]  # the column of each slope


def profiled(quadratic: Float[Array, " q"], log_determinant: Array, count: Array | int) -> Array:
    """Minus the log likelihood of `count` rows, from `y K^-1 y` and `log det K`.

    Each output has its own variance. One that is all zeros, as padding is, does not count.
    """
    live = quadratic != 0
    each = count * xp.log(xp.where(live, quadratic, 1) / xp.maximum(count, 1)) + log_determinant
    return xp.sum(xp.where(live, each, 0)) / 2


@jax.custom_vjp
def _gaussian(matrix: Array, y: Array, count: Array) -> tuple[Array, Array]:
    """`profiled` for a covariance matrix, and the weights `K^-1 y`, which get no derivative."""
    return _gaussian_forward(matrix, y, count)[0]


def _gaussian_forward(matrix: Array, y: Array, count: Array) -> tuple[tuple[Array, Array], tuple]:
    factor = cholesky(matrix, symmetrize=False)
    weights = cho_solve(factor, y)
    quadratic = xp.sum(weights * y, axis=0)
    value = profiled(quadratic, 2 * xp.sum(xp.log(xp.diag(factor))), count)
    return (value, weights), (factor, weights, quadratic, count)


def _gaussian_backward(saved: tuple, cotangents: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    # Autodiff through the factorisation would take three times the work.
    factor, weights, quadratic, count = saved
    live = quadratic != 0
    root = solve_lower(factor, xp.eye(len(factor), dtype=factor.dtype))
    scaled = weights * (count / xp.where(live, quadratic, 1))[None]
    by_matrix = (live.sum(dtype=factor.dtype) * (root.T @ root) - scaled @ weights.T) / 2
    return cotangents[0] * by_matrix, cotangents[0] * scaled, xp.zeros_like(count)


_gaussian.defvjp(_gaussian_forward, _gaussian_backward)


def loss(
    hyper: Hyperparameters, sign: Array, data: Observations, rows: Rows
) -> tuple[Float[Array, ""], Float[Array, "m q"]]:
    """The loss on some rows, in the units of the outputs themselves, and those rows' weights."""
    used = data.used[rows.point].astype(data.t.dtype)
    _, latent, log_slope = warp_outputs(data.y, data.used, sign, xp.exp(hyper.log_curvature))
    features = features_of(hyper, data.t, rows, data.smooth)
    matrix = covariance(hyper.smoothness, features, features)
    matrix = with_noise(matrix, nuggets(hyper, rows), used)
    value, weights = _gaussian(matrix, latent[rows.point, rows.slot], used.sum())
    return value - xp.sum(log_slope[rows.point]), weights
