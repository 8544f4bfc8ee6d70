"""Estimated gradients where JAX and optax expect exact ones."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxsurr._core.checks import check_key, is_traced
from jaxsurr._derivatives.at_point.allocation import Request
from jaxsurr._derivatives.at_point.arguments import Operands, Options, Policy, parse_arguments
from jaxsurr._derivatives.at_point.driver import differentiate
from jaxsurr._derivatives.at_point.engine import value_at
from jaxsurr._derivatives.point import flatten, read_bounds
from jaxsurr._designs.scheme import Scheme
from jaxsurr._evaluation.evaluator import Model, evaluator

if TYPE_CHECKING:
    import optax


def _parse(
    f: Model, x: PyTree, args: tuple, key: Any, options: Options
) -> tuple[Operands, Request]:
    operands, request = parse_arguments(f, x, args, key, options, "gradient")
    return operands, dataclasses.replace(request, for_optimiser=True)


def _value_and_grad(
    f: Model, params: PyTree, args: tuple, key: Any, options: Options, turn: Array | None = None
) -> tuple[Array, PyTree]:
    operands, request = _parse(f, params, args, key, options)
    estimate, value = differentiate(f, dataclasses.replace(operands, turn=turn), request, options)
    if np.shape(value) != ():
        raise TypeError(
            f"The model must return one number, not shape {np.shape(value)}: use js.gradient or "
            "js.differentiable for an array."
        )
    gradient = estimate.value
    if operands.on_host and is_traced(gradient):  # a loop's carry must keep its types
        narrow = flatten(params)[1]
        gradient = narrow.split(flatten(gradient)[0], cast=True)
    return value, gradient


def value_and_grad(
    f: Model,
    *,
    runs: int | None = None,
    scheme: Scheme | None = None,
    bounds: Any = None,
    on_failure: Policy = "raise",
    mesh: Mesh | None = None,
) -> Callable[..., tuple[Array, PyTree]]:
    """Like `jax.value_and_grad`, from runs of `f` alone.

    Args:
        f: `f(params, *args)`, which returns one number. If it has a parameter `key`, the runs of
            one block share a key.
        runs: The budget of each call, the value's run included. `d + 1` is the least that leaves
            no sampling error, and fewer give an unbiased estimate.
        scheme: As for `gradient`.
        bounds: As for `gradient`.
        on_failure: As for `gradient`. An entry that the dropped runs leave unknown is 0.
        mesh: As for `gradient`.

    Returns:
        `fn(params, *args, key)`, which gives the value and a gradient like `params`, with `None`
        at the leaves that are not real arrays.
    """
    options = Options(runs, scheme, bounds, on_failure, mesh)

    def fn(params: PyTree, *args: Any, key: PRNGKeyArray) -> tuple[Array, PyTree]:
        return _value_and_grad(f, params, args, key, options)

    return fn


@eqx.filter_custom_jvp
def _opaque(f: Model, operands: Operands, *, request: Request, options: Options) -> Array:
    """`f(x)`, hidden from autodiff, which gets the estimated Jacobian instead."""
    return jnp.asarray(evaluator(f).run(value_at, operands, options.on_failure == "drop"))


@_opaque.def_jvp
def _opaque_jvp(
    primals: tuple, tangents: tuple, *, request: Request, options: Options
) -> tuple[Array, Array]:
    (f, operands), (in_f, moved) = primals, tangents
    if jax.tree.leaves((in_f, moved.args)):
        raise TypeError(
            "js.differentiable gives derivatives in its first argument only: put everything to be "
            "differentiated in that pytree, or pass the rest through jax.lax.stop_gradient."
        )
    estimate, value = differentiate(f, operands, request, options)
    value = jnp.asarray(value)
    if moved.x is None:
        return value, jnp.zeros_like(value)
    parts = [jnp.reshape(part, (*value.shape, -1)) for part in jax.tree.leaves(estimate.value)]
    jacobian = jnp.concatenate([part.astype(moved.x.dtype) for part in parts], axis=-1)
    return value, jnp.matmul(jacobian, moved.x, precision="highest").astype(value.dtype)


def _differentiable(f: Model, x: PyTree, args: tuple, key: Any, options: Options) -> Array:
    operands, request = _parse(f, x, args, key, options)
    if not is_traced((f, operands)):
        return evaluator(f).run(value_at, operands, options.on_failure == "drop")
    # The operands hold the numbers of the scheme and the bounds, which may be traced.
    rest = dataclasses.replace(options, scheme=None, bounds=None)
    return _opaque(f, operands, request=request, options=rest)


def differentiable(
    f: Model,
    *,
    runs: int | None = None,
    scheme: Scheme | None = None,
    bounds: Any = None,
    on_failure: Policy = "raise",
    mesh: Mesh | None = None,
) -> Callable[..., Array]:
    """`f` with an estimated Jacobian as its derivative, for `jax.grad` and `jax.jvp` to use.

    A plain call is one run of `f`. Under differentiation it is at most `runs`. `f` may return an
    array; otherwise the arguments are those of `value_and_grad`.

    Returns:
        `fn(x, *args, key)`, which is differentiable in `x`, and refuses to be in `args`.
    """
    options = Options(runs, scheme, bounds, on_failure, mesh)

    def fn(x: PyTree, *args: Any, key: PRNGKeyArray) -> Array:
        return _differentiable(f, x, args, key, options)

    return fn


class ZerothOrderState(NamedTuple):
    """The state of `zeroth_order`. `loss` is the value at the last parameters it was given."""

    key: PRNGKeyArray
    turn: Array
    loss: Array
    inner_state: Any


def _bind(f: Model, args: tuple, extra: dict[str, Any]) -> tuple[Model, tuple]:
    """Give `f` the keyword arguments that it names, as optax does, and take them out of `extra`."""
    try:
        parameters = list(inspect.signature(f).parameters.values())[1 + len(args) :]  # pyright: ignore[reportArgumentType]
    except (TypeError, ValueError):
        return f, args
    named = {p.name: extra.pop(p.name) for p in parameters if p.name in extra}
    for parameter in parameters:
        if parameter.kind is not parameter.POSITIONAL_OR_KEYWORD or parameter.name not in named:
            break
        args = (*args, named.pop(parameter.name))
    if not named:
        return f, args
    if evaluator(f).on_host:
        raise TypeError(f"A black box takes {', '.join(named)} by position only: pass args=(...).")
    return jax.tree_util.Partial(f, **named), args


def zeroth_order(
    optimizer: "optax.GradientTransformation",
    *,
    key: PRNGKeyArray,
    runs: int | None = None,
    scheme: Scheme | None = None,
    bounds: Any = None,
    on_failure: Policy = "raise",
    mesh: Mesh | None = None,
) -> "optax.GradientTransformationExtraArgs":
    """An optax optimiser that estimates its own gradients.

    Call it as `update(None, state, params, value_fn=f, args=(...))`. Keyword arguments that `f`
    names go to `f`, and any others to `optimizer`. Updates given in place of `None` are added to
    the gradient. With a budget below `d`, successive steps work through one orthogonal block, so
    that their sampling errors cancel.

    Args:
        optimizer: Any optax transformation. One with a line search, such as `optax.lbfgs()`, gets
            the value, the gradient and a differentiable `f`; its runs come on top of `runs`.
        key: The source of randomness, kept in the state.
        runs: The budget of each gradient, as for `value_and_grad`.
        scheme: As for `gradient`.
        bounds: As for `gradient`. The updates are cut short at them.
        on_failure: As for `value_and_grad`.
        mesh: As for `gradient`.

    Returns:
        A transformation whose state has the last value of `f` as `.loss`.
    """
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be like optax.adam(0.01), not {optimizer!r:.80}.")
    inner, key = optax.with_extra_args_support(optimizer), check_key(key)
    options = Options(runs, scheme, bounds, on_failure, mesh)

    def varying(params: PyTree) -> PyTree:
        row, unravel = flatten(params)
        return unravel.split(row, cast=True)

    def inside(params: PyTree) -> PyTree:
        if bounds is None:
            return params
        row, unravel = flatten(params)
        low, high = read_bounds(bounds, None, unravel) or (row, row)
        return unravel(jnp.where(row < low, low, jnp.where(row > high, high, row)))

    def init(params: PyTree) -> ZerothOrderState:
        unknown = jnp.full((), jnp.nan, jnp.result_type(float))
        return ZerothOrderState(key, jnp.zeros((), jnp.int32), unknown, inner.init(varying(params)))

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value_fn: Model | None = None,
        args: tuple[Any, ...] = (),
        **extra: Any,
    ) -> tuple[PyTree, ZerothOrderState]:
        if params is None or value_fn is None:
            raise TypeError("Call this optimiser as update(None, state, params, value_fn=f).")
        f, args = _bind(value_fn, args, extra)
        value, gradient = _value_and_grad(f, inside(params), args, state.key, options, state.turn)
        if updates is not None:
            gradient = jax.tree.map(jnp.add, gradient, updates)
        here, rest = varying(params), flatten(params)[1].rest

        def searched(trial: PyTree) -> Array:
            same = jax.random.fold_in(state.key, state.turn)
            return _differentiable(f, inside(eqx.combine(trial, rest)), args, same, options)

        given = {"value": value, "grad": gradient, "value_fn": searched, **extra}
        updates, inner_state = inner.update(gradient, state.inner_state, here, **given)
        if bounds is not None:
            reached = varying(inside(eqx.combine(optax.apply_updates(here, updates), rest)))
            updates = jax.tree.map(jnp.subtract, reached, here)
        loss = jnp.asarray(value, state.loss.dtype)
        return updates, ZerothOrderState(state.key, state.turn + 1, loss, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]
