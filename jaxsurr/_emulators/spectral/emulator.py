"""The spectral emulator, as users see it."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._core.compiling import call_compiled
from jaxsurr._core.container import Stored
from jaxsurr._emulators.base import FittedEmulator, conformal_quantile
from jaxsurr._emulators.runs import Runs
from jaxsurr._emulators.shares import SetShares, Shares
from jaxsurr._emulators.spectral import format, predict, shares
from jaxsurr._emulators.spectral.training import Training, train
from jaxsurr._emulators.spectral.tuning import TUNING
from jaxsurr._inputs.inputs import Inputs


class SpectralEmulator(FittedEmulator):
    """A sparse expansion of a model, from `emulate`, `fit` or `sobol`.

    Call it on a point `(d,)` or on points `(n, d)`. It is a pytree, so `jit`, `vmap` and `grad`
    accept it.

    Attributes:
        inputs: The inputs that it was fitted for.
        q2: The share of each output's variance that it predicts on runs it has not seen, by
            five-fold cross-fitting in which the bases and the terms are chosen again.
        mean: The emulator's exact mean over the inputs.
        variance: The emulator's exact variance over the inputs.
        constant: Whether each output is constant up to rounding. Its `q2` is then NaN.
        heavy_tails: Whether much of each output's variance lies where no run has been.
        runs: The number of model runs, failed ones included.
        failed: How many of them gave NaN or infinity.
        failed_point: The first of those, or NaN.
    """

    _kind: ClassVar[str] = "spectral"
    _version: ClassVar[int] = format.VERSION

    inputs: Inputs
    q2: Float[Array, "*output"]
    mean: Float[Array, "*output"]
    variance: Float[Array, "*output"]
    constant: Bool[Array, "*output"]
    heavy_tails: Bool[Array, "*output"]
    failed: Int[Array, ""]
    failed_point: Float[Array, " d"]
    _training: Training
    runs: int = eqx.field(static=True)

    @classmethod
    def _fit(cls, runs: Runs, order: int) -> "SpectralEmulator":
        return call_compiled(_fit, runs, order, effort=1)

    def _predict(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        return predict.predict(self.inputs, self._training, x, None)

    def _component(self, x: Float[Array, "n d"], chosen: Array) -> Float[Array, "n outputs"]:
        return predict.predict(self.inputs, self._training, x, chosen)

    def _interval(self, x: Float[Array, "n d"], level: float) -> Float[Array, "n outputs 2"]:
        training, values = self._training, self._predict(x)
        error = conformal_quantile(jnp.abs(training.residuals), training.folds > 0, level)
        half = jnp.where(training.scale > 0, error * training.scale, 0)[None]
        half += 8 * jnp.finfo(values.dtype).eps * jnp.abs(values)  # the prediction's rounding
        return jnp.stack([values - half, values + half], axis=-1)

    def _shares(self) -> Shares:
        return shares.all_shares(self._training)

    def _set_shares(self, sets: Bool[Array, "sets free"]) -> SetShares:
        return shares.set_shares(self._training, sets)

    def _to_file(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return format.to_file(self)

    @classmethod
    def _from_file(cls, stored: Stored) -> Self:
        return cls(**format.from_file(stored))

    def _held_out(self) -> tuple[np.ndarray, np.ndarray]:
        training = jax.tree.map(np.asarray, self._training)
        both = np.stack([training.values, training.values - training.residuals]).mT
        both = (training.centre + training.scale * both)[:, training.folds > 0]
        observed, predicted = both.reshape(2, -1, *self.q2.shape)
        return observed, predicted


def _fit(runs: Runs, order: int) -> SpectralEmulator:
    inputs, shape = runs.inputs, runs.y.shape[1:]
    flat, failed, failed_point = runs.flattened()
    training = train(*flat, order)
    full = predict.full_fits(training)
    scale, good = training.scale, training.folds > 0
    mean = training.centre + scale * full.coefficients[:, 0].ravel()
    variance, doubtful = (a.ravel() for a in jax.vmap(lambda f: (f.variance, f.tail_error))(full))
    # The outputs were standardised to a sample variance of 1.
    beyond_runs = variance > TUNING.heavy_variance_ratio
    heavy = (scale > 0) & (beyond_runs | (doubtful > TUNING.heavy_tail_share * variance))
    q2 = jnp.where(scale > 0, 1 - jnp.sum(training.residuals**2, axis=1) / good.sum(), jnp.nan)
    summary = (a.reshape(shape) for a in (q2, mean, scale**2 * variance, scale == 0, heavy))
    q2, mean, variance, constant, heavy = summary
    return SpectralEmulator(
        inputs=inputs,
        q2=q2,
        mean=mean,
        variance=variance,
        constant=constant,
        heavy_tails=heavy,
        failed=failed,
        failed_point=failed_point,
        _training=training,
        runs=len(good),
    )
