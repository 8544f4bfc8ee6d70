"""A step for a stated noise, for a descent that has fewer runs than parameters and no state.

The sampling error is then larger than the gradient, so truncation costs little, and the step can be
far longer than accuracy alone would choose. The rule is in units of neither the loss nor the
parameters: the step at which curvature raises the loss by a fixed multiple of its noise.
"""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurr._backend.compiling import call_compiled
from jaxsurr._derivatives.at_point.arguments import Operands, Options, Problem
from jaxsurr._derivatives.at_point.engine import clip_to_bounds
from jaxsurr._derivatives.at_point.lines import Runner
from jaxsurr._derivatives.batches import run_groups
from jaxsurr._derivatives.records import pytree
from jaxsurr._designs import walsh

_RISE = 20  # noises; the best fixed steps on the noisy losses of the benchmark gave about this
_LONGEST = 4  # times the distance of the pair that measured the curvature
_LEAST_RUNS = 9  # a smaller budget cannot spare that pair, and keeps the first guess
_APART = 0x1F83D9AB  # folded into the key for the pair's direction


@pytree
class _Pair:
    """Two runs at `x + move` and `x - move`. `guess` is the step, before any bound shortens it."""

    x: Float[Array, " d"]
    move: Float[Array, " d"]
    guess: Float[Array, " d"]

    def points(self, number: Array) -> Float[Array, "2 d"]:
        return jnp.stack([self.x + self.move, self.x - self.move])


def _first_guess(operands: Operands) -> _Pair:
    """A pair at the step that would suit a loss that changes by its own size over one scale."""
    assert operands.centre is not None and operands.noise is not None
    x, limits, _ = clip_to_bounds(operands)
    scale = limits.scales()[1] if operands.scale is None else operands.scale
    ratio = (operands.noise / jnp.fmax(jnp.abs(operands.centre), 1)).max() * x.size**0.5
    guess = scale * jnp.clip(ratio, jnp.finfo(x.dtype).eps, 1) ** (1 / 3) / 2
    move = guess = jax.lax.stop_gradient(guess)
    if limits.low is not None and limits.high is not None:
        move = jnp.minimum(move, 0.9 * jnp.minimum(limits.x - limits.low, limits.high - limits.x))
    key = jax.random.fold_in(operands.key, _APART)
    return _Pair(x, cast(Array, move * walsh.random_signs(key, x.shape)), cast(Array, guess))


def _corrected(pair: _Pair, values: Array, centre: Array, noise: Array) -> Array:
    """The step that the pair's curvature calls for. A run that failed shortens it."""
    noise = jnp.maximum(noise, jnp.finfo(values.dtype).eps * jnp.abs(centre))
    rise = jnp.abs(values[0].mean(axis=0) - centre)
    factor = jnp.sqrt(jnp.where(rise > 0, _RISE * noise / rise, jnp.inf).min()).clip(max=_LONGEST)
    return pair.guess * jax.lax.stop_gradient(jnp.where(jnp.isfinite(rise).all(), factor, 0.1))


def _choose(runner: Runner, operands: Operands, keyed: bool, measures: bool) -> Array:
    pair = call_compiled(_first_guess, dataclasses.replace(operands, args=()))
    if not measures:
        return pair.guess
    key = operands.key
    if operands.turn is not None:
        key = jax.random.fold_in(key, operands.turn)
    values = run_groups(runner, pair, 1, key if keyed else None)
    return call_compiled(_corrected, pair, values, operands.centre, operands.noise)


def with_step_for_noise(
    operands: Operands, problem: Problem, options: Options
) -> tuple[Operands, Problem]:
    """The call with its step chosen, and the runs that are left. It has the value at `x`."""
    assert problem.runs is not None
    measures = problem.runs >= _LEAST_RUNS
    runner = Runner(operands.model, operands.args, operands.unravel, True, None)
    step = operands.model.call(_choose, runner, operands, problem.keyed, measures)
    return (
        dataclasses.replace(operands, step=step),
        dataclasses.replace(problem, has_step=True, runs=problem.runs - 2 * measures),
    )
