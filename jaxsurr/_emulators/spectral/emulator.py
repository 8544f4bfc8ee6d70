"""The spectral emulator: a sparse polynomial chaos expansion, with a product part."""

import functools
from typing import ClassVar, Self

import jax
from jaxtyping import Array, Bool, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.compiling import Effort, call_program
from jaxsurr._backend.primitives import set_at
from jaxsurr._core.container import Contents, Stored
from jaxsurr._emulators.fitted import ClosedFormSurrogate, summary_of
from jaxsurr._emulators.noise import noise_variance
from jaxsurr._emulators.runs import FOLDS, CrossFit, FitNumber, Runs
from jaxsurr._emulators.shares import SetShares, Shares, Variances
from jaxsurr._emulators.spectral import format, shares
from jaxsurr._emulators.spectral.basis import of_family, variables
from jaxsurr._emulators.spectral.expansion import Expansion
from jaxsurr._emulators.spectral.training import Training, train
from jaxsurr._emulators.spectral.tuning import TUNING
from jaxsurr._evaluation.chunks import chunk_size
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
        is_small = runs.x.size <= TUNING.small_entries
        effort = Effort.SMALL_ARRAYS if is_small else Effort.MANY_STEPS
        return call_program(_fit, runs, order, effort=effort)

    def cross_fit(self) -> CrossFit:
        return self.training.cross_fit()

    def likely_error(self) -> Float[Array, " outputs"]:
        """The share of the variance that the full fit misses, which may be far below the folds'."""
        return xp.minimum(
            self.cross_fit().unexplained,
            TUNING.fold_error_ratio * self.training.residual_variance,
        )

    def _evaluate(self, x: Array, fit: FitNumber, subset: Array | None) -> Array:
        """`_on_block`, in blocks that stay in the cache. All that predict share its one trace."""
        fits = jax.tree.map(lambda a: a[fit], self.training.fits).trimmed()
        if len(x) == 0:
            return xp.zeros((0, self.q2.size), x.dtype)
        groups, d, degree, _ = fits.basis.mix.shape
        held = 4 * d if fits.is_additive else 2 * d * degree + fits.terms.shape[1]
        block = functools.partial(call_program, _on_block, self.inputs, fits, subset)
        return loops.map_rows(block, x, chunk_size(groups * held))

    def standardised(self, x: Float[Array, "n d"], fit: FitNumber) -> Float[Array, "n outputs"]:
        return self._evaluate(x, fit, None)

    def component(self, x: Float[Array, "n d"], chosen: Array) -> Float[Array, "n outputs"]:
        free = self.inputs.narrow(set_at(xp.zeros(self.inputs.dim, bool), chosen, True))
        values = self._evaluate(x, 0, free) * self.training.scale[None]
        # A subset with a fixed input has no component.
        return xp.where(free.sum() < len(chosen), 0, values)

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
        return format.version_for(self, self.training)

    def to_file(self) -> Contents:
        return format.to_file(self, self.training)

    @classmethod
    def from_file(cls, stored: Stored) -> Self:
        return cls(**format.from_file(stored))


def _on_block(
    inputs: JointLaw, fits: Expansion, subset: Bool[Array, " d"] | None, x: Float[Array, "n all"]
) -> Float[Array, "n outputs"]:
    """The standardised outputs of each group's fit, or their component that `subset` marks."""
    options = variables(inputs, x, fits.basis.family)

    def one(fit: Expansion) -> Array:
        t = of_family(options, fit.basis.family)
        return fit(t) if subset is None else fit.component(t, subset)

    return loops.vmap(one)(fits).reshape(-1, len(x)).T


def _fit(runs: Runs, order: int) -> SpectralSurrogate:
    training, shape = train(*runs.flattened()[0], order), runs.y.shape[1:]
    full, scale = training.full_fits, training.scale
    by_fit = loops.vmap(loops.vmap(lambda fit: (fit.variance, fit.tail_error)))(training.fits)
    variances, doubtful = (a.reshape(len(a), -1) for a in by_fit)
    # The outputs were standardised to a sample variance of 1.
    beyond_runs = variances > TUNING.heavy_variance_ratio
    signs = beyond_runs | (doubtful > TUNING.heavy_tail_share * variances)
    # The full fit may happen to choose a bounded basis where most folds follow the tail.
    heavy = (scale > 0) & (signs[0] | (2 * signs[1:].sum(axis=0) > FOLDS))
    summary = summary_of(runs, training.cross_fit())
    summary.update(
        mean=(training.centre + scale * full.coefficients[:, 0].ravel()).reshape(shape),
        variance=(scale**2 * variances[0]).reshape(shape),
        heavy_tails=heavy.reshape(shape),
    )
    emulator = SpectralSurrogate(**summary, training=training)
    if runs.inputs.correlation is not None:  # the basis is then not orthonormal
        return emulator.with_moments()
    return emulator
