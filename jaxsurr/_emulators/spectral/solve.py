"""Fitting one expansion, and its derivative with the chosen bases and terms held fixed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxsurr._emulators.spectral.basis import Basis, Points, make_basis
from jaxsurr._emulators.spectral.expansion import Expansion, main_coefficients
from jaxsurr._emulators.spectral.rows import COUPLING, design, linearise, target
from jaxsurr._emulators.spectral.search import Choice, Shape, search

_SKETCH = 6  # random mixtures of the outputs that choose shared terms


def _step(points: Points, y: Float[Array, "q blocks n"], choice: Choice) -> tuple[Basis, Array]:
    """The basis, and the coefficients after one Gauss-Newton step on the chosen terms."""
    old, terms, active, coefficients, (weights, _, _) = choice
    basis = make_basis(points.inputs, points.recurrences, old.family, old.knot)
    table = points.tabulate(basis)
    main = main_coefficients(terms, coefficients, *table.shape[1:3])
    product = linearise(jnp.sum(main[None, :, :, :1] * table, axis=2), coefficients[COUPLING, 0])
    columns = (design(table, terms, product) * weights[None]).reshape(len(terms), -1)
    columns = jnp.where(active[:, None], columns, 0)
    residual = (target(y, product) * weights[None]).reshape(len(y), -1) - coefficients.T @ columns
    gram = columns @ columns.T
    gram += jnp.diag(jnp.where(active, 10 * jnp.finfo(y.dtype).eps * jnp.diag(gram), 1))
    return basis, coefficients + cho_solve((jnp.linalg.cholesky(gram), True), columns @ residual.T)


@jax.custom_jvp
def _found(points: Points, y: Array, choice: Choice) -> tuple[Basis, Array]:
    """What the search found. Only a derivative pays for `_step`."""
    return choice.basis, choice.coefficients


@_found.defjvp
def _found_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    choice = primals[2]
    slopes = jax.jvp(lambda points, y: _step(points, y, choice), primals[:2], tangents[:2])[1]
    return _found(*primals), slopes


def fit_expansion(
    points: Points,
    y: Float[Array, "q blocks n"],
    used: Float[Array, " n"],
    shape: Shape,
    tolerance: Float[Array, ""],
) -> Expansion:
    """Fit the runs that `used` marks with 1."""
    mixed = y
    if len(y) > _SKETCH:
        sketch = np.random.RandomState(0).standard_normal((_SKETCH, len(y)))
        mixed = jnp.tensordot(jnp.asarray(sketch / np.sqrt(sketch.size), float), y, 1)
    choice = search(*jax.lax.stop_gradient((points, mixed)), used, shape, tolerance)
    if len(y) > _SKETCH:
        choice = choice._replace(coefficients=jnp.zeros((shape.terms, len(y))))
    basis, coefficients = (_step if len(y) > _SKETCH else _found)(points, y, choice)
    coupling = coefficients[COUPLING, 0]
    return Expansion(basis, choice.terms, coefficients.at[COUPLING].set(0), coupling)
