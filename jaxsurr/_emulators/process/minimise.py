"""L-BFGS (Liu and Nocedal) with a backtracking line search, which traces the function once.

optax's line search traces the function three times, and a likelihood is slow to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import solve_lower

_MEMORY = 10
_LONGEST_STEP = 1.5  # in any one parameter, which are logarithms or of like size
_SUFFICIENT = 1e-4  # Armijo's share of the promised decrease
_CONVERGED = 1e-4  # a promised decrease of a log likelihood that is not worth a step

# From a point to `(value, anything else), gradient`.
Objective = Callable[[Array], tuple[tuple[Array, Array], Array]]


class _State(NamedTuple):
    calls: Int[Array, ""]
    x: Float[Array, " p"]
    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    extra: Array
    step: Float[Array, " p"]  # the next one to try
    moves: Float[Array, "memory p"]  # the newest first
    changes: Float[Array, "memory p"]  # of the gradient, over each move


def _direction(gradient: Array, moves: Array, changes: Array) -> Array:
    """The quasi-Newton step. Each loop of the two-loop recursion is a triangular solve."""
    products = moves @ changes.T
    curvatures = xp.diag(products)
    # An empty place in the memory becomes a row of the identity, and does nothing.
    triangle = xp.tril(products) + xp.diag(xp.where(curvatures > 0, 0, xp.ones_like(curvatures)))
    shares = solve_lower(triangle, moves @ -gradient)
    first = 1 / xp.sqrt(gradient @ gradient + 1e-12)
    length = xp.where(curvatures[0] > 0, curvatures[0] / (changes[0] @ changes[0]), first)
    step = length * (-gradient - shares @ changes)
    along_moves = solve_lower(triangle, curvatures * shares - changes @ step, transposed=True)
    step = step + along_moves @ moves
    return step / xp.maximum(xp.abs(step).max() / _LONGEST_STEP, 1)


def minimise(
    function: Objective, start: Array, extra: Array, calls: Array | int
) -> tuple[Array, Array, Array]:
    """The best point within `calls` calls, its value, and what else `function` gave there.

    `extra` has the shape of the last. A point where the value is not finite is stepped back from.
    """

    def advance(old: _State) -> _State:
        x = old.x + old.step
        (value, extra), gradient = function(x)
        sound = xp.isfinite(value) & xp.isfinite(gradient).all()
        accepted = sound & (value < old.value + _SUFFICIENT * xp.sum(old.gradient * old.step))
        change = gradient - old.gradient
        is_convex = xp.sum(change * old.step) > 0
        moves, changes = (
            xp.where(is_convex, xp.concatenate([newest[None], memory[:-1]]), memory)
            for newest, memory in ((old.step, old.moves), (change, old.changes))
        )
        step = _direction(gradient, moves, changes)
        moved = _State(old.calls + 1, x, value, gradient, extra, step, moves, changes)
        stayed = old._replace(calls=old.calls + 1, step=0.3 * old.step)
        return loops.select(accepted, moved, stayed)

    def unfinished(state: _State) -> Array:
        promising = -xp.sum(state.gradient * state.step) > _CONVERGED
        return (state.calls < calls) & (promising | (state.calls == 0))

    zero, memory = xp.zeros_like(start), xp.zeros((_MEMORY, len(start)), start.dtype)
    infinity = xp.full((), xp.inf, start.dtype)
    first = _State(xp.zeros((), xp.int32), start, infinity, zero, extra, zero, memory, memory)
    last = loops.while_loop(unfinished, advance, first)
    return last.x, last.value, last.extra
