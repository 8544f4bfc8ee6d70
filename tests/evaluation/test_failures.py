import math
import re
import types
from concurrent import futures

import jax
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._core.clusters import cluster_notes
from jaxsurr._core.diagnostics import Result, describe_point
from jaxsurr._evaluation.blackbox import executors
from jaxsurr._evaluation.failures import apply_failure_policy, failure_notes
from jaxsurr._inputs.inputs import joint_law

INPUTS = joint_law({"a": (0, 1), "b": (0, 1), "method": ["euler", "heun", "rk4"]})


def draw(seed, n=200):
    rng = np.random.default_rng(seed)
    return np.column_stack([rng.random((n, 2)), rng.integers(0, 3, n)])


POINTS = draw(0)


def run(fn, drop=True, **options):
    box = js.blackbox(fn, **options)
    with box.analysis(INPUTS):
        return box.batch(POINTS, (), None, drop)


def text(caught):
    return " ".join([str(caught.value), *caught.value.__notes__])


@pytest.mark.parametrize("drop", [False, True])
@pytest.mark.parametrize("bad", [None, [], [1.0, 2.0], 1.0, [1.0, None, 2.0], [[1.0], [1.0, 2.0]]])
def test_a_short_or_missing_result_is_a_failed_run_even_if_it_is_the_first(bad, drop):
    fails = POINTS[:, 0] >= POINTS[0, 0]
    values = run(lambda x: bad if x[0] >= POINTS[0, 0] else x, drop, output_shape=3)
    np.testing.assert_array_equal(np.isnan(values).any(axis=1), fails)
    np.testing.assert_array_equal(values[~fails], POINTS[~fails])


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: None if (x[:, 0] > 0.9).any() else x,
        lambda x: x[:, :2] if (x[:, 0] > 0.9).any() else x,
        lambda x: [row[:1] if row[0] > 0.9 else row for row in x],
        lambda x: [None if row[0] > 0.9 else row for row in x],
    ],
)
def test_a_vectorized_call_loses_only_its_short_rows(fn):
    values = run(fn, vectorized=True, output_shape=3)
    np.testing.assert_array_equal(values, np.where(POINTS[:, :1] > 0.9, np.nan, POINTS))


@pytest.mark.parametrize(
    "fn, error, match",
    [
        (lambda x: {}[x[0]], KeyError, "no more are made"),
        (lambda x: None, TypeError, "not None"),
        (lambda x: x[:2], ValueError, r"output_shape=\(2,\)"),
        (lambda x: math.nan, js.FailedRunsError, "NaN"),
    ],
)
def test_a_model_that_always_fails_alike_is_given_up_with_its_cause(fn, error, match):
    calls = []
    with pytest.raises(error, match=match) as caught:
        run(lambda x: calls.append(x) or fn(x), output_shape=3)
    assert len(calls) == 16 and "drop" not in text(caught)


def test_an_executor_or_a_vectorized_model_is_given_up_too():
    with futures.ThreadPoolExecutor(2) as pool, pytest.raises(ZeroDivisionError, match="no more"):
        run(lambda x: 1 / 0, executor=pool)
    with pytest.raises(ZeroDivisionError, match="All 16 run"):
        run(lambda x: 1 / 0, vectorized=True)


@pytest.mark.parametrize("threads", [False, True])
def test_a_design_that_begins_in_a_failing_region_goes_on(threads):
    with futures.ThreadPoolExecutor(2) as pool:
        values = run(lambda x: 1 / (x[0] in POINTS[150:, 0]), executor=pool if threads else None)
    np.testing.assert_array_equal(np.isnan(values), np.arange(200) < 150)


@pytest.mark.parametrize("drop", [False, True])
def test_a_wrong_signature_is_a_mistake_and_no_failed_run(drop):
    with pytest.raises(TypeError, match=r"takes \(p, q\), but is called as fn\(x\)") as caught:
        run(lambda p, q: p + q, drop)
    assert "drop" not in text(caught)


def test_an_exception_names_its_point_and_advises_dropping_once_a_run_has_worked():
    with pytest.raises(ZeroDivisionError, match=r"\(a = 0\.636962, b = 0\.269787, method = '"):
        run(lambda x: 1 / 0, drop=False)
    with pytest.raises(ZeroDivisionError, match="on_failure='drop'"):
        run(lambda x: 1 / int(x[0] > 0.5), drop=False)
    assert describe_point(np.array([0.5, 1, 2]), INPUTS).endswith("b = 1, method = 'rk4')")


class Unwilling:
    def __init__(self, error):
        self.error = error

    def submit(self, task):
        future = futures.Future()
        future.set_exception(self.error)
        return future


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("shut down"),
        ConnectionResetError(),
        type("Stopped", (Exception,), {"__module__": "joblib.externals.loky.process_executor"})(),
    ],
)
def test_an_executors_own_error_is_no_failed_run(error, tmp_path):
    with pytest.raises(type(error), match="not of the model"):
        run(np.sum, executor=Unwilling(error), journal=tmp_path / "runs")
    assert '"x"' not in (tmp_path / "runs").read_text()


def dask_class(name, *bases, **attributes):
    return type(name, bases, {"__module__": "distributed.mock", **attributes})


def test_only_a_run_that_kills_its_worker_when_alone_has_failed(tmp_path):
    killed, blamed = dask_class("KilledWorker", Exception), []

    def submit(self, task, pure):
        future, a = futures.Future(), task.args[0][0]
        is_neighbour = a == POINTS[8, 0] and a not in blamed
        if a == POINTS[7, 0] or is_neighbour:
            blamed.append(a)
            future.set_exception(killed())
        else:
            future.set_result(task())
        return future

    executor = dask_class("ClientExecutor", submit=submit)()
    values = run(np.sum, executor=executor, journal=tmp_path / "runs")
    assert np.flatnonzero(np.isnan(values)).tolist() == [7]
    assert (tmp_path / "runs").read_text().count("NaN") == 1


def test_a_cluster_without_workers_is_restored_and_then_reported(monkeypatch):
    monkeypatch.setattr(executors, "_CHECK_SECONDS", 0)
    monkeypatch.setattr(executors, "_PATIENCE_SECONDS", 0)
    asked = []
    cluster = dask_class("LocalCluster", workers={}, worker_spec={0: 0, 1: 0}, scale=asked.append)
    client = types.SimpleNamespace(cluster=cluster(), nthreads=dict, status="running")
    idle = dask_class("ClientExecutor", _client=client, submit=lambda *a, pure: futures.Future())
    with pytest.raises(futures.BrokenExecutor, match="no workers"):
        run(np.sum, executor=idle())
    assert asked == [2]


@pytest.mark.parametrize(
    "fails, where",
    [
        (lambda a, b, m: b > 0.9, r"b >= 0\.90\d*: (\d+) of the \1 runs there failed, and 0 of"),
        (lambda a, b, m: abs(a - 0.5) < 0.1, r"0\.4\d* <= a <= 0\.59\d*:"),
        (lambda a, b, m: m == 1, "method = 'heun':"),
        (lambda a, b, m: (a < 0.2) & (m == 2), r"a <= 0\.\d+ and method = 'rk4':"),
    ],
)
def test_a_cluster_of_failures_is_named(fails, where):
    (note,) = cluster_notes(INPUTS, POINTS, fails(*POINTS.T))
    assert re.search("cluster where " + where, note), note


@pytest.mark.parametrize("steps", [1, 4])
def test_failures_at_random_are_seldom_said_to_cluster(steps):
    rng, claims = np.random.default_rng(1), 0
    for seed in range(200):
        points = draw(seed, 100).repeat(steps, axis=0)
        points[:, :2] += 1e-3 * rng.random((len(points), 2))
        failed = rng.random(100) < rng.choice([0.02, 0.1, 0.5])
        claims += len(cluster_notes(INPUTS, points, failed.repeat(steps)))
    assert claims <= 2 + 3 * math.sqrt(2)  # 1% of 200, and three standard errors


class Study(Result):
    inputs: object
    values: np.ndarray
    runs = len(POINTS)
    failed = property(lambda self: np.isnan(self.values).sum())
    failed_point = property(lambda self: POINTS[np.isnan(self.values).argmax()])

    def _doubts(self):
        yield from failure_notes(self.inputs, POINTS, self.values)

    def _text(self):
        return ""


def test_the_error_and_the_warnings_say_where_runs_fail():
    study = Study(INPUTS, np.where(POINTS[:, 1] > 0.9, np.nan, 1))
    with pytest.raises(js.FailedRunsError, match=r"b = 0\.9.*cluster where b >= 0\.9.*'drop'"):
        apply_failure_policy(study, "raise", lambda: (POINTS, study.values))
    assert "b = 0.9" in study.warnings[0] and "cluster where b >= 0.9" in study.warnings[0]
    with pytest.raises(js.FailedRunsError) as caught:
        apply_failure_policy(Study(INPUTS, np.full(200, np.nan)), "raise")
    assert "drop" not in str(caught.value)


def test_a_short_result_under_jit_is_nan():
    box = js.blackbox(lambda x: x[:1] if x[0] > 0.9 else x, output_shape=3)
    values = jax.jit(jax.vmap(box))(POINTS)
    np.testing.assert_array_equal(np.isnan(values[:, 0]), POINTS[:, 0] > 0.9)


def curve(x):
    return {"volts": 4 - x[1] - np.arange(int(5 + 3 * x[0])) / 5}


@pytest.mark.parametrize("how", ["one by one", "vectorized", "plan", "fit"])
def test_results_of_different_lengths_are_named_as_the_cause(how):
    inputs, options = [(0, 1)] * 2, {"key": jax.random.key(0), "runs": 16}
    plan = js.plan(inputs, **options)
    with pytest.raises(js.FailedRunsError, match="length, from 5 to 7.*resample") as caught:
        if how == "plan":
            plan.analyze(list(map(curve, plan.points)), method="spectral")
        elif how == "fit":
            js.fit(inputs, plan.points, list(map(curve, plan.points)), method="spectral")
        elif how == "vectorized":
            box = js.blackbox(lambda points: list(map(curve, points)), vectorized=True)
            js.sobol(box, inputs, method="spectral", **options)
        else:
            js.sobol(js.blackbox(curve), inputs, method="spectral", **options)
    assert "NaN" not in str(caught.value) and caught.value.result.failed > 8
    with pytest.raises(ValueError, match="length, from 5 to 7.*resample"):
        plan.analyze([curve(x)["volts"] for x in plan.points])


def test_a_result_that_is_none_is_not_called_nan():
    box = js.blackbox(lambda x: None if x[0] < 0 else x[0] * x[1])
    with pytest.raises(js.FailedRunsError, match="returned None.*bounds=") as caught:
        js.gradient(box, np.array([0.0, 1.0]), key=jax.random.key(0))
    assert "NaN" not in str(caught.value)


def test_a_result_that_jit_has_made_nan_does_not_say_that_runs_were_dropped():
    def finish(values, policy):
        return apply_failure_policy(Held(values, np.int32(1), np.ones(2)), policy)

    for transform in (jax.jit, jax.vmap):
        (void,) = transform(lambda v: finish(v, "raise"))(np.ones(3)).warnings
        (dropped,) = transform(lambda v: finish(v, "drop"))(np.ones(3)).warnings
        assert "result is NaN" in void and "bounds=" in void and "were dropped" not in void
        assert "were dropped" in dropped


class Held(Result):
    value: np.ndarray
    failed: np.ndarray
    failed_point: np.ndarray
    runs = 9

    def _doubts(self):
        return iter(())

    def _text(self):
        return ""
