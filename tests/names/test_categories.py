"""An emulator of a model with a category: its points and its figures."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxsurr as js

matplotlib.use("agg")
from matplotlib import pyplot  # noqa: E402

GAINS = {"mono": 2.0, "poly": 0.0, "film": 1.0}


@pytest.fixture(scope="module")
def emulator():
    inputs = js.Inputs({"tilt": (0, 1), "module": js.Categorical(list(GAINS))})
    box = js.blackbox(lambda tilt, module: tilt + GAINS[module])
    return js.emulate(box, inputs, key=jax.random.key(0), runs=24, method="process")


def test_an_unknown_code_is_refused_or_under_jit_gives_nan(emulator):
    x = jnp.array([[0.5, 2], [0.5, 3], [0.5, 0.5]])
    with pytest.raises(ValueError, match="'module' has no category 3"):
        emulator(x)
    np.testing.assert_allclose(jax.jit(emulator)(x), [1.5, np.nan, np.nan], atol=0.01)


def test_the_effects_of_categories_carry_their_names(emulator):
    ax = js.plot.main_effects(emulator, names="module")
    assert [label.get_text() for label in ax.get_xticklabels()] == list(GAINS)
    np.testing.assert_allclose(ax.containers[0].datavalues, [1, -1, 0], atol=0.01)
    ax = js.plot.main_effects(emulator)
    assert [text.get_text() for text in ax.texts] == list(GAINS)
    pyplot.close("all")
