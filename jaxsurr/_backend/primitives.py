"""What JAX has outside `jax.numpy`, for both kinds of array. See `arrays.py`.

As in JAX, a factorisation that fails gives NaN, and raises nothing.
"""

import importlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import numpy as np

from jaxsurr._backend.arrays import in_numpy

T = TypeVar("T")


def stop_gradient(tree: T) -> T:
    """The arrays as constants, for differentiation."""
    return tree if in_numpy() else jax.lax.stop_gradient(tree)


def set_at(array: Any, index: Any, values: Any) -> Any:
    """A copy of the array with other values at `index`."""
    if not in_numpy():
        return array.at[index].set(values)
    array = array.copy()
    array[index] = values
    return array


def add_at(array: Any, index: Any, values: Any) -> Any:
    """A copy with the values added at `index`, which may name a place many times."""
    if not in_numpy():
        return array.at[index].add(values)
    array = array.copy()
    np.add.at(array, index, values)
    return array


def min_at(array: Any, index: Any, values: Any) -> Any:
    """A copy in which each place of `index` holds the least of its own value and the new ones."""
    if not in_numpy():
        return array.at[index].min(values)
    array = array.copy()
    np.minimum.at(array, index, values)
    return array


def set_row(array: Any, number: Any, row: Any) -> Any:
    """`set_at` for one row that is known to exist, which compiles to less."""
    if in_numpy():
        return set_at(array, number, row)
    return jax.lax.dynamic_update_index_in_dim(array, row, number, 0)


def gather_rows(rows: Any, index: Any) -> jax.Array:
    """`rows[index]`, for an index known to be in range."""
    if in_numpy():
        return rows.take(index, axis=0)
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def divide(whole: Any, divisor: int) -> tuple[Any, Any]:
    """`divmod` for integers that are not negative, which compiles to less."""
    if in_numpy():
        return np.divmod(whole, divisor)
    by = jnp.asarray(divisor, whole.dtype)
    return jax.lax.div(whole, by), jax.lax.rem(whole, by)


def running_sums(rows: Any) -> Any:
    """The cumulative sums over the first axis. On a CPU, XLA's own are slower than a loop."""
    if in_numpy():
        return np.cumsum(rows, axis=0)
    return jax.lax.scan(lambda s, row: (s + row, s + row), jnp.zeros_like(rows[0]), rows)[1]


def top_k(values: Any, count: int) -> tuple[Any, Any]:
    """The largest values, compared in float32, and their places. Ties keep their order."""
    values = values.astype(np.float32)
    if not in_numpy():
        return tuple(jax.lax.top_k(values, count))  # pyright: ignore[reportReturnType]
    places = np.argsort(-values, stable=True)[:count].astype(np.int32)
    return values[places], places


def matmul(a: Any, b: Any) -> Any:
    """A product at full precision, for code that may run outside `call_compiled`."""
    return a @ b if in_numpy() else jnp.matmul(a, b, precision="highest")


def lapack() -> Any:
    """SciPy's LAPACK, which is loaded at its first use."""
    return importlib.import_module("scipy.linalg.lapack")


def cholesky(matrix: Any, symmetrize: bool = True) -> Any:
    """The lower factor of each matrix. Without `symmetrize`, only its lower half is read."""
    if not in_numpy():
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=symmetrize)
    if matrix.ndim > 2:
        return np.array([cholesky(one, symmetrize) for one in matrix])
    if symmetrize:
        matrix = (matrix + matrix.T) / 2
    factor, failed = lapack().dpotrf(matrix, lower=True)
    return np.full_like(matrix, np.nan) if failed else factor


def solve_lower(factor: Any, right: Any, transposed: bool = False) -> Any:
    """`factor^-1 right`, or the same with its transpose, for each lower triangular factor."""
    if not in_numpy():
        return jax.scipy.linalg.solve_triangular(factor, right, int(transposed), lower=True)
    if factor.ndim > 2:
        return np.array(
            [solve_lower(*pair, transposed) for pair in zip(factor, right, strict=True)]
        )
    solution, failed = lapack().dtrtrs(factor, right, lower=True, trans=int(transposed))
    return np.full_like(solution, np.nan) if failed else solution


def cho_solve(factor: Any, right: Any) -> Any:
    """`matrix^-1 right`, from the matrix's `cholesky` factor."""
    return solve_lower(factor, solve_lower(factor, right), transposed=True)


def eigh(matrix: Any) -> tuple[Any, Any]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    if not in_numpy():
        return jnp.linalg.eigh(matrix)
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan), np.full_like(matrix, np.nan)
    return np.linalg.eigh(matrix)


def softmax(values: Any) -> Any:
    """The exponentials of a vector, scaled to a sum of 1."""
    if not in_numpy():
        return jax.nn.softmax(values)
    powers = np.exp(values - values.max())
    return powers / powers.sum()


def _special(name: str) -> Callable[..., Any]:
    def function(*args: Any) -> Any:
        module = importlib.import_module("scipy.special") if in_numpy() else jax.scipy.special
        return getattr(module, name)(*args)

    return function


ndtr, ndtri, gammaln = _special("ndtr"), _special("ndtri"), _special("gammaln")
