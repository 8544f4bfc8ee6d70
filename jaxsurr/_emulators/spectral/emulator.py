"""The spectral emulator, as users see it."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsurr._checks import check_subset, is_traced
from jaxsurr._designs.sobol import sobol_points
from jaxsurr._emulators.base import POOR_Q2, Component, Emulator
from jaxsurr._emulators.spectral import predict
from jaxsurr._emulators.spectral.compiling import call_compiled
from jaxsurr._emulators.spectral.training import MIN_RUNS, Training
from jaxsurr._emulators.subspace import ActiveSubspace, active_subspace
from jaxsurr._evaluation.failures import failure_warnings
from jaxsurr._inputs.inputs import Inputs
from jaxsurr._storage import PathLike

if TYPE_CHECKING:
    from jaxsurr._indices.sobol_result import SobolIndices


class SpectralEmulator(Emulator):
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

    def __call__(self, x: ArrayLike) -> Float[Array, "..."]:
        """Predict at a point `(d,)` or at points `(n, d)`."""
        return self._compute(_predict, self._points(x), None)

    def interval(self, x: ArrayLike, level: float = 0.95) -> Float[Array, "... 2"]:
        """A prediction interval, with a last axis (low, high).

        Its half-width is the conformal quantile of the absolute cross-fitted residuals. It holds
        for `level` of the points drawn from the inputs, on average and not at each point, and is
        infinite if there are too few runs for that level.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, as in 0.95, not {level}.")
        return self._compute(_interval, self._points(x), float(level))

    def component(self, subset: Sequence[int]) -> Callable[[ArrayLike], Array]:
        """The ANOVA component of a subset of inputs, given by 0-based positions.

        The function takes full points, `(d,)` or `(n, d)`. The mean and the components of all
        subsets add up to the emulator.
        """
        chosen = np.isin(np.arange(self.inputs.dim), check_subset(subset, self.inputs.dim))
        return Component(self, chosen, _predict)

    def indices(self) -> "SobolIndices":
        """The Sobol' and Shapley indices of the model, with intervals, as from `sobol`."""
        from jaxsurr._indices.sobol_result import indices_of

        if self.q2.dtype == jnp.result_type(float):
            return call_compiled(indices_of, 0, self)
        return self._compute(indices_of)

    def active_subspace(self) -> ActiveSubspace:
        """The eigenpairs of the emulator's mean outer product of gradients.

        Each input is measured in standard deviations. The mean is over 8,192 Sobol' points.
        """
        return self._compute(_active_subspace)

    def save(self, path: PathLike) -> None:
        """Store the emulator with its inputs, for `jaxsurr.load`."""
        from jaxsurr._emulators.spectral.store import save

        save(self, path)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust the emulator, as sentences."""
        if is_traced(self):
            return ()
        found = list(failure_warnings(self))
        constant, q2 = np.asarray(self.constant), np.asarray(self.q2)
        poor = ~constant & ~(q2 >= POOR_Q2)
        if self.runs - np.max(self.failed) < MIN_RUNS:
            return (*found, f"Fewer than {MIN_RUNS} runs finished, which is too few for a fit.")
        if constant.all():
            found.append("The output is constant, up to rounding: its indices are 0.")
        elif constant.any():
            found.append(
                f"{constant.sum()} of {constant.size} outputs are constant, up to rounding: their "
                "indices are 0."
            )
        if poor.any():
            where = f" for {poor.sum()} of {poor.size} outputs, at worst" if poor.size > 1 else ":"
            found.append(
                f"The fit is poor{where} q2 = {q2[poor].min():.2f}. The model is noisy, or needs "
                "more runs or a higher order. Go by the intervals, not by the estimates."
            )
        if np.any(self.heavy_tails):
            found.append(
                "The output has heavy tails: its variance lies mostly beyond the runs, and may be "
                "infinite. The indices rest on extrapolation; consider the output's logarithm."
            )
        return tuple(found)

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.q2):
            return eqx.tree_pformat(self)
        q2 = np.asarray(self.q2)[~np.asarray(self.constant)]
        fit = f", q2 {'from ' * (q2.size > 1)}{q2.min():.6g}" if q2.size else ""
        title = f"Spectral emulator of {self.inputs.dim} inputs from {self.runs:,} runs{fit}"
        return "\n".join([title, *(f"Warning: {warning}" for warning in self.warnings)])

    def _held_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The results of the runs that did not fail, and their cross-fitted predictions."""
        training = jax.tree.map(np.asarray, self._training)
        both = np.stack([training.values, training.values - training.residuals]).mT
        both = (training.centre + training.scale * both)[:, training.folds > 0]
        observed, predicted = both.reshape(2, -1, *self.q2.shape)
        return observed, predicted


def assemble(
    inputs: Inputs, training: Training, shape: tuple[int, ...], failed: Array, failed_point: Array
) -> SpectralEmulator:
    """The emulator of a training, for outputs of the given shape."""
    full = predict.full_fits(training)
    scale, good = training.scale, training.folds > 0
    mean = training.centre + scale * full.coefficients[:, 0].ravel()
    variance, doubtful = (a.ravel() for a in jax.vmap(lambda f: (f.variance, f.tail_error))(full))
    # The outputs were standardised to a sample variance of 1.
    heavy = (scale > 0) & ((variance > 20) | (doubtful > 0.05 * variance))
    q2 = jnp.where(scale > 0, 1 - jnp.sum(training.residuals**2, axis=1) / good.sum(), jnp.nan)
    summary = (a.reshape(shape) for a in (q2, mean, scale**2 * variance, scale == 0, heavy))
    q2, mean, variance, constant, heavy = summary
    return SpectralEmulator(
        inputs, q2, mean, variance, constant, heavy, failed, failed_point, training, len(good)
    )


def _predict(emulator: SpectralEmulator, x: Array, subset: Array | None) -> Array:
    points = x.astype(float).reshape(-1, emulator.inputs.dim)
    values = predict.predict(emulator.inputs, emulator._training, points, subset)
    return values.reshape(*x.shape[:-1], *emulator.q2.shape)


def _interval(emulator: SpectralEmulator, x: Array, level: float) -> Array:
    training, values = emulator._training, _predict(emulator, x, None)
    good = training.folds > 0
    errors = jnp.where(good[None], jnp.abs(training.residuals), jnp.inf)
    errors = jnp.pad(jnp.sort(errors, axis=1), ((0, 0), (0, 1)), constant_values=jnp.inf)
    error = errors[:, jnp.ceil(level * (good.sum() + 1) - 1e-3).astype(int) - 1]
    half = jnp.where(training.scale > 0, error * training.scale, 0).reshape(emulator.q2.shape)
    half = jnp.broadcast_to(half, values.shape) + 8 * jnp.finfo(values.dtype).eps * jnp.abs(values)
    return jnp.stack([values - half, values + half], axis=-1)


def _active_subspace(emulator: SpectralEmulator) -> ActiveSubspace:
    inputs, d, outputs = emulator.inputs, emulator.inputs.dim, math.prod(emulator.q2.shape)
    blocks = inputs.quantile(sobol_points(jax.random.key(0), 8192, d)).reshape(-1, 64, d)
    jacobian = jax.jacrev if outputs <= d else jax.jacfwd

    def outer(x: Array) -> Array:
        slopes = jax.vmap(jacobian(lambda x: _predict(emulator, x, None)))(x).reshape(-1, d)
        slopes *= inputs._std[None]
        return slopes.T @ slopes / len(x)

    return active_subspace(jax.lax.map(outer, blocks).mean(axis=0))
