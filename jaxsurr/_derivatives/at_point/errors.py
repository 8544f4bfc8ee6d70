"""From candidate estimates to one value for each derivative, and its error.

    error = hypot(truncation, max(noise, scatter)) + error from failed runs

`noise` is what the noise of a run is predicted to cause. `scatter` is the random error that the
design itself shows, which includes sampling error; they overlap, so the larger counts.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.differences import LineDifferences, rms
from jaxsurr._derivatives.at_point.probes import UNIT_WAVE, Calibration
from jaxsurr._derivatives.at_point.truncation import NOISE_IN_BEND, pick, select

ROUNDING_NOISE = 0.4  # in eps times the value: a little over one rounding
_SMOOTH_ALLOWANCE = 10  # times rougher than assumed, before a residual counts as noise
_HIDDEN_TERMS = 2  # the size of terms that cancel in the output, over how much it varies


class ErrorSources(NamedTuple):
    """What causes noise and truncation error. Outputs are in the unit of `LineDifferences`."""

    noise: Float[Array, " o"]
    # Whether the noise was given or measured. If not, it is only that of rounding.
    is_noise_known: bool
    # The length of a typical move over the input's scale.
    relative_step: Float[Array, " d"]
    # That of the `Calibration`, in the output's own units.
    amplitude: Float[Array, "lines o"] | None


def small_sample_factor(freedom: int) -> float:
    """Widens a standard error from so few degrees of freedom that it is often far too small."""
    return 1 + 2 / freedom**2


def _shape_of_lines(differences: LineDifferences) -> tuple[Array, Array | None, Array | None]:
    """The typical slope, curvature and residual over one step; `None` for what does not show.

    The residual is the highest difference that the lines allow, scaled to the noise of one run.
    """
    allocation, count = differences.allocation, differences.lines.count
    nodes = allocation.rule.nodes
    n = nodes.shape[1]
    inner = min(n, 3)
    taylor = np.linalg.inv(nodes[:, :inner, None] ** np.arange(inner))[:, 1:]
    taylor = np.pad(taylor, ((0, 0), (0, 0), (0, n - inner)))
    terms = rms(stop_gradient(differences.stencil_sums(taylor)), (0, 1))
    if n > 2:
        highest = np.linalg.inv(nodes[:, :, None] ** np.arange(n))[:, -1:]
        highest = highest / np.linalg.norm(highest, axis=-1, keepdims=True)
        return terms[0], terms[1], rms(stop_gradient(differences.stencil_sums(highest)), (0, 1, 2))
    if allocation.rule.has_centre or allocation.own_keys or count == 1:
        return terms[0], None, None
    # Two nodes about `x`: the midpoints of the lines would agree, but for curvature and noise.
    middle = stop_gradient(differences.offsets[:, :, 0] + differences.changes[:, :, 1] / 2)
    curvature = rms(middle - middle.mean(axis=1, keepdims=True), (0, 1))
    return terms[0], curvature, math.sqrt(2) * small_sample_factor(count - 1) * curvature


def _is_bare_gradient(allocation: Allocation) -> bool:
    """Whether a gradient has one stencil, at a step that neither the user nor a probe has set.

    Nothing then shows its third Taylor term, so its error allows for a model rougher than a sine.
    """
    problem = allocation.problem
    is_lone = allocation.block.is_complete and allocation.rule.stages == 1
    return is_lone and problem.order == 1 and problem.is_noiseless


def _inner_rounding(differences: LineDifferences, amplitude: Array, eps: float) -> Array:
    """The rounding of terms that cancel in the output, taken to be as large as it varies.

    `amplitude` is the change along a typical line over one scale.
    """
    block = differences.allocation.block
    inputs_a_line = block.d if block.dense else 1
    return ROUNDING_NOISE * eps * amplitude * math.sqrt(block.d / inputs_a_line)


def find_error_sources(
    differences: LineDifferences, calibration: Calibration, eps: float
) -> ErrorSources:
    """The probes' findings, with what they did not measure read from the design's own lines."""
    allocation, amplitude = differences.allocation, calibration.amplitude
    move = differences.lines.step[0] * math.sqrt(allocation.block.variance)
    assumed_step = relative_step = move / calibration.scale
    noise = xp.maximum(calibration.noise / differences.unit, ROUNDING_NOISE * eps)
    is_noise_known = bool(allocation.probes.noise or allocation.problem.noise)
    nodes = allocation.rule.nodes.shape[1]
    if nodes == 1 or (is_noise_known and amplitude is not None):
        return ErrorSources(noise, is_noise_known, relative_step, amplitude)

    slope, curvature, residual = _shape_of_lines(differences)
    if amplitude is None:  # no scale was probed: take that of a sine, unless the lines bend more
        if not _is_bare_gradient(allocation):
            relative_step = relative_step / UNIT_WAVE
        if curvature is not None:
            clear = xp.maximum(curvature - NOISE_IN_BEND * noise, 0)
            relative_step = xp.maximum(relative_step, (clear / (slope + curvature + noise)).max())
    if not is_noise_known:  # a residual beyond that of a smooth model is noise
        inner = _inner_rounding(differences, slope / assumed_step.max(), eps)
        if _is_bare_gradient(allocation):
            noise = xp.hypot(noise, inner)
        elif allocation.problem.order > 1 and allocation.problem.is_noiseless:
            noise = xp.hypot(noise, _HIDDEN_TERMS * inner)
        if residual is not None:
            smooth = slope * (_SMOOTH_ALLOWANCE * assumed_step.max()) ** max(nodes - 2, 1)
            noise, is_noise_known = xp.maximum(noise, residual - smooth), True
    return ErrorSources(noise, is_noise_known, relative_step, amplitude)


class CandidatePartials(NamedTuple):
    """Each block's estimates by each stencil, for derivatives of one order, in units of steps."""

    subsets: np.ndarray
    estimates: Float[Array, "blocks entries candidates o"]
    # The noise of an entry over that of a line.
    gain: float
    # `None` if a block has no freedom to show any.
    scatter: Float[Array, "#entries candidates o"] | None
    # NaN where a block gives nothing for an entry, and `None` if no run failed.
    failure_error: Float[Array, "blocks #entries o"] | None


def _average_blocks(estimates: Array, failure_error: Array | None) -> tuple[Array, Array]:
    """The mean over the blocks that give an entry, and the estimates with it in their gaps."""
    if failure_error is None:
        return estimates.mean(axis=0), estimates
    exists = ~xp.isnan(failure_error)
    weight = exists / exists.sum(axis=0, keepdims=True).clip(1).astype(estimates.dtype)
    mean = (estimates * weight[:, :, None]).sum(axis=0)
    return mean, xp.where(exists[:, :, None], estimates, mean[None])


def _with_block_spread(
    deviations: Array, noise: Array, scatter: Array | None, keyed: bool
) -> tuple[Array, Array]:
    """The noise and scatter of a mean over blocks, from each block's deviation from it."""
    blocks = len(deviations)
    spread = rms(stop_gradient(deviations), 0) / math.sqrt(blocks - 1)
    # Blocks that repeat one another's points and values average nothing away.
    noise = noise * xp.where(spread[:, 0] > 0, blocks**-0.5, 1)
    if scatter is not None:
        return noise, xp.maximum(scatter, spread)
    if keyed:  # the spread is then the only evidence of the error
        spread = spread * small_sample_factor(blocks - 1)
    return noise, spread


def _predicted_truncation(
    differences: LineDifferences, sources: ErrorSources, value: Array, subsets: np.ndarray
) -> Array:
    """The truncation error of a lone stencil, if Taylor terms fall by the relative step each."""
    block, order = differences.allocation.block, subsets.shape[1]
    if block.dense:
        step = sources.relative_step.max()[None, None]
    else:
        step = sources.relative_step[subsets].max(axis=1)[:, None]
    # Over random directions the odd powers average away (Theorem 1), and count as scatter.
    stride = 2 if block.dense and not block.is_complete else 1
    powers, constants = differences.allocation.rule.truncation(order, 0, stride)
    power, constant = (differences.lines.by_side(table)[:, None] for table in (powers, constants))
    # An entry that is near 0 by chance has the higher terms of a typical one.
    size = xp.maximum(xp.abs(value), rms(value, 0)[None])
    if sources.amplitude is not None:
        if len(sources.amplitude) == block.d:  # one for each input
            amplitude = sources.amplitude[subsets].min(axis=1)
        else:
            amplitude = sources.amplitude / len(subsets) ** 0.5
        size = xp.maximum(size, amplitude / differences.unit * step**order)
    return constant * step**power * size * math.factorial(order) ** 0.5


def _choose_stencil(
    differences: LineDifferences,
    sources: ErrorSources,
    subsets: np.ndarray,
    mean: Array,
    noise: Array,
    scatter: Array | None,
) -> tuple[Array, Array, Array]:
    """The best candidate's value, truncation error and random error, each `(entries, o)`."""
    allocation, order = differences.allocation, subsets.shape[1]
    rule = allocation.rule
    if rule.stages > 1:  # the candidates of a ladder show one another's truncation error
        chosen, noise, truncation = select(
            stop_gradient(mean), rule, order, differences.lines, noise
        )
        value = pick(mean, chosen)
        if scatter is not None:
            noise = xp.maximum(noise, pick(scatter, chosen))
    else:
        value = mean[:, 0]
        truncation = _predicted_truncation(differences, sources, stop_gradient(value), subsets)
        noise = noise * differences.lines.by_side(np.linalg.norm(rule.weights(order), axis=-1))
        if scatter is not None:
            noise = xp.maximum(noise, scatter[:, 0])

    if scatter is None and (allocation.problem.keyed or not sources.is_noise_known):
        noise = noise + np.inf  # nothing in the runs says how large the random error is
    return value, truncation, noise


def value_and_error(
    differences: LineDifferences, sources: ErrorSources, partials: CandidatePartials
) -> tuple[Float[Array, "entries o"], Float[Array, "entries o"]]:
    """The derivatives and their errors, in the units of the model and its inputs."""
    allocation, step = differences.allocation, differences.lines.step
    subsets, estimates, gain, scatter, failure_error = partials
    cannot_move = (step == 0).any(axis=0)[subsets].any(axis=1)[:, None]
    step = xp.where(step > 0, step, 1)

    # Later blocks may have shorter steps: bring all to those of the first.
    stretch = (step[:1] / step)[:, subsets].prod(axis=-1)
    mean, estimates = _average_blocks(estimates * stretch[:, :, None, None], failure_error)
    noise = gain * sources.noise[None] * rms(stretch, 0)[:, None]
    if allocation.blocks > 1:
        keyed = allocation.problem.keyed
        noise, scatter = _with_block_spread(estimates - mean[None], noise, scatter, keyed)

    value, truncation, random = _choose_stencil(differences, sources, subsets, mean, noise, scatter)
    error = xp.hypot(truncation, random)
    if failure_error is not None:
        exists = ~xp.isnan(failure_error)
        added = xp.where(exists, failure_error, 0).sum(axis=0) / exists.sum(axis=0).clip(1)
        error = error + added
        value = xp.where(exists.any(axis=0), value, np.nan)
    error = xp.where(cannot_move | xp.isnan(value + error), np.inf, stop_gradient(error))
    value = xp.where(cannot_move, 0, value)

    value, error = value * differences.unit, error * differences.unit
    for column in subsets.T:  # one step at a time, since their product could underflow
        value, error = value / step[0, column, None], error / step[0, column, None]
    return value, error
