"""From the stencil sums on the lines to partial derivatives, for each kind of direction."""

import math

import numpy as np
from jaxtyping import Array, Float

from jaxsurr._core.subsets import subsets_of_size
from jaxsurr._derivatives.at_point.arrays import frozen, rms
from jaxsurr._derivatives.at_point.differences import LineDifferences
from jaxsurr._derivatives.at_point.error_sources import ErrorSources, small_sample_factor
from jaxsurr._derivatives.at_point.errors import CandidatePartials, value_and_error
from jaxsurr._derivatives.at_point.salvage import mend_lines
from jaxsurr._derivatives.at_point.tuning import ERRORS
from jaxsurr._derivatives.estimator import inclusion_exclusion
from jaxsurr._designs import walsh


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
    squares = (frozen(transformed) ** 2 * spare[None, :, None, None]).sum(axis=(0, 1))
    scatter = differences.xp.sqrt(squares / freedom / blocks)[None]
    return estimates, scatter * small_sample_factor(freedom)


def _over_a_sample(differences: LineDifferences, sums: Array, order: int) -> tuple[Array, Array]:
    """The estimator of the paper's section 3.3 over sampled directions, and its standard error."""
    xp, directions = differences.xp, differences.lines.directions
    block, n = directions.block, directions.block.dense
    mean, variance = map(xp.asarray, directions.from_sample(sums[0, :, 0], order))
    if n >= ERRORS.centred_rows:
        variance = variance - mean**2
    variance = frozen(variance).clip(0)
    if block.kind == "orthogonal" and not differences.allocation.own_keys:
        variance *= 1 - (n - 1) / (2 ** block.labels[1] - 1)  # rows are drawn without replacement
    if n < ERRORS.least_rows:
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
        signs = differences.xp.where(inward[0] < 0, -1, 1)[subsets].prod(axis=1)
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


def reduce_to_partials(
    differences: LineDifferences, sources: ErrorSources
) -> tuple[Float[Array, "entries o"], Float[Array, "entries o"]]:
    """Values and errors: the subsets by size, after the diagonal for a Hessian."""
    allocation, found = differences.allocation, []
    for order in allocation.request.orders:
        sums = differences.stencil_sums(allocation.rule.weights(order))
        sums, failure_error = mend_lines(differences, sums, order)
        if allocation.request.task == "hessian":
            found.append(_diagonal(differences, sums, failure_error))
        if order > allocation.block.d:  # a Hessian in one input has no pairs
            continue
        if allocation.block.dense:
            found.append(_from_dense_rows(differences, sums, failure_error, order))
        else:
            found.append(_from_sparse_rows(differences, sums, failure_error, order))
    values, errors = zip(*(value_and_error(differences, sources, p) for p in found), strict=True)
    return differences.xp.concatenate(values), differences.xp.concatenate(errors)
