"""From `correlation=` to the checked matrix of a Gaussian copula."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsurr._backend.types import EitherArray, Scalar
from jaxsurr._core.checks import is_number, is_traced
from jaxsurr._core.diagnostics import name_some
from jaxsurr._inputs.discrete import Categorical
from jaxsurr._inputs.marginals import Law
from jaxsurr._names.matching import is_xarray

_ROUNDING = 1e-6  # a matrix computed in float32 is symmetric, with a unit diagonal, within this
_LEAST_EIGENVALUE = 1e-10  # below this an input is a function of the others


def has_no_order(law: Law) -> bool:
    """Whether `law` is a category of over two values, for which "higher" means nothing."""
    return isinstance(law, Categorical) and len(law.values) > 2


def parse_correlation(
    given: object, names: Sequence[str], laws: Sequence[Law]
) -> tuple[tuple[int, ...], EitherArray | None]:
    """The positions of the correlated inputs, and the `(d, d)` matrix, or `None` if none are."""
    if given is None:
        return (), None
    if isinstance(given, Mapping):
        matrix, involved = _from_pairs(given, names)
    else:
        matrix = _from_matrix(given, names)
        involved = [j for j, law in enumerate(laws) if not (law.is_fixed() or has_no_order(law))]
    if not is_traced(matrix):
        matrix = _checked(np.asarray(matrix), names)
        involved = np.flatnonzero(np.count_nonzero(matrix, axis=0) > 1).tolist()
    for j in involved:
        if laws[j].is_fixed():
            raise ValueError(f"Input {names[j]!r} is fixed, so it cannot have a correlation.")
        if has_no_order(laws[j]):
            raise ValueError(
                f"Input {names[j]!r} has over two categories and they have no order, so it cannot "
                "have a correlation. If they are ordered, number them with Integer."
            )
    return (tuple(involved), matrix) if involved else ((), None)


def cholesky_factor(matrix: EitherArray, positions: Sequence[int]) -> EitherArray:
    """The lower factor of the correlated inputs' block; in float64 if the matrix is concrete."""
    block = matrix[np.ix_(positions, positions)]
    return jnp.linalg.cholesky(block) if is_traced(block) else np.linalg.cholesky(block)


def _position(name: object, names: Sequence[str]) -> int:
    if str(name) not in names:
        raise ValueError(f"correlation names {name!r}, but the inputs are {name_some(names, 10)}.")
    return names.index(str(name))


def _from_pairs(
    pairs: Mapping[object, Scalar], names: Sequence[str]
) -> tuple[EitherArray, list[int]]:
    entries = {}
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError(f"The keys of correlation are pairs of names, not {pair!r}.")
        j, k = (_position(name, names) for name in pair)
        if not is_number(value):
            raise TypeError(f"The correlation of {pair!r} must be one number, not {value!r}.")
        entries[j, k] = value
    entries = {(k, j): value for (j, k), value in entries.items()} | entries
    involved = sorted({j for j, _ in entries})
    if is_traced(list(entries.values())):
        rows, columns = np.array(list(entries)).T
        values = jnp.stack([jnp.asarray(value, float) for value in entries.values()])
        return jnp.eye(len(names)).at[rows, columns].set(values), involved
    matrix = np.eye(len(names))
    for place, value in entries.items():
        matrix[place] = value
    return matrix, involved


def _from_matrix(given: PyTree, names: Sequence[str]) -> EitherArray:
    d = len(names)
    if is_xarray(given) and len(given.indexes) == given.ndim == 2:
        given = given.to_pandas()
    if hasattr(given, "columns") and hasattr(given, "index"):
        rows = [_position(name, names) for name in given.index]
        columns = [_position(name, names) for name in given.columns]
        if sorted(rows) != sorted(set(columns)) or len(rows) != len(columns):
            raise ValueError("The rows and columns of correlation must name the same inputs, once.")
        matrix = np.eye(d)
        matrix[np.ix_(rows, columns)] = given.to_numpy(float)
        return matrix
    try:
        matrix = jnp.asarray(given, float) if is_traced(given) else np.array(given, float)
    except (TypeError, ValueError):
        raise TypeError(f"correlation is a dict of pairs or a matrix, not {given!r}.") from None
    if matrix.shape != (d, d):
        raise ValueError(
            f"correlation must have shape ({d}, {d}), for {name_some(names)}, not {matrix.shape}. "
            f"A dict of pairs, such as {{{(names[0], names[-1])!r}: 0.5}}, can name a few."
        )
    return matrix


def _checked(matrix: np.ndarray, names: Sequence[str]) -> np.ndarray:
    for j in np.flatnonzero(~(np.abs(np.diag(matrix) - 1) <= _ROUNDING)).tolist():
        raise ValueError(
            f"The correlation of {names[j]!r} with itself is {matrix[j, j]:.6g}, and must be 1. "
            "Give correlations, not covariances."
        )
    off_diagonal = ~np.eye(len(names), dtype=bool)
    for j, k in np.argwhere(off_diagonal & ~(np.abs(matrix) < 1)):
        raise ValueError(
            f"The correlation of {names[j]!r} and {names[k]!r} is {matrix[j, k]:.6g}: for a "
            "positive definite matrix it must be above -1 and below 1."
        )
    for j, k in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING):
        raise ValueError(
            f"correlation is not symmetric: it has both {matrix[j, k]:.6g} and "
            f"{matrix[k, j]:.6g} for {names[j]!r} and {names[k]!r}."
        )
    matrix = np.where(off_diagonal, (matrix + matrix.T) / 2, 1)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    if eigenvalues[0] < _LEAST_EIGENVALUE:
        weights = np.abs(vectors[:, 0])
        culprits = [names[j] for j in np.flatnonzero(weights > 0.1 * weights.max()).tolist()]
        raise ValueError(
            f"correlation is not positive definite (its least eigenvalue is {eigenvalues[0]:.3g}): "
            f"the correlations among {name_some(culprits)} cannot all hold. Pairs that are not "
            "given count as 0."
        )
    return matrix
