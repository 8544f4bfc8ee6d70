"""Fitting one expansion, and its derivative with the chosen bases and terms held fixed."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend.arrays import in_numpy, xp
from jaxsurr._backend.primitives import cho_solve, cholesky, set_at, stop_gradient
from jaxsurr._emulators.spectral.basis import Basis, RunTables, make_basis
from jaxsurr._emulators.spectral.expansion import Expansion, main_coefficients
from jaxsurr._emulators.spectral.refit import FitProblem, Trial
from jaxsurr._emulators.spectral.rows import COUPLING, design_matrix, design_target, linearise
from jaxsurr._emulators.spectral.search import search
from jaxsurr._emulators.spectral.tuning import TUNING


def _gauss_newton_step(
    tables: RunTables, y: Float[Array, "q blocks n"], trial: Trial
) -> tuple[Basis, Array]:
    """The basis, and the coefficients after one Gauss-Newton step on the chosen terms."""
    old, terms, active, coefficients, (weights, _, _) = trial
    basis = make_basis(tables.inputs, tables.recurrences, old.family, old.knot)
    table = tables.tabulate(basis)
    main = main_coefficients(terms, coefficients, *table.shape[1:3])
    product = linearise(xp.sum(main[None, :, :, :1] * table, axis=2), coefficients[COUPLING, 0])
    columns = (design_matrix(table, terms, product) * weights[None]).reshape(len(terms), -1)
    columns = xp.where(active[:, None], columns, 0)
    residual = (design_target(y, product) * weights[None]).reshape(
        len(y), -1
    ) - coefficients.T @ columns
    gram = columns @ columns.T
    gram = gram + xp.diag(xp.where(active, 10 * xp.finfo(y.dtype).eps * xp.diag(gram), 1))
    return basis, coefficients + cho_solve(cholesky(gram), columns @ residual.T)


@jax.custom_jvp
def _searched_fit(tables: RunTables, y: Array, trial: Trial) -> tuple[Basis, Array]:
    """What the search found. Only a derivative pays for `_gauss_newton_step`."""
    return trial.basis, trial.coefficients


@_searched_fit.defjvp
def _searched_fit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    trial = primals[2]
    slopes = jax.jvp(
        lambda tables, y: _gauss_newton_step(tables, y, trial), primals[:2], tangents[:2]
    )[1]
    return _searched_fit(*primals), slopes


def fit_expansion(problem: FitProblem, tolerance: Float[Array, ""]) -> Expansion:
    """Search for an expansion, and make it differentiable in the data.

    With many outputs, random mixtures of them choose the terms, and one solve then fits them all.
    """
    tables, y, mixtures = problem.tables, problem.y, TUNING.output_mixtures

    def search_on(outputs: Array) -> Trial:
        fixed_tables, outputs = stop_gradient((tables, outputs))
        return search(problem._replace(tables=fixed_tables, y=outputs), tolerance)

    if len(y) > mixtures:
        sketch = np.random.RandomState(0).standard_normal((mixtures, len(y)))
        trial = search_on(xp.tensordot(xp.asarray(sketch / np.sqrt(sketch.size), float), y, 1))
        trial = trial._replace(coefficients=xp.zeros((problem.sizes.terms, len(y))))
        basis, coefficients = _gauss_newton_step(tables, y, trial)
    else:
        trial = search_on(y)
        basis, coefficients = trial.basis, trial.coefficients
        if not in_numpy():
            basis, coefficients = _searched_fit(tables, y, trial)
    coupling = coefficients[COUPLING, 0]
    return Expansion(basis, trial.terms, set_at(coefficients, COUPLING, 0), coupling)
