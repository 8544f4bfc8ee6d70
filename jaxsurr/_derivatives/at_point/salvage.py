"""What a line can still give when some of its runs have failed."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._derivatives.at_point.arrays import frozen, namespace
from jaxsurr._derivatives.at_point.differences import LineDifferences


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
    xp = namespace(values)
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
    estimate -= xp.where(has_spare, following * nodes[:, :, :-1].sum(axis=2), 0)
    error = xp.abs(following) * xp.abs(nodes).sum(axis=2)
    return estimate, xp.where(has_spare, error, np.inf), count > order


def mend_lines(
    differences: LineDifferences, sums: Float[Array, "blocks rows candidates o"], order: int
) -> tuple[Array, Float[Array, "blocks rows o"] | None]:
    """Replace the stencil sums of lines that lost a run, and give the error that this adds.

    A line is whole (no error), salvaged from its other nodes, or lost. The error of a lost line is
    NaN if no other line can stand in for it.
    """
    xp, finished = differences.xp, differences.finished
    if finished is None:
        return sums, None
    rule, block = differences.allocation.rule, differences.allocation.block
    is_used = differences.by_side((rule.weights(order) != 0).any(axis=1))
    is_whole = (finished | ~is_used[None]).all(axis=-1)[..., None]
    nodes = differences.by_side(rule.nodes)
    estimate, error, is_salvaged = _salvage(nodes, differences.changes, finished, order)
    # If lower powers cancel only over a whole block, one line cannot change its weights.
    is_salvaged = is_salvaged[..., None] & (rule.cancels_below(order) or not block.is_complete)
    sums = xp.where(is_whole[..., None], sums, xp.where(is_salvaged, estimate, 0)[:, :, None])

    # A lost line that moves every input is missed by about the size of the others.
    is_known = is_whole | is_salvaged
    count = is_known.sum(axis=(0, 1))
    typical = xp.sqrt(frozen(sums[:, :, 0] ** 2).sum(axis=(0, 1)) / count)
    typical = xp.where(count > 1, typical, np.inf)
    is_dense = (np.arange(block.size) < block.dense)[None, :, None]
    lost_error = xp.where(is_dense & (count > 0), typical, np.nan)
    if block.dense:  # the mean is then over the lines that remain
        present = is_known[:, : block.dense].mean(axis=1, keepdims=True, dtype=sums.dtype)
        sums = sums / xp.where(is_dense & (present > 0), present, 1)[..., None]
    return sums, xp.where(is_whole, 0, xp.where(is_salvaged, frozen(error), lost_error))
