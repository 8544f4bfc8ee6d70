"""The spectral emulator."""

from typing import ClassVar, Self

from jaxtyping import Array, Bool, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.compiling import Effort, call_program
from jaxsurr._backend.primitives import (
    set_at,
)
from jaxsurr._core.container import Contents, Stored
from jaxsurr._emulators.fitted import ClosedFormSurrogate, summary_of
from jaxsurr._emulators.noise import noise_variance
from jaxsurr._emulators.runs import FOLDS, CrossFit, FitNumber, Runs
from jaxsurr._emulators.shares import SetShares, Shares, Variances
from jaxsurr._emulators.spectral import format, predict, residuals, shares
from jaxsurr._emulators.spectral.training import Training, train
from jaxsurr._emulators.spectral.tuning import TUNING
from jaxsurr._inputs.joint import JointLaw


class SpectralSurrogate(ClosedFormSurrogate):
    """A sparse expansion in orthonormal functions of each input, plus a product of main effects."""

    kind: ClassVar[str] = "spectral"
    version: ClassVar[int] = format.VERSION

    training: Training

    @classmethod
    def check(cls, inputs: JointLaw, order: int) -> None:
        inputs.require("The spectral emulator", independent=False)

    @classmethod
    def fit(cls, runs: Runs, order: int) -> "SpectralSurrogate":
        is_small = runs.gradients is None and runs.x.size <= TUNING.small_entries
        effort = Effort.SMALL_ARRAYS if is_small else Effort.MANY_STEPS
        return call_program(_fit, runs, order, effort=effort)

    def cross_fit(self) -> CrossFit:
        return _cross_fit(self.training)

    def likely_error(self) -> Float[Array, " outputs"]:
        """The share of the variance that the full fit misses, which may be far below the folds'."""
        return xp.minimum(
            self.cross_fit().unexplained,
            TUNING.fold_error_ratio * residuals.residual_variance(self.training),
        )

    def standardised(self, x: Float[Array, "n d"], fit: FitNumber) -> Float[Array, "n outputs"]:
        return predict.predict(self.inputs, self.training, fit, x, None)

    def component(self, x: Float[Array, "n d"], chosen: Array) -> Float[Array, "n outputs"]:
        marks = set_at(xp.zeros(self.inputs.dim, bool), chosen, True)
        return predict.predict(self.inputs, self.training, 0, x, marks) * self.training.scale[None]

    def cost(self) -> int:
        _, groups, terms, q = self.training.fits.coefficients.shape
        return groups * (terms + 10 * self.inputs.dim + terms * q // 64)

    def _noise(self) -> Float[Array, " outputs"]:
        return noise_variance(self.cross_fit(), self.provenance)

    def shares(self) -> Shares:
        return shares.all_shares(self.training, self._noise())

    def set_shares(self, sets: Bool[Array, "sets free"]) -> SetShares:
        return shares.set_shares(self.training, self._noise(), sets)

    def variances(self, sets: Bool[Array, "sets free"] | None) -> Variances:
        return shares.exact_variances(self.training, sets)

    def file_version(self) -> int:
        return format.version_for(self)

    def to_file(self) -> Contents:
        return format.to_file(self)

    @classmethod
    def from_file(cls, stored: Stored) -> Self:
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


def _fit(runs: Runs, order: int) -> SpectralSurrogate:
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
    emulator = SpectralSurrogate(**summary, training=training)
    if runs.inputs.correlation is not None:  # the basis is then not orthonormal
        return emulator.with_moments()
    return emulator
