"""From runs to expansions: one on all the runs, and one without each fold of them."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._emulators.noise import ramp
from jaxsurr._emulators.runs import FOLDS, CrossFit, final_scale, standardise_outputs
from jaxsurr._emulators.spectral import basis
from jaxsurr._emulators.spectral.basis import RunTables
from jaxsurr._emulators.spectral.expansion import Expansion
from jaxsurr._emulators.spectral.refit import FitProblem, FitSizes
from jaxsurr._emulators.spectral.rows import RESERVED, resolution
from jaxsurr._emulators.spectral.search import fit_expansion
from jaxsurr._emulators.spectral.stepwise import free_share
from jaxsurr._emulators.spectral.tuning import TUNING
from jaxsurr._inputs.joint import JointLaw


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

    @property
    def full_fits(self) -> Expansion:
        """The expansions fitted to all the runs, one for each group of outputs."""
        return jax.tree.map(lambda a: a[0], self.fits)

    @property
    def finished(self) -> Float[Array, ""]:
        """The number of runs that did not fail, or 1."""
        return xp.maximum(xp.sum(self.folds > 0), 1).astype(self.misfit.dtype)

    @property
    def residual_variance(self) -> Float[Array, " outputs"]:
        """The full fit's error on new runs, by generalised cross-validation."""
        chosen = self.full_fits.chosen.sum(axis=1, keepdims=True).astype(self.misfit.dtype)
        misfit = self.misfit.reshape(len(chosen), -1)
        return (misfit / free_share(chosen, self.finished) ** 2).ravel()

    def cross_fit(self) -> CrossFit:
        """The held-out residuals. They count as scatter if few terms are barely significant."""
        fits, residual = self.full_fits, self.residual_variance
        limit = TUNING.marginal_size * residual.reshape(len(fits.terms), 1, -1) / self.finished
        marginal = fits.chosen[..., None] & (fits.coefficients**2 < limit)
        belief = ramp(marginal.sum(axis=1, dtype=residual.dtype).ravel(), TUNING.marginal_terms)
        even = xp.ones_like(self.values)
        return CrossFit(
            self.centre,
            self.scale,
            self.values,
            self.residuals,
            even,
            self.folds,
            residual * belief,
        )


def _degree_and_terms(n: int, d: int, blocks: int) -> tuple[int, int]:
    """The highest degree and the most terms, from what the rows support and what they cost."""
    rows = n * blocks
    max_degree = TUNING.max_degree
    if d > TUNING.many_inputs:
        max_degree = TUNING.max_degree_of_many
    degree = int(np.clip(rows // (TUNING.rows_per_function * d), TUNING.min_degree, max_degree))
    for_rows = TUNING.base_terms + rows / TUNING.rows_per_term
    for_inputs = TUNING.spare_terms + TUNING.terms_per_input * d
    # No more room than the regression can fill, or than there are terms of few inputs.
    possible = min(TUNING.max_terms_per_row * rows + 4, RESERVED + (degree + 1) ** min(d, 3))
    affordable = min(TUNING.max_terms, math.sqrt(TUNING.max_gram_work / rows))
    return degree, int(min(max(for_rows, for_inputs), possible, affordable))


def _tabulate_runs(inputs: JointLaw, x: Array, degree: int, stretch: Array | None) -> RunTables:
    """The tables at the runs. With gradients, `stretch` is the weight of each slope."""
    (nodes, weights), n = basis.quadrature(inputs), len(x)
    t = xp.stack(basis.variables(inputs, xp.concatenate([x, nodes])))
    recurrences, kurtosis = basis.recurrences(t[..., n:], weights, degree)
    t = t[..., :n]
    values = basis.polynomials(t, recurrences)
    layers = [(t, values)]
    if stretch is not None:
        slopes = basis.variable_slopes(inputs, x, t) * inputs.narrow(stretch).T[None]
        layers.append((slopes, basis.polynomials(t, recurrences, values) * slopes[:, :, None]))
    t, polynomials = map(xp.stack, zip(*layers, strict=True))
    t, polynomials = t.transpose(2, 1, 0, 3), polynomials.transpose(2, 1, 3, 0, 4)
    order = xp.argsort(t[:, 0, 0], axis=1, dtype=xp.int32)
    return RunTables(inputs, recurrences, t, polynomials, order, basis.count_allowed(kurtosis, n))


def train(
    inputs: JointLaw,
    x: Float[Array, "n all"],
    y: Float[Array, "n outputs"],
    gradients: Float[Array, "n outputs all"] | None,
    folds: Int[Array, " n"],
    order: int,
) -> Training:
    """Fit the runs that have a fold. Each fold's fit chooses its own bases and terms."""
    (n, outputs), d = y.shape, len(inputs.free)
    good = folds > 0
    x = xp.where(good[:, None], x, inputs.mean[None])
    values, centre, scale, inverse = standardise_outputs(y, good)
    rows, stretch = values[:, None], None
    if gradients is not None:
        # Under this weight the slopes of the classical polynomials are orthogonal too.
        stretch = stop_gradient(xp.sqrt(inputs.stein(x)))
        stretch = xp.where(xp.isfinite(stretch), stretch, 0)
        slopes = (
            xp.where(good[:, None, None], gradients, 0) * stretch[:, None] * inverse[None, :, None]
        )
        rows = xp.concatenate([rows, inputs.narrow(slopes).transpose(1, 2, 0)], axis=1)
    groups = outputs
    if outputs > TUNING.separate_outputs:
        groups = 1
    rows = rows.reshape(groups, outputs // groups, -1, n)

    degree, terms = _degree_and_terms(n, d, rows.shape[2])
    tables = _tabulate_runs(inputs, x, degree, stretch)
    has_product = groups == outputs and d > 1 and order == d
    sizes = FitSizes(terms, min(order, TUNING.max_factors), has_product)

    def fit_one(job: Int[Array, " 2"]) -> tuple[Expansion, Array, Array, Array]:
        """Fit group `job[1]` of the outputs without fold `job[0]`; 0 leaves nothing out."""
        is_fold, y = job[0] > 0, rows[job[1]]
        held_out = is_fold & (folds == job[0])
        tolerance = xp.where(is_fold, TUNING.fold_tolerance, TUNING.full_tolerance)
        tolerance = xp.maximum(tolerance, 100 * resolution())
        used = (good ^ held_out).astype(float)
        fit = fit_expansion(FitProblem(tables, y, used, sizes), tolerance)
        columns, effects = fit.pieces(tables.tabulate(fit.basis)[0])
        judged = xp.where(is_fold, held_out, good)
        residuals = xp.where(judged[None], y[:, 0] - fit.combine(columns, effects), 0)
        return fit, residuals, xp.where(held_out[None], effects, 0), columns @ residuals.T

    jobs = np.indices((1 + FOLDS, groups), np.int32).reshape(2, -1).T
    found = loops.each(fit_one, xp.asarray(jobs))
    found = jax.tree.map(lambda a: a.reshape(-1, groups, *a.shape[1:]), found)
    fits, residuals, effects, moments = found
    misfit = xp.sum(residuals[0] ** 2, axis=-1).ravel() / good.sum()
    residuals = residuals[1:].sum(0).reshape(outputs, n)
    scale = final_scale(y, scale, residuals, good)
    return Training(fits, centre, scale, values, misfit, folds, residuals, effects.sum(0), moments)
