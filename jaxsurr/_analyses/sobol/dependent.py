"""A function's variances where a Gaussian copula joins the inputs.

A point `A` keeps the normal scores of a set, and has the others drawn again from their law given
those, with the randomness of a second point `B`. Call that `P`; it is a point of the joint law.
Then `E[f(A) (f(P) - f(B))]` is the variance of the mean given the set.
"""

import math

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import cholesky
from jaxsurr._emulators.shares import Variances
from jaxsurr._inputs.joint import JointLaw

_ALL_SUBSETS = 7  # up to this many inputs, Shapley effects sum over every subset
_ORDERS = 6  # with more, each replicate has this many random orders, and their reverses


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
    root = cholesky(correlation)
    first, second = first @ root.T, second @ root.T
    both = kept[:, :, None] & kept[:, None]
    within = xp.where(both, correlation[None], xp.eye(len(root), dtype=root.dtype)[None])
    regression = xp.linalg.solve(within, xp.where(kept[..., None], correlation[None], 0))
    drawn = xp.where(kept[:, None], first[None], second[None] + (first - second) @ regression)
    return inputs.from_scores(inputs.spread(xp.concatenate([first[None], second[None], drawn])))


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
