"""Marginals and a correlation estimated from a table, for `Inputs.from_data`."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from jaxsurr._core.diagnostics import name_some
from jaxsurr._inputs import marginals as laws
from jaxsurr._inputs.columns import (
    aligned,
    as_cells,
    is_missing,
    read_column,
    read_values,
    row_labels,
)
from jaxsurr._inputs.constraints import lost_constraint
from jaxsurr._inputs.copula import estimate_correlation, misfit_pairs
from jaxsurr._inputs.correlation import has_no_order
from jaxsurr._inputs.discrete import Categorical, DiscreteLaw, Integer, Listed
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.parse import parse_marginal
from jaxsurr._inputs.tabulated import SCORES, Tabulated, from_quantiles
from jaxsurr._names.matching import is_series, labelled, match_names

_LEAST_ROWS = 8
_FEW_VALUES = 12  # a column of fractions that repeats this few is a list of settings
_WIDEST_COUNT = 200  # whole numbers over a wider range are as good as continuous
_GOOD_FIT = 1.0  # of Anderson and Darling's statistic: a true normal passes 99 times in 100


def estimate(
    data: object, names: Sequence[Hashable] | None, stated: Mapping[str, object], independent: bool
) -> JointLaw:
    """The inputs of a table, with any doubts about how well they describe it."""
    columns, found, coded = _choose(data, names), {}, []
    if unknown := [name for name in stated if name not in columns]:
        raise ValueError(f"marginals names {name_some(unknown)}, which is no chosen column.")
    for name, column in columns.items():
        law = parse_marginal(name, stated[name] if name in stated else _marginal(name, column))
        found[name] = law
        coded.append(read_column(name, law if isinstance(law, DiscreteLaw) else None, column))
    free = [j for j, law in enumerate(found.values()) if not law.is_fixed()]
    if independent or len(free) < 2:
        return JointLaw(found)
    x, labels = np.stack(coded, axis=1), list(found)
    unordered = np.array([has_no_order(law) for law in found.values()])
    correlation = np.eye(len(found))
    if len(ordered := [j for j in free if not unordered[j]]) > 1:
        correlation[np.ix_(ordered, ordered)] = estimate_correlation(x[:, ordered])
    inputs, doubts = JointLaw(found, correlation=correlation), []
    if pairs := misfit_pairs(x[:, free], list(unordered[free]), correlation[np.ix_(free, free)]):
        listed = "; ".join(f"{labels[free[j]]!r} and {labels[free[k]]!r}" for j, k, _ in pairs[:5])
        if len(pairs) > 5:
            listed += f"; and {len(pairs) - 5} more pairs"
        doubts.append(
            f"A Gaussian copula describes the data badly for {listed}. It cannot express a "
            "dependence that is not monotone, or one on a category: the indices may be wrong."
        )
    elif constraint := lost_constraint(inputs, x):
        doubts.append(constraint)
    return inputs.replace(doubts=tuple(doubts))


def _choose(data: object, names: Sequence[Hashable] | None) -> dict[str, object]:
    """The chosen columns by name, checked to be of one length and complete."""
    entries = None if is_series(data) else labelled(data)
    if entries is None:
        raise TypeError(f"from_data takes a data frame or a dict of columns, not {type(data)}.")
    if names is None:
        names = [label for label, _ in entries]
    chosen = [names] if isinstance(names, str) else list(map(str, names))
    columns = dict(
        zip(chosen, match_names("The table", entries, chosen, noun="column"), strict=True)
    )
    rows, first = row_labels(columns), as_cells(next(iter(columns.values()), ()))
    for name in chosen:
        columns[name] = aligned(columns[name], rows, f"column {name!r}")
        cells = as_cells(columns[name])
        if cells.ndim != 1 or cells.shape != first.shape or len(cells) < _LEAST_ROWS:
            raise ValueError(
                f"Column {name!r} has shape {cells.shape}: the columns need one value for each "
                f"row, and at least {_LEAST_ROWS} rows."
            )
        for row, cell in enumerate(cells.tolist()):
            if is_missing(cell) or cell in (np.inf, -np.inf):
                raise ValueError(f"Column {name!r} is {cell} in row {row}: drop that row.")
    return columns


def _marginal(name: str, column: object) -> laws.Marginal:
    cells = as_cells(column)
    items = cells.tolist()
    declared = []  # the categories of a pandas column that has them
    if is_series(column) and column.dtype.name == "category":
        declared = list(column.cat.categories)
    if not declared and not any(isinstance(item, str | bool | np.bool_) for item in items):
        return _numeric(np.sort(read_values(cells, f"Column {name!r}")))
    counts: dict[Hashable, int] = dict.fromkeys(declared, 0)
    for item in items if declared else sorted(items, key=str):
        counts[item] = counts.get(item, 0) + 1
    counts = {label: count for label, count in counts.items() if count}
    if len(counts) > max(_FEW_VALUES, len(items) / 2):
        raise ValueError(
            f"Column {name!r} is text with {len(counts)} values in {len(items)} rows, too many for "
            "a category. Convert it to numbers, or leave it out with columns=."
        )
    return Categorical(list(counts), [count / len(items) for count in counts.values()])


def _numeric(x: np.ndarray) -> laws.Marginal:
    """The law of the sorted numbers `x`."""
    from scipy import stats

    values, counts = np.unique(x, return_counts=True)
    if len(values) == 1:
        return laws.Fixed(values[0])
    span = values[-1] - values[0]
    if np.all(values == np.round(values)) and span <= _WIDEST_COUNT and abs(values[0]) < 2**24:
        tally = np.bincount((x - x[0]).astype(int))
        if stats.chisquare(tally).pvalue > 0.01 and _fit_statistic(_spread_out(x)) < 3.9:
            return Integer(int(x[0]), int(x[-1]))  # both tests are at the level of 1%
        return Listed(values, counts / len(x))
    if len(values) <= _FEW_VALUES and 2 * len(values) <= len(x):
        return Listed(values, counts / len(x))
    return _simple_law(x) or _smoothed(x)


def _spread_out(x: np.ndarray) -> np.ndarray:
    """Sorted whole numbers as points of the unit interval, with ties spread over their cell."""
    first, end = np.searchsorted(x, x), np.searchsorted(x, x, side="right")
    return (x - x[0] + (np.arange(len(x)) - first + 0.5) / (end - first)) / (x[-1] - x[0] + 1)


def _fit_statistic(u: np.ndarray) -> float:
    """Anderson and Darling's distance of the sorted `u` from uniform."""
    u, n = np.clip(u, 1e-15, 1 - 1e-15), len(u)
    return float(-n - np.mean((2 * np.arange(n) + 1) * (np.log(u) + np.log1p(-u[::-1]))))


def _simple_law(x: np.ndarray) -> laws.Marginal | None:
    """The likeliest of the uniform and normal laws of `x` or its logarithm that fits, if any."""
    from scipy import special

    fits = []
    for logarithmic in (False, True) if x[0] > 0 else (False,):
        t = np.log(x) if logarithmic else x
        # The plain scale is kept unless the logarithm is e^2 times as likely.
        base = -np.sum(t) - 2 if logarithmic else 0.0
        margin = np.ptp(t) / (len(t) - 1)  # the expected gap beyond each extreme
        low, high, mean, std = t[0] - margin, t[-1] + margin, t.mean(), t.std(ddof=1)
        if logarithmic:
            flat, bell = laws.LogUniform(np.exp(low), np.exp(high)), laws.LogNormal(mean, std)
        else:
            flat, bell = laws.Uniform(low, high), laws.Normal(mean, std)
            if x[0] >= 0:  # a quantity that is never negative stays so
                low = max(low, 0.0)
                flat = laws.Uniform(low, high)
                if mean < 8 * std:
                    bell = laws.TruncatedNormal(mean, std, 0.0, np.inf)
        # Estimated ends hardly lower the statistic, so a true uniform needs 3.9 for 99 in 100.
        if _fit_statistic((t - low) / (high - low)) < 3.9:
            fits.append((base - len(t) * np.log(high - low), flat))
        if _fit_statistic(special.ndtr((t - mean) / std)) < _GOOD_FIT:
            fits.append((base - len(t) * np.log(std * np.sqrt(2 * np.pi * np.e)), bell))
    return max(fits, key=lambda fit: fit[0])[1] if fits else None


def _smoothed(x: np.ndarray) -> Tabulated:
    """A monotone cubic through sample quantiles, which are dense in the tails, over their range."""
    from scipy import interpolate, special

    n = len(x)
    reach = -special.ndtri(1 / n)
    # Knots about n^(-1/3) apart in the normal score, the rate that is best for a histogram.
    inner = special.ndtr(np.linspace(-reach, reach, int(1.5 * reach * n ** (1 / 3)) + 2))
    u = np.concatenate([[0], inner, [1]])
    curve = interpolate.PchipInterpolator(u, np.quantile(x, u, method="hazen"))
    grid = special.ndtr(SCORES)
    slope = np.maximum(curve(grid, 1), 1e-12 * np.ptp(x))
    knots = np.maximum.accumulate(np.clip(curve(grid), x[0], x[-1]))
    with np.errstate(all="ignore"):
        return from_quantiles(x[0], x[-1], knots, -np.log(slope))
