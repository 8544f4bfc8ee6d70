"""When to work in float64 although JAX is set to 32 bits."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurr._core.checks import is_traced

T = TypeVar("T")


def is_eager(*arguments: Any) -> bool:
    """Whether work on `arguments` gives numbers now, under no JAX transformation."""
    return not is_traced((arguments, jnp.add(0, 0)))


def in_float64(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call `function` with 64-bit floats on. If they were off, its arrays come back as NumPy's."""
    if jnp.result_type(float) == np.float64:
        return function(*args, **kwargs)
    with jax.enable_x64(True):
        result = function(*args, **kwargs)

        def keep(leaf: Any) -> Any:
            is_wide = isinstance(leaf, jax.Array) and leaf.dtype in (np.float64, np.int64)
            return np.asarray(leaf) if is_wide else leaf

        return jax.tree.map(keep, result)


def in_precision_of(dtype: Any, function: Callable[..., T], *args: Any) -> T:
    """Call `function` in float64 if the data are of that `dtype`, whatever JAX's setting.

    Under a JAX transformation the precision is the caller's, and cannot be changed.
    """
    if dtype == np.float64 and is_eager(args):
        return in_float64(function, *args)
    return function(*args)
