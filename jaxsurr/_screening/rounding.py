"""How coarsely a model's results were rounded, judged from the numbers alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_SAMPLE = 2000  # values are printed one by one, and this many show the pattern of their digits
# Arithmetic after the rounding, such as a change of units, may disturb the digits beyond these.
_DIGITS = 15
_TOLERATED_SHARE = 0.01  # of the variance: an index below this is read as no effect


class Rounding(NamedTuple):
    """The significant digits of a typical result, and the standard deviation of its error."""

    digits: int
    noise: float


def find_rounding(values: Float[np.ndarray, " n"]) -> Rounding | None:
    """Detect a fixed count of digits or decimals, or single precision; `None` if there is none.

    Rounding to multiples of `q` adds noise of standard deviation `q / sqrt(12)`.
    """
    values = np.unique(np.asarray(values, np.float64))
    values = values[np.isfinite(values) & (values != 0)]
    if len(values) < 2:
        return None
    values = values[:: -(-len(values) // _SAMPLE)]
    texts = [f"{abs(value):.{_DIGITS - 1}e}".split("e") for value in values]
    digits = np.array([len(mantissa.replace(".", "").rstrip("0")) for mantissa, _ in texts])
    exponents = np.array([int(exponent) for _, exponent in texts])
    last_place = exponents - digits + 1.0
    quantum = np.zeros(len(values))
    if digits.max() < _DIGITS:
        quantum = 10 ** np.maximum(exponents - digits.max() + 1, last_place.min())
    with np.errstate(over="ignore", invalid="ignore"):
        single = values.astype(np.float32)
        if np.all(np.abs(single - values) <= 0.51 * 10**last_place):
            quantum = np.maximum(quantum, np.abs(np.spacing(single)))
    if not quantum.any():
        return None
    size = quantum.max()
    typical = size * np.sqrt(np.mean((quantum / size) ** 2))
    kept = np.floor(np.log10(np.abs(values).mean()) - np.log10(typical) + 0.5)
    return Rounding(max(1, min(int(digits.max()), int(kept) + 1)), float(typical / np.sqrt(12)))


def rounding_notes(
    values: Float[np.ndarray, "n ..."], noise_share: Callable[[float], float]
) -> tuple[str, ...]:
    """The sentence for a screening whose results are rounded too coarsely for its steps.

    `noise_share` gives the most that noise of a relative size adds to a bound.
    """
    values = np.asarray(values, np.float64)
    coarse = []
    for column in values.reshape(len(values), -1).T:
        if rounding := find_rounding(column):
            size = np.ptp(finite := column[np.isfinite(column)])
            relative = float(rounding.noise / size / np.std(finite / size))
            if not noise_share(relative) <= _TOLERATED_SHARE:
                # Leading digits that all results share do nothing for their differences.
                varying = round(1 - np.log10(relative * np.sqrt(12)))
                coarse.append((max(1, min(varying, rounding.digits)), rounding.digits))
    if not coarse:
        return ()
    advice, digits = min(coarse)
    return (
        f"The results are rounded to about {digits} significant digit(s), too coarsely for "
        "the steps of this screening: the indices cannot be trusted. Have the model give more "
        f"digits, or screen again with digits={advice} (--digits {advice}), or use "
        "sobol, which takes no steps.",
    )
