import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr import Stencil

KEY = jax.random.key(1)
X = np.linspace(-0.8, 0.9, 10)
W = np.linspace(0.4, 1.2, 10)


def waves(x):
    return jnp.sin(W @ x) + jnp.exp(x[0] * x[-1])


def ridge(x):
    return np.exp(x @ W[: x.shape[-1]] / 2)


BOX = js.blackbox(ridge, vectorized=True)


def ridge_partials(x, subsets):
    return np.array([ridge(x) * np.prod(W[list(u)] / 2) for u in subsets])


def relative(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    "order, tolerance", [(1, 1e-11), (2, 1e-8), (3, 1e-7), (4, 1e-5), (5, 1e-4)]
)
def test_cross_partials_agree_with_autodiff(order, tolerance):
    subset = (9, 0, 4, 6, 2)[:order]
    estimate, truth = (
        js.cross_partial(waves, X, subset, key=KEY),
        js.exact_cross_partial(waves, X, subset),
    )
    assert estimate.value.shape == ()
    assert abs(estimate.value - truth) < min(tolerance * abs(truth), 5 * estimate.error)


@pytest.mark.parametrize("kind", [None, "orthogonal"])
@pytest.mark.parametrize(
    "order, runs, tolerance", [(2, 300, 1e-6), (3, 520, 1e-3), (3, None, 1e-5)]
)
def test_all_pairs_and_all_triples(kind, order, runs, tolerance):
    estimate = js.cross_partials(
        BOX, X, order, key=KEY, runs=runs, scheme=js.Scheme(perturbation=kind)
    )
    sizes = range(1, order + 1)
    assert estimate.subsets == tuple(u for k in sizes for u in itertools.combinations(range(10), k))
    truth = ridge_partials(X, estimate.subsets)
    np.testing.assert_allclose(estimate.value, truth, rtol=10 * tolerance)
    assert relative(estimate.value, truth) < tolerance
    assert np.mean(np.abs(estimate.value - truth) < 3 * estimate.error) > 0.9


@pytest.mark.parametrize("kind", ["orthogonal", "coordinate"])
@pytest.mark.parametrize("bounds", [None, (X[0], X[3])])
def test_every_design_works_on_its_bounds(kind, bounds):
    scheme = js.Scheme(perturbation=kind)
    estimate = js.cross_partials(BOX, X[:4], 3, key=KEY, runs=400, scheme=scheme, bounds=bounds)
    np.testing.assert_allclose(estimate.value, ridge_partials(X[:4], estimate.subsets), rtol=1e-4)
    estimate = js.hessian(BOX, X[:4], key=KEY, runs=400, scheme=scheme, bounds=bounds)
    np.testing.assert_allclose(estimate.value, ridge(X[:4]) * np.outer(W[:4], W[:4]) / 4, rtol=1e-7)


@pytest.mark.parametrize(
    "stencil, degree",
    [
        (Stencil.single(), 3),
        (Stencil.single(centre=False), 3),
        (Stencil.antithetic(), 3),
        (Stencil.minimal(0), 3),
        (Stencil.minimal(nodes=[-1, 0.5, 2]), 3),
        (Stencil.parsimonious(5, 3), 5),
        (Stencil.intermediate(0, 4), 5),
        (Stencil.high_order(6), 7),
        (Stencil.central(6), 7),
    ],
    ids=repr,
)
def test_stencils_reproduce_polynomials_at_a_long_step(stencil, degree):
    scheme = js.Scheme(stencil=stencil, step=[0.5, 0.25])
    runs = 4 * len(stencil.solve(2)[0]) + 9
    for power, is_exact in ((degree, True), (degree + 1, False)):
        box = js.blackbox(lambda x, n=power: (1 + x[0] + 2 * x[1]) ** n)
        value = js.cross_partial(box, [0, 0], (0, 1), key=KEY, runs=runs, scheme=scheme).value
        assert np.isclose(value, 2 * power * (power - 1), rtol=1e-10) == is_exact


def test_the_hessian_has_the_structure_of_jax_hessian(dtype):
    def f(p):
        return jnp.stack([jnp.sin(p[0] @ p[0]) * p[1][0, 0], jnp.exp(p[0][1] * p[1].sum())])

    point = (jnp.array([0.3, -0.5]), jnp.array([[0.7, 0.1, -0.2]]))
    estimate, truth = js.hessian(f, point, key=KEY), jax.jit(jax.hessian(f))(point)
    assert jax.tree.structure(estimate.value) == jax.tree.structure(truth)
    for found, exact in zip(*map(jax.tree.leaves, (estimate.value, truth)), strict=True):
        np.testing.assert_allclose(
            found, exact, atol=1e-2 if dtype == "float32" else 1e-7, strict=True
        )


def test_a_second_derivative_in_one_input():
    np.testing.assert_allclose(
        js.hessian(jnp.sin, 1.0, key=KEY).value, -np.sin(1), rtol=1e-8, strict=True
    )


def test_a_sampled_hessian_has_an_exact_diagonal_and_honest_errors():
    estimate = js.hessian(BOX, X, key=KEY, runs=90)
    truth = ridge(X) * np.outer(W, W) / 4
    np.testing.assert_allclose(np.diag(estimate.value), np.diag(truth), rtol=1e-5)
    assert np.mean(np.abs(estimate.value - truth) < 3 * estimate.error) > 0.9


def test_exact_cross_partial_has_a_closed_form_and_takes_a_custom_vjp():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    found = js.exact_cross_partial(lambda x: cube(x).prod() * jnp.arange(2), [1, 2, 3], (2, 0))
    np.testing.assert_allclose(found, [0, 3 * 8 * 27])


def with_a_domain(x):
    return jnp.log(1.5 + x[0] * x[1] * x[2]) + x.sum()


def third_partial(x):
    product = np.prod(np.asarray(x, float), axis=-1)
    return 1.5 * (1.5 - product) / (1.5 + product) ** 3


def test_in_float32_the_default_errors_cover_a_third_order_partial():
    points = np.random.default_rng(2).uniform(-1, 1, (300, 3)).astype(np.float32)
    with jax.enable_x64(False):
        call = jax.vmap(lambda x: js.cross_partial(with_a_domain, x, (0, 1, 2), key=KEY))
        found = jax.jit(call)(points)
    scores = np.abs(np.asarray(found.value) - third_partial(points)) / np.asarray(found.error)
    assert np.mean(scores <= 3) > 0.95 and scores.max() < 10 and np.median(scores) > 0.05


def test_in_float32_more_runs_stay_in_the_domain_and_lose_no_accuracy():
    points = np.random.default_rng(3).uniform(-0.8, 0.8, (12, 3)).astype(np.float32)

    def miss(runs):
        found = [js.cross_partial(with_a_domain, x, (0, 1, 2), key=KEY, runs=runs) for x in points]
        return np.median(np.abs([float(each.value) for each in found] - third_partial(points)))

    with jax.enable_x64(False):
        fewest, *more = map(miss, (16, 20, 40, 100))
    assert max(more) < 3 * fewest and more[-1] < fewest


def test_a_partial_that_is_small_by_chance_still_gets_the_better_stencil():
    def f(x):  # at 0, the next Taylor terms are far larger than the derivative
        return jnp.prod(x) * (0.01 + x @ x) + jnp.sin(x[0])

    with jax.enable_x64(False):
        found = js.cross_partial(f, np.zeros(3), (0, 1, 2), key=KEY)
    assert abs(found.value - 0.01) < 1e-4
