"""From the partial variances of all blocks to indices with intervals."""

import dataclasses
import functools
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsurr._core.subsets import list_subsets
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.by_output import ByOutput
from jaxsurr._names.outputs import Outputs, Part, places
from jaxsurr._names.tables import NORMAL_95
from jaxsurr._screening.block import BlockSummary
from jaxsurr._screening.design import ScreenSettings
from jaxsurr._screening.result import Screening
from jaxsurr._screening.sums import VarianceEstimates
from jaxsurr._screening.symptoms import ScreeningFlags, find_symptoms

_KINK_BIAS = 0.5  # steps across a kink lower a bound by about this share of the relative step

_NORMAL_MEDIAN = 0.674490  # of the absolute value


def _student_95(freedom: int) -> float:
    """Student's 97.5% point by the Cornish-Fisher series: three digits from 7 degrees up."""
    return NORMAL_95 + 2.3723 / freedom + 2.8225 / freedom**2 + 2.556 / freedom**3


def _pool(blocks: BlockSummary) -> VarianceEstimates:
    """Average the blocks. Everything keeps a leading axis over outputs."""
    estimates = blocks.estimates
    mean = jax.tree.map(lambda a: a.mean(0), estimates)
    if estimates.errors is not None:
        return mean
    errors = jax.tree.map(lambda a, m: (a - m[None]).swapaxes(0, 1), estimates.sums, mean.sums)
    between = blocks.statistics.mean.var(0, ddof=1)[:, None]
    sums = mean.sums._replace(variance=mean.sums.variance + between)
    return mean._replace(sums=sums, errors=errors)


def _shares(estimates: VarianceEstimates, blocks: int, relative_step: Array) -> tuple[Array, Array]:
    """One output's effects and bounds over its variance, and their margins: each `(2, subsets)`."""
    sums, errors = estimates.sums, jax.lax.stop_gradient(estimates.errors)
    variance = jnp.where(sums.variance[0] == 0, jnp.nan, sums.variance[0])
    shares = jnp.stack(sums[:2]) / variance
    fixed, variance = jax.lax.stop_gradient((shares, variance))
    draws = (jnp.stack(errors[:2], axis=1) - fixed[None] * errors.variance[:, None]) / variance
    if blocks == 1:
        margin = NORMAL_95 / _NORMAL_MEDIAN * jnp.sort(jnp.abs(draws), axis=0)[len(draws) // 2]
    else:
        margin = _student_95(blocks - 1) * jnp.sqrt((draws**2).mean(0) / (blocks - 1))
    if estimates.guessed is not None:  # the change in a square, if its root is two deviations off
        guessed = jax.lax.stop_gradient(estimates.guessed) / variance
        margin += (4 * guessed + 4 * jnp.sqrt(jnp.abs(fixed[1] - guessed) * guessed))[None]
    return shares, margin + jax.lax.stop_gradient(
        jnp.stack([estimates.bias / variance, _KINK_BIAS * relative_step * jnp.abs(fixed[1])])
    )


def _widen_subsets(values: Array, inputs: JointLaw, order: int) -> Array:
    """From subsets of the varying inputs to subsets of all: those with a fixed input get 0."""
    free = inputs.free
    if len(free) == inputs.dim:
        return values
    found = list_subsets(len(free), min(order, len(free)))
    place = {tuple(free[j] for j in subset): k for k, subset in enumerate(found)}
    columns = np.array([place.get(subset, -1) for subset in list_subsets(inputs.dim, order)])
    return jnp.concatenate([values, jnp.zeros_like(values[..., :1])], axis=-1)[..., columns]


def _screening(
    settings: ScreenSettings,
    inputs: JointLaw,
    shares: Array,
    margins: Array,
    symptoms: ScreeningFlags,
    **rest: PyTree,
) -> Screening:
    """Assemble the result, with zeros for constant outputs and for fixed inputs."""
    d = inputs.dim
    both = jnp.where(symptoms.constant[None, ..., None, None], 0, jnp.stack([shares, margins]))
    shares, margins = _widen_subsets(both, inputs, settings.order)
    intervals = jnp.stack([shares - margins, shares + margins], axis=-1)
    return Screening(
        names=inputs.names,
        main=shares[..., 0, :d],
        main_interval=intervals[..., 0, :d, :],
        total_bound=shares[..., 1, :d],
        total_bound_interval=intervals[..., 1, :d, :],
        interaction=shares[..., 0, d:],
        interaction_interval=intervals[..., 0, d:, :],
        interaction_bound=shares[..., 1, d:],
        interaction_bound_interval=intervals[..., 1, d:, :],
        runs=settings.runs,
        constant=symptoms.constant,
        jump=symptoms.jump,
        noisy=symptoms.noisy,
        heavy_tails=symptoms.heavy_tails,
        _jump_at=inputs.spread(symptoms.jump_at),
        _order=settings.order,
        **rest,
    )


@eqx.filter_jit
def _combine_array(
    settings: ScreenSettings,
    inputs: JointLaw,
    blocks: BlockSummary,
    shape: tuple[int, ...],
    eps: float,
) -> Screening:
    """The result from blocks stacked on a leading axis, for outputs of this shape and precision."""
    d, estimates = len(inputs.free), _pool(blocks)
    variance = estimates.sums.variance[:, 0]
    to_shares = functools.partial(
        _shares, blocks=settings.blocks, relative_step=blocks.relative_step[0].max()
    )
    shares, margins = jax.vmap(to_shares)(estimates)
    examine = functools.partial(
        find_symptoms,
        points=settings.n * settings.blocks,
        relative_step=blocks.relative_step[0],
        eps=eps,
    )
    bounds = shares[:, 1, :d]
    symptoms = jax.vmap(examine, in_axes=(1, 0, 0, 0, 0))(
        blocks.statistics, variance, estimates.bias[:, :d], bounds, bounds + margins[:, 1, :d]
    )
    failures = {
        "failed": blocks.failed.sum(dtype=jnp.int32),
        "failed_point": blocks.failed_point[jnp.argmax(blocks.failed > 0)],
    }
    gradients = jnp.moveaxis(blocks.gradients, 0, -2)
    gradients = gradients.reshape(*gradients.shape[:-2], -1)
    gradients = inputs.spread(gradients.swapaxes(-1, -2)).swapaxes(-1, -2)

    aggregate = None
    if shape:

        def total(a: Array) -> Array:
            return jnp.where(symptoms.constant.reshape(-1, *[1] * (a.ndim - 1)), 0, a).sum(0)

        overall = jax.tree.map(lambda flags: flags.any(0), symptoms)
        aggregate = _screening(
            settings,
            inputs,
            *to_shares(jax.tree.map(total, estimates)),
            overall._replace(constant=symptoms.constant.all()),
            variance=variance.sum(),
            _gradients=gradients[:0],
            **failures,
        )
    shares, margins, symptoms, variance, gradients = jax.tree.map(
        lambda a: a.reshape(shape + a.shape[1:]), (shares, margins, symptoms, variance, gradients)
    )
    rest = {"variance": variance, "_gradients": gradients, "_aggregate": aggregate, **failures}
    if estimates.guessed is not None:
        rest["_guessed"] = (estimates.guessed.sum(1) / estimates.sums.bound.sum(1)).reshape(shape)
    return _screening(settings, inputs, shares, margins, symptoms, **rest)


def combine(
    settings: ScreenSettings, inputs: JointLaw, blocks: BlockSummary, outputs: Outputs, eps: float
) -> Screening:
    """The result for outputs of any structure. Each named one has an aggregate of its own."""
    whole = _combine_array(settings, inputs, blocks, outputs.shape, eps)
    if isinstance(outputs, Part):
        return dataclasses.replace(whole, _axis=outputs.axis)
    each = []
    for part, place in zip(outputs.parts.values(), places(outputs).values(), strict=True):
        own = jax.tree.map(lambda a, place=place: a[:, place], blocks[:3])
        each.append(combine(settings, inputs, BlockSummary._make(own + blocks[3:]), part, eps))
    return cast(Screening, ByOutput(outputs, tuple(each), whole))
