"""Indices of integer, boolean, categorical and dependent inputs, against closed forms."""

import itertools
import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurr as js

KEY = jax.random.key(0)
MIXED = js.Inputs(
    {
        "size": (0.0, 1.0),
        "count": js.Integer(1, 4),
        "kind": js.Categorical(["p", "q", "r"], probabilities=[0.5, 0.3, 0.2]),
        "flag": [False, True],
    }
)
CORRELATION = np.array([[1, 0.7, 0], [0.7, 1, -0.4], [0, -0.4, 1]])
JOINED = js.Inputs([js.Normal(0.0, 1.0)] * 3, correlation=CORRELATION)


def study(f, inputs, **options):
    return js.sobol(js.blackbox(f, vectorized=True), inputs, key=KEY, runs=120, **options)


@pytest.mark.parametrize("effects", [(1.0, 3.0, -1.0), (3.0, -1.0, 1.0)])
def test_a_mixed_model(effects):
    def f(x):
        size, count, kind, flag = np.moveaxis(x, -1, 0)
        return np.take(effects, kind.astype(int)) * size + 0.15 * count**2 + flag * (1 - size)

    # Ten equally likely levels give the category its probabilities.
    levels = (np.arange(200) + 0.5) / 200, [1, 2, 3, 4], np.repeat([0, 1, 2], [5, 3, 2]), [0, 1]
    y, found = f(np.stack(np.meshgrid(*levels, indexing="ij"), axis=-1)), study(f, MIXED)
    main = [y.mean(axis=tuple({0, 1, 2, 3} - {j})).var() for j in range(4)]
    assert_allclose(found.main, np.divide(main, y.var()), atol=0.005)
    assert_allclose(found.total, [y.var(axis=j).mean() / y.var() for j in range(4)], atol=0.005)


def from_closed(closed):
    """Main, total and Shapley indices of three inputs, from `Var E[Y | set]` for each set."""
    whole, shapley = closed((0, 1, 2)), np.zeros(3)
    for order in itertools.permutations(range(3)):
        gains = np.diff([0, *(closed(tuple(sorted(order[:k]))) for k in (1, 2, 3))])
        shapley[list(order)] += gains / math.factorial(3)
    total = [whole - closed(tuple(sorted({0, 1, 2} - {j}))) for j in range(3)]
    return np.array([[closed((j,)) for j in range(3)], total, shapley]) / whole


def check(found, expected):
    assert_allclose([found.main, found.total, found.shapley], expected, atol=0.01)
    intervals = [found.main_interval, found.total_interval, found.shapley_interval]
    low, high = np.moveaxis(intervals, -1, 0)
    assert np.mean((low <= expected) & (expected <= high)) >= 7 / 9


def test_the_linear_gaussian_model():
    slopes = np.array([1.0, 0.0, 2.0])

    def closed(kept):
        covariances = (CORRELATION @ slopes)[list(kept)]
        return covariances @ np.linalg.solve(CORRELATION[np.ix_(kept, kept)], covariances)

    found = study(lambda x: x @ slopes, JOINED)
    check(found, from_closed(closed))
    assert_allclose(found.group([0, 1]).main, closed((0, 1)) / closed((0, 1, 2)), atol=0.01)
    assert_allclose(found.variance, closed((0, 1, 2)), rtol=0.01)
    assert "rank them by shapley" in repr(found)
    for needs_independence in (lambda: found.pairs, lambda: found.emulator.component([0])):
        with pytest.raises(ValueError, match="'x1', 'x2', 'x3' are correlated"):
            needs_independence()


def test_a_nonlinear_dependent_model_against_brute_force():
    def f(x):
        return np.tanh(x[..., 0] + 0.5 * x[..., 2]) + 0.3 * x[..., 1] * x[..., 2]

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights /= weights.sum()
    grid = np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), axis=-1)

    def closed(kept):
        order = [*kept, *sorted({0, 1, 2} - set(kept))]
        root = np.linalg.cholesky(CORRELATION[np.ix_(order, order)])
        y = f((grid @ root.T)[..., np.argsort(order)])
        while y.ndim > len(kept):
            y = y @ weights
        moments = np.stack([y, y**2])
        while moments.ndim > 1:
            moments = moments @ weights
        return moments[1] - moments[0] ** 2

    check(study(f, JOINED), from_closed(closed))


def test_the_model_is_run_at_points_of_the_joint_law():
    points = js.plan(JOINED, key=KEY, runs=120).points
    assert_allclose(np.corrcoef(points.T), CORRELATION, atol=3 / np.sqrt(120))


@pytest.mark.parametrize(
    ("estimator", "inputs", "options", "name"),
    [
        (js.screen, MIXED, {}, "'count'"),
        (js.screen, JOINED, {}, "'x1'"),
        (js.emulate, MIXED, {"method": "kernel"}, "'count'"),
        (js.emulate, JOINED, {"method": "kernel"}, "'x1'"),
        (js.sobol, MIXED, {"method": "spectral"}, "'kind'"),
    ],
)
def test_what_needs_independence_or_continuity_refuses_by_name(estimator, inputs, options, name):
    with pytest.raises(ValueError, match=name):
        estimator(js.blackbox(pytest.fail), inputs, key=KEY, runs=120, **options)
