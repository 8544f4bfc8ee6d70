"""Making the runs of one estimate: the point itself, the probes, and then the design."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxsurr._backend.precision import is_eager
from jaxsurr._derivatives.at_point.allocation import Allocation, Request
from jaxsurr._derivatives.at_point.arguments import Operands
from jaxsurr._derivatives.at_point.arrays import frozen, leading_bits, namespace
from jaxsurr._derivatives.at_point.budget import allocate
from jaxsurr._derivatives.at_point.calibration import Prior, calibrate
from jaxsurr._derivatives.at_point.directions import Directions
from jaxsurr._derivatives.at_point.finished import FinishedRuns, nan_if_outside
from jaxsurr._derivatives.at_point.lines import LineRunner, LineValues, StencilLines
from jaxsurr._derivatives.at_point.probes import Calibration, ProbeSetup
from jaxsurr._derivatives.at_point.randomness import draw_directions, takes_key
from jaxsurr._derivatives.at_point.steps import StepLimits, balanced_step
from jaxsurr._derivatives.at_point.tuning import STEPS
from jaxsurr._derivatives.point import Unravel
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.fused import call


def _as_model_sees(xp: Any, array: Any) -> Array:
    """An array rounded to the model's precision. NumPy then goes on in float64."""
    return xp.asarray(xp.asarray(array, jnp.result_type(float)), float)


def _moving_entries(xp: Any, operands: Operands, row: Any) -> Any:
    """The entries of the inputs that move, as constants."""
    if row is None:
        return None
    row = frozen(_as_model_sees(xp, row))
    if operands.subset is None:
        return row
    return row[np.array(operands.subset)]


def _clip_to_bounds(xp: Any, operands: Operands) -> tuple[Array, StepLimits, Array]:
    """The point within its bounds, the limits on its steps, and whether it was truly outside."""
    x, working = _as_model_sees(xp, operands.x), jnp.result_type(float)
    resolution, low, high = operands.unravel.resolution(working), None, None
    is_inside = xp.isfinite(x)
    if operands.bounds is not None:
        low, high = (frozen(_as_model_sees(xp, end)) for end in operands.bounds)
        x, given = xp.where(x < low, low, xp.where(x > high, high, x)), x
        is_inside = (xp.abs(x - given) <= resolution * xp.abs(given)) & (low <= high)
    rows = (_moving_entries(xp, operands, row) for row in (x, resolution, low, high))
    return x, StepLimits(*rows, tiny=float(np.finfo(working).tiny)), ~is_inside.all()


def value_at(model: Model, operands: Operands, drop: bool) -> Array:
    """One run, at the point itself."""
    xp = np if operands.on_host and is_eager(operands) else jnp
    x, _, is_outside = _clip_to_bounds(xp, operands)
    keys = operands.key[None] if takes_key(model, x, operands) else None
    runner = LineRunner(model, operands.args, operands.unravel, drop, None)
    return nan_if_outside(is_outside, runner.at(x, 1, keys)[0])


def _trace_output(model: Any, x: Array, unravel: Unravel, args: tuple, key: Any) -> Any:
    return jax.eval_shape(lambda: call(model, unravel(x), args, key))


def _output_type(model: Model, x: Array, operands: Operands, key: Any) -> Any:
    """The shape and precision of the output, without a run."""
    if operands.on_host:
        return evaluator(model).output_type(x.size)
    return evaluator(model).run(_trace_output, x, operands.unravel, operands.args, key)


def _prior(xp: Any, operands: Operands, centres: Array | None, shape: tuple[int, ...]) -> Prior:
    centre = xp.zeros(math.prod(shape))
    if centres is not None:
        centre = frozen(centres[0]).ravel().astype(float)
    noise = 0.0 if operands.noise is None else operands.noise
    if np.shape(noise) not in ((), shape):
        raise ValueError(
            f"noise must be one number or have the output's shape {shape}, not {np.shape(noise)}."
        )
    noise = xp.broadcast_to(frozen(xp.asarray(noise, float)), shape).ravel()
    scale = _moving_entries(xp, operands, operands.scale)
    return Prior(xp.where(xp.isfinite(centre), centre, 0), noise, scale)


def _best_steps(allocation: Allocation, calibration: Calibration) -> Array:
    """Each input's step for the usual and the one-sided stencil, before the bounds are applied."""
    request, block, rule = allocation.request, allocation.block, allocation.rule
    ratio = calibration.ratio / math.sqrt(allocation.blocks)
    if allocation.probes.lines and not block.dense:
        ratio = ratio * math.sqrt(block.d)  # one input's share of the change along a line
    knows_scales = request.is_noiseless and allocation.probes.axes > 0 and not block.dense
    shares = balanced_step(rule, request.order, ratio, knows_scales) / math.sqrt(block.variance)
    longest = calibration.limit[None] / (rule.reach * block.magnitude)
    steps = namespace(longest).minimum(shares[:, None] * calibration.scale[None], longest)
    return leading_bits(STEPS.round_up * steps, STEPS.bits)


def _design_lines(
    operands: Operands,
    allocation: Allocation,
    x: Array,
    limits: StepLimits,
    calibration: Calibration,
    directions: Directions,
) -> StencilLines:
    """The lines of the design, with a step for each input."""
    xp, request, rule = namespace(x), allocation.request, allocation.rule
    if request.has_step:
        wanted = _moving_entries(xp, operands, operands.step)[None]
    else:
        wanted = _best_steps(allocation, calibration)
    step, inward = limits.fit(wanted, allocation.block, rule.reach, rule.grain, request.order)
    blocks = allocation.blocks
    if blocks > 1 and (request.stencil is None or not request.has_step):
        # Noise that is a function of the point averages out only over distinct points.
        shorter = step * (1 - xp.arange(blocks)[:, None] / (STEPS.stagger * blocks))
        step = limits.snap(shorter, rule.reach, rule.grain)
    nodes = xp.asarray(rule.nodes[:, int(allocation.shares_centre) :])
    return StencilLines(x, directions, nodes, step, inward, operands.subset)


@dataclasses.dataclass(frozen=True)
class Probed:
    """An estimate whose probes have been run, and whose design's `lines` are yet to be."""

    operands: Operands
    allocation: Allocation
    runner: LineRunner
    limits: StepLimits
    is_outside: Array
    eps: float
    centres: Array | None
    probes: list[LineValues]
    calibration: Calibration
    lines: StencilLines
    row_keys: Any

    def run_design(self) -> FinishedRuns:
        values = self.runner.on(self.lines, 0, self.lines.count, self.row_keys)
        return FinishedRuns(
            self.centres,
            self.probes,
            LineValues(self.lines, values),
            self.calibration,
            self.is_outside,
            self.allocation,
            self.eps,
        )


def run_probes(
    xp: Any, model: Model, operands: Operands, request: Request, drop: bool, mesh: Mesh | None
) -> Probed:
    """Make the runs that choose the step, and do the work between them in the namespace `xp`."""
    x, limits, is_outside = _clip_to_bounds(xp, operands)
    if takes_key(model, x, operands):
        request = dataclasses.replace(request, keyed=True)
    allocation = allocate(request)
    (*probing, directions), keys = draw_directions(xp, operands, allocation)
    runner = LineRunner(model, operands.args, operands.unravel, drop, mesh)

    if allocation.centres == 1 and operands.centre is not None:
        centres = xp.asarray(operands.centre)[None]
        shape, dtype = centres.shape[1:], centres.dtype
    elif allocation.centres:
        centres = runner.at(x, allocation.centres, keys.centres)
        shape, dtype = centres.shape[1:], centres.dtype
    else:
        centres, output = None, _output_type(model, x, operands, keys.probes)
        shape, dtype = output.shape, output.dtype
    input_eps = operands.unravel.resolution(jnp.result_type(float)).max()
    eps = float(max(jnp.finfo(dtype).eps, input_eps))

    setups = [ProbeSetup(x, limits, each, eps, operands.subset) for each in probing]
    prior = _prior(xp, operands, centres, shape)
    calibration, probes = calibrate(runner, allocation, setups, prior, keys.probes)
    lines = _design_lines(operands, allocation, x, limits, calibration, directions)
    return Probed(
        operands,
        allocation,
        runner,
        limits,
        is_outside,
        eps,
        centres,
        probes,
        calibration,
        lines,
        keys.rows,
    )
