"""From runs to expansions: one on all the runs, and one without each fold of them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._emulators.runs import FOLDS, MIN_RUNS, standardise_outputs
from jaxsurr._emulators.spectral import basis
from jaxsurr._emulators.spectral.basis import Points
from jaxsurr._emulators.spectral.expansion import Expansion
from jaxsurr._emulators.spectral.rows import resolution
from jaxsurr._emulators.spectral.search import Shape
from jaxsurr._emulators.spectral.solve import fit_expansion
from jaxsurr._inputs.inputs import Inputs

MAX_SLOTS = 6  # inputs in one term; the product part has no such limit
_SEPARATE = 4  # up to this many outputs get an expansion each


class Training(NamedTuple):
    """Fits to standardised outputs, with leading axes `(1 + folds, groups of outputs)`."""

    fits: Expansion
    centre: Float[Array, " outputs"]
    scale: Float[Array, " outputs"]  # 0 for a constant output
    values: Float[Array, "outputs n"]
    misfit: Float[Array, " outputs"]  # the mean squared residual of the full fit
    # Each run's fold (from 1; 0 if it failed), and what the fit without that fold gives there:
    folds: Int[Array, " n"]
    residuals: Float[Array, "outputs n"]
    effects: Float[Array, "groups d n"]
    moments: Float[Array, "fits groups terms q"]  # each term times the residual, summed over a fold


def _sizes(n: int, d: int, blocks: int) -> tuple[int, int]:
    """The highest degree and the most terms, from what the rows support and what they cost."""
    rows = n * blocks
    degree = int(np.clip(rows // (3 * d), 10, 24 if d <= 20 else 12))
    wanted = max(60 + rows / 5, 10 + 1.25 * d)
    possible = min(0.75 * rows + 4, 2 + (degree + 1) ** min(d, 3))
    terms = min(wanted, possible, 500, math.sqrt(3e9 / rows))
    return degree, int(terms)


def _prepare(inputs: Inputs, x: Array, degree: int, stretch: Array | None) -> Points:
    nodes, weights = basis.quadrature(inputs)
    n = len(x)

    def tabulate(x: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        t = jnp.stack(basis.variables(inputs, jnp.concatenate([x, nodes])))
        found = basis.recurrences(t[..., n:], weights, degree)
        return (t[..., :n], basis.polynomials(t[..., :n], found[0])), found

    if stretch is None:
        values, (recurrences, kurtosis) = tabulate(x)
        t, polynomials = (a[None] for a in values)
    else:
        values, slopes, (recurrences, kurtosis) = jax.jvp(tabulate, (x,), (stretch,), has_aux=True)
        t, polynomials = map(jnp.stack, zip(values, slopes, strict=True))
    t, polynomials = t.transpose(2, 1, 0, 3), polynomials.transpose(2, 1, 3, 0, 4)
    order = jnp.argsort(t[:, 0, 0], axis=1, dtype=jnp.int32)
    return Points(inputs, recurrences, t, polynomials, order, basis.count_tame(kurtosis, n))


def train(
    inputs: Inputs,
    x: Float[Array, "n all"],
    y: Float[Array, "n outputs"],
    gradients: Float[Array, "n outputs all"] | None,
    folds: Int[Array, " n"],
    order: int,
) -> Training:
    """Fit the runs that have a fold. Each fold's fit chooses its own bases and terms."""
    (n, outputs), d = y.shape, len(inputs._free)
    good = folds > 0
    x = jnp.where(good[:, None], x, inputs._mean[None])
    y = jnp.where(good[None], y.T, 0)
    # The results are the same for any centre and scale, so these need no derivative.
    centre, scale, inverse = standardise_outputs(jax.lax.stop_gradient(y), good.astype(y.dtype))
    rows, stretch = jnp.where(good[None], y - centre[:, None], 0)[:, None], None
    if gradients is not None:
        # Under this weight the slopes of the classical polynomials are orthogonal too.
        stretch = jax.lax.stop_gradient(jnp.sqrt(inputs._stein(x)))
        stretch = jnp.where(jnp.isfinite(stretch), stretch, 0)
        slopes = jnp.where(good[:, None, None], gradients, 0) * stretch[:, None]
        rows = jnp.concatenate([rows, inputs._narrow(slopes).transpose(1, 2, 0)], axis=1)
    groups = outputs if outputs <= _SEPARATE else 1
    rows = (rows * inverse[:, None, None]).reshape(groups, outputs // groups, -1, n)

    degree, terms = _sizes(n, d, rows.shape[2])
    points = _prepare(inputs, x, degree, stretch)
    shape = Shape(terms, min(order, MAX_SLOTS), groups == outputs and 1 < d == order)

    def one(job: Int[Array, " 2"]) -> tuple[Expansion, Array, Array, Array]:
        is_fold, y = job[0] > 0, rows[job[1]]
        held_out = is_fold & (folds == job[0])
        # A fold only has to show that the error is negligible.
        tolerance = jnp.maximum(jnp.where(is_fold, 1e-7, 1e-16), 100 * resolution())
        fit = fit_expansion(points, y, (good ^ held_out).astype(float), shape, tolerance)
        columns, effects = fit.pieces(points.tabulate(fit.basis)[0])
        judged = jnp.where(is_fold, held_out, good)
        residuals = jnp.where(judged[None], y[:, 0] - fit.combine(columns, effects), 0)
        return fit, residuals, jnp.where(held_out[None], effects, 0), columns @ residuals.T

    jobs = np.indices((1 + FOLDS, groups), np.int32).reshape(2, -1).T
    found = jax.tree.map(lambda a: a.reshape(-1, groups, *a.shape[1:]), jax.lax.map(one, jobs))
    fits, residuals, effects, moments = found
    misfit = jnp.sum(residuals[0] ** 2, axis=-1).ravel() / good.sum()
    values, residuals = rows[:, :, 0].reshape(outputs, n), residuals[1:].sum(0).reshape(outputs, n)
    # Around 0 there is no size to compare rounding with: there it is tiny, and fits nothing.
    tiny = jnp.max(jnp.abs(y), axis=1) <= 64 * jnp.finfo(y.dtype).eps
    scale = jnp.where(tiny & (jnp.sum(residuals**2, axis=1) > 0.5 * good.sum()), 0, scale)
    scale = jnp.where(good.sum() < MIN_RUNS, jnp.nan, scale)
    return Training(fits, centre, scale, values, misfit, folds, residuals, effects.sum(0), moments)
