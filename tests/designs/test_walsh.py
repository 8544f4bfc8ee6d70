import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxsurr._backend.arrays import call_in_numpy
from jaxsurr._designs import perturbations, walsh


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("d, order", [(1, 1), (64, 1), (10, 2), (5, 5), (10, 3), (130, 2), (64, 3)])
def test_labels_separate_the_subsets(d, order, mirrored):
    labels, bits = walsh.labels(d, order, mirrored)
    seen = [(0, 0)]
    for size in range(1, order + 1):
        subsets = np.array(list(itertools.combinations(range(d), size)))
        columns = np.bitwise_xor.reduce(labels[subsets], axis=1)
        seen += [(int(column), mirrored * size % 2) for column in columns]
    assert len(set(seen)) == len(seen) and labels.max() < 2**bits


def test_blocks_are_as_small_as_the_known_designs():
    assert [walsh.labels(*case, True)[1] for case in ((64, 1), (10, 2), (10, 3))] == [6, 7, 8]


def test_transform_is_the_hadamard_matrix():
    values, matrix = np.random.default_rng(0).normal(size=(2, 16)), scipy.linalg.hadamard(16)
    for found in (walsh.transform(jnp.asarray(values)), call_in_numpy(walsh.transform, values)):
        np.testing.assert_allclose(found, values @ matrix / 16, atol=1e-15)
    np.testing.assert_array_equal(walsh.entries(np.arange(16)[:, None], np.arange(16)), matrix)


def test_shuffle_is_a_permutation():
    salt = np.array([0x9E3779B9, 77, 0x85EBCA6B, 5], np.uint32)
    for bits in (0, 1, 5, 10):
        rows = walsh.shuffle(np.arange(2**bits, dtype=np.uint32), bits, salt)
        assert sorted(rows) == list(range(2**bits))


@pytest.mark.parametrize("kind", perturbations.KINDS)
def test_draws_have_their_stated_moments(kind):
    n, d = 4000, 5
    v = np.asarray(jax.jit(lambda key: perturbations.draw(kind, key, n, d))(jax.random.key(0)))
    exact = kind in ("orthogonal", "coordinate")
    covariance = v.T @ v / n / perturbations.variance(kind, d)
    np.testing.assert_allclose(covariance, np.eye(d), atol=1e-12 if exact else 4 * (2 / n) ** 0.5)
    assert np.abs(v).max() <= perturbations.magnitude(kind)
