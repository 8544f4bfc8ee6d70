"""The search for an expansion: rounds that choose the bases and the terms."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._emulators.spectral.basis import JUMP, Basis, Points, make_basis
from jaxsurr._emulators.spectral.candidates import propose
from jaxsurr._emulators.spectral.expansion import (
    Terms,
    is_single,
    main_coefficients,
    members,
    owners,
    take,
)
from jaxsurr._emulators.spectral.families import choose_family
from jaxsurr._emulators.spectral.rows import COUPLING, Product, design, linearise, target
from jaxsurr._emulators.spectral.start import guess_product
from jaxsurr._emulators.spectral.stepwise import free_share, stepwise
from jaxsurr._emulators.spectral.weights import Weights, weigh

_ROUNDS, _PATIENCE = 10, 2  # the most rounds, and the most in a row without progress
_PROGRESS, _SETBACK = 0.05, 0.3  # in the log of the error
_BOLD = 3.0  # what the polynomials that tails rule must gain in the log of the error
_TELLING = 0.02  # the least main effect, beside its input's interactions, that may change a family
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
    weights: Weights  # those that it was fitted with


class _Fit(NamedTuple):
    """A choice, with its values at the runs."""

    choice: Choice
    effects: Float[Array, "layers d q n"]
    rest: Float[Array, "q blocks n"]  # the data, less what the product part does not hold


class _Progress(NamedTuple):
    rounds: Int[Array, ""]
    stalled: Int[Array, ""]
    relative: Bool[Array, ""]  # whether the error may be taken as relative
    going: Bool[Array, ""]
    locked: Bool[Array, " d"]  # the inputs whose family may no longer change
    best: _Fit
    best_score: Float[Array, ""]


def _begin(points: Points, y: Array, used: Array, shape: Shape) -> _Fit:
    """The linear terms if the rows allow, and a guess of the product part."""
    d, _, size, layers, n = points.polynomials.shape
    effects, coupling = jnp.zeros((layers, d, n)), jnp.zeros(())
    if shape.has_product:
        legendre = jnp.moveaxis(points.polynomials[:, 1, 1:], 2, 0)
        effects, coupling = guess_product(legendre, y[0, 0], used)
    terms, position = np.zeros((shape.terms, shape.slots), np.int32), np.arange(shape.terms)
    linear = d if d + 2 < min(shape.terms, 0.7 * y[0].size) else 0
    terms[2 : 2 + linear, 0] = 1 + (size - 1) * np.arange(linear)
    active = jnp.where(position == COUPLING, coupling != 0, position < 2 + linear)
    coefficients = jnp.where(position[:, None] == COUPLING, coupling, jnp.zeros((1, len(y))))
    mix = jnp.zeros((d, size - 1, size + 2))
    basis = Basis(jnp.zeros(d, jnp.int32), jnp.zeros((d, size - 1, 2)), jnp.zeros(d), mix)
    weights = Weights(jnp.zeros(y.shape[1:]), jnp.ones(()), jnp.zeros(()))
    choice = Choice(basis, jnp.asarray(terms), active, coefficients, weights)
    return _Fit(choice, jnp.broadcast_to(effects[:, :, None], (layers, d, len(y), n)), y)


def _rebase(
    points: Points, fit: _Fit, product: Product, residual: Array, weights: Array, locked: Array
) -> tuple[Basis, Int[Array, " d"]]:
    """Choose each input's family on its own rows, with the rest of the fit held as it is."""
    layers, d, _, _ = fit.effects.shape

    def own(blocks: Array) -> Array:
        values = jnp.broadcast_to(blocks[:1], (d, *blocks.shape[1:]))
        return jnp.stack([values, blocks[1:]][:layers], axis=-2)

    # A main effect that is tiny beside the input's interactions is an error of the fit, and says
    # nothing about the family that they need.
    last, runs = fit.choice, jnp.sum(weights[0] > 0)
    sizes, single = jnp.sum(last.coefficients**2, axis=1), is_single(last.terms)
    involved = members(last.terms, d, last.basis.mix.shape[1]).astype(sizes.dtype)
    alone, joint = jnp.stack([sizes * single, sizes * ~single]) @ involved
    weights, others = own(weights), product.by_effect[:, None]
    y = own(residual.swapaxes(0, 1)) + fit.effects.transpose(1, 2, 0, 3) * others[:, None]
    family, knot, wanted = jax.vmap(choose_family, (0, 0, 0, 0, 0, 0, 0, 0, None))(
        points.variables[:, 0],
        points.order,
        points.polynomials,
        y * weights[:, None],
        others * weights,
        points.tame,
        last.basis.family,
        locked | (alone < _TELLING * joint),
        layers * runs,
    )
    return make_basis(points.inputs, points.recurrences, family, knot), wanted


def _refit(
    points: Points,
    y: Array,
    shape: Shape,
    fit: _Fit,
    product: Product,
    residual: Array,
    weights: Weights,
    locked: Bool[Array, " d"],
) -> _Fit:
    """A Gauss-Newton step on the product part, with the bases and the terms chosen afresh."""
    last, squares = fit.choice, weights.rows[0] ** 2
    basis, wanted = _rebase(points, fit, product, residual, weights.rows, locked)
    table = points.tabulate(basis)
    allowed = jnp.sum(points.tame * (basis.family[:, None] == np.arange(JUMP + 1)[None]), axis=1)
    pool, start, prices = propose(
        table, last.terms, last.active, product, residual, weights, wanted, allowed
    )
    # The linearised problem cannot judge the loss of a strong coupling, so that one stays.
    strength = product.coupling**2 * jnp.sum(fit.effects[0] ** 2) / y.shape[-1]
    price = jnp.where(strength > _STRONG, -jnp.inf, _COUPLING_PRICE)
    position, single = np.arange(len(pool)), is_single(pool)
    columns = design(table, pool, product, searching=True)
    expected = take(product.by_effect**2 @ squares, owners(pool[:, 0], table.shape[2]))
    active, coefficients, worth = stepwise(
        (columns * weights.rows[None]).reshape(len(pool), -1),
        (target(y, product) * weights.rows[None]).reshape(len(y), -1),
        start,
        jnp.pad(last.coefficients, ((0, len(pool) - shape.terms), (0, 0))),
        jnp.where(position == COUPLING, price if shape.has_product else jnp.inf, prices),
        jnp.where(single, expected, squares.sum() * (position > COUPLING)),
        weights.effective,
        shape.terms,
    )
    effects = main_coefficients(pool, coefficients, *table.shape[1:3]).mT[None] @ table
    in_product = (single | (position == COUPLING)) & shape.has_product
    rest = y - jnp.tensordot(jnp.where(in_product[:, None], 0, coefficients).T, columns, 1)

    rank = jnp.where(position <= COUPLING, jnp.inf, jnp.where(active, jnp.abs(worth), -1))
    kept = jax.lax.top_k(rank.astype(jnp.float32), shape.terms)[1]
    active, coefficients = take(active, kept), take(coefficients, kept)
    terms = jnp.where(active[:, None], take(pool, kept), 0)
    return _Fit(Choice(basis, terms, active, coefficients, weights), effects, rest)


def _rounds(
    points: Points, y: Array, used: Array, shape: Shape, tolerance: Array, first: _Fit
) -> tuple[Choice, Array]:
    """Refit until that stops helping. Gives the best choice and its score."""

    def one_round(state: tuple[_Fit, _Progress]) -> tuple[_Fit, _Progress]:
        fit, (count, stalled, relative, _, locked, best, best_score) = state
        last = fit.choice
        product = linearise(fit.effects[:, :, 0], last.coefficients[COUPLING, 0])
        residual = fit.rest - product.value[None] if shape.has_product else fit.rest
        # Uneven weights bias a fit that stays rough, so then the search goes on without them.
        rough = jnp.sum(residual[:, 0] ** 2 @ used) > _ROUGH * used.sum()
        uneven, late = last.weights.rows[0].max() > 1, (stalled > 0) | (count == _ROUNDS - 2)
        restart = relative & uneven & rough & late
        relative &= ~restart
        weights = weigh(residual, used, product if shape.has_product else None, relative)

        # The log of a generalised cross-validation error. The first guess is no expansion yet.
        score = weights.log_error - 2 * jnp.log(
            free_share(last.active.sum(), last.weights.effective)
        )
        score = jnp.where(count > 0, score, jnp.inf)
        onward = restart | (count == 0) | (score < best_score - _PROGRESS)
        stalled = jnp.where(onward, 0, stalled + 1)
        better = (score < best_score) | (restart & jnp.isfinite(score))
        best, best_score = jax.lax.cond(better, lambda: (fit, score), lambda: (best, best_score))
        # If a change of family did harm, go back, and do not try it again.
        changed = last.basis.family != best.choice.basis.family
        back = (score > best_score + _SETBACK) & jnp.any(changed & ~locked)
        locked, stalled = locked | (back & changed), jnp.where(back, -1, stalled)
        going = (count < _ROUNDS) & (stalled < _PATIENCE) & (best_score > jnp.log(tolerance))
        refit = functools.partial(_refit, points, y, shape, fit, product, residual, weights, locked)
        progress = _Progress(count + ~back, stalled, relative, going, locked, best, best_score)
        return jax.lax.cond(going & ~back, refit, lambda: best), progress

    zero, yes, free = jnp.array(0), jnp.array(True), jnp.zeros(len(points.order), bool)
    progress = _Progress(zero, zero, yes, yes, free, first, jnp.full((), np.inf, y.dtype))
    progress = jax.lax.while_loop(lambda s: s[1].going, one_round, (first, progress))[1]
    return progress.best.choice, progress.best_score


def search(
    points: Points,
    y: Float[Array, "q blocks n"],
    used: Float[Array, " n"],
    shape: Shape,
    tolerance: Float[Array, ""],
) -> Choice:
    """The best expansion found for the runs that `used` marks with 1.

    An error below `tolerance` of the variance is good enough. High polynomials of an input with
    tails can fit the runs and be far off beyond them, which no held-out run shows. So the search
    first goes without them, and takes them only if they leave a far smaller error.
    """
    first, degree = _begin(points, y, used, shape), points.recurrences.shape[2]
    attempts = 1 + jnp.any(points.tame < degree)

    def attempt(state: tuple[Array, Choice, Array]) -> tuple[Array, Choice, Array]:
        count, best, best_score = state
        limited = points._replace(tame=jnp.where(count > 0, degree, points.tame))
        choice, score = _rounds(limited, y, used, shape, tolerance, first)
        better = (count == 0) | (score < best_score - _BOLD)
        return count + 1, *jax.lax.cond(better, lambda: (choice, score), lambda: (best, best_score))

    def unfinished(state: tuple[Array, Choice, Array]) -> Array:
        return (state[0] < attempts) & (state[2] > jnp.log(tolerance))

    start = jnp.array(0), first.choice, jnp.full((), np.inf, y.dtype)
    return jax.lax.while_loop(unfinished, attempt, start)[1]
