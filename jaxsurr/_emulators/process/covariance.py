"""The covariance of a process's values and slopes.

It is a Matérn function of the distance between features. A point's features are its bent columns,
each with its own scale, followed by a few projections of them. A projection may be squashed, like a
unit of a neural network, so that the process varies fast in one band of it and slowly elsewhere.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import gather_rows, stop_gradient
from jaxsurr._emulators.process.hyperparameters import Hyperparameters

# Matérn 3/2, 5/2 and 9/2 are exp(-r) times 1 + r + these multiples of r^2, r^3 and r^4.
MATERN = np.array([[0, 0, 0], [1 / 3, 0, 0], [3 / 7, 2 / 21, 1 / 105]])
_SERIES_REACH, _SERIES_DEGREE = 2.0, 13  # up to this distance, the series is exact in float32


class Rows(NamedTuple):
    """Observations: each is the value at a point, or the slope there along one column."""

    point: Int[Array, " m"]
    slot: Int[Array, " m"]  # 0 for the value, k for the slope along the k-th smooth column


class Features(NamedTuple):
    """Observations as the covariance sees them."""

    position: Float[Array, "m features"]
    direction: Float[Array, "m features"] | None = None  # of each slope; 0 for a value
    is_value: Float[Array, " m"] | None = None


def metric(hyper: Hyperparameters) -> Float[Array, "columns features"]:
    """The linear map from bent columns to features that are not yet squashed."""
    return xp.concatenate([xp.diag(xp.exp(hyper.log_scale)), hyper.projection], axis=1)


def bent(hyper: Hyperparameters, t: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
    """`(exp(a t) - 1) / a`, which is monotone, and `t` itself at `a = 0`."""
    product = hyper.bend[None] * t
    small = xp.abs(product) < 1e-2  # there the quotient's derivative cancels, and a series serves
    safe = xp.where(small, 1, product)
    series = 1 + product * (1 / 2 + product * (1 / 6 + product * (1 / 24 + product / 120)))
    return t * xp.where(small, series, xp.expm1(safe) / safe)


def embed(
    hyper: Hyperparameters, t: Float[Array, "n columns"]
) -> tuple[Float[Array, "n features"], Float[Array, "n features"]]:
    """The features, and the slope of each with respect to its value under `metric`."""
    return embed_bent(hyper, bent(hyper, t))


def embed_bent(hyper: Hyperparameters, curved: Float[Array, "n columns"]) -> tuple[Array, Array]:
    """`embed`, for columns that are already `bent`."""
    z = curved @ hyper.projection + hyper.offset[None]
    factor = hyper.gain[None] * xp.exp(-hyper.squash * xp.log1p(z * z))
    slope = factor * (1 - 2 * hyper.squash * z * z / (1 + z * z))
    return (
        xp.concatenate([curved * xp.exp(hyper.log_scale)[None], z * factor], axis=1),
        xp.concatenate([xp.ones_like(curved), slope], axis=1),
    )


def features_of(
    hyper: Hyperparameters, t: Float[Array, "n columns"], rows: Rows, smooth: tuple[int, ...]
) -> Features:
    """The features of some rows. `smooth` lists the columns that have slopes, if any do."""
    t, matrix = t[rows.point], metric(hyper)
    position, slope = embed(hyper, t)
    if not len(smooth):
        return Features(position)
    along = np.pad(np.eye(t.shape[1])[list(smooth)], ((1, 0), (0, 0)))
    direction = (xp.asarray(along, t.dtype)[rows.slot] * xp.exp(hyper.bend[None] * t)) @ matrix
    return Features(position, direction * slope, (rows.slot == 0).astype(t.dtype))


def distance_shift(dtype: np.dtype) -> float:
    """Added to a squared distance, it keeps the root smooth and the kernel positive definite."""
    return max(1e-13, float(xp.finfo(dtype).eps))


def _distances(a: Float[Array, "m features"], b: Float[Array, "k features"]) -> Float[Array, "m k"]:
    """The distances between two sets of positions."""
    squared = xp.sum(a * a, axis=1)[:, None] + xp.sum(b * b, axis=1)[None] - 2 * a @ b.T
    # Rounding may leave 0 a little negative. Its derivatives still count, as in a Hessian at a run.
    return xp.sqrt(squared - stop_gradient(xp.minimum(squared, 0)) + distance_shift(a.dtype))


def _coefficients(smoothness: Float[Array, " 2"]) -> Float[Array, " 3"]:
    """The mean of the rows of `MATERN` at these odds. As scalars they compile to one kernel."""
    first, second = xp.exp(smoothness[0]), xp.exp(smoothness[1])
    rows = xp.asarray(MATERN, smoothness.dtype)
    return (first * rows[0] + second * rows[1] + rows[2]) / (first + second + 1)


def kernel(
    smoothness: Float[Array, " 2"], a: Float[Array, "m features"], b: Float[Array, "k features"]
) -> Float[Array, "m k"]:
    """The kernel between two sets of positions."""
    (c2, c3, c4), r = _coefficients(smoothness), _distances(a, b)
    return (1 + r * (1 + r * (c2 + r * (c3 + r * c4)))) * xp.exp(-r)


def sum_of_kernels(
    smoothness: Float[Array, " 2"],
    a: Float[Array, "n features"],
    b: Float[Array, "m features"],
    weights: Float[Array, "m q"],
) -> Float[Array, "n q"]:
    """`kernel @ weights`. In float32 it is summed as a variogram, with a tenth of the rounding.

    A close fit has kernels near 1, and large weights that cancel. `1 - kernel` is small, and its
    power series keeps its digits.
    """
    if a.dtype != np.float32:
        return kernel(smoothness, a, b) @ weights
    own, r = _coefficients(smoothness), _distances(a, b)
    near, series = xp.minimum(r, _SERIES_REACH), xp.zeros((), a.dtype)
    for power in range(_SERIES_DEGREE, 1, -1):  # of exp(r), less the kernel's polynomial
        series = series * near + (1 / math.factorial(power) - (own[power - 2] if power < 5 else 0))
    small = series * near * near * xp.exp(-r)
    variogram = xp.where(r < _SERIES_REACH, small, 1 - kernel(smoothness, a, b))
    whole = xp.round(weights)  # whole numbers add up with no rounding
    return (whole.sum(axis=0) + (weights - whole).sum(axis=0))[None] - variogram @ weights


def matern(
    smoothness: Float[Array, " 2"], a: Float[Array, "m features"], b: Float[Array, "k features"]
) -> tuple[Array, Array, Array]:
    """The `kernel`, and its two derivatives in the squared distance."""
    (c2, c3, c4), r = _coefficients(smoothness), _distances(a, b)
    decay = xp.exp(-r)
    first = 2 * c2 - 1 + r * (3 * c3 - c2 + r * (4 * c4 - c3 - r * c4))
    second = (3 * c3 - 3 * c2 + 1) / r + 8 * c4 - 5 * c3 + c2 + r * (c3 - 7 * c4 + r * c4)
    value = 1 + r * (1 + r * (c2 + r * (c3 + r * c4)))
    return value * decay, first * decay / 2, second * decay / 4


def _of_slopes(derivatives: Sequence[Array], a: Features, b: Features) -> Float[Array, "m k"]:
    """The covariance of rows that hold slopes, from what `matern` gives between them."""
    assert a.direction is not None and a.is_value is not None
    assert b.direction is not None and b.is_value is not None
    value, first, second = derivatives
    # The difference of the two positions, along each row's own direction.
    along_a = xp.sum(a.position * a.direction, axis=1)[:, None] - a.direction @ b.position.T
    along_b = a.position @ b.direction.T - xp.sum(b.position * b.direction, axis=1)[None]
    value_a, value_b = a.is_value[:, None], b.is_value[None]
    mixed = value_b * along_a - value_a * along_b - a.direction @ b.direction.T
    return value_a * value_b * value + 2 * first * mixed - 4 * second * along_a * along_b


def covariance(smoothness: Float[Array, " 2"], a: Features, b: Features) -> Float[Array, "m k"]:
    """The prior covariance between two sets of rows."""
    if a.direction is None or b.direction is None:
        return kernel(smoothness, a.position, b.position)
    return _of_slopes(matern(smoothness, a.position, b.position), a, b)


def covariance_within(
    hyper: Hyperparameters, t: Float[Array, "n columns"], rows: Rows, smooth: tuple[int, ...]
) -> Float[Array, "m m"]:
    """The `covariance` of many rows at few points, which share their evaluations of the kernel."""
    features = features_of(hyper, t, rows, smooth)
    if not smooth:
        return covariance(hyper.smoothness, features, features)
    positions = embed(hyper, t)[0]
    derivatives = matern(hyper.smoothness, positions, positions)
    of_rows = [gather_rows(gather_rows(a, rows.point).T, rows.point) for a in derivatives]
    return _of_slopes(of_rows, features, features)


def least_nugget(rows: int, dtype: np.dtype | type) -> float:
    """The nugget that keeps this many rows clear of rounding.

    A factorisation needs the most. Where that is in float64 and only the weights are kept in
    float32, as in NumPy, a seventh as much serves `sum_of_kernels`.
    """
    eps = max(2 * np.finfo(dtype).eps, 0.3 * xp.finfo(dtype).eps)
    return max(1e-11, float(eps) * rows**0.5)


def nuggets(hyper: Hyperparameters, rows: Rows) -> Float[Array, " m"]:
    """The noise of each row. Slopes have their own, so that rough ones count for little."""
    of_values, of_slopes = xp.exp(hyper.log_nugget)
    return xp.where(rows.slot == 0, of_values, of_slopes)


def with_noise(
    prior: Float[Array, "m m"], noise: Float[Array, " m"], used: Float[Array, " m"]
) -> Float[Array, "m m"]:
    """The covariance of noisy rows. Those not `used` become rows of the identity."""
    diagonal = xp.where(used > 0, noise + least_nugget(len(used), prior.dtype), 1)
    return prior * used[:, None] * used[None] + xp.diag(diagonal)


def plan_rows(points: int, slopes: int, most: int) -> tuple[Rows, int]:
    """Up to `most` rows, and at how many of the first points they lie.

    The values come first. Each further round gives every point a slope along another column.
    """
    points = min(points, most // (1 + min(slopes, 2)))  # which leaves room for two slopes at each
    layer, point = np.divmod(np.arange(min(most, points * (1 + slopes))), points)
    slot = np.where(layer == 0, 0, 1 + (point + layer) % max(slopes, 1))
    return Rows(xp.asarray(point, xp.int32), xp.asarray(slot, xp.int32)), points
