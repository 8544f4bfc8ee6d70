"""A continuous distribution of SciPy's or of data, tabulated once so that JAX can use it."""

import numpy as np
from jaxtyping import Array

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import ndtr, ndtri
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._inputs.marginals import Law, Marginal, Parameter

# Knots are evenly spaced in the normal score, which reaches far into both tails. Stored files
# hold tables on this grid.
_REACH, _CELLS = 8.0, 1024
_SPACING = 2 * _REACH / _CELLS
SCORES = np.linspace(-_REACH, _REACH, _CELLS + 1)
_LEAST_ATOM = 0.01  # less than this share at single values moves no index by more


class Tabulated(Marginal):
    """A monotone cubic from the normal score to `x`, with the log density and log Stein kernel."""

    low: Parameter
    high: Parameter
    mean: Parameter
    std: Parameter
    knots: EitherArray
    slopes: EitherArray
    log_density: EitherArray
    log_stein: EitherArray


class TabulatedLaw(Law, Tabulated):
    def text(self) -> str:
        return f"Tabulated distribution on [{self.low:.6g}, {self.high:.6g}]"

    def _cubic(self, cell: Array, t: Array) -> tuple[Array, Array]:
        """The curve and its slope at fraction `t` of a cell."""
        start, rise = self.knots[cell], self.knots[cell + 1] - self.knots[cell]
        first, last = self.slopes[cell], self.slopes[cell + 1]
        square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
        value = start + t * (first + t * (square + t * cube))
        return value, first + t * (2 * square + 3 * t * cube)

    def _locate(self, x: Array) -> tuple[Array, Array]:
        cell = xp.clip(xp.searchsorted(self.knots, x, side="right") - 1, 0, _CELLS - 1)
        t = xp.full_like(x, 0.5)
        for _ in range(4):
            value, slope = self._cubic(cell, t)
            t = xp.clip(t - (value - x) / xp.where(slope > 0, slope, 1), 0, 1)
        return cell, t

    def _look_up(self, table: EitherArray, x: Array) -> Array:
        cell, t = self._locate(x)
        return xp.exp((1 - t) * table[cell] + t * table[cell + 1])

    def has_atoms(self) -> bool:
        if is_traced(self):
            return False
        # A column of data may repeat one value, as the days without rain do.
        masses = np.exp(-(SCORES[1:] ** 2) / 2) * _SPACING / np.sqrt(2 * np.pi)
        return bool(masses[np.diff(self.knots) == 0].sum() > _LEAST_ATOM)

    def scores_alike(self, z: Array) -> tuple[Array, Array]:
        cell = xp.clip(((z + _REACH) / _SPACING).astype(xp.int32), 0, _CELLS - 1)
        value, scores = self.knots[cell], xp.asarray(SCORES, z.dtype)
        first, end = (xp.searchsorted(self.knots, value, side=side) for side in ("left", "right"))
        is_flat = end > cell + 1
        return xp.where(is_flat, scores[first], z), xp.where(is_flat, scores[end - 1], z)

    def moments(self) -> tuple[Parameter, Parameter]:
        return self.mean, self.std

    def quantile(self, u: Array) -> Array:
        position = xp.clip((ndtri(u) + _REACH) / _SPACING, 0, _CELLS)
        cell = xp.minimum(position.astype(xp.int32), _CELLS - 1)
        return self._cubic(cell, position - cell.astype(position.dtype))[0]

    def cdf(self, x: Array) -> Array:
        cell, t = self._locate(x)
        return ndtr((cell.astype(t.dtype) + t) * _SPACING - _REACH)

    def pdf(self, x: Array) -> Array:
        return self._look_up(self.log_density, x)

    def stein(self, x: Array) -> Array:
        return self._look_up(self.log_stein, x)


def fill_gaps(values: np.ndarray) -> np.ndarray:
    """Fill what SciPy could not compute, far out in a tail or at a pole, from its neighbours."""
    good = np.flatnonzero(np.isfinite(values))
    if len(good) < len(values) // 4:
        raise ValueError("SciPy gives no finite values for it: check its parameters")
    return np.interp(np.arange(len(values)), good, values[good])


def from_quantiles(low: float, high: float, x: np.ndarray, log_density: np.ndarray) -> TabulatedLaw:
    """The law whose quantiles at the normal scores `SCORES` are `x`."""
    from scipy import integrate, stats

    bell, tail = stats.norm.pdf(SCORES), stats.norm.cdf(-np.abs(SCORES))
    half = _CELLS // 2
    log_density = fill_gaps(log_density)
    density = np.exp(log_density)

    # Slopes of at most three times the neighbouring rises keep the cubic monotone (Fritsch and
    # Carlson, 1980).
    rises = np.pad(np.diff(x), 1, mode="edge")
    slopes = np.minimum(_SPACING * bell / density, 3 * np.minimum(rises[1:], rises[:-1]))

    mean = x[half] + np.average(x - x[half], weights=bell)
    squares = (x - mean) ** 2 * bell
    if max(squares[0], squares[-1]) > 0.01 * squares.max():
        # No finite variance, so no useful Stein kernel. The paper's weight still gives a bound,
        # and the quartiles a location and a scale.
        quartiles = np.interp(stats.norm.ppf([0.25, 0.75]), SCORES, x)
        mean, std = x[half], np.ptp(quartiles) / 1.349
        stein = tail * (1 - tail) / (2 * density**2)
    else:
        std = np.sqrt(squares.sum() / bell.sum())

        def from_end(centred: np.ndarray) -> np.ndarray:
            inner = integrate.cumulative_simpson(centred * bell, dx=_SPACING, initial=0)
            return centred[0] * tail[0] + inner

        stein = np.where(x < mean, from_end(mean - x), from_end(x[::-1] - mean)[::-1]) / density
    return TabulatedLaw(low, high, mean, std, x, slopes, log_density, fill_gaps(np.log(stein)))
