"""Choosing hyperparameters, in the stages that `tuning.py` lists."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import eigh, set_row, value_and_grad
from jaxsurr._emulators.process.covariance import Rows, bent
from jaxsurr._emulators.process.gradient import loss_and_gradient
from jaxsurr._emulators.process.hyperparameters import (
    Hyperparameters,
    as_vector,
    by_name,
    filled,
    prior,
)
from jaxsurr._emulators.process.likelihood import Observations, loss
from jaxsurr._emulators.process.minimise import minimise
from jaxsurr._emulators.process.posterior import by_point, latent_gradients, latent_mean
from jaxsurr._emulators.process.tuning import TUNING, Stage
from jaxsurr._emulators.process.warp import warp_outputs
from jaxsurr._emulators.runs import MIN_RUNS

_NO_WARP = float(np.log(TUNING.curvatures[0]))


class Learned(NamedTuple):
    """The result of a stage."""

    vector: Float[Array, " p"]  # of the hyperparameters
    sign: Float[Array, ""]
    used: Bool[Array, " n"]  # leaves out the runs at a cut-off that the process already puts there
    loss: Float[Array, ""]  # for each row, with the price of the projections
    gradients: Float[Array, "n columns"]  # of the fit, at the runs in use
    plain: Bool[Array, ""]  # whether later stages fit all the results as they are, with no warp


def first_guess(data: Observations) -> Learned:
    """Where each stage stands before any learning, stacked."""
    vector = filled(
        data.t.shape[1],
        log_scale=TUNING.log_scale,
        smoothness=TUNING.smoothness,
        log_nugget=TUNING.log_nugget,
        log_curvature=_NO_WARP,
    )
    one = xp.ones((), data.t.dtype)
    vector, zeros = xp.asarray(vector, one.dtype), xp.zeros_like(data.t)
    first = Learned(vector, one, data.used, xp.inf * one, zeros, one < 0)
    return jax.tree.map(lambda a: xp.broadcast_to(a, (len(TUNING.stages), *a.shape)), first)


class _Climbed(NamedTuple):
    """Where the optimiser has got to."""

    vector: Float[Array, " p"]
    sign: Float[Array, ""]
    loss: Float[Array, ""]
    weights: Float[Array, "m q"]  # of the rows


def _with_curvature(
    vector: Array, columns: int, log_curvature: Array | float, when: Array
) -> Array:
    return xp.where(when & (filled(columns, log_curvature=1) > 0), log_curvature, vector)


def _with_projections(start: Learned, stage: Stage, t: Array) -> Hyperparameters:
    """Start the projections along the last fit's active subspace, centred where it is steep."""
    hyper = by_name(start.vector, t.shape[1])
    most = len(hyper.gain)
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


def _climb(vector: Array, start: Learned, stage: Stage, data: Observations, rows: Rows) -> _Climbed:
    """Run the optimiser from `vector`; if the stage chooses the warp, with the best of several."""
    columns, dtype = data.t.shape[1], data.t.dtype
    units = filled(
        columns,
        log_scale=1,
        projection=TUNING.projection_unit,
        smoothness=1,
        log_nugget=1,
        offset=TUNING.offset_unit,
        gain=TUNING.gain_unit,
    )
    bending = units + filled(columns, bend=TUNING.bend_unit)
    units = xp.where(stage.bends, bending.astype(dtype), units.astype(dtype))
    units = _with_curvature(units, columns, 1, stage.bends & ~start.plain)
    warps = [(sign, np.log(c)) for sign in (1, -1) for c in TUNING.curvatures]
    with_gradient = value_and_grad(loss, loss_and_gradient)

    def attempt(number: Array, best: _Climbed) -> _Climbed:
        """A warp is tried by a climb of one call, so that the likelihood is compiled only once."""
        is_trial, warp = number < len(warps), xp.asarray([*warps, (0, 0)], dtype)[number]
        origin = _with_curvature(best.vector, columns, warp[1], xp.asarray(is_trial))
        sign = xp.where(is_trial, warp[0], best.sign)

        def objective(move: Array) -> tuple[tuple[Array, Array], Array]:
            moved = origin + units * move
            (value, weights), gradient = with_gradient(by_name(moved, columns), sign, data, rows)
            of_prior, prior_gradient = prior(moved, columns)
            return (value + of_prior, weights), units * (as_vector(gradient) + prior_gradient)

        calls = xp.where(is_trial, 1, stage.steps)
        move, value, weights = minimise(objective, xp.zeros_like(origin), zeros, calls)
        found = _Climbed(origin + units * move, sign, value, weights)
        return loops.select(is_trial & (value >= best.loss), best, found)

    zeros = xp.zeros((len(rows.point), data.y.shape[2]), dtype)
    first = _Climbed(vector, start.sign, xp.full((), xp.inf, dtype), zeros)
    skipped = xp.where(stage.chooses_warp, 0, len(warps))
    return loops.fori_loop(skipped, len(warps) + 1, attempt, first)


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
    (_, slots, q), columns = data.y.shape, data.t.shape[1]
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
        vector = xp.where(resume, start.vector, as_vector(_with_projections(start, stage, data.t)))
        own = data._replace(used=start.used)
        vector, sign, value, weights = _climb(vector, start, stage, own, rows)
        hyper = by_name(vector, columns)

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
        vector = _with_curvature(vector, columns, _NO_WARP, turns_plain)

        price = TUNING.entry_price * xp.sum(hyper.gain != 0) * (columns + 2)
        count = xp.maximum(start.used[rows.point].sum() * live.sum(), 1)
        each = ((value + price) / count).astype(value.dtype)
        result = Learned(
            vector, sign, used, each, xp.nan_to_num(gradients), start.plain | turns_plain
        )
        return jax.tree.map(lambda each, one: set_row(each, number, one), done, result)

    count = len(TUNING.stages)
    earlier = earlier._replace(used=exact[None] | (earlier.plain[:, None] & data.used[None]))
    return loops.fori_loop(xp.where(resume, count - TUNING.members, 0), count, run_stage, earlier)
