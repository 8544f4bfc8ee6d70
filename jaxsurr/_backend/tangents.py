"""Work that only a derivative pays for. NumPy has no derivatives, and skips it. See `arrays.py`."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxsurr._backend.arrays import in_numpy
from jaxsurr._backend.precision import standard_promotion

T = TypeVar("T")


def _is_still(tangents: PyTree) -> bool:
    return all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def _jvp(function: Callable[..., T], args: tuple, tangents: tuple) -> tuple[T, T]:
    """`jax.jvp` in those arrays alone whose tangent is not known to be 0."""
    (leaves, structure), slopes = jax.tree.flatten(args), jax.tree.leaves(tangents)
    moving = {k: slope for k, slope in enumerate(slopes) if not _is_still(slope)}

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

    The second term is never computed, and its derivative only if `zero` has a tangent.
    """
    if in_numpy():
        return value
    total = jax.custom_jvp(lambda value, *_: value)

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        (value, zero, *args), (of_value, of_zero, *of_args) = primals, tangents
        slope = jnp.zeros_like(value) if _is_still(of_value) else of_value
        if not _is_still(of_zero):
            slope = slope + _jvp(lambda zero: function(zero, *args), (zero,), (of_zero,))[1]
        if not _is_still(of_args):
            # This part is 0 too, unless an outer derivative moves `zero`. That cannot be seen from
            # here, so the choice is a branch on a constant.
            moves = instead_if_differentiated(lambda flag, _: flag + 1, jnp.zeros(()), zero) > 0
            at_zero, inner = functools.partial(function, zero), slope
            slope = jax.lax.cond(
                moves, lambda: inner + _jvp(at_zero, tuple(args), tuple(of_args))[1], lambda: inner
            )
        return total(*primals), slope

    total.defjvp(rule, symbolic_zeros=True)
    return total(value, zero, *args)
