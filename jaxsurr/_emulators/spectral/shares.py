"""Sobol' indices, their intervals and Shapley effects, in closed form from `VarianceParts`.

A leading axis of 2 holds the main index, then the total one. `q` counts the outputs that share
terms.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import set_at, stop_gradient
from jaxsurr._emulators.shares import SetShares, Shares, Variances, shapley_interval
from jaxsurr._emulators.spectral.basis import gauss_legendre
from jaxsurr._emulators.spectral.expansion import Expansion, interactions
from jaxsurr._emulators.spectral.training import Training
from jaxsurr._emulators.spectral.tuning import TUNING
from jaxsurr._emulators.spectral.variance_parts import VarianceParts, own_parts, variance_parts
from jaxsurr._names.tables import NORMAL_95

T = TypeVar("T")


def _counted_terms(
    parts: VarianceParts, marks: Float[Array, "sets d"]
) -> Float[Array, "2 sets terms"]:
    """1 for the terms that lie within each set, then for those that involve any of its inputs."""
    shared = marks @ parts.term_inputs.T
    touches = shared > 0
    within = touches & (shared == parts.term_inputs.sum(axis=1)[None])
    return xp.stack([within, touches]).astype(float)


def _product_variances(
    parts: VarianceParts, marks: Float[Array, "sets d"]
) -> Float[Array, "2 sets"]:
    """The product part's interactions within each set, then those that involve it.

    The second is all the interactions, less those within the other inputs.
    """
    count = len(marks)
    masks = xp.concatenate([marks, 1 - marks, xp.ones_like(marks[:1])]).T
    sums = interactions(masks[..., None] * parts.effects[:, None], parts.couplings[None])
    within, within_others, whole = sums[:count], sums[count:-1], sums[-1:]
    return xp.stack([within, whole - within_others]) @ parts.weights


def _unexplained_shares(
    parts: VarianceParts, counted: Float[Array, "2 sets terms"], marks: Float[Array, "sets d"]
) -> Float[Array, "2 sets q"]:
    """A guess of the share of `Var r` that belongs to each index. The intervals do not rely on it.

    What the fit missed resembles the terms that it found, but involves more inputs. Main effects
    are the easiest to find, so little of them is left.
    """
    full = parts.full
    sizes = xp.where(full.terms[:, :1] > 0, full.coefficients**2, 0)
    # Every term has about one vote, whatever its size, unless it is tiny beside `Var r`.
    least_size = TUNING.telling_term_share * parts.unexplained[None]
    votes = sizes / (sizes + least_size + xp.finfo(sizes.dtype).eps ** 2)
    # If there is no term, the tiny vote added here shares `Var r` equally among the inputs.
    of_total = counted[1, :, : len(sizes)] @ votes + 1e-9 * marks.mean(axis=1, keepdims=True)
    of_total = of_total / (votes.sum(axis=0, keepdims=True) + 1e-09)
    of_total = of_total * (2 - of_total)  # the chance that either of two terms involves the set
    # The error of each coefficient leaves `1 / runs` of `Var r` in its own component.
    of_main = counted[0, :, : len(sizes)] @ (sizes > 0).astype(float) / parts.runs
    return xp.stack([xp.minimum(of_main, of_total), of_total])


def _intervals(
    parts: VarianceParts, explained: Float[Array, "2 sets q"], index: Float[Array, "2 sets q"]
) -> Float[Array, "2 sets q 2"]:
    """95% intervals: from none of `Var r` in the set to all of it, with a margin on each side."""
    variance, limit = parts.variance[None, None], parts.unexplained_limit[None, None]
    # The index's influence function is 2 r (g_S - index * g) / variance.
    share = xp.clip(index, 0, 1)
    spread = (share * (1 - share) + limit / variance) * parts.sampling_variance[None, None]
    margin = 2 * NORMAL_95 * xp.sqrt(stop_gradient(spread / variance))
    margin = margin + parts.full.tail_error[None, None] / variance
    margin = margin + max(TUNING.least_margin, 100 * float(xp.finfo(index.dtype).eps))

    largest_variance = variance + limit - (parts.unexplained + parts.noise)[None, None]
    low = xp.minimum(explained / largest_variance, index) - margin
    high = xp.maximum((explained + limit) / largest_variance, index) + margin
    return xp.clip(xp.stack([low, high], axis=-1), 0, 1)


def _set_indices(
    parts: VarianceParts, scale: Float[Array, " q"], sets: Bool[Array, "sets d"]
) -> tuple[SetShares, Float[Array, "2 sets q"]]:
    """The indices of sets of inputs, and the shares of `Var r` that they were given."""
    marks = sets.astype(float)
    counted = _counted_terms(parts, marks)
    explained = counted @ parts.amounts + _product_variances(parts, marks)[..., None]
    has_every_input = sets.all(axis=1)[None, :, None]
    guessed = xp.where(has_every_input, 1, _unexplained_shares(parts, counted, marks))
    index = (explained + guessed * parts.unexplained[None, None]) / parts.variance[None, None]
    main, total = index.swapaxes(1, 2)
    main_interval, total_interval = _intervals(parts, explained, index).swapaxes(1, 2)
    variance, noise = parts.variance * scale**2, parts.noise / parts.variance
    return SetShares(main, total, main_interval, total_interval, variance, noise), guessed


def _pair_variances(parts: VarianceParts) -> Float[Array, "q d d"]:
    """The variance of each interaction of exactly two inputs."""
    inputs = parts.term_inputs
    amounts = xp.where(inputs.sum(axis=1, keepdims=True) == 2, parts.amounts, 0)
    of_product = (parts.effects * (parts.weights * parts.couplings)[None]) @ parts.effects.T
    pairs = (amounts.T[:, None] * inputs.T[None]) @ inputs + of_product[None]
    return xp.where(xp.eye(len(of_product), dtype=bool)[None], 0, (pairs + pairs.mT) / 2)


def _shapley_variances(parts: VarianceParts) -> Float[Array, "d q"]:
    """Each component's variance, split equally among its inputs."""
    inputs = parts.term_inputs
    of_terms = inputs.T @ (parts.amounts / xp.maximum(inputs.sum(axis=1, keepdims=True), 1))
    # A subset of k inputs scales as t^k, so the split is the gradient integrated along a ray.
    rule = gauss_legendre(min(len(of_terms) // 2 + 1, TUNING.shapley_nodes))
    nodes, weights = (xp.asarray(a, float) for a in rule)
    factors = 1 + nodes[:, None, None] * (parts.couplings[None] * parts.effects)[None]
    factors = xp.where(factors == 0, xp.finfo(factors.dtype).eps, factors)
    others = xp.tensordot(weights, xp.prod(factors, axis=1, keepdims=True) / factors - 1, 1)
    return of_terms + ((parts.effects * others) @ parts.weights)[:, None]


def _order_variances(fit: Expansion) -> Float[Array, "q d"]:
    """The variance of an expansion's components of 1, 2, ... inputs."""
    variances, inputs = fit.input_variances, fit.term_inputs

    def add_input(by_order: Array, variance: Array) -> tuple[Array, None]:
        """The new input stands alone, or joins a subset of the order below."""
        below = xp.pad(fit.coupling**2 * by_order[:-1], (1, 0), constant_values=1)
        return by_order + variance * below, None

    of_product = loops.scan(add_input, xp.zeros_like(variances), variances)[0]
    of_product = set_at(of_product, 0, 0)  # the main effects are among the terms
    has_order = inputs.sum(axis=1)[:, None] == np.arange(1, len(variances) + 1)[None]
    return fit.term_variances.T @ has_order.astype(float) + of_product[None]


def _for_each_output(
    training: Training, noise: Array, read: Callable[[VarianceParts, Array], T]
) -> T:
    """Call `read(parts, scale)` for each group of outputs, and join the groups' leading axes."""
    groups = len(training.effects)

    def one_group(fits: Expansion, moments: Array, effects: Array, *by_output: Array) -> T:
        values, residuals, misfit, noise, scale = by_output
        parts = variance_parts(
            fits, moments, effects, values, residuals, misfit, noise, training.folds
        )
        return read(parts, scale)

    by_output = (training.values, training.residuals, training.misfit, noise, training.scale)
    by_output = (a.reshape(groups, -1, *a.shape[1:]) for a in by_output)
    by_group = loops.vmap(one_group, (1, 1, 0, 0, 0, 0, 0, 0))(
        training.fits, training.moments, training.effects, *by_output
    )
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), by_group)


def set_shares(
    training: Training, noise: Float[Array, " outputs"], sets: Bool[Array, "sets d"]
) -> SetShares:
    """The indices of sets of inputs."""
    return _for_each_output(
        training, noise, lambda parts, scale: _set_indices(parts, scale, sets)[0]
    )


def all_shares(training: Training, noise: Float[Array, " outputs"]) -> Shares:
    """The indices of single inputs and of pairs, the Shapley effects, and the shares by order."""

    def read(parts: VarianceParts, scale: Array) -> Shares:
        singles, guessed = _set_indices(parts, scale, xp.eye(len(parts.effects), dtype=bool))
        # `Var r` is split as it is among the total indices, so that all the shares sum to 1.
        unexplained = guessed[1] / guessed[1].sum(axis=0, keepdims=True) * parts.unexplained[None]
        shapley = (_shapley_variances(parts) + unexplained) / parts.variance[None]
        pairs = _pair_variances(parts) / parts.variance[:, None, None]
        orders = _order_variances(parts.full)
        explained = orders.sum(axis=1, keepdims=True)
        orders = orders / xp.where(explained > 0, explained, 1)
        return Shares(singles, shapley.T, shapley_interval(singles, shapley.T), pairs, orders)

    return _for_each_output(training, noise, read)


def exact_variances(training: Training, sets: Bool[Array, "sets d"] | None) -> Variances:
    """The variances of the full fit itself, for some sets of inputs or for single ones."""

    def read(fit: Expansion) -> Variances:
        parts = own_parts(fit)
        marks = xp.eye(len(parts.effects)) if sets is None else sets.astype(float)
        of_terms = _counted_terms(parts, marks) @ parts.amounts
        main, total = (of_terms + _product_variances(parts, marks)[..., None]).mT
        found = Variances(xp.broadcast_to(parts.variance[:, None], main.shape), main, total)
        if sets is not None:
            return found
        return found._replace(
            joint=_shapley_variances(parts).T - main, pairs=_pair_variances(parts)
        )

    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), loops.vmap(read)(training.full_fits))
