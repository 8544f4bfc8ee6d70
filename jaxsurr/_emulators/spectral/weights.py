"""Weights for the rows of a fit, from the residuals of its last round."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurr._emulators.spectral.rows import Product, resolution

# The error may be taken to grow as `1 + growth * |product|`, where the product has mean 1.
_GROWTHS = (0.0, 3.0, 20.0, 100.0)
_LEAST_GAIN = 0.1  # in the log of the squared error, for a growth to be accepted


class Weights(NamedTuple):
    rows: Float[Array, "blocks n"]
    effective: Float[Array, ""]  # the number of rows that they amount to
    log_error: Float[Array, ""]  # of the weighted residuals, averaged over values and slopes


def weigh(
    residual: Float[Array, "q blocks n"],
    used: Float[Array, " n"],
    product: Product | None,
    relative: Array,
) -> Weights:
    """Give every row a like error.

    The error of a strong product is relative, and its few large values would otherwise decide the
    fit. Rough or wrong gradients count for little, and so do noisy values beside exact gradients.
    """
    squares, count, runs = jnp.sum(residual**2, axis=0), used.sum(), used
    if product is not None:
        growths = jnp.asarray(_GROWTHS, float)
        spreads = jnp.log1p(growths[:, None] * jnp.abs(1 + product.coupling * product.value[:1]))
        options = jnp.exp((spreads @ used / count)[:, None] - spreads) * used[None]
        likelihood = -jnp.log(options**2 @ squares[0]) - jnp.where(relative, _LEAST_GAIN, jnp.inf)
        likelihood = likelihood.at[0].set(-jnp.log(used @ squares[0]))
        runs = options[jnp.argmax(likelihood)]
    errors = squares @ runs**2 / count + resolution()
    if len(errors) == 1:
        return Weights(runs[None], count, jnp.log(errors[0]))
    typical = jnp.mean(errors[1:])
    padded = errors.at[1:].add(0.1 * typical)
    blocks = jnp.sqrt(jnp.clip(errors[0] / padded, 1e-8, 1e3))
    rows = blocks[:, None] * runs[None]
    return Weights(rows, count * jnp.sum(errors / padded), jnp.log(errors[0] * typical) / 2)
