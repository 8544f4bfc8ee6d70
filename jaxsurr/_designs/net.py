"""Sobol' points with exactly one point in each of `n` equal slices of every input."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxsurr._designs.sobol import sobol_bits, to_unit


def _flat(rank: Int[Array, "d n"], width: int) -> UInt32[Array, "d n"]:
    return rank.astype(jnp.uint32) + width * jnp.arange(len(rank), dtype=jnp.uint32)[:, None]


def to_rank_order(values: Array, rank: Int[Array, "d n"], width: int | None = None) -> Array:
    """Move each value to the place in its row that `rank` names; other places hold 0."""
    d, width = len(rank), width or rank.shape[1]
    places = jnp.zeros(d * width, values.dtype).at[_flat(rank, width).ravel()]
    return places.set(values.ravel(), unique_indices=True, mode="promise_in_bounds").reshape(d, -1)


def to_point_order(values: Array, rank: Int[Array, "d n"]) -> Array:
    """The inverse of `to_rank_order`."""
    return values.ravel().at[_flat(rank, values.shape[1])].get(mode="promise_in_bounds")


def running_sum(values: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """Cumulative sums along each row, as small matrix products, which beat XLA's own on a CPU."""
    d, n = values.shape
    width = 8  # the work grows with it, and the depth of the recursion without
    if n <= 256:
        return jnp.matmul(values, np.tri(n, dtype=values.dtype).T, precision="highest")
    padded = jnp.pad(values, ((0, 0), (0, -n % width)))
    within = running_sum(padded.reshape(-1, width)).reshape(d, -1, width)
    before = running_sum(within[:, :, -1]) - within[:, :, -1]
    return (within + before[:, :, None]).reshape(d, -1)[:, :n]


def latin_net(
    scramble: UInt32[Array, "6 d"], n: int
) -> tuple[Float[Array, "d n"], Int[Array, "d n"], Bool[Array, "d n"]]:
    """Points of the unit cube, each coordinate's rank, and a fair coin for each coordinate.

    The first 2^m Sobol' points fall in different slices of width 2^-m, so ranks need no sort.
    For any other `n`, the occupied slices are widened until they fill the range.
    """
    bits, digits = sobol_bits(scramble, n), (n - 1).bit_length()
    rank = (bits >> (32 - digits)).astype(jnp.int32)
    if n < 2**digits:
        occupied = to_rank_order(jnp.ones(rank.shape, float), rank, 2**digits)
        rank = to_point_order(running_sum(occupied), rank).astype(jnp.int32) - 1
    u = (rank.astype(float) + to_unit(bits << digits)) * (1 / n)
    return jnp.minimum(u, 1 - jnp.finfo(u.dtype).epsneg), rank, (bits & 1) == 1
