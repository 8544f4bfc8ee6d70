"""What a line can still give when some of its runs have failed."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._designs.arrays import namespace


def salvage(
    nodes: Float[Array, "#rows n"],
    values: Float[Array, "blocks rows n o"],
    finished: Bool[Array, "blocks rows n"],
    order: int,
) -> tuple[Float[Array, "blocks rows o"], Float[Array, "blocks rows o"], Array]:
    """A Taylor coefficient from the innermost surviving nodes, its error, and whether it exists.

    With no node to spare, the error is infinite.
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
