"""Cross-partials by automatic differentiation: the truth that estimates are judged against."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsurr._core.subsets import check_subset
from jaxsurr._derivatives.point import Unravel, flatten
from jaxsurr._evaluation.chunks import chunk_size, map_chunks
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.fused import call, value_and_jacobian


def _along(
    function: Callable[[Array], Array], index: Array, reverse: bool
) -> Callable[[Array], Array]:
    """The partial derivative of `function` in one input."""

    def derivative(x: Array) -> Array:
        if reverse:
            return jax.jacrev(function)(x)[..., index]
        return jax.jvp(function, (x,), (jax.nn.one_hot(index, x.size, dtype=x.dtype),))[1]

    return derivative


def exact_partials(
    function: Callable[[Array], Array], x: Float[Array, " d"], subsets: Sequence[tuple[int, ...]]
) -> Float[Array, "*output subsets"]:
    """The cross-partials of `function` at `x`, with one trace for each run of equal sizes."""
    reverse = "custom_vjp" in str(jax.make_jaxpr(function)(x))  # which has no forward mode

    def one(members: Array) -> Array:
        derivative = function
        for index in members:
            derivative = _along(derivative, index, reverse)
        return derivative(x)

    parts = []
    for size, group in itertools.groupby(subsets, len):
        members = np.array(list(group))
        if size == 1 and len(members) > 1:
            parts.append(value_and_jacobian(function, x)[1][..., members[:, 0]])
        else:
            found = map_chunks(one, jnp.asarray(members), chunk_size(x.size * 2**size))
            parts.append(jnp.moveaxis(found, 0, -1))
    return jnp.concatenate(parts, axis=-1)


def _exact(f: Model, x: Array, unravel: Unravel, subset: tuple[int, ...], args: tuple) -> Array:
    return exact_partials(lambda row: call(f, unravel(row), args), jnp.asarray(x), [subset])[..., 0]


def exact_cross_partial(
    f: Model, x: PyTree, subset: Sequence[int], *, args: tuple[Any, ...] = ()
) -> Float[Array, "*output"]:
    """A cross-partial derivative by nested automatic differentiation.

    Its cost doubles with each input in the subset.

    Args:
        f: A JAX function `f(x, *args)` that returns a number or an array.
        x: The point. The inputs of a pytree are numbered in the order of its leaves.
        subset: The distinct inputs to differentiate in, counted from 0.
        args: Further arguments of `f`.

    Examples:
        >>> import jaxsurr as js
        >>> print(js.exact_cross_partial(lambda x: x[0] * x[1] ** 2, [1.0, 3.0], (0, 1)))
        6.0
    """
    row, unravel = flatten(x)
    function = evaluator(f).jax_function()
    return evaluator(function).run(
        _exact, row, unravel, check_subset(subset, row.size), tuple(args)
    )
