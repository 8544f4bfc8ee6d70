"""A model's variance in pieces, from its emulator `g` and cross-fitted residuals `r`.

For the part `g_S` of the emulator in any set of ANOVA components, the model's variance in that set
is `Var g_S + 2 E[g_S r] + Var r_S`. The first term is exact, the second is a mean over held-out
runs, and the third lies between 0 and `Var r`.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._emulators.spectral.expansion import Expansion, interactions
from jaxsurr._emulators.spectral.stepwise import free_share
from jaxsurr._emulators.spectral.tuning import TUNING
from jaxsurr._names.tables import NORMAL_95


class VarianceParts(NamedTuple):
    """Pieces from which `Var g_S + 2 E[g_S r]` can be summed for any set of components.

    Each term of each fit adds an amount to the component of its inputs. The full fit's terms come
    first. The product part reaches all `2^d` components, so it stays in factored form: product `p`
    adds `weights[p] * couplings[p]^(|u| - 1) * prod_{j in u} effects[j, p]` to component `u`, for
    `|u| > 1`. There is one product for each fit's variance, and one for each run's `g r`.
    """

    term_inputs: Float[Array, "terms d"]  # 1 where a term involves an input
    amounts: Float[Array, "terms q"]
    weights: Float[Array, " products"]
    couplings: Float[Array, " products"]
    effects: Float[Array, "d products"]
    full: Expansion  # the fit to all the runs
    variance: Float[Array, " q"]  # of the model
    unexplained: Float[Array, " q"]  # the part of it that the fit misses, `Var r` without the noise
    noise: Float[Array, " q"]  # the part that is no input's
    unexplained_limit: Float[Array, " q"]  # an upper confidence limit for that part
    sampling_variance: Float[Array, " q"]  # of the mean of `g r`, for a unit of variance in `g`
    runs: Float[Array, ""]


class _HeldOutMeans(NamedTuple):
    """Means over the runs, of the held-out residual `r` and prediction `g`. None is exactly 0."""

    r2: Float[Array, " q"]
    r4: Float[Array, " q"]
    r2_g2: Float[Array, " q"]
    g2: Float[Array, " q"]


def _held_out_means(values: Array, residuals: Array, runs: Array) -> _HeldOutMeans:
    r2, g2 = residuals**2, (values - residuals) ** 2
    means = xp.stack([r2, r2**2, r2 * g2, g2]).sum(axis=-1) / runs
    tiny = xp.finfo(values.dtype).eps ** 2
    return _HeldOutMeans(*(means + tiny ** np.array([[1], [2], [2], [1]], values.dtype)))


def _trust_in_folds(full: Expansion, misfit: Array, means: _HeldOutMeans, runs: Array) -> Array:
    """1, or less if the folds' error is far above what the full fit's own misfit predicts."""
    terms = full.chosen.sum().astype(misfit.dtype)
    predicted = misfit / free_share(terms, runs) ** 2
    return stop_gradient(xp.minimum(TUNING.fold_error_ratio * predicted / means.r2, 1))


def _unexplained_limit(means: _HeldOutMeans, runs: Array) -> Float[Array, " q"]:
    """The mean squared residual, plus its 95% margin."""
    tiny = xp.finfo(means.r2.dtype).eps ** 2
    return means.r2 + NORMAL_95 * xp.sqrt(xp.maximum(means.r4 - means.r2**2, tiny**2) / runs)


def _sampling_variance(
    means: _HeldOutMeans,
    variance_by_fit: Float[Array, "fits q"],
    variance: Float[Array, " q"],
    squared_jumps: Float[Array, " q"],
    runs: Array,
) -> Float[Array, " q"]:
    """The variance of the mean of `g r`, for a unit of variance in `g`, taken on the safe side."""
    # Errors that are large where the output is, or concentrated in few runs, make it noisier.
    of_one_run = xp.maximum(xp.maximum(means.r2_g2 / means.g2, xp.sqrt(means.r4 / 3)), means.r2)
    # Fits that differ only in a tail have like residuals, but unlike variances.
    between_fits = xp.var(variance_by_fit, axis=0) / xp.maximum(variance, 1)
    # A jump is placed only to within the gap between two runs, which no residual may show.
    of_jumps = squared_jumps * (1 + squared_jumps / 4) / runs**2
    return xp.maximum(of_one_run / runs, between_fits) + of_jumps


def variance_parts(
    fits: Expansion,
    moments: Float[Array, "fits terms q"],
    effects: Float[Array, "d n"],
    values: Float[Array, "q n"],
    residuals: Float[Array, "q n"],
    misfit: Float[Array, " q"],
    noise: Float[Array, " q"],
    folds: Int[Array, " n"],
) -> VarianceParts:
    """Combine the fit to all the runs with the fits of the folds. See `Training` for the arguments.

    The error of the coefficients inflates the first's variance, and lowers the corrected variance
    of the others by about as much. So each side gets half the weight, unless the folds' fits are
    far worse than the full one, when their correction would only add noise.
    """
    fit_index = np.arange(len(fits.coupling))[:, None]
    is_fold = fit_index > 0
    held_out = ((folds[None] == fit_index) & is_fold).astype(values.dtype)
    runs, full = held_out.sum(), jax.tree.map(lambda a: a[0], fits)
    means = _held_out_means(values, residuals, runs)
    trust = _trust_in_folds(full, misfit, means, runs)

    # The weight of each fit's `Var g`, and of each held-out run's `g r`.
    of_folds = trust[None] / 2
    fold_sizes = held_out.sum(axis=1, keepdims=True)
    fit_weights = xp.where(is_fold, of_folds * fold_sizes / runs, 1 - of_folds)
    run_weights = xp.where(is_fold, 2 * of_folds / runs, 0)

    term_inputs, term_variances, input_variances = loops.vmap(
        lambda fit: (fit.term_inputs, fit.term_variances, fit.input_variances)
    )(fits)
    corrections = xp.where(fits.terms[..., :1] > 0, fits.coefficients * moments, 0)
    amounts = fit_weights[:, None] * term_variances + run_weights[:, None] * corrections
    amounts = amounts.reshape(-1, len(values))

    # Only a single output has a product part, so the first output's weights serve.
    weights = xp.concatenate([fit_weights[:, 0], run_weights[-1, 0] * residuals[0]])
    couplings = xp.concatenate([fits.coupling**2, fits.coupling @ held_out])
    effects = xp.concatenate([input_variances.T, effects], axis=1)

    unexplained = trust * means.r2
    variance = amounts.sum(axis=0) + interactions(effects, couplings) @ weights + unexplained
    product_variances = interactions(input_variances.T, fits.coupling**2)
    by_fit = term_variances.sum(axis=1) + product_variances[:, None]
    return VarianceParts(
        term_inputs=term_inputs.reshape(-1, len(effects)).astype(values.dtype),
        amounts=amounts,
        weights=weights,
        couplings=couplings,
        effects=effects,
        full=full,
        variance=xp.where(variance > 0, variance, 1),
        unexplained=unexplained - trust * noise,
        noise=trust * noise,
        unexplained_limit=_unexplained_limit(means, runs),
        sampling_variance=_sampling_variance(means, by_fit, variance, full.squared_jumps, runs),
        runs=runs,
    )


def own_parts(fit: Expansion) -> VarianceParts:
    """The pieces of one expansion's own variance, as if it were the model."""
    zeros, one = xp.zeros_like(fit.variance), xp.ones(1, fit.coupling.dtype)
    return VarianceParts(
        term_inputs=fit.term_inputs.astype(one.dtype),
        amounts=fit.term_variances,
        weights=one,
        couplings=fit.coupling[None] ** 2,
        effects=fit.input_variances[:, None],
        full=fit,
        variance=fit.variance,
        unexplained=zeros,
        noise=zeros,
        unexplained_limit=zeros,
        sampling_variance=zeros,
        runs=one[0],
    )
