"""Stepwise regression by the sweep operator: add or drop the best column until none pays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._emulators.spectral.rows import resolution


class _Sweeps(NamedTuple):
    done: Int[Array, ""]
    going: Bool[Array, ""]
    active: Bool[Array, " c"]
    # For an active column: its coefficient, and minus its entry of the inverse Gram matrix. For
    # another: its product with the residual, and its squared distance from the active ones.
    cross: Float[Array, "q c"]
    diagonal: Float[Array, " c"]
    error: Float[Array, ""]
    vectors: Float[Array, "steps c"]  # the rank-one updates so far, applied only when needed
    pivots: Float[Array, " steps"]


def free_share(chosen: Array, rows: Array) -> Array:
    """The share of the degrees of freedom that is left. A picked term uses up more than one."""
    return jnp.maximum(1 - 1.7 * chosen / rows, 0.1)


def stepwise(
    columns: Float[Array, "c rows"],
    y: Float[Array, "q rows"],
    start: Bool[Array, " c"],
    guess: Float[Array, "c q"],
    prices: Float[Array, " c"],
    expected: Float[Array, " c"],
    rows: Float[Array, ""],
    most: int,
) -> tuple[Bool[Array, " c"], Float[Array, "c q"], Float[Array, " c"]]:
    """Choose fewer than `most` columns, beginning with those of `start`. Column 0 stays.

    A column must lower `freedom * log(squared error)` by more than its price. It costs more if its
    squared distance from the others is short of `expected`, for then the runs barely see it. The
    sweeps work on the residual of `guess`, which keeps their digits when the fit is nearly exact.

    Returns the choice, the coefficients, and the squared error that each chosen column saves.
    """
    size, eps = len(columns), jnp.finfo(columns.dtype).eps
    residual = y - guess.T @ columns
    stacked = jnp.concatenate([columns, residual])
    gram = stacked @ stacked.T
    squares = jnp.diag(gram)
    initial, squares = squares[size:].sum(), squares[:size] + jnp.finfo(gram.dtype).tiny ** 0.5
    norms = jnp.sqrt(squares)
    floor = resolution() * rows + 100 * eps * initial
    position, forced = jnp.arange(size), start.sum()

    def sweep(state: _Sweeps) -> _Sweeps:
        count, _, active, cross, diagonal, error, vectors, pivots = state
        chosen = active.sum().astype(error.dtype)
        freedom = rows * free_share(chosen, rows)
        distance = jnp.where(active, -1 / diagonal, diagonal)
        change = jnp.sum(cross**2, axis=0) / diagonal
        gain = -freedom * jnp.log((jnp.maximum(error - change, 0) + floor) / (error + floor))
        price = prices + expected / squares * freedom / rows / distance
        room = (chosen < jnp.minimum(most - 1, 0.75 * rows)) & (distance > 1000 * eps)
        # Dropping comes first. It saves a little less than adding costs, so nothing goes round.
        drop = gain + 0.95 * price
        merit = jnp.where(active, drop + 1e4 * (drop > 0), jnp.where(room, gain - price, -1))
        merit = jnp.where(jnp.isnan(merit) | (position == 0), -1, merit)
        merit = jnp.where(count < forced, start & ~active, merit)
        best = jnp.argmax(merit)
        going = merit[best] > 0
        here = (position == best) & going
        sign = jnp.where(active[best], -1, 1)
        pivot = jnp.where(going, sign * jnp.maximum(sign * diagonal[best], 100 * eps), 1)
        row = gram[best, :size] / (norms * norms[best]) - (vectors[:, best] / pivots) @ vectors
        vector = jnp.where(going, jnp.where(here, pivot - sign, row), 0)
        restored = jnp.where(here & (count < forced), norms, 0)[None] * guess.T
        return _Sweeps(
            count + 1,
            going,
            active ^ here,
            cross - cross[:, best, None] * vector[None] / pivot + restored,
            jnp.where(here, -1 / pivot, diagonal - vector**2 / pivot),
            jnp.maximum(error - going * jnp.sum(cross[:, best] ** 2) / pivot, 0),
            jax.lax.dynamic_update_index_in_dim(vectors, vector, count, 0),
            jax.lax.dynamic_update_index_in_dim(pivots, pivot, count, 0),
        )

    steps = most + most // 4 + 16
    state = _Sweeps(
        jnp.array(0),
        jnp.array(True),
        jnp.zeros(size, bool),
        gram[size:, :size] / norms[None],
        jnp.ones_like(norms),
        initial,
        jnp.zeros((steps, size), gram.dtype),
        jnp.ones(steps, gram.dtype),
    )
    state = jax.lax.while_loop(lambda s: s.going & (s.done < steps), sweep, state)
    coefficients = jnp.where(state.active[:, None], state.cross.T / norms[:, None], 0)
    worth = jnp.where(state.active, -jnp.sum(state.cross**2, axis=0) / state.diagonal, -1)
    return state.active, coefficients, worth
