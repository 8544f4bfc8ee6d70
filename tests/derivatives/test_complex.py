"""`Scheme(complex=True)`: exact cases, closed forms, and models that are not analytic."""

import cmath
import math
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsurr as js
from jaxsurr._derivatives.complex_nodes.circles import circle_weights, half_circle

KEY = jax.random.key(5)
COMPLEX = js.Scheme(complex=True)
X = np.array([0.3, -0.7, 1.1, 0.4])
W = np.array([0.9, -0.6, 0.5, 1.2])
NOT_ANALYTIC = "not those of an analytic function"


def pole(x):
    """For NumPy and for JAX, which would remember the precision that it first gave to `W`."""
    return 1 / (4 - x @ W.copy())


def pole_partial(x, subset):
    return math.factorial(len(subset)) * W[list(subset)].prod() * pole(x) ** (len(subset) + 1)


def assert_right(estimate, truth, rtol):
    miss, size = np.abs(np.asarray(estimate.value) - truth), np.abs(truth).max()
    assert miss.max() <= rtol * size
    assert np.all(miss <= 3 * np.asarray(estimate.error))
    assert np.max(estimate.error) < 100 * rtol * size


def test_the_weights_give_every_term_of_a_polynomial_of_the_full_degree():
    terms = np.random.default_rng(0).normal(size=10)
    changes = half_circle(5)[:, None] ** np.arange(1, 11) @ terms
    parts = np.stack([changes.real, changes.imag], axis=-1).ravel()
    np.testing.assert_allclose(circle_weights(5) @ parts, terms, atol=1e-14)


def test_a_gradient_takes_one_run_an_input_and_one_to_check(dtype):
    truth, rtol = W * pole(X) ** 2, 1e-6 if dtype == "float32" else 1e-15
    for runs, made in ((None, 5), (4, 4)):
        estimate = js.gradient(pole, X, key=KEY, scheme=COMPLEX, runs=runs)
        assert estimate.runs == made and estimate.value.dtype == dtype
        assert_right(estimate, truth, rtol)


@pytest.mark.parametrize("order, rtol", [(2, 1e-13), (3, 1e-12), (4, 1e-10)])
def test_cross_partials_from_no_more_runs_than_real_nodes(order, rtol):
    box, subset = js.blackbox(pole), (3, 0, 2, 1)[:order]
    estimate = js.cross_partial(box, X, subset, key=KEY, scheme=COMPLEX)
    assert_right(estimate, pole_partial(X, subset), rtol)
    assert estimate.runs <= js.cross_partial(box, X, subset, key=KEY).runs


def test_the_fourth_order_in_float32_under_jit_and_vmap(lowers_for_cuda):
    points, subset = np.random.default_rng(1).uniform(-0.6, 0.6, (50, 4)), (0, 1, 2, 3)
    points = points.astype(np.float32)
    call = jax.vmap(lambda x: js.cross_partial(pole, x, subset, key=KEY, scheme=COMPLEX))
    with jax.enable_x64(False):
        found = jax.jit(call)(points)
        lowers_for_cuda(call, points)
    truth = pole_partial(points.astype(float), subset)
    miss = np.abs(np.asarray(found.value) - truth)
    assert np.median(miss / np.abs(truth)) < 1e-4
    assert np.mean(miss <= 3 * np.asarray(found.error)) > 0.9


def test_a_hessian_and_all_subsets():
    box = js.blackbox(pole, vectorized=True)
    hessian = js.hessian(box, X, key=KEY, scheme=COMPLEX)
    assert_right(hessian, 2 * np.outer(W, W) * pole(X) ** 3, 1e-11)
    for order in (2, 3):
        found = js.cross_partials(box, X, order, key=KEY, scheme=COMPLEX)
        assert_right(found, np.array([pole_partial(X, u) for u in found.subsets]), 1e-10)


def test_a_pytree_with_an_array_output_and_arguments():
    def f(p, power):
        return jnp.sin(p["w"]) * p["b"] ** power * p["count"]

    point = {"w": jnp.array([0.2, 0.9]), "b": 0.7}
    found = js.gradient(f, {**point, "count": 2}, key=KEY, scheme=COMPLEX, args=(3,))
    truth = jax.jacobian(lambda p: f({**p, "count": 2}, 3))(point)
    for name in point:
        np.testing.assert_allclose(found.value[name], truth[name], rtol=1e-14, strict=True)


@pytest.mark.parametrize(
    "f, x, truth",
    [
        (lambda x: np.log(x[0]) * np.exp(x[1]), [1e-6, 0], 1e6),
        (lambda x: np.sin(6 * (x[0] - 1000)) * x[1], [1000.25, 1], 6 * np.cos(1.5)),
        (lambda x: np.sin(1e4 * x[0]) * np.exp(x[1]), [0.5, 0], 1e4 * np.cos(5e3)),
        (lambda x: np.exp(x[1]) / (x[0] - 1.001), [1, 0], -1 / (1 - 1.001) ** 2),
        (lambda x: np.exp(x[0] + x[1]) - 1 - x[0] - x[1], [0, 0], 1),
        (lambda x: 1e200 * np.exp(x[0] * x[1]), [0, 0], 1e200),
        (lambda x: np.log(x[0]) * np.log(x[1]), [1e9, 1e-9], 1),
    ],
    ids=["branch cut", "offset", "overflow", "pole", "cancelling", "huge", "units"],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_radius_is_found(f, x, truth):
    box = js.blackbox(f)
    assert_right(js.cross_partial(box, x, (0, 1), key=KEY, scheme=COMPLEX), truth, 1e-9)
    assert not js.gradient(box, x, key=KEY, scheme=COMPLEX).unresolved


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_step_too_sharp_for_any_circle_is_noticed():
    box = js.blackbox(lambda x: np.tanh(1e10 * (x[0] - 0.5)) * x[1])
    with pytest.warns(js.ResultWarning, match=NOT_ANALYTIC):
        assert np.isnan(js.cross_partial(box, [0.5, 1], (0, 1), key=KEY, scheme=COMPLEX).value)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("g", [lambda u: 1 / u, np.sqrt, lambda u: np.exp(u) + 1e-4 / u])
def test_a_singularity_inside_a_given_circle_is_noticed(g):
    box, scheme = js.blackbox(lambda x: g(x[0]) * x[1]), js.Scheme(complex=True, step=0.3)
    with pytest.warns(js.ResultWarning, match="a pole or a branch cut"):
        found = js.cross_partial(box, [0.1, 1], (0, 1), key=KEY, scheme=scheme)
    assert found.unresolved and np.isnan(found.value) and np.isinf(found.error)


@pytest.mark.parametrize(
    "g",
    [np.abs, np.real, np.conj, float, lambda u: np.vdot(u, u), lambda u: u + 1e-3 * abs(u)],
    ids=["abs", "real", "conj", "float", "vdot", "a little"],
)
@pytest.mark.filterwarnings("ignore:Casting complex")
def test_a_model_that_is_not_analytic_gives_no_number(g):
    box = js.blackbox(lambda x: g(x[0]) * np.exp(x[1]))
    with pytest.warns(js.ResultWarning, match=NOT_ANALYTIC):
        assert np.isnan(js.gradient(box, X[:2], key=KEY, scheme=COMPLEX).value).all()
    with pytest.warns(js.ResultWarning, match=NOT_ANALYTIC):
        assert np.isnan(js.cross_partial(box, X[:2], (0, 1), key=KEY, scheme=COMPLEX).value)


def test_narrower_circles_do_not_hide_an_abs_in_float32():
    def f(x):  # constant along the line of the first probe
        return jnp.abs(x[0] - x[1] + 0.5) * x[0]

    with jax.enable_x64(False), pytest.warns(js.ResultWarning, match=NOT_ANALYTIC):
        assert np.isnan(js.cross_partial(f, [2.0, 2.0], (0, 1), key=KEY, scheme=COMPLEX).value)


def test_without_a_run_to_spare_a_doubtful_model_warns():
    steps = jnp.abs, jnp.real, jnp.conj, jax.nn.softplus, lambda z: z * z.real, lambda z: z + z.imag
    for model in (js.blackbox(pole), *(lambda x, g=g: g(x).sum() for g in steps)):
        with pytest.warns(js.ResultWarning, match="one more run"):
            js.gradient(model, X, key=KEY, scheme=COMPLEX, runs=4)
    with pytest.warns(js.ResultWarning, match="branch cut"):
        js.gradient(lambda x: jnp.sqrt(x).sum(), X, key=KEY, scheme=COMPLEX, runs=4)


def test_the_error_covers_an_abs_that_is_too_small_for_the_check():
    with jax.enable_x64(False):
        found = js.gradient(lambda x: x.sum() + 1e-4 * jnp.abs(x[0]), X, key=KEY, scheme=COMPLEX)
    assert 1e-5 < abs(found.value[0] - 1.0001) < 3 * found.error[0]


def test_a_descent_gets_exact_gradients_or_nan():
    fn = js.differentiable(pole, scheme=COMPLEX)
    slopes = jax.jit(jax.grad(lambda x: fn(x, key=KEY)))(X)
    np.testing.assert_allclose(slopes, W * pole(X) ** 2, rtol=1e-14)
    rough = js.value_and_grad(lambda x: jnp.abs(x).sum(), scheme=COMPLEX)
    value, slopes = jax.jit(lambda x: rough(x, key=KEY))(X)
    assert value == pytest.approx(np.abs(X).sum()) and np.isnan(slopes).all()
    optimiser = js.zeroth_order(optax.sgd(1.0), key=KEY, scheme=COMPLEX, runs=4)
    updates, _ = optimiser.update(None, optimiser.init(X), X, value_fn=pole)
    np.testing.assert_allclose(updates, -W * pole(X) ** 2, rtol=1e-14)


def test_a_black_box_under_jit_and_with_a_journal(tmp_path):
    seen = []

    def f(x):
        seen.append(x)
        return np.array([pole(x), x[0] * x[1]])

    def slopes(x):
        box = js.blackbox(f, output_shape=2, journal=tmp_path / "runs", executor=pool)
        return js.gradient(box, x, key=KEY, scheme=COMPLEX).value

    with ThreadPoolExecutor(2) as pool:
        for call in (slopes, slopes, jax.jit(slopes)):
            np.testing.assert_allclose(call(X), [W * pole(X) ** 2, [X[1], X[0], 0, 0]], rtol=1e-14)
            assert len(seen) == 5 or call is not slopes
    box = js.blackbox(pole)
    inside = jax.jit(lambda x: js.gradient(box, x, key=KEY, scheme=COMPLEX).value)(X)
    np.testing.assert_allclose(inside, W * pole(X) ** 2, rtol=1e-14)


def test_real_parts_stay_within_the_bounds():
    def f(x):
        assert np.all((x.real >= 0) & (x.real <= 1))
        return cmath.exp(x[0] * x[1])

    options = {"key": KEY, "scheme": COMPLEX, "bounds": (0, 1)}
    assert_right(js.gradient(js.blackbox(f), [1, 0], **options), np.array([0, 1]), 1e-15)
    found = js.cross_partial(js.blackbox(f), [0.99, 0.5], (0, 1), **options)
    assert_right(found, 1.495 * np.exp(0.495), 1e-11)
    with pytest.warns(js.ResultWarning, match="no room"):
        assert np.isinf(js.cross_partial(js.blackbox(f), [1, 0.5], (0, 1), **options).error)


def test_failed_runs_are_kept_and_a_constant_is_reported():
    box = js.blackbox(lambda x: np.nan if x[1].imag else pole(x))
    with pytest.raises(js.FailedRunsError) as failure:
        js.gradient(box, X, key=KEY, scheme=COMPLEX)
    error = failure.value
    np.testing.assert_array_equal(np.isnan(error.values), error.points[:, 1].imag != 0)
    assert np.isnan(error.result.value[1]) and np.isinf(error.result.error).all()
    with pytest.warns(js.ResultWarning, match="constant"):
        assert js.hessian(js.blackbox(lambda x: 2.0), X, key=KEY, scheme=COMPLEX).constant


@pytest.mark.parametrize(
    "f, options, error, message",
    [
        (lambda x: jax.scipy.special.erf(x).sum(), {}, TypeError, "refuses them"),
        (js.blackbox(lambda x: np.floor(x).sum()), {}, TypeError, "refuses them"),
        (lambda x: math.sin(x[0]), {}, TypeError, "blackbox"),
        (lambda x, key: x.sum(), {}, TypeError, "fix the key"),
        (pole, {"runs": 3}, ValueError, "minimum is 4"),
        (pole, {"scheme": js.Scheme(complex=True, step=0.1)}, ValueError, "no step"),
    ],
)
def test_mistakes_name_their_remedy(f, options, error, message):
    with pytest.raises(error, match=message):
        js.gradient(f, X, key=KEY, **{"scheme": COMPLEX, **options})


def test_what_complex_nodes_cannot_be_combined_with():
    with pytest.raises(ValueError, match="leave out"):
        js.Scheme(complex=True, noise=0.1)
    with pytest.raises(ValueError, match="at one point"):
        js.screen(pole, [(0, 1)] * 4, key=KEY, runs=100, scheme=COMPLEX)
