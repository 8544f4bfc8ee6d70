"""Running a model at complex points, and the estimate that such runs give."""

import dataclasses

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from jaxsurr._backend.arrays import constant, xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._derivatives.arguments import Call
from jaxsurr._derivatives.at_point.directions import Directions, StencilLines
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.steps import Neighbourhood
from jaxsurr._derivatives.batches import LineValues, count_failures
from jaxsurr._derivatives.point import Unravel
from jaxsurr._derivatives.records import pytree


@pytree
class _UnravelParts:
    """Turns a complex row into two pytrees like `x`: its real and its imaginary parts."""

    real: Unravel

    def __call__(self, row: Array) -> tuple[PyTree, PyTree]:
        return self.real(row.real), self.real.split(row.imag, cast=True)


class ComplexRuns:
    """The runs of one estimate so far. Their values end in an axis for the two complex parts."""

    def __init__(self, call: Call, near: Neighbourhood) -> None:
        if near.eps > np.finfo(np.float32).eps:
            raise TypeError("There are no complex numbers of 16 bits: cast x to float32.")
        if call.problem.keyed and not call.problem.for_optimiser:
            raise TypeError(
                "Scheme(complex=True) cannot average over a model's keys: fix the key with "
                "functools.partial, or leave out complex=True."
            )
        self.call, self.near = call, near
        self.runner = dataclasses.replace(call.runner, unravel=_UnravelParts(call.unravel))
        self._batches: list[LineValues] = []
        self._counted: list[LineValues] = []

    def run(
        self,
        directions: Directions,
        nodes: Complex[np.ndarray, " n"],
        step: Float[Array, " d"],
        rows: int | None = None,
    ) -> Float[Array, "rows n o 2"]:
        """The real and imaginary parts of the outputs along all the lines, or the first few."""
        near = self.near
        table = constant(nodes[None])
        lines = StencilLines(near.point, directions, table, step[None], None, near.subset)
        batch = self.runner.on(lines, np.arange(rows or lines.count), self.call.model_key)
        self._batches.append(batch)
        self.near = near.with_output(batch.values)
        return batch.values.reshape(*batch.values.shape[:2], -1, 2).astype(float)

    def depend_on_last_runs(self) -> None:
        """Let their failures count. A probe's do not: too wide a circle can overflow."""
        self._counted.append(self._batches[-1])

    def conclude(
        self,
        value: Float[Array, "entries o"],
        error: Float[Array, "entries o"],
        doubtful: Bool[Array, "entries o"],
        step: Float[Array, " d"],
        noise: Float[Array, " o"],
        is_flat: Array,
    ) -> tuple[list[LineValues], Estimate]:
        """The estimate. A doubtful value may be wrong in every digit, so it becomes NaN."""
        failed, failed_point = count_failures(self._counted)
        error = xp.where(doubtful | ~xp.isfinite(value + error), np.inf, stop_gradient(error))
        value = xp.where(
            xp.isfinite(value), value, 0 if self.call.problem.for_optimiser else np.nan
        )
        return self._batches, Estimate(
            value=xp.where(doubtful, np.nan, value),
            error=error.clip(self.near.tiny),
            runs=sum(runs.runs for runs in self._batches),
            subsets=None,
            step=step,
            noise=stop_gradient(noise).reshape(self._batches[0].values.shape[2:-1]),
            constant=is_flat & (failed == 0) & ~doubtful.any(),
            failed=failed,
            failed_point=failed_point,
            unresolved=doubtful.any(),
            _is_complex=True,
        )
