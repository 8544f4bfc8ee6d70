"""The output's warp: a shifted logarithm of either sign, and a cut-off at a value that is tied."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurr._emulators.process.tuning import TUNING


class Warp(NamedTuple):
    """`latent = log(1 + curvature * (sign * y - low)) / curvature - mean`."""

    sign: Float[Array, ""]
    curvature: Float[Array, ""]
    low: Float[Array, " q"]
    mean: Float[Array, " q"]
    top: Float[Array, " q"]  # the largest latent value that is mapped back

    def inverse(self, latent: Float[Array, "n q"]) -> Float[Array, "n q"]:
        """The outputs at these latent values."""
        raised = jnp.minimum(latent, self.top[None]) + self.mean[None]
        return self.sign * (self.low[None] + jnp.expm1(self.curvature * raised) / self.curvature)

    def stretch(self, latent: Float[Array, "n q"]) -> Float[Array, "n q"]:
        """The size of the slope of `inverse`."""
        return jnp.exp(self.curvature * (jnp.minimum(latent, self.top[None]) + self.mean[None]))


def warp_outputs(
    y: Float[Array, "n slots q"], used: Bool[Array, " n"], sign: Array, curvature: Array
) -> tuple[Warp, Float[Array, "n slots q"], Float[Array, "n q"]]:
    """The warp of these values and slopes, their images, and the log of the warp's slope."""
    signed, used = sign * y, used[:, None]
    low = jnp.min(jnp.where(used, signed[:, 0], jnp.inf), axis=0)
    low = jnp.where(used.any(), low, 0)
    logs = jnp.log1p(curvature * jnp.where(used, signed[:, 0] - low[None], 0))
    mean = logs.sum(axis=0) / jnp.maximum(used.sum(), 1) / curvature
    top = (logs.max(axis=0) + TUNING.overshoot) / curvature - mean
    values, slopes = logs / curvature - mean[None], signed[:, 1:] * jnp.exp(-logs)[:, None]
    latent = jnp.concatenate([values[:, None], slopes], axis=1)
    return Warp(sign, curvature, low, mean, top), jnp.where(used[:, None], latent, 0), -logs


def find_cut_offs(y: Float[Array, "n q"], used: Bool[Array, " n"]) -> Float[Array, "2 q"]:
    """The floor and the ceiling of each output, or infinities where it has none.

    A shortage or an overflow is often exactly 0. It is then taken for `max(0, smooth)`.
    """
    signed = jnp.where(used[None, :, None], jnp.stack([y, -y]), jnp.inf)
    least = signed.min(axis=1)
    ties = jnp.sum(signed == least[:, None], axis=1)
    is_cut = ties >= jnp.maximum(TUNING.least_ties, TUNING.tied_share * used.sum())
    return jnp.where(is_cut & used.any(), least, -jnp.inf) * jnp.array([[1], [-1]], y.dtype)
