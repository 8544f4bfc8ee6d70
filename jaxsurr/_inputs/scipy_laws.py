"""SciPy's distributions, classic (`stats.beta(2, 5)`) and newer (`stats.Normal`)."""

import warnings
from collections.abc import Callable
from typing import Any, Protocol, TypeGuard

import numpy as np

from jaxsurr._inputs.discrete import ListedLaw
from jaxsurr._inputs.marginals import Law
from jaxsurr._inputs.tabulated import SCORES, TabulatedLaw, fill_gaps, from_quantiles

_TAIL = 1e-12  # the mass cut from each end of a discrete law: no study has runs enough to see it
_MOST_VALUES = 100_000  # they are static, so every call of a jitted function hashes them


class ScipyLaw(Protocol):
    """SciPy's kinds of distribution have no base class in common, and few methods."""

    def support(self) -> tuple[float, float]: ...

    def __getattr__(self, name: str) -> Any: ...


def is_scipy(candidate: object) -> TypeGuard[ScipyLaw]:
    """Whether this looks like a SciPy distribution."""
    return hasattr(candidate, "support") and any(hasattr(candidate, m) for m in ("ppf", "icdf"))


def parameter_shape(law: ScipyLaw) -> tuple[int, ...]:
    """The shape to which the law's parameters broadcast."""
    if getattr(law, "numargs", 0):
        return ()
    return np.shape(law.support()[0])


def element(law: ScipyLaw, index: tuple[int, ...]) -> ScipyLaw:
    """The law at one `index` of its array parameters."""
    if not hasattr(law, "kwds"):
        return _Element(law, index)
    shape = parameter_shape(law)
    args = [np.broadcast_to(value, shape)[index] for value in law.args]
    kwds = {name: np.broadcast_to(value, shape)[index] for name, value in law.kwds.items()}
    return law.dist(*args, **kwds)


class _Element:
    """One element of a law of the newer kind, which has no public way to take it apart."""

    def __init__(self, law: ScipyLaw, index: tuple[int, ...]) -> None:
        self.dist, self._index = law, index

    def support(self) -> tuple[float, float]:
        low, high = np.broadcast_arrays(*self.dist.support())
        return low[self._index], high[self._index]

    def __getattr__(self, name: str) -> Callable[[np.ndarray], np.ndarray]:
        method = getattr(self.dist, name)
        axes = (1,) * len(self._index)
        return lambda x: method(np.reshape(x, np.shape(x) + axes))[..., *self._index]


def from_scipy(law: ScipyLaw) -> Law:
    """Our form of `law`. Raises `ValueError` with the reason if it cannot serve as an input."""
    from scipy import stats

    family = getattr(law, "dist", law)
    if getattr(law, "numargs", 0):
        raise ValueError("give the distribution its parameters, as in scipy.stats.beta(2, 5)")
    bases = [kind.__name__ for kind in type(family).__mro__]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if isinstance(family, stats.rv_discrete) or "DiscreteDistribution" in bases:
            return _list_values(law)
        return _tabulate(law)


def _list_values(law: ScipyLaw) -> ListedLaw:
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):  # made by `rv_discrete(values=...)`, and perhaps shifted
        values = family.xk + (law.support()[0] - family.xk[0])
        masses = family.pk
    else:
        # SciPy looks a value up as `(k + loc) - loc`, which for a fraction need not be whole.
        law, shift = _unshifted(law)
        values = _likely_values(law)
        values, masses = values + shift, law.pmf(values)
    kept = masses > 0
    if not abs(masses[kept].sum() - 1) < 1e-6:
        raise ValueError("SciPy's probabilities for it do not sum to 1: check its parameters")
    return ListedLaw(np.asarray(values[kept], float), masses[kept] / masses[kept].sum())


def _unshifted(law: ScipyLaw) -> tuple[ScipyLaw, float]:
    """A discrete law without its `loc`, and that."""
    if not hasattr(law, "kwds"):
        return law, 0.0
    shapes, keywords = law.dist.numargs, dict(law.kwds)
    loc = keywords.pop("loc", (*law.args[shapes:], 0.0)[0])
    return law.dist(*law.args[:shapes], **keywords), float(loc)


def _likely_values(law: ScipyLaw) -> np.ndarray:
    """The values around the median that hold all the mass but the far tails'."""
    classic = hasattr(law, "ppf")
    middle = float(law.ppf(0.5) if classic else law.icdf(0.5))
    if not np.isfinite(middle):
        raise ValueError("SciPy gives no finite values for it: check its parameters")
    # SciPy's own search for a far quantile of a heavy tail can take all the memory.
    above, reach = law.sf if classic else law.ccdf, 8
    while law.cdf(middle - reach - 1) > _TAIL or above(middle + reach) > _TAIL:
        reach *= 2
        if 2 * reach > _MOST_VALUES:
            raise ValueError(
                "it spreads over too many values: use a continuous law, and round in the model"
            )
    low, high = law.support()
    values = middle + np.arange(-reach, reach + 1)
    values = values[(values >= low) & (values <= high)]
    masses = law.pmf(values)
    return values[(np.cumsum(masses) > _TAIL) & (np.cumsum(masses[::-1])[::-1] > _TAIL)]


def _quantiles(function: Callable[[np.ndarray], np.ndarray], tails: np.ndarray) -> np.ndarray:
    """Quantiles at rising tail masses; NaN at the far ones where SciPy's root finder gives up."""
    for least in (0.0, 1e-12, 1e-8):
        try:
            found = function(tails[tails > least])
        except (ValueError, RuntimeError, OverflowError):
            continue
        return np.concatenate([np.full(len(tails) - len(found), np.nan), found])
    raise ValueError("SciPy cannot compute its quantiles")


def _tabulate(law: ScipyLaw) -> TabulatedLaw:
    from scipy import stats

    low, high = law.support()
    classic = hasattr(law, "ppf")
    tail = stats.norm.cdf(-np.abs(SCORES))
    half = len(SCORES) // 2
    lower = _quantiles(law.ppf if classic else law.icdf, tail[: half + 1])
    upper = _quantiles(law.isf if classic else law.iccdf, tail[:half])
    x = np.clip(fill_gaps(np.concatenate([lower, upper[::-1]])), low, high)
    x[half:] = np.maximum.accumulate(x[half:])
    x[half::-1] = np.minimum.accumulate(x[half::-1])
    return from_quantiles(low, high, x, law.logpdf(x))
