"""From candidate estimates to one value for each derivative, and its error.

    error = hypot(truncation, max(noise, scatter)) + error from failed runs

`noise` is what the noise of a run is predicted to cause. `scatter` is the random error that the
design itself shows, which includes sampling error; they overlap, so the larger counts.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsurr._derivatives.at_point.arrays import frozen, namespace, rms
from jaxsurr._derivatives.at_point.differences import LineDifferences
from jaxsurr._derivatives.at_point.error_sources import ErrorSources, small_sample_factor
from jaxsurr._derivatives.at_point.selection import pick, select


class CandidatePartials(NamedTuple):
    """Each block's estimates by each stencil, for derivatives of one order, in units of steps."""

    subsets: np.ndarray
    estimates: Float[Array, "blocks entries candidates o"]
    # The noise of an entry over that of a line.
    gain: float
    # `None` if a block has no freedom to show any.
    scatter: Float[Array, "#entries candidates o"] | None
    # NaN where a block gives nothing for an entry, and `None` if no run failed.
    failure_error: Float[Array, "blocks #entries o"] | None


def _average_blocks(estimates: Array, failure_error: Array | None) -> tuple[Array, Array]:
    """The mean over the blocks that give an entry, and the estimates with it in their gaps."""
    if failure_error is None:
        return estimates.mean(axis=0), estimates
    xp = namespace(estimates)
    exists = ~xp.isnan(failure_error)
    weight = exists / exists.sum(axis=0, keepdims=True).clip(1).astype(estimates.dtype)
    mean = (estimates * weight[:, :, None]).sum(axis=0)
    return mean, xp.where(exists[:, :, None], estimates, mean[None])


def _with_block_spread(
    deviations: Array, noise: Array, scatter: Array | None, keyed: bool
) -> tuple[Array, Array]:
    """The noise and scatter of a mean over blocks, from each block's deviation from it."""
    xp, blocks = namespace(deviations), len(deviations)
    spread = rms(frozen(deviations), 0) / math.sqrt(blocks - 1)
    # Blocks that repeat one another's points and values average nothing away.
    noise = noise * xp.where(spread[:, 0] > 0, blocks**-0.5, 1)
    if scatter is not None:
        return noise, xp.maximum(scatter, spread)
    if keyed:  # the spread is then the only evidence of the error
        spread = spread * small_sample_factor(blocks - 1)
    return noise, spread


def _predicted_truncation(
    differences: LineDifferences,
    sources: ErrorSources,
    value: Array,
    subsets: np.ndarray,
    step: Array,
) -> Array:
    """The truncation error of a lone stencil, if Taylor terms fall by the relative `step` each."""
    xp, block, order = differences.xp, differences.allocation.block, subsets.shape[1]
    # Over random directions the odd powers average away (Theorem 1), and count as scatter.
    stride = 2 if block.dense and not block.is_complete else 1
    powers, constants = differences.allocation.rule.truncation(order, 0, stride)
    power, constant = differences.by_side(powers)[:, None], differences.by_side(constants)[:, None]
    # An entry that is near 0 by chance has the higher terms of a typical one.
    size = xp.maximum(xp.abs(value), rms(value, 0)[None])
    if sources.amplitude is not None:
        if len(sources.amplitude) == block.d:  # one for each input
            amplitude = sources.amplitude[subsets].min(axis=1)
        else:
            amplitude = sources.amplitude / len(subsets) ** 0.5
        size = xp.maximum(size, amplitude / differences.unit * step**order)
    return constant * step**power * size * math.factorial(order) ** 0.5


def _choose_stencil(
    differences: LineDifferences,
    sources: ErrorSources,
    subsets: np.ndarray,
    mean: Array,
    noise: Array,
    scatter: Array | None,
) -> tuple[Array, Array, Array]:
    """The best candidate's value, truncation error and random error, each `(entries, o)`."""
    xp, allocation, order = differences.xp, differences.allocation, subsets.shape[1]
    rule = allocation.rule
    if allocation.block.dense:
        step = sources.relative_step.max()[None, None]
    else:
        step = sources.relative_step[subsets].max(axis=1)[:, None]

    if rule.stages > 1:  # the candidates of a ladder show one another's truncation error
        chosen, noise, truncation = select(
            frozen(mean), rule, order, differences.sides, noise, step
        )
        value = pick(mean, chosen)
        if scatter is not None:
            noise = xp.maximum(noise, pick(scatter, chosen))
    else:
        value = mean[:, 0]
        truncation = _predicted_truncation(differences, sources, frozen(value), subsets, step)
        noise = noise * differences.by_side(np.linalg.norm(rule.weights(order), axis=-1))
        if scatter is not None:
            noise = xp.maximum(noise, scatter[:, 0])

    if scatter is None and (allocation.request.keyed or not sources.is_noise_known):
        noise = noise + np.inf  # nothing in the runs says how large the random error is
    return value, truncation, noise


def value_and_error(
    differences: LineDifferences, sources: ErrorSources, partials: CandidatePartials
) -> tuple[Float[Array, "entries o"], Float[Array, "entries o"]]:
    """The derivatives and their errors, in the units of the model and its inputs."""
    xp, allocation, step = differences.xp, differences.allocation, differences.lines.step
    subsets, estimates, gain, scatter, failure_error = partials
    cannot_move = (step == 0).any(axis=0)[subsets].any(axis=1)[:, None]
    step = xp.where(step > 0, step, 1)

    # Later blocks may have shorter steps: bring all to those of the first.
    stretch = (step[:1] / step)[:, subsets].prod(axis=-1)
    mean, estimates = _average_blocks(estimates * stretch[:, :, None, None], failure_error)
    noise = gain * sources.noise[None] * rms(stretch, 0)[:, None]
    if allocation.blocks > 1:
        keyed = allocation.request.keyed
        noise, scatter = _with_block_spread(estimates - mean[None], noise, scatter, keyed)

    value, truncation, random = _choose_stencil(differences, sources, subsets, mean, noise, scatter)
    error = xp.hypot(truncation, random)
    if failure_error is not None:
        exists = ~xp.isnan(failure_error)
        error += xp.where(exists, failure_error, 0).sum(axis=0) / exists.sum(axis=0).clip(1)
        value = xp.where(exists.any(axis=0), value, np.nan)
    error = xp.where(cannot_move | xp.isnan(value + error), np.inf, frozen(error))
    value = xp.where(cannot_move, 0, value)

    value, error = value * differences.unit, error * differences.unit
    for column in subsets.T:  # one step at a time, since their product could underflow
        value, error = value / step[0, column, None], error / step[0, column, None]
    return value, error
