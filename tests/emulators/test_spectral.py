"""Most tests share one shape, three uniform inputs and 200 runs, which compiles once."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurr as js
from jaxsurr._emulators.public import surrogate_of
from jaxsurr._emulators.runs import assign_folds
from jaxsurr._emulators.spectral import basis
from jaxsurr._inputs.inputs import joint_law

KEY, RUNS = jax.random.key(0), 200
CUBE = js.Inputs([(0.0, 1.0)] * 3)
X, FRESH = np.split(np.random.default_rng(0).random((RUNS + 5000, 3)), [RUNS])
emulate = functools.partial(js.emulate, method="spectral")
fit = functools.partial(js.fit, method="spectral")


def product(x):
    x = x.T
    return (1 + x[0]) * jnp.exp(x[1]) * (2 - x[2] ** 2)


def fresh_q2(emulator, values):
    return 1 - np.mean((emulator(FRESH) - values) ** 2) / np.var(values)


@pytest.fixture(scope="module")
def emulator():
    return emulate(product, CUBE, key=KEY, runs=RUNS)


def test_predictions_mean_and_variance(emulator):
    assert_allclose(emulator(FRESH), product(FRESH), rtol=1e-6)
    assert_allclose(emulator([0, 1, 1]), np.e, rtol=1e-6)
    assert emulator(FRESH[0]).shape == () and emulator(FRESH[:0]).shape == (0,)
    mean = 1.5 * (np.e - 1) * 5 / 3
    assert_allclose(emulator.mean, mean, rtol=1e-8)
    assert_allclose(emulator.variance, 7 / 3 * (np.e**2 - 1) / 2 * 43 / 15 - mean**2, rtol=1e-7)
    assert emulator.runs == RUNS and emulator.q2 > 1 - 1e-6 and not emulator.warnings
    with pytest.raises(ValueError, match=r"\(n, 3\)"):
        emulator(np.zeros((4, 2)))


def test_components_are_the_anova_decomposition(emulator):
    subsets = [u for k in (1, 2, 3) for u in itertools.combinations(range(3), k)]
    whole = emulator.mean + sum(emulator.component(u)(FRESH) for u in subsets)
    assert_allclose(whole, emulator(FRESH), rtol=1e-12)
    pair = (FRESH[:, 0] - 0.5) * (np.e - 1) * (1 / 3 - FRESH[:, 2] ** 2)
    assert_allclose(emulator.component((2, 0))(FRESH), pair, atol=1e-6)
    with pytest.raises(ValueError, match="out of range"):
        emulator.component((3,))


def test_jit_vmap_and_grad_accept_it(emulator):
    for function in (emulator, emulator.component((1,))):
        assert_allclose(jax.jit(function)(FRESH[0]), function(FRESH[0]))
    slopes = jax.jit(lambda e, x: jax.vmap(jax.grad(e))(x))(emulator, FRESH[:5])
    assert_allclose(slopes, jax.vmap(jax.grad(product))(FRESH[:5]), atol=1e-5)


def test_active_subspace_of_a_ridge():
    inputs, direction = js.Inputs([(0, 1), (0, 10), (0, 1)]), np.array([0.8, 0.06, 0])
    found = emulate(lambda x: (x @ direction) ** 2, inputs, key=KEY, runs=RUNS).active_subspace()
    assert_allclose(found.eigenvectors[:, 0], [0.8, 0.6, 0], atol=1e-6)
    assert_allclose(found.eigenvalues, [4 * (0.49 + 1 / 12) / 12, 0, 0], atol=1e-5)


def test_a_kink_is_found_wherever_it_is():
    def f(x):
        return np.maximum(x[:, 0], 0.37) + np.abs(x[:, 1] - 0.71) * x[:, 2]

    assert fresh_q2(fit(CUBE, X, f(X)), f(FRESH)) > 1 - 1e-5


def test_noise_is_not_fitted_and_q2_and_intervals_are_honest():
    errors, gaps, hits = [], [], []
    for seed in range(8):
        random = np.random.default_rng(seed)
        emulator = fit(CUBE, X, product(X) + 0.3 * random.normal(size=RUNS))
        fresh = product(FRESH) + 0.3 * random.normal(size=len(FRESH))
        errors.append(np.mean((emulator(FRESH) - product(FRESH)) ** 2))
        gaps.append(emulator.q2 - fresh_q2(emulator, fresh))
        low, high = emulator.interval(FRESH).T
        hits.append(np.mean((low <= fresh) & (fresh <= high)))
    assert np.mean(errors) < 0.2 * 0.3**2
    assert np.abs(gaps).max() < 0.02
    # One fit's coverage has a standard error of sqrt(0.95 * 0.05 / 200).
    assert abs(np.mean(hits) - 0.95) < 3 * 0.0154 / 8**0.5 + 0.005
    assert np.isinf(emulator.interval(FRESH, level=0.999)).all()


@pytest.mark.parametrize("repeats", [1, 4])
def test_pure_noise_earns_no_q2_even_with_repeated_rows(repeats):
    rows = np.arange(RUNS) // repeats
    with warnings.catch_warnings(action="ignore", category=js.ResultWarning):
        emulator = fit(CUBE, X[rows], np.random.default_rng(1).normal(size=RUNS)[rows])
    assert emulator.q2 < 0.03 and "fit is poor" in repr(emulator)


def test_folds_are_even_and_keep_repeats_together():
    folds = assign_folds(np.concatenate([X, X[::-1]]))
    assert_array_equal(np.bincount(folds), [0] + [80] * 5)
    assert_array_equal(folds[:RUNS], folds[RUNS:][::-1])


def test_frames_are_matched_by_name_and_float64_data_keep_their_digits(dtype):
    frame = pd.DataFrame(X, columns=CUBE.names)[["x3", "x1", "x2"]]
    emulator = fit(CUBE, frame, 1e8 + frame["x1"] + 2 * frame["x2"])
    assert_allclose(emulator.indices().main, [0.2, 0.8, 0], atol=1e-6)
    observed, predicted = surrogate_of(emulator).held_out()
    assert_allclose([observed, predicted, emulator(frame)], [1e8 + X @ [1, 2, 0]] * 3, rtol=1e-14)


def test_order_limits_the_interactions_and_given_gradients_are_used():
    def f(x):
        return x[0] ** 3 + jnp.sin(3 * x[1]) + 0.3 * (x[0] - 0.5) * (x[2] - 0.5)

    x = X[:12]
    emulator = fit(CUBE, x, jax.vmap(f)(x), jax.vmap(jax.grad(f))(x), order=1)
    assert_array_equal(emulator.component((0, 2))(FRESH), 0)
    assert fresh_q2(emulator, jax.vmap(f)(FRESH)) > 0.99
    parts = sum(emulator.component((j,))(FRESH) for j in range(3))
    assert_allclose(emulator(FRESH), emulator.mean + parts, atol=1e-10)


def test_bad_data_is_named():
    with pytest.raises(ValueError, match="200 rows"):
        fit(CUBE, X, X[:-1, 0])
    with pytest.raises(ValueError, match="from 1 to 3"):
        fit(CUBE, X, X[:, 0], order=4)
    with pytest.raises(js.FailedRunsError, match="1 of 200"):
        fit(CUBE, X, np.where(np.arange(RUNS) == 7, np.nan, X[:, 0]))
    with pytest.warns(js.ResultWarning, match="distribution of 'x2'"):
        fit(CUBE, X ** [1, 3, 1], X[:, 0])


@pytest.mark.parametrize("law", [js.Uniform(2.0, 3.0), js.Gumbel(0.0, 1.0)])
def test_every_family_is_orthonormal(law):
    inputs, degree = joint_law([law] * 6), 8

    @jax.jit
    def table(u):
        nodes, weights = basis.quadrature(inputs)
        options = basis.recurrences(jnp.stack(basis.variables(inputs, nodes)), weights, degree)[0]
        found = basis.make_basis(inputs, options, jnp.arange(6), jnp.array([0, 0, 0, 0, 0.4, -0.9]))
        return found(basis.of_family(basis.variables(inputs, inputs.quantile(u)), found.family))

    from scipy.stats import norm

    scores = np.linspace(-8, 8, 100_001)
    values = np.asarray(table(np.repeat(norm.cdf(scores)[:, None], 6, axis=1)))[:, :4]
    values = np.concatenate([np.ones_like(values[:, :1]), values], axis=1)
    grams = values * norm.pdf(scores) * (scores[1] - scores[0]) @ values.mT
    assert_allclose(grams[:4], [np.eye(5)] * 4, atol=1e-4)
    assert_allclose(grams[4:], [np.eye(5)] * 2, atol=2e-3)  # the grid sees a step only roughly
