import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsurr._designs import net, sobol


def test_direction_numbers_are_scipys():
    np.testing.assert_array_equal(
        sobol._directions_from_file(14, 300), sobol._directions_from_engine(14, 300)
    )


def test_the_scramble_keeps_the_net_property(dtype):
    u = np.asarray(sobol.sobol_points(jax.random.key(0), 1024, 2))
    assert u.dtype == dtype
    for rows in (1, 8, 32, 1024):
        boxes = (u * [rows, 1024 // rows]).astype(int)
        assert len(np.unique(boxes, axis=0)) == 1024


def test_more_points_extend_fewer():
    key = jax.random.key(3)
    np.testing.assert_array_equal(
        sobol.sobol_points(key, 700, 4)[:37], sobol.sobol_points(key, 37, 4)
    )


def test_means_are_unbiased_and_converge_faster_than_monte_carlo():
    keys = jax.random.split(jax.random.key(0), 200)
    u = np.asarray(jax.jit(jax.vmap(lambda k: sobol.sobol_points(k, 1024, 3)))(keys))
    errors = [np.exp(u[:, :n].sum(-1)).mean(-1) - (np.e - 1) ** 3 for n in (64, 1024)]
    for error in errors:
        assert abs(error.mean()) < 4 * error.std() / np.sqrt(200)
    assert np.log(errors[1].std() / errors[0].std()) / np.log(16) < -1


@settings(max_examples=5)
@given(st.integers(2, 1500))
def test_a_latin_net_has_one_point_in_each_slice(n):
    @jax.jit
    def draw(key):
        u, rank, _ = net.latin_net(sobol.draw_scramble(key, 3), n)
        return u, rank, net.running_sum(net.to_rank_order(u, rank))

    u, rank, sums = map(np.asarray, draw(jax.random.key(n)))
    np.testing.assert_array_equal((u * n).astype(int), rank)
    np.testing.assert_array_equal(np.sort(rank), np.tile(np.arange(n), (3, 1)))
    np.testing.assert_allclose(sums, np.sort(u).cumsum(1), rtol=1e-12)


def test_too_many_dimensions_are_refused():
    with pytest.raises(ValueError, match="limit is 21,201"):
        sobol.sobol_points(jax.random.key(0), 4, 30_000)
