"""Weights for the rows of a fit, from the residuals of its last round."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import add_at, set_at
from jaxsurr._emulators.spectral.rows import ProductPart, resolution
from jaxsurr._emulators.spectral.tuning import TUNING


class RowWeights(NamedTuple):
    """What multiplies each row of the least-squares problem."""

    rows: Float[Array, "blocks n"]
    effective: Float[Array, ""]  # the number of rows that they amount to
    log_error: Float[Array, ""]  # of the weighted residuals, averaged over values and slopes


def _run_weights(
    squares: Array, used: Array, count: Array, product: ProductPart, relative: Array
) -> Float[Array, " n"]:
    """The runs' weights under the likeliest growth of the error. Without `relative`, even ones."""
    growths = xp.asarray(TUNING.error_growths, float)
    spreads = xp.log1p(growths[:, None] * xp.abs(1 + product.coupling * product.value[:1]))
    # Each option has a geometric mean of 1, so its weighted error alone gives its likelihood.
    options = xp.exp((spreads @ used / count)[:, None] - spreads) * used[None]
    price = xp.where(relative, TUNING.least_growth_gain, xp.inf)
    likelihood = set_at(-xp.log(options**2 @ squares) - price, 0, -xp.log(used @ squares))
    return options[xp.argmax(likelihood)]


def choose_weights(
    residual: Float[Array, "q blocks n"],
    used: Float[Array, " n"],
    product: ProductPart | None,
    relative: Array,
) -> RowWeights:
    """Give every row a like error.

    The error of a strong product is relative, and its few large values would otherwise decide the
    fit. Rough or wrong gradients count for little, and so do noisy values beside exact gradients.
    """
    squares, count, runs = xp.sum(residual**2, axis=0), used.sum(), used
    if product is not None:
        runs = _run_weights(squares[0], used, count, product, relative)
    errors = squares @ runs**2 / count + resolution()
    if len(errors) == 1:
        return RowWeights(runs[None], count, xp.log(errors[0]))
    typical = xp.mean(errors[1:])
    padded = add_at(errors, slice(1, None), TUNING.slope_error_padding * typical)
    blocks = xp.sqrt(xp.clip(errors[0] / padded, *TUNING.slope_weight_range))
    rows = blocks[:, None] * runs[None]
    return RowWeights(rows, count * xp.sum(errors / padded), xp.log(errors[0] * typical) / 2)
