"""Choosing hyperparameters, in the stages that `tuning.py` lists."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxsurr._emulators.process.covariance import Hyperparameters, Rows
from jaxsurr._emulators.process.likelihood import Observations, loss
from jaxsurr._emulators.process.minimise import minimise
from jaxsurr._emulators.process.posterior import by_point, latent_mean
from jaxsurr._emulators.process.tuning import TUNING, Stage
from jaxsurr._emulators.process.warp import warp_outputs
from jaxsurr._emulators.runs import MIN_RUNS


class Learned(NamedTuple):
    """The result of a stage."""

    hyper: Hyperparameters
    sign: Float[Array, ""]
    used: Bool[Array, " n"]  # leaves out the runs at a cut-off that the process already puts there
    loss: Float[Array, ""]  # for each row, with the price of the projections
    outer: Float[Array, "columns columns"]  # the summed outer product of the fit's gradients


def first_guess(data: Observations) -> Learned:
    """Where each stage stands before any learning, stacked."""
    columns, dtype = data.t.shape[1], data.t.dtype
    rank = min(columns, max(stage.rank for stage in TUNING.stages))
    hyper = Hyperparameters(
        log_scale=jnp.full(columns, TUNING.log_scale, dtype),
        bend=jnp.zeros(columns, dtype),
        projection=jnp.zeros((columns, rank), dtype),
        smoothness=jnp.asarray(TUNING.smoothness, dtype),
        log_nugget=jnp.asarray(TUNING.log_nugget, dtype),
        log_curvature=jnp.asarray(np.log(TUNING.curvatures[0]), dtype),
    )
    one = jnp.ones((), dtype)
    first = Learned(hyper, one, data.used, jnp.inf * one, jnp.eye(columns, dtype=dtype))
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (len(TUNING.stages), *a.shape)), first)


def _best_warp(start: Learned, data: Observations, rows: Rows) -> tuple[Array, Array]:
    """The sign and the log curvature that the likelihood prefers, with all else held."""
    options = [(sign, np.log(c)) for sign in (1, -1) for c in TUNING.curvatures]
    options = jnp.asarray(options, data.t.dtype)

    def judge(option: Array) -> Array:
        return loss(start.hyper._replace(log_curvature=option[1]), option[0], data, rows)[0]

    best = options[jnp.argmin(jnp.nan_to_num(jax.lax.map(judge, options), nan=jnp.inf))]
    return best[0], best[1]


def _with_projections(start: Learned, rank: Array) -> Hyperparameters:
    """Start `rank` projections along the directions in which the last fit changes most."""
    hyper = start.hyper
    most = hyper.projection.shape[1]
    sizes, directions = jnp.linalg.eigh(start.outer)
    sizes, directions = sizes[::-1][:most], directions[:, ::-1][:, :most]
    lengths = jnp.exp(hyper.log_scale.max()) * (jnp.abs(sizes) / (sizes[0] + 1e-30)) ** 0.25
    # A projection of zeros has no gradient, and so stays out of the fit.
    return hyper._replace(
        projection=directions * jnp.where(np.arange(most) < rank, lengths, 0)[None],
        log_scale=hyper.log_scale - jnp.where(rank > 0, TUNING.scale_drop, 0).astype(sizes.dtype),
    )


def _climb(
    hyper: Hyperparameters, sign: Array, stage: Stage, data: Observations, rows: Rows
) -> tuple[Hyperparameters, Array, Array]:
    """Run the optimiser. Gives the hyperparameters, their loss, and the rows' weights."""
    ones = jax.tree.map(jnp.ones_like, hyper)
    units = ones._replace(
        bend=jnp.where(stage.bends, TUNING.bend_unit * ones.bend, 0),
        projection=TUNING.projection_unit * ones.projection,
        log_curvature=jnp.where(stage.bends, ones.log_curvature, 0),
    )
    (origin, unravel), units = ravel_pytree(hyper), ravel_pytree(units)[0]
    move, value, weights = minimise(
        lambda move: loss(unravel(origin + units * move), sign, data, rows),
        jnp.zeros_like(origin),
        jnp.zeros((len(rows.point), data.y.shape[2]), origin.dtype),
        stage.steps,
    )
    return unravel(origin + units * move), value, weights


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
    each joins once a stage predicts it on the wrong side.
    """
    _, slots, q = data.y.shape
    values = data.y[:, 0]
    at_floor, at_ceiling = values <= cut_offs[:1], values >= cut_offs[1:]
    live = jnp.any(values != 0, axis=0, keepdims=True)
    exact = data.used & ~jnp.any((at_floor | at_ceiling) & live, axis=1)
    exact = jnp.where(exact.sum() < jnp.maximum(MIN_RUNS, data.used.sum() / 5), data.used, exact)

    stages = jax.tree.map(lambda *fields: jnp.asarray(np.array(fields)), *TUNING.stages)

    def run_stage(number: Array, done: Learned) -> Learned:
        stage: Stage = jax.tree.map(lambda a: a[number], stages)
        stage = stage._replace(steps=jnp.where(resume, TUNING.resumed_steps, stage.steps))
        start: Learned = jax.tree.map(lambda a: a[jnp.where(resume, number, stage.start)], done)
        own = data._replace(used=start.used)
        sign, log_curvature = jax.lax.cond(
            stage.chooses_warp,
            lambda: _best_warp(start, own, rows),
            lambda: (start.sign, start.hyper.log_curvature),
        )
        hyper = _with_projections(start, jnp.asarray(stage.rank))
        hyper = jax.tree.map(lambda old, new: jnp.where(resume, old, new), start.hyper, hyper)
        hyper = hyper._replace(log_curvature=log_curvature)
        hyper, value, weights = _climb(hyper, sign, stage, own, rows)

        weights = by_point(weights, rows, points, slots)
        latent, backward = jax.vjp(
            lambda t: latent_mean(hyper, data.t[:points], weights, data.smooth, t), data.t
        )
        # Several outputs are mixed into one, the leading ones most.
        mixture = jnp.asarray(1 / np.arange(1, q + 1), latent.dtype)
        (gradients,) = backward(start.used[:, None] * mixture[None])
        warp = warp_outputs(data.y, start.used, sign, jnp.exp(hyper.log_curvature))[0]
        fitted = warp.inverse(latent)
        wrong = (at_floor & (fitted > values)) | (at_ceiling & (fitted < values))
        used = start.used | (data.used & jnp.any(wrong & live, axis=1))

        price = TUNING.entry_price * jnp.sum(hyper.projection != 0)
        count = jnp.maximum(start.used[rows.point].sum() * live.sum(), 1)
        each = ((value + price) / count).astype(value.dtype)
        result = Learned(hyper, sign, used, each, jnp.nan_to_num(gradients.T @ gradients))
        return jax.tree.map(lambda each, one: each.at[number].set(one), done, result)

    count = len(TUNING.stages)
    earlier = earlier._replace(used=jnp.broadcast_to(exact, earlier.used.shape))
    return jax.lax.fori_loop(
        jnp.where(resume, count - TUNING.members, 0), count, run_stage, earlier
    )
