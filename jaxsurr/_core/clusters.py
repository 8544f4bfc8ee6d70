"""Where among the inputs the failed runs lie."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy.special import xlogy

_LEVEL = 0.01  # the chance that failures which strike at random are said to cluster
_MOST_ENDS = 40  # a range's ends are tried at this many failed runs, which places them to 2.5%
_MOST_RANGES = 3  # a sentence with more is not read
# Runs in a row that differ by less than this share of every input's range are steps around one
# point, as in a screening. They fail together, and so count as one piece of evidence.
_NEARBY = 0.1

CLUSTER_OPENING = "The failures cluster where"


class Range(NamedTuple):
    """The values from `low` to `high`, both included, of the input in `column`."""

    column: int
    low: float
    high: float

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which points lie in the range."""
        return (points[:, self.column] >= self.low) & (points[:, self.column] <= self.high)


def _log_likelihood(failed: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """That of `failed` failures in `runs` runs, at the rate that they show."""
    rate = failed / np.maximum(runs, 1)
    return xlogy(failed, rate) + xlogy(runs - failed, 1 - rate)


def _best_range(
    points: np.ndarray, failed: np.ndarray, column: int, is_category: bool
) -> tuple[float, Range, int]:
    """The range of one input that best parts failures from the rest.

    Returns the likelihood of that parting, the range, and the number of ranges tried.
    """
    every, bad = np.sort(points[:, column]), np.sort(points[failed, column])
    ends = np.unique(bad)
    if is_category:
        low = high = ends
    else:
        ends = np.unique(np.quantile(ends, np.linspace(0, 1, _MOST_ENDS), method="nearest"))
        low, high = (ends[k] for k in np.triu_indices(len(ends)))
    runs, failures = (a.searchsorted(high, "right") - a.searchsorted(low) for a in (every, bad))
    score = _log_likelihood(failures, runs)
    score += _log_likelihood(len(bad) - failures, len(every) - runs)
    score[failures * len(every) <= len(bad) * runs] = -np.inf  # no more failures than elsewhere
    best = score.argmax()
    return score[best], Range(column, float(low[best]), float(high[best])), len(low)


def _chance(inside: np.ndarray, failed: np.ndarray) -> float:
    """The chance of so many failures in a range, if they struck at random (Fisher's exact test).

    One failure is left out, since the range was drawn to begin at it.
    """
    from scipy.stats import hypergeom  # slow to import, and seldom needed

    hits = np.sum(inside & failed)
    if hits < 2:
        return 1.0
    return float(hypergeom.sf(hits - 2, len(failed) - 1, failed.sum() - 1, inside.sum() - 1))


def find_cluster(
    points: Float[np.ndarray, "n d"], failed: Bool[np.ndarray, " n"], categories: tuple[int, ...]
) -> list[Range]:
    """Ranges of a few inputs, inside all of which runs fail more often than chance explains."""
    moved = np.any(np.abs(np.diff(points, axis=0)) > _NEARBY * np.ptp(points, axis=0), axis=1)
    counts = np.concatenate([[True], moved])
    if counts.mean() > 0.5 or points.shape[1] == 1:  # so few are near each other by chance
        counts[:] = True
    ranges: list[Range] = []
    columns = list(range(points.shape[1]))
    while columns and len(ranges) < _MOST_RANGES and 0 < failed.sum() < len(failed):
        found = [_best_range(points, failed, j, j in categories) for j in columns]
        _, best, tried = max(found, key=lambda entry: entry[0])
        inside = best.holds(points)
        if _chance(inside[counts], failed[counts]) * tried * len(columns) > _LEVEL:
            break
        ranges.append(best)
        columns.remove(best.column)
        points, failed, counts = points[inside], failed[inside], counts[inside]
    return ranges


def _describe_range(inputs: Any, found: Range, values: np.ndarray) -> str:
    """A range as a condition, without an end that none of the input's `values` lie beyond."""
    name = inputs.names[found.column]
    if found.column in getattr(inputs, "unordered", ()):
        label = inputs.decode(np.full((1, inputs.dim), found.low))[name].tolist()[0]
        return f"{name} = {label!r}"
    if found.low == found.high:
        return f"{name} = {found.low:.10g}"
    # Enough digits to place an end within a thousandth of the input's range.
    digits = 3 + max(0, int(np.ceil(np.log10(np.abs(values).max() / np.ptp(values)))))
    low, high = f"{found.low:.{digits}g}", f"{found.high:.{digits}g}"
    if found.high == values.max():
        return f"{name} >= {low}"
    if found.low == values.min():
        return f"{name} <= {high}"
    return f"{low} <= {name} <= {high}"


def cluster_notes(named: Any, points: ArrayLike, failed: ArrayLike) -> tuple[str, ...]:
    """A sentence on where the runs marked in `failed` cluster, if they do.

    `named` is a `JointLaw`, or anything else with their `names`. `points` has a row for each run.
    """
    points, failed = np.real(points).astype(float), np.asarray(failed, bool)
    if not failed.any() or points.shape != (len(failed), len(getattr(named, "names", ()))):
        return ()
    categories = getattr(named, "unordered", ())
    known = np.isfinite(points).all(axis=1)
    points, failed = points[known], failed[known]
    if not (failed.any() and (ranges := find_cluster(points, failed, categories))):
        return ()
    holds, conditions = np.array([found.holds(points) for found in ranges]), []
    for k, found in enumerate(ranges):
        in_others = np.delete(holds, k, axis=0).all(axis=0)
        conditions.append(_describe_range(named, found, points[in_others, found.column]))
    inside, where = holds.all(axis=0), " and ".join(conditions)
    return (
        f"{CLUSTER_OPENING} {where}: {failed[inside].sum():,} of the {inside.sum():,} "
        f"runs there failed, and {failed[~inside].sum():,} of the other {np.sum(~inside):,}.",
    )
