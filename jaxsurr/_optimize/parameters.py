"""An optimiser's parameters as optax needs them: updates have their structure and their types."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsurr._core.checks import is_whole
from jaxsurr._derivatives.point import flatten, is_module, join_complex, split_complex
from jaxsurr._designs.scheme import is_numbers


def _is_none(leaf: PyTree) -> bool:
    return leaf is None


def is_empty(params: PyTree) -> bool:
    """Whether there is nothing to optimise, as in a group of `optax.partition` with no member."""
    return all(eqx.is_array(leaf) and leaf.size == 0 for leaf in jax.tree.leaves(params))


def as_row(tree: PyTree) -> Array:
    """The real numbers of parameters, or of a gradient."""
    return jnp.asarray(flatten(split_complex(tree))[0])


def from_row(row: Array, params: PyTree) -> PyTree:
    """The inverse of `as_row`, for a gradient at `params`."""
    return like(params, join_complex(flatten(split_complex(params))[1].split(row, cast=True)))


def like(params: PyTree, tree: PyTree) -> PyTree:
    """`tree` in the structure of `params`: a list or tuple of numbers is one vector to a model."""
    if not is_numbers(params):
        return tree
    entries = []
    for param, entry in zip(params, tree, strict=True):
        if eqx.is_inexact_array(param):
            entry = entry.astype(param.dtype)
        entries.append(entry)
    return type(params)(entries)


def in_types_of(params: PyTree, gradient: PyTree) -> PyTree:
    """A black box's gradient, which is wide, narrowed where the parameters are narrow."""
    return flatten(params)[1].split(flatten(gradient)[0], cast=True)


def varying(params: PyTree) -> PyTree:
    """The leaves that are optimised, as arrays, with `None` in place of the others."""
    if is_empty(params):
        return params
    row, unravel = flatten(split_complex(params))
    return like(params, join_complex(unravel.split(row, cast=True)))


def with_fixed_leaves(moved: PyTree, params: PyTree) -> PyTree:
    """Whole parameters, from new values of their `varying` leaves."""
    return jax.tree.map(
        lambda new, old: old if new is None else new, moved, params, is_leaf=_is_none
    )


def add_given(gradient: PyTree, given: PyTree) -> PyTree:
    """Add the caller's own updates to the gradient. Either may have `None` at any leaf."""

    def add(estimated: PyTree, known: PyTree) -> PyTree:
        if estimated is None or known is None:
            return estimated
        return jnp.add(estimated, known)

    if given is None:
        return gradient
    return jax.tree.map(add, gradient, given, is_leaf=_is_none)


def with_integer_zeros(updates: PyTree, params: PyTree) -> PyTree:
    """Put 0 at integer leaves, where `optax.apply_updates` takes no `None`.

    Modules keep their `None`, as they do in `equinox.filter_grad`.
    """

    def fill(update: PyTree, param: PyTree) -> PyTree:
        if update is not None:
            return update
        if isinstance(param, jax.Array) and jnp.issubdtype(param.dtype, jnp.integer):
            return jnp.zeros_like(param)
        if isinstance(param, np.ndarray) and np.issubdtype(param.dtype, np.integer):
            return np.zeros_like(param)
        if is_whole(param):
            return 0
        return None

    return jax.tree.map(fill, updates, params, is_leaf=lambda node: node is None or is_module(node))
