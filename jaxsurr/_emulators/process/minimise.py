"""L-BFGS with one call of the function in its whole program.

optax's line search traces the function three times, and a likelihood is slow to compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_MEMORY = 10
_LONGEST_STEP = 1.5  # in any one parameter, which are logarithms or of like size
_SUFFICIENT = 1e-4  # Armijo's share of the promised decrease
_CONVERGED = 1e-4  # a promised decrease of a log likelihood that is not worth a step


class _State(NamedTuple):
    calls: Int[Array, ""]
    x: Float[Array, " p"]
    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    extra: Any
    step: Float[Array, " p"]  # the next one to try
    moves: Float[Array, "memory p"]  # the newest first
    changes: Float[Array, "memory p"]  # of the gradient, over each move


def _direction(gradient: Array, moves: Array, changes: Array) -> Array:
    """The quasi-Newton step, by the two-loop recursion. Empty places in the memory do nothing."""
    curvatures = jnp.sum(moves * changes, axis=1)
    inverse = jnp.where(curvatures > 0, 1 / curvatures, 0)

    def backward(rest: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        move, change, weight = pair
        share = weight * jnp.sum(move * rest)
        return rest - share * change, share

    def forward(step: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        move, change, weight, share = pair
        return step + (share - weight * jnp.sum(change * step)) * move, None

    rest, shares = jax.lax.scan(backward, -gradient, (moves, changes, inverse))
    first = 1 / jnp.sqrt(jnp.sum(gradient**2) + 1e-12)
    length = jnp.where(curvatures[0] > 0, curvatures[0] / jnp.sum(changes[0] ** 2), first)
    step = jax.lax.scan(forward, length * rest, (moves, changes, inverse, shares), reverse=True)[0]
    return step / jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1)


def minimise(
    function: Callable[[Array], tuple[Array, Any]], start: Array, extra: Any, calls: Array | int
) -> tuple[Array, Array, Any]:
    """The best point within `calls` calls, its value, and what else `function` gave there.

    `extra` has the shape of the last. A point where the value is not finite is stepped back from.
    """

    def advance(old: _State) -> _State:
        x = old.x + old.step
        (value, extra), gradient = jax.value_and_grad(function, has_aux=True)(x)
        sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        accepted = sound & (value < old.value + _SUFFICIENT * jnp.sum(old.gradient * old.step))
        change = gradient - old.gradient
        is_convex = jnp.sum(change * old.step) > 0
        moves, changes = (
            jnp.where(is_convex, jnp.concatenate([newest[None], memory[:-1]]), memory)
            for newest, memory in ((old.step, old.moves), (change, old.changes))
        )
        step = _direction(gradient, moves, changes)
        moved = _State(old.calls + 1, x, value, gradient, extra, step, moves, changes)
        stayed = old._replace(calls=old.calls + 1, step=0.3 * old.step)
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), moved, stayed)

    def unfinished(state: _State) -> Array:
        promising = -jnp.sum(state.gradient * state.step) > _CONVERGED
        return (state.calls < calls) & (promising | (state.calls == 0))

    zero, memory = jnp.zeros_like(start), jnp.zeros((_MEMORY, len(start)), start.dtype)
    infinity = jnp.full((), jnp.inf, start.dtype)
    first = _State(jnp.zeros((), jnp.int32), start, infinity, zero, extra, zero, memory, memory)
    last = jax.lax.while_loop(unfinished, advance, first)
    return last.x, last.value, last.extra
