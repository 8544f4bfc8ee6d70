"""Steps of code on `xp` that are run in a way of their own, for speed. See `arrays.py`."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array

from jaxsurr._backend.arrays import call_in_jax, in_numpy, one_lapack_thread, xp
from jaxsurr._backend.compiling import Effort, call_compiled, call_program
from jaxsurr._backend.loops import map_rows
from jaxsurr._backend.precision import is_eager

T = TypeVar("T")
# In NumPy, more rows than the first of these go to a compiled program, padded to the second.
_NUMPY_ROWS, _COMPILED_ROWS = 1500, 4096


def call_factorising(function: Callable[..., T], *args: object) -> T:
    """`call_program` for a long program of small factorisations, with one LAPACK thread."""
    if in_numpy() or not is_eager(args):
        return call_program(function, *args, effort=Effort.MANY_STEPS)
    with one_lapack_thread():
        return jax.block_until_ready(call_program(function, *args, effort=Effort.MANY_STEPS))


def block_size(fused: int) -> int:
    """The rows of a block that holds a `call_fused`: `fused`, or in NumPy those of one call."""
    return _COMPILED_ROWS if in_numpy() else fused


def call_fused(function: Callable[..., Array], args: tuple, rows: Array, size: int) -> Array:
    """`function(*args, rows)`, where that is so much faster fused that NumPy compiles it too.

    It takes at most `block_size(size)` rows, and works on `size` at a time.
    """
    if not in_numpy() or len(rows) <= _NUMPY_ROWS:
        return function(*args, rows)
    padded = xp.pad(rows, ((0, _COMPILED_ROWS - len(rows)), (0, 0)))
    return call_in_jax(call_compiled, _in_chunks, function, args, padded, size)[: len(rows)]


def _in_chunks(function: Callable[..., Array], args: tuple, rows: Array, size: int) -> Array:
    return map_rows(functools.partial(function, *args), rows, size)
