"""The paper's estimator of a cross-partial (Lamboni 2024, section 3.3), for both engines.

For a subset `u`, it replaces the expectation in equation (2) of Theorem 1 by a mean over `N`
directions `V`:

    (1 / N) sum_i  [sum_l C_l f(x + beta_l h V_i)]  prod_{k in u} V_ik / (h_k sigma**2)

`weight_tables` gives the nodes `beta` and weights `C`, `stencil_sum` the bracket, `subset_product`
the product, and `direction_sum` the outer sum. Directions that move one subset at a time are not
in the paper; for them `inclusion_exclusion` takes the place of the product and the outer sum.
"""

import functools
import itertools
import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._backend.arrays import constant, xp
from jaxsurr._core.subsets import subsets_of_size
from jaxsurr._designs.stencils import Stencil


def weight_tables(stencil: Stencil, orders: tuple[int, ...]) -> dict[int, dict[Fraction, Fraction]]:
    """For each order, the weight `C` of each node `beta`. All the orders share their nodes."""
    shared = max(orders) if len(orders) > 1 else None
    return {k: dict(zip(*stencil.solve(k, shared=shared), strict=True)) for k in orders}


def stencil_sum(weights: Float[np.ndarray, "*stencils nodes"], values: Array, axis: int) -> Array:
    """The sum over the nodes in equation (2), which lie along `axis` of the model's values.

    The result has the other axes of `values`, then those of `weights`.
    """
    table = constant(weights).astype(values.dtype)
    return xp.tensordot(values, table, (axis, weights.ndim - 1), precision="highest")


def subset_product(
    values: Float[Array, "d ..."], subsets: Int[np.ndarray, "subsets size"]
) -> Float[Array, "subsets ..."]:
    """The product of `values` over each subset. `subsets` are all those of one size.

    With `values = V / (h sigma**2)` it is the factor of equation (2) that selects one derivative.
    """
    if subsets.shape[1] == 1:
        return values
    return functools.reduce(jnp.multiply, (values[members] for members in subsets.T))


def direction_sum(
    stencil_sums: Float[Array, "*subsets directions m"],
    selectors: Float[Array, "subsets directions *m"],
) -> Float[Array, "subsets m"]:
    """The sum over the directions in the estimator of section 3.3, not yet divided by `N`.

    `selectors` come from `subset_product`. The last axis is either `m` outputs at one point, which
    share their selectors, or `m` points, each with its own.
    """
    if selectors.ndim == 2:
        return jnp.matmul(stencil_sums.T, selectors.T, precision="highest").T
    return (stencil_sums * selectors).sum(axis=1)


def inclusion_exclusion(changes: Array, d: int, size: int, axis: int, signed: bool = True) -> Array:
    """The mixed difference of each subset of one size: the alternating sum over its parts.

    Along `axis`, `changes` has the change in the model when just the inputs of a subset move, for
    every subset in the order of `list_subsets`. Without `signed` the parts are simply added, which
    is how their errors combine at worst.
    """
    before = (slice(None),) * axis
    if size == 1:
        return changes[(*before, slice(d))]
    positions, signs = _parts(d, size)
    parts = changes[(*before, positions)]
    if signed:
        shape = [1] * parts.ndim
        shape[axis + 1] = len(signs)
        parts = parts * signs.reshape(shape).astype(parts.dtype)
    return parts.sum(axis=axis + 1)


@functools.lru_cache(maxsize=16)
def _parts(d: int, size: int) -> tuple[Int[np.ndarray, "subsets parts"], np.ndarray]:
    """The position of each non-empty part of each subset of this size, and the parts' signs."""
    parts = [c for k in range(1, size + 1) for c in itertools.combinations(range(size), k)]
    positions = np.stack([_position(d, subsets_of_size(d, size)[:, c]) for c in parts], axis=1)
    return positions.astype(np.int32), np.array([(-1.0) ** (size - len(c)) for c in parts])


def _position(d: int, subsets: np.ndarray) -> np.ndarray:
    """Where subsets of one size stand in `list_subsets`, by counting those that come after."""
    size = subsets.shape[1]
    position = np.full(len(subsets), sum(math.comb(d, k) for k in range(1, size + 1)) - 1)
    for place in range(size):
        later = np.array([math.comb(d - 1 - j, size - place) for j in range(d)])
        position = position - later[subsets[:, place]]
    return position
