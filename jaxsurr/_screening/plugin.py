"""Plug-in estimators of main indices and of the bounds on total indices.

The main effect of input j is the integral of the mean of its derivative. In rank order that is a
cumulative sum, and its variance is the paper's sum over pairs of points, at a cost of O(n).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend.compiling import computed_once
from jaxsurr._derivatives.at_sample.integral import integrate
from jaxsurr._designs.net import running_sum, to_point_order, to_rank_order
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._screening.sums import (
    DerivativeSample,
    PartialVariances,
    VarianceEstimates,
    fixed_signs,
    total,
)

_WINDOW = 9  # neighbours in rank that make a local mean


class MainEffects(NamedTuple):
    """Main effects that are linear within each point's slice of the input."""

    values: Float[Array, "d n"]  # at the points, centred
    slopes: Float[Array, "d n"]  # in rank order, like the next two
    widths: Float[Array, "d n"]
    tops: Float[Array, "d n"]
    noise: Float[Array, " d"]  # what scatter among the slopes adds to the effect's variance


def _local_mean(values: Array) -> Array:
    """The moving average along each row."""
    n, window = values.shape[1], _WINDOW
    padded = jnp.pad(values, ((0, 0), (window // 2,) * 2))
    counts = np.convolve(np.ones(n), np.ones(window))[None, window // 2 :][:, :n]
    summed = sum((padded[:, k : k + n] for k in range(1, window)), padded[:, :n])
    return summed * (1 / counts).astype(values.dtype)


def _within_slice_errors(values: Array) -> Array:
    """Draws of the error from where each point falls in its slice, for values in rank order.

    A difference between neighbours has 14 times that error's variance, and about 3 times in a
    tail. The outermost difference is too small when the last point lies near its slice's inner
    edge, so it is raised to the second difference of the points before it.
    """
    n = values.shape[1]
    weights = np.full(n - 1, 1 / 14)
    weights[:2] = weights[-2:] = 1 / 2
    scaled = jnp.diff(values, axis=1) * np.sqrt(weights).astype(values.dtype)[None]
    if n >= 32:
        for end, (near, middle, far) in ((0, (1, 8, 15)), (n - 2, (-2, -9, -16))):
            bend = jnp.abs(values[:, near] - 2 * values[:, middle] + values[:, far])[:, None]
            short = (np.arange(n - 1) == end)[None] & (jnp.abs(scaled) < bend)
            scaled = jnp.where(short, jnp.copysign(bend, scaled), scaled)
    return jnp.pad(scaled * fixed_signs(n - 1).astype(values.dtype)[None], ((0, 0), (0, 1)))


def main_effects(sample: DerivativeSample, edges: Float[Array, "d n-1"]) -> MainEffects:
    """The first-order terms of equation (1), given the edges between the points' slices."""
    d, n = sample.x.shape
    gradient = sample.derivatives[:d]
    lines = integrate(gradient, sample.rank, edges, sample.mass)
    slopes, widths = lines.slopes, lines.widths
    # Fused with the lookup, the arithmetic on either side of it would take one number at a time.
    word = sample.rank[0, 0].astype(jnp.uint32)
    intercepts = computed_once(lambda: lines.intercepts, word)
    intercepts = computed_once(lambda: to_point_order(intercepts, sample.rank), word)
    values = intercepts + gradient * (sample.x - lines.middle)
    # Half the squared difference of neighbours estimates the scatter: this replaces each square on
    # the diagonal of the pair sum by a product of neighbours.
    u = np.arange(1, n)[None] / n
    kernel = np.sqrt(u * (1 - u) / 8).astype(slopes.dtype)
    noise = total((jnp.diff(slopes, axis=1) * (widths[:, 1:] + widths[:, :-1]) * kernel) ** 2)
    return MainEffects(sample.centre(values), slopes, widths, lines.tops, noise)


def _u_statistic(sample: DerivativeSample, inputs: JointLaw) -> Float[Array, " d"]:
    """Equation (18): the mean over all pairs of different points, by cumulative sums."""
    d, n = sample.x.shape
    u, density = inputs.cdf(sample.x.T).T, inputs.pdf(sample.x.T).T
    scaled = jnp.where(density > 0, sample.derivatives[:d] / density, 0)
    scaled = sample.weigh(scaled)
    below, above = (to_rank_order(scaled * part, sample.rank) for part in (u, 1 - u))
    return 2 * ((running_sum(below) - below) * above).sum(1) / (n * (n - 1))


def _corrected_pair_sum(sample: DerivativeSample, effects: MainEffects) -> Float[Array, " d"]:
    """Equation (18) with its diagonal, where a product of neighbours replaces each square.

    Without the diagonal the sum is biased low on Sobol' points, which are not independent.
    """
    return sample.mean(effects.values**2) - effects.noise


def _sum_of_rows(values: Float[Array, "d n"]) -> Float[Array, " n"]:
    """`values.sum(0)`. A few rows are added three times faster one by one than by XLA's sum."""
    if len(values) > 16:
        return values.sum(0)
    return sum(values[1:], values[0])


def _variance_terms(sample: DerivativeSample, effects: MainEffects) -> tuple[Array, Array, Array]:
    """The variance, each point's term in it, and each one's residual from the main effects' sum.

    Main effects are uncorrelated, so their covariance in the sample is pure error, and serves as a
    control variate. Its weight is the share of the variance that the main effects explain, which
    makes nearly additive models far more precise.
    """
    y, additive = sample.centre(sample.y), _sum_of_rows(effects.values)
    residual = y - additive
    variance, left = sample.mean(y**2), sample.mean(residual**2)
    trust = jnp.clip(1 - left / jnp.where(variance > 0, variance, 1), 0, 1)
    terms = y * y - trust * (additive**2 - (effects.values**2).sum(0))
    # The same as the terms' mean, which many blocks then need not compute.
    covariance = sample.mean(additive**2) - sample.mean(effects.values**2).sum()
    return variance - trust * covariance, terms, residual


def _influence(
    sample: DerivativeSample,
    effects: MainEffects,
    squares: Array,
    root_weight: Array,
    spread: Array,
    given: bool,
) -> PartialVariances:
    """Each point's influence function: its first-order effect on each of the sums."""
    d, rank, values = len(sample.x), sample.rank, effects.values
    order = to_rank_order(
        jnp.broadcast_to(jnp.arange(rank.shape[1], dtype=jnp.int32), rank.shape), rank
    )
    ordered, x, weight, terms = (
        to_point_order(a, order) for a in (values, sample.x, root_weight, squares)
    )
    leverage = (ordered - running_sum(ordered)) * effects.widths
    leverage += ordered * (x - effects.tops)
    if given:
        effect = 2 * sample.derivatives[:d] * to_point_order(leverage, rank) + values**2
        return PartialVariances(effect, squares, spread[None])
    # One point a slice integrates a function of one input but for its variation within slices.
    own = _within_slice_errors(ordered**2)
    effect = 2 * (effects.slopes - _local_mean(effects.slopes)) * leverage + own
    weight = jnp.maximum(weight / weight[:, rank.shape[1] // 2, None], 1e-15) ** 2
    smooth = _local_mean(terms / weight) * weight
    bound = terms - smooth + _within_slice_errors(smooth)
    variance = spread + (to_point_order(own, rank) - values**2).sum(0)
    return PartialVariances(
        to_point_order(effect, rank), to_point_order(bound, rank), variance[None]
    )


def plug_in(
    sample: DerivativeSample,
    inputs: JointLaw,
    effects: MainEffects,
    squares: Float[Array, "d n"],
    root_weight: Float[Array, "d n"],
    *,
    uncorrected: bool,
    given: bool,
) -> tuple[VarianceEstimates, Float[Array, " n"]]:
    """Equations (18) and (19), with each point's influence as `errors`; and the residuals.

    `squares` are the bound's terms. `uncorrected` asks for the paper's U-statistic and the plain
    variance; `given` says that the points are not a Latin net.
    """
    n = sample.y.shape[0]
    variance, spread, residual = _variance_terms(sample, effects)
    bound = sample.mean(squares)
    if uncorrected:
        effect, bias = _u_statistic(sample, inputs), 2 * bound / n
        spread = sample.centre(sample.y) ** 2
        variance = sample.mean(spread)
    else:
        # Sobol' points cancel part of this noise themselves, so the correction may overshoot.
        effect, bias = _corrected_pair_sum(sample, effects), effects.noise
    sums = PartialVariances(effect, bound, variance[None])
    influence = _influence(sample, effects, squares, root_weight, spread, given or uncorrected)
    return VarianceEstimates(sums, influence, bias), residual
