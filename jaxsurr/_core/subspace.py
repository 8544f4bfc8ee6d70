"""The active subspace: the directions along which a model changes most."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurr._core.module import Printed


class ActiveSubspace(Printed):
    """Eigenpairs of the mean outer product of gradients, the largest first.

    Each input is measured in its own standard deviations, and several outputs are summed.

    Attributes:
        eigenvalues: The mean squared slope of the model along each direction.
        eigenvectors: Column `k` is direction `k`, signed so that its largest entry is positive.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> inputs = js.Inputs([(0, 1), (0, 1)])
        >>> def ridge(x):
        ...     return (3 * x[0] + 4 * x[1]) ** 2
        >>> emulator = js.emulate(ridge, inputs, key=jax.random.key(0), runs=32)
        >>> first, second = emulator.active_subspace().eigenvectors[:, 0]
        >>> print(f"{first:.2f} {second:.2f}")  # the only direction in which it changes
        0.60 0.80
    """

    eigenvalues: Float[Array, " d"]
    eigenvectors: Float[Array, "d d"]


def active_subspace(matrix: Float[Array, "d d"]) -> ActiveSubspace:
    """Decompose a mean outer product of scaled gradients."""
    values, vectors = jnp.linalg.eigh(jnp.asarray(matrix, float))
    values, vectors = values[::-1], vectors[:, ::-1]
    largest = jnp.take_along_axis(vectors, jnp.abs(vectors).argmax(axis=0)[None], axis=0)
    return ActiveSubspace(jnp.maximum(values, 0), vectors * jnp.sign(largest))
