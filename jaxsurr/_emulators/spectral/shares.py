"""Shares of a model's variance, from its emulator `g` and cross-fitted residuals `r`.

For the part `g_S` of the emulator in any set of ANOVA components, the model's variance in that set
is `Var g_S + 2 E[g_S r] + Var r_S`. The first term is exact, the second is a mean over held-out
runs, and the third lies between 0 and `Var r`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._emulators.shares import SetShares, Shares
from jaxsurr._emulators.spectral.basis import gauss_legendre
from jaxsurr._emulators.spectral.expansion import Expansion, interactions
from jaxsurr._emulators.spectral.stepwise import free_share
from jaxsurr._emulators.spectral.training import Training

T = TypeVar("T")
_Z = 1.959964


class Ledger(NamedTuple):
    """`Var g_S + 2 E[g_S r]` for every subset, as amounts on terms plus a sum of product parts."""

    members: Float[Array, "entries d"]
    amounts: Float[Array, "entries q"]
    weights: Float[Array, " parts"]
    couplings: Float[Array, " parts"]
    effects: Float[Array, "d parts"]
    full: Expansion  # the fit to all the runs
    variance: Float[Array, " q"]
    rest: Float[Array, " q"]  # the part of it that the entries leave over
    most: Float[Array, " q"]  # an upper limit for that part
    noise: Float[Array, " q"]  # the sampling variance of E[g r] for a unit of variance in g
    runs: Float[Array, ""]


def open_ledger(
    fits: Expansion,
    moments: Float[Array, "fits terms q"],
    effects: Float[Array, "d n"],
    values: Float[Array, "q n"],
    residuals: Float[Array, "q n"],
    misfit: Float[Array, " q"],
    folds: Int[Array, " n"],
) -> Ledger:
    """Combine the fit to all the runs with the fits of the folds.

    The error of the coefficients inflates the first's variance, and lowers the corrected variance
    of the others by about as much. So each side gets half the weight, unless the folds' fits are
    far worse than the full one, when their correction would only add noise.
    """
    number, tiny = len(fits.coupling), jnp.finfo(values.dtype).eps ** 2
    is_fold = np.arange(number)[:, None] > 0
    held_out = ((folds[None] == np.arange(number)[:, None]) & is_fold).astype(values.dtype)
    count, full = held_out.sum(), jax.tree.map(lambda a: a[0], fits)
    squares = residuals**2
    signal = (values - residuals) ** 2
    sums = jnp.stack([squares, squares**2, squares * signal, signal]).sum(axis=-1) / count
    unexplained, fourth, joint, signal = sums + tiny ** np.array([[1], [2], [2], [1]], values.dtype)
    chosen = jnp.sum(full.terms[:, 0] > 0).astype(values.dtype)
    expected = misfit / free_share(chosen, count) ** 2
    trust = jax.lax.stop_gradient(jnp.minimum(4 * expected / unexplained, 1))

    weight = trust[None] / 2
    shares = jnp.where(is_fold, weight * held_out.sum(axis=1, keepdims=True) / count, 1 - weight)
    pulls = jnp.where(is_fold, 2 * weight / count, 0)
    own = jax.vmap(lambda fit: (fit.members, fit.term_variances, fit.input_variances))(fits)
    members, variances, input_variances = own
    correction = jnp.where(fits.terms[..., :1] > 0, fits.coefficients * moments, 0)
    amounts = (shares[:, None] * variances + pulls[:, None] * correction).reshape(-1, len(values))
    weights = jnp.concatenate([shares[:, 0], pulls[-1, 0] * residuals[0]])
    couplings = jnp.concatenate([fits.coupling**2, fits.coupling @ held_out])
    effects = jnp.concatenate([input_variances.T, effects], axis=1)
    rest = trust * unexplained
    variance = amounts.sum(axis=0) + interactions(effects, couplings) @ weights + rest
    most = unexplained + _Z * jnp.sqrt(jnp.maximum(fourth - unexplained**2, tiny**2) / count)
    # Errors that are concentrated, or large where the output is, make that mean noisier.
    noise = jnp.maximum(jnp.maximum(joint / signal, jnp.sqrt(fourth / 3)), unexplained) / count
    # Fits that differ only in a tail have like residuals, but unlike variances.
    each = variances.sum(axis=1) + interactions(input_variances.T, fits.coupling**2)[:, None]
    noise = jnp.maximum(noise, jnp.var(each, axis=0) / jnp.maximum(variance, 1))
    # A jump is placed only to within the gap between two runs, which no residual may show.
    noise += full.squared_jumps * (1 + full.squared_jumps / 4) / count**2
    members = members.reshape(-1, len(effects)).astype(values.dtype)
    variance = jnp.where(variance > 0, variance, 1)
    return Ledger(
        members, amounts, weights, couplings, effects, full, variance, rest, most, noise, count
    )


def group_indices(
    ledger: Ledger, groups: Bool[Array, "g d"]
) -> tuple[Float[Array, "2 g q"], Float[Array, "2 g q 2"], Float[Array, "2 g q"]]:
    """Each group's main and total index, their intervals, and its likely shares of the residual."""
    members, full, marks = ledger.members, ledger.full, groups.astype(float)
    inside = marks @ members.T
    selected = jnp.stack([(inside > 0) & (inside == members.sum(axis=1)[None]), inside > 0])
    selected = selected.astype(float)
    masks = jnp.concatenate([marks, 1 - marks, jnp.ones_like(marks[:1])]).T
    joint = interactions(masks[..., None] * ledger.effects[:, None], ledger.couplings[None])
    joint = jnp.stack([joint[: len(groups)], joint[-1:] - joint[len(groups) : -1]]) @ ledger.weights
    found = selected @ ledger.amounts + joint[..., None]
    variance, rest, most, noise = (
        a[None, None] for a in (ledger.variance, ledger.rest, ledger.most, ledger.noise)
    )

    # What the fit missed resembles the smallest terms that it found, but involves more inputs.
    # Main effects are the easiest to find, so little of them is left.
    sizes = jnp.where(full.terms[:, :1] > 0, full.coefficients**2, 0)
    marginal = sizes / (sizes + 0.05 * rest[0] + jnp.finfo(sizes.dtype).eps ** 2)
    present = (sizes > 0).astype(float)
    within = selected[0, :, : len(sizes)] @ present / ledger.runs
    touching = selected[1, :, : len(sizes)] @ marginal + 1e-9 * marks.mean(axis=1, keepdims=True)
    touching /= marginal.sum(axis=0, keepdims=True) + 1e-9
    touching *= 2 - touching
    likely = jnp.stack([jnp.minimum(within, touching), touching])
    likely = jnp.where(groups.all(axis=1)[None, :, None], 1, likely)
    index = (found + likely * rest) / variance

    # The index's influence function is 2 r (g_S - index * g) / variance.
    share = jnp.clip(index, 0, 1)
    spread = jax.lax.stop_gradient((share * (1 - share) + most / variance) * noise / variance)
    margin = 2 * _Z * jnp.sqrt(spread) + full.tail_error[None, None] / variance
    margin += max(1e-6, 100 * float(jnp.finfo(index.dtype).eps))  # rounding and quadrature
    widest = variance + most - rest
    low = jnp.minimum(found / widest, index) - margin
    high = jnp.maximum((found + most) / widest, index) + margin
    return index, jnp.clip(jnp.stack([low, high], axis=-1), 0, 1), likely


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
        lower = jnp.pad(fit.coupling**2 * sums[:-1], (1, 0), constant_values=1)
        return sums + variance * lower, None

    joint = jax.lax.scan(step, jnp.zeros_like(variances), variances)[0].at[0].set(0)
    orders = fit.members.sum(axis=1)[:, None] == np.arange(1, d + 1)[None]
    return fit.term_variances.T @ orders.astype(float) + joint[None]


def _each_output(training: Training, read: Callable[[Ledger, Array], T]) -> T:
    """Call `read(ledger, scale)` for each group of outputs, and join the groups' leading axes."""
    groups = len(training.effects)

    def one(fits: Any, moments: Array, effects: Array, *by_output: Array) -> T:
        values, residuals, misfit, scale = by_output
        ledger = open_ledger(fits, moments, effects, values, residuals, misfit, training.folds)
        return read(ledger, scale)

    by_output = (training.values, training.residuals, training.misfit, training.scale)
    by_output = (a.reshape(groups, -1, *a.shape[1:]) for a in by_output)
    found = jax.vmap(one, (1, 1, 0, 0, 0, 0, 0))(
        training.fits, training.moments, training.effects, *by_output
    )
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found)


def _as_set_shares(ledger: Ledger, scale: Array, index: Array, interval: Array) -> SetShares:
    main, total = index.swapaxes(1, 2)
    main_interval, total_interval = interval.swapaxes(1, 2)
    return SetShares(main, total, main_interval, total_interval, ledger.variance * scale**2)


def set_shares(training: Training, sets: Bool[Array, "sets d"]) -> SetShares:
    """The indices of sets of inputs, in closed form."""

    def read(ledger: Ledger, scale: Array) -> SetShares:
        index, interval, _ = group_indices(ledger, sets)
        return _as_set_shares(ledger, scale, index, interval)

    return _each_output(training, read)


def all_shares(training: Training) -> Shares:
    """The indices of single inputs and of pairs, in closed form."""

    def read(ledger: Ledger, scale: Array) -> Shares:
        index, interval, likely = group_indices(ledger, jnp.eye(len(ledger.effects), dtype=bool))
        rest = likely[1] / likely[1].sum(axis=0, keepdims=True) * ledger.rest[None]
        shapley = (shapley_variances(ledger) + rest) / ledger.variance[None]
        pairs = pair_variances(ledger) / ledger.variance[:, None, None]
        orders = order_variances(ledger.full)
        explained = orders.sum(axis=1, keepdims=True)
        orders /= jnp.where(explained > 0, explained, 1)
        return Shares(_as_set_shares(ledger, scale, index, interval), shapley.T, pairs, orders)

    return _each_output(training, read)
