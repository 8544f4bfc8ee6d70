import json
import math
import signal
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
import scipy.stats

import jaxsurr as js

KEY = jax.random.key(0)
X = np.array([0.3, 0.7, 9.81, 0.4])
INPUTS = js.Inputs(
    {"a": (0, 1), "b": js.Normal(1, 0.5), "g": 9.81, "c": scipy.stats.beta(2, 5)},
    groups=["first", "first", None, None],
)


def on_host(x):
    return math.sin(x[0]) * math.exp(x[1] / 2) + x[-1] ** 2


def descend(f, key):
    optimizer = js.zeroth_order(optax.sgd(0.1), key=key)
    return optimizer.update(None, optimizer.init(X), X, value_fn=f)[0]


GROWTH = math.exp(X[1] / 2)
GRADIENT = np.array([math.cos(X[0]) * GROWTH, math.sin(X[0]) * GROWTH / 2, 0, 2 * X[3]])
MIXED, MODEL = GRADIENT[0] / 2, on_host(X)

UNOPTIMIZED = {"xla_backend_optimization_level": 0}

# A call of each estimator, and its true value if it is nearly exact.
ESTIMATORS = {
    "gradient": (lambda f, key: js.gradient(f, X, key=key).value, GRADIENT),
    "hessian": (lambda f, key: js.hessian(f, X, key=key).value[0, 1], MIXED),
    "cross_partial": (lambda f, key: js.cross_partial(f, X, (0, 1), key=key).value, MIXED),
    "cross_partials": (lambda f, key: js.cross_partials(f, X, 2, key=key).value[4], MIXED),
    "value_and_grad": (lambda f, key: js.value_and_grad(f)(X, key=key)[1], GRADIENT),
    "differentiable": (lambda f, key: jax.grad(js.differentiable(f))(X, key=key), GRADIENT),
    "zeroth_order": (descend, -0.1 * GRADIENT),
    "screen": (lambda f, key: js.screen(f, INPUTS, key=key, runs=1026).main, None),
    "kernel": (lambda f, key: js.emulate(f, INPUTS, key=key, runs=512, method="kernel")(X), None),
    "emulate": (
        lambda f, key: js.emulate(f, INPUTS, key=key, runs=64, method="spectral")(X),
        MODEL,
    ),
    "sobol": (
        lambda f, key: js.sobol(f, INPUTS, key=key, runs=64, method="spectral").emulator(X),
        MODEL,
    ),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_passes_an_exception_on_resumes_and_works_in_jit(name, tmp_path):
    (estimate, truth), calls = ESTIMATORS[name], []

    def once(x):
        calls.append(x.tobytes())
        if len(calls) == 3:
            raise ZeroDivisionError
        return on_host(x)

    with pytest.raises(ZeroDivisionError, match="at x = ") as caught:
        estimate(js.blackbox(once, journal=tmp_path / "runs"), KEY)
    assert caught.value.point.tobytes() == calls[2]
    resumed = estimate(js.blackbox(once, journal=tmp_path / "runs"), KEY)
    made, box = len(calls), js.blackbox(once)
    np.testing.assert_array_equal(resumed, estimate(box, KEY))
    assert made == len(calls) - made + 1
    if truth is not None:
        np.testing.assert_allclose(resumed, truth, atol=2e-3 if truth is MODEL else 1e-6)
    if truth is not MODEL:  # the spectral fit takes long to compile: the next test covers it
        jitted = jax.jit(lambda key: estimate(box, key), compiler_options=UNOPTIMIZED)
        np.testing.assert_allclose(jitted(KEY), resumed, atol=1e-6)
    if name not in ("differentiable", "zeroth_order"):  # these answer in the caller's precision
        with jax.enable_x64(False):
            found = estimate(box, KEY)
        np.testing.assert_allclose(found, resumed, rtol=1e-12)


def test_the_spectral_fit_gets_the_values_in_jit():
    box = js.blackbox(lambda x: 1 / int(x[0] < 0.75))
    failed = jax.jit(
        lambda key: js.emulate(box, INPUTS, key=key, runs=64, method="spectral").failed
    )(KEY)
    assert failed == 16


@pytest.mark.parametrize("estimator, runs", [(js.sobol, 64), (js.screen, 1026)])
def test_the_policy_for_failed_runs(estimator, runs):
    calls = []

    def fragile(x):
        calls.append(x)
        return math.nan if x[0] > 0.95 else on_host(x)

    box = js.blackbox(fragile)
    with pytest.raises(js.FailedRunsError) as caught:
        estimator(box, INPUTS, key=KEY, runs=runs)
    np.testing.assert_array_equal(caught.value.points, calls)
    failed = np.isnan(caught.value.values).sum()
    with pytest.warns(js.ResultWarning, match=f"{failed} of .* runs failed"):
        result = estimator(box, INPUTS, key=KEY, runs=runs, on_failure="drop")
    assert len(calls) == result.runs + failed
    np.testing.assert_allclose(result.main, caught.value.result.main)


@pytest.mark.parametrize("estimator, runs", [(js.sobol, 64), (js.screen, 1026)])
def test_runs_are_kept_if_the_call_fails_after_the_last_one(estimator, runs):
    calls = []
    box = js.blackbox(lambda x: calls.append(x) or 1.0)
    with pytest.raises(js.ResultWarning, match="constant") as caught:  # warnings are errors here
        estimator(box, INPUTS, key=KEY, runs=runs)
    with pytest.warns(js.ResultWarning):
        estimator(box, INPUTS, key=KEY, runs=runs)
    np.testing.assert_array_equal(caught.value.points, calls)


def test_a_journal_of_other_inputs_is_refused_in_and_outside_jit(tmp_path):
    box = js.blackbox(on_host, journal=tmp_path / "runs")
    js.screen(box, INPUTS, key=KEY, runs=1026)
    other = js.Inputs([(0, 1), *INPUTS.marginals[1:3], (0, 1)], names=INPUTS.names)
    for estimator in (js.sobol, js.screen, js.emulate):
        for wrap in (lambda f: f, jax.jit):
            with pytest.raises(ValueError, match="other inputs"):
                wrap(lambda key, e=estimator: e(box, other, key=key, runs=256))(KEY)


def test_a_larger_budget_keeps_the_points_of_every_law_to_the_last_bit():
    laws = [js.Normal(1, 2), js.LogNormal(0, 1), js.LogUniform(1, 9), js.Triangular(0, 1, 3)]
    laws += [js.TruncatedNormal(0, 1, -1, 2), js.Gumbel(1, 2), js.Weibull(2, 3), (0.1, 0.7), 9.81]
    inputs = js.Inputs([*laws, scipy.stats.gamma(3)])
    few, many = (js.plan(inputs, key=KEY, runs=runs).points for runs in (37, 1000))
    np.testing.assert_array_equal(few, many[:37])
    assert set(many[:, 8]) == {9.81}


SCRIPT = """
import math, os, signal, sys
import jax, scipy.stats
import jaxsurr as js

calls = 0

def on_host(x):
    global calls
    calls += 1
    if calls == 41:
        os.kill(os.getpid(), signal.SIGKILL)
    return math.sin(x[0]) * math.exp(x[1] / 2) + x[-1] ** 2

inputs = {"a": (0, 1), "b": js.Normal(1, 0.5), "g": 9.81, "c": scipy.stats.beta(2, 5)}
js.sobol(js.blackbox(on_host, journal=sys.argv[1]), inputs, key=jax.random.key(0), runs=50)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_process_killed_mid_run_is_resumed_with_a_larger_budget(tmp_path):
    path = tmp_path / "runs.jsonl"
    done = subprocess.run([sys.executable, "-c", SCRIPT, path], capture_output=True)
    assert done.returncode == -signal.SIGKILL, done.stderr
    assert sum("x" in json.loads(line) for line in path.read_text().splitlines()) == 40
    calls = []
    box = js.blackbox(lambda x: calls.append(x) or on_host(x), journal=path)
    resumed = js.sobol(box, INPUTS, key=KEY, runs=64, method="spectral")
    assert len(calls) == 24
    whole = js.sobol(js.blackbox(on_host), INPUTS, key=KEY, runs=64, method="spectral")
    np.testing.assert_array_equal(resumed.total_interval, whole.total_interval)
