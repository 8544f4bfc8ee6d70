"""What a line can still give when some of its runs have failed."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def salvage(
    nodes: Float[Array, "#rows n"],
    values: Float[Array, "blocks rows n o"],
    finished: Bool[Array, "blocks rows n"],
    order: int,
) -> tuple[Float[Array, "blocks rows o"], Float[Array, "blocks rows o"], Array]:
    """A Taylor coefficient from the innermost surviving nodes, its error, and whether it exists.

    With no node to spare, the error is infinite.
    """
    n, count = values.shape[2], finished.sum(axis=-1)
    if n <= order:
        return jnp.zeros_like(values[:, :, 0]), jnp.zeros_like(values[:, :, 0]), count < 0
    kept = jnp.argsort(~finished, axis=-1, stable=True)[..., : order + 2]
    nodes = jnp.take_along_axis(jnp.broadcast_to(nodes[None], finished.shape), kept, axis=-1)
    nodes, table = nodes[..., None], jnp.take_along_axis(values, kept[..., None], axis=2)
    for k in range(1, order + 1):
        table = jnp.diff(table, axis=2) / (nodes[:, :, k:] - nodes[:, :, :-k])
    estimate, has_spare = table[:, :, 0], (count > order + 1)[..., None]
    if n == order + 1:
        return estimate, jnp.full_like(estimate, jnp.inf), count > order
    following = (table[:, :, 1] - estimate) / (nodes[:, :, -1] - nodes[:, :, 0])
    estimate -= jnp.where(has_spare, following * nodes[:, :, :-1].sum(axis=2), 0)
    error = jnp.abs(following) * jnp.abs(nodes).sum(axis=2)
    return estimate, jnp.where(has_spare, error, jnp.inf), count > order
