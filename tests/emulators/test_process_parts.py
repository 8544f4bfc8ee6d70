"""The pieces of the process emulator, on small arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxsurr as js
from jaxsurr._backend.arrays import call_in_numpy
from jaxsurr._emulators.process import coding, condition, gradient, likelihood, posterior, warp
from jaxsurr._emulators.process import covariance as cov
from jaxsurr._emulators.process.hyperparameters import (
    Hyperparameters,
    as_vector,
    by_name,
    filled,
    prior,
)
from jaxsurr._emulators.process.minimise import minimise
from jaxsurr._inputs.inputs import joint_law

RANDOM = np.random.default_rng(0)
HYPER = Hyperparameters(
    log_scale=jnp.array([-0.3, 0.2]),
    bend=jnp.array([0.4, 0.0]),
    projection=jnp.array([[0.5], [-0.3]]),
    smoothness=jnp.array([-1.0, 0.5]),
    log_nugget=jnp.array([-12.0, -12.0]),
    log_curvature=jnp.array(-1.0),
    offset=jnp.array([0.4]),
    gain=jnp.array([1.3]),
    squash=jnp.array(0.3),
)
BOTH, NONE = (0, 1), ()


@pytest.mark.parametrize(("odds", "nu"), [((40, 0), 1.5), ((0, 40), 2.5), ((-40, -40), 4.5)])
def test_the_kernel_is_materns(odds, nu):
    r = np.array([0.3, 1.0, 4.0])
    found = jax.jit(cov.matern)(np.array(odds, float), r[:, None], np.zeros((1, 1)))[0][:, 0]
    assert_allclose(found, 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r), rtol=1e-9)


def test_the_covariance_of_slopes_is_the_derivative_of_the_kernel():
    def kernel(a, b):
        a, b = (cov.embed(HYPER, t[None])[0] for t in (a, b))
        return cov.matern(HYPER.smoothness, a, b)[0][0, 0]

    @jax.jit
    def both_ways(t):
        a, b = (cov.Rows(jnp.full(3, k), jnp.arange(3)) for k in (0, 1))
        a, b = (cov.features_of(HYPER, t, rows, BOTH) for rows in (a, b))
        by_a, by_b = jax.grad(kernel, (0, 1))(*t)
        mixed = jax.jacfwd(jax.grad(kernel), 1)(*t)
        expected = jnp.block([[kernel(*t), by_b], [by_a[:, None], mixed]])
        return cov.covariance(HYPER.smoothness, a, b), expected

    assert_allclose(*both_ways(RANDOM.normal(size=(2, 2))), atol=1e-10)


def test_rows_that_share_their_points_have_the_same_covariance():
    t, rows = jnp.asarray(RANDOM.normal(size=(5, 2))), cov.plan_rows(5, 2, 15)[0]
    features = cov.features_of(HYPER, t, rows, BOTH)
    expected = cov.covariance(HYPER.smoothness, features, features)
    assert_allclose(cov.covariance_within(HYPER, t, rows, BOTH), expected, atol=1e-8)


def test_the_posterior_and_its_gradient_follow_the_covariance():
    random = np.random.default_rng(3)
    centres, t, weights = (random.normal(size=shape) for shape in ((4, 2), (5, 2), (4, 3, 1)))
    rows, values = cov.plan_rows(4, 2, 12)[0], cov.plan_rows(5, 0, 5)[0]

    @jax.jit
    def both_ways(t):
        a, b = cov.features_of(HYPER, t, values, BOTH), cov.features_of(HYPER, centres, rows, BOTH)
        mean = cov.covariance(HYPER.smoothness, a, b) @ jnp.asarray(weights)[rows.point, rows.slot]
        found, expected = [posterior.latent_mean(HYPER, centres, weights, BOTH, t)], [mean]
        for fit in (HYPER, centres, weights[:, :1], NONE), (HYPER, centres, weights, BOTH):
            found.append(posterior.latent_gradients(*fit, t))
            expected.append(jax.grad(lambda t, fit=fit: posterior.latent_mean(*fit, t).sum())(t))
        return jnp.hstack(found), jnp.hstack(expected)

    assert_allclose(*both_ways(t), atol=1e-10)


def test_the_gradient_of_the_likelihood_matches_differences():
    t = np.random.default_rng(1).normal(size=(12, 2))
    y = np.stack([np.sin(t[:, 0]) + t[:, 1], np.cos(t[:, 0]), np.ones(12)], axis=1)[..., None]
    data = likelihood.Observations(jnp.asarray(t), jnp.asarray(y), jnp.arange(12) != 3, BOTH)
    rows, _ = cov.plan_rows(12, 2, 36)

    @jax.jit
    @jax.value_and_grad
    def along_a_line(step):
        return likelihood.loss(jax.tree.map(lambda a: a + step, HYPER), 1.0, data, rows)[0]

    difference = (along_a_line(1e-4)[0] - along_a_line(-1e-4)[0]) / 2e-4
    assert_allclose(along_a_line(0.0)[1], difference, rtol=1e-5)


@pytest.mark.parametrize(("points", "slopes", "most"), [(9, 0, 5), (4, 3, 99), (50, 4, 60)])
def test_no_row_is_planned_twice(points, slopes, most):
    rows, used = cov.plan_rows(points, slopes, most)
    pairs = set(zip(rows.point.tolist(), rows.slot.tolist(), strict=True))
    assert len(pairs) == len(rows.point) == min(most, points * (1 + slopes))
    assert {(point, 0) for point in range(used)} <= pairs


def test_the_optimiser_steps_back_from_where_the_function_fails():
    def valley(x):
        value = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        return jnp.where(x[1] > 1.2, jnp.nan, value), 2 * x

    objective = jax.value_and_grad(valley, has_aux=True)
    x, value, extra = jax.jit(lambda x: minimise(objective, x, x, 200))(jnp.array([-1.0, 1.0]))
    assert_allclose(x, 1, atol=0.05)
    assert value < 1e-3 and np.array_equal(extra, 2 * x)


def test_a_singular_matrix_gets_the_jitter_it_needs():
    matrix = np.ones((6, 6)) - 1e-9 * np.eye(6)
    factor = jax.jit(condition.jittered_factor)(matrix)
    assert_allclose(factor @ factor.T, matrix, atol=1e-7)


def test_more_rows_than_centres_give_the_least_squares_fit():
    random = np.random.default_rng(2)
    t, fresh = random.uniform(-1.7, 1.7, (1500, 2)), random.uniform(-1.7, 1.7, (500, 2))

    def f(t):
        return jnp.sin(2 * t[:, :1]) * t[:, 1:]

    data = likelihood.Observations(jnp.asarray(t), f(t)[:, None], jnp.ones(1500, bool), NONE)
    centres, _ = cov.plan_rows(1500, 0, 80)

    def place(t):
        return cov.embed(HYPER, t)[0]

    def error(rows):
        weights = condition.condition(HYPER, data, rows, centres, True)[0][0]
        predicted = posterior.latent_mean(HYPER, data.t[:80], weights[:, None], NONE, fresh)
        return jnp.std(predicted - f(fresh))

    kernels = cov.matern(HYPER.smoothness, *(place(p) for p in (t, t[:80])))[0]
    best = np.linalg.lstsq(kernels, f(t), rcond=None)[0]
    at_fresh = cov.matern(HYPER.smoothness, *(place(p) for p in (fresh, t[:80])))[0]
    found = jax.jit(error)(cov.plan_rows(1500, 0, 1500)[0])
    assert_allclose(found, np.std(at_fresh @ best - f(fresh)), rtol=0.02)


def test_a_skewed_input_is_coded_by_its_logarithm():
    inputs = joint_law([js.LogNormal(1.0, 2.0), js.LogUniform(1e-9, 1.0), (3.0, 5.0)])
    x = np.stack([np.exp([-1.0, 1, 3]), [1e-7, 1e-5, 1e-3], [3.5, 4, 4.5]], axis=1)
    t = jax.jit(lambda x: coding.encode(inputs, coding.choose_coding(inputs), x))(x)
    assert_allclose(t[2] - t[1], t[1] - t[0], rtol=1e-6)


def test_only_tied_extremes_are_cut_offs():
    y = np.stack([np.maximum(np.linspace(-1, 1, 40), 0), np.linspace(0, 1, 40)], axis=1)
    found = jax.jit(warp.find_cut_offs)(y, np.ones(40, bool))
    np.testing.assert_array_equal(found, [[0, -np.inf], [np.inf, np.inf]])


@pytest.mark.parametrize(
    ("sign", "smooth", "most"),
    [(1.0, NONE, 25), (-1.0, NONE, 90), (1.0, (0, 1, 2), 100), (-1.0, (0, 2), 200)],
)
def test_the_gradient_by_hand_is_that_of_autodiff(sign, smooth, most):
    random = np.random.default_rng(5)
    t = random.normal(size=(90, 3))
    y = np.stack([np.exp(t[:, 0]) * t[:, 1], np.sin(t[:, 2]), 0 * t[:, 0]], axis=1)[:, None]
    y = np.concatenate([y, random.normal(size=(90, len(smooth), 3)) * [1, 1, 0]], axis=1)
    data = likelihood.Observations(t, y, np.arange(90) % 7 > 0, smooth)
    hyper = Hyperparameters(
        log_scale=np.array([-1.0, 0.3, -9.5]),
        bend=np.array([0.4, 0.0, -0.004]),
        projection=0.3 * random.normal(size=(3, 2)),
        smoothness=np.array([-1.0, 0.5]),
        log_nugget=np.array([-6.0, -3.0]),
        log_curvature=np.array(-0.5),
        offset=np.array([0.4, -1.0]),
        gain=np.array([1.3, 0.6]),
        squash=np.array(0.4),
    )
    rows, _ = cov.plan_rows(90, len(smooth), most)
    ours = call_in_numpy(gradient.loss_and_gradient, hyper, sign, data, rows)
    exact = jax.jit(
        lambda h: jax.value_and_grad(likelihood.loss, has_aux=True)(h, sign, data, rows)
    )(hyper)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-9), ours, exact)


def test_hyperparameters_come_back_from_their_vector():
    stacked = jax.tree.map(lambda a: jnp.stack([a, 2 * a, 3 * a]), HYPER)
    for hyper in HYPER, stacked:
        back = by_name(as_vector(hyper), 2)
        jax.tree.map(lambda a, b: assert_allclose(a, b, strict=True), back, hyper)


def test_the_prior_charges_only_what_is_off_its_centre_or_outside_its_range():
    free = filled(3, log_scale=-1, smoothness=(-5, -1), log_nugget=-8, squash=0.5)
    assert prior(free, 3)[0] == 0
    assert_allclose(prior(free + filled(3, log_scale=-9, bend=0.5), 3)[0], 3 * 10 + 3 * 2 / 4)
    vector = 9 * np.random.default_rng(0).normal(size=len(free))
    assert_allclose(prior(vector, 3)[1], jax.grad(lambda v: prior(v, 3)[0])(vector))
