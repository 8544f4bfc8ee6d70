"""Where the search starts, and its step: choose the families, then the terms, and fit them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import cho_solve, cholesky, gather_rows, set_at, top_k
from jaxsurr._emulators.spectral.basis import FAMILIES, Basis, RunTables, make_basis
from jaxsurr._emulators.spectral.candidates import propose
from jaxsurr._emulators.spectral.expansion import (
    Expansion,
    Terms,
    atom_inputs,
    is_single,
    main_coefficients,
)
from jaxsurr._emulators.spectral.families import choose_family
from jaxsurr._emulators.spectral.rows import (
    COUPLING,
    RESERVED,
    ProductPart,
    RowWeights,
    design_matrix,
    design_target,
    linearise,
)
from jaxsurr._emulators.spectral.stepwise import stepwise
from jaxsurr._emulators.spectral.tuning import TUNING


class FitSizes(NamedTuple):
    """The sizes of a fit's arrays, which are fixed before it is compiled."""

    terms: int  # the most terms, with the constant and the coupling
    slots: int  # the most inputs in one term
    has_product: bool


class FitProblem(NamedTuple):
    """The data of one search."""

    tables: RunTables
    y: Float[Array, "q blocks n"]  # standardised values, then with gradients each input's slopes
    used: Float[Array, " n"]  # 1 for a run that is fitted, 0 for one held out or failed
    sizes: FitSizes


class Trial(NamedTuple):
    """An expansion during the search. Term `COUPLING` stands for the coupling."""

    basis: Basis
    terms: Terms  # the most useful first
    active: Bool[Array, " k"]  # which rows of `terms` are in use
    coefficients: Float[Array, "k q"]
    weights: RowWeights  # those that it was fitted with

    def expansion(self) -> Expansion:
        """The function that it stands for."""
        coefficients = set_at(self.coefficients, COUPLING, 0)
        return Expansion(self.basis, self.terms, coefficients, self.coefficients[COUPLING, 0])

    def linearised(
        self, table: Float[Array, "layers d degree n"]
    ) -> tuple[Float[Array, "k blocks n"], ProductPart]:
        """Its derivatives by the coefficients and its product part, from a table of its basis."""
        main = main_coefficients(self.terms, self.coefficients, *table.shape[1:3])
        effects = xp.sum(main[None, :, :, :1] * table, axis=2)
        product = linearise(effects, self.coefficients[COUPLING, 0])
        return design_matrix(table, self.terms, product), product

    def least_squares(
        self, tables: RunTables, y: Float[Array, "q blocks n"], in_use: Bool[Array, " k"]
    ) -> tuple[Float[Array, "k rows"], Float[Array, "q rows"]]:
        """The weighted columns and residuals of a Gauss-Newton step in the terms `in_use`."""
        columns, product = self.linearised(tables.tabulate(self.basis))
        weights = self.weights.rows
        columns = xp.where(in_use[:, None], (columns * weights[None]).reshape(len(in_use), -1), 0)
        target = (design_target(y, product) * weights[None]).reshape(len(y), -1)
        return columns, target - self.coefficients.T @ columns


class Iterate(NamedTuple):
    """A trial, with what the next round needs of its values at the runs."""

    trial: Trial
    effects: Float[Array, "layers d q n"]  # the main effects
    remainder: Float[Array, "q blocks n"]  # the data, less the terms outside the product part


def _guess_product(
    legendre: Float[Array, "layers d degree n"], y: Float[Array, " n"], used: Float[Array, " n"]
) -> tuple[Float[Array, "layers d n"], Float[Array, ""]]:
    """Main effects and a coupling, from an additive fit to a shifted logarithm of `y`.

    They are zeros unless a logarithm has the best Box-Cox likelihood.
    Gauss-Newton steps from an additive start do not find a product of many strong factors.
    """
    layers, d, degree, n = legendre.shape
    degree = min(degree, TUNING.guess_degree, n // (TUNING.guess_runs_per_function * d))
    if degree == 0:
        return xp.zeros((layers, d, n), y.dtype), xp.zeros((), y.dtype)
    legendre, count = legendre[:, :, :degree], used.sum()
    # One row for each place of the product's zero: below the values, then above them.
    places = len(TUNING.zero_gaps)
    signs = xp.asarray(np.repeat([1, -1], places), float)[:, None]
    signed = signs * y[None]
    above = used[None] * (signed - xp.where(used[None] > 0, signed, xp.inf).min(1, keepdims=True))
    gaps = xp.asarray(np.tile(TUNING.zero_gaps, 2), float)[:, None]
    gaps = gaps * above.sum(1, keepdims=True) / count
    logs = xp.log1p(above / gaps)

    columns = xp.concatenate([used[None], legendre[0].reshape(-1, n) * used[None]])
    gram = columns @ columns.T + TUNING.guess_ridge * xp.eye(len(columns), dtype=y.dtype)
    centred = logs - logs.sum(axis=1, keepdims=True) / count * used[None]
    fitted = cho_solve(cholesky(gram), columns @ centred.T).T
    errors = xp.sum((centred - fitted @ columns) ** 2, axis=1)
    best = xp.argmin(xp.log(errors * gaps[:, 0] ** 2) + 2 * logs.sum(axis=1) / count)

    effects = xp.sum(fitted[best, 1:].reshape(1, d, degree, 1) * legendre, axis=2)
    factors = xp.exp(effects[0])
    factors = factors / (factors @ used / count)[:, None]
    coupling = signs[best, 0] / (above[best].sum() / count + gaps[best, 0])
    effects = xp.concatenate([factors[None] - 1, factors[None] * effects[1:]]) / coupling
    useful = (best % places < places - 1) & xp.isfinite(effects).all()
    return xp.where(useful, effects, 0), xp.where(useful, coupling, 0)


def first_iterate(problem: FitProblem) -> Iterate:
    """The linear terms if the rows allow, and a guess of the product part."""
    tables, y, used, sizes = problem
    d, _, size, layers, n = tables.polynomials.shape
    degree = size - 1
    effects, coupling = xp.zeros((layers, d, n)), xp.zeros(())
    if sizes.has_product:
        legendre = xp.moveaxis(tables.polynomials[:, 1, 1:], 2, 0)
        effects, coupling = _guess_product(legendre, y[0, 0], used)

    terms, count = np.zeros((sizes.terms, sizes.slots), np.int32), RESERVED
    if RESERVED + d < min(sizes.terms, TUNING.linear_start_share * y[0].size):
        count = count + d
        terms[RESERVED:count, 0] = 1 + degree * np.arange(d)
    position = np.arange(sizes.terms)
    active = xp.where(position == COUPLING, coupling != 0, position < count)
    coefficients = xp.where(position[:, None] == COUPLING, coupling, xp.zeros((1, len(y))))

    # The first round makes the real basis and weights. These only have the right shapes.
    mix = xp.zeros((d, degree, degree + 3))
    basis = Basis(xp.zeros(d, xp.int32), xp.zeros((d, degree, 2)), xp.zeros(d), mix)
    weights = RowWeights(xp.zeros(y.shape[1:]), xp.ones(()), xp.zeros(()))
    trial = Trial(basis, xp.asarray(terms), active, coefficients, weights)
    return Iterate(trial, xp.broadcast_to(effects[:, :, None], (layers, d, len(y), n)), y)


def _choose_basis(
    tables: RunTables,
    current: Iterate,
    product: ProductPart,
    residual: Float[Array, "q blocks n"],
    weights: Float[Array, "blocks n"],
    locked: Bool[Array, " d"],
) -> tuple[Basis, Int[Array, " d"]]:
    """Choose each input's family, with the rest of the fit held as it is.

    Also returns the number of functions that each main effect needs.
    """
    layers, d, _, _ = current.effects.shape

    def by_input(blocks: Float[Array, "blocks ... n"]) -> Float[Array, "d ... layers n"]:
        """Each input's own rows: the values, then with gradients the slopes along it."""
        values = xp.broadcast_to(blocks[:1], (d, *blocks.shape[1:]))
        return xp.stack([values, blocks[1:]][:layers], axis=-2)

    row_count = layers * xp.sum(weights[0] > 0)
    weights, other_factors = by_input(weights), product.by_effect[:, None]
    effects = current.effects.transpose(1, 2, 0, 3) * other_factors[:, None]
    partial_residuals = by_input(residual.swapaxes(0, 1)) + effects
    family, knot, wanted = loops.vmap(choose_family, (0, 0, 0, 0, 0, 0, 0, 0, None))(
        tables.variables[:, 0],
        tables.order,
        tables.polynomials,
        partial_residuals * weights[:, None],
        other_factors * weights,
        tables.allowed,
        current.trial.basis.family,
        locked,
        row_count,
    )
    return make_basis(tables.inputs, tables.recurrences, family, knot), wanted


def _expected_squares(
    pool: Terms, single: Array, product: ProductPart, weights: RowWeights, degree: int
) -> Float[Array, " pool"]:
    """The squared norm that each column would have if the runs saw its term as the inputs do.

    A term has variance 1, but one of a main effect is multiplied by the other inputs' factors.
    """
    squares = weights.rows[0] ** 2
    of_singles = gather_rows(product.by_effect**2 @ squares, atom_inputs(pool[:, 0], degree))
    return xp.where(single, of_singles, squares.sum() * (np.arange(len(pool)) >= RESERVED))


def _keep_chosen(
    pool: Terms, active: Array, coefficients: Array, savings: Array, count: int
) -> tuple[Terms, Bool[Array, " count"], Float[Array, "count q"]]:
    """Cut a pool to `count` rows: the reserved ones, then the chosen by the error they save."""
    rank = xp.where(active, xp.abs(savings), -1)
    rank = xp.where(np.arange(len(pool)) < RESERVED, xp.inf, rank)
    kept = top_k(rank, count)[1]
    active = gather_rows(active, kept)
    terms = xp.where(active[:, None], gather_rows(pool, kept), 0)
    return terms, active, gather_rows(coefficients, kept)


def refit(
    problem: FitProblem,
    current: Iterate,
    product: ProductPart,
    residual: Float[Array, "q blocks n"],
    weights: RowWeights,
    locked: Bool[Array, " d"],
) -> Iterate:
    """A Gauss-Newton step on the product part, with the bases and the terms chosen afresh."""
    tables, y, _, sizes = problem
    last = current.trial
    basis, wanted = _choose_basis(tables, current, product, residual, weights.rows, locked)
    table = tables.tabulate(basis)
    _, d, degree, _ = table.shape

    in_family = basis.family[:, None] == np.arange(FAMILIES)[None]
    allowed = xp.sum(tables.allowed * in_family, axis=1)
    pool, start, prices = propose(
        table, last.terms, last.active, product, residual, weights, wanted, allowed
    )
    is_coupling, single = np.arange(len(pool)) == COUPLING, is_single(pool)
    coupling_price = TUNING.coupling_price if sizes.has_product else xp.inf
    columns = design_matrix(table, pool, product, searching=True)
    active, coefficients, savings = stepwise(
        columns=(columns * weights.rows[None]).reshape(len(pool), -1),
        y=(design_target(y, product) * weights.rows[None]).reshape(len(y), -1),
        start=start,
        guess=xp.pad(last.coefficients, ((0, len(pool) - sizes.terms), (0, 0))),
        prices=xp.where(is_coupling, coupling_price, prices),
        expected=_expected_squares(pool, single, product, weights, degree),
        rows=weights.effective,
        most=sizes.terms,
    )

    effects = main_coefficients(pool, coefficients, d, degree).mT[None] @ table
    in_product = (single | is_coupling) & sizes.has_product
    remainder = y - xp.tensordot(xp.where(in_product[:, None], 0, coefficients).T, columns, 1)
    terms, active, coefficients = _keep_chosen(pool, active, coefficients, savings, sizes.terms)
    return Iterate(Trial(basis, terms, active, coefficients, weights), effects, remainder)
