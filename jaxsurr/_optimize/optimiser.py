"""`zeroth_order`: an optax optimiser that estimates its own gradients."""

import dataclasses
import inspect
import itertools
import warnings
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from jaxsurr._backend.precision import is_eager
from jaxsurr._core.checks import check_key
from jaxsurr._derivatives.arguments import Call, Options, Policy
from jaxsurr._derivatives.point import Bounds, flatten, split_complex
from jaxsurr._designs.scheme import Scheme, as_scheme
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._optimize import bounded_lbfgs, gradients, line_search, smoothing
from jaxsurr._optimize.adapters import differentiable_value
from jaxsurr._optimize.box import Box, Flag, trained_part
from jaxsurr._optimize.line_search import Known, LineSearchState
from jaxsurr._optimize.parameters import (
    add_given,
    from_row,
    in_types_of,
    is_empty,
    like,
    varying,
    with_fixed_leaves,
    with_integer_zeros,
)
from jaxsurr._optimize.step_rule import StepTuner, new_tuner

if TYPE_CHECKING:
    import optax


class ZerothOrderState(NamedTuple):
    """The state of `zeroth_order`, in plain arrays that any checkpoint can hold.

    The fields from `step` on are `None` in a state of an earlier release: see docs/upgrading.md.

    Attributes:
        key: The key's data, in the form of `jax.random.PRNGKey`. Any key may replace it.
        turn: The number of updates so far.
        loss: The value at the last parameters it was given, and NaN before the first.
        inner_state: The state of the optimiser inside.
        step: The last step of the differences, as a root mean square over the parameters.
        flat: Whether the last differences were all zero.
        noisy: Whether the last differences were only noise.
        failed: How many runs of the last update gave NaN or infinity.
        memory: What tunes the step; with `Scheme(sparse=True)`, the sizes of the last gradients.
        aux: With `has_aux`, the second result at the last parameters, if `init` made room for it.
    """

    key: UInt32[Array, " words"]
    turn: Array
    loss: Array
    inner_state: PyTree
    step: Array | None = None
    flat: Array | None = None
    noisy: Array | None = None
    failed: Array | None = None
    memory: PyTree = None
    aux: PyTree = None


State = ZerothOrderState | LineSearchState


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


def _in_types(new: PyTree, old: PyTree) -> PyTree:
    """The arrays of `new` in the types of `old`, as a loop's carry needs them."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)


class _Update(NamedTuple):
    """What one update knows when it turns to the optimiser inside.

    `point` has the parameters as given, `inside` as the loss gets them, and `moving` as the
    optimiser does. `start` is known if a zoom line search follows.
    """

    f: Model
    args: tuple[PyTree, ...]
    key: PRNGKeyArray
    turn: Array
    point: PyTree
    inside: PyTree
    moving: PyTree
    cuts: Flag
    start: Known | None = None


def _ascent(now: _Update, call: Call, memory: StepTuner | Array | None) -> gradients.Ascent:
    if isinstance(memory, StepTuner):
        found = smoothing.tuned_ascent(call, memory)
    else:
        found = gradients.ascent(now.inside, dataclasses.replace(call, prior=memory))
    if call.model.on_host:
        found = found._replace(gradient=in_types_of(now.point, found.gradient))
    return found._replace(memory=_in_types(found.memory, memory))


class _ZerothOrder:
    """The two functions of `zeroth_order`, with its arguments."""

    def __init__(
        self,
        inner: "optax.GradientTransformationExtraArgs",
        key: PRNGKeyArray,
        options: Options,
        cut_updates: bool | None,
        has_aux: bool,
    ) -> None:
        self._inner, self._options, self._has_aux = inner, options, has_aux
        # Copied here and for each state, since donating an array deletes it for all who hold it.
        self._first_key = jnp.copy(jax.random.key_data(key))
        self._generator = jax.random.key_impl(key)
        self._box = Box(options.bounds, inner, cut_updates)
        self._descend_compiled = eqx.filter_jit(self._descend)

    def _new_memory(self, params: PyTree, inner_state: PyTree) -> StepTuner | Array | None:
        """What the estimator carries from one update to the next."""
        if is_empty(params) or line_search.has_loops(inner_state):
            return None
        unravel, options = flatten(split_complex(trained_part(params)))[1], self._options
        if as_scheme(options.scheme).sparse:
            return jnp.zeros(unravel.size)
        if options.runs is None or not smoothing.leaves_step_open(options, unravel.size):
            return None
        return new_tuner(len(unravel.shapes), smoothing.pair_count(options.runs))

    def init(self, params: PyTree, *, aux: PyTree = None) -> State:
        if aux is not None and not self._has_aux:
            raise TypeError("init takes aux= only with js.zeroth_order(..., has_aux=True).")
        moving = jax.tree.map(jnp.asarray, _moving(params))  # optax warns at NumPy's float64
        if not is_empty(params):
            self._box.cuts_updates(moving)  # decided here, where it is least likely to be traced
        key, inner_state = jnp.copy(self._first_key), self._inner.init(moving)
        turn, loss = jnp.zeros((), jnp.int32), jnp.full((), jnp.nan, jnp.result_type(float))
        aux = jax.tree.map(lambda a: jnp.zeros(jnp.shape(a), jnp.result_type(a)), aux)
        if line_search.zoom_state(inner_state) is not None:
            return line_search.unsearched(key, turn, loss, inner_state)._replace(aux=aux)
        runs = (jnp.copy(loss), jnp.array(False), jnp.array(False), jnp.copy(turn))
        memory = self._new_memory(params, inner_state)
        return ZerothOrderState(key, turn, loss, inner_state, *runs, memory, aux)

    def _memory(self, state: State, params: PyTree) -> StepTuner | Array | None:
        """The state's memory, or a new one if the state was made for another budget or scheme."""
        if isinstance(state, LineSearchState):
            return None
        new = jax.eval_shape(lambda: self._new_memory(params, state.inner_state))
        if new is not None and state.step is None:
            warnings.warn(
                "This state is from an earlier release, so its step cannot tune itself. Go on "
                "from state._make(state[:4] + optimizer.init(params)[4:]).",
                stacklevel=4,
            )
            return None
        shapes = [[leaf.shape for leaf in jax.tree.leaves(tree)] for tree in (new, state.memory)]
        if shapes[0] == shapes[1]:
            return state.memory
        return self._new_memory(params, state.inner_state)

    def _descend(
        self, now: _Update, value: Array, gradient: PyTree, inner_state: PyTree, extra: dict
    ) -> tuple[PyTree, PyTree]:
        """The steps of the optimiser inside, and its next state."""
        box, loss = self._box, gradients.Loss(now.f, now.args, now.key, self._options, now.turn)

        def searched(trial: PyTree) -> Array:
            whole = with_fixed_leaves(box.snapped(trial, now.point), now.point)
            whole = box.for_model(whole, evaluator(loss.f).on_host)
            if now.start is not None:
                return line_search.at_trial(loss, whole, now.inside, now.start)
            key = jax.random.fold_in(now.key, now.turn)
            return differentiable_value(dataclasses.replace(loss, key=key), whole)

        updates, memory = gradient, None
        if now.cuts is not False and bounded_lbfgs.memory_of(inner_state) is not None:
            room = box.room(box.inside(now.point))
            updates, inner_state, memory = bounded_lbfgs.steer(
                inner_state, gradient, now.moving, *room
            )
        offered = {"value": value, "grad": gradient, "value_fn": searched}
        arguments = (updates, inner_state, now.moving)
        steps, inner_state = _update_offering(self._inner.update, arguments, offered, extra)
        if memory is not None:
            inner_state = bounded_lbfgs.with_memory(inner_state, memory)
        return steps, inner_state

    def _finish(self, steps: PyTree, params: PyTree, cuts: Flag, is_gradient: bool) -> PyTree:
        """The steps within the bounds, and in a form that `optax.apply_updates` takes."""
        import optax

        if isinstance(steps, optax.LookaheadParams):
            parts = zip(steps, params, strict=True)
            return optax.LookaheadParams(*(self._finish(*pair, cuts, False) for pair in parts))
        point = trained_part(params)
        cut = self._box.cut(steps, point, cuts)
        # A learning rate later in a chain would make floats of the zeros.
        return cut if is_gradient else with_integer_zeros(cut, point)

    def update(
        self,
        updates: PyTree,
        state: State,
        params: PyTree = None,
        *,
        value_fn: Model | None = None,
        args: tuple[PyTree, ...] = (),
        **extra: PyTree,
    ) -> tuple[PyTree, State]:
        import optax

        if params is None or value_fn is None:
            raise TypeError(
                "Call this optimiser as update(None, state, params, value_fn=f). A wrapper that "
                "does not hand value_fn on, such as optax.lookahead, goes inside zeroth_order."
            )
        if is_empty(params):
            return jax.tree.map(jnp.zeros_like, params), state._replace(turn=state.turn + 1)
        box, (f, args) = self._box, _bind(value_fn, args, extra)
        if self._has_aux:
            f = gradients.WithoutAux(f)
        key = _stored_key(state.key, self._first_key, self._generator)
        turn = jnp.asarray(state.turn)
        loss = gradients.Loss(f, args, key, self._options, turn)
        point, moving = trained_part(params), _moving(params)
        inside = box.for_model(point, evaluator(f).on_host)
        now = _Update(f, args, key, turn, point, inside, moving, box.cuts_updates(moving))
        memory, identity, after = self._memory(state, params), None, state
        try:
            call = loss.call_at(inside)
            if isinstance(f, gradients.WithoutAux):
                call, aux = gradients.with_aux(f, call)
                after = _with_aux(after, aux)
            if isinstance(state, LineSearchState) and not call.problem.keyed:
                identity = line_search.fingerprint(loss, inside)
                start = line_search.start_of_search(loss, inside, state, identity)
                value, found = start.value, from_row(start.gradient, point)
                now = now._replace(start=start)
            else:
                ascent = _ascent(now, call, memory)
                value, found, after = ascent.value, ascent.gradient, _with_runs(after, ascent)
        except (TypeError, AttributeError) as error:
            _explain_masking(error, point)
            raise
        gradient = box.hold_gradient(add_given(like(point, found), updates), point, now.cuts)
        descend = self._descend
        if line_search.has_loops(state.inner_state):
            descend = self._descend_compiled
        whole, inner_state = descend(now, value, gradient, state.inner_state, extra)
        steps = self._finish(whole, params, now.cuts, whole is gradient and updates is None)
        value = jnp.asarray(value, jnp.result_type(state.loss))
        after = after._replace(turn=turn + 1, loss=value, inner_state=inner_state)
        if isinstance(after, LineSearchState) and now.start is None:
            return steps, line_search.unsearched(*after[:4])._replace(aux=after.aux)
        if isinstance(after, LineSearchState):
            was_cut = box.is_beyond(trained_part(optax.apply_updates(moving, whole)), point)
            end = trained_part(optax.apply_updates(moving, steps))
            return steps, line_search.end_of_search(after, found, identity, end, was_cut)
        return steps, after


def _with_aux(state: State, aux: PyTree) -> State:
    """The state with the loss's second result, unless a traced loop has no room for that."""
    if state.aux is None and not is_eager(aux):
        return state
    return state._replace(aux=aux)


def _with_runs(state: State, ascent: gradients.Ascent) -> State:
    """The state with what the runs of an update showed, if it has fields for that."""
    if isinstance(state, LineSearchState) or state.step is None:
        return state
    shown = {name: getattr(ascent, name) for name in ("step", "flat", "noisy", "failed")}
    shown = _in_types(shown, {name: getattr(state, name) for name in shown})
    return state._replace(**shown, memory=ascent.memory)


def zeroth_order(
    optimizer: "optax.GradientTransformation | optax.MultiSteps",
    *,
    key: PRNGKeyArray,
    runs: int | None = None,
    scheme: Scheme | None = None,
    bounds: Bounds = None,
    cut_updates: bool | None = None,
    on_failure: Policy = "raise",
    mesh: Mesh | None = None,
    has_aux: bool = False,
) -> "optax.GradientTransformationExtraArgs":
    """An optax optimiser that estimates its own gradients.

    Call it as `update(None, state, params, value_fn=f, args=(...))`. Keyword arguments that `f`
    names go to `f`, and any others to `optimizer`. Updates given in place of `None` are added to
    the gradient.

    With at most as many runs as parameters, the step of the differences tunes itself, so that the
    loss may be rough, noisy or discrete. Successive updates then work through one block of
    orthogonal directions, and their sampling errors cancel.

    Args:
        optimizer: Any optax transformation, with any wrappers that need to see the gradient. One
            with a line search, such as `optax.lbfgs()`, gets the value, the gradient and a
            differentiable `f`. Each trial that lowers the loss costs a gradient, and with
            `optax.lbfgs()` the next update takes that over.
        key: The source of randomness. The state holds a copy.
        runs: The budget of each gradient, as for `value_and_grad`.
        scheme: As for `gradient`. A `step`, a `stencil`, `sparse=True` or independent directions
            take the place of the step that tunes itself.
        bounds: As for `gradient`. `f` is never run outside them.
        cut_updates: Whether the updates of `optimizer` are steps, to be cut short at `bounds`, or
            gradients for a later member of a chain. By default one trial update decides: they
            are steps if it has a learning rate.
        on_failure: As for `value_and_grad`. A run that fails at a long self-tuned step is dropped
            in either case, and shortens the step.
        mesh: As for `gradient`.
        has_aux: Whether `f`, a JAX function, returns a pair `(value, aux)`. The state has the last
            `aux`. Under `jit` or in a scan it needs room for that: `init(params, aux=example)`.

    Returns:
        A transformation whose state is a `ZerothOrderState`, with the last value of `f` as `.loss`.

    Examples:
        >>> import jax, jaxsurr as js, optax
        >>> loss = js.blackbox(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2)
        >>> optimizer = js.zeroth_order(optax.sgd(0.4), key=jax.random.key(0))
        >>> params = jax.numpy.zeros(2)
        >>> state = optimizer.init(params)
        >>> for _ in range(6):
        ...     updates, state = optimizer.update(None, state, params, value_fn=loss)
        ...     params = optax.apply_updates(params, updates)
        >>> [round(entry, 2) for entry in params.tolist()]
        [1.0, -2.0]
    """
    import optax

    if not isinstance(cut_updates, bool | None):
        raise TypeError(f"cut_updates must be True, False or None, not {cut_updates!r:.80}.")
    options = Options(runs, scheme, bounds, on_failure, mesh)
    own = _ZerothOrder(_as_transformation(optimizer), check_key(key), options, cut_updates, has_aux)
    return optax.GradientTransformationExtraArgs(own.init, own.update)  # pyright: ignore[reportArgumentType]
