"""The pieces of the paper's estimator, against sums worked out by hand."""

import itertools

import numpy as np
import pytest

from jaxsurr import Stencil
from jaxsurr._core.subsets import list_subsets, subsets_of_size
from jaxsurr._derivatives import estimator

SLOPES = np.array([2.0, -3.0, 5.0, 7.0])


def product(x):
    """Its cross-partial at 0 in any subset is the product of the subset's slopes."""
    return np.prod(1 + SLOPES * x, axis=-1)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_mean_over_all_signs_is_the_cross_partial(order):
    """Equation (2), with the expectation taken exactly and the same runs for every order."""
    table = estimator.weight_tables(Stencil.minimal(), (1, 2, 3))[order]
    nodes, weights = np.array(list(table), float), np.array(list(table.values()), float)
    signs, step = np.array(list(itertools.product([-1.0, 1.0], repeat=4))), 0.25
    sums = estimator.stencil_sum(weights, product(nodes[:, None] * step * signs[:, None]), axis=1)
    subsets = subsets_of_size(4, order)
    selectors = estimator.subset_product(signs.T / step, subsets)
    shared = estimator.direction_sum(sums[:, None], selectors)
    own = estimator.direction_sum(sums[None, :, None], selectors[:, :, None])
    for total in (shared, own):
        np.testing.assert_allclose(total[:, 0] / len(signs), SLOPES[subsets].prod(axis=1))


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_inclusion_exclusion_gives_the_mixed_differences(size):
    changes = np.array([product(np.isin(range(4), u)) - 1 for u in list_subsets(4, 4)])
    expected = SLOPES[subsets_of_size(4, size)].prod(axis=1)
    np.testing.assert_array_equal(estimator.inclusion_exclusion(changes, 4, size, 0), expected)
    counts = estimator.inclusion_exclusion(np.ones((2, 15)), 4, size, 1, signed=False)
    assert counts.shape == (2, len(expected)) and np.all(counts == 2**size - 1)
