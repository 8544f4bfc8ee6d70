"""Signs in the runs that the indices mislead: no variance, a jump, noise or heavy tails."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._screening.sums import DerivativeSample, total

# The thresholds of the warnings. Shares are of the output's variance.
_LEAST_BOUND_SUM = 0.9  # 1 for a continuous model, less an allowance for sampling
_MISFIT_SHARE = 0.01  # a smaller main effect in the residual does no harm
_MISFIT_OVER_CHANCE = 16  # four standard errors, squared
_JUMP_SIZE = 0.1  # standard deviations that one step must change the output by
_STEEPEST = 100  # times the slope of a linear model; anything steeper counts as a jump
# Steps cross the jumps of a piecewise constant model at few points. If more than this share
# of the points, or than `_STEEPEST` steps would cover, have a slope, it is taken as real.
_SLOPED_SHARE = 0.25
_SLOPED_POINTS = 3  # allowed beyond that share, for chance among few points
_ROUGH_SHARE = 0.5  # of a step's mean squared change; pure noise gives 2
_ROUGH_BOUND = 100  # wide steps change any model much, so the bound must pass this too
_CONSTANT_RANGE = 16  # roundings within which an output is constant
_ZERO_SIZE = 64  # roundings within which an output may be a rounded 0
_ROUNDING_SHARE = 0.01  # rounding that adds less to a bound is not reported
_NOISE_ERRORS = 4  # standard errors by which the steps' changes must be correlated
_LONE_VALUE_SHARE = 0.3  # of the variance, carried by one point
_LONE_SLOPE_SHARE = 0.5  # of a bound, carried by one point
_LONE_SLOPE_BOUND = 0.05  # the tail of a smaller bound changes no conclusion
_TAIL_POINTS = 64  # among fewer points, one often carries such a share by chance

# The coefficients of the orthonormal Legendre polynomials of degrees 1 to 4, highest power first.
_LEGENDRE = (
    np.array(
        [
            [0, 0, 0, 35 / 8],
            [0, 0, 5 / 2, 0],
            [0, 3 / 2, 0, -30 / 8],
            [1, 0, -3 / 2, 0],
            [0, -1 / 2, 0, 3 / 8],
        ]
    )[:, None, None, :, None]
    * np.sqrt([3, 5, 7, 9])[:, None]
)


class SymptomStatistics(NamedTuple):
    """What one block shows of one output, in the output's units or their squares.

    The last three fields describe a few of its first points.
    """

    lowest: Float[Array, ""]
    highest: Float[Array, ""]
    mean: Float[Array, ""]
    peak: Float[Array, " d"]  # the largest term of each input's bound
    sloped: Float[Array, " d"]  # the share of points where each input's slope is not 0
    flat_lowest: Float[Array, ""]  # among the points where every slope is 0; infinite if none
    flat_highest: Float[Array, ""]
    ranks: Float[Array, "d kept"] | None  # scaled to (-1, 1)
    residual: Float[Array, " kept"] | None  # what the main effects leave of the output
    rises: Float[Array, "d kept"] | None  # the changes over one-sided steps from one point


class ScreeningFlags(NamedTuple):
    """The flags of `Screening`. `jump_at` marks the inputs in which a jump was found."""

    constant: Bool[Array, "..."]
    jump: Bool[Array, "..."]
    jump_at: Bool[Array, "... d"]
    noisy: Bool[Array, "..."]
    heavy_tails: Bool[Array, "..."]


def symptom_statistics(
    sample: DerivativeSample,
    squares: Float[Array, "d n"],
    residual: Float[Array, " n"] | None,
    rises: Float[Array, "d n"] | None,
    kept: int,
) -> SymptomStatistics:
    """Examine a block. Only the plug-in method has residuals, and only one layout has rises."""
    mean, ranks = sample.mean(sample.y), None
    y = sample.y
    if sample.mass is not None:
        y = jnp.where(sample.mass > 0, y, mean)
    if residual is not None:
        ranks, residual = (
            (2 * sample.rank[:, :kept].astype(float) + 1) / len(y) - 1,
            residual[:kept],
        )
    if rises is not None:
        rises = rises[:, :kept]
    has_slope = sample.derivatives[: len(sample.x)] != 0
    flat = ~has_slope.any(0)
    if sample.mass is not None:
        flat &= sample.mass > 0
    found = SymptomStatistics(
        lowest=y.min(),
        highest=y.max(),
        mean=mean,
        peak=squares.max(1),
        sloped=sample.mean(has_slope.astype(y.dtype)),
        flat_lowest=jnp.where(flat, y, jnp.inf).min(),
        flat_highest=jnp.where(flat, y, -jnp.inf).max(),
        ranks=ranks,
        residual=residual,
        rises=rises,
    )
    return jax.lax.stop_gradient(found)


def _misfit(blocks: SymptomStatistics, bias: Float[Array, " d"]) -> Array:
    """Whether the residual, which is in standard deviations, has a main effect of each input."""
    if blocks.residual is None or blocks.ranks is None:
        return jnp.zeros(len(bias), bool)
    t, left = blocks.ranks[:, :, None], blocks.residual[:, None, None]
    # The first four orthonormal Legendre polynomials, by Horner's rule.
    basis = functools.reduce(lambda sum, row: sum * t + jnp.asarray(row, t.dtype), _LEGENDRE, 0.0)
    explained = ((basis * left).mean((0, 3)) ** 2).sum(1)
    chance = 2 * total(left.ravel() ** 2) / left.size**2 + bias / len(left)
    return explained > jnp.maximum(_MISFIT_SHARE, _MISFIT_OVER_CHANCE * chance)


def _shared_noise(rises: Float[Array, "blocks d kept"]) -> Array:
    """Whether the changes over the steps from one point are correlated.

    Steps have random signs, so only noise in the run that they share can correlate them.
    """
    products = rises.sum(1) ** 2 - (rises**2).sum(1)
    products = products.ravel()
    return total(products) > _NOISE_ERRORS * jnp.sqrt(total(products**2)) + 1e-12


def _piecewise_constant(
    blocks: SymptomStatistics, relative_step: Float[Array, " d"], points: int, rounding: Array
) -> Array:
    """Whether nearly all slopes are 0, although the points without any slope differ in value.

    A step that crosses a jump gives a huge slope, which hides the jumps from the tests on the
    bounds and the residual. So slopes are counted here, whatever their size.
    """
    crossings = jnp.minimum(_SLOPED_SHARE, _STEEPEST * relative_step)
    seldom_sloped = blocks.sloped.mean(0) <= crossings + _SLOPED_POINTS / points
    return seldom_sloped.all() & (blocks.flat_highest.max() - blocks.flat_lowest.min() > rounding)


def find_symptoms(
    blocks: SymptomStatistics,
    variance: Float[Array, ""],
    bias: Float[Array, " d"],
    bounds: Float[Array, " d"],
    upper: Float[Array, " d"],
    relative_step: Float[Array, " d"],
    points: int,
    eps: float,
) -> ScreeningFlags:
    """The symptoms of one output, from the statistics of all blocks stacked on a leading axis.

    `bias` is the noise in the main effects, `bounds` are the bounds on the total indices, and
    `upper` the tops of their intervals. `relative_step` is each step over the root of the bound's
    weight (0 for exact derivatives), and `eps` the precision of the output.
    """
    low, high, mean = blocks.lowest.min(), blocks.highest.max(), blocks.mean.mean()
    size, peak = jnp.maximum(jnp.abs(low), jnp.abs(high)), blocks.peak.max(0) / variance
    if blocks.residual is not None:
        blocks = blocks._replace(residual=blocks.residual / jnp.sqrt(variance))

    # The bounds of a continuous model add up to at least 1, its residual has no main effects,
    # and no small step changes it by much.
    unexplained = upper.sum() < _LEAST_BOUND_SUM
    misfit = _misfit(blocks, bias / variance)
    largest_change = jnp.maximum(_JUMP_SIZE, _STEEPEST * relative_step)
    stepped_over = peak * relative_step**2 > largest_change**2
    roughest = jnp.maximum(_ROUGH_SHARE, _ROUGH_BOUND * relative_step**2)
    rough = (bounds * relative_step**2 > roughest).any()

    # Around 0 there is no size to compare rounding with; there it shows as pure roughness.
    rounding = _CONSTANT_RANGE * eps * size
    constant = high - low <= rounding
    constant |= (size <= _ZERO_SIZE * eps) & (rough | unexplained)
    harmless = _ROUNDING_SHARE * relative_step**2 * variance
    rounded = ((eps * size) ** 2 / 6 > harmless) & (relative_step > 0)
    noisy = rough | rounded.any()
    if blocks.rises is not None:
        noisy |= _shared_noise(blocks.rises / jnp.sqrt(variance))

    farthest = jnp.maximum(high - mean, mean - low)
    lone_value = farthest**2 > _LONE_VALUE_SHARE * points * variance
    lone_slope = (peak > _LONE_SLOPE_SHARE * points * bounds) & (bounds > _LONE_SLOPE_BOUND)
    jump_at = (misfit | stepped_over) & ~rough & ~constant
    stepwise = _piecewise_constant(blocks, relative_step, points, rounding)
    jump = jump_at.any() | ((unexplained | stepwise) & ~constant)
    heavy = (lone_value | lone_slope.any()) & (points >= _TAIL_POINTS) & ~constant & ~jump
    return ScreeningFlags(constant, jump, jump_at, noisy & ~constant, heavy)
