"""The loss of `likelihood.py` with its gradient, by hand, since NumPy has no autodiff.

It is for runs without slopes. Each `by_x` is the derivative of the loss with respect to `x`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxsurr._backend.primitives import lapack, softmax
from jaxsurr._backend.types import Scalar
from jaxsurr._emulators.process.covariance import (
    MATERN,
    Hyperparameters,
    Rows,
    bent,
    distance_shift,
    embed,
    least_nugget,
    metric,
)
from jaxsurr._emulators.process.likelihood import Observations, prior, profiled
from jaxsurr._emulators.process.warp import warp_outputs


def _bent_by_bend(hyper: Hyperparameters, t: np.ndarray, curved: np.ndarray) -> np.ndarray:
    """The derivative of `curved = bent(hyper, t)` with respect to each column's bend."""
    product = hyper.bend * t
    series = t * t * (1 / 2 + product * (1 / 3 + product * (1 / 8 + product / 30)))
    return np.where(np.abs(product) < 1e-2, series, (t * np.exp(product) - curved) / hyper.bend)


def _by_log_curvature(
    curvature: float, logs: np.ndarray, used: np.ndarray, points: np.ndarray, by_latent: np.ndarray
) -> float:
    """Through the warped outputs, which are `logs / curvature` less their mean, and their slope."""
    logs_slope = -np.expm1(-logs)
    latent_slope = (logs_slope - logs) / curvature
    latent_slope = latent_slope - latent_slope.sum(axis=0) / max(used.sum(), 1)
    return np.sum(by_latent * latent_slope[points]) + np.sum(logs_slope[points])


def _polynomial(r: np.ndarray, coefficients: tuple[float, ...], out: np.ndarray) -> np.ndarray:
    """Horner's rule in place, for coefficients from the constant up."""
    np.multiply(r, coefficients[-1], out=out)
    for coefficient in coefficients[-2:0:-1]:
        out += coefficient
        out *= r
    out += coefficients[0]
    return out


class _Gaussian(NamedTuple):
    """`profiled` for the kernel of some features, with its derivatives."""

    value: float
    weights: np.ndarray
    by_y: np.ndarray
    by_features: np.ndarray
    by_coefficients: np.ndarray  # of r^2, r^3 and r^4 in the kernel
    by_nugget: float


def _gaussian(
    features: np.ndarray, y: np.ndarray, coefficients: np.ndarray, nugget: float
) -> _Gaussian:
    (c2, c3, c4), count = coefficients, len(y)
    # The matrices share one allocation and are changed in place, which halves the time.
    r, decay, matrix, by_matrix = np.empty((4, count, count))
    norms = np.sum(features * features, axis=1)
    np.matmul(-2 * features, features.T, out=r)
    r += norms
    r += norms[:, None] + distance_shift(r.dtype)
    np.sqrt(np.maximum(r, distance_shift(r.dtype), out=r), out=r)
    np.exp(np.negative(r, out=decay), out=decay)
    _polynomial(r, (1, 1, c2, c3, c4), matrix)
    matrix *= decay
    matrix.ravel()[:: count + 1] += nugget
    factor, failed = lapack().dpotrf(matrix.T, lower=True, overwrite_a=True)
    weights = lapack().dpotrs(factor, y, lower=True)[0]
    quadratic = np.sum(weights * y, axis=0)
    value = np.nan if failed else profiled(quadratic, 2 * np.log(factor.diagonal()).sum(), count)

    live = quadratic != 0
    by_y = weights * (count / np.where(live, quadratic, 1))
    half_inverse = lapack().dpotri(factor, lower=True, overwrite_c=True)[0]
    np.add(half_inverse, half_inverse.T, out=by_matrix)
    by_matrix.ravel()[:: count + 1] /= 2
    by_matrix *= live.sum() / 2
    by_matrix -= np.dot(by_y / 2, weights.T, out=matrix)
    by_nugget = by_matrix.trace()

    by_matrix *= decay
    # Twice the derivative with respect to the squared distance.
    pulls = _polynomial(r, (2 * c2 - 1, 3 * c3 - c2, 4 * c4 - c3, -c4), matrix)
    pulls *= by_matrix
    by_features = 2 * (pulls.sum(axis=1, keepdims=True) * features - pulls @ features)
    by_coefficients = [np.vdot(np.multiply(by_matrix, r, out=by_matrix), r) for _ in range(3)]
    return _Gaussian(float(value), weights, by_y, by_features, np.array(by_coefficients), by_nugget)


def loss_and_gradient(
    hyper: Hyperparameters, sign: Array, data: Observations, rows: Rows
) -> tuple[tuple[Scalar, np.ndarray], Hyperparameters]:
    """What `jax.value_and_grad(loss, has_aux=True)` gives. Rows not in use cost nothing here."""
    used, point = np.asarray(data.used), np.asarray(rows.point)
    in_use = used[point]
    points, weights = point[in_use], np.zeros((len(in_use), data.y.shape[2]))
    if not len(points):
        return (np.nan, weights), hyper
    curvature, nugget = float(np.exp(hyper.log_curvature)), float(np.exp(hyper.log_nugget[0]))
    _, latent, log_slope = warp_outputs(data.y, data.used, sign, curvature)
    t, shares = data.t[points], np.asarray(softmax(np.append(hyper.smoothness, 0)))
    curved, to_features = np.asarray(bent(hyper, t)), np.asarray(metric(hyper))
    features, slope = map(np.asarray, embed(hyper, t))
    found = _gaussian(
        features,
        np.asarray(latent[points, 0]),
        shares @ MATERN,
        nugget + least_nugget(len(in_use), t.dtype),
    )
    weights[in_use] = found.weights
    by_linear, by_units = found.by_features * slope, found.by_features[:, t.shape[1] :]
    by_metric, by_shares = curved.T @ by_linear, MATERN @ found.by_coefficients
    z = curved @ hyper.projection + hyper.offset
    by_gain = by_units * z * (1 + z * z) ** -hyper.squash
    own = (
        by_metric.diagonal() * np.exp(hyper.log_scale),
        np.sum(by_linear @ to_features.T * _bent_by_bend(hyper, np.asarray(t), curved), axis=0),
        by_metric[:, t.shape[1] :],
        (shares * (by_shares - shares @ by_shares))[:2],
        np.array([found.by_nugget * nugget, 0]),
        _by_log_curvature(curvature, -np.asarray(log_slope), used, points, found.by_y),
        by_linear[:, t.shape[1] :].sum(axis=0),
        by_gain.sum(axis=0),
        -np.sum(by_gain * hyper.gain * np.log1p(z * z)),
    )
    of_prior, prior_gradient = prior(hyper)
    gradient = Hyperparameters._make(map(np.add, own, prior_gradient))
    return (found.value - log_slope[points].sum() + of_prior, weights), gradient
