"""The value and the gradient that an optimiser gets, and the step at which they are estimated."""

import dataclasses
import warnings
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import ResultWarning
from jaxsurr._derivatives.at_point.arguments import Operands, Options, Problem, parse_arguments
from jaxsurr._derivatives.at_point.driver import differentiate, value_at
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.point import ComplexParts, flatten, join_complex, split_complex
from jaxsurr._designs.scheme import as_scheme
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import apply_failure_policy, find_failures
from jaxsurr._optimize import smoothing
from jaxsurr._optimize.noisy_step import with_step_for_noise
from jaxsurr._optimize.parameters import in_types_of
from jaxsurr._optimize.step_rule import StepTuner

_KEPT_PRIOR = 0.7  # of an entry's expected square; one gradient alone misses entries by chance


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


def parse(
    f: Model, x: PyTree, args: tuple, key: PRNGKeyArray, options: Options
) -> tuple[Operands, Problem]:
    """The checked arguments of a gradient for an optimiser."""
    x = split_complex(x)
    nodes = jax.tree.leaves(x, is_leaf=lambda node: isinstance(node, ComplexParts))
    operands, problem = parse_arguments(f, x, args, key, options, "gradient")
    if operands.model.on_host and any(isinstance(node, ComplexParts) for node in nodes):
        raise TypeError("A black box takes no complex numbers: pass real and imaginary parts.")
    return operands, dataclasses.replace(problem, for_optimiser=True)


def leaves_step_open(options: Options, d: int) -> bool:
    """Whether there are no more runs than parameters, and the scheme leaves them to be placed."""
    scheme = as_scheme(options.scheme)
    is_chosen = scheme.step is not None or scheme.stencil is not None
    is_chosen = is_chosen or scheme.sparse or scheme.complex
    is_small = options.runs is not None and 2 <= options.runs <= d
    return is_small and not is_chosen and scheme.perturbation in (None, "orthogonal")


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


def _at_turn(operands: Operands) -> Operands:
    """The operands with the key that a stochastic model gets at this turn."""
    if operands.turn is None:
        return operands
    return dataclasses.replace(operands, key=jax.random.fold_in(operands.key, operands.turn))


def with_aux(f: WithoutAux, operands: Operands, problem: Problem) -> tuple[Operands, PyTree]:
    """Make the run at `x`. It gives the operands with its value, and its second result."""
    key = {"key": _at_turn(operands).key} if problem.keyed else {}
    with jax.default_matmul_precision("highest"):
        value, aux = f.both(operands.unravel(jnp.asarray(operands.x)), *operands.args, **key)
    value = jnp.asarray(value)
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        value = value.astype(float)
    return dataclasses.replace(operands, centre=value), aux


def _with_centre(operands: Operands, problem: Problem, options: Options) -> Operands:
    if operands.centre is not None:
        return operands
    return dataclasses.replace(operands, centre=value_at(_at_turn(operands), problem, options))


def estimate_for_descent(
    operands: Operands, problem: Problem, options: Options
) -> tuple[Estimate, Array]:
    """`differentiate`, with a longer step where noise is stated and the budget is small."""
    is_open = not (problem.has_step or problem.sparse) and problem.stencil is None
    if is_open and problem.noise == "given" and problem.runs and problem.runs <= problem.d:
        with operands.model.keeping_runs():
            operands = _with_centre(operands, problem, options)
            return differentiate(*with_step_for_noise(operands, problem, options), options)
    return differentiate(operands, problem, options)


def _check_scalar(value: Array) -> None:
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


def ascent(params: PyTree, operands: Operands, problem: Problem, options: Options) -> Ascent:
    """An estimate at a step that is given, or chosen within this call."""
    estimate, value = estimate_for_descent(operands, problem, options)
    _check_scalar(value)
    gradient, memory = estimate.value, cast(Array | None, operands.prior)
    step, noisy = _judge(gradient, estimate.step, estimate.noise)
    if memory is not None and estimate.error is not None:
        latest = jnp.hypot(flatten(gradient)[0], flatten(estimate.error)[0])
        latest = jnp.where(jnp.isfinite(latest), latest, memory)
        memory = jnp.hypot(_KEPT_PRIOR**0.5 * memory, (1 - _KEPT_PRIOR) ** 0.5 * latest)
    if operands.model.on_host and is_traced(gradient):  # a loop's carry must keep its types
        gradient = in_types_of(params, gradient)
    flat = estimate.constant
    return Ascent(value, join_complex(gradient), step, flat, noisy & ~flat, estimate.failed, memory)


def _raise_failure(
    operands: Operands, found: smoothing.Smoothed, turn: smoothing.Turn, values: Array
) -> None:
    """Raise the `FailedRunsError` of a turn, with its runs."""
    points = np.concatenate([np.asarray(turn.x)[None], smoothing.table(turn)])
    results = np.append(np.asarray(operands.centre), values)
    failed, point = find_failures(jnp.asarray(points), jnp.asarray(results))
    gradient, nothing = operands.unravel.split(found.gradient, cast=True), jnp.zeros(())
    estimate = Estimate(
        gradient, None, len(results), None, turn.step, nothing, found.flat, failed, point
    )
    apply_failure_policy(estimate, "raise", lambda: (points, results))


def tuned_ascent(
    operands: Operands, problem: Problem, options: Options, tuner: StepTuner
) -> Ascent:
    """An estimate at the step of `tuner`.

    That step is a long guess, so a run that fails at it is dropped, and shortens it. The policy for
    failed runs applies at `x` itself, and once the step is short.
    """
    with operands.model.keeping_runs():
        operands = _with_centre(operands, problem, options)
        value: PyTree = operands.centre
        _check_scalar(value)
        found, turn, values = smoothing.smoothed_gradient(operands, problem, options, tuner)
        gradient, failed = found.gradient, found.failed + ~jnp.isfinite(value)
        has_failed = ~jnp.isfinite(value) | (found.failed > 0) & ~jnp.asarray(found.blames_step)
        if options.on_failure == "raise" and is_traced(has_failed):
            gradient = jnp.where(has_failed, jnp.nan, gradient)
        elif options.on_failure == "raise" and has_failed:
            _raise_failure(operands, found, turn, values)
    if not is_traced(failed) and failed:
        warnings.warn(
            "Some runs of this update failed (NaN or inf). They were dropped, and the step was "
            "shortened; state.failed counts them. If the loss has a domain, give it as bounds=.",
            ResultWarning,
            stacklevel=4,
        )
    gradient = join_complex(operands.unravel.split(gradient, cast=True))
    noisy = found.tuner.sees_only_noise & ~found.flat
    return Ascent(value, gradient, found.step, found.flat, noisy, failed, found.tuner)
