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
from jaxsurr._derivatives.arguments import Call
from jaxsurr._derivatives.at_point.budget import check_size
from jaxsurr._derivatives.at_point.directions import DirectionBlock, Directions, along_axes
from jaxsurr._derivatives.at_point.errors import ROUNDING_NOISE
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.probes import safe_rms
from jaxsurr._derivatives.at_point.steps import Neighbourhood, leading_bits
from jaxsurr._derivatives.batches import LineValues, Runner
from jaxsurr._derivatives.complex_nodes.runs import ComplexRuns
from jaxsurr._evaluation.complex_points import FunctionOfParts

# Of the input's least scale. The square is far below rounding, and the step times a slope of
# 1e-20 is still a normal number.
_DOUBLE_STEP = 2.0**-100
_SINGLE_STEP = 2.0**-40
_ROUNDINGS = 2  # in a slope: the imaginary part takes a few more than the value
# The relative noise that the check allows. An ill-conditioned solve loses five digits.
_LEAST_TOLERANCE = 1e-11
_TOLERATED_ROUNDINGS = 30  # the same in float32, which has no five digits to spare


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


def _check_move(runs: ComplexRuns, slopes: Array, centre: Array, share: float) -> Array:
    """A short real move in every input: away from 0, where models are often singular."""
    near = runs.near
    least, likely, _ = near.scales
    below, above = near.x - near.low, near.high - near.x
    size = xp.abs(centre) + (xp.abs(slopes) * least[:, None]).sum(axis=0)
    # A steep input moves less, so that it does not drown the others.
    gentle = xp.where(slopes != 0, size / xp.abs(slopes), np.inf).min(axis=1)
    lengths = xp.asarray(_shares(runs.call.key, near.x), float)
    move = xp.maximum(share * lengths * xp.minimum(likely, gentle), near.spacing(0))
    can_rise = above >= xp.minimum(2 * move, below)
    can_fall = below >= xp.minimum(2 * move, above)
    rises = xp.where(near.x < 0, ~can_fall, can_rise)
    move = xp.minimum(move, xp.where(rises, above, below) / 2)
    move = near.snap(move, 1, 1)
    return xp.where(rises, move, -move)


def _check(runs: ComplexRuns, slopes: Array, centre: Array, tiny_step: float) -> _Check:
    """By the mean value theorem, a short secant's slope lies between the slopes at its ends."""
    rounding = _TOLERATED_ROUNDINGS * runs.near.eps
    tolerance = max(_LEAST_TOLERANCE, rounding)
    share = math.sqrt(tolerance)
    move = _check_move(runs, slopes, centre, share)
    # The first row of a Walsh-Hadamard matrix moves every input.
    block = DirectionBlock("orthogonal", len(move), dense=1)
    directions = Directions(block, 1, xp.ones((1, len(move))), xp.zeros(4, np.uint32))
    tiny_step = tiny_step * 2 ** -math.floor(math.log2(share))
    end = stop_gradient(runs.run(directions, np.array([1 + 1j * tiny_step]), move))[0, 0]
    runs.depend_on_last_runs()

    parts = slopes * move[:, None]
    first, last, secant = parts.sum(axis=0), end[:, 1] / tiny_step, end[:, 0] - centre
    # Terms that cancel in the output are taken to be as large as it varies over one scale.
    bend = xp.abs(last - first) / tolerance
    size = xp.abs(centre) + safe_rms(parts) * math.sqrt(len(move)) / share
    noise = tolerance * size + rounding * bend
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


def with_complex_step(call: Call, near: Neighbourhood) -> tuple[list[LineValues], Estimate]:
    """One run for each input, and one to check them if the budget allows."""
    runs, problem, d = ComplexRuns(call, near), call.problem, call.problem.d
    least, likely, _ = near.scales
    is_checked = problem.runs is None or check_runs(problem.runs, d, "a complex step") > d
    check_size(problem, d + 1)
    tiny_step = _DOUBLE_STEP
    if near.eps > np.finfo(np.float64).eps:
        tiny_step = _SINGLE_STEP
    step = tiny_step * leading_bits(least, 1)
    step = xp.where(near.high > near.low, step, 0)

    values = runs.run(along_axes(d), np.array([1j]), step)
    runs.depend_on_last_runs()
    eps = runs.near.eps
    real, imaginary = values[:, 0, :, 0], values[:, 0, :, 1]
    value = xp.where(step[:, None] > 0, imaginary / step[:, None], 0)
    value = xp.where(xp.isfinite(real), value, np.nan)
    slopes, centre = stop_gradient((value, real[0]))
    known = xp.where(xp.isfinite(slopes), slopes, 0)

    # An entry near 0 by chance has the rounding of a typical one.
    scale = likely[:, None]
    typical = safe_rms(known * least[:, None]) / scale
    error = _ROUNDINGS * eps * xp.hypot(known, typical)
    error = error + near.tiny / step[:, None]

    is_suspect = call.model.on_host
    if not is_suspect:
        with as_jax():
            is_suspect = call.model.call(_may_hide_a_fault, runs.runner, near.point, call.model_key)
    if is_checked:
        check = _check(runs, known, centre, tiny_step)
        is_whole = xp.isfinite(slopes).all(axis=0)
        doubtful, is_flat = check.is_wrong & is_whole, check.is_flat
        offset = xp.maximum(xp.abs(near.x)[:, None] / scale, 1)
        error = xp.hypot(error, eps * offset * check.bend / scale / math.sqrt(d))
        error = xp.where(is_whole, error, np.inf)  # a failed run leaves the rest unchecked
        if is_suspect and not call.model.on_host:
            error = xp.maximum(error, check.resolution / 3)
    else:
        # On a branch cut, as for the root of a negative number, the imaginary part is not tiny.
        is_large = xp.abs(imaginary) > math.sqrt(tiny_step) * (1 + xp.abs(real))
        doubtful, is_flat = is_large.any(axis=0), xp.asarray(False)

    # An optimiser compares the noise with the rise over a step, of which none is lost here.
    noise = ROUNDING_NOISE * eps * xp.abs(centre) * (not problem.for_optimiser)
    doubtful = xp.broadcast_to(doubtful, value.shape)
    is_flat = is_flat & (known == 0).all()
    batches, estimate = runs.conclude(value, error, doubtful, step, noise, is_flat)
    return batches, dataclasses.replace(estimate, _unchecked=is_suspect and not is_checked)
