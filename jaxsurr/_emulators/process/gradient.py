"""The loss of `likelihood.py` with its gradient, by hand, since NumPy has no autodiff.

Each `by_x` is the derivative of the loss with respect to `x`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxsurr._backend.primitives import softmax
from jaxsurr._backend.types import Scalar
from jaxsurr._emulators.process.covariance import (
    Rows,
    bent,
    embed_bent,
    least_nugget,
    metric,
    nuggets,
)
from jaxsurr._emulators.process.hyperparameters import Hyperparameters
from jaxsurr._emulators.process.kernel_gradient import (
    Given,
    Likelihood,
    of_values,
    of_values_and_slopes,
)
from jaxsurr._emulators.process.likelihood import Observations
from jaxsurr._emulators.process.warp import warp_outputs


class _Points(NamedTuple):
    """The points in use at each step of `embed`."""

    t: np.ndarray
    curved: np.ndarray
    positions: np.ndarray
    slope: np.ndarray


def _embedded(hyper: Hyperparameters, t: Array) -> _Points:
    curved = bent(hyper, t)
    return _Points._make(map(np.asarray, (t, curved, *embed_bent(hyper, curved))))


def _bent_by_bend(hyper: Hyperparameters, t: np.ndarray, curved: np.ndarray) -> np.ndarray:
    """The derivative of `curved = bent(hyper, t)` with respect to each column's bend."""
    product = hyper.bend * t
    series = t * t * (1 / 2 + product * (1 / 3 + product * (1 / 8 + product / 30)))
    return np.where(np.abs(product) < 1e-2, series, (t * np.exp(product) - curved) / hyper.bend)


def _by_log_curvature(
    curvature: float,
    logs: np.ndarray,
    latent: np.ndarray,
    used: np.ndarray,
    rows: Rows,
    by_y: np.ndarray,
) -> float:
    """Through the warped outputs, which are `logs / curvature` less their mean, and their slope."""
    logs_slope = -np.expm1(-logs)
    latent_slope = -latent * logs_slope[:, None]
    uncentred = (logs_slope - logs) / curvature
    latent_slope[:, 0] = uncentred - uncentred.sum(axis=0) / max(used.sum(), 1)
    return np.sum(by_y * latent_slope[rows.point, rows.slot]) + np.sum(logs_slope[rows.point])


def _through_embedding(
    hyper: Hyperparameters, points: _Points, by_features: np.ndarray, by_slope: np.ndarray | None
) -> Hyperparameters:
    """The gradient, from the derivatives by the two results of `embed`."""
    (t, curved, _, _), columns, squash = points, len(hyper.bend), hyper.squash
    z = curved @ hyper.projection + hyper.offset
    by_scaled = by_features[:, :columns] * np.exp(hyper.log_scale)
    by_units = by_features[:, columns:]
    logs, share = np.log1p(z * z), z * z / (1 + z * z)
    factor, tilt = np.exp(-squash * logs), 1 - 2 * squash * share
    # A unit is `gain * factor * z`, and its slope `gain * factor * tilt`.
    by_gain, by_z, by_squash = by_units * z, by_units * tilt, -by_units * z * logs
    if by_slope is not None:
        by_tilt = by_slope[:, columns:]
        by_gain = by_gain + by_tilt * tilt
        by_z = by_z - by_tilt * 2 * squash * z / (1 + z * z) * (tilt + 2 - 2 * share)
        by_squash = by_squash - by_tilt * (tilt * logs + 2 * share)
    by_z = by_z * factor * hyper.gain
    by_curved = by_scaled + by_z @ hyper.projection.T
    return hyper._replace(
        log_scale=np.sum(by_scaled * curved, axis=0),
        bend=np.sum(by_curved * _bent_by_bend(hyper, t, curved), axis=0),
        projection=curved.T @ by_z,
        offset=by_z.sum(axis=0),
        gain=np.sum(by_gain * factor, axis=0),
        squash=np.sum(by_squash * factor * hyper.gain),
    )


def _of_values(
    hyper: Hyperparameters, data: Observations, rows: Rows, given: Given
) -> tuple[Likelihood, np.ndarray, Hyperparameters]:
    """The likelihood, its derivative by the shares of `MATERN`, and that through the features."""
    points = _embedded(hyper, data.t[rows.point])
    found, (by_positions, by_shares, _) = of_values(points.positions, given)
    return found, by_shares, _through_embedding(hyper, points, by_positions, None)


def _of_values_and_slopes(
    hyper: Hyperparameters, data: Observations, rows: Rows, given: Given
) -> tuple[Likelihood, np.ndarray, Hyperparameters]:
    """The same with slopes, whose rows follow those of the values."""
    of_value, is_slope = rows.point[rows.slot == 0], rows.slot > 0
    owners = np.searchsorted(of_value, rows.point[is_slope])
    points = _embedded(hyper, data.t[of_value])
    t, slope, columns = points.t[owners], points.slope[owners], len(hyper.bend)
    # Each slope's direction among the bent columns, and among the features before squashing.
    along = np.eye(columns)[np.array(data.smooth)[rows.slot[is_slope] - 1]] * np.exp(hyper.bend * t)
    to_features = np.asarray(metric(hyper))
    linear = along @ to_features
    found, by_kernel = of_values_and_slopes(points.positions, linear * slope, owners, given)

    by_slope, by_linear = np.zeros_like(points.slope), by_kernel.by_directions * slope
    np.add.at(by_slope, owners, by_kernel.by_directions * linear)
    own = _through_embedding(hyper, points, by_kernel.by_positions, by_slope)
    by_metric = along.T @ by_linear
    own = own._replace(
        log_scale=own.log_scale + by_metric.diagonal() * np.exp(hyper.log_scale),
        bend=own.bend + np.sum(by_linear @ to_features.T * along * t, axis=0),
        projection=own.projection + by_metric[:, columns:],
    )
    return found, by_kernel.by_shares, own


def loss_and_gradient(
    hyper: Hyperparameters, sign: Array, data: Observations, rows: Rows
) -> tuple[tuple[Scalar, np.ndarray], Hyperparameters]:
    """What `jax.value_and_grad(loss, has_aux=True)` gives. Rows not in use cost nothing here."""
    used = np.asarray(data.used)
    in_use = used[rows.point]
    rows = Rows(rows.point[in_use], rows.slot[in_use])
    weights = np.zeros((len(in_use), data.y.shape[2]))
    if not in_use.any():
        return (np.nan, weights), hyper
    curvature = float(np.exp(hyper.log_curvature))
    latent, log_slope = map(np.asarray, warp_outputs(data.y, data.used, sign, curvature)[1:])
    shares, kind = np.asarray(softmax(np.append(hyper.smoothness, 0))), np.minimum(rows.slot, 1)
    noise = np.asarray(nuggets(hyper, rows)) + least_nugget(len(in_use), data.t.dtype)
    given = Given(latent[rows.point, rows.slot], noise, shares)
    of_rows = _of_values_and_slopes if kind.any() else _of_values
    found, by_shares, own = of_rows(hyper, data, rows, given)
    weights[in_use] = found.weights
    own = own._replace(
        smoothness=(shares * (by_shares - shares @ by_shares))[:2],
        log_nugget=np.exp(hyper.log_nugget) * np.bincount(kind, found.by_noise, 2),
        log_curvature=_by_log_curvature(curvature, -log_slope, latent, used, rows, found.by_y),
    )
    return (found.value - log_slope[rows.point].sum(), weights), own
