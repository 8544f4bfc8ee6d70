"""Stepwise regression by the sweep operator: add or drop the best column until none pays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._emulators.spectral import knobs as KN
from jaxsurr._emulators.spectral.rows import resolution


class _Sweeps(NamedTuple):
    count: Int[Array, ""]
    going: Bool[Array, ""]
    active: Bool[Array, " c"]
    # For an active column: its coefficient, and minus its entry of the inverse Gram matrix. For
    # another: its product with the residual, and its squared distance from the active ones.
    cross: Float[Array, "q c"]
    diagonal: Float[Array, " c"]
    error: Float[Array, ""]
    vectors: Float[Array, "steps c"]  # the rank-one updates so far, applied only when needed
    pivots: Float[Array, " steps"]


def masked_cholesky(gram: Float[Array, "k k"], active: Bool[Array, " k"]) -> Float[Array, "k k"]:
    """The factor of the active part of a Gram matrix of unit diagonal; the identity elsewhere."""
    ridge = 100 * jnp.finfo(gram.dtype).eps
    kept = jnp.where(active[:, None] & active[None], gram, 0)
    diagonal = jnp.diag(jnp.where(active, ridge, 1).astype(gram.dtype))
    return jax.lax.linalg.cholesky(kept + diagonal, symmetrize_input=False)


def stepwise(
    columns: Float[Array, "c rows"],
    y: Float[Array, "q rows"],
    start: Bool[Array, " k"],
    prices: Float[Array, " c"],
    runs: Float[Array, ""],
    rows: Float[Array, ""],
) -> tuple[Bool[Array, " c"], Float[Array, "c q"], Float[Array, " c"]]:
    """Choose at most `k` columns, from `start` on the first `k`. Column 0 stays.

    A column must lower `freedom * log(squared error)` by more than its price, and by more still
    if the runs barely tell it from the others. Returns the choice, the coefficients, and each
    column's worth: the squared error that it saves.
    """
    size, most = len(columns), len(start)
    gram = columns @ columns.T
    squares = jnp.diag(gram) + jnp.finfo(gram.dtype).tiny ** 0.5
    norms = jnp.sqrt(squares)
    gram = gram / norms[:, None] / norms[None]

    # Sweep the starting columns all at once.
    active = jnp.pad(start, (0, size - most))
    identity = jnp.eye(most, size, dtype=gram.dtype)
    right = jnp.where(start[:, None], jnp.where(active[None], -identity, gram[:most]), 0)
    half = solve_triangular(masked_cholesky(gram[:most, :most], start), right, lower=True)
    rest = jnp.where(active[:, None] | active[None], 0, gram)
    inverse = jnp.where(start[None], half[:, :most], 0)
    first = (y @ columns[:most].T / norms[None, :most]) @ inverse.T @ inverse
    residual = y - (first / norms[None, :most]) @ columns[:most]
    cross = residual @ columns.T / norms[None]
    refined = (cross[:, :most] @ inverse.T) @ half
    cross = jnp.where(active[None], jnp.pad(first, ((0, 0), (0, size - most))), cross) - refined
    initial = jnp.sum(residual**2)
    eps = jnp.finfo(gram.dtype).eps
    floor = resolution() * rows + 100 * eps * initial

    def sweep(state: _Sweeps) -> _Sweeps:
        count, _, active, cross, diagonal, error, vectors, pivots = state
        chosen = active.sum().astype(error.dtype)
        freedom = jnp.maximum(rows - KN.dof * chosen, 0.1 * rows)
        distance = jnp.where(active, -1 / diagonal, diagonal)
        change = jnp.sum(cross**2, axis=0) / diagonal
        gain = -freedom * jnp.log((jnp.maximum(error - change, 0) + floor) / (error + floor))
        doubt = runs * jnp.maximum(1 - chosen / rows, 0.1) / (distance * squares)
        price = prices + KN.doubt * doubt
        room = (chosen < jnp.minimum(most - 1, 0.75 * rows)) & (distance > 1000 * eps)
        merit = jnp.where(active, gain + 0.95 * price, jnp.where(room, gain - price, -1))
        merit = jnp.where(active & (merit > 0), merit + 1e4, merit)  # dropping comes first
        merit = jnp.where(jnp.isnan(merit) | (jnp.arange(size) == 0), -1, merit)
        best = jnp.argmax(merit)
        going = merit[best] > 0
        here = (jnp.arange(size) == best) & going
        pivot, sign = jnp.where(going, diagonal[best], 1), jnp.where(active[best], -1, 1)
        earlier = jnp.concatenate([half[:, best], vectors[:, best] / pivots])
        vector = rest[best] - earlier[:most] @ half - earlier[most:] @ vectors
        vector = jnp.where(going, jnp.where(here, pivot - sign, vector), 0)
        return _Sweeps(
            count + 1,
            going,
            active ^ here,
            cross - cross[:, best, None] * vector[None] / pivot,
            jnp.where(here, -1 / pivot, diagonal - vector**2 / pivot),
            jnp.maximum(error - jnp.where(going, change[best], 0), 0),
            vectors.at[count].set(vector),
            pivots.at[count].set(pivot),
        )

    steps = max(16, int(most * KN.steps))
    state = _Sweeps(
        jnp.array(0),
        jnp.array(True),
        active,
        cross,
        jnp.diag(rest) - jnp.sum(half**2, axis=0),
        initial,
        jnp.zeros((steps, size), gram.dtype),
        jnp.ones(steps, gram.dtype),
    )
    state = jax.lax.while_loop(lambda s: s.going & (s.count < steps), sweep, state)
    coefficients = jnp.where(state.active[:, None], state.cross.T / norms[:, None], 0)
    worth = jnp.where(state.active, -jnp.sum(state.cross**2, axis=0) / state.diagonal, 0)
    return state.active, coefficients, worth
