"""The first half of the reduce step: from one block's values to its sums and evidence."""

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
    Sites,
    subset_products,
)
from jaxsurr._derivatives.at_sample.integral import slice_edges
from jaxsurr._derivatives.at_sample.sampling import count_failures
from jaxsurr._evaluation.chunks import chunk_size, map_chunks
from jaxsurr._inputs.inputs import Inputs
from jaxsurr._screening import pairs
from jaxsurr._screening.design import Survey
from jaxsurr._screening.plugin import main_effects, plug_in
from jaxsurr._screening.sums import Sample, Sums, Tally, error_draws
from jaxsurr._screening.symptoms import Evidence, gather_evidence

_KEPT_POINTS = 4096  # held for the active subspace and the tests of symptoms


class Block(NamedTuple):
    """A reduced block. The first three fields have a leading axis over the flattened outputs."""

    tally: Tally
    evidence: Evidence
    gradients: Float[Array, "outputs factors d kept"]
    reach: Float[Array, " d"]
    failed: Int[Array, ""]
    failed_point: Float[Array, " d"]


def root_of_weight(survey: Survey, inputs: Inputs, x: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """The root of the weight on each squared derivative in the bound."""
    if survey.weight == "stein":
        weight = inputs._stein(x.T).T
    else:
        u, density = inputs.cdf(x.T).T, inputs.pdf(x.T).T
        weight = u * (1 - u) / 2 / jnp.where(density > 0, density, jnp.inf) ** 2
    return jnp.sqrt(jnp.maximum(weight, jnp.finfo(x.dtype).tiny))


def _sample(sites: Sites, found: Derivatives, works: Bool[Array, " n"] | None) -> Sample:
    if works is None:
        return Sample(sites.x, sites.rank, *found, None)
    found = jax.tree.map(lambda a: jnp.where(jnp.broadcast_to(works, a.shape), a, 0), found)
    return Sample(sites.x, sites.rank, *found, works / works.mean(dtype=sites.x.dtype))


def _reduce_output(
    survey: Survey,
    inputs: Inputs,
    sites: tuple[Sites, ...],
    works: Bool[Array, " n"] | None,
    root_weight: Float[Array, "d n"],
    kept: int,
    values: tuple[Float[Array, "rows n"], ...],
) -> tuple[Tally, Evidence, Array]:
    layout, d, order = survey.layouts[0], inputs.dim, survey.layouts[0].order
    sample, *partner = (
        _sample(where, how.reduce(rows, where), works)
        for how, rows, where in zip(survey.layouts, values, sites, strict=True)
    )
    first, second = sample.factors
    if survey.literal and not partner:
        first = second = sample.derivatives
    roots = subset_products(root_weight, order)
    squares = (first * roots) * (second * roots)

    if partner:
        tally, residual = (
            pairs.direct(sample, partner[0], inputs, squares, order, survey.literal),
            None,
        )
    else:
        if survey.given:
            ordered = jnp.sort(sample.x, axis=1)
            edges = (ordered[:, 1:] + ordered[:, :-1]) / 2
        else:
            edges = slice_edges(inputs, survey.n)
        effects = main_effects(sample, edges)
        options = {"literal": survey.literal, "given": survey.given}
        tally, residual = plug_in(sample, inputs, effects, squares[:d], root_weight, **options)
        if order > 1:
            effect, influence, slack = pairs.interactions(sample, inputs, order, survey.literal)
            more = Tally(
                Sums(effect, sample.mean(squares[d:]), tally.sums.variance[:0]),
                Sums(influence, squares[d:], tally.errors.variance[:0]),
                slack,
            )
            tally = jax.tree.map(lambda *parts: jnp.concatenate(parts), tally, more)
    # Several blocks show their error by their differences.
    errors = error_draws(tally.errors, sample, survey.given) if survey.blocks == 1 else None

    rises = sample.derivatives[:d] * sites[0].step if isinstance(layout, Coordinate) else None
    evidence = gather_evidence(sample, squares[:d], residual, rises, kept)
    factors = sample.factors if getattr(layout, "halves", False) else (sample.derivatives,)
    gradients = jnp.stack([factor[:d, :kept] for factor in factors]) * inputs._std[None, :, None]
    if sample.mass is not None:
        gradients *= jnp.sqrt(sample.mass[None, None, :kept])
    return tally._replace(errors=errors), evidence, gradients / (kept * survey.blocks) ** 0.5


def _over_outputs(function: Callable, values: tuple[Array, ...], numbers: int) -> tuple:
    if len(values[0]) == 1:  # the same as below, in simpler and faster code
        return jax.tree.map(lambda a: a[None], function(tuple(v[0] for v in values)))
    return map_chunks(function, values, chunk_size(numbers))


@eqx.filter_jit
def reduce_block(
    survey: Survey,
    inputs: Inputs,
    sites: tuple[Sites, ...],
    values: tuple[Float[Array, "*output rows n"], ...],
    drop: bool,
) -> Block:
    """Reduce one block. With `drop`, a point is left out if any of the runs around it failed."""
    varying, n = inputs._varying(), survey.n
    values = tuple(v.reshape(-1, *v.shape[-2:]).astype(float) for v in values)
    failed, failed_point, works = count_failures(inputs, survey.layouts, sites, values)
    root_weight = root_of_weight(survey, varying, sites[0].x)
    if isinstance(survey.layouts[0], Autodiff):
        reach = jnp.zeros(varying.dim)
    else:
        reach = (jnp.abs(sites[0].step[:, :16]) / root_weight[:, :16]).min(1)
    wanted = max(256, min(_KEPT_POINTS, 2**22 // (len(values[0]) * varying.dim)))
    kept = min(n, -(-wanted // survey.blocks))
    one = functools.partial(
        _reduce_output, survey, varying, sites, works if drop else None, root_weight, kept
    )
    numbers = n * n if survey.layouts[0].order > 1 else n * varying.dim
    tally, evidence, gradients = _over_outputs(one, values, numbers)
    return Block(tally, evidence, gradients, jax.lax.stop_gradient(reach), failed, failed_point)
