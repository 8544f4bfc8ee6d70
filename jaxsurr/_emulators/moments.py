"""The mean, the variance and the ANOVA components of any emulator, by quadrature."""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._designs.sobol import fixed_points
from jaxsurr._inputs.joint import JointLaw

Function = Callable[[Float[Array, "n d"]], Float[Array, "n outputs"]]
_POINTS, _INNER_POINTS = 2**14, 2**11
_HELD_NUMBERS = 2**22  # predictions in memory at once
_HEAVY = 20  # a variance this many times the runs' own rests on extrapolation


def joint_points(inputs: JointLaw, count: int) -> Float[Array, "count d"]:
    """Fixed Sobol' points of the inputs' joint law."""
    unit = fixed_points(count, len(inputs.free))
    return inputs.from_unit(inputs.spread(unit, 0.5))


def _in_blocks(points: Float[Array, "n d"], outputs: int) -> Float[Array, "blocks size d"]:
    size = 2 ** max(0, (_HELD_NUMBERS // outputs).bit_length() - 1)
    return points.reshape(-1, min(size, len(points)), points.shape[1])


def moments(
    standardised: Function, inputs: JointLaw, outputs: int
) -> tuple[Float[Array, " outputs"], Float[Array, " outputs"], Bool[Array, " outputs"]]:
    """The mean and variance of a function whose runs have variance 1; and if tails are heavy."""

    def add(sums: Array, x: Array) -> tuple[Array, None]:
        y = standardised(x)
        return sums + xp.stack([y, y * y]).sum(axis=1) / _POINTS, None

    blocks = _in_blocks(joint_points(inputs, _POINTS), outputs)
    mean, square = loops.scan(add, xp.zeros((2, outputs), blocks.dtype), blocks)[0]
    variance = xp.maximum(square - mean**2, 0)
    return mean, variance, variance > _HEAVY


def component(
    function: Function,
    mean: Float[Array, " outputs"],
    inputs: JointLaw,
    x: Float[Array, "n d"],
    subset: Int[Array, " size"],
) -> Float[Array, "n outputs"]:
    """The alternating sum of the function's means given each part of `subset`."""
    parts = np.array(list(itertools.product([False, True], repeat=len(subset)))[1:])
    given = xp.any(parts[..., None] & (subset[:, None] == np.arange(inputs.dim)[None])[None], 1)
    # A subset with a fixed input has no component.
    varies = xp.isin(subset, np.array(inputs.free, np.int32)).all()
    signs = xp.where(varies, xp.asarray((-1.0) ** np.sum(~parts, axis=1), x.dtype), 0)
    others = joint_points(inputs, _INNER_POINTS)

    def at(point: Array) -> Array:
        def conditional_mean(mask: Array) -> Array:
            return (function(xp.where(mask[None], point[None], others)) - mean[None]).mean(axis=0)

        return xp.sum(signs[:, None] * loops.each(conditional_mean, given), axis=0)

    return loops.each(at, x)
