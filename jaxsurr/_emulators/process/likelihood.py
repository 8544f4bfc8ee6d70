"""Minus the log posterior of a process's hyperparameters, with its variance profiled out."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import cho_solve, cholesky, solve_lower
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


_WALL = 10  # the factor of the squared distance outside a parameter's range


def prior(hyper: Hyperparameters) -> tuple[Array, Hyperparameters]:
    """Minus the log of the prior density, and its gradient."""

    def outside(value: Array, limits: tuple[float, float]) -> Array:
        return value - xp.minimum(xp.maximum(value, limits[0]), limits[1])

    # How far each parameter is from where the prior wants it.
    gaps = hyper._replace(
        log_scale=outside(hyper.log_scale, TUNING.log_scale_range),
        smoothness=hyper.smoothness - xp.asarray(TUNING.smoothness, hyper.smoothness.dtype),
        log_nugget=outside(hyper.log_nugget, TUNING.log_nugget_range),
        log_curvature=outside(hyper.log_curvature, TUNING.log_curvature_range),
    )
    tuned = TUNING.bend_prior, TUNING.projection_prior, TUNING.smoothness_prior
    of_units = TUNING.offset_prior, TUNING.gain_prior, 0
    pairs = list(zip((_WALL, *tuned, _WALL, _WALL, *of_units), gaps, strict=True))
    terms = [factor * xp.vdot(gap, gap) for factor, gap in pairs]
    return sum(terms[1:], terms[0]), Hyperparameters(*(2 * factor * gap for factor, gap in pairs))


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
    return value - xp.sum(log_slope[rows.point]) + prior(hyper)[0], weights
