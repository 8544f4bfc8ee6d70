"""Named outputs through the estimators, files, tables and figures. All fits have one shape."""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxsurr as js
from jaxsurr._core import container
from jaxsurr._emulators.public import surrogate_of
from jaxsurr._names.labels import axis_of

pytestmark = pytest.mark.usefixtures("every_figure_renders")

FIXTURE = Path(__file__).parents[1] / "fixtures" / "outputs_v1.emulator"
INPUTS = js.Inputs(dict.fromkeys("abc", (0, 1)))
KEY = jax.random.key(0)
STUDY = {"key": KEY, "runs": 88, "method": "spectral"}
ODD = r"<b>$\share{$"
MAIN = np.array([[0.2, 0.8, 0], [0, 0, 1]])
POINT, X = {"a": 0.5, "b": 0.25, "c": 0.1}, np.linspace(0.1, 0.9, 12).reshape(4, 3)
DAYS = pd.date_range("2024-01-01", periods=2, name="day")


class Yield(NamedTuple):
    kwh: float
    share: float


def energy(a, b, c):
    return {"kwh": 1e4 * (a + 2 * b), ODD: c / 100}


@pytest.fixture(scope="module")
def result():
    return js.sobol(energy, INPUTS, **STUDY)


def test_each_output_has_an_ordinary_result(result):
    assert list(result) == list(result.keys()) == ["kwh", ODD] and result.runs == 88
    assert_allclose([each.main for _, each in result.items()], MAIN, atol=1e-6)
    assert result["kwh"].emulator(POINT) == pytest.approx(1e4)
    assert result.emulator(POINT) == pytest.approx(energy(**POINT))
    assert result.emulator.interval(X)[ODD].shape == (4, 2)
    assert_allclose(result.emulator.component([2])(X)[ODD], (X[:, 2] - 0.5) / 100, atol=1e-9)
    assert_allclose(result.emulator.indices()[ODD].total, MAIN[1], atol=1e-6)
    with pytest.raises(KeyError, match="'kwh'"):
        result["kw"]


def test_the_fields_are_stacked_too(result):
    assert_allclose(result.main, MAIN, atol=1e-6)
    assert result.pairs.shape == (2, 3, 3) and result.emulator.q2.shape == result.order.shape
    assert_allclose(result.group(["a", "b"]).main, [1, 0], atol=1e-6)
    assert_allclose(result.aggregate.main, MAIN[0], atol=1e-6)
    assert result.aggregate.group("a").total == pytest.approx(0.2, abs=1e-6)
    assert "Output" not in repr(result.aggregate) and len(result.aggregate.to_pandas()) == 3


def test_tables_and_panels(result):
    assert repr(result).count("Sobol' indices") == 2 and f"Output: {ODD}" in repr(result)
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    assert result.to_pandas().loc[("kwh", "b"), "main"] == pytest.approx(0.8)
    for figure in (js.plot.indices, js.plot.predicted):
        titles = [ax.get_title() for ax in figure(result).figure.axes]
        assert titles == ["kwh", ODD.replace("$", r"\$")]
    given = pyplot.subplots()[1]
    assert result.plot(given) is given and len(given.figure.axes) == 2
    assert result.plot(output=ODD).get_yticklabels()[0].get_text() == "c"


def test_the_emulator_under_transformations(result):
    assert_allclose(jax.jit(jax.vmap(result.emulator))(X)[ODD], X[:, 2] / 100, atol=1e-9)
    slopes = jax.grad(lambda point: result.emulator(point)["kwh"])(POINT)
    assert slopes["b"] == pytest.approx(2e4)


def test_a_file_keeps_the_names(result, tmp_path):
    result.emulator.save(path := tmp_path / "saved")
    for stored in (path, FIXTURE):
        assert js.load(stored)(POINT) == pytest.approx(energy(**POINT))
    kind, version, meta, arrays = container.read(path)
    assert (kind, version, meta["outputs"]) == (
        "outputs",
        1,
        container.read(FIXTURE).meta["outputs"],
    )
    for change, match in [((3, meta), "upgrade"), ((1, meta | {"emulators": []}), "damaged")]:
        container.write(path, kind, *change, arrays)
        with pytest.raises(ValueError, match=match):
            js.load(path)


def test_a_namedtuple_or_a_frame_is_still_an_array():
    def model(x):
        return Yield(x[0] + 2 * x[1], x[2])

    x, expected = js.plan(INPUTS, key=KEY, runs=88).points, np.column_stack(model(X.T))
    frame = pd.DataFrame(model(x.T)._asdict())
    for emulator in (
        js.emulate(model, INPUTS, **STUDY),
        js.fit(INPUTS, x, frame, method="spectral"),
    ):
        found = emulator(X)
        assert_allclose(found, expected, atol=1e-8)
        assert_allclose([found[:, 1], found["share"], found.share], [X[:, 2]] * 3, atol=1e-8)
        assert jnp.abs(expected - found).max() < 1e-8 and jnp.sum(found) == found.sum()
    slopes = jax.jacfwd(emulator)(X[0])
    assert_allclose([slopes[0], slopes["kwh"]], [[1, 2, 0]] * 2, atol=1e-7)
    by_name = js.emulate(lambda a, b, c: model([a, b, c]), INPUTS, **STUDY)
    assert type(by_name(X)) is Yield


def test_failures_count_once_and_warnings_name_their_output():
    box = js.blackbox(lambda a, b, c: {"y": math.nan if a > 0.95 else a, "z": b, "one": 1})
    with pytest.raises(js.FailedRunsError) as caught:
        js.sobol(box, INPUTS, **STUDY)
    found, failed = caught.value.result, np.sum(caught.value.points[:, 0] > 0.95)
    assert found.failed == found["z"].failed == failed > 0
    assert sum("runs failed" in warning for warning in found.warnings) == 1
    assert found.warnings[-1].startswith("Output 'one': The output is constant")
    assert_allclose(found["z"].main, [0, 1, 0], atol=1e-6)


def test_a_plan_and_a_journal_give_the_result_of_the_direct_call(result, tmp_path):
    plan = js.plan(INPUTS, key=KEY, runs=88)
    rows = [energy(**point) for point in plan.to_pandas().to_dict("records")]
    assert_allclose(plan.analyze(rows, method="spectral").total, result.total, atol=1e-9)
    calls = []
    for _ in range(2):
        box = js.blackbox(lambda **kw: calls.append(kw) or energy(**kw), journal=tmp_path / "runs")
        assert_allclose(js.sobol(box, INPUTS, **STUDY)[ODD].total, MAIN[1], atol=1e-6)
    assert len(calls) == 88


def test_the_noise_of_a_stochastic_model_is_no_inputs_share():
    def noisy(a, b, c, key):
        return a + 0.08 * np.random.default_rng(key).normal()

    found, truth = js.sobol(js.blackbox(noisy), INPUTS, **STUDY), 0.0064 / (0.0064 + 1 / 12)
    assert surrogate_of(found.emulator).provenance.stochastic
    # Three standard errors of a variance from 88 runs.
    assert found.noise == pytest.approx(truth, rel=3 * math.sqrt(2 / 88))
    ax = found.plot()
    assert ax.get_yticklabels()[-1].get_text() == "(noise)"
    assert ax.containers[-1].datavalues == found.noise


def test_dependent_inputs_are_drawn_by_their_shapley_effects(result):
    dependent = dataclasses.replace(result["kwh"], _pairs=None, shapley=jnp.array([0.1, 0.2, 0.7]))
    ax = dependent.plot()
    assert ax.get_yticklabels()[0].get_text() == "c"
    assert_allclose(ax.containers[2].datavalues, [0.7, 0.2, 0.1])


@pytest.fixture(scope="module")
def screened():
    box = js.blackbox(lambda a, b, c: {"y": a + 2 * b, "daily": pd.Series([a, 3 * c], DAYS)})
    return js.screen(box, INPUTS, key=KEY, runs=256)


def test_a_screening_of_a_number_and_a_dated_series(screened):
    # With 64 points, the estimates of a linear model are good to a few percent.
    assert_allclose(screened["y"].main, MAIN[0], atol=0.05)
    assert_allclose(screened["daily"].aggregate.main, [0.1, 0, 0.9], atol=0.05)
    assert_allclose(screened.main[1:], screened["daily"].main)
    frame = screened.to_pandas()
    assert frame.loc[("daily", DAYS[1], "c"), "main"] == screened["daily"].main[1, 2]
    assert screened["daily"].to_pandas().index.levels[0].equals(DAYS)
    assert [ax.get_xlabel() for ax in screened.plot().figure.axes][1] == "day"


def test_a_long_series_is_a_map_of_blocks_weighted_by_variance(screened):
    short, steps = screened["daily"], np.arange(1500) % 2
    fields = {
        name: np.asarray(getattr(short, name))[steps]
        for name in (*short._columns(), "variance", "constant")
    }
    hours = pd.date_range("2024-01-01", periods=1500, freq="h")
    ax = js.plot.series(dataclasses.replace(short, **fields, _axis=axis_of(hours)))
    cells = ax.collections[0].get_array()
    assert cells.shape == (3, 188) and ax.get_yticklabels()[0].get_text() == "c"
    assert_allclose(cells[0], np.average(short.main[:, 2], weights=short.variance))


def test_a_screening_drops_a_failed_run_from_every_output():
    plan = js.plan(INPUTS, key=KEY, runs=256, task="screen")
    a, b, c = plan.points.T
    rows = {"y": np.where(a > 0.95, np.nan, a + 2 * b), "z": c}
    box = js.blackbox(lambda a, b, c: {"y": None if a > 0.95 else a + 2 * b, "z": c})
    found = []
    for call in (lambda: plan.analyze(rows), lambda: js.screen(box, INPUTS, key=KEY, runs=256)):
        with pytest.raises(js.FailedRunsError) as caught:
            call()
        found.append(caught.value.result["z"])
        assert found[-1].failed == np.sum(a > 0.95)
    assert_allclose(found[0].main, found[1].main, atol=1e-9)


def test_the_kernel_emulator_of_named_outputs():
    emulator = js.emulate(energy, INPUTS, key=KEY, runs=256, method="kernel")
    alone = js.emulate(lambda x: x[2] / 100, INPUTS, key=KEY, runs=256, method="kernel")
    assert_allclose(emulator(X)[ODD], alone(X), rtol=1e-9)


def test_a_file_keeps_the_labels_of_a_series(tmp_path):
    x = js.plan(INPUTS, key=KEY, runs=88).points
    rows = [pd.Series([a], DAYS[:1]) for a in x[:, 0]]
    js.fit(INPUTS, x, rows, method="spectral").save(tmp_path / "saved")
    frame = js.load(tmp_path / "saved").indices().to_pandas()
    assert frame.index.names == ["day", "input"]
    assert frame.loc[(DAYS[0], "a"), "main"] == pytest.approx(1)


def test_named_outputs_can_be_traced():
    def study(key):
        found = js.sobol(energy, INPUTS, **STUDY | {"key": key})
        return found["kwh"].main, found.main, found.emulator(POINT)[ODD]

    shapes = jax.eval_shape(jax.vmap(study), jax.random.split(KEY, 5))
    assert [each.shape for each in shapes] == [(5, 3), (5, 2, 3), (5,)]
