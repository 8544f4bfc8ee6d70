import numpy as np
import pytest

from jaxsurr._screening.rounding import find_rounding

EXACT = np.random.default_rng(0).lognormal(1, 1, 4000)


def printed(values, form):
    return np.array([float(format(value, form)) for value in values])


@pytest.mark.parametrize(
    "rounded, scale",
    [
        (printed(EXACT, ".5e"), 1),
        (printed(EXACT, ".3f"), 1),
        (printed(EXACT, ".12g"), 1),
        (printed(EXACT, ".5e") * 1000, 1000),
        (printed(EXACT * -1e-200, ".6e"), -1e-200),
        (np.round(EXACT * 100), 100),
        (EXACT.astype(np.float32), 1),
        (printed(EXACT.astype(np.float32).tolist(), ".8e"), 1),
        (np.array([float(str(value)) for value in EXACT.astype(np.float32)]), 1),
    ],
)
def test_the_noise_found_is_the_error_of_the_rounding(rounded, scale):
    error = np.std(rounded.astype(float) / scale - EXACT)
    assert find_rounding(rounded).noise / abs(scale) == pytest.approx(error, rel=0.3)


def test_digits():
    assert find_rounding(printed(EXACT, ".5e")).digits == 6
    assert find_rounding(printed(1000 + EXACT, ".2f")).digits == 6


@pytest.mark.parametrize("values", [EXACT, EXACT * 1e300, [2.5] * 9, [0, np.nan, np.inf]])
def test_full_precision_and_constants_are_not_rounding(values):
    assert find_rounding(np.array(values)) is None
