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

from jaxsurr._core.precision import is_eager
from jaxsurr._derivatives.at_point.budget import Layout, Request, choose_layout
from jaxsurr._derivatives.at_point.directions import Block, Directions
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.lines import Lines, Runner, Runs
from jaxsurr._derivatives.at_point.probes import Survey, probe_blocks, take_survey
from jaxsurr._derivatives.at_point.reduce import Reduction
from jaxsurr._derivatives.at_point.steps import STEP_BITS, Room, balanced
from jaxsurr._derivatives.point import Unravel
from jaxsurr._designs.arrays import frozen, leading_bits, namespace, pytree, static
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.fused import call

# Folded into a key that the model also gets, and so unlike any number it would fold in itself.
_APART = 0x6A09E667


@pytree
class Problem:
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
    subset: tuple[int, ...] | None = static()


@pytree
class Record:
    """Every run of an estimate, and what was learnt before the main ones."""

    centres: Float[Array, "count *output"] | None
    probes: list[Runs]
    main: Runs
    survey: Survey
    is_outside: Array
    layout: Layout = static()
    eps: float = static()

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and their values, one row a run."""
        tables = [runs.table() for runs in (*self.probes, self.main)]
        if self.centres is not None:
            tables.insert(0, (jnp.tile(self.main.lines.x, (len(self.centres), 1)), self.centres))
        points, values = map(np.concatenate, zip(*tables, strict=True))
        return points, values


def _uses_key(model: Any, x: Array, unravel: Unravel, args: tuple[Any, ...]) -> bool:
    like = jax.eval_shape(jax.random.key, 0)
    jaxpr = jax.make_jaxpr(lambda key: call(model, unravel(x), args, key))(like).jaxpr
    return any(jaxpr.invars[0] is used for equation in jaxpr.eqns for used in equation.invars)


def _output(model: Any, x: Array, unravel: Unravel, args: tuple, key: Any) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: call(model, unravel(x), args, key))


def takes_key(model: Model, x: Array, unravel: Unravel, args: tuple[Any, ...]) -> bool:
    """Whether the model is stochastic: it has a parameter `key`, not yet bound, and uses it."""
    try:
        signature = inspect.signature(model)  # pyright: ignore[reportArgumentType]
        parameter = signature.parameters["key"]
        if "key" in signature.bind_partial(x, *args).arguments:
            return False
    except (KeyError, TypeError, ValueError):
        return False
    if parameter.default is not None or evaluator(model).on_host:
        return parameter.default is None or parameter.default is parameter.empty
    # Every equinox layer takes key=None, and most ignore it.
    return evaluator(model).run(_uses_key, x, unravel, args)


def _real(xp: Any, array: Any) -> Array:
    """An array as the model's precision holds it. NumPy then goes on in float64."""
    return xp.asarray(xp.asarray(array, jnp.result_type(float)), float)


def _moving(xp: Any, problem: Problem, row: Any) -> Any:
    """The entries of the inputs that move, as constants."""
    if row is None:
        return None
    row = frozen(_real(xp, row))
    return row if problem.subset is None else row[np.array(problem.subset)]


def _confine(xp: Any, problem: Problem) -> tuple[Array, Room, Array]:
    """The point within its bounds, its room, and whether it was more than rounding outside."""
    x, working = _real(xp, problem.x), jnp.result_type(float)
    resolution, low, high = problem.unravel.resolution(working), None, None
    is_inside = xp.isfinite(x)
    if problem.bounds is not None:
        low, high = (frozen(_real(xp, end)) for end in problem.bounds)
        x, given = xp.where(x < low, low, xp.where(x > high, high, x)), x
        is_inside = (xp.abs(x - given) <= resolution * xp.abs(given)) & (low <= high)
    rows = (_moving(xp, problem, row) for row in (x, resolution, low, high))
    return x, Room(*rows, tiny=float(np.finfo(working).tiny)), ~is_inside.all()


def unless_outside(is_outside: Array, value: Array) -> Array:
    """Under a transformation, a point outside its bounds cannot raise: it gives NaN."""
    return value * namespace(value).where(is_outside, np.nan, 1).astype(value.dtype)


def value_at(model: Model, problem: Problem, drop: bool) -> Array:
    """One run, at the point itself."""
    x, _, is_outside = _confine(
        np if evaluator(model).on_host and is_eager(problem) else jnp, problem
    )
    keys = problem.key[None] if takes_key(model, x, problem.unravel, problem.args) else None
    runner = Runner(model, problem.args, problem.unravel, drop, None)
    return unless_outside(is_outside, runner.at(x, 1, keys)[0])


def _shapes(layout: Layout) -> list[tuple[Block, int]]:
    """The block and the number of them, for each probe and for the design."""
    probes = zip(probe_blocks(layout.block.d), layout.probes, strict=True)
    return [*probes, (layout.block, layout.blocks)]


@eqx.filter_jit
def _draw(given: PRNGKeyArray, turn: Array | None, layout: Layout) -> tuple:
    """Random words, a key for independent directions, the first row, and the model's keys."""
    block, start, keys = layout.block, None, None
    key = jax.random.fold_in(given, _APART) if layout.request.keyed else given
    if turn is not None:
        goes_on = block.kind == "orthogonal" and not block.is_complete
        turns = min(2 ** block.labels[1] // block.dense, 2**30) if goes_on else 1
        key = jax.random.fold_in(key, turn // turns)
        start = turn % turns * block.dense if goes_on else None
    count = sum(shape.words(blocks) for shape, blocks in _shapes(layout))
    words = jax.random.bits(key, (count,), jnp.uint32)
    if layout.request.keyed:
        first = given if turn is None else jax.random.fold_in(given, turn)
        groups = jnp.arange(layout.blocks * block.size) // (1 if layout.own_keys else block.size)
        each = jax.vmap(jax.random.fold_in, (None, 0))(
            jax.random.fold_in(first, _APART + 1), groups
        )
        each = jnp.where(groups == 0, first, each)  # so that the value at x is f(x, key=key)
        keys = (first, each[:: block.size][: layout.centres], each)
    is_drawn = block.dense and block.kind != "orthogonal"
    return words, jax.random.fold_in(key, 1) if is_drawn else None, start, keys or (None,) * 3


def _directions(xp: Any, problem: Problem, layout: Layout) -> tuple[list[Any], tuple]:
    """The directions of each probe and of the design; the keys of probes, centres and rows."""
    words, key, start, keys = _draw(problem.key, problem.turn, layout)
    words, found = xp.asarray(words), []
    for shape, blocks in _shapes(layout):
        part, words = words[: shape.words(blocks)], words[shape.words(blocks) :]
        is_main = shape is layout.block
        found.append(
            Directions.make(shape, blocks, part, key, start if is_main else None)
            if blocks
            else None
        )
    return found, keys


def _design(
    problem: Problem, layout: Layout, x: Array, room: Room, survey: Survey, directions: Directions
) -> Lines:
    """The lines of the design, with a step for each input."""
    request, block, rule = layout.request, layout.block, layout.rule
    xp, reach = namespace(x), float(np.abs(rule.nodes).max())
    if problem.step is None:
        ratio = survey.ratio / math.sqrt(layout.blocks)
        if layout.probes.lines and not block.dense:
            ratio = ratio * math.sqrt(block.d)  # one input's share of the change along a line
        bold = request.is_sharp and layout.probes.axes > 0 and not block.dense
        shares = balanced(rule, request.order, ratio, bold) / math.sqrt(block.variance)
        wanted = shares[:, None] * survey.scale[None]
        wanted = xp.minimum(wanted, survey.limit[None] / (reach * block.magnitude))
        wanted = leading_bits(1.1 * wanted, STEP_BITS)
    else:
        wanted = _moving(xp, problem, problem.step)[None]
    step, inward = room.place(wanted, block, reach, rule.grain, request.order)
    step = step[None]
    if layout.blocks > 1 and (request.stencil is None or problem.step is None):
        # Noise that is a function of the point averages out only over distinct points.
        shorter = step * (1 - xp.arange(layout.blocks)[:, None] / (8 * layout.blocks))
        step = room.snap(shorter, reach, rule.grain)
    nodes = xp.asarray(rule.nodes[:, int(layout.shares_centre) :])
    inward = None if inward is None else inward[None]
    return Lines(x, directions, nodes, step, inward, problem.subset)


def _known(xp: Any, problem: Problem, centres: Array | None, shape: tuple[int, ...]) -> tuple:
    """The centre's value, the noise and the scale, as far as they are known before any probe."""
    centre, noise = xp.zeros(math.prod(shape)), 0.0 if problem.noise is None else problem.noise
    if centres is not None:
        centre = frozen(centres[0]).ravel().astype(float)
    if np.shape(noise) not in ((), shape):
        raise ValueError(
            f"noise must be one number or have the output's shape {shape}, not {np.shape(noise)}."
        )
    noise = xp.broadcast_to(frozen(xp.asarray(noise, float)), shape).ravel()
    return xp.where(xp.isfinite(centre), centre, 0), noise, _moving(xp, problem, problem.scale)


def collect(
    xp: Any, model: Model, problem: Problem, request: Request, drop: bool, mesh: Mesh | None
) -> Record:
    """Make all the runs, and do the work between them in the array namespace `xp`."""
    x, room, is_outside = _confine(xp, problem)
    if takes_key(model, x, problem.unravel, problem.args):
        request = dataclasses.replace(request, keyed=True)
    layout = choose_layout(request)
    (*probing, directions), (key, centre_keys, row_keys) = _directions(xp, problem, layout)
    runner, centres = Runner(model, problem.args, problem.unravel, drop, mesh), None
    if layout.centres:
        centres = runner.at(x, layout.centres, centre_keys)
        shape, dtype = centres.shape[1:], centres.dtype
    elif evaluator(model).on_host:
        shape, dtype = evaluator(model).output_type(x.size).shape, x.dtype
    else:
        like = evaluator(model).run(_output, x, problem.unravel, problem.args, key)
        shape, dtype = like.shape, like.dtype
    eps = float(max(jnp.finfo(dtype).eps, problem.unravel.resolution(jnp.result_type(float)).max()))
    known = _known(xp, problem, centres, shape)
    survey, probes = take_survey(runner, layout, x, problem.subset, room, probing, known, eps, key)
    lines = _design(problem, layout, x, room, survey, directions)
    main = Runs(lines, runner.on(lines, 0, lines.count, row_keys))
    return Record(centres, probes, main, survey, is_outside, layout, eps)


def _failures(record: Record) -> tuple[Array, Array]:
    """The number of failed runs, and one of their points."""
    x = frozen(record.main.lines.x)
    xp = namespace(x)
    failed, point = xp.int32(0), xp.full_like(x, np.nan)
    for runs in (record.main, *record.probes):
        count = runs.failures().sum(dtype=np.int32)
        if xp is jnp or count:
            failed, point = failed + count, xp.where(count > 0, frozen(runs.first_failure()), point)
    if record.centres is not None:
        finite = xp.isfinite(record.centres.reshape(len(record.centres), -1)).all(axis=1)
        failed, point = failed + (~finite).sum(dtype=np.int32), xp.where(finite.all(), point, x)
    return failed, point


def conclude(record: Record, drop: bool) -> Estimate:
    """The estimate, with one flat last axis."""
    layout, main = record.layout, record.main
    xp, shape = namespace(main.values), main.values.shape[2:]
    values = main.values.reshape(layout.blocks, layout.block.size, main.values.shape[1], -1)
    if layout.shares_centre and record.centres is not None:
        centres = record.centres.reshape(layout.blocks, 1, 1, -1)
        values = xp.concatenate([xp.broadcast_to(centres, values[:, :, :1].shape), values], axis=2)
    failed, point = _failures(record)
    mend = bool(failed) if xp is np else drop
    reduction = Reduction(layout, main.lines, values.astype(float), record.survey, record.eps, mend)
    value, error = (part.T.reshape(*shape, -1) for part in reduction.partials())
    if mend and layout.request.for_optimiser:
        value = xp.where(xp.isnan(value), 0, value)
    value = unless_outside(record.is_outside, value)
    error = xp.where(record.is_outside, np.inf, error.clip(np.finfo(jnp.result_type(float)).tiny))
    step, noise = main.lines.step[0], reduction.noise.reshape(shape)
    constant = reduction.is_flat & (failed == 0)
    return Estimate(value, error, layout.runs, None, step, noise, constant, failed, point)
