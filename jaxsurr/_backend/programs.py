"""Steps of code on `xp` that are run in a way of their own, for speed. See `arrays.py`."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

from jaxsurr._backend.arrays import call_in_jax, in_numpy, one_lapack_thread, xp
from jaxsurr._backend.compiling import Effort, call_compiled, call_program
from jaxsurr._backend.precision import is_eager

T = TypeVar("T")
# In NumPy, more rows than the first of these go to a compiled program, which takes up to the
# second, and works on the third at a time.
_NUMPY_ROWS, _COMPILED_ROWS, _CHUNK = 1500, 8192, 2048
_AVERAGING = contextvars.ContextVar("averaging", default=False)


def call_factorising(function: Callable[..., T], *args: object) -> T:
    """`call_program` for a long program of small factorisations, with one LAPACK thread."""
    if in_numpy() or not is_eager(args):
        return call_program(function, *args, effort=Effort.MANY_STEPS)
    with one_lapack_thread():
        return jax.block_until_ready(call_program(function, *args, effort=Effort.MANY_STEPS))


def call_differentiating(function: Callable[..., T], *args: object) -> T:
    """`function(*args)` for a step that needs autodiff. NumPy has none, and compiles that step."""
    if not in_numpy():
        return function(*args)
    compiled = functools.partial(call_compiled, function, effort=Effort.MANY_STEPS)
    return call_in_jax(compiled, *args)


def block_size(fused: int) -> int:
    """The rows of a block that holds a `call_fused`: `fused`, or in NumPy those of one call."""
    return _COMPILED_ROWS if in_numpy() else fused


@contextlib.contextmanager
def averaging() -> Iterator[None]:
    """A context whose many `call_fused` results are averaged, so that their rounding cancels."""
    token = _AVERAGING.set(True)
    try:
        yield
    finally:
        _AVERAGING.reset(token)


def call_fused(
    function: Callable[..., Array], args: tuple, rows: Array, is_stable: Callable[[], Array]
) -> Array:
    """`function(*args, rows)`, where that is so much faster fused that NumPy compiles it too.

    While `averaging`, and if it `is_stable` enough, that is in float32, in about half the time.
    """
    if not in_numpy() or len(rows) <= _NUMPY_ROWS:
        return function(*args, rows)
    if _AVERAGING.get() and is_stable():
        args, rows = jax.tree.map(
            lambda a: a.astype(xp.float32) if eqx.is_inexact_array(a) else a, (args, rows)
        )
    chunks = xp.pad(rows, ((0, _COMPILED_ROWS - len(rows)), (0, 0)))
    chunks, count = chunks.reshape(-1, _CHUNK, rows.shape[1]), xp.asarray(-(-len(rows) // _CHUNK))
    compiled = functools.partial(call_compiled, _on_first_chunks, effort=Effort.ARITHMETIC)
    return call_in_jax(compiled, function, args, chunks, count)[: len(rows)]


def _on_first_chunks(
    function: Callable[..., Array], args: tuple, chunks: Array, count: Array
) -> Array:
    like = jax.eval_shape(lambda: function(*args, chunks[0]))
    zeros = xp.zeros((len(chunks), *like.shape), like.dtype)
    found = jax.lax.fori_loop(0, count, lambda k, a: a.at[k].set(function(*args, chunks[k])), zeros)
    return found.reshape(-1, *like.shape[1:])
