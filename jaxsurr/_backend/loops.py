"""JAX's loops and branches, which are Python's own while `xp` is NumPy. See `arrays.py`."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsurr._backend.arrays import in_numpy, xp

T = TypeVar("T")
Item = TypeVar("Item")
Result = TypeVar("Result")


def _rows(tree: T) -> Iterator[T]:
    """The tree of arrays, cut along their first axis."""
    if isinstance(tree, np.ndarray):
        return iter(tree)
    leaves, structure = jax.tree.flatten(tree)
    return (structure.unflatten(row) for row in zip(*leaves, strict=True))


def _stacked(trees: list[T]) -> T:
    return jax.tree.map(lambda *rows: xp.array(rows), *trees)


def cond(condition: ArrayLike, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`jax.lax.cond`."""
    if not in_numpy():
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """One of two trees of arrays."""
    if not in_numpy():
        return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), if_true, if_false)
    return if_true if condition else if_false


def while_loop(going: Callable[[T], ArrayLike], step: Callable[[T], T], state: T) -> T:
    """`jax.lax.while_loop`."""
    if not in_numpy():
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def fori_loop(start: int | Array, stop: int | Array, step: Callable[..., T], state: T) -> T:
    """`jax.lax.fori_loop`."""
    if not in_numpy():
        return jax.lax.fori_loop(start, stop, step, state)
    for number in range(start, stop):
        state = step(number, state)
    return state


def scan(
    step: Callable[[T, Item], tuple[T, Result]],
    state: T,
    items: Item = None,
    length: int | None = None,
) -> tuple[T, Result]:
    """`jax.lax.scan`."""
    if not in_numpy():
        return jax.lax.scan(step, state, items, length)
    results = []
    for item in _rows(items) if length is None else [items] * length:
        state, result = step(state, item)
        results.append(result)
    return state, _stacked(results)


def each(function: Callable[[Item], T], items: Item) -> T:
    """`jax.lax.map`."""
    if in_numpy() or len(jax.tree.leaves(items)[0]) == 1:  # a loop of one costs time to compile
        return _stacked([function(item) for item in _rows(items)])
    return jax.lax.map(function, items)


def vmap(
    function: Callable[..., T], axes: tuple[int | None, ...] | None = None
) -> Callable[..., T]:
    """`jax.vmap`, with an axis or `None` for each argument. By default all have axis 0."""
    if not in_numpy():
        return jax.vmap(function, axes or 0)

    def mapped(*args: object) -> T:
        varying = {}
        for place, axis in enumerate(axes or [0] * len(args)):
            if axis is not None:
                varying[place] = jax.tree.map(lambda a, k=axis: np.moveaxis(a, k, 0), args[place])
        return each(lambda own: function(*(own.get(k, a) for k, a in enumerate(args))), varying)

    return mapped


def checkpoint(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.checkpoint`."""
    return function if in_numpy() else jax.checkpoint(function)


def map_rows(function: Callable[[Array], Array], x: Array, size: int) -> Array:
    """`function(x)`, on `size` rows at a time. Blocks of one size share what is compiled."""
    if len(x) <= size:
        return function(x)
    if in_numpy():
        return xp.concatenate([function(x[k : k + size]) for k in range(0, len(x), size)])
    blocks = xp.pad(x, ((0, -len(x) % size), (0, 0)), mode="edge").reshape(-1, size, x.shape[1])
    found = each(function, blocks)
    return found.reshape(-1, *found.shape[2:])[: len(x)]
