"""How much of what an emulator misses is noise, which is no input's share."""

from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._emulators.runs import CrossFit, Provenance

# A fit that noise limits treats nearly all its held-out error as scatter. One that is only too
# coarse treats under half so, and mostly none. Between these shares, belief in noise rises.
_SCATTERED = 0.45, 0.7
# Normal noise has a kurtosis of 3, and noise that grows with the output up to about 6. What a fit
# misses is usually held by a few runs. Between these kurtoses, belief in noise rises.
_KURTOSIS = 9.0, 6.0
_LEAST = 1e-6  # a smaller share is the fit's own rounding


def ramp(value: Array, ends: tuple[float, float]) -> Array:
    """0 up to the first end, 1 from the second, and a straight line between."""
    return xp.clip((value - ends[0]) / (ends[1] - ends[0]), 0, 1)


def noise_variance(cross: CrossFit, provenance: Provenance) -> Float[Array, " outputs"]:
    """The variance of the noise, in standardised units.

    Unless the model is known to be stochastic, the residuals must look like noise.
    """
    if provenance.deterministic:
        return xp.zeros_like(cross.scatter)
    unexplained = xp.maximum(cross.unexplained, xp.finfo(cross.values.dtype).tiny ** 0.25)
    share = xp.clip(cross.scatter / unexplained, 0, 1)
    if not provenance.stochastic:
        kurtosis = xp.sum(cross.residuals**4, axis=1) / cross.finished / unexplained**2
        share = share * (
            ramp(share, _SCATTERED) * ramp(kurtosis, _KURTOSIS) * (unexplained > _LEAST)
        )
    return stop_gradient(share) * unexplained
