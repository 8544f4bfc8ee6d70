"""One estimate from start to end: survey, design, evaluate, reduce."""

import dataclasses
import inspect
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsurr._derivatives.budget import Layout, Request, choose_layout
from jaxsurr._derivatives.estimate import Estimate
from jaxsurr._derivatives.lines import Lines, Runner, Runs
from jaxsurr._derivatives.point import Unravel
from jaxsurr._derivatives.reduce import Reduction
from jaxsurr._derivatives.survey import Survey, probe_blocks, take_survey
from jaxsurr._designs.directions import Directions
from jaxsurr._designs.steps import Room, balanced
from jaxsurr._evaluation.fused import call
from jaxsurr._evaluation.host import HostModel
from jaxsurr._evaluation.route import Model

frozen = jax.lax.stop_gradient
# Folded into a key that the model also gets, and so unlike any number it would fold in itself.
_APART = 0x6A09E667


class Problem(eqx.Module):
    """The numbers of a request. `bounds`, `step` and `scale` have an entry for every input."""

    x: Any
    unravel: Unravel
    args: tuple[Any, ...]
    key: PRNGKeyArray
    bounds: tuple[Any, Any] | None
    step: Any
    scale: Any
    noise: Any
    # Counts an optimiser's steps, so that part of a block goes on where the last step stopped.
    turn: Any
    subset: tuple[int, ...] | None = eqx.field(static=True)


class Record(eqx.Module):
    """Every run of an estimate, and what was learnt before the main ones."""

    centres: Float[Array, "count *output"] | None
    probes: list[Runs]
    main: Runs
    survey: Survey
    is_outside: Array
    layout: Layout = eqx.field(static=True)
    eps: float = eqx.field(static=True)

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and their values, one row a run."""
        tables = [runs.table() for runs in (*self.probes, self.main)]
        if self.centres is not None:
            tables.insert(0, (jnp.tile(self.main.lines.x, (len(self.centres), 1)), self.centres))
        points, values = map(np.concatenate, zip(*tables, strict=True))
        return points, values


def takes_key(model: Model, point: Any, args: tuple[Any, ...]) -> bool:
    """Whether the model is stochastic: it has a parameter `key`, not yet bound, and uses it."""
    try:
        signature = inspect.signature(model)  # pyright: ignore[reportArgumentType]
        parameter = signature.parameters["key"]
        if "key" in signature.bind_partial(point, *args).arguments:
            return False
    except (KeyError, TypeError, ValueError):
        return False
    if parameter.default is not None or isinstance(model, HostModel):
        return parameter.default is None or parameter.default is parameter.empty
    # Every equinox layer takes key=None, and most ignore it.
    like = jax.eval_shape(jax.random.key, 0)
    jaxpr = jax.make_jaxpr(lambda key: call(model, point, args, key))(like).jaxpr
    return any(jaxpr.invars[0] is used for equation in jaxpr.eqns for used in equation.invars)


def _moving(problem: Problem, row: Any) -> Any:
    """The entries of the inputs that move, as constants."""
    if row is None:
        return None
    row = frozen(jnp.asarray(row, float))
    return row if problem.subset is None else row[np.array(problem.subset)]


def _confine(problem: Problem) -> tuple[Array, Array | None, Array | None, Array]:
    """The point within its bounds, those bounds, and whether it was more than rounding outside."""
    x = jnp.asarray(problem.x, float)
    if problem.bounds is None:
        return x, None, None, ~jnp.isfinite(x).all()
    low, high = (frozen(jnp.asarray(end, float)) for end in problem.bounds)
    inside = jnp.where(x < low, low, jnp.where(x > high, high, x))
    is_close = jnp.abs(inside - x) <= problem.unravel.resolution(x.dtype) * jnp.abs(x)
    return inside, low, high, ~(is_close & (low <= high)).all()


def unless_outside(is_outside: Array, value: Array) -> Array:
    """Under a transformation, a point outside its bounds cannot raise: it gives NaN."""
    return value * jnp.where(is_outside, jnp.nan, 1).astype(value.dtype)


def value_at(model: Model, problem: Problem, drop: bool) -> Array:
    """One run, at the point itself."""
    x, _, _, is_outside = eqx.filter_jit(_confine)(problem)
    keys = problem.key[None] if takes_key(model, problem.unravel(x), problem.args) else None
    runner = Runner(model, problem.args, problem.unravel, drop, None)
    return unless_outside(is_outside, runner.at(x, 1, keys)[0])


@eqx.filter_jit
def _prepare(problem: Problem, layout: Layout) -> tuple:
    """The point, its room, the directions of the probes and the design, and the model's keys."""
    x, low, high, is_outside = _confine(problem)
    resolution = problem.unravel.resolution(x.dtype)
    room = Room(*(_moving(problem, row) for row in (x, resolution, low, high)))
    block, key, start = layout.block, problem.key, None
    if layout.request.keyed:
        key = jax.random.fold_in(key, _APART)
    shapes = [*zip(probe_blocks(block.d), layout.probes, strict=True), (block, layout.blocks)]
    counts = [shape.words(blocks) if blocks else 0 for shape, blocks in shapes]
    if problem.turn is not None:
        goes_on = block.kind == "orthogonal" and not block.is_complete
        turns = min(2 ** block.labels[1] // block.dense, 2**30) if goes_on else 1
        key = jax.random.fold_in(key, problem.turn // turns)
        start = problem.turn % turns * block.dense if goes_on else None
    words = jnp.split(jax.random.bits(key, (sum(counts),), jnp.uint32), np.cumsum(counts)[:-1])
    directions = [
        Directions.make(shape, blocks, part, jax.random.fold_in(key, 1), start) if blocks else None
        for (shape, blocks), part in zip(shapes, words, strict=True)
    ]
    keys = None
    if layout.request.keyed:
        key = problem.key if problem.turn is None else jax.random.fold_in(problem.key, problem.turn)
        rows = jnp.arange(layout.blocks * block.size)
        groups = rows if layout.own_keys else rows // block.size
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, _APART + 1), groups)
        keys = jnp.where(groups == 0, key, keys)  # so that the value at x is f(x, key=key)
    return x, room, is_outside, directions, keys


@eqx.filter_jit
def _design(
    problem: Problem, layout: Layout, x: Array, room: Room, survey: Survey, directions: Directions
) -> Lines:
    """The lines of the design, with a step for each input."""
    request, block, rule = layout.request, layout.block, layout.rule
    reach = float(np.abs(rule.nodes).max())
    if problem.step is None:
        ratio = survey.ratio / math.sqrt(layout.blocks)
        if layout.probes.lines and not block.dense:
            ratio *= math.sqrt(block.d)  # one input's share of the change along a line
        bold = request.is_sharp and layout.probes.axes > 0 and not block.dense
        shares = balanced(rule, request.order, ratio, bold) / math.sqrt(block.variance)
        wanted = shares[:, None] * survey.scale[None]
        wanted = jnp.minimum(wanted, survey.limit[None] / (reach * block.magnitude))
    else:
        wanted = _moving(problem, problem.step)[None]
    step, inward = room.place(wanted, block, reach, rule.grain, request.order)
    step = step[None]
    if layout.blocks > 1 and (request.stencil is None or problem.step is None):
        # Noise that is a function of the point averages out only over distinct points.
        shorter = step * (1 - jnp.arange(layout.blocks)[:, None] / (8 * layout.blocks))
        step = jax.vmap(lambda each: room.snap(each, reach, rule.grain))(shorter)
    nodes = jnp.asarray(rule.nodes[:, int(layout.shares_centre) :])
    inward = None if inward is None else inward[None]
    return Lines(x, directions, nodes, step, inward, problem.subset)


def _known(problem: Problem, centres: Array | None, shape: tuple[int, ...]) -> tuple:
    """The centre's value, the noise and the scale, as far as they are known before any probe."""
    centre, noise = jnp.zeros(math.prod(shape)), 0.0 if problem.noise is None else problem.noise
    if centres is not None:
        centre = frozen(centres[0]).ravel().astype(float)
    if np.shape(noise) not in ((), shape):
        raise ValueError(
            f"noise must be one number or have the output's shape {shape}, not {np.shape(noise)}."
        )
    noise = jnp.broadcast_to(frozen(jnp.asarray(noise, float)), shape).ravel()
    return jnp.where(jnp.isfinite(centre), centre, 0), noise, _moving(problem, problem.scale)


def collect(
    model: Model, problem: Problem, request: Request, drop: bool, mesh: Mesh | None
) -> Record:
    """Make all the runs."""
    point = problem.unravel(jnp.asarray(problem.x, float))
    keyed = takes_key(model, point, problem.args)
    layout = choose_layout(dataclasses.replace(request, keyed=keyed))
    x, room, is_outside, (*probing, directions), keys = _prepare(problem, layout)
    key = None if keys is None else keys[0]
    runner, centres = Runner(model, problem.args, problem.unravel, drop, mesh), None
    if layout.centres:
        each = None if keys is None else keys[:: layout.block.size][: layout.centres]
        centres = runner.at(x, layout.centres, each)
        shape, dtype = centres.shape[1:], centres.dtype
    elif isinstance(model, HostModel):
        shape, dtype = model.output_shape, x.dtype
    else:
        like = jax.eval_shape(lambda: call(model, point, problem.args, key))
        shape, dtype = like.shape, like.dtype
    eps = float(max(jnp.finfo(dtype).eps, problem.unravel.resolution(x.dtype).max()))
    known = eqx.filter_jit(_known)(problem, centres, shape)
    survey, probes = take_survey(runner, layout, x, problem.subset, room, probing, known, eps, key)
    lines = _design(problem, layout, x, room, survey, directions)
    main = Runs(lines, runner.on(lines, jnp.arange(lines.count), keys))
    return Record(centres, probes, main, survey, is_outside, layout, eps)


def _failures(record: Record, locate: bool) -> tuple[Array, Array]:
    x = frozen(record.main.lines.x)
    failed, point = jnp.int32(0), jnp.full_like(x, jnp.nan)
    for runs in (record.main, *record.probes):
        count = runs.failures().sum(dtype=jnp.int32)
        failed += count
        point = jnp.where(count > 0, frozen(runs.first_failure()), point) if locate else point
    if record.centres is not None:
        finite = jnp.isfinite(record.centres.reshape(len(record.centres), -1)).all(axis=1)
        failed += (~finite).sum(dtype=jnp.int32)
        point = jnp.where(finite.all(), point, x) if locate else point
    return failed, point


@eqx.filter_jit
def conclude(record: Record, drop: bool, locate: bool) -> Estimate:
    """The estimate, with one flat last axis. Without `locate` it omits the failing point."""
    layout, main = record.layout, record.main
    shape = main.values.shape[2:]
    values = main.values.reshape(layout.blocks, layout.block.size, main.values.shape[1], -1)
    if layout.shares_centre and record.centres is not None:
        centres = record.centres.reshape(layout.blocks, 1, 1, -1)
        values = jnp.concatenate(
            [jnp.broadcast_to(centres, values[:, :, :1].shape), values], axis=2
        )
    reduction = Reduction(layout, main.lines, values.astype(float), record.survey, record.eps, drop)
    value, error = (part.T.reshape(*shape, -1) for part in reduction.partials())
    if drop and layout.request.for_optimiser:
        value = jnp.where(jnp.isnan(value), 0, value)
    value = unless_outside(record.is_outside, value)
    error = jnp.where(record.is_outside, jnp.inf, error)
    step, noise = main.lines.step[0], reduction.noise.reshape(shape)
    failed, point = _failures(record, locate)
    constant = reduction.is_flat & (failed == 0)
    return Estimate(value, error, layout.runs, None, step, noise, constant, failed, point)
