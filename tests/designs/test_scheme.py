import jax
import numpy as np
import pytest

import jaxsurr as js


def test_fields_are_none_until_given():
    empty = js.Scheme()
    assert [empty.stencil, empty.perturbation, empty.step, empty.scale, empty.noise] == [None] * 5
    assert repr(js.Scheme(step=[1, 2], noise="auto")) == "Scheme(step=[1.0, 2.0], noise='auto')"


def test_a_scheme_passes_through_jit():
    scheme = js.Scheme(stencil=js.Stencil.central(4), step=0.5, noise="auto")
    returned = jax.jit(lambda scheme: scheme)(scheme)
    assert (returned.step, returned.noise, returned.stencil) == (0.5, "auto", scheme.stencil)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"step": 0}, ValueError, "above 0"),
        ({"scale": [1, np.nan]}, ValueError, "finite"),
        ({"noise": -1}, ValueError, "at least 0"),
        ({"noise": "guess"}, ValueError, "'auto'"),
        ({"step": "small"}, TypeError, "numbers"),
        ({"perturbation": "gaussian"}, ValueError, "'normal'"),
        ({"stencil": 4}, TypeError, "Stencil.central"),
    ],
)
def test_bad_fields(options, error, message):
    with pytest.raises(error, match=message):
        js.Scheme(**options)
