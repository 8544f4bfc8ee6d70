"""The sizes that an error estimate rests on: from the probes, or else from the design's lines."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.arrays import frozen, rms
from jaxsurr._derivatives.at_point.differences import LineDifferences
from jaxsurr._derivatives.at_point.probes import Calibration
from jaxsurr._derivatives.at_point.tuning import ERRORS, PROBES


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
    terms = rms(frozen(differences.stencil_sums(taylor)), (0, 1))
    if n > 2:
        highest = np.linalg.inv(nodes[:, :, None] ** np.arange(n))[:, -1:]
        highest /= np.linalg.norm(highest, axis=-1, keepdims=True)
        return terms[0], terms[1], rms(frozen(differences.stencil_sums(highest)), (0, 1, 2))
    if allocation.rule.has_centre or allocation.own_keys or count == 1:
        return terms[0], None, None
    # Two nodes about `x`: the midpoints of the lines would agree, but for curvature and noise.
    middle = frozen(differences.offsets[:, :, 0] + differences.changes[:, :, 1] / 2)
    curvature = rms(middle - middle.mean(axis=1, keepdims=True), (0, 1))
    return terms[0], curvature, math.sqrt(2) * small_sample_factor(count - 1) * curvature


def _input_rounding(differences: LineDifferences, slope: Array, eps: float) -> Array:
    """The noise that comes from rounding `x` inside the model."""
    xp, lines = differences.xp, differences.lines
    x = lines.x if lines.subset is None else lines.x[np.array(lines.subset)]
    steps_from_zero = rms(xp.where(lines.step[0] > 0, xp.abs(x) / lines.step[0], 0), 0)
    return ERRORS.rounding_noise * eps * frozen(steps_from_zero) * slope


def _is_bare_gradient(allocation: Allocation) -> bool:
    """Whether a gradient has one stencil, at a step that neither the user nor a probe has set.

    Nothing then shows its third Taylor term, so its error allows for a model rougher than a sine.
    """
    request = allocation.request
    is_lone = allocation.block.is_complete and allocation.rule.stages == 1
    return is_lone and request.order == 1 and request.is_noiseless


def _inner_rounding(differences: LineDifferences, amplitude: Array, eps: float) -> Array:
    """The rounding of terms that cancel in the output, taken to be as large as it varies.

    `amplitude` is the change along a typical line over one scale.
    """
    block = differences.allocation.block
    inputs_a_line = block.d if block.dense else 1
    return ERRORS.rounding_noise * eps * amplitude * math.sqrt(block.d / inputs_a_line)


def find_error_sources(
    differences: LineDifferences, calibration: Calibration, eps: float
) -> ErrorSources:
    """The probes' findings, with what they did not measure read from the design's own lines."""
    xp, allocation, amplitude = differences.xp, differences.allocation, calibration.amplitude
    move = differences.lines.step[0] * math.sqrt(allocation.block.variance)
    assumed_step = relative_step = move / calibration.scale
    noise = xp.maximum(calibration.noise / differences.unit, ERRORS.rounding_noise * eps)
    is_noise_known = bool(allocation.probes.noise or allocation.request.noise)
    nodes = allocation.rule.nodes.shape[1]
    if nodes == 1 or (is_noise_known and amplitude is not None):
        return ErrorSources(noise, is_noise_known, relative_step, amplitude)

    slope, curvature, residual = _shape_of_lines(differences)
    if amplitude is None:  # no scale was probed: take that of a sine, unless the lines bend more
        if not _is_bare_gradient(allocation):
            relative_step = relative_step / PROBES.unit_wave
        if curvature is not None:
            clear = xp.maximum(curvature - ERRORS.noise_in_bend * noise, 0)
            relative_step = xp.maximum(relative_step, (clear / (slope + curvature + noise)).max())
    if not is_noise_known:  # a residual beyond that of a smooth model is noise
        noise = xp.hypot(noise, _input_rounding(differences, slope, eps))
        if _is_bare_gradient(allocation):
            noise = xp.hypot(noise, _inner_rounding(differences, slope / assumed_step.max(), eps))
        if residual is not None:
            smooth = slope * (ERRORS.smooth_allowance * assumed_step.max()) ** max(nodes - 2, 1)
            noise, is_noise_known = xp.maximum(noise, residual - smooth), True
    return ErrorSources(noise, is_noise_known, relative_step, amplitude)
