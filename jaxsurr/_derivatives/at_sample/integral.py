"""From derivatives back to main effects: integrals that are linear on each point's slice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._designs.net import running_sum, to_point_order, to_rank_order
from jaxsurr._inputs.joint import JointLaw


class PiecewiseLinear(NamedTuple):
    """On slice `k` of an input, the integral is `intercepts[k] + slopes[k] * (x - middle)`."""

    slopes: Float[Array, "d n"]
    intercepts: Float[Array, "d n"]
    middle: Float[Array, "d 1"]
    widths: Float[Array, "d n"]
    tops: Float[Array, "d n"]


def slice_edges(inputs: JointLaw, n: int) -> Float[Array, "d n-1"]:
    """The inner edges of each input's `n` equally likely slices."""
    levels = jnp.arange(1, n, dtype=float)[:, None] / n
    return inputs.quantile(jnp.broadcast_to(levels, (n - 1, inputs.dim))).T


def integrate(
    gradient: Float[Array, "d n"],
    rank: Int[Array, "d n"],
    edges: Float[Array, "d n-1"],
    mass: Float[Array, " n"] | None,
) -> PiecewiseLinear:
    """Integrate each row along its input, up to a constant. `mass` is 0 at failed points."""
    d, n = gradient.shape
    slopes = to_rank_order(gradient, rank)
    if mass is not None:  # a failed point's slice takes the slope of the one before it
        works = to_rank_order(jnp.broadcast_to(mass > 0, (d, n)), rank)
        last = jax.lax.cummax(jnp.where(works, jnp.arange(n, dtype=jnp.int32)[None], 0), axis=1)
        slopes = to_point_order(slopes, last)
    # The outer slices, which may be endless, get no width: lines start from their inner edges.
    place = np.arange(n)
    bottoms, tops = edges[:, np.maximum(place - 1, 0)], edges[:, np.minimum(place, n - 2)]
    widths, middle = tops - bottoms, edges[:, (n - 1) // 2, None]
    intercepts = running_sum(slopes * widths) - slopes * (tops - middle)
    return PiecewiseLinear(slopes, intercepts, middle, widths, tops)
