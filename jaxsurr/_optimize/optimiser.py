"""`zeroth_order`: an optax optimiser that estimates its own gradients."""

import inspect
import itertools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from jaxsurr._core.checks import check_key
from jaxsurr._derivatives.at_point.arguments import Options, Policy
from jaxsurr._designs.scheme import Scheme
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._optimize import fingerprint, line_search
from jaxsurr._optimize.adapters import differentiable_value, is_stochastic, value_and_ascent
from jaxsurr._optimize.box import Box, trained_part
from jaxsurr._optimize.line_search import LineSearchState, start_of_search
from jaxsurr._optimize.parameters import (
    add_given,
    in_types_of,
    is_empty,
    like,
    varying,
    with_fixed_leaves,
    with_integer_zeros,
)

if TYPE_CHECKING:
    import optax


class ZerothOrderState(NamedTuple):
    """The state of `zeroth_order`, in plain arrays that any checkpoint can hold.

    Attributes:
        key: The key's data, in the form of `jax.random.PRNGKey`. Any key may replace it.
        turn: The number of updates so far.
        loss: The value at the last parameters it was given, and NaN before the first.
        inner_state: The state of the optimiser inside.
    """

    key: UInt32[Array, " words"]
    turn: Array
    loss: Array
    inner_state: PyTree


def _as_transformation(
    optimizer: "optax.GradientTransformation | optax.MultiSteps",
) -> "optax.GradientTransformationExtraArgs":
    """Anything with `init` and `update`, as a transformation that takes keyword arguments."""
    import optax

    has_methods = all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))
    if isinstance(optimizer, type) or not has_methods:
        raise TypeError(f"optimizer must be like optax.adam(0.01), not {optimizer!r:.80}.")
    if isinstance(optimizer, optax.MultiSteps):  # it hands keyword arguments on, but is no tuple
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)  # pyright: ignore[reportArgumentType]
    return optax.with_extra_args_support(optimizer)


def _stored_key(stored: Array, first: Array, generator: Hashable) -> PRNGKeyArray:
    """The key in a state. Data of the same shape as the `first` key's is for the same generator."""
    dtype = getattr(stored, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(
            f"The state's key was cast to {dtype}, which loses it. To cast the optimiser's moments "
            "alone, use optax.tree.map_params."
        )
    if dtype == first.dtype and stored.shape == first.shape:
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=generator)
    return check_key(stored)


def _bind(f: Model, args: tuple, extra: dict[str, PyTree]) -> tuple[Model, tuple]:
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


def _update_offering(
    update: Callable[..., tuple], arguments: tuple, offered: dict, extra: dict
) -> tuple:
    """Call `update` with the caller's `extra` keywords, and those of `offered` that it accepts.

    No signature tells which those are: a chain hands every keyword to every member, and some, such
    as `optax.contrib.sam`, refuse what they do not know.
    """
    errors = []
    for count in range(len(offered), -1, -1):
        for some in itertools.combinations(offered.items(), count):
            try:
                return update(*arguments, **{**dict(some), **extra})
            except TypeError as error:
                errors.append(error)
    raise errors[0]


def _explain_masking(error: Exception, params: PyTree) -> None:
    """Say why the loss failed, if a wrapper outside `zeroth_order` hid some of its parameters."""
    import optax

    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    if any(isinstance(node, optax.MaskedNode) for node in nodes):
        error.add_note(
            "optax.masked or optax.partition hid some parameters from value_fn. Put it inside: "
            "js.zeroth_order(optax.partition(...), key=key)."
        )


def _moving(params: PyTree) -> PyTree:
    """The parameters as the optimiser inside gets them."""
    import optax

    if isinstance(params, optax.LookaheadParams):
        return optax.LookaheadParams(varying(params.fast), varying(params.slow))
    return varying(params)


def zeroth_order(
    optimizer: "optax.GradientTransformation | optax.MultiSteps",
    *,
    key: PRNGKeyArray,
    runs: int | None = None,
    scheme: Scheme | None = None,
    bounds: PyTree = None,
    cut_updates: bool | None = None,
    on_failure: Policy = "raise",
    mesh: Mesh | None = None,
) -> "optax.GradientTransformationExtraArgs":
    """An optax optimiser that estimates its own gradients.

    Call it as `update(None, state, params, value_fn=f, args=(...))`. Keyword arguments that `f`
    names go to `f`, and any others to `optimizer`. Updates given in place of `None` are added to
    the gradient. With a budget below `d`, successive steps work through one orthogonal block, so
    that their sampling errors cancel.

    Args:
        optimizer: Any optax transformation, with any wrappers that need to see the gradient. One
            with a line search, such as `optax.lbfgs()`, gets the value, the gradient and a
            differentiable `f`. Each trial that lowers the loss costs a gradient, and with
            `optax.lbfgs()` the next update takes that over.
        key: The source of randomness. The state holds a copy.
        runs: The budget of each gradient, as for `value_and_grad`.
        scheme: As for `gradient`.
        bounds: As for `gradient`. `f` is never run outside them.
        cut_updates: Whether the updates of `optimizer` are steps, to be cut short at `bounds`, or
            gradients for a later member of a chain. By default one trial update decides: they
            are steps if it has a learning rate.
        on_failure: As for `value_and_grad`.
        mesh: As for `gradient`.

    Returns:
        A transformation whose state has the last value of `f` as `.loss`.
    """
    import optax

    if not isinstance(cut_updates, bool | None):
        raise TypeError(f"cut_updates must be True, False or None, not {cut_updates!r:.80}.")
    inner, key = _as_transformation(optimizer), check_key(key)
    # Copied here and for each state, since donating an array deletes it for all who hold it.
    first_key, generator = jnp.copy(jax.random.key_data(key)), jax.random.key_impl(key)
    options = Options(runs, scheme, bounds, on_failure, mesh)
    box = Box(bounds, inner, cut_updates)

    def init(params: PyTree) -> ZerothOrderState | LineSearchState:
        moving = _moving(params)
        if not is_empty(params):
            box.cuts_updates(moving)  # decided here, where it is least likely to be traced
        turn, loss = jnp.zeros((), jnp.int32), jnp.full((), jnp.nan, jnp.result_type(float))
        state = ZerothOrderState(jnp.copy(first_key), turn, loss, inner.init(moving))
        if line_search.zoom_state(state.inner_state) is None:
            return state
        return line_search.unsearched(state)

    def update(
        updates: PyTree,
        state: ZerothOrderState | LineSearchState,
        params: PyTree = None,
        *,
        value_fn: Model | None = None,
        args: tuple[PyTree, ...] = (),
        **extra: PyTree,
    ) -> tuple[PyTree, ZerothOrderState | LineSearchState]:
        if params is None or value_fn is None:
            raise TypeError(
                "Call this optimiser as update(None, state, params, value_fn=f). A wrapper that "
                "does not hand value_fn on, such as optax.lookahead, goes inside zeroth_order."
            )
        if is_empty(params):
            return jax.tree.map(jnp.zeros_like, params), state._replace(turn=state.turn + 1)
        f, args = _bind(value_fn, args, extra)
        key, turn = _stored_key(state.key, first_key, generator), jnp.asarray(state.turn)
        point, moving = trained_part(params), _moving(params)
        cuts, on_host = box.cuts_updates(moving), evaluator(f).on_host
        inside = box.for_model(point, on_host)
        loss, start, identity = line_search.Loss(f, args, key, options, turn), None, None
        try:
            if isinstance(state, LineSearchState) and not is_stochastic(
                f, inside, args, key, options
            ):
                identity = fingerprint.of_loss(f, inside, args)
                start = start_of_search(loss, inside, state, identity, box.touches(point))
                value, gradient = start.value, line_search.as_gradient(start.gradient, point)
            else:
                value, gradient = value_and_ascent(f, inside, args, key, options, turn)
        except (TypeError, AttributeError) as error:
            _explain_masking(error, point)
            raise
        if on_host and start is None:
            gradient = in_types_of(point, gradient)
        gradient = box.hold_gradient(add_given(like(point, gradient), updates), point, cuts)

        def searched(trial: PyTree) -> Array:
            whole = box.for_model(with_fixed_leaves(trial, point), on_host)
            if start is not None:
                return loss.at_trial(whole, inside, start)
            return differentiable_value(f, whole, args, jax.random.fold_in(key, turn), options)

        offered = {"value": value, "grad": gradient, "value_fn": searched}
        arguments = (gradient, state.inner_state, moving)
        steps, inner_state = _update_offering(inner.update, arguments, offered, extra)

        def finish(part: PyTree, of: PyTree) -> PyTree:
            cut = box.cut(part, of, cuts)
            if part is gradient and updates is None:  # a learning rate would make zeros floats
                return cut
            return with_integer_zeros(cut, of)

        if isinstance(steps, optax.LookaheadParams):
            steps = optax.LookaheadParams(*map(finish, steps, params))
        else:
            steps = finish(steps, point)
        value = jnp.asarray(value, jnp.result_type(state.loss))
        after = ZerothOrderState(state.key, turn + 1, value, inner_state)
        if not isinstance(state, LineSearchState):
            return steps, after
        if start is None:
            return steps, line_search.unsearched(after)
        first, end = (
            line_search.as_gradient(start.gradient, point),
            optax.apply_updates(moving, steps),
        )
        return steps, line_search.end_of_search(after, first, identity, end)

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]
