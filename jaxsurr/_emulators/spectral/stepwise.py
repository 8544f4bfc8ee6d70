"""Efroymson's stepwise regression: add or drop the best column until none pays.

Sweeping the Gram matrix on a column moves that column into the regression, or out of it, by one
rank-one update. Only the diagonal and the products with `y` are kept up to date. A row of the swept
matrix is rebuilt from the stored updates when its column is picked.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import known_size, set_row
from jaxsurr._emulators.spectral.rows import resolution
from jaxsurr._emulators.spectral.tuning import TUNING

_DROP_FIRST = 1e4  # added to the merit of a drop that pays, to rank it above additions


class _Regression(NamedTuple):
    """What stays the same from sweep to sweep. See `stepwise` for the fields that it is given."""

    gram: Float[Array, "c+q c+q"]  # of the columns, then the residuals of the guess
    squares: Float[Array, " c"]  # the columns' squared norms
    norms: Float[Array, " c"]
    rounding: Float[Array, ""]  # the squared error below which no gain counts
    start: Bool[Array, " c"]
    start_count: Int[Array, ""]
    guess: Float[Array, "c q"]
    prices: Float[Array, " c"]
    expected: Float[Array, " c"]
    rows: Float[Array, ""]
    most: int


class _Swept(NamedTuple):
    """The regression after some sweeps, with every column scaled to norm 1."""

    sweeps: Int[Array, ""]
    going: Bool[Array, ""]
    active: Bool[Array, " c"]
    # For an active column: its coefficient, and minus its entry of the inverse Gram matrix. For
    # another: its product with the residual, and its squared distance from the active ones.
    cross: Float[Array, "q c"]
    diagonal: Float[Array, " c"]
    error: Float[Array, ""]  # the sum of the squared residuals
    updates: Float[Array, "sweeps c"]  # each sweep took `outer(update, update) / pivot` away
    pivots: Float[Array, " sweeps"]


def free_share(chosen: Array, rows: Array) -> Array:
    """The share of the degrees of freedom that `chosen` terms leave in `rows` rows."""
    return xp.maximum(1 - TUNING.freedom_per_term * chosen / rows, TUNING.least_free_share)


def _merits(regression: _Regression, state: _Swept, position: Array) -> Float[Array, " c"]:
    """The worth of adding each inactive column and dropping each active one. Above 0 it pays."""
    rows, rounding, active = regression.rows, regression.rounding, state.active
    chosen = active.sum().astype(state.error.dtype)
    freedom = rows * free_share(chosen, rows)
    error_after = xp.maximum(state.error - xp.sum(state.cross**2, axis=0) / state.diagonal, 0)
    gain = -freedom * xp.log((error_after + rounding) / (state.error + rounding))

    distance = xp.where(active, -1 / state.diagonal, state.diagonal)
    surcharge = regression.expected / regression.squares * freedom / rows / distance
    price = regression.prices + surcharge

    has_room = chosen < xp.minimum(regression.most - 1, TUNING.max_terms_per_row * rows)
    is_independent = distance > 1000 * xp.finfo(distance.dtype).eps
    of_adding = xp.where(has_room & is_independent, gain - price, -1)
    of_dropping = gain + TUNING.drop_refund * price
    merit = xp.where(active, of_dropping + _DROP_FIRST * (of_dropping > 0), of_adding)
    return xp.where(xp.isnan(merit) | (position == 0), -1, merit)


def _sweep(regression: _Regression, state: _Swept) -> _Swept:
    """Enter the next starting column, or else make the best move. If none pays, change nothing."""
    sweeps, _, active, cross, diagonal, error, updates, pivots = state
    norms, position = regression.norms, xp.arange(len(active))
    is_starting = sweeps < regression.start_count
    merit = xp.where(is_starting, regression.start & ~active, _merits(regression, state, position))
    best = xp.argmax(merit)
    going = merit[best] > 0
    moved = (position == best) & going

    sign = xp.where(active[best], -1, 1)
    least_pivot = 100 * xp.finfo(diagonal.dtype).eps
    pivot = xp.where(going, sign * xp.maximum(sign * diagonal[best], least_pivot), 1)
    unswept_row = regression.gram[best, : len(active)] / (norms * norms[best])
    made = slice(known_size(lambda: sweeps, len(pivots)))
    row = unswept_row - (updates[made, best] / pivots[made]) @ updates[made]
    update = xp.where(going, xp.where(moved, pivot - sign, row), 0)
    # The guess was taken out of `y`, so a starting column gets its guessed coefficient back.
    guessed = xp.where(moved & is_starting, norms, 0)[None] * regression.guess.T
    return _Swept(
        sweeps=sweeps + 1,
        going=going,
        active=active ^ moved,
        cross=cross - cross[:, best, None] * update[None] / pivot + guessed,
        diagonal=xp.where(moved, -1 / pivot, diagonal - update**2 / pivot),
        error=xp.maximum(error - going * xp.sum(cross[:, best] ** 2) / pivot, 0),
        updates=set_row(updates, sweeps, update),
        pivots=set_row(pivots, sweeps, pivot),
    )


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
    """Choose columns for a least-squares fit that all the outputs share.

    Args:
        columns: The candidates.
        y: The outputs.
        start: The columns to begin with. Column 0 is never dropped.
        guess: Rough coefficients, 0 outside `start`. The sweeps work on their residual, which keeps
            the digits when the fit is nearly exact.
        prices: By how much each column must lower `degrees of freedom * log(squared error)`.
        expected: The squared norm that each column should have. It costs more if its squared
            distance from the chosen ones is short of that, for then the runs barely see it.
        rows: The effective number of rows.
        most: Fewer columns than this are chosen.

    Returns:
        Which are chosen, their coefficients, and the squared error that each saves (-1 for others).
    """
    size, limits = len(columns), xp.finfo(columns.dtype)
    stacked = xp.concatenate([columns, y - guess.T @ columns])
    gram = stacked @ stacked.T
    diagonal = xp.diag(gram)
    error, squares = diagonal[size:].sum(), diagonal[:size] + limits.tiny**0.5
    norms = xp.sqrt(squares)
    rounding = resolution() * rows + 100 * limits.eps * error
    regression = _Regression(
        gram, squares, norms, rounding, start, start.sum(), guess, prices, expected, rows, most
    )

    max_sweeps = most + most // TUNING.extra_sweep_divisor + TUNING.spare_sweeps
    state = _Swept(
        sweeps=xp.array(0),
        going=xp.array(True),
        active=xp.zeros(size, bool),
        cross=gram[size:, :size] / norms[None],
        diagonal=xp.ones_like(norms),
        error=error,
        updates=xp.zeros((max_sweeps, size), gram.dtype),
        pivots=xp.ones(max_sweeps, gram.dtype),
    )
    state = loops.while_loop(
        lambda s: s.going & (s.sweeps < max_sweeps), lambda s: _sweep(regression, s), state
    )
    coefficients = xp.where(state.active[:, None], state.cross.T / norms[:, None], 0)
    savings = xp.where(state.active, -xp.sum(state.cross**2, axis=0) / state.diagonal, -1)
    return state.active, coefficients, savings
