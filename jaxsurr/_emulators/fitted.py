"""The interface of an emulator that is fitted to runs. Indices rely on nothing else."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import call_in_numpy, xp
from jaxsurr._backend.compiling import Effort
from jaxsurr._backend.precision import in_precision_of
from jaxsurr._core.subsets import check_subset
from jaxsurr._core.subspace import ActiveSubspace, active_subspace
from jaxsurr._designs.sobol import fixed_points
from jaxsurr._emulators import moments
from jaxsurr._emulators.base import POOR_Q2, Component, Emulator
from jaxsurr._emulators.runs import MIN_RUNS, CrossFit, Provenance, Runs, suits_numpy
from jaxsurr._emulators.shares import SetShares, Shares, Variances
from jaxsurr._inputs.joint import JointLaw

T = TypeVar("T")


class FittedEmulator(Emulator):
    """A stand-in for a model, from `emulate`, `fit` or `sobol`.

    Call it on a point `(d,)` or on points `(n, d)`. It is a pytree, so `jit`, `vmap` and `grad`
    accept it.

    Attributes:
        inputs: The inputs that it was fitted for.
        q2: The share of each output's variance that it predicts on runs it has not seen, by
            five-fold cross-fitting in which every choice is made again.
        mean: The emulator's mean over the inputs.
        variance: The emulator's variance over the inputs.
        constant: Whether each output is constant up to rounding. Its `q2` is then NaN.
        heavy_tails: Whether much of each output's variance lies where no run has been.
        runs: The number of model runs, failed ones included.
        failed: How many of them gave NaN or infinity.
        failed_point: The first of those, or NaN.
    """

    inputs: JointLaw
    q2: Float[Array, "*output"]
    mean: Float[Array, "*output"]
    variance: Float[Array, "*output"]
    constant: Bool[Array, "*output"]
    heavy_tails: Bool[Array, "*output"]
    failed: Int[Array, ""]
    failed_point: Float[Array, " d"]
    runs: int = eqx.field(static=True)
    _provenance: Provenance = eqx.field(static=True)
    # Whether a plain call fits few runs in NumPy. That needs `_fit` to be written on `xp`.
    _fits_in_numpy: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def _fit(cls, runs: Runs, order: int) -> "FittedEmulator":
        """Fit the runs, with at most `order` inputs in an interaction."""

    @classmethod
    def _check(cls, inputs: JointLaw, order: int) -> None:
        """Refuse, before any run, what this kind cannot fit."""

    @abc.abstractmethod
    def _cross_fit(self) -> CrossFit:
        """The runs' results, and their residuals from the fits that did not see them."""

    @abc.abstractmethod
    def _standardised(self, x: Float[Array, "n d"], fit: Any) -> Float[Array, "n outputs"]:
        """Predictions in the units of `_cross_fit`: by fit 0, or by the fit without that fold."""

    @abc.abstractmethod
    def _cost(self) -> int:
        """About how many exponentials a prediction is worth, which sizes the quadrature."""

    def _uncertainty(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        """How large the error is likely to be at each point, relative to its mean."""
        return xp.ones((len(x), self.q2.size), x.dtype)

    def _closed_form(self) -> "tuple[ClosedFormEmulator | None, Any]":
        """An emulator like this one that has closed forms, if any; and whether it is this one."""
        return None, False

    def _with_control(self, x: Float[Array, "n d"], fit: Any) -> tuple[Array, Array]:
        """`_standardised`, of this emulator and of the one with closed forms."""
        values = self._standardised(x, fit)
        return values, values

    def _control_weight(self) -> Float[Array, " outputs"]:
        """How far quadrature should use that emulator as a control variate, from 0 to 1."""
        return xp.ones(self.q2.size)

    def _compute(self, function: Callable[..., T], *args: Any, effort: Effort = Effort.FULL) -> T:
        # These are static, and no program depends on them.
        bare = dataclasses.replace(self, runs=0, _provenance=self._provenance._replace(doubts=()))
        return Emulator._compute(bare, function, *args, effort=effort)

    def _compute_once(
        self, function: Callable[..., T], *args: Any, effort: Effort = Effort.FULL
    ) -> T:
        """`_compute` for work that is seldom repeated, and so is not worth compiling if small."""
        if suits_numpy(self.inputs, self.runs, (self, args)):
            return in_precision_of(self.q2.dtype, call_in_numpy, function, self, *args)
        return self._compute(function, *args, effort=effort)

    def _for_indices(self) -> "FittedEmulator":
        return self

    def _predict(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        cross = self._cross_fit()
        return self._standardised(x, 0) * cross.scale[None] + cross.centre[None]

    def _component(self, x: Float[Array, "n d"], chosen: Any) -> Float[Array, "n outputs"]:
        return moments.component(self._predict, self.mean.ravel(), self.inputs, x, chosen)

    def _with_moments(self) -> Self:
        """The emulator with its mean and variance, and any sign of heavy tails, by quadrature."""
        cross, shape = self._cross_fit(), self.q2.shape
        mean, variance, heavy = moments.moments(
            lambda x: self._standardised(x, 0), self.inputs, self.q2.size
        )
        return dataclasses.replace(
            self,
            mean=(cross.centre + cross.scale * mean).reshape(shape),
            variance=(cross.scale**2 * variance).reshape(shape),
            heavy_tails=self.heavy_tails | (heavy & (cross.scale > 0)).reshape(shape),
        )

    def _held_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The results of the runs that did not fail, and their cross-fitted predictions."""
        cross = jax.tree.map(
            np.asarray, self._compute_once(type(self)._cross_fit, effort=Effort.SMALL_ARRAYS)
        )
        both = np.stack([cross.values, cross.values - cross.residuals]).mT
        both = (cross.centre + cross.scale * both)[:, cross.folds > 0]
        observed, predicted = both.reshape(2, -1, *self.q2.shape)
        return observed, predicted

    def interval(self, x: Any, level: float = 0.95) -> Float[Array, "... 2"]:
        """A prediction interval, with a last axis (low, high).

        It is calibrated on the cross-fitted residuals to hold for `level` of the points drawn from
        the inputs, and is infinite if there are too few runs for that level. With a process, it is
        wider where the runs are sparse or the output is large.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, as in 0.95, not {level}.")
        return self._at_points(_interval, x, float(level))

    def component(self, subset: Sequence[int]) -> Callable[[ArrayLike], Array]:
        """The ANOVA component of a subset of independent inputs, given by 0-based positions.

        The function takes full points, `(d,)` or `(n, d)`. The mean and the components of all
        subsets add up to the emulator.
        """
        self.inputs.require("An ANOVA component", continuous=False)
        # As an array, so that subsets of one size share a compilation.
        return Component(self, np.array(check_subset(subset, self.inputs.dim), np.int32))

    def active_subspace(self) -> ActiveSubspace:
        """The eigenpairs of the emulator's mean outer product of gradients.

        Each input is measured in standard deviations. The mean is over 8,192 Sobol' points.
        """
        self.inputs.require("An active subspace", independent=False)
        return self._compute(_active_subspace)

    def _doubts_about_runs(self) -> tuple[str, ...]:
        return self._provenance.doubts

    def _doubts(self) -> Iterator[str]:
        yield from self._provenance.doubts
        constant, q2 = np.asarray(self.constant), np.asarray(self.q2)
        if self.runs - np.max(self.failed) < MIN_RUNS:
            yield f"Fewer than {MIN_RUNS} runs finished, which is too few for a fit."
            return
        if constant.all():
            yield "The output is constant, up to rounding: its indices are 0."
        elif constant.any():
            yield (
                f"{constant.sum()} of {constant.size} outputs are constant, up to rounding: their "
                "indices are 0."
            )
        poor = ~constant & ~(q2 >= POOR_Q2)
        if poor.any():
            where = f" for {poor.sum()} of {poor.size} outputs, at worst" if poor.size > 1 else ":"
            yield (
                f"The fit is poor{where} q2 = {q2[poor].min():.2f}. The model is noisy, or needs "
                "more runs or a higher order. Go by the intervals, not by the estimates."
            )
        if np.any(self.heavy_tails):
            yield (
                "The output has heavy tails: its variance lies mostly beyond the runs, and may be "
                "infinite. The indices rest on extrapolation; consider the output's logarithm."
            )


class ClosedFormEmulator(FittedEmulator):
    """An emulator whose indices, for independent inputs, need no quadrature."""

    @abc.abstractmethod
    def _shares(self) -> Shares:
        """The model's indices of single inputs and of pairs."""

    @abc.abstractmethod
    def _set_shares(self, sets: Bool[Array, "sets free"]) -> SetShares:
        """The model's indices of the sets of varying inputs that the rows mark."""

    @abc.abstractmethod
    def _variances(self, sets: Bool[Array, "sets free"] | None) -> Variances:
        """The exact variances of `_standardised(x, 0)` itself; of single inputs by default."""

    def _closed_form(self) -> "tuple[ClosedFormEmulator | None, Any]":
        if self.inputs.correlation is not None:
            return None, False
        return self, True


def summary_of(runs: Runs, cross: CrossFit) -> dict[str, Any]:
    """The fields of `FittedEmulator`. The moments are those of the runs, until `_with_moments`."""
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
        _provenance=Provenance(),
    )


def _interval(emulator: FittedEmulator, x: Array, level: float) -> Float[Array, "n outputs 2"]:
    cross, values = emulator._cross_fit(), emulator._predict(x)
    scores = xp.abs(cross.residuals) / cross.uncertainties
    error = _conformal_quantile(scores, cross.folds > 0, level)
    half = xp.where(cross.scale > 0, error * cross.scale, 0)[None] * emulator._uncertainty(x)
    half = half + 8 * xp.finfo(values.dtype).eps * xp.abs(values)  # the prediction's rounding
    return xp.stack([values - half, values + half], axis=-1)


def _active_subspace(emulator: FittedEmulator) -> ActiveSubspace:
    inputs, d = emulator.inputs, emulator.inputs.dim
    blocks = inputs.from_unit(fixed_points(8192, d)).reshape(-1, 64, d)
    jacobian = jax.jacrev if emulator.q2.size <= d else jax.jacfwd

    def outer(x: Array) -> Array:
        slopes = loops.vmap(jacobian(lambda x: emulator._predict(x[None])))(x).reshape(-1, d)
        slopes = slopes * inputs.std[None]
        return slopes.T @ slopes / len(x)

    return active_subspace(loops.each(outer, blocks).mean(axis=0))


def _conformal_quantile(
    scores: Float[Array, "outputs n"], good: Bool[Array, " n"], level: float
) -> Float[Array, " outputs"]:
    """The score that a new run stays within with probability `level`; infinite if none does."""
    ranked = xp.sort(xp.where(good[None], scores, xp.inf), axis=1)
    ranked = xp.pad(ranked, ((0, 0), (0, 1)), constant_values=xp.inf)
    rank = xp.ceil(level * (good.sum() + 1) - 1e-3)  # the 1e-3 undoes rounding at a whole number
    return ranked[:, rank.astype(int) - 1]
