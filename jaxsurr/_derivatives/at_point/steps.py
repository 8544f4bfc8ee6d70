"""Steps: balanced between truncation and noise, kept inside the bounds, exact in floating point."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.types import EitherArray
from jaxsurr._derivatives.at_point.directions import DirectionBlock
from jaxsurr._derivatives.at_point.rules import StencilTable
from jaxsurr._derivatives.at_point.tuning import STEPS
from jaxsurr._derivatives.records import pytree, static


def leading_bits(value: Array, count: int) -> Array:
    """A positive number rounded down to `count` significant bits."""
    info = np.finfo(value.dtype)
    dropped = info.nmant + 1 - count
    return (value.view(f"int{info.bits}") >> dropped << dropped).view(value.dtype)


def balanced_step(
    rule: StencilTable, order: int, ratio: Array, knows_scales: bool
) -> Float[Array, " sides"]:
    """The step that minimises truncation error and noise together, as a fraction of the scale.

    The Taylor coefficients are taken to be `amplitude / scale**m`; `ratio` is noise over amplitude.
    It stands in for the steps of the paper's Corollaries 3 and 4, which assume exact values.
    """
    power, constant = rule.truncation(order, rule.working)
    gain = np.linalg.norm(rule.weights(order)[:, rule.working], axis=-1)
    exponent = 1 / (order + power)
    # A long ladder leans on high terms, which the probes never saw. Too short a step costs little,
    # so it holds back, unless each input's own scale is known and the only noise is rounding.
    length = np.ones_like(power)
    if rule.stages > 1:
        length = 1 + (power - 2).clip(0) / STEPS.caution
    adjustment = length ** (-1 / order)
    if knows_scales:
        # With short nodes to fall back on, it can even go further.
        bolder = length if rule.has_short_nodes else 1.0
        adjustment = xp.where(ratio < STEPS.only_rounding, bolder, adjustment)
    factor = adjustment * (np.sqrt(order / power) * gain / constant) ** exponent
    return ratio**exponent * factor


@pytree
class StepLimits:
    """The inputs that may move: where they are, how finely they can be set, and their bounds."""

    x: Float[Array, " d"]
    resolution: Float[Array, " d"]
    low: Float[Array, " d"] | None
    high: Float[Array, " d"] | None
    # The least positive number of the model's precision.
    tiny: float = static()

    def scales(self) -> tuple[Array, Array, Array]:
        """The least, the likeliest and the greatest scale of each input, before any run.

        A tiny `x` may be an input in small units or one near zero. A huge one may be an input in
        large units or one with an offset.
        """
        size = xp.abs(self.x)
        likely = most = xp.maximum(STEPS.likely_share * size, 1)
        if self.low is not None and self.high is not None:
            width = xp.where(self.high > self.low, self.high - self.low, np.inf)
            likely, most = xp.minimum(likely, width), xp.where(width < np.inf, width, most)
        usable = size > self.tiny**0.5
        least = xp.maximum(xp.where(usable, size, 1).clip(max=1), size * self.resolution**0.5)
        return xp.minimum(least, likely), likely, most

    def fit(
        self,
        wanted: Float[EitherArray, "sides d"],
        block: DirectionBlock,
        reach: float,
        grain: int,
        order: int,
    ) -> tuple[Float[Array, "1 d"], Float[Array, "1 d"] | None]:
        """The steps nearest to those wanted that stay within the bounds, and which way they go.

        A step shrinks to fit while that costs less than a one-sided stencil would. The second
        array is 1 or -1 for an input that may only rise or fall, and otherwise 0. `reach` and
        `grain` are as in `StencilTable`.
        """
        reach = reach * max(block.magnitude, block.depth > 0)
        wanted = xp.maximum(wanted, grain * self.spacing(0)[None])
        if self.low is None or self.high is None:
            return self.snap(wanted[0], reach, grain)[None], None
        below = STEPS.margin / reach * (self.x - self.low)
        above = STEPS.margin / reach * (self.high - self.x)
        near, far = xp.minimum(below, above), xp.maximum(below, above)
        if block.dense:  # such rows are shifted inward, and so reach twice as far
            far = far / 2
        shortest = wanted[0] / STEPS.one_sided_cost ** (1 / order)
        shortest = xp.maximum(shortest, 2 * grain * self.spacing(0))
        turned = (near < shortest) & (STEPS.one_sided_gain * near < far)
        one_sided = turned if block.is_axes else turned.any()
        step = xp.where(one_sided, wanted[-1], wanted[0])
        step = xp.minimum(step, xp.where(turned, far, near))
        inward = xp.where(turned, xp.sign(above - below), 0)
        return self.snap(step, reach, grain)[None], inward[None]

    def spacing(self, distance: ArrayLike) -> Array:
        """The gap between floating-point numbers this far out from `x`."""
        shape = (1, -1) if np.ndim(distance) == 2 else (-1,)
        size = xp.abs(self.x).reshape(shape) + distance
        resolution = self.resolution.reshape(shape)
        return xp.maximum(leading_bits(size, 1) * resolution, 2 * self.tiny)

    def snap(self, step: Array, reach: float, grain: int) -> Array:
        """Round down, so that adding multiples of the step to `x` rounds nothing away."""
        unit = grain * self.spacing(reach * step)
        return xp.where(2 * step >= unit, xp.maximum(xp.floor(step / unit) * unit, unit / 2), 0)
