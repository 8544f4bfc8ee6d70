"""Steps: balanced between truncation and noise, kept inside the bounds, exact in floating point."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsurr._designs.directions import Block
from jaxsurr._designs.rules import Rule

# The share of the distance to a bound that a line may use. Models are often singular on it.
_MARGIN = 0.9


def balanced(rule: Rule, order: int, ratio: ArrayLike, bold: bool) -> Float[Array, " sides"]:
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
        boldness = length if rule.has_short_nodes else 1
    factor = boldness * (np.sqrt(order / power) * gain / constant) ** exponent
    return factor * jnp.asarray(ratio) ** exponent


def _binade(value: Array) -> Array:
    """The largest power of two that is at most `value`."""
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(value, jnp.dtype(f"int{info.bits}"))
    return jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, value.dtype)


class Room(eqx.Module):
    """The inputs that may move: where they are, how finely they can be set, and their bounds."""

    x: Float[Array, " d"]
    resolution: Float[Array, " d"]
    low: Float[Array, " d"] | None
    high: Float[Array, " d"] | None

    def scales(self) -> tuple[Array, Array, Array]:
        """The least, the likeliest and the greatest scale of each input, before any run.

        A tiny `x` may be an input in small units or one near zero. A huge one may be an input in
        large units or one with an offset.
        """
        size = jnp.abs(self.x)
        likely = most = jnp.maximum(size / 4, 1)
        if self.low is not None and self.high is not None:
            width = jnp.where(self.high > self.low, self.high - self.low, jnp.inf)
            likely, most = jnp.minimum(likely, width), jnp.where(width < jnp.inf, width, most)
        usable = size > jnp.finfo(size.dtype).tiny ** 0.5
        least = jnp.maximum(jnp.where(usable, size, 1).clip(max=1), size * self.resolution**0.5)
        return jnp.minimum(least, likely), likely, most

    def place(
        self, wanted: Float[Array, "sides d"], block: Block, reach: float, grain: int, order: int
    ) -> tuple[Float[Array, " d"], Float[Array, " d"] | None]:
        """The steps nearest to those wanted that fit, and the way in for inputs next to a bound.

        A step shrinks to fit while that costs less than going one-sided would.
        """
        reach *= max(block.magnitude, block.depth > 0)
        wanted = jnp.maximum(wanted, grain * self.spacing(0)[None])
        if self.low is None or self.high is None:
            return self.snap(wanted[0], reach, grain), None
        below, above = (_MARGIN / reach * gap for gap in (self.x - self.low, self.high - self.x))
        near, far = jnp.minimum(below, above), jnp.maximum(below, above) / (1 + (block.dense > 0))
        least = jnp.maximum(wanted[0] / 16 ** (1 / order), 2 * grain * self.spacing(0))
        turned = (near < least) & (4 * near < far)
        step = jnp.where(turned if block.is_axes else turned.any(), wanted[-1], wanted[0])
        step = jnp.minimum(step, jnp.where(turned, far, near))
        return self.snap(step, reach, grain), jnp.where(turned, jnp.sign(above - below), 0)

    def spacing(self, distance: ArrayLike) -> Array:
        """The gap between floating-point numbers this far out from `x`."""
        tiny = jnp.finfo(self.x.dtype).tiny
        return jnp.maximum(_binade(jnp.abs(self.x) + distance) * self.resolution, tiny)

    def snap(self, step: Array, reach: float, grain: int) -> Array:
        """Round down, so that adding multiples of the step to `x` rounds nothing away."""
        unit = grain * self.spacing(reach * step)
        return jnp.where(2 * step >= unit, jnp.maximum(jnp.floor(step / unit) * unit, unit / 2), 0)
