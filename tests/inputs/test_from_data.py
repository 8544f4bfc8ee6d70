"""`from_data` keeps the structure of a table, or says that it cannot."""

import jax
import numpy as np
import pytest

import jaxsurr as js


def from_rows(x):
    return js.Inputs.from_data({f"p{j}": column for j, column in enumerate(x.T)})


@pytest.mark.parametrize("shared", [-0.75, 0.7])
def test_many_weak_correlations_keep_the_variance_of_the_sum(shared):
    x = np.random.default_rng(1).normal(size=(150, 12))
    x += shared * x.mean(axis=1, keepdims=True)
    drawn = np.asarray(from_rows(x).sample(jax.random.key(0), 4000))
    # Independent columns would give 15 and 0.4. The table's own variance is known to 12%.
    assert drawn.sum(axis=1).var() / x.sum(axis=1).var() == pytest.approx(1, abs=0.35)


def with_product(rng):
    x = rng.uniform(1, 3, (150, 5))
    return np.column_stack([x, x[:, 1] * x[:, 3]])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (lambda rng: rng.dirichlet([3] * 6, 70).round(3), "'p0', 'p1', 'p2', 'p3', 'p4', 'p5' are"),
        (with_product, "Columns 'p1', 'p3', 'p5' are tied"),
        (lambda _: 5 + np.kron(np.eye(6), [[-2], [-1], [1], [2]]) / 7, "one at a time"),
    ],
)
def test_a_lost_tie_is_named_and_kept(table, message):
    with pytest.warns(js.ResultWarning, match=message):
        assert message in repr(from_rows(table(np.random.default_rng(0))))


@pytest.mark.parametrize("seed", range(3))
def test_independent_columns_stay_so_with_no_warning(seed):
    rng = np.random.default_rng(seed)
    columns = rng.random((80, 2)), rng.standard_t(2, (80, 2)), rng.random((80, 3)) < 0.08
    assert from_rows(np.column_stack(columns)).correlation is None
