"""The distribution of a model's output, from its emulator and the held-out residuals.

A draw is a prediction plus a residual of a like run, scaled to what the full fit is likely to
miss, with any noise. An interval spans the estimates with no misfit and with all of it, and adds
the jackknife of the folds, the sampling error of the residuals and the error of the draws.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxsurr._analyses import draws
from jaxsurr._analyses.base import Analysis, announced, in_output_units
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import ndtr, stop_gradient
from jaxsurr._core.checks import is_traced
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._names.tables import NORMAL_95

_DRAWS = 2048, 16_384  # the fewest, for a long series, and the most
_BLOCKS = 8  # successive blocks of the draws, whose spread gives their error
_FEW_DRAWS = 16  # a tail that holds fewer is not measured
# For its derivative, a limit is blurred by this share of the output's standard deviation.
_BLUR = 0.05
_SHOWN_LEVELS = 0.05, 0.5, 0.95


class _Draws(NamedTuple):
    """Standardised draws of the output at the same points."""

    predicted: Float[Array, "outputs n"]
    residuals: Float[Array, "outputs n"]
    folds: Float[Array, "folds outputs n"]  # the predictions without each fold
    factors: Float[Array, "3 outputs"]  # as from `scatter_factors`
    bounds: Float[Array, "2 outputs"]

    @property
    def variants(self) -> Float[Array, "3 outputs n"]:
        """The best guess at the output; then with noise alone, and with the whole residuals."""
        scattered = self.predicted[None] + self.factors[..., None] * self.residuals[None]
        return xp.clip(scattered, self.bounds[:1, :, None], self.bounds[1:, :, None])

    def estimate(self, statistic: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The statistic, of a last axis of draws, for the `variants`; and its variance."""
        variants = self.variants
        best = stop_gradient(variants[0])
        folds = statistic(self.folds + (best - stop_gradient(self.predicted))[None])
        blocks = statistic(best.reshape(len(best), _BLOCKS, -1).swapaxes(0, 1))
        return statistic(variants), draws.jackknife(folds) + xp.var(blocks, axis=0) / (_BLOCKS - 1)

    def crossings(self, is_within: Callable[[Array], Array]) -> Array:
        """The share of the draws that their residuals move into a range, or out of it.

        Over the number of runs, that is the variance of a probability which the runs correct.
        """
        moved = is_within(self.predicted[None]) != is_within(self.variants[2:])
        return moved[0].astype(self.predicted.dtype).mean(axis=-1)


def _interval(variants: Array, variance: Array) -> Float[Array, "... 2"]:
    margin = NORMAL_95 * xp.sqrt(stop_gradient(variance))
    return xp.stack([variants.min(axis=0) - margin, variants.max(axis=0) + margin], axis=-1)


def _draw(fit: FittedSurrogate) -> tuple[_Draws, dict[str, PyTree]]:
    """The draws, and the mean and the deviation with their intervals."""
    inputs, cross = fit.inputs, fit.cross_fit()
    points = draws.others(inputs, draws.affordable(4 * fit.q2.size + inputs.dim, *_DRAWS))
    x = inputs.from_scores(points.scores)
    predicted = fit.standardised(x, 0)
    residuals = draws.borrowed_residuals(cross, predicted, points.chance)
    folds = draws.by_each_fold(fit, x).mT
    found = _Draws(predicted.T, residuals.T, folds, draws.scatter_factors(fit), draws.bounds(fit))
    # To first order a residual r moves the mean by r, and the deviation by r z at the z-score z.
    best = stop_gradient(found.variants[0])
    z = (best - best.mean(axis=1, keepdims=True)) / (best.std(axis=1, keepdims=True) + 1e-30)
    means, variance = found.estimate(lambda y: y.mean(axis=-1))
    mean_interval = _interval(means, variance + cross.unexplained / cross.finished)
    stds, variance = found.estimate(lambda y: xp.sqrt(y.var(axis=-1) + 1e-30))
    variance = variance + ((z * found.residuals) ** 2).mean(axis=1) / cross.finished
    shown = _quantiles(fit, found, xp.asarray(_SHOWN_LEVELS, predicted.dtype))
    return found, {
        "_shown": shown[:2],
        "mean": fit.within_bounds(in_output_units(fit, means[0])),
        "mean_interval": fit.within_bounds(in_output_units(fit, mean_interval)),
        "std": in_output_units(fit, stds[0], centred=True),
        "std_interval": in_output_units(fit, xp.maximum(_interval(stds, variance), 0), True),
    }


def _at_levels(y: Float[Array, "... outputs n"], levels: Float[Array, "outputs k"]) -> Array:
    """Quantiles, each a weighted mean of the draws near it, as Harrell and Davis's (1982) are.

    One draw alone would give a derivative as rough as the model's at that point.
    """
    n = y.shape[-1]
    levels = xp.clip(levels, 0.5 / n, 1 - 0.5 / n)[..., None]
    edges = (xp.arange(n + 1, dtype=y.dtype) / n)[None, None]
    weights = xp.diff(ndtr((edges - levels) / xp.sqrt(levels * (1 - levels) / n)), axis=-1)
    weights = weights / weights.sum(axis=-1, keepdims=True)
    return xp.einsum("...on,okn->...ok", xp.sort(y, axis=-1), weights)


def _quantiles(fit: FittedSurrogate, found: _Draws, asked: Array) -> tuple[Array, Array, Array]:
    outputs, n = found.predicted.shape
    levels = xp.broadcast_to(asked.reshape(1, -1), (outputs, asked.size))
    values, variance = found.estimate(lambda y: _at_levels(y, levels))
    limit = stop_gradient(values[0])[None, ..., None]
    crossings = found.crossings(lambda y: y[:, :, None] > limit)
    # The level is in doubt as a probability is; the quantiles at either side turn that to units.
    doubt, best = xp.sqrt(crossings / fit.cross_fit().finished), found.variants[0]
    reach = (_at_levels(best, levels + doubt) - _at_levels(best, levels - doubt)) / 2
    interval = _interval(values, variance + reach**2)
    beyond = xp.stack([levels, 1 - levels], axis=-1) < _FEW_DRAWS / n
    value, interval = in_output_units(fit, values[0]), in_output_units(fit, interval)
    beyond = beyond.reshape(interval.shape)
    interval = xp.where(
        beyond, xp.broadcast_to(xp.array([-np.inf, np.inf]), beyond.shape), interval
    )
    value, interval = fit.within_bounds(value), fit.within_bounds(interval)
    shape = (*fit.q2.shape, *asked.shape)
    return value.reshape(shape), interval.reshape(*shape, 2), beyond.any(axis=-1).reshape(shape)


def _probability(
    fit: FittedSurrogate, found: _Draws, above: Array, below: Array
) -> tuple[Array, Array, Array]:
    cross, n = fit.cross_fit(), found.predicted.shape[1]
    low, high = (draws.standardised_limit(fit, a)[None, :, None] for a in (above, below))

    def is_within(y: Array) -> Array:
        return (y > low) & (y < high)

    shares, variance = found.estimate(lambda y: is_within(y).astype(y.dtype).mean(axis=-1))
    interval = _interval(shares, variance + found.crossings(is_within) / cross.finished)
    # A count has no derivative, so it takes that of a count with blurred limits.
    best = found.variants[:1]
    ends = (xp.clip(end, -1e6, 1e6) for end in (high, low))  # infinity would give NaN slopes
    under_high, under_low = (ndtr((end - best) / _BLUR) for end in ends)
    smooth = (under_high - under_low).mean(axis=-1)[0]
    value = shares[0] + (smooth - stop_gradient(smooth))

    # Where neither the runs nor the emulator go, all that is known is that no run went there.
    seen = (is_within(cross.values[None])[0] & (cross.folds > 0)[None]).sum(axis=1)
    never = (seen == 0) & (shares[0] < _FEW_DRAWS / n)
    always = (seen == (cross.folds > 0).sum()) & (shares[0] > 1 - _FEW_DRAWS / n)
    unseen = 1 - 0.05 ** (1 / cross.finished)  # the exact form of the rule of three
    lower = xp.where(always, xp.minimum(interval[:, 0], 1 - unseen), interval[:, 0])
    upper = xp.where(never, xp.maximum(interval[:, 1], unseen), interval[:, 1])
    interval = xp.clip(xp.stack([lower - 1 / n, upper + 1 / n], axis=-1), 0, 1)
    # Only the stated bounds of the output can make a probability certain.
    low, high, (least, most) = low.ravel(), high.ravel(), found.bounds
    covers_low, covers_high = (low < least) | xp.isinf(low), (high > most) | xp.isinf(high)
    is_certain = (low >= most) | (high <= least) | (covers_low & covers_high)
    interval = xp.where(is_certain[:, None], shares[0][:, None], interval)
    unknown, shape = xp.isnan(low) | xp.isnan(high) | xp.isnan(cross.scale), fit.q2.shape
    value, interval = xp.where(unknown, np.nan, value), xp.where(unknown[:, None], np.nan, interval)
    unmeasured = (never | always) & ~is_certain
    return value.reshape(shape), interval.reshape(*shape, 2), unmeasured.reshape(shape)


class Statistic(Analysis):
    """A quantile or a probability of the output, from the methods of a `Distribution`.

    Attributes:
        value: The estimate. It has the output's axes, and then one for any list of levels.
        interval: A 95% interval that includes the emulator's error, with a last axis (low, high).

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
        >>> chance = emulator.distribution().probability(below=2)
        >>> low, high = chance.interval
        >>> print(f"{chance.value:.1f}", low < chance.value < high)
        0.3 True
    """

    value: Float[Array, "..."]
    interval: Float[Array, "... 2"]
    _unmeasured: Bool[Array, "..."]
    _asked: tuple[Array, ...]  # the levels of a quantile; or the two limits of a probability

    _heading = "statistic"

    def _rows(self) -> list[str]:
        if len(self._asked) == 1:
            return [f"{100 * level:g}% quantile" for level in np.ravel(self._asked[0]).tolist()]
        words = []
        for word, limit in zip(("above", "below"), self._asked, strict=True):
            if np.ndim(limit):
                words.append(f"{word} its limit")
            elif np.isfinite(limit):
                words.append(f"{word} {float(limit):g}")
        return [f"probability {' and '.join(words)}"]

    def _title(self) -> str:
        return f"From an emulator of {self.runs:,} runs"

    def _columns(self) -> dict[str, Array]:
        shape = (*self._fit.q2.shape, -1)
        return {
            "value": self.value.reshape(shape),
            "value_interval": self.interval.reshape(*shape, 2),
        }

    def _own_doubts(self) -> Iterator[str]:
        unmeasured = np.asarray(self._unmeasured)
        if not unmeasured.any():
            return
        where = f" in {unmeasured.sum()} of {unmeasured.size} cases" if unmeasured.size > 1 else ""
        if len(self._asked) == 1:
            yield (
                f"The level lies too far in the tail to be measured{where}, so its interval is "
                "open on that side."
            )
            return
        value = np.asarray(self.value)[unmeasured][0]
        low, high = np.asarray(self.interval)[unmeasured][0]
        bound = f"at most {high:.2g}" if value < 0.5 else f"at least {low:.4g}"
        yield (
            f"No run came near the limit{where}, so the probability is not measured. All that the "
            f"runs show is that it is {bound}: go by the interval."
        )

    def __float__(self) -> float:
        return float(self.value)


class Distribution(Analysis):
    """The values that a model's output takes as its inputs vary, with any noise of its own.

    Attributes:
        mean: The output's mean.
        std: Its standard deviation.
        mean_interval: A 95% interval that includes the emulator's error, as (low, high).
        std_interval: The same for `std`.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
        >>> output = emulator.distribution()
        >>> print(f"{output.mean:.1f} {output.std:.1f}")
        4.0 2.7
        >>> print(f"{output.quantile(0.95).value:.0f}")
        9
        >>> print(f"{output.probability(above=9).value:.2f}")
        0.05
    """

    mean: Float[Array, "*output"]
    std: Float[Array, "*output"]
    mean_interval: Float[Array, "*output 2"]
    std_interval: Float[Array, "*output 2"]
    _shown: tuple[Array, Array]  # the quantiles that are printed, and their intervals
    _draws: _Draws = eqx.field(repr=False)

    _heading = "statistic"

    def quantile(self, level: ArrayLike) -> Statistic:
        """The value that the output stays below with probability `level`, which may be a list."""
        levels = level if is_traced(level) else np.asarray(level)
        if np.ndim(levels) > 1 or np.result_type(levels).kind not in "fiu":
            raise TypeError(f"level must be a number such as 0.95, or a list, not {level!r}.")
        if not is_traced(level) and not (np.size(levels) and np.all((levels > 0) & (levels < 1))):  # pyright: ignore[reportOperatorIssue]
            raise ValueError(f"level must be between 0 and 1, as in 0.95, not {level}.")
        return self._statistic(_quantiles, levels)

    def probability(
        self, *, above: ArrayLike | None = None, below: ArrayLike | None = None
    ) -> Statistic:
        """The probability that the output is over `above`, under `below`, or between the two.

        A limit is a number, or an array of the output's shape. If no run comes near it, the
        interval is a bound from the number of runs, and the result warns.
        """
        return self._statistic(_probability, *check_limits(above, below, self._fit.q2.shape))

    def _statistic(self, function: Callable, *asked: ArrayLike) -> Statistic:
        asked = tuple(a if is_traced(a) else np.asarray(a, float) for a in asked)
        value, interval, unmeasured = self._fit.compute_once(function, self._draws, *asked)
        return announced(Statistic(self._fit, value, interval, unmeasured, asked))  # pyright: ignore[reportArgumentType]

    def _rows(self) -> list[str]:
        return ["mean", "std", *(f"{100 * level:g}% quantile" for level in _SHOWN_LEVELS)]

    def _title(self) -> str:
        return f"Distribution of the output, from an emulator of {self.runs:,} runs"

    def _columns(self) -> dict[str, Array]:
        values = np.stack([self.mean, self.std], axis=-1), self._shown[0]
        intervals = np.stack([self.mean_interval, self.std_interval], axis=-2), self._shown[1]
        return {
            "value": np.concatenate(values, axis=-1),  # pyright: ignore[reportReturnType]
            "value_interval": np.concatenate(intervals, axis=-2),
        }


def check_limits(
    above: ArrayLike | None, below: ArrayLike | None, shape: tuple[int, ...]
) -> tuple[ArrayLike, ArrayLike]:
    """The two limits of a probability, with infinity for one that is not given."""
    if above is None and below is None:
        raise TypeError("A probability needs a limit: pass above=, below=, or both for a window.")
    limits = -np.inf if above is None else above, np.inf if below is None else below
    for name, limit in zip(("above", "below"), limits, strict=True):
        if not is_traced(limit) and (
            np.asarray(limit).dtype.kind not in "fiu" or np.isnan(limit).any()
        ):
            raise TypeError(f"{name} must be a number, or an array of numbers, not {limit!r}.")
        if np.shape(limit) not in ((), shape):
            raise ValueError(f"{name} has shape {np.shape(limit)}, and the output {shape}.")
    if not is_traced(limits) and np.any(np.greater_equal(*limits)):
        raise ValueError(f"Nothing is above {above} and below {below}: a window has above < below.")
    return limits


def draws_of(result: Distribution) -> Float[np.ndarray, "n *output"]:
    """Equally likely values of the output, for a figure."""
    fit = result._fit
    values = fit.compute_once(
        lambda fit, found: in_output_units(fit, found.variants[0]), result._draws
    )
    return np.moveaxis(np.asarray(values), -1, 0)


def distribution_of(fit: FittedSurrogate) -> Distribution:
    """The distribution of the output of the model that was fitted."""
    found, moments = fit.compute_once(_draw)
    return Distribution(fit, **moments, _draws=found)
