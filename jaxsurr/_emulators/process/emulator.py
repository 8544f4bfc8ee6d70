"""The process emulator."""

from typing import ClassVar, Self

import jax
from jaxtyping import Array, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.compiling import Effort, call_program
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._backend.programs import call_factorising
from jaxsurr._core.container import Contents, Stored
from jaxsurr._emulators.fitted import FittedSurrogate, summary_of
from jaxsurr._emulators.process import format, predict
from jaxsurr._emulators.process.training import Processes, folds_resume, train
from jaxsurr._emulators.process.tuning import TUNING
from jaxsurr._emulators.runs import (
    FOLDS,
    CrossFit,
    FitNumber,
    Runs,
    final_scale,
    standardise_outputs,
)
from jaxsurr._inputs.joint import JointLaw

MAX_INPUTS = 100  # beyond this the hyperparameters outnumber the rows that they are learned from


class ProcessSurrogate(FittedSurrogate):
    """An average of Gaussian processes on bent, projected inputs and a warped output."""

    kind: ClassVar[str] = "process"
    version: ClassVar[int] = format.VERSION
    fits_in_numpy: ClassVar[bool] = True

    processes: Processes
    cross: CrossFit

    @classmethod
    def check(cls, inputs: JointLaw, order: int) -> None:
        d = len(inputs.free)
        if order < d:
            raise ValueError("A process has no order: leave out order=, or use method='spectral'.")
        if d > MAX_INPUTS:
            raise ValueError(
                f"The process emulator takes up to {MAX_INPUTS} varying inputs, not {d}: use "
                "method='spectral', or js.screen and fix the inputs that do not matter."
            )

    @classmethod
    def fit(cls, runs: Runs, order: int) -> "ProcessSurrogate":
        return call_program(_assemble, runs, *fit_processes(runs), effort=Effort.MANY_STEPS)

    def cross_fit(self) -> CrossFit:
        return self.cross

    def standardised(self, x: Float[Array, "n d"], fit: FitNumber) -> Float[Array, "n outputs"]:
        return predict.predict(self.inputs, self.processes, fit, x)

    def uncertainty(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        return predict.relative_uncertainty(self.inputs, self.processes, 0, x)

    def cost(self) -> int:
        return predict.cost(self.processes)

    def file_version(self) -> int:
        return format.version_for(self.processes)

    def to_file(self) -> Contents:
        return format.to_file(self, self.processes)

    @classmethod
    def from_file(cls, stored: Stored) -> Self:
        return cls(**format.from_file(stored))


def fit_processes(runs: Runs) -> tuple[Processes, CrossFit]:
    """Train the processes, and judge each fold's on the runs that it has not seen."""
    return call_factorising(_cross_fitted, runs)


def _cross_fitted(runs: Runs) -> tuple[Processes, CrossFit]:
    runs, _, _ = runs.flattened()
    inputs, good = runs.inputs, runs.folds > 0
    runs = runs._replace(x=xp.where(good[:, None], runs.x, inputs.mean[None]))
    values, centre, scale, inverse = standardise_outputs(runs.y, good)
    processes = train(runs, inverse, values.T)

    def judge(found: tuple[Array, Array], fold: Array) -> tuple[tuple[Array, Array], None]:
        residuals = values - predict.predict(inputs, processes, fold, runs.x).T
        held = stop_gradient((inputs, processes, fold, runs.x))
        new = residuals, predict.relative_uncertainty(*held).T
        held_out = (runs.folds == fold)[None]
        return jax.tree.map(lambda a, b: xp.where(held_out, a, b), new, found), None

    start = xp.zeros_like(values), xp.ones_like(values)
    residuals, uncertainties = loops.scan(judge, start, xp.arange(1, 1 + FOLDS, dtype=xp.int32))[0]
    scatter = xp.einsum("gq,gqo->o", processes.fits.noise[0], processes.loadings**2)
    # What the leading components leave out of a series is scatter to the processes, too.
    scatter = scatter + xp.maximum(
        xp.sum(values**2, axis=1) - len(good) * xp.sum(processes.loadings**2, axis=(0, 1)), 0
    ) / xp.maximum(good.sum(), 1)
    if not folds_resume(runs):
        unexplained = xp.sum(residuals**2, axis=1) / xp.maximum(good.sum(), 1)
        misfit_share = xp.clip(1 - scatter / (unexplained + xp.finfo(values.dtype).tiny), 0, 1)
        uncertainties = uncertainties * (
            1 + TUNING.fresh_excess * stop_gradient(misfit_share)[:, None]
        )
    scale = final_scale(runs.y, scale, residuals, good)
    return processes, CrossFit(centre, scale, values, residuals, uncertainties, runs.folds, scatter)


def _assemble(runs: Runs, processes: Processes, cross: CrossFit) -> ProcessSurrogate:
    summary = summary_of(runs, cross)
    return ProcessSurrogate(**summary, processes=processes, cross=cross).with_moments()
