"""The design's values as differences along each line, and what is left of a line that lost runs."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.directions import StencilLines
from jaxsurr._derivatives.estimator import stencil_sum

# Weights that sum to less than this sum to 0 in exact fractions.
_ZERO_SUM = 1e-9


def rms(values: Array, axis: int | tuple[int, ...]) -> Array:
    """The root mean square."""
    return xp.sqrt((values * values).mean(axis=axis))


class LineDifferences:
    """The values in units of their own mean size, so that their squares cannot overflow.

    Attributes:
        unit: That size, for each output.
        changes: Each value less the first of its line.
        offsets: The first value of each line, less that of its block.
        finished: Which runs gave finite numbers, or `None` if failures need no care.
    """

    def __init__(
        self,
        allocation: Allocation,
        lines: StencilLines,
        values: Float[Array, "blocks rows nodes o"],
        may_have_failed: bool,
    ) -> None:
        self.allocation, self.lines, self.finished = allocation, lines, None
        if may_have_failed:  # a failed run takes the first finished value of its line
            self.finished = xp.isfinite(values).all(axis=-1)
            first = xp.argmax(self.finished, axis=2)[:, :, None, None]
            filler = xp.nan_to_num(xp.take_along_axis(values, first, axis=2), posinf=0, neginf=0)
            values = xp.where(self.finished[..., None], values, filler)
        self.unit = stop_gradient(xp.abs(values).mean(axis=(0, 1, 2))) + np.finfo(values.dtype).tiny
        self._firsts = values[:, :, :1] / self.unit
        self.offsets = (values[:, :, :1] - values[:, :1, :1]) / self.unit
        self.changes = (values - values[:, :, :1]) / self.unit

    def stencil_sums(
        self, weights: Float[np.ndarray, "sides candidates nodes"]
    ) -> Float[Array, "blocks rows candidates o"]:
        """Each candidate's weighted sum of the values on each line."""
        each_side = xp.moveaxis(stencil_sum(weights, self.changes, axis=2), 2, -1)
        sums = each_side[:, :, 0]
        if len(weights) > 1:
            is_one_sided = self.lines.sides()[None, :, None, None] == 1
            sums = xp.where(is_one_sided, each_side[:, :, 1], sums)
        total = weights.sum(axis=-1)
        total = np.where(np.abs(total) > _ZERO_SUM, total, 0)
        if not total.any():
            return sums
        # Weights that do not sum to 0 need the line's first value back. What all lines have in
        # common cancels over a complete block, and is better left out.
        first = self.offsets if self.allocation.block.is_complete else self._firsts
        return sums + self.lines.by_side(total)[None, ..., None] * first

    @property
    def is_flat(self) -> Array:
        """Whether no output changed along any line."""
        nodes = self.changes.shape[2]
        return (self.changes == 0).all() & (nodes > 1 or (self.offsets == 0).all())


def _salvage(
    nodes: Float[Array, "#rows n"],
    values: Float[Array, "blocks rows n o"],
    finished: Bool[Array, "blocks rows n"],
    order: int,
) -> tuple[Float[Array, "blocks rows o"], Float[Array, "blocks rows o"], Array]:
    """A Taylor coefficient from the innermost surviving nodes, its error, and whether it exists.

    It is a divided difference, and the next one gives the error. With no node to spare, the
    error is infinite.
    """
    n, count = values.shape[2], finished.sum(axis=-1)
    if n <= order:
        return xp.zeros_like(values[:, :, 0]), xp.zeros_like(values[:, :, 0]), count < 0
    kept = xp.argsort(~finished, axis=-1, stable=True)[..., : order + 2]
    nodes = xp.take_along_axis(xp.broadcast_to(nodes[None], finished.shape), kept, axis=-1)
    nodes, table = nodes[..., None], xp.take_along_axis(values, kept[..., None], axis=2)
    for k in range(1, order + 1):
        table = xp.diff(table, axis=2) / (nodes[:, :, k:] - nodes[:, :, :-k])
    estimate, has_spare = table[:, :, 0], (count > order + 1)[..., None]
    if n == order + 1:
        return estimate, xp.full_like(estimate, np.inf), count > order
    following = (table[:, :, 1] - estimate) / (nodes[:, :, -1] - nodes[:, :, 0])
    estimate = estimate - xp.where(has_spare, following * nodes[:, :, :-1].sum(axis=2), 0)
    error = xp.abs(following) * xp.abs(nodes).sum(axis=2)
    return estimate, xp.where(has_spare, error, np.inf), count > order


def mend_lines(
    differences: LineDifferences, sums: Float[Array, "blocks rows candidates o"], order: int
) -> tuple[Array, Float[Array, "blocks rows o"] | None]:
    """Replace the stencil sums of lines that lost a run, and give the error that this adds.

    A line is whole (no error), salvaged from its other nodes, or lost. The error of a lost line is
    NaN if no other line can stand in for it.
    """
    finished = differences.finished
    if finished is None:
        return sums, None
    rule, block = differences.allocation.rule, differences.allocation.block
    is_used = differences.lines.by_side((rule.weights(order) != 0).any(axis=1))
    is_whole = (finished | ~is_used[None]).all(axis=-1)[..., None]
    nodes = differences.lines.by_side(rule.nodes)
    estimate, error, is_salvaged = _salvage(nodes, differences.changes, finished, order)
    # If lower powers cancel only over a whole block, one line cannot change its weights.
    is_salvaged = is_salvaged[..., None] & (rule.cancels_below(order) or not block.is_complete)
    sums = xp.where(is_whole[..., None], sums, xp.where(is_salvaged, estimate, 0)[:, :, None])

    # A lost line that moves every input is missed by about the size of the others.
    is_known = is_whole | is_salvaged
    count = is_known.sum(axis=(0, 1))
    typical = xp.sqrt(stop_gradient(sums[:, :, 0] ** 2).sum(axis=(0, 1)) / count)
    typical = xp.where(count > 1, typical, np.inf)
    is_dense = (np.arange(block.size) < block.dense)[None, :, None]
    lost_error = xp.where(is_dense & (count > 0), typical, np.nan)
    if block.dense:  # the mean is then over the lines that remain
        present = is_known[:, : block.dense].mean(axis=1, keepdims=True, dtype=sums.dtype)
        sums = sums / xp.where(is_dense & (present > 0), present, 1)[..., None]
    return sums, xp.where(is_whole, 0, xp.where(is_salvaged, stop_gradient(error), lost_error))
