"""Running a model at complex points, and the estimate that such runs give."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from jaxsurr._backend.arrays import constant, xp
from jaxsurr._backend.precision import is_eager
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._derivatives.at_point.arguments import Operands, Problem
from jaxsurr._derivatives.at_point.directions import Directions
from jaxsurr._derivatives.at_point.engine import clip_to_bounds, moving_entries
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.lines import LineValues, Runner, StencilLines
from jaxsurr._derivatives.at_point.reduce import count_failures, nan_if_outside
from jaxsurr._derivatives.point import Unravel
from jaxsurr._derivatives.records import pytree
from jaxsurr._evaluation.complex_points import in_parts


@pytree
class _UnravelParts:
    """Turns a complex row into two pytrees like `x`: its real and its imaginary parts."""

    real: Unravel

    def __call__(self, row: Array) -> tuple[PyTree, PyTree]:
        return self.real(row.real), self.real.split(row.imag, cast=True)


def at_complex_points(runner: Runner, operands: Operands) -> Runner:
    """A runner whose values have a last axis for the real and the imaginary part."""
    model = in_parts(operands.model, traced=not is_eager(operands))
    return dataclasses.replace(runner, model=model, unravel=_UnravelParts(operands.unravel))


@pytree
class ComplexRuns:
    """The runs of one estimate, for `driver.RunSource`."""

    batches: list[LineValues]
    centre: Float[Array, "*output"]

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The complex points and their complex values, one row a run."""
        tables = (runs.table() for runs in self.batches)
        points, parts = map(np.concatenate, zip(*tables, strict=True))
        return points, parts[..., 0] + 1j * parts[..., 1]


class Neighbourhood:
    """The surroundings of `x`, and the runs made there so far.

    Attributes:
        limits: The inputs that move, and their bounds.
        least, likely: Their scales before any run, as in `StepLimits.scales`, or the given one.
        below, above: How far each is from its bounds.
        eps: The relative rounding error of a run.
    """

    def __init__(self, runner: Runner, operands: Operands, problem: Problem) -> None:
        self.runner, self.operands, self.problem = runner, operands, problem
        self.x, self.limits, self.is_outside = clip_to_bounds(operands)
        self.least, self.likely, _ = self.limits.scales()
        if operands.scale is not None:
            self.least = self.likely = moving_entries(operands, operands.scale)
        self.below = self.above = xp.full_like(self.likely, np.inf)
        if self.limits.low is not None and self.limits.high is not None:
            self.below = self.limits.x - self.limits.low
            self.above = self.limits.high - self.limits.x
        self.eps = float(operands.unravel.resolution(jnp.result_type(float)).max())
        if self.eps > np.finfo(np.float32).eps:
            raise TypeError("There are no complex numbers of 16 bits: cast x to float32.")
        if problem.keyed and not problem.for_optimiser:
            raise TypeError(
                "Scheme(complex=True) cannot average over a model's keys: fix the key with "
                "functools.partial, or leave out complex=True."
            )
        self.batches: list[LineValues] = []
        self._counted: list[LineValues] = []

    def run(
        self,
        directions: Directions,
        nodes: Complex[np.ndarray, " n"],
        step: Float[Array, " d"],
        rows: np.ndarray | None = None,
    ) -> Float[Array, "rows n o 2"]:
        """The real and imaginary parts of the outputs along the rows, by default all of them."""
        operands, key = self.operands, None
        if self.problem.keyed:
            key = operands.key
            if operands.turn is not None:
                key = jax.random.fold_in(key, operands.turn)
        table = constant(nodes[None])
        lines = StencilLines(self.x, directions, table, step[None], None, operands.subset)
        values = self.runner.on(lines, np.arange(lines.count) if rows is None else rows, key)
        self.batches.append(LineValues(lines, values, rows))
        self.eps = max(self.eps, float(jnp.finfo(values.dtype).eps))
        return values.reshape(*values.shape[:2], -1, 2).astype(float)

    def depend_on_last_runs(self) -> None:
        """Let their failures count. A probe's do not: too wide a circle can overflow."""
        self._counted.append(self.batches[-1])

    def conclude(
        self,
        value: Float[Array, "entries o"],
        error: Float[Array, "entries o"],
        doubtful: Bool[Array, "entries o"],
        step: Float[Array, " d"],
        noise: Float[Array, " o"],
        is_flat: Array,
    ) -> tuple[ComplexRuns, Estimate]:
        """The estimate. A doubtful value may be wrong in every digit, so it becomes NaN."""
        centre = self.batches[0].values[0, 0, ..., 0]
        failed, failed_point = count_failures(self.x, self._counted)
        error = xp.where(doubtful | ~xp.isfinite(value + error), np.inf, stop_gradient(error))
        value = xp.where(xp.isfinite(value), value, 0 if self.problem.for_optimiser else np.nan)
        value = xp.where(doubtful, np.nan, value)
        value, error = (a.T.reshape(*centre.shape, -1) for a in (value, error))
        estimate = Estimate(
            value=nan_if_outside(self.is_outside, value),
            error=xp.where(self.is_outside, np.inf, error.clip(self.limits.tiny)),
            runs=sum(runs.runs for runs in self.batches),
            subsets=None,
            step=step,
            noise=stop_gradient(noise).reshape(centre.shape),
            constant=is_flat & (failed == 0) & ~doubtful.any(),
            failed=failed,
            failed_point=failed_point,
            unresolved=doubtful.any(),
            _is_complex=True,
        )
        return ComplexRuns(self.batches, nan_if_outside(self.is_outside, centre)), estimate
