"""What one block of points contributes to the indices, and the measure of its sampling error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxsurr._designs.sobol import mix

_WALSH_TERMS = 127  # coefficients whose median size stands for the error; odd

_GOLDEN = 0x9E3779B1  # 2^32 over the golden ratio: its multiples spread evenly


def total(values: Array) -> Array:
    """The sum along the last axis. XLA compiles a short sum as three kernels, a product as one."""
    n = values.shape[-1]
    if n > 1024:
        return values.sum(-1)
    return jnp.matmul(values, np.ones(n, values.dtype), precision="highest")


class DerivativeSample(NamedTuple):
    """One output at `n` points. Subsets run from single inputs up; failed points hold zeros."""

    x: Float[Array, "d n"]
    rank: Int[Array, "d n"]
    y: Float[Array, " n"]
    derivatives: Float[Array, "subsets n"]
    # Two independent estimates, whose product stands for the square; the same array if exact.
    factors: tuple[Float[Array, "subsets n"], Float[Array, "subsets n"]]
    # 0 at failed points, with mean 1; None when none are dropped.
    mass: Float[Array, " n"] | None

    def weigh(self, values: Array) -> Array:
        """Values times the mass of their points."""
        if self.mass is None:
            return values
        return values * jnp.broadcast_to(self.mass, values.shape)

    def mean(self, values: Array) -> Array:
        """The mean over the points that did not fail."""
        return total(self.weigh(values)) / values.shape[-1]

    def centre(self, values: Array) -> Array:
        """Departures from the mean; 0 at failed points."""
        centred = values - self.mean(values)[..., None]
        if self.mass is None:
            return centred
        return jnp.where(jnp.broadcast_to(self.mass > 0, values.shape), centred, 0)


class PartialVariances(NamedTuple):
    """The variance of each effect (equation 12), its bound (13), and the output's variance.

    They are in squared units of the output, and so add up over outputs.
    """

    effect: Float[Array, "... subsets"]
    bound: Float[Array, "... subsets"]
    variance: Float[Array, "... 1"]


class VarianceEstimates(NamedTuple):
    """Estimated partial variances, with what their intervals need.

    `errors` has a leading axis of draws that resemble the error of `sums`; it is `None` where
    several blocks show that by their differences. `bias` is the size of a bias in the effects that
    the draws do not show. `guessed` is the part of each bound that is the posterior variance of
    sparse gradients.
    """

    sums: PartialVariances
    errors: PyTree
    bias: Float[Array, "... subsets"]
    guessed: Float[Array, "... subsets"] | None = None


def fixed_signs(n: int) -> Float[np.ndarray, " n"]:
    """A fixed sequence of signs that follows no pattern of the designs."""
    return 1 - 2 * (mix(np.arange(1, n + 1, dtype=np.uint32)) >> 31).astype(np.float32)


def error_draws(
    influence: PartialVariances, sample: DerivativeSample, independent: bool = False
) -> PartialVariances:
    """Draws that resemble the error of a mean over the points, from each point's influence on it.

    On Sobol' points, the error of a mean is the sum of the Walsh terms that the points cannot tell
    from a constant. Each other Walsh coefficient, taken along the sequence, is a like sum of other
    terms. A few hold the large, smooth part of the function; the typical one has the error's size.
    For `independent` points, in any order, signs first scatter that smooth part over all of them.
    """
    terms = sample.centre(jax.lax.stop_gradient(jnp.concatenate(influence)))
    n = terms.shape[-1]
    terms = sample.weigh(terms) / n
    if independent:
        n = min(n, 1024)
        terms = terms * fixed_signs(terms.shape[-1]).astype(terms.dtype)[None]
        terms = jnp.pad(terms, ((0, 0), (0, -terms.shape[-1] % n)))
        terms = terms.reshape(len(terms), -1, n).sum(1)
    size = 1 << (n - 1).bit_length()
    waves = (
        jnp.arange(1, min(size, _WALSH_TERMS + 1), dtype=jnp.uint32) * jnp.uint32(_GOLDEN) % size
    )
    parity = jax.lax.population_count(waves[:, None] & jnp.arange(n, dtype=jnp.uint32)[None]) & 1
    draws = jnp.matmul(1 - 2 * parity.astype(terms.dtype), terms.T, precision="highest")
    count = len(influence.effect)
    return PartialVariances(draws[:, :count], draws[:, count:-1], draws[:, -1:])
