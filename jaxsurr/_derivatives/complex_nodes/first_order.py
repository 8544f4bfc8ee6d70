"""A gradient by the complex step (Squire and Trapp, 1998): `Im f(x + i h e) / h` for each axis.

Nothing is subtracted, so the step can be too short to leave any truncation error. That holds only
for a model that is analytic as written, which one further run checks.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsurr._backend.arrays import as_jax, xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._core.checks import check_runs
from jaxsurr._derivatives.at_point.arguments import Operands, Problem
from jaxsurr._derivatives.at_point.budget import check_size
from jaxsurr._derivatives.at_point.directions import DirectionBlock, Directions
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.lines import Runner
from jaxsurr._derivatives.at_point.probes import safe_rms
from jaxsurr._derivatives.at_point.steps import leading_bits
from jaxsurr._derivatives.complex_nodes.runs import ComplexRuns, Neighbourhood
from jaxsurr._derivatives.complex_nodes.tuning import CIRCLES, COMPLEX_STEP
from jaxsurr._evaluation.complex_points import FunctionOfParts


class _Check(NamedTuple):
    """The run that checks the slopes."""

    is_wrong: Bool[Array, " o"]
    # The least fault in each slope that it would have shown.
    resolution: Float[Array, "d o"]
    # How much the slopes change over one scale, which is how rounding `x` moves them.
    bend: Float[Array, " o"]
    is_flat: Bool[Array, ""]


@jax.jit
def _shares(key: PRNGKeyArray, like: Array) -> Array:
    """Unequal lengths, so that the faults in two slopes do not cancel."""
    return jax.random.uniform(key, like.shape, jnp.float32, 0.5, 1)


def _check_move(near: Neighbourhood, slopes: Array, centre: Array, share: float) -> Array:
    """A short real move in every input: away from 0, where models are often singular."""
    x, size = near.limits.x, xp.abs(centre) + (xp.abs(slopes) * near.least[:, None]).sum(axis=0)
    # A steep input moves less, so that it does not drown the others.
    gentle = xp.where(slopes != 0, size / xp.abs(slopes), np.inf).min(axis=1)
    lengths = xp.asarray(_shares(near.operands.key, x), float)
    move = xp.maximum(share * lengths * xp.minimum(near.likely, gentle), near.limits.spacing(0))
    can_rise = near.above >= xp.minimum(2 * move, near.below)
    can_fall = near.below >= xp.minimum(2 * move, near.above)
    rises = xp.where(x < 0, ~can_fall, can_rise)
    move = xp.minimum(move, xp.where(rises, near.above, near.below) / 2)
    move = near.limits.snap(move, 1, 1)
    return xp.where(rises, move, -move)


def _check(near: Neighbourhood, slopes: Array, centre: Array, tiny_step: float) -> _Check:
    """By the mean value theorem, a short secant's slope lies between the slopes at its ends."""
    tolerance = max(COMPLEX_STEP.least_tolerance, COMPLEX_STEP.tolerated_roundings * near.eps)
    share = math.sqrt(tolerance)
    move = _check_move(near, slopes, centre, share)
    # The first row of a Walsh-Hadamard matrix moves every input.
    block = DirectionBlock("orthogonal", len(move), dense=1)
    directions = Directions(block, 1, xp.ones((1, len(move))), xp.zeros(4, np.uint32))
    tiny_step = tiny_step * 2 ** -math.floor(math.log2(share))
    end = stop_gradient(near.run(directions, np.array([1 + 1j * tiny_step]), move))[0, 0]
    near.depend_on_last_runs()

    parts = slopes * move[:, None]
    first, last, secant = parts.sum(axis=0), end[:, 1] / tiny_step, end[:, 0] - centre
    # Terms that cancel in the output are taken to be as large as it varies over one scale.
    bend = xp.abs(last - first) / tolerance
    size = xp.abs(centre) + safe_rms(parts) * math.sqrt(len(move)) / share
    noise = tolerance * size + COMPLEX_STEP.tolerated_roundings * near.eps * bend
    allowed = xp.abs(last - first) / 2 + noise
    return _Check(
        is_wrong=xp.abs(secant - (first + last) / 2) > allowed,
        resolution=allowed / xp.abs(move)[:, None],
        bend=bend,
        is_flat=(secant == 0).all(),
    )


def _may_hide_a_fault(runner: Runner, x: Array, key: PRNGKeyArray | None) -> bool:
    model = runner.model.jax_function()
    assert isinstance(model, FunctionOfParts)
    return model.takes_numbers_apart(runner.unravel(x), runner.args, key)


def with_complex_step(
    runner: Runner, operands: Operands, problem: Problem
) -> tuple[ComplexRuns, Estimate]:
    """One run for each input, and one to check them if the budget allows."""
    near, d = Neighbourhood(runner, operands, problem), problem.d
    is_checked = problem.runs is None or check_runs(problem.runs, d, "a complex step") > d
    check_size(problem, d + 1)
    tiny_step = COMPLEX_STEP.double_step
    if near.eps > np.finfo(np.float64).eps:
        tiny_step = COMPLEX_STEP.single_step
    step = tiny_step * leading_bits(near.least, 1)
    step = xp.where(near.below + near.above > 0, step, 0)

    values = near.run(Directions(DirectionBlock("coordinate", d, depth=1), 1), np.array([1j]), step)
    near.depend_on_last_runs()
    real, imaginary = values[:, 0, :, 0], values[:, 0, :, 1]
    value = xp.where(step[:, None] > 0, imaginary / step[:, None], 0)
    value = xp.where(xp.isfinite(real), value, np.nan)
    slopes, centre = stop_gradient((value, real[0]))
    known = xp.where(xp.isfinite(slopes), slopes, 0)

    # An entry near 0 by chance has the rounding of a typical one.
    scale = near.likely[:, None]
    typical = safe_rms(known * near.least[:, None]) / scale
    error = COMPLEX_STEP.roundings * near.eps * xp.hypot(known, typical)
    error = error + near.limits.tiny / step[:, None]

    is_suspect = runner.model.on_host
    if not is_suspect:
        with as_jax():
            key = operands.key if problem.keyed else None
            is_suspect = runner.model.call(_may_hide_a_fault, runner, near.x, key)
    if is_checked:
        check = _check(near, known, centre, tiny_step)
        is_whole = xp.isfinite(slopes).all(axis=0)
        doubtful, is_flat = check.is_wrong & is_whole, check.is_flat
        offset = xp.maximum(xp.abs(near.limits.x)[:, None] / scale, 1)
        error = xp.hypot(error, near.eps * offset * check.bend / scale / math.sqrt(d))
        error = xp.where(is_whole, error, np.inf)  # a failed run leaves the rest unchecked
        if is_suspect and not runner.model.on_host:
            error = xp.maximum(error, check.resolution / 3)
    else:
        # On a branch cut, as for the root of a negative number, the imaginary part is not tiny.
        is_large = xp.abs(imaginary) > math.sqrt(tiny_step) * (1 + xp.abs(real))
        doubtful, is_flat = is_large.any(axis=0), xp.asarray(False)

    # An optimiser compares the noise with the rise over a step, of which none is lost here.
    noise = CIRCLES.rounding_noise * near.eps * xp.abs(centre) * (not problem.for_optimiser)
    doubtful = xp.broadcast_to(doubtful, value.shape)
    runs, estimate = near.conclude(
        value, error, doubtful, step, noise, is_flat & (known == 0).all()
    )
    return runs, dataclasses.replace(estimate, _unchecked=is_suspect and not is_checked)
