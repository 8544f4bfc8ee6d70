"""Models whose features are finer than the first steps: the answer is right, or the call warns."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._derivatives.at_point import convergence

KEY = jax.random.key(6)


def recorded(f):
    """A black box, and the list of the points at which it is run."""
    seen = []
    return js.blackbox(lambda x: seen.append(np.array(x)) or f(x)), seen


def assert_right(estimate, truth, rtol):
    """The error covers the truth, and is small beside each entry's own size if that is not 0."""
    truth, error = np.asarray(truth), np.asarray(estimate.error)
    assert np.all(np.abs(estimate.value - truth) <= 3 * error)
    assert np.all(error[truth != 0] < rtol * np.abs(truth[truth != 0]))


def spectral_line(x):
    return x[1] * np.exp(-(((x[0] - 1.0001) / 1e-4) ** 2) / 2)


LINE_SLOPES = np.exp(-0.5) * np.array([1e4, 1])


@pytest.mark.parametrize("runs, rtol", [(None, 1e-7), (200, 1e-3)])
def test_the_flank_of_a_narrow_peak(runs, rtol):
    box, seen = recorded(spectral_line)
    estimate = js.gradient(box, [1, 1], key=KEY, runs=runs)
    assert_right(estimate, LINE_SLOPES, rtol)
    assert estimate.runs == len(seen) <= (runs or 200)


def test_a_budget_goes_to_shorter_steps_when_the_probes_show_a_peak_between_their_nodes():
    box, seen = recorded(lambda x: np.exp(-(((x[0] - 1) / 1e-8 + 1) ** 2)) + x[1])
    estimate = js.gradient(box, [1, 1], key=KEY, runs=200)
    assert_right(estimate, [-2e8 / np.e, 1], 1e-3)
    assert estimate.runs == len(seen) <= 200


@pytest.mark.parametrize("frequency", [512, 2**15, 2**26])
def test_a_wave_whose_period_divides_the_steps(frequency):
    rate, time = 2 * np.pi * frequency, 0.30001
    box = js.blackbox(lambda x: x[1] * np.sin(rate * x[0]))
    truth = [rate * np.cos(rate * time), np.sin(rate * time)]
    assert_right(js.gradient(box, [time, 1], key=KEY), truth, 1e-3)


def test_a_logistic_likelihood_with_a_large_covariate():
    design = np.column_stack([np.ones(300), np.linspace(5e4, 2e5, 300)])
    outcome = np.arange(300) % 3 == 0
    box = js.blackbox(lambda b: np.sum(np.logaddexp(0, design @ b) - outcome * (design @ b)))
    assert_right(js.hessian(box, [0, 0], key=KEY), design.T @ design / 4, 1e-6)


def test_a_normal_likelihood_with_a_tiny_spread_has_a_definite_hessian(monkeypatch):
    data = np.random.default_rng(3).normal(5, 1e-6, 1000)
    box = js.blackbox(lambda p: np.sum(np.log(p[1]) + ((data - p[0]) / p[1]) ** 2 / 2))
    best, size = [data.mean(), data.std()], len(data) / data.var()
    estimate = js.hessian(box, best, key=KEY)
    np.testing.assert_allclose(estimate.value / size, [[1, 0], [0, 2]], atol=1e-2)
    monkeypatch.setattr(convergence, "MAX_RUNS", 37)  # no further runs, as under jit
    with pytest.warns(js.ResultWarning, match="off the Hessian's diagonal"):
        js.hessian(box, best, key=KEY)


def test_a_cross_partial_across_a_fast_wave():
    box = js.blackbox(lambda x: np.sin(3e5 * x[0]) * np.exp(x[1]))
    estimate = js.cross_partial(box, [0.7, 0.2], (0, 1), key=KEY)
    assert_right(estimate, 3e5 * np.cos(2.1e5) * np.exp(0.2), 1e-3)


def test_shrinking_steps_stay_within_the_bounds():
    box, seen = recorded(spectral_line)
    assert_right(js.gradient(box, [1, 1], key=KEY, bounds=(1, 2)), LINE_SLOPES, 1e-6)
    assert np.min(seen) >= 1 and np.max(seen) <= 2


@pytest.mark.parametrize("runs", [4, 5, 20, 33])
def test_a_budget_too_small_to_converge_is_kept_and_warns(runs):
    box, seen = recorded(lambda x: x[1] * np.sin(1e7 * x[0]))
    with pytest.warns(js.ResultWarning, match="did not converge"):
        estimate = js.gradient(
            box, [1, 1], key=KEY, runs=runs, scheme=js.Scheme(perturbation="coordinate")
        )
    assert estimate.unresolved and np.isinf(estimate.error[0]) and len(seen) <= runs


def test_two_runs_an_input_along_signs_cannot_check_the_step():
    box = js.blackbox(lambda x: np.sin(1e7 * x[0]) + x[1])
    with pytest.warns(js.ResultWarning, match="one more run"):
        js.gradient(box, [1, 1], key=KEY, runs=4)


def test_under_jit_the_doubt_is_in_the_result():
    def wave(x, rate):
        return x[1] * jnp.sin(rate * x[0])

    call = jax.jit(lambda rate: js.gradient(wave, jnp.array([0.30001, 1]), key=KEY, args=(rate,)))
    fast, slow = call(2 * np.pi * 512), call(2.0)
    assert np.isinf(fast.error[0]) and "did not converge" in fast.warnings[0]
    assert np.all(slow.error < 1e-10) and not slow.warnings


def test_a_kink_at_the_point_is_reported_for_its_input_alone():
    with pytest.warns(js.ResultWarning, match="did not converge"):
        estimate = js.gradient(js.blackbox(lambda x: abs(x[0] - 1) + x[1] ** 2), [1, 1], key=KEY)
    assert np.isinf(estimate.error[0]) and abs(estimate.value[1] - 2) < 3 * estimate.error[1] < 1e-9


@pytest.mark.parametrize("call, runs", [(js.gradient, 33), (js.hessian, 37)])
@pytest.mark.parametrize(
    "f, x",
    [
        (lambda x: x[0] ** 3 + x[1] ** 4, [0, 0]),
        (lambda x: 1 + x[0] ** 6 + x[1] ** 2, [0, 0]),
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [1, 1]),
        (lambda x: np.exp(x[0]), [0.3, 2]),
        (lambda x: np.float32(np.sin(x[0]) * np.exp(x[1])), [0.3, 0.4]),
    ],
    ids=["powers", "flat minimum", "minimum", "ignored input", "float32 inside"],
)
def test_an_ordinary_model_makes_no_further_run(call, runs, f, x):
    assert call(js.blackbox(f), x, key=KEY).runs == runs


def test_undeclared_noise_is_told_from_a_wave_with_eight_runs():
    rng = np.random.default_rng(0)
    box = js.blackbox(lambda x: np.sin(x[0]) + 1e-3 * rng.normal())
    estimate = js.gradient(box, [0.3, 1], key=KEY)
    assert estimate.runs == 33 + 8
    assert_right(estimate, [np.cos(0.3), 0], 0.1)


def test_a_failure_in_the_further_runs_keeps_them_all():
    box, seen = recorded(lambda x: np.nan if len(seen) == 40 else spectral_line(x))
    with pytest.raises(js.FailedRunsError) as failure:
        js.gradient(box, [1, 1], key=KEY)
    np.testing.assert_array_equal(failure.value.points, seen)
    np.testing.assert_array_equal(failure.value.result.failed_point, seen[39])


# Each has its value and its slope at `u`, and features of width 1.
SHAPES = [
    (lambda u: np.exp(-(u**2)), lambda u: -2 * u * np.exp(-(u**2))),
    (np.cos, lambda u: -np.sin(u)),
    (np.abs, np.sign),
    (lambda u: np.maximum(u, 0), lambda u: float(u > 0)),
]


@pytest.mark.parametrize("runs", [None, 6])
def test_over_sixteen_decades_of_scale_the_error_covers_or_the_call_warns(runs):
    rng, honest, warned = np.random.default_rng(4), [], []
    for k, width in enumerate(np.logspace(-8, 8, 40)):
        (shape, slope), x = SHAPES[k % len(SHAPES)], rng.uniform(0.5, 2, 3)
        middle = x[0] - width * rng.uniform(0.3, 1.5) * rng.choice([-1, 1])
        box = js.blackbox(lambda p, g=shape, c=middle, s=width: g((p[0] - c) / s) * p[1] + p[2])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", js.ResultWarning)
            estimate = js.gradient(box, x, key=KEY, runs=runs)
        u = (x[0] - middle) / width
        truth = np.array([slope(u) / width * x[1], shape(u), 1])
        warned.append(bool(estimate.warnings))
        honest.append(warned[-1] or np.all(np.abs(estimate.value - truth) <= 3 * estimate.error))
    assert np.mean(honest) >= 0.95
    # With six runs, the fifth of the widths that lie below about ten steps have to warn.
    assert np.mean(warned) <= (0.05 if runs is None else 0.35)


@pytest.mark.parametrize("d, runs", [(6, 65), (3, None)])
def test_the_error_of_a_short_ladder_covers_its_truncation(d, runs):
    def f(x):
        return np.sin(x).sum(axis=1) + np.exp(x.mean(axis=1)) * np.log1p((x * x).sum(axis=1))

    scores = []
    for k, x in enumerate([np.linspace(-1, 1.3, d), *np.random.default_rng(5).normal(size=(9, d))]):
        estimate = js.gradient(js.blackbox(f, vectorized=True), x, key=jax.random.key(k), runs=runs)
        truth = 1e30 * f(x + 1e-30j * np.eye(d)).imag  # by the complex step
        scores.append(np.abs(estimate.value - truth) / estimate.error)
    assert np.max(scores[0]) <= 3 and np.mean(np.array(scores) <= 3) >= 0.95
