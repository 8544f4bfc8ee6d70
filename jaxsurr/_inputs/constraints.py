"""Ties among a table's columns that the law fitted to it has lost, such as a fixed sum.

No pair of columns need show such a tie. So the table as a whole is set beside tables of its size
that are drawn from the law (a parametric bootstrap), by measures of how freely its columns vary.
"""

import itertools

import numpy as np
from jaxtyping import Float

from jaxsurr._backend.arrays import as_numpy
from jaxsurr._backend.precision import in_float64
from jaxsurr._core.diagnostics import name_some
from jaxsurr._inputs.joint import JointLaw

_DRAWN_TABLES, _MOST_ROWS = 40, 1000
_FACTOR = 2.0  # the table must be this many times less free than any that was drawn
_ROWS_PER_TERM, _MOST_TERMS = 3, 150  # of a regression
_CENTRAL = 0.8  # the share of the rows that a regression takes
_FEW_VALUES = 12  # products of columns with no more values than this are often tied by chance
# A smaller share of a variance counts as this. It is about what the strongest correlation that
# `from_data` estimates leaves, and too little to move an index.
_LEAST_SHARE = 0.002

Table = Float[np.ndarray, "n d"]


def lost_constraint(inputs: JointLaw, x: Table) -> str | None:
    """A sentence on a tie that holds in the rows `x`, and not in the points of the law."""
    rng = np.random.default_rng(0)
    # Categories of over two values are no numbers.
    kept = [j for j in inputs.free if j not in inputs.unordered or len(inputs.levels(j)[0]) == 2]
    if len(kept) < 2:
        return None
    x, names = x[rng.permutation(len(x))[:_MOST_ROWS]][:, kept], [inputs.names[j] for j in kept]

    def draw() -> np.ndarray:
        with as_numpy(inputs) as law:
            return np.asarray(law.from_unit(rng.random((_DRAWN_TABLES, len(x), law.dim))))

    drawn = in_float64(draw)[..., kept]
    curved = [j for j in range(len(kept)) if len(np.unique(x[:, j])) > _FEW_VALUES]
    if _moves_together(x) * _FACTOR < min(map(_moves_together, drawn)):
        return (
            "The table's columns leave their usual values one at a time, but the fitted inputs "
            "vary together: the indices may be wrong. For a sweep, state the ranges with "
            "js.Inputs. Flags that exclude each other belong in one column of categories."
        )
    for terms in _regressions(len(x), len(kept), curved):
        shares, weights = _unexplained(x, terms, curved)
        least = np.min([_unexplained(table, terms, curved)[0] for table in drawn], axis=0)
        if shares[worst := np.argmin(shares / least)] * _FACTOR < least[worst]:
            used = np.abs(weights[worst]) > 0.1 * np.abs(weights[worst]).max()
            tied = sorted({j for term in itertools.compress(terms, used) for j in term})
            return (
                f"Columns {name_some([names[j] for j in tied], 10)} are tied in the table, as by a "
                "fixed sum, more tightly than a Gaussian copula can express: the indices may be "
                "wrong. If one follows from the others, leave it out with columns=."
            )
    return None


def _moves_together(x: Table) -> float:
    """The mean product of two columns' distances from their medians; 1 if they are independent."""
    away = np.abs(x - np.median(x, axis=0))
    away = away / np.maximum(away.mean(axis=0), np.finfo(float).tiny)
    d = x.shape[1]
    return float(np.mean(away.sum(axis=1) ** 2 - (away**2).sum(axis=1))) / (d * (d - 1))


def _regressions(n: int, d: int, curved: list[int]) -> list[list[tuple[int, ...]]]:
    """Terms that the rows suffice for: the columns, then also their squares, then all products."""
    linear: list[tuple[int, ...]] = [(j,) for j in range(d)]
    squares = linear + [(j, j) for j in curved]
    products = squares + list(itertools.combinations(curved, 2))
    larger = [t for t in (squares, products) if d < len(t) <= min(n / _ROWS_PER_TERM, _MOST_TERMS)]
    return [linear] * (_CENTRAL * n > d + 2) + larger[-1:]


def _unexplained(
    x: Table, terms: list[tuple[int, ...]], curved: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each term's variance that the others leave, and the weights that show it."""
    x = x - x.mean(axis=0)
    # A few far rows would explain each other. A true tie holds without them.
    reach = np.abs(x[:, curved] / (x[:, curved].std(axis=0) + 1e-300)).max(axis=1, initial=0)
    x = x[reach <= np.quantile(reach, _CENTRAL)]
    columns = np.stack([x[:, term].prod(axis=1) for term in terms], axis=1)
    columns = columns - columns.mean(axis=0)
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    correlation = columns.T @ columns
    np.fill_diagonal(correlation, 1 + 1e-9)  # also for a column that is constant in a drawn table
    precision = np.linalg.inv(correlation)
    return np.maximum(1 / np.diag(precision), _LEAST_SHARE), precision
