"""Minus the log posterior of a process's hyperparameters, with its variance profiled out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from jaxsurr._emulators.process.covariance import (
    Hyperparameters,
    Rows,
    covariance,
    features_of,
    nuggets,
    with_noise,
)
from jaxsurr._emulators.process.tuning import TUNING
from jaxsurr._emulators.process.warp import warp_outputs


class Observations(NamedTuple):
    """The runs of one group of outputs, which share their hyperparameters."""

    t: Float[Array, "n columns"]
    y: Float[Array, "n slots q"]  # the value, then any slopes
    used: Bool[Array, " n"]
    smooth: np.ndarray  # the column of each slope


def profiled(quadratic: Float[Array, " q"], log_determinant: Array, count: Array) -> Array:
    """Minus the log likelihood of `count` rows, from `y K^-1 y` and `log det K`.

    Each output has its own variance. One that is all zeros, as padding is, does not count.
    """
    live = quadratic != 0
    each = count * jnp.log(jnp.where(live, quadratic, 1) / jnp.maximum(count, 1)) + log_determinant
    return jnp.sum(jnp.where(live, each, 0)) / 2


@jax.custom_vjp
def _gaussian(matrix: Array, y: Array, count: Array) -> tuple[Array, Array]:
    """`profiled` for a covariance matrix, and the weights `K^-1 y`, which get no derivative."""
    return _gaussian_forward(matrix, y, count)[0]


def _gaussian_forward(matrix: Array, y: Array, count: Array) -> tuple[tuple[Array, Array], tuple]:
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    weights = cho_solve((factor, True), y)
    quadratic = jnp.sum(weights * y, axis=0)
    value = profiled(quadratic, 2 * jnp.sum(jnp.log(jnp.diag(factor))), count)
    return (value, weights), (factor, weights, quadratic, count)


def _gaussian_backward(saved: tuple, cotangents: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    # Autodiff through the factorisation would take three times the work.
    factor, weights, quadratic, count = saved
    live = quadratic != 0
    root = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    scaled = weights * (count / jnp.where(live, quadratic, 1))[None]
    by_matrix = (live.sum(dtype=factor.dtype) * (root.T @ root) - scaled @ weights.T) / 2
    return cotangents[0] * by_matrix, cotangents[0] * scaled, jnp.zeros_like(count)


_gaussian.defvjp(_gaussian_forward, _gaussian_backward)


def _outside(value: Array, limits: tuple[float, float]) -> Array:
    return 10 * jnp.sum((value - jnp.clip(value, *limits)) ** 2)


def _prior(hyper: Hyperparameters) -> Array:
    usual = jnp.asarray(TUNING.smoothness, hyper.smoothness.dtype)
    return (
        TUNING.bend_prior * jnp.sum(hyper.bend**2)
        + TUNING.projection_prior * jnp.sum(hyper.projection**2)
        + TUNING.smoothness_prior * jnp.sum((hyper.smoothness - usual) ** 2)
        + _outside(hyper.log_scale, TUNING.log_scale_range)
        + _outside(hyper.log_nugget, TUNING.log_nugget_range)
        + _outside(hyper.log_curvature, TUNING.log_curvature_range)
    )


def loss(
    hyper: Hyperparameters, sign: Array, data: Observations, rows: Rows
) -> tuple[Float[Array, ""], Float[Array, "m q"]]:
    """The loss on some rows, in the units of the outputs themselves, and those rows' weights."""
    used = data.used[rows.point].astype(data.t.dtype)
    _, latent, log_slope = warp_outputs(data.y, data.used, sign, jnp.exp(hyper.log_curvature))
    features = features_of(hyper, data.t, rows, data.smooth)
    prior = covariance(hyper.smoothness, features, features)
    matrix = with_noise(prior, nuggets(hyper, rows), used)
    value, weights = _gaussian(matrix, latent[rows.point, rows.slot], used.sum())
    return value - jnp.sum(log_slope[rows.point]) + _prior(hyper), weights
