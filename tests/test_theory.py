import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr import Stencil, theory

KEY = jax.random.key(6)
X = np.array([0.3, 0.1, -0.2, 0.5])


def wave(x):
    """No partial exceeds 1, and the Hoelder constant of order r is `2**r / r!`."""
    return jnp.sin(x.sum())


def test_bounds_match_the_papers_closed_forms():
    antithetic = Stencil.antithetic()
    assert theory.uniform_width(antithetic, 1, 50) == 1 / 50
    assert theory.bias_bound(antithetic, 1, 50, 0.1, smoothness=3) == pytest.approx(0.3)
    assert theory.bias_bound(antithetic, 1, 4, 0.1, perturbation="signs") == pytest.approx(0.4)
    assert theory.variance_bound(antithetic, 1, 50, 0.1, 10, holder=2) == pytest.approx(3 * 4 * 5)
    # E[(R1**4 + R2**4) R1**2 R2**2] = 30 for normal entries, and |h**2|**2 = 2.
    found = theory.variance_bound(Stencil.minimal(), 2, 2, 1.0, 1, perturbation="normal")
    assert found == pytest.approx(2 * 30)


@pytest.mark.parametrize(
    "stencil", [Stencil.minimal(), Stencil.high_order(4), Stencil.central(2)], ids=repr
)
def test_the_bias_bound_is_free_of_d(stencil):
    assert theory.bias_bound(stencil, 2, 5, 0.1) == pytest.approx(
        theory.bias_bound(stencil, 2, 500, 0.1)
    )


@pytest.mark.parametrize(
    "stencil, order, expected",
    [
        (Stencil.minimal(), 3, (-1, 3)),
        (Stencil.minimal(0), 3, (-1 / 3, 1 + 2 / 3)),
        (Stencil.minimal(1), 3, (-1 / 2, 2)),
        (Stencil.intermediate(0, 2), 3, (-1 / 2, 3 / 2)),
        (Stencil.intermediate(0, 4), 3, (-2 / 3, 2)),
    ],
)
def test_rates_are_the_papers_and_those_of_the_bound(stencil, order, expected):
    def least(d, n):
        return theory.mse_bound(stencil, order, d, theory.optimal_step(stencil, order, d, n), n)

    assert theory.rate(stencil, order) == pytest.approx(expected)
    assert math.log10(least(10, 10**7) / least(10, 10**6)) == pytest.approx(expected[0], abs=1e-3)
    assert math.log10(least(100, 10**6) / least(10, 10**6)) == pytest.approx(expected[1], abs=1e-3)


def test_the_optimal_step_minimises_the_bound():
    shared = (Stencil.intermediate(0, 4), 3, 5)
    step = theory.optimal_step(*shared, 1000, holder=2)
    bounds = [theory.mse_bound(*shared, step * c, 1000, holder=2) for c in (0.99, 1, 1.01)]
    assert bounds[1] == min(bounds)


@pytest.mark.parametrize("accuracy", [2, 4, 6])
def test_the_bias_falls_as_the_stated_power_of_the_step(accuracy):
    stencil, box = Stencil.high_order(accuracy), js.blackbox(lambda x: np.sin(x.sum()))

    def bias(step):
        scheme = js.Scheme(stencil=stencil, step=step)
        return abs(
            js.cross_partial(box, X, (0, 1), key=KEY, runs=23, scheme=scheme).value
            + np.sin(X.sum())
        )

    assert math.log2(bias(0.08) / bias(0.04)) == pytest.approx(accuracy, abs=0.05)
    assert bias(0.08) < theory.bias_bound(stencil, 2, 2, 0.08, perturbation="orthogonal")


def test_measured_variance_matches_its_closed_form_and_lies_under_the_bound():
    stencil, n, trials = Stencil.minimal(), 50, 2000
    scheme = js.Scheme(stencil=stencil, perturbation="uniform", step=0.01)
    found = theory.measure(wave, X, key=KEY, runs=2 * n, scheme=scheme, trials=trials)
    assert found.runs == 2 * n and found.subsets == ((0,), (1,), (2,), (3,))
    np.testing.assert_allclose(found.truth, np.cos(X.sum()))
    # Three other inputs of the same slope, and the uniform law's fourth moment.
    expected = np.cos(X.sum()) ** 2 * (3 + 4 / 5) / n
    np.testing.assert_allclose(found.variance, expected, rtol=4 * (2 / trials) ** 0.5)
    np.testing.assert_allclose(found.mse, found.variance * (1 - 1 / trials) + found.bias**2)
    assert np.all(found.mse < theory.mse_bound(stencil, 1, 4, 0.01, n, holder=2))


def test_the_bias_of_a_model_with_one_more_derivative_lies_under_its_bound():
    """Corollary 2. The second derivative of `x |x|` jumps at 0, so the bias is of first order."""
    box = js.blackbox(lambda x: x[0] * abs(x[0]) / 2 + x[1])
    for step in (0.25, 0.125):
        scheme = js.Scheme(stencil=Stencil.minimal(), perturbation="orthogonal", step=step)
        bias = js.gradient(box, [0, 0], key=KEY, runs=4, scheme=scheme).value[0]
        assert bias == pytest.approx(step / 2)
        assert bias < theory.bias_bound(Stencil.minimal(), 1, 2, step, perturbation="orthogonal")


def test_without_bias_a_longer_step_lowers_the_variance_bound():
    """Remark 6 holds `h sigma` at 1. The bound is then in `1 / N`, and free of `d`."""
    bare = Stencil.single(centre=False)

    def bound(d, step, n):
        return theory.variance_bound(bare, 2, d, step, n, perturbation="signs")

    assert bound(2, 1.0, 100) == bound(500, 1.0, 100) == pytest.approx(1 / 100)
    assert bound(2, 0.5, 100) == pytest.approx(16 / 100)


def test_bad_arguments():
    with pytest.raises(ValueError, match="independent"):
        theory.variance_bound(Stencil.minimal(), 1, 4, 0.1, 10, perturbation="orthogonal")
    with pytest.raises(ValueError, match="4 of them"):
        theory.bias_bound(Stencil.minimal(), 1, 4, [0.1, 0.2])
    with pytest.raises(ValueError, match="at least 2"):
        theory.measure(wave, X, key=KEY, trials=1)
