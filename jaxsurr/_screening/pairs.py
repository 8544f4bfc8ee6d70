"""Estimators that pair points explicitly: interaction indices, and the paper's direct method."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurr._core.subsets import subset_tables
from jaxsurr._derivatives.at_sample.field import subset_products
from jaxsurr._evaluation.chunks import chunk_size, map_chunks
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._screening.sums import DerivativeSample, PartialVariances, VarianceEstimates


def _kernel(u: Array, v: Array) -> Array:
    """The kernel `min(u, v) - u v` of equation (12), free of cancellation."""
    return jnp.minimum(u, v) * (1 - jnp.maximum(u, v))


def _in_unit_cube(
    sample: DerivativeSample, derivatives: Array, inputs: JointLaw, order: int
) -> tuple[Array, Array]:
    """The points, and the derivatives with respect to their coordinates, after `u = F(x)`."""
    density = inputs.pdf(sample.x.T).T
    stretch = jnp.where(density > 0, 1 / jnp.where(density > 0, density, 1), 0)
    scaled = derivatives * subset_products(stretch, order)
    return inputs.cdf(sample.x.T).T, sample.weigh(scaled)


def interactions(
    sample: DerivativeSample, inputs: JointLaw, order: int, uncorrected: bool
) -> tuple[Array, ...]:
    """Equation (12) for each interaction: its variance, each point's influence, and the bias.

    This is the mean over all pairs of points. The paper leaves out a point's pairing with itself,
    which biases it on Sobol' points; here the nearest neighbour stands in for the second copy.
    """
    d, n = sample.x.shape
    u, scaled = _in_unit_cube(sample, sample.derivatives, inputs, order)
    itself = jnp.eye(n, dtype=bool)

    def one(item: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        subset, slopes = item
        left, right = u[subset][:, :, None], u[subset][:, None, :]
        kernel = functools.reduce(jnp.multiply, map(_kernel, left, right))
        others = slopes * (jnp.where(itself, 0, kernel) * slopes[None]).sum(1) / n
        own = slopes**2 * _kernel(u[subset], u[subset]).prod(0) / n
        if uncorrected:
            return others.sum() / (n - 1), 2 * others, own.mean()
        distance = functools.reduce(
            jnp.add, ((a - b) ** 2 for a, b in zip(left, right, strict=True))
        )
        nearest = jnp.where(itself, jnp.inf, distance).argmin(1)
        near = slopes * slopes[nearest] * _kernel(u[subset], u[subset][:, nearest]).prod(0) / n
        return (others + near).mean(), 2 * (others + near), jnp.abs((own - near).mean())

    parts, start = [], d
    for table in subset_tables(d, order)[1:]:
        items = jnp.asarray(table), scaled[start : start + len(table)]
        parts.append(map_chunks(jax.checkpoint(one), items, chunk_size(n * n)))
        start += len(table)
    return tuple(map(jnp.concatenate, zip(*parts, strict=True)))


def direct(
    sample: DerivativeSample,
    partner: DerivativeSample,
    inputs: JointLaw,
    squares: Float[Array, "subsets n"],
    order: int,
    uncorrected: bool,
) -> VarianceEstimates:
    """The direct estimators of Proposition 1: each point has one independent partner.

    The effects are equation (16), and the bounds, the means of `squares`, are equation (17).
    """
    derivatives = sample.derivatives
    if uncorrected:
        derivatives = sample.factors[0]
    u, first = _in_unit_cube(sample, derivatives, inputs, order)
    v, second = _in_unit_cube(partner._replace(mass=None), partner.derivatives, inputs, order)
    terms = first * second * subset_products(_kernel(u, v), order)
    middle = sample.mean(sample.y + partner.y) / 2
    spread = ((sample.y - middle) ** 2 + (partner.y - middle) ** 2)[None] / 2
    sums = PartialVariances(terms.mean(-1), sample.mean(squares), sample.mean(spread))
    return VarianceEstimates(
        sums, PartialVariances(terms, squares, spread), jnp.zeros_like(sums.effect)
    )
