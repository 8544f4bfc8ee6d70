"""From runs to processes: one fit to all the runs, and one without each fold of them."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import softmax, stop_gradient
from jaxsurr._backend.programs import call_differentiating
from jaxsurr._emulators.process.coding import (
    Coding,
    choose_coding,
    encode,
    encoded_slopes,
    numbers,
    reduce_outputs,
    smooth_columns,
)
from jaxsurr._emulators.process.condition import condition
from jaxsurr._emulators.process.covariance import plan_rows
from jaxsurr._emulators.process.hyperparameters import by_name
from jaxsurr._emulators.process.learn import Learned, first_guess, learn
from jaxsurr._emulators.process.likelihood import Observations
from jaxsurr._emulators.process.posterior import by_point
from jaxsurr._emulators.process.tangent import Change, Process, fit_change
from jaxsurr._emulators.process.tuning import TUNING
from jaxsurr._emulators.process.warp import Warp, find_cut_offs, warp_outputs
from jaxsurr._emulators.runs import FOLDS, Runs


class Member(NamedTuple):
    """One process of an average."""

    vector: Float[Array, " p"]  # of the hyperparameters
    warp: Warp
    weights: Float[Array, "2 m slots q"]  # for float64, and for float32
    variance: Float[Array, " q"]  # of the prior
    share: Float[Array, ""]  # in the average
    change: Change


class Fit(NamedTuple):
    """The average of processes for one group of outputs."""

    members: Member  # stacked, the best first
    centres: Float[Array, "m columns"]
    used: Bool[Array, " m"]
    cut_offs: Float[Array, "2 q"]
    noise: Float[Array, " q"]  # the variance that the nuggets stand for


class Processes(NamedTuple):
    """The fits, with leading axes `(1 + folds, groups of outputs)`."""

    fits: Fit
    coding: Coding
    loadings: Float[Array, "groups q outputs"]


def _fit_group(data: Observations, earlier: Learned, resume: Array) -> tuple[Fit, Learned]:
    """Fit the runs in use, which come first. The other arguments are those of `learn`."""
    n, slots, _ = data.y.shape
    count = min(n * slots, TUNING.most_rows)
    most, size = TUNING.learning_rows, count
    if count > TUNING.exact_rows:
        most = TUNING.learning_rows_of_many
        size = TUNING.exact_rows + (count - TUNING.exact_rows) // TUNING.rows_per_further_centre
    learning, learning_points = plan_rows(n, slots - 1, most)
    rows, _ = plan_rows(n, slots - 1, TUNING.most_rows)
    centres, points = rows, n
    if size < count:
        centres, points = plan_rows(n, slots - 1, size)

    # The fit itself has no derivative. That of its predictions comes from its `Change`.
    held = data._replace(t=stop_gradient(data.t), y=stop_gradient(data.y))
    cut_offs = find_cut_offs(data.y[:, 0], data.used)
    stages = learn(held, stop_gradient(cut_offs), learning, learning_points, earlier, resume)
    first_member = len(TUNING.stages) - TUNING.members
    losses = xp.nan_to_num(stages.loss[first_member:], nan=1e9, posinf=1e9)
    ranking = xp.argsort(losses)
    if count > TUNING.averaged_rows:
        ranking = ranking[:1]
    shares = softmax(-TUNING.weight_power * losses[ranking])
    shares = xp.where(shares < TUNING.least_share, 0, shares)
    shares = shares / shares.sum()

    def finish(pair: tuple[Array, Array]) -> tuple[Member, Array]:
        number, share = pair
        vector, sign, used, *_ = jax.tree.map(lambda a: a[number], stages)
        hyper = by_name(vector, data.t.shape[1])
        warp, latent, log_slope = warp_outputs(held.y, used, sign, xp.exp(hyper.log_curvature))
        warped = held._replace(y=latent, used=used)
        weights, variance, noise = condition(hyper, warped, rows, centres, count > most)
        weights = loops.vmap(lambda w: by_point(w, centres, points, slots))(weights)
        # The warp's inverse gives the median of noisy results. This is the log-normal law's mean.
        warp = warp._replace(mean=warp.mean + warp.curvature * noise / 2)
        process = Process(hyper, warp, held.t[:points], weights[0])
        change = fit_change(process, data._replace(used=used), centres)
        stretch = xp.sum(used[:, None] * xp.exp(-2 * log_slope), 0) / xp.maximum(used.sum(), 1)
        return Member(vector, warp, weights, variance, share, change), noise * stretch

    members, noise = loops.each(finish, (first_member + ranking, shares))
    return Fit(members, held.t[:points], data.used[:points], cut_offs, shares @ noise), stages


def folds_resume(runs: Runs) -> bool:
    """Whether the folds' fits go on from the full fit's hyperparameters, or start afresh."""
    slopes = 0 if runs.gradients is None else len(smooth_columns(runs.inputs))
    return len(runs.x) * (1 + slopes) > TUNING.fresh_rows


def train(runs: Runs, inverse_scale: Float[Array, " outputs"], y: Array) -> Processes:
    """Fit flattened runs, whose standardised values are `y`."""
    inputs, good = runs.inputs, runs.folds > 0
    coding = stop_gradient(choose_coding(inputs))
    x = runs.x
    t, y, smooth = encode(inputs, coding, x), y[:, None], ()
    if runs.gradients is not None:
        stretch = call_differentiating(encoded_slopes, inputs, coding, x)
        smooth = smooth_columns(inputs)
        columns = np.array(smooth, int)
        slopes = xp.where(good[:, None, None], runs.gradients[..., numbers(inputs)[columns]], 0)
        slopes = slopes.mT * inverse_scale[None, None] / stretch[:, columns, None]
        y = xp.concatenate([y, slopes], axis=1)
    targets, loadings = reduce_outputs(y)
    # Where only some runs can be used, they must not be the first of a table that is sorted.
    shuffle = xp.asarray(np.random.RandomState(0).permutation(len(x)))

    resumes = folds_resume(runs)

    def fit_group(y: Array) -> Fit:
        def one(earlier: Learned, fold: Array) -> tuple[Learned, Fit]:
            used = good & (runs.folds != fold)
            order = shuffle[xp.argsort(~used[shuffle], stable=True)]
            data = Observations(t[order], y[order], used[order], smooth)
            fit, stages = _fit_group(data, earlier, resumes & (fold > 0))
            kept = resumes & (fold == 0)
            return loops.select(kept, stages, earlier), fit

        first = first_guess(Observations(t, y, good, smooth))
        return loops.scan(one, first, xp.arange(1 + FOLDS, dtype=xp.int32))[1]

    fits = jax.tree.map(lambda a: a.swapaxes(0, 1), loops.each(fit_group, targets))
    return Processes(fits, coding, loadings)
