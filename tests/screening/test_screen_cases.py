"""Screening on awkward models and inputs, and under JAX's transformations."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurr as js

KEY = jax.random.key(0)
ISHIGAMI = js.testfunctions.ishigami()
SQUARE = js.Inputs([(0, 1)] * 2)


def cases(x):
    """Many models of two inputs in one array, so that they compile once."""
    a, b = x
    wave = jnp.sin(6 * a) + a * b
    return jnp.array(
        [
            wave,
            1e-12 * wave,
            3.0,
            jnp.sin(a) ** 2 + jnp.cos(a) ** 2,
            jnp.log(jnp.exp(a + b)) - a - b,
            a**2,
            (a > 0.5) + 0.1 * b,
            wave + 0.7 * (b > 0.3),
            jnp.sign((a - 0.5) * (b - 0.5)),
            wave + 0.02 * jnp.sin(1e5 * a * b + 1e6 * a),
            jnp.sqrt(a) + jnp.log1p(b),
        ]
    )


def test_awkward_outputs(dtype):
    with pytest.warns(js.ResultWarning) as caught:
        result = js.screen(cases, SQUARE, key=KEY, runs=1500)
    assert result.main.dtype == dtype
    main, bound = np.asarray(result.main), np.asarray(result.total_bound)
    np.testing.assert_allclose(result.main_interval[1], result.main_interval[0], atol=1e-4)
    np.testing.assert_array_equal(np.flatnonzero(result.constant), [2, 3, 4])
    np.testing.assert_array_equal(result.total_bound_interval[2:5], 0)
    np.testing.assert_array_equal(result.main_interval[2:5], 0)
    np.testing.assert_allclose(main[5], [1, 0], atol=2e-3)
    assert bound[5, 1] == 0
    np.testing.assert_array_equal(
        np.asarray(result.jump)[[0, 1, 5, 6, 7, 8, 10]], [0, 0, 0, 1, 1, 1, 0]
    )
    np.testing.assert_array_equal(np.flatnonzero(result.noisy), [9])
    assert np.isfinite(main).all()
    messages = " ".join(str(warning.message) for warning in caught)
    assert "constant" in messages and "jump in 'x1', 'x2'" in messages and "noise" in messages
    assert all(warning in str(result) for warning in result.warnings)


def test_two_normal_inputs(dtype):
    result = js.screen(jnp.sum, [js.Normal(10, 1)] * 2, key=KEY, runs=2000)
    np.testing.assert_allclose([result.main, result.total_bound], 0.5, atol=0.01)


def test_one_input_explains_everything():
    result = js.screen(lambda x: jnp.exp(x[0]), [js.Normal(0, 0.3)], key=KEY, runs=500)
    np.testing.assert_allclose(result.main, 1, atol=0.01)


def rescaled(low, high, offset):
    def f(x):
        a, b = (x - low) / (high - low)
        return offset + jnp.sin(6 * a) + a * b

    return js.screen(f, js.Inputs([(low[0], high[0]), (low[1], high[1])]), key=KEY, runs=1500)


def test_units_and_offsets_change_nothing(dtype):
    screen = jax.jit(rescaled)
    unit = screen(np.zeros(2), np.ones(2), 0.0)
    others = [screen(np.array([1e-9, 1e9]), np.array([2e-9, 2e9]), 0.0)]
    if dtype == "float64":
        others += [
            screen(np.full(2, 1000.0), np.full(2, 1001.0), 0.0),
            screen(np.zeros(2), np.ones(2), 1e8),
        ]
    else:  # the offset leaves too few digits, and the result says so
        assert screen(np.zeros(2), np.ones(2), 1e5).noisy
    for other in others:
        assert not other.warnings
        np.testing.assert_allclose(other.main_interval, unit.main_interval, atol=1e-4)
        np.testing.assert_allclose(other.total_bound_interval, unit.total_bound_interval, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"order": 2, "scheme": js.Scheme(step=5.0)},
        {"scheme": js.Scheme(perturbation="normal", step=0.3)},
    ],
    ids=["coordinate", "normal"],
)
def test_no_run_leaves_the_support(dtype, options):
    def f(x):
        inside = (x[0] >= 0) & (x[0] <= 1) & (x[1] >= 0.1) & (x[1] <= 0.7)
        return jnp.where(inside, x.sum(), jnp.nan)

    result = jax.jit(lambda k: js.screen(f, [(0, 1), (0.1, 0.7)], key=k, runs=9000, **options))(KEY)
    assert result.failed == 0
    np.testing.assert_allclose(result.main, np.array([1, 0.36]) / 1.36, atol=0.1)


def test_fixed_inputs_reach_the_model_and_get_no_index():
    inputs = {"g": 9.81, "a": (0, 1), "same": (2, 2), "b": (0, 1)}
    result = js.screen(lambda x: x[0] * x[1] * x[3] + x[2], inputs, key=KEY, runs=2000, order=2)
    assert result.runs == 2000  # 4 runs a point: the fixed inputs cost nothing
    np.testing.assert_allclose(result.main, [0, 3 / 7, 0, 3 / 7], atol=0.02)
    np.testing.assert_allclose(result.variance, 9.81**2 * 7 / 144, rtol=0.02)
    expected = [u == (1, 3) for u in result.subsets]
    np.testing.assert_allclose(result.interaction, np.divide(expected, 7), atol=0.01)
    assert "a x b" in str(result)


def failing(x):
    return jnp.where(x[0] > 0.9, jnp.nan, x[0] + 2 * x[1])


def test_failed_runs_raise_and_are_kept():
    with pytest.raises(js.FailedRunsError, match=r"of 900 runs failed .* x = \[0\.9") as caught:
        js.screen(failing, SQUARE, key=KEY, runs=900)
    error = caught.value
    np.testing.assert_allclose(error.values, jax.vmap(failing)(error.points))
    assert error.result.failed == np.isnan(error.values).sum() > 0
    with pytest.warns(js.ResultWarning, match=f"{error.result.failed} of 900 runs failed"):
        dropped = js.screen(failing, SQUARE, key=KEY, runs=900, on_failure="drop")
    np.testing.assert_allclose(dropped.main, error.result.main)
    np.testing.assert_allclose(dropped.main, np.array([0.81, 4]) / 4.81, atol=0.01)


def test_failed_runs_poison_a_traced_result():
    result = jax.jit(lambda key: js.screen(failing, SQUARE, key=key, runs=900))(KEY)
    assert result.failed > 0 and result.failed_point[0] > 0.9
    assert np.isnan(result.main).all()


def test_a_declared_noise_widens_the_steps():
    def noisy(x):
        return ISHIGAMI(x) + 0.01 * jnp.sin(1e7 * jnp.sin(x @ jnp.array([1.0, 2.1, 3.3])))

    with pytest.warns(js.ResultWarning, match="noise"):
        js.screen(noisy, ISHIGAMI.inputs, key=KEY, runs=4000)
    result = js.screen(noisy, ISHIGAMI.inputs, key=KEY, runs=4000, scheme=js.Scheme(noise="auto"))
    assert result.runs == 4000
    np.testing.assert_allclose(result.total_bound, ISHIGAMI.total_bound, rtol=0.08)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"runs": 20}, ValueError, "minimum is 32"),
        ({"runs": 2**31}, ValueError, "limit"),
        ({"runs": 100.5}, TypeError, "whole number"),
        ({"key": 3}, TypeError, r"jax.random.key\(3\)"),
        ({"order": 4}, ValueError, "from 1 to 3"),
        ({"method": "exact"}, ValueError, "'plugin', 'direct'"),
        ({"weight": None}, ValueError, "'stein', 'paper'"),
        ({"directions": 1}, ValueError, "directions=2"),
        ({"digits": 0}, ValueError, "significant digits"),
        ({"mesh": 4}, TypeError, "Mesh"),
        ({"derivatives": "autodiff", "directions": 3}, ValueError, "no steps"),
        ({"scheme": js.Scheme(step=[1, 2])}, ValueError, "each of 3 inputs"),
        ({"f": lambda x: math.sin(x[0])}, TypeError, "js.blackbox"),
        ({"f": lambda x: np.exp(x).sum()}, TypeError, "js.blackbox"),
        ({"f": lambda x: {"y": "text"}}, TypeError, "'y' must be a number or one array"),
        ({"inputs": [1.0, 2.0]}, ValueError, "Every input is fixed"),
        ({"inputs": [(0, 1)] * 200, "order": 6}, ValueError, "85,010,294,790 subsets.*50,000"),
        ({"inputs": [(0, 1)] * 9000}, ValueError, "limit"),
    ],
)
def test_mistakes_name_their_remedy(options, error, message):
    arguments = {"f": ISHIGAMI, "inputs": ISHIGAMI.inputs, "key": KEY, "runs": 100, **options}
    with pytest.raises(error, match=message):
        js.screen(**arguments)


@pytest.mark.parametrize(
    "options",
    [{"order": 2}, {"method": "direct"}, {"derivatives": "autodiff"}, {"runs": 10**6}],
    ids=str,
)
def test_it_is_one_strict_jax_program(dtype, options, lowers_for_cuda):
    def screen(key):
        return js.screen(ISHIGAMI, ISHIGAMI.inputs, key=key, **{"runs": 600, **options}).main

    keys = jax.random.split(KEY, 2)
    with jax.numpy_rank_promotion("raise"):
        lowers_for_cuda(jax.vmap(screen), keys)
        assert jax.eval_shape(screen, KEY).dtype == dtype


def test_vmap_matches_plain_calls_which_compile_once(count_compiles):
    def screen(key):
        return js.screen(ISHIGAMI, ISHIGAMI.inputs, key=key, runs=600)

    first, second = keys = jax.random.split(KEY, 2)
    screen(first)
    with count_compiles() as compilations:
        alone = screen(second)
    assert not compilations
    np.testing.assert_allclose(jax.vmap(screen)(keys).main_interval[1], alone.main_interval)


def test_grad_reaches_the_model_and_the_marginals():
    def share(weight, spread, top):
        inputs = js.Inputs([js.Normal(0.0, spread), (0.0, top)])
        result = js.screen(lambda x: weight * x[0] + x[1], inputs, key=KEY, runs=3000)
        return jnp.array([result.main[0], result.total_bound[0]])

    def truth(weight, spread, top):
        return jnp.full(2, (weight * spread) ** 2 / ((weight * spread) ** 2 + top**2 / 12))

    at = 0.7, 1.5, 3.0
    found = jax.jit(jax.jacrev(share, (0, 1, 2)))(*at)
    np.testing.assert_allclose(found, jax.jacrev(truth, (0, 1, 2))(*at), rtol=0.01)


def test_the_active_subspace_of_a_ridge():
    direction, spreads = np.array([3.0, 0.0, 1.0]), np.array([1.0, 1.0, 4.0])
    inputs = [js.Normal(0, s) for s in spreads]
    found = js.screen(lambda x: jnp.sin(0.1 * x @ direction), inputs, key=KEY, runs=2000)
    subspace = found.active_subspace()
    np.testing.assert_allclose(subspace.eigenvectors[:, 0], [0.6, 0, 0.8], atol=1e-3)
    np.testing.assert_allclose(subspace.eigenvalues, [0.125 * (1 + np.exp(-0.5)), 0, 0], atol=2e-3)


def test_names_stay_text():
    names = ["<b>$a$</b>", "line\nbreak"]
    result = js.screen(failing, js.Inputs([(0, 0.9), (0, 1)], names=names), key=KEY, runs=900)
    assert "<b>" not in result._repr_html_() and "$a$" not in result._repr_html_()
    assert len(str(result).splitlines()) == 4
    frame = result.to_pandas()
    assert list(frame.index) == names
    np.testing.assert_array_equal(frame[["main_low", "main_high"]], result.main_interval)


def test_given_frames_are_matched_by_name_and_keep_float64():
    x = np.asarray(ISHIGAMI.inputs.sample(KEY, 300))
    y, gradients = map(np.asarray, jax.vmap(jax.value_and_grad(ISHIGAMI))(x))
    expected = js.screen_gradients(ISHIGAMI.inputs, x, y, gradients)
    frames = [pd.DataFrame(a, columns=["x1", "x2", "x3"]).iloc[:, ::-1] for a in (x, gradients)]
    with jax.enable_x64(False):
        found = js.screen_gradients(ISHIGAMI.inputs, frames[0], pd.Series(y + 1e8)[::-1], frames[1])
    np.testing.assert_allclose(found.main_interval, expected.main_interval, atol=1e-6)
    y = np.where(np.arange(300) == 7, np.inf, y)
    with pytest.raises(js.FailedRunsError, match="1 of 300") as caught:
        js.screen_gradients(ISHIGAMI.inputs, x, y, gradients)
    np.testing.assert_array_equal(caught.value.result.failed_point, x[7])
    error = np.diff(expected.main_interval)[:, 0] / 4
    np.testing.assert_array_less(np.abs(caught.value.result.main - expected.main), error)


@pytest.mark.filterwarnings("ignore::jaxsurr.ResultWarning")
@pytest.mark.parametrize("task", ["screen", "kernel", "sobol"])
def test_none_and_estimate_both_mean_values_alone(task):
    def result(derivatives):
        options: dict = {"key": KEY, "runs": 60, "derivatives": derivatives}
        if task == "kernel":
            return js.emulate(jnp.prod, SQUARE, method="kernel", **options).q2
        return getattr(js, task)(jnp.prod, SQUARE, **options).main

    np.testing.assert_array_equal(result(None), result("estimate"))


@pytest.mark.filterwarnings("ignore::jaxsurr.ResultWarning")
def test_zero_slopes_beside_differing_values_are_a_jump():
    x = np.random.default_rng(0).random((100, 2))
    a, b = x.T
    stairs, crossed = np.floor(20 * a) + np.floor(20 * b), np.zeros((100, 2))
    crossed[0, 0] = 1e4  # one difference that straddles a stair
    ramp = np.stack([(a > 0.4) & (a < 0.6), 0 * b], axis=1)
    hinge = np.stack([a > 0.98, 0 * b], axis=1)
    y = np.stack([stairs, np.clip(a, 0.4, 0.6), np.maximum(a, 0.98), a**2], axis=1)
    gradients = np.stack([crossed, ramp, hinge, x * [2, 0]], axis=1)
    result = js.screen_gradients(SQUARE, x, y, gradients)
    # The others are continuous, with plateaus or an input that they ignore.
    assert np.asarray(result.jump).tolist() == [True, False, False, False]
