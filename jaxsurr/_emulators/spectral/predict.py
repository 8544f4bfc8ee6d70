"""Evaluating a trained emulator, in blocks of points that stay in the cache."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurr._emulators.spectral.basis import variables
from jaxsurr._emulators.spectral.expansion import Expansion
from jaxsurr._emulators.spectral.training import Training
from jaxsurr._evaluation.chunks import chunk_size
from jaxsurr._inputs.inputs import Inputs


def full_fits(training: Training) -> Expansion:
    """The expansions fitted to all the runs, one for each group of outputs."""
    return jax.tree.map(lambda a: a[0], training.fits)


def _component(fit: Expansion, t: Float[Array, "d n"], subset: Bool[Array, " d"]) -> Array:
    """One ANOVA component: the terms of exactly these inputs, and their part of the product."""
    columns, effects = fit.pieces(fit.basis(t))
    own = jnp.all(fit.term_inputs == subset[None], axis=1, keepdims=True)
    later = subset & (jnp.cumsum(subset) > 1)
    factors = jnp.where(subset[:, None], effects, 1) * jnp.where(later, fit.coupling, 1)[:, None]
    joint = jnp.where(later.any(), jnp.prod(factors, axis=0, keepdims=True), 0)
    return jnp.where(own, fit.coefficients, 0).T @ columns + joint


def predict(
    inputs: Inputs,
    training: Training,
    number: Array | int,
    x: Float[Array, "n all"],
    subset: Bool[Array, " all"] | None,
) -> Float[Array, "n outputs"]:
    """The standardised outputs by fit `number`, or their component that `subset` marks."""
    fits, outputs = jax.tree.map(lambda a: a[number], training.fits), len(training.scale)

    def block(x: Array) -> Array:
        options = variables(inputs, x, fits.basis.family)
        if subset is None:
            values = jax.vmap(lambda fit: fit(fit.basis.own_variable(options)))(fits)
            return values.reshape(outputs, -1).T
        free = inputs._narrow(subset)
        values = jax.vmap(lambda fit: _component(fit, fit.basis.own_variable(options), free))(fits)
        has_fixed = free.sum() < subset.sum()
        return values.reshape(outputs, -1).T * ~has_fixed

    groups, d, degree, _ = fits.basis.mix.shape
    size = chunk_size(
        groups * (4 * d if fits.is_additive else 2 * d * degree + fits.terms.shape[1])
    )
    if len(x) == 0:
        return jnp.zeros((0, outputs), x.dtype)
    if len(x) <= size:
        return block(x)
    blocks = jnp.pad(x, ((0, -len(x) % size), (0, 0)), mode="edge").reshape(-1, size, inputs.dim)
    return jax.lax.map(block, blocks).reshape(-1, outputs)[: len(x)]
