"""A training loop's gradient from fewer runs than parameters, at a step that tunes itself.

It is the paper's estimator along rows of a Walsh-Hadamard matrix. Successive turns work through
the rows, so that their sampling errors cancel. `step_rule` chooses the step.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxsurr._backend.compiling import call_compiled
from jaxsurr._backend.loops import select
from jaxsurr._derivatives.at_point.arguments import Operands, Options, Problem
from jaxsurr._derivatives.at_point.lines import Runner
from jaxsurr._derivatives.batches import points_of, run_groups
from jaxsurr._derivatives.point import Unravel
from jaxsurr._derivatives.records import pytree
from jaxsurr._designs import walsh
from jaxsurr._optimize import step_rule
from jaxsurr._optimize.step_rule import StepTuner

_APART = 0x3C6EF372  # folded into the key for the directions, since the model gets the turns' keys
_PAIRED_EVERY = 4  # turns, on a loss that is smooth enough for one run a direction
_ON_BOUND = 0.05  # of its step, by which a parameter on a bound still moves, and so can leave it
# A parameter's sampling error is inversely proportional to its step. Where a bound shortens that by
# more than this factor, its gradient is damped so that the error grows no further.
_BOUND_GAIN = 4
_SHORT = 1e-3  # sizes; a run that fails nearer than this is the model's fault, and not the step's


@pytree
class Turn:
    """The runs of one turn: run `k` is at `x + nodes[k] * step * v`, along direction `rows[k]`.

    A turn may reach the end of a block of directions, so it has the signs of two.
    """

    x: Float[Array, " d"]
    step: Float[Array, " d"]
    low: Float[Array, " d"]
    high: Float[Array, " d"]
    signs: Float[Array, "2 d"]
    blocks: Int[Array, " runs"]
    rows: UInt32[Array, " runs"]
    nodes: Float[Array, " runs"]
    is_paired: Bool[Array, ""]
    divisor: Float[Array, " d"]
    spread: Float[Array, ""]

    def points(self, number: Array) -> Float[Array, "1 d"]:
        columns = jnp.arange(1, self.x.size + 1, dtype=jnp.uint32)
        direction = self.signs[self.blocks[number]] * walsh.entries(self.rows[number], columns)
        moved = self.x + self.nodes[number] * self.step * direction
        return jnp.clip(moved, self.low, self.high)[None]


class Smoothed(NamedTuple):
    """The outcome of a turn. `step` is the root mean square over the parameters.

    `blames_step` says that any failed runs were so far from `x` that the step is at fault.
    """

    gradient: Float[Array, " d"]
    step: Float[Array, ""]
    flat: Bool[Array, ""]
    tuner: StepTuner
    failed: Int[Array, ""]
    blames_step: Bool[Array, ""]


def pair_count(runs: int) -> int:
    """The pairs that a budget holds. With two runs, the run at `x` stands in for a partner."""
    return max(1, (runs - 1) // 2)


def _leaf_sizes(x: Array, unravel: Unravel) -> tuple[Float[Array, " leaves"], Float[Array, ""]]:
    """The root mean square of each leaf, and the mean share of it that is no common offset."""
    sizes, spread = [], jnp.zeros(())
    for leaf in jax.tree.leaves(unravel.split(x)):
        sizes.append(jnp.sqrt((leaf**2).sum() / max(1, leaf.size)))
        share = jnp.where(sizes[-1] > 0, leaf.std() / sizes[-1], 1) if leaf.size > 1 else 1
        spread += share * leaf.size / x.size
    return jnp.stack(sizes), spread


def _steps(operands: Operands, tuner: StepTuner, pairs: int) -> tuple[Array, ...]:
    """The point, each parameter's step, the bounds, and what each difference is divided by."""
    x, unravel, damping = jnp.asarray(operands.x, float), operands.unravel, 1.0
    if operands.scale is None:
        known = jnp.where(tuner.sizes > 0, tuner.sizes, 1)
        parts = zip(known, unravel.shapes, strict=True)
        sizes = jnp.concatenate([jnp.full(math.prod(shape), size) for size, shape in parts])
        # A leaf may be small by chance. Until it has moved, its error must not throw it far.
        damping = jnp.where(step_rule.is_opening(tuner, pairs), sizes.max() / sizes, 1)
    else:
        sizes = jnp.asarray(operands.scale, float)
    step = jnp.maximum(tuner.factor * sizes, 2 * unravel.resolution(x.dtype) * jnp.abs(x))
    if operands.bounds is None:
        return x, step, jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf), step * damping
    low, high = (jnp.asarray(end, float) for end in operands.bounds)
    x, wanted = jnp.clip(x, low, high), jnp.minimum(step, (high - low) / 4)
    room = jnp.minimum(x - low, high - x) / math.exp(step_rule.SPREAD)
    step = jnp.clip(room, _ON_BOUND * wanted, wanted)
    divisor = jnp.maximum(step, wanted / _BOUND_GAIN) * damping
    return x, step, low, high, jnp.where(divisor > 0, divisor, jnp.inf)


def _plan(operands: Operands, tuner: StepTuner, runs: int) -> tuple[Turn, StepTuner]:
    """The runs of this turn, besides that at `x`."""
    assert operands.turn is not None
    d, moves, pairs = operands.unravel.size, runs - 1, pair_count(runs)
    rms, spread = _leaf_sizes(jnp.asarray(operands.x, float), operands.unravel)
    tuner = step_rule.with_sizes(tuner, rms)
    if operands.scale is not None:
        spread = jnp.ones_like(spread)
    x, step, low, high, divisor = _steps(operands, tuner, pairs)
    key, bits = jax.random.fold_in(operands.key, _APART), d.bit_length()

    # Between the pairs that tune the step, a smooth loss gets twice the directions.
    is_paired = ~tuner.one_sided | (operands.turn % _PAIRED_EVERY == 0) | (moves < 4)
    number = np.arange(moves, dtype=np.uint32)
    rows = tuner.row + jnp.where(is_paired, number // 2, number)
    blocks = (rows >> bits != tuner.row >> bits).astype(jnp.int32)
    words = jax.vmap(
        lambda block: jax.random.bits(jax.random.fold_in(key, block), (5 + d // 32,), jnp.uint32)
    )((tuner.row >> bits) + np.arange(2, dtype=np.uint32))
    signs = jax.vmap(lambda own: walsh.signs_from(own[4:], (d,)))(words)
    rows = walsh.shuffle(rows, bits, words[blocks, :4].T)

    shift = tuner.paired_turns.astype(float) * 0.618034 % 1  # the golden ratio spreads it evenly
    lengths = step_rule.lengths(tuner, pairs, shift)[np.minimum(number // 2, pairs - 1)]
    nodes = jnp.where(is_paired, jnp.where(number % 2 == 0, lengths, -lengths), 1)
    used = jnp.where(is_paired, pairs, moves).astype(jnp.uint32)
    turn = Turn(x, step, low, high, signs, blocks, rows, nodes, is_paired, divisor, spread)
    return turn, tuner._replace(row=tuner.row + used)


def _along_directions(turn: Turn, weights: Float[Array, " runs"]) -> Float[Array, " d"]:
    """The sum of the runs' directions with these weights, by a fast transform."""
    d = turn.x.size
    size = 2 ** d.bit_length()
    spread = jnp.zeros((2, size)).at[turn.blocks, turn.rows].add(weights)
    return size * (walsh.transform(spread)[:, 1 : d + 1] * turn.signs).sum(axis=0)


def _reduce(turn: Turn, tuner: StepTuner, centre: Array, values: Array) -> Smoothed:
    """The gradient and the next step, without the runs that failed."""
    rises = values.ravel().astype(float) - jnp.asarray(centre, float)
    works, moves = jnp.isfinite(rises), len(rises)
    rises, pairs = jnp.where(works, rises, jnp.nan), pair_count(moves + 1)
    odd = even = rises
    if moves > 1:
        forth, back = rises[: 2 * pairs : 2], rises[1 : 2 * pairs : 2]
        odd, even = (forth - back) / 2, (forth + back) / 2
    lengths = turn.nodes[: 2 * pairs : 2]
    tuned, is_fit = step_rule.after_pairs(tuner, jnp.stack([lengths, odd, even]), turn.spread)
    slopes = jnp.where(is_fit & jnp.isfinite(odd), odd / lengths, 0)
    paired = jnp.zeros(moves).at[: 2 * pairs : 2].set(slopes / pairs)
    # The mean rise is the curvature's, which is the same along every direction.
    single = jnp.where(works, rises - jnp.nanmean(rises), 0) / max(1, moves - 1)
    stumbled = tuner._replace(one_sided=works.all())
    return Smoothed(
        gradient=_along_directions(turn, jnp.where(turn.is_paired, paired, single)) / turn.divisor,
        step=jnp.sqrt((turn.step**2).mean()),
        flat=jnp.where(turn.is_paired, (odd == 0).all(), (single == 0).all()),
        tuner=select(turn.is_paired, tuned, stumbled),
        failed=(~works).sum(dtype=jnp.int32),
        blames_step=tuner.factor > _SHORT,
    )


def _turn(
    runner: Runner, operands: Operands, tuner: StepTuner, problem: Problem
) -> tuple[Smoothed, Turn, Array]:
    assert problem.runs is not None and operands.turn is not None
    key = jax.random.fold_in(operands.key, operands.turn) if problem.keyed else None
    tuner = jax.tree.map(_in_working_precision, tuner)
    turn, tuner = call_compiled(_plan, dataclasses.replace(operands, args=()), tuner, problem.runs)
    values = run_groups(runner, turn, problem.runs - 1, key)
    return call_compiled(_reduce, turn, tuner, operands.centre, values), turn, values


def _in_working_precision(array: Array) -> Array:
    return jnp.asarray(array, float if jnp.issubdtype(array.dtype, jnp.floating) else None)


def smoothed_gradient(
    operands: Operands, problem: Problem, options: Options, tuner: StepTuner
) -> tuple[Smoothed, Turn, Float[Array, "runs 1"]]:
    """One turn, with its runs and their values. `operands` has the turn and the value at `x`."""
    runner = Runner(operands.model, operands.args, operands.unravel, True, options.mesh)
    return operands.model.call(_turn, runner, operands, tuner, problem)


def table(turn: Turn) -> Float[np.ndarray, "runs d"]:
    """The points of a turn."""
    numbers = jnp.arange(len(turn.nodes))
    return np.asarray(jax.vmap(lambda number: points_of(turn, number)[0])(numbers))
