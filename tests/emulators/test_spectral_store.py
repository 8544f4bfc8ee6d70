from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsurr as js
from jaxsurr._core import container
from jaxsurr._emulators.public import surrogate_of
from jaxsurr._emulators.spectral.format import VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = FIXTURES / "spectral_v1.npz"
# The stored emulators come from 400 runs of `model`, which calls for each of the six families.
INPUTS = js.Inputs(
    {
        "kink": (0.0, 1.0),
        "jump": (0.0, 1.0),
        "wave": (0.0, 1.0),
        "g": 9.81,
        "log": js.LogNormal(0.0, 1.0),
        "rank": js.Gumbel(0.0, 1.0),
        "beta": stats.beta(2, 5),
    },
    groups=["rough", "rough", None, None, None, None, None],
)


def model(x):
    kink, jump, wave, g, log, rank, beta = x.T
    factors = (1 + jnp.abs(kink - 0.3)) * (2 + (jump > 0.6)) * (5 + jnp.cos(6 * jnp.pi * wave))
    return factors * (g + jnp.log(log)) * (2 + jnp.exp(-jnp.exp(-rank))) * (1 + beta)


def test_the_first_format_still_opens(dtype):
    emulator = js.load(STORED)
    x = np.array([[0.1, 0.2, 0.3, 9.81, 0.4, 0.5, 0.6], [0.9, 0.8, 0.75, 9.81, 3.0, -1.0, 0.1]])
    assert set(np.ravel(surrogate_of(emulator).training.fits.basis.family[0])) == set(range(6))
    assert_allclose(emulator(x), model(x), rtol=1e-5)
    assert emulator.runs == 400 and repr(emulator.inputs) == repr(INPUTS)
    assert emulator.inputs.groups == INPUTS.groups
    parts = [(0.37 / 3 - 0.29**2) / 1.29**2, 0.24 / 2.4**2, 0.5 / 25, 0, 9.81**-2, 1 / 75]
    parts = np.array([*parts, stats.beta(2, 5).var() / (9 / 7) ** 2])
    # The runs place the jump only to about 1 / 400.
    assert_allclose(emulator.indices().main, parts / (np.prod(1 + parts) - 1), atol=2e-3)


def test_saving_keeps_everything(tmp_path):
    emulator = js.load(STORED)
    emulator.save(tmp_path / "copy")
    leaves, structure = jax.tree.flatten(js.load(tmp_path / "copy"))
    assert structure == jax.tree.structure(emulator)
    for found, expected in zip(leaves, jax.tree.leaves(emulator), strict=True):
        assert_array_equal(found, expected, strict=True)


def test_a_batch_or_a_traced_emulator_is_not_saved(tmp_path):
    emulator = js.load(STORED)
    with pytest.raises(ValueError, match="batch"):
        jax.tree.map(lambda a: np.stack([a, a]), emulator).save(tmp_path / "batch")
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda e: e.save(tmp_path / "traced"))(emulator)


@pytest.mark.parametrize(
    ("step", "change", "message"),
    [
        (VERSION, lambda arrays: None, "upgrade jaxsurr"),
        (0, lambda arrays: arrays.pop("knot"), "damaged"),
        (0, lambda arrays: arrays.update(terms=arrays["terms"] + 999), "terms is out of range"),
        (0, lambda arrays: arrays.update(mix=arrays["mix"][:, :, 1:]), "damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(tmp_path, step, change, message):
    kind, version, meta, arrays = container.read(STORED)
    change(arrays)
    container.write(tmp_path / "changed", kind, version + step, meta, arrays)
    with pytest.raises(ValueError, match=message):
        js.load(tmp_path / "changed")
