"""Most tests share one shape, three uniform inputs and 200 runs, which compiles once."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsurr as js
from jaxsurr._emulators.public import surrogate_of
from jaxsurr._inputs.inputs import joint_law
from jaxsurr._studies.sobol import sobol_design, sobol_reduce

KEY, RUNS = jax.random.key(0), 200
CUBE = js.Inputs([(0.0, 1.0)] * 3)
ISHIGAMI = js.testfunctions.ishigami()
MIXED = js.Inputs(
    {
        "a": js.Normal(10.0, 1.0),
        "b": js.Normal(10.0, 1.0),
        "g": 9.81,
        "c": js.LogNormal(0.0, 0.5),
        "<e>": stats.beta(2, 5),
        "h": (2.0, 2.0),
    },
    groups=["normal", "normal", None, "rest", "rest", None],
)


def sobol(f, inputs=CUBE, **options):
    return js.sobol(f, inputs, **{"key": KEY, "runs": RUNS, "method": "spectral"} | options)


def from_runs(x, y):
    return js.fit(CUBE, x, y, method="spectral").indices()


def inside(interval, truth):
    return (interval[..., 0] <= truth) & (truth <= interval[..., 1])


def test_ishigami(dtype):
    result, atol = sobol(ISHIGAMI, ISHIGAMI.inputs), 1e-6 if dtype == "float64" else 2e-4
    pair = ISHIGAMI.total[2]
    assert result.main.dtype == dtype and result.runs == RUNS and result.order == 2
    assert_allclose(result.main, ISHIGAMI.main, atol=atol)
    assert_allclose(result.total, ISHIGAMI.total, atol=atol)
    assert_allclose(result.pairs, [[0, 0, pair], [0, 0, 0], [pair, 0, 0]], atol=atol)
    assert_allclose(result.shapley, ISHIGAMI.main + [pair / 2, 0, pair / 2], atol=atol)
    assert_allclose(result.order_shares, [1 - pair, pair, 0], atol=atol)
    assert_allclose(result.variance, ISHIGAMI.variance, rtol=atol)
    assert inside(result.total_interval, ISHIGAMI.total).all()
    assert np.diff(result.total_interval).max() < 0.01


def test_an_input_without_a_main_effect_does_not_derail_the_search():
    for seed in range(12):
        result = sobol(ISHIGAMI, ISHIGAMI.inputs, key=jax.random.key(seed))
        assert result.q2 > 1 - 1e-5
        assert_allclose(result.total, ISHIGAMI.total, atol=1e-5)


def test_every_index_of_a_product_with_a_further_interaction():
    def f(x):
        z = jnp.sqrt(3.0) * (2 * x - 1)
        return (1 + 0.9 * z[0]) * (1 + 0.7 * z[1]) * (1 + 0.5 * z[2]) + 0.05 * z[0] * z[1]

    result = sobol(f)
    one = np.array([0.9, 0.7, 0.5]) ** 2
    v01, v02, v12, triple = 0.68**2, one[0] * one[2], one[1] * one[2], one.prod()
    pairs = np.array([[0, v01, v02], [v01, 0, v12], [v02, v12, 0]])
    variance = one.sum() + pairs.sum() / 2 + triple
    assert surrogate_of(result.emulator).training.fits.coupling[0, 0] != 0
    assert_allclose(result.variance, variance, rtol=1e-7)
    assert_allclose(result.pairs, pairs / variance, atol=1e-7)
    assert_allclose(result.total, (one + pairs.sum(0) + triple) / variance, atol=1e-7)
    assert_allclose(result.shapley, (one + pairs.sum(0) / 2 + triple / 3) / variance, atol=1e-7)
    assert_allclose(result.order_shares * variance, [one.sum(), pairs.sum() / 2, triple], atol=1e-7)
    assert result.order == 3
    main, total = result.group(["x1", "x2"])
    assert_allclose(
        [main, total], np.array([one[:2].sum() + v01, variance - one[2]]) / variance, atol=1e-7
    )


def test_an_interaction_without_main_effects():
    result = sobol(lambda x: jnp.prod(x - 0.5))
    assert_allclose(result.main, 0, atol=1e-9)
    assert_allclose(result.total, 1, atol=1e-9)


def test_a_product_of_ten_kinked_factors():
    model = js.testfunctions.g_function("C")
    result = sobol(model, model.inputs, runs=500)
    assert_allclose(result.main, model.main, atol=1e-4)
    assert_allclose(result.total, model.total, atol=1e-3)
    assert result.order > 5


def test_a_sum_of_normal_inputs_beside_ignored_and_fixed_ones():
    result = sobol(lambda x: x[0] + x[1] + x[2] * x[5], MIXED)
    assert_allclose([result.main, result.total], [[0.5, 0.5, 0, 0, 0, 0]] * 2, atol=1e-9)
    assert_array_equal(result.total_interval[np.array([2, 5])], 0)
    assert_allclose(result.emulator.mean, 20 + 2 * 9.81)
    assert result.order == 1


def test_unbounded_and_scipy_inputs_with_groups():
    result = sobol(lambda x: (x[0] - 10) ** 2 + x[3] * x[4], MIXED)
    c, e = stats.lognorm(0.5), stats.beta(2, 5)
    parts = np.array([2, 0, 0, c.var() * e.mean() ** 2, e.var() * c.mean() ** 2, 0])
    variance = parts.sum() + c.var() * e.var()
    assert_allclose(result.main, parts / variance, atol=1e-6)
    rest = result.group("rest")
    assert_allclose([rest.main, rest.total], 1 - 2 / variance, atol=1e-6)
    assert inside(rest.main_interval, 1 - 2 / variance)
    assert_allclose(result.group(["c", 4]).main, rest.main)
    assert_allclose(tuple(result.group(["normal", "rest"])), 1)
    assert_array_equal(tuple(result.group("g")), 0)
    assert "rest" in repr(result) and "&lt;e&gt;" in result._repr_html_()
    assert list(result.to_pandas().index) == list(MIXED.names)
    with pytest.raises(ValueError, match="'nope'.*'rest'"):
        result.group(["a", "nope"])
    with pytest.raises(ValueError, match="at least one"):
        result.group([])


def test_a_bounded_function_of_normal_inputs_is_not_extrapolated_by_polynomials():
    result = sobol(lambda x: jnp.sin(2 * (x[0] - 10)) * jnp.cos(x[1] - 10), MIXED)
    share = 2 * np.exp(-1) / (1 + np.exp(-2))
    assert_allclose([result.main[0], result.total[1]], [share, 1 - share], atol=0.02)
    assert inside(result.main_interval[0], share)


def with_law(name, law):
    laws = dict(zip(MIXED.names, MIXED.marginals, strict=True)) | {name: law}
    return js.Inputs(laws, groups=MIXED.groups)


def test_a_variance_beyond_the_runs_is_reported():
    with pytest.warns(js.ResultWarning, match="heavy tails"):
        assert sobol(lambda x: x[0] + x[4], with_law("<e>", stats.t(2))).heavy_tails
    with pytest.warns(js.ResultWarning) as caught:
        sobol(lambda x: x[0] + x[3], with_law("c", js.LogNormal(0.0, 4.0)))
    said = " ".join(str(warning.message) for warning in caught)
    assert "decades" in said and "fit is poor" in said


def smooth(x):
    return jnp.sin(6 * x[0]) + x[1] * jnp.exp(x[2])


@pytest.mark.parametrize(
    ("f", "bounds"),
    [
        (lambda x: smooth(x - 1000), [(1000.0, 1001.0)] * 3),
        (lambda x: smooth(x * jnp.array([1e9, 1e-9, 1])), [(0, 1e-9), (0, 1e9), (0, 1)]),
        (lambda x: 1e8 + smooth(x), [(0, 1)] * 3),
        (lambda x: 1e-12 * smooth(x), [(0, 1)] * 3),
    ],
)
def test_shifts_and_scales_change_nothing(f, bounds):
    plain, moved = sobol(smooth), sobol(f, js.Inputs(bounds))
    assert_allclose([moved.main, moved.total], [plain.main, plain.total], atol=1e-7)
    assert_allclose(moved.total_interval, plain.total_interval, atol=1e-5)


def test_a_singular_edge(dtype):
    result = sobol(lambda x: jnp.sqrt(x[0]) + jnp.log(1 + x[1]))
    parts = np.array([1 / 18, 1 - 2 * np.log(2) ** 2, 0])
    assert_allclose(result.main, parts / parts.sum(), atol=5e-4)


@pytest.mark.parametrize("place", [0.5, 0.283])
def test_a_jump(place, dtype):
    result = sobol(lambda x: (x[0] > place) + 0.1 * x[1])
    parts = np.array([place * (1 - place), 0.01 / 12, 0])
    assert_allclose(result.main, parts / parts.sum(), atol=1e-3)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 3.0,
        lambda x: jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2,
        lambda x: jnp.sin(9 * x[0]) ** 2 + jnp.cos(9 * x[0]) ** 2 - 1,
    ],
)
def test_a_constant_model_has_no_indices(f, dtype):
    with pytest.warns(js.ResultWarning, match="constant"):
        result = sobol(f)
    assert result.constant and result.variance == 0 and result.order == 0
    assert_array_equal([result.main, result.total, result.shapley], 0)
    assert "constant" in repr(result)
    assert_allclose(result.emulator(np.full(3, 0.2)), f(np.full(3, 0.2)), atol=1e-6)


def test_a_poor_fit_is_said_and_its_intervals_still_cover():
    with pytest.warns(js.ResultWarning, match="fit is poor"):
        result = sobol(lambda x: jnp.sin(2000 * jnp.pi * x[0]) + 2 * x[1])
    truth = np.array([0.6, 0.4, 0])
    assert inside(result.main_interval, truth).all() and inside(result.total_interval, truth).all()
    assert "Warning: The fit is poor" in repr(result)
    assert_allclose(result.shapley.sum(), 1)


def test_intervals_cover_a_jump_that_lies_between_two_runs():
    truth, hits = np.array([4, 1, 1]) / 6, []
    for seed in range(20):
        x = np.asarray(sobol_design(joint_law(CUBE), jax.random.key(seed), RUNS))
        result = from_runs(x, (x[:, 0] > 0.2) + 0.48**0.5 * (x[:, 1] + x[:, 2]))
        assert_allclose(result.main, truth, atol=2 / RUNS)
        hits.append(inside(result.main_interval, truth))
    assert np.mean(hits) >= 0.9


def slanted(x, noise):
    return 1.0 * (x[:, 0] + x[:, 1] > 1) + x[:, 2]


def noisy(x, noise):
    return np.sin(2 * np.pi * x[:, 0]) + 6 * (x[:, 1] - 0.5) * (x[:, 2] - 0.5) + 0.2 * noise


@pytest.mark.parametrize(
    ("f", "main", "total"),
    [
        (slanted, [1 / 4] * 3, [1 / 2, 1 / 2, 1 / 4]),
        (noisy, [2 / 3, 0, 0], [2 / 3, 1 / 3, 1 / 3]),
    ],
)
def test_intervals_cover_and_are_no_wider_than_the_fit_requires(f, main, total):
    hits, widths = [], []
    for seed in range(20):
        x = np.asarray(sobol_design(joint_law(CUBE), jax.random.key(seed), RUNS))
        with warnings.catch_warnings(action="ignore", category=js.ResultWarning):
            result = from_runs(x, f(x, np.random.default_rng(seed).normal(size=RUNS)))
        hits += [inside(result.main_interval, np.array(main))]
        hits += [inside(result.total_interval, np.array(total))]
        unexplained = 1 - result.q2
        widths.append(
            np.diff(result.main_interval).max() / (unexplained + 4 * (unexplained / RUNS) ** 0.5)
        )
    assert np.mean(hits) >= 0.9
    assert np.median(widths) < 2


def test_failed_runs_raise_or_are_dropped():
    def f(x):
        return jnp.where(x[2] > 0.95, jnp.nan, x[0] + 2 * x[1])

    with pytest.raises(js.FailedRunsError, match="10 of 200 runs failed") as caught:
        sobol(f)
    assert np.isnan(caught.value.values).sum() == 10 and caught.value.points.shape == (RUNS, 3)
    with pytest.warns(js.ResultWarning, match="10 of 200.*dropped"):
        result = sobol(f, on_failure="drop")
    assert result.failed == 10 and result.failed_point[2] > 0.95
    assert_allclose([result.main, caught.value.result.main], [[0.2, 0.8, 0]] * 2, atol=1e-9)


@pytest.mark.parametrize("survivors", [0, 3])
def test_too_few_finished_runs_give_no_numbers(survivors):
    x = np.asarray(sobol_design(joint_law(CUBE), KEY, RUNS))
    with pytest.warns(js.ResultWarning) as caught:
        result = sobol_reduce(
            joint_law(CUBE),
            x,
            np.where(np.arange(RUNS) < survivors, x[:, 0], np.inf),
            "drop",
            "spectral",
        )
    assert np.isnan(result.main).all() and not result.constant
    assert "Fewer than 10 runs" in str(caught[-1].message)


def test_design_and_reduce_make_up_sobol_and_a_larger_budget_only_adds_points():
    x = sobol_design(joint_law(CUBE), KEY, RUNS)
    assert_array_equal(sobol_design(joint_law(CUBE), KEY, 333)[:RUNS], x)
    reduced = sobol_reduce(joint_law(CUBE), x, jax.vmap(smooth)(x), method="spectral")
    assert_allclose(reduced.total, sobol(smooth).total, atol=1e-9)


def test_derivatives_none_and_estimate_both_mean_values_alone():
    def without_a_gradient(x):
        return jax.lax.stop_gradient(smooth(x))

    plain = sobol(smooth, derivatives=None)
    estimated = sobol(without_a_gradient, derivatives="estimate")
    assert estimated.runs == plain.runs == RUNS
    assert_array_equal(estimated.total, plain.total)
    assert_array_equal(estimated.main_interval, plain.main_interval)


def test_a_repeated_call_does_not_compile(count_compiles):
    sobol(smooth)
    with count_compiles() as seen:
        sobol(smooth, key=jax.random.key(1))
    assert not seen


def never(x):
    raise AssertionError("The model was run.")


@pytest.mark.parametrize(
    ("inputs", "options", "error", "message"),
    [
        (CUBE, {"runs": 9}, ValueError, "minimum is 10"),
        (
            CUBE,
            {"runs": 20_001, "derivatives": "autodiff"},
            ValueError,
            r"up to 20,000 runs.*js\.screen",
        ),
        ([(0, 1)] * 301, {}, ValueError, r"up to 300.*js\.screen"),
        ([(0, 1)] * 200, {"runs": 501, "derivatives": "autodiff"}, ValueError, "500 runs with"),
        (CUBE, {"key": 3}, TypeError, r"jax\.random\.key\(3\)"),
        (CUBE, {"derivatives": "exact"}, ValueError, "autodiff"),
        (CUBE, {"on_failure": "skip"}, ValueError, "drop"),
        ([1.0, 2.0], {}, ValueError, "Every input is fixed"),
    ],
)
def test_mistakes_are_refused_before_any_run(inputs, options, error, message):
    with pytest.raises(error, match=message):
        sobol(never, inputs, **options)


def test_a_numpy_model_is_pointed_to_blackbox():
    with pytest.raises(TypeError, match="blackbox"):
        sobol(lambda x: np.sin(np.asarray(x)).sum())
