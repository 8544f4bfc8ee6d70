"""The spectral emulator, as users see it."""

from typing import Any, ClassVar, Self

from jaxtyping import Array, Bool, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.compiling import Effort, call_program
from jaxsurr._backend.primitives import (
    set_at,
)
from jaxsurr._core.container import Stored
from jaxsurr._emulators.fitted import ClosedFormEmulator, summary_of
from jaxsurr._emulators.noise import noise_variance
from jaxsurr._emulators.runs import FOLDS, CrossFit, Runs
from jaxsurr._emulators.shares import SetShares, Shares, Variances
from jaxsurr._emulators.spectral import format, predict, residuals, shares
from jaxsurr._emulators.spectral.training import Training, train
from jaxsurr._emulators.spectral.tuning import TUNING
from jaxsurr._inputs.joint import JointLaw


class SpectralEmulator(ClosedFormEmulator):
    """A sparse expansion in orthonormal functions of each input, plus a product of main effects."""

    _kind: ClassVar[str] = "spectral"
    _version: ClassVar[int] = format.VERSION

    _training: Training

    @classmethod
    def _check(cls, inputs: JointLaw, order: int) -> None:
        inputs.require("The spectral emulator", independent=False)

    @classmethod
    def _fit(cls, runs: Runs, order: int) -> "SpectralEmulator":
        is_small = runs.gradients is None and runs.x.size <= TUNING.small_entries
        effort = Effort.SMALL_ARRAYS if is_small else Effort.MANY_STEPS
        return call_program(_fit, runs, order, effort=effort)

    def _cross_fit(self) -> CrossFit:
        return _cross_fit(self._training)

    def _likely_error(self) -> Float[Array, " outputs"]:
        """The share of the variance that the full fit misses, which may be far below the folds'."""
        return xp.minimum(
            self._cross_fit().unexplained,
            TUNING.fold_error_ratio * residuals.residual_variance(self._training),
        )

    def _standardised(self, x: Float[Array, "n d"], fit: Any) -> Float[Array, "n outputs"]:
        return predict.predict(self.inputs, self._training, fit, x, None)

    def _component(self, x: Float[Array, "n d"], chosen: Any) -> Float[Array, "n outputs"]:
        marks = set_at(xp.zeros(self.inputs.dim, bool), chosen, True)
        return (
            predict.predict(self.inputs, self._training, 0, x, marks) * self._training.scale[None]
        )

    def _cost(self) -> int:
        _, groups, terms, q = self._training.fits.coefficients.shape
        return groups * (terms + 10 * self.inputs.dim + terms * q // 64)

    def _noise(self) -> Float[Array, " outputs"]:
        return noise_variance(self._cross_fit(), self._provenance)

    def _shares(self) -> Shares:
        return shares.all_shares(self._training, self._noise())

    def _set_shares(self, sets: Bool[Array, "sets free"]) -> SetShares:
        return shares.set_shares(self._training, self._noise(), sets)

    def _variances(self, sets: Bool[Array, "sets free"] | None) -> Variances:
        return shares.exact_variances(self._training, sets)

    def _file_version(self) -> int:
        return format.version_for(self)

    def _to_file(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return format.to_file(self)

    @classmethod
    def _from_file(cls, stored: Stored) -> Self:
        return cls(**format.from_file(stored))


def _cross_fit(training: Training) -> CrossFit:
    return CrossFit(
        centre=training.centre,
        scale=training.scale,
        values=training.values,
        residuals=training.residuals,
        uncertainties=xp.ones_like(training.values),
        folds=training.folds,
        scatter=residuals.scatter(training),
    )


def _fit(runs: Runs, order: int) -> SpectralEmulator:
    training, shape = train(*runs.flattened()[0], order), runs.y.shape[1:]
    full, scale = predict.full_fits(training), training.scale
    by_fit = loops.vmap(loops.vmap(lambda fit: (fit.variance, fit.tail_error)))(training.fits)
    variances, doubtful = (a.reshape(len(a), -1) for a in by_fit)
    # The outputs were standardised to a sample variance of 1.
    beyond_runs = variances > TUNING.heavy_variance_ratio
    signs = beyond_runs | (doubtful > TUNING.heavy_tail_share * variances)
    # The full fit may happen to choose a bounded basis where most folds follow the tail.
    heavy = (scale > 0) & (signs[0] | (2 * signs[1:].sum(axis=0) > FOLDS))
    summary = summary_of(runs, _cross_fit(training))
    summary.update(
        mean=(training.centre + scale * full.coefficients[:, 0].ravel()).reshape(shape),
        variance=(scale**2 * variances[0]).reshape(shape),
        heavy_tails=heavy.reshape(shape),
    )
    emulator = SpectralEmulator(**summary, _training=training)
    if runs.inputs.correlation is not None:  # the basis is then not orthonormal
        return emulator._with_moments()
    return emulator
