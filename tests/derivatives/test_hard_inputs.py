import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurr as js

KEY = jax.random.key(3)


def gradient(f, x, **options):
    return js.gradient(js.blackbox(f), x, key=KEY, **options)


@pytest.mark.parametrize("runs", [None, 100])
@pytest.mark.parametrize(
    "f, x, truth",
    [
        (lambda x: np.sin(6 * (x[0] - 1000)) + x[1], [1000.3, 0], [6 * np.cos(1.8), 1]),
        (
            lambda x: np.sin(1e9 * x[0]) * np.log(x[1]),
            [1e-9, 1e9],
            [1e9 * np.cos(1) * np.log(1e9), np.sin(1) / 1e9],
        ),
        (lambda x: np.exp(x[0] + x[1]), [1e-14, 1], [np.e, np.e]),
        (lambda x: np.log(x[0]) + x[1] ** 1.5, [1e-6, 0.01], [1e6, 0.15]),
        (lambda x: 1e-12 * np.sin(x[0] * x[1]), [1, 2], 1e-12 * np.cos(2) * np.array([2, 1])),
        (lambda x: 1e200 * np.sin(x[0] * x[1]), [1, 2], 1e200 * np.cos(2) * np.array([2, 1])),
        (lambda x: np.sin(300 * x[0]) + np.exp(x[1] / 300), [0.5, 0], [300 * np.cos(150), 1 / 300]),
        (lambda x: np.abs(x[0] - 0.5) * np.exp(x[1]), [0.53, 0], [1, 0.03]),
    ],
    ids=["offset", "units", "near zero", "singular", "tiny", "huge", "mixed", "kink"],
)
def test_each_inputs_scale_is_found(f, x, truth, runs):
    np.testing.assert_allclose(gradient(f, x, runs=runs).value, truth, rtol=1e-7)


def test_a_large_offset_in_the_output_costs_only_its_digits():
    estimate = gradient(lambda x: 1e8 + np.sin(x).sum(), [0.3, 1.0])
    assert np.all(np.abs(estimate.value - np.cos([0.3, 1])) < np.minimum(3 * estimate.error, 1e-5))


@pytest.mark.parametrize(
    "given", [{"bounds": [(0, 2e-9), (0, 2e9)]}, {"scheme": js.Scheme(scale=[1e-9, 1e9])}]
)
def test_with_no_runs_to_spare_the_scale_comes_from_the_user(given):
    estimate = gradient(lambda x: np.sin(1e9 * x[0] + x[1] / 1e9), [1e-9, 1e9], runs=4, **given)
    np.testing.assert_allclose(estimate.value, np.cos(2) * np.array([1e9, 1e-9]), rtol=1e-8)


@pytest.mark.parametrize("x", [[1, 0], [0.25, 1], [1e-7, 1 - 1e-12]])
@pytest.mark.parametrize(
    "runs, scheme",
    [
        (None, None),
        (100, js.Scheme(perturbation="orthogonal")),
        (100, js.Scheme(noise="auto")),
        (40, js.Scheme(stencil=js.Stencil.central(4), step=5.0)),
        (40, js.Scheme(perturbation="normal", step=1.0)),
    ],
    ids=["default", "orthogonal", "auto", "long step", "normal"],
)
def test_no_run_leaves_the_bounds(x, runs, scheme):
    def f(x):
        assert np.all((x >= 0) & (x <= 1))
        return np.sqrt(x[0]) + np.log1p(x[1])

    estimate = gradient(f, x, bounds=(0, 1), runs=runs, scheme=scheme)
    if scheme is None or scheme.step is None:
        np.testing.assert_allclose(estimate.value, [0.5 / x[0] ** 0.5, 1 / (1 + x[1])], rtol=1e-6)


def test_a_gradient_on_a_bound_in_either_precision(dtype):
    def f(x):
        return jnp.where(jnp.all((x >= 0.1) & (x <= 0.7)), jnp.exp(x).sum(), jnp.nan)

    x = jnp.array([0.1, 0.4, 0.7])
    estimate = js.gradient(f, x, key=KEY, bounds=js.Inputs([(0.1, 0.7)] * 3))
    np.testing.assert_allclose(
        estimate.value, np.exp(x), rtol=1e-3 if dtype == "float32" else 1e-10
    )


def test_equal_bounds_hold_an_input_still():
    with pytest.warns(js.ResultWarning, match="no room"):
        estimate = gradient(lambda x: x[0] * x[1], [2, 3], bounds=[(2, 2), (None, None)])
    np.testing.assert_allclose(estimate.value, [0, 2])
    assert np.isinf(estimate.error[0]) and estimate.error[1] < 1e-9


def test_a_constant_model_is_reported_and_its_error_is_not_zero():
    with pytest.warns(js.ResultWarning, match="constant"):
        estimate = gradient(lambda x: 0.0, [1, 2])
    assert estimate.constant and np.all(estimate.value == 0) and np.all(estimate.error > 0)


def test_constant_outputs_and_ignored_inputs_leave_the_rest_alone():
    box = js.blackbox(
        lambda x: [np.exp(x[0]), np.sin(x[0]) ** 2 + np.cos(x[0]) ** 2, 5], output_shape=3
    )
    estimate = js.gradient(box, [0.4, 1], key=KEY)
    np.testing.assert_allclose(estimate.value, [[np.exp(0.4), 0], [0, 0], [0, 0]], atol=1e-11)


def test_a_jump_at_the_point_leaves_no_digit_trusted():
    with pytest.warns(js.ResultWarning, match="did not converge"):
        estimate = gradient(lambda x: (x[0] > 0.5) + 0.1 * x[1], [0.5, 0.5])
    assert (
        np.isinf(estimate.error[0]) and abs(estimate.value[1] - 0.1) < 3 * estimate.error[1] < 1e-9
    )


def cliff(x):
    return jnp.where(x[0] > 0.5, jnp.nan, jnp.sin(x).sum())


def test_failed_runs_raise_and_are_kept():
    with pytest.raises(js.FailedRunsError, match=r"runs failed .* x = \[0\.5") as failure:
        js.gradient(cliff, [0.5, 1.0], key=KEY)
    error = failure.value
    assert len(error.points) == len(error.values) == error.result.runs
    np.testing.assert_array_equal(np.isnan(error.values), error.points[:, 0] > 0.5)
    np.testing.assert_allclose(error.values, jax.vmap(cliff)(error.points), rtol=1e-14)
    assert error.result.failed == np.isnan(error.values).sum()


@pytest.mark.parametrize("kind", ["coordinate", "orthogonal"])
def test_dropped_runs_leave_a_one_sided_estimate(kind):
    def f(x):
        return math.sin(x[0]) + math.sin(x[1]) + 0 * math.sqrt(0.5 - x[0])

    with pytest.warns(js.ResultWarning, match="dropped"):
        estimate = gradient(f, [0.5, 1.0], on_failure="drop", scheme=js.Scheme(perturbation=kind))
    assert estimate.failed > 0 and estimate.failed_point[0] > 0.5
    assert np.all(np.abs(estimate.value - np.cos([0.5, 1])) < np.minimum(3 * estimate.error, 1e-6))


def test_under_jit_a_failure_or_a_point_outside_gives_nan():
    def estimate(x, **options):
        return js.gradient(cliff, x, key=KEY, runs=5, bounds=(0, 2), **options)

    strict = jax.jit(estimate)
    failed = strict(np.array([0.5, 1.0]))
    assert np.isnan(failed.value).all() and failed.failed == 1 and failed.failed_point[0] > 0.5
    assert np.isnan(strict(np.array([0.2, 3.0])).value).all()
    lenient = jax.jit(lambda x: estimate(x, on_failure="drop"))(np.array([0.5, 1.0]))
    np.testing.assert_allclose(lenient.value, np.cos([0.5, 1]), rtol=1e-4)


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: js.gradient(jnp.sum, [1.0], key=7), TypeError, r"jax.random.key\(7\)"),
        (lambda: js.gradient(lambda x: math.sin(x[0]), [1.0], key=KEY), TypeError, "blackbox"),
        (lambda: js.gradient(jnp.sum, [1.0], key=KEY, runs=1), ValueError, "minimum is 2"),
        (lambda: js.gradient(jnp.sum, [1.0], key=KEY, runs=2.5), TypeError, "whole number"),
        (lambda: js.gradient(jnp.sum, [np.nan], key=KEY), ValueError, "input 0"),
        (lambda: js.gradient(jnp.sum, [1j], key=KEY), TypeError, "real"),
        (lambda: js.gradient(jnp.sum, [], key=KEY), TypeError, "real numbers"),
        (lambda: js.gradient(jnp.sum, [0, 3], key=KEY, bounds=(0, 1)), ValueError, "Input 1 is 3"),
        (lambda: js.gradient(jnp.sum, [0.0], key=KEY, bounds=(1, -1)), ValueError, "Input 0 has"),
        (lambda: js.gradient(jnp.sum, [0.0], key=KEY, bounds=3), ValueError, "bounds must"),
        (lambda: js.gradient(jnp.sum, [0.0], key=KEY, scheme="central"), TypeError, "js.Scheme"),
        (lambda: js.gradient(jnp.sum, [0.0], key=KEY, mesh=4), TypeError, "Mesh"),
        (lambda: js.gradient(jnp.sum, [0.0], key=KEY, args=3), TypeError, "tuple"),
        (
            lambda: js.gradient(jnp.sum, [0, 1], key=KEY, scheme=js.Scheme(step=[1, 2, 3])),
            ValueError,
            "2 numbers",
        ),
        (lambda: js.cross_partial(jnp.sum, [0, 1], (0, 0), key=KEY), ValueError, "repeats"),
        (lambda: js.cross_partial(jnp.sum, [0, 1], (2,), key=KEY), ValueError, "from 0 to 1"),
        (lambda: js.cross_partials(jnp.sum, [0, 1], 3, key=KEY), ValueError, "from 1 to 2"),
        (lambda: js.cross_partials(jnp.sum, np.ones(200), 6, key=KEY), ValueError, "limit"),
        (lambda: js.hessian(jnp.sum, np.ones(1000), key=KEY), ValueError, "limit"),
        (
            lambda: js.hessian(
                jnp.sum, [0, 1], key=KEY, scheme=js.Scheme(stencil=js.Stencil.single())
            ),
            ValueError,
            "cancels",
        ),
        (lambda: js.exact_cross_partial(js.blackbox(sum), [0, 1], (0,)), TypeError, "black box"),
    ],
)
def test_mistakes_name_their_remedy(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_float32_point_on_a_bound_of_a_black_box():
    with jax.enable_x64(False):
        x = jnp.array([0.4, 0.1])
        found = js.gradient(js.blackbox(np.sum), x, key=jax.random.key(0), bounds=(0, 0.4))
    np.testing.assert_allclose(found.value, 1, rtol=1e-6)
