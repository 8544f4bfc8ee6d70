"""Stored processes and blends, and files whose inputs need version 2, open and save again."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurr as js
from jaxsurr._core import container

FIXTURES = Path(__file__).parent / "fixtures"
POINTS = np.array([[0.2, 0.7, 0.4], [0.8, 0.1, 0.6]])
FILES = {
    "process_v1.emulator": ("process", 1),
    "auto_v1.emulator": ("auto", 1),
    "process_v2.emulator": ("process", 2),
    "auto_v2.emulator": ("auto", 2),
    "outputs_v2.emulator": ("outputs", 2),
    "spectral_v2.npz": ("spectral", 2),
    "plan_v2.plan": ("plan", 2),
}


def model(x):
    """The emulators come from 88 runs of this on the unit cube."""
    a, b, c = x.T
    return np.exp(np.tanh(a + 0.6 * b - 0.4 * c))


@pytest.mark.parametrize("name", FILES)
def test_saving_again_writes_the_same_file(name, tmp_path):
    js.load(FIXTURES / name).save(tmp_path / name)
    old, new = container.read(FIXTURES / name), container.read(tmp_path / name)
    assert (new.kind, new.version) == FILES[name] and new.meta == old.meta
    assert set(new.arrays) == set(old.arrays)
    for key, array in old.arrays.items():
        assert_array_equal(new.arrays[key], array, err_msg=key)


@pytest.mark.parametrize("name", [name for name in FILES if not name.startswith(("plan", "out"))])
def test_a_stored_emulator_predicts_its_model(name):
    assert_allclose(js.load(FIXTURES / name)(POINTS), model(POINTS), rtol=5e-3)


def test_a_stored_plan_keeps_categories_and_correlations():
    plan = js.load(FIXTURES / "plan_v2.plan")
    assert set(plan.to_pandas()["kind"]) == {"p", "q", "r"}
    assert plan.inputs.correlation[0, 1] == 0.5


@pytest.mark.parametrize("key", ["weights", "centres", "residuals", "spectral/terms"])
def test_arrays_that_do_not_fit_are_refused(key, tmp_path):
    kind, version, meta, arrays = container.read(FIXTURES / "auto_v1.emulator")
    container.write(tmp_path / "cut", kind, version, meta, arrays | {key: arrays[key][1:]})
    with pytest.raises(ValueError, match="damaged"):
        js.load(tmp_path / "cut")
