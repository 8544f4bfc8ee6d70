"""What the full fit's own residuals say of its error, and of noise."""

from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._emulators.noise import ramp
from jaxsurr._emulators.spectral.predict import full_fits
from jaxsurr._emulators.spectral.stepwise import free_share
from jaxsurr._emulators.spectral.training import Training
from jaxsurr._emulators.spectral.tuning import TUNING


def _count(training: Training) -> Float[Array, ""]:
    return xp.maximum(xp.sum(training.folds > 0), 1).astype(training.misfit.dtype)


def residual_variance(training: Training) -> Float[Array, " outputs"]:
    """The full fit's error on new runs, by generalised cross-validation."""
    terms = full_fits(training).terms
    chosen = xp.sum(terms[..., 0] > 0, axis=1, keepdims=True).astype(training.misfit.dtype)
    misfit = training.misfit.reshape(len(terms), -1)
    return (misfit / free_share(chosen, _count(training)) ** 2).ravel()


def scatter(training: Training) -> Float[Array, " outputs"]:
    """The residual variance, as far as the terms' sizes suggest that nothing is left in it."""
    fits, residual = full_fits(training), residual_variance(training)
    limit = TUNING.marginal_size * residual.reshape(len(fits.terms), 1, -1) / _count(training)
    marginal = (fits.terms[..., :1] > 0) & (fits.coefficients**2 < limit)
    return residual * ramp(
        marginal.sum(axis=1, dtype=residual.dtype).ravel(), TUNING.marginal_terms
    )
