"""The value and the gradient that an optimiser gets, at a step that is chosen within one call.

With fewer runs than parameters the sampling error is larger than the gradient, so truncation costs
little. For a stated noise the step is then far longer than accuracy alone would choose: it is the
one at which curvature raises the loss by a fixed multiple of its noise.
"""

import dataclasses
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxsurr._backend.compiling import call_compiled
from jaxsurr._core.checks import is_traced
from jaxsurr._derivatives.arguments import Call, Options, parse_arguments
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.steps import BOUND_MARGIN, locate
from jaxsurr._derivatives.driver import differentiate, value_at
from jaxsurr._derivatives.point import ComplexParts, flatten, join_complex, split_complex
from jaxsurr._derivatives.records import pytree
from jaxsurr._designs import walsh
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._optimize.parameters import in_types_of
from jaxsurr._optimize.step_rule import StepTuner

_KEPT_PRIOR = 0.7  # of an entry's expected square; one gradient alone misses entries by chance
_RISE = 20  # noises; the best fixed steps on the noisy losses of the benchmark gave about this
_LONGEST = 4  # times the distance of the pair that measured the curvature
_LEAST_RUNS = 9  # a smaller budget cannot spare that pair, and keeps the first guess
_APART = 0x1F83D9AB  # folded into the key for the pair's direction


class Ascent(NamedTuple):
    """A value, the direction of steepest ascent, and the fields of `ZerothOrderState` on its runs.

    At a complex leaf the `gradient` is the conjugate of what `jax.grad` gives.
    """

    value: Array
    gradient: PyTree
    step: Array
    flat: Array
    noisy: Array
    failed: Array
    memory: StepTuner | Float[Array, " d"] | None = None


@dataclasses.dataclass(frozen=True)
class Loss:
    """A model, with all that its gradient needs but the point. `turn` is as in `Call`."""

    f: Model
    args: tuple[PyTree, ...]
    key: PRNGKeyArray
    options: Options
    turn: Array | None = None

    def call_at(self, x: PyTree) -> Call:
        """The checked call for the gradient at `x`."""
        x = split_complex(x)
        nodes = jax.tree.leaves(x, is_leaf=lambda node: isinstance(node, ComplexParts))
        call = parse_arguments(self.f, x, self.args, self.key, self.options, "gradient")
        if call.model.on_host and any(isinstance(node, ComplexParts) for node in nodes):
            raise TypeError("A black box takes no complex numbers: pass real and imaginary parts.")
        problem = dataclasses.replace(call.problem, for_optimiser=True)
        return dataclasses.replace(call, problem=problem, turn=self.turn)


class WithoutAux(eqx.Module):
    """The first of a model's two results. It has the model's signature."""

    model: Model

    def __check_init__(self) -> None:
        if evaluator(self.model).on_host:
            raise TypeError(
                "has_aux=True needs a JAX model: a black box returns its value alone. Let the "
                "function itself record anything else."
            )

    @property
    def __wrapped__(self) -> Model:
        return self.model

    def both(self, *args: PyTree, **kwargs: PyTree) -> tuple[Array, PyTree]:
        results = self.model(*args, **kwargs)
        if not (isinstance(results, tuple | list) and len(results) == 2):
            raise TypeError(
                "With has_aux=True the model must return a pair (value, aux), not "
                f"{type(results).__name__}."
            )
        return results[0], results[1]

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> Array:
        return self.both(*args, **kwargs)[0]


def with_aux(f: WithoutAux, call: Call) -> tuple[Call, PyTree]:
    """Make the run at `x`. It gives the call with its value, and its second result."""
    key = {"key": call.model_key} if call.problem.keyed else {}
    with jax.default_matmul_precision("highest"):
        value, aux = f.both(call.unravel(jnp.asarray(call.x)), *call.args, **key)
    value = jnp.asarray(value)
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        value = value.astype(float)
    return dataclasses.replace(call, centre=value), aux


def with_centre(call: Call) -> Call:
    """The call with its run at `x` made."""
    if call.centre is not None:
        return call
    return dataclasses.replace(call, centre=value_at(call))


@pytree
class _Pair:
    """Two runs, at `x + move` and `x - move`."""

    x: Float[Array, " d"]
    move: Float[Array, " d"]

    def points(self, row: Array) -> Float[Array, "2 d"]:
        return jnp.stack([self.x + self.move, self.x - self.move])


def _first_guess(call: Call) -> tuple[Array, _Pair]:
    """The step for a loss that changes by its own size over one scale, and a pair to test it."""
    assert call.centre is not None and call.noise is not None
    near = locate(call)
    ratio = (call.noise / jnp.fmax(jnp.abs(call.centre), 1)).max() * near.x.size**0.5
    share = jnp.clip(ratio, jnp.finfo(near.x.dtype).eps, 1) ** (1 / 3)
    step = jax.lax.stop_gradient(near.scales.likely * share / 2)
    signs = walsh.random_signs(jax.random.fold_in(call.key, _APART), step.shape)
    return step, _Pair(near.point, jnp.minimum(step, BOUND_MARGIN * near.room) * signs)


def _corrected(step: Array, values: Array, centre: Array, noise: Array) -> Array:
    """The step that the pair's curvature calls for. A run that failed shortens it."""
    noise = jnp.maximum(noise, jnp.finfo(values.dtype).eps * jnp.abs(centre))
    rise = jnp.abs(values[0].mean(axis=0) - centre)
    factor = jnp.sqrt(jnp.where(rise > 0, _RISE * noise / rise, jnp.inf).min()).clip(max=_LONGEST)
    return step * jax.lax.stop_gradient(jnp.where(jnp.isfinite(rise).all(), factor, 0.1))


def _step_for_noise(call: Call, runs_pair: bool) -> Array:
    step, pair = call_compiled(_first_guess, dataclasses.replace(call, args=()))
    if not runs_pair:
        return step
    runs = dataclasses.replace(call.runner, drop=True).in_batches(pair, 1, call.model_key)
    return call_compiled(_corrected, step, runs.values, call.centre, call.noise)


def estimate_for_descent(call: Call) -> tuple[Estimate, Array]:
    """`differentiate`, with a longer step where noise is stated and the budget is small."""
    problem, runs = call.problem, call.problem.runs
    is_open = not (problem.has_step or problem.sparse) and problem.stencil is None
    if not (is_open and problem.noise == "given" and runs and runs <= problem.d):
        return differentiate(call)
    with call.model.keeping_runs():
        call, runs_pair = with_centre(call), runs >= _LEAST_RUNS
        step = call.model.call(_step_for_noise, call, runs_pair)
        problem = dataclasses.replace(problem, has_step=True, runs=runs - 2 * runs_pair)
        return differentiate(dataclasses.replace(call, problem=problem, step=step))


def check_scalar(value: PyTree) -> None:
    """Refuse a loss that is not one number."""
    if np.shape(value) != ():
        raise TypeError(
            f"The model must return one number, not shape {np.shape(value)}: use js.gradient or "
            "js.differentiable for an array."
        )


@jax.jit
def _judge(gradient: PyTree, step: Array, noise: Array) -> tuple[Array, Array]:
    """The typical step, and whether the differences were within twice the noise."""
    rises = flatten(gradient)[0] * step
    return jnp.sqrt((step**2).mean()), jnp.sqrt((rises**2).mean()) < 2 * noise


def ascent(params: PyTree, call: Call) -> Ascent:
    """An estimate at a step that is given, or chosen within this call."""
    estimate, value = estimate_for_descent(call)
    check_scalar(value)
    gradient, memory = estimate.value, cast(Array | None, call.prior)
    step, noisy = _judge(gradient, estimate.step, estimate.noise)
    if memory is not None and estimate.error is not None:
        latest = jnp.hypot(flatten(gradient)[0], flatten(estimate.error)[0])
        latest = jnp.where(jnp.isfinite(latest), latest, memory)
        memory = jnp.hypot(_KEPT_PRIOR**0.5 * memory, (1 - _KEPT_PRIOR) ** 0.5 * latest)
    if call.model.on_host and is_traced(gradient):  # a loop's carry must keep its types
        gradient = in_types_of(params, gradient)
    flat = estimate.constant
    return Ascent(value, join_complex(gradient), step, flat, noisy & ~flat, estimate.failed, memory)
