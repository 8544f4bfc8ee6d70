"""What a process predicts, once it has its weights."""

import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import add_at, cholesky, solve_lower
from jaxsurr._emulators.process.covariance import (
    Rows,
    embed,
    kernel,
    matern,
    metric,
    sum_of_kernels,
    with_noise,
)
from jaxsurr._emulators.process.hyperparameters import Hyperparameters


def by_point(weights: Float[Array, "m q"], rows: Rows, points: int, slots: int) -> Array:
    """The rows' weights as `(points, slots, q)`."""
    dense = xp.zeros((points, slots, weights.shape[1]), weights.dtype)
    return add_at(dense, (rows.point, rows.slot), weights)


def _directions(
    hyper: Hyperparameters,
    centres: Float[Array, "m columns"],
    weights: Float[Array, "m slots q"],
    smooth: tuple[int, ...],
    slope: Float[Array, "m features"],
) -> Float[Array, "m q features"]:
    """The directions of each centre's slopes among the features, summed with their weights."""
    columns = np.array(smooth, int)
    stretched = weights[:, 1:] * xp.exp(hyper.bend[None] * centres)[:, columns, None]
    return xp.einsum("msq,sf->mqf", stretched, metric(hyper)[columns]) * slope[:, None]


def latent_mean(
    hyper: Hyperparameters,
    centres: Float[Array, "m columns"],
    weights: Float[Array, "m slots q"],
    smooth: tuple[int, ...],
    t: Float[Array, "n columns"],
) -> Float[Array, "n q"]:
    """The posterior mean at `t`. All the rows of a centre share one evaluation of the kernel."""
    (here, _), (there, slope) = embed(hyper, t), embed(hyper, centres)
    mean = sum_of_kernels(hyper.smoothness, here, there, weights[:, 0])
    if weights.shape[1] == 1:
        return mean
    first = matern(hyper.smoothness, here, there)[1]
    pulls = _directions(hyper, centres, weights, smooth, slope)
    offsets = xp.sum(pulls * there[:, None], axis=-1, keepdims=True)
    sums = xp.tensordot(first, xp.concatenate([pulls, offsets], axis=-1), 1)
    return mean + 2 * (sums[..., -1] - xp.sum(sums[..., :-1] * here[:, None], axis=-1))


def latent_gradients(
    hyper: Hyperparameters,
    centres: Float[Array, "m columns"],
    weights: Float[Array, "m slots 1"],
    smooth: tuple[int, ...],
    t: Float[Array, "n columns"],
) -> Float[Array, "n columns"]:
    """The gradient of `latent_mean` at each point."""
    (here, slope), (there, slope_there) = embed(hyper, t), embed(hyper, centres)
    _, first, second = matern(hyper.smoothness, here, there)
    pulls, of_slopes = first * weights[:, 0].T, 0
    if weights.shape[1] > 1:
        directions = _directions(hyper, centres, weights, smooth, slope_there)[:, 0]
        along = xp.sum(directions * there, axis=1)[None] - here @ directions.T
        pulls, of_slopes = pulls + 2 * second * along, first @ directions
    along_features = 2 * (pulls.sum(axis=1, keepdims=True) * here - pulls @ there - of_slopes)
    return (along_features * slope) @ metric(hyper).T * xp.exp(hyper.bend[None] * t)


def uncertainty_factor(
    hyper: Hyperparameters, centres: Float[Array, "m columns"], used: Float[Array, " m"]
) -> Float[Array, "m m"]:
    """The matrix that `latent_variance` needs: it whitens the values at the centres in use."""
    there, _ = embed(hyper, centres)
    # With ten times the least nugget of float32, the factorisation holds in either precision.
    noise = xp.full_like(used, xp.exp(hyper.log_nugget[0]) + 2e-6 * len(used) ** 0.5)
    factor = cholesky(with_noise(kernel(hyper.smoothness, there, there), noise, used))
    return solve_lower(factor, xp.diag(used))


def latent_variance(
    hyper: Hyperparameters,
    centres: Float[Array, "m columns"],
    factor: Float[Array, "m m"],
    t: Float[Array, "n columns"],
) -> Float[Array, " n"]:
    """The share of the prior variance that is left at `t`, with the noise of a new run."""
    cross = kernel(hyper.smoothness, embed(hyper, t)[0], embed(hyper, centres)[0])
    left = 1 - xp.sum((cross @ factor.T) ** 2, axis=1)
    return xp.maximum(left, 1e-6) + xp.exp(hyper.log_nugget[0])
