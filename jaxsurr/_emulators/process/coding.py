"""The columns that a process sees: one for each number, and one for each value of a category.

A skewed input is replaced by the shifted logarithm that makes its 5%, 50% and 95% quantiles evenly
spaced. That is exactly `log x` for a log-normal or a log-uniform input.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._inputs.joint import JointLaw

_SKEWED = 1.5  # the ratio of the two halves of the 90% range from which a logarithm is taken
_RANGE = 3.2  # that range in standard deviations: 3.1 for a uniform law, 3.3 for a normal one
_FAR = 4.0  # beyond this a column grows only as a logarithm, so that its bend cannot overflow


class Coding(NamedTuple):
    """The transform of each input that is a number."""

    sign: Float[Array, " numbers"]  # of the skew; 0 where no logarithm is taken
    origin: Float[Array, " numbers"]
    middle: Float[Array, " numbers"]  # the median's distance from the origin
    unit: Float[Array, " numbers"]


def numbers(inputs: JointLaw) -> np.ndarray:
    """The positions of the varying inputs that are not categories. Their columns come first."""
    return np.setdiff1d(inputs.free, inputs.unordered).astype(int)


def smooth_columns(inputs: JointLaw) -> np.ndarray:
    """The columns along which the model has a slope."""
    return np.flatnonzero(~np.isin(numbers(inputs), inputs.discrete))


def choose_coding(inputs: JointLaw) -> Coding:
    """The coding that suits the inputs' laws."""
    own = numbers(inputs)
    levels = np.repeat([[0.05], [0.5], [0.95]], inputs.dim, axis=1)
    low, median, high = inputs.quantile(levels)[:, own]
    below, above = median - low, high - median
    skewed = (above > _SKEWED * below) | (below > _SKEWED * above)
    skewed = skewed & ((below > 0) & (above > 0) & ~np.isin(own, inputs.discrete))
    below, above = xp.where(skewed, below, 1), xp.where(skewed, above, 2)
    near, far = xp.minimum(below, above), xp.maximum(below, above)
    sign = xp.sign(above - below)
    # The quantiles' distances from the origin grow by the factor far / near.
    nearest = near * (near / (far - near))
    origin = xp.where(sign > 0, low - nearest, high + nearest)
    spread = xp.where(np.isin(own, inputs.discrete), inputs.std[own], (high - low) / _RANGE)
    return Coding(
        sign=xp.where(skewed, sign, 0),
        origin=xp.where(skewed, origin, inputs.mean[own]),
        middle=nearest + near,
        unit=xp.where(skewed, 2 * xp.log(far / near) / _RANGE, spread),
    )


def encode(inputs: JointLaw, coding: Coding, x: Float[Array, "n d"]) -> Float[Array, "n columns"]:
    """The columns at some points, each with about mean 0 and variance 1."""
    sign, origin, middle, unit = (a[None] for a in coding)
    shifted = x[:, numbers(inputs)] - origin
    ratio = sign * shifted / middle
    # The logarithm goes on along its tangent, since the origin may lie inside the support.
    least = xp.exp(-_FAR * xp.where(sign == 0, 1, unit))
    logarithm = xp.log(xp.maximum(ratio, least)) + xp.minimum(ratio / least - 1, 0)
    t = xp.where(sign == 0, shifted, sign * logarithm) / unit
    beyond = xp.maximum(xp.abs(t) - _FAR, 0)
    columns = [t - xp.sign(t) * (beyond - xp.log1p(beyond))]
    for j in inputs.unordered:
        if j in inputs.free:
            columns.append(_indicators(x[:, j], inputs.levels(j)[0]))
    return xp.concatenate(columns, axis=1)


def _indicators(x: Float[Array, " n"], values: np.ndarray) -> Float[Array, "n columns"]:
    """Columns in which any two categories are at a distance of 2."""
    nearest = xp.argmin(xp.abs(x[:, None] - xp.asarray(values, x.dtype)[None]), axis=1)
    marks = (nearest[:, None] == np.arange(len(values))[None]).astype(x.dtype)
    if len(values) == 2:
        return 2 * marks[:, 1:] - 1
    return 2**0.5 * (marks - 1 / len(values))
