"""Laws of one kind with their parameters stacked, and points that stay in their supports."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import in_numpy, xp
from jaxsurr._backend.primitives import (
    stop_gradient,
)
from jaxsurr._core.checks import is_traced
from jaxsurr._inputs.discrete import Discrete
from jaxsurr._inputs.marginals import Marginal
from jaxsurr._inputs.tabulated import Tabulated


def stack_parameters(*parameters: Any) -> Any:
    """Concrete ones stay NumPy float64, so that they keep their digits whatever JAX's setting."""
    if is_traced(parameters):
        return xp.stack([xp.asarray(p, float) for p in parameters])
    return np.array(parameters, np.float64)


def on_columns(method: Callable[[Marginal, Array], Array], family: Marginal, x: Array) -> Array:
    """`method` for each of a family's stacked laws, on its own place in the last axis of `x`."""
    if not in_numpy():
        return jax.vmap(method, in_axes=(0, -1), out_axes=-1)(family, x)
    if isinstance(family, Tabulated):
        return xp.moveaxis(loops.vmap(method, (0, -1))(family, x), 0, -1)
    return xp.broadcast_to(method(family, x), x.shape)  # closed forms broadcast their parameters


def clamp(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Clip, but keep the whole derivative at a point on the edge, where `xp.clip` halves it."""
    return xp.where(x < low, low, xp.where(x > high, high, x))


def open_unit(u: Array) -> Array:
    """Keep `u` off 0 and 1, where an unbounded quantile is infinite."""
    limits = xp.finfo(u.dtype)
    return clamp(u, limits.tiny, 1 - limits.epsneg)


def inside_support(law: Marginal, x: Array) -> Array:
    """Undo rounding that put a point on or past the edge of the support."""
    if law._is_fixed() or isinstance(law, Discrete):
        return x
    low, high = (stop_gradient(xp.asarray(end, x.dtype)) for end in law._support())
    nudge = xp.finfo(x.dtype).eps
    return clamp(x, low * (1 + nudge * xp.sign(low)), high * (1 - nudge * xp.sign(high)))
