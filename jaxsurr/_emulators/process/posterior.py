"""What a process predicts, once it has its weights."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxsurr._emulators.process.covariance import (
    Hyperparameters,
    Rows,
    bent,
    matern,
    metric,
    with_noise,
)


def by_point(weights: Float[Array, "m q"], rows: Rows, points: int, slots: int) -> Array:
    """The rows' weights as `(points, slots, q)`."""
    dense = jnp.zeros((points, slots, weights.shape[1]), weights.dtype)
    return dense.at[rows.point, rows.slot].add(weights)


def latent_mean(
    hyper: Hyperparameters,
    centres: Float[Array, "m columns"],
    weights: Float[Array, "m slots q"],
    smooth: np.ndarray,
    t: Float[Array, "n columns"],
) -> Float[Array, "n q"]:
    """The posterior mean at `t`. All the rows of a centre share one evaluation of the kernel."""
    matrix = metric(hyper)
    here, there = bent(hyper, t) @ matrix, bent(hyper, centres) @ matrix
    value, first, _ = matern(hyper.smoothness, here, there)
    mean = value @ weights[:, 0]
    if weights.shape[1] == 1:
        return mean
    stretched = weights[:, 1:] * jnp.exp(hyper.bend[None] * centres)[:, smooth, None]
    pulls = jnp.einsum("msq,sf->mqf", stretched, matrix[smooth])
    offsets = jnp.sum(pulls * there[:, None], axis=-1, keepdims=True)
    sums = jnp.tensordot(first, jnp.concatenate([pulls, offsets], axis=-1), 1)
    return mean + 2 * (sums[..., -1] - jnp.sum(sums[..., :-1] * here[:, None], axis=-1))


def uncertainty_factor(
    hyper: Hyperparameters, centres: Float[Array, "m columns"], used: Float[Array, " m"]
) -> Float[Array, "m m"]:
    """The matrix that `latent_variance` needs: it whitens the values at the centres in use."""
    there = bent(hyper, centres) @ metric(hyper)
    # With ten times the least nugget of float32, the factorisation holds in either precision.
    noise = jnp.full_like(used, jnp.exp(hyper.log_nugget[0]) + 2e-6 * len(used) ** 0.5)
    factor = jnp.linalg.cholesky(with_noise(matern(hyper.smoothness, there, there)[0], noise, used))
    return solve_triangular(factor, jnp.diag(used), lower=True)


def latent_variance(
    hyper: Hyperparameters,
    centres: Float[Array, "m columns"],
    factor: Float[Array, "m m"],
    t: Float[Array, "n columns"],
) -> Float[Array, " n"]:
    """The share of the prior variance that is left at `t`, with the noise of a new run."""
    matrix = metric(hyper)
    cross = matern(hyper.smoothness, bent(hyper, t) @ matrix, bent(hyper, centres) @ matrix)[0]
    left = 1 - jnp.sum((cross @ factor.T) ** 2, axis=1)
    return jnp.maximum(left, 1e-6) + jnp.exp(hyper.log_nugget[0])
