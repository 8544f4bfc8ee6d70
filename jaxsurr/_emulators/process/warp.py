"""The output's warp: a shifted logarithm of either sign, and a cut-off at a value that is tied."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.types import Scalar
from jaxsurr._emulators.process.tuning import TUNING


class Warp(NamedTuple):
    """`latent = log(1 + curvature * (sign * y - low)) / curvature - mean`."""

    sign: Float[Array, ""]
    curvature: Float[Array, ""]
    low: Float[Array, " q"]
    mean: Float[Array, " q"]
    top: Float[Array, " q"]  # the largest latent value that is mapped back

    def forward(self, y: Float[Array, "n slots q"], used: Bool[Array, " n"]) -> Array:
        """The latent values and slopes of the runs in use."""
        signed = self.sign * y
        raised = self.curvature * xp.where(used[:, None], signed[:, 0] - self.low[None], 0)
        values = xp.log1p(raised) / self.curvature - self.mean[None]
        return xp.concatenate([values[:, None], signed[:, 1:] / (1 + raised)[:, None]], axis=1)

    def inverse(self, latent: Float[Array, "n q"]) -> Float[Array, "n q"]:
        """The outputs at these latent values."""
        raised = xp.minimum(latent, self.top[None]) + self.mean[None]
        return self.sign * (self.low[None] + xp.expm1(self.curvature * raised) / self.curvature)

    def stretch(self, latent: Float[Array, "n q"]) -> Float[Array, "n q"]:
        """The size of the slope of `inverse`."""
        return xp.exp(self.curvature * (xp.minimum(latent, self.top[None]) + self.mean[None]))


def warp_outputs(
    y: Float[Array, "n slots q"], used: Bool[Array, " n"], sign: Array, curvature: Scalar
) -> tuple[Warp, Float[Array, "n slots q"], Float[Array, "n q"]]:
    """The warp of these values and slopes, their images, and the log of the warp's slope."""
    signed, used = sign * y, used[:, None]
    low = xp.min(xp.where(used, signed[:, 0], xp.inf), axis=0)
    low = xp.where(used.any(), low, 0)
    logs = xp.log1p(curvature * xp.where(used, signed[:, 0] - low[None], 0))
    mean = logs.sum(axis=0) / xp.maximum(used.sum(), 1) / curvature
    top = (logs.max(axis=0) + TUNING.overshoot) / curvature - mean
    values, slopes = logs / curvature - mean[None], signed[:, 1:] * xp.exp(-logs)[:, None]
    latent = xp.concatenate([values[:, None], slopes], axis=1)
    return (
        Warp(sign, xp.asarray(curvature), low, mean, top),
        xp.where(used[:, None], latent, 0),
        -logs,
    )


def find_cut_offs(y: Float[Array, "n q"], used: Bool[Array, " n"]) -> Float[Array, "2 q"]:
    """The floor and the ceiling of each output, or infinities where it has none.

    A shortage or an overflow is often exactly 0. It is then taken for `max(0, smooth)`.
    """
    signed = xp.where(used[None, :, None], xp.stack([y, -y]), xp.inf)
    least = signed.min(axis=1)
    ties = xp.sum(signed == least[:, None], axis=1)
    is_cut = ties >= xp.maximum(TUNING.least_ties, TUNING.tied_share * used.sum())
    return xp.where(is_cut & used.any(), least, -xp.inf) * xp.array([[1], [-1]], y.dtype)
