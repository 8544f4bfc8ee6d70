"""A function's variances where a Gaussian copula joins the inputs.

A point `A` keeps the values of a set, and has the others drawn again from their law given those,
with the randomness of a second point `B`. Call that `P`; it is a point of the joint law. Then
`E[f(A) (f(P) - f(B))]` is the variance of the mean given the set (Kucherenko and others, 2012).

The value of a discrete input tells only a range of its normal score. So the scores of the set are
first drawn again within their ranges, by Gibbs sampling.
"""

import math

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import cholesky, ndtr, ndtri, set_at, stop_gradient
from jaxsurr._emulators.shares import Variances
from jaxsurr._inputs.joint import JointLaw

_ALL_SUBSETS = 7  # up to this many inputs, Shapley effects sum over every subset
_ORDERS = 6  # with more, each replicate has this many random orders, and their reverses
# Passes of the Gibbs sampler. On up to six flags and integers with correlations of up to 0.99, the
# scores then shared under 0.003 of their variance with where they started.
_SWEEPS = 3


def shapley_sets(d: int, replicates: int) -> tuple[Bool[np.ndarray, "replicates k d"], np.ndarray]:
    """Sets of inputs, and weights of the same shape that sum their variances to Shapley's."""
    if d <= _ALL_SUBSETS:
        sets = (np.arange(1, 2**d)[:, None] >> np.arange(d)) % 2 == 1
        chance = np.array([0, *(1 / (d * math.comb(d - 1, k)) for k in range(d)), 0])
        sizes = sets.sum(axis=1, keepdims=True)
        weights = np.where(sets, chance[sizes], -chance[sizes + 1])
        return np.stack([sets] * replicates), np.stack([weights] * replicates)
    random = np.random.RandomState(0)
    places = np.argsort(random.random_sample((replicates, _ORDERS, 1, d)))
    places = np.concatenate([places, d - 1 - places], axis=1)
    step = np.arange(d)[:, None]
    weights = ((places == step) * 1.0 - (places == step + 1)) / (2 * _ORDERS)
    return (places <= step).reshape(replicates, -1, d), weights.reshape(replicates, -1, d)


def points(
    inputs: JointLaw,
    first: Float[Array, "n d"],
    second: Float[Array, "n d"],
    kept: Bool[Array, "k d"],
) -> Float[Array, "k+2 n d"]:
    """`A`, `B`, and `P` for each set, from independent normal scores of the varying inputs."""
    correlation = inputs.narrow(inputs.narrow(xp.asarray(inputs.correlation, first.dtype)).T)
    root, uniforms = cholesky(correlation), ndtr(second)
    first, second = first @ root.T, second @ root.T
    both = kept[:, :, None] & kept[:, None]
    within = xp.where(both, correlation[None], xp.eye(len(root), dtype=root.dtype)[None])
    regression = xp.linalg.solve(within, xp.where(kept[..., None], correlation[None], 0))
    given = first[None]
    if set(inputs.tied) & set(inputs.correlated):
        given = given + _moves_within_ranges(*stop_gradient((inputs, first, within, uniforms)))
    drawn = xp.where(kept[:, None], first[None], second[None] + (given - second[None]) @ regression)
    return inputs.from_scores(inputs.spread(xp.concatenate([first[None], second[None], drawn])))


def _moves_within_ranges(
    inputs: JointLaw,
    scores: Float[Array, "n d"],
    correlations: Float[Array, "k d d"],
    seeds: Float[Array, "n d"],
) -> Float[Array, "k n d"]:
    """For each matrix of correlations, moves to other normal scores that give the same values.

    Each step draws along one line, from the normal law cut off at the ranges' ends, and so keeps
    the scores' law. One input moves alone, and then with the others in tow: alone, strongly
    correlated scores would hardly move. `seeds` are uniform, and independent of the scores.
    """
    hidden = np.flatnonzero(np.isin(inputs.free, list(set(inputs.tied) & set(inputs.correlated))))
    count, dtype = len(hidden), scores.dtype
    ranges = inputs.scores_alike(inputs.spread(scores))
    # From here on the points are the last axis, along which operations are fastest.
    low, high, start = (a.T[hidden][None] for a in (*map(inputs.narrow, ranges), scores))
    whole = xp.linalg.inv(correlations)[:, :, hidden]
    precision = whole[:, hidden]
    lines = xp.broadcast_to(xp.eye(count, dtype=dtype)[None], precision.shape)
    if count > 1:  # for a single input, one step is an exact draw
        lines = xp.stack([xp.linalg.inv(precision), lines], axis=2).reshape(-1, 2 * count, count)
        lines = xp.tile(lines, (1, _SWEEPS, 1))
    # A narrow range would block the others' move, so its score takes a smaller part in it.
    parts = xp.clip(high - low, 1e-4, 1) ** 2
    # The fractions of sums of large multiples of the seeds are uniform, and uncorrelated.
    multiples = np.random.RandomState(0).randint(100, 1000, (lines.shape[1], seeds.shape[1]))
    uniforms = (xp.asarray(multiples, dtype)[:, None] * seeds[None]).sum(axis=-1) % 1

    def step(state: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple, None]:
        (z, pull), (line, u) = state, item  # `pull` is minus the gradient of the log density
        line = line[..., None] * parts
        pushed = precision @ line
        length = xp.sqrt(xp.sum(line * pushed, axis=1, keepdims=True))
        line, pushed = line / length, pushed / length
        moves = xp.abs(line) > 1e-6
        safe = xp.where(moves, line, 1)
        ends = xp.minimum(low - z, 0) / safe, xp.maximum(high - z, 0) / safe
        back = xp.where(moves, xp.minimum(*ends), -xp.inf).max(axis=1)
        forth = xp.where(moves, xp.maximum(*ends), xp.inf).min(axis=1)
        place = xp.sum(pull * line, axis=1)
        move = (_cut_normal(place + back, place + forth, u[None]) - place)[:, None]
        return (z + move * line, pull + move * pushed), None

    state = xp.broadcast_to(start, (len(whole), *start.shape[1:])), (scores @ whole).mT
    moved = loops.scan(step, state, (lines.swapaxes(0, 1), uniforms))[0][0]
    return set_at(
        xp.zeros((len(whole), *scores.shape), dtype), np.s_[..., hidden], (moved - start).mT
    )


def _cut_normal(low: Array, high: Array, u: Array) -> Array:
    """The quantile `u` of a standard normal that is kept between `low` and `high`."""
    sign = xp.where(low + high > 0, -1, 1).astype(low.dtype)  # the lower tail keeps its digits
    below = (1 - u) * ndtr(sign * low) + u * ndtr(sign * high)
    return xp.clip(sign * ndtri(xp.clip(below, 1e-30, 1 - 1e-7)), low, high)


def dependent_variances(
    values: Float[Array, "rows n outputs"], sets: int, weights: Float[Array, "k d"] | None
) -> Variances:
    """From the values at `A`, `B`, and `P` for the sets, their complements and `shapley_sets`."""
    at_a, at_b, at_p = values[:1], values[1:2], values[2:]
    # Both forms estimate the variance of the mean given a set. The first has no error for a set
    # that tells nothing, and the second none for one that tells all: each weighs as it is apt.
    whole = ((at_a - at_b) ** 2).mean(axis=1) / 2
    direct = ((at_a - (at_a + at_b).mean(axis=1, keepdims=True) / 2) * (at_p - at_b)).mean(axis=1)
    left = ((at_a - at_p) ** 2).mean(axis=1) / 2
    apt = xp.clip(left / (whole + xp.finfo(whole.dtype).tiny), 0, 1)
    closed = apt * direct + (1 - apt) * (whole - left)
    main, total = closed[:sets].T, left[sets : 2 * sets].T
    found = Variances(xp.broadcast_to(whole.T, main.shape), main, total)
    if weights is None:
        return found
    return found._replace(joint=closed[2 * sets :].T @ weights - main)
