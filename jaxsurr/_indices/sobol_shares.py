"""Shares of a model's variance, from its emulator `g` and cross-fitted residuals `r`.

For the part `g_S` of the emulator in any set of ANOVA components, the model's variance in that set
is `Var g_S + 2 E[g_S r] + Var r_S`. The first term is exact, the second is a mean over held-out
runs, and the third lies between 0 and `Var r`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._emulators.spectral import knobs as KN
from jaxsurr._emulators.spectral.basis import gauss_legendre
from jaxsurr._emulators.spectral.expansion import Expansion, interactions
from jaxsurr._evaluation.chunks import chunk_size, map_chunks

_Z = 1.959964


class Ledger(NamedTuple):
    """`Var g_S + 2 E[g_S r]` for every subset, as amounts on terms plus a sum of product parts."""

    members: Float[Array, "entries d"]
    amounts: Float[Array, "entries q"]
    weights: Float[Array, " parts"]
    couplings: Float[Array, " parts"]
    effects: Float[Array, "d parts"]
    # The fit to all the runs, at those runs:
    full: Expansion
    columns: Float[Array, "terms n"]
    main_effects: Float[Array, "d n"]
    residuals: Float[Array, "q n"]
    count: Float[Array, ""]

    @property
    def explained(self) -> Float[Array, " q"]:
        return self.amounts.sum(axis=0) + interactions(self.effects, self.couplings) @ self.weights

    @property
    def unexplained(self) -> Float[Array, " q"]:
        return jnp.sum(self.residuals**2, axis=1) / self.count

    @property
    def variance(self) -> Float[Array, " q"]:
        variance = self.explained + self.unexplained
        return jnp.where(variance > 0, variance, 1)


def open_ledger(
    fits: Expansion,
    variables: Float[Array, "4 d n"],
    residuals: Float[Array, "q n"],
    folds: Int[Array, " n"],
) -> Ledger:
    """Combine the fit to all the runs with the fits of the folds.

    The error of the coefficients inflates the first's variance, and lowers the corrected variance
    of the others by about as much. So each side gets half the weight.
    """
    number = len(fits.coupling)
    held_out = (folds[None] == jnp.arange(number)[:, None]) & (folds[None] > 0)
    held_out = held_out.astype(residuals.dtype)
    count = held_out.sum()
    shares = (KN.lam * held_out.sum(axis=1) / count).at[0].set(1 - KN.lam)
    pulls = KN.lam * 2 * residuals / count

    def entries(fit: Expansion, share: Array, rows: Array) -> tuple[Array, ...]:
        columns, effects = fit.pieces(fit.basis.pick(variables))
        correction = fit.coefficients * (columns @ (pulls * rows[None]).T)
        amounts = share * fit.term_variances + jnp.where(fit.terms[:, :1] > 0, correction, 0)
        return fit.members, amounts, fit.input_variances, columns, effects

    members, amounts, variances, columns, effects = jax.vmap(entries)(fits, shares, held_out)
    return Ledger(
        members.reshape(-1, members.shape[-1]).astype(residuals.dtype),
        amounts.reshape(-1, len(residuals)),
        jnp.concatenate([shares, pulls[0]]),
        jnp.concatenate([fits.coupling**2, fits.coupling @ held_out]),
        jnp.concatenate([variances.T, jnp.sum(effects * held_out[:, None], axis=0)], axis=1),
        jax.tree.map(lambda a: a[0], fits),
        columns[0],
        effects[0],
        residuals,
        count,
    )


def _select(members: Array, group: Float[Array, " d"]) -> Float[Array, "2 terms"]:
    """Which terms lie within the group, and which touch it."""
    inside = members @ group
    return jnp.stack([(inside > 0) & (inside == members.sum(axis=1)), inside > 0]).astype(float)


def _split(effects: Array, coupling: Array, group: Float[Array, " d"]) -> Float[Array, "2 n"]:
    """The interactions of a product part that lie within the group, and that touch it."""
    masks = jnp.stack([group, 1 - group, jnp.ones_like(group)], axis=1)
    inside, outside, whole = interactions(masks[:, :, None] * effects[:, None], coupling[None])
    return jnp.stack([inside, whole - outside])


def _likely_shares(ledger: Ledger, group: Float[Array, " d"]) -> Float[Array, "2 q"]:
    """A guess at the share of the residual that lies within the group, and that touches it.

    What the fit missed resembles the smallest terms that it found, but involves more inputs. Main
    effects are the easiest to find, so little of them is left.
    """
    full = ledger.full
    selected = _select(full.members.astype(float), group)
    sizes = jnp.where(full.terms[:, :1] > 0, full.coefficients**2, 0)
    tiny = jnp.finfo(sizes.dtype).eps ** 2
    marginal = sizes / (sizes + 0.05 * ledger.unexplained[None] + tiny)
    within = (
        KN.mainshare
        * selected[0]
        @ (sizes / (sizes + 2 * ledger.unexplained[None] / ledger.count + tiny))
        / ledger.count
    )
    touching = (selected[1] @ marginal + 1e-9 * group.mean()) / (marginal.sum(axis=0) + 1e-9)
    touching = 1 - jnp.maximum(1 - touching, 0) ** KN.power
    shares = jnp.stack([jnp.minimum(within, touching), touching])
    return jnp.where(group.all(), 1, jax.lax.stop_gradient(shares))


def group_indices(
    ledger: Ledger, groups: Bool[Array, "g d"]
) -> tuple[Float[Array, "g 2 q"], Float[Array, "g 2 q 2"], Float[Array, "g 2 q"]]:
    """Each group's main and total index, their intervals, and its shares of the residual."""
    full, residuals, count = ledger.full, ledger.residuals, ledger.count
    explained, unexplained, variance = ledger.explained, ledger.unexplained, ledger.variance
    coefficients = full.coefficients.at[0].set(0)
    whole = coefficients.T @ ledger.columns + interactions(ledger.main_effects, full.coupling)[None]
    spread = jnp.sum(residuals**4, axis=1) / count - unexplained**2
    most = unexplained + _Z * jnp.sqrt(jnp.maximum(jax.lax.stop_gradient(spread), 0) / count)
    rounding = max(1e-9, 100 * float(jnp.finfo(residuals.dtype).eps))

    def one(group: Array) -> tuple[Array, Array, Array]:
        found = _select(ledger.members, group) @ ledger.amounts
        found += (_split(ledger.effects, ledger.couplings, group) @ ledger.weights)[:, None]
        likely = _likely_shares(ledger, group)
        index = (found + likely * unexplained[None]) / variance[None]

        selected = _select(full.members.astype(float), group)
        parts = (selected[:, None] * coefficients.T[None]) @ ledger.columns
        parts += _split(ledger.main_effects, full.coupling[None][0] * jnp.ones(1), group)[:, None]
        influence = 2 * residuals[None] * (parts - index[..., None] * whole[None])
        error = jnp.sqrt(jax.lax.stop_gradient(jnp.sum(influence**2, axis=-1))) / count
        margin = _Z * error / variance[None] + rounding
        widest = (variance + most - unexplained)[None]
        low = jnp.minimum(found / widest, index) - margin
        high = jnp.maximum((found + most[None]) / widest, index) + margin
        return index, jnp.clip(jnp.stack([low, high], axis=-1), 0, 1), likely

    size = chunk_size(residuals.size + coefficients.size)
    padded = jnp.pad(groups, ((0, -len(groups) % min(size, len(groups))), (0, 0)))
    found = map_chunks(one, padded.astype(float), size)
    return jax.tree.map(lambda a: a[: len(groups)], found)


def pair_variances(ledger: Ledger) -> Float[Array, "q d d"]:
    """The variance of each interaction of exactly two inputs."""
    members = ledger.members
    amounts = jnp.where(members.sum(axis=1, keepdims=True) == 2, ledger.amounts, 0)
    joint = (ledger.effects * (ledger.weights * ledger.couplings)[None]) @ ledger.effects.T
    pairs = (amounts.T[:, None] * members.T[None]) @ members + joint[None]
    return jnp.where(jnp.eye(len(joint), dtype=bool)[None], 0, (pairs + pairs.mT) / 2)


def shapley_variances(ledger: Ledger) -> Float[Array, "d q"]:
    """Each component's variance, split equally among its inputs."""
    members = ledger.members
    terms = members.T @ (ledger.amounts / jnp.maximum(members.sum(axis=1, keepdims=True), 1))
    # A subset of k inputs scales as t^k, so the split is the gradient integrated along a ray.
    nodes, weights = (jnp.asarray(a, float) for a in gauss_legendre(min(len(terms) // 2 + 1, 12)))
    factors = 1 + nodes[:, None, None] * (ledger.couplings[None] * ledger.effects)[None]
    factors = jnp.where(factors == 0, jnp.finfo(factors.dtype).eps, factors)
    others = jnp.tensordot(weights, jnp.prod(factors, axis=1, keepdims=True) / factors - 1, 1)
    return terms + ((ledger.effects * others) @ ledger.weights)[:, None]


def order_variances(fit: Expansion) -> Float[Array, "q d"]:
    """The variance of an expansion's components of 1, 2, ... inputs."""
    variances, d = fit.input_variances, fit.members.shape[1]

    def step(sums: Array, variance: Array) -> tuple[Array, None]:
        return sums + variance * jnp.pad(
            fit.coupling**2 * sums[:-1], (1, 0), constant_values=1
        ), None

    joint = jax.lax.scan(step, jnp.zeros_like(variances), variances)[0].at[0].set(0)
    orders = fit.members.sum(axis=1)[:, None] == np.arange(1, d + 1)[None]
    return fit.term_variances.T @ orders.astype(float) + joint[None]
