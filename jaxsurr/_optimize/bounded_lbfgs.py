"""L-BFGS within bounds, for `optax.lbfgs`, which knows of none.

Cutting its step short at a bound spoils the step of the other parameters too, which counted on that
move. As in L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995), the direction here leads to the minimum of
the quadratic model inside the box. The optimiser's own line search then goes along it.
"""

from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsurr._optimize.parameters import as_row, from_row

if TYPE_CHECKING:
    import optax

_ROUNDS = 12  # of Newton's method; each can free or fix many parameters, and makes no run
_HALVINGS = 8  # of Newton's step, among which the best is taken once it is projected on the box


def _is_memory(node: PyTree) -> bool:
    import optax

    return isinstance(node, optax.ScaleByLBFGSState)


def memory_of(inner_state: PyTree) -> "optax.ScaleByLBFGSState | None":
    """The state of L-BFGS, if that is what first gets the gradient."""
    if _is_memory(inner_state):
        return inner_state
    if isinstance(inner_state, dict) and len(inner_state) == 1:  # `jit` would reorder more names
        return memory_of(*inner_state.values())
    if type(inner_state) is tuple and inner_state:  # a chain
        return memory_of(inner_state[0])
    if hasattr(inner_state, "hyperparams"):  # from `optax.inject_hyperparams`
        return memory_of(cast("optax.InjectHyperparamsState", inner_state).inner_state)
    return None


def with_memory(inner_state: PyTree, memory: "optax.ScaleByLBFGSState") -> PyTree:
    """The state with another in place of its `memory_of`."""
    old = memory_of(inner_state)
    return jax.tree.map(
        lambda node: memory if node is old else node, inner_state, is_leaf=_is_memory
    )


def _product(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision="highest")


def _hessian(
    memory: "optax.ScaleByLBFGSState", first_scale: Array
) -> tuple[Array, Float[Array, "terms d"], Float[Array, " terms"]]:
    """The BFGS matrix as `scale * I + factors.T @ diag(signs) @ factors`.

    This is the unrolled form of Nocedal and Wright (2006), section 7.2. It passes over a pair
    without positive curvature, which a step that a bound has cut short can give.
    """
    size = len(jnp.asarray(memory.weights_memory))
    oldest_first = (memory.count - 1 + jnp.arange(size, dtype=jnp.int32)) % size
    moves = jax.vmap(as_row)(memory.diff_params_memory)[oldest_first]
    changes = jax.vmap(as_row)(memory.diff_updates_memory)[oldest_first]
    curvatures, squares = (moves * changes).sum(axis=1), (changes**2).sum(axis=1)
    is_sound = curvatures > jnp.finfo(moves.dtype).eps * jnp.sqrt(squares * (moves**2).sum(axis=1))
    newest = size - 1 - jnp.argmax(is_sound[::-1])
    scale = jnp.where(is_sound.any(), squares[newest] / curvatures[newest], first_scale)
    signs = jnp.tile(jnp.array([1.0, -1.0]), size)

    def add(k: Array, factors: Array) -> Array:
        image = scale * moves[k] + _product(signs * _product(factors, moves[k]), factors)
        known = _product(image, moves[k])
        pair = jnp.stack([changes[k] / jnp.sqrt(curvatures[k]), image / jnp.sqrt(known)])
        pair = jnp.where(is_sound[k] & (known > 0), pair, 0)
        return jax.lax.dynamic_update_slice_in_dim(factors, pair, 2 * k, axis=0)

    return scale, jax.lax.fori_loop(0, size, add, jnp.zeros((2 * size, moves.shape[1]))), signs


def _best_move(
    memory: "optax.ScaleByLBFGSState", gradient: Array, low: Array, high: Array
) -> Array:
    """The minimum of the model between `low` and `high`, by projected Newton (Bertsekas, 1982)."""

    def is_free(move: Array, slope: Array) -> Array:
        return ~((move <= low) & (slope > 0) | (move >= high) & (slope < 0))

    start = jnp.zeros_like(gradient)
    steepness = jnp.linalg.norm(jnp.where(is_free(start, gradient), gradient, 0))
    scale, factors, signs = _hessian(memory, jnp.maximum(steepness, 1))

    def curved(move: Array) -> Array:
        return scale * move + _product(signs * _product(factors, move), factors)

    def improve(_: int, move: Array) -> Array:
        slope = gradient + curved(move)
        free = is_free(move, slope)
        own, pull = jnp.where(free[None], factors, 0), jnp.where(free, slope, 0)
        inner = jnp.linalg.solve(
            scale * jnp.diag(signs) + _product(own, own.T), _product(own, pull)
        )
        newton = (_product(inner, own) - pull) / scale  # by Woodbury's identity
        # A bound that is very near can block every one of the halvings.
        room = jnp.where(newton > 0, high - move, low - move) / newton
        to_bound = jnp.where(room > 0, 1.001 * room, 1).min().clip(max=1)
        shares = jnp.append(0.5 ** jnp.arange(_HALVINGS, dtype=float), jnp.stack([to_bound, 0]))
        trials = jax.vmap(lambda share: jnp.clip(move + share * newton, low, high))(shares)
        gains = jax.vmap(lambda new: _product(new - move, slope + curved(new - move) / 2))(trials)
        return jnp.where(jnp.isfinite(gains).all(), trials[jnp.argmin(gains)], move)

    return jax.lax.fori_loop(0, _ROUNDS, improve, start)


def steer(
    inner_state: PyTree, gradient: PyTree, params: PyTree, below: Array, above: Array
) -> tuple[PyTree, PyTree, "optax.ScaleByLBFGSState"]:
    """What to give the optimiser, so that its move lies between `below` and `above`.

    These are its updates, and a state in which L-BFGS hands them on unchanged. The last result is
    the true state of L-BFGS afterwards.
    """
    import optax

    memory = memory_of(inner_state)
    assert memory is not None
    size = len(jnp.asarray(memory.weights_memory))
    _, memory = optax.scale_by_lbfgs(size).update(gradient, memory, params)
    assert isinstance(memory, optax.ScaleByLBFGSState)
    ascent = from_row(-_best_move(memory, as_row(gradient), below, above), gradient)
    blank = jax.tree.map(jnp.zeros_like, memory)
    blank = blank._replace(count=memory.count, params=params, updates=ascent)
    return ascent, with_memory(inner_state, blank), memory
