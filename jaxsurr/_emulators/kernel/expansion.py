"""The Db-ANOVA sum of equations (1) and (11), and its value at new points.

The paper's kernel `(G(X) - 1[X >= x]) / g(X)` is a step in `x`, at the training point `X`. Here
each point owns one of `n` equally likely slices of each input, and the step becomes a ramp over
that slice. The emulator is then continuous and has a gradient, and its first order is a table.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._core.subsets import subset_tables
from jaxsurr._derivatives.at_sample.integral import integrate, slice_edges
from jaxsurr._designs.net import to_point_order
from jaxsurr._evaluation.chunks import chunk_size, map_chunks, map_columns
from jaxsurr._inputs.joint import JointLaw


class DbAnovaTerms(NamedTuple):
    """The arrays of a kernel emulator, for the varying inputs.

    Failed points have no `mass`, and zeros for their values and derivatives.
    """

    x: Float[Array, "d n"]
    rank: Int[Array, "d n"]
    mass: Float[Array, " n"]
    y: Float[Array, "outputs n"]
    derivatives: Float[Array, "outputs subsets n"]
    slopes: Float[Array, "outputs d n"]
    intercepts: Float[Array, "outputs d n"]
    middle: Float[Array, "d 1"]


def expand(
    sampling: JointLaw, x: Array, rank: Array, mass: Array, y: Array, derivatives: Array
) -> DbAnovaTerms:
    """Tabulate the main effects, each with mean 0 over the training points."""
    d, n = x.shape
    edges = slice_edges(sampling, n)

    def one(gradient: Array) -> tuple[Array, Array, Array]:
        lines = integrate(gradient, rank, edges, mass)
        values = to_point_order(lines.intercepts, rank) + gradient * (x - lines.middle)
        return lines.slopes, lines.intercepts - (values * mass[None]).mean(1)[:, None], lines.middle

    slopes, intercepts, middle = jax.vmap(one, out_axes=(0, 0, None))(derivatives[:, :d])
    return DbAnovaTerms(x, rank, mass, y, derivatives, slopes, intercepts, middle)


def _main_effects(
    expansion: DbAnovaTerms, sampling: JointLaw, x: Float[Array, "d m"], chosen: Array | None
) -> Float[Array, "outputs m"]:
    """The terms of equation (11) in one input, looked up in their tables."""
    n = expansion.x.shape[1]
    cell = jnp.clip((sampling.cdf(x.T).T * n).astype(jnp.int32), 0, n - 1)

    def one(slopes: Array, intercepts: Array) -> Array:
        lines = to_point_order(intercepts, cell) + to_point_order(slopes, cell) * (
            x - expansion.middle
        )
        if chosen is not None:
            lines = jnp.where(chosen[: len(x), None], lines, 0)
        return lines.sum(0)

    if len(expansion.y) == 1:  # the same as below, in faster code
        return one(expansion.slopes[0], expansion.intercepts[0])[None]
    return jax.vmap(one)(expansion.slopes, expansion.intercepts)


def _interactions(
    expansion: DbAnovaTerms,
    sampling: JointLaw,
    order: int,
    x: Float[Array, "d m"],
    chosen: Array | None,
) -> Float[Array, "outputs m"]:
    """The terms of equation (11) in two to `order` inputs, as means over the training points."""
    (d, n), at, rank = expansion.x.shape, expansion.x, expansion.rank
    edges = slice_edges(sampling, n)
    # Each ramp's ends, measured from its own point, and its mean over the training points.
    low = to_point_order(edges, jnp.maximum(rank - 1, 0)) - at
    high = to_point_order(edges, jnp.minimum(rank, n - 2)) - at
    below = rank.astype(float)
    centre = (below * low + (n - 1 - below) * high) / n
    low, high = jnp.where(rank == 0, -jnp.inf, low), jnp.where(rank == n - 1, jnp.inf, high)
    weights = expansion.derivatives * expansion.mass[None, None] / n
    if chosen is not None:
        weights = jnp.where(chosen[None, :, None], weights, 0)

    def one(point: Array) -> Array:
        kernel = n * (jnp.clip(point[:, None] - at, low, high) - centre)
        tables = subset_tables(d, order)[1:]
        products = [functools.reduce(jnp.multiply, (kernel[j] for j in t.T)) for t in tables]
        return jnp.einsum(
            "tsn,sn->t", weights[:, d:], jnp.concatenate(products), precision="highest"
        )

    return map_chunks(one, x.T, chunk_size(weights[0].size)).T


def predict(
    expansion: DbAnovaTerms,
    sampling: JointLaw,
    x: Float[Array, "d m"],
    chosen: Bool[Array, " subsets"] | None = None,
) -> Float[Array, "outputs m"]:
    """Equation (11) of Corollary 5 without the mean, cut off at the emulator's order.

    `chosen` selects components, and may stop after any order.
    """
    if chosen is not None:
        expansion = expansion._replace(derivatives=expansion.derivatives[:, : len(chosen)])
    d, count, order = len(x), expansion.derivatives.shape[1], 1
    while (count := count - math.comb(d, order)) > 0:
        order += 1
    chunk = chunk_size(d * len(expansion.y))
    total = map_columns(lambda part: _main_effects(expansion, sampling, part, chosen), x, chunk)
    if order == 1:
        return total
    return total + _interactions(expansion, sampling, order, x, chosen)
