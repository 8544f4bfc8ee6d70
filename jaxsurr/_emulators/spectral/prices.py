"""What a term must gain to be chosen: little if it is like the terms already chosen."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import add_at
from jaxsurr._emulators.spectral.expansion import Terms
from jaxsurr._emulators.spectral.tuning import TUNING


def _smoothed(counts: Float[Array, "d degree"]) -> Float[Array, "d degree"]:
    """Spread each input's counts a little over its other degrees, the low ones most."""
    decay = xp.asarray(np.arange(1, counts.shape[1] + 1) ** -TUNING.degree_decay, float)[None]
    spread = TUNING.spread_degree_share * counts.sum(axis=1, keepdims=True) + TUNING.prior_count
    return TUNING.own_degree_share * counts + spread * decay / decay.sum()


def code_lengths(
    terms: Terms, active: Bool[Array, " k"], d: int, degree: int
) -> tuple[Float[Array, " atoms"], Float[Array, ""]]:
    """How surprising each atom is among the chosen terms, and a constant for every term.

    A term's code length is the sum over its atoms, plus the constant. It is minus the log of the
    term's expected count, if each input's degree is drawn as often as it has been so far.
    """
    counts = add_at(xp.zeros(1 + d * degree), terms, active[:, None].astype(float))
    counts = _smoothed(counts[1:].reshape(d, degree))
    total = active.sum().astype(float) + d * TUNING.prior_terms_per_input + TUNING.prior_terms
    absent = xp.maximum(1 - counts.sum(axis=1, keepdims=True) / total, TUNING.least_absence)
    lengths = -xp.log(counts / total / absent)
    return xp.pad(lengths.ravel(), (1, 0)), -xp.log(absent).sum() - xp.log(total)


def term_price(code_length: Array) -> Array:
    """The price of a term, in units of twice a log likelihood."""
    return TUNING.base_price + TUNING.code_length_price * xp.maximum(code_length, 0)
