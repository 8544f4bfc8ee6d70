"""Steps: balanced between truncation and noise, kept inside the bounds, exact in floating point."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsurr._backend.arrays import constant, xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._backend.types import EitherArray
from jaxsurr._derivatives.arguments import Call
from jaxsurr._derivatives.at_point.directions import Directions, StencilLines
from jaxsurr._derivatives.at_point.rules import StencilTable
from jaxsurr._derivatives.records import pytree, static

STEP_BITS = 3  # kept of a step, so that rounding in the probes seldom moves the points
ROUND_UP = 1.1  # makes up for rounding down to those bits
BOUND_MARGIN = 0.9  # of the distance to a bound, on which models are often singular
_ONE_SIDED_COST = 16  # the growth in noise accepted before a stencil turns one-sided
_ONE_SIDED_GAIN = 4  # times the room that turning one-sided must also win
_LIKELY_SHARE = 1 / 4  # of |x|: the scale of a large input before any probe
ONLY_ROUNDING = 1e-10  # a smaller noise over amplitude is taken for float64's rounding
_CAUTION = 16  # orders of accuracy that double a ladder's distrust of unseen terms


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
        length = 1 + (power - 2).clip(0) / _CAUTION
    adjustment = length ** (-1 / order)
    if knows_scales:
        # With short nodes to fall back on, it can even go further.
        bolder = length if rule.has_short_nodes else 1.0
        adjustment = xp.where(ratio < ONLY_ROUNDING, bolder, adjustment)
    factor = adjustment * (np.sqrt(order / power) * gain / constant) ** exponent
    return ratio**exponent * factor


class Scales(NamedTuple):
    """For each input, the distance over which the model may change appreciably."""

    least: Float[Array, " d"]
    likely: Float[Array, " d"]
    most: Float[Array, " d"]


@pytree
class Neighbourhood:
    """The point, and what is known before any run of the `d` inputs that may move.

    Attributes:
        point: All the inputs, within their bounds.
        is_outside: Whether the point that was given lay outside them, beyond rounding.
        x: The inputs that move, as constants. Those are the ones in `subset`, or all.
        resolution: The machine epsilon of each, as the model gets it.
        low, high: Their bounds, which are infinite unless `is_bounded`.
        step, scale: Those of the scheme.
        eps: The relative rounding error of a run.
        tiny: The least positive number of the model's precision.
    """

    point: Float[Array, " inputs"]
    is_outside: Bool[Array, ""]
    x: Float[Array, " d"]
    resolution: Float[Array, " d"]
    low: Float[Array, " d"]
    high: Float[Array, " d"]
    step: Float[Array, " d"] | None
    scale: Float[Array, " d"] | None
    subset: tuple[int, ...] | None = static()
    is_bounded: bool = static()
    eps: float = static()
    tiny: float = static()

    @property
    def room(self) -> Float[Array, " d"]:
        """The distance to the nearer bound."""
        return xp.minimum(self.x - self.low, self.high - self.x)

    def with_output(self, values: Array) -> "Neighbourhood":
        """With the rounding error of these results, if they are coarser than the inputs."""
        return dataclasses.replace(self, eps=max(self.eps, float(jnp.finfo(values.dtype).eps)))

    def guess_scales(self) -> Scales:
        """The scales that the point and the bounds suggest.

        A tiny `x` may be an input in small units or one near zero. A huge one may be an input in
        large units or one with an offset.
        """
        size = xp.abs(self.x)
        likely = most = xp.maximum(_LIKELY_SHARE * size, 1)
        if self.is_bounded:
            width = xp.where(self.high > self.low, self.high - self.low, np.inf)
            likely, most = xp.minimum(likely, width), xp.where(width < np.inf, width, most)
        usable = size > self.tiny**0.5
        least = xp.maximum(xp.where(usable, size, 1).clip(max=1), size * self.resolution**0.5)
        return Scales(xp.minimum(least, likely), likely, most)

    @property
    def scales(self) -> Scales:
        """The scheme's scale, or else the guess."""
        if self.scale is None:
            return self.guess_scales()
        return Scales(self.scale, self.scale, self.scale)

    def lines(
        self,
        directions: Directions,
        nodes: Float[np.ndarray, "sides n"],
        wanted: Float[EitherArray, "#sides d"],
        grain: int,
        order: int,
    ) -> StencilLines:
        """Lines whose steps are the nearest to those wanted that stay within the bounds.

        A step shrinks to fit while that costs a derivative of this `order` less than one-sided
        nodes would. `grain` is as in `StencilTable`.
        """
        block, inward = directions.block, None
        reach = float(np.abs(nodes).max()) * max(block.magnitude, block.depth > 0)
        wanted = xp.maximum(wanted, grain * self.spacing(0)[None])
        step = wanted[0]
        if self.is_bounded:
            below = BOUND_MARGIN / reach * (self.x - self.low)
            above = BOUND_MARGIN / reach * (self.high - self.x)
            nearer, further = xp.minimum(below, above), xp.maximum(below, above)
            if block.dense:  # such rows are shifted inward, and so reach twice as far
                further = further / 2
            shortest = step / _ONE_SIDED_COST ** (1 / order)
            shortest = xp.maximum(shortest, 2 * grain * self.spacing(0))
            turned = (nearer < shortest) & (_ONE_SIDED_GAIN * nearer < further)
            step = xp.where(turned if block.is_axes else turned.any(), wanted[-1], step)
            step = xp.minimum(step, xp.where(turned, further, nearer))
            inward = xp.where(turned, xp.sign(above - below), 0)[None]
        step = self.snap(step, reach, grain)[None]
        return StencilLines(self.point, directions, constant(nodes), step, inward, self.subset)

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


def _as_model_sees(array: ArrayLike) -> Array:
    """An array rounded to the model's precision. NumPy then goes on in float64."""
    return xp.asarray(xp.asarray(array, jnp.result_type(float)), float)


def locate(call: Call) -> Neighbourhood:
    """The neighbourhood of a call's point."""
    x, working = _as_model_sees(call.x), jnp.result_type(float)
    resolution, is_inside = call.unravel.resolution(working), xp.isfinite(x)
    low, high = np.full(x.size, -np.inf), np.full(x.size, np.inf)
    if call.bounds is not None:
        low, high = (stop_gradient(_as_model_sees(end)) for end in call.bounds)
        x, given = xp.where(x < low, low, xp.where(x > high, high, x)), x
        is_inside = (xp.abs(x - given) <= resolution * xp.abs(given)) & (low <= high)

    def moving(row: ArrayLike) -> Array:
        row = stop_gradient(_as_model_sees(row))
        return row if call.subset is None else row[np.array(call.subset)]

    return Neighbourhood(
        x,
        ~is_inside.all(),
        *jax.tree.map(moving, (x, resolution, low, high, call.step, call.scale)),
        subset=call.subset,
        is_bounded=call.bounds is not None,
        eps=float(resolution.max()),
        tiny=float(np.finfo(working).tiny),
    )
