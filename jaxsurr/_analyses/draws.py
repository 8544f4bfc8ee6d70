"""What the analyses share: points, draws of the model's output, and the parts of an interval.

All values here are standardised, as in `FittedSurrogate.cross_fit`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import ndtr, ndtri, stop_gradient
from jaxsurr._backend.programs import averaging
from jaxsurr._designs.sobol import fixed_points
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.noise import noise_variance
from jaxsurr._emulators.runs import FOLDS, CrossFit
from jaxsurr._inputs.joint import JointLaw

# These two were chosen on the `TUNING` simulators of `benchmarks/simulator_models.py`. The first is
# the part of the held-out misfit that is taken as variance which the full fit lacks: the folds'
# fits are the worse, and much of their error is in variance that the fit has. The second scales
# the jackknife down, because leaving out a fold breaks up an even design.
_MISSING, _JACKKNIFE = 0.3, 0.6
# Leaving out a fold may empty a region, such as a rare pair of categories, that the full fit knows
# well. So an estimate, unlike its interval, counts at most this many times the other folds' error.
_OUT_OF_LINE = 4
_HELD_NUMBERS = 2**22  # coordinates and predictions, which bounds both memory and time


def missed_variance(cross: CrossFit, noise: Float[Array, " outputs"]) -> Float[Array, " outputs"]:
    """The variance that the full fit lacks, from the held-out error that is not noise."""
    in_fold = cross.folds[:, None] == np.arange(1, 1 + FOLDS, dtype=np.int32)[None]
    by_fold = cross.residuals**2 @ in_fold.astype(noise.dtype) / cross.finished
    others = (cross.unexplained - by_fold.max(axis=1)) * FOLDS / (FOLDS - 1)
    misfit = xp.maximum(xp.minimum(cross.unexplained, _OUT_OF_LINE * others) - noise, 0)
    # Where nearly nothing is explained, the residuals are the model's variance itself.
    return misfit * (_MISSING + (1 - _MISSING) * xp.minimum(misfit, 1))


def jackknife(folds: Float[Array, "folds ..."]) -> Array:
    """The variance of an estimate, from its values by the fits without each fold."""
    return _JACKKNIFE * (FOLDS - 1) * xp.var(stop_gradient(folds), axis=0)


def affordable(numbers_per_point: int, least: int, most: int) -> int:
    """How many points fit in memory: a power of two from `least` to `most`."""
    count = int(np.clip(_HELD_NUMBERS // numbers_per_point, least, most))
    return 2 ** (count.bit_length() - 1)


def by_each_fold(
    fit: FittedSurrogate, x: Float[Array, "... d"]
) -> Float[Array, "folds ... outputs"]:
    """The predictions of the fits that each lack a fold. Few large calls are the fastest."""
    rows = stop_gradient(x).reshape(-1, x.shape[-1])
    numbers = xp.arange(1, 1 + FOLDS, dtype=xp.int32)
    with averaging():
        found = loops.each(lambda number: stop_gradient(fit).standardised(rows, number), numbers)
    return found.reshape(FOLDS, *x.shape[:-1], -1)


def borrowed_residuals(
    cross: CrossFit, predicted: Float[Array, "n outputs"], chance: Float[Array, " n"]
) -> Float[Array, "n outputs"]:
    """For each prediction, the held-out residual of a run that was predicted about the same.

    So the scatter keeps its shape, and its growth with the output. `chance`, uniform on (0, 1),
    picks among the `2 sqrt(runs)` nearest runs.
    """
    width = xp.minimum(xp.ceil(2 * xp.sqrt(cross.finished)), cross.finished)

    def of_output(own: tuple[Array, Array, Array]) -> Array:
        values, residuals, predicted = own
        held_out = xp.where(cross.folds > 0, stop_gradient(values - residuals), xp.inf)
        order = xp.argsort(held_out)
        place = xp.searchsorted(held_out[order], stop_gradient(predicted)).astype(width.dtype)
        start = xp.clip(place - width // 2, 0, cross.finished - width)
        return residuals[order[(start + xp.floor(chance * width)).astype(xp.int32)]]

    return loops.each(of_output, (cross.values, cross.residuals, predicted.T)).T


def scatter_factors(fit: FittedSurrogate) -> Float[Array, "3 outputs"]:
    """Three factors for the `borrowed_residuals`, each of which gives a version of the output.

    The first is the best guess: the noise, and what the full fit is likely to miss. The second
    leaves the noise alone, and the third the whole residuals. An interval spans all three.
    """
    cross = fit.cross_fit()
    noise = noise_variance(cross, fit.provenance)
    best = noise + missed_variance(cross, noise)
    whole = xp.where(cross.unexplained > 0, cross.unexplained, 1)
    return stop_gradient(xp.sqrt(xp.stack([best, noise, whole]) / whole[None]))


def standardised_limit(fit: FittedSurrogate, limit: ArrayLike) -> Float[Array, " outputs"]:
    """A limit in the output's units, for all its entries or for each. It may be infinite."""
    cross = fit.cross_fit()
    limit = xp.broadcast_to(xp.asarray(limit, cross.scale.dtype), fit.q2.shape).ravel()
    is_open = xp.isinf(limit)  # kept out of the division, whose derivative it would spoil
    scale = xp.where(cross.scale == 0, 1, cross.scale)
    return xp.where(is_open, limit, (xp.where(is_open, 0, limit) - cross.centre) / scale)


def bounds(fit: FittedSurrogate) -> Float[Array, "2 outputs"]:
    """The standardised `output_bounds`."""
    return xp.stack([standardised_limit(fit, end) for end in fit.output_bounds])


class Grid(NamedTuple):
    """Values of each varying input, each for a slice of its probability.

    A discrete input has its own values, if they are few enough. Spare places repeat its last.
    """

    x: Float[Array, "free size"]
    starts: Float[np.ndarray, "free size"]  # the probability below each slice
    weights: Float[np.ndarray, "free size"]  # and within it


def slices(inputs: JointLaw, size: int) -> Float[np.ndarray, "free size"]:
    """The `weights` of a `Grid`: `size` equal ones, or more if an input has more categories."""
    size = max([size, *(len(inputs.levels(j)[0]) for j in inputs.unordered)])
    weights = np.full((inputs.dim, size), 1 / size)
    for j in inputs.discrete:
        if inputs.discrete_laws()[j].count() <= size:
            own = inputs.levels(j)[1]
            weights[j] = np.pad(own[own > 0], (0, size - int(np.count_nonzero(own))))
    return weights[np.array(inputs.free)]


def grid(inputs: JointLaw, size: int) -> Grid:
    """The middles of the `slices`."""
    weights = slices(inputs, size)
    starts = weights.cumsum(axis=1) - weights
    middles = np.maximum.accumulate(np.where(weights > 0, starts + weights / 2, 0), axis=1)
    x = inputs.narrow(inputs.quantile(inputs.spread(xp.asarray(middles.T, float), 0.5)))
    return Grid(x.T, starts, weights)


class Others(NamedTuple):
    """Fixed Sobol' points, which serve every value of an input, so that an idle one is flat."""

    inputs: JointLaw
    scores: Float[Array, "n d"]  # normal, with the inputs' correlations
    chance: Float[Array, " n"]  # one more coordinate, for `borrowed_residuals`

    def given(self, j: Array, level: Float[Array, "size n"]) -> Float[Array, "size n d"]:
        """Points of the law of the inputs, given that input `j` is at these quantile levels."""
        scores, inputs = self.scores, self.inputs
        if inputs.correlation is None:
            points = inputs.from_scores(scores)
            return xp.broadcast_to(points[None], (len(level), *points.shape))
        shift = ndtri(xp.clip(level, 1e-6, 1 - 1e-6)) - scores[:, j][None]
        along = xp.asarray(inputs.correlation, scores.dtype)[j]
        return inputs.from_scores(scores[None] + shift[..., None] * along[None, None])

    def own_levels(self, j: Array) -> Float[Array, " n"]:
        """Uniform numbers that are independent of what `given` keeps of the points."""
        return ndtr(self.scores[:, j])


def others(inputs: JointLaw, count: int) -> Others:
    """`count` fixed points of the joint law, for the inputs that an analysis averages over."""
    unit = fixed_points(count, len(inputs.free) + 1)
    scores = ndtri(inputs.spread(unit[:, :-1], 0.5))
    if inputs.correlation is not None:
        scores = scores @ xp.linalg.cholesky(xp.asarray(inputs.correlation, scores.dtype)).T
    return Others(inputs, scores, unit[:, -1])


def with_input(points: Float[Array, "size n d"], j: Array, values: Float[Array, " size"]) -> Array:
    """The points with input `j` at each of the values."""
    is_own = xp.arange(points.shape[-1], dtype=xp.int32) == j
    return xp.where(is_own[None, None], values[:, None, None], points)
