"""A Gaussian copula and data: its correlations, and where it fails to describe them.

A function of an input's rank is a step function of its normal score. By Mehler's formula two
such functions, with Hermite coefficients `a` and `b`, have the correlation `sum a_k b_k rho^k`
when the scores have the correlation `rho`. That holds with ties, which blunt a sample correlation.
"""

from collections.abc import Sequence

import numpy as np

FALSE_ALARM = 1e-4  # the chance of each kind of warning on sound data, over all inputs
TESTED_ROWS = 20_000
_FALSE_PAIR = 0.005  # the chance that independent columns are given any correlation at all
_PERMUTATIONS, _PERMUTED_ROWS = 200, 2000  # the test of the whole table errs as often again
_TERMS = 80  # of Mehler's series: for two fair flags at rho = 0.95 the rest is about 1e-5
_MOST = 0.999  # the strongest correlation that is estimated
# Real data are never exactly Gaussian. Gaps in correlation below these move indices little.
_HARMLESS_IF_INDEPENDENT, _HARMLESS_IF_CORRELATED = 0.05, 0.1
_MOST_INDICATORS = 20  # of one category's values, the commonest


class _Ranks:
    """One column as its distinct values, each with the interval of scores that it covers."""

    def __init__(self, column: np.ndarray) -> None:
        from scipy import special

        _, self.level, counts = np.unique(column, return_inverse=True, return_counts=True)
        self.mass = counts / len(column)
        self.middle = np.cumsum(self.mass) - self.mass / 2
        self.edges = special.ndtri(np.cumsum(self.mass)[:-1])
        self.bell = np.exp(-(self.edges**2) / 2) / np.sqrt(2 * np.pi)

    def standardised(self, steps: np.ndarray) -> np.ndarray:
        """A value for each level, with mean 0 and variance 1; zeros if they are all alike."""
        steps = steps - np.average(steps, weights=self.mass)
        spread = np.sqrt(np.average(steps**2, weights=self.mass))
        return steps / spread if spread > 1e-9 else np.zeros_like(steps)

    def scores(self) -> np.ndarray:
        """The mean normal score of each level."""
        return self.standardised(np.divide(-np.diff(np.pad(self.bell, 1)), self.mass))

    def hermite(self, steps: np.ndarray) -> np.ndarray:
        """The coefficients of a step function in the orthonormal Hermite polynomials, from 1."""
        jumps, found = np.diff(steps) * self.bell, []
        before, current = np.zeros_like(self.edges), np.ones_like(self.edges)
        for k in range(1, _TERMS + 1):
            found.append(np.sum(jumps * current) / np.sqrt(k))
            before, current = current, (self.edges * current - np.sqrt(k - 1) * before) / np.sqrt(k)
        return np.array(found)


def _mehler(rho: float, products: np.ndarray, target: float = 0.0) -> float:
    return float(np.sum(products * rho ** np.arange(1, _TERMS + 1))) - target


def _standard_error(a: np.ndarray, b: np.ndarray, expected: float) -> float:
    """Of the correlation of standardised columns. It is large if a few rows make all of it."""
    influence = a * b - expected * (a * a + b * b) / 2
    return max(float(influence.std()), 1 - expected**2) / np.sqrt(max(len(a) - 1, 1))


def estimate_correlation(x: np.ndarray) -> np.ndarray:
    """The positive definite correlation of the normal scores behind the columns of `x`.

    Columns that no chain of significant correlations joins are independent. Within a chain every
    estimate is kept, since setting the weak ones to 0 would contradict the strong ones. If the
    chains are dependent as a whole, as by many weak correlations, every estimate is kept.
    """
    from scipy import optimize, special
    from scipy.sparse import csgraph

    n, d = x.shape
    ranks = [_Ranks(column) for column in x.T]
    scores = np.stack([r.scores()[r.level] for r in ranks])
    seen = np.inner(scores, scores) / n
    limit = -special.ndtri(_FALSE_PAIR / (d * (d - 1)))
    joined = np.triu(np.abs(seen) * np.sqrt(n - 1) > limit, 1)
    for j, k in np.argwhere(joined):
        # Two rare flags that coincide once have a large correlation, which means nothing.
        joined[j, k] = abs(seen[j, k]) > 2 * _standard_error(scores[j], scores[k], 0)
    _, chain = csgraph.connected_components(joined, directed=False)
    if _are_dependent(scores, chain):
        chain = np.zeros(d, int)
    matrix = np.eye(d)
    for label in np.flatnonzero(np.bincount(chain) > 1):
        members = np.flatnonzero(chain == label)
        series = [ranks[j].hermite(ranks[j].scores()) for j in members]
        block = np.eye(len(members))
        for a, b in zip(*np.triu_indices(len(members), 1), strict=True):
            known = series[a] * series[b], seen[members[a], members[b]]
            if _mehler(-_MOST, *known) < 0 < _mehler(_MOST, *known):
                block[a, b] = block[b, a] = np.array(optimize.brentq(_mehler, -_MOST, _MOST, known))
            else:
                block[a, b] = block[b, a] = np.sign(known[1]) * _MOST
        # Pairs estimated one by one need not fit together: lift the eigenvalues that are too low.
        eigenvalues, vectors = np.linalg.eigh(block)
        roots = vectors * np.sqrt(np.maximum(eigenvalues, (1 - _MOST) / 2))
        roots /= np.linalg.norm(roots, axis=1, keepdims=True)
        matrix[np.ix_(members, members)] = np.inner(roots, roots)
    return matrix


def _are_dependent(scores: np.ndarray, chain: np.ndarray) -> bool:
    """Wilks's test that sets of standardised rows are independent, with a permutation for its law.

    The determinant of the correlations is small if any combination of the rows varies little.
    """
    rng, sets = np.random.default_rng(0), [chain == label for label in np.unique(chain)]
    scores = scores[:, rng.permutation(scores.shape[1])[:_PERMUTED_ROWS]]

    def log_determinant(rows: np.ndarray) -> float:
        ridge = 0.01 * np.eye(len(rows))  # for a table with fewer rows than columns
        return np.linalg.slogdet(rows @ rows.T / rows.shape[1] + ridge)[1]

    def shuffled() -> np.ndarray:
        return np.concatenate([rng.permutation(scores[own], axis=1) for own in sets])

    seen = log_determinant(scores) + 1e-9
    return len(sets) > 1 and all(seen < log_determinant(shuffled()) for _ in range(_PERMUTATIONS))


def misfit_pairs(
    x: np.ndarray, unordered: Sequence[bool], correlation: np.ndarray
) -> list[tuple[int, int, float]]:
    """Pairs of columns that the copula does not describe, worst first, with the gap in correlation.

    It compares the correlations of ranks, of their distances from the median, and of the
    indicators of categories, with those that the copula implies.
    """
    from scipy import special

    x = x[np.random.default_rng(0).permutation(len(x))[:TESTED_ROWS]]
    ranks, owners, steps = [_Ranks(column) for column in x.T], [], []
    for j, r in enumerate(ranks):
        shapes = [r.middle, np.abs(r.middle - 0.5)][: max(len(r.mass) - 1, 1)]
        if unordered[j]:
            commonest = np.argsort(-r.mass)[:_MOST_INDICATORS]
            shapes = [(np.arange(len(r.mass)) == k).astype(float) for k in commonest]
        owners += [j] * len(shapes)
        steps += map(r.standardised, shapes)
    features = np.stack([s[ranks[j].level] for j, s in zip(owners, steps, strict=True)])
    rho = np.triu(correlation, 1)[np.ix_(owners, owners)]
    expected = np.zeros_like(rho)
    series = {a: ranks[owners[a]].hermite(steps[a]) for a in np.unique(np.argwhere(rho))}
    for a, b in np.argwhere(rho):
        expected[a, b] = _mehler(rho.item(a, b), series[a] * series[b])
    gaps = np.abs(np.inner(features, features) / len(x) - expected)
    limit = -special.ndtri(FALSE_ALARM / len(owners) ** 2)
    suspect = gaps > np.where(rho == 0, _HARMLESS_IF_INDEPENDENT, _HARMLESS_IF_CORRELATED)
    suspect &= gaps * np.sqrt(len(x) - 1) > limit * (1 - expected**2)
    found: dict[tuple[int, int], float] = {}
    for a, b in np.argwhere(suspect & np.less.outer(owners, owners)):
        error = _standard_error(features[a], features[b], expected.item(a, b))
        # The estimated error grows with a true gap, so it is held to a lower limit.
        if gaps[a, b] > 0.75 * limit * error:
            pair = owners[a], owners[b]
            found[pair] = max(found.get(pair, 0), float(gaps[a, b]))
    return sorted(((j, k, gap) for (j, k), gap in found.items()), key=lambda row: -row[2])
