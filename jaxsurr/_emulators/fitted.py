"""`FittedSurrogate`: the one interface through which analyses see an emulator."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import call_in_numpy, xp
from jaxsurr._backend.compiling import Effort
from jaxsurr._backend.precision import in_precision_of
from jaxsurr._core.diagnostics import constant_notes
from jaxsurr._core.subsets import check_subset
from jaxsurr._core.subspace import ActiveSubspace, active_subspace
from jaxsurr._designs.sobol import fixed_points
from jaxsurr._emulators import moments
from jaxsurr._emulators.base import POOR_Q2, Surrogate
from jaxsurr._emulators.bounds import UNBOUNDED, Range
from jaxsurr._emulators.runs import MIN_RUNS, CrossFit, FitNumber, Provenance, Runs, suits_numpy
from jaxsurr._emulators.shares import SetShares, Shares, Variances
from jaxsurr._emulators.suspects import OPENING
from jaxsurr._inputs.joint import JointLaw

T = TypeVar("T")


class FittedSurrogate(Surrogate):
    """A surrogate that was fitted to runs, and five more times without a fifth of them.

    An analysis works with `inputs`, `provenance`, the runs' results and held-out residuals
    (`cross_fit`), the predictions of each fit (`standardised`) and their `uncertainty`. It calls
    its own function through `compute_once`.
    """

    heavy_tails: Bool[Array, "*output"]
    provenance: Provenance = eqx.field(static=True)
    # What `predict` and `interval` are clipped to. `standardised` is not, nor are the indices.
    output_bounds: Range = eqx.field(static=True, default=UNBOUNDED, kw_only=True)
    # Whether a plain call fits few runs in NumPy. That needs `fit` to be written on `xp`.
    fits_in_numpy: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def fit(cls, runs: Runs, order: int) -> "FittedSurrogate":
        """Fit the runs, with at most `order` inputs in an interaction."""

    @classmethod
    def check(cls, inputs: JointLaw, order: int) -> None:
        """Refuse, before any run, what this kind cannot fit."""

    @abc.abstractmethod
    def cross_fit(self) -> CrossFit:
        """The runs' results, and their residuals from the fits that did not see them."""

    @abc.abstractmethod
    def standardised(self, x: Float[Array, "n d"], fit: FitNumber) -> Float[Array, "n outputs"]:
        """Predictions in the units of `cross_fit`: by fit 0, or by the fit without that fold."""

    @abc.abstractmethod
    def cost(self) -> int:
        """About how many exponentials a prediction is worth, which sizes the quadrature."""

    def uncertainty(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        """How large the error is likely to be at each point, relative to its mean."""
        return xp.ones((len(x), self.q2.size), x.dtype)

    def closed_form(self) -> "tuple[ClosedFormSurrogate | None, bool | Array]":
        """A part of this surrogate whose indices have closed forms, or `None`.

        The flag says whether that part is the whole surrogate. If not, quadrature uses the part as
        a control variate.
        """
        return None, False

    def with_control(self, x: Float[Array, "n d"], fit: FitNumber) -> tuple[Array, Array]:
        """The `standardised` predictions of this surrogate, and of its `closed_form`."""
        values = self.standardised(x, fit)
        return values, values

    def control_weight(self) -> Float[Array, " outputs"]:
        """How far quadrature should use the `closed_form` as a control variate, from 0 to 1."""
        return xp.ones(self.q2.size)

    def compute(self, function: Callable[..., T], *args: object, effort: Effort = Effort.FULL) -> T:
        # These are static, and no program depends on them.
        bare = dataclasses.replace(self, runs=0, provenance=self.provenance._replace(doubts=()))
        return Surrogate.compute(bare, function, *args, effort=effort)

    def compute_once(
        self, function: Callable[..., T], *args: object, effort: Effort = Effort.FULL
    ) -> T:
        """`compute` for work that is seldom repeated, and so is not worth compiling if small."""
        if suits_numpy(self.inputs, self.runs, (self, args)):
            return in_precision_of(self.q2.dtype, call_in_numpy, function, self, *args)
        return self.compute(function, *args, effort=effort)

    def predict(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        return self.within_bounds(self._unbounded(x))

    def within_bounds(self, values: Array) -> Array:
        """Values in the output's units, clipped to `output_bounds`."""
        if self.output_bounds == UNBOUNDED:
            return values
        return xp.clip(values, *self.output_bounds)

    def _unbounded(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        cross = self.cross_fit()
        return self.standardised(x, 0) * cross.scale[None] + cross.centre[None]

    def component(self, x: Float[Array, "n d"], chosen: Array) -> Float[Array, "n outputs"]:
        return moments.component(self._unbounded, self.mean.ravel(), self.inputs, x, chosen)

    def with_moments(self) -> Self:
        """The emulator with its mean and variance, and any sign of heavy tails, by quadrature."""
        cross, shape = self.cross_fit(), self.q2.shape
        mean, variance, heavy = moments.moments(
            lambda x: self.standardised(x, 0), self.inputs, self.q2.size
        )
        return dataclasses.replace(
            self,
            mean=(cross.centre + cross.scale * mean).reshape(shape),
            variance=(cross.scale**2 * variance).reshape(shape),
            heavy_tails=self.heavy_tails | (heavy & (cross.scale > 0)).reshape(shape),
        )

    def held_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The results of the runs that did not fail, and their cross-fitted predictions."""
        cross = jax.tree.map(
            np.asarray, self.compute_once(type(self).cross_fit, effort=Effort.SMALL_ARRAYS)
        )
        both = np.stack([cross.values, cross.values - cross.residuals]).mT
        both = (cross.centre + cross.scale * both)[:, cross.folds > 0]
        observed, predicted = both.reshape(2, -1, *self.q2.shape)
        return observed, np.clip(predicted, *self.output_bounds)

    def interval(self, x: Float[Array, "n d"], level: float) -> Float[Array, "n outputs 2"]:
        """Cross-conformal prediction intervals, from the residuals over their `uncertainty`."""
        cross, values = self.cross_fit(), self._unbounded(x)
        scores = xp.abs(cross.residuals) / cross.uncertainties
        error = _conformal_quantile(scores, cross.folds > 0, level)
        half = xp.where(cross.scale > 0, error * cross.scale, 0)[None] * self.uncertainty(x)
        half = half + 8 * xp.finfo(values.dtype).eps * xp.abs(values)  # the prediction's rounding
        return self.within_bounds(xp.stack([values - half, values + half], axis=-1))

    def choose_component(self, subset: Sequence[int], kind: str) -> np.ndarray:
        if kind != "interaction":
            raise ValueError(f"Components of kind={kind!r} are for method='kernel'.")
        self.inputs.require("An ANOVA component", continuous=False)
        # As an array, so that subsets of one size share a compilation.
        return np.array(check_subset(subset, self.inputs.dim), np.int32)

    def active_subspace(self) -> ActiveSubspace:
        """Constantine's active subspace, with each input measured in standard deviations."""
        inputs, d = self.inputs, self.inputs.dim
        blocks = inputs.from_unit(fixed_points(8192, d)).reshape(-1, 64, d)
        jacobian = jax.jacrev if self.q2.size <= d else jax.jacfwd

        def outer(x: Array) -> Array:
            slopes = loops.vmap(jacobian(lambda x: self.predict(x[None])))(x).reshape(-1, d)
            slopes = slopes * inputs.std[None]
            return slopes.T @ slopes / len(x)

        return active_subspace(loops.each(outer, blocks).mean(axis=0))

    def _doubts_about_runs(self) -> tuple[str, ...]:
        return tuple(doubt for doubt in self.provenance.doubts if not doubt.startswith(OPENING))

    def _doubts(self) -> Iterator[str]:
        yield from self.provenance.doubts
        constant, q2 = np.asarray(self.constant), np.asarray(self.q2)
        if self.runs - np.max(self.failed) < MIN_RUNS:
            yield f"Fewer than {MIN_RUNS} runs finished, which is too few for a fit."
            return
        yield from constant_notes(constant)
        poor = ~constant & ~(q2 >= POOR_Q2)
        if poor.any():
            where = f" for {poor.sum()} of {poor.size} outputs, at worst" if poor.size > 1 else ":"
            yield (
                f"The fit is poor{where} q2 = {q2[poor].min():.2f}. The model is noisy or rough, "
                "or needs more runs. Go by the intervals, not by the estimates."
            )
        if np.any(self.heavy_tails):
            yield (
                "The output has heavy tails: its variance lies mostly beyond the runs, and may be "
                "infinite. The indices rest on extrapolation; consider the output's logarithm."
            )


class ClosedFormSurrogate(FittedSurrogate):
    """An emulator whose indices, for independent inputs, need no quadrature."""

    @abc.abstractmethod
    def shares(self) -> Shares:
        """The model's indices of single inputs and of pairs."""

    @abc.abstractmethod
    def set_shares(self, sets: Bool[Array, "sets free"]) -> SetShares:
        """The model's indices of the sets of varying inputs that the rows mark."""

    @abc.abstractmethod
    def variances(self, sets: Bool[Array, "sets free"] | None) -> Variances:
        """The exact variances of `standardised(x, 0)` itself; of single inputs by default."""

    def closed_form(self) -> "tuple[ClosedFormSurrogate | None, bool | Array]":
        if self.inputs.correlation is not None:
            return None, False
        return self, True


def summary_of(runs: Runs, cross: CrossFit) -> dict[str, Any]:
    """The fields of `FittedSurrogate`. The moments are those of the runs, until `with_moments`."""
    shape, (_, failed, failed_point) = runs.y.shape[1:], runs.flattened()
    q2 = xp.where(cross.scale > 0, 1 - cross.unexplained, xp.nan)
    return dict(
        inputs=runs.inputs,
        q2=q2.reshape(shape),
        mean=cross.centre.reshape(shape),
        variance=(cross.scale**2).reshape(shape),
        constant=(cross.scale == 0).reshape(shape),
        heavy_tails=xp.zeros(shape, bool),
        failed=failed,
        failed_point=failed_point,
        runs=len(runs.x),
        provenance=Provenance(),
    )


def _conformal_quantile(
    scores: Float[Array, "outputs n"], good: Bool[Array, " n"], level: float
) -> Float[Array, " outputs"]:
    """The score that a new run stays within with probability `level`; infinite if none does."""
    ranked = xp.sort(xp.where(good[None], scores, xp.inf), axis=1)
    ranked = xp.pad(ranked, ((0, 0), (0, 1)), constant_values=xp.inf)
    rank = xp.ceil(level * (good.sum() + 1) - 1e-3)  # the 1e-3 undoes rounding at a whole number
    return ranked[:, rank.astype(int) - 1]
