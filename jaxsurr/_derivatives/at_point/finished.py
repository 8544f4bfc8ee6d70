"""The finished runs of one estimate, and the `Estimate` that they give."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.arrays import frozen, namespace
from jaxsurr._derivatives.at_point.differences import LineDifferences
from jaxsurr._derivatives.at_point.error_sources import find_error_sources
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.lines import LineValues
from jaxsurr._derivatives.at_point.probes import Calibration
from jaxsurr._derivatives.at_point.reduce import reduce_to_partials
from jaxsurr._derivatives.at_point.truncation import least_errors
from jaxsurr._derivatives.records import pytree, static
from jaxsurr._evaluation.failures import finite_rows


def nan_if_outside(is_outside: Array, value: Array) -> Array:
    """Under a transformation, a point outside its bounds cannot raise: it gives NaN."""
    return value * namespace(value).where(is_outside, np.nan, 1).astype(value.dtype)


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

    @property
    def count(self) -> int:
        at_x = 0 if self.centres is None else len(self.centres)
        return at_x + sum(runs.runs for runs in (*self.probes, self.design))

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and their values, one row a run."""
        tables = [runs.table() for runs in (*self.probes, self.design)]
        if self.centres is not None:
            tables.insert(0, (jnp.tile(self.design.lines.x, (len(self.centres), 1)), self.centres))
        points, values = map(np.concatenate, zip(*tables, strict=True))
        return points, values

    def _failures(self) -> tuple[Array, Array]:
        """The number of failed runs, and one of their points, which alone is rebuilt."""
        x = frozen(self.design.lines.x)
        xp = namespace(x)
        batches = [(runs.flat_values, runs.point) for runs in (self.design, *self.probes)]
        if self.centres is not None:
            batches.append((self.centres, lambda run: x))
        failed, point = xp.int32(0), xp.full_like(x, np.nan)
        for values, point_of in batches:
            if xp is np and np.isfinite(values).all():
                continue  # a plain call with no failure then compiles nothing more
            bad = ~xp.asarray(finite_rows(values))
            failed = failed + bad.sum(dtype=np.int32)
            point = xp.where(bad.any(), frozen(point_of(bad.argmax())), point)
        return failed, point

    def stencil_values(self) -> Float[Array, "blocks rows nodes outputs"]:
        """The design's values, with a shared run at `x` copied to the front of each line."""
        allocation, values = self.allocation, self.design.values
        xp = namespace(values)
        values = values.reshape(allocation.blocks, allocation.block.size, values.shape[1], -1)
        if allocation.shares_centre and self.centres is not None:
            centres = self.centres[: allocation.blocks].reshape(allocation.blocks, 1, 1, -1)
            centres = xp.broadcast_to(centres, values[:, :, :1].shape)
            values = xp.concatenate([centres, values], axis=2)
        return values.astype(float)

    def estimate(self, drop: bool) -> Estimate:
        """The estimate, with all the derivatives along one last axis."""
        allocation, lines = self.allocation, self.design.lines
        xp, shape = namespace(self.design.values), self.design.values.shape[2:]
        failed, failed_point = self._failures()
        # A traced call cannot look at the count, so it goes by the policy.
        may_have_failed = bool(failed) if xp is np else drop
        differences = LineDifferences(allocation, lines, self.stencil_values(), may_have_failed)
        sources = find_error_sources(differences, self.calibration, self.eps)
        noise = frozen(sources.noise * differences.unit)
        value, error = reduce_to_partials(differences, sources)
        least = least_errors(allocation, self.probes, self.design, self.calibration.centre, noise)
        if least is not None:
            first, rest = error[: len(least)], error[len(least) :]
            error = xp.concatenate([xp.where(least > first, least, first), rest])
        value, error = (a.T.reshape(*shape, -1) for a in (value, error))
        if may_have_failed and allocation.request.for_optimiser:
            value = xp.where(xp.isnan(value), 0, value)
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
            _swamped=xp.asarray(False),
            _unchecked=allocation.cannot_check_step,
            failed=failed,
            failed_point=failed_point,
        )
