"""Lets the same code work on NumPy's arrays and on JAX's.

Choosing steps and judging errors takes hundreds of operations on small arrays. XLA needs seconds to
compile them, so a plain call on a CPU does them in NumPy and compiles only the runs of the model.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def namespace(array: Any) -> Any:
    """`jax.numpy` for a JAX array, and `numpy` otherwise."""
    return jnp if isinstance(array, jax.Array) else np


def constant(xp: Any, table: np.ndarray) -> Any:
    """A cached table as an array of `xp`.

    JAX remembers a NumPy array's precision by its identity, even once 64-bit floats are switched.
    """
    return xp.asarray(table.copy())


def frozen(array: Any) -> Any:
    """The array as a constant, for differentiation."""
    return jax.lax.stop_gradient(array) if isinstance(array, jax.Array) else array


def rms(values: Any, axis: int | tuple[int, ...]) -> Any:
    """The root mean square."""
    return namespace(values).sqrt((values * values).mean(axis=axis))


def leading_bits(value: Any, count: int) -> Any:
    """A positive number rounded down to `count` significant bits."""
    info = np.finfo(value.dtype)
    dropped = info.nmant + 1 - count
    return (value.view(f"int{info.bits}") >> dropped << dropped).view(value.dtype)
