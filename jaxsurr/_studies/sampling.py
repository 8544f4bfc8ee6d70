"""Pick-freeze on the model itself, in one program that makes its points a chunk at a time.

The pairs of points `A` and `B` are one scrambled Sobol' sequence, cut into 8 to 15 blocks whose
size is a power of two. The estimate has the accuracy of the whole sequence, and the spread of the
blocks gives a cautious interval. `_analyses/sobol/pick_freeze.py` has the estimator.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsurr._analyses.sobol import dependent, pick_freeze
from jaxsurr._analyses.sobol.sampled import (
    SampledIndices,
    Sums,
    add,
    sampled_indices,
    sampled_sets,
    summarise,
)
from jaxsurr._backend.compiling import call_compiled, call_once
from jaxsurr._backend.precision import is_eager
from jaxsurr._backend.primitives import ndtri
from jaxsurr._core.checks import check_runs, is_traced
from jaxsurr._core.waiting import waiting
from jaxsurr._designs.sobol import check_dimension, draw_scramble, sobol_chunk, to_unit
from jaxsurr._evaluation.chunks import chunk_size
from jaxsurr._evaluation.evaluator import Evaluator, Model, evaluator
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import Outputs
from jaxsurr._studies.rounds import UNDER_JIT, Finished, Round

BLOCKS = 8  # the fewest; with fewer, Student's factor would widen the intervals much
LEAST_BLOCK = 8  # pairs; the means of smaller blocks are too skewed for an interval
_MOST_RUNS = 2**31 - 1  # they are counted in 32 bits
_FIRST_BLOCK = 64  # pairs in a block of the first round towards a tolerance
# The estimator for dependent inputs centres each chunk on its own mean, which needs many pairs.
_LEAST_DEPENDENT_CHUNK = 256
_NET, _KEYS = 2, 3  # folded into the key: for the points, and for a stochastic model's keys


class ModelKind(NamedTuple):
    """What can be told of a model without running it."""

    is_pure: bool  # a JAX function that calls nothing outside
    may_be_noisy: bool  # if so, each pair of points is run twice


class _Shape(NamedTuple):
    """What a program is compiled for."""

    blocks: int
    chunk_limit: int  # the most pairs at a time: a power of two that divides a block
    digits: int  # of the last pair's number
    drop: bool
    mesh: Mesh | None


def _check_output(outputs: Outputs) -> None:
    if any(part.size == 0 for part in outputs.parts.values()):
        raise ValueError("The model's output is empty: it must give at least one number.")


def _bound_kind(f: Model, inputs: JointLaw) -> ModelKind:
    bound = evaluator(f).bind(inputs, _check_output)
    return ModelKind(not bound.calls_out, bound.stochastic or bound.calls_out)


def kind_of(f: Model, inputs: JointLaw) -> ModelKind:
    """What a model is, without a run. A JAX model is traced only the first time."""
    if evaluator(f).on_host:
        return ModelKind(is_pure=False, may_be_noisy=True)
    return evaluator(f).run(_bound_kind, inputs)


def runs_of_a_pair(inputs: JointLaw, kind: ModelKind) -> int:
    """`A`, `B`, and two runs for each set. To measure noise, `A` and `B` run again."""
    return 2 + 2 * len(sampled_sets(inputs)) + 2 * kind.may_be_noisy


def least_runs(inputs: JointLaw, kind: ModelKind) -> int:
    """The smallest budget that gives intervals."""
    return BLOCKS * LEAST_BLOCK * runs_of_a_pair(inputs, kind)


def _power_of_two_below(value: int) -> int:
    return 2 ** (max(1, value).bit_length() - 1)


def _marks(inputs: JointLaw) -> Bool[Array, "sets free"]:
    """Which of the varying inputs each set holds."""
    free = inputs.free
    groups = [np.isin(free, group) for group in sampled_sets(inputs)[len(free) :]]
    singles = jnp.eye(len(free), dtype=bool)  # built by the program, since it may be large
    return jnp.concatenate([singles, np.reshape(groups, (-1, len(free))).astype(bool)])


def _rows(inputs: JointLaw, repeats: bool, pair: Float[Array, "2 d n"]) -> Float[Array, "rows d n"]:
    """The runs of each pair. With dependent inputs, `pair` holds independent normal scores."""
    marks = _marks(inputs)
    if inputs.correlation is None:
        rows = pick_freeze.swapped(pair[0].T, pair[1].T, inputs.spread(marks, False))
    else:
        rows = dependent.points(inputs, pair[0].T, pair[1].T, jnp.concatenate([marks, ~marks]))
    if repeats:
        rows = jnp.concatenate([rows, rows[:2]])
    return rows.mT


def _pairs(
    inputs: JointLaw, scramble: Array, start: Array, count: int, digits: int
) -> Float[Array, "2 d count"]:
    """What `_rows` takes. An input's two values are neighbours in the sequence, which is evener."""
    unit = to_unit(sobol_chunk(scramble, start, count, digits))
    unit = unit.reshape(-1, 2, count).transpose(1, 2, 0)
    if inputs.correlation is None:
        return inputs.quantile(inputs.spread(unit, 0.5)).mT
    return ndtri(unit).mT


def _without_failures(
    inputs: JointLaw, repeats: bool, pair: Array, values: Float[Array, "rows n outputs"]
) -> tuple[Array, Bool[Array, " n"], Int[Array, ""], Float[Array, " d"]]:
    """The values with 0 for each pair that has a failed run, and which pairs have none.

    Also gives the number of failed runs, and one of their points.
    """
    finished = jnp.isfinite(values).all(axis=2)
    good = finished.all(axis=0)
    column = jnp.argmin(good)
    points = _rows(inputs, repeats, jax.lax.stop_gradient(pair[:, :, column, None]))
    point = jax.lax.stop_gradient(points[jnp.argmin(finished[:, column]), :, 0])
    failed = jnp.sum(~finished, dtype=np.int32)
    return jnp.where(good[None, :, None], values, 0), good, failed, point


def _sums(
    inputs: JointLaw, repeats: bool, pair: Array, values: Float[Array, "rows n outputs"]
) -> Sums:
    """The sums of one chunk. Work that is seldom needed is in branches, since a pass is dear."""
    eps = jnp.finfo(values.dtype).eps
    values, count = values.astype(pair.dtype), values.shape[1]
    nowhere = jnp.full(inputs.dim, jnp.nan, pair.dtype)
    values, good, failed, failed_point = jax.lax.cond(
        jnp.isfinite(values).all(),
        lambda: (values, jnp.ones(count, bool), jnp.int32(0), nowhere),
        lambda: _without_failures(inputs, repeats, pair, values),
    )
    ends = jax.lax.stop_gradient(values[:2])
    size = pick_freeze.mean_over_points(jnp.abs(jax.lax.stop_gradient(values))).max(axis=0)
    # Terms near 1 that cancel leave small multiples of the precision, and nothing between them.
    resolved = jax.lax.cond(
        jnp.all(size > 64 * eps),
        lambda: size > 0,
        lambda: (size > 64 * eps) | jnp.any(ends % (eps / 4) != 0, axis=(0, 1)),
    )
    pairs = good.sum(dtype=np.int32)
    centre = pick_freeze.mean_over_points(ends).mean(axis=0)[None, None]
    centre = centre * (count / jnp.maximum(pairs, 1).astype(size.dtype))
    values = (values - centre) * (
        good[None, :, None].astype(size.dtype) / jnp.where(size > 0, size, 1)[None, None]
    )
    noise = jnp.zeros_like(size)
    if repeats:
        values, again = values[:-2], values[-2:]
        noise = count * pick_freeze.mean_over_points((again - values[:2]) ** 2).sum(axis=0) / 4
    if inputs.correlation is None:
        found = pick_freeze.set_variances(values)
    else:
        found = dependent.dependent_variances(values, len(values) // 2 - 1, None)
    return Sums(
        size,
        count * found.whole,
        count * found.main,
        count * found.total,
        noise,
        largest=jax.lax.stop_gradient(jnp.max((values[0] - values[1]) ** 2, axis=0) / 2),
        resolved=resolved,
        pairs=pairs,
        failed=failed,
        failed_point=failed_point,
    )


def _no_sums(inputs: JointLaw, outputs: int) -> Sums:
    each, by_set = jnp.zeros(outputs), jnp.zeros((outputs, len(sampled_sets(inputs))))
    none, point = np.int32(0), jnp.full(inputs.dim, jnp.nan, float)
    return Sums(each, by_set, by_set, by_set, each, each, each > 0, none, none, point)  # pyright: ignore[reportArgumentType]


def _run_blocks(
    f: Model,
    inputs: JointLaw,
    key: PRNGKeyArray,
    shape: _Shape,
    first: int | np.ndarray,
    size: int | np.ndarray,
) -> tuple[Sums, Outputs, float, Finished]:
    """The sums of each block from number `first`; the outputs, their precision, and any runs held.

    The blocks have `size` pairs. As arrays, `first` and `size` need no new compilation, but then
    the loop has no reverse derivative.
    """
    bound = evaluator(f).bind(inputs, _check_output)
    model, repeats = evaluator(bound.model), bound.stochastic or bound.calls_out
    rows = runs_of_a_pair(inputs, ModelKind(not bound.calls_out, repeats))
    scramble = draw_scramble(jax.random.fold_in(key, _NET), 2 * len(inputs.free))
    # Most JAX models get their points straight from the pairs, so no row is ever stored.
    is_fused = inputs.correlation is None and not (bound.stochastic or model.on_host)
    is_direct = model.on_host and is_eager(inputs, key)
    count = chunk_size(rows * (bound.outputs().size + (0 if is_fused else inputs.dim)) // 4)
    if inputs.correlation is not None:
        count = max(count, _LEAST_DEPENDENT_CHUNK)
    count = min(shape.chunk_limit, _power_of_two_below(count))
    held, precisions = [], []

    def chunk(start: Array, mesh: Mesh | None) -> Sums:
        pair = call_compiled(_pairs, inputs, scramble, start, count, shape.digits)
        if is_fused:
            build = functools.partial(_rows, inputs, repeats)
            values = model.at_columns(build, pair, mesh=mesh).reshape(-1, rows, count)
            values = values.transpose(1, 2, 0)
        else:
            x = call_compiled(_rows, inputs, repeats, pair).transpose(2, 0, 1)
            x, keys = x.reshape(-1, inputs.dim), None
            if bound.stochastic:
                numbers = start * rows + jnp.arange(len(x), dtype=np.uint32)
                keys = jax.vmap(jax.random.fold_in, (None, 0))(
                    jax.random.fold_in(key, _KEYS), numbers
                )
            y = model.at_points(x, keys=keys, drop=shape.drop, mesh=mesh)
            values = y.reshape(count, rows, -1).swapaxes(0, 1)
            if is_direct:
                held.append((x, y))
        precisions.append(float(jnp.finfo(values.dtype).eps))
        return call_compiled(_sums, inputs, repeats, pair, values)

    def block(number: Array, mesh: Mesh | None) -> Sums:
        def next_chunk(k: int | Array) -> Sums:
            return chunk(jnp.asarray((first + number) * size + k * count, np.uint32), mesh)

        if is_direct:
            return functools.reduce(add, map(next_chunk, range(size // count)))
        if not bound.calls_out:  # a derivative then runs each chunk again, and stores none
            next_chunk = jax.checkpoint(next_chunk, prevent_cse=False)
        empty = _no_sums(inputs, bound.outputs().size)
        return jax.lax.fori_loop(0, size // count, lambda k, sums: add(sums, next_chunk(k)), empty)

    blocks = model.map_blocks(block, jnp.arange(shape.blocks, dtype=np.int32), shape.mesh)
    return blocks, bound.outputs(), precisions[0], _joined(held)


def _joined(lots: list) -> Finished:
    if not lots or lots[0] is None:
        return None
    return jax.tree.map(lambda *parts: np.concatenate(parts), *lots)


class Sampler(NamedTuple):
    """The arguments of one study by sampling."""

    model: Evaluator
    inputs: JointLaw
    kind: ModelKind
    key: PRNGKeyArray
    drop: bool
    mesh: Mesh | None

    def _most_pairs(self, runs: int) -> int:
        check_dimension(2 * len(self.inputs.varying().free))
        what = f"sampling in {len(self.inputs.free):,} inputs"
        runs = check_runs(runs, least_runs(self.inputs, self.kind), what)
        if runs > _MOST_RUNS:
            raise ValueError(f"Sampling takes up to {_MOST_RUNS:,} runs, not {runs:,}.")
        return runs // runs_of_a_pair(self.inputs, self.kind)

    def _result(self, blocks: Sums, outputs: Outputs, eps: float, size: int) -> SampledIndices:
        arrays = call_once(summarise, blocks, self.inputs, outputs, eps)
        runs = len(blocks.size) * size * runs_of_a_pair(self.inputs, self.kind)
        return sampled_indices(arrays, self.inputs, outputs, runs)

    def sample(self, runs: int) -> Round[SampledIndices]:
        """The indices from at most this many runs, and at least eight ninths of them."""
        pairs = self._most_pairs(runs)
        size = _power_of_two_below(pairs // BLOCKS)
        shape = _Shape(pairs // size, size, (pairs - 1).bit_length(), self.drop, self.mesh)
        with waiting(f"Running the model at up to {runs:,} points"):
            found = self.model.run(_run_blocks, self.inputs, self.key, shape, 0, size)
            blocks, outputs, eps, finished = found
            return Round(self._result(blocks, outputs, eps, size), finished)

    def rounds(self, runs: int) -> Iterator[Round[SampledIndices]]:
        """The results of `sample` for budgets that double, up to this one. No run is made twice."""
        pairs = self._most_pairs(runs)
        size = min(_FIRST_BLOCK, _power_of_two_below(pairs // BLOCKS))
        shape = _Shape(BLOCKS, size, (pairs - 1).bit_length(), self.drop, self.mesh)
        lots, finished = [], None
        while shape.blocks:
            place = np.array(BLOCKS * len(lots), np.int32), np.array(size, np.int32)
            with waiting("Running the model"):
                found = self.model.run(_run_blocks, self.inputs, self.key, shape, *place)
            blocks, outputs, eps, held = found
            if is_traced(blocks):  # the model closes over something that is being differentiated
                raise ValueError(UNDER_JIT)
            blocks = jax.tree.map(lambda *parts: np.concatenate(parts), *lots, blocks)
            finished = _joined([finished, held] if finished else [held])
            if len(blocks.size) == 2 * BLOCKS:
                halves = (jax.tree.map(lambda a, k=k: a[k::2], blocks) for k in (0, 1))
                blocks = call_once(add, *halves)
                size = 2 * size
            yield Round(self._result(blocks, outputs, eps, size), finished)
            lots = [blocks]
            shape = shape._replace(blocks=min(BLOCKS, pairs // size - len(blocks.size)))
