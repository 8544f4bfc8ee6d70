"""Choosing each input's family: the one that describes its main effect in the fewest terms.

Each family's functions are ordered, the simplest first. One Cholesky factor of their Gram matrix
then gives the error of the fit with the first 1, 2, ... of them. `size` counts the functions, with
the constant, and `rows` are the layers of all the runs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import cholesky, divide, gather_rows, running_sums, solve_lower
from jaxsurr._emulators.spectral.basis import (
    FAMILIES,
    JUMP,
    KINK,
    VARIABLES,
    layered_breaks,
    orderings,
)
from jaxsurr._emulators.spectral.rows import resolution
from jaxsurr._emulators.spectral.tuning import TUNING

# Prices that nothing can pay, yet finite. The second outweighs any sum of the first.
_UNSEEN_PRICE, _LOCKED_PRICE = 1e9, 1e12


class _HingeSquare(NamedTuple):
    """A sum of squares of the hinge `ramp - knot * step` in each gap: a quadratic in the knot."""

    step_step: Float[Array, " gaps"]
    step_ramp: Float[Array, " gaps"]
    ramp_ramp: Float[Array, " gaps"]

    def at(self, knot: Float[Array, " gaps"]) -> Float[Array, " gaps"]:
        return self.ramp_ramp - 2 * knot * self.step_ramp + knot**2 * self.step_step


def _running_sums(
    t: Float[Array, "layers n"],
    order: Int[Array, " n"],
    vectors: Float[Array, "k layers n"],
    weight: Float[Array, "layers n"],
) -> tuple[Array, Array, Float[Array, "gaps k+2"], Float[Array, "gaps k+1"]]:
    """The lower and upper ends of the gaps, and the inner products of their steps and ramps.

    The step meets the vectors, itself and the ramp. The ramp meets the vectors and itself.
    """
    n, line = t.shape[1], t * weight
    with_step = xp.concatenate([vectors[:, 0], weight[:1], line[:1]]) * weight[:1]
    with_ramp = xp.sum(xp.concatenate([vectors, line[None]]) * line[None], axis=1)
    rows = gather_rows(xp.concatenate([t[:1], with_step, with_ramp]).T, order)
    sums = running_sums(rows)
    edge = min(max(TUNING.knot_edge_runs, n // TUNING.knot_edge_divisor), n // 4)
    low, high, sums = rows[edge : -edge - 1, 0], rows[edge + 1 : -edge, 0], sums[edge : -edge - 1]
    first_of_ramp = 1 + len(with_step)
    return low, high, sums[:, 1:first_of_ramp], sums[:, first_of_ramp:]


def _squared_products(step: Array, ramp: Array, vectors: range) -> _HingeSquare:
    """The squared inner products of the hinge with some of the vectors, summed."""

    def total(a: Array, b: Array) -> Array:
        return sum((a[:, k] * b[:, k] for k in vectors), xp.zeros(()))

    return _HingeSquare(total(step, step), total(step, ramp), total(ramp, ramp))


def _find_knots(
    t: Float[Array, "layers n"],
    order: Int[Array, " n"],
    vectors: Float[Array, "polynomials+q layers n"],
    weight: Float[Array, "layers n"],
) -> Float[Array, " 2"]:
    """Where a hinge, and where a step, best matches the residual of a low polynomial.

    `vectors` are that polynomial's orthonormal columns, then the residuals. `order` sorts `t`.
    A column lowers the squared error by its squared match with the residuals, over its squared
    distance from the polynomials.

    In a gap between two runs, the step is 1 at the runs below it, and the ramp is the input times
    the step. A hinge at any knot in the gap is then `ramp - knot * step`, so running sums over the
    sorted runs give the gain of a step and of the best hinge, in every gap at once.
    """
    low, high, step, ramp = _running_sums(t, order, vectors, weight)
    match = _squared_products(step, ramp, range(TUNING.knot_polynomials, len(vectors)))
    overlap = _squared_products(step, ramp, range(TUNING.knot_polynomials))
    raised = 1 + 100 * xp.finfo(t.dtype).eps  # so that rounding leaves a distance positive
    distance = _HingeSquare(
        step[:, -2] * raised - overlap.step_step,
        step[:, -1] - overlap.step_ramp,
        ramp[:, -1] * raised - overlap.ramp_ramp,
    )

    # The ratio of the two quadratics peaks here, exactly so for one output.
    peak = match.step_step * distance.ramp_ramp - match.step_ramp * distance.step_ramp
    peak = peak / (match.step_step * distance.step_ramp - match.step_ramp * distance.step_step)
    middle = (low + high) / 2
    kink = xp.where(xp.isnan(peak), middle, xp.clip(peak, low, high))

    gains = xp.stack([match.at(kink) / distance.at(kink), match.step_step / distance.step_step])
    gap = xp.argmax(xp.where(xp.isfinite(gains) & (high > low)[None], gains, 0), axis=1)
    return xp.stack([gather_rows(kink, gap[0]), gather_rows(middle, gap[1])])


def _cholesky(gram: Float[Array, "*batch k k"]) -> Float[Array, "*batch k k"]:
    """The Cholesky factor, with the diagonal raised a little so that a singular matrix has one."""
    identity = np.broadcast_to(np.eye(gram.shape[-1], dtype=bool), gram.shape)
    raised = xp.where(identity, gram * (1 + 100 * xp.finfo(gram.dtype).eps) + 1e-25, gram)
    return cholesky(raised, symmetrize=False)


def _low_polynomial_fit(
    columns: Float[Array, "4 size rows"],
    grams: Float[Array, "4 size size"],
    crosses: Float[Array, "4 size q"],
    y: Float[Array, "q rows"],
) -> Float[Array, "polynomials+q rows"]:
    """The lowest plain polynomials, made orthonormal on the runs; then what they leave of `y`."""
    count = TUNING.knot_polynomials
    identity = xp.eye(count, dtype=y.dtype)
    inverse = solve_lower(_cholesky(grams[0, :count, :count]), identity)
    orthonormal = inverse @ columns[0, :count]
    return xp.concatenate([orthonormal, y - (inverse @ crosses[0, :count]).T @ orthonormal])


def _add_kink_and_jump(
    columns: Float[Array, "4 size rows"],
    grams: Float[Array, "4 size size"],
    crosses: Float[Array, "4 size q"],
    y: Float[Array, "q rows"],
    breaks: Float[Array, "4 rows"],
) -> tuple[Float[Array, "6 size size"], Float[Array, "6 size q"]]:
    """Extend the smooth families' Gram matrices, and products with `y`, to all the families.

    `breaks` are the hinge and the step at the kink's knot, then both at the jump's.
    """
    size = columns.shape[1]
    border = breaks @ xp.concatenate([columns[0], breaks, y]).T
    # The plain polynomials and the breaks, against both of those and `y`.
    whole = xp.block([[grams[0], border[:, :size].T, crosses[0]], [border]])
    used = orderings(size - 1)[KINK:]
    used[1] += 2 * (used[1] >= size)  # the jump takes the second pair of breaks
    grams = xp.concatenate([grams, whole[used[:, :, None], used[:, None]]])
    return grams, xp.concatenate([crosses, whole[used, size + len(breaks) :]])


def _cumulative(values: Float[Array, "6 size"]) -> Float[Array, "6 size"]:
    """Running sums over each family's functions."""
    size = values.shape[1]
    return values @ np.triu(np.ones((size, size), values.dtype))


def _nested_errors(
    factors: Float[Array, "6 size size"], crosses: Float[Array, "6 size q"], y: Array, count: Array
) -> Float[Array, "6 size"]:
    """The squared error that each family's first 1, 2, ... functions leave, down to rounding."""
    explained = xp.sum(solve_lower(factors, crosses) ** 2, axis=-1)
    total = xp.sum(y**2)
    rounding = 1000 * xp.finfo(y.dtype).eps * total + resolution() * count
    return xp.maximum(total - _cumulative(explained), 0) + rounding


def _function_prices(factors: Float[Array, "6 size size"]) -> Float[Array, "6 size"]:
    """The price of each family's first 1, 2, ... functions.

    A polynomial that is large only where there are no runs has a small pivot, and costs more.
    """
    size = factors.shape[-1]
    variable = np.array([*range(VARIABLES), 0, 0])[:, None]  # a kink and a jump use the first
    functions = orderings(size - 1)
    degrees = np.where(functions < size, functions, 0)  # a hinge or a step pays as the constant
    unseen = (factors[0, 0, 0] / factors[variable, degrees, degrees]) ** 2
    unseen = xp.where(unseen < _UNSEEN_PRICE, unseen, _UNSEEN_PRICE)  # NaN too
    return _cumulative(TUNING.function_price + unseen)


def _family_prices(has_tails: Array, current: Array, locked: Array) -> Float[Array, " 6"]:
    """The price of each family, with that of leaving the current one."""
    prices = xp.where(
        has_tails, np.array(TUNING.family_prices_with_tails), np.array(TUNING.family_prices)
    )
    change_price = xp.where(locked, _LOCKED_PRICE, TUNING.family_change_price)
    return prices + change_price * (xp.arange(FAMILIES) != current)


def choose_family(
    t: Float[Array, "layers n"],
    order: Int[Array, " n"],
    polynomials: Float[Array, "4 size layers n"],
    y: Float[Array, "q layers n"],
    weight: Float[Array, "layers n"],
    allowed: Int[Array, " 6"],
    current: Int[Array, ""],
    locked: Bool[Array, ""],
    count: Float[Array, ""],
) -> tuple[Int[Array, ""], Float[Array, ""], Int[Array, ""]]:
    """The family that best fits `y` as `weight` times a function of one input.

    Args:
        t: The standardised input at the runs.
        order: The permutation that sorts it.
        polynomials: Those of each of its four variables, at the runs.
        y: What is to be fitted.
        weight: What multiplies the function in each row.
        allowed: How many functions each family may use.
        current: The input's family so far.
        locked: Whether that family must stay.
        count: The number of rows in use.

    Returns:
        The family, its knot, and how many of its functions are needed beside the constant.
    """
    size, y = polynomials.shape[1], y.reshape(len(y), -1)
    columns = (polynomials * weight[None, None]).reshape(VARIABLES, size, -1)
    grams, crosses = columns @ columns.mT, columns @ y.T

    low_fit = _low_polynomial_fit(columns, grams, crosses, y)
    knots = _find_knots(t, order, low_fit.reshape(-1, *t.shape), weight)
    breaks = loops.vmap(layered_breaks, (None, 0))(t, knots) * weight[None, None]
    grams, crosses = _add_kink_and_jump(columns, grams, crosses, y, breaks.reshape(4, -1))

    factors = _cholesky(grams)
    errors = _nested_errors(factors, crosses, y, count)
    freedom = count - np.arange(size, dtype=y.dtype)
    family_prices = _family_prices(allowed[0] < size - 1, current, locked).astype(y.dtype)
    prices = _function_prices(factors) + family_prices[:, None]
    scores = freedom[None] * xp.log(errors / errors[0, 0]) + prices

    barred = xp.isnan(scores) | (np.arange(size)[None] > allowed[:, None])
    best = xp.argmin(xp.where(barred, xp.inf, scores)).astype(xp.int32)
    family, functions = divide(best, size)
    return family, xp.where(family == JUMP, knots[1], knots[0]), functions
