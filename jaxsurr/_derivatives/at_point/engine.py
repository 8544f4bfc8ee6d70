"""Making the runs of one estimate: the point itself, the probes, and then the design."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsurr._backend.arrays import as_jax, xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._backend.types import EitherArray
from jaxsurr._derivatives.arguments import Call
from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.budget import allocate
from jaxsurr._derivatives.at_point.directions import DirectionBlock, Directions, StencilLines
from jaxsurr._derivatives.at_point.probes import Calibration, calibrate, probe_blocks
from jaxsurr._derivatives.at_point.rules import ladder
from jaxsurr._derivatives.at_point.steps import (
    ONLY_ROUNDING,
    ROUND_UP,
    STEP_BITS,
    Neighbourhood,
    balanced_step,
    leading_bits,
)
from jaxsurr._derivatives.batches import LineValues, Runner, at_centre
from jaxsurr._designs import walsh
from jaxsurr._evaluation import fused

# Of the scale: how far a long ladder may reach at a high order in float32. The probes run to
# about an eighth of it, and a product of inputs can leave a domain that each alone stays in.
_LONGEST_REACH = 0.3
_STAGGER = 8  # repeated blocks shorten the step by up to 1 / _STAGGER, for fresh noise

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


def draw_directions(call: Call, allocation: Allocation) -> tuple[list[Directions], ModelKeys]:
    """The directions of each probe and then of the design, and the model's keys."""
    words, key, first_row, model_keys = _draw(call.key, call.turn, allocation)
    words, found = xp.asarray(words), []
    for block, count in _block_counts(allocation):
        own, words = words[: block.words(count)], words[block.words(count) :]
        if block.kind == "orthogonal" and count:
            flips = walsh.signs_from(own[4:], (count, block.d))
            start = first_row if block is allocation.block else None
            found.append(Directions(block, count, flips, own[:4], start=start))
        else:
            found.append(Directions(block, count, key=key if block.dense else None))
    return found, model_keys


def _trace_output(runner: Runner, x: Array, key: PRNGKeyArray | None) -> jax.ShapeDtypeStruct:
    model = runner.model.jax_function()
    return jax.eval_shape(lambda: fused.call(model, runner.unravel(x), runner.args, key))


def _output_type(runner: Runner, x: Array, key: PRNGKeyArray | None) -> jax.ShapeDtypeStruct:
    """The shape and precision of the output, without a run."""
    if runner.model.on_host:
        return runner.model.output_type(x.size)
    with as_jax():
        return runner.model.call(_trace_output, runner, x, key)


def _best_steps(allocation: Allocation, calibration: Calibration, near: Neighbourhood) -> Array:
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
        safe = _LONGEST_REACH * xp.minimum(calibration.scale, near.guess_scales().likely)
        reach = xp.minimum(reach, xp.maximum(usual * calibration.scale, safe))
    longest = reach[None] / (rule.reach * block.magnitude)
    steps = xp.minimum(shares[:, None] * calibration.scale[None], longest)
    return leading_bits(ROUND_UP * steps, STEP_BITS)


def design_lines(
    near: Neighbourhood, allocation: Allocation, directions: Directions, wanted: EitherArray
) -> StencilLines:
    """The lines of the design, at about the steps wanted."""
    problem, rule, blocks = allocation.problem, allocation.rule, allocation.blocks
    nodes = rule.nodes[:, int(allocation.shares_centre) :]
    lines = near.lines(directions, nodes, wanted, rule.grain, problem.order)
    if blocks == 1 or (problem.stencil is not None and problem.has_step):
        return lines
    # Noise that is a function of the point averages out only over distinct points.
    shorter = lines.step * (1 - xp.arange(blocks)[:, None] / (_STAGGER * blocks))
    return dataclasses.replace(lines, step=near.snap(shorter, rule.reach, rule.grain))


@dataclasses.dataclass(frozen=True)
class Probed:
    """An estimate whose probes have been run, and whose design has been laid out as `lines`."""

    call: Call
    near: Neighbourhood
    allocation: Allocation
    centres: Float[Array, "count *output"] | None
    probes: list[LineValues[StencilLines]]
    calibration: Calibration
    lines: StencilLines
    row_keys: PRNGKeyArray | None

    def run_design(self) -> LineValues[StencilLines]:
        return self.call.runner.on(self.lines, xp.arange(self.lines.count), self.row_keys)

    def after(self, *runs: LineValues[StencilLines]) -> "Probed":
        """With further runs among the probes. A design that is made again counts as one."""
        return dataclasses.replace(self, probes=[*self.probes, *runs])

    @property
    def runs_at_x(self) -> list[LineValues]:
        return [] if self.centres is None else [at_centre(self.near.point, self.centres)]

    @property
    def runs(self) -> int:
        """The number of runs before the design."""
        return sum(batch.runs for batch in (*self.runs_at_x, *self.probes))

    def stencil_values(self, design: LineValues) -> Float[Array, "blocks rows nodes o"]:
        """The design's values, with a shared run at `x` copied to the front of each line."""
        blocks, values = self.allocation.blocks, design.values
        values = values.reshape(blocks, self.allocation.block.size, values.shape[1], -1)
        if self.allocation.shares_centre and self.centres is not None:
            centres = self.centres[:blocks].reshape(blocks, 1, 1, -1)
            centres = xp.broadcast_to(centres, values[:, :, :1].shape)
            values = xp.concatenate([centres, values], axis=2)
        return values.astype(float)


def run_probes(call: Call, near: Neighbourhood) -> Probed:
    """Divide the budget, make the runs that choose the step, and lay out the design."""
    is_single = near.eps > ONLY_ROUNDING
    allocation = allocate(dataclasses.replace(call.problem, is_single=is_single))
    (*probing, directions), keys = draw_directions(call, allocation)

    centres = None
    if allocation.centres == 1 and call.centre is not None:
        centres = xp.asarray(call.centre)[None]
    elif allocation.centres:
        centres = call.runner.at(near.point, keys.centres, allocation.centres)
    if centres is None:  # then there are no probes, and nothing needs its value
        output = _output_type(call.runner, near.point, keys.probes)
        centre = xp.zeros(output.shape, output.dtype)
    else:
        centre = stop_gradient(centres[0])
    near = near.with_output(centre)

    calibration, probes = calibrate(call, near, allocation, probing, centre, keys.probes)
    wanted = _best_steps(allocation, calibration, near) if near.step is None else near.step[None]
    lines = design_lines(near, allocation, directions, wanted)
    return Probed(call, near, allocation, centres, probes, calibration, lines, keys.rows)
