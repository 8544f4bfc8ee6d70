"""JAX's loops and branches, which are Python's own while `xp` is NumPy. See `arrays.py`."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsurr._backend.arrays import in_numpy

T = TypeVar("T")


def _rows(tree: Any) -> Iterator[Any]:
    """The tree of arrays, cut along their first axis."""
    if isinstance(tree, np.ndarray):
        return iter(tree)
    leaves, structure = jax.tree.flatten(tree)
    return (structure.unflatten(row) for row in zip(*leaves, strict=True))


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *rows: np.array(rows), *trees)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`jax.lax.cond`."""
    if not in_numpy():
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def select(condition: Any, if_true: T, if_false: T) -> T:
    """One of two trees of arrays."""
    if not in_numpy():
        return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), if_true, if_false)
    return if_true if condition else if_false


def while_loop(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`jax.lax.while_loop`."""
    if not in_numpy():
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def fori_loop(start: Any, stop: Any, step: Callable[[Any, T], T], state: T) -> T:
    """`jax.lax.fori_loop`."""
    if not in_numpy():
        return jax.lax.fori_loop(start, stop, step, state)
    for number in range(start, stop):
        state = step(number, state)
    return state


def scan(
    step: Callable[[T, Any], tuple[T, Any]], state: T, items: Any = None, length: int | None = None
) -> tuple[T, Any]:
    """`jax.lax.scan`."""
    if not in_numpy():
        return jax.lax.scan(step, state, items, length)
    results = []
    for item in _rows(items) if length is None else [None] * length:
        state, result = step(state, item)
        results.append(result)
    return state, _stacked(results)


def each(function: Callable[[Any], T], items: Any) -> T:
    """`jax.lax.map`."""
    if not in_numpy():
        return jax.lax.map(function, items)
    return _stacked([function(item) for item in _rows(items)])


def vmap(
    function: Callable[..., T], axes: tuple[int | None, ...] | None = None
) -> Callable[..., T]:
    """`jax.vmap`, with an axis or `None` for each argument. By default all have axis 0."""
    if not in_numpy():
        return jax.vmap(function, axes or 0)

    def mapped(*args: Any) -> T:
        varying = {}
        for place, axis in enumerate(axes or [0] * len(args)):
            if axis is not None:
                varying[place] = jax.tree.map(lambda a, k=axis: np.moveaxis(a, k, 0), args[place])
        return each(lambda own: function(*(own.get(k, a) for k, a in enumerate(args))), varying)

    return mapped


def checkpoint(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.checkpoint`."""
    return function if in_numpy() else jax.checkpoint(function)
