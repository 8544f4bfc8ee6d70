"""The search for an expansion: rounds that choose the bases and the terms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._emulators.spectral.basis import Basis, Points, make_basis
from jaxsurr._emulators.spectral.candidates import propose
from jaxsurr._emulators.spectral.expansion import Terms, is_single, main_coefficients, owners, take
from jaxsurr._emulators.spectral.families import choose_family
from jaxsurr._emulators.spectral.rows import COUPLING, Product, design, linearise, target
from jaxsurr._emulators.spectral.start import guess_product
from jaxsurr._emulators.spectral.stepwise import free_share, stepwise
from jaxsurr._emulators.spectral.weights import Weights, weigh

_ROUNDS, _PATIENCE = 10, 2  # the most rounds, and the most in a row without progress
_PROGRESS = 0.05  # in the log of the error
_COUPLING_PRICE = 6.0
_STRONG = 0.5  # the sum of the factors' variances at which a product is far from linear
_ROUGH = 0.02  # the unexplained share of the variance above which uneven weights do harm


class Shape(NamedTuple):
    """The fixed sizes of a fit."""

    terms: int
    slots: int
    has_product: bool


class Choice(NamedTuple):
    """An expansion during the search. Term `COUPLING` stands for the coupling."""

    basis: Basis
    terms: Terms  # the most useful first
    active: Bool[Array, " k"]
    coefficients: Float[Array, "k q"]
    weights: Float[Array, "blocks n"]  # those that it was fitted with
    score: Float[Array, ""]


class _Round(NamedTuple):
    count: Int[Array, ""]
    stalled: Int[Array, ""]
    last: Choice
    best: Choice
    effects: Float[Array, "layers d q n"]
    product: Product
    residual: Float[Array, "q blocks n"]
    weights: Weights
    relative: Bool[Array, ""]  # whether the error may be taken as relative


def _rebase(points: Points, state: _Round, count: Array) -> tuple[Basis, Int[Array, " d"]]:
    """Choose each input's family on its own rows, with the rest of the fit held as it is."""
    layers, d, _, _ = state.effects.shape

    def own(blocks: Array) -> Array:
        values = jnp.broadcast_to(blocks[:1], (d, *blocks.shape[1:]))
        return jnp.stack([values, blocks[1:]][:layers], axis=-2)

    weights, others = own(state.weights.rows), state.product.by_effect[:, None]
    y = own(state.residual.swapaxes(0, 1)) + state.effects.transpose(1, 2, 0, 3) * others[:, None]
    family, knot, wanted = jax.vmap(choose_family, (0, 0, 0, 0, 0, 0, None))(
        points.variables[:, 0],
        points.order,
        points.polynomials,
        y * weights[:, None],
        others * weights,
        state.last.basis.family,
        layers * count,
    )
    return make_basis(points.inputs, points.recurrences, family, knot), wanted


def _begin(points: Points, y: Array, used: Array, shape: Shape) -> _Round:
    """The linear terms if the rows allow, and a guess of the product part."""
    d, _, size, layers, n = points.polynomials.shape
    effects, coupling = jnp.zeros((layers, d, n)), jnp.zeros(())
    if shape.has_product:
        legendre = jnp.moveaxis(points.polynomials[:, 1, 1:], 2, 0)
        effects, coupling = guess_product(legendre, y[0, 0], used)
    product = linearise(effects, coupling)
    residual = y - product.value[None]
    terms = np.zeros((shape.terms, shape.slots), np.int32)
    linear = d if d + 2 < min(shape.terms, 0.7 * y[0].size) else 0
    terms[2 : 2 + linear, 0] = 1 + (size - 1) * np.arange(linear)
    position = np.arange(shape.terms)
    active = jnp.where(position == COUPLING, coupling != 0, position < 2 + linear)
    mix = jnp.zeros((d, size - 1, size + 2))
    basis = Basis(jnp.zeros(d, jnp.int32), jnp.zeros((d, size - 1, 2)), jnp.zeros(d), mix)
    coefficients, worst = jnp.zeros((shape.terms, len(y))), jnp.full((), np.inf, float)
    none = Choice(basis, jnp.asarray(terms), active, coefficients, jnp.zeros(y.shape[1:]), worst)
    effects = jnp.broadcast_to(effects[:, :, None], (layers, d, len(y), n))
    relative, zero = jnp.array(True), jnp.array(0)
    weights = weigh(residual, used, product if shape.has_product else None, relative)
    return _Round(zero, zero, none, none, effects, product, residual, weights, relative)


def search(
    points: Points,
    y: Float[Array, "q blocks n"],
    used: Float[Array, " n"],
    shape: Shape,
    tolerance: Float[Array, ""],
) -> Choice:
    """The best expansion found for the runs that `used` marks with 1.

    Each round is a Gauss-Newton step on the product part, with bases and terms chosen afresh. The
    rounds end when they stop helping, or the error is below `tolerance` of the variance.
    """

    def one_round(state: _Round) -> _Round:
        last, product, weights = state.last, state.product, state.weights
        basis, wanted = _rebase(points, state, used.sum())
        table = points.tabulate(basis)
        pool, start, prices = propose(
            table, last.terms, last.active, product, state.residual, weights, wanted
        )
        # The linearised problem cannot judge the loss of a strong coupling, so that one stays.
        strength = product.coupling**2 * jnp.sum(state.effects[0] ** 2) / y.shape[-1]
        price = (
            jnp.where(strength > _STRONG, -jnp.inf, _COUPLING_PRICE)
            if shape.has_product
            else jnp.inf
        )
        prices = prices.at[COUPLING].set(price)
        columns, single = design(table, pool, product, searching=True), is_single(pool)
        squares = weights.rows[0] ** 2
        expected = take(product.by_effect**2 @ squares, owners(pool[:, 0], table.shape[2]))
        active, coefficients, worth = stepwise(
            (columns * weights.rows[None]).reshape(len(pool), -1),
            (target(y, product) * weights.rows[None]).reshape(len(y), -1),
            start,
            jnp.pad(last.coefficients, ((0, len(pool) - shape.terms), (0, 0))),
            prices,
            jnp.where(single, expected, squares.sum() * (jnp.arange(len(pool)) > COUPLING)),
            weights.count,
            shape.terms,
        )

        main = main_coefficients(pool, coefficients, *table.shape[1:3])
        effects = main.mT[None] @ table
        product = linearise(effects[:, :, 0], coefficients[COUPLING, 0])
        position = jnp.arange(len(pool))
        if shape.has_product:
            plain = jnp.where((single | (position == COUPLING))[:, None], 0, coefficients)
            residual = y - jnp.tensordot(plain.T, columns, 1) - product.value[None]
        else:
            residual = y - jnp.tensordot(coefficients.T, columns, 1)
        # Uneven weights bias a fit that stays rough, so then the search goes on without them.
        rough = jnp.sum(residual[:, 0] ** 2 @ used) > _ROUGH * used.sum()
        uneven = weights.rows[0].max() > 1
        restart = (
            state.relative & uneven & rough & ((state.stalled > 0) | (state.count == _ROUNDS - 3))
        )
        relative = state.relative & ~restart
        reweighted = weigh(residual, used, product if shape.has_product else None, relative)
        # The log of a generalised cross-validation error.
        score = reweighted.log_error - 2 * jnp.log(free_share(active.sum(), weights.count))

        rank = jnp.where(position <= COUPLING, jnp.inf, jnp.where(active, jnp.abs(worth), -1))
        kept = jax.lax.top_k(rank.astype(jnp.float32), shape.terms)[1]
        active, coefficients = take(active, kept), take(coefficients, kept)
        terms = jnp.where(active[:, None], take(pool, kept), 0)
        last = Choice(basis, terms, active, coefficients, weights.rows, score)
        better = (score < state.best.score) | (restart & jnp.isfinite(score))
        best = jax.lax.cond(better, lambda: last, lambda: state.best)
        stalled = jnp.where(restart | (score < state.best.score - _PROGRESS), 0, state.stalled + 1)
        return _Round(
            state.count + 1, stalled, last, best, effects, product, residual, reweighted, relative
        )

    def unfinished(state: _Round) -> Array:
        inexact = state.best.score > jnp.log(tolerance)
        return (state.count < _ROUNDS) & (state.stalled < _PATIENCE) & inexact

    return jax.lax.while_loop(unfinished, one_round, _begin(points, y, used, shape)).best
