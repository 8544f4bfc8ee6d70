"""From the model's values in one block of points to estimates of the partial variances."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._derivatives.at_sample.field import (
    Autodiff,
    Coordinate,
    Derivatives,
    Shrunk,
    Sites,
    subset_products,
)
from jaxsurr._derivatives.at_sample.integral import slice_edges
from jaxsurr._derivatives.at_sample.sampling import count_failures
from jaxsurr._evaluation.chunks import chunk_size, map_chunks
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._screening import pairs
from jaxsurr._screening.design import ScreenSettings
from jaxsurr._screening.plugin import main_effects, plug_in
from jaxsurr._screening.sums import (
    DerivativeSample,
    PartialVariances,
    VarianceEstimates,
    error_draws,
)
from jaxsurr._screening.symptoms import SymptomStatistics, symptom_statistics

_KEPT_POINTS = 4096  # held for the active subspace and the tests of symptoms
_FEWEST_KEPT = 256  # held however many outputs there are
_KEPT_NUMBERS = 2**22  # bounds the memory of those points


class BlockSummary(NamedTuple):
    """What a block gives. The first three fields have a leading axis over flattened outputs."""

    estimates: VarianceEstimates
    statistics: SymptomStatistics
    gradients: Float[Array, "outputs factors d kept"]
    relative_step: Float[Array, " d"]
    failed: Int[Array, ""]
    failed_point: Float[Array, " d"]


def root_of_weight(
    settings: ScreenSettings, inputs: JointLaw, x: Float[Array, "d n"]
) -> Float[Array, "d n"]:
    """The root of the weight in the bound: that of equation (13), or the Stein kernel.

    With the Stein kernel, the bound is a weighted Poincaré inequality.
    """
    if settings.weight == "stein":
        weight = inputs.stein(x.T).T
    else:
        u, density = inputs.cdf(x.T).T, inputs.pdf(x.T).T
        weight = u * (1 - u) / 2 / jnp.where(density > 0, density, jnp.inf) ** 2
    return jnp.sqrt(jnp.maximum(weight, jnp.finfo(x.dtype).tiny))


def _sample(sites: Sites, found: Derivatives, works: Bool[Array, " n"] | None) -> DerivativeSample:
    """Join the points to their derivatives, with zeros and no mass where a run failed."""
    if works is None:
        return DerivativeSample(sites.x, sites.rank, *found, None)
    found = jax.tree.map(lambda a: jnp.where(jnp.broadcast_to(works, a.shape), a, 0), found)
    return DerivativeSample(sites.x, sites.rank, *found, works / works.mean(dtype=sites.x.dtype))


def bound_terms(
    sample: DerivativeSample, root_weight: Float[Array, "d n"], order: int, squared: bool
) -> Float[Array, "subsets n"]:
    """Each point's term in the upper bound of equation (13), whose estimate is their mean.

    With `squared`, one estimate of each derivative is squared, as in equation (19), which adds its
    variance to the bound. Otherwise two independent ones are multiplied, as in equation (17).
    """
    first, second = sample.factors
    if squared:
        first = second = sample.derivatives
    roots = subset_products(root_weight, order)
    return (first * roots) * (second * roots)


def _plug_in_all_orders(
    settings: ScreenSettings,
    inputs: JointLaw,
    sample: DerivativeSample,
    squares: Float[Array, "subsets n"],
    root_weight: Float[Array, "d n"],
) -> tuple[VarianceEstimates, Float[Array, " n"]]:
    """The plug-in estimates for all subsets, and what the main effects leave of each value."""
    d, order = inputs.dim, settings.layouts[0].order
    if settings.given:
        ordered = jnp.sort(sample.x, axis=1)
        edges = (ordered[:, 1:] + ordered[:, :-1]) / 2
    else:
        edges = slice_edges(inputs, settings.n)
    effects = main_effects(sample, edges)
    options = {"uncorrected": settings.uncorrected, "given": settings.given}
    estimates, residual = plug_in(sample, inputs, effects, squares[:d], root_weight, **options)
    if order > 1:
        effect, influence, bias = pairs.interactions(sample, inputs, order, settings.uncorrected)
        more = VarianceEstimates(
            PartialVariances(effect, sample.mean(squares[d:]), estimates.sums.variance[:0]),
            PartialVariances(influence, squares[d:], estimates.errors.variance[:0]),
            bias,
        )
        estimates = jax.tree.map(lambda *parts: jnp.concatenate(parts), estimates, more)
    return estimates, residual


def _reduce_output(
    settings: ScreenSettings,
    inputs: JointLaw,
    sites: tuple[Sites, ...],
    works: Bool[Array, " n"] | None,
    root_weight: Float[Array, "d n"],
    kept: int,
    values: tuple[Float[Array, "rows n"], ...],
) -> tuple[VarianceEstimates, SymptomStatistics, Array]:
    """The estimates, the symptoms' statistics and `kept` scaled gradients, for one output."""
    layout, d, order = settings.layouts[0], inputs.dim, settings.layouts[0].order
    sample, *partner = (
        _sample(where, how.reduce(rows, where), works)
        for how, rows, where in zip(settings.layouts, values, sites, strict=True)
    )
    squares = bound_terms(sample, root_weight, order, settings.uncorrected and not partner)
    residual = errors = rises = None
    if partner:
        estimates = pairs.direct(sample, partner[0], inputs, squares, order, settings.uncorrected)
    else:
        estimates, residual = _plug_in_all_orders(settings, inputs, sample, squares, root_weight)
    if settings.blocks == 1:  # several blocks show their error by their differences
        errors = error_draws(estimates.errors, sample, settings.given)

    if isinstance(layout, Shrunk):
        seen = sample.mean((sample.derivatives * root_weight) ** 2)
        estimates = estimates._replace(guessed=jnp.maximum(sample.mean(squares) - seen, 0))
    if isinstance(layout, Coordinate):
        rises = sample.derivatives[:d] * sites[0].step
    statistics = symptom_statistics(sample, squares[:d], residual, rises, kept)
    factors = (sample.derivatives,)
    if getattr(layout, "halves", False):
        factors = sample.factors
    gradients = jnp.stack([factor[:d, :kept] for factor in factors]) * inputs.std[None, :, None]
    if sample.mass is not None:
        gradients *= jnp.sqrt(sample.mass[None, None, :kept])
    return (
        estimates._replace(errors=errors),
        statistics,
        gradients / (kept * settings.blocks) ** 0.5,
    )


def _over_outputs(function: Callable, values: tuple[Array, ...], numbers: int) -> tuple:
    if len(values[0]) == 1:  # the same as below, in simpler and faster code
        return jax.tree.map(lambda a: a[None], function(tuple(v[0] for v in values)))
    return map_chunks(function, values, chunk_size(numbers))


@eqx.filter_jit
def reduce_block(
    settings: ScreenSettings,
    inputs: JointLaw,
    sites: tuple[Sites, ...],
    values: tuple[Float[Array, "*output rows n"], ...],
    drop: bool,
) -> BlockSummary:
    """Reduce one block. With `drop`, a point is left out if any of the runs around it failed."""
    varying, n = inputs.varying(), settings.n
    values = tuple(v.reshape(-1, *v.shape[-2:]).astype(float) for v in values)
    failed, failed_point, works = count_failures(inputs, settings.layouts, sites, values)
    root_weight = root_of_weight(settings, varying, sites[0].x)
    if isinstance(settings.layouts[0], Autodiff):
        relative_step = jnp.zeros(varying.dim)
    else:
        relative_step = (jnp.abs(sites[0].step[:, :16]) / root_weight[:, :16]).min(1)
    affordable = _KEPT_NUMBERS // (len(values[0]) * varying.dim)
    wanted = max(_FEWEST_KEPT, min(_KEPT_POINTS, affordable))
    kept = min(n, -(-wanted // settings.blocks))
    one = functools.partial(
        _reduce_output, settings, varying, sites, works if drop else None, root_weight, kept
    )
    numbers = n * varying.dim
    if settings.layouts[0].order > 1:
        numbers = n * n
    estimates, statistics, gradients = _over_outputs(one, values, numbers)
    return BlockSummary(
        estimates, statistics, gradients, jax.lax.stop_gradient(relative_step), failed, failed_point
    )
