"""The blend: a stacked regression (Breiman) of the two emulators on their held-out residuals."""

import dataclasses
from typing import ClassVar, Self

import jax
from jaxtyping import Array, Bool, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.compiling import Effort, call_program
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._core.checks import is_traced
from jaxsurr._core.container import Contents, Stored
from jaxsurr._emulators.blend import format
from jaxsurr._emulators.fitted import ClosedFormSurrogate, FittedSurrogate, summary_of
from jaxsurr._emulators.process import predict
from jaxsurr._emulators.process.emulator import ProcessSurrogate, fit_processes
from jaxsurr._emulators.process.format import version_for
from jaxsurr._emulators.process.training import Processes
from jaxsurr._emulators.runs import CrossFit, FitNumber, Runs
from jaxsurr._emulators.spectral.basis import JUMP
from jaxsurr._emulators.spectral.emulator import SpectralSurrogate
from jaxsurr._inputs.joint import JointLaw

# A spectral fit that leaves less of the variance than this has indices good to about 1e-4.
_NEAR_EXACT = 1e-6
# With more inputs the process has too many hyperparameters to beat a sparse expansion.
_MOST_INPUTS = 40
# The spectral fit is a full control variate if it leaves less of the variance than this.
_CLOSE = 0.05
# A spectral fit with this many times the process's squared error gets no share. What it would seem
# to add is chance, and it would bring its terms in idle inputs.
_OUTDONE = 4.0


class BlendedSurrogate(FittedSurrogate):
    """A weighted mean of a process emulator and a spectral one."""

    kind: ClassVar[str] = "auto"
    version: ClassVar[int] = format.VERSION
    fits_in_numpy: ClassVar[bool] = True

    spectral: SpectralSurrogate
    processes: Processes
    cross: CrossFit
    process_share: Float[Array, " outputs"]
    skipped: Bool[Array, ""]  # under `jit`: the spectral fit sufficed, and the processes are fill

    @classmethod
    def check(cls, inputs: JointLaw, order: int) -> None:
        if inputs.discrete:
            ProcessSurrogate.check(inputs, order)

    @classmethod
    def fit(cls, runs: Runs, order: int) -> FittedSurrogate:
        if runs.inputs.discrete:  # the spectral bases are for continuous inputs
            return ProcessSurrogate.fit(runs, order)
        spectral, d = SpectralSurrogate.fit(runs, order), len(runs.inputs.free)
        if order < d or d > _MOST_INPUTS:
            return spectral
        skip = call_program(_is_near_exact, spectral, effort=Effort.SMALL_ARRAYS)
        if is_traced(skip):
            shapes = jax.eval_shape(fit_processes, runs)
            fill = jax.tree.map(lambda a: xp.ones(a.shape, a.dtype), shapes)
            processes, cross = loops.cond(skip, lambda: fill, lambda: fit_processes(runs))
        elif skip:
            return spectral
        else:
            processes, cross = fit_processes(runs)
        parts = spectral, processes, cross, skip
        return call_program(_blend, runs, *parts, effort=Effort.MANY_STEPS)

    def cross_fit(self) -> CrossFit:
        return self.cross

    def standardised(self, x: Float[Array, "n d"], fit: FitNumber) -> Float[Array, "n outputs"]:
        return self.with_control(x, fit)[0]

    def with_control(self, x: Float[Array, "n d"], fit: FitNumber) -> tuple[Array, Array]:
        share, spectral = self.process_share[None], self.spectral.standardised(x, fit)
        process = predict.predict(self.inputs, self.processes, fit, x)
        return share * process + (1 - share) * spectral, spectral

    def uncertainty(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        found = predict.relative_uncertainty(self.inputs, self.processes, 0, x)
        return xp.where(self.skipped, 1, found)

    def cost(self) -> int:
        return predict.cost(self.processes) + self.spectral.cost()

    def closed_form(self) -> tuple[ClosedFormSurrogate | None, bool | Array]:
        spectral, _ = self.spectral.closed_form()
        if spectral is None:
            return None, False
        return dataclasses.replace(spectral, provenance=self.provenance), self.skipped

    def control_weight(self) -> Float[Array, " outputs"]:
        poor = xp.minimum(self.spectral.cross_fit().unexplained / _CLOSE, 1)
        return stop_gradient(1 - poor * self.process_share)

    def _title(self) -> str:
        return f"Blended emulator of {self.inputs.dim} inputs"

    def file_version(self) -> int:
        return version_for(self.processes)

    def to_file(self) -> Contents:
        return format.to_file(self, self.spectral, self.processes, self.process_share, self.skipped)

    @classmethod
    def from_file(cls, stored: Stored) -> Self:
        return cls(**format.from_file(stored))


def _is_near_exact(spectral: SpectralSurrogate) -> Bool[Array, ""]:
    return xp.all((spectral.likely_error() < _NEAR_EXACT) | ~(spectral.cross_fit().scale > 0))


def _best_share(process: Float[Array, "outputs n"], spectral: Float[Array, "outputs n"]) -> Array:
    """The share of the first residuals, from 0 to 1, in the mixture with the least squares."""
    gap = spectral - process
    size = xp.sum(gap**2, axis=1) + xp.finfo(gap.dtype).tiny
    share = xp.clip(xp.sum(spectral * gap, axis=1) / size, 0, 1)
    return stop_gradient(xp.nan_to_num(share))


def _blend(
    runs: Runs, spectral: SpectralSurrogate, processes: Processes, own: CrossFit, skipped: Array
) -> BlendedSurrogate:
    other = spectral.cross_fit()
    # A poor spectral fit takes some of its misfit for a jump. So one with a jump has to win.
    has_jump = xp.any(spectral.training.full_fits.basis.family == JUMP, axis=1)
    outdone = other.unexplained > xp.where(has_jump, own.unexplained, _OUTDONE * own.unexplained)
    share = xp.where(outdone, 1, _best_share(own.residuals, other.residuals))
    share = xp.where(skipped, 0, share)
    cross = other._replace(
        residuals=share[:, None] * own.residuals + (1 - share[:, None]) * other.residuals,
        uncertainties=own.uncertainties,
        scatter=share * own.scatter + (1 - share) * other.scatter,
    )
    summary = summary_of(runs, cross)
    # The spectral fit's own signs of heavy tails count as long as it has a say.
    summary["heavy_tails"] = spectral.heavy_tails & (share < 0.9).reshape(spectral.q2.shape)
    blend = BlendedSurrogate(
        **summary,
        spectral=spectral,
        processes=processes,
        cross=cross,
        process_share=share,
        skipped=skipped,
    ).with_moments()
    return dataclasses.replace(
        blend,
        mean=xp.where(skipped, spectral.mean, blend.mean),
        variance=xp.where(skipped, spectral.variance, blend.variance),
    )
