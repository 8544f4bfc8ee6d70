"""The runs that an emulator is fitted to, and their division into folds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.precision import is_eager
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._core.checks import is_traced
from jaxsurr._evaluation.failures import find_failures, finite_rows
from jaxsurr._inputs.joint import JointLaw

FOLDS = 5  # each costs a fit; with five, a fold's fit still sees 80% of the runs
FitNumber = int | Int[Array, ""]  # 0 for the fit to all runs, and k for the fit without fold k
MIN_RUNS = 10  # two for each fold
# Up to these sizes, a fit with its indices takes less time in NumPy than XLA takes to compile it.
_NUMPY_RUNS, _NUMPY_INPUTS = 1024, 40


class Runs(NamedTuple):
    """Points with their results, failed runs included."""

    inputs: JointLaw
    x: Float[Array, "n d"]
    y: Float[Array, "n *output"]
    gradients: Float[Array, "n *output d"] | None
    folds: Int[Array, " n"]  # from 1; 0 for padding

    def flattened(self) -> tuple["Runs", Int[Array, ""], Float[Array, " d"]]:
        """The runs with one axis of outputs, and fold 0 where they failed.

        Also gives the number of failed runs, and the first failing point.
        """
        n, d = self.x.shape
        y = numbers = self.y.reshape(n, -1)
        gradients = self.gradients
        if gradients is not None:
            gradients = gradients.reshape(n, -1, d)
            numbers = xp.concatenate([y, self.inputs.narrow(gradients).reshape(n, -1)], axis=1)
        runs = Runs(self.inputs, self.x, y, gradients, self.folds * finite_rows(numbers))
        return runs, *find_failures(self.x, numbers)


class CrossFit(NamedTuple):
    """Standardised results, each beside what the fit without its fold makes of it."""

    centre: Float[Array, " outputs"]
    scale: Float[Array, " outputs"]  # 0 for a constant output; NaN if too few runs finished
    values: Float[Array, "outputs n"]
    residuals: Float[Array, "outputs n"]  # 0 at a failed run
    uncertainties: Float[Array, "outputs n"]  # that fit's `uncertainty` at the run
    folds: Int[Array, " n"]  # 0 for a failed run, and for padding
    scatter: Float[Array, " outputs"]  # the variance that the full fit treats as noise

    @property
    def finished(self) -> Float[Array, ""]:
        """The number of runs that did not fail, or 1."""
        return xp.maximum(xp.sum(self.folds > 0), 1).astype(self.values.dtype)

    @property
    def unexplained(self) -> Float[Array, " outputs"]:
        """The mean squared residual, which is `1 - q2`."""
        return xp.sum(self.residuals**2, axis=1) / self.finished


class Provenance(NamedTuple):
    """What is known of the runs besides their numbers."""

    doubts: tuple[str, ...] = ()  # warnings about the points
    margin: float = 0.0  # what those add to either side of every index's interval
    stochastic: bool = False  # whether the model takes a key, or repeats of a point differ
    deterministic: bool = False  # whether it is a JAX function without a key, and so has no noise


def suits_numpy(inputs: JointLaw, runs: int, arguments: object) -> bool:
    """Whether to work on the arguments in NumPy.

    That depends on sizes alone, and not on what has been compiled, so that a call always gives
    the same numbers.
    """
    return runs <= _NUMPY_RUNS and len(inputs.free) <= _NUMPY_INPUTS and is_eager(arguments)


def final_scale(
    y: Float[Array, "n outputs"], scale: Array, residuals: Array, good: Array
) -> Float[Array, " outputs"]:
    """The scale for `CrossFit`, from the raw results `y` and their standardised residuals."""
    # Around 0 there is no size to compare rounding with: there it is tiny, and fits nothing.
    tiny = xp.max(xp.where(good[:, None], xp.abs(y), 0), axis=0) <= 64 * xp.finfo(y.dtype).eps
    scale = xp.where(tiny & (xp.sum(residuals**2, axis=1) > 0.5 * good.sum()), 0, scale)
    return xp.where(good.sum() < MIN_RUNS, xp.nan, scale)


def assign_folds(x: Array | np.ndarray) -> Int[np.ndarray, " n"]:
    """Deal the runs out in a fixed shuffle. Repeats of a point, where known, stay together."""
    point = np.arange(len(x))
    if not is_traced(x):
        _, first, inverse = np.unique(np.asarray(x), True, True, axis=0)
        point = np.argsort(np.argsort(first))[inverse.ravel()]
    folds = 1 + np.random.RandomState(0).permutation(point.max() + 1) % FOLDS
    return folds[point].astype(np.int32)


def standardise_outputs(
    results: Float[Array, "n outputs"], good: Bool[Array, " n"]
) -> tuple[Float[Array, "outputs n"], Array, Array, Array]:
    """The standardised results; and each output's centre, scale and inverse scale.

    The last is 0 for an output that is only rounding. A fit is the same for any scale, which
    therefore has no derivative.
    """
    moving, used = xp.where(good[None], results.T, 0), good.astype(results.dtype)
    y = stop_gradient(moving)
    weights = used[None] / xp.maximum(used.sum(), 1)
    origin = y[:, xp.argmax(used), None]
    size = xp.max(xp.abs(y) * used[None], axis=1, keepdims=True)
    size = xp.where(size > 0, size, 1)
    shifted = (y - origin) / size * used[None]
    mean = xp.sum(shifted * weights, axis=1, keepdims=True)
    spread = xp.sqrt(xp.sum((shifted - mean) ** 2 * weights, axis=1, keepdims=True))
    varies = spread > 3 * xp.finfo(y.dtype).eps
    scale = xp.where(varies, spread * size, 0)
    centre = origin + mean * size + xp.sum((moving - y) * weights, axis=1, keepdims=True)
    inverse = xp.where(varies, 1 / scale, 0)
    return (moving - centre) * used[None] * inverse, centre[:, 0], scale[:, 0], inverse[:, 0]
