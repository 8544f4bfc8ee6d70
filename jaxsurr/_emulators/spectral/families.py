"""Choosing each input's family: the one that describes its main effect in the fewest terms."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._emulators.spectral import knobs as KN
from jaxsurr._emulators.spectral.basis import JUMP, KINK, VARIABLES, breaks, orderings
from jaxsurr._emulators.spectral.rows import resolution

# In units of twice a log likelihood. Plain polynomials win unless another family is clearly better.
_FAMILY_PRICES = np.array([0, KN.fam, KN.fam, KN.fam, KN.brk, KN.brk])
_TERM_PRICE = 3.0
_GRID, _SMOOTH = 12, 6  # knots tried at each zoom; polynomials fitted beside them


def _break_rows(t: Float[Array, "layers n"], knot: Float[Array, "..."]) -> Array:
    """The hinge and the step at each knot, of shape `(2, ..., layers * n)`."""
    t, knot = t.reshape(len(t), *[1] * knot.ndim, -1), knot[..., None]
    hinge, step = breaks(t[0], knot)
    rows = jnp.stack([hinge, step])
    if len(t) == 1:
        return rows
    slope = jnp.where(knot > 0, t[1], -t[1]) * step
    return jnp.concatenate([rows, jnp.stack([slope, jnp.zeros_like(slope)])], axis=-1)


def _factor(gram: Float[Array, "*batch k k"]) -> Float[Array, "*batch k k"]:
    identity = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=gram.dtype), gram.shape)
    ridge = identity * (100 * jnp.finfo(gram.dtype).eps * gram + 1e-25)
    return jax.lax.linalg.cholesky(gram + ridge, symmetrize_input=False)


def _knots(
    t: Float[Array, "layers n"],
    smooth: Float[Array, "k rows"],
    y: Float[Array, "q rows"],
    weight: Float[Array, " rows"],
    ends: Float[Array, " 2"],
) -> Float[Array, " 2"]:
    """Where a hinge, and where a step, adds most to a low polynomial: a grid search that zooms."""
    smooth = jax.scipy.linalg.solve_triangular(_factor(smooth @ smooth.T), smooth, lower=True)
    probes = jnp.concatenate([smooth, y - (y @ smooth.T) @ smooth])
    offsets = jnp.asarray((np.arange(_GRID) + 0.5) / _GRID - 0.5, float)[None]

    def zoom(_: int, window: tuple[Array, Array]) -> tuple[Array, Array]:
        centres, width = window
        knots = jnp.clip(centres[:, None] + width * offsets, ends[0], ends[1])
        rows = jnp.stack([_break_rows(t, knots[k])[k] for k in range(2)]) * weight[None, None]
        parts, norms = (rows @ probes.T) ** 2, jnp.sum(rows**2, axis=-1)
        left = norms * (1 + 1e-5) - parts[..., : len(smooth)].sum(axis=-1)
        gains = parts[..., len(smooth) :].sum(axis=-1) / jnp.maximum(left, 1e-25)
        # A step fits as well anywhere between two runs: take the middle.
        best = gains >= gains.max(axis=1, keepdims=True) * (1 - 8 * jnp.finfo(y.dtype).eps)
        return jnp.mean(knots, axis=1, where=best), width * 2 / _GRID

    window = jnp.full(2, ends.mean()), ends[1] - ends[0]
    return jnp.nan_to_num(jax.lax.fori_loop(0, 4 + (t.shape[1] > 1000), zoom, window)[0])


def choose_family(
    t: Float[Array, "layers n"],
    polynomials: Float[Array, "4 degree+1 rows"],
    ends: Float[Array, " 2"],
    y: Float[Array, "q rows"],
    weight: Float[Array, " rows"],
    count: Float[Array, ""],
) -> tuple[Int[Array, ""], Float[Array, ""], Int[Array, ""]]:
    """The family, knot and number of terms that best fit `y` as `weight` times a function of `t`.

    Knots lie between `ends`, and `count` rows are in use.
    """
    size = polynomials.shape[1]
    smooth = polynomials * weight[None, None]
    knots = _knots(t, smooth[0, :_SMOOTH], y, weight, ends)
    extra = jnp.moveaxis(_break_rows(t, knots), 1, 0) * weight[None, None]
    order = orderings(size - 1)
    broken = [jnp.concatenate([smooth[0], extra[k - KINK]])[order[k]] for k in (KINK, JUMP)]
    columns = jnp.concatenate([smooth, jnp.stack(broken)])
    factor = _factor(columns @ columns.mT)
    parts = jax.scipy.linalg.solve_triangular(factor, columns @ y.T, lower=True)
    sums = jnp.asarray(np.triu(np.ones((size, size))), float)
    total = jnp.sum(y**2)
    errors = jnp.maximum(total - jnp.sum(parts**2, axis=-1) @ sums, 0)
    errors += 1000 * jnp.finfo(y.dtype).eps * total + resolution() * count
    # A function that is large only where there are no runs costs more.
    pivots = jnp.diagonal(factor[:VARIABLES], axis1=1, axis2=2) ** 2
    doubt = jnp.concatenate(
        [pivots[:, :1] / pivots, (pivots[0, 0] / pivots[0])[order[KINK:] % size]]
    )
    prices = jnp.minimum(_TERM_PRICE + jnp.nan_to_num(doubt, nan=1e9), 1e9) @ sums
    freedom = count - jnp.arange(size, dtype=y.dtype)[None]
    scores = freedom * jnp.log(errors / errors[0, 0]) + prices
    scores += jnp.asarray(_FAMILY_PRICES, float)[:, None]
    best = jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores)).astype(jnp.int32)
    family = best // size
    return family, jnp.where(family == JUMP, knots[1], knots[0]), best % size
