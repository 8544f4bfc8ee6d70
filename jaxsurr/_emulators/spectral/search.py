"""Fitting one expansion: rounds that choose the bases and the terms, then one differentiable solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._emulators.spectral import knobs as KN
from jaxsurr._emulators.spectral.basis import Basis, make_basis, of_family
from jaxsurr._emulators.spectral.candidates import propose
from jaxsurr._emulators.spectral.expansion import Expansion, Terms, main_coefficients
from jaxsurr._emulators.spectral.families import choose_family
from jaxsurr._emulators.spectral.rows import (
    COUPLING,
    Product,
    balance,
    design,
    linearise,
    resolution,
    target,
)
from jaxsurr._emulators.spectral.start import guess_product
from jaxsurr._emulators.spectral.stepwise import masked_cholesky, stepwise
from jaxsurr._inputs.inputs import Inputs

_SKETCH = 6  # random mixtures of the outputs that choose shared terms


class Points(NamedTuple):
    """What every fit to the same points shares."""

    inputs: Inputs
    recurrences: Float[Array, "4 d degree 2"]
    variables: Float[Array, "layers 4 d n"]
    polynomials: Float[Array, "layers 4 d degree+1 n"]
    knot_range: Float[Array, "d 2"]


class Shape(NamedTuple):
    """The fixed sizes of a fit."""

    terms: int
    slots: int
    has_product: bool


class _Choice(NamedTuple):
    basis: Basis
    terms: Terms
    active: Bool[Array, " k"]
    coefficients: Float[Array, "k q"]
    block_weights: Float[Array, " blocks"]
    score: Float[Array, ""]


class _Round(NamedTuple):
    count: Int[Array, ""]
    stalled: Int[Array, ""]
    last: _Choice
    best: _Choice
    table: Float[Array, "layers d degree n"]
    worth: Float[Array, " k"]
    effects: Float[Array, "layers d q n"]
    product: Product
    residual: Float[Array, "q blocks n"]


def _tabulate(points: Points, basis: Basis) -> Float[Array, "layers d degree n"]:
    smooth = jax.vmap(of_family, (0, None))(points.polynomials, basis.family)
    extra = jax.vmap(break_rows, (1, 0), 1)(points.variables[:, 0], basis.knot)
    return basis.mix[None] @ jnp.concatenate([smooth, extra], axis=2)


def break_rows(t, knot):
    from jaxsurr._emulators.spectral.families import _break_rows

    return _break_rows(t, knot).reshape(2, len(t), -1).swapaxes(0, 1)


def _rebase(
    points: Points, state: _Round, weights: Float[Array, "blocks n"]
) -> tuple[Basis, Array, Array]:
    """Choose each input's family on its own rows, with the rest of the fit held as it is."""
    layers, d, q, n = state.effects.shape
    own = np.stack([np.zeros(d, int), np.arange(1, d + 1)], axis=1)[:, :layers]
    others = state.product.by_effect[:, None]
    y = (
        state.residual[:, own].swapaxes(0, 1)
        + state.effects.transpose(1, 2, 0, 3) * others[:, None]
    )
    family, knot, wanted = jax.vmap(choose_family, (1, 0, 0, 0, 0, None))(
        points.variables[:, 0],
        points.polynomials.transpose(2, 1, 3, 0, 4).reshape(d, 4, -1, layers * n),
        points.knot_range,
        (y * weights[own][:, None]).reshape(d, q, -1),
        (others * weights[own]).reshape(d, -1),
        layers * weights[0].sum(),
    )
    basis = make_basis(points.inputs, points.recurrences, family, knot)
    return basis, _tabulate(points, basis), wanted


def _evaluate(
    table: Array, terms: Terms, coefficients: Array, y: Array
) -> tuple[Array, Product, Array, Array]:
    """The main effects, the product's derivatives, the design, and the residual."""
    main = main_coefficients(terms, coefficients, *table.shape[1:3])
    effects = main.mT[None] @ table
    product = linearise(effects[:, :, 0], coefficients[COUPLING, 0])
    columns = design(table, terms, product)
    return effects, product, columns, target(y, product) - jnp.tensordot(coefficients.T, columns, 1)


def _score(residual: Array, used: Array, chosen: Array, rows: Array) -> Array:
    """The log of a generalised cross-validation error, averaged over values and slopes."""
    errors = jnp.sum(residual**2 * used[None, None], axis=(0, 2)) / used.sum() + resolution()
    fit = jnp.log(errors[0] * errors[1:].mean()) / 2 if len(errors) > 1 else jnp.log(errors[0])
    score = fit - 2 * jnp.log(jnp.maximum(1 - KN.dof * chosen.astype(float) / rows, 0.1))
    return jnp.where(jnp.isnan(score), jnp.inf, score)


def _begin(points: Points, y: Array, used: Array, shape: Shape) -> _Round:
    """The linear terms if the rows allow, and a guess of the product part."""
    layers, _, d, size, n = points.polynomials.shape
    effects, coupling = jnp.zeros((layers, d, n)), jnp.zeros(())
    if shape.has_product and KN.start:
        effects, coupling = guess_product(points.polynomials[:, 1, :, 1:], y[0, 0], used)
    product = linearise(effects, coupling)
    value = jnp.sum(effects[0] * product.by_effect, axis=0) - coupling * product.by_coupling[0]
    guess = jnp.concatenate([value[None], *(effects[1:] * product.by_effect[None])])
    terms = np.zeros((shape.terms, shape.slots), np.int32)
    linear = d if d + 2 < min(shape.terms, 0.7 * y[0].size) else 0
    terms[2 : 2 + linear, 0] = 1 + (size - 1) * np.arange(linear)
    active = jnp.asarray(terms[:, 0] > 0).at[0].set(True)
    mix = jnp.broadcast_to(jnp.eye(size - 1, size + 2, 1), (d, size - 1, size + 2))
    basis = Basis(jnp.zeros(d, jnp.int32), points.recurrences[0], jnp.zeros(d), mix)
    coefficients, ones = jnp.zeros((shape.terms, len(y))), jnp.ones(y.shape[1])
    none = _Choice(
        basis, jnp.asarray(terms), active, coefficients, ones, jnp.full((), np.inf, float)
    )
    return _Round(
        jnp.array(0),
        jnp.array(0),
        none._replace(active=active.at[COUPLING].set(coupling != 0)),
        none,
        points.polynomials[:, 0, :, 1:],
        jnp.zeros(shape.terms),
        jnp.broadcast_to(effects[:, :, None], (layers, d, len(y), n)),
        product,
        y - guess[None],
    )


def _search(points: Points, y: Array, used: Array, shape: Shape) -> _Choice:
    """Each round is a Gauss-Newton step on the product part, with the terms chosen afresh."""

    def one_round(state: _Round) -> _Round:
        last = state.last
        block_weights, rows = balance(state.residual, used)
        weights = block_weights[:, None] * used[None]
        basis, table, wanted = jax.lax.cond(
            (state.count < 3) | (state.count % 2 == 0),
            lambda: _rebase(points, state, weights),
            lambda: (last.basis, state.table, jnp.zeros_like(last.basis.family)),
        )
        pool, start, prices = propose(
            table,
            last.terms,
            last.active,
            state.worth,
            state.product,
            state.residual,
            weights,
            rows,
            wanted,
        )
        if not shape.has_product:
            prices = prices.at[COUPLING].set(jnp.inf)
        columns = (design(table, pool, state.product) * weights[None]).reshape(len(pool), -1)
        goal = (target(y, state.product) * weights[None]).reshape(len(y), -1)
        active, coefficients, worth = stepwise(columns, goal, start, prices, used.sum(), rows)
        rank = jnp.where(jnp.arange(len(pool)) <= COUPLING, 2, active).astype(jnp.float32)
        kept = jax.lax.top_k(rank, shape.terms)[1]
        active, coefficients = active[kept], coefficients[kept]
        terms = jnp.where(active[:, None], pool[kept], 0)
        effects, product, _, residual = _evaluate(table, terms, coefficients, y)
        score = _score(residual, used, active.sum(), rows)
        last = _Choice(basis, terms, active, coefficients, block_weights, score)
        best = jax.tree.map(
            lambda a, b: jnp.where(score < state.best.score, a, b), last, state.best
        )
        stalled = jnp.where(score < state.best.score - 0.03, 0, state.stalled + 1)
        if getattr(KN, "debug", 0):
            jax.debug.print(
                "{} k={} score={:.2f} kap={:.3f} fam={} w={}",
                state.count,
                active.sum(),
                score,
                product.coupling,
                basis.family,
                wanted,
            )
        return _Round(
            state.count + 1, stalled, last, best, table, worth[kept], effects, product, residual
        )

    def unfinished(state: _Round) -> Array:
        inexact = state.best.score > np.log(100 * resolution())
        return (state.count < KN.rounds) & (state.stalled < KN.patience) & inexact

    return jax.lax.while_loop(unfinished, one_round, _begin(points, y, used, shape)).best


def fit_expansion(
    points: Points, y: Float[Array, "q blocks n"], used: Float[Array, " n"], shape: Shape
) -> tuple[Expansion, Float[Array, "q n"]]:
    """Fit the runs that `used` marks with 1. Also gives the residuals of all runs."""
    mixed = y
    if len(y) > _SKETCH:
        sketch = np.random.RandomState(0).standard_normal((_SKETCH, len(y)))
        mixed = jnp.tensordot(jnp.asarray(sketch / np.sqrt(sketch.size), float), y, 1)
    choice = _search(*jax.lax.stop_gradient((points, mixed)), used, shape)

    basis = make_basis(points.inputs, points.recurrences, choice.basis.family, choice.basis.knot)
    table, terms, active = _tabulate(points, basis), choice.terms, choice.active
    weights = choice.block_weights[:, None] * used[None]

    def solve(coefficients: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        _, _, columns, residual = _evaluate(table, terms, coefficients, y)
        columns = (columns * weights[None]).reshape(len(terms), -1)
        norms = jnp.sqrt(jnp.where(active, jnp.sum(columns**2, axis=1), 1))[:, None]
        columns /= norms
        pull = columns @ (residual * weights[None]).reshape(len(y), -1).T
        factor = masked_cholesky(columns @ columns.T, active)
        step = jax.scipy.linalg.cho_solve((factor, True), jnp.where(active[:, None], pull, 0))
        return coefficients + step / norms, (coefficients, residual)

    start = choice.coefficients if len(y) <= _SKETCH else jnp.zeros((shape.terms, len(y)))
    steps, residuals = jax.lax.scan(solve, start, length=2)[1]
    errors = jnp.sum((residuals * weights[None, None]) ** 2, axis=(1, 2, 3))
    sound = errors[1] < 1.5 * errors[0] + 100 * resolution() * used.sum()
    coefficients = jnp.where(sound, steps[1], steps[0])
    expansion = Expansion(basis, terms, coefficients.at[COUPLING].set(0), coefficients[COUPLING, 0])
    return expansion, jnp.where(sound, residuals[1, :, 0], residuals[0, :, 0])
