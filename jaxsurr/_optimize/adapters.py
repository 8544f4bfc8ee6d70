"""Estimated gradients where JAX expects exact ones."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxsurr._core.checks import is_traced
from jaxsurr._derivatives.arguments import Call, Options, Policy
from jaxsurr._derivatives.driver import value_at
from jaxsurr._derivatives.point import Bounds
from jaxsurr._designs.scheme import Scheme
from jaxsurr._evaluation.evaluator import Model
from jaxsurr._optimize.gradients import Loss, WithoutAux, ascent, estimate_for_descent, with_aux


def value_and_grad(
    f: Model,
    *,
    runs: int | None = None,
    scheme: Scheme | None = None,
    bounds: Bounds = None,
    on_failure: Policy = "raise",
    mesh: Mesh | None = None,
    has_aux: bool = False,
) -> Callable[..., tuple[PyTree, PyTree]]:
    """Like `jax.value_and_grad`, from runs of `f` alone.

    Args:
        f: `f(params, *args)`, which returns one number. If it has a parameter `key`, the runs of
            one block share a key.
        runs: The budget of each call, the value's run included. `d + 1` is the least that leaves
            no sampling error, and fewer give an unbiased estimate.
        scheme: As for `gradient`. With `noise=` and at most `d` runs, the step is a long one that
            suits a descent.
        bounds: As for `gradient`.
        on_failure: As for `gradient`. An entry that the dropped runs leave unknown is 0.
        mesh: As for `gradient`.
        has_aux: Whether `f`, a JAX function, returns a pair `(value, aux)`. The pair from the run
            at `params` then takes the value's place in the result.

    Returns:
        `fn(params, *args, key)`, which gives the value and a gradient like `params`, with `None`
        at the leaves that are not floating-point or complex arrays.

    Examples:
        >>> import jax, jaxsurr as js
        >>> fn = js.value_and_grad(js.blackbox(lambda x: x[0] ** 2 + 3 * x[1]))
        >>> value, gradient = fn([1.0, 2.0], key=jax.random.key(0))
        >>> print(value, gradient.round(3))
        7.0 [2. 3.]
    """
    options = Options(runs, scheme, bounds, on_failure, mesh)
    model = WithoutAux(f) if has_aux else f

    def fn(params: PyTree, *args: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        call, aux = Loss(model, args, key, options).call_at(params), None
        if has_aux:
            call, aux = with_aux(WithoutAux(f), call)
        found = ascent(params, call)
        gradient = jax.tree.map(lambda a: a.conj() if jnp.iscomplexobj(a) else a, found.gradient)
        if has_aux:
            return (found.value, aux), gradient
        return found.value, gradient

    return fn


@jax.custom_jvp
def _refusing_derivatives(x: Array) -> Array:
    """`x` itself, with an error if it is differentiated."""
    return x


@_refusing_derivatives.defjvp
def _refuse_second_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise TypeError(
        "js.differentiable has no second derivative for a black box, or for a scheme with step=, "
        "noise= or sparse=True: call js.hessian on the model itself."
    )


@eqx.filter_custom_jvp
def _opaque(call: Call) -> Array:
    """`f(x)`, hidden from autodiff, which gets the estimated Jacobian instead."""
    return jnp.asarray(value_at(call))


@_opaque.def_jvp
def _opaque_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (call,), (moved,) = primals, tangents
    if jax.tree.leaves((moved.model, moved.args)):
        raise TypeError(
            "js.differentiable gives derivatives in its first argument only: put everything to be "
            "differentiated in that pytree, or pass the rest through jax.lax.stop_gradient."
        )
    # A derivative of this rule is autodiff of the model, which is 0 on the treads of a staircase.
    is_smoothed = call.problem.has_step or call.problem.sparse or call.problem.noise is not None
    if is_traced(call.x) and (call.model.on_host or is_smoothed):
        call = dataclasses.replace(call, x=_refusing_derivatives(call.x))
    estimate, value = estimate_for_descent(call)
    value = jnp.asarray(value)
    if moved.x is None:
        return value, jnp.zeros_like(value)
    parts = [jnp.reshape(part, (*value.shape, -1)) for part in jax.tree.leaves(estimate.value)]
    jacobian = jnp.concatenate([part.astype(moved.x.dtype) for part in parts], axis=-1)
    return value, jnp.matmul(jacobian, moved.x, precision="highest").astype(value.dtype)


def differentiable_value(loss: Loss, x: PyTree) -> Array:
    """The loss at `x`, whose derivative in `x` is estimated from `loss.key` if JAX asks for it."""
    call = dataclasses.replace(loss, turn=None).call_at(x)
    return _opaque(call) if is_traced(call) else value_at(call)


def differentiable(
    f: Model,
    *,
    runs: int | None = None,
    scheme: Scheme | None = None,
    bounds: Bounds = None,
    on_failure: Policy = "raise",
    mesh: Mesh | None = None,
) -> Callable[..., Array]:
    """`f` with an estimated Jacobian as its derivative, for `jax.grad` and `jax.jvp` to use.

    A plain call is one run of `f`. Under differentiation it is at most `runs`. `f` may return an
    array; otherwise the arguments are those of `value_and_grad`.

    Returns:
        `fn(x, *args, key)`, which is differentiable in `x`, and refuses to be in `args`.

    Examples:
        >>> import jax, jaxsurr as js
        >>> f = js.differentiable(js.blackbox(lambda x: x**3))
        >>> slope = jax.grad(lambda x: 2 * f(x, key=jax.random.key(0)))(2.0)
        >>> print(f"{slope:.1f}")
        24.0
    """
    options = Options(runs, scheme, bounds, on_failure, mesh)

    def fn(x: PyTree, *args: PyTree, key: PRNGKeyArray) -> Array:
        return differentiable_value(Loss(f, args, key, options), x)

    return fn
