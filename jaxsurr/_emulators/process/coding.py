"""What a process sees of the inputs and of the outputs.

An input gives one column, or one for each value of a category. Many outputs give their principal
components.

A skewed input is replaced by the shifted logarithm that makes its 5%, 50% and 95% quantiles evenly
spaced. That is exactly `log x` for a log-normal or a log-uniform input.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._emulators.process.tuning import TUNING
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


def smooth_columns(inputs: JointLaw) -> tuple[int, ...]:
    """The columns along which the model has a slope."""
    return tuple(np.flatnonzero(~np.isin(numbers(inputs), inputs.discrete)).tolist())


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


def encoded_slopes(inputs: JointLaw, coding: Coding, x: Float[Array, "n d"]) -> Array:
    """The slope of each column of `encode` along its own input."""
    return jax.jvp(lambda x: encode(inputs, coding, x), (x,), (xp.ones_like(x),))[1]


def _indicators(x: Float[Array, " n"], values: np.ndarray) -> Float[Array, "n columns"]:
    """Columns in which any two categories are at a distance of 2."""
    nearest = xp.argmin(xp.abs(x[:, None] - xp.asarray(values, x.dtype)[None]), axis=1)
    marks = (nearest[:, None] == np.arange(len(values))[None]).astype(x.dtype)
    if len(values) == 2:
        return 2 * marks[:, 1:] - 1
    return 2**0.5 * (marks - 1 / len(values))


def reduce_outputs(
    y: Float[Array, "n slots outputs"],
) -> tuple[Float[Array, "groups n slots q"], Float[Array, "groups q outputs"]]:
    """Groups of targets, and the loadings that give the outputs back. Rows not in use are 0.

    The outputs are standardised, so that each step of a series is served alike.
    """
    n, _, outputs = y.shape
    if outputs <= TUNING.separate_outputs:
        return xp.moveaxis(y, -1, 0)[..., None], xp.eye(outputs, dtype=y.dtype)[:, None]
    count = min(n, outputs, sum(TUNING.bands))
    axes, sizes = _principal_axes(stop_gradient(y[:, 0]), count)
    # Scores of variance 1 suit the warp's tuning. An axis of mere rounding gets zeros.
    live = sizes > 100 * xp.finfo(y.dtype).eps ** 0.75 * sizes[0]
    scores = y @ (axes * xp.where(live, 1 / sizes, 0)[:, None]).T
    loadings = axes * xp.where(live, sizes, 0)[:, None]
    # A change of the outputs that the axes do not span turns them, as far as the scores explain it.
    left = y[:, 0] - scores[:, 0] @ loadings
    loadings = loadings + stop_gradient(scores[:, 0]).T @ (left - stop_gradient(left)) / n

    starts = [start for start in np.cumsum((0, *TUNING.bands[:-1])) if start < count]
    ends = [*starts[1:], count]
    places = np.array(starts)[:, None] + np.arange(max(np.subtract(ends, starts)))[None]
    places = np.where(places < np.array(ends)[:, None], places, count)  # `count` is the padding
    scores = xp.pad(scores, ((0, 0), (0, 0), (0, 1)))[:, :, places]
    return xp.moveaxis(scores, 2, 0), xp.pad(loadings, ((0, 1), (0, 0)))[places]


def _principal_axes(y: Float[Array, "n outputs"], count: int) -> tuple[Array, Array]:
    """The leading axes as rows, and the root mean square along each."""
    n, outputs = y.shape
    if min(n, outputs) <= 8 * count:
        _, sizes, axes = xp.linalg.svd(y, full_matrices=False)
        return axes[:count], sizes[:count] / n**0.5
    # A randomised SVD (Halko, Martinsson and Tropp) costs time linear in both sizes.
    sketch = y @ xp.asarray(np.random.RandomState(0).standard_normal((outputs, 4 * count)), y.dtype)
    span = xp.linalg.qr(y @ xp.linalg.qr(y.T @ sketch)[0])[0]
    _, sizes, axes = xp.linalg.svd(span.T @ y, full_matrices=False)
    return axes[:count], sizes[:count] / n**0.5
