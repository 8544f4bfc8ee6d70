"""Work that only a derivative pays for. NumPy has no derivatives, and skips it. See `arrays.py`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxsurr._backend.arrays import in_numpy
from jaxsurr._backend.precision import standard_promotion

T = TypeVar("T")


def _jvp(function: Callable[..., T], args: tuple, tangents: tuple) -> tuple[T, T]:
    """`jax.jvp` in those arrays alone whose tangent is not known to be 0."""
    (leaves, structure), slopes = jax.tree.flatten(args), jax.tree.leaves(tangents)
    moving = {k: slope for k, slope in enumerate(slopes) if not isinstance(slope, SymbolicZero)}

    def of_moving(own: dict[int, Array]) -> T:
        return function(*structure.unflatten(own.get(k, leaf) for k, leaf in enumerate(leaves)))

    # A rule is traced late, outside the settings of the call that it belongs to.
    with jax.default_matmul_precision("highest"), standard_promotion():
        return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))


def instead_if_differentiated(function: Callable[..., T], value: T, *args: PyTree) -> T:
    """`value`; but under a derivative, `function(value, *args)`, which must mean the same.

    `function` may hold no traced array of its own.
    """
    if in_numpy():
        return value
    given = jax.custom_jvp(lambda value, *_: value)
    given.defjvp(lambda args, tangents: _jvp(function, args, tangents), symbolic_zeros=True)
    return given(value, *args)


def plus_linear_in_zero(
    function: Callable[..., Array], value: Array, zero: Array, *args: PyTree
) -> Array:
    """`value + function(zero, *args)`, for a function that is linear in an array of zeros.

    The second term is computed only if `zero` has a tangent. That may be in an outer derivative
    which the inner one cannot see, so the choice is a branch on a constant, which XLA removes.
    """

    def total(value: Array, zero: Array, *args: PyTree) -> Array:
        has_tangent = instead_if_differentiated(lambda flag, _: flag + 1, jnp.zeros(()), zero) > 0
        return jax.lax.cond(has_tangent, lambda: value + function(zero, *args), lambda: value)

    return instead_if_differentiated(total, value, zero, *args)
