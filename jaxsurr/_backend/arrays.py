"""One source for two kinds of array: JAX's, and NumPy's inside `call_in_numpy`.

A fit, or the choice of a step, is thousands of operations on small arrays. XLA takes several times
longer to compile them than NumPy takes to run them. So such code says `xp` for `jax.numpy`, and
takes its loops from `loops.py` and the rest from `primitives.py`. It must not write `a += b`, which
in NumPy changes `a` for all who hold it.
"""

import contextlib
import contextvars
import functools
import importlib
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from jaxtyping import PyTree
from numpy.typing import DTypeLike

T = TypeVar("T")
# Inside `call_in_numpy`: the precision that JAX would have worked in.
_PRECISION: contextvars.ContextVar[np.dtype | None] = contextvars.ContextVar(
    "precision", default=None
)


def in_numpy() -> bool:
    """Whether `xp` is NumPy at present."""
    return _PRECISION.get() is not None


def _finfo(dtype: np.dtype) -> np.finfo:
    """NumPy works in float64 throughout, but with the tolerances of the data's own precision."""
    if dtype == np.float64:
        dtype = _PRECISION.get() or dtype
    return np.finfo(dtype)


def _pad(
    array: np.ndarray, widths: PyTree, mode: str = "constant", constant_values: float = 0
) -> np.ndarray:
    """`numpy.pad`, which is slower than this on small arrays."""
    if mode != "constant":
        return np.pad(array, widths, mode)  # pyright: ignore[reportArgumentType, reportCallIssue]
    if not isinstance(widths[0], tuple):
        widths = [widths]
    sizes = list(zip(array.shape, widths, strict=True))
    padded = np.full([sum(width) + size for size, width in sizes], constant_values, array.dtype)
    padded[tuple(slice(width[0], width[0] + size) for size, width in sizes)] = array
    return padded


def _argsort(
    array: np.ndarray, axis: int = -1, stable: bool = True, dtype: DTypeLike = int
) -> np.ndarray:
    return np.argsort(array, axis, stable=stable).astype(dtype)


def _searchsorted(
    edges: np.ndarray, x: np.ndarray, side: Literal["left", "right"] = "left", method: str = "scan"
) -> np.ndarray:
    return np.searchsorted(edges, x, side)


def _tensordot(
    a: np.ndarray, b: np.ndarray, axes: int | tuple[int, int] = 2, precision: str | None = None
) -> np.ndarray:
    return np.tensordot(a, b, axes)


_AS_IN_JAX = {
    "finfo": _finfo,
    "pad": _pad,
    "argsort": _argsort,
    "searchsorted": _searchsorted,
    "tensordot": _tensordot,
}


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        if _PRECISION.get() is None:
            return getattr(jnp, name)
        return _AS_IN_JAX.get(name) or getattr(np, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def constant(table: np.ndarray) -> jax.Array:
    """A cached table as an array of `xp`.

    JAX remembers a NumPy array's precision by its identity, even once 64-bit floats are switched.
    """
    return xp.asarray(table.copy())


def is_double(array: jax.Array) -> bool:
    """Whether an array stands for data in float64."""
    return xp.finfo(array.dtype).bits == 64


def _to_numpy(leaf: PyTree) -> PyTree:
    if not isinstance(leaf, jax.Array | np.ndarray):
        return leaf
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return np.asarray(leaf, np.float64)
    return np.asarray(leaf)


def _to_jax(leaf: PyTree) -> PyTree:
    if isinstance(leaf, np.ndarray | np.generic):
        return jax.device_put(np.array(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)))
    return leaf


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX uses its LAPACK, which must be loaded to be found
    return threadpoolctl.ThreadpoolController()


# The limit is the whole process's. So the first thread to ask sets it, and the last one lifts it.
_limit, _limit_lock, _limit_holders = contextlib.ExitStack(), threading.Lock(), 0


@contextlib.contextmanager
def one_lapack_thread() -> Iterator[None]:
    """A context for many small factorisations.

    LAPACK's threads spin while they wait for each other. With any other work on the machine, that
    makes them up to fifty times slower than one thread.
    """
    global _limit_holders
    with _limit_lock:
        if not _limit_holders:
            _limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _limit_holders += 1
    try:
        yield
    finally:
        with _limit_lock:
            _limit_holders -= 1
            if not _limit_holders:
                _limit.close()


@contextlib.contextmanager
def as_numpy(tree: T) -> Iterator[T]:
    """A context in which `xp` is NumPy. It gives the tree's concrete arrays as NumPy's."""
    token = _PRECISION.set(jnp.result_type(float))
    try:
        with np.errstate(all="ignore"):
            yield jax.tree.map(_to_numpy, tree)
    finally:
        _PRECISION.reset(token)


@contextlib.contextmanager
def as_jax() -> Iterator[None]:
    """A context in which `xp` is JAX again: for compiled steps, and for the user's model."""
    token = _PRECISION.set(None)
    try:
        yield
    finally:
        _PRECISION.reset(token)


def call_in_numpy(function: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)` with NumPy for `xp`. It takes and gives concrete JAX arrays."""
    with one_lapack_thread(), as_numpy(args) as in_hand:
        return jax.tree.map(_to_jax, function(*in_hand))


def call_in_jax(function: Callable[..., T], *args: PyTree) -> T:
    """The reverse of `call_in_numpy`, for a step inside it that is worth compiling."""
    with as_jax():
        return jax.tree.map(_to_numpy, function(*args))
