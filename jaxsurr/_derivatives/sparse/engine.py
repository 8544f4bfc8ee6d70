"""A sparse gradient at one point: a step from four runs, then one run along each direction."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsurr._backend.arrays import as_jax
from jaxsurr._backend.compiling import call_compiled
from jaxsurr._core.checks import check_runs
from jaxsurr._derivatives.arguments import Call, Problem
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.steps import Neighbourhood
from jaxsurr._derivatives.batches import LineValues, at_centre, count_failures
from jaxsurr._derivatives.records import pytree, static
from jaxsurr._derivatives.sparse.recovery import SignRows, draw_rows, recover, size_classes

LEAST_RUNS = 12
_DEFAULT_DIRECTIONS = 64, 4096  # the least and the most; between them, a quarter of the inputs
_PILOT_RUNS = 4
_MIRRORS = 4  # directions that are also run backwards, to measure noise and truncation
_AMPLE = 64  # runs, from which those are spared without a stated reason
_LONGEST = 0.3  # scales; beyond it, a difference is no longer local
_APART = 0x510E527F  # folded into the key for the directions, since the model gets the key itself


class SparseBudget(NamedTuple):
    """How the runs are spent, besides that at `x`.

    With `own_keys` each direction is run both ways under a key of its own, which gives the gradient
    of a stochastic model's mean.
    """

    directions: int
    mirrors: int
    has_pilot: bool
    own_keys: bool


def _budget(problem: Problem) -> SparseBudget:
    least, most = _DEFAULT_DIRECTIONS
    runs = problem.runs
    if runs is None:
        runs = 1 + min(max(problem.d // 4, least), most)
    runs = check_runs(runs, LEAST_RUNS, "a sparse gradient")
    is_ample = runs > _AMPLE and not problem.for_optimiser
    has_pilot = not problem.has_step and (is_ample or problem.noise is not None)
    left = runs - 1 - _PILOT_RUNS * has_pilot
    if problem.keyed and not problem.for_optimiser:
        mirrors = 2 * _MIRRORS * is_ample  # the keys' scatter is large, and worth knowing well
        return SparseBudget(left // 2 - mirrors, mirrors, has_pilot, True)
    return SparseBudget(left - _MIRRORS * is_ample, _MIRRORS * is_ample, has_pilot, False)


def has_too_few_runs(problem: Problem) -> bool:
    """Whether the budget is too small for differences in each input, which would do better."""
    if problem.runs is None:
        return problem.d > _DEFAULT_DIRECTIONS[0]
    return problem.runs <= problem.d


def could_be_shrunk(problem: Problem) -> bool:
    """Whether `sparse=True` is worth suggesting, if the plain estimate is mostly error."""
    is_large = problem.task == "gradient" and problem.d > _DEFAULT_DIRECTIONS[0]
    return is_large and not problem.sparse and LEAST_RUNS <= (problem.runs or 0) <= problem.d


@pytree
class Corners:
    """Runs at corners of a small box around `x`, which ends at any bound that it meets.

    Group `k` is at the corner of direction `k`, and with `both_ways` at the opposite one too. Past
    the last direction, the groups start again at the opposite corners.
    """

    x: Float[Array, " d"]
    low: Float[Array, " d"]
    high: Float[Array, " d"]
    directions: SignRows
    both_ways: bool = static()

    def points(self, number: Array) -> Float[Array, "runs d"]:
        count = self.directions.rows.shape[1]
        is_high = (self.directions.direction(0, number % count) > 0) == (number < count)
        sides = jnp.stack([is_high, ~is_high]) if self.both_ways else is_high[None]
        return jnp.where(sides, self.high[None], self.low[None])


def _corners(near: Neighbourhood, step: Array, directions: SignRows, is_pilot: bool) -> Corners:
    """A box whose half-widths are exact in floating point. A pilot's is centred on `x`."""
    x, step = near.point, jax.lax.stop_gradient(step)
    step = near.snap(jnp.maximum(step, near.spacing(step)), 1, 1)
    if is_pilot:
        step = jnp.minimum(step, near.room)
    low, high = jnp.maximum(x - step, near.low), jnp.minimum(x + step, near.high)
    return Corners(x, low, high, directions, is_pilot)


def _prepare(
    near: Neighbourhood, key: PRNGKeyArray, problem: Problem, budget: SparseBudget
) -> tuple[Float[Array, " d"], SignRows, PRNGKeyArray]:
    """The scales, the directions, and a key for each if they have their own."""
    scale = near.scales.likely
    if budget.has_pilot and not (problem.has_scale or problem.for_optimiser):
        # Inputs that are all small are probably in small units. The pilot can lengthen the step.
        size = jnp.sqrt((near.x**2).mean())
        scale = jnp.minimum(scale, jnp.where(size > 0, size.clip(1e-3), 1) * scale.clip(1))
    for_directions, for_rows = jax.random.split(jax.random.fold_in(key, _APART))
    row_keys = jax.random.split(for_rows, (budget.directions + budget.mirrors) * budget.own_keys)
    return scale, draw_rows(for_directions, 1, budget.directions, problem.d), row_keys


def _parts(centre: Array, pair: Float[Array, "1 2 *output"]) -> tuple[Array, Array]:
    """The sizes of the odd and the even part of a pair of runs."""
    forth, back = (jnp.asarray(value, float) - jnp.asarray(centre, float) for value in pair[0])
    return jnp.abs(forth - back) / 2, jnp.abs(forth + back) / 2


def _after_close_pair(
    centre: Array, pair: Array, noise: Array, close: float
) -> tuple[Array, Array]:
    """The noise, and a distance in scales at which curvature should show above it."""
    odd, even = _parts(centre, pair)
    noise = jnp.fmax(noise, even)
    # The noise over the output's change across one scale. If noise hides that, `|f|` stands in.
    ratio = jnp.where(odd > 10 * noise, noise / odd * close, noise / jnp.abs(centre))
    ratio = jnp.where(odd > 10 * noise, ratio, jnp.fmax(ratio, close / 10))
    ratio = jnp.where(noise > 0, ratio, 0).max()
    return noise, jnp.clip(ratio, close**2, (_LONGEST / 2) ** 3) ** (1 / 3)


def _after_far_pair(centre: Array, pair: Array, noise: Array, far: Array, close: float) -> Array:
    """The step, in scales, at which the curvature is about ten times the noise.

    Most of that is the same along all directions, and so does no harm.
    """
    _, even = _parts(centre, pair)
    step = 3 * far * jnp.sqrt(jnp.where(even > 0, noise / even, 1).min())
    return jnp.where(jnp.isfinite(even).all(), jnp.clip(step, close, 2 * far), close)


def _reduce(
    runs: list[LineValues], scale: Array, noise: Array, prior: Array | None, for_optimiser: bool
) -> Estimate:
    corners, values = runs[-1].lines, runs[-1].values
    count, shape = corners.directions.rows.shape[1], values.shape[2:]
    values = values.reshape(*values.shape[:2], -1).astype(float)
    noise = misfit = jnp.broadcast_to(noise, shape).ravel()
    values = (values[:, 0] - values[:, 1]) / 2 if corners.both_ways else values[:, 0]
    along, back = values[:count], values[count:]
    if len(back):
        sums = (along[: len(back)] - along[:1]) + (back - back[:1])
        misfit = jnp.fmax(noise, jnp.nanstd(jax.lax.stop_gradient(sums), axis=0, ddof=1) / 2**0.5)
    step = (corners.high - corners.low) / 2
    classes = None if prior is None else size_classes((prior * step) ** 2)

    def one_output(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return recover(corners.directions, pair[0][None], pair[1], classes)

    value, error = (a[:, 0] for a in jax.lax.map(one_output, (along.T, misfit)))
    divisor = jnp.where(step > 0, step, jnp.inf)
    value, error = value / divisor, error / divisor
    # No run shows the cubic term along an input, nor the bias of a box that a bound has shifted.
    shift = jnp.abs((corners.high - corners.x) - (corners.x - corners.low)) / 2
    unseen = (step / scale) ** 2 + shift / scale
    error = jnp.hypot(error, value * unseen).clip(jnp.finfo(error.dtype).tiny)
    failed, failed_point = count_failures(runs)
    return Estimate(
        value=value.T,
        error=jnp.where(step > 0, error, jnp.inf).T,
        runs=sum(batch.runs for batch in runs),
        subsets=None,
        step=step,
        noise=misfit.reshape(shape),
        constant=(along == along[:1]).all(),
        failed=failed,
        failed_point=failed_point,
        _is_shrunk=not for_optimiser,
    )


@as_jax()
def with_shrinkage(call: Call, near: Neighbourhood) -> tuple[list[LineValues], Estimate]:
    """The engine of `Scheme(sparse=True)`. It is compiled even in a plain call."""
    problem, runner, key = call.problem, call.runner, call.model_key
    budget = _budget(problem)
    scale, directions, row_keys = call_compiled(_prepare, near, call.key_of_turn, problem, budget)
    centre = jnp.asarray(runner.at(near.point, key)[0] if call.centre is None else call.centre)
    runs = [at_centre(near.point, centre[None])]
    eps = float(max(jnp.finfo(centre.dtype).eps, jnp.finfo(scale.dtype).eps))
    noise = jnp.nan_to_num(eps / 2 * jnp.abs(jax.lax.stop_gradient(centre)).astype(float))
    noise, close = jnp.maximum(noise, call.given_noise(centre.shape)), eps**0.5

    def run_pilot(distance: float | Array) -> Array:
        corners = call_compiled(_corners, near, distance * scale, directions, True)
        runs.append(runner.in_batches(corners, 1, key))
        return jax.lax.stop_gradient(runs[-1].values)

    step = 3 * close * scale
    if near.step is not None:
        step = near.step
    elif budget.has_pilot:
        noise, far = call_compiled(_after_close_pair, centre, run_pilot(close), noise, close)
        step = call_compiled(_after_far_pair, centre, run_pilot(far), noise, far, close) * scale
    corners = call_compiled(_corners, near, step, directions, False)
    if budget.own_keys:
        corners, key = dataclasses.replace(corners, both_ways=True), row_keys
    runs.append(runner.in_batches(corners, budget.directions + budget.mirrors, key))
    return runs, call_compiled(_reduce, runs, scale, noise, call.prior, problem.for_optimiser)
