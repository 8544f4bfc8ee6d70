"""A function of stacked parameters, applied to the columns of an array. See `arrays.py`."""

from collections.abc import Callable
from typing import TypeVar

import jax

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import in_numpy, xp

T = TypeVar("T")


def map_columns(
    function: Callable[[T, jax.Array], jax.Array], stacked: T, x: jax.Array
) -> jax.Array:
    """`function` of each row of the tree `stacked`, and of its own place in the last axis of `x`.

    Where each row's leaves are single numbers, `function` must work element by element.
    """
    if not in_numpy():
        return jax.vmap(function, in_axes=(0, -1), out_axes=-1)(stacked, x)
    if all(leaf.ndim == 1 for leaf in jax.tree.leaves(stacked)):  # NumPy broadcasts these
        return xp.broadcast_to(function(stacked, x), x.shape)
    return xp.moveaxis(loops.vmap(function, (0, -1))(stacked, x), 0, -1)
