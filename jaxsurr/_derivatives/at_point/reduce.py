"""From the finished runs to partial derivatives and an `Estimate`, for each kind of direction."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._core.checks import is_traced
from jaxsurr._core.subsets import subsets_of_size
from jaxsurr._derivatives.at_point.differences import LineDifferences, mend_lines, rms
from jaxsurr._derivatives.at_point.engine import Probed
from jaxsurr._derivatives.at_point.errors import (
    CandidatePartials,
    find_error_sources,
    small_sample_factor,
    value_and_error,
)
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.truncation import least_errors
from jaxsurr._derivatives.batches import LineValues, count_failures
from jaxsurr._derivatives.estimator import inclusion_exclusion
from jaxsurr._designs import walsh

_LEAST_ROWS = 4  # sampled directions; fewer give an infinite error
_CENTRED_ROWS = 16  # fewer signs can agree by chance, so their mean square is used whole


def _over_whole_blocks(
    differences: LineDifferences, sums: Array, subsets: np.ndarray
) -> tuple[Array, Array | None]:
    """The expectation in equation (2) as a mean over complete orthogonal blocks, and its scatter.

    The transform takes that mean for all subsets at once. Columns of no subset hold only error.
    """
    directions, blocks = differences.lines.directions, len(sums)
    transformed = walsh.transform(sums)
    estimates = directions.from_columns(transformed, subsets)
    spare = directions.block.spare_columns(subsets.shape[1])
    freedom = spare.sum() * blocks
    if freedom <= 1:
        return estimates, None
    squares = (stop_gradient(transformed) ** 2 * spare[None, :, None, None]).sum(axis=(0, 1))
    scatter = xp.sqrt(squares / freedom / blocks)[None]
    return estimates, scatter * small_sample_factor(freedom)


def _over_a_sample(differences: LineDifferences, sums: Array, order: int) -> tuple[Array, Array]:
    """The estimator of the paper's section 3.3 over sampled directions, and its standard error."""
    directions = differences.lines.directions
    block, n = directions.block, directions.block.dense
    mean, variance = map(xp.asarray, directions.from_sample(sums[0, :, 0], order))
    if n >= _CENTRED_ROWS:
        variance = variance - mean**2
    variance = stop_gradient(variance).clip(0)
    if block.kind == "orthogonal" and not differences.allocation.own_keys:
        # Rows are drawn without replacement.
        variance = variance * (1 - (n - 1) / (2 ** block.labels[1] - 1))
    if n < _LEAST_ROWS:
        return mean[None, :, None], variance[:, None] + np.inf
    scatter = xp.sqrt(variance / (n - 1))
    return mean[None, :, None], scatter[:, None]


def _from_dense_rows(
    differences: LineDifferences, sums: Array, failure_error: Array | None, order: int
) -> CandidatePartials:
    """The cross-partials of one order, from directions that move every input."""
    block = differences.allocation.block
    subsets, n = subsets_of_size(block.d, order), block.dense
    if block.is_complete:
        estimates, scatter = _over_whole_blocks(differences, sums[:, :n], subsets)
    else:
        estimates, scatter = _over_a_sample(differences, sums[:, :n], order)
    gain = (n * block.variance**order) ** -0.5
    if failure_error is not None:
        failure_error = gain * rms(failure_error[:, :n], 1)[:, None]
    return CandidatePartials(subsets, estimates, gain, scatter, failure_error)


def _from_sparse_rows(
    differences: LineDifferences, sums: Array, failure_error: Array | None, order: int
) -> CandidatePartials:
    """The cross-partials of one order, from directions that move one subset each."""
    d, inward = differences.allocation.block.d, differences.lines.inward
    subsets = subsets_of_size(d, order)
    estimates = inclusion_exclusion(sums, d, order, axis=1)
    if inward is not None:  # an input at its upper bound was stepped down
        signs = xp.where(inward[0] < 0, -1, 1)[subsets].prod(axis=1)
        estimates = estimates * signs[None, :, None, None].astype(sums.dtype)
    if failure_error is not None:
        failure_error = inclusion_exclusion(failure_error, d, order, axis=1, signed=False)
    return CandidatePartials(subsets, estimates, math.sqrt(2**order - 1), None, failure_error)


def _diagonal(
    differences: LineDifferences, sums: Array, failure_error: Array | None
) -> CandidatePartials:
    """A Hessian's diagonal: twice the second Taylor coefficient along each axis."""
    block = differences.allocation.block
    axes = slice(block.dense, block.dense + block.d)
    subsets = np.repeat(np.arange(block.d)[:, None], 2, axis=1)
    if failure_error is not None:
        failure_error = 2 * failure_error[:, axes]
    return CandidatePartials(subsets, 2 * sums[:, axes], 2.0, None, failure_error)


def _partials(differences: LineDifferences) -> Iterator[CandidatePartials]:
    """The derivatives of each order, after the diagonal for a Hessian."""
    allocation = differences.allocation
    for order in allocation.problem.orders:
        sums = differences.stencil_sums(allocation.rule.weights(order))
        sums, failure_error = mend_lines(differences, sums, order)
        if allocation.problem.task == "hessian":
            yield _diagonal(differences, sums, failure_error)
        if order > allocation.block.d:  # a Hessian in one input has no pairs
            continue
        if allocation.block.dense:
            yield _from_dense_rows(differences, sums, failure_error, order)
        else:
            yield _from_sparse_rows(differences, sums, failure_error, order)


def reduce_design(probed: Probed, design: LineValues) -> Estimate:
    """The estimate from the design's values, with a row for each derivative."""
    allocation, eps = probed.allocation, probed.near.eps
    failed, failed_point = count_failures([design, *probed.probes, *probed.runs_at_x])
    # A traced call cannot look at the count, so it goes by the policy.
    may_have_failed = probed.call.on_failure == "drop" if is_traced(failed) else bool(failed)
    values = probed.stencil_values(design)
    differences = LineDifferences(allocation, probed.lines, values, may_have_failed)
    sources = find_error_sources(differences, probed.calibration, eps)
    noise = stop_gradient(sources.noise * differences.unit)
    found = [value_and_error(differences, sources, each) for each in _partials(differences)]
    value, error = (xp.concatenate(parts) for parts in zip(*found, strict=True))
    least = least_errors(probed, design, noise)
    if least is not None:
        first, rest = error[: len(least)], error[len(least) :]
        error = xp.concatenate([xp.where(least > first, least, first), rest])
    if may_have_failed and allocation.problem.for_optimiser:
        value = xp.where(xp.isnan(value), 0, value)
    error = xp.fmax(error, eps * xp.abs(stop_gradient(value)))  # its own rounding
    return Estimate(
        value=value,
        error=error.clip(probed.near.tiny),
        runs=probed.runs + design.runs,
        subsets=None,
        step=probed.lines.step[0],
        noise=noise.reshape(design.values.shape[2:]),
        constant=differences.is_flat & (failed == 0),
        unresolved=xp.asarray(False),
        _unchecked=allocation.cannot_check_step,
        failed=failed,
        failed_point=failed_point,
    )
