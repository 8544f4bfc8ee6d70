"""Evaluating a trained emulator, in blocks of points that stay in the cache."""

import jax
from jaxtyping import Array, Bool, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import in_numpy, xp
from jaxsurr._emulators.moments import map_rows
from jaxsurr._emulators.spectral.basis import variables
from jaxsurr._emulators.spectral.expansion import Expansion
from jaxsurr._emulators.spectral.training import Training
from jaxsurr._evaluation.chunks import chunk_size
from jaxsurr._inputs.joint import JointLaw


def full_fits(training: Training) -> Expansion:
    """The expansions fitted to all the runs, one for each group of outputs."""
    return jax.tree.map(lambda a: a[0], training.fits)


def _component(fit: Expansion, t: Float[Array, "d n"], subset: Bool[Array, " d"]) -> Array:
    """One ANOVA component: the terms of exactly these inputs, and their part of the product."""
    columns, effects = fit.pieces(fit.basis(t))
    own = xp.all(fit.term_inputs == subset[None], axis=1, keepdims=True)
    later = subset & (xp.cumsum(subset) > 1)
    factors = xp.where(subset[:, None], effects, 1) * xp.where(later, fit.coupling, 1)[:, None]
    joint = xp.where(later.any(), xp.prod(factors, axis=0, keepdims=True), 0)
    return xp.where(own, fit.coefficients, 0).T @ columns + joint


def _predict_in_numpy(
    inputs: JointLaw, fits: Expansion, x: Float[Array, "n all"]
) -> Float[Array, "n outputs"]:
    """Each group of outputs by itself, which lets it skip what it does not use."""
    options = variables(inputs, x, fits.basis.family)

    def one_group(fit: Expansion) -> Array:
        fit = fit.trimmed()
        size = chunk_size(4 * (fit.basis.mix[:, :, 0].size + len(fit.terms)))
        return map_rows(lambda t: fit(t.T.copy()).T, fit.basis.own_variable(options).T, size)

    return loops.each(one_group, fits).swapaxes(0, 1).reshape(len(x), -1)


def predict(
    inputs: JointLaw,
    training: Training,
    number: Array | int,
    x: Float[Array, "n all"],
    subset: Bool[Array, " all"] | None,
) -> Float[Array, "n outputs"]:
    """The standardised outputs by fit `number`, or their component that `subset` marks."""
    fits, outputs = jax.tree.map(lambda a: a[number], training.fits), len(training.scale)

    if in_numpy() and subset is None:
        return _predict_in_numpy(inputs, fits, x)

    def block(x: Array) -> Array:
        options = variables(inputs, x, fits.basis.family)
        if subset is None:
            values = loops.vmap(lambda fit: fit(fit.basis.own_variable(options)))(fits)
            return values.reshape(outputs, -1).T
        free = inputs.narrow(subset)
        values = loops.vmap(lambda fit: _component(fit, fit.basis.own_variable(options), free))(
            fits
        )
        has_fixed = free.sum() < subset.sum()
        return values.reshape(outputs, -1).T * ~has_fixed

    groups, d, degree, _ = fits.basis.mix.shape
    size = chunk_size(
        groups * (4 * d if fits.is_additive else 2 * d * degree + fits.terms.shape[1])
    )
    if len(x) == 0:
        return xp.zeros((0, outputs), x.dtype)
    return map_rows(block, x, size)
