"""`sobol(method="sampling")`, and the default's use of it for a cheap model."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurr as js
from jaxsurr._designs.sobol import draw_scramble, sobol_bits, sobol_chunk
from jaxsurr._emulators import limits
from jaxsurr._studies import sampling
from jaxsurr._studies import sobol as study

KEY, ISHIGAMI = jax.random.key(0), js.testfunctions.ishigami()
SQUARE = js.Inputs([(0.0, 1.0)] * 2)


def sample(f, inputs, runs, key=KEY, **options):
    return js.sobol(f, inputs, key=key, runs=runs, method="sampling", **options)


def assert_covered(result, main, total, widest):
    """The truth is within twice each half-width, which is over four standard errors."""
    for name, truth in (("main", np.array(main)), ("total", np.array(total))):
        value, (low, high) = (
            getattr(result, name),
            np.moveaxis(getattr(result, f"{name}_interval"), -1, 0),
        )
        assert np.all((truth >= 2 * low - value - 1e-12) & (truth <= 2 * high - value + 1e-12))
        assert np.all(high - low < widest)


def test_a_chunk_is_a_part_of_the_sequence():
    scramble = draw_scramble(KEY, 5)
    chunk = sobol_chunk(scramble, jnp.uint32(1408), 128, 14)
    assert_array_equal(chunk, sobol_bits(scramble, 1536)[:, 1408:])


def test_intervals_cover_and_the_error_is_far_below_monte_carlo(dtype):
    keys = jax.random.split(KEY, 100)
    found = jax.vmap(lambda key: sample(ISHIGAMI, ISHIGAMI.inputs, 11_000, key))(keys)
    assert found.runs == 10 * 128 * 8 and found.emulator is None and found.main.dtype == dtype
    truth = np.array([ISHIGAMI.main, ISHIGAMI.total])[:, None]
    intervals = np.array([found.main_interval, found.total_interval])
    assert np.mean((intervals[..., 0] <= truth) & (truth <= intervals[..., 1])) >= 0.93
    # Independent points give 0.015 from these runs.
    assert np.sqrt(np.mean((np.array([found.main, found.total]) - truth) ** 2)) < 0.008


def test_chunks_do_not_change_the_result(monkeypatch):
    whole = sample(lambda x: jnp.exp(30 * x[0] * x[1]), SQUARE, 50_000)
    monkeypatch.setattr(sampling, "chunk_size", lambda numbers: 32)
    assert_allclose(sample(lambda x: jnp.exp(30 * x[0] * x[1]), SQUARE, 50_000).total, whole.total)


def test_named_outputs_series_groups_and_discrete_and_fixed_inputs():
    laws = {"a": (0, 1), "n": js.Integer(0, 1), "fixed": 2.0, "c": (0, 1)}
    inputs = js.Inputs(laws, groups=["both", "both", None, None])

    def model(a, n, fixed, c):
        return {"y": (a - 0.5) * (2 * n - 1) + fixed * c, "path": jnp.array([a, 1e-20 * n, 7.0])}

    with pytest.warns(js.ResultWarning, match="Output 'path': 1 of 3 outputs are constant"):
        found = sample(model, inputs, 20_000)
    assert_covered(found["y"], [0, 0, 0, 0.8], [0.2, 0.2, 0, 0.8], 0.03)
    assert_allclose(found["path"].total, [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]], atol=1e-9)
    assert_covered(found.group("both"), [0.2, 1, 1, 0], [0.2, 1, 1, 0], 0.03)
    assert_allclose(found.variance[:2], [5 / 12, 1 / 12], rtol=0.01)
    assert found.aggregate.main[3] == pytest.approx(2 / 3, abs=0.01)
    assert found["y"].group("fixed").total == 0 and "both" in repr(found)
    assert found.to_pandas().loc[("path", 1, "n"), "main"] == pytest.approx(1)
    with pytest.raises(ValueError, match="groups="):
        found.group(["a", "c"])
    with pytest.raises(AttributeError, match="needs an emulator"):
        _ = found.shapley


def test_dependent_inputs():
    inputs = js.Inputs([js.Normal(0, 1)] * 3, correlation={("x1", "x2"): 0.6})
    found = sample(jnp.sum, inputs, 40_000)
    assert_covered(found, np.array([2.56, 2.56, 1]) / 4.2, np.array([0.64, 0.64, 1]) / 4.2, 0.03)


def test_noise_is_no_inputs_share_even_if_it_grows_with_one():
    def noisy(x, key):
        return 2 * x[0] + x[1] + x[0] * jax.random.normal(key)

    found = sample(noisy, SQUARE, 400_000)
    assert_covered(found, [4 / 9, 1 / 9], [4 / 9, 1 / 9], 0.06)
    assert found.noise == pytest.approx(4 / 9, abs=0.015)  # four standard errors


def test_float32_keeps_its_accuracy_at_any_scale():
    def scaled(x):
        y = x[0] + 2 * x[1]
        return jnp.array([1e-25 * y, 1e17 * y, 1e4 + y, jnp.sin(y) ** 2 + jnp.cos(y) ** 2 - 1])

    with jax.enable_x64(False), pytest.warns(js.ResultWarning, match="1 of 4 outputs are const"):
        found = sample(scaled, SQUARE, 1_000_000)
    assert_allclose(found.total, [[0.2, 0.8]] * 3 + [[0, 0]], atol=2e-5)


def test_the_derivative_of_an_index_and_lowering(lowers_for_cuda):
    def index(c):
        return sample(lambda x: x[0] + c * x[1], SQUARE, 20_000).main[0]

    assert jax.grad(index)(2.0) == pytest.approx(-4 / 25, rel=1e-3)
    lowers_for_cuda(index, 2.0)
    with pytest.raises(ValueError, match="tolerance= cannot"):
        jax.grad(lambda c: sample(lambda x: c * x[0], SQUARE, 9999, tolerance=0.1).main[0])(1.0)


def test_a_tolerance_stops_at_the_result_of_that_budget():
    found = sample(ISHIGAMI, ISHIGAMI.inputs, 10**7, tolerance=0.01)
    assert found.converged and 8192 < found.runs < 10**6
    assert_allclose(
        found.main_interval, sample(ISHIGAMI, ISHIGAMI.inputs, found.runs).main_interval
    )
    with pytest.warns(js.ResultWarning, match="not reached in 11,264 runs"):
        assert sample(ISHIGAMI, ISHIGAMI.inputs, 12_000, tolerance=1e-4).converged is False


def test_a_black_box_keeps_its_runs_and_counts_its_failures():
    calls = []

    def model(x):
        calls.append(x)
        return math.nan if x[0] > 0.99 else x[0] + 2 * x[1]

    with pytest.raises(js.FailedRunsError) as caught:
        sample(js.blackbox(model), SQUARE, 5000)
    found, points = caught.value.result, caught.value.points
    assert len(calls) == len(points) == found.runs <= 5000
    assert found.failed == np.sum(points[:, 0] > 0.99) > 0 and found.failed_point[0] > 0.99
    share = 0.99**2 / (0.99**2 + 4)
    assert_covered(found, [share, 1 - share], [share, 1 - share], 0.05)


def test_a_rare_event_warns():
    with pytest.warns(js.ResultWarning, match="One pair of points"):
        sample(lambda x: x[0] > 1 - 1 / 2048, SQUARE, 6 * 2048)


def test_the_default_samples_past_300_inputs():
    weights = jnp.zeros(301).at[:2].set(jnp.array([1.0, 2.0]))
    inputs, shares = js.Inputs([(0.0, 1.0)] * 301), weights**2 / 5
    assert_covered(js.sobol(weights.dot, inputs, key=KEY, runs=160_000), shares, shares, 0.1)
    with pytest.raises(ValueError, match="at least 38,656 runs.*js.screen"):
        js.sobol(weights.dot, inputs, key=KEY, runs=1000)


@pytest.fixture
def short_fits(monkeypatch):
    monkeypatch.setattr(limits, "MAX_RUNS", 88)
    monkeypatch.setattr(study, "_SHORT_RUNS", (32, 32))


@pytest.mark.usefixtures("short_fits")
@pytest.mark.filterwarnings("ignore:Output .*Of the emulator, which took only the first 32 runs")
def test_a_cheap_model_gets_a_short_fit_that_sampling_corrects():
    def model(x):
        waves = jnp.sin(14 * jnp.pi * (x[0] + x[1])) + jnp.sqrt(6.0) * x[2]
        return {"waves": waves, "line": x[0] + 2 * x[1], "rare": x[1] > 0.999}

    inputs = js.Inputs([(0.0, 1.0)] * 3, groups=["g", "g", None])
    found = js.sobol(model, inputs, key=KEY, runs=400_000)
    assert 350_000 < found.runs <= 400_000 and found.emulator.runs == 32
    assert_covered(found["waves"], [0, 0, 0.5], [0.5, 0.5, 0.5], 0.05)
    assert_covered(found["waves"].group("g"), 0.5, 0.5, 0.05)
    assert_allclose(found["line"].main, [0.2, 0.8, 0], atol=1e-5)
    # None of the emulator's runs meets this event.
    assert found["rare"].emulator.constant and not found["rare"].constant
    assert_allclose([found["rare"].total, found["rare"].shapley], [[0, 1, 0]] * 2, atol=1e-6)
    assert_allclose(found.shapley.sum(axis=1), 1)
    assert "for an emulator of the first 32" in repr(found)


@pytest.mark.usefixtures("short_fits")
@pytest.mark.filterwarnings("ignore:Of the emulator")
def test_a_cheap_model_goes_on_to_sampling_for_a_tolerance():
    found = js.sobol(ISHIGAMI, ISHIGAMI.inputs, key=KEY, runs=10**7, tolerance=0.005)
    assert found.converged and found.emulator.runs == 32 and found.runs < 10**6
    assert_covered(found, ISHIGAMI.main, ISHIGAMI.total, 0.01)
