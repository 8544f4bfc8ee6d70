"""Making the runs of one estimate: the point itself, the probes, and then the design."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxsurr._backend.arrays import as_jax, xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.arguments import Operands, Problem
from jaxsurr._derivatives.at_point.budget import allocate
from jaxsurr._derivatives.at_point.directions import DirectionBlock, Directions
from jaxsurr._derivatives.at_point.lines import LineValues, Runner, StencilLines
from jaxsurr._derivatives.at_point.probes import (
    Calibration,
    Prior,
    ProbeSetup,
    calibrate,
    probe_blocks,
)
from jaxsurr._derivatives.at_point.reduce import FinishedRuns
from jaxsurr._derivatives.at_point.rules import ladder
from jaxsurr._derivatives.at_point.steps import StepLimits, balanced_step, leading_bits
from jaxsurr._derivatives.at_point.tuning import STEPS
from jaxsurr._evaluation.fused import call

# Folded into a key that the model also gets, and so unlike any number it would fold in itself.
_APART = 0x6A09E667


class ModelKeys(NamedTuple):
    """A stochastic model's keys: one for all probes, one for each run at `x`, one for each row."""

    probes: PRNGKeyArray | None = None
    centres: PRNGKeyArray | None = None
    rows: PRNGKeyArray | None = None


def _block_counts(allocation: Allocation) -> list[tuple[DirectionBlock, int]]:
    """The block and the number of them, for each probe and then for the design."""
    probes = zip(probe_blocks(allocation.block.d), allocation.probes, strict=True)
    return [*probes, (allocation.block, allocation.blocks)]


def _model_keys(key: PRNGKeyArray, allocation: Allocation) -> ModelKeys:
    """One key for each block, or for each row if rows have their own."""
    size = allocation.block.size
    groups = jnp.arange(allocation.blocks * size)
    if not allocation.own_keys:
        groups = groups // size
    rows = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, _APART + 1), groups)
    rows = jnp.where(groups == 0, key, rows)  # so that the value at x is f(x, key=key)
    return ModelKeys(key, rows[::size][: allocation.centres], rows)


@eqx.filter_jit
def _draw(given: PRNGKeyArray, turn: Array | None, allocation: Allocation) -> tuple:
    """Random words for signs, a key for independent directions, the first row, the model's keys."""
    block, key, model_keys = allocation.block, given, ModelKeys()
    if allocation.problem.keyed:
        key = jax.random.fold_in(given, _APART)
        first = given if turn is None else jax.random.fold_in(given, turn)
        model_keys = _model_keys(first, allocation)
    first_row = independent = None
    if turn is not None and block.kind == "orthogonal" and not block.is_complete:
        # An optimiser's steps work through one block, and only then draw the next.
        turns = min(2 ** block.labels[1] // block.dense, 2**30)
        key, first_row = jax.random.fold_in(key, turn // turns), turn % turns * block.dense
    elif turn is not None:
        key = jax.random.fold_in(key, turn)
    if block.dense and block.kind != "orthogonal":
        independent = jax.random.fold_in(key, 1)
    count = sum(shape.words(blocks) for shape, blocks in _block_counts(allocation))
    return jax.random.bits(key, (count,), jnp.uint32), independent, first_row, model_keys


def draw_directions(operands: Operands, allocation: Allocation) -> tuple[list[Any], ModelKeys]:
    """The directions of each probe (`None` if it is not run) and of the design, and the keys."""
    words, key, first_row, model_keys = _draw(operands.key, operands.turn, allocation)
    words, found = xp.asarray(words), []
    for block, count in _block_counts(allocation):
        if not count:
            found.append(None)
            continue
        own, words = words[: block.words(count)], words[block.words(count) :]
        start = first_row if block is allocation.block else None
        found.append(Directions.make(block, count, own, key, start))
    return found, model_keys


def _as_model_sees(array: ArrayLike) -> Array:
    """An array rounded to the model's precision. NumPy then goes on in float64."""
    return xp.asarray(xp.asarray(array, jnp.result_type(float)), float)


def moving_entries(operands: Operands, row: ArrayLike) -> Array:
    """The entries of the inputs that move, as constants."""
    row = stop_gradient(_as_model_sees(row))
    if operands.subset is None:
        return row
    return row[np.array(operands.subset)]


def clip_to_bounds(operands: Operands) -> tuple[Array, StepLimits, Array]:
    """The point within its bounds, the limits on its steps, and whether it was truly outside."""
    x, working = _as_model_sees(operands.x), jnp.result_type(float)
    resolution, low, high = operands.unravel.resolution(working), None, None
    is_inside = xp.isfinite(x)
    if operands.bounds is not None:
        low, high = (stop_gradient(_as_model_sees(end)) for end in operands.bounds)
        x, given = xp.where(x < low, low, xp.where(x > high, high, x)), x
        is_inside = (xp.abs(x - given) <= resolution * xp.abs(given)) & (low <= high)
    rows = jax.tree.map(lambda row: moving_entries(operands, row), (x, resolution, low, high))
    return x, StepLimits(*rows, tiny=float(np.finfo(working).tiny)), ~is_inside.all()


def _trace_output(runner: Runner, x: Array, key: PRNGKeyArray | None) -> jax.ShapeDtypeStruct:
    model = runner.model.jax_function()
    return jax.eval_shape(lambda: call(model, runner.unravel(x), runner.args, key))


def _output_type(runner: Runner, x: Array, key: PRNGKeyArray | None) -> jax.ShapeDtypeStruct:
    """The shape and precision of the output, without a run."""
    if runner.model.on_host:
        return runner.model.output_type(x.size)
    with as_jax():
        return runner.model.call(_trace_output, runner, x, key)


def _prior(operands: Operands, centres: Array | None, shape: tuple[int, ...]) -> Prior:
    centre = xp.zeros(math.prod(shape))
    if centres is not None:
        centre = stop_gradient(centres[0]).ravel().astype(float)
    noise = 0.0 if operands.noise is None else operands.noise
    if np.shape(noise) not in ((), shape):
        raise ValueError(
            f"noise must be one number or have the output's shape {shape}, not {np.shape(noise)}."
        )
    noise = xp.broadcast_to(stop_gradient(xp.asarray(noise, float)), shape).ravel()
    scale = None if operands.scale is None else moving_entries(operands, operands.scale)
    return Prior(xp.where(xp.isfinite(centre), centre, 0), noise, scale)


def _best_steps(allocation: Allocation, calibration: Calibration, limits: StepLimits) -> Array:
    """Each input's step for the usual and the one-sided stencil, before the bounds are applied."""
    problem, block, rule = allocation.problem, allocation.block, allocation.rule
    ratio = calibration.ratio / math.sqrt(allocation.blocks)
    if allocation.probes.lines and not block.dense:
        ratio = ratio * math.sqrt(block.d)  # one input's share of the change along a line
    knows_scales = problem.is_noiseless and allocation.probes.axes > 0 and not block.dense
    shares = balanced_step(rule, problem.order, ratio, knows_scales) / math.sqrt(block.variance)
    reach = calibration.limit
    if problem.takes_long_steps and rule.stages > 2:
        # More stages go no further than two would, unless that is surely safe.
        pairs, alone = rule.moves // 2 - rule.stages + 2, rule.cancels_below(problem.order)
        short = ladder(pairs, problem.orders, rule.has_centre, False, alone, False)
        usual = short.reach * balanced_step(short, problem.order, ratio, False)[0]
        safe = STEPS.longest_reach * xp.minimum(calibration.scale, limits.scales()[1])
        reach = xp.minimum(reach, xp.maximum(usual * calibration.scale, safe))
    longest = reach[None] / (rule.reach * block.magnitude)
    steps = xp.minimum(shares[:, None] * calibration.scale[None], longest)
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
    problem, rule = allocation.problem, allocation.rule
    if operands.step is not None:
        wanted = moving_entries(operands, operands.step)[None]
    else:
        wanted = _best_steps(allocation, calibration, limits)
    step, inward = limits.fit(wanted, allocation.block, rule.reach, rule.grain, problem.order)
    blocks = allocation.blocks
    if blocks > 1 and (problem.stencil is None or not problem.has_step):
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
    runner: Runner
    limits: StepLimits
    is_outside: Array
    eps: float
    centres: Array | None
    probes: list[LineValues]
    calibration: Calibration
    lines: StencilLines
    row_keys: PRNGKeyArray | None

    def run_design(self) -> FinishedRuns:
        values = self.runner.on(self.lines, xp.arange(self.lines.count), self.row_keys)
        return FinishedRuns(
            self.centres,
            self.probes,
            LineValues(self.lines, values),
            self.calibration,
            self.is_outside,
            self.allocation,
            self.eps,
            self.runner.drop,
        )


def run_probes(runner: Runner, operands: Operands, problem: Problem) -> Probed:
    """Divide the budget, make the runs that choose the step, and lay out the design."""
    x, limits, is_outside = clip_to_bounds(operands)
    input_eps = operands.unravel.resolution(jnp.result_type(float)).max()
    is_single = bool(input_eps > STEPS.only_rounding)
    allocation = allocate(dataclasses.replace(problem, is_single=is_single))
    (*probing, directions), keys = draw_directions(operands, allocation)

    if allocation.centres == 1 and operands.centre is not None:
        centres = xp.asarray(operands.centre)[None]
        shape, dtype = centres.shape[1:], centres.dtype
    elif allocation.centres:
        centres = runner.at(x, allocation.centres, keys.centres)
        shape, dtype = centres.shape[1:], centres.dtype
    else:
        centres, output = None, _output_type(runner, x, keys.probes)
        shape, dtype = output.shape, output.dtype
    eps = float(max(jnp.finfo(dtype).eps, input_eps))

    setups = [ProbeSetup(x, limits, each, eps, operands.subset) for each in probing]
    prior = _prior(operands, centres, shape)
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
