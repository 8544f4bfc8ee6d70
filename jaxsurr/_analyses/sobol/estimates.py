"""From an emulator's variances to the model's indices, with intervals.

The model's variance is the emulator's, plus noise, plus what the emulator misses. An interval adds
up the jackknife of the folds' fits, the sampling error of the residuals and the error of the
quadrature. As the fit gets poor, it also allows for all that is missed to be this input's or none.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._analyses.draws import jackknife, missed_variance
from jaxsurr._analyses.sobol.model_runs import ModelRuns, differences, measured_noise
from jaxsurr._analyses.sobol.quadrature import REPLICATES, Quadrature, integrate
from jaxsurr._analyses.sobol.weighing import coherent_shapley, ratio, weigh
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.noise import noise_variance, ramp
from jaxsurr._emulators.shares import SetShares, Shares, Variances
from jaxsurr._names.tables import NORMAL_95

# Between these shares of unexplained variance, the bound on the misfit takes over.
_TAKEOVER = 0.0, 0.4
_STUDENT = 2.365  # the 97.5% point of Student's law for the mean of eight blocks


class _Budget(NamedTuple):
    """Shares of the model's variance, each of shape `(outputs, 1)`."""

    explained: Array
    missed: Array
    noise: Array
    doubtful: Array  # the most that the emulator may have missed, as far as that is allowed for
    certain: Array  # the least that the emulator explains truly, and not by following noise
    fine: Array  # scatter that is no noise, such as at a jump: any input's move may change it all
    unexplained: Array  # held out
    runs: Array
    variance: Float[Array, " outputs"]  # in the model's units


def _allowed_for(unexplained: Array) -> Array:
    return xp.minimum(unexplained, 1) * ramp(unexplained, _TAKEOVER)


def _budget(emulator: FittedSurrogate, found: Quadrature) -> _Budget:
    cross, provenance = emulator.cross_fit(), emulator.provenance
    # The shares rest on the quadrature's own variance, so that they compile without the moments.
    explained = found.replicates.whole.mean(axis=(0, 2))
    noise = noise_variance(cross, provenance)
    misfit = xp.maximum(cross.unexplained - noise, 0)
    missed = missed_variance(cross, noise)
    whole = explained + missed + noise
    safe = xp.where(whole > 0, whole, 1)
    # Noise that the runs only suggest may be detail too fine for them.
    doubtful = _allowed_for(misfit if provenance.stochastic else cross.unexplained)
    certain = 1 - noise / safe - _allowed_for(misfit)
    fine = stop_gradient(xp.maximum(xp.minimum(cross.scatter, cross.unexplained) - noise, 0))
    shares = [part / safe for part in (explained, missed, noise)]
    shares = [*shares, doubtful, certain, fine, cross.unexplained]
    variance = emulator.variance.ravel() + (missed + noise) * cross.scale**2
    return _Budget._make([*(a[:, None] for a in shares), cross.finished, variance])


def _rounding(index: Array) -> float:
    return max(1e-6, 100 * float(xp.finfo(index.dtype).eps))


def _interval(
    index: Array, own: Array, blocks: Array, folds: Array, budget: _Budget, is_total: bool = False
) -> Array:
    """`own` is the emulator's index, `blocks` that on each block, and `folds` the folds' fits'."""
    share = xp.clip(own, 0, 1)
    missed = budget.unexplained
    variance = (
        jackknife(folds) * budget.explained**2
        + (share * (1 - share) + missed) * missed / budget.runs
        + xp.var(blocks, axis=0) / (REPLICATES - 1)
    )
    # Noise is itself estimated, to within the sampling error of a variance.
    variance = variance + 2 * (share * budget.noise) ** 2 / budget.runs
    margin = NORMAL_95 * xp.sqrt(stop_gradient(variance))
    margin = margin + _rounding(index)
    low = xp.minimum(index, own * budget.certain)
    high = own * budget.explained + xp.maximum(budget.doubtful, is_total * budget.fine)
    high = xp.maximum(index, high)
    return xp.clip(xp.stack([low - margin, high + margin], axis=-1), 0, 1)


def _mean(blocks: Variances) -> Variances:
    return jax.tree.map(lambda a: a.mean(axis=0), blocks)


def _set_shares(found: Quadrature, budget: _Budget, independent: bool) -> SetShares:
    own = _mean(found.replicates)
    main, total = (xp.clip(ratio(a, own.whole), 0, 1) for a in (own.main, own.total))
    if independent:
        main = xp.minimum(main, total)
    # What is missed is mostly interaction. It is taken to lie among two inputs, drawn by their
    # shares: that keeps a set's main index and the others' total one adding up to 1.
    main_index = budget.explained * main + budget.missed * main**2
    total_index = budget.explained * total + budget.missed * total * (2 - total)
    blocks, folds = ([ratio(a, v.whole) for a in (v.main, v.total)] for v in found)
    return SetShares(
        main_index,
        total_index,
        _interval(main_index, main, blocks[0], folds[0], budget),
        _interval(total_index, total, blocks[1], folds[1], budget, is_total=True),
        budget.variance,
        budget.noise[:, 0],
    )


def set_shares(
    emulator: FittedSurrogate, sets: Bool[Array, "sets free"], is_wanted: bool | Array
) -> SetShares:
    """The indices of the sets of varying inputs that the rows mark."""
    found = integrate(emulator, sets, is_wanted)
    return _set_shares(found, _budget(emulator, found), emulator.inputs.correlation is None)


def _order_shares(own: Variances, pairs: Array) -> Float[Array, "outputs d"]:
    """The shares of each order. Above 2 they fall geometrically, at the rate that the totals imply.

    The total indices add up to the mean order of the components.
    """
    d = pairs.shape[-1]
    first = xp.clip(ratio(own.main, own.whole).sum(axis=1, keepdims=True), 0, 1)
    second = xp.clip(pairs.sum(axis=(1, 2))[:, None] / 2, 0, 1 - first)
    if d <= 2:
        return xp.concatenate([xp.ones_like(first) if d == 1 else first, 1 - first], axis=1)[:, :d]
    rest = 1 - first - second
    mean_order = ratio(ratio(own.total, own.whole).sum(axis=1)[:, None] - first - 2 * second, rest)
    beyond = xp.clip(mean_order - 3, 1e-3, d)
    tail = (beyond / (1 + beyond)) ** np.arange(d - 2, dtype=beyond.dtype)[None]
    return xp.concatenate([first, second, rest * tail / tail.sum(axis=1, keepdims=True)], axis=1)


def _better_of(
    index: Array, interval: Array, blocks: Float[Array, "blocks outputs d"], margin: Array | float
) -> tuple[Array, Array]:
    """Weigh an estimate from the emulator against the unbiased ones from blocks of model runs."""
    other = blocks.mean(axis=0)
    reach = _STUDENT * xp.sqrt(stop_gradient(xp.var(blocks, axis=0)) / (REPLICATES - 1))
    reach = reach + (_rounding(index) + margin)
    return weigh(index, interval, other, xp.stack([other - reach, other + reach], axis=-1))[:2]


def _with_model_runs(
    emulator: FittedSurrogate, singles: SetShares, own: Variances, runs: ModelRuns
) -> SetShares:
    """The indices, corrected by pick-freeze on the model. `own` are the emulator's blocks."""
    gaps = differences(emulator, runs)
    whole, main, total = (a + b for a, b in zip(own[:3], gaps[:3], strict=True))
    variance = whole.mean(axis=(0, 2))
    noise, error = (ratio(a, variance) for a in measured_noise(emulator, runs))
    main, total = ratio(main, whole), ratio(total, whole) - noise[None, :, None]
    main, main_interval = _better_of(singles.main, singles.main_interval, main, 0)
    margin = NORMAL_95 * stop_gradient(error)[:, None]
    total, total_interval = _better_of(singles.total, singles.total_interval, total, margin)
    return SetShares(main, total, main_interval, total_interval, singles.variance, noise)


def all_shares(
    emulator: FittedSurrogate, runs: ModelRuns | None, is_wanted: bool | Array
) -> Shares:
    """The indices of single inputs and of pairs; `runs` are any that the emulator did not take."""
    found = integrate(emulator, None, is_wanted)
    budget = _budget(emulator, found)
    singles = _set_shares(found, budget, emulator.inputs.correlation is None)
    if runs is not None:
        singles = _with_model_runs(emulator, singles, found.replicates, runs)

    def effects(v: Variances) -> Array:
        assert v.joint is not None
        return ratio(v.main + v.joint, v.whole)

    own, inputs_share = _mean(found.replicates), 1 - singles.noise[:, None]
    shapley = inputs_share * effects(own)
    pairs = orders = None
    if own.pairs is not None:
        shapley = coherent_shapley(shapley, singles.main, singles.total, inputs_share)
        pairs = ratio(own.pairs, own.whole.mean(axis=1)[:, None, None])
        orders = _order_shares(own, pairs)
        pairs = pairs * budget.explained[..., None]
    interval = _interval(
        shapley, effects(own), effects(found.replicates), effects(found.folds), budget
    )
    return Shares(singles, shapley, interval, pairs, orders)
