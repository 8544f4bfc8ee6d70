"""A training loop's gradient from fewer runs than parameters, at a step that tunes itself.

It is the paper's estimator along rows of a Walsh-Hadamard matrix. Successive turns work through
the rows, so that their sampling errors cancel. `step_rule` chooses the step.
"""

import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jaxsurr._backend.compiling import call_compiled
from jaxsurr._backend.loops import select
from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import ResultWarning
from jaxsurr._derivatives.arguments import Call, Options
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.steps import Neighbourhood, locate
from jaxsurr._derivatives.batches import LineValues, at_centre, tabulate
from jaxsurr._derivatives.point import Unravel, join_complex
from jaxsurr._derivatives.records import pytree
from jaxsurr._designs import walsh
from jaxsurr._designs.scheme import as_scheme
from jaxsurr._evaluation.failures import apply_failure_policy, find_failures
from jaxsurr._optimize import step_rule
from jaxsurr._optimize.gradients import Ascent, check_scalar, with_centre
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


def leaves_step_open(options: Options, d: int) -> bool:
    """Whether there are no more runs than parameters, and the scheme leaves them to be placed."""
    scheme = as_scheme(options.scheme)
    is_chosen = scheme.step is not None or scheme.stencil is not None
    is_chosen = is_chosen or scheme.sparse or scheme.complex
    is_small = options.runs is not None and 2 <= options.runs <= d
    return is_small and not is_chosen and scheme.perturbation in (None, "orthogonal")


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


def _steps(call: Call, near: Neighbourhood, tuner: StepTuner, pairs: int) -> tuple[Array, Array]:
    """Each parameter's step, and what its difference is divided by."""
    sizes, damping = near.scale, 1.0
    if sizes is None:
        known = jnp.where(tuner.sizes > 0, tuner.sizes, 1)
        parts = zip(known, call.unravel.shapes, strict=True)
        sizes = jnp.concatenate([jnp.full(math.prod(shape), size) for size, shape in parts])
        # A leaf may be small by chance. Until it has moved, its error must not throw it far.
        damping = jnp.where(step_rule.is_opening(tuner, pairs), sizes.max() / sizes, 1)
    wanted = jnp.maximum(tuner.factor * sizes, 2 * near.resolution * jnp.abs(near.point))
    if not near.is_bounded:
        return wanted, wanted * damping
    wanted = jnp.minimum(wanted, (near.high - near.low) / 4)
    step = jnp.clip(near.room / math.exp(step_rule.SPREAD), _ON_BOUND * wanted, wanted)
    divisor = jnp.maximum(step, wanted / _BOUND_GAIN) * damping
    return step, jnp.where(divisor > 0, divisor, jnp.inf)


def _plan(call: Call, tuner: StepTuner) -> tuple[Turn, StepTuner]:
    """The runs of this turn, besides that at `x`."""
    runs, near = call.problem.runs, locate(call)
    assert runs is not None and call.turn is not None
    d, moves, pairs = call.problem.d, runs - 1, pair_count(runs)
    rms, spread = _leaf_sizes(jnp.asarray(call.x, float), call.unravel)
    tuner = step_rule.with_sizes(tuner, rms)
    if call.scale is not None:
        spread = jnp.ones_like(spread)
    step, divisor = _steps(call, near, tuner, pairs)
    key, bits = jax.random.fold_in(call.key, _APART), d.bit_length()

    # Between the pairs that tune the step, a smooth loss gets twice the directions.
    is_paired = ~tuner.one_sided | (call.turn % _PAIRED_EVERY == 0) | (moves < 4)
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
    box = near.low, near.high
    turn = Turn(near.point, step, *box, signs, blocks, rows, nodes, is_paired, divisor, spread)
    return turn, tuner._replace(row=tuner.row + used)


def _along_directions(turn: Turn, weights: Float[Array, " runs"]) -> Float[Array, " d"]:
    """The sum of the runs' directions with these weights, by a fast transform."""
    d = turn.x.size
    size = 2 ** d.bit_length()
    spread = jnp.zeros((2, size)).at[turn.blocks, turn.rows].add(weights)
    return size * (walsh.transform(spread)[:, 1 : d + 1] * turn.signs).sum(axis=0)


def _reduce(turn: Turn, tuner: StepTuner, centre: Array, values: Array) -> Ascent:
    """The gradient as a row, without the runs that failed, and the tuner for the next turn."""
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
    tuned = select(turn.is_paired, tuned, tuner._replace(one_sided=works.all()))
    flat = jnp.where(turn.is_paired, (odd == 0).all(), (single == 0).all())
    return Ascent(
        value=centre,
        gradient=_along_directions(turn, jnp.where(turn.is_paired, paired, single)) / turn.divisor,
        step=jnp.sqrt((turn.step**2).mean()),
        flat=flat,
        noisy=tuned.sees_only_noise & ~flat,
        failed=(~works).sum(dtype=jnp.int32),
        memory=tuned,
    )


def _turn(call: Call, tuner: StepTuner) -> tuple[Ascent, LineValues[Turn]]:
    def in_working_precision(array: Array) -> Array:
        return jnp.asarray(array, float if jnp.issubdtype(array.dtype, jnp.floating) else None)

    tuner = jax.tree.map(in_working_precision, tuner)
    turn, tuner = call_compiled(_plan, dataclasses.replace(call, args=()), tuner)
    runner = dataclasses.replace(call.runner, drop=True)
    runs = runner.in_batches(turn, len(turn.nodes), call.model_key)
    return call_compiled(_reduce, turn, tuner, call.centre, runs.values), runs


def _raise_failure(call: Call, found: Ascent, runs: LineValues[Turn]) -> None:
    """Raise the `FailedRunsError` of a turn, with its runs."""
    points, values = tabulate(call.model, [at_centre(runs.lines.x, found.value[None]), runs])
    failed, point = find_failures(jnp.asarray(points), jnp.asarray(values))
    gradient, nothing = call.unravel.split(found.gradient, cast=True), jnp.zeros(())
    estimate = Estimate(
        gradient, None, len(values), None, runs.lines.step, nothing, found.flat, failed, point
    )
    apply_failure_policy(estimate, "raise", lambda: (points, values))


def tuned_ascent(call: Call, tuner: StepTuner) -> Ascent:
    """An estimate at the step of `tuner`.

    That step is a long guess, so a run that fails at it is dropped, and shortens it. The policy for
    failed runs applies at `x` itself, and once the step is short.
    """
    with call.model.keeping_runs():
        call = with_centre(call)
        value: PyTree = call.centre
        check_scalar(value)
        found, runs = call.model.call(_turn, call, tuner)
        found = found._replace(value=value)
        gradient, failed = found.gradient, found.failed + ~jnp.isfinite(value)
        has_failed = ~jnp.isfinite(value) | (found.failed > 0) & (tuner.factor <= _SHORT)
        if call.on_failure == "raise" and is_traced(has_failed):
            gradient = jnp.where(has_failed, jnp.nan, gradient)
        elif call.on_failure == "raise" and has_failed:
            _raise_failure(call, found, runs)
    if not is_traced(failed) and failed:
        warnings.warn(
            "Some runs of this update failed (NaN or inf). They were dropped, and the step was "
            "shortened; state.failed counts them. If the loss has a domain, give it as bounds=.",
            ResultWarning,
            stacklevel=4,
        )
    gradient = join_complex(call.unravel.split(gradient, cast=True))
    return found._replace(gradient=gradient, failed=failed)
