"""A first guess of the product part, from an additive fit to a shifted logarithm."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._emulators.spectral.tuning import TUNING


def guess_product(
    legendre: Float[Array, "layers d degree n"], y: Float[Array, " n"], used: Float[Array, " n"]
) -> tuple[Float[Array, "layers d n"], Float[Array, ""]]:
    """Main effects and a coupling; zeros unless a logarithm has the best Box-Cox likelihood.

    Gauss-Newton steps from an additive start do not find a product of many strong factors.
    """
    layers, d, degree, n = legendre.shape
    degree = min(degree, TUNING.guess_degree, n // (TUNING.guess_runs_per_function * d))
    if degree == 0:
        return jnp.zeros((layers, d, n), y.dtype), jnp.zeros((), y.dtype)
    legendre, count = legendre[:, :, :degree], used.sum()
    # One row for each place of the product's zero: below the values, then above them.
    places = len(TUNING.zero_gaps)
    signs = jnp.asarray(np.repeat([1, -1], places), float)[:, None]
    signed = signs * y[None]
    above = used[None] * (signed - jnp.where(used[None] > 0, signed, jnp.inf).min(1, keepdims=True))
    gaps = jnp.asarray(np.tile(TUNING.zero_gaps, 2), float)[:, None]
    gaps = gaps * above.sum(1, keepdims=True) / count
    logs = jnp.log1p(above / gaps)

    columns = jnp.concatenate([used[None], legendre[0].reshape(-1, n) * used[None]])
    gram = columns @ columns.T + TUNING.guess_ridge * jnp.eye(len(columns), dtype=y.dtype)
    centred = logs - logs.sum(axis=1, keepdims=True) / count * used[None]
    fitted = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(gram), True), columns @ centred.T).T
    errors = jnp.sum((centred - fitted @ columns) ** 2, axis=1)
    best = jnp.argmin(jnp.log(errors * gaps[:, 0] ** 2) + 2 * logs.sum(axis=1) / count)

    effects = jnp.sum(fitted[best, 1:].reshape(1, d, degree, 1) * legendre, axis=2)
    factors = jnp.exp(effects[0])
    factors /= (factors @ used / count)[:, None]
    coupling = signs[best, 0] / (above[best].sum() / count + gaps[best, 0])
    effects = jnp.concatenate([factors[None] - 1, factors[None] * effects[1:]]) / coupling
    useful = (best % places < places - 1) & jnp.isfinite(effects).all()
    return jnp.where(useful, effects, 0), jnp.where(useful, coupling, 0)
