"""The header keys and array names of each kind of stored file, as literals."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._core.container import read

FIXTURES = Path(__file__).parent / "fixtures"
SETTINGS = {"layouts", "n", "blocks", "order", "weight", "literal", "given", "pilot"}
KEYS = {
    "plan_v1_sobol.plan": ("task inputs", "points"),
    "plan_v1_screen.plan": ("task inputs screen", "points screen.0.x screen.0.rank screen.0.step"),
    "kernel_v1.emulator": (
        "order runs inputs sampling",
        "x rank mass y derivatives slopes intercepts middle q2 mean variance constant failed "
        "failed_point",
    ),
    "spectral_v1.npz": (
        "inputs",
        "q2 mean variance constant heavy_tails failed failed_point centre scale values misfit "
        "folds residuals effects moments terms coefficients coupling family recurrence knot "
        "mix",
    ),
}


def own_arrays(stored):
    """The names of the arrays, but for the parameters of distributions."""
    laws = ("inputs.", "sampling.", "screen.inputs.")
    return {name for name in stored.arrays if not name.startswith(laws)}


@pytest.mark.parametrize("name", KEYS)
def test_saving_writes_the_keys_of_version_1(name, tmp_path):
    js.load(FIXTURES / name).save(tmp_path / name)
    old, new = read(FIXTURES / name), read(tmp_path / name)
    header, arrays = KEYS[name]
    assert set(new.meta) == set(header.split())
    assert own_arrays(new) == set(arrays.split())
    assert (new.kind, new.version, new.meta) == (old.kind, old.version, old.meta)
    assert set(new.arrays) == set(old.arrays)


def test_a_screening_along_directions_keeps_its_layouts(tmp_path):
    inputs, path = js.Inputs([(0, 1)] * 2), tmp_path / "direct.plan"
    plan = js.plan(inputs, key=jax.random.key(0), runs=100, task="screen", method="direct")
    plan.save(path)
    stored = read(path)
    assert set(stored.meta["screen"]) == {"inputs", "survey"}
    assert set(stored.meta["screen"]["survey"]) == SETTINGS
    for layout in stored.meta["screen"]["survey"]["layouts"]:
        assert " ".join(layout) == "d order perturbation width count nodes weights centred halves"
    sites = {f"screen.{k}.{a}" for k in (0, 1) for a in ("x", "rank", "step", "directions")}
    assert own_arrays(stored) == sites | {"points"}
    loaded = js.load(path)._screening
    assert loaded is not None and plan._screening is not None
    assert loaded.settings == plan._screening.settings
    np.testing.assert_array_equal(loaded.sites[1].directions, plan._screening.sites[1].directions)
