"""What JAX has outside `jax.numpy`, for both kinds of array. See `arrays.py`.

As in JAX, a factorisation that fails gives NaN, and raises nothing.
"""

import importlib
from collections.abc import Callable
from types import EllipsisType, ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsurr._backend.arrays import in_numpy, xp
from jaxsurr._backend.types import EitherArray

T = TypeVar("T")
_AxisIndex = EllipsisType | int | slice | EitherArray
Index = _AxisIndex | tuple[_AxisIndex, ...]


def stop_gradient(tree: T) -> T:
    """The arrays as constants, for differentiation."""
    return tree if in_numpy() else jax.lax.stop_gradient(tree)


def value_and_grad(
    function: Callable[..., tuple], by_hand: Callable[..., tuple]
) -> Callable[..., tuple]:
    """`jax.value_and_grad(function, has_aux=True)`. NumPy has no autodiff, and calls `by_hand`."""
    if in_numpy():
        return by_hand
    return jax.value_and_grad(function, has_aux=True)


def known_size(needed: Callable[[], Array], most: int) -> int:
    """A size for an array: the number `needed` in NumPy, and its bound where shapes are static."""
    return int(needed()) if in_numpy() else most


def needed_rows(is_needed: Array) -> Array | slice:
    """An index of the rows that are needed in NumPy, and of all where shapes are static."""
    return xp.flatnonzero(is_needed) if in_numpy() and is_needed.any() else slice(None)


def set_at(array: Array, index: Index, values: ArrayLike) -> Array:
    """A copy of the array with other values at `index`."""
    if not in_numpy():
        return array.at[index].set(values)
    array = array.copy()
    array[index] = values
    return array


def add_at(array: Array, index: Index, values: ArrayLike) -> Array:
    """A copy with the values added at `index`, which may name a place many times."""
    if not in_numpy():
        return array.at[index].add(values)
    total = np.array(array)
    np.add.at(total, cast(np.ndarray, index), values)
    return xp.asarray(total)


def set_row(array: Array, number: Array | int, row: Array) -> Array:
    """`set_at` for one row that is known to exist, which compiles to less."""
    if in_numpy():
        return set_at(array, number, row)
    return jax.lax.dynamic_update_index_in_dim(array, row, number, 0)


def gather_rows(rows: Array, index: Array) -> Array:
    """`rows[index]`, for an index known to be in range."""
    if in_numpy():
        return rows.take(index, axis=0)
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def divide(whole: Array, divisor: int) -> tuple[Array, Array]:
    """`divmod` for integers that are not negative, which compiles to less."""
    if in_numpy():
        return divmod(whole, divisor)
    by = jnp.asarray(divisor, whole.dtype)
    return jax.lax.div(whole, by), jax.lax.rem(whole, by)


def running_sums(rows: Array) -> Array:
    """The cumulative sums over the first axis. On a CPU, XLA's own are slower than a loop."""
    if in_numpy():
        return rows.cumsum(axis=0)
    return jax.lax.scan(lambda s, row: (s + row, s + row), jnp.zeros_like(rows[0]), rows)[1]


def top_k(values: Array, count: int) -> tuple[Array, Array]:
    """The largest values, compared in float32, and their places. Ties keep their order."""
    values = values.astype(np.float32)
    if not in_numpy():
        return tuple(jax.lax.top_k(values, count))  # pyright: ignore[reportReturnType]
    near = xp.flatnonzero(~(-values > xp.partition(-values, count - 1)[count - 1]))
    places = near[xp.argsort(-values[near], stable=True)[:count]].astype(np.int32)
    return values[places], places


def first_occurrences(codes: Array, valid: Array) -> Array:
    """Which of the valid codes have no equal one before them. XLA compares faster than it sorts."""
    position = xp.arange(len(codes))
    if in_numpy():
        first = position[valid][np.unique(codes[valid], return_index=True)[1]]
        return set_at(xp.zeros_like(valid), first, True)
    is_earlier = valid[None] & (position[None] < position[:, None])
    return valid & ~xp.any(is_earlier & (codes[None] == codes[:, None]), axis=1)


def matmul(a: EitherArray, b: EitherArray) -> Array:
    """A product at full precision, for code that may run outside `call_compiled`."""
    return xp.matmul(a, b) if in_numpy() else jnp.matmul(a, b, precision="highest")


def lapack() -> ModuleType:
    """SciPy's LAPACK, which is loaded at its first use."""
    return importlib.import_module("scipy.linalg.lapack")


def blas() -> ModuleType:
    """SciPy's BLAS, which is loaded at its first use."""
    return importlib.import_module("scipy.linalg.blas")


def cholesky(matrix: Array, symmetrize: bool = True) -> Array:
    """The lower factor of each matrix. Without `symmetrize`, only its lower half is read."""
    if not in_numpy():
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=symmetrize)
    if matrix.ndim > 2:
        return xp.array([cholesky(one, symmetrize) for one in matrix])
    if symmetrize:
        matrix = (matrix + matrix.T) / 2
    factor, failed = lapack().dpotrf(matrix, lower=True)
    return xp.full_like(matrix, np.nan) if failed else factor


def solve_lower(factor: Array, right: Array, transposed: bool = False) -> Array:
    """`factor^-1 right`, or the same with its transpose, for each lower triangular factor."""
    if not in_numpy():
        return jax.scipy.linalg.solve_triangular(factor, right, int(transposed), lower=True)
    if factor.ndim > 2:
        return xp.array(
            [solve_lower(*pair, transposed) for pair in zip(factor, right, strict=True)]
        )
    solution, failed = lapack().dtrtrs(factor, right, lower=True, trans=int(transposed))
    return xp.full_like(solution, np.nan) if failed else solution


def cho_solve(factor: Array, right: Array) -> Array:
    """`matrix^-1 right`, from the matrix's `cholesky` factor."""
    return solve_lower(factor, solve_lower(factor, right), transposed=True)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    if in_numpy() and not np.isfinite(matrix).all():
        return xp.full(len(matrix), np.nan), xp.full_like(matrix, np.nan)
    return xp.linalg.eigh(matrix)


def softmax(values: EitherArray) -> Array:
    """The exponentials of a vector, scaled to a sum of 1."""
    if not in_numpy():
        return jax.nn.softmax(values)
    powers = xp.exp(values - values.max())
    return powers / powers.sum()


def _special(name: str) -> Callable[..., Array]:
    def function(*args: ArrayLike) -> Array:
        module = importlib.import_module("scipy.special") if in_numpy() else jax.scipy.special
        return getattr(module, name)(*args)

    return function


ndtr, ndtri, gammaln = _special("ndtr"), _special("ndtri"), _special("gammaln")
