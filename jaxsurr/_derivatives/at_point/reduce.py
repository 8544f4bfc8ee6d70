"""From the finished runs to partial derivatives and an `Estimate`, for each kind of direction."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._core.checks import is_traced
from jaxsurr._core.subsets import subsets_of_size
from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.differences import LineDifferences, mend_lines, rms
from jaxsurr._derivatives.at_point.errors import (
    CandidatePartials,
    ErrorSources,
    find_error_sources,
    small_sample_factor,
    value_and_error,
)
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.lines import LineValues
from jaxsurr._derivatives.at_point.probes import Calibration
from jaxsurr._derivatives.at_point.truncation import least_errors
from jaxsurr._derivatives.at_point.tuning import ERRORS
from jaxsurr._derivatives.estimator import inclusion_exclusion
from jaxsurr._derivatives.records import pytree, static
from jaxsurr._designs import walsh
from jaxsurr._evaluation.failures import finite_rows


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
    if n >= ERRORS.centred_rows:
        variance = variance - mean**2
    variance = stop_gradient(variance).clip(0)
    if block.kind == "orthogonal" and not differences.allocation.own_keys:
        # Rows are drawn without replacement.
        variance = variance * (1 - (n - 1) / (2 ** block.labels[1] - 1))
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


def reduce_to_partials(
    differences: LineDifferences, sources: ErrorSources
) -> tuple[Float[Array, "entries o"], Float[Array, "entries o"]]:
    """Values and errors: the subsets by size, after the diagonal for a Hessian."""
    allocation, found = differences.allocation, []
    for order in allocation.problem.orders:
        sums = differences.stencil_sums(allocation.rule.weights(order))
        sums, failure_error = mend_lines(differences, sums, order)
        if allocation.problem.task == "hessian":
            found.append(_diagonal(differences, sums, failure_error))
        if order > allocation.block.d:  # a Hessian in one input has no pairs
            continue
        if allocation.block.dense:
            found.append(_from_dense_rows(differences, sums, failure_error, order))
        else:
            found.append(_from_sparse_rows(differences, sums, failure_error, order))
    values, errors = zip(*(value_and_error(differences, sources, p) for p in found), strict=True)
    return xp.concatenate(values), xp.concatenate(errors)


def nan_if_outside(is_outside: Array, value: Array) -> Array:
    """Under a transformation, a point outside its bounds cannot raise: it gives NaN."""
    return value * xp.where(is_outside, np.nan, 1).astype(value.dtype)


def count_failures(
    x: Array, lines: list[LineValues], centres: Array | None = None
) -> tuple[Array, Array]:
    """The number of failed runs, and the real part of one's point, which alone is rebuilt."""
    x = stop_gradient(x)
    batches = [(runs.flat_values, runs.point) for runs in lines]
    if centres is not None:
        batches.append((centres, lambda run: x))
    failed, point = xp.int32(0), xp.full_like(x, np.nan)
    for values, point_of in batches:
        if not is_traced(values) and np.isfinite(values).all():
            continue  # a plain call with no failure then compiles nothing more
        bad = ~finite_rows(values)
        failed = failed + bad.sum(dtype=np.int32)
        point = xp.where(bad.any(), stop_gradient(point_of(bad.argmax()).real), point)
    return failed, point


@pytree
class FinishedRuns:
    """The runs at `x`, of the probes and of the design. `eps` is their relative rounding error.

    A design that a later one has replaced counts as a probe.
    """

    centres: Float[Array, "count *output"] | None
    probes: list[LineValues]
    design: LineValues
    calibration: Calibration
    is_outside: Array
    allocation: Allocation = static()
    eps: float = static()
    drop: bool = static()

    @property
    def count(self) -> int:
        at_x = 0 if self.centres is None else len(self.centres)
        return at_x + sum(runs.runs for runs in (*self.probes, self.design))

    @property
    def centre(self) -> Float[Array, "*output"] | None:
        if self.centres is None:
            return None
        return nan_if_outside(self.is_outside, self.centres[0])

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and their values, one row a run."""
        tables = [runs.table() for runs in (*self.probes, self.design)]
        if self.centres is not None:
            tables.insert(0, (jnp.tile(self.design.lines.x, (len(self.centres), 1)), self.centres))
        points, values = map(np.concatenate, zip(*tables, strict=True))
        return points, values

    def stencil_values(self) -> Float[Array, "blocks rows nodes outputs"]:
        """The design's values, with a shared run at `x` copied to the front of each line."""
        allocation, values = self.allocation, self.design.values
        values = values.reshape(allocation.blocks, allocation.block.size, values.shape[1], -1)
        if allocation.shares_centre and self.centres is not None:
            centres = self.centres[: allocation.blocks].reshape(allocation.blocks, 1, 1, -1)
            centres = xp.broadcast_to(centres, values[:, :, :1].shape)
            values = xp.concatenate([centres, values], axis=2)
        return values.astype(float)

    def estimate(self) -> Estimate:
        """The estimate, with all the derivatives along one last axis."""
        allocation, lines = self.allocation, self.design.lines
        shape = self.design.values.shape[2:]
        failed, failed_point = count_failures(lines.x, [self.design, *self.probes], self.centres)
        # A traced call cannot look at the count, so it goes by the policy.
        may_have_failed = self.drop if is_traced(failed) else bool(failed)
        differences = LineDifferences(allocation, lines, self.stencil_values(), may_have_failed)
        sources = find_error_sources(differences, self.calibration, self.eps)
        noise = stop_gradient(sources.noise * differences.unit)
        value, error = reduce_to_partials(differences, sources)
        least = least_errors(allocation, self.probes, self.design, self.calibration.centre, noise)
        if least is not None:
            first, rest = error[: len(least)], error[len(least) :]
            error = xp.concatenate([xp.where(least > first, least, first), rest])
        value, error = (a.T.reshape(*shape, -1) for a in (value, error))
        if may_have_failed and allocation.problem.for_optimiser:
            value = xp.where(xp.isnan(value), 0, value)
        error = xp.fmax(error, self.eps * xp.abs(stop_gradient(value)))  # its own rounding
        error = error.clip(np.finfo(jnp.result_type(float)).tiny)
        return Estimate(
            value=nan_if_outside(self.is_outside, value),
            error=xp.where(self.is_outside, np.inf, error),
            runs=self.count,
            subsets=None,
            step=lines.step[0],
            noise=noise.reshape(shape),
            constant=differences.is_flat & (failed == 0),
            unresolved=xp.asarray(False),
            _unchecked=allocation.cannot_check_step,
            failed=failed,
            failed_point=failed_point,
        )
