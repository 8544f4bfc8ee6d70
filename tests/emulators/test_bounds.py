"""`output_bounds=`, and the warnings about wild results, codes and spans of decades."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurr as js
from jaxsurr._core import container
from jaxsurr._emulators.bounds import check_results, read_bounds
from jaxsurr._names.outputs import SCALAR

FIXTURE = Path(__file__).parents[1] / "fixtures" / "outputs_v2.emulator"
INPUTS = js.Inputs(dict.fromkeys("abc", (0, 1)))
X, FRESH = np.split(np.random.RandomState(0).rand(460, 3), [60])
SMOOTH = np.sin(3 * X[:, 0]) + np.exp(X[:, 1] * X[:, 2])
STUDY = {"key": jax.random.key(0), "runs": 60, "method": "process"}


def share(a, b, c):
    return 1 / (1 + np.exp(25 * (a * b - 0.3) + c))


def both(a, b, c):
    return {"share": share(a, b, c), "level": a - b}


def fit(y, **options):
    return js.fit(INPUTS, X, y, method="process", **options)


def test_predictions_and_intervals_are_clipped_and_the_indices_stay():
    free, held = fit(share(*X.T)), fit(share(*X.T), output_bounds=(0, 1))
    assert free(FRESH).min() < 0 or free(FRESH).max() > 1
    assert_allclose(held(FRESH), np.clip(free(FRESH), 0, 1))
    assert_allclose(held.interval(FRESH), np.clip(free.interval(FRESH), 0, 1))
    assert_array_equal(held.interval(FRESH[0], 0.999), [0, 1])  # too few runs for this level
    assert_array_equal(held.indices().total, free.indices().total)


@pytest.mark.filterwarnings("ignore:.*fit is poor")
def test_bounds_go_by_name_and_are_stored(tmp_path):
    box = js.blackbox(both)
    emulator = js.sobol(box, INPUTS, **STUDY, output_bounds={"share": (0, None)}).emulator
    emulator.save(tmp_path / "both")
    emulator["share"].save(tmp_path / "one")
    emulator["level"].save(tmp_path / "free")
    ends = js.load(tmp_path / "both").interval(FRESH)
    assert ends["share"].min() == 0 and ends["share"].max() > 1 and ends["level"].min() < 0
    assert_array_equal(js.load(tmp_path / "one").interval(FRESH), ends["share"])
    assert container.read(tmp_path / "one")[:2] == ("outputs", 2)
    assert container.read(tmp_path / "free").kind == "process"


def test_a_stored_emulator_keeps_its_bounds():
    ends = js.load(FIXTURE).interval(FRESH)
    assert (ends.min(), ends.max()) == (0, 1)


def test_a_result_outside_is_shown_and_the_runs_are_kept():
    with pytest.raises(js.FailedRunsError, match=r"of 'level'. Run \d+ .* gave -0.*a = ") as caught:
        js.emulate(js.blackbox(both), INPUTS, **STUDY, output_bounds=(0, 1), on_failure="drop")
    assert_allclose(caught.value.values[:, 0], share(*caught.value.points.T), rtol=1e-5)


def test_under_jit_a_result_outside_is_a_failed_run():
    y = np.float32([0.1, 0.2, -1e-12, -1])  # in float32, 0.1 is a little more than the bound
    checked = jax.jit(lambda y: check_results(read_bounds((0, 0.1)), None, SCALAR, X[:4], y))(y)
    assert_array_equal(np.isnan(checked), [False, True, False, True])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output_bounds": 0}, "two fixed numbers"),
        ({"output_bounds": (1, 0)}, "low < high"),
        ({"output_bounds": {"share": (np.nan, 1)}}, r"\['share'\] must have low < high"),
        ({"output_bounds": {"shares": (0, 1)}}, "'shares', which is none of 'share', 'level'"),
        ({"output_bounds": (0, 1), "method": "sampling"}, "builds no emulator"),
    ],
)
def test_bad_bounds_are_refused_by_the_first_run(options, message):
    calls = []
    box = js.blackbox(lambda a, b, c: calls.append(a) or both(a, b, c))
    with pytest.raises((TypeError, ValueError), match=message):
        js.sobol(box, INPUTS, **STUDY | options)
    assert len(calls) <= 1


@pytest.mark.parametrize(
    ("rows", "value", "message"),
    [
        ([17], -9999, "do not explain: run 17 .* gave -9999, at"),
        ([17], 20, "do not explain: run 17 .* gave 20, at"),
        ([8, 17, 40], -9999, "code for failure, in 3 runs: run 8 "),
    ],
)
def test_a_wild_result_or_a_code_is_named(rows, value, message):
    y = SMOOTH.copy()
    y[rows] = value
    y[2] = np.nan  # which must not shift the runs' numbers
    with pytest.warns(js.ResultWarning) as caught:
        fit({"good": SMOOTH, "bad": y}, on_failure="drop")
    (found,) = (str(w.message) for w in caught if "The results" in str(w.message))
    assert re.match(f"Output 'bad': .*{message}", found)


def test_a_heavy_tail_is_no_wild_result_and_a_poor_fit_suggests_the_logarithm():
    y = np.exp(3 * np.random.RandomState(1).randn(len(X)))
    with pytest.warns(js.ResultWarning):
        text = " ".join(fit(y).warnings)
    assert "decades: their logarithm" in text and "do not explain" not in text
