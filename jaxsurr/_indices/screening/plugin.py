"""Plug-in estimators of main indices and of the bounds on total indices.

The main effect of input j is the integral of the mean of its derivative. In rank order that is a
cumulative sum, and its variance is the paper's sum over pairs of points, at a cost of O(n).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurr._derivatives.integral import integrate
from jaxsurr._designs.net import running_sum, to_point_order, to_rank_order
from jaxsurr._indices.screening.sums import Sample, Sums, Tally, coin_flips
from jaxsurr._inputs.inputs import Inputs

_WINDOW = 9  # neighbours in rank that make a local mean


class Effects(NamedTuple):
    """Main effects that are linear within each point's slice of the input."""

    values: Float[Array, "d n"]  # at the points, centred
    slopes: Float[Array, "d n"]  # in rank order, like the next two
    widths: Float[Array, "d n"]
    tops: Float[Array, "d n"]
    noise: Float[Array, " d"]  # what scatter among the slopes adds to the effect's variance


def _neighbours(values: Array) -> Array:
    """The mean of the two neighbours in each row."""
    padded = jnp.concatenate([values[:, 1:2], values, values[:, -2:-1]], axis=1)
    return (padded[:, 2:] + padded[:, :-2]) / 2


def _local_mean(values: Array) -> Array:
    n = values.shape[1]
    padded = jnp.pad(values, ((0, 0), (_WINDOW // 2,) * 2), mode="edge")
    return sum((padded[:, k : k + n] for k in range(1, _WINDOW)), padded[:, :n]) / _WINDOW


def _jitter(values: Array) -> Array:
    """Stand-ins for how a function of one input varies as each point moves within its slice.

    A difference between neighbours has 14 times that variance. In a tail it has about 3 times.
    """
    n = values.shape[1]
    place = jnp.arange(n - 1)
    weights = jnp.where((place < 2) | (place >= n - 3), 0.5, 1 / 14).astype(values.dtype)
    scaled = jnp.diff(values, axis=1) * (jnp.sqrt(weights) * coin_flips(n - 1))[None]
    return jnp.pad(scaled, ((0, 0), (0, 1)))


def main_effects(sample: Sample, edges: Float[Array, "d n-1"]) -> Effects:
    """Integrate the gradient, given the edges between the points' slices."""
    d, n = sample.x.shape
    gradient = sample.derivatives[:d]
    lines = integrate(gradient, sample.rank, edges, sample.mass)
    slopes, widths = lines.slopes, lines.widths
    values = to_point_order(lines.intercepts, sample.rank) + gradient * (sample.x - lines.middle)
    u = (jnp.arange(n, dtype=float)[None] + 0.5) / n
    noise = (u * (1 - u) * (widths * slopes) * (widths * (slopes - _neighbours(slopes)))).sum(1)
    return Effects(sample.centre(values), slopes, widths, lines.tops, noise)


def _u_statistic(sample: Sample, inputs: Inputs) -> Float[Array, " d"]:
    """The paper's mean over all pairs of different points."""
    d, n = sample.x.shape
    u, density = inputs.cdf(sample.x.T).T, inputs.pdf(sample.x.T).T
    scaled = jnp.where(density > 0, sample.derivatives[:d] / density, 0)
    scaled = scaled if sample.mass is None else scaled * sample.mass[None]
    below, above = (to_rank_order(scaled * part, sample.rank) for part in (u, 1 - u))
    return 2 * ((running_sum(below) - below) * above).sum(1) / (n * (n - 1))


def _spread(sample: Sample, effects: Effects) -> tuple[Array, Array]:
    """Each point's term in the variance, and its residual from the sum of the main effects.

    Main effects are uncorrelated, so their covariance in the sample is error. It is taken off in
    the measure that they explain the output, which makes nearly additive models far more precise.
    """
    y, additive = sample.centre(sample.y), effects.values.sum(0)
    residual = y - additive
    total = sample.mean(y * y)
    trust = jnp.clip(1 - sample.mean(residual**2) / jnp.where(total > 0, total, 1), 0, 1)
    return y * y - trust * (additive**2 - (effects.values**2).sum(0)), residual


def _influence(
    sample: Sample, effects: Effects, squares: Array, root_weight: Array, spread: Array, given: bool
) -> Sums:
    """Each point's influence on the sums, to first order."""
    d, rank, values = len(sample.x), sample.rank, effects.values
    ordered = to_rank_order(values, rank)
    leverage = (ordered - running_sum(ordered)) * effects.widths
    leverage += ordered * (to_rank_order(sample.x, rank) - effects.tops)
    if given:
        effect = 2 * sample.derivatives[:d] * to_point_order(leverage, rank) + values**2
        return Sums(effect, squares, spread[None])
    # One point a slice integrates a function of one input but for its variation within slices.
    own = _jitter(ordered**2)
    effect = 2 * (effects.slopes - _local_mean(effects.slopes)) * leverage + own
    weight, squares = to_rank_order(root_weight, rank), to_rank_order(squares, rank)
    weight = jnp.maximum(weight / weight.max(1, keepdims=True), 1e-15) ** 2
    smooth = _local_mean(squares / weight) * weight
    bound = squares - smooth + _jitter(smooth)
    variance = spread + (to_point_order(own, rank) - values**2).sum(0)
    return Sums(to_point_order(effect, rank), to_point_order(bound, rank), variance[None])


def plug_in(
    sample: Sample,
    inputs: Inputs,
    effects: Effects,
    squares: Float[Array, "d n"],
    root_weight: Float[Array, "d n"],
    *,
    literal: bool,
    given: bool,
) -> tuple[Tally, Float[Array, " n"]]:
    """The sums for single inputs, with each point's influence as `errors`, and the residuals.

    `squares` are the bound's terms. `literal` asks for the paper's U-statistic and the plain
    variance; `given` says that the points are not a Latin net.
    """
    n = sample.y.shape[0]
    spread, residual = _spread(sample, effects)
    bound = sample.mean(squares)
    if literal:
        effect, slack = _u_statistic(sample, inputs), 2 * bound / n
        spread = sample.centre(sample.y) ** 2
    else:
        # Sobol' points cancel part of this noise themselves, so the correction may overshoot.
        effect, slack = sample.mean(effects.values**2) - effects.noise, jnp.abs(effects.noise)
    sums = Sums(effect, bound, sample.mean(spread)[None])
    influence = _influence(sample, effects, squares, root_weight, spread, given or literal)
    return Tally(sums, influence, slack), residual
