"""The design's values as differences along each line, ready for a stencil's weights."""

import numpy as np
from jaxtyping import Array, Float

from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.arrays import constant, frozen, namespace
from jaxsurr._derivatives.at_point.lines import StencilLines
from jaxsurr._derivatives.estimator import stencil_sum

# Weights that sum to less than this sum to 0 in exact fractions.
_ZERO_SUM = 1e-9


class LineDifferences:
    """The values in units of their own mean size, so that their squares cannot overflow.

    Attributes:
        unit: That size, for each output.
        changes: Each value less the first of its line.
        offsets: The first value of each line, less that of its block.
        finished: Which runs gave finite numbers, or `None` if failures need no care.
        sides: For each row, or for all, 1 if its stencil is one-sided and otherwise 0.
    """

    def __init__(
        self,
        allocation: Allocation,
        lines: StencilLines,
        values: Float[Array, "blocks rows nodes o"],
        may_have_failed: bool,
    ) -> None:
        xp = namespace(values)
        self.allocation, self.lines, self.xp, self.sides = allocation, lines, xp, lines.sides()
        self.finished = None
        if may_have_failed:  # a failed run takes the first finished value of its line
            self.finished = xp.isfinite(values).all(axis=-1)
            first = xp.argmax(self.finished, axis=2)[:, :, None, None]
            filler = xp.nan_to_num(xp.take_along_axis(values, first, axis=2), posinf=0, neginf=0)
            values = xp.where(self.finished[..., None], values, filler)
        self.unit = frozen(xp.abs(values).mean(axis=(0, 1, 2))) + np.finfo(values.dtype).tiny
        self._firsts = values[:, :, :1] / self.unit
        self.offsets = (values[:, :, :1] - values[:, :1, :1]) / self.unit
        self.changes = (values - values[:, :, :1]) / self.unit

    def by_side(self, table: np.ndarray) -> Array:
        """Each row's entry, from a table for the usual stencil and the one-sided one."""
        return constant(self.xp, table)[self.sides]

    def stencil_sums(
        self, weights: Float[np.ndarray, "sides candidates nodes"]
    ) -> Float[Array, "blocks rows candidates o"]:
        """Each candidate's weighted sum of the values on each line."""
        xp = self.xp
        each_side = xp.moveaxis(stencil_sum(weights, self.changes, axis=2), 2, -1)
        sums = each_side[:, :, 0]
        if len(weights) > 1:
            sums = xp.where(self.sides[None, :, None, None] == 1, each_side[:, :, 1], sums)
        total = weights.sum(axis=-1)
        total = np.where(np.abs(total) > _ZERO_SUM, total, 0)
        if not total.any():
            return sums
        # Weights that do not sum to 0 need the line's first value back. What all lines have in
        # common cancels over a complete block, and is better left out.
        first = self.offsets if self.allocation.block.is_complete else self._firsts
        return sums + self.by_side(total)[None, ..., None] * first

    @property
    def is_flat(self) -> Array:
        """Whether no output changed along any line."""
        nodes = self.changes.shape[2]
        return (self.changes == 0).all() & (nodes > 1 or (self.offsets == 0).all())
