import math
import re
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats

import jaxsurr as js
from jaxsurr._core import container
from jaxsurr._formats.plans import VERSION

FIXTURES = Path(__file__).parent / "fixtures"
INPUTS = js.Inputs(
    {"a": (0, 1), "b": js.Normal(1, 0.5), "g": 9.81, "c": scipy.stats.beta(2, 5)},
    groups=["first", "first", None, None],
)
KEY = jax.random.key(3)
RUNS = {"sobol": 64, "screen": 1026}


def model(x):
    return math.exp(x[0]) * x[1] + x[2] * x[3] ** 2


def values(plan):
    return np.array([model(x) for x in plan.points])


def same(first, second, rtol=1e-12):
    for name, column in first._columns().items():
        np.testing.assert_allclose(column, second._columns()[name], rtol=rtol, atol=1e-14)


@pytest.fixture(scope="module", params=RUNS)
def plan(request):
    with jax.enable_x64(False):
        return js.plan(INPUTS, key=KEY, runs=RUNS[request.param], task=request.param)


@pytest.fixture(scope="module")
def screening():
    return js.plan(INPUTS, key=KEY, runs=RUNS["screen"], task="screen")


def test_the_points_and_the_result_are_those_of_the_direct_call(plan, dtype):
    seen = []
    box = js.blackbox(lambda x: seen.append(x) or model(x))
    direct = getattr(js, plan.task)(box, INPUTS, key=KEY, runs=RUNS[plan.task])
    assert type(plan.points) is np.ndarray and plan.points.dtype == np.float64
    assert plan.runs == direct.runs == len(seen) <= RUNS[plan.task]
    np.testing.assert_array_equal(plan.points, seen)
    result = plan.analyze(list(values(plan)))
    assert result.main.dtype == np.float64
    same(result, direct)


def test_a_stored_plan_gives_the_same_result(plan, tmp_path, dtype):
    plan.save(tmp_path / "study")
    loaded = js.load(tmp_path / "study")
    assert (loaded.task, loaded.inputs.groups) == (plan.task, INPUTS.groups)
    np.testing.assert_array_equal(loaded.points, plan.points)
    same(loaded.analyze(values(plan)), plan.analyze(values(plan)), rtol=0)


@pytest.mark.parametrize("task, tolerance", [("sobol", 0.002), ("screen", 0.03)])
def test_stored_files_of_version_1_open(task, tolerance):
    plan = js.load(FIXTURES / f"plan_v1_{task}.plan")
    assert (plan.task, plan.inputs.names) == (task, INPUTS.names)
    mean, square = math.e - 1, (math.e**2 - 1) / 2
    beta = scipy.stats.beta(2, 5)
    last = 9.81**2 * (beta.moment(4) - beta.moment(2) ** 2)
    parts = np.array([square - mean**2, mean**2 / 4, 0, last])
    truth = parts / (square * 1.25 - mean**2 + last)
    np.testing.assert_allclose(plan.analyze(values(plan)).main, truth, atol=tolerance)


def test_a_stored_screening_draws_no_random_numbers():
    plan = js.load(FIXTURES / "plan_v1_screen.plan")
    assert "random_" not in str(jax.make_jaxpr(plan.analyze)(values(plan)))


def test_damaged_and_newer_files(screening, tmp_path):
    screening.save(path := tmp_path / "study.plan")
    kind, version, meta, arrays = container.read(path)
    for change, match in [
        ((VERSION + 1, meta, arrays), "upgrade"),
        ((version, meta | {"task": "morris"}, arrays), "damaged"),
        ((version, meta, arrays | {"points": arrays["points"][1:]}), "damaged"),
        ((version, meta, {k: a for k, a in arrays.items() if "screen" not in k}), "damaged"),
    ]:
        container.write(path, kind, *change)
        with pytest.raises(ValueError, match=match):
            js.load(path)


def test_failed_runs(plan):
    y = values(plan)
    y[[5, 40]] = np.nan, np.inf
    with pytest.raises(js.FailedRunsError, match="2 of .*x = ") as caught:
        plan.analyze(y)
    assert caught.value.result.failed_point.tolist() in plan.points[[5, 40]].tolist()
    np.testing.assert_array_equal(caught.value.values, y)
    with pytest.warns(js.ResultWarning, match="2 of .* dropped"):
        dropped = plan.analyze(np.ma.masked_array(values(plan), ~np.isfinite(y)), on_failure="drop")
    same(dropped, caught.value.result)
    np.testing.assert_allclose(dropped.main, plan.analyze(values(plan)).main, atol=0.05)


def test_wrong_values_and_options(screening):
    for y in (np.ones(screening.runs - 1), np.ones((2, screening.runs)), 1.0):
        with pytest.raises(ValueError, match="1,024 runs"):
            screening.analyze(y)
    with pytest.raises(TypeError, match="complex"):
        screening.analyze(values(screening) * 1j)
    with pytest.raises(ValueError, match="read-only"):
        screening.points[0, 0] = 0
    with pytest.raises(ValueError, match="'sobol', 'screen'"):
        js.plan(INPUTS, key=KEY, runs=64, task="morris")
    with pytest.raises(TypeError, match="digits is no option"):
        js.plan(INPUTS, key=KEY, runs=64, digits=6)
    with pytest.raises(TypeError, match="jax.random.key"):
        js.plan(INPUTS, key=0, runs=64)


def test_frames_are_matched_by_run_id(screening):
    pandas = pytest.importorskip("pandas")
    expected = screening.analyze(values(screening))
    frame = pandas.DataFrame(screening.points, columns=INPUTS.names)
    frame = frame.assign(run=frame.index + 1, y=values(screening)).sample(frac=1, random_state=0)
    for y in (frame, frame.set_index("run")["y"], frame["y"].sort_index()):
        same(screening.analyze(y), expected)
    for y, match in [
        (frame["y"], "out of order"),
        (frame[frame["run"] != 7], "lacks 7"),
        (frame.drop(columns="run").reset_index(drop=True), "Column 'a'"),
    ]:
        with pytest.raises(ValueError, match=match):
            screening.analyze(y)


@pytest.mark.parametrize(
    "rounded",
    [
        lambda y: [float(f"{v:.2e}") for v in y],
        lambda y: np.round(y + 300, 2),
        lambda y: (y + 1e5).astype(np.float32),
    ],
)
def test_coarse_results_are_reported_with_advice_that_works(screening, rounded):
    exact = screening.analyze(values(screening))
    with pytest.warns(js.ResultWarning):
        coarse = screening.analyze(rounded(values(screening)))
    assert np.abs(coarse.total_bound - exact.total_bound).max() > 0.1
    digits = int(re.search(r"too coarsely.* digits=(\d+)", repr(coarse))[1])
    told = js.plan(INPUTS, key=KEY, runs=RUNS["screen"], task="screen", digits=digits)
    result = told.analyze(rounded(values(told)))
    low, high = exact.total_bound_interval.T
    assert np.all((low <= result.total_bound) & (result.total_bound <= high))


def test_rounding_that_does_no_harm_is_not_reported(screening):
    result = screening.analyze([float(f"{v:.5e}") for v in values(screening)])
    np.testing.assert_allclose(result.main, screening.analyze(values(screening)).main, atol=1e-3)


def test_plans_work_under_jit(screening):
    def indices(key, y):
        plan = js.plan(INPUTS, key=key, runs=RUNS["screen"], task="screen")
        return plan.points, plan.analyze(y).main

    points, main = jax.jit(indices)(KEY, values(screening))
    np.testing.assert_allclose(points, screening.points, rtol=1e-12)
    np.testing.assert_allclose(main, screening.analyze(values(screening)).main, atol=1e-6)
