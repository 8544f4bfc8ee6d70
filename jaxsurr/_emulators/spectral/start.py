"""A first guess of the product part, from an additive fit to a shifted logarithm."""

import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import cho_solve, cholesky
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
        return xp.zeros((layers, d, n), y.dtype), xp.zeros((), y.dtype)
    legendre, count = legendre[:, :, :degree], used.sum()
    # One row for each place of the product's zero: below the values, then above them.
    places = len(TUNING.zero_gaps)
    signs = xp.asarray(np.repeat([1, -1], places), float)[:, None]
    signed = signs * y[None]
    above = used[None] * (signed - xp.where(used[None] > 0, signed, xp.inf).min(1, keepdims=True))
    gaps = xp.asarray(np.tile(TUNING.zero_gaps, 2), float)[:, None]
    gaps = gaps * above.sum(1, keepdims=True) / count
    logs = xp.log1p(above / gaps)

    columns = xp.concatenate([used[None], legendre[0].reshape(-1, n) * used[None]])
    gram = columns @ columns.T + TUNING.guess_ridge * xp.eye(len(columns), dtype=y.dtype)
    centred = logs - logs.sum(axis=1, keepdims=True) / count * used[None]
    fitted = cho_solve(cholesky(gram), columns @ centred.T).T
    errors = xp.sum((centred - fitted @ columns) ** 2, axis=1)
    best = xp.argmin(xp.log(errors * gaps[:, 0] ** 2) + 2 * logs.sum(axis=1) / count)

    effects = xp.sum(fitted[best, 1:].reshape(1, d, degree, 1) * legendre, axis=2)
    factors = xp.exp(effects[0])
    factors = factors / (factors @ used / count)[:, None]
    coupling = signs[best, 0] / (above[best].sum() / count + gaps[best, 0])
    effects = xp.concatenate([factors[None] - 1, factors[None] * effects[1:]]) / coupling
    useful = (best % places < places - 1) & xp.isfinite(effects).all()
    return xp.where(useful, effects, 0), xp.where(useful, coupling, 0)
