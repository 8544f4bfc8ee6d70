"""The least-squares problem of an expansion, linearised in its product part, and its weights.

Rows come in blocks: the values, then with gradients one block of slopes for each input. A table of
one-input functions has `layers`: their values, then with gradients their own slopes.
"""

import math
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import add_at, gather_rows, known_size, set_at, set_row
from jaxsurr._emulators.spectral.expansion import (
    Terms,
    atom_inputs,
    filled_slots,
    is_single,
    products,
    with_constant,
)
from jaxsurr._emulators.spectral.tuning import TUNING

COUPLING = 1  # the position among the terms that stands for the coupling during a fit
RESERVED = 2  # the constant and the coupling come before the other terms


class ProductPart(NamedTuple):
    """The product part at the runs and its derivatives, at given main effects and coupling."""

    coupling: Float[Array, ""]
    value: Float[Array, "blocks n"]  # of the main effects and their product together
    by_effect: Float[Array, "d n"]  # the product of the other inputs' factors
    log_slopes: Float[Array, "d n"]  # of each input's own factor
    by_coupling: Float[Array, "blocks n"]


def linearise(effects: Float[Array, "layers d n"], coupling: Float[Array, ""]) -> ProductPart:
    """Differentiate `(prod_j (1 + coupling * effects_j) - 1) / coupling`."""

    def step(sums: tuple[Array, Array], effect: Array) -> tuple[tuple[Array, Array], None]:
        value, slope = sums
        factor = 1 + coupling * effect
        return (value * factor + effect, slope * factor + effect * value), None

    zero = xp.zeros_like(effects[0, 0])
    value, by_coupling = (a[None] for a in loops.scan(step, (zero, zero), effects[0])[0])
    factors = 1 + coupling * effects[0]
    factors = xp.where(factors == 0, xp.finfo(factors.dtype).eps, factors)
    others = xp.prod(factors, axis=0, keepdims=True) / factors
    if len(effects) > 1:
        ratios = effects[0] / factors
        slopes = effects[1] * others * (ratios.sum(axis=0, keepdims=True) - ratios)
        by_coupling = xp.concatenate([by_coupling, slopes])
        value = xp.concatenate([value, effects[1] * others])
    return ProductPart(coupling, value, others, coupling * effects[-1] / factors, by_coupling)


def slot_slopes(table: Float[Array, "2 d degree n"], terms: Terms) -> list[Float[Array, "terms n"]]:
    """Each term's slope along the input of each of its slots, up to the last that any fills."""
    terms = terms[:, : known_size(lambda: xp.maximum(filled_slots(terms), 1), terms.shape[1])]
    values, slopes = with_constant(table[0]), with_constant(table[1], 0)
    factors = [gather_rows(values, slot) for slot in terms.T]
    return [
        math.prod([*factors[:k], *factors[k + 1 :]], start=gather_rows(slopes, slot))
        for k, slot in enumerate(terms.T)
    ]


def design_matrix(
    table: Float[Array, "layers d degree n"],
    terms: Terms,
    product: ProductPart,
    searching: bool = False,
) -> Float[Array, "terms blocks n"]:
    """The derivative of every row with respect to every coefficient."""
    _, d, degree, _ = table.shape
    owner = atom_inputs(terms, degree)
    single = is_single(terms)[:, None]
    others = xp.where(single, gather_rows(product.by_effect, owner[:, 0]), 1)
    columns = (products(with_constant(table[0]), terms, searching) * others)[:, None]
    if len(table) > 1:
        of_slots = xp.stack(slot_slopes(table, terms), axis=1) * others[:, None]
        along = owner[:, None, : of_slots.shape[1]] == xp.arange(d)[None, :, None]
        # Through the product part, a main effect also has slopes along the other inputs.
        across = (single & ~along[..., 0]).astype(table.dtype)[..., None] * product.log_slopes[None]
        slopes = along.astype(table.dtype) @ of_slots + across * columns
        columns = xp.concatenate([columns, slopes], axis=1)
    return set_row(columns, COUPLING, product.by_coupling)


def design_target(
    y: Float[Array, "q blocks n"], product: ProductPart
) -> Float[Array, "q blocks n"]:
    """What the design times the coefficients should equal (by Euler's identity)."""
    return y + 2 * product.coupling * product.by_coupling[None]


def resolution() -> float:
    """The share of the variance below which a residual is taken for rounding."""
    return max(1e-18, (20 * float(xp.finfo(xp.result_type(float)).eps)) ** 2)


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
