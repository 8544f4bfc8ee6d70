"""The pick-freeze estimators, on functions whose variances are known."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurr._analyses.sobol import dependent, pick_freeze
from jaxsurr._analyses.sobol.weighing import coherent_shapley


def test_the_estimators_are_exact_over_all_pairs_of_corners():
    # On signs, the variance of each product of inputs is its squared coefficient.
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=6)))
    orders = np.array(list(itertools.permutations(range(3))))
    first, second = np.hsplit(np.tile(corners, (6, 1)), 2)
    places = np.repeat(orders, 64, axis=0)

    def f(x):
        a, b, c = x[..., 0], x[..., 1], x[..., 2]
        return (5 + a + 2 * b + 3 * a * c + 6 * a * b * c)[..., None]

    @jax.jit
    def estimate(first, second):
        values = f(pick_freeze.swapped(first, second, np.eye(3, dtype=bool)))
        between = f(pick_freeze.chain(first, second, places))
        joint = pick_freeze.joint_variances(values, between, places)
        return pick_freeze.set_variances(values), pick_freeze.pair_variances(values), joint

    sets, pairs, joint = estimate(first, second)
    assert_allclose(sets.whole, 50)
    assert_allclose(sets.main[0], [1, 4, 0], atol=1e-12)
    assert_allclose(sets.total[0], [46, 40, 45])
    assert_allclose(pairs[0], [[0, 0, 9], [0, 0, 0], [9, 0, 0]], atol=1e-12)
    assert_allclose(joint[0], [4.5 + 12, 12, 4.5 + 12])


@pytest.mark.parametrize("d", [1, 4, 9])
def test_shapleys_weights_split_a_pair_evenly(d):
    sets, weights = dependent.shapley_sets(d, 2)
    worth = sets @ np.arange(1.0, d + 1) + 4 * (sets[..., 0] & sets[..., -1])
    expected = np.arange(1.0, d + 1) + 2 * (np.eye(d)[0] + np.eye(d)[-1])
    assert_allclose(np.einsum("rk,rkd->rd", worth, weights), [expected] * 2)


def test_shapley_effects_are_moved_between_their_limits():
    main, total = np.array([[0.5, 0.2, 0.0]]), np.array([[0.8, 0.4, 0.2]])
    found = jax.jit(coherent_shapley)(np.array([[0.7, 0.25, -0.01]]), main, total, 1.0)
    assert np.all((main <= found) & (found <= (main + total) / 2 + 1e-12))
    assert_allclose(found.sum(), 1)
