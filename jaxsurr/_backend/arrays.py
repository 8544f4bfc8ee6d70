"""One source for two kinds of array: JAX's, and NumPy's inside `call_in_numpy`.

A fit is thousands of operations on small arrays. XLA takes several times longer to compile them
than NumPy takes to run them. So such code says `xp` for `jax.numpy`, and takes its loops from
`loops.py` and the rest from `primitives.py`. It must not write `a += b`, which in NumPy changes `a`
for all who hold it.
"""

import contextlib
import contextvars
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

T = TypeVar("T")
# Inside `call_in_numpy`: the precision that JAX would have worked in.
_PRECISION: contextvars.ContextVar[Any] = contextvars.ContextVar("precision", default=None)


def in_numpy() -> bool:
    """Whether `xp` is NumPy at present."""
    return _PRECISION.get() is not None


def _finfo(dtype: Any) -> Any:
    """NumPy works in float64 throughout, but with the tolerances of the data's own precision."""
    if dtype == np.float64:
        dtype = _PRECISION.get()
    return np.finfo(dtype)


def _pad(array: Any, widths: Any, mode: str = "constant", constant_values: Any = 0) -> Any:
    """`numpy.pad`, which is slower than this on small arrays."""
    if mode != "constant":
        return np.pad(array, widths, mode)  # pyright: ignore[reportArgumentType, reportCallIssue]
    if not isinstance(widths[0], tuple):
        widths = [widths]
    sizes = list(zip(array.shape, widths, strict=True))
    padded = np.full([sum(width) + size for size, width in sizes], constant_values, array.dtype)
    padded[tuple(slice(width[0], width[0] + size) for size, width in sizes)] = array
    return padded


def _argsort(array: Any, axis: int = -1, stable: bool = True, dtype: Any = int) -> Any:
    return np.argsort(array, axis, stable=stable).astype(dtype)


def _searchsorted(edges: Any, x: Any, side: Any = "left", method: str = "scan") -> Any:
    return np.searchsorted(edges, x, side)


_AS_IN_JAX = {"finfo": _finfo, "pad": _pad, "argsort": _argsort, "searchsorted": _searchsorted}


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        if _PRECISION.get() is None:
            return getattr(jnp, name)
        return _AS_IN_JAX.get(name) or getattr(np, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def is_double(array: Any) -> bool:
    """Whether an array stands for data in float64."""
    return xp.finfo(array.dtype).bits == 64


def _to_numpy(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array | np.ndarray):
        return leaf
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return np.asarray(leaf, np.float64)
    return np.asarray(leaf)


def _to_jax(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray | np.generic):
        return jax.device_put(np.array(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)))
    return leaf


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX uses its LAPACK, which must be loaded to be found
    return threadpoolctl.ThreadpoolController()


def one_lapack_thread() -> Any:
    """A context for many small factorisations.

    LAPACK's threads spin while they wait for each other. With any other work on the machine, that
    makes them up to fifty times slower than one thread.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@contextlib.contextmanager
def as_numpy(tree: T) -> Iterator[T]:
    """A context in which `xp` is NumPy. It gives the tree's concrete arrays as NumPy's."""
    token = _PRECISION.set(jnp.result_type(float))
    try:
        with np.errstate(all="ignore"):
            yield jax.tree.map(_to_numpy, tree)
    finally:
        _PRECISION.reset(token)


def call_in_numpy(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` with NumPy for `xp`. It takes and gives concrete JAX arrays."""
    with one_lapack_thread(), as_numpy(args) as in_hand:
        return jax.tree.map(_to_jax, function(*in_hand))


def call_in_jax(function: Callable[..., T], *args: Any) -> T:
    """The reverse of `call_in_numpy`, for a step inside it that is worth compiling."""
    token = _PRECISION.set(None)
    try:
        return jax.tree.map(_to_numpy, function(*args))
    finally:
        _PRECISION.reset(token)
