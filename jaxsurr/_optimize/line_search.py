"""Spending no run twice with optax's zoom line search, which `optax.lbfgs` has.

The search asks for a gradient at every trial, and keeps that of its last. Here a trial costs one
run if its loss alone shows it to be too long or too short. And the next update takes over the kept
gradient, if it is asked about the same loss at the same point. A *fingerprint* tells: it is a
64-bit hash of the call, which also works under `jit`.
"""

import dataclasses
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, UInt32

from jaxsurr._backend.precision import is_eager
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._designs.sobol import mix
from jaxsurr._evaluation.evaluator import evaluator
from jaxsurr._optimize.adapters import differentiable_value
from jaxsurr._optimize.gradients import Loss, ascent
from jaxsurr._optimize.parameters import as_row

if TYPE_CHECKING:
    import optax

# By default optax accepts a trial that raises the loss by this share, if its slope is right.
_ACCEPTED_RISE = 1e-6
# It also wants the slope to have eased by a tenth. On a parabola, that has not happened while the
# loss falls by over 0.95 of what the first slope promised. Far above 1, it is no parabola.
_STILL_STRAIGHT = 0.96, 1.1

Fingerprint = UInt32[Array, " 2"]


class LineSearchState(NamedTuple):
    """`ZerothOrderState`, for an optimiser with a zoom line search.

    Attributes:
        reached: The fingerprint of the loss and of the point at which the last search ended.
        has_gradient: Whether the search's state holds the gradient there.
    """

    key: UInt32[Array, " words"]
    turn: Array
    loss: Array
    inner_state: PyTree
    reached: Fingerprint
    has_gradient: Array
    aux: PyTree = None


class Known(NamedTuple):
    """The loss at a point, and its gradient as a row."""

    value: Array
    gradient: Array


def _words(array: EitherArray) -> UInt32[Array, " n"]:
    """The bits of an array."""
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if not isinstance(array, jax.Array):  # JAX might round it
        return jnp.full(1, zlib.crc32(np.ascontiguousarray(array).tobytes()), jnp.uint32)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    return jax.lax.bitcast_convert_type(array, jnp.uint32).ravel()


def _absorbed(state: Fingerprint, array: EitherArray) -> Fingerprint:
    words = _words(array)
    places = mix(state[:, None] + jnp.arange(len(words), dtype=jnp.uint32)[None])
    return mix(state + mix(places ^ words[None]).sum(axis=1, dtype=jnp.uint32))


def fingerprint(loss: Loss, x: PyTree) -> Fingerprint | None:
    """The fingerprint of all but the point; `None` if the arguments cannot be read."""
    found = evaluator(loss.f).identity(x, loss.args)
    if found is None:
        return None
    text, arrays = found
    state = jnp.array([zlib.crc32(text.encode()), zlib.adler32(text.encode())], jnp.uint32)
    for array in arrays:
        state = _absorbed(state, array)
    return state


def zoom_state(inner_state: PyTree) -> "optax.ScaleByZoomLinesearchState | None":
    """The state of the optimiser's zoom line search; `None` unless it has exactly one."""
    import optax

    def is_zoom(node: PyTree) -> bool:
        return isinstance(node, optax.ScaleByZoomLinesearchState)

    found = list(filter(is_zoom, jax.tree.leaves(inner_state, is_leaf=is_zoom)))
    return found[0] if len(found) == 1 else None


def _search_comes_last(inner_state: PyTree) -> bool:
    """Whether the optimiser's step is its line search's, which nothing then changes."""
    last = inner_state
    while type(last) is tuple and last:  # the state of a chain
        last = last[-1]
    return last is zoom_state(inner_state)


def _may_be_accepted(value: Array, start: Known, move: Array) -> Array:
    """Whether a trial is worth a gradient, from its loss."""
    rise = value - start.value
    of_promise = rise / jnp.sum(start.gradient * move)
    is_short = (of_promise > _STILL_STRAIGHT[0]) & (of_promise < _STILL_STRAIGHT[1])
    return (rise <= _ACCEPTED_RISE * jnp.abs(start.value)) & ~is_short


def _either(condition: Array, if_true: Callable[[], Known], if_false: Callable[[], Known]) -> Known:
    """Only one side runs the model. A plain call stays one, so that a failed run can raise."""
    if not is_eager(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def _known(value: ArrayLike, gradient: ArrayLike) -> Known:
    return Known(jnp.asarray(value, float), jnp.asarray(gradient, float))


def _with_gradient(loss: Loss, x: PyTree, value: Array) -> Known:
    found = ascent(x, dataclasses.replace(loss.call_at(x), centre=value))
    return _known(found.value, as_row(found.gradient))


def start_of_search(
    loss: Loss, x: PyTree, state: LineSearchState, identity: Fingerprint | None
) -> Known:
    """The loss and its gradient at `x`, from the last line search where that has them.

    If the fingerprints cannot show that the search ended at this very call, one run tells.
    """
    zoom, has_gradient = zoom_state(state.inner_state), jnp.asarray(state.has_gradient)
    assert zoom is not None
    is_same = identity is not None and jnp.all(_absorbed(identity, as_row(x)) == state.reached)

    def kept() -> Known:
        return _known(zoom.value, as_row(zoom.grad))

    def checked() -> Known:
        value = differentiable_value(loss, x)
        agrees = has_gradient & (jnp.asarray(value, jnp.result_type(zoom.value)) == zoom.value)
        return _either(agrees, kept, lambda: _with_gradient(loss, x, value))

    return _either(has_gradient & is_same, kept, checked)


def at_trial(loss: Loss, x: PyTree, origin: PyTree, start: Known) -> Array:
    """The loss at a trial. One that will be rejected has the start's gradient for its own."""
    fixed = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, x)
    row, value = as_row(x), differentiable_value(loss, fixed)
    value, gradient = _either(
        _may_be_accepted(value, start, jax.lax.stop_gradient(row - as_row(origin))),
        lambda: _with_gradient(loss, fixed, value),
        lambda: _known(value, start.gradient),
    )
    return value + jnp.sum(gradient * (row - jax.lax.stop_gradient(row)))


def end_of_search(
    after: LineSearchState,
    first_gradient: PyTree,
    identity: Fingerprint | None,
    end: PyTree,
    was_cut: Array,
) -> LineSearchState:
    """The state with what the next update can take over, from a step that leads to `end`.

    `was_cut` says that the search ended beyond a bound, where it saw no slope across that.
    """
    reached, zoom = jnp.zeros(2, jnp.uint32), zoom_state(after.inner_state)
    assert zoom is not None
    if identity is not None and _search_comes_last(after.inner_state):
        reached = _absorbed(identity, as_row(end))
    # A trial that got no gradient of its own has that of the start.
    is_own = jnp.isfinite(zoom.value) & jnp.any(as_row(zoom.grad) != as_row(first_gradient))
    return after._replace(reached=reached, has_gradient=is_own & ~was_cut)


def unsearched(key: Array, turn: Array, loss: Array, inner_state: PyTree) -> LineSearchState:
    """The state with these fields, and with nothing for the next update to take over."""
    return LineSearchState(key, turn, loss, inner_state, jnp.zeros(2, jnp.uint32), jnp.array(False))


def has_loops(inner_state: PyTree) -> bool:
    """Whether the optimiser is L-BFGS or has a line search.

    These need gradients that agree with the values, and optax compiles their loops at every call.
    """
    import optax

    kinds = (
        optax.ScaleByLBFGSState,
        optax.ScaleByZoomLinesearchState,
        optax.ScaleByBacktrackingLinesearchState,
    )
    nodes = jax.tree.leaves(inner_state, is_leaf=lambda node: isinstance(node, kinds))
    return any(isinstance(node, kinds) for node in nodes)
