"""Screening against closed forms, over many keys."""

import functools
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsurr as js
from jaxsurr._inputs.inputs import joint_law

ISHIGAMI = js.testfunctions.ishigami()
# Ishigami's pair (x1, x3): its share, and E[(0.4 x3^3 cos x1)^2 tau(x1) tau(x3)] over the variance.
PAIR = ISHIGAMI.total[2]
PAIR_BOUND = ISHIGAMI.total_bound[2] * (np.pi**2 / 3 - 1 / 4)


class Product(SimpleNamespace):
    """A product of inputs with relative variances `parts`. Its bounds equal its totals."""

    @classmethod
    def of(cls, laws, parts):
        variance = np.prod(1 + parts) - 1
        total = parts / (1 + parts) * (1 + variance) / variance
        return cls(inputs=js.Inputs(laws), main=parts / variance, total_bound=total)


SPREADS = np.array([0.5, 0.3, 0.2, 0.1, 0.4])
MODELS = {
    "Ishigami": ISHIGAMI,
    **{f"g {kind}": js.testfunctions.g_function(kind) for kind in "ABC"},
    "normal": Product.of([js.Normal(1, s) for s in SPREADS], SPREADS**2),
    "log-normal": Product.of([js.LogNormal(0, s) for s in SPREADS], np.expm1(SPREADS**2)),
}


@eqx.filter_jit
def over_keys(f, inputs, keys, options):
    """Models that differ only in their numbers, as the g-functions do, share one program."""
    return jax.lax.map(lambda key: js.screen(f, inputs, key=key, **options), keys)


def repeat(f, count, inputs=None, **options):
    keys = jax.random.split(jax.random.key(0), count)
    inputs = f.inputs if inputs is None else inputs
    model = jnp.prod if isinstance(f, Product) else f
    return jax.tree.map(np.asarray, over_keys(model, inputs, keys, options))


@functools.cache
def at_2000_runs(name):
    return repeat(MODELS[name], 200, runs=2000)


def rmse(estimates, truth):
    return np.sqrt(np.mean((estimates - truth) ** 2))


def covered(intervals, truth):
    return (intervals[..., 0] <= truth) & (truth <= intervals[..., 1])


def assert_unbiased(estimates, truth, allowance=0.0):
    error = estimates.std(0, ddof=1) / np.sqrt(len(estimates))
    np.testing.assert_array_less(np.abs(estimates.mean(0) - truth), 4 * error + allowance + 1e-9)


@pytest.mark.parametrize(
    ("name", "target"), [("Ishigami", 0.010), ("g A", 0.016), ("g B", 0.001), ("g C", 0.035)]
)
def test_main_indices_at_2000_runs(name, target):
    result = at_2000_runs(name)
    assert result.runs <= 2000
    assert rmse(result.main[:30], MODELS[name].main) <= target


@pytest.mark.parametrize(
    ("name", "main", "bound"),
    [
        ("Ishigami", [0.249, 0.318, -0.006], [1.420, 4.872, 0.711]),
        (
            "g A",
            [0.330, 0.324, 0.006, 0.005, 0.006, 0.006, 0.005, 0.005, 0.006, 0.005],
            [2.022, 2.005, 0.045, 0.046, 0.047, 0.047, 0.046, 0.046, 0.046, 0.047],
        ),
        ("g B", [0.085] * 10, [0.363] * 10),
    ],
)
def test_means_are_closer_than_the_papers_tables(name, main, bound):
    f, result = MODELS[name], at_2000_runs(name)
    np.testing.assert_allclose(result.total_bound[:30].mean(0), f.total_bound, rtol=0.05)
    for ours, theirs, truth in (
        (result.main, main, f.main),
        (result.total_bound, bound, f.total_bound),
    ):
        np.testing.assert_array_less(np.abs(ours[:30].mean(0) - truth), np.abs(theirs - truth))


@pytest.mark.parametrize("name", ["Ishigami", "g A", "g B", "normal", "log-normal"])
@pytest.mark.parametrize("field", ["main", "total_bound"])
def test_intervals_cover_and_are_not_wide(name, field):
    result, truth = at_2000_runs(name), getattr(MODELS[name], field)
    intervals = getattr(result, f"{field}_interval")
    assert covered(intervals, truth).mean() >= 0.9
    assert np.diff(intervals).mean() < 8 * rmse(getattr(result, field), truth)


def test_g_c_has_main_intervals_that_cover_and_bounds_that_cover_or_warn():
    """A few points carry g C's variance, so its bounds' intervals are too narrow, as is said."""
    f, result = MODELS["g C"], at_2000_runs("g C")
    assert covered(result.main_interval, f.main).mean() >= 0.9
    assert np.diff(result.main_interval).mean() < 8 * rmse(result.main, f.main)
    bound_is_covered = covered(result.total_bound_interval, f.total_bound)
    assert (bound_is_covered | result.heavy_tails[:, None]).mean() >= 0.95


@pytest.mark.parametrize("name", MODELS)
def test_continuous_models_raise_few_false_alarms(name):
    result = at_2000_runs(name)
    assert not result.constant.any()
    assert (result.jump | result.noisy).mean() <= 0.02
    if name == "g C":
        assert result.heavy_tails.mean() > 0.5
    elif name != "log-normal":
        assert result.heavy_tails.mean() <= 0.02


def test_many_blocks_converge_and_cover():
    f = MODELS["g A"]
    result = repeat(f, 40, runs=400_000)
    assert 0.88 * 400_000 <= result.runs <= 400_000
    assert rmse(result.main, f.main) < rmse(at_2000_runs("g A").main, f.main) / np.sqrt(200)
    assert covered(result.main_interval, f.main).mean() >= 0.9
    assert covered(result.total_bound_interval, f.total_bound).mean() >= 0.9
    assert not (result.jump | result.noisy | result.heavy_tails).any()


def test_direct_estimators_converge():
    small, large = (repeat(ISHIGAMI, 40, runs=n, method="direct") for n in (6000, 384_000))
    for field in ("main", "total_bound"):
        truth = getattr(ISHIGAMI, field)
        assert_unbiased(getattr(large, field), truth)
        # 64 times the runs should give an eighth of the error.
        assert rmse(getattr(large, field), truth) < rmse(getattr(small, field), truth) / 5
        for result in (small, large):
            assert covered(getattr(result, f"{field}_interval"), truth).mean() >= 0.87


def test_interactions_converge():
    small, large = (repeat(ISHIGAMI, 30, runs=n, order=2) for n in (2000, 60_000))
    assert large.subsets == ((0, 1), (0, 2), (1, 2))
    for field, truth in (("interaction", PAIR), ("interaction_bound", PAIR_BOUND)):
        errors = [rmse(getattr(r, field)[:, 1], truth) for r in (small, large)]
        assert errors[1] < errors[0] / np.sqrt(30)
        for result in (small, large):
            assert covered(getattr(result, f"{field}_interval")[:, 1], truth).mean() >= 0.9
            np.testing.assert_allclose(getattr(result, field)[:, [0, 2]], 0, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"derivatives": "autodiff", "runs": 1000},
        {"method": "direct", "derivatives": "autodiff", "runs": 8000},
        {"method": "direct", "runs": 60_000},
    ],
    ids=["autodiff", "direct autodiff", "direct"],
)
def test_third_order_indices_of_a_product(options):
    parts = np.array([1 / 3, 1 / 3, 0.25])
    f = Product.of([(0, 2), (0, 1), js.Normal(1, 0.5)], parts)
    result = repeat(f, 16, order=3, **options)
    truth = np.array([parts[list(u)].prod() for u in result.subsets]) / (np.prod(1 + parts) - 1)
    assert_unbiased(result.interaction, truth, allowance=0.01 * truth)
    assert_unbiased(result.interaction_bound[:, -1], truth[-1])


def test_the_papers_settings_show_the_biases_that_the_defaults_remove():
    f = MODELS["g A"]
    scheme = js.Scheme(perturbation="uniform", stencil=js.Stencil.single())
    literal = repeat(f, 30, runs=8000, scheme=scheme, statistic="paper", weight="paper")
    corrected = repeat(f, 30, runs=8000, scheme=scheme)
    assert literal.runs == corrected.runs == 8000 // 21 * 21  # N0 = 2d, and the centre
    assert literal.total_bound[:, 2:].mean() > 3 * f.total_bound[2]
    assert_unbiased(corrected.total_bound, f.total_bound)
    assert_unbiased(corrected.main, f.main)


def test_the_u_statistic_is_the_papers_sum_over_pairs():
    x = np.asarray(ISHIGAMI.inputs.sample(jax.random.key(1), 60))
    y, gradients = map(np.asarray, jax.vmap(jax.value_and_grad(ISHIGAMI))(x))
    result = js.screen_gradients(ISHIGAMI.inputs, x, y, gradients, statistic="paper")
    u, slopes = x / (2 * np.pi) + 0.5, 2 * np.pi * gradients
    terms = slopes[:, None] * slopes * (np.minimum(u[:, None], u) - u[:, None] * u)
    np.testing.assert_allclose(result.main, terms[np.triu_indices(60, 1)].mean(0) / y.var())
    np.testing.assert_allclose(result.total_bound, (slopes**2 * u * (1 - u)).mean(0) / 2 / y.var())


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": js.Scheme(perturbation="orthogonal")},
        {"scheme": js.Scheme(perturbation="normal"), "directions": 4},
        {"scheme": js.Scheme(perturbation="coordinate", stencil=js.Stencil.central(2), step=1e-2)},
    ],
    ids=["orthogonal", "normal", "central"],
)
def test_other_schemes_estimate_the_same_indices(options):
    result = repeat(ISHIGAMI, 16, runs=12_000, **options)
    assert_unbiased(result.main, ISHIGAMI.main, allowance=2 * ISHIGAMI.total_bound / 1000)
    assert_unbiased(result.total_bound, ISHIGAMI.total_bound)


def test_given_gradients_cover_even_when_sorted():
    def one(key):
        x = ISHIGAMI.inputs.sample(key, 1500)
        x = x[jnp.argsort(x[:, 0])]
        return js.screen_gradients(ISHIGAMI.inputs, x, *jax.vmap(jax.value_and_grad(ISHIGAMI))(x))

    result = jax.tree.map(
        np.asarray, jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 60))
    )
    for field in ("main", "total_bound"):
        intervals, truth = getattr(result, f"{field}_interval"), getattr(ISHIGAMI, field)
        assert covered(intervals, truth).mean() >= 0.9
        assert np.diff(intervals).mean() < 8 * rmse(getattr(result, field), truth)


def test_the_stein_bound_is_exact_for_a_linear_model_of_any_laws():
    laws = [
        js.Gumbel(0, 1),
        js.Weibull(2, 3),
        js.Triangular(0, 1, 4),
        stats.gamma(3),
        js.LogUniform(1, 5),
    ]
    inputs = js.Inputs(laws)
    shares = np.asarray(joint_law(inputs).std ** 2 / (joint_law(inputs).std ** 2).sum())
    result = repeat(jnp.sum, 16, inputs, runs=12_000)
    assert_unbiased(result.main, shares)
    assert_unbiased(result.total_bound, shares)


def test_array_outputs_aggregate_by_variance():
    def f(x):
        return jnp.array([[ISHIGAMI(x), 2 * x[0]], [x[2], 5.0]])

    result = repeat(f, 60, ISHIGAMI.inputs, runs=2000)
    assert result.main_interval.shape == (60, 2, 2, 3, 2)
    np.testing.assert_allclose(result.main[:, 0, 1], np.tile([1, 0, 0], (60, 1)), atol=1e-6)
    np.testing.assert_array_equal(result.constant, np.tile([[0, 0], [0, 1]], (60, 1, 1)))
    np.testing.assert_allclose(result.main[:, 0, 0], at_2000_runs("Ishigami").main[:60])
    line = np.pi**2 / 3
    truth = (ISHIGAMI.main * ISHIGAMI.variance + [4 * line, 0, line]) / (
        ISHIGAMI.variance + 5 * line
    )
    assert covered(result.aggregate.main_interval, truth).mean() >= 0.9
    assert np.diff(result.aggregate.main_interval).mean() < 8 * rmse(result.aggregate.main, truth)


@pytest.mark.parametrize(
    ("f", "laws", "parts"),
    [
        (
            lambda x: x[0] + jnp.log(x[1]),
            [js.LogNormal(0, 1), js.LogNormal(0, 2)],
            [np.e**2 - np.e, 4],
        ),
        (lambda x: jnp.log(x).sum(), [js.LogUniform(1e-6, 1), js.LogUniform(1e-3, 1)], [4, 1]),
    ],
    ids=["log-normal", "log-uniform"],
)
def test_intervals_cover_with_very_skewed_inputs(f, laws, parts):
    with jax.enable_x64(False):  # float32 has the larger steps
        result = repeat(f, 100, js.Inputs(laws), runs=2000)
    assert covered(result.main_interval, np.divide(parts, np.sum(parts))).mean() >= 0.9
