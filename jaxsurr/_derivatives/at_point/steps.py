"""Steps: balanced between truncation and noise, kept inside the bounds, exact in floating point."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsurr._derivatives.at_point.directions import Block
from jaxsurr._derivatives.at_point.rules import Rule
from jaxsurr._designs.arrays import leading_bits, namespace, pytree, static

# The share of the distance to a bound that a line may use. Models are often singular on it.
_MARGIN = 0.9
# Chosen steps keep few bits, so that rounding in the probes seldom changes which points are run.
STEP_BITS = 3
_ONLY_ROUNDING = 1e-10


def balanced(rule: Rule, order: int, ratio: Array, bold: bool) -> Float[Array, " sides"]:
    """The step that minimises the error, as a fraction of the scale.

    The Taylor coefficients are taken to be `amplitude / scale**m`; `ratio` is noise over amplitude.
    """
    power, constant = rule.truncation(order, rule.working)
    gain = np.linalg.norm(rule.weights(order)[:, rule.working], axis=-1)
    exponent = 1 / (order + power)
    # A long ladder leans on high terms, which the probes never saw. Too short a step costs little,
    # so it holds back, unless it has short nodes to fall back on and each input's own scale.
    length = 1 + (power - 2).clip(0) / 16 * (rule.stages > 1)
    boldness = length ** (-1 / order)
    if bold:
        boldness = namespace(ratio).where(
            ratio < _ONLY_ROUNDING, length if rule.has_short_nodes else 1.0, boldness
        )
    factor = boldness * (np.sqrt(order / power) * gain / constant) ** exponent
    return ratio**exponent * factor


@pytree
class Room:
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
        xp = namespace(self.x)
        size = xp.abs(self.x)
        likely = most = xp.maximum(size / 4, 1)
        if self.low is not None and self.high is not None:
            width = xp.where(self.high > self.low, self.high - self.low, np.inf)
            likely, most = xp.minimum(likely, width), xp.where(width < np.inf, width, most)
        usable = size > self.tiny**0.5
        least = xp.maximum(xp.where(usable, size, 1).clip(max=1), size * self.resolution**0.5)
        return xp.minimum(least, likely), likely, most

    def place(
        self, wanted: Float[Array, "sides d"], block: Block, reach: float, grain: int, order: int
    ) -> tuple[Float[Array, " d"], Float[Array, " d"] | None]:
        """The steps nearest to those wanted that fit, and the way in for inputs next to a bound.

        A step shrinks to fit while that costs less than going one-sided would.
        """
        xp = namespace(self.x)
        reach *= max(block.magnitude, block.depth > 0)
        wanted = xp.maximum(wanted, grain * self.spacing(0)[None])
        if self.low is None or self.high is None:
            return self.snap(wanted[0], reach, grain), None
        below, above = (_MARGIN / reach * gap for gap in (self.x - self.low, self.high - self.x))
        near, far = xp.minimum(below, above), xp.maximum(below, above) / (1 + (block.dense > 0))
        least = xp.maximum(wanted[0] / 16 ** (1 / order), 2 * grain * self.spacing(0))
        turned = (near < least) & (4 * near < far)
        step = xp.where(turned if block.is_axes else turned.any(), wanted[-1], wanted[0])
        step = xp.minimum(step, xp.where(turned, far, near))
        return self.snap(step, reach, grain), xp.where(turned, xp.sign(above - below), 0)

    def spacing(self, distance: ArrayLike) -> Array:
        """The gap between floating-point numbers this far out from `x`."""
        xp = namespace(self.x)
        shape = (1, -1) if np.ndim(distance) == 2 else (-1,)
        size = xp.abs(self.x).reshape(shape) + distance
        resolution = self.resolution.reshape(shape)
        return xp.maximum(leading_bits(size, 1) * resolution, 2 * self.tiny)

    def snap(self, step: Array, reach: float, grain: int) -> Array:
        """Round down, so that adding multiples of the step to `x` rounds nothing away."""
        xp = namespace(self.x)
        unit = grain * self.spacing(reach * step)
        return xp.where(2 * step >= unit, xp.maximum(xp.floor(step / unit) * unit, unit / 2), 0)
