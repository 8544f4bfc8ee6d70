"""Choosing hyperparameters, in the stages that `tuning.py` lists."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import eigh, set_at, value_and_grad
from jaxsurr._emulators.process.covariance import Hyperparameters, Rows, bent
from jaxsurr._emulators.process.gradient import loss_and_gradient
from jaxsurr._emulators.process.likelihood import Observations, loss
from jaxsurr._emulators.process.minimise import minimise
from jaxsurr._emulators.process.posterior import by_point, latent_gradients, latent_mean
from jaxsurr._emulators.process.tuning import TUNING, Stage
from jaxsurr._emulators.process.warp import warp_outputs
from jaxsurr._emulators.runs import MIN_RUNS


class Learned(NamedTuple):
    """The result of a stage."""

    hyper: Hyperparameters
    sign: Float[Array, ""]
    used: Bool[Array, " n"]  # leaves out the runs at a cut-off that the process already puts there
    loss: Float[Array, ""]  # for each row, with the price of the projections
    gradients: Float[Array, "n columns"]  # of the fit, at the runs in use
    plain: Bool[Array, ""]  # whether later stages fit all the results as they are, with no warp


def first_guess(data: Observations) -> Learned:
    """Where each stage stands before any learning, stacked."""
    columns, dtype = data.t.shape[1], data.t.dtype
    rank = min(columns, max(stage.rank for stage in TUNING.stages))
    hyper = Hyperparameters(
        log_scale=xp.full(columns, TUNING.log_scale, dtype),
        bend=xp.zeros(columns, dtype),
        projection=xp.zeros((columns, rank), dtype),
        smoothness=xp.asarray(TUNING.smoothness, dtype),
        log_nugget=xp.asarray(TUNING.log_nugget, dtype),
        log_curvature=xp.asarray(np.log(TUNING.curvatures[0]), dtype),
        offset=xp.zeros(rank, dtype),
        gain=xp.zeros(rank, dtype),
        squash=xp.zeros((), dtype),
    )
    one = xp.ones((), dtype)
    first = Learned(hyper, one, data.used, xp.inf * one, xp.zeros_like(data.t), one < 0)
    return jax.tree.map(lambda a: xp.broadcast_to(a, (len(TUNING.stages), *a.shape)), first)


def _ravel(hyper: Hyperparameters) -> Float[Array, " p"]:
    return xp.concatenate([part.ravel() for part in hyper])


def _unravel(vector: Float[Array, " p"], like: Hyperparameters) -> Hyperparameters:
    ends = itertools.accumulate(part.size for part in like)
    pairs = zip(like, ends, strict=True)
    return Hyperparameters(*(vector[end - a.size : end].reshape(a.shape) for a, end in pairs))


def _loss_and_gradient(
    hyper: Hyperparameters, sign: Array, data: Observations, rows: Rows
) -> tuple[tuple[Array, Array], Hyperparameters]:
    return value_and_grad(loss, loss_and_gradient)(hyper, sign, data, rows)


def _best_warp(start: Learned, data: Observations, rows: Rows) -> tuple[Array, Array]:
    """The sign and the log curvature that the likelihood prefers, with all else held."""
    options = [(sign, np.log(c)) for sign in (1, -1) for c in TUNING.curvatures]
    options = xp.asarray(options, data.t.dtype)

    def judge(option: Array) -> Array:
        hyper = start.hyper._replace(log_curvature=option[1])
        return _loss_and_gradient(hyper, option[0], data, rows)[0][0]

    best = options[xp.argmin(xp.nan_to_num(loops.each(judge, options), nan=xp.inf))]
    return best[0], best[1]


def _with_projections(start: Learned, stage: Stage, t: Array) -> Hyperparameters:
    """Start the projections along the last fit's active subspace, centred where it is steep."""
    hyper, most = start.hyper, len(start.hyper.gain)
    directions = eigh(start.gradients.T @ start.gradients)[1][:, ::-1][:, :most]
    # A projection of zeros with no gain has no gradient, and so stays out of the fit.
    is_on = (xp.arange(most) < stage.rank).astype(t.dtype)
    projection = directions * (stage.length * is_on).astype(t.dtype)[None]
    slopes = start.gradients @ directions
    steep = (slopes / (xp.abs(slopes).max(axis=0, keepdims=True) + 1e-30)) ** 4
    return hyper._replace(
        projection=projection,
        offset=-xp.sum(steep * (bent(hyper, t) @ projection), 0) / xp.maximum(steep.sum(0), 1),
        gain=is_on * xp.exp(hyper.log_scale.max()),
        squash=xp.asarray(stage.squash, t.dtype),
        log_scale=hyper.log_scale - TUNING.scale_drop * is_on[0],
    )


def _climb(
    hyper: Hyperparameters, sign: Array, stage: Stage, plain: Array, data: Observations, rows: Rows
) -> tuple[Hyperparameters, Array, Array]:
    """Run the optimiser. Gives the hyperparameters, their loss, and the rows' weights."""
    ones = jax.tree.map(xp.ones_like, hyper)
    units = ones._replace(
        bend=xp.where(stage.bends, TUNING.bend_unit * ones.bend, 0),
        projection=TUNING.projection_unit * ones.projection,
        log_curvature=xp.where(stage.bends & ~plain, ones.log_curvature, 0),
        offset=TUNING.offset_unit * ones.offset,
        gain=TUNING.gain_unit * ones.gain,
        squash=0 * ones.squash,
    )
    origin, units = _ravel(hyper), _ravel(units)

    def objective(move: Array) -> tuple[tuple[Array, Array], Array]:
        moved = _unravel(origin + units * move, hyper)
        found, gradient = _loss_and_gradient(moved, sign, data, rows)
        return found, units * _ravel(gradient)

    move, value, weights = minimise(
        objective,
        xp.zeros_like(origin),
        xp.zeros((len(rows.point), data.y.shape[2]), origin.dtype),
        stage.steps,
    )
    return _unravel(origin + units * move, hyper), value, weights


def learn(
    data: Observations,
    cut_offs: Float[Array, "2 q"],
    rows: Rows,
    points: int,
    earlier: Learned,
    resume: Bool[Array, ""],
) -> Learned:
    """The results of all stages, stacked. `rows` lie at the first `points` of the runs.

    `earlier` is `first_guess`; or, to `resume`, the results on other runs, and then only the
    members of the average move, by a few steps.

    A run at a cut-off says only that the smooth output lies beyond it. Such runs start unused, and
    each joins once a stage predicts it on the wrong side. But tied results that scatter, as counts
    do, are no cut-off: leaving them out, or warping them, would bias the mean.
    """
    _, slots, q = data.y.shape
    values = data.y[:, 0]
    at_floor, at_ceiling = values <= cut_offs[:1], values >= cut_offs[1:]
    live = xp.any(values != 0, axis=0, keepdims=True)
    exact = data.used & ~xp.any((at_floor | at_ceiling) & live, axis=1)
    exact = xp.where(exact.sum() < xp.maximum(MIN_RUNS, data.used.sum() / 5), data.used, exact)

    stages = jax.tree.map(lambda *fields: xp.asarray(np.array(fields)), *TUNING.stages)

    def run_stage(number: Array, done: Learned) -> Learned:
        stage: Stage = jax.tree.map(lambda a: a[number], stages)
        stage = stage._replace(steps=xp.where(resume, TUNING.resumed_steps, stage.steps))
        start: Learned = jax.tree.map(lambda a: a[xp.where(resume, number, stage.start)], done)
        own = data._replace(used=start.used)
        sign, log_curvature = loops.cond(
            stage.chooses_warp,
            lambda: _best_warp(start, own, rows),
            lambda: (start.sign, start.hyper.log_curvature),
        )
        hyper = _with_projections(start, stage, data.t)
        hyper = loops.select(resume, start.hyper, hyper)
        hyper = hyper._replace(log_curvature=log_curvature)
        hyper, value, weights = _climb(hyper, sign, stage, start.plain, own, rows)

        weights = by_point(weights, rows, points, slots)
        centres = data.t[:points]
        latent = latent_mean(hyper, centres, weights, data.smooth, data.t)
        # Several outputs are mixed into one, the leading ones most.
        mixed = weights @ xp.asarray(1 / np.arange(1, q + 1), latent.dtype)[:, None]
        gradients = latent_gradients(hyper, centres, mixed, data.smooth, data.t)
        gradients = xp.where(start.used[:, None], gradients, 0)
        warp = warp_outputs(data.y, start.used, sign, xp.exp(hyper.log_curvature))[0]
        fitted = warp.inverse(latent)
        wrong = (at_floor & (fitted > values)) | (at_ceiling & (fitted < values))
        used = start.used | (data.used & xp.any(wrong & live, axis=1))

        missed = data.used[:, None] * (xp.clip(fitted, cut_offs[:1], cut_offs[1:]) - values) ** 2
        scatters = missed.sum(axis=0) > TUNING.scatter_of_ties * data.used.sum()
        turns_plain = stage.chooses_warp & xp.any(scatters & xp.isfinite(cut_offs).any(axis=0))
        used = used | (turns_plain & data.used)
        least = xp.full_like(hyper.log_curvature, np.log(TUNING.curvatures[0]))
        hyper = hyper._replace(log_curvature=xp.where(turns_plain, least, hyper.log_curvature))

        price = TUNING.entry_price * xp.sum(hyper.gain != 0) * (data.t.shape[1] + 2)
        count = xp.maximum(start.used[rows.point].sum() * live.sum(), 1)
        each = ((value + price) / count).astype(value.dtype)
        result = Learned(
            hyper, sign, used, each, xp.nan_to_num(gradients), start.plain | turns_plain
        )
        return jax.tree.map(lambda each, one: set_at(each, number, one), done, result)

    count = len(TUNING.stages)
    earlier = earlier._replace(used=exact[None] | (earlier.plain[:, None] & data.used[None]))
    return loops.fori_loop(xp.where(resume, count - TUNING.members, 0), count, run_stage, earlier)
