"""A process's hyperparameters, by name and as one vector, and their prior.

Loops carry the vector, since XLA compiles a few kernels for each array that a loop holds.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._emulators.process.tuning import TUNING

_WALL = 10  # the factor of the squared distance outside a parameter's range


class Hyperparameters(NamedTuple):
    """What the likelihood chooses."""

    log_scale: Float[Array, " columns"]
    bend: Float[Array, " columns"]  # a, in (exp(a t) - 1) / a
    projection: Float[Array, "columns rank"]
    smoothness: Float[Array, " 2"]  # the log odds of Matérn 3/2 and 5/2 against 9/2
    log_nugget: Float[Array, " 2"]  # the noise of values and of slopes, over the prior variance
    log_curvature: Float[Array, ""]  # of the output's warp
    # A projection `z`, with its offset added, gives the feature `gain * z / (1 + z^2)^squash`.
    offset: Float[Array, " rank"]
    gain: Float[Array, " rank"]
    squash: Float[Array, ""]  # 0 is linear, and 1/2 a sigmoid


def _shapes(columns: int, rank: int) -> list[tuple[int, ...]]:
    return [(columns,), (columns,), (columns, rank), (2,), (2,), (), (rank,), (rank,), ()]


def as_vector(hyper: Hyperparameters) -> Float[Array, "*batch p"]:
    """The hyperparameters end to end."""
    return xp.concatenate([a.reshape(*hyper.squash.shape, -1) for a in hyper], axis=-1)


def by_name(vector: Float[Array, "*batch p"], columns: int) -> Hyperparameters:
    """The reverse of `as_vector`."""
    *batch, size = vector.shape
    # Each projection has a weight for every column, an offset and a gain.
    rest = sum(map(math.prod, _shapes(columns, 0)))
    shapes = _shapes(columns, (size - rest) // (columns + 2))
    ends = itertools.accumulate(map(math.prod, shapes), initial=0)
    parts = [vector[..., start:end] for start, end in itertools.pairwise(ends)]
    return Hyperparameters(*(a.reshape((*batch, *s)) for a, s in zip(parts, shapes, strict=True)))


def filled(columns: int, **values: float | tuple[float, float]) -> Float[np.ndarray, " p"]:
    """A vector with these values in the places of the named hyperparameters, and 0 elsewhere."""
    shapes = _shapes(columns, min(columns, max(stage.rank for stage in TUNING.stages)))
    pairs = zip(Hyperparameters._fields, shapes, strict=True)
    return np.concatenate([np.full(shape, values.get(name, 0.0)).ravel() for name, shape in pairs])


@functools.lru_cache(maxsize=16)
def _prior_table(columns: int) -> Float[np.ndarray, "3 p"]:
    """The two ends of the range that each hyperparameter is drawn to, and how strongly."""
    ranges = TUNING.log_scale_range, TUNING.log_nugget_range, TUNING.log_curvature_range
    ends = [
        filled(columns, log_scale=a, log_nugget=b, log_curvature=c, smoothness=TUNING.smoothness)
        for a, b, c in zip(*ranges, strict=True)
    ]
    factors = filled(
        columns,
        log_scale=_WALL,
        bend=TUNING.bend_prior,
        projection=TUNING.projection_prior,
        smoothness=TUNING.smoothness_prior,
        log_nugget=_WALL,
        log_curvature=_WALL,
        offset=TUNING.offset_prior,
        gain=TUNING.gain_prior,
    )
    return np.array([*ends, factors])


def prior(vector: Float[Array, " p"], columns: int) -> tuple[Array, Float[Array, " p"]]:
    """Minus the log of the prior density, and its gradient.

    It grows as the squared distance from a range. For a Gaussian prior, that is a single point.
    """
    low, high, factors = _prior_table(columns).astype(vector.dtype)
    gaps = vector - xp.minimum(xp.maximum(vector, low), high)
    return (factors * gaps) @ gaps, 2 * factors * gaps
